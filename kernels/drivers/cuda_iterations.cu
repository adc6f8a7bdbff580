// Iterations of the weighted ensemble on a GPU, for many replicas at once. An iteration is two
// launches: one walker a thread, then one tile of a bin's rows a thread.
// The walkers of a bin have equal weights, so it is enough to count where they go. The counts are
// integers, so no sum depends on the order of the threads.
#include "prelude.h"

namespace fpt {
#include "numbers/cuda_types.h"
#include "numbers/basics.h"
#include "numbers/random.h"
#include "problem.h"
#include "methods/walker.h"
#include "method.h"
#include "drivers/bins.h"
#include "drivers/routes.h"

constexpr int BLOCK = 128;

// Where a walker waits for the next launch, if its trajectory segment is too long for one.
struct Slot {
    bool is_waiting;
    Random random;
    Walker walker;
    Memory memory;
};
static_assert(sizeof(Slot) <= SLOT_BYTES, "the host allocates too little for a slot");

template <int Phase = 0>
FPT_INLINE bool take_turn(const Context& k, Walker& walker, Memory& memory, Random& random,
                          int& steps) {
    ++steps;
    if (step<Phase>(k, walker, memory, random)) return true;
    if constexpr (Phase + 1 < PHASES) return take_turn<Phase + 1>(k, walker, memory, random, steps);
    else return false;
}

// The weight that came to a bin.
FPT_INLINE double weight_on(const Tile* senders, const Count* routes, int count,
                            const double* weights) {
    double total = 0;
    for (int i = 0; i < count; ++i)
        total = fma(double(walkers_on(routes[i])), weights[senders[i].bin], total);
    return total;
}

// Systematic resampling of the walkers on a bin's routes, for its rows [filled, end). A walker
// takes the rows up to `scale` times the weight so far, plus `shift`. `filled` starts at the first
// row of the thread's tile: each thread repeats the bin's sum from its beginning, but writes only
// its own rows.
FPT_INLINE void draw_parents(const Tile* senders, const Count* routes, int count,
                             const double* weights, double scale, double shift, int filled, int end,
                             int* parents) {
    double sum = 0;
    int last = 0;
    for (int i = 0; i < count && filled < end; ++i) {
        if (!routes[i]) continue;
        const double weight = weights[senders[i].bin], before = sum;
        sum = fma(double(walkers_on(routes[i])), weight, sum);
        last = i;
        const int upto = min(int(sum * scale + shift), end);
        double place = before * scale + shift;
        for (unsigned int rows = rows_on(routes[i]); filled < upto;) {
            const int parent = senders[i].first + take_first(rows);
            place += weight * scale;
            for (const int own = rows ? min(int(place), upto) : upto; filled < own; ++filled)
                parents[filled] = parent;
        }
    }
    // Rounding may leave a row over, which goes to the last walker.
    for (unsigned int rows = rows_on(routes[last]); filled < end;) {
        const int parent = senders[last].first + take_first(rows);
        if (!rows) for (; filled < end; ++filled) parents[filled] = parent;
    }
}
}  // namespace fpt

