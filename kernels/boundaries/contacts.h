// What a Langevin step touched on its way from x to y. Between its ends the path is a Brownian
// bridge, which reaches a surface with probability exp(-gap before * gap after / noise). `noise` is 1,
// unless with FAINT_NOISE the unit of a gap has come to its floor. At 0, the path is a straight line.
// With ADAPTIVE it is also multiplied by `dt_part`, the step's fraction of dt.
#include "boundaries/walls.h"

constexpr Scalar OUT_OF_REACH = 22.2;  // no exponential variate is larger

static_assert(WALLS || !REACTIVE, "a reactive target is a wall too");

// The earliest touch of a target.
struct Contacts {
    Real target, fraction, exit[DIM];
};

// The fraction of the step at which a bridge that reaches a surface first does so: V / (1 + V) with V
// inverse Gaussian. This is Michael, Schucany and Haas's sampler, written for 1 / V, which stays
// finite when the step ends on the surface.
FPT_INLINE Real touch_fraction(Random& random, Real before, Real after, Real noise) {
    Real z, unused;
    random.normal_pair(z, unused);
    if constexpr (FAINT_NOISE || ADAPTIVE) z *= sqrt(noise);
    const Real ratio = fabs(after) / before, root = fabs(z) / before;
    const Real large = ratio + root * (root + sqrt(root * root + 2 * ratio)) + TINY;
    const Real inverse =
        pick(random.uniform() * (large + ratio) <= large, large, ratio * (ratio / large));
    return 1 / (1 + inverse);
}

FPT_INLINE void project(const Context& k, const Real (&x)[DIM], Real surface, Real (&point)[DIM]) {
    FPT_NO_UNROLL
    for (int pass = 0; pass < PROJECTIONS; ++pass) {
        Real gap[SURFACES], direction[DIM];
        gaps(k, point, x, gap);
        across(k, point, x, &surface, direction);
        shift(point, -element(gap, surface), direction);
    }
}

// The levels of the targets and the walls at a point on `surface`. Returns the gap to that surface.
FPT_INLINE Real levels_on_surface(const Context& k, const Real (&x)[DIM], const Real (&point)[DIM],
                               Real surface, Real (&level)[TARGETS + 1]) {
    Real gap[SURFACES];
    gaps(k, point, x, gap);
    const Real own = element(gap, surface);
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) gap[f] = pick(surface == Scalar(f), real(-1), gap[f]);
    regions(k, gap, level);
    return own;
}

// Whether a point on `surface` is in a wall that another surface bounds.
FPT_INLINE Mask is_buried(const Context& k, const Real (&x)[DIM], const Real (&point)[DIM],
                          Real surface) {
    Real gap[SURFACES], level[TARGETS + 1];
    gaps(k, point, x, gap);
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) gap[f] = pick(surface == Scalar(f), real(1), gap[f]);
    regions(k, gap, level);
    return level[TARGETS] < 0;
}

// The target at a touched point that may lie behind a wall. A wall beside the target only moves
// the point along the surface. If it is out of sight even after that, the wall shields the target.
FPT_INLINE Real visible_target(const Context& k, Mask active, const Real (&x)[DIM], Real surface,
                               Real stride, Real (&point)[DIM]) {
    Real confined[DIM], direction[DIM], level[TARGETS + 1];
    across(k, point, x, &surface, direction);
    const Real tolerance =
        (Scalar(1e-4) * stride + 4 * k.c[SLACK]) * sqrt(dot(direction, direction));
    Mask hidden = active;
    FPT_NO_UNROLL
    for (int pass = 0; pass < 2; ++pass) {
        assign(confined, point);
        confine(k, hidden, x, confined);
        hidden &= !(squared_distance(confined, point) <= tolerance * tolerance);
        if (pass == 1 || !any(hidden)) break;
        project(k, x, surface, confined);
        assign_where(hidden, point, confined);
    }
    hidden |= !(fabs(levels_on_surface(k, x, point, surface, level)) < Scalar(0.1));
    return pick(hidden, real(UNFINISHED), first_target(level, k.c[SLACK]));
}

// Whether a point on `surface` lies within the targets and not on their surface, as on the side of a
// patch that another target surrounds. The path came in by another surface, whose touch decides.
FPT_INLINE Mask is_interior(const Context& k, const Real (&x)[DIM], const Real (&point)[DIM],
                            Real surface, Real stride) {
    Real gap[SURFACES], level[TARGETS + 1], outside[DIM], direction[DIM];
    // A surface that absorbs whatever the others say has a touch of its own, independent of theirs.
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) gap[f] = pick(surface == Scalar(f), real(-1), real(1));
    regions(k, gap, level);
    const Mask conditional = first_target(level, 0) < 0;
    across(k, point, x, &surface, direction);
    assign(outside, point);
    shift(outside, Scalar(1e-3) * stride + 4 * k.c[SLACK], direction);
    gaps(k, outside, x, gap);
    regions(k, gap, level);
    return conditional & (first_target(level, 0) >= 0);
}

