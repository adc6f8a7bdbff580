"""Walkers that react, are killed, are reset or escape, and adaptive time steps."""

import math

import numpy as np
import pytest
from cases import PUSHED, WINDOW, assert_mean, assert_share
from scipy.integrate import quad
from scipy.special import erfc, erfcx

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, Spheres, simulate
from gpu_fpt._landscape.escape import open_space

BALL = Problem(start=(2, 0, 0), absorbing="x**2 + y**2 + z**2 <= 1")
DISC = Problem(start=(0, 0), absorbing="hypot(x, y) >= 1")
both = pytest.mark.parametrize("method", [Langevin(0.004), Lattice(0.05)], ids=str)


@pytest.mark.parametrize("kappa", [0.1, 1, 1e3])
def test_a_reactive_plane_is_exact_at_any_step(kappa):
    """Against Carslaw and Jaeger's radiation boundary, at times inside the first step."""
    problem = Problem(start=0, absorbing="x >= 1", reactivity=kappa)
    result = simulate(problem, Langevin(4), walkers=200_000, seed=1, max_time=8)
    for t in (0.5, 2, 7):
        reach = 1 / (2 * t**0.5)
        chance = erfc(reach) - math.exp(-(reach**2)) * erfcx(reach + kappa * t**0.5)
        assert_share((result.times <= t).sum(), result.walkers, chance)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (DISC.replace(reactivity=1), 3 / 4),
        (DISC.replace(reactivity=2, diffusion="1 + x**2 + y**2"), math.log(2) / 4 + 1 / 4),
        (
            DISC.replace(absorbing="abs(x + y) >= 1", diffusion=(2, 1), reactivity=1),
            1 / 6 + 0.5**0.5,
        ),
        (PUSHED.replace(start=1), 2),
    ],
    ids=["disc", "D(x)", "slanted, uneven D", "from the surface"],
)
def test_reactive_surfaces(problem, mean, method):
    assert_mean(simulate(problem, method, walkers=20_000, seed=1), mean, 0.015)


def test_a_huge_reactivity_absorbs_and_none_reflects():
    problem = Problem(start=0, absorbing={"left": "x <= -1", "right": "x >= 1"})
    for method in (Langevin(0.05), Lattice(0.25)):
        result = simulate(
            problem.replace(reactivity={"left": 0, "right": 1e12}), method, walkers=50_000, seed=1
        )
        assert result.splitting["left"] == 0
        assert_mean(result, 1.5)


def test_killing_at_one_rate_is_exact_at_any_step():
    problem = Problem(start=0, absorbing="x >= 1", killing={"slow": 1, "fast": 3})
    result = simulate(problem, Langevin(5), walkers=200_000, seed=1)
    arrives = math.exp(-2)
    for outcome, chance in enumerate([arrives, (1 - arrives) / 4, (1 - arrives) * 3 / 4]):
        assert_share((result.outcomes == outcome).sum(), result.walkers, chance)
    assert abs(result.mfpt_by_target["target"] - 1 / 4) < 4 * result.stderr_by_target["target"]


def test_killing_keeps_the_second_order():
    """Survival under the rate x² is 1/√cosh(2t), after Cameron and Martin."""
    problem, exact = (
        Problem(start=0, killing="x**2"),
        quad(lambda t: np.cosh(2 * t) ** -0.5, 0, 40)[0],
    )
    coarse, fine = (
        simulate(problem, Langevin(dt), walkers=4e6, seed=1, keep_times=False) for dt in (1, 0.5)
    )
    assert coarse.mfpt - exact > 40 * coarse.stderr
    assert abs(fine.mfpt - exact) < (coarse.mfpt - exact) / 3 + 4 * fine.stderr


def test_a_rate_that_grows_in_time(backend):
    problem = Problem(start=0, killing="2*t")
    result = simulate(problem, Langevin(0.7), walkers=20_000, seed=1, backend=backend)
    assert_mean(result, math.pi**0.5 / 2)


def test_a_rate_that_touches_zero_is_not_negative():
    problem = Problem(start=0, periodic={"x": (-math.pi, math.pi)}, killing="3*(1 + sin(x))")
    assert_mean(simulate(problem, Langevin(0.01), walkers=3e5, seed=1), fpt.solve(problem).mfpt)


def test_a_pair_of_particles_reacts_as_its_distance_does():
    pair = Problem(
        potential=fpt.Particles(2, bonds="r**2/2"), start=[[0, 0, 0], [2, 0, 0]],
        absorbing="distance(0, 1) <= 1", reactivity=2 / 2**0.5, resetting=0.5,
    )  # fmt: skip
    line = Problem(
        potential="x*x/2 - 2*log(x)", diffusion=2, start=2, absorbing="x <= 1", reactivity=2,
        resetting=0.5,
    )  # fmt: skip
    assert_mean(simulate(pair, Langevin(0.002), walkers=20_000, seed=1), fpt.solve(line).mfpt)


def test_a_tiny_rate_is_not_lost_to_rounding():
    result = simulate(Problem(start=0, killing=1), Langevin(3e-7), walkers=64, seed=1, max_time=0.5)
    coarse = simulate(Problem(start=0, killing=1), Langevin(0.1), walkers=64, seed=1, max_time=0.5)
    assert result.precision == "single" and result.times.min() < 0.5
    np.testing.assert_allclose(result.times, coarse.times, rtol=1e-5)


