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

// Over `Rows` rows of `Width` neighbouring axes, each `Step` axes after the last, as for the bonds of
// a chain. What the next row shares stays in registers. With `Overwrite`, `sum` is not read.
template <auto Term, int First, int Step, int Rows, int Width, bool Overwrite, class Context, int N>
FPT_INLINE void add_along(const Context& k, const Real* x, Real (&sum)[N]) {
    constexpr int SHARED = Width - Step, END = First + Rows * Step;
    Real members[Width], parts[Width], carried[SHARED];
    FPT_UNROLL_ALL
    for (int m = 0; m < SHARED; ++m) members[Step + m] = x[First + m], carried[m] = real(0);
    FPT_UNROLL
    for (int i = First; i < END; i += Step) {
        FPT_UNROLL_ALL
        for (int m = 0; m < Width; ++m) members[m] = m < SHARED ? members[Step + m] : x[i + m];
        Term(k, members, parts);
        FPT_UNROLL_ALL
        for (int m = 0; m < Width; ++m) {
            const Real total = m < SHARED ? carried[m] + parts[m] : parts[m];
            if (m < Step) sum[i + m] = Overwrite ? total : sum[i + m] + total;
            else carried[m - Step] = total;
        }
    }
    FPT_UNROLL_ALL
    for (int m = 0; m < SHARED; ++m)
        sum[END + m] = Overwrite ? carried[m] : sum[END + m] + carried[m];
}

// Over all pairs of particles. A few first particles stay in registers while the second ones pass,
// which divides the traffic to memory by their number. A term comes in two parts: `SlowPart` gives
// the result of its first division or root, and `Term` takes that as its second input.
template <auto SlowPart, auto Term, int Space, bool Slopes, class Context>
struct Pairs {
    static constexpr int SUMS = Slopes ? Space : 1, STRIDE = Slopes ? Space : 0;
    const Context& k;

    FPT_INLINE static void join(const Real* a, const Real* b, Real (&members)[2 * Space]) {
        FPT_UNROLL_ALL
        for (int c = 0; c < Space; ++c) members[c] = a[c], members[Space + c] = b[c];
    }

    FPT_INLINE Real slow_part(const Real* a, const Real* b) const {
        Real members[2 * Space], slow;
        join(a, b, members);
        SlowPart(k, members, &slow);
        return slow;
    }

    FPT_INLINE void add(const Real* a, const Real* b, Real slow, Real* first, Real* second) const {
        Real members[2 * Space], parts[2 * Space];
        join(a, b, members);
        Term(k, members, &slow, parts);
        FPT_UNROLL_ALL
        for (int c = 0; c < SUMS; ++c) {
            first[c] += parts[c];
            if constexpr (Slopes) second[c] += parts[Space + c];
        }
    }

    // The pairs among `Count` particles.
    template <int Count>
    FPT_INLINE void add_within(const Real* x, Real* sum) const {
        FPT_UNROLL_ALL
        for (int a = 0; a < Count; ++a) {
            FPT_UNROLL_ALL
            for (int b = a + 1; b < Count; ++b) {
                const Real *first = x + a * Space, *second = x + b * Space;
                add(first, second, slow_part(first, second), sum + a * STRIDE, sum + b * STRIDE);
            }
        }
    }

    // The pairs of the `Held` particles from `a` on, with each other and with all later ones.
    template <int Held, int Particles>
    FPT_INLINE void add_group(const Real* x, int a, Real* sum) const {
        Real held[Held * Space], own[Held * Space], slow[LANES > 1 ? Particles : 1][Held];
        FPT_UNROLL_ALL
        for (int i = 0; i < Held * Space; ++i) held[i] = x[a * Space + i];
        FPT_UNROLL_ALL
        for (int i = 0; i < (Slopes ? Held * Space : 1); ++i) own[i] = sum[a * STRIDE + i];
        add_within<Held>(held, own);
        if constexpr (LANES > 1) {  // in a loop of their own, or a CPU would wait for each
            FPT_NO_UNROLL
            for (int b = a + Held; b < Particles; ++b) {
                FPT_UNROLL_ALL
                for (int h = 0; h < Held; ++h) slow[b][h] = slow_part(held + h * Space, x + b * Space);
            }
        }
        FPT_UNROLL_PAIRS
        for (int b = a + Held; b < Particles; ++b) {
            Real theirs[Space];
            FPT_UNROLL_ALL
            for (int c = 0; c < STRIDE; ++c) theirs[c] = sum[b * Space + c];
            FPT_UNROLL_ALL
            for (int h = 0; h < Held; ++h) {
                const Real *first = held + h * Space, *second = x + b * Space;
                const Real known = LANES > 1 ? slow[b][h] : slow_part(first, second);
                add(first, second, known, own + h * STRIDE, theirs);
            }
            FPT_UNROLL_ALL
            for (int c = 0; c < STRIDE; ++c) sum[b * Space + c] = theirs[c];
        }
        FPT_UNROLL_ALL
        for (int i = 0; i < (Slopes ? Held * Space : 1); ++i) sum[a * STRIDE + i] = own[i];
    }
};

// Each particle that is held takes a copy of the term, of which there may be `MostCopies`.
template <auto SlowPart, auto Term, int Particles, int Space, int MostCopies, class Context, int N>
FPT_INLINE void add_pairs(const Context& k, const Real* x, Real (&sum)[N]) {
    constexpr int IN_REGISTERS = LANES > 1 ? 2 : 4;  // each takes six, and AVX2 has only sixteen
    constexpr int HELD = IN_REGISTERS < MostCopies ? IN_REGISTERS : MostCopies;
    constexpr int LEFT_OVER = Particles % HELD, GROUPED = Particles - LEFT_OVER;
    const Pairs<SlowPart, Term, Space, (N > 1), Context> pairs{k};
    FPT_UNROLL_PAIRS
    for (int a = 0; a < GROUPED; a += HELD) pairs.template add_group<HELD, Particles>(x, a, sum);
    pairs.template add_within<LEFT_OVER>(x + GROUPED * Space, sum + GROUPED * pairs.STRIDE);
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
