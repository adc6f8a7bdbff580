"""`solve` with a reactivity, killing and resetting, and at small windows."""

import math

import numpy as np
import pytest
from cases import GROWTH, GROWTH_MEAN, PUSHED, RESET, RESET_MEAN, WINDOW, assert_mean
from generated import judge, reacting
from scipy.integrate import quad
from scipy.special import erfc, erfcx, i1, k0

import gpu_fpt as fpt
from gpu_fpt import Lattice, Problem, solve

DISC = Problem(start=(0, 0), absorbing="hypot(x, y) >= 1")
BOX = Problem(start=0, reflecting="abs(x) >= 1", killing=1)
SINK = Problem(
    start=(0, 0), reflecting="hypot(x, y) >= 1", killing="where(hypot(x, y) < 0.4, 3, 0)"
)
KNOWN = {
    "drift": (PUSHED, 3, 1e-6),
    "from the surface": (PUSHED.replace(start=1), 2, 1e-6),
    "killed and reset": (RESET, RESET_MEAN, 1e-6),
    "reset 5e8 times": (RESET.replace(killing=None, resetting=400), math.expm1(20) / 400, 1e-6),
    "a strip": (BOX.replace(killing="where(abs(x - 0.5) < 1e-4, 5000, 0)"), 2.625 - 1e-4 / 3, 1e-3),
    "noise that vanishes": (GROWTH.replace(reactivity=0.05), GROWTH_MEAN + 10, 1e-5),
    "no boundary": (Problem(start=(0, 0), killing=1e6), 1e-6, 1e-4),
    "disc": (DISC.replace(reactivity=1), 0.75, 2e-4),
    "all but a wall": (DISC.replace(reactivity=1e-4), 5000.25, 2e-4),
    "all but a target": (DISC.replace(reactivity=1e8), 0.25, 3e-3),
    "ball": (Problem(start=(0, 0, 0), absorbing="x*x + y*y + z*z >= 1", reactivity=1), 0.5, 1e-2),
    "round sink": (SINK, 1 / 3 + 1.05 / (3**0.5 * i1(0.4 * 3**0.5)), 1e-3),
    "reset outside a disc": (
        Problem(start=(2, 0), absorbing="hypot(x, y) <= 1", resetting=1),
        k0(1) / k0(2) - 1,
        1e-3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_known_means(name):
    problem, mean, rtol = KNOWN[name]
    solution = solve(problem, rtol=rtol)
    assert abs(solution.mfpt - mean) <= solution.error <= rtol * solution.mfpt


@pytest.mark.slow
@pytest.mark.parametrize(
    "arc", ["x >= cos(a)", "abs(y) <= sin(a) and x > 0", "abs(atan2(y, x)) <= a"]
)
@pytest.mark.parametrize("half", [0.03, 0.001])
def test_a_small_window(arc, half):
    problem = WINDOW.replace(absorbing=f"x**2 + y**2 >= 1 and {arc}", parameters={"a": half})
    solution = solve(problem, rtol=3e-3)
    assert abs(solution.mfpt - 0.25 + math.log(math.sin(half / 2))) <= solution.error


def test_a_window_whose_plane_runs_on_just_within_the_wall():
    problem = WINDOW.replace(absorbing="x**2 + y**2 >= 1 and 0.8*x + 0.6*y >= cos(0.007)")
    solution = solve(problem, rtol=1e-2, memory_limit=1.5e8)
    assert solution.mfpt == pytest.approx(0.25 - math.log(math.sin(0.0035)), rel=3e-4)


@pytest.mark.slow
def test_the_distribution_under_killing():
    solution, t = solve(Problem(start=0, killing="x**2")), np.array([0.01, 0.5, 2, 6])
    np.testing.assert_allclose(solution.survival(t), np.cosh(2 * t) ** -0.5, atol=1e-4)
    even = solve(BOX.replace(killing=2))
    np.testing.assert_allclose(even.pdf([1e-6, 1]), 2 * np.exp([-2e-6, -2]), atol=2e-4)


def test_the_distribution_under_resetting_and_a_reactivity():
    """Its Laplace transform follows from that of one try."""
    solution = solve(Problem(start=0, absorbing="x >= 1", resetting=3, reactivity=2))
    once = math.exp(-2) * 2 / (2 + 2)
    found = quad(lambda t: math.exp(-t) * solution.pdf(t), 0, 30, limit=200)[0]
    assert found == pytest.approx(4 * once / (1 + 3 * once), abs=5e-5)


def test_means_by_outcome_and_committors():
    solution = solve(Problem(start=0, absorbing="abs(x) >= 1", killing=4))
    assert solution.splitting["target"] == pytest.approx(1 / math.cosh(2), 1e-6)
    assert solution.mfpt_by_target["target"] == pytest.approx(math.tanh(2) / 4, 1e-5)
    assert solution.committor(0.5, "target") == pytest.approx(math.cosh(1) / math.cosh(2), 1e-3)


def test_a_reactive_surface_has_a_mean_of_its_own():
    assert solve(PUSHED).at([0.5, 1]) == pytest.approx([2.5, 2], 1e-4)


def test_a_table_with_all_three():
    x, reactions = np.linspace(-1, 1, 81), {"reactivity": 3, "killing": "x*x", "resetting": 0.5}
    formula = Problem(
        potential="x", start=0, absorbing="x >= 0.9", reflecting="x <= -1", **reactions
    )
    table = formula.replace(potential=fpt.Profile(x, x), kT=1, reflecting=None)
    assert_mean(fpt.simulate(formula, fpt.Langevin(0.01), walkers=1e5, seed=1), solve(table).mfpt)


def test_a_lattice_has_its_own_values():
    problem = DISC.replace(reactivity=2, killing="1 + x", resetting=2, force=(1, 0))
    solution = solve(problem, method := Lattice(0.3))
    assert_mean(fpt.simulate(problem, method, walkers=400_000, seed=1), solution.mfpt)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(9), 21, 62, 72, 100])
