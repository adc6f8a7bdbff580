// Adib's lattice walker ("Algorithms for Brownian first passage time estimation"), by
// Gillespie's algorithm. `walker.x` holds the start, the lattice's origin, until the walker ends.
// See gpu_fpt/_methods/lattice.py for the formulas `position`, `tilt_and_pace` and `rewind`.
#include "boundaries/links.h"

struct Memory {
    Int site[DIM];
};

FPT_INLINE void forget(Memory& memory, Mask lanes) {
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        memory.site[i] = as_signed(pick_word(lanes, Word{}, as_unsigned(memory.site[i])));
}

// The link that `share` of the total rate falls in. Never one whose rate is zero.
FPT_INLINE Real choose_link(const Real (&rate)[LINKS], Real share) {
    Real link = real(0), below = rate[0];
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) {
        link = pick(WALLS ? (below <= share) & (rate[i] > 0) : below <= share, real(i), link);
        below += rate[i];
    }
    return link;
}

FPT_INLINE Real nearest(const Real (&distance)[TARGETS + 1]) {
    Real smallest = distance[0];
    FPT_UNROLL
    for (int t = 1; t < TARGETS + WALLS; ++t) smallest = least(smallest, distance[t]);
    return smallest;
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    Real site[DIM], x[DIM], local[LINKS], rate[LINKS], end[LINKS], distance[TARGETS + 1];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) site[i] = to_real(memory.site[i]);
    position(k, walker.x, site, x);
    tilt_and_pace(k, x, local);
    Mask lost = is_lost(site, 1 << 30);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) {
        const Real tilt = local[i], pace = local[DIM + i];
        const Real uphill = FREE ? real(1) : bernoulli(fabs(tilt));
        rate[2 * i] = pace * (uphill + most(real(0), tilt));
        rate[2 * i + 1] = pace * (uphill + most(real(0), -tilt));
        if constexpr (VARYING_DIFFUSION) lost |= !(pace > 0);
    }

    // When every face lies on sites no link is cut, and the walker is the paper's.
    const bool on_sites = k.c[ON_SITES] > 0;
    bool is_cut = false;
    if (!on_sites) {
        clearance(k, x, distance);
        const Mask near = nearest(distance) < k.c[REACH];
        is_cut = any(near);
        if (is_cut) cut_links(k, near, x, local, rate, end);
    }

    Real total = rate[0];
    FPT_UNROLL
    for (int i = 1; i < LINKS; ++i) total += rate[i];
    lost |= !((total > Scalar(1e-30)) & (total < Scalar(1e30)));
    const Real link = choose_link(rate, random.uniform() * total);
    advance_clock(walker, quotient(SAMPLED_CLOCK ? random.exponential() : real(1), total));

    Real hop[DIM], wrapped_hop[DIM];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        hop[i] = pick(link == Scalar(2 * i), real(-1),
                      pick(link == Scalar(2 * i + 1), real(1), real(0)));
    rewind(k, site, hop, wrapped_hop);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) memory.site[i] += to_int(wrapped_hop[i]);

    Real target = real(UNFINISHED), length = real(1), next[DIM];
    if (on_sites) {
        shift(site, real(1), hop);
        position(k, walker.x, site, next);
        clearance(k, next, distance);
        target = first_target(distance, k.c[HALF_SPACING]);
    } else if (is_cut) {
        const Real packed = element(end, link);
        target = pick(packed >= 0, whole(packed), real(UNFINISHED));
        length = pick(packed >= 0, 2 * (packed - target), length);
    }
    const Mask ended = conclude(walker, target, lost);
    if (FPT_RARELY(any(ended))) {
        if (!on_sites) {
            shift(site, length, hop);
            position(k, walker.x, site, next);
        }
        assign_where(lost, next, x);
        assign_where(ended, walker.x, next);
    }
    return ended;
}
