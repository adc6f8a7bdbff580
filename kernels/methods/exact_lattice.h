// The 1-D lattice with exact rates: a walk on the rows of a table that the host made by
// quadrature (gpu_fpt/_methods/exact_lattice.py). `walker.x` holds the row until the walker ends.
enum Column { LIFETIME, RARE_CHANCE, RARE_ROW, COMMON_ROW, TARGET, POSITION, COLUMNS };

struct Memory {};
FPT_INLINE void forget(Memory&, Mask) {}

FPT_INLINE void locate(const Context& k, const Walker& walker, const Memory&, Real (&x)[DIM]) {
    x[0] = gather(k.table + POSITION, to_int(walker.x[0]) * int(COLUMNS));
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory&, Random& random) {
    const auto entry = [&](Real row, Column column) {
        return gather(k.table + column, to_int(row) * int(COLUMNS));
    };
    const Real row = walker.x[0];
    // The smaller probability is the one stored, because it keeps its digits.
    const Mask rare = random.uniform() < entry(row, RARE_CHANCE);
    const Real next = pick(rare, entry(row, RARE_ROW), entry(row, COMMON_ROW));
    advance_clock(walker, (SAMPLED_CLOCK ? random.exponential() : real(1)) * entry(row, LIFETIME));
    const Mask ended = conclude(walker, entry(next, TARGET), no_lanes());
    walker.x[0] = next;
    if (FPT_RARELY(any(ended))) {
        const Real last = pick(walker.clock > walker.horizon, row, next);
        walker.x[0] = pick(ended, entry(last, POSITION), next);
    }
    return ended;
}
