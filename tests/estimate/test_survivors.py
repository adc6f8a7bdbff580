"""A few walkers that no sample meets can hold much of the mean."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import gpu_fpt as fpt
from gpu_fpt import Problem, estimate
from gpu_fpt._estimate.budget import STEP_BUDGETS
from gpu_fpt._estimate.requirements.records import walkers_to_meet


def beside(dimension, start, drift=None, potential="0", **arguments):
    """A problem in x, with further axes in harmonic wells that do not change its times."""
    others = [f"y{axis}" for axis in range(1, dimension)]
    if drift:
        arguments["drift"] = [drift, *(f"-{y}" for y in others)]
    else:
        arguments["potential"] = " + ".join([potential, *(f"{y}**2/2" for y in others)])
    return Problem(coordinates=["x", *others], start=[start] + [0] * len(others), **arguments)


def neuron(dimension, until, noise):
    return beside(dimension, 0, f"-x + where(t < {until}, 2, 0)", noise=noise, absorbing="x >= 1")


def assert_holds(answer, mean):
    assert answer.converged
    assert abs(answer.mfpt - mean) <= 4 / 1.96 * answer.noise + answer.bias + 1e-3 * mean


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "mean"), [(0.25, 1.268917), (0.18, 84.3)])
def test_in_one_dimension_solve_accounts_for_the_survivors(noise, mean):
    answer = estimate(neuron(1, 2, noise), rtol=0.02, seed=1)
    assert_holds(answer, mean)
    assert (answer.strategy, answer.diagnostics[0].kind) == ("solve", "rare_region")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_stimulus_that_ends_is_never_missed(seed, monkeypatch):
    """The mean is 7.059, and that of all but one walker in 6,000 is 0.68."""
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 1e9)
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*may outlast t = "):
        answer = estimate(neuron(2, 1.6, 0.3), rtol=0.05, seed=seed)
    assert answer.error == math.inf and answer.diagnostics[0].kind == "rare_region"


LATE = {
    "weak noise": neuron(2, 2, 0.1),
    "fading, in 5-D": beside(5, 0, "-x + 2.5*exp(-(t/2)**4)", noise=0.25, absorbing="x >= 1"),
    "D falls": beside(2, 0, diffusion="where(t < 5, 1, 1e-7)", absorbing="abs(x) >= 1"),
    "killing stops": beside(
        2, 0, None, "20*x**2", killing="where(t < 12, 1, 0)", absorbing="x >= 1"
    ),
    "targets recede": beside(2, 0, "0", noise=1, absorbing="abs(x) >= where(t < 12, 1, 1e4)"),
    "in a moving frame": beside(
        2, 0, "-x - 3*t - 3 + where(t < 2, 2, 0)", noise=0.25, absorbing="x + 3*t >= 1"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LATE)
def test_other_ways_of_being_left_behind(name):
    """In each, under one walker in 1e4 is left, and the survivors hold over half of the mean."""
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*may outlast t = "):
        assert estimate(LATE[name], rtol=0.05, seed=1).error == math.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (neuron(2, 1.2, 0.45), 3.64894),  # by the Fokker-Planck equation of x alone
        (neuron(2, 30, 0.25), 0.68205),  # by quadrature, as the stimulus outlasts everyone
        (neuron(5, 30, 0.3), 0.677514),
        (beside(2, 0, "1", noise=0.5, absorbing="x >= 1 + 0.8*t"), 5),
        (beside(5, 0, "0", noise=1, absorbing="abs(x) >= 0.5*sqrt(1 + t)"), 1 / 3),
    ],
    ids=["affordable", "too few", "too few, in 5-D", "receding target", "power law"],
)
def test_survivors_that_are_sampled_or_do_not_matter_bring_no_warning(problem, mean):
    assert_holds(estimate(problem, rtol=0.05, seed=1), mean)


@pytest.mark.slow
def test_a_tail_with_no_variance():
    """By Wald's identity."""
    widening = Problem(noise=1, start=0, absorbing="abs(x) >= 0.9*sqrt(1 + t)")
    assert_holds(estimate(widening, rtol=0.02, seed=1), 0.81 / 0.19)


