"""`association_rate`: how often walkers from afar react with a site.

After Northrup, Allison and McCammon (1984). Walkers start on an inner sphere, and end at the site
or on an outer one. From there they would return with a known chance, and try again.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._association.outer_region import OuterRegion, outer_region
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import PathLike, keywords_of, known_keys
from gpu_fpt._deadline import OutOfTime, until
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._error_constants import estimate as constants
from gpu_fpt._error_constants.landscape import SMALLEST_FEATURE
from gpu_fpt._errors import InputError, NoAnswerError, without_numpy_warnings
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.budget import budgeted
from gpu_fpt._estimate.diagnostics import Diagnostic, log
from gpu_fpt._estimate.outcome import Status, attempt
from gpu_fpt._estimate.refinement.bias import Sampled
from gpu_fpt._estimate.refinement.direct import DirectSampler, sampled_fraction
from gpu_fpt._estimate.refinement.driver import refine_after_pilot
from gpu_fpt._estimate.refinement.sequence import StepSequence, adaptive_sequence
from gpu_fpt._estimate.requirements.from_landscape import narrowest_feature, steps_for
from gpu_fpt._estimate.result import SampledAnswer, shared_fields
from gpu_fpt._estimate.runner import Runner, open_runner
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._landscape.escape import directions
from gpu_fpt._landscape.initial_step import association_steps
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.narrow_features import nearby
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.spheres import RELATIVE_SHELL, SPHERES, Spheres
from gpu_fpt._methods.time_stepping.adaptive_steps import why_not_adaptive
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._system.system import System

_STARTS = 1597  # on a Fibonacci lattice; they lie so evenly that a site cannot tell
_FINEST = 1e-4  # of the first time step: a feature that needs a shorter one is out of reach
_SHORTEST = SMALLEST_FEATURE**2  # of that step, as a step scales with the square of a length


@dataclass(frozen=True, repr=False)
class Association(SampledAnswer):
    """An association rate constant with its error, as returned by `association_rate`.

    ``error`` is the half-width of a 95% confidence interval: the true rate constant lies within
    ``rate ± error`` with 95% confidence. It is an absolute error, in the unit of ``rate``, and it
    includes both the sampling noise and the bias.

    Attributes
    ----------
    rate : float
        The rate constant k_on, in the problem's length³ per time. If that is nm³/ns, multiply by
        6.022e8 to get M⁻¹s⁻¹.
    error : float
        The sum of ``noise`` and ``bias``, in the same unit. It is ``inf`` if the runs give no
        bound.
    noise : float
        The part of ``error`` that is sampling noise: a 95% half-width, so about two standard
        errors.
    bias : float
        The rest of ``error``: a bound on the systematic error from the step size and from the
        finite ``radii``, or ``inf``.
    converged : bool
        Whether ``error`` is at most ``rtol`` times ``rate``. If it is not, the call warned.
    splitting : dict of str to float
        The fraction of the rate that belongs to each target, by name. No error is stated for it.
    radii : tuple of two floats
        The radius of the inner sphere, on which walkers start, and of the outer sphere, at which
        they are stopped. Both are in the problem's unit of length.
    method : Langevin or Spheres
        The method with the finest step size that was run.
    walkers : int
        The number of walkers that ran with ``method``.
    seed : int
        The seed of the random numbers.
    backend : str
        The back end that ran the walkers: ``"cuda"``, ``"cpu"`` or ``"numpy"``.
    precision : str
        The precision of the walkers: ``"single"`` or ``"double"``.
    seconds : float
        The wall-clock time of the call in seconds, not counting compilation.
    strategy : str
        ``"exact"`` for walk on spheres, which has no step-size bias, or ``"adaptive_time_step"``
        for three sizes of adaptive time steps.
    error_source : str
        ``"exact"`` if the method has no step-size bias, or ``"refinement"`` if ``bias`` comes from
        comparing three step sizes.
    diagnostics : tuple of Diagnostic
        What kept sampling from reaching ``rtol``, or from bounding its own error. The warning of
        `association_rate` is made from these.

    See Also
    --------
    association_rate : Makes this answer.
    Diagnostic : Lists the kinds of diagnostic.

    Examples
    --------
    A sphere of radius 1 nm, with D = 1 nm²/ns:

    >>> import gpu_fpt as fpt
    >>> site = fpt.Problem(start=(2, 0, 0), absorbing="x**2 + y**2 + z**2 <= 1")
    >>> answer = fpt.association_rate(site, rtol=0.02, seed=1)
    >>> print(f"{answer.rate * 6.022e8:.1e} per molar per second")
    7...e+09 per molar per second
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
        splitting = [
            (f"P({name})", f"{value:.3g} (fraction of the rate)")
            for name, value in self.splitting.items()
        ]
        return "Association rate constant, in length³ per time", self._rows("rate", splitting)


