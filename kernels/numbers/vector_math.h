// Elementary functions on vectors. tests/backends/test_kernel_math.py holds each to its error bound.
constexpr int MANTISSA_BITS = FPT_DOUBLE ? 52 : 23;
constexpr int EXPONENT_BIAS = FPT_DOUBLE ? 1023 : 127;
constexpr double PI = 3.14159265358979323846;
constexpr double LN2 = 0.69314718055994530942;
constexpr Scalar INFINITE = __builtin_inf();
constexpr Scalar NOT_A_NUMBER = __builtin_nan("");
// Adding this rounds to an integer, which then stands in the low bits of the sum.
constexpr Scalar ROUNDER = 1.5 * (1ull << MANTISSA_BITS);

FPT_INLINE Mask sign_bits(Real x) { return as<Mask>(x) & as<Mask>(real(-0.0)); }
FPT_INLINE Real flip_sign(Real x, Mask signs) { return as<Real>(as<Mask>(x) ^ signs); }
FPT_INLINE Real fabs(Real x) { return flip_sign(x, sign_bits(x)); }

// Interpolants at Chebyshev's nodes, in powers of the argument's square: sin(r) / r and cos(r) for
// |r| <= pi / 2, 2 atanh(s) / s for |s| <= 3 - sqrt(8), and atan(t) / t for |t| <= sqrt(2) - 1.
#if FPT_DOUBLE
constexpr Scalar SINE[] = {1.0, -0.16666666666666666, 0.008333333333333186, -0.00019841269841208638,
    2.7557319211223257e-06, -2.505210688997513e-08, 1.6058940847832492e-10, -7.643025738964345e-13,
    2.7215660921125597e-15};
constexpr Scalar COSINE[] = {1.0, -0.4999999999999997, 0.04166666666666388, -0.001388888888877292,
    2.4801587277402905e-05, -2.7557316389900044e-07, 2.0876561781878517e-09,
    -1.1462900350687044e-11, 4.6089602423243444e-14};
constexpr Scalar LOGARITHM[] = {2.0000000000000004, 0.6666666666655285, 0.40000000061773056,
    0.2857141601597565, 0.22223434921408206, 0.18121922003893642, 0.16837813568898644};
constexpr Scalar ARC_TANGENT[] = {1.0, -0.3333333333332844, 0.1999999999885511,
    -0.14285714180976467, 0.11111106180455946, -0.09090773074808414, 0.07689953496306857,
    -0.06640233930429408, 0.056883492268090106, -0.04348052215716462, 0.021135373157693246};
#else
constexpr Scalar SINE[] = {0.9999999957, -0.1666665794, 0.008333050087, -0.0001980901107,
    2.605092958e-06};
constexpr Scalar COSINE[] = {0.999999953, -0.4999990474, 0.04166357225, -0.001385362263,
    2.315225672e-05};
constexpr Scalar LOGARITHM[] = {2.000000236, 0.666522638, 0.4129504209};
constexpr Scalar ARC_TANGENT[] = {0.9999999813, -0.3333278577, 0.1997408242, -0.1384849021,
    0.07976291807};
#endif

// Horner's rule over every `Stride`th coefficient.
template <int First = 0, int Stride = 1, int N>
FPT_INLINE Real polynomial(const Scalar (&coefficients)[N], Real x) {
    if constexpr (First + Stride >= N) return real(coefficients[First]);
    else return mul_add(polynomial<First + Stride, Stride>(coefficients, x), x,
                        real(coefficients[First]));
}

// The sum of x^j / (First + j)! for j < Terms.
constexpr double factorial(int n) { return n < 2 ? 1 : n * factorial(n - 1); }
template <int First, int Terms>
FPT_INLINE Real exponential_series(Real x) {
    constexpr Scalar leading = 1 / factorial(First);
    if constexpr (Terms == 1) return real(leading);
    else return mul_add(exponential_series<First + 1, Terms - 1>(x), x, real(leading));
}

// e^x = scale * (1 + excess), with scale a power of two. Needs |x| <= EXP_LIMIT.
constexpr Scalar EXP_LIMIT = FPT_DOUBLE ? 708 : 87;
FPT_INLINE void split_exp(Real x, Real& scale, Real& excess) {
    constexpr double LN2_HEAD = FPT_DOUBLE ? 2977044471.0 / 4294967296.0 : 355.0 / 512.0;
    constexpr double LN2_TAIL = FPT_DOUBLE ? 1.9082149292705878e-10 : LN2 - LN2_HEAD;
    const Real rounded = mul_add(x, real(1 / LN2), real(ROUNDER));
    const Real n = rounded - ROUNDER;
    const Real r = mul_add(n, real(-LN2_TAIL), mul_add(n, real(-LN2_HEAD), x));
    excess = r * exponential_series<1, FPT_DOUBLE ? 13 : 7>(r);
    scale = as<Real>((as<Mask>(rounded) + EXPONENT_BIAS) << MANTISSA_BITS);
}

