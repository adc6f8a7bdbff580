// The CPU driver: one walker a vector lane. A lane whose walker ends is refilled at once. Several
// threads may call `fpt_walk` with the same counters, and they share the walkers between them.
#include "prelude.h"

namespace fpt {
#include "numbers/vector_types.h"
#include "numbers/vector_math.h"
#include "numbers/basics.h"
#include "numbers/random.h"
#include "problem.h"
#include "methods/walker.h"
#include "method.h"
#include "drivers/run.h"
#include "drivers/summary.h"

using Lanes = unsigned long long;  // a bit for each
constexpr Lanes EVERY_LANE = ~Lanes(0) >> (64 - LANES);
constexpr int TURNS_UNWATCHED = 1 + 1024 / (DIM * DIM);  // between looks at the stop flag
constexpr Count NEVER = ~0ull;

struct Pack {
    Walker walker;
    Memory memory;
    Random random;
    Real own[OWN + !OWN];
    Count tick, due;    // the steps this pack has taken, and no lane's segment ends before `due`
    Lanes busy;         // a bit for each lane that holds a walker; the others step in vain
    Count number[LANES], born[LANES];
    double elapsed[LANES];
};

// The streams of the walkers [first, end), which are made together. All numbers of walkers in this
// file count from `run.first`.
struct Seeded {
    static constexpr int MOST = 8 * LANES;
    unsigned int state[4][MOST];
    Scalar coming[MOST];
    Count first, end;
};

enum Then { LEAVE_VACANT, BEGIN_NEXT };  // what becomes of a lane whose walker is recorded

struct Driver {
    const Run run;
    const Output output;
    const Scalar* starts;
    Count* counters;
    Count claim_size;
    const Scalar first_horizon = horizon_after(run, 0);
    const Count first_segment = segment_length(run, 0);
    Count next = 0, end = 0;  // walkers that this thread has claimed and not begun
    Count finished = 0, steps = 0;
    bool exhausted = false;
    Seeded seeded = {};

    FPT_INLINE bool claim() {
        if (exhausted) return false;
        next = __atomic_fetch_add(counters + CLAIMED, claim_size, __ATOMIC_RELAXED);
        end = next + claim_size < run.count ? next + claim_size : run.count;
        exhausted = next >= run.count;
        if (exhausted) next = end;
        return !exhausted;
    }

    // Seeds the next walkers, after a new claim if need be. Returns whether any were left.
    FPT_RARE bool seed_streams() {
        if (next == end && !claim()) return false;
        seeded.first = seeded.end = next;
        for (int at = 0; at < Seeded::MOST && seeded.end < end; at += LANES, seeded.end += LANES) {
            Word low, high;
            for (int lane = 0; lane < LANES; ++lane) {
                low[lane] = (unsigned int)(run.first + seeded.end + lane);
                high[lane] = (unsigned int)((run.first + seeded.end + lane) >> 32);
            }
            Random random;
            random.start(run.seed, low, high);
            FPT_UNROLL_ALL
            for (int i = 0; i < 4; ++i) store(random.state[i], seeded.state[i] + at);
            store(random.coming, seeded.coming + at);
        }
        if (seeded.end > end) seeded.end = end;
        return true;
    }

    // Puts the lanes back at the first start, as new walkers.
    FPT_INLINE void reset(Pack& pack, Lanes lanes) {
        const Mask mask = mask_of(lanes);
        Walker& walker = pack.walker;
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) walker.x[i] = pick(mask, real(starts[i]), walker.x[i]);
        if constexpr (!FIXED_STEP) {
            walker.clock = pick(mask, real(0), walker.clock);
            walker.carry = pick(mask, real(0), walker.carry);
            walker.horizon = pick(mask, real(first_horizon), walker.horizon);
        }
        forget(pack.memory, mask);
    }

