// The number types of a GPU thread: one walker, so every "vector" is a scalar.
// `Scalar` (float or double) is declared before this file. vector_types.h and vector_math.h offer
// the same names for the CPU. NVRTC has no standard headers, so none is included.
#define FPT_INLINE __device__ __forceinline__
#define FPT_LAMBDA  // follows the parameters of one that must be inlined
#define FPT_RARE __device__ __forceinline__  // a real call would put its arrays in local memory
#define FPT_RARELY(condition) (condition)
#define FPT_UNROLL_ALL _Pragma("unroll")
#define FPT_NO_UNROLL _Pragma("unroll 1")
// Registers hold a walker of a few dozen axes, if no index is left for run time. Beyond that, its
// arrays are in local memory, which the hardware interleaves so that a warp's loads coalesce.
#if FPT_DIM <= 32
#define FPT_UNROLL FPT_UNROLL_ALL
#define FPT_UNROLL_PAIRS FPT_UNROLL_ALL
#else
#define FPT_UNROLL _Pragma("unroll 4")
#define FPT_UNROLL_PAIRS FPT_NO_UNROLL
#endif

[[maybe_unused]] constexpr int LANES = 1;
using Real = Scalar;
using Mask = bool;
using Int = int;
using Word = unsigned int;

FPT_INLINE Real real(Scalar value) { return value; }
FPT_INLINE Real to_real(Int value) { return Real(value); }
FPT_INLINE Int to_int(Real value) { return Int(value); }
FPT_INLINE Int as_signed(Word word) { return Int(word); }
FPT_INLINE Word as_unsigned(Int value) { return Word(value); }
FPT_INLINE Real pick(Mask mask, Real yes, Real no) { return mask ? yes : no; }
FPT_INLINE Real least(Real a, Real b) { return a < b ? a : b; }  // both give b if either is NaN
FPT_INLINE Real most(Real a, Real b) { return a > b ? a : b; }
FPT_INLINE Word pick_word(Mask mask, Word yes, Word no) { return mask ? yes : no; }
FPT_INLINE Word high_product(Word a, unsigned int b) { return __umulhi(a, b); }
FPT_INLINE Scalar first_lane(Real value) { return value; }
// Hides that the value is an old one, so that what came of it is not kept in a register.
FPT_INLINE Int afresh(Int value) {
    asm volatile("" : "+r"(value));
    return value;
}
FPT_INLINE bool any(Mask mask) { return mask; }
FPT_INLINE Real gather(const Scalar* table, Int index) { return table[index]; }
FPT_INLINE void gather_row(const Scalar* table, Int index, Real (&row)[4]) {
    FPT_UNROLL_ALL
    for (int i = 0; i < 4; ++i) row[i] = table[index + i];
}
FPT_INLINE void add_count(unsigned int* counter) { atomicAdd(counter, 1u); }
FPT_INLINE long long bits_of(double value) { return __double_as_longlong(value); }
FPT_INLINE double infinity() { return __longlong_as_double(0x7ffll << 52); }

// CUDA overloads these for float and double.
using ::acos; using ::asin; using ::atan; using ::atan2; using ::cosh;
using ::erf; using ::erfc; using ::exp; using ::expm1; using ::fabs; using ::floor;
using ::log; using ::log1p; using ::pow; using ::sinh; using ::sqrt; using ::tanh;

FPT_INLINE Real mul_add(Real a, Real b, Real c) { return fma(a, b, c); }

// CUDA's own sine keeps a table in local memory, for angles far larger than walkers meet.
FPT_INLINE Real half_turns(Real x) {
    constexpr double PI = 3.14159265358979323846;
    constexpr Scalar HEAD = 2 * PI, TAIL = (2 * PI - HEAD) + 2.4492935982947064e-16;
    const Real turns = floor(mul_add(x, Scalar(0.5 / PI), Scalar(0.5)));
    return mul_add(turns, -TAIL, mul_add(turns, -HEAD, x)) * Scalar(1 / PI);
}
FPT_INLINE Real sin(Real x) {
    if constexpr (FPT_DOUBLE) return sinpi(double(half_turns(x)));
    else return sinpif(float(half_turns(x)));
}
FPT_INLINE Real cos(Real x) {
    if constexpr (FPT_DOUBLE) return cospi(double(half_turns(x)));
    else return cospif(float(half_turns(x)));
}
FPT_INLINE Real tan(Real x) { return sin(x) / cos(x); }

// In (0, 1]: never 0, and 1 only by rounding in single precision.
FPT_INLINE Real to_uniform(Word word) { return Real(word | 1u) * Scalar(1 / 4294967296.0); }

// Within 2 units in the last place, and without the subroutine call of an exact division.
// A divisor over 2^126, within a factor of 4 of overflow, counts as infinite.
FPT_INLINE float quotient(float a, float b) { return __fdividef(a, b); }
FPT_INLINE double quotient(double a, double b) { return a / b; }

// -log(u) for u in (0, 1], and never zero. The hardware's logarithm can miss by 4e-7 either way.
FPT_INLINE float minus_log(float u) { return fma(fabsf(__log2f(u)), 0.693147181f, 1e-30f); }
FPT_INLINE double minus_log(double u) { return -log(u); }

// The point at distance sqrt(square) > 0 and angle pi * turn / 2^31.
FPT_INLINE void polar(float square, Word turn, float& x, float& y) {
    const float radius = square * rsqrtf(square);
    const float angle = float(as_signed(turn)) * float(3.14159265358979323846 / 2147483648.0);
    x = radius * __cosf(angle);
    y = radius * __sinf(angle);
}
FPT_INLINE void polar(double square, Word turn, double& x, double& y) {
    sincospi(double(as_signed(turn)) / 2147483648.0, &y, &x);
    x *= sqrt(square);
    y *= sqrt(square);
}
