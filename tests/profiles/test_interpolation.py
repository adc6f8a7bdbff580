"""A table as a formula."""

import numpy as np
import pytest
from cases import assert_mean
from scipy.interpolate import PchipInterpolator

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile, solve


def system_of(profile):
    start = [axis[1] for axis in profile.axes]
    return Problem(
        potential=profile, kT=1, start=start, absorbing=f"x >= {profile.axes[0][-1]}"
    )._system


@pytest.mark.parametrize("power", [1, 1.7])
def test_one_dimension_is_the_shape_preserving_cubic(power):
    x, values = np.linspace(0, 2, 12) ** power, np.random.default_rng(1).normal(size=12)
    system, expected = system_of(Profile(x, values)), PchipInterpolator(x, values - values.min())
    points = np.linspace(0, x[-1], 500)
    np.testing.assert_allclose(system.energy(points[None]), expected(points), atol=1e-12)
    np.testing.assert_allclose(
        -system.force_over_kT(points[None])[0], expected(points, 1), atol=1e-10
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_no_overshoot_and_a_continuous_force(dimension):
    random, axis = np.random.default_rng(1), np.arange(6.0)
    values = random.uniform(size=(6,) * dimension) + 100 * (
        np.indices((6,) * dimension).sum(axis=0) > 5
    )
    values -= values.min()
    system = system_of(Profile([axis] * dimension, values, periodic={"y": True}))
    points = random.uniform(0, 5, (dimension, 20_000))
    corners = [
        values[tuple(points.astype(int) + np.array(up)[:, None])]
        for up in np.ndindex((2,) * dimension)
    ]
    energies = system.energy(points)
    assert (energies >= np.min(corners, axis=0) - 1e-9).all()
    assert (energies <= np.max(corners, axis=0) + 1e-9).all()
    for along, node in [(0, 3), (1, 3), (1, 0)]:  # the last is the seam
        sides = [points[:, :200].copy() for _ in range(2)]
        sides[0][along], sides[1][along] = node - 1e-9, node + 1e-9
        np.testing.assert_allclose(*map(system.force_over_kT, sides), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [fpt.Langevin(0.02), fpt.Lattice(0.1)], ids=str)
def test_a_three_dimensional_table(method):
    axis = np.linspace(-2, 2, 17)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    problem = Problem(
        potential=Profile([axis] * 3, x * x + y - z * z / 4),
        kT=1,
        start=(0, 0, 0),
        absorbing="abs(x) >= 1",
    )
    exact = solve(Problem(potential="x*x", start=0, absorbing="abs(x) >= 1")).mfpt
    assert_mean(fpt.simulate(problem, method, walkers=8000, seed=1, backend="cpu"), exact, 5e-3)