    // Gives a lane the walker `number`, whose stream is at `place` among the seeded ones.
    FPT_INLINE void begin(Pack& pack, Count lane, Count number, Count place, Count tick) {
        FPT_UNROLL_ALL
        for (int i = 0; i < 4; ++i) pack.random.state[i][lane] = seeded.state[i][place];
        pack.random.coming[lane] = seeded.coming[place];
        pack.number[lane] = number;
        pack.born[lane] = tick;
        pack.elapsed[lane] = 0;
        if constexpr (OWN > 0) {
            const Scalar* row = row_of(run, starts, number);
            for (int i = 0; i < OWN; ++i) pack.own[i][lane] = row[i];
        }
    }

    FPT_RARE void refill(Pack& pack) {
        while (pack.busy != EVERY_LANE && (next < seeded.end || seed_streams())) {
            const int lane = __builtin_ctzll(~pack.busy);
            pack.busy |= Lanes(1) << lane;
            begin(pack, lane, next, next - seeded.first, pack.tick);
            if (run.start_count > 1) {
                const Scalar* start = start_of(run, starts, next);
                for (int i = 0; i < DIM; ++i) pack.walker.x[i][lane] = start[i];
            }
            ++next;
        }
        if (pack.tick + first_segment < pack.due) pack.due = pack.tick + first_segment;
    }

    FPT_INLINE double clock_of(const Pack& pack, Count lane) const {
        return pack.elapsed[lane] + (double(pack.walker.clock[lane]) - pack.walker.carry[lane]);
    }

    // Records the walkers of `lanes`. This loop runs once a walker, so it keeps all it can in local
    // variables.
    template <Then What>
    FPT_INLINE void finish(Pack& pack, Lanes lanes) {
        const Run settings = run;
        const Output to = output;
        const Count tick = pack.tick, first = seeded.first;
        Count total = 0, successor = next;
        if constexpr (What == LEAVE_VACANT) pack.busy &= ~lanes;
        finished += __builtin_popcountll(lanes);
        for (; lanes; lanes &= lanes - 1) {
            const Count lane = __builtin_ctzll(lanes);
            const Count taken = tick - pack.born[lane], number = pack.number[lane];
            record(settings, to, number, taken, clock_of(pack, lane),
                   int(pack.walker.outcome[lane]));
            total += taken;
            if constexpr (What == BEGIN_NEXT) {
                begin(pack, lane, successor, successor - first, tick);
                ++successor;
            } else if (to.exits) {
                for (int i = 0; i < DIM; ++i) to.exits[number * DIM + i] = pack.walker.x[i][lane];
            }
        }
        next = successor;
        steps += total;
    }

    FPT_RARE void end_segments(const Context& k, Pack& pack) {
        Real x[DIM];
        if (output.paths) locate(k, pack.walker, pack.memory, x);
        pack.due = NEVER;
        for (Lanes lanes = pack.busy; lanes; lanes &= lanes - 1) {
            const int lane = __builtin_ctzll(lanes);
            const Count taken = pack.tick - pack.born[lane];
            if (taken == run.step_limit) {
                if (!run.limit_is_time) __atomic_fetch_add(counters + OVERRUN, 1, __ATOMIC_RELAXED);
                pack.walker.outcome[lane] = UNFINISHED;
                finish<LEAVE_VACANT>(pack, Lanes(1) << lane);
                continue;
            }
            if (ends_segment(run, taken)) {
                if (output.paths)
                    if (double* row =
                            path_row(run, output, pack.number[lane], taken, clock_of(pack, lane)))
                        for (int i = 0; i < DIM; ++i) row[i] = x[i][lane];
                if (!FIXED_STEP && taken % SEGMENT == 0) {
                    pack.elapsed[lane] = clock_of(pack, lane);
                    pack.walker.clock[lane] = pack.walker.carry[lane] = 0;
                    pack.walker.horizon[lane] = horizon_after(run, pack.elapsed[lane]);
                }
            }
            const Count due = pack.tick + segment_length(run, taken);
            if (due < pack.due) pack.due = due;
        }
    }

