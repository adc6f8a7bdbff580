// The GPU driver: one walker a thread. Passage times are near exponential, so a thread whose walker
// ends takes the next one from a counter, in the same flat loop, and the warp stays busy. A launch
// lasts a set number of turns through the method's phases; each thread then leaves its walker in a
// slot of global memory for the next launch.
// The host keeps several runs open, so that threads go on to the next while the last few walkers of
// one are still out.
#include "prelude.h"

namespace fpt {
#include "numbers/cuda_types.h"
#include "numbers/basics.h"
#include "numbers/random.h"
#include "problem.h"
#include "methods/walker.h"
#include "method.h"
#include "drivers/run.h"
#include "drivers/summary.h"

// One run. gpu_fpt/_backends/cuda/queue.py mirrors it.
struct Ticket {
    Run run;  // with a count of 0 once it is withdrawn
    Output output;
    Count counters[4];
};

// Tickets are numbered as they come. Those from `oldest` up to `end` are here.
struct Queue {
    Ticket* tickets;
    unsigned int oldest, end;
    FPT_INLINE Ticket& operator[](unsigned int number) const { return tickets[number - oldest]; }
};

// The host makes the slots as zeros, SLOT_BYTES apart.
struct Slot {
    unsigned int turns;   // that the thread worked in the last launch; only tests read it
    unsigned int left;    // the steps until the walker's next `settle`; 0 without a walker
    unsigned int ticket;  // the walker's; all earlier ones have run out
    Count number, steps;  // which walker, and its steps once `left` has run out
    Count finished, finished_steps;  // this thread's totals, not yet added to the counters
    double elapsed;
    Scalar first_horizon;  // of the ticket's walkers, or 0. It takes a division of doubles.
    Random random;
    Walker walker;
    Memory memory;
};
static_assert(sizeof(Slot) <= SLOT_BYTES, "the host allocates too little for a slot");

// What stays in registers from step to step.
struct Thread {
    Walker walker;
    Memory memory;
    Random random;
    unsigned int left;
    Real own[OWN + !OWN];
};

FPT_INLINE void report(const Queue& queue, Slot& slot) {
    if (!slot.finished) return;
    atomicAdd(queue[slot.ticket].counters + FINISHED, slot.finished);
    atomicAdd(queue[slot.ticket].counters + STEPS, slot.finished_steps);
    slot.finished = slot.finished_steps = 0;
}

FPT_INLINE void load_row(const Run& run, const Scalar* starts, Count number, Thread& thread) {
    if constexpr (OWN > 0) {
        const Scalar* row = row_of(run, starts, number);
        FPT_UNROLL
        for (int i = 0; i < OWN + !OWN; ++i) thread.own[i] = row[i];
    }
}

FPT_INLINE bool take_walker(const Queue& queue, const Scalar* starts, Slot& slot, Thread& thread) {
    Count number;
    FPT_NO_UNROLL
    for (;; ++slot.ticket) {
        if (slot.ticket == queue.end) return false;
        number = atomicAdd(queue[slot.ticket].counters + CLAIMED, 1ull);
        if (number < queue[slot.ticket].run.count) break;
        report(queue, slot);
        slot.first_horizon = 0;
    }
    const Run& run = queue[slot.ticket].run;
    const Count index = run.first + number;
    const Scalar* start = start_of(run, starts, number);
    thread.walker = Walker{};
    thread.memory = Memory{};
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) thread.walker.x[i] = start[i];
    load_row(run, starts, number, thread);
    if constexpr (!FIXED_STEP) {
        if (slot.first_horizon == 0) slot.first_horizon = horizon_after(run, 0);
        thread.walker.horizon = slot.first_horizon;
    }
    thread.random.start(run.seed, Word(index), Word(index >> 32));
    thread.left = (unsigned int)segment_length(run, 0);
    slot.number = number;
    slot.steps = thread.left;
    slot.elapsed = 0;
    return true;
}

// The walker has ended, or has taken its `left` steps. Leaves `left` at 0 if the thread is free.
FPT_INLINE void settle(const Context& k, Ticket& ticket, bool ended, Slot& slot, Thread& thread) {
    const Run& run = ticket.run;
    const Output& output = ticket.output;
    Walker& walker = thread.walker;
    const Count steps = slot.steps - thread.left;
    const double elapsed = slot.elapsed + (double(walker.clock) - double(walker.carry));
    if (!ended && steps < run.step_limit) {
        thread.left = (unsigned int)segment_length(run, steps);
        slot.steps = steps + thread.left;
        if (!FIXED_STEP && steps % SEGMENT == 0) {
            slot.elapsed = elapsed;
            walker.clock = walker.carry = 0;
            walker.horizon = horizon_after(run, elapsed);
        }
        double* const row =
            output.paths ? path_row(run, output, slot.number, steps, elapsed) : nullptr;
        if (row) {
            Real x[DIM];
            locate(k, walker, thread.memory, x);
            FPT_UNROLL
            for (int i = 0; i < DIM; ++i) row[i] = x[i];
        }
        return;
    }
    if (!ended && !run.limit_is_time) atomicAdd(ticket.counters + OVERRUN, 1ull);
    record(run, output, slot.number, steps, elapsed, int(ended ? walker.outcome : UNFINISHED));
    if (output.exits) {
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) output.exits[slot.number * DIM + i] = walker.x[i];
    }
    slot.finished += 1;
    slot.finished_steps += steps;
    thread.left = 0;
}

