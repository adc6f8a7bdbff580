// One register of the CPU's vector unit. All that depends on the instruction set or the compiler
// is here. `Scalar` (float or double) is declared before this file, and FPT_DOUBLE says which.
#define FPT_INLINE inline __attribute__((always_inline))
#define FPT_LAMBDA __attribute__((always_inline))
#define FPT_RARE __attribute__((noinline))
#define FPT_RARELY(condition) __builtin_expect(condition, 0)
#ifndef FPT_WIDE
#define FPT_UNROLL _Pragma("GCC unroll 8")
#else  // it would mostly lengthen the compile
#define FPT_UNROLL _Pragma("GCC unroll 2")
#endif
#define FPT_UNROLL_ALL _Pragma("GCC unroll 64")
#define FPT_UNROLL_PAIRS _Pragma("GCC unroll 1")
#define FPT_NO_UNROLL _Pragma("GCC unroll 1")

#if defined(__AVX512DQ__)
#define FPT_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define FPT_VECTOR_BYTES 32
#else
#define FPT_VECTOR_BYTES 16
#endif
#if FPT_DOUBLE
#define FPT_PACKED "pd"
#else
#define FPT_PACKED "ps"
#endif
#ifndef __has_builtin
#define __has_builtin(name) 0
#endif

namespace native {
constexpr int LANES = FPT_VECTOR_BYTES / sizeof(Scalar);
typedef Scalar Real __attribute__((vector_size(FPT_VECTOR_BYTES)));
typedef int Int __attribute__((vector_size(4 * LANES)));
using Mask = decltype(Real{} < Real{});  // signed integers as wide as Scalar: all ones, or zero

#if FPT_DOUBLE
typedef unsigned long long Bits __attribute__((vector_size(FPT_VECTOR_BYTES)));
#else
typedef unsigned int Bits __attribute__((vector_size(FPT_VECTOR_BYTES)));
#endif

// GCC would convert half of the lanes at a time, in four instructions.
#if FPT_DOUBLE && defined(__AVX2__)
#define FPT_WIDENING(Result, name, instruction)                  \
    FPT_INLINE Result name(Int value) {                          \
        Result wide;                                             \
        asm(instruction " %1, %0" : "=v"(wide) : "v"(value));    \
        return wide;                                             \
    }
#else
#define FPT_WIDENING(Result, name, instruction) \
    FPT_INLINE Result name(Int value) { return __builtin_convertvector(value, Result); }
#endif
FPT_WIDENING(Real, to_real, "vcvtdq2pd")
FPT_WIDENING(Mask, widened, "vpmovsxdq")

template <class Words>
FPT_INLINE Words high_product(Words a, unsigned int b) {
    Words high;
#if defined(__AVX2__)
    typedef unsigned long long Pairs __attribute__((vector_size(sizeof(Words))));
    const Pairs factor = Pairs{} + b;
    Pairs even, odd;
    asm("vpmuludq %2, %1, %0" : "=v"(even) : "v"(a), "v"(factor));
    asm("vpmuludq %2, %1, %0" : "=v"(odd) : "v"((Pairs)a >> 32), "v"(factor));
    if constexpr (sizeof(Words) <= 32)
        asm("vpblendd $0xAA, %2, %1, %0" : "=x"(high) : "x"(even >> 32), "x"(odd));
    else high = (Words)((even >> 32) | (odd & 0xFFFFFFFF00000000ull));
#else
    for (unsigned int lane = 0; lane < sizeof(Words) / 4; ++lane)
        high[lane] = ((unsigned long long)a[lane] * b) >> 32;
#endif
    return high;
}

// One bit for each lane that is set.
FPT_INLINE unsigned int lanes_of(Mask mask) {
    unsigned int bits = 0;
#if FPT_VECTOR_BYTES == 64 && FPT_DOUBLE
    typedef long long Wide __attribute__((vector_size(64)));
    bits = (unsigned char)__builtin_ia32_cvtq2mask512((Wide)mask);
#elif FPT_VECTOR_BYTES == 64
    bits = (unsigned short)__builtin_ia32_cvtd2mask512(mask);
#elif defined(__AVX__)
    asm("vmovmsk" FPT_PACKED " %1, %0" : "=r"(bits) : "x"(mask));
#elif defined(__SSE2__)
    asm("movmsk" FPT_PACKED " %1, %0" : "=r"(bits) : "x"(mask));
#else
    for (int lane = 0; lane < LANES; ++lane) bits |= mask[lane] & (1u << lane);
#endif
    return bits;
}

// The compiler cannot know that a mask is all ones or zero, and would first compare it with zero.
FPT_INLINE Real pick(Mask mask, Real yes, Real no) {
#if FPT_VECTOR_BYTES == 32 && FPT_DOUBLE
    return __builtin_ia32_blendvpd256(no, yes, (Real)mask);
#elif FPT_VECTOR_BYTES == 32
    return __builtin_ia32_blendvps256(no, yes, (Real)mask);
#else
    return mask ? yes : no;
#endif
}

#if defined(__AVX__)
#define FPT_EXTREME(name, instruction, sign)                              \
    FPT_INLINE Real name(Real a, Real b) {                                \
        Real found;                                                       \
        asm(instruction FPT_PACKED " %2, %1, %0" : "=v"(found) : "v"(a), "v"(b)); \
        return found;                                                     \
    }
#else
#define FPT_EXTREME(name, instruction, sign) \
    FPT_INLINE Real name(Real a, Real b) { return a sign b ? a : b; }
#endif
FPT_EXTREME(least, "vmin", <)
FPT_EXTREME(most, "vmax", >)

FPT_INLINE Real sqrt(Real x) {
    Real root;
#if defined(__AVX__)
    asm("vsqrt" FPT_PACKED " %1, %0" : "=v"(root) : "v"(x));
#else
    for (int lane = 0; lane < LANES; ++lane)
        root[lane] = FPT_DOUBLE ? __builtin_sqrt(x[lane]) : __builtin_sqrtf(x[lane]);
#endif
    return root;
}

FPT_INLINE Real floor(Real x) {
    Real below;
#if FPT_VECTOR_BYTES == 64
    asm("vrndscale" FPT_PACKED " $9, %1, %0" : "=v"(below) : "v"(x));
#elif defined(__AVX__)
    asm("vround" FPT_PACKED " $9, %1, %0" : "=x"(below) : "x"(x));
#else  // adding a large number rounds to an integer
    const Real large = Real{} + Scalar(FPT_DOUBLE ? 1ull << 52 : 1ull << 23);
    const Real shift = x < 0 ? -large : large;
    const Real nearest = (x < large) & (x > -large) ? (x + shift) - shift : x;
    below = nearest > x ? nearest - 1 : nearest;
#endif
    return below;
}

// Fusing is explicit and the compiler's own is off, so that a walker's rounding cannot depend on
// which copy of the code its lane went through.
FPT_INLINE Real mul_add(Real a, Real b, Real c) {
#if !defined(__FMA__) && !defined(__ARM_FEATURE_FMA)
    return a * b + c;
#elif __has_builtin(__builtin_elementwise_fma)
    return __builtin_elementwise_fma(a, b, c);
#elif FPT_VECTOR_BYTES == 64 && FPT_DOUBLE
    return __builtin_ia32_vfmaddpd512_mask(a, b, c, -1, 4);
#elif FPT_VECTOR_BYTES == 64
    return __builtin_ia32_vfmaddps512_mask(a, b, c, -1, 4);
#elif FPT_VECTOR_BYTES == 32 && FPT_DOUBLE
    return __builtin_ia32_vfmaddpd256(a, b, c);
#elif FPT_VECTOR_BYTES == 32
    return __builtin_ia32_vfmaddps256(a, b, c);
#else
    for (int lane = 0; lane < LANES; ++lane)
        c[lane] = FPT_DOUBLE ? __builtin_fma(a[lane], b[lane], c[lane])
                             : __builtin_fmaf(a[lane], b[lane], c[lane]);
    return c;
#endif
}

FPT_INLINE Real gather(const Scalar* table, Int index) {
#if FPT_VECTOR_BYTES == 64 && FPT_DOUBLE
    return __builtin_ia32_gathersiv8df(Real{}, table, index, -1, 8);
#elif FPT_VECTOR_BYTES == 64
    return __builtin_ia32_gathersiv16sf(Real{}, table, index, -1, 4);
#else
    Real values;
    for (int lane = 0; lane < LANES; ++lane) values[lane] = table[index[lane]];
    return values;
#endif
}

// Four neighbours for each lane. Without a gather instruction, whole rows are loaded and transposed.
FPT_INLINE void gather_row(const Scalar* table, Int index, Real& a, Real& b, Real& c, Real& d) {
#if FPT_VECTOR_BYTES == 32 && !FPT_DOUBLE && __has_builtin(__builtin_shufflevector)
    typedef Scalar Row __attribute__((vector_size(16), aligned(4)));
    Real rows[4];
    FPT_UNROLL_ALL
    for (int lane = 0; lane < 4; ++lane)
        asm("vmovups %1, %x0\n\tvinsertf128 $1, %2, %0, %0"  // GCC would load the second apart
            : "=x"(rows[lane])
            : "m"(*(const Row*)(table + (unsigned int)index[lane])),
              "m"(*(const Row*)(table + (unsigned int)index[lane + 4])));
    const Real early = __builtin_shufflevector(rows[0], rows[1], 0, 8, 1, 9, 4, 12, 5, 13);
    const Real late = __builtin_shufflevector(rows[0], rows[1], 2, 10, 3, 11, 6, 14, 7, 15);
    const Real early_too = __builtin_shufflevector(rows[2], rows[3], 0, 8, 1, 9, 4, 12, 5, 13);
    const Real late_too = __builtin_shufflevector(rows[2], rows[3], 2, 10, 3, 11, 6, 14, 7, 15);
    a = __builtin_shufflevector(early, early_too, 0, 1, 8, 9, 4, 5, 12, 13);
    b = __builtin_shufflevector(early, early_too, 2, 3, 10, 11, 6, 7, 14, 15);
    c = __builtin_shufflevector(late, late_too, 0, 1, 8, 9, 4, 5, 12, 13);
    d = __builtin_shufflevector(late, late_too, 2, 3, 10, 11, 6, 7, 14, 15);
#elif FPT_VECTOR_BYTES == 32 && __has_builtin(__builtin_shufflevector)
    typedef Scalar Row __attribute__((vector_size(32), aligned(8)));
    Real rows[4];
    FPT_UNROLL_ALL
    for (int lane = 0; lane < 4; ++lane) rows[lane] = *(const Row*)(table + (unsigned int)index[lane]);
    const Real even = __builtin_shufflevector(rows[0], rows[1], 0, 4, 2, 6);
    const Real odd = __builtin_shufflevector(rows[0], rows[1], 1, 5, 3, 7);
    const Real even_too = __builtin_shufflevector(rows[2], rows[3], 0, 4, 2, 6);
    const Real odd_too = __builtin_shufflevector(rows[2], rows[3], 1, 5, 3, 7);
    a = __builtin_shufflevector(even, even_too, 0, 1, 4, 5);
    b = __builtin_shufflevector(odd, odd_too, 0, 1, 4, 5);
    c = __builtin_shufflevector(even, even_too, 2, 3, 6, 7);
    d = __builtin_shufflevector(odd, odd_too, 2, 3, 6, 7);
#else
    a = gather(table, index), b = gather(table + 1, index);
    c = gather(table + 2, index), d = gather(table + 3, index);
#endif
}
}  // namespace native
