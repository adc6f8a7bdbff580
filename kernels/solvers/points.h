// The ends and the points of a 1-D mesh that moves. `chains/points.py` has them in NumPy.

// The arrays are those of `innermost`. `found` takes the places and then the speeds.
extern "C" void fpt_innermost(int surfaces, int times, const double* cuts, const double* fixed,
                              const double* moving, double* found, const bool* may_bound,
                              Index* which) {
    const Index size = Index(surfaces) * times;
    for (int side = 0; side < 2; ++side) {
        const double sense = side ? 1 : -1;
        const bool is_fixed = sense * fixed[side] < sense * cuts[side];
        for (Index time = 0; time < times; ++time) {
            double place = is_fixed ? fixed[side] : cuts[side], speed = 0;
            Index number = is_fixed;
            for (Index surface = 0; surface < surfaces; ++surface) {
                const double* own = moving + surface * times + time;
                const bool is_on_this_side = may_bound[surface] && sense * own[2 * size] < 0;
                if (is_on_this_side && sense * own[0] < sense * place)
                    place = own[0], speed = own[size], number = 2 + surface;
            }
            const Index at = Index(side) * times + time;
            found[at] = place, found[2 * Index(times) + at] = speed, which[at] = number;
        }
    }
}

// The arrays are those of `MeshPoints`. `places` and `speeds` are by anchor and time. It writes the
// points to `all_points`, and the speeds and then the widths of the links to `by_link`.
extern "C" void fpt_mesh_points(int count, int nudged_count, const int* segments, const int* nudged,
                                const int* beside, const double* fractions, const double* steps,
                                const double* nudges, double thinnest, int anchors, int times,
                                const double* places, const double* speeds, double* all_points,
                                double* by_link) {
    const int links = count - 1;
    for (Index time = 0; time < times; ++time) {
        double* __restrict x = all_points + time * count;
        double* __restrict link_speeds = by_link + time * links;
        double* __restrict widths = link_speeds + Index(times) * links;
        const double whole = places[Index(anchors - 1) * times + time] - places[time];
        // The points on anchors divide the mesh into runs that each lie in one segment.
        for (int n = 0; n < nudged_count; ++n) {
            const int from = nudged[n], to = n + 1 < nudged_count ? nudged[n + 1] : count;
            const Index low = Index(segments[from]) * times + time, high = low + times;
            const double first = places[low], last = places[high];
            const double low_speed = speeds[low], high_speed = speeds[high];
            const double span = at_least(last - first, thinnest * whole);
            for (int i = from; i < to; ++i) x[i] = first * (1 - fractions[i]) + last * fractions[i];
            for (int i = from; i < (to < links ? to : links); ++i) {
                const double middle = fractions[i] + steps[i] / 2;
                link_speeds[i] = low_speed * (1 - middle) + high_speed * middle;
                widths[i] = span * steps[i];
            }
        }
        for (int n = 0; n < nudged_count; ++n) {
            const double* by = nudges + 3 * n;
            double& point = x[nudged[n]];
            point += by[0] * widths[beside[n]] + by[1] * __builtin_fabs(point) + by[2];
        }
    }
}