// Takes one step of each phase, or fewer if the walker ends.
template <int Phase = 0>
FPT_INLINE void take_turn(const Context& k, const Queue& queue, Slot& slot, Thread& thread) {
    const bool ended = step<Phase>(k, thread.walker, thread.memory, thread.random);
    if (--thread.left == 0 || ended) settle(k, queue[slot.ticket], ended, slot, thread);
    // Only `settle` reads these. Saying so moves their computation off the common path.
    thread.walker.outcome = 0;
    if constexpr (FIXED_STEP) thread.walker.clock = thread.walker.carry = 0;
    if constexpr (Phase + 1 < PHASES)
        if (thread.left) take_turn<Phase + 1>(k, queue, slot, thread);
}

// The statistics of some walkers. `ByValue` in gpu_fpt/_backends/summary.py reads them.
struct Part {
    Moments moments[TARGETS];
    double lost[3];  // the unfinished, the diverged and the escaped
    double longest;  // of the absorbed
};

// In blocks of 128, eight blocks an SM allow a thread 64 registers, which small problems fit in.
constexpr int BLOCK = 128, RESIDENT_BLOCKS = SINGLE && DIM <= 2 && SURFACES <= 4 ? 8 : 1;
}  // namespace fpt

extern "C" __global__ void __launch_bounds__(fpt::BLOCK, fpt::RESIDENT_BLOCKS)
fpt_walk(const fpt::Constants constants, const Scalar* __restrict__ table,
         const Scalar* __restrict__ starts, fpt::Ticket* tickets, unsigned int oldest,
         unsigned int end, fpt::Count* slots, unsigned int turns) {
    using namespace fpt;
    if (turns == 0) return;  // the launch that makes the driver reserve local memory
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x;
    Slot& slot = *reinterpret_cast<Slot*>(slots + id * (SLOT_BYTES / sizeof(Count)));
    const Queue queue{tickets, oldest, end};
    Thread thread{slot.walker, slot.memory, slot.random, slot.left};
    const Context k{constants, table, thread.own};
    if (slot.ticket < oldest) {
        slot.ticket = oldest;
        slot.first_horizon = 0;
        thread.left = 0;
    }
    if (thread.left && !queue[slot.ticket].run.count) thread.left = 0;
    if (thread.left) load_row(queue[slot.ticket].run, starts, slot.number, thread);

    unsigned int turn = 0;
    FPT_NO_UNROLL
    for (; turn < turns; ++turn) {
        if (thread.left == 0 && !take_walker(queue, starts, slot, thread)) break;
        take_turn(k, queue, slot, thread);
    }

    slot.turns = turn;
    slot.left = thread.left;
    slot.random = thread.random;
    slot.walker = thread.walker;
    slot.memory = thread.memory;
    report(queue, slot);
}

// Makes `parts_each` parts for each of `values` stretches of `each` walkers, as in a sweep. The
// first `before` walkers of the first stretch belong to earlier runs.
extern "C" __global__ void fpt_summarise(const double* times, const short* outcomes,
                                         fpt::Count count, fpt::Count before, fpt::Count each,
                                         fpt::Count values, fpt::Count parts_each, fpt::Part* parts,
                                         unsigned int* histogram) {
    using namespace fpt;
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x, value = id / parts_each;
    if (value >= values) return;
    const Count first = (value ? value * each - before : 0) + id % parts_each;
    const Count end = value + 1 < values ? (value + 1) * each - before : count;
    Part& part = parts[id];
    summarise(times, outcomes, first, parts_each, end, TARGETS, part.moments, histogram);
    unsigned int lost[3] = {};
    double longest = 0;
    for (Count i = first; i < end; i += parts_each) {
        FPT_UNROLL_ALL
        for (int kind = 0; kind < 3; ++kind) lost[kind] += outcomes[i] == -1 - kind;
        if (outcomes[i] >= 0 && times[i] > longest) longest = times[i];
    }
    FPT_UNROLL_ALL
    for (int kind = 0; kind < 3; ++kind) part.lost[kind] = lost[kind];
    part.longest = longest;
}

// Merges the `parts_each` parts of each value into `fewer`, in a fixed order.
extern "C" __global__ void fpt_merge(const fpt::Part* __restrict__ parts, fpt::Count values,
                                     fpt::Count parts_each, fpt::Count fewer,
                                     fpt::Part* __restrict__ merged) {
    using namespace fpt;
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x, value = id / fewer;
    if (value >= values) return;
    const Count first = value * parts_each + id % fewer, end = (value + 1) * parts_each;
    FPT_NO_UNROLL
    for (int target = 0; target < TARGETS; ++target) {
        double count = 0, sum = 0, squares = 0;
        for (Count i = first; i < end; i += fewer) {
            count += parts[i].moments[target].count;
            sum += parts[i].moments[target].count * parts[i].moments[target].mean;
        }
        const double mean = count > 0 ? sum / count : 0;
        for (Count i = first; i < end; i += fewer) {
            const Moments own = parts[i].moments[target];
            squares += own.squares + own.count * (own.mean - mean) * (own.mean - mean);
        }
        merged[id].moments[target] = {count, mean, squares};
    }
    double lost[3] = {}, longest = 0;
    for (Count i = first; i < end; i += fewer) {
        FPT_UNROLL_ALL
        for (int kind = 0; kind < 3; ++kind) lost[kind] += parts[i].lost[kind];
        if (parts[i].longest > longest) longest = parts[i].longest;
    }
    FPT_UNROLL_ALL
    for (int kind = 0; kind < 3; ++kind) merged[id].lost[kind] = lost[kind];
    merged[id].longest = longest;
}
