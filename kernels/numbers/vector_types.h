// The number types of a CPU thread: one walker a lane, over several vector registers.
// A step is one long chain of dependent instructions. Every operation is therefore applied to
// PARTS registers in turn, so that each chain fills the others' waits. cuda_types.h offers the same
// names for one walker.
#include "numbers/native_vectors.h"

// A `Result` whose parts are `expression`, in which `i` is the part's number. It is spelt out,
// since loops here would triple the time to compile.
#define FPT_PART(number, expression) { constexpr int i = number; result.part[i] = (expression); }
#if FPT_DIM <= 4
constexpr int PARTS = 2;
#define FPT_EACH_PART(Result, expression)                                              \
    Result result;                                                                     \
    FPT_PART(0, expression)                                                            \
    if constexpr (Result::COUNT > 1) FPT_PART(Result::COUNT - 1, expression)           \
    return result
#else  // many axes are independent chains already
constexpr int PARTS = 1;
#define FPT_EACH_PART(Result, expression) Result result; FPT_PART(0, expression) return result
#endif
constexpr int LANES = PARTS * native::LANES;

template <class Vector>
struct Wide {
    using Native = Vector;
    using Element = decltype(+Vector{}[0]);
    static constexpr int COUNT = LANES * sizeof(Element) / sizeof(Vector);
    Vector part[COUNT];

    Wide() = default;
    // Left to itself, GCC copies a struct in pieces narrower than the loads that follow, which stall.
    FPT_INLINE Wide(const Wide& other) { *this = other; }
    FPT_INLINE Wide& operator=(const Wide& other) {
        part[0] = other.part[0];
        part[COUNT - 1] = other.part[COUNT - 1];
        return *this;
    }
    FPT_INLINE Wide(Element value) { part[0] = part[COUNT - 1] = value - Vector{}; }
    FPT_INLINE Element& operator[](long lane) { return reinterpret_cast<Element*>(part)[lane]; }
    FPT_INLINE Element operator[](long lane) const {
        return reinterpret_cast<const Element*>(part)[lane];
    }
};

// Beside doubles, one register holds the integers of both parts.
#if FPT_DOUBLE && FPT_DIM <= 4 && __has_builtin(__builtin_shufflevector)
#define FPT_JOINED
constexpr int INTEGER_BYTES = FPT_VECTOR_BYTES;
#else
constexpr int INTEGER_BYTES = sizeof(native::Int);
#endif
typedef int Integers __attribute__((vector_size(INTEGER_BYTES)));
typedef unsigned int Words __attribute__((vector_size(INTEGER_BYTES)));

using Real = Wide<native::Real>;
using Mask = Wide<native::Mask>;
using Int = Wide<Integers>;
using Word = Wide<Words>;

// An `Int` in the same parts as a `Real`, and back.
using Parted = Wide<native::Int>;
#ifdef FPT_JOINED
#if FPT_VECTOR_BYTES == 64
#define FPT_LOW 0, 1, 2, 3, 4, 5, 6, 7
#define FPT_HIGH 8, 9, 10, 11, 12, 13, 14, 15
#elif FPT_VECTOR_BYTES == 32
#define FPT_LOW 0, 1, 2, 3
#define FPT_HIGH 4, 5, 6, 7
#else
#define FPT_LOW 0, 1
#define FPT_HIGH 2, 3
#endif
FPT_INLINE Parted parted(const Int& whole) {
    Parted result;
    result.part[0] = __builtin_shufflevector(whole.part[0], whole.part[0], FPT_LOW);
    result.part[1] = __builtin_shufflevector(whole.part[0], whole.part[0], FPT_HIGH);
    return result;
}
FPT_INLINE Int joined(const Parted& parts) {
    FPT_EACH_PART(Int, __builtin_shufflevector(parts.part[0], parts.part[1], FPT_LOW, FPT_HIGH));
}
#else
FPT_INLINE Parted parted(const Int& whole) { return whole; }
FPT_INLINE Int joined(const Parted& parts) { return parts; }
#endif

#define FPT_BINARY(Result, Type, sign)                                 \
    FPT_INLINE Result operator sign(const Type& a, const Type& b) {    \
        FPT_EACH_PART(Result, a.part[i] sign b.part[i]);               \
    }
#define FPT_UPDATING(Type, sign, update) \
    FPT_BINARY(Type, Type, sign)         \
    FPT_INLINE Type& operator update(Type& a, const Type& b) { return a = a sign b; }
#define FPT_INTEGER(Type)                                                                        \
    FPT_UPDATING(Type, +, +=) FPT_UPDATING(Type, -, -=) FPT_UPDATING(Type, *, *=)                \
    FPT_UPDATING(Type, &, &=) FPT_UPDATING(Type, |, |=) FPT_UPDATING(Type, ^, ^=)                \
    FPT_INLINE Type operator<<(const Type& a, int n) { FPT_EACH_PART(Type, a.part[i] << n); }    \
    FPT_INLINE Type operator>>(const Type& a, int n) { FPT_EACH_PART(Type, a.part[i] >> n); }

