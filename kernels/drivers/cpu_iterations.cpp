// Iterations of the weighted ensemble on a CPU: one replica a call, one walker a vector lane.
#include "prelude.h"

namespace fpt {
#include "numbers/vector_types.h"
#include "numbers/vector_math.h"
#include "numbers/basics.h"
#include "numbers/random.h"
#include "problem.h"
#include "methods/walker.h"
#include "method.h"
#include "drivers/bins.h"

using Lanes = unsigned long long;  // a bit for each
constexpr Lanes EVERY_LANE = ~Lanes(0) >> (64 - LANES);

// Takes every walker of the bins that have weight through one iteration.
struct Iteration {
    const Bins bins;
    const Count key;
    const double* weights;
    const int* parents;
    Segment* segments;
    const Scalar* from = nullptr;
    Scalar* to = nullptr;
    unsigned int number = 0;

    int bin, next, end;   // the rows of the current bin that have not begun
    int seeded_end;        // `seeded` has the streams of the LANES rows below this
    Lanes busy = 0;
    int row[LANES] = {};
    Walker walker = {};
    Memory memory = {};
    Random random = {}, seeded = {};
    Real box[2 * AXES] = {}, taken = {};

    FPT_INLINE bool find_bin() {
        while (bin + 1 < bins.size.bins) {
            if (!(weights[++bin] > 0)) continue;
            next = bins.first_walker[bin];
            end = bins.first_walker[bin + 1];
            return true;
        }
        return false;
    }

    FPT_RARE void seed_streams(int first) {
        Word low;
        for (int lane = 0; lane < LANES; ++lane) low[lane] = first + lane;
        seeded.start(key, low, Word(number));
        seeded_end = first + LANES;
    }

    FPT_INLINE void refill() {
        Lanes vacant = ~busy & EVERY_LANE;
        const Mask fresh = mask_of(vacant);
        taken = pick(fresh, real(0), taken);
        forget(memory, fresh);
        while (vacant && (next < end || find_bin())) {
            if (next >= seeded_end) seed_streams(next);
            const Scalar* own = bins.boxes + bin * 2 * AXES;
            const int last = end < seeded_end ? end : seeded_end, base = seeded_end - LANES;
            int at = next;
            for (; vacant && at < last; vacant &= vacant - 1, ++at) {
                const int lane = __builtin_ctzll(vacant);
                const Scalar* x = origin(bins, from, parents[at]);
                FPT_UNROLL
                for (int i = 0; i < DIM; ++i) walker.x[i][lane] = x[i];
                FPT_UNROLL
                for (int i = 0; i < 4; ++i) random.state[i][lane] = seeded.state[i][at - base];
                random.coming[lane] = seeded.coming[at - base];
                FPT_UNROLL
                for (int i = 0; i < 2 * AXES; ++i) box[i][lane] = own[i];
                row[lane] = at;
            }
            next = at;
        }
        busy = ~vacant & EVERY_LANE;
    }

    FPT_RARE void absorb(Mask ended) {
        for (Lanes lanes = lanes_of(ended) & busy; lanes; lanes &= lanes - 1) {
            const int lane = __builtin_ctzll(lanes);
            segments[row[lane]] = {ending_of(int(walker.outcome[lane])), int(taken[lane]),
                                 walker.clock[lane]};
            for (int i = 0; i < DIM; ++i) to[Count(row[lane]) * DIM + i] = walker.x[i][lane];
        }
        busy &= ~lanes_of(ended);
        // Idle lanes step on, which is harmless at a start.
        for (int i = 0; i < DIM; ++i) walker.x[i] = pick(ended, real(bins.starts[i]), walker.x[i]);
    }

    template <int Phase = 0>
    FPT_INLINE void take_turn(const Context& k) {
        const Mask ended = step<Phase>(k, walker, memory, random);
        taken += 1;
        if (FPT_RARELY(any(ended))) absorb(ended);
        if constexpr (Phase + 1 < PHASES) take_turn<Phase + 1>(k);
    }

    FPT_INLINE void look(const Context& k) {
        Mask left;
        const Int move = to_int(move_of(k, walker.x, box, left)), steps = to_int(taken);
        const Lanes done = lanes_of(left | (taken >= Scalar(bins.size.cap))) & busy;
        Segment* const finished = segments;
        Scalar* const positions = to;
        for (Lanes lanes = done; lanes; lanes &= lanes - 1) {
            const int lane = __builtin_ctzll(lanes), at = row[lane];
            finished[at].ending = move[lane];
            finished[at].steps = steps[lane];
            FPT_UNROLL
            for (int i = 0; i < DIM; ++i) positions[Count(at) * DIM + i] = walker.x[i][lane];
        }
        busy &= ~done;
    }

