// A step toward a target where the drift blows up, or beyond which it is not defined. Heun's scheme
// reads the drift at Euler's end point, which may lie inside the target, and either scheme may
// overflow. Such a step is decided by the drift on the walker's own side of the surface.
constexpr int PROBES = 32;
constexpr Scalar LARGEST = SINGLE ? 1e36 : 1e300;
constexpr Scalar NOISE_REACH = 10;  // in gaps: no normal number carries a walker further

FPT_INLINE Real clamped(Real x) { return most(real(-LARGEST), least(real(LARGEST), x)); }  // keeps NaN

// Turns one level a surface into that of the nearest target, and that of the walls.
FPT_INLINE Real nearest_target(const Context& k, const Real (&surface)[SURFACES], Real& walls) {
    Real level[TARGETS + 1];
    regions(k, surface, level);
    Real nearest = level[0];
    FPT_UNROLL
    for (int t = 1; t < TARGETS; ++t) nearest = least(nearest, level[t]);
    walls = level[TARGETS];
    return nearest;
}

// Follows Euler's `move` from x, or the step to y if that goes further the same way, and probes the
// drift at points that halve the distance to the target.
// If the line reaches a target, y becomes a finite point in it. But if the drift fades on the way,
// from beyond the reach of the noise, the step overshot because it is unstable, and y is lost.
FPT_RARE void settle_arrival(const Context& k, const Context& later, Mask active,
                             const Real (&x)[DIM], const Real (&push)[DIM], const Real (&move)[DIM],
                             Real dt_part, Real (&y)[DIM]) {
    Real direction[DIM], end[DIM], point[DIM], surface[SURFACES], walls, size = real(TINY);
    Real euler[DIM], beyond = real(0);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) {
        euler[i] = clamped(move[i]);
        direction[i] = clamped(y[i] - x[i]);
        beyond += (direction[i] - euler[i]) * euler[i];
    }
    assign_where(!(beyond > 0), direction, euler);
    for (const Real& part : direction) size = most(size, fabs(part));
    for (Real& part : direction) part /= size;
    const Real norm = sqrt(dot(direction, direction));
    for (Real& part : direction) part /= norm;
    const Real length = size * norm, longest = least(length, real(100 * k.c[NEAR]));
    assign(end, x);
    shift(end, longest, direction);
    assign(point, end);
    if constexpr (WALLS) confine(k, active, x, point);
    gaps(later, point, x, surface);
    Mask ends_inside = nearest_target(k, surface, walls) <= k.c[SLACK];
    // Rounding may also leave Euler's end point just behind a wall.
    const Mask on_wall = (walls <= k.c[SLACK]) & (length < k.c[NEAR]) & is_lost(y, k.c[FAR]);
    if constexpr (WALLS) assign_where(active & on_wall, y, end);

    distances(later, x, x, surface);
    const Real first = most(nearest_target(k, surface, walls), real(0));
    active &= (first < k.c[NEAR]) & (ends_inside | (first < length));
    if (!any(active)) return;
    gaps(k, x, x, surface);
    const Mask is_far = nearest_target(k, surface, walls) > NOISE_REACH * sqrt(dt_part);
    Mask goes_on = active & (is_far | !ends_inside), fades = no_lanes(), enters = no_lanes();
    Real done = real(0), distance = first;
    FPT_NO_UNROLL
    for (int probe = 0; probe < PROBES && any(goes_on); ++probe) {
        done = least(done + most(0.5f * distance, Scalar(1e-3) * first), longest);
        assign(point, x);
        shift(point, done, direction);
        distances(later, point, x, surface);
        distance = nearest_target(k, surface, walls);
        const Mask is_inside = goes_on & (distance <= 0);
        assign_where(is_inside & !ends_inside, end, point);
        enters |= is_inside;
        goes_on &= !is_inside;
        Real there[DIM], change = real(0);
        wrap(k, point, point);
        drift(k, point, there);
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            change += (clamped(there[i] * dt_part) - clamped(push[i])) * direction[i];
        fades |= goes_on & is_far & (change < -0.5f * dot(euler, direction));
        goes_on &= done < longest;
    }
    assign_where(active & (ends_inside | enters) & !fades, y, end);
    y[0] = pick(ends_inside & fades, real(LARGEST), y[0]);
}

// Whether a walker had been thrown so far, by steps that overshoot, that single precision would
// have lost it. It has then diverged, even if its other axes bring it to a target.
FPT_INLINE Mask has_blown_up(const Context& k, const Real (&x)[DIM], const Real (&push)[DIM]) {
    if constexpr (SINGLE) return no_lanes();
    else return is_lost(x, k.c[UNSTABLE]) & (dot(x, push) < -dot(x, x));
}
