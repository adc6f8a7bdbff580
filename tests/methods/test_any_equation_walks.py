"""Langevin's step with the time, with axes that have no noise, and with noises that are coupled."""

import math

import numpy as np
import pytest
from cases import ONCOMING, assert_mean, assert_share, kramers
from scipy import stats
from scipy.linalg import expm

import gpu_fpt as fpt
from gpu_fpt import Langevin, Problem, simulate

NOWHERE = "x >= 1e3"


def positions(problem, dt, time, walkers=1, **options):
    options |= {"max_time": time, "keep_exits": True, "seed": 1}
    return simulate(problem, Langevin(dt), walkers=walkers, **options).positions


def test_the_bridge_is_exact_for_a_plane_that_moves_evenly(backend):
    times = simulate(ONCOMING, Langevin(3), walkers=20_000, seed=1, backend=backend).times
    assert stats.kstest(times, stats.invgauss(1 / 3, scale=4).cdf).pvalue > 6e-5


def test_a_drift_that_grows():
    """x - t²/2 is a martingale."""
    problem = Problem(drift="t", noise=1, start=0, absorbing="x >= 1")
    squares = simulate(problem, Langevin(0.04), walkers=300_000, seed=1).times ** 2
    assert abs(squares.mean() - 2) < 4 * stats.sem(squares)


def test_the_order_is_two_with_the_time():
    problem = Problem(drift="sin(3*t) - x", noise=0, start=0, absorbing=NOWHERE)
    exact = (math.sin(6) - 3 * math.cos(6) + 3 * math.exp(-2)) / 10
    errors = [positions(problem, dt, 2, precision="double")[0, 0] - exact for dt in (0.04, 0.02)]
    assert errors[0] / errors[1] == pytest.approx(4, 0.03)


def test_a_noise_that_changes_is_taken_over_the_whole_step():
    """The variance is t³/3. Its value at the start of each step would give 14% less."""
    x = positions(Problem(noise="t", start=0, absorbing=NOWHERE), 0.1, 1, 200_000)
    assert abs(3 * x.var() - 1) < 4 * (2 / len(x)) ** 0.5 + 0.0025


def test_coupled_noises_that_vary_keep_the_second_order():
    """For dx = Σ B x dW, the second moments grow by the exponential of Σ B ⊗ B."""
    first, second = np.array([[0.3, 0.8], [0, 0]]), np.array([[0, 0], [0.7, -0.4]])
    noise = [["0.3*x + 0.8*y", 0], [0, "0.7*x - 0.4*y"]]
    mixed = [[f"0.6*({a}) + 0.8*({b})", f"0.8*({a}) - 0.6*({b})"] for a, b in noise]
    x = positions(Problem(noise=mixed, start=(1, 1), absorbing=NOWHERE), 0.2, 1, 1_000_000)
    growth = expm(np.kron(first, first) + np.kron(second, second))
    products = (x[:, :, None] * x[:, None]).reshape(-1, 4)
    assert (
        np.abs(products.mean(axis=0) - growth @ np.ones(4)) < 4 * stats.sem(products) + 0.004
    ).all()


def test_a_diffusion_tensor_keeps_boltzmanns_weights():
    tensor = [["2 + sin(x)", "0.8*cos(x + y)"], ["0.8*cos(x + y)", 1]]
    problem = Problem(
        potential="(x**2 + y**2)/2", diffusion=tensor, start=(0, 0), absorbing=NOWHERE
    )
    x, y = positions(problem, 0.04, 10, 60_000).T
    for values, mean in ((x, 0), (y, 0), (x * x, 1), (y * y, 1), (x * y, 0)):
        assert abs(values.mean() - mean) < 4 * stats.sem(values)


def test_coupled_noises_reflect_along_the_conormal():
    """u = x - y/2 is independent of y, and a push along D n leaves it alone."""
    problem = Problem(
        diffusion=[[1, 0.5], [0.5, 1]],
        start=(0, 0),
        absorbing="abs(x - y/2) >= 1",
        reflecting="abs(y) >= 0.4",
    )
    assert_mean(simulate(problem, Langevin(0.004), walkers=40_000, seed=1), 2 / 3)


def test_a_face_that_no_noise_crosses_is_met_inside_the_step(backend):
    problem = Problem(drift=[2, "-y"], noise=[0, 1], start=(0, 0), absorbing="x >= 1.234")
    result = simulate(
        problem, Langevin(0.25), walkers=300, seed=1, backend=backend, keep_exits=True
    )
    assert result.times == pytest.approx(0.617, 1e-6)
    assert result.exits[:, 0] == pytest.approx(1.234, 1e-6)


