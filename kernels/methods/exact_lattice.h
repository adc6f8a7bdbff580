// The 1-D lattice with exact rates: a walk on the rows of a table that the host made by
// quadrature (gpu_fpt/_methods/exact_lattice.py). `walker.x` holds the row until the walker ends.
enum Column { LIFETIME, TARGET, POSITION, FIRST_BRANCH };
constexpr int FIRST_THRESHOLD = FIRST_BRANCH + BRANCHES;
constexpr int COLUMNS = FIRST_THRESHOLD + BRANCHES - 1;

struct Memory {};
FPT_INLINE void forget(Memory&, Mask) {}

FPT_INLINE void locate(const Context& k, const Walker& walker, const Memory&, Real (&x)[DIM]) {
    x[0] = gather(k.table + POSITION, to_int(walker.x[0]) * COLUMNS);
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory&, Random& random) {
    const auto entry = [&](Real row, int column) {
        return gather(k.table + column, to_int(row) * COLUMNS);
    };
    const Real row = walker.x[0];
    // The rarer branches come first, because small probabilities keep their digits.
    const Real draw = random.uniform();
    Real next = entry(row, FIRST_BRANCH + BRANCHES - 1);
    FPT_UNROLL
    for (int b = BRANCHES - 2; b >= 0; --b)
        next = pick(draw < entry(row, FIRST_THRESHOLD + b), entry(row, FIRST_BRANCH + b), next);
    advance_clock(walker, (SAMPLED_CLOCK ? random.exponential() : real(1)) * entry(row, LIFETIME));
    const Real target = entry(next, TARGET);
    const Mask ended = conclude(walker, target, no_lanes());
    walker.x[0] = next;
    if (FPT_RARELY(any(ended))) {
        const Mask is_killed = target >= Scalar(TARGETS - KILLINGS);
        const Real last = pick(is_killed | (walker.clock > walker.horizon), row, next);
        walker.x[0] = pick(ended, entry(last, POSITION), next);
    }
    return ended;
}