FPT_INLINE Real exp(Real x) {
    Real scale, excess;
    split_exp(x, scale, excess);
    const Real value = pick(x < -EXP_LIMIT, real(0), mul_add(scale, excess, scale));
    return pick(x > EXP_LIMIT, real(INFINITE), value);
}

FPT_INLINE Real expm1(Real x) {
    Real scale, excess;
    split_exp(x, scale, excess);
    const Real value = pick(x < -EXP_LIMIT, real(-1), mul_add(scale, excess, scale - 1));
    return pick(x > EXP_LIMIT, real(INFINITE), value);
}

// -log(u) for a positive, normal u: 2 atanh((1 - m) / (1 + m)) for its mantissa m near 1.
FPT_INLINE Real minus_log(Real u) {
    const Mask above = as<Mask>(u) - as<Mask>(real(0.70710678118654752));
    const Mask exponent = above >> MANTISSA_BITS;
    const Real m = as<Real>(as<Mask>(u) - (exponent << MANTISSA_BITS));
    const Real s = (1 - m) / (1 + m);
#if FPT_DOUBLE  // few CPUs can shift or convert signed integers of 64 bits
    const Mask biased = shifted_down(above + as<Mask>(real(1)), MANTISSA_BITS);
    const Real octaves = as<Real>(biased | as<Mask>(real(ROUNDER))) - (ROUNDER + EXPONENT_BIAS);
#else
    const Real octaves = convert<Real>(exponent);
#endif
    const Real t = s * s;
    // The long polynomial is two short ones, since the whole step waits for it.
    const Real ratio = FPT_DOUBLE ? mul_add(polynomial<1, 2>(LOGARITHM, t * t), t,
                                            polynomial<0, 2>(LOGARITHM, t * t))
                                  : polynomial(LOGARITHM, t);
    return mul_add(s, ratio, octaves * Scalar(-LN2));
}

FPT_INLINE Real log(Real x) {
    const Real value =
        pick(x > 0, -minus_log(x), pick(x == 0, real(-INFINITE), real(NOT_A_NUMBER)));
    return pick(x == INFINITE, x, value);
}

// Both need |r| <= pi / 2.
FPT_INLINE Real near_sin(Real r) { return r * polynomial(SINE, r * r); }
FPT_INLINE Real near_cos(Real r) { return polynomial(COSINE, r * r); }

// x less the nearest multiple of pi, and a sign bit where that multiple is odd.
FPT_INLINE Real reduce_angle(Real x, Mask& odd) {
    constexpr double HEAD = 201.0 / 64.0, MIDDLE = 4058.0 / 4194304.0;
    constexpr double TAIL = 1.509957990978376432e-7;  // pi - HEAD - MIDDLE
    const Real rounded = mul_add(x, real(1 / PI), real(ROUNDER));
    const Real n = rounded - ROUNDER;
    odd = as<Mask>(rounded) << int(8 * sizeof(Scalar) - 1);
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
        pick(floor(power) != power, real(NOT_A_NUMBER), pick(floor(half) == half, size, -size));
    return pick(power == 0, real(1), pick(base < 0, of_negative, size));
}

FPT_INLINE Real atan2(Real y, Real x) {
    const Real small = least(fabs(x), fabs(y)), large = most(fabs(x), fabs(y));
    const Mask turned = small > large * Scalar(0.41421356237309505);  // by an eighth of a turn
    const Real t = pick(turned, small - large, small) /
                   pick(turned, small + large, pick(large == 0, real(1), large));
    Real angle = mul_add(t, polynomial(ARC_TANGENT, t * t), pick(turned, real(PI / 4), real(0)));
    angle = pick(fabs(y) > fabs(x), Scalar(PI / 2) - angle, angle);
    angle = pick(flip_sign(real(1), sign_bits(x)) < 0, Scalar(PI) - angle, angle);
    return pick(x == x, flip_sign(angle, sign_bits(y)), x);
}
FPT_INLINE Real atan(Real x) { return atan2(least(real(1e30), most(real(-1e30), x)), real(1)); }

FPT_INLINE Real quotient(Real a, Real b) { return a / b; }

// In (0, 1]: never 0, and 1 only by rounding in single precision.
FPT_INLINE Real to_uniform(Word word) {
    return mul_add(to_real(as_signed(word >> 1)), real(1 / 2147483648.0), real(1 / 4294967296.0));
}

// The point at distance sqrt(square) and angle pi * turn / 2^31.
FPT_INLINE void polar(Real square, Word turn, Real& x, Real& y) {
    const Real r = to_real(as_signed(turn << 1)) * Scalar(PI / 4294967296.0);
    const Mask far_half = widened(as_signed(turn ^ (turn << 1)));
    const Real radius = flip_sign(sqrt(square), sign_bits(as<Real>(far_half)));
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
inline Real erf(Real x) { return each_lane(x, [](double v) { return __builtin_erf(v); }); }
inline Real erfc(Real x) { return each_lane(x, [](double v) { return __builtin_erfc(v); }); }
inline Real log1p(Real x) { return each_lane(x, [](double v) { return __builtin_log1p(v); }); }
