// Sums of one term over rows of axes, which generated formulas call. A term takes the coordinates of
// its row. It gives its value, for a `sum` of one entry, or else its slope along each of them.
template <int N>
FPT_INLINE void fill(Real (&to)[N], Real value) {
    FPT_UNROLL
    for (int i = 0; i < N; ++i) to[i] = value;
}

template <auto Term, class Context, int N, int Width>
FPT_INLINE void add_term(const Context& k, const Real* x, Real (&sum)[N], const int (&axes)[Width]) {
    Real members[Width], parts[Width];
    FPT_UNROLL_ALL
    for (int m = 0; m < Width; ++m) members[m] = x[axes[m]];
    Term(k, members, parts);
    FPT_UNROLL_ALL
    for (int m = 0; m < (N == 1 ? 1 : Width); ++m) sum[N == 1 ? 0 : axes[m]] += parts[m];
}

// The first particle of the pairs stays in registers, or each pair would wait for the last's store.
template <auto Term, int Particles, int Space, class Context, int N>
FPT_INLINE void add_pairs(const Context& k, const Real* x, Real (&sum)[N]) {
    constexpr int HELD = N == 1 ? 1 : Space;
    FPT_UNROLL_PAIRS
    for (int a = 0; a < Particles - 1; ++a) {
        Real members[2 * Space], parts[2 * Space], own[HELD];
        Real* const first = sum + (N == 1 ? 0 : a * Space);
        FPT_UNROLL_ALL
        for (int c = 0; c < Space; ++c) members[c] = x[a * Space + c];
        FPT_UNROLL_ALL
        for (int c = 0; c < HELD; ++c) own[c] = first[c];
        FPT_UNROLL_PAIRS
        for (int b = a + 1; b < Particles; ++b) {
            FPT_UNROLL_ALL
            for (int c = 0; c < Space; ++c) members[Space + c] = x[b * Space + c];
            Term(k, members, parts);
            FPT_UNROLL_ALL
            for (int c = 0; c < HELD; ++c) {
                own[c] += parts[c];
                if constexpr (N > 1) sum[b * Space + c] += parts[Space + c];
            }
        }
        FPT_UNROLL_ALL
        for (int c = 0; c < HELD; ++c) first[c] = own[c];
    }
}

// The coordinates of particles, less those of their mean.
template <int Space, int N>
FPT_INLINE void centre(const Real* x, Real (&to)[N]) {
    FPT_UNROLL_ALL
    for (int c = 0; c < Space; ++c) {
        Real mean = real(0);
        FPT_UNROLL
        for (int i = c; i < N; i += Space) mean += x[i];
        mean *= Scalar(Space) / N;
        FPT_UNROLL
        for (int i = c; i < N; i += Space) to[i] = x[i] - mean;
    }
}