def test_noise_that_runs_along_a_slanted_face_does_not_cross_it():
    problem = Problem(drift=[1, 0], noise=[[1], [1]], start=(0, 0), absorbing="x - y >= 0.77")
    assert simulate(problem, Langevin(0.2), walkers=999, seed=1).times == pytest.approx(0.77, 1e-4)


def test_units_that_are_far_apart():
    """Metres, and metres a second, with a unit of time of a picosecond."""
    problem = Problem(
        coordinates="x v",
        drift=["v", "12e24*x*(1 - (x/1e-9)**2) - 1e12*v"],
        noise=[0, "sqrt(2)*1e9"],
        start=(-1e-9, 0),
        absorbing="x >= 0.8e-9",
    )
    assert_mean(simulate(problem, Langevin(3e-14), walkers=8000, seed=1), 38.2e-12, 0.01)


def test_an_active_particle_runs_as_far_as_it_should():
    problem = Problem(
        coordinates="x y a",
        drift=["cos(a)", "sin(a)", 0],
        noise=[0, 0, "sqrt(2)"],
        periodic={"a": (0, 2 * math.pi)},
        start=(0, 0, 0),
        absorbing=NOWHERE,
    )
    squares = (positions(problem, 0.02, 2, 50_000)[:, :2] ** 2).sum(axis=1)
    assert abs(squares.mean() - 2 * (1 + math.exp(-2))) < 4 * stats.sem(squares)


def test_a_gate_that_opens_and_a_deadline():
    """Nothing is absorbed before it opens, and then at once all that is beyond it."""
    targets = {"gate": "x >= 0 and t >= 1", "late": "t >= 2"}
    result = simulate(
        Problem(noise=1, start=0, absorbing=targets), Langevin(0.013), walkers=50_000, seed=1
    )
    assert result.times.min() == pytest.approx(1) and result.times.max() == pytest.approx(2)
    assert_share(result.cdf(1.000001, "gate") * 50_000, 50_000, 1 / 2)
    assert_share(result.splitting["late"] * 50_000, 50_000, 1 / 4)  # by the arcsine law


def test_particles_and_sweeps_take_the_time(backend):
    """The centre of three beads is drawn by t, so that its x is t²/2 on average."""
    chain = fpt.Particles(3, dimension=2, bonds="r**2", external="-ramp*t*x")
    start = [(-1, 0), (0, 0), (1, 0)]
    problem = Problem(
        potential=chain, parameters={"ramp": [1, 3]}, start=start, absorbing="x0 >= 99"
    )
    centres = positions(problem, 0.1, 2, 4000, backend=backend)[:, ::2].mean(axis=1).reshape(-1, 2)
    assert (np.abs(centres.mean(axis=0) - [2, 6]) < 4 * stats.sem(centres)).all()


def test_the_clocks_hold_for_a_billion_steps():
    plan = Langevin(0.01)._plan(
        Problem(drift="sin(7*t) + t % 3", noise=1, start=0, absorbing=NOWHERE)._system, np.float32
    )
    steps = np.array([1.0, 1025, 2**24 + 1, 999_999_937, 2**32 + 5])
    time, *turns = plan.clocks(plan, plan.values, steps, np.float32)
    assert time == pytest.approx(0.01 * steps, 2e-7)
    exact = 0.01 * steps * np.array([[1 / 3], [7 / (2 * math.pi)]])
    assert np.abs((turns - exact + 0.5) % 1 - 0.5).max() < 3e-4


def test_a_walker_keeps_its_phase_past_the_digits_of_a_float():
    problem = Problem(drift="cos(5*t)", noise=0, start=0, absorbing="t >= 400000.3")
    result = simulate(
        problem, Langevin(0.02), walkers=1, precision="single", keep_exits=True, backend="cpu"
    )
    assert result.times[0] == pytest.approx(400000.3, 2e-7)
    assert result.exits[0, 0] == pytest.approx(math.sin(5 * 0.02 * result.steps) / 5, abs=0.02)


def test_a_chirp_that_a_float_cannot_follow_brings_a_warning():
    problem = Problem(drift="sin(t**2/1000)", noise=0, start=0, absorbing="t >= 1e5")
    with pytest.warns(fpt.AccuracyWarning, match='precision="double"'):
        simulate(problem, Langevin(0.05), walkers=1, backend="cpu", precision="single")


def test_friction_is_a_parameter_like_any_other():
    assert fpt.kernel_source(kramers(3, 1), Langevin(0.01)) == fpt.kernel_source(
        kramers(5, 0), Langevin(0.02)
    )
