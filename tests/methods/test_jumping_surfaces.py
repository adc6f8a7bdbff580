"""Targets that jump, or move along a periodic axis, against the same problem written plainly."""

import math

import numpy as np
import pytest

from gpu_fpt import Langevin, Problem, simulate, solve

RING = Problem(start=0.5, absorbing="1 <= x <= 1.5", periodic={"x": (0, 1.5)})
TORUS = Problem(start=(0.1, 0.1), absorbing="x >= 0.9", periodic={"x": (0, 1), "y": (0, 1)})
BOX = Problem(start=0.5, absorbing="x >= 1", reflecting="abs(x - 0.5) >= 1")
JUMPS_ACROSS = "where(t < 0.1, 1, -0.2) <= x <= where(t < 0.1, 1.2, 0)"
TWO_GATES = "(t < 0.1 and 1 <= x <= 1.2) or (t >= 0.1 and -0.2 <= x <= 0)"


def unrolled(low, high):
    """The ring with a target from `low` to `high`, and the stretch of a line between its images."""
    line = Problem(start=0.5, absorbing=f"x >= {low} or x <= {high} - 1.5")
    return RING.replace(absorbing=f"{low} <= x <= {high}"), line


ALIKE = {
    "a slab that goes round": unrolled("1 + 3*t", "1.5 + 3*t"),
    "an edge that swings": unrolled("1 - 0.3*sin(30*t)", "1.5"),
    "an edge that jumps": unrolled("where(t < 0.1, 1, 0.7)", "1.5"),
    "a slab that goes round by a remainder": (
        RING.replace(absorbing="(3*t + 1) % 1.5 <= x <= (3*t + 1) % 1.5 + 0.2"),
        RING.replace(absorbing="1 <= x <= 1.2", force=-3),
    ),
    "a slab that returns as a sawtooth": (
        BOX.replace(absorbing="1 - 10*(t % 0.05) <= x <= 1.1 - 10*(t % 0.05) or t >= 0.1"),
        BOX.replace(
            absorbing="(1 - 10*t <= x <= 1.1 - 10*t and t < 0.05) or t >= 0.1"
            " or (1.5 - 10*t <= x <= 1.6 - 10*t and t >= 0.05)"
        ),
    ),
    "a disc that crosses a torus": (
        TORUS.replace(absorbing="(x - 0.5 - 2*t)**2 + (y - 0.5 + t)**2 <= 0.04"),
        TORUS.replace(absorbing="(x - 0.5)**2 + (y - 0.5)**2 <= 0.04", force=(-2, 1)),
    ),
    "a slab that jumps across the walkers": (
        BOX.replace(absorbing=JUMPS_ACROSS),
        BOX.replace(absorbing=TWO_GATES),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ALIKE)
def test_the_mean_is_that_of_the_plain_problem(name):
    own, plain = (
        simulate(problem, Langevin(3e-4), walkers=30_000, seed=seed)
        for seed, problem in enumerate(ALIKE[name])
    )
    assert abs(own.mfpt - plain.mfpt) < 4 * math.hypot(own.stderr, plain.stderr)


def test_every_back_end_takes_the_same_walks(compiled_backend):
    problem = RING.replace(absorbing=JUMPS_ACROSS, periodic={"x": (-0.5, 1.5)})
    own, in_numpy = (
        simulate(problem, Langevin(3e-3), walkers=200, seed=1, precision="double", backend=backend)
        for backend in (compiled_backend, "numpy")
    )
    np.testing.assert_allclose(own.times, in_numpy.times, rtol=1e-9)
    assert (own.times > 0.11).mean() > 0.2


def test_a_periodic_surface_may_lie_on_the_seam():
    problem = RING.replace(absorbing="cos(2*pi*(x - 1.25)/1.5) >= 0.5")
    assert solve(problem).mfpt == pytest.approx(1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "slabs",
    [
        "0.2 <= x % 1.5 <= 0.4",
        "a <= x % period <= 2*a",
        "abs(x - 1.5*floor(x/1.5) - 0.3) <= 0.1",
        "0.2 <= (x - 1e-9*t) % 1.5 <= 0.4",
    ],
)
def test_the_jump_of_a_remainder_is_no_surface(slabs):
    """The walkers are between slabs that end at 0.4 and begin at 1.7. The jump is at 1.5."""
    problem = Problem(start=1, absorbing=slabs, parameters={"a": 0.2, "period": 1.5})
    result = simulate(problem, Langevin(2e-4), walkers=30_000, seed=1)
    assert abs(result.mfpt - 0.6 * 0.7 / 2) < 4 * result.stderr


def test_bounds_on_a_remainder_in_metres():
    problem = Problem(start=1e-9, absorbing="2e-10 <= x % 1.5e-9 <= 4e-10", diffusion=1e-18)
    assert "cos" in str(problem._system.geometry.surfaces[0].shape.level)
    assert solve(problem).mfpt == pytest.approx(0.21)


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the bounds are not joined")
def test_a_bound_on_a_remainder_may_depend_on_position():
    problem = Problem(start=(1, 0), absorbing="0.2 <= x % 1.5 <= 0.4 + 1e-6*y")
    result = simulate(problem, Langevin(2e-4), walkers=30_000, seed=1)
    assert abs(result.mfpt - 0.6 * 0.7 / 2) < 4 * result.stderr
