// The Langevin walker: Euler's or Heun's step. See gpu_fpt/_methods/langevin.py for the formulas
// `drift`, `add_noise`, `noise_correction` and `wrap`.
#include "boundaries/contacts.h"

struct Memory {
    Real spare;  // normals come in pairs, so in 1-D and 3-D one serves the next step
};
FPT_INLINE void forget(Memory&, Mask) {}  // a walker's first step overwrites it

template <int Phase>
FPT_INLINE void draw_normals(Random& random, Memory& memory, Real (&z)[DIM]) {
    if constexpr (Phase == 0) {
        random.normals(z, memory.spare);
    } else {
        z[0] = memory.spare;
        FPT_UNROLL
        for (int i = 1; i < DIM; i += 2) random.normal_pair(z[i], z[i + 1]);
    }
}

// Turns Euler's end point y into Heun's.
FPT_INLINE void correct(const Context& k, Random& random, const Real (&x)[DIM],
                        const Real (&push)[DIM], const Real (&z)[DIM], Real (&y)[DIM]) {
    Real guess[DIM], later_push[DIM];
    assign(guess, y);
    if constexpr (WALLS) confine(k, all_lanes(), x, guess);
    wrap(k, guess, guess);
    drift(k, guess, later_push);
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) y[i] = mul_add(later_push[i] - push[i], real(0.5), y[i]);
    if constexpr (VARYING_DIFFUSION) {
        Real signs[DIM], extra[DIM];
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i)
            signs[i] =
                DIM > 1 ? where(to_real(as_signed(random.next())), real(1), real(-1)) : real(1);
        noise_correction(k, x, push, z, signs, extra);
        shift(y, real(1), extra);
    }
}

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    Real x[DIM], z[DIM], push[DIM], move[DIM], y[DIM];
    assign(x, walker.x);
    draw_normals<Phase>(random, memory, z);
    drift(k, x, push);
    add_noise(k, x, z, push, move);  // first, or a drift below the spacing of floats would be lost
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) y[i] = x[i] + move[i];
    if constexpr (HEUN) correct(k, random, x, push, z, y);

    const Mask lost = is_lost(y, k.c[FAR]);
    Real target = real(UNFINISHED), fraction = real(1);
    Mask ended = lost;
    if constexpr (BRIDGE || WALLS) {
        ended |= meet_boundaries(k, random, !lost, x, y, target, fraction);
    } else {
        Real face_level[FACES], level[TARGETS + 1];
        levels(k, y, x, face_level);
        regions(k, face_level, level);
        target = first_target(level, 0);
        FPT_UNROLL
        for (int t = 0; t < TARGETS; ++t) ended |= level[t] <= 0;
    }
    wrap(k, y, walker.x);
    if (FPT_RARELY(any(ended))) {
        assign_where(lost, walker.x, x);
        walker.outcome = pick(lost, real(DIVERGED), target);
        walker.clock = fraction;
    }
    return ended;
}
