"""Defines `solve`, which checks its arguments, chooses a solver, and judges the answer."""

import logging
import math
from dataclasses import replace

from gpu_fpt._checks import brief, positive, truth
from gpu_fpt._display import with_error
from gpu_fpt._errors import (
    AccuracyWarning,
    InfiniteMeanError,
    InputError,
    NoAnswerError,
    warn,
    without_numpy_warnings,
)
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._model.balancing import balanced
from gpu_fpt._model.capabilities import Feature, Tool, declare, features_of, or_use
from gpu_fpt._model.few_particles import with_plain_potential
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._progress import stages
from gpu_fpt._solve.answer import Answer, Goal, Report
from gpu_fpt._solve.backward.finite_volume import FINITE_VOLUMES, FINITE_VOLUMES_1D, solve_continuum
from gpu_fpt._solve.backward.lattice import solve_lattice
from gpu_fpt._solve.backward.quadrature_1d import QUADRATURE, solve_by_quadrature
from gpu_fpt._solve.error_budget import MEAN, STD
from gpu_fpt._solve.forward.moving_boundary_1d import FORWARD_1D, solve_moving
from gpu_fpt._solve.pace import within_budget
from gpu_fpt._solve.solution import DISTRIBUTION_RTOL, Solution
from gpu_fpt._system.system import System

DEFAULT_RTOL = {1: 1e-6, 2: 1e-4, 3: 1e-3}
# Where convergence is irregular, the default goes past these only while that is cheap.
IRREGULAR_RTOL, TABLE_3D_RTOL = 1e-2, 3e-2
_USELESS = 0.3  # an error of this fraction of the mean is no answer
_LOG = logging.getLogger("gpu_fpt")
# No solver sees `Particles`, but `solve` takes them by writing them out as a formula first.
for _solver in (QUADRATURE, FINITE_VOLUMES_1D, FINITE_VOLUMES, FORWARD_1D):
    declare("solve", _solver.supports | {Feature.PARTICLES})


