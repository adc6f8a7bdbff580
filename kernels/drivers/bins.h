// What both drivers of the weighted ensemble (Huber and Kim's method) have in common. Each bin has
// a fixed number of walkers, in consecutive rows. In an iteration, each walker runs a trajectory
// segment, until it is a whole width from the centre of its bin. Each bin then resamples the
// walkers that came to it, and keeps their total weight. Absorbed weight is recycled into the
// source bins. The method is not changed: the problem adds only `offsets`.
// gpu_fpt/_backends/iterations.py has the layouts.
static_assert(FIXED_STEP, "the time of an iteration is counted in steps");
constexpr int SIDE = 2 * REACH + 1;
constexpr int moves_on(int axes) { return axes ? SIDE * moves_on(axes - 1) : 1; }
// The columns of a bin's sums: how an iteration can end, and then what it took.
constexpr int MOVES = moves_on(AXES), LOST = MOVES + TARGETS;
constexpr int OFF_GRID = LOST + 1, ENDINGS = LOST + 2;
constexpr int WEIGHTED_TIME = ENDINGS, STEP_COUNT = ENDINGS + 1, SEGMENT_COUNT = ENDINGS + 2;
constexpr int COLUMNS = ENDINGS + 3;
constexpr double LEAST_WEIGHT = 1e-290;  // so that its inverse is finite

struct Sizes {
    int bins, rows;    // a replica has one row for each walker
    int first_source;  // the bins from here on hold walkers that have just left a start
    int stride;       // a walker is looked at after this many turns through the phases
    int cap;          // and its iteration ends after this many steps at the latest
};

struct Bins {
    Sizes size;
    const int* first_walker;  // of each bin, and one past the last
    const int* next;        // by bin and ending; `bins` stands for a return to the start
    const int* first_start;  // of each source bin, and one past the last
    const Scalar* boxes;     // by bin: the centre, then the inverse of the width
    const Scalar* starts;
};

// What one walker did in an iteration.
struct Segment {
    int ending, steps;
    Scalar clock;  // the part that it used of its last step, if a target ended it
};

// A parent is a row of the iteration before, or the complement of the number of a start.
FPT_INLINE const Scalar* origin(const Bins& bins, const Scalar* positions, int parent) {
    return parent < 0 ? bins.starts + Count(~parent) * DIM : positions + Count(parent) * DIM;
}

// The ending of a walker that no target took. `left` says whether it is out of its bin.
FPT_INLINE Real move_of(const Context& k, const Real (&x)[DIM], const Real (&box)[2 * AXES],
                        Mask& left) {
    Real offset[AXES], move = real(0), size = real(0);
    offsets(k, x, box, offset);
    left = no_lanes();
    FPT_UNROLL
    for (int a = 0; a < AXES; ++a) {
        left |= !(fabs(offset[a]) < 1);
        size += fabs(offset[a]);
        const Real shifted = clip(offset[a] + Scalar(REACH + 0.5), real(SIDE - 0.5));
        move = mul_add(move, real(SIDE), whole(shifted));
    }
    return pick(size < Scalar(1e30), pick(left, move, real(MOVES / 2)), real(OFF_GRID));
}

FPT_INLINE int ending_of(int outcome) { return outcome < 0 ? LOST : MOVES + outcome; }

// In [0, 1), by the finaliser of SplitMix64 (Steele, Lea and Flood, 2014).
FPT_INLINE double shift_of(Count key, unsigned int iteration, int bin) {
    Count z = key + ((Count(iteration) << 32) + Count(bin) + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return double((long long)((z ^ (z >> 31)) >> 24)) / double(1ll << 40);
}

// Spreads a source bin evenly over its starts, and returns its fraction of the absorbed weight.
// It sets the parents of the bin's walkers [begin, end).
FPT_INLINE double recycle(const Bins& bins, int bin, double shift, int begin, int end,
                          int* parents) {
    const int* range = bins.first_start + (bin - bins.size.first_source);
    const int first = bins.first_walker[bin], count = bins.first_walker[bin + 1] - first;
    const int starts = range[1] - range[0];
    for (int i = begin; i < end; ++i) {
        const int start = int((i + shift) / count * starts);
        parents[first + i] = ~(range[0] + (start < starts ? start : starts - 1));
    }
    return double(starts) / bins.first_start[bins.size.bins - bins.size.first_source];
}
