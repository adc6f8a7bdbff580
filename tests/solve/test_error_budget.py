"""The stated error is the sum of named parts, and `solve` logs them with its choice of solver."""

import logging
import math
import pickle

import numpy as np
import pytest
from cases import HARMONIC, LINEAR, ONCOMING, RESET, SQUARE

import gpu_fpt as fpt
from gpu_fpt import Lattice, Problem, solve
from gpu_fpt._errors import InfiniteMeanError
from gpu_fpt._solve.backward.grid_extrapolation import Convergence, grid_limit
from gpu_fpt._solve.error_budget import ErrorBudget

STRIP = Problem(start=0, reflecting="abs(x) >= 1", killing="where(abs(x - 0.5) < 0.1, 5, 0)")
CONFINED = Problem(potential="x**2 + y**2", start=(0, 0), absorbing="x >= 1")


def test_the_parts_add_up():
    budget = ErrorBudget(np.array([1.0, 2, 3]), rounding=0.5, thin_layers=np.array([0, 1, 0]))
    assert budget.total.tolist() == [1.5, 3.5, 3.5]
    assert budget.of_mean() == {"discretisation": 1, "rounding": 0.5}


@pytest.mark.parametrize(
    ("problem", "options", "choice", "parts"),
    [
        (HARMONIC, {}, "quadrature, because", {"rounding"}),
        (SQUARE, {}, "several dimensions", {"discretisation", "rounding"}),
        (CONFINED, {"rtol": 1e-2}, "several dimensions", {"discretisation", "domain_truncation"}),
        (RESET, {}, "are killed or are reset", {"discretisation", "rounding"}),
        (STRIP, {"rtol": 1e-2}, "are killed", {"rate_sampling"}),
        (ONCOMING, {"rtol": 1e-2}, "depends on time", {"discretisation", "time_truncation"}),
        (SQUARE, {"method": Lattice(0.25)}, "a Lattice was given", {"rounding"}),
    ],
)
def test_the_solver_and_the_budget_are_logged(problem, options, choice, parts, caplog):
    with caplog.at_level(logging.INFO, "gpu_fpt"):
        solution = solve(problem, **options)
    budget = solution._answer.budget.of_mean()
    assert parts <= set(budget) and min(budget.values()) > 0
    assert sum(budget.values()) == pytest.approx(solution.error, rel=1e-12)
    assert choice in caplog.messages[0]
    assert all(f"{name} {part:.2g}" in caplog.messages[-1] for name, part in budget.items())


def test_an_unresolved_feature_is_an_infinite_part():
    sheet = "12*exp(-((x + y + z - 0.5)/1e-4)**2)"
    problem = Problem(potential=sheet, start=(0, 0, 0), absorbing="x*x + y*y + z*z >= 1")
    with pytest.warns(fpt.AccuracyWarning, match="cannot resolve"):
        solution = solve(problem, memory_limit=4e7)
    assert solution.error == solution._answer.budget.of_mean()["unresolved"] == math.inf


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", Convergence)
def test_the_discretisation_error_holds_at_first_and_second_order(kind, order):
    refinements, exact = [2, 4, 8, 16], np.array([1, 1, 0.5])
    values = [exact + 0.1 / refinement**order for refinement in refinements]
    limit = grid_limit(refinements, values, [0] * 4, kind)
    assert (np.abs(limit.values - exact) <= limit.errors).all() and limit.errors.max() < 0.02


@pytest.mark.parametrize(
    "problem",
    [
        Problem(start=(0, 0), absorbing="x >= 2", reflecting="x**2 + y**2 >= 1"),
        Problem(potential="x", start=(0, 0), absorbing="x >= 1"),
        LINEAR.replace(potential="x + 1e-30*t*x"),
    ],
    ids=["shut in", "wandering", "wandering in time"],
)
def test_an_infinite_mean_has_one_type_of_error(problem):
    with pytest.raises(InfiniteMeanError, match="the mean is infinite") as caught:
        solve(problem)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_grids_that_are_far_apart_bound_nothing():
    """Under a strong circulation each grid gives several times the last, far below the limit."""
    values = [np.array([mean, mean, 1]) for mean in (5.1, 34.8, 461.5)]
    assert grid_limit([8, 16, 32], values, [0] * 3, Convergence.SMOOTH).errors[0] == math.inf


def test_a_spread_that_hardly_changes_is_no_better_than_its_mean():
    """These are from a slanted barrier, whose standard deviation is 0.3243528 by quadrature."""
    grids = [(0.2969301, 0.3243766), (0.2969807, 0.3243678), (0.2970031, 0.3243722)]
    values = [np.array([*moments, 1]) for moments in grids]
    limit = grid_limit([2, 4, 8], values, [0] * 3, Convergence.UNEVEN)
    assert abs(limit.values[1] - 0.3243528) <= limit.errors[1] < 1e-4
