"""`solve` where a noise vanishes, a drift blows up, or a field is valid only where walkers go."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma, hyp1f1, hyperu, i0

import gpu_fpt as fpt
from gpu_fpt import Problem, solve

ROOT = "sqrt(2*max(x, 0))"
NEURON = Problem(
    drift="(-(x + 65) + 2*exp((x + 50)/2) + 14)/10", noise=1.8**0.5, start=-65, absorbing="x >= 0"
)


def assert_holds(problem, mean, rtol):
    solution = solve(problem, rtol=rtol)
    assert abs(solution.mfpt - mean) <= solution.error


def feller(level, dimension=1, **way):
    """dx = (level - x) dt + √(2x) dW, killed at the rate 0.7. It solves Kummer's equation."""
    drift, noise, start = [f"{level} - x", "-y"], [ROOT, 1], [0.3, 0]
    some = slice(dimension)
    return Problem(drift=drift[some], noise=noise[some], start=start[some], killing=0.7, **way)


def test_genetic_drift_with_killing():
    """The killing rate is 8 D, so each chance of arriving is a sinh."""
    problem = Problem(
        drift=0,
        noise="sqrt(max(x*(1 - x), 0))",
        start=0.3,
        absorbing={"loss": "x <= 0", "fix": "x >= 1"},
        killing="max(4*x*(1 - x), 0)",
    )
    solution, k = solve(problem), 8**0.5

    def green(y):
        near, far = sorted([y, 0.3])
        return 2 * math.sinh(k * near) * math.sinh(k * (1 - far)) / (k * math.sinh(k) * y * (1 - y))

    assert abs(solution.mfpt - quad(green, 0, 1, points=[0.3])[0]) <= solution.error < 1e-6
    fixed = math.sinh(0.3 * k) / math.sinh(k)
    assert abs(solution.splitting["fix"] - fixed) <= solution.splitting_error["fix"]


@pytest.mark.slow
@pytest.mark.parametrize(("level", "dimension"), [(-0.5, 1), (0.9, 1), (0.5, 2)])
def test_a_target_where_the_noise_vanishes(level, dimension):
    arrives = hyperu(0.7, level, 0.3) * gamma(1.7 - level) / gamma(1 - level)
    problem = feller(level, dimension, absorbing="x <= 0")
    assert_holds(problem, (1 - arrives) / 0.7, 1e-6 if dimension == 1 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "dimension", "way"),
    [
        (0.05, 1, {"reflecting": "x <= 0"}),
        (2, 1, {"absorbing": "x >= 1 or x <= 0"}),
        (0.3, 2, {"reflecting": "x <= 0"}),
        (2, 2, {}),
    ],
    ids=["gathering", "a target out of reach", "gathering in 2-D", "no wall in 2-D"],
)
def test_an_end_where_the_noise_vanishes(level, dimension, way):
    arrives = hyp1f1(0.7, level, 0.3) / hyp1f1(0.7, level, 1)
    problem = feller(level, dimension, **{"absorbing": "x >= 1"} | way)
    assert_holds(problem, (1 - arrives) / 0.7, 1e-6 if dimension == 1 else 1e-4)


@pytest.mark.parametrize(("growth", "rate", "rtol"), [(-2, 1, 1e-6), (0.45, 0.01, 0.02)])
def test_geometric_motion_that_only_resets_bring_back(growth, rate, rtol):
    problem = Problem(drift=f"{growth}*x", noise="x", start=1, absorbing="x >= 2", resetting=rate)
    speed = growth - 0.5  # of ln x
    once = 2 ** (speed - math.sqrt(speed**2 + 2 * rate))
    assert_holds(problem, (1 - once) / (once * rate), rtol)


@pytest.mark.parametrize(
    "fields",
    [
        {"potential": "-log(abs(x))", "start": 0.5},
        {"force": "1/x", "start": 0.5},
        {"force": ["1/x", "-y"], "start": (0.5, 0)},
    ],
)
def test_walkers_do_not_pass_the_axis_of_a_radial_coordinate(fields):
    problem = Problem(absorbing="x >= 1", killing=1, **fields)
    assert_holds(problem, 1 - i0(0.5) / i0(1), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0, 30])
