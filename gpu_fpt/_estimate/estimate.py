"""The public function `estimate`: its arguments, and their checks."""

from collections.abc import Sequence
from typing import Any

from gpu_fpt._checks import PathLike, keywords_of, known_keys, one_of, truth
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
    """Finds the mean first-passage time to a relative error, choosing method, step and ensemble.

    The answer says what was done, in `strategy`, `error_source` and `diagnostics`. The logger
    "gpu_fpt" gives each decision with its reason, at the level INFO.

    Args:
        rtol: The 95% half-width to reach, as a fraction of the mean.
        time_budget: Seconds. When they are spent, it warns, and gives the accuracy reached.
            Without one, a job that would take over a day is refused.
        along: The progress coordinates of the weighted ensemble: one to three formulas that tell
            how far a walker has come. By default they are the coordinates up to three dimensions,
            and above that the distance to each target.
        rare: True or False forces or forbids the weighted ensemble. "auto" takes it where direct
            sampling would cost more.

    The other arguments are those of `simulate`.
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
    if isinstance(rare, str):
        one_of("rare, if it is not true or false,", rare, ["auto"])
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