    // Whether the lanes can take their next walkers at once, with nothing else to see to.
    FPT_INLINE bool can_replace(const Pack& pack, Lanes lanes) const {
        return run.start_count == 1 && !output.exits && pack.tick < pack.due &&
               pack.busy == EVERY_LANE && next + __builtin_popcountll(lanes) <= seeded.end;
    }

    // Walkers begin only in the first phase, which comes next if the turn `is_over`.
    FPT_RARE void settle(const Context& k, Pack& pack, Lanes ended, bool is_over) {
        if (is_over && can_replace(pack, ended)) {  // short walks come here at every step
            finish<BEGIN_NEXT>(pack, ended);
            if (pack.tick + first_segment < pack.due) pack.due = pack.tick + first_segment;
        } else {
            finish<LEAVE_VACANT>(pack, ended & pack.busy);
            if (pack.tick >= pack.due) end_segments(k, pack);
            ended = ~pack.busy;
        }
        reset(pack, ended);
    }

    template <int Phase = 0>
    FPT_INLINE void take_turn(const Context& k, Pack& pack) {
        const Mask ended = step<Phase>(k, pack.walker, pack.memory, pack.random);
        ++pack.tick;
        if (FPT_RARELY(any(ended) || pack.tick >= pack.due))
            settle(k, pack, lanes_of(ended), Phase + 1 == PHASES);
        if constexpr (Phase + 1 < PHASES) take_turn<Phase + 1>(k, pack);
    }

    FPT_INLINE void report() {
        __atomic_fetch_add(counters + FINISHED, finished, __ATOMIC_RELAXED);
        __atomic_fetch_add(counters + STEPS, steps, __ATOMIC_RELAXED);
        finished = steps = 0;
    }
};
}  // namespace fpt

extern "C" int fpt_lanes() { return fpt::LANES; }

// `claim_size` is a multiple of the vector width. Setting `*stop` ends the call early.
extern "C" void fpt_walk(const fpt::Constants* constants, const fpt::Run* run, const Scalar* table,
                         const Scalar* starts, double* times, short* outcomes, double* exits,
                         double* paths, fpt::Count* counters, const int* stop,
                         fpt::Count claim_size) {
    using namespace fpt;
    const Constants copy = *constants;
    Driver driver{*run, {times, outcomes, exits, paths}, starts, counters, claim_size};
    Pack pack = {};
    const Context k{copy, table, pack.own};
    for (int i = 0; i < OWN; ++i) pack.own[i] = real(row_of(*run, starts, 0)[i]);
    pack.due = NEVER;
    pack.random.start(0, Word{}, Word{});  // idle lanes too must leave rejection loops
    driver.reset(pack, EVERY_LANE);
    for (bool working = true; working;) {
        for (int turn = 0; turn < TURNS_UNWATCHED; ++turn) {
            if (FPT_RARELY(pack.busy != EVERY_LANE)) {
                if (!driver.exhausted) {
                    if constexpr (PHASES > 1) driver.reset(pack, ~pack.busy);
                    driver.refill(pack);
                }
                working = pack.busy != 0;
                if (!working) break;
            }
            driver.take_turn(k, pack);
        }
        driver.report();
        if (__atomic_load_n(stop, __ATOMIC_RELAXED)) return;
        if (__atomic_load_n(counters + OVERRUN, __ATOMIC_RELAXED)) return;
    }
}

// Summarises the slices [first, end) of `slice` walkers each. Short sums keep their digits.
extern "C" void fpt_summarise(const double* times, const short* outcomes, fpt::Count count,
                              fpt::Count slice, fpt::Count first, fpt::Count end,
                              fpt::Moments* moments, unsigned int* histogram) {
    using namespace fpt;
    for (Count i = first; i < end; ++i) {
        const Count stop = (i + 1) * slice < count ? (i + 1) * slice : count;
        summarise(times, outcomes, i * slice, 1, stop, TARGETS, moments + i * TARGETS, histogram);
    }
}
