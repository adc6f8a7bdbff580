// A whole integration of a 1-D chain whose rates do not change. It makes the decisions of
// `integrate` in sdirk.py, and of `SteadyMasterEquation.is_over` in distribution/details.py.

// What `steady_run.py` passes of a `SteadyMasterEquation`, and its two tolerances.
struct Limits {
    double first_block, latest, settled, gone;
};

struct Ending {
    const Limits& limits;
    const double *remaining, *splitting;
    int sites, targets;
    double mean;
    bool was_settled = false;

    bool is_over(const double* masses, double left, const double* outflow, const double* arrived) {
        const double rate = at_least(sum(outflow, targets) / left, 1e-300);
        const double wait = dot(masses, remaining, sites) / left;
        bool is_settled = __builtin_fabs(rate * wait - 1) < limits.settled;
        for (int n = 0; n < targets; ++n) {
            const double miss = outflow[n] / rate - (splitting[n] - arrived[n]);
            is_settled &= __builtin_fabs(miss) < limits.settled * left + limits.gone;
        }
        if (is_settled && was_settled) return true;
        was_settled = is_settled;
        if (!(left < limits.gone)) return false;
        double moments = 0;
        for (int i = 0; i < sites; ++i) {
            const double own = at_most(remaining[i] / mean, 1e150);
            moments += __builtin_fabs(masses[i]) * (own + own * own);
        }
        return moments < limits.settled;
    }
};

// Returns the number of blocks that it kept, or 0 if it cannot finish within `most` attempts.
// `work` has the masses, and then room for those of a step's stages. `arrived` begins as `at_once`.
// `spans` takes the time and the length of each block, `outflows` is by step, stage and target, and
// `survivals` by step.
extern "C" int fpt_steady_run(const double* rates, const int* destinations, double* room,
                              int transfers, int times, int sites, int targets, int steps, int most,
                              const Scheme* scheme, const Limits* limits, const double* fluxes,
                              const double* remaining, const double* splitting, double* work,
                              double* arrived, double* spans, double* outflows, double* survivals) {
    double *const masses = work, *const reached = work + sites;
    const double* const after = reached + Index(STAGES - 1) * sites;
    Ending ending{*limits, remaining, splitting, sites, targets, dot(masses, remaining, sites)};
    double time = 0, length = limits->first_block, before = sum(masses, sites), flux_before = 0;
    for (int attempt = 0, kept = 0; attempt < most; ++attempt) {
        if (!(length > scheme->shortest * time) || time > limits->latest) break;
        const double scale = scheme->implicit * length / steps;
        const Chain chain{rates, destinations, transfers, times, sites, scale};
        Stepper stepper(chain, *scheme, true, 0, room);
        bool is_steep = false;
        double* outflow = outflows;
        for (int step = 0; step < steps; ++step) {
            stepper.step(step ? after : masses, reached);
            for (Index s = 0; s < STAGES; ++s)
                for (Index n = 0; n < targets; ++n)
                    *outflow++ = dot(reached + s * sites, fluxes + n * sites, sites);
            survivals[step] = sum(after, sites);
            is_steep |= !(survivals[step] > before * exponential(-scheme->steepest));
        }
        const double flux = sum(outflow - targets, targets), left = survivals[steps - 1];
        const bool is_sudden = flux > scheme->surge * flux_before && flux_before > 0 &&
                               flux * length > scheme->faint * before;
        if (is_steep || (is_sudden && length > scheme->brief * time)) {
            length /= 2;
            continue;
        }

        for (int i = 0; i < sites; ++i) masses[i] = after[i];
        for (int stage = 0; stage < steps * STAGES; ++stage)
            for (int n = 0; n < targets; ++n)
                arrived[n] += *outflows++ * scheme->weights[stage % STAGES] * (length / steps);
        *spans++ = time, *spans++ = length;
        time += length, survivals += steps, ++kept;
        if (ending.is_over(masses, left, outflows - targets, arrived)) return kept;
        // The second block is as long as the first. No block here is shorter than was wanted.
        if (kept > 1 && left > before * exponential(-scheme->gentle))
            length *= __builtin_fabs(flux - flux_before) < scheme->calm * flux_before ? 8 : 2;
        before = left, flux_before = flux;
    }
    return 0;
}