def test_generated_problems(seed):
    """In 0 and 62 a jump lies just where a link is halved, and in 72 a rate jumps at a node."""
    verdict = judge(reacting(seed), solve)
    assert verdict.word == "right", verdict


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "seed"), [*((1, n) for n in range(12)), (2, 0), (2, 1)])
def test_generated_problems_to_a_tolerance(dimension, seed):
    verdict = judge(reacting(seed, dimension), solve, rtol=1e-3 * dimension**3)
    assert verdict.word == "right", verdict


@pytest.mark.slow
def test_killing_in_open_space():
    problem = Problem(
        diffusion=0.3, start=(2.5, 0, 0), absorbing="x*x + y*y + z*z <= 1", killing=0.05
    )
    solution, caught = solve(problem, rtol=1e-2), math.exp(-1.5 / 6**0.5) / 2.5
    assert abs(solution.mfpt - 20 * (1 - caught)) <= solution.error
    assert abs(solution.splitting["target"] - caught) <= solution.splitting_error["target"]


def test_a_jump_with_a_reactivity():
    """Each side of the jump, and then the target, resists all the mass that lies behind it."""
    way = {"start": 0, "reflecting": "x <= 0", "absorbing": "x >= 1", "reactivity": 2}
    solution = solve(Problem(potential="where(x < 0.5, 0, 1)", **way))
    mean = 1 / 8 + (math.e / 4 + 1 / 8) + (math.e / 2 + 1 / 2) / 2
    assert abs(solution.mfpt - mean) <= solution.error <= 1e-6 * mean


def test_a_noise_that_jumps_with_killing():
    """The chance of arriving is a cosh within the jump, and goes on with the same slope."""
    noise = "where(abs(x) < 0.4, 1, 2)"
    solution = solve(Problem(drift=0, noise=noise, start=0, absorbing="abs(x) >= 1", killing=2))
    arrives = 1 / (math.cosh(0.8) * math.cosh(0.6) + 2 * math.sinh(0.8) * math.sinh(0.6))
    assert abs(solution.mfpt - (1 - arrives) / 2) <= solution.error <= 1e-6


def test_max_time_with_a_reactivity_and_no_mean():
    problem = Problem(diffusion=2, start=0.5, absorbing="x <= 0", reactivity=0.7)
    t = np.array([0.05, 1, 20])
    u = 0.5 / np.sqrt(8 * t)
    exact = erfc(u) - np.exp(-u * u) * erfcx(u + 0.7 * np.sqrt(t / 2))
    np.testing.assert_allclose(solve(problem, max_time=20).cdf(t), exact, atol=1e-4)


@pytest.mark.parametrize(
    ("start", "method", "reason"),
    [((0, 0), None, "only in one dimension"), (0, Lattice(0.5), "only without a method")],
)
def test_max_time_is_not_ignored_where_it_cannot_help(start, method, reason):
    with pytest.raises(fpt.NoAnswerError, match=f"mean is infinite.*max_time {reason}"):
        solve(Problem(potential="x", start=start, absorbing="x >= 1"), method, max_time=5)
