"""Drift and noise, matrices and the time, as a problem takes them."""

import math
import pickle

import numpy as np
import pytest
import sympy
from cases import COUPLED, GROWTH, GROWTH_MEAN, HEATED, ONCOMING, kramers

import gpu_fpt as fpt
from gpu_fpt import InputError, Lattice, Problem

LINE = {"start": 0, "absorbing": "x >= 1"}
PLANE = {"start": (0, 0), "absorbing": "x >= 1"}


def test_a_drift_is_not_a_force():
    assert fpt.solve(Problem(drift=0.1, noise=0.2, **LINE)).mfpt == pytest.approx(10)
    assert fpt.solve(Problem(force=0.1, diffusion=0.02, **LINE)).mfpt == pytest.approx(500)


def test_both_ways_state_one_model():
    ends = {"start": 0.2, "absorbing": "x >= 1.5", "reflecting": "x <= 0"}
    first = Problem(potential="x**2/2", diffusion="1 + x**2", **ends)
    second = Problem(drift="x - x**3", noise="-sqrt(2 + 2*x**2)", **ends)
    for method in (None, Lattice(0.1)):
        assert fpt.solve(second, method).mfpt == pytest.approx(fpt.solve(first, method).mfpt)


def test_a_1d_problem_gets_everything_whatever_drives_it():
    assert fpt.solve(GROWTH).mfpt == pytest.approx(GROWTH_MEAN)
    shared = GROWTH.replace(noise=[["0.12*x", "0.16*x"]])
    assert fpt.solve(shared).mfpt == pytest.approx(GROWTH_MEAN)


def test_a_square_root_noise_that_never_reaches_zero():
    """For dx = dt + √x dW, x - t is a martingale."""
    feller = Problem(drift=1, noise="sqrt(x)", start=0.5, absorbing="x >= 2")
    assert fpt.solve(feller).mfpt == pytest.approx(1.5)


