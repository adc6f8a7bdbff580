// Killing and resetting. A walker carries an exponential variate, its fuse, which the rates burn
// down along its path. Where it runs out, an event happens. So a step draws no number for them.
constexpr int RATES = EVENTS ? EVENTS : 1;
constexpr int KILLINGS = EVENTS - RESETS;  // resetting comes last

// A problem without events carries nothing, as a walker's memory only inherits this.
template <bool Needed>
struct Fuse {};

template <>
struct Fuse<true> {
    Real left, carry;  // `left` is zero until it is lit; `carry` is what rounding has not burnt
};

template <bool Needed>
FPT_INLINE void put_out(Fuse<Needed>& fuse, Mask lanes) {
    if constexpr (Needed) fuse.left = pick(lanes, real(0), fuse.left);
}

// Returns the lanes that it lit: those of walkers that have just started, or been reset.
template <bool Needed>
FPT_INLINE Mask light(Fuse<Needed>& fuse, Random& random) {
    Mask fresh = no_lanes();
    if constexpr (Needed) {
        fresh = fuse.left == 0;
        if (FPT_RARELY(any(fresh))) {
            Random ahead = random;
            fuse.left = pick(fresh, most(ahead.exponential(), real(TINY)), fuse.left);
            fuse.carry = pick(fresh, real(0), fuse.carry);
            random.follow(fresh, ahead);
        }
    }
    return fresh;
}

// Returns the lanes whose fuse runs out. `left` is what they had before.
template <bool Needed>
FPT_INLINE Mask burn(Fuse<Needed>& fuse, Real hazard, Real& left) {
    Mask fires = no_lanes();
    if constexpr (Needed) {
        const Real owed = hazard + fuse.carry, rest = fuse.left - owed;
        left = fuse.left;
        fires = rest <= 0;
        fuse.carry = owed - (fuse.left - rest);
        fuse.left = pick(fires, real(0), rest);
    }
    return fires;
}

// Negative, if any of them is negative.
FPT_INLINE Real sum_of(const Real (&rate)[RATES]) {
    Real sum = rate[0], lowest = rate[0];
    FPT_UNROLL
    for (int j = 1; j < RATES; ++j) {
        sum += rate[j];
        lowest = least(lowest, rate[j]);
    }
    return pick(lowest < 0, real(-1), sum);
}

// The event that `share`, a part of the sum of the rates, falls in. Never one whose rate is zero.
FPT_INLINE Real event_at(const Real (&rate)[RATES], Real share) {
    Real event = real(0), below = rate[0];
    FPT_UNROLL
    for (int j = 1; j < RATES; ++j) {
        event = pick((below <= share) & (rate[j] > 0), real(j), event);
        below += rate[j];
    }
    return event;
}

// UNFINISHED for resetting.
FPT_INLINE Real outcome_of(Real event) {
    return pick(event < Scalar(KILLINGS), event + Scalar(TARGETS - KILLINGS), real(UNFINISHED));
}