PLATEAU = beside(4, 0.5, None, "-7*tanh(x + 1)", absorbing="x >= 1", reflecting="x <= -3e5")
REFUGE = beside(4, 0, killing="where(x > -1.2, 100, 0)", absorbing="x >= 1", reflecting="x <= -3e4")


@pytest.mark.slow
@pytest.mark.parametrize("problem", [PLATEAU, REFUGE], ids=["plateau", "no killing there"])
def test_a_slow_region_that_is_no_well(problem):
    """The means are 0.473 and 0.0284, and samples give 0.277 and 0.0101."""
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*a trap near x = -"):
        assert estimate(problem, rtol=0.05, seed=1).error == math.inf


@pytest.mark.slow
def test_a_plateau_that_is_too_short_to_matter():
    def weight(x):
        return math.exp(7 * math.tanh(x + 1))

    mean = quad(lambda x: quad(weight, -300, x, points=[-3, -1])[0] / weight(x), 0.5, 1)[0]
    assert_holds(estimate(PLATEAU.replace(reflecting="x <= -300"), rtol=0.05, seed=1), mean)


def test_the_walkers_for_a_rare_event():
    assert walkers_to_meet(1e-9, 1e6, 0.01) == 0
    # An event that would take the whole tolerance has the chance 1e-8, and 40 walkers meet it.
    assert walkers_to_meet(1e-3, 1e6, 0.01) == pytest.approx(40 / 1e-8)
    assert walkers_to_meet(1e-200, math.inf, 0.01) == math.inf


@pytest.mark.slow
def test_survivors_are_sought_with_an_untraced_function_too():
    def pull(x, y):
        return -np.broadcast_arrays(y, x)[0]

    with pytest.warns(fpt.PerformanceWarning, match="cannot be traced"):
        problem = Problem(drift=["1", pull], noise=0.5, start=(0, 0), absorbing="x >= 1 - t")
        assert_holds(estimate(problem, rtol=0.05, seed=1), 0.5)


def decaying_reagent(amount, background):
    """x = exp(-t) is a reagent that runs out. Returns the problem and its mean."""
    problem = Problem(drift="-x", noise=0, start=1, killing=f"{amount}*x + {background}")
    early = quad(lambda t: math.exp(amount * math.expm1(-t) - background * t), 0, 40)[0]
    return problem, early + math.exp(-amount - 40 * background) / background


HIDDEN_BY_A_COORDINATE = {  # each mean is over three times that of the walkers in a sample
    "a reagent that runs out": decaying_reagent(12, 1e-5)[0],
    "a flow past a sink": Problem(
        force=[500, 0, 0, 0], diffusion=0.01, start=[0] * 4, killing="60*exp(-x0) + 1e-5"
    ),
    "a mobility that decays": Problem(
        coordinates=["x", "c"],
        drift=[0, "-c"],
        noise=["sqrt(2*(5*c + 1e-5))", 0],
        start=(0, 1),
        absorbing="abs(x) >= 1",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN_BY_A_COORDINATE)
def test_survivors_are_found_where_a_coordinate_acts_as_time(name):
    with pytest.warns(fpt.AccuracyWarning, match="could not cover the one walker in"):
        answer = estimate(HIDDEN_BY_A_COORDINATE[name], rtol=0.02, seed=1)
    assert answer.error == math.inf and answer.diagnostics[0].kind == "rare_region"


@pytest.mark.slow
@pytest.mark.parametrize(("amount", "background"), [(7, 0.01), (12, 1)])
def test_such_survivors_are_sampled_if_that_is_affordable(amount, background):
    problem, mean = decaying_reagent(amount, background)
    assert_holds(estimate(problem, rtol=0.05, seed=1), mean)