@without_numpy_warnings
def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    rtol: float | None = None,
    memory_limit: float = 2e9,
    progress: bool | None = None,
    max_time: float | None = None,
    time_budget: float | None = None,
) -> Solution:
    """Find first-passage statistics without sampling, in one to three dimensions.

    `solve` solves the backward equation for the mean first-passage time, its standard deviation
    and the splitting probabilities, and the Fokker-Planck equation for the distribution. Try it
    first in one to three dimensions: it has no sampling noise, and it can handle high barriers.
    In more dimensions use `estimate`, and for individual walkers use `simulate`.

    Parameters
    ----------
    problem : Problem
        The dynamics, the start and the targets. If space is unbounded, `solve` chooses where to
        cut it off.
    method : Lattice, optional
        If given, the answer is the exact result for walkers on this lattice, including the bias
        from its spacing. By default the answer is for the continuous dynamics.
    rtol : float, optional
        The relative error to reach in the mean, the standard deviation and each splitting
        probability. A probability below 0.01 is held to the same absolute error as one of 0.01.
        The default depends on the problem; see the table under Notes.
    memory_limit : float, default 2e9
        The most memory that the grid may take, in bytes.
    progress : bool, optional
        Whether to show progress on standard error. By default it appears after two seconds.
    max_time : float, optional
        In one dimension, the latest time at which you need the distribution, in the problem's
        unit of time. The distribution is then given even if the mean is infinite. If the solver
        stops at `max_time`, `Solution.mfpt` raises, and `Solution.splitting` counts only the
        walkers that have arrived by then.
    time_budget : float, optional
        A limit on the running time, in seconds. When it is spent, the call warns and returns its
        best answer so far, with the error of that answer. It returns within 1.5 times the budget
        plus 2 s. Each result that is computed later, such as `Solution.cdf`, may take as long
        again. By default there is no limit.

    Returns
    -------
    Solution
        The mean ``mfpt`` with its absolute numerical ``error``, the standard deviation, the
        splitting probabilities, the distribution and the committors.

    Raises
    ------
    InputError
        If an argument is invalid, or `solve` does not support the problem.
    NoAnswerError
        If the mean is infinite, if it cannot reach an `rtol` that you gave within
        `memory_limit`, if its error is over 30% of its value (100% for a window in a curved or
        slanted wall in three dimensions), or if `time_budget` ends before there is any answer.

    Warns
    -----
    AccuracyWarning
        If the mean misses the default `rtol`, if the standard deviation or a splitting
        probability misses `rtol`, or if `time_budget` ends before `rtol` is reached.
    PerformanceWarning
        If the call is expected to take over a minute.

    See Also
    --------
    estimate : Finds the mean by sampling, in any number of dimensions.
    simulate : Gives individual times, exit points and paths.

    Notes
    -----
    The numerical method depends on the problem. Below, "reactions" means a reactivity, killing or
    resetting, and ``t`` means formulas that depend on time. The last column is the accuracy that
    the distribution aims for; see `Solution.distribution_error`.

    ================== ================================ ============== ============ ============
    Problem            Numerical method                 Barriers up to Default rtol Distribution
    ================== ================================ ============== ============ ============
    1-D                Adaptive quadrature, in          600 kT         1e-6         1e-4
                       logarithms
    1-D with reactions Finite volumes                   600 kT         1e-6         1e-4
    1-D with ``t``     The Fokker-Planck equation, on                  1e-4         1e-4
                       nodes that move with the targets
    2-D                Finite volumes, sparse LU and    300 kT         1e-4         1e-3
                       Richardson extrapolation
    3-D                As in 2-D, but with algebraic    300 kT         1e-3         1e-2
                       multigrid
    ================== ================================ ============== ============ ============

    In one dimension, the time steps for a distribution, or for a problem with ``t``, run in
    compiled code. Compiling takes about a second, once on each machine. Without a C++ compiler,
    NumPy gives the same answer several times more slowly.

    Grids converge irregularly with profiles, corners that stick out, slanted or curved walls,
    kinks, and thin layers that lie along no axis. If you give no `rtol` for such a problem,
    `solve` refines beyond an error of 1% only while that is cheap, and warns only if it cannot
    reach 1%. For a profile in three dimensions, that figure is 3%.

    A high barrier in a three-dimensional channel that lies along no axis can take minutes. With
    formulas of ``t``, the work grows with the number of pulses or periods, and about two thousand
    can be followed. That limit does not apply if the forcing is periodic and the density settles
    into a repeating shape.

    :doc:`/theory/equations` gives the equations, and :doc:`/theory/errors` explains the error.
    The logger ``"gpu_fpt"`` reports each decision at the level ``INFO``.

    Examples
    --------
    The time to cross a barrier of 3 kT, and the probability of having crossed by t = 5:

    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> solution = fpt.solve(well)
    >>> round(solution.mfpt, 4), solution.error < 1e-6 * solution.mfpt
    (8.88, True)
    >>> round(solution.cdf(5), 2)
    0.42
    """
    problem = with_plain_potential(checked_problem(problem))
    system = problem._system
    until = math.inf if max_time in (None, math.inf) else positive("max_time", max_time)
    seconds = math.inf if time_budget in (None, math.inf) else positive("time_budget", time_budget)
    if not (method is None or isinstance(method, Lattice)):
        wanted = "a Lattice, or None for the continuous dynamics"
        other = "to sample with a method, call simulate(problem, method, walkers=...)"
        raise InputError(f"method must be {wanted}, not {brief(method)}; {other}")
    if rtol is None:
        is_3d_table = system.dimension == 3 and system.profiles
        usual = DISTRIBUTION_RTOL if system.equations.is_timed else DEFAULT_RTOL
        goal = Goal(
            usual[min(system.dimension, 3)], TABLE_3D_RTOL if is_3d_table else IRREGULAR_RTOL
        )
    else:
        goal = Goal(positive("rtol", rtol), float(rtol))
    memory_limit = positive("memory_limit", memory_limit)
    shown = None if progress is None else truth("progress", progress)

    with within_budget("solve", seconds), stages("solve", shown) as report:
        solver_for(system).require(system)
        if method is None:
            problem = balanced(problem)
            system = problem._system
        else:
            method._tool.require(system)
        try:
            if method is not None and method.rates == "adib":
                _LOG.info("solve uses the lattice's own equations, because a Lattice was given")
                answer = solve_lattice(system, method, memory_limit)
            else:
                answer = run_solver(system, goal, memory_limit, report, until)
        except NoAnswerError as refusal:
            if until == math.inf or solver_for(system) is FORWARD_1D:
                raise
            _require_forward(system, method, refusal)
            # The mean may be infinite, but the distribution up to `max_time` still exists.
            _LOG.info("solve uses the Fokker-Planck equation up to max_time, since %s", refusal)
            goal = goal if rtol else Goal(DISTRIBUTION_RTOL[1], IRREGULAR_RTOL)
            answer = solve_moving(system, goal, until)
    if method is not None and method.mean_only:
        reason = f"{method} gets only the mean time right"
        answer = replace(answer, no_spread=reason, mean_only=True)
    if answer.unresolved:
        answer = replace(answer, budget=replace(answer.budget, unresolved=math.inf))
    _log_error_budget(answer)
    _check_goal(system, answer, goal, rtol is not None, memory_limit, seconds)
    return Solution(problem, replace(answer, rtol=rtol or 0.0), seconds)


