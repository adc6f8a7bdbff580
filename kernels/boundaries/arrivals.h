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

constexpr Scalar WALL_REACH = 2, STRONGEST_PUSH = 1.5;  // in gaps

// A drift that is infinite on a wall, as 1 / x is, would throw far a walker whose step begins or
// ends beside it, though it fades within the step. So its push off the wall is limited to about
// the length of the noise. Returns the lanes in which it was.
FPT_INLINE Mask limit_push(const Context& k, Mask active, const Real (&x)[DIM],
                           const Real (&push)[DIM], const Real (&move)[DIM], Real dt_part,
                           Real (&y)[DIM]) {
    Real point[DIM], before[SURFACES], after[SURFACES], is_wall[SURFACES], first, last;
    assign(point, x);
    shift(point, real(1), move);
    confine(k, active, x, point);
    gaps(k, x, x, before);
    gaps(k, point, x, after);
    nearest_target(k, before, first);
    nearest_target(k, after, last);
    const Real stride = sqrt(dt_part);
    active &= least(last, first) < WALL_REACH * stride;
    if (!any(active)) return active;

    Real surface = real(0), nearest = real(LARGEST), off[DIM], pushed[DIM];
    wall_surfaces(k, is_wall);
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) {
        const Real own = least(fabs(after[f]), fabs(before[f]));
        const Mask is_nearer = (is_wall[f] > 0) & (own < nearest);
        surface = pick(is_nearer, real(f), surface);
        nearest = pick(is_nearer, own, nearest);
    }
    across(k, x, x, &surface, off);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) {
        point[i] = x[i] + (move[i] - push[i]);
        pushed[i] = y[i] - point[i];
    }
    const Real kept = STRONGEST_PUSH * stride * dot(off, off) / fabs(dot(pushed, off));
    active &= (kept < 1) & (kept > 0);
    shift(point, kept, pushed);
    assign_where(active, y, point);
    return active;
}

// A straight move from x. Its `length` is brought in from infinity, if need be.
struct Line {
    Real direction[DIM], length;
    Mask ends_inside, ends_on_wall;
};

// Puts the `lanes` of `point` at a distance along the line.
FPT_INLINE void go_along(const Line& line, Mask lanes, const Real (&x)[DIM], Real distance,
                         Real (&point)[DIM]) {
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        point[i] = pick(lanes, mul_add(distance, line.direction[i], x[i]), point[i]);
}

// On entry the line's `direction` is the whole move. On return it is a unit vector.
FPT_INLINE void draw_line(const Context& k, const Context& later, Mask active, const Real (&x)[DIM],
                          Line& line) {
    Real point[DIM], surface[SURFACES], walls, size = real(TINY);
    for (const Real& part : line.direction) size = most(size, fabs(part));
    for (Real& part : line.direction) part /= size;
    const Real norm = sqrt(dot(line.direction, line.direction));
    for (Real& part : line.direction) part /= norm;
    line.length = least(size * norm, real(100 * k.c[NEAR]));
    assign(point, x);
    shift(point, line.length, line.direction);
    if constexpr (WALLS) confine(k, active, x, point);
    gaps(later, point, x, surface);
    line.ends_inside = nearest_target(k, surface, walls) <= k.c[SLACK];
    line.ends_on_wall = (walls <= k.c[SLACK]) & (line.length < k.c[NEAR]);
}

// Follows Euler's `move` from x or, if that stops short, the step to y. It probes the drift at
// points that halve the distance to the target. If the line reaches a target, y becomes a finite
// point in it. But if the drift fades on the way, and the distance or the push is beyond the reach
// of the noise, the step overshot because it is unstable, and y is lost.
FPT_RARE void settle_arrival(const Context& k, const Context& later, Mask active,
                             const Real (&x)[DIM], const Real (&push)[DIM], const Real (&move)[DIM],
                             Real dt_part, Real (&y)[DIM]) {
    if constexpr (WALLS && SINGULAR) active &= !limit_push(k, active, x, push, move, dt_part, y);
    Real surface[SURFACES], walls, further = real(0);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        further += (clamped(y[i] - x[i]) - clamped(move[i])) * clamped(move[i]);
    Line line;
    Mask stops_short = no_lanes();
    FPT_NO_UNROLL
    for (int pass = 0; pass < 2; ++pass) {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            line.direction[i] = clamped(pick(stops_short, y[i] - x[i], move[i]));
        draw_line(k, later, active, x, line);
        stops_short = active & !line.ends_inside & (further > 0);
        if (!any(stops_short)) break;
    }
    const Mask ends_inside = line.ends_inside;
    // Rounding may also leave Euler's end point just behind a wall.
    if constexpr (WALLS)
        go_along(line, active & line.ends_on_wall & is_lost(y, k.c[FAR]), x, line.length, y);

    distances(later, x, x, surface);
    const Real first = most(nearest_target(k, surface, walls), real(0));
    active &= (first < k.c[NEAR]) & (ends_inside | (first < line.length));
    if (!any(active)) return;
    gaps(k, x, x, surface);
    const Real driven = most(dot(push, line.direction) / first, real(1));
    const Mask is_far = driven * nearest_target(k, surface, walls) > NOISE_REACH * sqrt(dt_part);
    Mask goes_on = active & (is_far | !ends_inside), fades = no_lanes(), enters = no_lanes();
    Real done = real(0), distance = first, end_distance = line.length, euler_length = real(0);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i)
        euler_length = mul_add(clamped(move[i]), line.direction[i], euler_length);
    FPT_NO_UNROLL
    for (int probe = 0; probe < PROBES && any(goes_on); ++probe) {
        done = least(done + most(0.5f * distance, Scalar(1e-3) * first), line.length);
        Real point[DIM];
        assign(point, x);
        shift(point, done, line.direction);
        distances(later, point, x, surface);
        distance = nearest_target(k, surface, walls);
        const Mask is_inside = goes_on & (distance <= 0);
        end_distance = pick(is_inside & !ends_inside, done, end_distance);
        enters |= is_inside;
        goes_on &= !is_inside;
        Real there[DIM], change = real(0);
        wrap(k, point, point);
        drift(k, point, there);
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            change += (clamped(there[i] * dt_part) - clamped(push[i])) * line.direction[i];
        fades |= goes_on & is_far & (change < -0.5f * euler_length);
        goes_on &= done < line.length;
    }
    go_along(line, active & (ends_inside | enters) & !fades, x, end_distance, y);
    y[0] = pick(ends_inside & fades, real(LARGEST), y[0]);
}

// Whether a walker had been thrown so far, by steps that overshoot, that single precision would
// have lost it. It has then diverged, even if its other axes bring it to a target.
FPT_INLINE Mask has_blown_up(const Context& k, const Real (&x)[DIM], const Real (&push)[DIM]) {
    if constexpr (SINGLE) return no_lanes();
    else return is_lost(x, k.c[UNSTABLE]) & (dot(x, push) < -dot(x, x));
}
