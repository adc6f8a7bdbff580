// Elementary functions on compiler vectors. The polynomials are Taylor series, cut where the next
// term is below rounding. tests/test_kernel_math.py holds each function to its error bound.
constexpr int MANTISSA_BITS = FPT_DOUBLE ? 52 : 23;
constexpr int EXPONENT_BIAS = FPT_DOUBLE ? 1023 : 127;
constexpr double PI = 3.14159265358979323846;
constexpr double LN2 = 0.69314718055994530942;
constexpr Scalar INFINITE = __builtin_inf();
constexpr Scalar NOT_A_NUMBER = __builtin_nan("");
// Adding this rounds to an integer, which then stands in the low bits of the sum.
constexpr Scalar ROUNDER = 1.5 * (1ull << MANTISSA_BITS);

FPT_INLINE Mask sign_bits(Real x) { return (Mask)x & (Mask)real(-0.0); }
FPT_INLINE Real flip_sign(Real x, Mask signs) { return (Real)((Mask)x ^ signs); }
FPT_INLINE Real fabs(Real x) { return flip_sign(x, sign_bits(x)); }

FPT_INLINE Real floor(Real x) {
    const Real shift = flip_sign(real(1ull << MANTISSA_BITS), sign_bits(x));
    const Real nearest = fabs(x) < fabs(shift) ? (x + shift) - shift : x;
    return nearest > x ? nearest - 1 : nearest;
}

constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }

// The sum of x^j / (First + Stride * j)! for j < Terms.
template <int First, int Stride, int Terms>
FPT_INLINE Real factorial_series(Real x) {
    constexpr Scalar leading = 1 / factorial(First);
    if constexpr (Terms == 1) return real(leading);
    else return mul_add(factorial_series<First + Stride, Stride, Terms - 1>(x), x, real(leading));
}

// The sum of 2 x^j / (First + 2 j) for j < Terms.
template <int First, int Terms>
FPT_INLINE Real odd_series(Real x) {
    if constexpr (Terms == 1) return real(2.0 / First);
    else return mul_add(odd_series<First + 2, Terms - 1>(x), x, real(2.0 / First));
}

// e^x = scale * (1 + excess), with scale a power of two. Needs |x| <= EXP_LIMIT.
constexpr Scalar EXP_LIMIT = FPT_DOUBLE ? 708 : 87;
FPT_INLINE void split_exp(Real x, Real& scale, Real& excess) {
    constexpr double LN2_HEAD = FPT_DOUBLE ? 2977044471.0 / 4294967296.0 : 355.0 / 512.0;
    constexpr double LN2_TAIL = FPT_DOUBLE ? 1.9082149292705878e-10 : LN2 - LN2_HEAD;
    const Real rounded = mul_add(x, real(1 / LN2), real(ROUNDER));
    const Real n = rounded - ROUNDER;
    const Real r = mul_add(n, real(-LN2_TAIL), mul_add(n, real(-LN2_HEAD), x));
    excess = r * factorial_series<1, 1, FPT_DOUBLE ? 13 : 7>(r);
    scale = (Real)(((Mask)rounded + EXPONENT_BIAS) << MANTISSA_BITS);
}

FPT_INLINE Real exp(Real x) {
    Real scale, excess;
    split_exp(x, scale, excess);
    const Real value = x < -EXP_LIMIT ? real(0) : mul_add(scale, excess, scale);
    return x > EXP_LIMIT ? real(INFINITE) : value;
}

FPT_INLINE Real expm1(Real x) {
    Real scale, excess;
    split_exp(x, scale, excess);
    const Real value = x < -EXP_LIMIT ? real(-1) : mul_add(scale, excess, scale - 1);
    return x > EXP_LIMIT ? real(INFINITE) : value;
}

// -log(u) for a positive, normal u: 2 atanh((1 - m) / (1 + m)) for its mantissa m near 1.
FPT_INLINE Real minus_log(Real u) {
    const Mask exponent = ((Mask)u - (Mask)real(0.70710678118654752)) >> MANTISSA_BITS;
    const Real m = (Real)((Mask)u - (exponent << MANTISSA_BITS));
    const Real s = (1 - m) / (1 + m);
    const Real octaves = (Real)(exponent + (Mask)real(ROUNDER)) - ROUNDER;
    return mul_add(octaves, real(-LN2), s * odd_series<1, FPT_DOUBLE ? 10 : 4>(s * s));
}

