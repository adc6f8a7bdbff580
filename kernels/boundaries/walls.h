// Keeps the end of a Langevin step on its side of the walls.
// `gaps` are distances to the surfaces in units of sqrt(D dt), positive outside the region that a surface
// bounds. `across` is the displacement that widens the gap to one surface by one.
constexpr int MIRRORINGS = 6;

// The wall surface that the straight line from gaps `before` to `after` crosses first, or -1.
FPT_INLINE Real first_wall(const Context& k, const Real (&before)[SURFACES],
                           const Real (&after)[SURFACES]) {
    const Scalar slack = k.c[SLACK];
    Real is_wall[SURFACES], surface = real(-1), earliest = real(2);
    wall_surfaces(k, is_wall);
    FPT_UNROLL
    for (int f = 0; f < SURFACES; ++f) {
        const Mask crosses = (is_wall[f] > 0) & (before[f] >= -slack) & (after[f] < -slack);
        if (!any(crosses)) continue;
        const Real when = before[f] / (before[f] - after[f]);
        Real there[SURFACES], level[TARGETS + 1];
        FPT_UNROLL
        for (int other = 0; other < SURFACES; ++other)
            there[other] =
                other == f ? real(-1) : before[other] + when * (after[other] - before[other]);
        regions(k, there, level);
        const Mask first = crosses & (level[TARGETS] <= slack) & (when < earliest);
        surface = pick(first, real(f), surface);
        earliest = pick(first, when, earliest);
    }
    return surface;
}

// Whether the line from x to y meets a wall of general shape, looked for every GRAIN along it.
FPT_INLINE Mask meets_rough_wall(const Context& k, Mask active, const Real (&x)[DIM],
                                 const Real (&y)[DIM]) {
    const Real pieces = least(floor(sqrt(squared_distance(x, y)) / k.c[GRAIN]) + 1, real(256));
    Mask meets = no_lanes();
    for (Scalar piece = 1; any(active & (piece < pieces)); ++piece) {
        Real point[DIM], surface_level[SURFACES], level[TARGETS + 1];
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) point[i] = x[i] + piece / pieces * (y[i] - x[i]);
        levels(k, point, x, surface_level);
        regions(k, surface_level, level);
        meets |= (piece < pieces) & (level[TARGETS] < 0);
    }
    return meets;
}

// Mirrors y until the line from x to it is clear. Where that fails, the walker stays at x.
FPT_RARE void mirror(const Context& k, Mask active, const Real (&x)[DIM], Real (&y)[DIM]) {
    Real before[SURFACES], after[SURFACES], level[TARGETS + 1];
    const Real length = squared_distance(x, y);
    gaps(k, x, x, before);
    Mask crossing;
    FPT_NO_UNROLL
    for (int pass = 0; pass <= MIRRORINGS; ++pass) {
        gaps(k, y, x, after);
        const Real surface = first_wall(k, before, after);
        crossing = active & (surface >= 0);
        if (pass == MIRRORINGS || !any(crossing)) break;
        Real direction[DIM], image[DIM];
        across(k, y, x, &surface, direction);
        assign(image, y);
        shift(image, -2 * element(after, surface), direction);
        assign_where(crossing, y, image);
    }
    regions(k, after, level);
    Mask stays = crossing | !(level[TARGETS] >= -k.c[SLACK]);
    if constexpr (ROUGH_WALLS) {
        stays |= !(squared_distance(x, y) <= 9 * length);  // their gaps are only estimates
        stays |= meets_rough_wall(k, active & !stays, x, y);
    }
    assign_where(active & stays, y, x);
}

// Whether the step could meet a wall: the clear balls around its ends do not cover it.
FPT_INLINE Mask may_meet_wall(const Context& k, const Real (&x)[DIM], const Real (&y)[DIM]) {
    Real before[TARGETS + 1], after[TARGETS + 1];
    const Real length = sqrt(squared_distance(x, y));
    clearance(k, x, before);
    if (const Mask near = !(length < before[TARGETS]); !any(near)) return near;
    clearance(k, y, after);
    return !(length < before[TARGETS] + most(after[TARGETS], real(0)));
}

FPT_INLINE void confine(const Context& k, Mask active, const Real (&x)[DIM], Real (&y)[DIM]) {
    if constexpr (ROUGH_WALLS) {
        active &= may_meet_wall(k, x, y);
    } else {
        Real is_wall[SURFACES], before[SURFACES], after[SURFACES];
        wall_surfaces(k, is_wall);
        gaps(k, x, x, before);
        gaps(k, y, x, after);
        Mask crosses = no_lanes();
        FPT_UNROLL
        for (int f = 0; f < SURFACES; ++f)
            crosses |= (is_wall[f] > 0) & (before[f] >= -k.c[SLACK]) & (after[f] < -k.c[SLACK]);
        active &= crosses;
    }
    if (any(active)) mirror(k, active, x, y);
}

// Moves a point that lies on a wall, to within rounding, just off it, where the fields are valid.
FPT_RARE void clear_of_walls(const Context& k, Mask active, const Real (&x)[DIM],
                             const Real (&gap)[SURFACES], Real (&y)[DIM]) {
    Real is_wall[SURFACES], direction[DIM], moved[DIM];
    wall_surfaces(k, is_wall);
    FPT_NO_UNROLL
    for (int f = 0; f < SURFACES; ++f) {
        const Real surface = real(f), own = get(gap, f);
        across(k, y, x, &surface, direction);
        assign(moved, y);
        shift(moved, k.c[SLACK] - own, direction);
        // The unit of a gap may have shrunk since the point was confined, at the start of the step.
        const Mask is_on = (own <= k.c[SLACK]) & (own > -100 * k.c[SLACK]);
        assign_where(active & (get(is_wall, f) > 0) & is_on, y, moved);
    }
}