@both
def test_a_sweep_of_all_three(method):
    problem = Problem(
        start=0,
        absorbing="x >= 1",
        reactivity="k",
        killing="k",
        resetting="3*k",
        parameters={"k": 1},
    )
    k = np.array([0.5, 1, 4])
    arrives = np.exp(-2 * k**0.5) * k / (k + 2 * k**0.5)
    curve = fpt.sweep(problem, method, over={"k": k}, walkers=10_000, seed=1)
    assert (np.abs(curve.mfpt - (1 - arrives) / (k + 3 * k * arrives)) < 4 * curve.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method", "chance"),
    [
        (BALL, Spheres(), 1 / 2),
        (BALL, Langevin(0.3), 1 / 2),
        (BALL.replace(reactivity=1), Langevin(0.05, shortest=0.01), 1 / 4),
        (BALL.replace(start=(0, 0, 2), reflecting="z <= 0"), Langevin(0.1), 1 / 2),
        (Problem(start=0, force=-1, absorbing="x >= 1"), Langevin(1), math.exp(-1)),
        (Problem(start=0, force=-1, absorbing="x >= 1"), Lattice(0.5), math.exp(-1)),
        (Problem(start=(0, 0), force=(-1, 1), absorbing="x >= 1"), Spheres(), math.exp(-1)),
        (Problem(start=0, potential="-x**2/2", absorbing="x >= 1"), Langevin(0.05), 0.594287),
    ],
    ids=str,
)
def test_walkers_escape_from_open_space(problem, method, chance):
    result = simulate(problem, method, walkers=10_000, seed=1)
    assert result.diverged == result.unfinished == 0
    assert result.escaped == (result.outcomes == -3).sum()
    assert abs(result.captured - chance) < 4 * result.captured_stderr
    with pytest.raises(fpt.NoAnswerError, match="escaped for good"):
        _ = result.mfpt


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(2), Lattice(1), Spheres()], ids=str)
def test_every_back_end_counts_the_escaped(method, backend):
    problem = Problem(start=0, force=-1, absorbing="x >= 1")
    result = simulate(problem, method, walkers=2000, seed=1, backend=backend, keep_times=False)
    assert_share(result.escaped, result.walkers, 1 - math.exp(-1))


@pytest.mark.slow
@pytest.mark.parametrize("least", [1, 0])
def test_the_walker_with_the_weakest_drift_is_not_stopped_early(least):
    """Its parameter is neither the least, the middle nor the most."""
    values = {"v": [least + n for n in range(5)]}
    problem = Problem(
        drift=f"0.01 + 90*(v - {least + 1})**2",
        noise=1,
        start=20,
        absorbing="x <= 0",
        parameters=values,
    )
    result = simulate(problem, Langevin(100), walkers=10_000, seed=1)
    assert_share((result.outcomes[1::5] == 0).sum(), 2000, math.exp(-0.4))


def test_a_walker_that_a_weak_spring_brings_back_has_not_escaped():
    """Only one of the five has the spring, and it is neither the first, the middle nor the last."""
    drift, values = "1 + v - 1e-3*x*where(abs(v - 2) < 0.5, 1, 0)", {"v": [1, 2, 3, 4, 5]}
    problem = Problem(drift=drift, noise=1, start=1, absorbing="x <= 0", parameters=values)
    assert open_space(problem._system).gone == math.inf
    assert open_space(problem.replace(parameters={"v": [1, 3, 4, 5]})._system).gone < math.inf


def test_a_sink_far_downstream_is_still_met():
    problem = Problem(start=0, force=-1, absorbing="x >= 1", killing="9*exp(-((x + 3000)/9)**2)")
    assert simulate(problem, Langevin(0.5), walkers=200, seed=1).captured == 1


def test_an_unstable_step_is_no_escape():
    problem = Problem(start=(0, 3), potential="50*y**2 - x**2", absorbing="x >= 1e3")
    for scheme in ("euler", "heun"):
        result = simulate(problem, Langevin(0.1, scheme), walkers=100, seed=1)
        assert (result.diverged, result.escaped) == (100, 0)


def test_in_a_plane_no_walker_escapes():
    problem = DISC.replace(start=(2, 0), absorbing="hypot(x, y) <= 1")
    assert simulate(problem, Spheres(), walkers=2000, seed=1).escaped == 0


def test_with_max_time_they_are_followed_to_the_end():
    problem = Problem(start=0, force=-1, absorbing="x >= 1")
    result = simulate(problem, Langevin(1), walkers=1000, seed=1, max_time=3000, keep_exits=True)
    assert result.escaped == 0 and result.positions[result.outcomes == -1].max() < -2000


def test_adaptive_steps_find_a_window_at_a_cost_that_grows_with_a_logarithm():
    costs = []
    for half in (1e-1, 1e-2, 1e-3):
        problem = WINDOW.replace(absorbing=f"x**2 + y**2 >= 1 and x >= cos({half})")
        method = Langevin(0.025, shortest=(half / 100) ** 2)
        result = simulate(problem, method, walkers=5000, seed=1)
        assert_mean(result, 0.25 - math.log(math.sin(half / 2)), 0.02)
        costs.append(result.steps / result.mfpt)
    assert costs[2] - costs[1] < 1.5 * (costs[1] - costs[0])


def test_shortest_is_checked():
    with pytest.raises(fpt.InputError, match="at most dt"):
        Langevin(0.1, shortest=1)
    with pytest.raises(fpt.InputError, match="leave shortest out"):
        simulate(PUSHED.replace(force="t"), Langevin(0.1, shortest=0.01), walkers=1)
