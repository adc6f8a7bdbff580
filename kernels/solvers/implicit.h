// The implicit stage of a time step on a 1-D Markov chain. `chains/implicit.py` has it in NumPy.

// The rates by kind, time and site, and in `scale` the implicit step that multiplies them. A
// transfer leads from any site to one site, which `destinations` gives by transfer and time.
struct Chain {
    const double* rates;
    const int* destinations;
    int transfers, times, sites;
    double scale;

    const double* of_kind(int kind, int time) const {
        return rates + (Index(kind) * times + time) * sites;
    }
    const double* down(int time) const { return of_kind(0, time); }
    const double* up(int time) const { return of_kind(1, time); }
    const double* leak(int time) const { return of_kind(2, time); }
    const double* transfer(int number, int time) const { return of_kind(3 + number, time); }
};

// The LU factors of one stage. They take 3 + transfers rows of `room`.
struct Factors {
    double* room;
    int time;

    double* row(const Chain& chain, int number) const { return room + Index(number) * chain.sites; }
    double* inverse_pivots(const Chain& chain) const { return row(chain, 0); }
    double* from_below(const Chain& chain) const { return row(chain, 1); }
    double* from_above(const Chain& chain) const { return row(chain, 2); }
    // The masses that follow one use of a transfer, its later uses included.
    double* renewed(const Chain& chain, int transfer) const { return row(chain, 3 + transfer); }

    // Replaces a source by the masses. Walkers that take a transfer below `first` are lost.
    void solve(const Chain& chain, double* __restrict masses, int first = 0) const {
        const int sites = chain.sites;
        const double *inverse = inverse_pivots(chain), *below = from_below(chain);
        const double* above = from_above(chain);
        // Each site waits for the last, so two are passed at a time, with the gain of both.
        double carried = masses[0];
        int i = 1;
        for (; i + 1 < sites; i += 2) {
            const double own = masses[i], both = masses[i + 1] + below[i + 1] * own;
            masses[i] = own + below[i] * carried;
            masses[i + 1] = carried = both + (below[i + 1] * below[i]) * carried;
        }
        if (i < sites) masses[i] += below[i] * carried;
        masses[sites - 1] = carried = masses[sites - 1] * inverse[sites - 1];
        for (i = sites - 2; i >= 0; --i)
            masses[i] = carried = masses[i] * inverse[i] + above[i] * carried;
        for (int number = chain.transfers - 1; number >= first; --number) {
            const double taken = chain.scale * dot(chain.transfer(number, time), masses, sites);
            const double* again = renewed(chain, number);
            for (i = 0; i < sites; ++i) masses[i] += taken * again[i];
        }
    }

    // A transfer renews the walk, so what follows it is a geometric series, with no subtraction.
    void add_transfers(const Chain& chain) const {
        for (int number = chain.transfers - 1; number >= 0; --number) {
            double* again = renewed(chain, number);
            const int site = chain.destinations[Index(number) * chain.times + time];
            for (int i = 0; i < chain.sites; ++i) again[i] = i == site;
            solve(chain, again, number + 1);
            double lost = dot(chain.leak(time), again, chain.sites);
            for (int earlier = 0; earlier < number; ++earlier)
                lost += dot(chain.transfer(earlier, time), again, chain.sites);
            lost = chain.scale * lost + sum(again, chain.sites);
            for (int i = 0; i < chain.sites; ++i) again[i] /= lost;
        }
    }
};

// Factors the stages at COUNT times by an elimination that never subtracts, so that no step is too
// long for it. The stages advance together, since each alone would wait for its divisions.
template <int COUNT>
static void factor(const Chain& chain, const Factors* stages) {
    const int sites = chain.sites;
    const double scale = chain.scale;
    const double *down[COUNT], *up[COUNT];
    double* inverse[COUNT];
    double escape[COUNT] = {};  // the probability of never coming back from the site below
    for (int s = 0; s < COUNT; ++s) {
        const int time = stages[s].time;
        down[s] = chain.down(time), up[s] = chain.up(time);
        double* lost = inverse[s] = stages[s].inverse_pivots(chain);  // until the pivots replace it
        const double* leak = chain.leak(time);
        for (int i = 0; i < sites; ++i) lost[i] = 1 + scale * leak[i];
        for (int number = 0; number < chain.transfers; ++number)
            for (int i = 0; i < sites; ++i) lost[i] += scale * chain.transfer(number, time)[i];
    }
    for (int i = 0; i < sites; ++i) {
#pragma GCC unroll 8
        for (int s = 0; s < COUNT; ++s) {
            const double gone = inverse[s][i] + scale * down[s][i] * escape[s];
            inverse[s][i] = 1 / (gone + scale * up[s][i]);
            escape[s] = gone * inverse[s][i];
        }
    }
    for (int s = 0; s < COUNT; ++s) {
        double *below = stages[s].from_below(chain), *above = stages[s].from_above(chain);
        for (int i = 1; i < sites; ++i) below[i] = scale * up[s][i - 1] * inverse[s][i - 1];
        for (int i = 1; i < sites; ++i) above[i - 1] = scale * down[s][i] * inverse[s][i - 1];
        stages[s].add_transfers(chain);
    }
}