// Runs the turns [first_turn, end_turn) of the walkers from `first` on, counted through all the
// replicas. `slots` is null if those are all the turns. It clears `spare` for the next iteration.
extern "C" __global__ void __launch_bounds__(fpt::BLOCK, 1)
fpt_iteration(const fpt::Constants constants, const Scalar* __restrict__ table,
              const fpt::Sizes sizes, const fpt::Routes routes, const Scalar* boxes,
              const Scalar* starts, const fpt::Count* keys, const double* weights,
              fpt::Count* counters, fpt::Count* spare, const int* parents,
              const Scalar* old_positions, Scalar* new_positions, unsigned int iteration,
              fpt::Count* slots, fpt::Count first, int first_turn, int end_turn) {
    using namespace fpt;
    const Count thread = Count(blockIdx.x) * blockDim.x + threadIdx.x, id = first + thread;
    if (id >= routes.replicas * sizes.rows) return;
    const Count replica = id / sizes.rows;
    const int row = int(id - replica * sizes.rows), own_tile = routes.tile_of[row];
    const Tile tile = routes.tiles[own_tile];
    if (first_turn == 0)
        for (Count i = row; i < routes.counter_count; i += sizes.rows)
            spare[replica * routes.counter_count + i] = 0;
    const double weight = weights[replica * sizes.bins + tile.bin];
    if (!(weight > 0)) return;

    const Context k{constants, table, nullptr};
    Slot* const slot =
        slots ? reinterpret_cast<Slot*>(slots + thread * (SLOT_BYTES / sizeof(Count))) : nullptr;
    Walker walker = {};
    Memory memory = {};
    Random random;
    if (first_turn == 0) {
        const Bins bins{sizes, nullptr, nullptr, nullptr, boxes, starts};
        const Scalar* x = origin(bins, old_positions + replica * sizes.rows * DIM, parents[id]);
        FPT_UNROLL
        for (int i = 0; i < DIM; ++i) walker.x[i] = x[i];
        random.start(keys[replica], Word(row), iteration);
    } else {
        if (!slot->is_waiting) return;
        walker = slot->walker;
        memory = slot->memory;
        random = slot->random;
    }
    Real box[2 * AXES];
    FPT_UNROLL
    for (int i = 0; i < 2 * AXES; ++i) box[i] = boxes[tile.bin * 2 * AXES + i];

    Segment segment{0, first_turn * PHASES, 1};
    FPT_NO_UNROLL
    for (int turns = sizes.stride - first_turn % sizes.stride;;) {
        if (segment.steps == end_turn * PHASES) {
            slot->is_waiting = true;
            slot->walker = walker;
            slot->memory = memory;
            slot->random = random;
            return;
        }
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

    if (slot) slot->is_waiting = false;
    FPT_UNROLL
    for (int i = 0; i < DIM; ++i) new_positions[id * DIM + i] = walker.x[i];
    const Counters own = counters_of(sizes, routes, counters, replica);
    count_segment(own.tallies + Count(tile.bin) * TALLIES, segment);
    const int route = routes.route_of[Count(own_tile) * ENDINGS + segment.ending];
    if (route < 0) add_exactly(own.recycled, weight);
    else count_on(own.routes + route, row - tile.first);
}

// Draws the parents of a tile's rows. The first tile of a bin also has its sums and new weight.
extern "C" __global__ void fpt_resample(const fpt::Sizes sizes, const fpt::Routes routes,
                                        const int* first_walker, const int* first_start,
                                        const fpt::Count* keys, const double* weights,
                                        fpt::Count* counters, double* new_weights, double* sums,
                                        int* parents, unsigned int iteration) {
    using namespace fpt;
    const Count id = Count(blockIdx.x) * blockDim.x + threadIdx.x;
    const Count replica = id / routes.tile_count;
    if (replica >= routes.replicas) return;
    const Tile tile = routes.tiles[id - replica * routes.tile_count];
    const int bin = tile.bin, first = first_walker[bin], count = first_walker[bin + 1] - first;
    const int begin = tile.first - first, end = min(begin + TILE, count);  // among the bin's rows
    const Counters own = counters_of(sizes, routes, counters, replica);
    const double shift = shift_of(keys[replica], iteration, bin);
    weights += replica * sizes.bins;
    parents += replica * sizes.rows;

    double total;
    if (bin >= sizes.first_source) {
        const Bins bins{sizes, first_walker, nullptr, first_start, nullptr, nullptr};
        total = exact_sum(own.recycled) * recycle(bins, bin, shift, begin, end, parents);
    } else {
        const int route = routes.first_route[bin], incoming = routes.first_route[bin + 1] - route;
        const Tile* senders = routes.senders + route;
        total = weight_on(senders, own.routes + route, incoming, weights);
        if (total > LEAST_WEIGHT)
            draw_parents(senders, own.routes + route, incoming, weights, count / total, shift,
                         begin, end, parents + first);
    }
    if (begin > 0) return;
    const Count own_bin = replica * sizes.bins + bin;
    new_weights[own_bin] = total > LEAST_WEIGHT ? total / count : 0;
    if (weights[bin] > 0)
        add_tallies(own.tallies + Count(bin) * TALLIES, count, weights[bin],
                    sums + own_bin * COLUMNS);
}