// Finds when and where `surface` was touched, and what is there. `energy` is the exponential variate
// that decided the touch; it also fixes how deep the free path went. `rebound` sums the pushes from walls.
FPT_RARE void touch(const Context& later, Random& random, Mask touched, const Real (&x)[DIM],
                    const Real (&y)[DIM], Real surface, Real before, Real after, Real energy,
                    Real noise, Real dt_part, Contacts& contacts, Real (&rebound)[DIM]) {
    const Real stride = ADAPTIVE ? sqrt(dt_part) : real(1);
    Real point[DIM], level[TARGETS + 1], fraction = real(1);
    assign(point, y);
    const Mask located = touched & (surface < Scalar(LOCATED_SURFACES));
    if (any(located)) {
        Random ahead = random;
        fraction = BRIDGE ? touch_fraction(ahead, before, after, noise) : before / (before - after);
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) point[i] = x[i] + fraction * (y[i] - x[i]);
        if constexpr (BRIDGE && DIM > 1) {
            Real z[NOISES], unused;
            ahead.normals(z, unused);
            const Real spread = stride * sqrt(fraction * (1 - fraction));
            FPT_UNROLL
            for (int i = 0; i < NOISES; ++i) z[i] *= spread;
            add_noise(later, x, z, point, point);
        }
        random.follow(located, ahead);
        assign_where(!located, point, y);
    }
    Readings readings;
    const Context then = within_step(later, pick(located, fraction, real(1)), readings);
    const Context& k = CLOCKS ? then : later;
    project(k, x, surface, point);
    // The gap to a general surface is an estimate, and there may be no surface there after all.
    touched &= fabs(levels_on_surface(k, x, point, surface, level)) < Scalar(0.1);
    Real target = first_target(level, k.c[SLACK]);

    Real depth = real(0), lifted[DIM];
    if constexpr (WALLS) {
        // The path is lifted by its deepest excursion into the wall (Lepingle, 1995), which is
        // exact for a constant force. Without the bridge it is mirrored.
        const Real travel = after - before;
        depth = BRIDGE ? 0.5f * (sqrt(travel * travel + 4 * energy) - before - after) : -2 * after;
        Real is_wall[SURFACES], middle[DIM], direction[DIM];
        wall_surfaces(k, is_wall);
        across(k, y, x, &surface, direction);
        if constexpr (VARYING_DIFFUSION) {
            assign(middle, y);
            shift(middle, 0.5f * depth, direction);
            across(k, middle, x, &surface, direction);
        }
        assign(lifted, rebound);
        shift(lifted, depth, direction);
        const Mask on_wall = (element(is_wall, surface) > 0) & (level[TARGETS] <= k.c[SLACK]);
        assign_where(touched & on_wall & (target < 0), rebound, lifted);
    }
    touched &= surface < Scalar(TARGET_SURFACES);
    if constexpr (WALLS) {
        if (!any(touched)) return;
        touched &= (target >= 0) | is_buried(k, x, point, surface);
    }
    if (!any(touched)) return;
    if constexpr (WALLS) target = visible_target(k, touched, x, surface, stride, point);
    if constexpr (CORNERS) touched &= !is_interior(k, x, point, surface, stride);
    if constexpr (REACTIVE) {
        // The lift is the local time on the surface. The target takes the walker once that passes an
        // exponential variate times D / kappa: when the free path first comes as deep as that.
        Real reactivity[TARGETS], unit;
        reactivities(k, x, reactivity);
        const Real own = element(reactivity, target);
        const Mask tries = touched & (target >= 0) & (own >= 0);
        if (any(tries)) {
            uptake(k, point, x, &surface, &unit);
            Random ahead = random;
            const Real needed = ahead.exponential() / (own * unit + TINY);
            random.follow(tries, ahead);
            const Mask reacts = tries & (needed < depth);
            if (BRIDGE && any(reacts)) {
                const Real when = touch_fraction(ahead, before + needed, after + needed, noise);
                random.follow(reacts, ahead);
                fraction = pick(reacts, when, fraction);
            }
            assign_where(tries & !reacts, rebound, lifted);
            touched &= !tries | reacts;
        }
    }
    const Mask first =
        touched & (target >= 0) & ((contacts.target < 0) | (fraction < contacts.fraction));
    contacts.target = pick(first, target, contacts.target);
    contacts.fraction = pick(first, fraction, contacts.fraction);
    assign_where(first, contacts.exit, point);
}

