// Small functions that the solvers share. They need no library, as Zig compiles without one.
using Index = long long;

// Both pass a NaN in `x` on.
static inline double at_least(double x, double low) { return x < low ? low : x; }
static inline double at_most(double x, double high) { return x > high ? high : x; }
static inline bool is_finite(double x) { return x - x == 0; }

// exp(x) - amount for x from -700 up, in arithmetic alone, so that a loop over it can be
// vectorised. With an amount of 1 it keeps its digits near 0.
static inline double exp_minus(double x, double amount) {
    constexpr double ROUNDER = 0x1.8p52;
    constexpr double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;
    const double shifted = x * 1.4426950408889634 + ROUNDER, octaves = shifted - ROUNDER;
    const double r = (x - octaves * LN2_HIGH) - octaves * LN2_LOW;
    double series = 1;  // Taylor's, of (exp(r) - 1) / r
#pragma GCC unroll 12
    for (int n = 13; n > 1; --n) series = 1 + series * (r * (1.0 / n));
    unsigned long long bits;
    __builtin_memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    double scale;
    __builtin_memcpy(&scale, &bits, sizeof scale);
    return x > 709 ? __builtin_inf() : scale * (r * series) + (scale - amount);
}

static inline double exponential(double x) { return exp_minus(x, 0); }
static inline double exp_minus_one(double x) { return exp_minus(x, 1); }

static double sum(const double* values, int count) {
    double parts[4] = {};  // four sums, so that an addition need not wait for the last
    int i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; ++k) parts[k] += values[i + k];
    for (; i < count; ++i) parts[0] += values[i];
    return (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

static double dot(const double* first, const double* second, int count) {
    double parts[4] = {};
    int i = 0;
    for (; i + 4 <= count; i += 4)
        for (int k = 0; k < 4; ++k) parts[k] += first[i + k] * second[i + k];
    for (; i < count; ++i) parts[0] += first[i] * second[i];
    return (parts[0] + parts[1]) + (parts[2] + parts[3]);
}
