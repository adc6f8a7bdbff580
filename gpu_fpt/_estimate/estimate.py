"""`estimate`: a mean to a stated accuracy, by sampling alone."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

from gpu_fpt._checks import known_keys, positive, truth, whole
from gpu_fpt._display import with_error
from gpu_fpt._ensemble.hardware import Hardware
from gpu_fpt._ensemble.options import Options, checked_seed, fresh_seed
from gpu_fpt._ensemble.sampling import NeverArrived, OutOfTime
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._estimate.answer import Estimate
from gpu_fpt._estimate.climber import Climber
from gpu_fpt._estimate.course import Course
from gpu_fpt._model.problem import Problem, checked_problem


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
    **unknown: Any,
) -> Estimate:
    """Finds the mean first-passage time to a relative error, choosing method, step and ensemble.

    Args:
        rtol: The 95% half-width to reach, as a share of the mean.
        time_budget: Seconds. When they are spent, it warns, and gives the accuracy reached.
            Without one, a job that would take over a day is refused.

    The other arguments are those of `simulate`.
    """
    began = time.monotonic()
    known_keys("estimate", unknown, [*(estimate.__kwdefaults__ or ()), "rtol"])
    if not positive("rtol", rtol) < 1:
        raise InputError(
            f"rtol is a share of the mean, such as 0.01, and must be below 1, not {rtol}"
        )
    seed = checked_seed(seed)
    options = Options(
        walkers=0,
        seed=fresh_seed() if seed is None else seed,
        max_steps=None if max_steps is None else whole("max_steps", max_steps, 1, 2**62),
        keep_times=False,
        progress=None if progress is None else truth("progress", progress),
        deadline=math.inf if time_budget is None else began + positive("time_budget", time_budget),
    )
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    if rtol < 3e-5 and precision == "auto":
        hardware = dataclasses.replace(hardware, precision="double")
    climber = Climber(checked_problem(problem), float(rtol), hardware, options, began)
    course, or_solve = Course(climber), climber.or_solve
    try:
        course.run()
    except OutOfTime:
        if climber.best is None:
            waited = f"in {time.monotonic() - began:.0f} s not even the pilot runs have finished"
            lead = waited if time_budget else f"this would take days: {waited}"
            raise NoAnswerError(
                f"{lead}{course.context()}. Give a larger time_budget{or_solve}"
            ) from None
    except NeverArrived:
        raise NoAnswerError(
            "this would take days, if the mean is finite at all: a single walker reached max_steps "
            f"without arriving, as over a high barrier{course.context()}. Raise max_steps{or_solve}"
        ) from None
    assert climber.best is not None
    answer = dataclasses.replace(course.judged(climber.best), seconds=time.monotonic() - began)
    if not answer.converged:
        reached = f"{with_error(answer.mfpt, answer.error)}, short of rtol = {rtol:g}"
        if answer.error == math.inf:
            reached = f"{answer.mfpt:.4g}, with no bound on its error"
        cure = course.cure if course.doubt else "; give a larger time_budget"
        if course.referee:
            or_solve += (
                f", which gives {with_error(course.referee.values[0], course.referee.errors[0])}"
            )
        advice = cure + or_solve if cure else or_solve.replace(", or", ";", 1)
        warn(f"estimate reached {reached}, {answer._shortfall}{advice}", AccuracyWarning)
    return answer
