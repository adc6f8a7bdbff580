// The bookkeeping of a run, shared by both drivers. It happens once a walker, or once a SEGMENT,
// so it can afford double precision. gpu_fpt/_backends/engine.py mirrors `Run` and `Counter`.
constexpr Count SEGMENT = 1 << 16;

struct Run {
    Count seed, first, count;  // walkers [first, first + count)
    Count start_count, row_count;  // the rows of the walkers' own constants follow the starts
    Count block;                   // in a sweep, the walkers of each row; otherwise 0
    Count path_points;             // an odd number, if the paths are wanted; otherwise 0
    Count step_limit;
    Count limit_is_time;  // whether the step limit stands for max_time, not for max_steps
    double max_time, time_unit;
};

enum Counter { CLAIMED, FINISHED, STEPS, OVERRUN };

struct Output {
    double* times;
    short* outcomes;
    double* exits;  // null unless the last positions are wanted
    double* paths;  // zeros at first. By walker and point: the steps, the time, the position.
};

FPT_INLINE const Scalar* start_of(const Run& run, const Scalar* starts, Count walker) {
    if (run.start_count == 1) return starts;
    const Count index = run.first + walker;
    return starts + (run.block ? index % run.block : index) % run.start_count * DIM;
}

FPT_INLINE const Scalar* row_of(const Run& run, const Scalar* starts, Count walker) {
    const Count index = run.first + walker;
    return starts + run.start_count * DIM +
           (run.block ? index / run.block : index % run.row_count) * OWN;
}

// How many steps a walker that has taken `steps` may take before the driver looks at it again.
FPT_INLINE Count segment_length(const Run& run, Count steps) {
    Count stride = SEGMENT;
    if (run.path_points) {
        stride = 1;
        for (Count points = steps; points >= run.path_points && stride < SEGMENT; points /= 2)
            stride *= 2;
    }
    const Count left = run.step_limit - steps, length = stride - (steps & (stride - 1));
    return left < length ? left : length;
}

// Whether the last of a walker's `steps`, of which it has taken at least one, ended a segment.
FPT_INLINE bool ends_segment(const Run& run, Count steps) {
    return segment_length(run, steps - 1) == 1;
}

// The row for a walker's position, with its first two entries filled in; null if none is due.
// Points are a power of two of steps apart, and the rows are odd in number. So when that stride
// doubles, new points take just the rows of those that it leaves out.
FPT_INLINE double* path_row(const Run& run, const Output& output, Count walker, Count steps,
                            double elapsed) {
    Count points = steps;
    for (; points >= run.path_points; points /= 2)
        if (points % 2) return nullptr;
    double* row = output.paths + (walker * run.path_points + steps % run.path_points) * (DIM + 2);
    row[0] = double(steps);
    row[1] = (FIXED_STEP ? double(steps) : elapsed) * run.time_unit;
    return row + 2;
}

// A little late, so that `record` decides who is unfinished and rounding does not.
FPT_INLINE Scalar horizon_after(const Run& run, double elapsed) {
    return Scalar((run.max_time / run.time_unit - elapsed) * (1 + 1e-6));
}

// `elapsed` is the walker's whole clock.
FPT_INLINE void record(const Run& run, const Output& output, Count walker, Count steps,
                       double elapsed, int outcome) {
    const double time = (FIXED_STEP ? double(steps - 1) + elapsed : elapsed) * run.time_unit;
    if (outcome >= 0 && time > run.max_time) outcome = int(UNFINISHED);
    output.times[walker] = outcome >= 0 ? time : infinity();
    output.outcomes[walker] = short(outcome);
}
