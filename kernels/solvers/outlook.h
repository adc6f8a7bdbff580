// The forecast of the tail. `outlook.py` has it in NumPy.

// Does what `_follow` in outlook.py does, for the first `windows` of the chain's times. A step
// that keeps more than the fraction `slow` of the walkers is corrected from 1 / (1 + z) to exp(-z).
extern "C" void fpt_follow_windows(const double* rates, const int* destinations, double* room,
                                   int transfers, int times, int sites, int windows, int steps,
                                   double slow, double fastest, const double* lengths,
                                   double* masses, double* kept) {
    double* const first = room;
    for (int window = 0; window < windows; ++window) {
        const double scale = lengths[window] / steps;
        const Chain chain{rates, destinations, transfers, times, sites, scale};
        const Factors stage{room + sites, window};
        factor<1>(chain, &stage);
        const double whole = sum(masses, sites);
        for (int i = 0; i < sites; ++i) first[i] = masses[i] /= whole;
        const double least_ratio = exponential(at_least(-fastest * chain.scale, -700));
        double total = 1, least = 1, last = 1, mean = 0;
        for (int step = 0; step < steps; ++step) {
            stage.solve(chain, masses);
            const double before = total;
            total = sum(masses, sites);
            if (const double ratio = total / before; ratio > slow) {
                const double correction = exponential(1 - 1 / ratio) / ratio;
                for (int i = 0; i < sites; ++i) masses[i] *= correction;
                total *= correction;
            }
            mean += last / steps;
            last = at_least(total, least *= least_ratio);
        }
        for (int i = 0; i < sites; ++i) masses[i] += (last - total) * first[i] + 1e-300 * last;
        kept[2 * window] = mean, kept[2 * window + 1] = last;
    }
}
