// The rates of a lattice site whose links a boundary cuts. Link 2i leads down axis i and link
// 2i + 1 up it. Lengths are in spacings. gpu_fpt/_system/crossing.py finds the same cuts.
constexpr int LINKS = 2 * DIM;
constexpr Scalar OPEN = -1, WALL = -2;  // a link that leads into a target has that target's number

// z / (e^z - 1) for z >= 0. Add z for its value at -z.
FPT_INLINE Real bernoulli(Real z) {
    const Real safe = least(most(z, real(1e-20)), real(SINGLE ? 80 : 700));
    return quotient(safe, expm1(safe));
}

// Where in [0, 1] the parabola through a surface's levels at 0, 1/2 and 1 falls through zero, or 2.
// A level within `slack` of zero is on the surface.
FPT_INLINE Real entry(Real start, Real middle, Real end, Real slack, Scalar tolerance) {
    const Real curve = 2 * (start + end) - 4 * middle, slope = end - start - curve;
    const Real discriminant = slope * slope - 4 * curve * start;
    const Real root = sqrt(most(discriminant, real(0)));
    const Real t = quotient(pick(slope < 0, 2 * start, -(slope + root)),
                            pick(slope < 0, root - slope, 2 * curve));
    const Mask found = (discriminant >= 0) & (t >= -tolerance) & (t <= 1) &
                       (fabs(curve) + fabs(slope) > slack);
    const Mask enters = found | ((start >= -slack) & (end < -slack));
    const Mask on_site = (fabs(end) <= slack) & (start > slack) & !(found & (t < Scalar(0.99)));
    return pick(on_site, real(1), pick(enters, clip(t, real(1)), real(2)));
}

// What a reactive target at the end of a link lets in, over what a link of full length conducts.
// And how much of the link is this site's where it does not. Negative if the target takes all.
struct Intake {
    Real conductance, arm;
};

// The length of one link and what it leads to.
FPT_INLINE void cut_link(const Context& k, const Real (&x)[DIM], int axis, Real stride, Real& arm,
                         Real& end, Intake& intake) {
    const Scalar tolerance = k.c[TOLERANCE];
    Real point[DIM], start[SURFACES], middle[SURFACES], last[SURFACES], slack[SURFACES], when[SURFACES];
    Real is_wall[SURFACES], is_aligned[SURFACES];
    const auto levels_at = [&](Real t, Real* level) {
        assign(point, x);
        put(point, axis, get(x, axis) + t * stride);
        levels(k, point, x, level);
    };
    levels(k, x, x, start);
    levels_at(real(0.5), middle);
    levels_at(real(1), last);
    steepness(k, x, x, slack);
    wall_surfaces(k, is_wall);
    aligned_surfaces(k, is_aligned);
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) {
        slack[f] *= tolerance * fabs(stride);
        when[f] = entry(start[f], middle[f], last[f], slack[f], tolerance);
    }
    Real earliest = real(2);
    arm = real(1);
    end = real(OPEN);
    intake = {real(-1), real(1)};
    FPT_NO_UNROLL
    for (int f = 0; f < SURFACES; ++f) {
        const Real t = get(when, f);
        if (!any(t < earliest)) continue;
        Real there[SURFACES], level[TARGETS + 1];
        levels_at(t, there);
        shift(there, real(-1), slack);
        put(there, f, real(-1));
        regions(k, there, level);
        const Real target = first_target(level, 0);
        const Mask absorbs = target >= 0;
        const Mask first =
            (t < earliest) & (absorbs | ((get(is_wall, f) > 0) & (level[TARGETS] <= 0)));
        // A slanted wall counts as half a link away. True lengths, taken axis by axis, would
        // reflect the walker off the normal.
        const Real length =
            pick(absorbs, most(t, real(tolerance)), where(get(is_aligned, f), t, real(0.5)));
        if constexpr (REACTIVE) {
            const Real surface = real(f);
            Real reactivity[TARGETS], exposed[DIM];
            reactivities(k, x, reactivity);
            exposure(k, point, x, &surface, exposed);
            const Real own = pick(absorbs, element(reactivity, target), real(-1));
            const Real open = pick(own < 0, own, own * get(exposed, axis));
            intake = {pick(first, open, intake.conductance),
                      pick(first, where(get(is_aligned, f), length, real(0.5)), intake.arm)};
        }
        earliest = pick(first, t, earliest);
        arm = pick(first, length, arm);
        end = pick(first, pick(absorbs, target, real(WALL)), end);
    }
}

