// Walk on spheres under the local force. From the centre of a sphere of radius R, in a potential
// of constant slope g, a walker leaves in a von Mises-Fisher direction of concentration g R / 2.
struct Memory {};
FPT_INLINE void forget(Memory&, Mask) {}

FPT_INLINE void locate(const Context&, const Walker& walker, const Memory&, Real (&x)[DIM]) {
    assign(x, walker.x);
}

// I_{d/2}(x) / (x I_{d/2-1}(x)), from Perron's continued fraction. It is summed from its tail as
// a quotient, scaled to stay in range, so that it costs two divisions.
FPT_INLINE Real bessel_ratio(Real x) {
    const Real scale = 1 / (2 * x + Scalar(DIM + 16)), y = x * scale;
    Real upper = real(0), lower = real(1);
    for (int n = SINGLE ? 20 : 48; n > 0; --n) {
        const Real next = (Scalar(DIM + n) * scale + 2 * y) * lower - upper;
        upper = Scalar(DIM + 2 * n - 1) * scale * y * lower;
        lower = next;
    }
    return scale * lower / ((Scalar(DIM) * scale + y) * lower - upper);
}

FPT_INLINE void uniform_direction(Random& random, Real (&direction)[DIM]) {
    Real unused;
    random.normals(direction, unused);
    const Real scale = inverse_sqrt(dot(direction, direction));
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) direction[i] *= scale;
}

// Wood's rejection sampler (1994). Its proposal is a uniform direction, bent toward the unit
// vector `axis`.
FPT_INLINE void biased_direction(Random& random, const Real (&axis)[DIM], Real kappa,
                                 Real (&direction)[DIM]) {
    constexpr Scalar M = DIM - 1;
    const Real b = M / (2 * kappa + sqrt(4 * kappa * kappa + M * M));
    assign(direction, axis);
    for (Mask waiting = all_lanes(); any(waiting);) {
        Random ahead = random;
        Real u[DIM];
        uniform_direction(ahead, u);
        const Real energy = ahead.exponential();
        random.follow(waiting, ahead);
        const Real along = dot(u, axis), z = clip(0.5f * (1 - along), real(1));
        const Real inverse_sum = 1 / ((1 - z) + b * z), drop = 2 * b * z * inverse_sum;
        const Real log_ratio =
            kappa * (2 * b / (1 + b) - drop) + M * log(0.5f * (1 + b) * inverse_sum);
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            u[i] = (1 - drop) * axis[i] + sqrt(b) * inverse_sum * (u[i] - along * axis[i]);
        assign_where(waiting, direction, u);
        waiting &= log_ratio < -energy;
    }
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory&, Random& random) {
    Real distance[TARGETS + 1], downhill[DIM], direction[DIM];
    clearance(k, walker.x, distance);
    Real radius = real(k.c[RADIUS]);
    FPT_UNROLL
    for (int t = 0; t < TARGETS; ++t) radius = least(radius, distance[t]);

    force_over_kT(k, walker.x, downhill);
    const Real square = dot(downhill, downhill), inverse = inverse_sqrt(square);
    const Real kappa = 0.5f * radius * square * inverse;
    if constexpr (DIM == 1) {
        const Real chance = 1 / (1 + exp(-radius * downhill[0]));
        direction[0] = pick(random.uniform() <= chance, real(1), real(-1));
    } else if constexpr (FREE) {
        uniform_direction(random, direction);
    } else {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) downhill[i] *= inverse;
        biased_direction(random, downhill, kappa, direction);
    }
    const Real size = radius * k.c[INVERSE_LENGTH];
    advance_clock(walker, 0.5f * size * size * (FREE ? real(1.0 / DIM) : bessel_ratio(kappa)));

    const Real fate = fate_of<LEAVING>(walker.x, downhill, k.c[BEYOND]);
    shift(walker.x, radius, direction);
    clearance(k, walker.x, distance);
    const Mask lost = is_lost(walker.x, k.c[FAR]) | !(kappa < Scalar(1e15));
    return conclude(walker, first_target(distance, k.c[SHELL]), lost, fate);
}