def test_a_plane_with_independent_noises_can_be_solved():
    problem = Problem(
        drift=["0.1*x", "-y"], noise=["0.2*x", 1], start=(1.5, 0), absorbing="x >= 2 or x <= 1"
    )
    chance = (1 - 1.5**-4) / (1 - 2.0**-4)
    assert fpt.solve(problem).mfpt == pytest.approx(
        (chance * math.log(2) - math.log(1.5)) / 0.08, 1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (LINE | {"drift": 1, "noise": 1, "potential": "x"}, "cannot go with potential"),
        (LINE | {"drift": 1, "diffusion": 1}, "cannot go with diffusion"),
        (LINE | {"force": 1, "noise": 1}, "noise cannot go with force"),
        (LINE | {"drift": 1, "noise": 1, "kT": 1}, "cannot go with kT"),
        (LINE | {"drift": 1}, "noise is required"),
        (LINE | {"drift": "1/x", "noise": 1}, "drift is not finite at the start"),
        (LINE | {"noise": "sqrt(x - 1)"}, "noise is not finite"),
        (LINE | {"noise": fpt.Profile([0, 2], [1, 1])}, "cannot be a profile"),
        (LINE | {"reflecting": "x <= -1 - t"}, "reflecting cannot depend on t"),
        (LINE | {"drift": lambda x, t: math.exp(t), "noise": 1}, "cannot be traced"),
        (LINE | {"diffusion": "t - 1"}, "diffusion must be positive"),
        (PLANE | {"drift": 1, "noise": 1}, "drift has 1 component"),
        (PLANE | {"noise": [1, 1, 1]}, "noise has 3 values"),
        (PLANE | {"noise": [[1, 0]]}, "noise has 1 row"),
        (PLANE | {"noise": [[1, 0], [1]]}, "shape 2 × m"),
        (PLANE | {"noise": [[1, 0], 1]}, "shape 2 × m"),
        (PLANE | {"noise": np.ones((2, 2, 2))}, "an entry of a matrix"),
        (PLANE | {"noise": np.ones((2, 2000))}, "the limit is 2,500"),
        (PLANE | {"diffusion": [[1, 0, 0], [0, 1, 0]]}, "shape 2 × 2"),
        (PLANE | {"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        (PLANE | {"diffusion": [[1, "0.1*x"], [0, 1]]}, "symmetric"),
        (PLANE | {"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        (PLANE | {"diffusion": [[1, 1], [1, 1]]}, "positive definite"),
        (PLANE | {"diffusion": [[1, "2*x"], ["2*x", 1]]}, "positive definite"),
        (PLANE | {"diffusion": [1, 0]}, "must be positive"),
        (PLANE | {"drift": ["y", 0], "noise": [0, 1], "reflecting": "x <= -1"}, "its velocity y"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(**arguments)


def test_a_t_that_is_taken_keeps_its_meaning():
    as_parameter = Problem(force="t", parameters={"t": 2}, **LINE)
    as_coordinate = Problem(potential="-2*t", coordinates=["t"], start=0, absorbing="t >= 1")
    by_place = Problem(potential=lambda t: -2 * t, **LINE)
    by_default = Problem(potential=lambda x, t=2: -t * x, **LINE)
    for problem in (as_parameter, as_coordinate, by_place, by_default):
        assert not problem._system.equations.is_timed
        assert fpt.solve(problem).mfpt == pytest.approx(0.5)


def test_functions_and_sympy_take_the_time_and_matrices():
    x, t = sympy.symbols("x t")
    for absorbing in (lambda x, t: x >= 2 - t, x + t >= 2):
        assert fpt.solve(ONCOMING.replace(absorbing=absorbing)).mfpt == pytest.approx(4 / 3, 1e-4)
    for noise in (np.array(COUPLED.noise), sympy.Matrix(COUPLED.noise), lambda x, y: COUPLED.noise):
        diffusion = COUPLED.replace(noise=noise)._system.diffusivity(np.zeros((2, 1)))
        assert diffusion == pytest.approx(0.5)


@pytest.mark.parametrize(
    "problem", [COUPLED, HEATED, kramers(3), Problem(diffusion=[[2, "x/9"], ["x/9", 1]], **PLANE)]
)
def test_it_is_a_value(problem, tmp_path):
    assert pickle.loads(pickle.dumps(problem)) == problem == problem.replace()
    assert len({problem, problem.replace()}) == 1 and problem != problem.replace(
        start=problem.start + 0.1
    )
    assert problem.plot().axes


def test_replace_changes_from_one_way_to_the_other():
    plain = GROWTH.replace(potential="-x")
    assert (plain.drift, plain.noise, plain.diffusion, plain.kT) == (None, None, 1, 1)
    assert plain.replace(drift=GROWTH.drift, noise=GROWTH.noise) == GROWTH
    with pytest.raises(InputError, match="cannot go with diffusion"):
        GROWTH.replace(diffusion=2)


def test_with_a_drift_a_parameter_named_kt_is_like_any_other():
    problem = Problem(drift="-x", noise="sqrt(2*kT)", parameters={"kT": 1}, **LINE)
    for hotter in (problem.replace(kT=2), problem.replace(parameters={"kT": 2})):
        assert (hotter.kT, hotter.parameters["kT"]) == (None, 2)
        assert fpt.solve(hotter).mfpt == pytest.approx(1.238265, rel=1e-5)  # Siegert's integral
    varied = problem.replace(parameters={"kT": [0.5, 2]})._system
    assert [own.diffusivity(own.starts.T)[0, 0] for own in varied.variants] == pytest.approx(
        [0.5, 2]
    )
    pushed = Problem(drift="-kT", noise=1, parameters={"kT": -2}, **LINE)
    assert fpt.solve(pushed).mfpt == pytest.approx(0.5)


def test_with_a_potential_a_parameter_named_kt_is_the_thermal_energy():
    problem = Problem(potential="-x", parameters={"kT": 3}, **LINE)
    for hotter in (problem.replace(kT=4), problem.replace(parameters={"kT": 4})):
        assert hotter.kT == hotter.parameters["kT"] == 4
        assert fpt.solve(hotter).mfpt == pytest.approx(4)
    assert problem.replace(drift="kT", noise=1).replace(potential="-x") == problem
    with pytest.raises(InputError, match="kT cannot be an array"):
        problem.replace(parameters={"kT": [1, 2]})