@without_numpy_warnings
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
    """Find the bimolecular rate constant of a binding site in open space, by sampling.

    The rate constant k_on is the steady flux of walkers into the targets, divided by their
    concentration far away. Use this function for diffusion-limited binding in unbounded space,
    where walkers can escape and the mean first-passage time is infinite.

    Parameters
    ----------
    problem : Problem
        The binding site: its targets, walls and force. D is the relative diffusion coefficient
        of the two partners. A `Problem` must have a ``start``, but it plays no part here.
    rtol : float
        The error to reach, as a fraction of the rate, between 0 and 1. With ``rtol=0.01``, the
        half-width of the 95% confidence interval, bias included, is at most 1% of the rate.
    seed : int, optional
        The seed of the random numbers, from 0 to 2⁶⁴ - 1. By default a fresh one is drawn, and
        the answer records it. A seed gives the same answer, up to rounding, on any number of
        threads or GPUs. A GPU makes larger runs than a CPU, so those two agree within the error.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where the walkers run: on an NVIDIA GPU, in compiled code on the CPU, or in NumPy alone.
        ``"auto"`` takes the first of these that works.
    precision : {"auto", "single", "double"}, default "auto"
        The floating-point precision of the walkers. ``"auto"`` takes single precision unless its
        rounding error would exceed 1e-3 of a step, or of the size of a formula. If the rounding
        error would exceed 2e-2, ``"single"`` is refused.
    threads : int, optional
        The number of threads of the ``"cpu"`` back end. By default it uses all available cores,
        or one thread for each task of an `executor`.
    time_budget : float, optional
        A limit on the running time, in seconds. When it is spent, the call warns and returns the
        accuracy that it has reached. It returns within 1.5 times the budget plus 2 s, not
        counting compilation. Without a budget, it refuses a job that would take over a day, or
        whose pilot run takes over 40 s (80 s on a GPU, where that run is larger).
    max_steps : int, optional
        The most steps that one walker may take to reach a target. The default is 1e8, or 1e6 on
        the ``"numpy"`` back end.
    progress : bool, optional
        Whether to show progress on standard error. By default it appears after two seconds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the walkers on the workers of this executor. By default they run in this process.
    devices : sequence of int or "all", optional
        The numbers of this machine's GPUs that share the work. This selects the ``"cuda"`` back
        end, and cannot be combined with `executor`. The default is CuPy's current device.
    checkpoint : str or path-like, optional
        A file in which finished work is saved every two seconds, or less often if writing is
        slow. After an interruption, the same call continues from this file.

    Returns
    -------
    Association
        The ``rate`` and its absolute ``error`` at 95% confidence, in the problem's length³ per
        time. If that is nm³/ns, multiply by 6.022e8 to get M⁻¹s⁻¹.

    Raises
    ------
    InputError
        If an argument is invalid, or the problem does not meet the conditions under Notes.
    NoAnswerError
        If no walker reacts, the job is too long to start without a `time_budget`, or the budget
        ends before there is any answer.
    BackendError
        If the chosen back end cannot run here.
    StorageError
        If the checkpoint cannot be written, or another process is using it.

    Warns
    -----
    AccuracyWarning
        If it stops short of `rtol`. The answer then has ``converged=False``, and its ``error`` is
        what the runs support, which is ``inf`` if they give no bound.
    PerformanceWarning
        If the call is expected to take over a minute, or has to use a slow back end.

    See Also
    --------
    estimate : Finds the mean first-passage time in a confined space.
    simulate : Gives the probability of capture from one start, as `Result.captured`.

    Notes
    -----
    The problem must have three dimensions. Its targets and walls may have any shape, but must be
    bounded. The force must fall off faster than 1/r with the distance r from the site. D must be
    the same along all axes, and constant far away. Profiles, formulas of the time ``t``, killing
    and resetting are refused.

    Walkers start on a sphere around the site, and end at a target or on a larger sphere, from
    which their probability of returning is known. This is the method of Northrup, Allison and
    McCammon; see :doc:`/theory/association-rate`. The cost grows as one over the probability that
    a walker near the site reacts.

    The logger ``"gpu_fpt"`` reports each decision at the level ``INFO``.

    Examples
    --------
    For an absorbing sphere of radius R, Smoluchowski's rate is 4πDR, which is 12.566 here.

    >>> import gpu_fpt as fpt
    >>> site = fpt.Problem(start=(2, 0, 0), absorbing="x**2 + y**2 + z**2 <= 1")
    >>> answer = fpt.association_rate(site, rtol=0.02, seed=1)
    >>> abs(answer.rate - 12.566) < 2 * answer.error
    True
    """
    known_keys("association_rate", unknown, keywords_of(association_rate))
    tolerance, problem = Tolerance.checked(rtol), checked_problem(problem)
    options = Options.checked(0, seed, None, max_steps, progress)
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    with budgeted("association_rate", time_budget) as budget, until(budget.deadline):
        try:
            unevenness = constants.UNEVENNESS_FRACTION * tolerance.relative
            region = outer_region(problem._system, unevenness)
            between = _between_spheres(problem, region)
            steps = _choose_steps(between._system, region, tolerance.relative)
            with open_runner(between, tolerance, budget, hardware, options, checkpoint) as runner:
                return _measure(runner, tolerance, region, *steps)
        except OutOfTime as cause:
            raise diagnostics.no_pilot_finished(budget, cause, None, "") from None


