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
#define FPT_EACH_PART(Result, expression) \
    Result result; FPT_PART(0, expression) FPT_PART(1, expression) return result
#else  // many axes are independent chains already
constexpr int PARTS = 1;
#define FPT_EACH_PART(Result, expression) Result result; FPT_PART(0, expression) return result
#endif
constexpr int LANES = PARTS * native::LANES;

template <class Vector>
struct Wide {
    using Native = Vector;
    using Element = decltype(+Vector{}[0]);
    Vector part[PARTS];

    Wide() = default;
    FPT_INLINE Wide(Element value) { part[0] = part[PARTS - 1] = value - Vector{}; }
    FPT_INLINE Element& operator[](int lane) { return reinterpret_cast<Element*>(part)[lane]; }
    FPT_INLINE Element operator[](int lane) const {
        return reinterpret_cast<const Element*>(part)[lane];
    }
};

using Real = Wide<native::Real>;
using Mask = Wide<native::Mask>;
using Int = Wide<native::Int>;
using Word = Wide<native::Word>;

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
FPT_INLINE Real to_real(Int value) { return convert<Real>(value); }
FPT_INLINE Int to_int(Real value) { return convert<Int>(value); }
FPT_INLINE Int as_signed(Word word) { return as<Int>(word); }
FPT_INLINE Word as_unsigned(Int value) { return as<Word>(value); }

FPT_INLINE Real pick(Mask mask, Real yes, Real no) {
    FPT_EACH_PART(Real, mask.part[i] ? yes.part[i] : no.part[i]);
}
FPT_INLINE Word pick_word(Mask mask, Word yes, Word no) {
    const Int narrow = convert<Int>(mask);
    FPT_EACH_PART(Word, narrow.part[i] ? yes.part[i] : no.part[i]);
}

FPT_INLINE Real sqrt(Real x) { FPT_EACH_PART(Real, native::sqrt(x.part[i])); }
FPT_INLINE Real mul_add(Real a, Real b, Real c) {
    FPT_EACH_PART(Real, native::mul_add(a.part[i], b.part[i], c.part[i]));
}
FPT_INLINE Word high_product(Word a, unsigned int b) {
    FPT_EACH_PART(Word, native::high_product(a.part[i], b));
}
FPT_INLINE Real gather(const Scalar* table, Int index) {
    FPT_EACH_PART(Real, native::gather(table, index.part[i]));
}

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