// An arm's conductance and its fraction of the site's weight, for a potential that rises by
// `tilt` a spacing. A rate is a conductance over the weights of both arms of the axis.
FPT_INLINE void weigh_arm(Real tilt, Real arm, Real end, Intake intake, Real& conductance,
                          Real& weight) {
    const Real z = tilt * arm, square = z * z;
    const Real uphill = bernoulli(fabs(z));
    const Real forward = uphill + most(-z, real(0)), backward = uphill + most(z, real(0));
    const Real series = 0.5f - z * (Scalar(1.0 / 12) - square * (Scalar(1.0 / 720) -
                        square * (Scalar(1.0 / 30240) - square * Scalar(1.0 / 1209600))));
    const Real fraction = pick(fabs(z) < 0.25f, series, quotient(1 - forward, z));
    conductance = pick(end == WALL, real(0), quotient(forward, arm));
    weight = pick(end == WALL, quotient(arm, backward), arm * fraction);
    if constexpr (REACTIVE) {  // in series with the arm
        const Mask is_partial = intake.conductance >= 0;
        const Real inverse = 1 / (arm * intake.conductance + backward), held = backward * inverse;
        conductance = pick(is_partial, forward * intake.conductance * inverse, conductance);
        weight = pick(is_partial, (1 - held) * weight + intake.arm * inverse, weight);
    }
}

// A GPU's registers are short with many axes. It then finds all rates here, one link after another,
// and cuts the chosen link again in place of keeping where each leads.
constexpr bool ROOMY = LANES > 1 || DIM <= 4;

// For a link into a target, the target's number plus half the link's length.
FPT_INLINE Real packed_end(Real length, Real leads_to) {
    return pick(leads_to >= 0, leads_to + 0.5f * length, real(OPEN));
}

FPT_INLINE Real stride_of(const Context& k, int link) {
    Real spacing[DIM];
    spacings(k, spacing);
    return (link % 2 ? 1 : -1) * get(spacing, link / 2);
}

// Corrects `rate` in the lanes that are `near` a boundary.
FPT_INLINE void cut_links(const Context& k, Mask near, const Real (&x)[DIM],
                          const Real (&local)[LINKS], Real (&rate)[LINKS], Real (&end)[LINKS]) {
    Real down_conductance = real(0), down_weight = real(0);
    Mask down_is_cut = no_lanes();
    FPT_NO_UNROLL
    for (int link = 0; link < LINKS; ++link) {
        const int axis = link / 2;
        const Scalar sense = link % 2 ? 1 : -1;
        Real length, leads_to, conductance, weight;
        Intake intake;
        cut_link(k, x, axis, stride_of(k, link), length, leads_to, intake);
        leads_to = pick(near, leads_to, real(OPEN));
        if constexpr (ROOMY) put(end, link, packed_end(length, leads_to));
        weigh_arm(sense * get(local, axis), length, leads_to, intake, conductance, weight);
        if (sense > 0) {
            const Mask is_cut = ROOMY ? down_is_cut | (leads_to != OPEN) : all_lanes();
            const Real scale =
                quotient(get(local, DIM + axis), down_weight + weight + Scalar(1e-20));
            put(rate, link - 1, pick(is_cut, down_conductance * scale, get(rate, link - 1)));
            put(rate, link, pick(is_cut, conductance * scale, get(rate, link)));
        }
        down_conductance = conductance;
        down_weight = weight;
        down_is_cut = leads_to != OPEN;
    }
}
