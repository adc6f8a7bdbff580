"""`sweep`: an ensemble for each of many values of a parameter, all in one run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.engine import Batch, Request
from gpu_fpt._backends.summary import pool
from gpu_fpt._checks import Array, brief, keywords_of, known_keys, numbers_in_a_row, whole
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options, fresh_seed
from gpu_fpt._ensemble.sampling import late_rounding, sample
from gpu_fpt._errors import AccuracyWarning, InputError, warn, without_numpy_warnings
from gpu_fpt._methods.base import DIVERGED, ESCAPED, UNFINISHED, Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._methods.step_resolution import jumped_feature
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._study.curve import Sweep
from gpu_fpt._study.sweep_runs import runs_of

_ARGUMENTS = ("kT", "diffusion", "start")  # of a problem: each value of these is a run of its own
# A tail is heavy if one time holds this fraction of the variance, and is this many times the mean.
_HEAVY_FRACTION, _HEAVY_TIME = 1 / 3, 25


class _Sums:
    """Gathers the statistics for each value of a sweep, whose walkers have consecutive indices."""

    def __init__(self, values: int, walkers: int, targets: int) -> None:
        self.walkers = walkers
        self.moments, self.longest = np.zeros((3, values)), np.zeros(values)
        self.endings = np.zeros((values, targets - ESCAPED), np.int64)  # by outcome, from ESCAPED

    def add(self, request: Request, batch: Batch) -> None:
        """Adds a chunk, which may hold the walkers of several values."""
        assert batch.times is not None and batch.outcomes is not None
        first = request.first // self.walkers
        last = (request.first + request.count - 1) // self.walkers
        own = slice(first, last + 1)
        edges = np.maximum(np.arange(first, last + 1) * self.walkers - request.first, 0)
        counts = np.diff(edges, append=request.count)
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(batch.times, edges) / counts
            deviations = batch.times - np.repeat(means, counts)
            squares = np.add.reduceat(np.square(deviations, out=deviations), edges)
            both = np.stack([self.moments[:, own], [counts, means, squares]], axis=1)
            self.moments[:, own] = pool(*both)
        self.longest[own] = np.maximum(self.longest[own], np.maximum.reduceat(batch.times, edges))
        summary = batch.summary
        found = [*summary.counts, summary.escaped, summary.diverged, summary.unfinished]
        for outcome in range(ESCAPED, len(found) + ESCAPED):
            if found[outcome]:
                hits = np.add.reduceat(batch.outcomes == outcome, edges, dtype=np.int64)
                self.endings[own, outcome - ESCAPED] += hits


def _checked_values(problem: Problem, over: Any) -> dict[str, Array]:
    if not isinstance(over, Mapping) or not over:
        raise InputError(f'over must be a dict such as {{"f": [0, 1, 2]}}, not {brief(over)}')
    known_keys("over", over, [*problem.parameters, *_ARGUMENTS])
    values = {name: numbers_in_a_row(f"over[{name!r}]", given) for name, given in over.items()}
    if len(set(map(len, values.values()))) > 1:
        raise InputError("over: the arrays must have one length; for a grid, flatten a meshgrid")
    return values


@without_numpy_warnings
def sweep(
    problem: Problem,
    method: Method,
    *,
    over: Mapping[str, Any],
    walkers: int | float,
    seed: int | None = None,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    max_time: float | None = None,
    max_steps: int | float | None = None,
    progress: bool | None = None,
    executor: Any = None,
    devices: Sequence[int] | str | None = None,
    **unknown: Any,
) -> Sweep:
    """Runs an independent ensemble for each value.

    Args:
        over: Arrays of one length, by the names of parameters; or of kT, diffusion or a 1-D start.
            The limit is 10,000,000 values.
        walkers: How many for each value.

    The other arguments are those of `simulate`.
    """
    known_keys("sweep", unknown, keywords_of(sweep))
    problem, method = checked_problem(problem), checked_method(method)
    values = _checked_values(problem, over)
    count = len(next(iter(values.values())))
    walkers = whole("walkers", walkers, 2, 2**62 // count)
    seed = fresh_seed() if seed is None else seed
    options = Options.checked(walkers, seed, max_time, max_steps, progress)
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    hardware.require(problem)
    sums, precisions, seconds = _Sums(count, walkers, len(problem.targets)), set[str](), 0.0
    jumped = late = None
    options = dataclasses.replace(options, keep_times=False)
    for variant, own in runs_of(problem, method, values, options):
        method._tool.require(variant._system)
        if not jumped and (jumped := jumped_feature(variant._system, method)):
            warn(jumped, AccuracyWarning)
        result = sample(variant, method, hardware, own, observe=sums.add)
        if not late and (late := late_rounding(result)):
            warn(late, AccuracyWarning)
        precisions.add(result.precision)
        seconds += result.seconds
        hardware = dataclasses.replace(hardware, backend=result.backend)

    escaped, diverged, unfinished = (
        sums.endings[:, outcome - ESCAPED] for outcome in (ESCAPED, DIVERGED, UNFINISHED)
    )
    _, means, squares = np.where(escaped + diverged + unfinished, np.nan, sums.moments)
    is_heavy = sums.longest > np.maximum(_HEAVY_TIME * means, np.sqrt(_HEAVY_FRACTION * squares))
    troubles = {
        "walkers were unfinished, so there is no mean; raise max_time": unfinished > 0,
        "walkers diverged, so there is no mean; take a smaller step": diverged > 0,
        "walkers escaped for good, so there is no mean; use splitting": escaped > 0,
        "the times have a heavy tail, so stderr means nothing; confine the walkers": is_heavy,
    }
    for what, where in troubles.items():
        if where.any():
            first = ", ".join(f"{name} = {own[where.argmax()]:g}" for name, own in values.items())
            warn(f"at {where.sum()} of the values, from {first}, {what}", AccuracyWarning)
    return Sweep(
        over=values,
        mfpt=means,
        stderr=np.sqrt(squares / (walkers * (walkers - 1.0))),
        splitting=dict(zip(problem.targets, sums.endings[:, -ESCAPED:].T / walkers, strict=True)),
        unfinished=unfinished,
        diverged=diverged,
        escaped=escaped,
        walkers=walkers,
        method=method,
        seed=options.seed or 0,
        backend=hardware.backend,
        precision="+".join(sorted(precisions)),
        seconds=seconds,
    )