FPT_INLINE Mask within_reach(const Context& k, Real before, Real after, Real dt_part) {
    const Mask outside = before >= -k.c[SLACK];
    return outside & (BRIDGE ? most(before, real(0)) * after < OUT_OF_REACH * dt_part : after <= 0);
}

// Returns the lanes that a target absorbed, and moves y to where each walker is now. `later` has
// the time at the end of the step.
FPT_INLINE Mask meet_boundaries(const Context& k, const Context& later, Random& random, Mask active,
                                const Real (&x)[DIM], Real dt_part, Real (&y)[DIM], Real& target,
                                Real& fraction) {
    Real before[SURFACES], after[SURFACES];
    gaps(k, x, x, before);
    gaps(later, y, x, after);
    Mask met = no_lanes();
    if constexpr (ROUGH_WALLS) met = active & may_meet_wall(k, x, y);
    if constexpr (SWITCHES > 0) {
        // A target may have jumped onto the walker. Its path is then tested against surfaces that
        // have not jumped, since a jump passes nothing on its way.
        Real level[TARGETS + 1], held[SWITCHES + !SWITCHES];
        regions(k, after, level);
        met |= active & (first_target(level, 0) >= 0);
        switches(k, x, held);
        held_gaps(k, x, x, held, before);
        held_gaps(later, y, x, held, after);
    }
    Mask near = met;
    FPT_UNROLL
    for (int f = 0; f < BRIDGED_SURFACES; ++f)
        near |= BRIDGE ? within_reach(k, before[f], after[f], dt_part) : after[f] <= 0;
    if (!any(near)) return near;

    Contacts contacts;
    contacts.target = real(UNFINISHED);
    contacts.fraction = real(1);
    fill(contacts.exit, real(0));
    Real rebound[DIM];
    if constexpr (WALLS) fill(rebound, real(0));
    // Each pass takes every lane to its next surface within reach.
    Real surface = real(-1);
    FPT_NO_UNROLL
    for (int pass = 0; pass < BRIDGED_SURFACES; ++pass) {
        const Real previous = surface;
        Real start = real(1), end = real(1);
        surface = real(BRIDGED_SURFACES);
        FPT_UNROLL
        for (int f = BRIDGED_SURFACES - 1; f >= 0; --f) {
            const Mask next =
                within_reach(k, before[f], after[f], dt_part) & (previous < Scalar(f));
            surface = pick(next, real(f), surface);
            start = pick(next, before[f], start);
            end = pick(next, after[f], end);
        }
        Mask touched = active & (surface < Scalar(BRIDGED_SURFACES));
        if (!any(touched)) break;
        start = most(start, ADAPTIVE ? Scalar(1e-6) * sqrt(dt_part) : real(1e-6));
        Real energy = real(0), noise = real(1);
        if constexpr (BRIDGE) {
            Random ahead = random;
            energy = ahead.exponential();
            random.follow(touched, ahead);
            if constexpr (FAINT_NOISE) {
                Real fractions[SURFACES];
                noise_fractions(k, x, x, fractions);
                noise = element(fractions, surface);
            }
            if constexpr (ADAPTIVE) noise *= dt_part;
            if constexpr (FAINT_NOISE || ADAPTIVE) energy *= noise;
            touched &= start * end <= energy;
        }
        if (any(touched)) {
            touch(later, random, touched, x, y, surface, start, end, energy, noise, dt_part,
                  contacts, rebound);
            met |= touched;
        }
    }
    if (!any(met)) return met;

    if constexpr (WALLS) {
        shift(y, real(1), rebound);
        confine(k, met, x, y);
    }
    if constexpr (WALLS || SWITCHES > 0) gaps(later, y, x, after);
    // Around a corner, or off a wall, a step can end in a target that no touch has found.
    Real level[TARGETS + 1];
    regions(k, after, level);
    if constexpr (WALLS && KEEP_CLEAR) {
        const Mask on_wall = met & (level[TARGETS] < k.c[SLACK]);
        if (FPT_RARELY(any(on_wall))) {
            Real gap[SURFACES], point[DIM];  // copies, or the others would have to stay in memory
            assign(gap, after);
            assign(point, y);
            clear_of_walls(later, on_wall, x, gap, point);
            assign(y, point);
        }
    }
    if constexpr (REACTIVE) {
        Real reactivity[TARGETS];
        reactivities(k, x, reactivity);
        FPT_UNROLL
        for (int t = 0; t < TARGETS; ++t) level[t] = pick(reactivity[t] >= 0, real(1), level[t]);
    }
    const Mask found = contacts.target >= 0;
    target = pick(found, contacts.target, first_target(level, 0));
    if constexpr (BRIDGE) fraction = contacts.fraction;
    assign_where(found, y, contacts.exit);
    return met & (target >= 0);
}