def test_the_distribution_under_a_drift_that_blows_up(threshold):
    """From -30 the rest takes under 1e-3, and the drift there is still mild."""
    solution, t = solve(NEURON.replace(absorbing=f"x >= {threshold}")), np.array([30, 60])
    mild = solve(NEURON.replace(absorbing="x >= -30"))
    np.testing.assert_allclose(solution.cdf(t), mild.cdf(t), atol=1e-4)
    np.testing.assert_allclose(solution.cdf(t), [0.2912, 0.7863], atol=1e-4)


@pytest.mark.slow
def test_a_drift_that_blows_up_at_both_ends():
    """The time from 10 to 1000 is all but certain, so it only shifts the distribution."""
    far, near = (
        solve(Problem(drift="x**2 + 0.1", noise=1, start=-end, absorbing=f"x >= {end}"))
        for end in (1000, 10)
    )
    t, shift = np.array([2, 4, 10]), 2 * quad(lambda x: 1 / (x * x + 0.1), 10, 1000)[0]
    np.testing.assert_allclose(far.cdf(t + shift), near.cdf(t), atol=2e-4)


def test_a_few_survivors_that_hold_most_of_the_mean():
    """Walkers seldom climb to the well at the wall, and wait there for 1e19."""
    energy = "where(x > 1, 35*(2 - x), 35 + 50*(x - 1))"
    solution = solve(Problem(potential=energy, start=1.98, reflecting="x <= 0", absorbing="x >= 2"))
    resistance = math.exp(35) * (1 / 35 + 1 / 50)
    enters, wait = math.expm1(0.7) / 35 / resistance, math.exp(15) / 50 * resistance
    t = wait * np.array([1e-3, 1, 3])
    np.testing.assert_allclose(solution.survival(t), enters * np.exp(-t / wait), rtol=1e-3)


@pytest.mark.parametrize(
    ("fields", "mean"),
    [
        ({"potential": "3*y*y + 0.01*sqrt(3.2 - y)"}, 0.5),
        ({"potential": "3*y*y", "diffusion": [1, "1 - y/4"]}, 0.5),
        ({"potential": "3*y*y", "killing": "where(y < 3.5, 1, -1)"}, 1 - 1 / math.cosh(1)),
    ],
)
def test_a_field_may_be_invalid_where_no_walker_goes(fields, mean):
    assert_holds(Problem(start=(0, 0), absorbing="abs(x) >= 1", **fields), mean, 1e-3)


def test_a_field_may_have_no_value_within_a_curved_wall():
    ring = {"absorbing": "x*x + y*y >= 4", "reflecting": "x*x + y*y <= 1"}
    problem = Problem(potential="1e-9*sqrt(x*x + y*y - 1)", start=(1.5, 0), **ring)
    assert_holds(problem, 7 / 16 + math.log(0.75) / 2, 1e-3)


@pytest.mark.parametrize(
    ("fields", "error", "message"),
    [
        ({"potential": "3*y*y + sqrt(1 - y)"}, fpt.NoAnswerError, "not finite .* y = 1"),
        ({"potential": "3*y*y", "killing": "1 - y"}, fpt.InputError, "not negative"),
    ],
)
def test_a_field_that_is_invalid_where_walkers_go_is_refused(fields, error, message):
    with pytest.raises(error, match=message):
        solve(Problem(start=(0, 0), absorbing="abs(x) >= 1", **fields))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "start"), [(1, 0.1), (1, 0.3), (3, 0.1), (0.7, 0.45)])
def test_a_noise_that_vanishes_on_a_target_beside_a_periodic_axis(size, start):
    problem = Problem(
        drift=[0, 0],
        noise=[f"sqrt(x*({size} - x))", 1],
        start=(size * start, 0),
        periodic={"y": (-1, 1)},
        absorbing={"lost": "x <= 0", "fixed": f"x >= {size}"},
    )
    kimura = -2 * (start * math.log(start) + (1 - start) * math.log(1 - start))
    assert_holds(problem, kimura, 1e-4)
