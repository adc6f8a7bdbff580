// The Langevin walker: Euler's or Heun's step. See gpu_fpt/_methods/langevin.py for the formulas
// `drift`, `add_noise`, `noise_correction` and `wrap`.
#include "methods/clock.h"
#include "boundaries/contacts.h"

struct Memory {
    Real spare;  // normals come in pairs, so of one or three, one serves the next step
    Real digits[DIGITS];
};

// A walker's first step overwrites the spare.
FPT_INLINE void forget(Memory& memory, Mask lanes) {
    if constexpr (CLOCKS > 0)
        for (Real& digit : memory.digits) digit = pick(lanes, real(0), digit);
}

FPT_INLINE void locate(const Context&, const Walker& walker, const Memory&, Real (&x)[DIM]) {
    assign(x, walker.x);
}

template <int Phase>
FPT_INLINE void draw_normals(Random& random, Memory& memory, Real (&z)[NOISES]) {
    if constexpr (Phase == 0) {
        random.normals(z, memory.spare);
    } else {
        z[0] = memory.spare;
        FPT_UNROLL
        for (int i = 1; i < NOISES; i += 2) random.normal_pair(z[i], z[i + 1]);
    }
}

// Turns Euler's end point y into Heun's.
FPT_INLINE void correct(const Context& k, const Context& later, Random& random,
                        const Real (&x)[DIM], const Real (&push)[DIM], const Real (&z)[NOISES],
                        Real (&y)[DIM]) {
    Real guess[DIM], later_push[DIM];
    assign(guess, y);
    if constexpr (WALLS) confine(k, all_lanes(), x, guess);
    wrap(k, guess, guess);
    drift(later, guess, later_push);
    if constexpr (TIMED_NOISE) {  // it is averaged over the step as the drift is
        Real back[NOISES];
        FPT_UNROLL
        for (int i = 0; i < NOISES; ++i) back[i] = -z[i];
        add_noise(later, x, z, later_push, later_push);
        add_noise(k, x, back, later_push, later_push);
    }
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) y[i] = mul_add(later_push[i] - push[i], real(0.5), y[i]);
    if constexpr (VARYING_DIFFUSION) {
        Real signs[NOISES], extra[DIM];
        FPT_UNROLL
        for (int i = 0; i < NOISES; ++i)
            signs[i] =
                NOISES > 1 ? where(to_real(as_signed(random.next())), real(1), real(-1)) : real(1);
        noise_correction(k, x, push, z, signs, extra);
        shift(y, real(1), extra);
    }
}

template <int Phase>
FPT_INLINE Mask step_between(const Context& k, const Context& later, Walker& walker, Memory& memory,
                             Random& random) {
    Real x[DIM], z[NOISES], push[DIM], move[DIM], y[DIM];
    assign(x, walker.x);
    draw_normals<Phase>(random, memory, z);
    drift(k, x, push);
    add_noise(k, x, z, push, move);  // first, or a drift below the spacing of floats would be lost
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) y[i] = x[i] + move[i];
    if constexpr (HEUN) correct(k, later, random, x, push, z, y);

    const Mask lost = is_lost(y, k.c[FAR]);
    Real target = real(UNFINISHED), fraction = real(1);
    Mask ended = lost;
    if constexpr (BRIDGE || WALLS) {
        ended |= meet_boundaries(k, later, random, !lost, x, y, target, fraction);
    } else {
        Real face_level[FACES], level[TARGETS + 1];
        levels(later, y, x, face_level);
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

template <int Phase>
FPT_INLINE Mask step(const Context& k, Walker& walker, Memory& memory, Random& random) {
    if constexpr (CLOCKS > 0) {
        Readings now, later;
        read_clocks(k, memory.digits, now);
        count_step(memory.digits);
        read_clocks(k, memory.digits, later);
        return step_between<Phase>(with_clocks(k, now), with_clocks(k, later), walker, memory,
                                   random);
    } else {
        return step_between<Phase>(k, k, walker, memory, random);
    }
}