FPT_UPDATING(Real, +, +=) FPT_UPDATING(Real, -, -=)
FPT_UPDATING(Real, *, *=) FPT_UPDATING(Real, /, /=)
FPT_BINARY(Mask, Real, <) FPT_BINARY(Mask, Real, <=) FPT_BINARY(Mask, Real, ==)
FPT_BINARY(Mask, Real, >) FPT_BINARY(Mask, Real, >=) FPT_BINARY(Mask, Real, !=)
FPT_INTEGER(Word)
FPT_INTEGER(Int)
#if FPT_DOUBLE  // otherwise Mask is Int
FPT_INTEGER(Mask)
#endif
FPT_INLINE Real operator-(const Real& a) { FPT_EACH_PART(Real, -a.part[i]); }
FPT_INLINE Mask operator!(const Mask& a) { FPT_EACH_PART(Mask, ~a.part[i]); }

// The same bits, and the same values, as another type.
template <class To, class From>
FPT_INLINE To as(const From& from) { FPT_EACH_PART(To, (typename To::Native)from.part[i]); }
template <class To, class From>
FPT_INLINE To convert(const From& from) {
    FPT_EACH_PART(To, __builtin_convertvector(from.part[i], typename To::Native));
}

FPT_INLINE Real real(Scalar value) { return value; }
FPT_INLINE Real to_real(Int value) {
    const Parted parts = parted(value);
    FPT_EACH_PART(Real, native::to_real(parts.part[i]));
}
FPT_INLINE Mask widened(Int value) {
    const Parted parts = parted(value);
    FPT_EACH_PART(Mask, native::widened(parts.part[i]));
}
FPT_INLINE Mask shifted_down(Mask bits, int count) {  // with zeros coming in
    FPT_EACH_PART(Mask, native::Mask(native::Bits(bits.part[i]) >> count));
}
FPT_INLINE Int to_int(Real value) { return joined(convert<Parted>(value)); }
FPT_INLINE Int as_signed(Word word) { return as<Int>(word); }
FPT_INLINE Word as_unsigned(Int value) { return as<Word>(value); }

FPT_INLINE Real pick(Mask mask, Real yes, Real no) {
    FPT_EACH_PART(Real, native::pick(mask.part[i], yes.part[i], no.part[i]));
}
FPT_INLINE Word pick_word(Mask mask, Word yes, Word no) {
    const Int narrow = joined(convert<Parted>(mask));
    FPT_EACH_PART(Word, narrow.part[i] ? yes.part[i] : no.part[i]);
}

// Both give b if either is NaN.
FPT_INLINE Real least(Real a, Real b) { FPT_EACH_PART(Real, native::least(a.part[i], b.part[i])); }
FPT_INLINE Real most(Real a, Real b) { FPT_EACH_PART(Real, native::most(a.part[i], b.part[i])); }

FPT_INLINE Real floor(Real x) { FPT_EACH_PART(Real, native::floor(x.part[i])); }
FPT_INLINE Real sqrt(Real x) { FPT_EACH_PART(Real, native::sqrt(x.part[i])); }
FPT_INLINE Real mul_add(Real a, Real b, Real c) {
    FPT_EACH_PART(Real, native::mul_add(a.part[i], b.part[i], c.part[i]));
}
FPT_INLINE Word high_product(Word a, unsigned int b) {
    FPT_EACH_PART(Word, native::high_product(a.part[i], b));
}
FPT_INLINE Real gather(const Scalar* table, Int index) {
    const Parted indices = parted(index);
    FPT_EACH_PART(Real, native::gather(table, indices.part[i]));
}
FPT_INLINE void gather_row(const Scalar* table, Int index, Real (&row)[4]) {
    const Parted indices = parted(index);
    FPT_UNROLL_ALL
    for (int i = 0; i < PARTS; ++i)
        native::gather_row(table, indices.part[i], row[0].part[i], row[1].part[i], row[2].part[i],
                           row[3].part[i]);
}

template <class Vector, class Element>
FPT_INLINE void store(const Wide<Vector>& from, Element* to) {
    constexpr int LAST = Wide<Vector>::COUNT - 1;
    static_assert(LAST <= 1, "only two parts are copied");
    __builtin_memcpy(to, &from.part[0], sizeof(Vector));
    __builtin_memcpy(to + LAST * LANES / 2, &from.part[LAST], sizeof(Vector));
}

FPT_INLINE Scalar first_lane(Real value) { return value[0]; }
FPT_INLINE Int afresh(Int value) { return value; }
FPT_INLINE bool any(Mask mask) {
    return native::lanes_of(mask.part[0] | mask.part[PARTS - 1]) != 0;
}

// Between a mask and one bit a lane.
FPT_INLINE unsigned long long lanes_of(Mask mask) {
    const unsigned long long last = native::lanes_of(mask.part[PARTS - 1]);
    return native::lanes_of(mask.part[0]) | last << (LANES - native::LANES);
}
FPT_INLINE Mask mask_of(unsigned long long lanes) {
    native::Mask bit;
    _Pragma("GCC unroll 16")
    for (int lane = 0; lane < native::LANES; ++lane) bit[lane] = 1 << lane;
    FPT_EACH_PART(Mask, (bit & int(lanes >> (i * native::LANES) & 0xFFFF)) != 0);
}

FPT_INLINE void add_count(unsigned int* counter) { ++*counter; }  // each thread has its own
FPT_INLINE double infinity() { return __builtin_inf(); }
FPT_INLINE long long bits_of(double value) {
    long long bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return bits;
}
