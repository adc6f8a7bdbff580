// Adib's lattice walker ("Algorithms for Brownian first passage time estimation"), by
// Gillespie's algorithm. `walker.x` holds the start, the lattice's origin, until the walker ends.
// See gpu_fpt/_methods/lattice.py for the formulas `position`, `tilt_and_pace` and `rewind`.
#include "methods/events.h"
#include "boundaries/links.h"

// A site's number along one axis. On a CPU in double precision it is a double, which saves
// conversions. Otherwise it is an int: a float cannot count far enough, and a GPU lacks registers.
// `value_afresh` converts it again, so that the earlier value need not be kept.
template <bool AsReal = (!SINGLE && LANES > 1)>
struct Site {
    Int number;
    FPT_INLINE Real value() const { return to_real(number); }
    FPT_INLINE Real value_afresh() const { return to_real(afresh(number)); }
    FPT_INLINE void add(Real hop) { number += to_int(hop); }
    FPT_INLINE void clear(Mask lanes) {
        number = as_signed(pick_word(lanes, Word{}, as_unsigned(number)));
    }
};

template <>
struct Site<true> {
    Real number;
    FPT_INLINE Real value() const { return number; }
    FPT_INLINE Real value_afresh() const { return number; }
    FPT_INLINE void add(Real hop) { number += hop; }
    FPT_INLINE void clear(Mask lanes) { number = pick(lanes, real(0), number); }
};

struct Memory : HazardBudget<(EVENTS > 0)> {
    Site<> site[DIM];
};

FPT_INLINE void forget(Memory& memory, Mask lanes) {
    clear_budget(memory, lanes);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) memory.site[i].clear(lanes);
}

FPT_INLINE void locate(const Context& k, const Walker& walker, const Memory& memory,
                       Real (&x)[DIM]) {
    Real site[DIM];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) site[i] = memory.site[i].value();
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

// With few axes all the rates are held at once, and a hop is found together with its link.
constexpr bool FEW_AXES = DIM <= 4;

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

FPT_INLINE void hop_along(Real link, Real (&hop)[DIM]) {
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        hop[i] = pick(link == Scalar(2 * i), real(-1),
                      pick(link == Scalar(2 * i + 1), real(1), real(0)));
}

// The hop along the link of `choose_link` without walls, in half as many operations.
FPT_INLINE void hop_by_rates(const Real (&rate)[LINKS], Real draw, Real (&hop)[DIM]) {
    Real below[LINKS];
    below[0] = rate[0];
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) below[i] = below[i - 1] + rate[i];
    draw *= below[LINKS - 1];
    Real up_to[LINKS + 1];  // 1 up to the chosen link; so up_to[j] - up_to[j + 1] tells if it is j
    up_to[0] = real(1);
    up_to[LINKS] = real(0);
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) up_to[i] = pick(below[i - 1] <= draw, real(1), real(0));
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)  // the link up the axis, less the link down
        hop[i] = mul_add(up_to[2 * i + 1], real(2), -up_to[2 * i]) - up_to[2 * i + 2];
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
    }
    return fires;
}

// When every surface lies `on_sites` no link is cut, and the walker is Adib's.
FPT_INLINE Mask take_hop(const Context& k, Walker& walker, Memory& memory, Random& random,
                         bool on_sites) {
    Real site[DIM], x[DIM], distance[TARGETS + 1];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) site[i] = memory.site[i].value();
    position(k, walker.x, site, x);

    const Real draw = random.uniform();
    Choice choice;
    Real hop[DIM];
    Mask near = no_lanes();
    if (!on_sites) {
        clearance(k, x, distance);
        near = nearest(distance) < k.c[REACH];
    }
    if (!on_sites && any(near)) {
        Real copy[DIM];  // or x would have to stay in memory
        assign(copy, x);
        choice = choose_among_cut(k, near, copy, draw);
        if constexpr (FEW_AXES) hop_along(choice.link, hop);
    } else if constexpr (!FEW_AXES) {
        choice = choose_by_axis(k, x, draw);
    } else {
        Real local[LINKS], rate[LINKS];
        find_rates(k, x, local, rate);
        choice = choose_link(local, rate, draw);
        if constexpr (WALLS) hop_along(choice.link, hop);
        else hop_by_rates(rate, draw, hop);
    }
    Mask fires = no_lanes();
    if constexpr (EVENTS > 0) fires = meet_events(k, memory, random, x, choice);
    Mask lost = !((choice.total > Scalar(1e-30)) & (choice.total < Scalar(1e30)));
    if constexpr (LEAVING > 0) lost |= is_lost(x, k.c[FAR]);

    if constexpr (!ROOMY) {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) site[i] = memory.site[i].value_afresh();
    }
    lost |= is_lost(site, 1 << 30);
    if constexpr (!FEW_AXES) hop_along(choice.link, hop);  // late, to spare registers
    if constexpr (EVENTS > 0)
        for (Real& part : hop) part = pick(fires, real(0), part);
    Real wrapped_hop[DIM];
    rewind(k, site, hop, wrapped_hop);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) memory.site[i].add(wrapped_hop[i]);
    if constexpr (RESETS) forget(memory, fires);

    Real target = choice.target, next[DIM];
    if (on_sites) {
        Real reached[DIM];
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) reached[i] = site[i] + hop[i];
        position(k, walker.x, reached, next);
        clearance(k, next, distance);
        target = pick(fires, target, first_target(distance, k.c[HALF_SPACING]));
    }
    advance_clock(walker, quotient(SAMPLED_CLOCK ? random.exponential() : real(1), choice.total));
    const Mask stays = lost | (walker.clock > walker.horizon), ended = stays | (target >= 0);
    if (FPT_RARELY(any(ended))) {
        walker.outcome = pick(lost, real(DIVERGED), target);
        if constexpr (LEAVING > 0) {
            Real local[LINKS], downhill[DIM];
            tilt_and_pace(k, x, local);
            for (int i = 0; i < DIM; ++i) downhill[i] = -local[i];
            walker.outcome = pick(lost, fate_of<LEAVING>(x, downhill, k.c[BEYOND]), target);
        }
        shift(site, pick(stays, real(0), choice.length), hop);
        position(k, walker.x, site, next);
        assign_where(ended, walker.x, next);
    }
    return ended;
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    const bool on_sites = k.c[ON_SITES] > 0;
    if constexpr (LANES > 1 && FEW_AXES) {  // a hop is so short that a copy for each case pays
        if (on_sites) return take_hop(k, walker, memory, random, true);
        return take_hop(k, walker, memory, random, false);
    }
    return take_hop(k, walker, memory, random, on_sites);
}
