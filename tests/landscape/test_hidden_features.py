"""What no ray from the start meets is found all the same, or the answer says that it may not be."""

import math
import warnings

import numpy as np
import pytest
from cases import HARMONIC, HARMONIC_MEAN
from generated import Landscape

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, estimate, simulate, solve

UNIT_INTERVAL = {"start": 0.1, "reflecting": "x <= 0", "absorbing": "x >= 1"}
TRAP = Problem(
    potential="-12*exp(-(x**2 + y**2)/(2*0.005**2))", start=(0.5, 0.2), absorbing="hypot(x, y) >= 1"
)


def test_a_membrane_is_found_wherever_it_lies():
    for left in np.random.default_rng(0).uniform(1.1, 9.9, 20).tolist():
        membrane = Problem(
            diffusion="where(a < x < a + 0.004, 1e-4, 1)",
            parameters={"a": left},
            start=1,
            reflecting="x <= 0",
            absorbing="x >= 10",
        )
        assert solve(membrane).mfpt == pytest.approx(49.5 + 9999 * 0.004 * (left + 0.002), rel=1e-8)


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (TRAP, Langevin(1e-3), r"jumps over a well or barrier near x = -?0\.00"),
        (TRAP, Lattice(0.05), "jumps over a well or barrier"),
        (
            Problem(diffusion="1 - 0.9*exp(-((x - 0.7)/0.002)**2)", **UNIT_INTERVAL),
            Langevin(1e-2),
            r"jumps over a change in D near x = 0\.(69|7)",
        ),
    ],
)
def test_simulate_warns_of_a_step_that_jumps_a_feature(problem, method, message):
    with pytest.warns(fpt.AccuracyWarning, match=message):
        simulate(problem, method, walkers=10, seed=1, backend="numpy")


def test_simulate_is_silent_once_the_step_is_as_short_as_it_advised():
    problem = Problem(diffusion="1 - 0.9*exp(-((x - 0.7)/0.02)**2)", **UNIT_INTERVAL)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = simulate(problem, Langevin(3e-5), walkers=4000, seed=1)
    assert abs(result.mfpt - 0.5948021) < 4 * result.stderr


def in_ten_dimensions(potential, **options):
    across = " + ".join(f"x{i}**2" for i in range(1, 10))
    return Problem(potential=f"{potential} + 2*({across})", **options)


@pytest.mark.slow
def test_a_well_that_no_walker_visits_is_sampled_or_named_in_ten_dimensions():
    problem = in_ten_dimensions("22*(x0**2 - 1)**2", start=[1] + [0] * 9, absorbing="x0 >= 1.2")
    answer = estimate(problem, rtol=0.1, seed=1)
    assert answer.rare and abs(answer.mfpt - 0.7036558) < 2 * answer.noise + answer.bias
    with pytest.warns(fpt.AccuracyWarning, match=r"a well near x0 = -(1|0\.99).*leave rare out"):
        answer = estimate(problem, rtol=0.1, seed=1, rare=False)
    assert not answer.converged and abs(answer.mfpt - 0.7036558) < answer.error


def test_a_well_that_walkers_do_visit_brings_no_warning():
    problem = in_ten_dimensions("2*(x0**2 - 1)**2", start=[1] + [0] * 9, absorbing="x0 >= 1.4")
    exact = solve(Problem(potential="2*(x**2 - 1)**2", start=1, absorbing="x >= 1.4")).mfpt
    answer = estimate(problem, rtol=0.05, seed=1)
    assert abs(answer.mfpt - exact) < 4 / 1.96 * answer.noise + answer.bias


@pytest.mark.slow
def test_a_thin_layer_is_named_in_ten_dimensions():
    problem = in_ten_dimensions(
        "0",
        diffusion="1/(1 + 3000*exp(-((x0 - 0.37)/0.0002)**2))",
        start=[0.1] + [0] * 9,
        reflecting="x0 <= 0",
        absorbing="x0 >= 1",
    )
    with pytest.warns(fpt.AccuracyWarning, match=r"a change in D near x0 = 0\.3[67]"):
        answer = estimate(problem, rtol=0.1, seed=1)
    assert abs(answer.mfpt - 0.8884848) < answer.error


def test_an_untraced_function_is_said_to_be_unchecked():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fpt.PerformanceWarning)
        untraced = HARMONIC.replace(potential=lambda x: np.asarray(x, dtype=float) ** 2 / 2)
        answers = [solve(untraced), estimate(untraced, rtol=0.2, seed=1)]
    for answer in answers:
        assert not answer.checked and "untraced" in repr(answer)
    assert answers[0].mfpt == pytest.approx(HARMONIC_MEAN, rel=1e-6)
    assert solve(HARMONIC).checked and "untraced" not in repr(solve(HARMONIC))


def test_a_trench_along_the_way_carries_the_walkers():
    """Along the trench, the motion is free diffusion in 1-D, whatever lies across it."""
    problem = Problem(
        potential="-9*exp(-((y - 0.31)/0.001)**2)",
        start=(0.1, 0.5),
        reflecting="x <= 0 or y <= 0 or y >= 1",
        absorbing="x >= 1",
    )
    solution = solve(problem)
    assert abs(solution.mfpt - 0.495) <= solution.error < 1e-4


@pytest.mark.slow
def test_a_thin_slanted_wall_does_not_leak():
    along, across = "(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)"
    problem = Problem(
        start=(0.08, 0.06),
        reflecting=f"-1e-3 <= {along} <= 0 or abs({across}) >= 0.3 or {along} <= -2",
        absorbing=f"{along} >= 1",
    )
    solution = solve(problem)
    assert abs(solution.mfpt - 0.495) <= solution.error < 0.005


def test_the_generators_own_quadrature():
    tilted = Landscape([("", lambda s: -s)]).truth(0, 0.3, True, 1)
    assert tilted[2] == pytest.approx(math.expm1(-0.3) / math.expm1(-1), rel=1e-9)
    mean, std, _ = Landscape([("", lambda s: 0 * s)]).truth(0, 0, False, 3)
    assert (mean, std) == pytest.approx((1 / 6, 90**-0.5), rel=1e-8)


@pytest.mark.parametrize("start", [2, (2, 0)])
def test_a_thin_barrier_on_the_seam_whose_formula_cancels(start):
    potential = "9*exp(-(1 + cos(x))/1e-7)" + " + y**2" * (start != 2)
    ring = {"periodic": {"x": (-math.pi, math.pi)}, "absorbing": "0.5 <= x <= 1"}
    solution = solve(Problem(potential=potential, start=start, **ring))
    # The same ring, unrolled onto the unit interval.
    length = 2 * math.pi - 0.5
    place, width = (math.pi - 1) / length, 2e-7**0.5 / length
    line = Landscape(
        [("", lambda s: 9 * np.exp(-(((s - place) / width) ** 2)))], [], [(place, width)]
    )
    exact = line.truth(0, 1 / length, True, 1)[0] * length**2
    assert abs(solution.mfpt - exact) <= solution.error + 1e-7 * exact
