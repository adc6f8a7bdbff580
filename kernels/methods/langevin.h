// The Langevin walker: Euler's or Heun's step. See gpu_fpt/_methods/langevin.py for the formulas
// `drift`, `add_noise`, `noise_correction` and `wrap`. With ADAPTIVE, a step lasts a fraction of
// dt, `dt_part`, that depends on where it begins. With GRADED, the first steps are short, which the
// formulas see to (gpu_fpt/_methods/time_stepping/graded_steps.py).
#include "methods/clock.h"
#include "methods/events.h"
#include "boundaries/contacts.h"
#include "boundaries/arrivals.h"

template <bool Needed>
struct SavedStart {};

template <>
struct SavedStart<true> {
    Real x[DIM];
};

// Exchanges the walker's start with x: it keeps that of `fresh` lanes, and gives it to `reset` ones.
template <bool Needed>
FPT_INLINE void exchange_start(SavedStart<Needed>& start, Mask fresh, Mask reset, Real (&x)[DIM]) {
    if constexpr (Needed) {
        assign_where(fresh, start.x, x);
        assign_where(reset, x, start.x);
    }
}

struct Memory : HazardBudget<(EVENTS > 0)>, SavedStart<(RESETS > 0)> {
    Real spare;  // normals come in pairs, so of one or three, one serves the next step
    Real digits[DIGITS];
};

// A walker's first step overwrites the spare.
FPT_INLINE void forget(Memory& memory, Mask lanes) {
    clear_budget(memory, lanes);
    if constexpr (CLOCKS > 0)
        for (Real& digit : memory.digits) digit = pick(lanes, real(0), digit);
}

FPT_INLINE void locate(const Context&, const Walker& walker, const Memory&, Real (&x)[DIM]) {
    assign(x, walker.x);
}

template <int Phase>
FPT_INLINE void draw_normals(Random& random, Memory& memory, Real (&z)[NOISES]) {
    if constexpr (Phase == 0) {
        random.normals(z, memory.spare);
    } else {
        z[0] = memory.spare;
        FPT_UNROLL
        for (int i = 1; i < NOISES; i += 2) random.normal_pair(z[i], z[i + 1]);
    }
}

// Writes Heun's end point over Euler's, y. With a drift that may be SINGULAR, it returns the lanes in
// which the push changed by about as much as the whole `move`, or more.
constexpr Scalar STIFF = 0.7;  // the ratio of their squares
FPT_INLINE Mask correct(const Context& k, const Context& later, Random& random,
                        const Real (&x)[DIM], const Real (&push)[DIM], const Real (&move)[DIM],
                        const Real (&z)[NOISES], Real dt_part, Real (&y)[DIM]) {
    Real later_push[DIM];
    if constexpr (WALLS) confine(k, all_lanes(), x, y);
    wrap(k, y, y);
    drift(later, y, later_push);
    if constexpr (ADAPTIVE)
        for (Real& part : later_push) part *= dt_part;
    // One pass over the axes sets y, and sums |change|^2 - STIFF |move|^2.
    const Real excess = sum_over<DIM>([&](int i, Real sum) FPT_LAMBDA {
        const Real change = later_push[i] - push[i];
        y[i] = mul_add(change, real(0.5), x[i] + move[i]);
        return sum + mul_add(change, change, -STIFF * move[i] * move[i]);
    });
    if constexpr (TIMED_NOISE) {  // it is averaged over the step as the drift is
        Real back[NOISES], change[DIM];
        FPT_UNROLL
        for (int i = 0; i < NOISES; ++i) back[i] = -z[i];
        fill(change, real(0));
        add_noise(later, x, z, change, change);
        add_noise(k, x, back, change, change);
        shift(y, real(0.5), change);
    }
    if constexpr (VARYING_DIFFUSION) {
        Real signs[NOISES], extra[DIM];
        FPT_UNROLL
        for (int i = 0; i < NOISES; ++i)
            signs[i] =
                NOISES > 1 ? where(to_real(as_signed(random.next())), real(1), real(-1)) : real(1);
        noise_correction(k, x, push, z, signs, &dt_part, extra);
        shift(y, real(1), extra);
    }
    return SINGULAR ? excess > 0 : no_lanes();
}