FPT_INLINE Real log(Real x) {
    const Real value = x > 0 ? -minus_log(x) : x == 0 ? real(-INFINITE) : real(NOT_A_NUMBER);
    return x == INFINITE ? x : value;
}

// Both need |r| <= pi / 2.
FPT_INLINE Real near_sin(Real r) { return r * factorial_series<1, 2, FPT_DOUBLE ? 11 : 6>(-r * r); }
FPT_INLINE Real near_cos(Real r) { return factorial_series<0, 2, FPT_DOUBLE ? 11 : 7>(-r * r); }

// x less the nearest multiple of pi, and a sign bit where that multiple is odd.
FPT_INLINE Real reduce_angle(Real x, Mask& odd) {
    constexpr double HEAD = 201.0 / 64.0, MIDDLE = 4058.0 / 4194304.0;
    constexpr double TAIL = 1.509957990978376432e-7;  // pi - HEAD - MIDDLE
    const Real rounded = mul_add(x, real(1 / PI), real(ROUNDER));
    const Real n = rounded - ROUNDER;
    odd = (Mask)rounded << (8 * sizeof(Scalar) - 1);
    return mul_add(n, real(-TAIL), mul_add(n, real(-MIDDLE), mul_add(n, real(-HEAD), x)));
}

FPT_INLINE Real sin(Real x) {
    Mask odd;
    const Real r = reduce_angle(x, odd);
    return flip_sign(near_sin(r), odd);
}

FPT_INLINE Real cos(Real x) {
    Mask odd;
    const Real r = reduce_angle(x, odd);
    return flip_sign(near_cos(r), odd);
}

FPT_INLINE Real tan(Real x) { return sin(x) / cos(x); }
FPT_INLINE Real sinh(Real x) { return (expm1(x) - expm1(-x)) * 0.5f; }
FPT_INLINE Real cosh(Real x) { return (exp(x) + exp(-x)) * 0.5f; }

FPT_INLINE Real tanh(Real x) {
    const Real decay = expm1(-2 * fabs(x));
    return flip_sign(fabs(decay) / (decay + 2), sign_bits(x));
}

FPT_INLINE Real pow(Real base, Real power) {
    const Real size = exp(power * log(fabs(base)));
    const Real half = power * 0.5f;
    const Real of_negative =
        floor(power) != power ? real(NOT_A_NUMBER) : floor(half) == half ? size : -size;
    return power == 0 ? real(1) : base < 0 ? of_negative : size;
}

// The point at distance sqrt(square) and angle pi * turn / 2^31.
FPT_INLINE void polar(Real square, Word turn, Real& x, Real& y) {
    const Real r = to_real(as_signed(turn << 1)) * Scalar(PI / 4294967296.0);
    const Mask far_half = __builtin_convertvector(as_signed(turn ^ (turn << 1)), Mask);
    const Real radius = flip_sign(sqrt(square), sign_bits((Real)far_half));
    x = radius * near_cos(r);
    y = radius * near_sin(r);
}

// Functions that few potentials use go to the C library, lane by lane.
template <class Function>
FPT_INLINE Real each_lane(Real x, Function function) {
    for (int lane = 0; lane < LANES; ++lane) x[lane] = function(x[lane]);
    return x;
}
inline Real asin(Real x) { return each_lane(x, [](double v) { return __builtin_asin(v); }); }
inline Real acos(Real x) { return each_lane(x, [](double v) { return __builtin_acos(v); }); }
inline Real atan(Real x) { return each_lane(x, [](double v) { return __builtin_atan(v); }); }
inline Real erf(Real x) { return each_lane(x, [](double v) { return __builtin_erf(v); }); }
inline Real erfc(Real x) { return each_lane(x, [](double v) { return __builtin_erfc(v); }); }
inline Real log1p(Real x) { return each_lane(x, [](double v) { return __builtin_log1p(v); }); }
inline Real atan2(Real y, Real x) {
    for (int lane = 0; lane < LANES; ++lane) y[lane] = __builtin_atan2(y[lane], x[lane]);
    return y;
}
