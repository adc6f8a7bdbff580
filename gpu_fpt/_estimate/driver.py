"""The four stages of `estimate`: analyse, select, run a strategy, and check.

Each stage takes values and returns values. Only this file holds the best result so far.
"""

import math
from dataclasses import replace
from functools import partial

from gpu_fpt._deadline import OutOfTime, until
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.checks import check
from gpu_fpt._estimate.diagnostics import log
from gpu_fpt._estimate.outcome import Measurement, Status, attempt
from gpu_fpt._estimate.reference import ReferenceSolution
from gpu_fpt._estimate.refinement.bias import Bound
from gpu_fpt._estimate.requirements.analysis import analyse
from gpu_fpt._estimate.requirements.problem_kinds import why_not_weighted
from gpu_fpt._estimate.requirements.records import Requirement, Requirements, Resolution
from gpu_fpt._estimate.result import Estimate, shared_fields
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._estimate.selection import select
from gpu_fpt._estimate.strategies.base import Context
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._landscape.initial_step import first_step
from gpu_fpt._methods.langevin import Langevin


def run_stages(
    runner: Runner, tolerance: Tolerance, rare: bool | None, along: tuple[str, ...]
) -> Estimate:
    """Estimates the mean, and warns if it falls short. `rare` is None for "auto"."""
    reference = ReferenceSolution(runner.problem, tolerance)
    try:
        with until(runner.budget.deadline):
            requirements = analyse(runner, tolerance, reference, rare, along)
    except (OutOfTime, NeverArrived) as cause:
        return _without_analysis(runner, tolerance, reference, rare, along, cause)
    context = Context(runner, tolerance, requirements, reference, rare, along)

    best: tuple[str, Measurement] | None = None
    for row, rule in select(requirements):
        name, reason = rule.strategy.name, rule.reason.format(r=requirements)
        log.info("strategy %s, because %s (selection rule %d)", name, reason, row)
        with until(runner.budget.deadline):
            status, found, failure = attempt(partial(rule.strategy.run, context))
        log.info("strategy %s ended: %s", name, status.value)
        found = found and check(context, found)
        # A fallback with no bound yet says less than the diagnostic that called for it.
        if found and (best is None or found.mean.error < math.inf):
            best = name, found
        if not _needs_fallback(status, found):
            break
    if solved := _solved_instead(context, best and best[1]):
        log.info("strategy solve, because sampling fell short and solve meets the tolerance")
        best = "solve", solved
    if reference.has_failed:
        runner.alternative = ""
    if best is None:
        assert failure
        raise _refusal(runner, failure, requirements, rare) from None
    if along and not best[1].picture:
        log.info(
            "along was not used, because the weighted ensemble did not run; rare=True makes it run"
        )
    return _conclude(context, *best, status)


def _without_analysis(
    runner: Runner,
    tolerance: Tolerance,
    reference: ReferenceSolution,
    rare: bool | None,
    along: tuple[str, ...],
    cause: Exception,
) -> Estimate:
    """Returns the result of `solve` if time ran out after it met the tolerance, or else raises."""
    if reference.has_result and isinstance(cause, OutOfTime):
        dt = first_step(runner.system, tolerance.relative)
        requirements = Requirements(Resolution(dt, Requirement(dt), math.inf), is_solved=True)
        context = Context(runner, tolerance, requirements, reference, rare, along)
        if solved := _solved_instead(context, None):
            log.info("strategy solve, because time ran out in the pilot runs")
            return _conclude(context, "solve", solved, Status.OUT_OF_BUDGET)
    if reference.has_failed:
        runner.alternative = ""
    raise _refusal(runner, cause, None, rare) from None


def _needs_fallback(status: Status, found: Measurement | None) -> bool:
    """Tells whether a strategy failed in a way that the next may not, and time is left."""
    if found and status is not Status.OUT_OF_BUDGET:
        return any(diagnostic.kind == "unvisited_well" for diagnostic in found.diagnostics)
    return status is Status.NO_ARRIVALS


def _solved_instead(context: Context, found: Measurement | None) -> Measurement | None:
    """Returns the result of `solve`, if it meets a tolerance that sampling has missed.

    That is only done where the analysis found what makes sampling hard, or had to call `solve`. Any
    other call still warns, as does one that chose the weighted ensemble or contradicts `solve`.
    """
    runner, needs = context.runner, context.requirements.direct
    obstacle = diagnostics.obstacle(needs)
    if context.requirements.is_solved:
        obstacle = obstacle or diagnostics.TOO_COSTLY
    if not obstacle or context.has_chosen_weighting:
        return None
    if found is None:
        no_walkers = dict.fromkeys(runner.problem.targets, 0.0)
        where = runner.hardware.backend, runner.hardware.precision
        method = Langevin(needs.step.amount or needs.first_step, shortest=needs.shortest_step)
        found = Measurement(Bound(0, 0, math.inf), "", method, 0, (), no_walkers, {}, *where)
    kinds = {diagnostic.kind for diagnostic in found.diagnostics}
    if context.tolerance.is_met(found.mean) or "reference_disagrees" in kinds:
        return None
    return context.reference.in_place_of(replace(found, diagnostics=(obstacle,), picture=None))


def _refusal(
    runner: Runner, cause: Exception, requirements: Requirements | None, rare: bool | None
) -> Exception:
    """Returns the error for a call that has no measurement at all."""
    if isinstance(cause, OutOfTime):
        return diagnostics.no_pilot_finished(
            runner.budget, cause, requirements, runner.alternative, runner.expected_seconds
        )
    if isinstance(cause, NeverArrived):
        may_drop_rare = rare is False and not why_not_weighted(runner.system)
        return diagnostics.no_arrival(requirements, may_drop_rare, runner.alternative)
    return cause


def _conclude(context: Context, strategy: str, found: Measurement, status: Status) -> Estimate:
    """Makes the answer from the best measurement, and the warning from its diagnostics."""
    runner, tolerance = context.runner, context.tolerance
    if not tolerance.is_met(found.mean):
        if status is Status.OUT_OF_BUDGET:
            found = found.with_diagnostic(diagnostics.OUT_OF_TIME)
        reference = context.reference.solve() if found.error_source == "solve" else None
        diagnostics.warn_of_shortfall(
            "estimate", found.mean, tolerance, found.diagnostics, runner.alternative, reference
        )
    return Estimate(
        mfpt=found.mean.value,
        extrapolated=found.mean.extrapolated,
        runs=found.runs,
        splitting=found.splitting,
        splitting_error=found.splitting_error,
        checked=not runner.system.functions,
        rare=found.picture is not None,
        _picture=found.picture,
        _steps=runner.steps,
        **shared_fields(runner, tolerance, strategy, found),
    )
