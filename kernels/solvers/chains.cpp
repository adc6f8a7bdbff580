// The inner loops of `solve` on a 1-D Markov chain, for a CPU. They hold nothing of any problem, so
// they are compiled once. `_solve/forward/chains/` calls them, and has the same loops in NumPy.
using Index = long long;

#include "solvers/implicit.h"
#include "solvers/site_rates.h"
#include "solvers/points.h"

constexpr int STAGES = 5;

// Takes steps of the SDIRK scheme from `masses`, and writes those of every stage to `reached`.
// The stages use the chain's times from `first` on, or all use its only one. `tableau` has the
// weights of the earlier stages' changes, and `trace` is added to each site before each step.
extern "C" void fpt_sdirk_steps(const double* rates, const int* arrivals, int transfers, int times,
                                int sites, int first, int steps, const double* tableau,
                                double trace, const double* masses, double* reached, double* room) {
    const Chain chain{rates, arrivals, transfers, times, sites};
    double* const changes = room;
    Factors stages[STAGES];
    for (int s = 0; s < STAGES; ++s)
        stages[s] = {room + Index(STAGES + (times > 1 ? s : 0) * (3 + transfers)) * sites, 0};
    if (times == 1) factor<1>(chain, stages);
    for (int step = 0; step < steps; ++step) {
        if (times > 1) {
            for (int s = 0; s < STAGES; ++s) stages[s].time = first + step * STAGES + s;
            factor<STAGES>(chain, stages);
        }
        for (int s = 0; s < STAGES; ++s, reached += sites) {
            double* __restrict known = changes + Index(s) * sites;  // until its change replaces it
            for (int i = 0; i < sites; ++i) reached[i] = 0;
            for (int earlier = 0; earlier < s; ++earlier) {
                const double weight = tableau[s * STAGES + earlier];
                const double* change = changes + Index(earlier) * sites;
                for (int i = 0; i < sites; ++i) reached[i] += weight * change[i];
            }
            for (int i = 0; i < sites; ++i) known[i] = reached[i] += masses[i] + trace;
            stages[s].solve(chain, reached);
            for (int i = 0; i < sites; ++i) known[i] = reached[i] - known[i];
        }
        masses = reached - sites;
    }
}

// Takes implicit Euler steps from `masses`, which add up to 1, with the chain at one of its times.
// `sums` gets the total after each. A step that keeps more than the fraction `slow` is corrected
// from 1 / (1 + z) to exp(-z).
extern "C" void fpt_euler_steps(const double* rates, const int* arrivals, int transfers, int times,
                                int sites, int time, int steps, double slow, double* masses,
                                double* sums, double* room) {
    const Chain chain{rates, arrivals, transfers, times, sites};
    const Factors stage{room, time};
    factor<1>(chain, &stage);
    double before = 1;
    for (int step = 0; step < steps; ++step) {
        stage.solve(chain, masses);
        double total = sum(masses, sites);
        if (const double kept = total / before; kept > slow) {
            const double correction = exp_less(1 - 1 / kept, 0) / kept;
            for (int i = 0; i < sites; ++i) masses[i] *= correction;
            total *= correction;
        }
        sums[step] = before = total;
    }
}
