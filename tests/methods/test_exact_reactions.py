"""The lattice with exact rates, with killing, resetting and a finite reactivity."""

import math

import numpy as np
import pytest
from cases import PUSHED, RESET, RESET_MEAN, assert_mean, assert_share
from scipy.special import gamma

import gpu_fpt as fpt
from gpu_fpt import Lattice, Problem, simulate
from gpu_fpt._landscape.one_d.reactions import reacting_mean

E2 = math.exp(2)
WALLED = Problem(start=0, reflecting="x <= 0", absorbing="x >= 2")
JUMP = WALLED.replace(potential="where(x > 0.5, 2, 0)", absorbing="x >= 1", reactivity=2)
JUMP_MEAN = (1 + E2) / 2  # the resistance of each part and of the surface, times the mass behind
POINT_SINK = math.pi**0.5  # the integral of the Gaussian below
KNOWN = {
    "reactivity": (PUSHED, 3),
    "from the surface": (PUSHED.replace(start=1), 2),
    "jump": (JUMP, JUMP_MEAN),
    "reset and killed": (RESET, RESET_MEAN),
    "in SI units": (
        Problem(start=0, diffusion=1e-9, absorbing="x >= 1e-9", resetting=3e9, killing=1e9),
        1e-9 * RESET_MEAN,
    ),
    "seldom arrives": (Problem(start=0, absorbing="x >= 1", resetting=900), math.expm1(30) / 900),
    "driven away": (Problem(start=0, force=-1, absorbing="x >= 1", killing=2), (1 - 1 / E2) / 2),
    "strong sink": (WALLED.replace(killing="where(x > 1, 1e12, 0)"), 0.5 + 1e-6),
    "thin sink": (
        WALLED.replace(killing="1e8*exp(-((x - 1)/1e-8)**2)"),
        0.5 + 1.5 / (1 + POINT_SINK),
    ),
    # The integral of Cameron and Martin's survival, 1 / sqrt(cosh(2 t)).
    "no boundary": (Problem(start=0, killing="x**2"), gamma(0.25) ** 2 / (32 * math.pi) ** 0.5),
    # From the middle of a plain half, whose ends lead into a half with the rate 4.
    "ring": (
        Problem(start=0.5, periodic={"x": (0, 2)}, killing="where(x > 1, 4, 0)"),
        1 / 8 + 1 / 4 + 1 / (4 * math.tanh(1)),
    ),
    "a start near another's cut-off": (
        Problem(start=[[0], [55]], absorbing="x >= 55.5", killing=1),
        1 - math.exp(-0.5) / 2,
    ),
}


@pytest.mark.parametrize(("problem", "mean"), KNOWN.values(), ids=KNOWN)
def test_the_mean_is_exact_at_any_spacing(problem, mean):
    assert reacting_mean(problem._system) == pytest.approx(mean, rel=1e-7)
    length = 1e-9 if mean < 1e-8 else 1
    for spacing in (0.37 * length, 5 * length):
        method = Lattice(spacing, rates="exact")
        assert_mean(simulate(problem, method, walkers=20_000, seed=1, backend="numpy"), mean)


@pytest.mark.slow
def test_the_splitting_is_exact(backend):
    """The chance u of a target has u'' = 4 u, and u' = 1 - u where that target has κ = 1."""
    problem = Problem(
        start=0.4,
        absorbing={"low": "x <= 0", "high": "x >= 1"},
        reactivity={"high": 1},
        killing={"slow": 1, "fast": 3},
    )
    method = Lattice(0.25, rates="exact")
    result = simulate(problem, method, walkers=50_000, seed=1, backend=backend, keep_exits=True)
    scale = 2 * math.cosh(2) + math.sinh(2)
    low, high = (2 * math.cosh(1.2) + math.sinh(1.2)) / scale, math.sinh(0.8) / scale
    killed = 1 - low - high
    for target, chance in enumerate([low, high, killed / 4, 3 * killed / 4]):
        assert_share((result.outcomes == target).sum(), result.walkers, chance)
    places = [np.unique(result.exits[result.outcomes == own].round(5)).tolist() for own in range(3)]
    assert places == [[0], [1], pytest.approx([0.15, 0.4, 0.65, 0.9])]


def test_a_trap_that_few_walkers_enter_is_in_the_mean():
    problem = Problem(
        start=0.5,
        potential="where(x < -0.5, -30, where(x < 0, 15, 0))",
        reflecting="x <= -1",
        absorbing="x >= 1",
        reactivity=4,
    )
    behind = (math.exp(30) + math.exp(-15)) / 2
    result = simulate(problem, Lattice(0.2, "exact"), walkers=40_000, seed=1, backend="numpy")
    assert_mean(result, behind / 2 + 3 / 8 + (behind + 1) / 4)


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"killing": "where(abs(x - 0.3) < 1e-3, -1, 1)"}, fpt.InputError, "not negative"),
        ({"killing": "exp(-x**2)", "reflecting": None}, fpt.NoAnswerError, "fades too fast"),
        ({"reactivity": 0}, fpt.NoAnswerError, "mean is infinite"),
        ({"killing": 1, "force": "1e7", "potential": None}, fpt.NoAnswerError, "use Langevin"),
    ],
    ids=str,
)
def test_what_it_cannot_tabulate_is_refused(fields, error, message):
    with pytest.raises(error, match=message):
        simulate(WALLED.replace(**fields), Lattice(0.2, "exact"), walkers=10, backend="numpy")


@pytest.mark.parametrize("name", ["jump", "thin sink"])
def test_estimate_takes_a_jump_or_a_thin_sink_with_reactions(name):
    problem, mean = KNOWN[name]
    found = fpt.estimate(problem, rtol=0.02, seed=1, backend="numpy")
    assert found.error_source == "exact"
    assert abs(found.mfpt - mean) < 2 * found.error < 0.041 * mean
