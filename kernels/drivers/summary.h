// Reduces the times of a run where they were made. gpu_fpt/_backends/summary.py has the layout.
constexpr int MANTISSA_BINS = 7;  // 128 bins an octave, read off the bits of a double
constexpr long long FIRST_BIN = (1023ll - 160) << MANTISSA_BINS, BINS = 256ll << MANTISSA_BINS;

struct Moments {
    double count, mean, squares;
};

// Summarises the walkers first, first + stride, ... below end, into `moments[targets]`. The three
// counters after the histogram's bins are for the unfinished, the diverged and the escaped.
FPT_INLINE void summarise(const double* times, const short* outcomes, Count first, Count stride,
                          Count end, int targets, Moments* moments, unsigned int* histogram) {
    for (Count i = first; i < end; i += stride) {
        long long bin = (bits_of(times[i]) >> (52 - MANTISSA_BINS)) - FIRST_BIN;
        bin = bin < 0 ? 0 : bin < BINS ? bin : BINS - 1;
        add_count(histogram + (outcomes[i] >= 0 ? bin : BINS - 1 - outcomes[i]));
    }
    for (int target = 0; target < targets; ++target) {
        // Sums about one of the times keep their digits, in a single pass.
        Count i = first, count = 0;
        while (i < end && outcomes[i] != target) i += stride;
        const double pivot = i < end ? times[i] : 0;
        double sum = 0, squares = 0;
        for (; i < end; i += stride) {
            if (outcomes[i] != target) continue;
            ++count;
            sum += times[i] - pivot;
            squares += (times[i] - pivot) * (times[i] - pivot);
        }
        const double excess = count ? sum / double(count) : 0;
        moments[target] = {double(count), pivot + excess, squares - excess * sum};
    }
}
