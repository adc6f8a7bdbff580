"""`solve`: the backward equation, with no sampling."""

import dataclasses

from gpu_fpt._checks import brief, positive
from gpu_fpt._display import with_error
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._landscape.features import or_use
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._solve.solution import Solution
from gpu_fpt._solve.solve_grid import FINITE_VOLUMES, solve_continuum, solve_lattice
from gpu_fpt._solve.solve_line import QUADRATURE, solve_line

DEFAULT_RTOL = {1: 1e-6, 2: 1e-4, 3: 1e-3}
FIRST_ORDER_RTOL = 1e-2  # with corners or slanted walls, there is a warning only beyond this


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    memory_limit: float = 2e9,
) -> Solution:
    """Finds the mean first-passage time without sampling, in one to three dimensions.

    Args:
        method: A `Lattice`, for that lattice's own exact values. Otherwise the continuum limit.
        rtol: The relative error to refine to. It is an error if that is out of reach. By default
            1e-6, 1e-4 or 1e-3 by dimension, and only a warning.
        memory_limit: In bytes, for the grid.
    """
    system = checked_problem(problem)._system
    geometry = system.geometry
    (QUADRATURE if system.dimension == 1 else FINITE_VOLUMES).require(system)
    if method is not None and not isinstance(method, Lattice):
        raise InputError(
            f"method must be a Lattice, or None for the continuum, not {brief(method)}"
        )
    if method is not None:
        method._tool.require(system)
    wanted = DEFAULT_RTOL[system.dimension] if rtol is None else positive("rtol", rtol)
    memory_limit = positive("memory_limit", memory_limit)

    if method is not None and method.rates == "adib":
        answer = solve_lattice(system, method, memory_limit)
    elif system.dimension == 1:
        answer = solve_line(system)
    else:
        answer = solve_continuum(system, wanted, memory_limit)
    if method is not None and method.mean_only:
        answer = dataclasses.replace(
            answer, second_moment=f"{method} gets only the mean time right"
        )

    if (
        rtol is None
        and system.dimension > 1
        and (geometry.has_corners or geometry.has_slanted_walls)
    ):
        wanted = FIRST_ORDER_RTOL
    if answer.error > wanted * answer.mean:
        limit = (
            f"the memory limit of {memory_limit / 1e9:.3g} GB"
            if system.dimension > 1
            else "double precision"
        )
        message = (
            f"solve reached {with_error(answer.mean, answer.error)}, short of rtol = {wanted:g}, "
            f"which cannot be had within {limit}; raise rtol or memory_limit"
            + or_use(system, "estimate")
        )
        if rtol is not None or answer.error > 0.3 * answer.mean:
            raise NoAnswerError(message)
        warn(message, AccuracyWarning)
    return Solution(problem, answer)
