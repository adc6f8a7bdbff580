"""`estimate`: a mean to a stated accuracy, by sampling alone."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

from gpu_fpt._checks import PathLike, known_keys, one_of, positive, truth
from gpu_fpt._display import with_error
from gpu_fpt._ensemble.checkpoint import holding
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options, OutOfTime, fresh_seed
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._estimate.checkpoint import Journal
from gpu_fpt._estimate.driver import Course
from gpu_fpt._estimate.initial_step import why_not_weighted
from gpu_fpt._estimate.refinement.direct import Climber
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import check_along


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

    Args:
        rtol: The 95% half-width to reach, as a share of the mean.
        time_budget: Seconds. When they are spent, it warns, and gives the accuracy reached.
            Without one, a job that would take over a day is refused.
        along: For weighted walkers, one to three formulas that tell how far a walker has come. By
            default the coordinates up to three dimensions, and above that each target's distance.
        rare: True or False forces or forbids weighted walkers. "auto" takes them where plain
            sampling would cost more.

    The other arguments are those of `simulate`.
    """
    began = time.monotonic()
    known_keys("estimate", unknown, [*(estimate.__kwdefaults__ or ()), "rtol"])
    rtol, problem = checked_rtol(rtol), checked_problem(problem)
    weighted, formulas = _weighting(problem, rare, along)
    limits, where = (time_budget, max_steps), (backend, precision, threads, executor, devices)
    with climbing(
        problem, rtol, began, seed, limits, progress, where, checkpoint, formulas
    ) as climber:
        _follow(course := Course(climber, weighted, formulas))
    return _concluded(course)


def checked_rtol(rtol: float) -> float:
    if not positive("rtol", rtol) < 1:
        raise InputError(
            f"rtol is a share of the answer, such as 0.01, and must be below 1, not {rtol}"
        )
    return float(rtol)


@contextlib.contextmanager
def climbing(
    problem: Problem,
    rtol: float,
    began: float,
    seed: int | None,
    limits: tuple[float | None, int | float | None],
    progress: bool | None,
    where: tuple[str, str, Any, Any, Any],
    checkpoint: PathLike | None,
    along: Sequence[str] = (),
) -> Iterator[Climber]:
    """`limits` are the time budget and the most steps, and `where` the arguments of `Hardware`."""
    time_budget, max_steps = limits
    options = dataclasses.replace(
        Options.checked(0, seed, None, max_steps, progress),
        keep_times=False,
        deadline=math.inf if time_budget is None else began + positive("time_budget", time_budget),
    )
    hardware = Hardware.checked(*where)
    hardware.require(problem)
    if rtol < 3e-5 and hardware.precision == "auto":
        hardware = dataclasses.replace(hardware, precision="double")
    settings: dict[str, Any] = {"seed": options.seed, "along": list(along)}
    settings |= {"backend": hardware.backend, "precision": hardware.precision}
    with holding(checkpoint) as held:
        journal = Journal(held, problem, settings)
        if settings["seed"] is None:
            settings["seed"] = fresh_seed()
        options = dataclasses.replace(options, seed=settings["seed"])
        hardware = dataclasses.replace(
            hardware, backend=settings["backend"], precision=settings["precision"]
        )
        with journal.kept():
            yield Climber(problem, rtol, hardware, options, began, journal)


def _weighting(problem: Problem, rare: object, along: Any) -> tuple[bool | None, tuple[str, ...]]:
    if isinstance(rare, str):
        one_of("rare, if it is not true or false,", rare, ["auto"])
    weighted = None if isinstance(rare, str) else truth("rare", rare)
    if along is None:
        return weighted, ()
    if weighted is False:
        raise InputError("along is for weighted walkers, which rare=False forbids; leave one out")
    formulas = problem._formulas("along", along)
    check_along(problem._system, formulas)
    return weighted, formulas


def _follow(course: Course) -> None:
    climber, or_solve = course.climber, course.climber.or_solve
    try:
        course.run()
    except OutOfTime as cause:
        if climber.best is None:
            waited = (
                f"in {time.monotonic() - climber.began:.0f} s not even the pilot runs have finished"
            )
            lead = (
                waited if climber.options.deadline < math.inf else f"this would take days: {waited}"
            )
            context = f" ({cause})" if cause.args else course.context()
            raise NoAnswerError(f"{lead}{context}. Give a larger time_budget{or_solve}") from None
    except NeverArrived:
        may_weigh = course.rare is False and not why_not_weighted(course.system)
        raise NoAnswerError(
            "this would take days, if the mean is finite at all: a single walker reached max_steps "
            f"without arriving, as over a high barrier{course.context()}. "
            f"Raise max_steps{', or leave rare out' * may_weigh}{or_solve}"
        ) from None


def _concluded(course: Course) -> Estimate:
    climber, or_solve, rtol = course.climber, course.climber.or_solve, course.rtol
    assert climber.best is not None
    answer = course.judged(climber.best)
    answer = dataclasses.replace(answer, seconds=time.monotonic() - climber.began)
    if not answer.converged:
        reached = f"{with_error(answer.mfpt, answer.error)}, short of rtol = {rtol:g}"
        if answer.error == math.inf:
            reached = f"{answer.mfpt:.4g}, with no bound on its error"
        remedy = course.remedy if course.doubt else "; give a larger time_budget"
        if course.referee:
            or_solve += (
                f", which gives {with_error(course.referee.values[0], course.referee.errors[0])}"
            )
        advice = remedy + or_solve if remedy else or_solve.replace(", or", ";", 1)
        warn(f"estimate reached {reached}, {answer._shortfall}{advice}", AccuracyWarning)
    return answer
