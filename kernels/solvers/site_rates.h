// The Scharfetter-Gummel rates of a 1-D mesh. `chains/site_rates.py` has them in NumPy.

// For each link: the conductance up and down, and the mass that it gives to each of its two ends.
// `_link_rates` explains the numbers.
static void link_rates(int count, const double* __restrict changes, const double* __restrict bulges,
                       const double* __restrict widths, const double* __restrict diffusion,
                       double* __restrict up, double* __restrict down, double* __restrict first,
                       double* __restrict second) {
    for (int i = 0; i < count; ++i) {
        const double change = changes[i], size = at_least(__builtin_fabs(change), 1e-30);
        const double bulge = bulges[i] / __builtin_sqrt(2.25 + change * change / 16);
        const double correction = exponential(at_most(at_least(bulge, -2), 2));
        const double conductance = 1 / (widths[i] * correction), mass = widths[i] / correction;
        const double uphill = size / exp_minus_one(size);
        const double lesser = mass * (size < 1e-3 ? 0.5 - size * (1.0 / 12) : (1 - uphill) / size);
        const double greater = mass - lesser;
        up[i] = (uphill + at_least(-change, 0)) * conductance;
        down[i] = (uphill + at_least(change, 0)) * conductance;
        first[i] = (change > 0 ? lesser : greater) / diffusion[i];
        second[i] = (change > 0 ? greater : lesser) / diffusion[i + 1];
    }
}

// Finds the rates of the sites at each time. The arrays are those of `site_hops`, and `found` takes
// its `hops`. Of all `count` links, `links` lists those that are not among `jumps`.
extern "C" void fpt_site_rates(int times, int count, int sites, int kinds, int is_ring,
                               int jump_count, const int* jumps, const int* links,
                               const int* closed, const double* changes, const double* bulges,
                               const double* widths, const double* diffusion, const double* rates,
                               double* found, double* all_losses, double* room,
                               bool* all_invalid) {
    const int last = count - jump_count - 1;  // the number of the last among `links`
    double *up = room, *down = up + count, *first = down + count, *second = first + count;
    for (Index time = 0; time < times; ++time) {
        const Index at = time * count;
        link_rates(count, changes + at, bulges + at, widths + at, diffusion + at + time, up, down,
                   first, second);
        for (int n = 0; n < jump_count; ++n) {  // it scales D times the density from side to side
            const int before = jumps[n] - 1, after = (jumps[n] + 1) % count;
            const double jump = at_most(at_least(changes[at + jumps[n]], -600), 600);
            const double rise = exponential(-at_least(jump, 0));
            const double fall = exponential(at_most(jump, 0));
            up[after] *= rise, first[after] *= rise, down[before] *= fall, second[before] *= fall;
        }
        for (int k = 0; jump_count && k <= last; ++k) {
            up[k] = up[links[k]], down[k] = down[links[k]];
            first[k] = first[links[k]], second[k] = second[links[k]];
        }

        const auto is_broken = [&](int k) {
            const double mass = first[k] + second[k];
            return !(is_finite(up[k] + down[k] + mass) & (mass > 0));
        };
        int any_invalid = 0;
        bool* invalid = all_invalid + time * sites;
        for (int k = 0; k <= last; ++k) any_invalid |= is_broken(k);
        for (int i = 0; i < sites; ++i) invalid[i] = false;
        for (int k = 0; any_invalid && k <= last; ++k)
            if (is_broken(k)) invalid[k] = invalid[(k + 1) % sites] = true;
        if (closed && closed[2 * time] >= 0) down[closed[2 * time]] = 0;
        if (closed && closed[2 * time + 1] >= 0) up[closed[2 * time + 1]] = 0;

        // Site i lies between the links i - 1 and i. On a ring, the last link leads to site 0.
        double* __restrict site_down = found + time * sites;
        double* __restrict site_up = site_down + Index(times) * sites;
        double* __restrict holds = site_up + Index(times) * sites;
        const int end = is_ring ? 0 : sites - 1;
        site_down[0] = holds[end] = site_up[end] = 0;
        for (int k = 0; k <= last; ++k) holds[k] = first[k], site_up[k] = up[k];
        for (int k = 0; k < last; ++k) holds[k + 1] += second[k], site_down[k + 1] = down[k];
        holds[end] += second[last], site_down[end] = down[last];
        for (int i = 0; i < sites; ++i) {
            site_down[i] /= holds[i], site_up[i] /= holds[i];
            any_invalid |= !is_finite(site_down[i] + site_up[i]);
        }

        double* losses = all_losses + time * sites * kinds;
        for (int i = 0; i < sites * kinds; ++i) losses[i] = 0;
        for (int k = 0; kinds && k <= last; ++k) {
            const double* own = rates + (at + time + links[k]) * kinds;
            const int next = k < last ? k + 1 : end;
            for (int kind = 0; kind < kinds; ++kind) {
                losses[k * kinds + kind] += own[kind] * first[k];
                losses[next * kinds + kind] += own[kinds + kind] * second[k];
            }
        }
        for (int i = 0; (kinds || any_invalid) && i < sites; ++i) {
            double total = site_down[i] + site_up[i];
            for (int kind = 0; kind < kinds; ++kind) total += losses[i * kinds + kind] /= holds[i];
            invalid[i] |= !is_finite(total);
            if (!invalid[i]) continue;
            site_down[i] = site_up[i] = 0;
            for (int kind = 0; kind < kinds; ++kind) losses[i * kinds + kind] = 0;
        }
    }
}
