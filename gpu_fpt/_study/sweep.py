"""`sweep`: an ensemble for each of many values of a parameter, all in one run."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.engine import Batch, Request
from gpu_fpt._backends.summary import ByValue, pool
from gpu_fpt._checks import Array, brief, keywords_of, known_keys, numbers_in_a_row, whole
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options, fresh_seed
from gpu_fpt._ensemble.sampling import Sampling, late_rounding, run_together
from gpu_fpt._errors import AccuracyWarning, InputError, warn, without_numpy_warnings
from gpu_fpt._methods.base import DIVERGED, ESCAPED, UNFINISHED, Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._methods.step_resolution import jumped_feature, unstable_step
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._study.curve import Sweep
from gpu_fpt._study.sweep_runs import runs_of

_ARGUMENTS = ("kT", "diffusion", "start")  # of a problem: each value of these is a run of its own
# A tail is heavy if one time holds this fraction of the variance, and is this many times the mean.
_HEAVY_FRACTION, _HEAVY_TIME = 1 / 3, 25
_MOST_RUNS_AT_ONCE, _FULL_GPU = 8, 1 << 20  # the second in walkers


class _Sums:
    """Gathers the statistics for each value of a sweep, whose walkers have consecutive indices."""

    def __init__(self, values: int, walkers: int, targets: int) -> None:
        self.walkers = walkers
        self.moments, self.longest = np.zeros((3, values)), np.zeros(values)
        self.endings = np.zeros((values, targets - ESCAPED), np.int64)  # by outcome, from ESCAPED

    def add(self, request: Request, batch: Batch) -> None:
        """Adds a chunk, which may hold the walkers of several values."""
        parts = batch.by_value
        if not parts:
            assert batch.times is not None and batch.outcomes is not None
            arrays = batch.times, batch.outcomes
            parts = (ByValue.of_times(request.first, self.walkers, *arrays, batch.summary),)
        for part in parts:
            own = slice(part.first, part.first + len(part.longest))
            with np.errstate(invalid="ignore"):
                self.moments[:, own] = pool(*np.stack([self.moments[:, own], part.moments], axis=1))
            self.longest[own] = np.maximum(self.longest[own], part.longest)
            self.endings[own] += part.endings


def _runs_at_once(hardware: Hardware, walkers: int) -> int:
    """Returns how many runs to open together. A small one leaves most of a GPU idle."""
    if hardware.backend != "cuda" or hardware.executor is not None:
        return 1
    return min(-(-_FULL_GPU // walkers), _MOST_RUNS_AT_ONCE)


def _checked_values(problem: Problem, over: Any) -> dict[str, Array]:
    if not isinstance(over, Mapping) or not over:
        raise InputError(f'over must be a dict such as {{"f": [0, 1, 2]}}, not {brief(over)}')
    known_keys("over", over, [*problem.parameters, *_ARGUMENTS])
    values = {name: numbers_in_a_row(f"over[{name!r}]", given) for name, given in over.items()}
    if len(set(map(len, values.values()))) > 1:
        raise InputError(
            "over: the arrays must all have the same length, as they vary together; for a grid of "
            "values, flatten the arrays of numpy.meshgrid"
        )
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
    """Run an independent ensemble of walkers for each value of a parameter.

    Use `sweep` for a curve of the mean first-passage time or the splitting probabilities against a
    parameter. It can run all the values together, which keeps a GPU busier than a loop over
    `simulate` does. It keeps no individual times, and does not measure the bias from the step
    size.

    Parameters
    ----------
    problem : Problem
        The problem. The values in `over` replace its own.
    method : Langevin, Lattice or Spheres
        The rule by which walkers move. Its step size is the same for every value.
    over : dict of str to array_like
        The values, by name, as arrays, lists or ranges of up to 10,000,000 numbers. A name is one
        of the problem's ``parameters``, or ``"kT"``, ``"diffusion"``, or in one dimension
        ``"start"``. Several names vary together, so their arrays must have the same length. For a
        grid of values, flatten the arrays of ``numpy.meshgrid``.
    walkers : int
        The number of walkers for each value, at least 2.
    seed : int, optional
        The seed of the random numbers, from 0 to 2⁶⁴ - 1. By default a fresh one is drawn, and
        the answer records it.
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
    max_time : float, optional
        The longest simulated time, in the problem's unit of time. A walker that has not ended by
        then is counted as unfinished. By default there is no limit.
    max_steps : int, optional
        The run stops with an error when a walker has taken this many steps. The default is 1e8,
        or 1e6 on the ``"numpy"`` back end, or more if `max_time` needs more.
    progress : bool, optional
        Whether to show progress on standard error. By default it appears after two seconds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the walkers on the workers of this executor. By default they run in this process.
    devices : sequence of int or "all", optional
        The numbers of this machine's GPUs that share the work. This selects the ``"cuda"`` back
        end, and cannot be combined with `executor`. The default is CuPy's current device.

    Returns
    -------
    Sweep
        Arrays of the means, their standard errors and the splitting probabilities, with one entry
        for each value.

    Raises
    ------
    InputError
        If an argument is invalid, or the method does not support the problem.
    NoAnswerError
        If a walker reaches `max_steps`.
    BackendError
        If the chosen back end cannot run here.

    Warns
    -----
    AccuracyWarning
        If walkers are unfinished, escaped or diverged at some value, whose mean is then NaN. Also
        if the times have a heavy tail, a step can jump over a narrow feature or is unstable in the
        start's well, or single precision cannot follow a time-dependent formula.
    PerformanceWarning
        If the walkers have to run on a slower back end than they could.

    See Also
    --------
    simulate : Runs one ensemble, and keeps its times.
    study : Varies the method instead of the problem.

    Notes
    -----
    With `Langevin`, and with `Lattice` at its default ``rates="adib"``, all values of
    ``parameters`` share one run. If walkers escape differently at different values, each stretch
    of consecutive values at which they escape alike shares a run. Any other sweep takes one run
    for each value, and a GPU has up to eight of those open at once.

    Examples
    --------
    The time to cross a barrier of 2 kT and of 3 kT. The exact means are 5.13 and 8.88.

    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> curve = fpt.sweep(well, fpt.Langevin(dt=0.005), over={"h": [2, 3]}, walkers=50_000, seed=1)
    >>> curve.mfpt.round()
    array([5., 9.])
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
    too_long = late = None
    options = dataclasses.replace(options, keep_times=False)
    runs = runs_of(problem, method, values, options)
    while together := list(itertools.islice(runs, _runs_at_once(hardware, walkers))):
        for variant, _ in together:
            method._tool.require(variant._system)
            if not too_long and (too_long := jumped_feature(variant._system, method)):
                warn(too_long, AccuracyWarning)
        samplings = [
            Sampling(variant, method, hardware, own, observe=sums.add, walkers_per_value=walkers)
            for variant, own in together
        ]
        results = run_together(samplings, options.progress)
        for result in results:
            if not (too_long or result.diverged) and (
                too_long := unstable_step(result.problem._system, method)
            ):
                warn(too_long, AccuracyWarning)
            if not late and (late := late_rounding(result)):
                warn(late, AccuracyWarning)
            precisions.add(result.precision)
        seconds += max(result.seconds for result in results)
        hardware = dataclasses.replace(hardware, backend=results[0].backend)

    escaped, diverged, unfinished = (
        sums.endings[:, outcome - ESCAPED] for outcome in (ESCAPED, DIVERGED, UNFINISHED)
    )
    _, means, squares = np.where(escaped + diverged + unfinished, np.nan, sums.moments)
    is_heavy = sums.longest > np.maximum(_HEAVY_TIME * means, np.sqrt(_HEAVY_FRACTION * squares))
    troubles = {
        "walkers were unfinished, so there is no mean; raise max_time": unfinished > 0,
        "walkers diverged, so there is no mean; take a smaller dt or spacing": diverged > 0,
        "walkers escaped for good, so there is no mean; read splitting instead": escaped > 0,
        "the times have a heavy tail, so stderr is unreliable; add a reflecting wall": is_heavy,
    }
    for what, where in troubles.items():
        if where.any():
            first = ", ".join(f"{name} = {own[where.argmax()]:g}" for name, own in values.items())
            warn(f"at {where.sum()} of the values (the first is {first}), {what}", AccuracyWarning)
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
