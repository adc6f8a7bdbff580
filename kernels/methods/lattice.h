// Adib's lattice walker ("Algorithms for Brownian first passage time estimation"), by
// Gillespie's algorithm. `walker.x` holds the start, the lattice's origin, until the walker ends.
// See gpu_fpt/_methods/lattice.py for the formulas `position`, `tilt_and_pace` and `rewind`.
#include "methods/events.h"
#include "boundaries/links.h"

struct Memory : HazardBudget<(EVENTS > 0)> {
    Int site[DIM];
};

FPT_INLINE void forget(Memory& memory, Mask lanes) {
    clear_budget(memory, lanes);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        memory.site[i] = as_signed(pick_word(lanes, Word{}, as_unsigned(memory.site[i])));
}

FPT_INLINE void locate(const Context& k, const Walker& walker, const Memory& memory,
                       Real (&x)[DIM]) {
    Real site[DIM];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) site[i] = to_real(memory.site[i]);
    position(k, walker.x, site, x);
}

FPT_INLINE void find_rates(const Context& k, const Real (&x)[DIM], Real (&local)[LINKS],
                           Real (&rate)[LINKS]) {
    Real uphill[DIM];
    tilt_and_pace(k, x, local);
    if constexpr (STEADY) steady_uphill(k, uphill);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) {
        const Real tilt = local[i], pace = local[DIM + i];
        if constexpr (!STEADY) uphill[i] = bernoulli(fabs(tilt));
        rate[2 * i] = pace * (uphill[i] + most(real(0), tilt));
        rate[2 * i + 1] = pace * (uphill[i] + most(real(0), -tilt));
    }
}

struct Choice {
    Real link, total;     // the rate of leaving the site; 0 where D is not positive
    Real target, length;  // where the link leads, and after how many spacings
};

FPT_INLINE Real if_positive(const Real (&local)[LINKS], Real total) {
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        if constexpr (VARYING_DIFFUSION) total = where(local[DIM + i], total, real(0));
    return total;
}

// The link whose rate a uniform `draw` falls in. Never one whose rate is zero.
FPT_INLINE Choice choose_link(const Real (&local)[LINKS], const Real (&rate)[LINKS], Real draw) {
    Real link = real(0), below = rate[0], total = rate[0];
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) total += rate[i];
    draw *= total;
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) {
        link = pick(WALLS ? (below <= draw) & (rate[i] > 0) : below <= draw, real(i), link);
        below += rate[i];
    }
    return {link, if_positive(local, total), real(UNFINISHED), real(1)};
}

// The same choice where no link is cut, with half as many rates to hold and to search.
FPT_INLINE Choice choose_by_axis(const Context& k, const Real (&x)[DIM], Real draw) {
    Real local[LINKS], uphill[DIM], below[DIM], total = real(0);
    tilt_and_pace(k, x, local);
    if constexpr (STEADY) steady_uphill(k, uphill);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) {
        const Real size = fabs(local[i]);
        if constexpr (!STEADY) uphill[i] = bernoulli(size);
        below[i] = total;
        total = mul_add(local[DIM + i], mul_add(uphill[i], real(2), size), total);
    }
    draw *= total;
    Real axis = real(DIM - 1), middle = below[DIM - 1] + total;
    Real lean = local[DIM - 1] * local[LINKS - 1];
    FPT_UNROLL
    for (int i = DIM - 2; i >= 0; --i) {
        const Mask earlier = draw < below[i + 1];
        axis = pick(earlier, real(i), axis);
        middle = pick(earlier, below[i] + below[i + 1], middle);
        lean = pick(earlier, local[i] * local[DIM + i], lean);
    }
    const Real link = 2 * axis + pick(middle + lean <= 2 * draw, real(1), real(0));
    return {link, if_positive(local, total), real(UNFINISHED), real(1)};
}

FPT_RARE Choice choose_among_cut(const Context& k, Mask near, const Real (&x)[DIM], Real draw) {
    Real local[LINKS], rate[LINKS] = {}, end[LINKS];
    if constexpr (ROOMY) find_rates(k, x, local, rate);
    else tilt_and_pace(k, x, local);
    cut_links(k, near, x, local, rate, end);
    Choice choice = choose_link(local, rate, draw);
    Real packed;
    if constexpr (ROOMY) {
        packed = element(end, choice.link);
    } else {
        const int link = int(first_lane(choice.link));
        Real length, leads_to;
        Intake unused;
        cut_link(k, x, link / 2, stride_of(k, link), length, leads_to, unused);
        packed = packed_end(length, leads_to);
    }
    choice.target = pick(packed >= 0, whole(packed), choice.target);
    choice.length = pick(packed >= 0, 2 * (packed - choice.target), choice.length);
    return choice;
}

