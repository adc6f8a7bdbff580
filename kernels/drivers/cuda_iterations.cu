// Iterations of the weighted ensemble on a GPU, for many replicas at once. An iteration is two
// launches: one walker a thread, then one bin a thread. No sum depends on the order of the threads.
#include "prelude.h"

namespace fpt {
#include "numbers/cuda_types.h"
#include "numbers/basics.h"
#include "numbers/random.h"
#include "problem.h"
#include "methods/walker.h"
#include "method.h"
#include "drivers/bins.h"

constexpr int BLOCK = 128;

// Where a walker's weight goes; to no bin if it has none.
struct Passage {
    double weight;
    int bin;
};
static_assert(sizeof(Passage) <= 16 && sizeof(Segment) <= 16, "the host allocates too little");

// The first and last rows whose walkers came to a bin. Each is a maximum under the number of
// the iteration, so nothing has to be cleared between iterations.
struct Senders {
    Count first_complement, last;
};
FPT_INLINE Count stamped(unsigned int iteration, unsigned int value) {
    return (Count(iteration) + 1) << 32 | value;
}

template <int Phase = 0>
FPT_INLINE bool take_turn(const Context& k, Walker& walker, Memory& memory, Random& random,
                          int& steps) {
    ++steps;
    if (step<Phase>(k, walker, memory, random)) return true;
    if constexpr (Phase + 1 < PHASES) return take_turn<Phase + 1>(k, walker, memory, random, steps);
    else return false;
}
}  // namespace fpt

extern "C" __global__ void __launch_bounds__(fpt::BLOCK, 1)
fpt_iteration(const fpt::Constants constants, const Scalar* __restrict__ table,
              const fpt::Sizes sizes, const int* bin_of, const int* next, const Scalar* boxes,
              const Scalar* starts, const fpt::Count* keys, const double* weights,
              fpt::Segment* segments, fpt::Passage* passages, fpt::Senders* senders,
              const int* parents, const Scalar* from, Scalar* to, unsigned int replicas,
              unsigned int iteration) {
    using namespace fpt;
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x, replica = id / sizes.rows;
    if (replica >= replicas) return;
    const int row = int(id - replica * sizes.rows), bin = bin_of[row];
    const double weight = weights[replica * sizes.bins + bin];
    if (!(weight > 0)) {
        passages[id] = {0, -1};
        return;
    }
    const Context k{constants, table, nullptr};
    const Bins bins{sizes, nullptr, next, nullptr, boxes, starts};
    const Scalar* x = origin(bins, from + replica * sizes.rows * DIM, parents[id]);
    Walker walker = {};
    Memory memory = {};
    Random random;
    Real box[2 * AXES];
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) walker.x[i] = x[i];
    FPT_UNROLL
    for (int i = 0; i < 2 * AXES; ++i) box[i] = boxes[bin * 2 * AXES + i];
    random.start(keys[replica], Word(row), iteration);

    Segment segment{0, 0, 1};
    FPT_NO_UNROLL
    for (int turns = sizes.stride;;) {
        if (take_turn(k, walker, memory, random, segment.steps)) {
            segment.ending = ending_of(int(walker.outcome));
            segment.clock = walker.clock;
            break;
        }
        if (--turns) continue;
        turns = sizes.stride;
        bool left;
        segment.ending = int(move_of(k, walker.x, box, left));
        if (left || segment.steps >= sizes.cap) break;
    }

    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) to[id * DIM + i] = walker.x[i];
    const int reached = next[Count(bin) * ENDINGS + segment.ending];
    segments[id] = segment;
    passages[id] = {weight, reached};
    Senders& own = senders[replica * (sizes.bins + 1) + reached];
    atomicMax(&own.first_complement, stamped(iteration, ~(unsigned int)row));
    atomicMax(&own.last, stamped(iteration, (unsigned int)row));
}

// Bins are in the order of their grid, so those that send to one lie close together.
extern "C" __global__ void fpt_resample(const fpt::Sizes sizes, const int* first_walker,
                                        const int* first_start, const fpt::Count* keys,
                                        const fpt::Segment* segments, const fpt::Passage* passages,
                                        const fpt::Senders* senders, double* weights, double* sums,
                                        int* parents, unsigned int replicas, unsigned int iteration) {
    using namespace fpt;
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x, replica = id / sizes.bins;
    if (replica >= replicas) return;
    const int bin = int(id - replica * sizes.bins);
    const int first = first_walker[bin], count = first_walker[bin + 1] - first;
    segments += replica * sizes.rows;
    passages += replica * sizes.rows;
    parents += replica * sizes.rows;
    if (weights[id] > 0)
        tally(segments + first, count, weights[id], sums + id * COLUMNS, [](int, int) {});

    const bool is_source = bin >= sizes.first_source;
    const int sought = is_source ? sizes.bins : bin;
    const Senders range = senders[replica * (sizes.bins + 1) + sought];
    const int low = int(~(unsigned int)range.first_complement);
    const int high = int((unsigned int)range.last);
    double total = 0;
    if (range.last >= stamped(iteration, 0))
        for (int row = low; row <= high; ++row)
            if (passages[row].bin == sought) total += passages[row].weight;
    const double shift = shift_of(keys[replica], iteration, bin);
    if (is_source) {
        const Bins bins{sizes, first_walker, nullptr, first_start, nullptr, nullptr};
        total *= recycle(bins, bin, shift, parents);
    }
    weights[id] = total > LEAST_WEIGHT ? total / count : 0;
    if (is_source || !(total > LEAST_WEIGHT)) return;

    // Systematic resampling.
    const double scale = count / total;
    double sum = 0;
    for (int row = low, filled = 0; row <= high; ++row) {
        if (passages[row].bin != sought) continue;
        sum += passages[row].weight;
        const int upto = row == high ? count : int(sum * scale + shift);
        for (; filled < upto && filled < count; ++filled) parents[first + filled] = row;
    }
}
