"""`estimate` where only paths can tell: with the time, with inertia, with coupled noises."""

import math

import pytest
from cases import COUPLED, HEATED, HEATED_MEAN, kramers

import gpu_fpt as fpt
from gpu_fpt import Problem, estimate, solve
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._estimate.reference import ReferenceSolution
from gpu_fpt._estimate.tolerance import Tolerance

BETWEEN = {"absorbing": "abs(x) >= 1"}


def assert_holds(answer, mean, slack=0.0):
    assert answer.converged
    assert abs(answer.mfpt - mean) < 4 / 1.96 * answer.noise + answer.bias + slack * mean


def in_one_dimension(drift):
    return solve(Problem(drift=drift, noise=1, start=0, **BETWEEN), rtol=5e-3).mfpt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (HEATED, HEATED_MEAN),
        (COUPLED, 2.5),
        (kramers(3), 38.2),
        (Problem(drift="1 - x", noise=0, start=0, absorbing="x >= 0.5"), math.log(2)),
    ],
    ids=["heated", "coupled", "inertial", "without noise"],
)
def test_known_means(problem, mean):
    assert_holds(estimate(problem, rtol=0.02, seed=1), mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift",
    [
        "300*exp(-((t - 0.2)/0.002)**2)",
        "where(abs(t - 0.2) < 0.01, 40, 0)",
        "8*sin(50*t)**2",
        "-60*exp(-((x - 0.5)/0.02)**2)",
    ],
    ids=["pulse", "square pulse", "fast drive", "layer"],
)
def test_what_a_long_step_would_miss(drift):
    """The second axis has no noise, so that no grid can be asked."""
    problem = Problem(drift=[drift, "x - y"], noise=[1, 0], start=(0, 0), **BETWEEN)
    mean = in_one_dimension(drift)
    assert abs(mean - 1) > 0.2
    assert_holds(estimate(problem, rtol=0.04, seed=1), mean, 5e-3)


def test_a_trap_that_walkers_seldom_enter_is_named():
    """It is 12 kT up and 30 kT deep, and holds nearly all of the mean."""
    drift = "where(x > -1.2, 5, where(x > -2.7, -10, 10))"
    problem = Problem(drift=[drift, "x - y"], noise=[1, 0], start=(0, 0), absorbing="x >= 1")
    with pytest.warns(fpt.AccuracyWarning, match="a trap near x = -2"):
        assert estimate(problem, rtol=0.05, seed=1).error == math.inf


def test_the_weighted_ensemble_with_inertia():
    """Kramers' rate, whose own error is about 2% at this barrier."""
    rate = 160**0.5 / (2 * math.pi) * ((1 + 25 / 80) ** 0.5 - 5 / 80**0.5) * math.exp(-20)
    answer = estimate(kramers(20, 10), rtol=0.1, seed=1)
    assert answer.rare
    assert_holds(answer, 1 / rate, 0.025)


def test_the_weighted_ensemble_with_a_tensor():
    """The noise along x is that of D = 1, and y pushes on nothing."""
    well = {"potential": "12*(x**2 - 1)**2", "absorbing": "x >= 0.8"}
    tensor = Problem(diffusion=[[1, 0.5], [0.5, 1]], start=(-1, 0), periodic={"y": (0, 3)}, **well)
    answer = estimate(tensor, rtol=0.1, seed=1, along="x")
    assert answer.rare
    assert_holds(answer, solve(Problem(start=-1, **well)).mfpt)


def test_the_weighted_ensemble_refuses_the_time():
    with pytest.raises(fpt.InputError, match="weighted ensemble cannot take a dependence on time"):
        estimate(HEATED, rtol=0.1, rare=True)
    with pytest.raises(fpt.InputError, match="along cannot depend on t"):
        estimate(COUPLED, rtol=0.1, along="x - t")


def test_it_resumes(tmp_path):
    first, again = (
        estimate(kramers(1), rtol=0.05, seed=1, checkpoint=tmp_path / "e") for _ in "12"
    )
    assert first.mfpt == pytest.approx(again.mfpt, 1e-12)
    assert first.mfpt == pytest.approx(estimate(kramers(1), rtol=0.05, seed=1).mfpt, 1e-9)


@pytest.mark.slow
def test_a_periodic_axis_without_noise_limits_the_first_step():
    ring = Problem(
        drift=[0, 1], noise=[1, 0], start=(0, 0), periodic={"y": (0, 0.5)}, absorbing="abs(x) >= 1"
    )
    assert_holds(estimate(ring, rtol=0.05, seed=1), 1)


@pytest.mark.slow
def test_a_noise_need_not_be_valid_where_only_noisier_walkers_go():
    """Those that look for traps overshoot x = 0."""
    line = Problem(drift="1 - x", noise="0.65*sqrt(x)", start=1, absorbing="x >= 2")
    plane = Problem(
        drift=["1 - x", "x - y"], noise=["0.65*sqrt(x)", 0], start=(1, 1), absorbing="x >= 2"
    )
    assert_holds(estimate(plane, rtol=0.03, seed=1), solve(line).mfpt)


def test_the_reference_averages_over_the_starts_that_walkers_are_reset_to():
    starts = [0.0, 0.5, 0.5]
    problem = Problem(start=[[x] for x in starts], resetting=1, **BETWEEN)
    reference = ReferenceSolution(problem, Tolerance(1e-3)).solve()
    exact = sum(math.cosh(1) / math.cosh(x) - 1 for x in starts) / 3
    assert abs(reference.value - exact) <= reference.error < 1e-3 * exact


def test_solve_answers_if_time_runs_out_in_the_pilot_runs(monkeypatch):
    def out_of_time(*_, **__):
        raise OutOfTime

    monkeypatch.setattr("gpu_fpt._estimate.requirements.analysis.pilot_run", out_of_time)
    answer = estimate(HEATED, rtol=0.01, seed=1)
    assert answer.strategy == "solve" and answer.diagnostics[0].kind == "out_of_time"
    assert answer.mfpt == pytest.approx(HEATED_MEAN, rel=1e-3)
