// Small functions that read the same for scalars and vectors. Generated formulas call them too.
using Count = unsigned long long;

constexpr bool SINGLE = sizeof(Scalar) == 4;
// Beyond these a CPU loops over arrays in memory. printing.py has the same number.
[[maybe_unused]] constexpr int MANY_AXES = 12;
constexpr Scalar TINY = SINGLE ? 1e-36 : 1e-300;

FPT_INLINE Real where(Real test, Real yes, Real no) { return pick(test > 0, yes, no); }
FPT_INLINE Real sign(Real x) { return pick(x > 0, real(1), pick(x < 0, real(-1), x)); }

// Finite at zero, so that the gradient x / |x| of a cone is zero at its tip.
FPT_INLINE Real inverse_sqrt(Real x) { return 1 / sqrt(x + TINY); }

// Neither overflows, however large its arguments.
FPT_INLINE Real logistic(Real x) { return 1 / (1 + exp(-x)); }
FPT_INLINE Real log_add_exp(Real a, Real b) {
    const Real smaller = exp(-fabs(a - b)), sum = 1 + smaller;
    return most(a, b) + (log(sum) + (smaller - (sum - 1)) / sum);  // the last term undoes rounding
}

// NaN gives zero, so that a table index stays in range whatever a walker does.
FPT_INLINE Real clip(Real x, Real high) { return least(most(x, real(0)), high); }

FPT_INLINE Real whole(Real x) { return to_real(to_int(x)); }  // the floor of a small x >= 0

// The interval of `knots[0..intervals]` that holds x; the first or last one beyond the ends.
FPT_INLINE Real search(const Scalar* knots, int intervals, Real x) {
    Real low = real(0);
    for (int span = intervals; span > 1; span -= span / 2) {
        const Real middle = low + Scalar(span / 2);
        low = pick(gather(knots, to_int(middle)) <= x, middle, low);
    }
    return low;
}

// values[index], without the run-time indexing that would put the array in a GPU's local memory.
template <int N>
FPT_INLINE Real element(const Real (&values)[N], Real index) {
    Real found = values[0];
    FPT_UNROLL
    for (int i = 1; i < N; ++i) found = pick(index == Scalar(i), values[i], found);
    return found;
}

// The same for an index that all lanes share. A long array is better off in memory.
template <int N>
FPT_INLINE Real get(const Real (&values)[N], int index) {
    if constexpr (LANES > 1 || N > 64) return values[index];
    else return element(values, real(index));
}

template <int N>
FPT_INLINE void put(Real (&values)[N], int index, Real value) {
    if constexpr (LANES > 1 || N > 64) {
        values[index] = value;
    } else {
        FPT_UNROLL
        for (int i = 0; i < N; ++i) values[i] = pick(real(index) == Scalar(i), value, values[i]);
    }
}

// The sum of term(i) over i < N, where term(i, sum) adds its term to `sum`. Each addition waits for
// the last, so on a CPU a long sum is taken as four.
template <int N, class Term>
FPT_INLINE Real sum_over(Term term) {
    Real sum = real(0);
    constexpr int HEAD = LANES > 1 && N > MANY_AXES ? N % 4 : N;
    FPT_UNROLL
    for (int i = 0; i < HEAD; ++i) sum = term(i, sum);
    if constexpr (HEAD == N) return sum;
    Real sums[] = {sum, real(0), real(0), real(0)};
    FPT_NO_UNROLL
    for (int i = HEAD; i < N; i += 4) {
        FPT_UNROLL_ALL
        for (int j = 0; j < 4; ++j) sums[j] = term(i + j, sums[j]);
    }
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <int N>
FPT_INLINE Real dot(const Real (&a)[N], const Real (&b)[N]) {
    return sum_over<N>([&](int i, Real sum) FPT_LAMBDA { return mul_add(a[i], b[i], sum); });
}

template <int N>
FPT_INLINE Real squared_distance(const Real (&a)[N], const Real (&b)[N]) {
    return sum_over<N>([&](int i, Real sum) FPT_LAMBDA {
        return mul_add(a[i] - b[i], a[i] - b[i], sum);
    });
}

template <int N>
FPT_INLINE void assign(Real (&to)[N], const Real (&from)[N]) {
    FPT_UNROLL
    for (int i = 0; i < N; ++i) to[i] = from[i];
}

template <int N>
FPT_INLINE void assign_where(Mask mask, Real (&to)[N], const Real (&from)[N]) {
    FPT_UNROLL
    for (int i = 0; i < N; ++i) to[i] = pick(mask, from[i], to[i]);
}

// to += factor * direction
template <int N>
FPT_INLINE void shift(Real (&to)[N], Real factor, const Real (&direction)[N]) {
    FPT_UNROLL
    for (int i = 0; i < N; ++i) to[i] = mul_add(factor, direction[i], to[i]);
}

FPT_INLINE Mask all_lanes() { return real(0) == 0; }
FPT_INLINE Mask no_lanes() { return real(0) != 0; }
