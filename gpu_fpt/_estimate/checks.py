"""Looks for what a strategy may have missed, after it has run.

A sample that never met a well agrees with itself at every step size, so its own error cannot show
the miss. Each check returns a `Diagnostic` or None, and `CHECKS` lists them in order.
"""

from functools import partial

from gpu_fpt._deadline import OutOfTime
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._error_constants import estimate as constants
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.diagnostics import Diagnostic
from gpu_fpt._estimate.outcome import Measurement
from gpu_fpt._estimate.refinement.bias import Bound
from gpu_fpt._estimate.requirements.from_landscape import describe_well
from gpu_fpt._estimate.requirements.from_paths import far_starts, started_at
from gpu_fpt._estimate.requirements.problem_kinds import is_free_form, why_not_weighted
from gpu_fpt._estimate.strategies.base import Context
from gpu_fpt._landscape.minima import on_a_target
from gpu_fpt._landscape.slow_regions import slow_points
from gpu_fpt._methods.base import UNFINISHED

_WALKERS_FROM_A_WELL = 16


def _affordable_stay(context: Context, found: Measurement, visits: float, least: float) -> float:
    """Returns how long a walker may stay in a place that the sample could have missed.

    If fewer than `visits` walkers went there, and each stays no longer, the place adds less than
    the allowed error to the mean. It is at least `least` times the mean, as ordinary walks last so.
    """
    mean = found.mean.value
    return max(found.walkers * context.tolerance.allowed(mean) / visits, least * mean)


def unvisited_well(context: Context, found: Measurement) -> Diagnostic | None:
    """Starts walkers in each distant well, and reports a well that they do not leave in time."""
    runner = context.runner
    stay = _affordable_stay(context, found, *constants.WELL_VISITS_AND_MEANS)
    for well in () if found.picture else context.requirements.direct.wells:
        if on_a_target(runner.system, well):
            continue
        inside = started_at(runner.problem, well.bottom)
        trial = runner.trial(inside, found.method, _WALKERS_FROM_A_WELL, stay)
        if trial.unfinished > 1:  # a single one may stay that long by chance
            may_drop_rare = context.rare is False and not why_not_weighted(runner.system)
            name = describe_well(runner.system, well)
            return diagnostics.unvisited_well(name, well.bottom, well.log_weight, may_drop_rare)
    return None


def slow_region(context: Context, found: Measurement) -> Diagnostic | None:
    """Does the same for regions that are no wells, where no grid shows how much they matter."""
    runner, system = context.runner, context.runner.system
    if found.picture or found.error_source == "exact" or context.requirements.rough_mean:
        return None
    if not system.has_landscape:
        return None
    stay = _affordable_stay(context, found, *constants.WELL_VISITS_AND_MEANS)
    points = slow_points(system, stay, context.tolerance.relative / 4)
    if not len(points):
        return None
    inside = started_at(runner.problem, points.repeat(_WALKERS_FROM_A_WELL, axis=0))
    outcomes = runner.probe(inside, found.method, stay)["outcomes"].reshape(len(points), -1)
    staying = (outcomes == UNFINISHED).mean(axis=1)
    return (
        diagnostics.distant_trap(system, points[staying.argmax()]) if staying.max() > 0.5 else None
    )


def distant_trap(context: Context, found: Measurement) -> Diagnostic | None:
    """Does the same where no landscape lists the wells, from where noisier walkers go."""
    problem, system = context.runner.problem, context.runner.system
    if found.picture or not is_free_form(system):
        return None
    if system.has_landscape or context.requirements.rough_mean:
        return None
    trace, dt = partial(context.runner.trace, is_check=True), context.requirements.direct.first_step
    starts = far_starts(problem, trace, dt, found.mean.value)
    stay = _affordable_stay(context, found, *constants.TRAP_VISITS_AND_MEANS)
    for path in trace(started_at(problem, starts), found.method.step or dt, stay).paths:
        if path.times[-1] >= stay:
            return diagnostics.distant_trap(system, path.points[-1])
    return None


def reference_disagrees(context: Context, found: Measurement) -> Diagnostic | None:
    """Compares the mean with the backward equation: roughly first, and with `solve` if they differ.

    A poor `along` can bias the mean by less than a coarse grid's error, so then none is allowed.
    """
    if context.requirements.rough_mean is None:
        return None
    mean, (rough, rough_error) = found.mean, context.requirements.rough_mean
    margin = 0.0 if context.along else rough_error * rough
    if abs(mean.value - rough) <= mean.error + max(mean.error, margin):
        return None
    reference = context.reference.solve() or Bound(rough, 0.0, rough_error * rough)
    limit = constants.DISAGREEMENT_FACTOR * (mean.error + reference.error)
    limit += constants.DISAGREEMENT_TOLERANCE_FRACTION * context.tolerance.allowed(reference.value)
    if abs(mean.value - reference.value) <= limit:
        return None
    return diagnostics.reference_disagrees(reference.value, bool(context.along))


def unsettled_bias(context: Context, found: Measurement) -> Diagnostic | None:
    """Reports three step sizes that were cut short before their trend could be trusted.

    Near a narrow feature or a corner the bias falls irregularly, so there even a falling trend is
    trusted only if `solve` has nothing to say against it.
    """
    if found.is_bias_falling is None or context.tolerance.is_met(found.mean):
        return None
    if not found.is_bias_falling:
        return diagnostics.UNSETTLED_BIAS
    is_irregular = context.requirements.direct.has_narrow_feature
    is_irregular |= context.runner.system.geometry.has_corners
    if is_irregular and context.reference.solve():
        is_wider = context.reference.bound_error(found).mean.error > found.mean.error
        return diagnostics.UNSETTLED_BIAS if is_wider else None
    return None


CHECKS = (unvisited_well, slow_region, distant_trap, reference_disagrees, unsettled_bias)


def check(context: Context, found: Measurement) -> Measurement:
    """Adds the first diagnostic that a check finds, and gives the measurement an error that holds.

    A measurement that has a diagnostic, or only one step size, cannot bound its own error. That
    error is then the distance from `solve`'s result, or infinite, and needs no further check.
    """
    for test in CHECKS:
        if found.diagnostics or found.error_source == "solve":
            break
        try:
            found = found.with_diagnostic(test(context, found))
        except (OutOfTime, NeverArrived) as cause:
            is_out_of_time = isinstance(cause, OutOfTime)
            found = found.with_diagnostic(diagnostics.unfinished_check(is_out_of_time))
    if found.diagnostics or found.error_source == "solve":
        return context.reference.bound_error(found)
    return found
