"""`solve` on `Particles` with up to three coordinates, whose distances obey 1-D problems."""

import math

import numpy as np
import pytest
from cases import mean_from_wall

import gpu_fpt as fpt
from gpu_fpt import Particles, Problem, solve

DIMER = Problem(
    potential=Particles(2, dimension=1, bonds="k*(r - 1)**2", external="x**2/2"),
    start=[[0], [1]],
    absorbing="distance(0, 1) >= 2",
    parameters={"k": 2},
)


def dimer_mean(start):
    """The distance diffuses twice as fast as a particle, and the trap adds r²/4 to its energy."""
    return mean_from_wall(lambda r: 2 * (r - 1) ** 2 + r * r / 4, 0, start, 2, lambda _: 2)


@pytest.mark.parametrize(
    "absorbing", ["distance(0, 1) >= 2", "distance(2 - 1, 0) >= 2", "gyration() >= 1"]
)
def test_a_dimer_in_a_trap(absorbing):
    solution = solve(DIMER.replace(absorbing=absorbing), rtol=1e-3)
    assert abs(solution.mfpt - dimer_mean(1)) <= solution.error


def test_several_starts_and_other_points():
    solution = solve(DIMER.replace(start=[[[0], [1]], [[0.3], [-0.2]]]), rtol=1e-3)
    assert abs(solution.mfpt - (dimer_mean(1) + dimer_mean(0.5)) / 2) <= solution.error
    np.testing.assert_allclose(solution.at([-0.7, 0.8]), dimer_mean(1.5), rtol=2e-3)


@pytest.mark.slow
def test_the_radius_of_gyration_of_three():
    """Their shape is a point in a plane, at the radius √3 times that of gyration."""
    trimer = Particles(3, dimension=1, pairs="r**2/2", external="x**2/2")
    solution = solve(
        Problem(potential=trimer, start=[[-0.2], [0], [0.2]], absorbing="gyration() >= 0.6")
    )
    exact = mean_from_wall(lambda r: 2 * r * r - math.log(r), 0, 0.2 * 2**0.5, 0.6 * 3**0.5)
    assert abs(solution.mfpt - exact) <= solution.error


def test_a_distance_in_a_rate_and_a_wall():
    reactions = {"killing": "{}**2", "reflecting": "{} >= 2.5"}
    plain = Problem(
        potential="2*(abs(x - y) - 1)**2 + (x*x + y*y)/2",
        start=(0, 1),
        **{name: text.format("abs(x - y)") for name, text in reactions.items()},
    )
    own = {name: text.format("distance(0, 1)") for name, text in reactions.items()}
    found, expected = (solve(p, rtol=1e-3) for p in (DIMER.replace(absorbing=None, **own), plain))
    assert abs(found.mfpt - expected.mfpt) <= found.error + expected.error


def test_a_fourth_coordinate_is_refused():
    problem = DIMER.replace(potential=Particles(2, dimension=2, bonds="r**2"), start=np.eye(2))
    with pytest.raises(fpt.InputError, match="more than three dimensions"):
        solve(problem)
