"""`association_rate`: how often walkers from afar react with a site.

After Northrup, Allison and McCammon (1984). Walkers start on an inner sphere, and end at the site
or on an outer one. From there they would return with a known chance, and try again.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._association.outer_region import OuterRegion, outer_region
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import PathLike, known_keys
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._error_constants import estimate as constants
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.diagnostics import Diagnostic, log
from gpu_fpt._estimate.outcome import Measurement, Status, attempt
from gpu_fpt._estimate.refinement.bias import Sampled
from gpu_fpt._estimate.refinement.direct import DirectSampler, sampled_fraction
from gpu_fpt._estimate.refinement.driver import refine_after_pilot
from gpu_fpt._estimate.refinement.sequence import StepSequence, adaptive_sequence
from gpu_fpt._estimate.requirements.from_landscape import narrowest_feature, steps_for
from gpu_fpt._estimate.result import SampledAnswer, shared_fields
from gpu_fpt._estimate.runner import running
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._landscape.escape import directions
from gpu_fpt._landscape.initial_step import association_steps
from gpu_fpt._landscape.search.narrow_features import narrow_features
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.spheres import RELATIVE_SHELL, SPHERES, Spheres
from gpu_fpt._methods.time_stepping.adaptive_steps import why_not_adaptive
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._system.system import System

_STARTS = 1597  # on a Fibonacci lattice; they lie so evenly that a site cannot tell
_FINEST = 1e-3  # of the first time step: a feature that needs a shorter one is out of reach


@dataclass(frozen=True, repr=False)
class Association(SampledAnswer):
    """`rate ± error` holds the true rate constant with 95% confidence. It is a volume over a time.

    Attributes:
        noise: The 95% half-width from the finite ensemble.
        bias: A bound on what the finite step and the two spheres add.
        converged: Whether `error` is within the `rtol` asked for. If not, there was a warning.
        splitting: The fraction of the rate that each target takes.
        radii: Those of the sphere on which walkers start, and of the one from which they return.
        strategy: "exact" for walk on spheres, or "adaptive_time_step".
        error_source: "exact" or "refinement", as for `Estimate`.
        diagnostics: What kept it from reaching `rtol`, as for `Estimate`.
    """

    rate: float
    error: float
    noise: float
    bias: float
    converged: bool
    splitting: dict[str, float]
    radii: tuple[float, float]
    method: Method
    walkers: int
    seed: int
    backend: str
    precision: str
    seconds: float
    strategy: str = "adaptive_time_step"
    error_source: str = "refinement"
    diagnostics: tuple[Diagnostic, ...] = ()

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        """Returns the title and the rows that are printed."""
        splitting = [(f"P({name})", f"{value:.3g}") for name, value in self.splitting.items()]
        return "Association", self._rows("rate", splitting)


def association_rate(
    problem: Problem,
    *,
    rtol: float,
    seed: int | None = None,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    time_budget: float | None = None,
    max_steps: int | float | None = None,
    progress: bool | None = None,
    executor: Any = None,
    devices: Sequence[int] | str | None = None,
    checkpoint: PathLike | None = None,
    **unknown: Any,
) -> Association:
    """Finds the steady rate at which the targets take walkers, over their concentration far away.

    The problem must be in open space of three dimensions, with a force that fades. Its `start`
    plays no part. The arguments are those of `estimate`.
    """
    began = time.monotonic()
    known_keys("association_rate", unknown, [*(association_rate.__kwdefaults__ or ()), "rtol"])
    tolerance, problem = Tolerance.checked(rtol), checked_problem(problem)
    region = outer_region(problem._system, constants.UNEVENNESS_FRACTION * tolerance.relative)
    between = _between_spheres(problem, region)
    strategy, sequence, diagnostic = _choose_steps(between._system, region, tolerance.relative)
    sequence = dataclasses.replace(sequence, floor=sequence.floor + region.unevenness)
    log.info("strategy %s, between spheres of radii %.3g and %.3g", strategy, *region.radii)
    options = Options.checked(0, seed, None, max_steps, progress)
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    with running(between, tolerance, began, hardware, options, time_budget, checkpoint) as runner:
        runner.alternative = ""  # `solve` gives no rates
        sampler = DirectSampler(runner, sequence, tolerance, quantity=partial(_rate, region))
        status, found, cause = attempt(partial(refine_after_pilot, sampler, tolerance))
    if found is None:
        if cause and status is Status.NO_ARRIVALS:
            raise cause
        raise diagnostics.no_pilot_finished(runner.budget, cause, None, "")
    splitting = _splitting(problem, found)
    if not tolerance.is_met(found.mean) and found.is_bias_falling is False:
        diagnostic = diagnostic or diagnostics.UNSETTLED_BIAS
    if diagnostic:
        found = dataclasses.replace(found, mean=found.mean._replace(bias=math.inf))
        found = found.with_diagnostic(diagnostic)
    if not tolerance.is_met(found.mean):
        if status is Status.OUT_OF_BUDGET:
            found = found.with_diagnostic(diagnostics.OUT_OF_TIME)
        diagnostics.warn_of_shortfall("association_rate", found.mean, tolerance, found.diagnostics)
    fields = shared_fields(runner, tolerance, strategy, found)
    return Association(rate=found.mean.value, splitting=splitting, radii=region.radii, **fields)


def _between_spheres(problem: Problem, region: OuterRegion) -> Problem:
    """Returns the problem with starts on the inner sphere, and the outer one as a last target."""
    terms = zip(problem.coordinates, region.centre.tolist(), strict=True)
    square = " + ".join(f"({name} - ({centre!r}))**2" for name, centre in terms)
    name = "outside" + "'" * max(map(len, problem.targets))
    size = "_".join(["outer", *problem.parameters, *problem.coordinates])  # none of the user's
    return problem.replace(
        start=region.centre + region.inner * directions(3, _STARTS).T,
        absorbing={**problem._conditions, name: f"{square} >= {size}**2"},
        parameters={size: region.outer},
    )


def _choose_steps(
    system: System, region: OuterRegion, rtol: float
) -> tuple[str, StepSequence, Diagnostic | None]:
    """Returns the strategy's name, its steps, and a feature that they cannot resolve, if any."""
    if SPHERES.takes(system):
        shell = min(RELATIVE_SHELL, rtol / (10 * constants.ASSOCIATION_SHELL_BIAS))
        method = Spheres(shell=shell * (region.inner - region.site))
        floor = constants.ASSOCIATION_SHELL_BIAS * shell
        return "exact", StepSequence(lambda _: method, "exact", floor=floor), None
    if reason := why_not_adaptive(system):
        raise InputError(f"association_rate cannot take {reason}; simplify the site")
    (dt, shortest), diagnostic = association_steps(system, region.site, region.outer), None
    if (partition := narrow_features(system)) is not None:
        partition = partition[partition.kind < Kind.SHAPE]
        needed = constants.STEP_SLACK * float(
            steps_for(system, partition, True).min(initial=np.inf)
        )
        if needed < _FINEST * dt:
            diagnostic = diagnostics.narrow_feature(narrowest_feature(system, partition, needed))
        else:
            dt = min(dt, needed)
            shortest = min(shortest, dt, float(steps_for(system, partition).min(initial=np.inf)))
    return "adaptive_time_step", adaptive_sequence(dt, shortest, rtol), diagnostic


def _rate(region: OuterRegion, summary: Summary) -> Sampled:
    """Returns the rate constant from the fraction of walkers that reacted before leaving."""
    walkers, reacted = summary.walkers, int(summary.counts[:-1].sum())
    chance = max(reacted, 0.5) / walkers
    tries = 1 / (1 - (1 - chance) * region.return_probability)
    spread = sampled_fraction(reacted, walkers).sigma * (1 - region.return_probability) * tries**2
    return Sampled(region.arrival_rate * chance * tries, region.arrival_rate * spread)


def _splitting(problem: Problem, found: Measurement) -> dict[str, float]:
    """Returns each target's fraction of the reactions. It refuses a sample that has none."""
    if not (reacted := sum(found.splitting[name] for name in problem.targets)):
        raise NoAnswerError(
            f"none of {found.walkers:,} walkers reacted, so the rate is below about "
            f"{6 * found.mean.value:.1g}; give a larger time_budget, and check that a target is "
            "exposed"
        )
    return {name: found.splitting[name] / reacted for name in problem.targets}