FPT_INLINE Real nearest(const Real (&distance)[TARGETS + 1]) {
    Real smallest = distance[0];
    FPT_UNROLL
    for (int t = 1; t < TARGETS + WALLS; ++t) smallest = least(smallest, distance[t]);
    return smallest;
}

// Lets killing and resetting compete with the hop. Returns the lanes where one of them came first.
FPT_INLINE Mask meet_events(const Context& k, Memory& memory, Random& random, const Real (&x)[DIM],
                            Choice& choice) {
    Real rate[RATES], unused;
    event_rates(k, x, rate);
    const Real sum = sum_of(rate), odds = sum / most(choice.total, real(1e-30));
    const Real series = odds * (1 - odds * (0.5f - odds * Scalar(1.0 / 3)));
    const Real hazard = pick(odds < Scalar(2e-3), series, log(least(1 + odds, real(1e30))));
    draw_budget(memory, random);
    const Mask fires = spend(memory, hazard, unused);
    choice.total = pick(sum >= 0, choice.total + sum, real(0));
    if (FPT_RARELY(any(fires))) {
        Random ahead = random;
        choice.target = pick(fires, outcome_of(event_at(rate, ahead.uniform() * sum)), choice.target);
        random.follow(fires, ahead);
        choice.link = pick(fires, real(-1), choice.link);
    }
    return fires;
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    Real site[DIM], x[DIM], distance[TARGETS + 1];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) site[i] = to_real(memory.site[i]);
    position(k, walker.x, site, x);
    Mask lost = is_lost(site, 1 << 30);

    // When every surface lies on sites no link is cut, and the walker is the paper's.
    const bool on_sites = k.c[ON_SITES] > 0;
    const Real draw = random.uniform();
    Choice choice;
    Mask near = no_lanes();
    if (!on_sites) {
        clearance(k, x, distance);
        near = nearest(distance) < k.c[REACH];
    }
    if (!on_sites && any(near)) {
        Real copy[DIM];  // or x would have to stay in memory
        assign(copy, x);
        choice = choose_among_cut(k, near, copy, draw);
    } else if constexpr (DIM > 4) {
        choice = choose_by_axis(k, x, draw);
    } else {
        Real local[LINKS], rate[LINKS];
        find_rates(k, x, local, rate);
        choice = choose_link(local, rate, draw);
    }
    Mask fires = no_lanes();
    if constexpr (EVENTS > 0) fires = meet_events(k, memory, random, x, choice);
    if constexpr (LEAVING > 0) lost |= is_lost(x, k.c[FAR]);
    lost |= !((choice.total > Scalar(1e-30)) & (choice.total < Scalar(1e30)));
    advance_clock(walker, quotient(SAMPLED_CLOCK ? random.exponential() : real(1), choice.total));

    if constexpr (!ROOMY) {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) site[i] = to_real(afresh(memory.site[i]));
    }
    Real hop[DIM], wrapped_hop[DIM];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        hop[i] = pick(choice.link == Scalar(2 * i), real(-1),
                      pick(choice.link == Scalar(2 * i + 1), real(1), real(0)));
    rewind(k, site, hop, wrapped_hop);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) memory.site[i] += to_int(wrapped_hop[i]);
    if constexpr (RESETS) forget(memory, fires);

    Real target = choice.target, next[DIM];
    if (on_sites) {
        Real reached[DIM];
        assign(reached, site);
        shift(reached, real(1), hop);
        position(k, walker.x, reached, next);
        clearance(k, next, distance);
        target = pick(fires, target, first_target(distance, k.c[HALF_SPACING]));
    }
    const Mask ended = conclude(walker, target, lost);
    if (FPT_RARELY(any(ended))) {
        if constexpr (LEAVING > 0) {
            Real local[LINKS], downhill[DIM];
            tilt_and_pace(k, x, local);
            for (int i = 0; i < DIM; ++i) downhill[i] = -local[i];
            walker.outcome = pick(lost, fate_of<LEAVING>(x, downhill, k.c[BEYOND]), target);
        }
        shift(site, pick(lost | (walker.clock > walker.horizon), real(0), choice.length), hop);
        position(k, walker.x, site, next);
        assign_where(ended, walker.x, next);
    }
    return ended;
}