// A rate need not be valid on a target's surface, nor inside it. Where it is not, or is far larger
// there than half-way, it is continued along the step from its values at the start and half-way.
FPT_RARE void continue_rates(const Context& k, Mask active, const Real (&x)[DIM],
                             const Real (&y)[DIM], const Real (&first)[RATES], Real (&last)[RATES]) {
    Real middle[DIM], rate[RATES];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) middle[i] = 0.5f * (x[i] + y[i]);
    wrap(k, middle, middle);
    event_rates(k, middle, rate);
    FPT_UNROLL
    for (int j = 0; j < RATES; ++j) {
        const Real half_way = pick((rate[j] >= 0) & (rate[j] < Scalar(1e15)), rate[j], first[j]);
        const Mask is_valid = (last[j] >= 0) & (last[j] <= 4 * most(half_way, first[j]));
        last[j] = pick(active & !is_valid, most(2 * half_way - first[j], real(0)), last[j]);
    }
}

// Along the step from x to y, which lasts `length`, the rates are taken to change evenly. Returns
// the lanes that an event stopped, and shortens `length` to it. One that finds a rate negative is
// `lost` at that place. `end` is y before it was wrapped.
FPT_INLINE Mask meet_events(const Context& k, const Context& later, Memory& memory, Random& random,
                            Mask& lost, Real (&x)[DIM], const Real (&end)[DIM], Real (&y)[DIM],
                            Real& target, Real& length) {
    Real first[RATES], last[RATES], left = real(0);
    event_rates(k, x, first);
    event_rates(later, y, last);
    const Real a = sum_of(first);
    Real b = sum_of(last);
    if (const Mask doubtful = !((b >= 0) & (b <= 4 * a)) & (target >= 0); FPT_RARELY(any(doubtful))) {
        Real from[DIM], to[DIM], before[RATES], after[RATES];  // copies, as for `settle_arrival`
        assign(from, x);
        assign(to, end);
        assign(before, first);
        assign(after, last);
        continue_rates(later, doubtful, from, to, before, after);
        assign(last, after);
        b = sum_of(last);
    }
    const Real hazard = 0.5f * length * (a + b);
    const Mask spoilt = !lost & !((a >= 0) & (b >= 0) & (hazard < Scalar(1e30)));
    assign_where(spoilt & (a >= 0), x, y);
    lost |= spoilt;
    const Mask fires = spend(memory, hazard, left) & !lost;
    if (!FPT_RARELY(any(fires))) return fires;

    const Real spent = least(left / hazard, real(1)), lean = a / (a + b);
    const Real when = spent / (lean + sqrt(most(lean * lean + spent * (1 - 2 * lean), real(0))));
    Random ahead = random;
    // The event takes place at one end or the other, so that on average it is in between.
    const Real early = (1 - when) * a, draw = ahead.uniform() * (early + when * b);
    random.follow(fires, ahead);
    const Mask at_first = (draw < early) | (b == 0);
    const Real event = pick(at_first, event_at(first, draw / (1 - when)),
                            event_at(last, (draw - early) / when));
    target = pick(fires, outcome_of(event), target);
    length = pick(fires, when * length, length);
    assign_where(fires & at_first, y, x);
    exchange_start(memory, no_lanes(), fires & (target < 0), y);
    return fires;
}