class _Rate:
    """Turns samples into rate constants, and keeps count of what they held."""

    def __init__(self, region: OuterRegion) -> None:
        self._region, self._most_walkers, self._has_reacted = region, 0, False

    def __call__(self, summary: Summary) -> Sampled:
        """Returns the rate constant from the fraction of walkers that reacted before leaving."""
        walkers, reacted = summary.walkers, int(summary.counts[:-1].sum())
        self._most_walkers = max(self._most_walkers, walkers)
        self._has_reacted |= reacted > 0
        chance, returns = max(reacted, 0.5) / walkers, self._region.return_probability
        tries = 1 / (1 - (1 - chance) * returns)
        spread = sampled_fraction(reacted, walkers).sigma * (1 - returns) * tries**2
        arrivals = self._region.arrival_rate
        return Sampled(arrivals * chance * tries, arrivals * spread)

    def refuse_if_none_reacted(self) -> None:
        if self._most_walkers and not self._has_reacted:
            raise _none_reacted(self._region, self._most_walkers) from None


def _none_reacted(region: OuterRegion, walkers: int) -> NoAnswerError:
    """Refuses a sample without a reaction. That puts the chance below 3 / walkers."""
    most = region.arrival_rate * min(3 / walkers / (1 - region.return_probability), 1)
    return NoAnswerError(
        f"none of {walkers:,} walkers reacted, so the rate is below about {most:.1g}. Check that "
        "no wall or barrier shuts the targets off; if none does, give a larger time_budget"
    )


def _measure(
    runner: Runner,
    tolerance: Tolerance,
    region: OuterRegion,
    strategy: str,
    sequence: StepSequence,
    diagnostic: Diagnostic | None,
) -> Association:
    """Samples the rate, and warns if it falls short. `diagnostic` says that no step would do."""
    log.info("strategy %s, between spheres of radii %.3g and %.3g", strategy, *region.radii)
    runner.alternative = ""  # `solve` gives no rates
    sequence = dataclasses.replace(sequence, floor=sequence.floor + region.unevenness)
    sampler = DirectSampler(runner, sequence, tolerance, quantity=(rate := _Rate(region)))
    try:
        status, found, cause = attempt(partial(refine_after_pilot, sampler, tolerance))
    except diagnostics.TooSlow:
        rate.refuse_if_none_reacted()
        raise
    if found is None:
        assert cause
        if status is Status.OUT_OF_BUDGET:
            rate.refuse_if_none_reacted()
        if isinstance(cause, NeverArrived):  # its own advice is for `simulate`
            raise NeverArrived(
                "a walker reached max_steps before it reacted or left the site. Check that no deep "
                "well traps the walkers; if none does, raise max_steps"
            ) from None
        raise cause
    *fractions, _ = found.splitting.items()  # the last is the outer sphere
    if not (reacted := sum(fraction for _, fraction in fractions)):
        raise _none_reacted(region, found.walkers)
    splitting = {name: fraction / reacted for name, fraction in fractions}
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
        raise InputError(f"association_rate cannot take {reason}; simplify the problem")
    (dt, shortest), diagnostic = association_steps(system, region.site, region.outer), None
    if not system.derived(FieldBounds).is_plain:
        # The rate depends most on the fields at the site, so even the coarsest level resolves them.
        partition = nearby(system)
        partition = partition[partition.kind < Kind.SHAPE]
        needed = float(steps_for(system, partition, True).min(initial=np.inf))
        if needed < _FINEST * dt:
            diagnostic = diagnostics.narrow_feature(narrowest_feature(system, partition, needed))
        else:
            # A field may be singular just within the site, where no walker goes; hence the limit.
            finest_fixed_step = float(steps_for(system, partition).min(initial=np.inf))
            shortest = min(shortest, needed, max(finest_fixed_step, _SHORTEST * dt))
            dt = min(dt, needed)
    return "adaptive_time_step", adaptive_sequence(dt, shortest, rtol), diagnostic
