// What the drivers and the methods agree on. A method header defines
//
//   struct Memory;               whatever else a walker carries; it starts as zeros
//   void forget(Memory&, Mask);  zeroes it for the lanes that take a new walker
//   void locate(const Context&, const Walker&, const Memory&, Real (&x)[DIM]);  between steps
//   template <int Phase> Mask step(const Context&, Walker&, Memory&, Random&);
//
// A walker's steps take the phases 0 to PHASES - 1 in turn. `step` returns the lanes that ended
// and leaves their `outcome`, and their last position before max_time in `x`. The `outcome` of the
// other lanes means nothing.
//
// Of the generated formulas, only `wrap`, `add_noise` and `elapsed` may write over an input.
constexpr Scalar UNFINISHED = -1, DIVERGED = -2;  // an outcome >= 0 is the number of a target
[[maybe_unused]] constexpr Scalar ESCAPED = -3;

struct Walker {
    Real x[DIM];
    Real clock;    // in the method's unit of time; with FIXED_STEP, the part used of the last step
    Real carry;    // what rounding has added to the clock
    Real horizon;  // the reading of the clock at max_time
    Real outcome;
};

// Kahan's summation. The drivers also empty the clock into a double every SEGMENT steps.
FPT_INLINE void advance_clock(Walker& walker, Real duration) {
    const Real corrected = duration - walker.carry;
    const Real sum = walker.clock + corrected;
    walker.carry = (sum - walker.clock) - corrected;
    walker.clock = sum;
}

// The lanes that a step of a method with a running clock has ended.
FPT_INLINE Mask conclude(Walker& walker, Real target, Mask lost, Real fate = real(DIVERGED)) {
    walker.outcome = pick(lost, fate, target);
    return lost | (target >= 0) | (walker.clock > walker.horizon);
}

// The first target whose level is at most `limit`, or UNFINISHED. The walls' level comes last.
FPT_INLINE Real first_target(const Real (&level)[TARGETS + 1], Scalar limit) {
    Real target = real(UNFINISHED);
    FPT_UNROLL
    for (int t = TARGETS - 1; t >= 0; --t) target = pick(level[t] <= limit, real(t), target);
    return target;
}

// Whether a point is NaN or farther out than `limit`.
FPT_INLINE Mask is_lost(const Real (&x)[DIM], Scalar limit) {
    constexpr int HEAD = (DIM - 1) % 4 + 1;
    Real size = fabs(x[0]);
    FPT_UNROLL
    for (int i = 1; i < HEAD; ++i) size += fabs(x[i]);
    FPT_UNROLL
    for (int i = HEAD; i < DIM; i += 4)  // in fours, as each addition waits for the last
        size += (fabs(x[i]) + fabs(x[i + 1])) + (fabs(x[i + 2]) + fabs(x[i + 3]));
    return !(size < limit);
}

// Of a walker that was lost in a step from x. It has escaped if it was already far out, and either
// no force is left there (`Leaving` is 1) or it drives the walker on (2). An unstable step comes
// from where the force points inward.
template <int Leaving>
FPT_INLINE Real fate_of(const Real (&x)[DIM], const Real (&push)[DIM], Scalar beyond) {
    if constexpr (Leaving == 0) return real(DIVERGED);
    Real size = real(0), outward = real(0);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) size += fabs(x[i]);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) outward += x[i] / size * push[i];
    const Mask has_left = (size >= beyond) & (Leaving == 1 ? all_lanes() : outward > 0);
    return pick(has_left, real(ESCAPED), real(DIVERGED));
}
