"""Each axis may have a unit of its own."""

import numpy as np
import pytest
from frames import counted
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile
from gpu_fpt._model.balancing import balanced

UNITS = st.sampled_from([(1e-9, 1.0), (0.1, 57.3), (3e3, 2e-4), (1e-9, 1e2)])
FEW = settings(max_examples=2, phases=[Phase.explicit, Phase.generate])


def coupled_wells(a, b):
    return Problem(
        potential=f"2*((x/{a})**2 - 1)**2 + (y/{b} - x/{a})**2",
        diffusion=[a * a, f"{b * b}*(1 + 0.5*tanh(x0/{a}))"],
        start=(-a, -b),
        absorbing=f"x >= {a}",
    )


def triangle(a, b):
    return Problem(
        force=[1 / a, f"-y/{b * b}"],
        diffusion=[a * a, b * b],
        start=(0, 0.3 * b),
        absorbing={"slope": f"x/{a} + y/{b} >= 1", "floor": "y <= 0"},
        reactivity={"floor": 2 * b},
        reflecting="x <= 0",
        killing=f"x/{a}",
    )


def table(a, b):
    x, y = np.linspace(0, 1, 21), np.arange(24) / 24
    values = 2 * np.sin(3 * x)[:, None] * (1 + 0.5 * np.cos(2 * np.pi * y))
    return Problem(
        potential=Profile([a * x, b * y], values, periodic=[None, (0, b)]),
        kT=1,
        diffusion=[a * a, b * b],
        start=(0, 0.5 * b),
        absorbing=f"x >= {a}",
    )


def inertia(a, b):
    return Problem(
        coordinates=["x", "v"],
        drift=[f"v*{a / b}", f"-x*{b / a} - v"],
        noise=[0, b * 2**0.5],
        start=(0, 0),
        absorbing=f"x >= {a}",
    )


def correlated(a, b):
    matrix = [[a * a, 0.5 * a * b], [0.5 * a * b, b * b]]
    return Problem(diffusion=matrix, start=(0, 0), absorbing=f"abs(x/{a} + y/{b}) >= 1")


@pytest.mark.slow
@pytest.mark.parametrize("write", [coupled_wells, triangle, table])
@FEW
@given(units=UNITS)
def test_solve(write, units):
    with counted() as least:
        plain = fpt.solve(write(1, 1))
    with counted() as cost:
        found = fpt.solve(write(*units))
    assert abs(found.mfpt - plain.mfpt) <= found.error + plain.error
    assert cost.points <= 2 * least.points
    point = np.array([0.2, 0.4])
    assert found.at(point * units) == pytest.approx(plain.at(point), rel=1e-2)
    for own, reduced, unit in zip(found.axes, plain.axes, units, strict=True):
        assert np.ptp(own) == pytest.approx(np.ptp(reduced) * unit, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("write", [coupled_wells, inertia, correlated])
@FEW
@given(units=UNITS)
@example(units=(1e-9, 1e2))
def test_estimate(write, units):
    with counted() as least:
        plain = fpt.estimate(write(1, 1), rtol=0.05, seed=1, threads=1)
    with counted() as cost:
        found = fpt.estimate(write(*units), rtol=0.05, seed=1, threads=1)
    assert abs(found.mfpt - plain.mfpt) <= 4 / 1.96 * np.hypot(found.error, plain.error)
    assert cost.steps <= 4 * least.steps


def test_a_matrix_as_diffusion_is_restated():
    system = balanced(correlated(1e-9, 40))._system
    start, z = np.zeros((2, 2)), np.eye(2)
    noise = system.noise(start, z)
    np.testing.assert_allclose(noise @ noise.T / 2e-18, [[1, 0.5], [0.5, 1]])
    assert system.describe(np.array([1e-9, 1e-9])) == "x = 1e-09, y = 40"


@pytest.mark.parametrize(
    "shape",
    [
        {"absorbing": "max(abs(x), abs(y)) >= 1"},
        {"absorbing": "x >= 1 or hypot(x + 1, y) <= 0.5"},
        {"absorbing": "abs(x + y/100) >= 1", "reactivity": 1},
    ],
    ids=["a square", "a circle", "a slanted reactive surface"],
)
def test_a_slow_axis_in_the_same_unit_is_left_alone(shape):
    problem = Problem(diffusion=[1, 1e4], start=(0, 0), **shape)
    assert balanced(problem) is problem