def _require_forward(system: System, method: Lattice | None, refusal: NoAnswerError) -> None:
    """Raises `refusal` if the walkers cannot be followed up to `max_time` instead.

    Where the mean is infinite, the message then says why `max_time` does not help.
    """
    if method is None and FORWARD_1D.takes(system):
        return
    if not isinstance(refusal, InfiniteMeanError):
        raise refusal
    if system.dimension > 1:
        reason = "only in one dimension"
    elif method is not None:
        reason = "only without a method"
    else:
        lacking = (kind.value for kind in features_of(system) if kind not in FORWARD_1D.supports)
        reason = f"only without {' or '.join(lacking)}"
    cause = f"{refusal.cause}. solve can stop at max_time {reason}; give max_time to simulate"
    raise InfiniteMeanError(cause, refusal.verdict) from None


def _choose_solver(system: System) -> tuple[Tool, str]:
    """Returns the solver for this kind of problem, and the choice and its reason in words."""
    if system.dimension > 1:
        return FINITE_VOLUMES, "finite volumes, because the problem has several dimensions"
    if system.equations.is_timed:
        return FORWARD_1D, "the Fokker-Planck equation, because the problem depends on time"
    if system.equations.reacts:
        return FINITE_VOLUMES_1D, "finite volumes, because walkers react, are killed or are reset"
    return QUADRATURE, "quadrature, because the problem is 1-D, steady and without reactions"


def solver_for(system: System) -> Tool:
    """Names the solver that `solve` uses for this kind of problem. It may still refuse it."""
    return _choose_solver(system)[0]


def run_solver(
    system: System, goal: Goal, memory_limit: float, report: Report, until: float = math.inf
) -> Answer:
    """Runs the solver that `solver_for` names. `report` is told of each grid, and may raise."""
    solver, choice = _choose_solver(system)
    _LOG.info("solve uses %s", choice)
    if solver in (FINITE_VOLUMES, FINITE_VOLUMES_1D):
        return solve_continuum(system, goal, memory_limit, report)
    if solver is FORWARD_1D:
        return solve_moving(system, goal, until)
    return solve_by_quadrature(system)


def _log_error_budget(answer: Answer) -> None:
    """Logs the method, and the parts of the mean's error."""
    parts = (f"{name} {part:.2g}" for name, part in answer.budget.of_mean().items())
    found = f"the mean is {answer.mean:.9g} ± {answer.mean_error:.2g} ({', '.join(parts)})"
    _LOG.info("solve, by %s: %s", answer.how, answer.no_mean or found)


def _check_goal(
    system: System, answer: Answer, goal: Goal, asked: bool, memory: float, seconds: float
) -> None:
    """Warns if the answer falls short of the goal, or raises if its mean is of no use.

    The mean is of no use if it misses an `rtol` that the user `asked` for, or if its error is a
    large part of it. The error at a window's rim is usually many times the true one, so there it
    may be as large as the mean. A user who set a time budget gets whatever was reached within it.
    """
    limit, option = f"the memory limit of {memory / 1e9:.3g} GB", "memory_limit"
    if answer.out_of_time:
        limit, option = f"the time budget of {seconds:g} s", "time_budget"
    is_limited = system.dimension > 1 or answer.out_of_time
    if answer.unresolved:
        remedy = f", within {limit}; raise {option}" if is_limited else "; make it wider"
        message = f"solve cannot resolve {answer.unresolved}{remedy}"
        if asked and not answer.out_of_time:
            raise NoAnswerError(f"{message}, or leave rtol out for an answer with no error bound")
        warn(f"{message}. The answer has no error bound", AccuracyWarning)
        return
    shortfalls = goal.shortfalls(answer.values, answer.errors, answer.irregular)
    shortfalls[MEAN] = 0 if answer.no_mean else shortfalls[MEAN]
    shortfalls[STD] = 0 if answer.no_spread else shortfalls[STD]
    if not shortfalls.max() > 1:
        return
    limit += f", as the grid has to resolve {answer.narrowest}" * bool(answer.narrowest)
    which = MEAN if shortfalls[MEAN] > 1 else int(shortfalls.argmax())
    what = [
        "a mean of ",
        "a standard deviation of ",
        *(f"P({name}) = " for name in system.target_names),
    ][which]
    obstacle = f"within {limit}; raise rtol or {option}"
    if not is_limited:
        obstacle = "on its finest grid, or with double-precision rounding; raise rtol"
        if answer.budget.of_mean().get("time_truncation", 0) > answer.mean_error / 2:
            obstacle = "because the last survivors take too long to follow; set max_time"
    reached = what + with_error(answer.values[which], answer.errors[which])
    rtol = goal.irregular_rtol if answer.irregular else goal.rtol
    message = f"solve reached {reached}, short of rtol = {rtol:g}. It cannot do better {obstacle}"
    largest_error = answer.mean * (1 if answer.has_rim else _USELESS)
    is_useless = which == MEAN and (asked or answer.mean_error > largest_error)
    if is_useless and not answer.out_of_time:
        raise NoAnswerError(message + or_use(system, "estimate"))
    is_sampling_better = which == MEAN and system.dimension == 3
    warn(message + or_use(system, "estimate") * is_sampling_better, AccuracyWarning)