    // False if it was told to stop.
    FPT_INLINE bool run(const Context& k, const int* stop) {
        bin = -1;
        next = end = seeded_end = 0;
        for (refill(); busy; refill()) {
            for (int turn = 0; turn < bins.size.stride; ++turn) take_turn(k);
            look(k);
            if (__atomic_load_n(stop, __ATOMIC_RELAXED)) return false;
        }
        return true;
    }
};

// Adds a bin's segments to its sums, and calls `also` with the number and the ending of each.
template <class Also>
FPT_INLINE void tally(const Segment* segments, int count, double weight, double* sums, Also also) {
    long long steps = 0;
    double unused = 0;
    for (int i = 0; i < count; ++i) {
        const int ending = segments[i].ending;
        sums[ending] += weight;
        steps += segments[i].steps;
        if (ending >= MOVES) unused += 1 - segments[i].clock;
        also(i, ending);
    }
    sums[WEIGHTED_TIME] += weight * (double(steps) - unused);
    sums[STEP_COUNT] += double(steps);
    sums[SEGMENT_COUNT] += count;
}

// Where a bin's newcomers stand among its rows.
struct Queue {
    double total, scale, shift;
    int first, count;
};

// Systematic resampling, without a branch that depends on the walkers: each marks the first row
// that it would take, later ones overwrite those that take none, and the gaps are then filled.
FPT_RARE void resample(const Bins bins, Count key, unsigned int iteration, Segment* segments,
                       double* weights, int* parents, double* sums, Queue* queues, double* before) {
    const int count = bins.size.bins, first_source = bins.size.first_source, rows = bins.size.rows;
    for (int c = 0; c <= count; ++c) queues[c] = {0, 0, 0, rows, 0};
    for (int c = 0; c < count; ++c) {
        const double weight = weights[c];
        if (!(weight > 0)) continue;
        const int first = bins.first_walker[c], end = bins.first_walker[c + 1];
        const int* next = bins.next + Count(c) * ENDINGS;
        double* own_sums = sums + Count(c) * COLUMNS;
        tally(segments + first, end - first, weight, own_sums, [&](int i, int ending) {
            const int to = segments[first + i].ending = next[ending];
            queues[to].total = (before[first + i] = queues[to].total) + weight;
        });
    }
    for (int c = 0; c < first_source; ++c) {
        Queue& queue = queues[c];
        if (!(queue.total > LEAST_WEIGHT)) continue;
        queue.first = bins.first_walker[c];
        queue.count = bins.first_walker[c + 1] - queue.first;
        queue.scale = queue.count / queue.total;
        queue.shift = shift_of(key, iteration, c);
    }
    __builtin_memset(parents, 0, rows * sizeof(int));
    for (int c = 0; c < count; ++c) {
        if (!(weights[c] > 0)) continue;
        for (int row = bins.first_walker[c], end = bins.first_walker[c + 1]; row < end; ++row) {
            const Queue& queue = queues[segments[row].ending];
            const int place = int(before[row] * queue.scale + queue.shift);
            parents[rows + ((queue.first + place - rows) & -(place < queue.count))] = row;
        }
    }
    for (int c = 0; c < first_source; ++c) {
        const Queue queue = queues[c];
        weights[c] = queue.count ? queue.total / queue.count : 0;
        for (int i = 0, parent = 0, *own = parents + queue.first; i < queue.count; ++i)
            own[i] = parent = own[i] > parent ? own[i] : parent;
    }
    for (int c = first_source; c < count; ++c) {
        const int size = bins.first_walker[c + 1] - bins.first_walker[c];
        const double total =
            queues[count].total * recycle(bins, c, shift_of(key, iteration, c), 0, size, parents);
        weights[c] = total > LEAST_WEIGHT ? total / size : 0;
    }
}
}  // namespace fpt

extern "C" int fpt_lanes() { return fpt::LANES; }

// Positions go from `start` to `odd` and then back and forth between it and `even`. `parents` has
// one spare entry, and `scratch` 32 bytes for each row and each bin, and 32 more.
extern "C" void fpt_iterations(const fpt::Constants* constants, const Scalar* table,
                           const fpt::Sizes* sizes, const int* first_walker, const int* next,
                           const int* first_start, const Scalar* boxes, const Scalar* starts,
                           const Scalar* start, Scalar* odd, Scalar* even, int* parents,
                           double* weights, double* sums, double* scratch, const int* stop,
                           fpt::Count key, unsigned int first_iteration, unsigned int iterations) {
    using namespace fpt;
    const Constants copy = *constants;
    const Context k{copy, table, nullptr};
    const Bins bins{*sizes, first_walker, next, first_start, boxes, starts};
    static_assert(sizeof(Queue) <= 32 && sizeof(Segment) <= 24, "the host allocates too little");
    Queue* queues = reinterpret_cast<Queue*>(scratch + sizes->rows);
    Segment* segments = reinterpret_cast<Segment*>(queues + sizes->bins + 1);
    Iteration iteration{bins, key, weights, parents, segments};
    iteration.random.start(0, Word{}, Word{});
    for (int i = 0; i < DIM; ++i) iteration.walker.x[i] = real(starts[i]);
    for (unsigned int done = 0; done < iterations; ++done) {
        iteration.from = done ? iteration.to : start;
        iteration.to = done % 2 ? even : odd;
        iteration.number = first_iteration + done;
        if (!iteration.run(k, stop)) return;
        resample(bins, key, iteration.number, segments, weights, parents, sums, queues, scratch);
    }
}
