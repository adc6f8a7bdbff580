// Steps of the SDIRK scheme on a 1-D Markov chain. `sdirk.py` has them in NumPy.
constexpr int STAGES = 5;

// The numbers of `SCHEME` in sdirk.py, which says what each is for.
struct Scheme {
    double tableau[STAGES][STAGES], weights[STAGES];
    double implicit, trace, steepest, gentle, surge, faint, brief, calm, shortest;
};

extern "C" int fpt_scheme_size() { return sizeof(Scheme) / sizeof(double); }

// Keeps the factors of a step's stages, and the changes that they make.
struct Stepper {
    const Chain chain;
    const Scheme& scheme;
    const bool is_steady;  // all stages then use the chain at one time
    double* const changes;
    Factors stages[STAGES];

    Stepper(Chain chain, const Scheme& scheme, bool is_steady, int time, double* room)
        : chain(chain), scheme(scheme), is_steady(is_steady), changes(room) {
        for (int s = 0; s < STAGES; ++s) {
            const Index row = STAGES + (is_steady ? 0 : s) * (3 + chain.transfers);
            stages[s] = {room + row * chain.sites, is_steady ? time : time + s};
        }
        if (is_steady) factor<1>(chain, stages);
    }

    // Takes a step from `masses`, which may be the last row of `reached`, and writes the masses of
    // each stage to `reached`.
    void step(const double* masses, double* reached) {
        const int sites = chain.sites;
        if (!is_steady) factor<STAGES>(chain, stages);
        for (int s = 0; s < STAGES; ++s, reached += sites) {
            double* __restrict known = changes + Index(s) * sites;  // until its change replaces it
            for (int i = 0; i < sites; ++i) known[i] = 0;
            for (int earlier = 0; earlier < s; ++earlier) {
                const double* change = changes + Index(earlier) * sites;
                for (int i = 0; i < sites; ++i) known[i] += scheme.tableau[s][earlier] * change[i];
            }
            for (int i = 0; i < sites; ++i) known[i] += masses[i] + scheme.trace;
            for (int i = 0; i < sites; ++i) reached[i] = known[i];
            stages[s].solve(chain, reached);
            for (int i = 0; i < sites; ++i) known[i] = reached[i] - known[i];
            stages[s].time += is_steady ? 0 : STAGES;
        }
    }
};

// Takes steps from `masses`, and writes those of every stage to `reached`. The stages use the
// chain's times from `first` on.
extern "C" void fpt_sdirk_steps(const double* rates, const int* destinations, double* room,
                                int transfers, int times, int sites, double scale, int is_steady,
                                const Scheme* scheme, int first, int steps, const double* masses,
                                double* reached) {
    const Chain chain{rates, destinations, transfers, times, sites, scale};
    Stepper stepper(chain, *scheme, is_steady, first, room);
    for (int step = 0; step < steps; ++step) {
        stepper.step(masses, reached);
        reached += Index(STAGES) * sites;
        masses = reached - sites;
    }
}
