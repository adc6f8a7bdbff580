"""`solve`: the backward equation, with no sampling."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from gpu_fpt._checks import brief, positive, truth
from gpu_fpt._display import with_error
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._model.capabilities import Tool, or_use
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._progress import stages
from gpu_fpt._solve.backward.finite_volume import FINITE_VOLUMES, solve_continuum
from gpu_fpt._solve.backward.lattice import solve_lattice
from gpu_fpt._solve.backward.quadrature_1d import QUADRATURE, solve_line
from gpu_fpt._solve.forward.moving_boundary_1d import FORWARD_1D, solve_moving
from gpu_fpt._solve.solution import DISTRIBUTION_RTOL, Answer, Goal, Solution
from gpu_fpt._system.system import System

DEFAULT_RTOL = {1: 1e-6, 2: 1e-4, 3: 1e-3}
# Where convergence is irregular, the default goes past these only while that is cheap.
IRREGULAR_RTOL, TABLE_3D_RTOL = 1e-2, 3e-2
_USELESS = 0.3  # an error of this share of the mean is no answer


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    memory_limit: float = 2e9,
    progress: bool | None = None,
    max_time: float | None = None,
) -> Solution:
    """Finds the mean first-passage time without sampling, in one to three dimensions.

    Args:
        method: A `Lattice`, for that lattice's own exact values. Otherwise the continuum limit.
        rtol: The relative error to refine the mean, `std` and `splitting` to. It is an error if
            the mean's is out of reach. By default 1e-6, 1e-4 or 1e-3 by dimension, and then only
            a warning.
        memory_limit: In bytes, for the grid.
        progress: Whether to show the work on standard error. By default after two seconds.
        max_time: In one dimension: the distribution is needed only this far, and the mean may be
            missing or infinite.
    """
    system = checked_problem(problem)._system
    until = math.inf if max_time in (None, math.inf) else positive("max_time", max_time)
    is_timed = system.equations.is_timed
    solver_for(system).require(system)
    if method is not None and not isinstance(method, Lattice):
        raise InputError(
            f"method must be a Lattice, or None for the continuum, not {brief(method)}"
        )
    if method is not None:
        method._tool.require(system)
    if rtol is None:
        measured = system.dimension == 3 and system.profiles
        usual = DISTRIBUTION_RTOL[1] if is_timed else DEFAULT_RTOL[system.dimension]
        goal = Goal(usual, TABLE_3D_RTOL if measured else IRREGULAR_RTOL)
    else:
        goal = Goal(positive("rtol", rtol), float(rtol))
    memory_limit = positive("memory_limit", memory_limit)

    with stages("solve", None if progress is None else truth("progress", progress)) as report:
        if method is not None and method.rates == "adib":
            answer = solve_lattice(system, method, memory_limit)
        else:
            try:
                answer = run_solver(system, goal, memory_limit, report, until)
            except NoAnswerError:
                if until == math.inf or method is not None or solver_for(system) is not QUADRATURE:
                    raise
                # The mean may be infinite, but the distribution up to `max_time` still exists.
                FORWARD_1D.require(system)
                goal = goal if rtol else Goal(DISTRIBUTION_RTOL[1], IRREGULAR_RTOL)
                answer = solve_moving(system, goal, until)
    if method is not None and method.mean_only:
        answer = dataclasses.replace(
            answer, no_spread=f"{method} gets only the mean time right", mean_only=True
        )
    answer = dataclasses.replace(answer, rtol=rtol or 0.0)
    return Solution(problem, _judged(system, answer, goal, rtol is not None, memory_limit))


def solver_for(system: System) -> Tool:
    """Names the solver that `solve` uses for this kind of problem. It may still refuse it."""
    is_timed = system.equations.is_timed
    if system.dimension > 1 or (system.equations.reacts and not is_timed):
        return FINITE_VOLUMES
    return FORWARD_1D if is_timed else QUADRATURE


def run_solver(
    system: System,
    goal: Goal,
    memory_limit: float,
    report: Callable[[str], None],
    until: float = math.inf,
) -> Answer:
    """Runs the solver that `solver_for` names. `report` is told of each grid, and may raise."""
    solver = solver_for(system)
    if solver is FINITE_VOLUMES:
        return solve_continuum(system, goal, memory_limit, report)
    return solve_moving(system, goal, until) if solver is FORWARD_1D else solve_line(system)


def _judged(system: System, answer: Answer, goal: Goal, asked: bool, memory_limit: float) -> Answer:
    """Says where the answer falls short of the goal."""
    limit = f"the memory limit of {memory_limit / 1e9:.3g} GB"
    if answer.unresolved:
        remedy = f", within {limit}; raise memory_limit" if system.dimension > 1 else "; widen it"
        message = f"solve cannot resolve {answer.unresolved}{remedy}"
        if asked:
            raise NoAnswerError(f"{message}, or leave rtol out for an answer with no error bound")
        warn(f"{message}. The answer has no error bound", AccuracyWarning)
        return dataclasses.replace(answer, errors=answer.errors + float("inf"))
    shortfalls = goal.shortfalls(answer.values, answer.errors, answer.irregular)
    shortfalls[:2] = np.where([answer.no_mean is None, answer.no_spread is None], shortfalls[:2], 0)
    if not shortfalls.max() > 1:
        return answer
    limit += f", as the grid has to resolve {answer.narrowest}" * bool(answer.narrowest)
    which = 0 if shortfalls[0] > 1 else int(shortfalls.argmax())
    what = ["", "a std of ", *(f"P({name}) = " for name in system.target_names)][which]
    message = (
        f"solve reached {what}{with_error(answer.values[which], answer.errors[which])}, short of "
        f"rtol = {goal.irregular_rtol if answer.irregular else goal.rtol:g}, which cannot be had "
        + (
            f"within {limit}; raise rtol or memory_limit"
            if system.dimension > 1
            else "on the finest grid or in double precision; raise rtol"
        )
    )
    if which == 0 and (asked or answer.errors[0] > _USELESS * answer.values[0]):
        raise NoAnswerError(message + or_use(system, "estimate"))
    warn(message, AccuracyWarning)
    return answer
