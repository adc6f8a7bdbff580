// The rates of a lattice site whose links a boundary cuts. Link 2i leads down axis i and link
// 2i + 1 up it. Lengths are in spacings. gpu_fpt/_model/crossing.py finds the same cuts.
constexpr int LINKS = 2 * DIM;
constexpr Scalar OPEN = -1, WALL = -2;  // a link that leads into a target has that target's number

// z / (e^z - 1) for z >= 0. Add z for its value at -z.
FPT_INLINE Real bernoulli(Real z) {
    const Real safe = least(most(z, real(1e-20)), real(SINGLE ? 80 : 700));
    return safe / expm1(safe);
}

// Where in [0, 1] the parabola through a face's levels at 0, 1/2 and 1 falls through zero, or 2.
// Its coefficients come back in `curve` and `slope`. A level within `slack` of zero is on the face.
FPT_INLINE Real entry(Real start, Real middle, Real end, Real slack, Scalar tolerance, Real& curve,
                      Real& slope) {
    curve = 2 * (start + end) - 4 * middle;
    slope = end - start - curve;
    const Real discriminant = slope * slope - 4 * curve * start;
    const Real root = sqrt(most(discriminant, real(0)));
    const Real t = slope < 0 ? 2 * start / (root - slope) : -(slope + root) / (2 * curve);
    const Mask found = (discriminant >= 0) & (t >= -tolerance) & (t <= 1) &
                       (fabs(curve) + fabs(slope) > slack);
    const Mask enters = found | ((start >= -slack) & (end < -slack));
    const Mask on_site = (fabs(end) <= slack) & (start > slack) & !(found & (t < Scalar(0.99)));
    return on_site ? real(1) : enters ? clip(t, real(1)) : real(2);
}

// The length of one link and what it leads to.
FPT_INLINE void cut_link(const Context& k, const Real (&x)[DIM], const Real (&start)[FACES],
                         const Real (&steep)[FACES], int axis, Real stride, Real& arm, Real& end) {
    const Scalar tolerance = k.c[TOLERANCE];
    Real point[DIM], middle[FACES], last[FACES], curve[FACES], slope[FACES], when[FACES];
    Real slack[FACES], is_wall[FACES], is_aligned[FACES];
    assign(point, x);
    point[axis] = x[axis] + 0.5f * stride;
    levels(k, point, x, middle);
    point[axis] = x[axis] + stride;
    levels(k, point, x, last);
    wall_faces(k, is_wall);
    aligned_faces(k, is_aligned);
    FPT_UNROLL
    for (int f = 0; f < FACES; ++f) {
        slack[f] = tolerance * fabs(stride) * steep[f];
        when[f] = entry(start[f], middle[f], last[f], slack[f], tolerance, curve[f], slope[f]);
    }
    Real earliest = real(2);
    arm = real(1);
    end = real(OPEN);
    FPT_UNROLL
    for (int f = 0; f < FACES; ++f) {
        const Real t = when[f];
        if (!any(t < earliest)) continue;
        Real there[FACES], level[TARGETS + 1];
        FPT_UNROLL
        for (int other = 0; other < FACES; ++other)
            there[other] = other == f ? real(-1)
                                      : start[other] + t * (slope[other] + t * curve[other]) - slack[other];
        regions(k, there, level);
        const Real target = first_target(level, 0);
        const Mask absorbs = target >= 0;
        const Mask first = (t < earliest) & (absorbs | ((is_wall[f] > 0) & (level[TARGETS] <= 0)));
        // A slanted wall counts as half a link away. True lengths, taken axis by axis, would
        // reflect the walker off the normal.
        const Real length = absorbs ? most(t, real(tolerance)) : where(is_aligned[f], t, real(0.5));
        earliest = first ? t : earliest;
        arm = first ? length : arm;
        end = first ? (absorbs ? target : real(WALL)) : end;
    }
}

// An arm's conductance and its share of the site's weight, for a potential that rises by
// `tilt` a spacing. A rate is a conductance over the weights of both arms of the axis.
FPT_INLINE void weigh_arm(Real tilt, Real arm, Real end, Real& conductance, Real& weight) {
    const Real z = tilt * arm, square = z * z;
    const Real uphill = bernoulli(fabs(z));
    const Real forward = uphill + most(-z, real(0)), backward = uphill + most(z, real(0));
    const Real series = 0.5f - z * (Scalar(1.0 / 12) - square * (Scalar(1.0 / 720) -
                        square * (Scalar(1.0 / 30240) - square * Scalar(1.0 / 1209600))));
    const Real share = fabs(z) < 0.25f ? series : (1 - forward) / z;
    conductance = end == WALL ? real(0) : forward / arm;
    weight = end == WALL ? arm / backward : arm * share;
}

FPT_INLINE void cut_axis(const Context& k, Mask near, const Real (&x)[DIM], const Real (&start)[FACES],
                         const Real (&steep)[FACES], int axis, Real spacing, Real tilt, Real pace,
                         Real (&rate)[LINKS], Real (&arm)[LINKS], Real (&end)[LINKS]) {
    const int down = 2 * axis, up = down + 1;
    Real conductance[2], weight[2];
    FPT_UNROLL
    for (int side = 0; side < 2; ++side) {
        cut_link(k, x, start, steep, axis, side ? spacing : -spacing, arm[down + side], end[down + side]);
        end[down + side] = near ? end[down + side] : real(OPEN);
        weigh_arm(side ? tilt : -tilt, arm[down + side], end[down + side], conductance[side], weight[side]);
    }
    const Mask is_cut = (end[down] != OPEN) | (end[up] != OPEN);
    const Real scale = pace / (weight[0] + weight[1] + Scalar(1e-20));
    rate[down] = is_cut ? conductance[0] * scale : rate[down];
    rate[up] = is_cut ? conductance[1] * scale : rate[up];
}

// Corrects `rate` in the lanes that are `near` a boundary.
FPT_RARE void cut_links(const Context& k, Mask near, const Real (&x)[DIM], const Real (&local)[LINKS],
                        Real (&rate)[LINKS], Real (&arm)[LINKS], Real (&end)[LINKS]) {
    Real start[FACES], steep[FACES], spacing[DIM];
    levels(k, x, x, start);
    steepness(k, x, x, steep);
    spacings(k, spacing);
    if constexpr (DIM <= 2) {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            cut_axis(k, near, x, start, steep, i, spacing[i], local[i], local[DIM + i], rate, arm, end);
    } else {
        FPT_NO_UNROLL
        for (int i = 0; i < DIM; ++i)
            cut_axis(k, near, x, start, steep, i, spacing[i], local[i], local[DIM + i], rate, arm, end);
    }
}