// Finds the end y of a step from x, before any test of what it touched. Returns the lanes it lost.
template <int Phase>
FPT_INLINE Mask propose_end(const Context& k, const Context& later, Memory& memory, Random& random,
                            const Real (&x)[DIM], Real (&push)[DIM], Real& dt_part, Real (&y)[DIM]) {
    Real move[DIM];
    Mask is_stiff = no_lanes();
    {  // so that later arrays can take the place of z
        Real z[NOISES];
        draw_normals<Phase>(random, memory, z);
        drift(k, x, push);
        if constexpr (ADAPTIVE) {
            step_fraction(k, x, &dt_part);
            const Real root = sqrt(dt_part);
            for (Real& part : z) part *= root;
            for (Real& part : push) part *= dt_part;
        }
        add_noise(k, x, z, push, move);  // first, or a drift below the spacing of floats is lost
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) y[i] = x[i] + move[i];
        if constexpr (HEUN) is_stiff = correct(k, later, random, x, push, move, z, dt_part, y);
    }
    const Mask lost = is_lost(y, k.c[FAR]);
    if (!FPT_RARELY(any(lost | is_stiff))) return lost;
    if constexpr (LANES == 1 || DIM > MANY_AXES) {
        settle_arrival(k, later, lost | is_stiff, x, push, move, dt_part, y);
    } else {
        // A CPU holds a few axes in registers, unless a call takes their address. So it gets copies.
        Real from[DIM], pushed[DIM], moved[DIM], to[DIM];
        assign(from, x);
        assign(pushed, push);
        assign(moved, move);
        assign(to, y);
        settle_arrival(k, later, lost | is_stiff, from, pushed, moved, dt_part, to);
        assign(y, to);
    }
    return is_lost(y, k.c[FAR]);
}

template <int Phase>
FPT_INLINE Mask step_between(const Context& k, const Context& later, Walker& walker, Memory& memory,
                             Random& random) {
    Real(&x)[DIM] = walker.x;  // it stays the start of the step until the last line
    Real push[DIM], y[DIM], dt_part = real(1);
    if constexpr (EVENTS > 0) exchange_start(memory, draw_budget(memory, random), no_lanes(), x);
    Mask lost = propose_end<Phase>(k, later, memory, random, x, push, dt_part, y);
    Real target = real(UNFINISHED), fraction = real(1);
    Mask ended = lost;
    if constexpr (BRIDGE || WALLS) {
        ended |= meet_boundaries(k, later, random, !lost, x, dt_part, y, target, fraction);
    } else {
        Real surface_level[SURFACES], level[TARGETS + 1];
        levels(later, y, x, surface_level);
        regions(k, surface_level, level);
        target = first_target(level, 0);
        FPT_UNROLL
        for (int t = 0; t < TARGETS; ++t) ended |= level[t] <= 0;
    }
    if constexpr (ADAPTIVE) fraction *= dt_part;
    Mask fires = no_lanes();
    if constexpr (EVENTS > 0) {
        Real end[DIM];
        assign(end, y);
        wrap(k, end, y);
        fires = meet_events(k, later, memory, random, lost, x, end, y, target, fraction);
        ended = (ended & !fires) | lost | (fires & (target >= 0));
    } else {
        wrap(k, y, y);
    }
    const Real unused_part = pick(fires, 1 - fraction, real(0));
    if constexpr (GRADED) elapsed(k, memory.digits, &fraction, &fraction);
    if constexpr (CLOCKS > 0 && RESETS) memory.digits[0] -= unused_part;
    Mask stays = lost;
    if constexpr (!FIXED_STEP) {
        advance_clock(walker, fraction);
        stays |= walker.clock > walker.horizon;
        ended |= stays;
    }
    if (FPT_RARELY(any(ended))) {
        lost |= ended & has_blown_up(k, x, push);
        assign_where(stays | lost, y, x);
        walker.outcome = pick(lost, fate_of<LEAVING>(x, push, k.c[BEYOND]), target);
        if constexpr (FIXED_STEP) walker.clock = fraction;
    }
    assign(x, y);
    return ended;
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    if constexpr (CLOCKS > 0) {
        Readings now, later;
        read_clocks(k, memory.digits, now);
        count_step(memory.digits);
        read_clocks(k, memory.digits, later);
        return step_between<Phase>(with_clocks(k, now), with_clocks(k, later), walker, memory,
                                   random);
    } else {
        return step_between<Phase>(k, k, walker, memory, random);
    }
}
