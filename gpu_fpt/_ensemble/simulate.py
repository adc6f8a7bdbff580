"""`simulate`: the public call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from gpu_fpt._checks import PathLike, keywords_of, known_keys, truth, whole
from gpu_fpt._ensemble.checkpoint import holding
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._ensemble.paths import points_of_each
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.sampling import late_rounding, sample, with_paths
from gpu_fpt._errors import AccuracyWarning, InputError, warn, without_numpy_warnings
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._methods.step_resolution import jumped_feature
from gpu_fpt._model.problem import Problem, checked_problem


@without_numpy_warnings
def simulate(
    problem: Problem,
    method: Method,
    *,
    walkers: int | float,
    seed: int | None = None,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    max_time: float | None = None,
    max_steps: int | float | None = None,
    keep_times: bool | None = None,
    keep_exits: bool = False,
    keep_paths: int = 0,
    first_walker: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    executor: Any = None,
    devices: Sequence[int] | str | None = None,
    **unknown: Any,
) -> Result:
    """Runs an ensemble of walkers to their targets.

    Args:
        walkers: How many.
        seed: A walker's random numbers depend only on this and its index. None draws a fresh one.
        backend: "cuda", "cpu", "numpy", or "auto" for the first of them that works.
        precision: "single", "double", or "auto" for single wherever it is safe.
        threads: For "cpu". By default all usable cores, or one for each task of an executor.
        max_time: Walkers that last longer are left unfinished.
        max_steps: The run stops with an error when a walker takes this many steps. By default
            1e8, or 1e6 on "numpy", or as many as `max_time` needs.
        keep_times: Whether to keep each walker's time and target. By default up to 1e7 walkers.
        keep_exits: Whether to keep each walker's last position, and its time and target too.
        keep_paths: Of how many walkers, the first, to keep the path.
        first_walker: The index of the first walker, to share one seed among separate runs.
        progress: Whether to show a bar on standard error. By default after two seconds.
        checkpoint: A file that keeps finished work. The same call goes on from it.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor to run on.
        devices: The GPUs to share the work: their numbers, or "all".
    """
    known_keys("simulate", unknown, keywords_of(simulate))
    options = dataclasses.replace(
        Options.checked(whole("walkers", walkers, 1, 2**62), seed, max_time, max_steps, progress),
        first_walker=whole("first_walker", first_walker, 0, 2**64 - int(walkers)),
        keep_times=None if keep_times is None else truth("keep_times", keep_times),
        keep_exits=truth("keep_exits", keep_exits),
    )
    if keep_exits and options.keep_times is False:
        raise InputError("keep_exits keeps the times too; leave keep_times out")
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    problem, method = checked_problem(problem), checked_method(method)
    if traced := min(whole("keep_paths", keep_paths, 0), options.walkers):
        points_of_each(traced, problem.dimension)
    hardware.require(problem)
    method._tool.require(problem._system)
    if jumped := jumped_feature(problem._system, method):
        warn(jumped, AccuracyWarning)
    with holding(checkpoint) as held:
        result = sample(problem, method, hardware, options, held)
    if traced:
        result = with_paths(result, hardware, options, traced)
    if late := late_rounding(result):
        warn(late, AccuracyWarning)
    if tail := result._tail_warning():
        warn(tail, AccuracyWarning)
    return result
