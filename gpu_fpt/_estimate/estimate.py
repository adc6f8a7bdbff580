"""The public function `estimate`: its arguments, and their checks."""

from collections.abc import Sequence
from typing import Any

from gpu_fpt._checks import PathLike, brief, keywords_of, known_keys, truth
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._errors import InputError, without_numpy_warnings
from gpu_fpt._estimate.budget import budgeted
from gpu_fpt._estimate.diagnostics import no_pilot_finished
from gpu_fpt._estimate.driver import run_stages
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._estimate.runner import open_runner
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._model.balancing import balanced, balanced_formulas
from gpu_fpt._model.few_particles import with_plain_potential
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._system.particles import Particles
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import check_progress_coordinates


@without_numpy_warnings
def estimate(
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
    along: Any = None,
    rare: bool | str = "auto",
    checkpoint: PathLike | None = None,
    **unknown: Any,
) -> Estimate:
    """Find the mean first-passage time by sampling, to a relative error that you choose.

    `estimate` chooses the method, the step size and the number of walkers. The error that it
    states covers both the sampling noise and the bias from the step size. Use it above three
    dimensions, for a problem that `solve` does not support, or to check `solve` by sampling. For
    the distribution of the times, use `solve` or `simulate`.

    Parameters
    ----------
    problem : Problem
        The dynamics, the start and the targets.
    rtol : float
        The error to reach, as a fraction of the mean, between 0 and 1. With ``rtol=0.01``, the
        half-width of the 95% confidence interval, bias included, is at most 1% of the mean. It
        does not apply to the splitting probabilities.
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
    along : formula or list of formulas, optional
        The progress coordinates of the weighted ensemble: one to three formulas of the
        coordinates that measure how far a walker has come. Giving them does not force a weighted
        ensemble. The default is the coordinates themselves in up to three dimensions, and the
        distance to each target in more.
    rare : bool or "auto", default "auto"
        Whether to use the weighted ensemble, a method for rare events. ``True`` forces it and
        ``False`` forbids it. ``"auto"`` uses it where direct sampling would be slow.
    checkpoint : str or path-like, optional
        A file in which finished work is saved every two seconds, or less often if writing is
        slow. After an interruption, the same call continues from this file.

    Returns
    -------
    Estimate
        The mean ``mfpt``, its absolute ``error`` at 95% confidence, the splitting probabilities,
        and a record of how they were found.

    Raises
    ------
    InputError
        If an argument is invalid, or ``rare=True`` is given for a problem that the weighted
        ensemble does not support.
    NoAnswerError
        If the mean is infinite, walkers do not reach a target, the job is too long to start
        without a `time_budget`, or the budget ends before there is any answer.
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
    solve : Finds the mean without sampling, in one to three dimensions.
    simulate : Runs a method and a step size that you choose.
    association_rate : Finds the rate constant of a binding site in open space.

    Notes
    -----
    :doc:`/theory/errors` explains the strategies and what the error cannot cover. In outline:

    - For a constant force it uses `Spheres`. In one dimension it uses a `Lattice` with exact
      rates wherever time steps would be slow or could miss something, as with profiles, kinks,
      narrow features, singular ends, reactions and high barriers. Neither has a step-size bias.
    - Otherwise, pilot runs choose between `Langevin` and `Lattice`. It then runs three step
      sizes, each three times as costly as the last, and bounds the bias from the differences of
      their means. It assumes the order of convergence that the kind of boundary implies (at
      worst √dt), or a lower order if the runs show one. It extrapolates to a step size of zero
      only if the differences show that order. Near edges, small targets and thin layers, its time
      steps are adaptive.
    - Where three step sizes would be slow, it samples at a single step size, and takes the error
      to be the distance of the sampled mean from the result of `solve`.
    - Where a walker would take over 1e4 steps, it uses a weighted ensemble, and chooses the bins,
      walkers and step sizes for it. The weighted ensemble does not support formulas of the time
      ``t``, killing or resetting. A one-dimensional problem with one target still uses exact
      rates, unless `along` or ``rare=True`` is given.
    - If a narrow feature, a rare region or a similar obstacle keeps sampling from reaching `rtol`,
      and `solve` does reach it, the answer is that of `solve`, and its ``strategy`` is
      ``"solve"``. This never happens with ``rare=True`` or `along`.

    To see each decision with its reason and its numbers, call
    ``logging.basicConfig(level=logging.INFO)`` first, or use ``gpu-fpt -v`` on the command line.
    The logger is named ``"gpu_fpt"``.

    Examples
    --------
    The mean time to cross a barrier of 3 kT, whose exact value is 8.880:

    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> answer = fpt.estimate(well, rtol=0.01, seed=1)
    >>> answer.converged, answer.error <= 0.01 * answer.mfpt
    (True, True)
    >>> abs(answer.mfpt - 8.880) < 2 * answer.error
    True
    """
    known_keys("estimate", unknown, keywords_of(estimate))
    tolerance, problem = Tolerance.checked(rtol), checked_problem(problem)
    weighted, formulas = _checked_weighting(problem, rare, along)
    options = Options.checked(0, seed, None, max_steps, progress)
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    with budgeted("estimate", time_budget) as budget:
        try:
            with open_runner(
                problem, tolerance, budget, hardware, options, checkpoint, formulas, _restated
            ) as runner:
                formulas = balanced_formulas(runner.problem, formulas)
                return run_stages(runner, tolerance, weighted, formulas)
        except OutOfTime as cause:  # while the problem was restated
            raise no_pilot_finished(budget, cause, None, "") from None


def _restated(problem: Problem) -> Problem:
    """Returns the problem as it is sampled. A single particle gains nothing from being a loop."""
    is_single = isinstance(problem.potential, Particles) and problem.potential.count == 1
    return balanced(with_plain_potential(problem) if is_single else problem)


def _checked_weighting(
    problem: Problem, rare: object, along: Any
) -> tuple[bool | None, tuple[str, ...]]:
    """Checks `rare` and `along`. It returns None for "auto", and the formulas as text."""
    if isinstance(rare, str) and rare != "auto":
        raise InputError(f'rare must be True, False or "auto", not {brief(rare)}')
    weighted = None if isinstance(rare, str) else truth("rare", rare)
    if along is None:
        return weighted, ()
    if weighted is False:
        raise InputError(
            "along is for the weighted ensemble, which rare=False forbids; leave one out"
        )
    formulas = problem._formulas("along", along)
    check_progress_coordinates(problem._system, formulas)
    return weighted, formulas
