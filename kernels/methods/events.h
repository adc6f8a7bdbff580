// Killing and resetting. A walker carries a hazard budget, an exponential variate, from which the
// integral of the rates along its path is taken. Where the budget runs out, an event happens. So a
// step draws no number for them.
constexpr int RATES = EVENTS ? EVENTS : 1;
constexpr int KILLINGS = EVENTS - RESETS;  // resetting comes last

// A problem without events carries nothing, as a walker's memory only inherits this.
template <bool Needed>
struct HazardBudget {};

template <>
struct HazardBudget<true> {
    Real left, carry;  // `left` is zero until it is drawn; `carry` is what rounding has not spent
};

template <bool Needed>
FPT_INLINE void clear_budget(HazardBudget<Needed>& budget, Mask lanes) {
    if constexpr (Needed) budget.left = pick(lanes, real(0), budget.left);
}

// Returns the lanes that drew one: those of walkers that have just started, or been reset.
template <bool Needed>
FPT_INLINE Mask draw_budget(HazardBudget<Needed>& budget, Random& random) {
    Mask fresh = no_lanes();
    if constexpr (Needed) {
        fresh = budget.left == 0;
        if (FPT_RARELY(any(fresh))) {
            Random ahead = random;
            budget.left = pick(fresh, most(ahead.exponential(), real(TINY)), budget.left);
            budget.carry = pick(fresh, real(0), budget.carry);
            random.follow(fresh, ahead);
        }
    }
    return fresh;
}

// Returns the lanes whose budget runs out. `left` is what they had before.
template <bool Needed>
FPT_INLINE Mask spend(HazardBudget<Needed>& budget, Real hazard, Real& left) {
    Mask fires = no_lanes();
    if constexpr (Needed) {
        const Real owed = hazard + budget.carry, rest = budget.left - owed;
        left = budget.left;
        fires = rest <= 0;
        budget.carry = owed - (budget.left - rest);
        budget.left = pick(fires, real(0), rest);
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

// The event that `draw`, a part of the sum of the rates, falls in. Never one whose rate is zero.
FPT_INLINE Real event_at(const Real (&rate)[RATES], Real draw) {
    Real event = real(0), below = rate[0];
    FPT_UNROLL
    for (int j = 1; j < RATES; ++j) {
        event = pick((below <= draw) & (rate[j] > 0), real(j), event);
        below += rate[j];
    }
    return event;
}

// UNFINISHED for resetting.
FPT_INLINE Real outcome_of(Real event) {
    return pick(event < Scalar(KILLINGS), event + Scalar(TARGETS - KILLINGS), real(UNFINISHED));
}
