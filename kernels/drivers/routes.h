// The integer counters in which a GPU's walkers say where they went in an iteration.
// A bin's rows are divided into tiles. A route leads from a tile to a bin that its walkers can
// reach. `Routes` in gpu_fpt/_backends/iterations.py makes the tables.
constexpr int TILE = 32;  // the most rows in a tile: one for each bit of a word

struct Tile {
    int bin, first;  // its first row
};

struct Routes {
    const Tile* tiles;
    const int* tile_of;      // by row
    const int* route_of;     // by tile and ending; negative if the weight is recycled
    const int* first_route;  // of those into each bin, and one past the last
    const Tile* senders;     // by route. Those into one bin are in the order of their rows.
    Count tile_count, counter_count;  // per replica
    Count replicas;
};

constexpr int TALLIES = ENDINGS + 1;  // for each bin: the endings, then the unused time
constexpr int DIGITS_OF_SUM = 66;     // in base 2^32, which span the range of a double

struct Counters {
    Count *recycled, *tallies, *routes;
};

FPT_INLINE Counters counters_of(const Sizes& sizes, const Routes& routes, Count* all,
                                Count replica) {
    Count* const own = all + replica * routes.counter_count;
    return {own, own + DIGITS_OF_SUM, own + DIGITS_OF_SUM + Count(sizes.bins) * TALLIES};
}

// A route's counter has its number of walkers in the high word. The low word has a bit for the row
// of each, from the highest bit down.
FPT_INLINE void count_on(Count* route, int row) { atomicAdd(route, 1ull << 32 | 0x80000000u >> row); }
FPT_INLINE int walkers_on(Count route) { return int(route >> 32); }
FPT_INLINE unsigned int rows_on(Count route) { return (unsigned int)route; }

// Removes the first of some rows, and returns it.
FPT_INLINE int take_first(unsigned int& rows) {
    const int row = __clz(int(rows));
    rows ^= 0x80000000u >> row;
    return row;
}

// An ending's tally has its number of segments above STEP_BITS, and their steps below. The unused
// parts of last steps are added in fixed point, with as many bits after the point. So a bin must
// have under 2^23 walkers, and under 2^40 steps in an iteration. `CudaIterations.run` sees to that.
constexpr int STEP_BITS = 40;
constexpr Count ONE = 1ull << STEP_BITS;

FPT_INLINE void count_segment(Count* tallies, const Segment& segment) {
    atomicAdd(tallies + segment.ending, ONE + segment.steps);
    if (segment.ending >= MOVES)
        atomicAdd(tallies + ENDINGS, Count((long long)((1 - segment.clock) * Scalar(ONE))));
}

// Adds the tallies of a bin's `count` segments to its sums.
FPT_INLINE void add_tallies(const Count* __restrict__ tallies, int count, double weight,
                            double* __restrict__ sums) {
    Count steps = 0;
    for (int ending = 0; ending < ENDINGS; ++ending) {
        if (!tallies[ending]) continue;
        sums[ending] += weight * double(tallies[ending] / ONE);
        steps += tallies[ending] % ONE;
    }
    const double unused = double((long long)tallies[ENDINGS]) / ONE;
    sums[WEIGHTED_TIME] += weight * (double(steps) - unused);
    sums[STEP_COUNT] += double(steps);
    sums[SEGMENT_COUNT] += count;
}

// Any bin may recycle weight, so that is added up in a fixed-point number with room for every
// double (a Kulisch accumulator). Its digits have 64 bits, so they need no carries.
FPT_INLINE void add_exactly(Count* digits, double weight) {
    const Count bits = Count(bits_of(weight)), hidden_bit = 1ull << 52;
    const int exponent = int(bits >> 52);
    if (exponent == 0) return;  // subnormal, so far below LEAST_WEIGHT
    const Count mantissa = bits % hidden_bit + hidden_bit;  // in units of 2^(exponent - 1075)
    const Count upper = mantissa >> (32 - exponent % 32);
    atomicAdd(digits + exponent / 32, (mantissa << exponent % 32) & 0xffffffffu);
    atomicAdd(digits + exponent / 32 + 1, upper & 0xffffffffu);
    atomicAdd(digits + exponent / 32 + 2, upper >> 32);
}

FPT_INLINE double exact_sum(const Count* digits) {
    double sum = 0;
    for (int i = 0; i < DIGITS_OF_SUM; ++i)
        if (digits[i]) sum += ldexp(double(digits[i]), 32 * i - 1075);
    return sum;
}
