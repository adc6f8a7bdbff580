"""A start may lie on a wall or in a corner."""

import math

import pytest
from cases import assert_mean

from gpu_fpt import Langevin, Lattice, Problem, simulate

DISC, BALL = "x**2 + y**2 >= 1", "x**2 + y**2 + z**2 >= 1"
# Walls through the centre of a ball leave its mean as it is.
CORNER = Problem(start=(0, 0), reflecting="x <= 0 or y <= 0", absorbing=DISC)
WEDGE = Problem(start=(0, 0), reflecting="y <= 0.3*x or y >= 0.6*x", absorbing=DISC)
SEAM = Problem(
    start=0, absorbing="1 <= x <= 1.2", reflecting="1.2 <= x <= 1.32", periodic={"x": (-0.5, 0.82)}
)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(0.002), Lattice(0.07)], ids=str)
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (SEAM, 1 / 2),
        (CORNER.replace(reflecting="x + y <= 0 or x - y <= 0"), 1 / 4),
        (Problem(start=(0, 0, 0), reflecting="x <= 0 or y <= 0 or z <= 0", absorbing=BALL), 1 / 6),
        (
            Problem(start=(0.3, 0.4), reflecting="x**2 + y**2 <= 0.25", absorbing=DISC),
            3 / 16 - math.log(2) / 8,
        ),
    ],
    ids=["across a seam", "slanted corner", "octant", "on a disc"],
)
def test_the_mean_from_a_wall(problem, mean, method):
    assert_mean(simulate(problem, method, walkers=6000, seed=1, backend="numpy"), mean, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(0.002), Lattice(0.07)], ids=str)
def test_every_back_end_leaves_a_corner(method, backend):
    assert_mean(simulate(CORNER, method, walkers=6000, seed=1, backend=backend), 1 / 4, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "methods", [(Langevin(0.004), Langevin(0.0005)), (Lattice(0.1), Lattice(0.0125))], ids=str
)
def test_the_bias_from_the_tip_of_a_narrow_wedge_falls_with_the_step(methods):
    """The lattice has no link at the tip, and its staircase is coarse beside the wedge."""
    coarse, fine = (simulate(WEDGE, own, walkers=10_000, seed=1) for own in methods)
    assert_mean(fine, 1 / 4, (coarse.mfpt / 0.25 - 1) / 4)
    assert coarse.mfpt < 1.4 / 4
