"""The answer and its cost do not depend on how a problem is written.

Each problem is compared with itself in reduced units. Cost is counted, never timed.
"""

from functools import cache

import frames
import numpy as np
import pytest
from frames import FRAMES, REDUCED, SI, Frame, counted
from hypothesis import Phase, example, given, settings

import gpu_fpt as fpt
from gpu_fpt._association.outer_region import outer_region

SIGMAS = 4 / 1.96
# Another frame rounds a step or a grid differently, which may cost one more refinement level. That
# is three times the steps or the points in space and time, and four times the nodes in a plane.
ONE_LEVEL = 4
AWKWARD = Frame(1e-9, 1e-12, 4.1e-21, -60.0, (2, 0, 1), True, 2)


def examples(count):
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@cache
def solved(write, frame):
    problem = write(frame)
    with counted() as cost:
        found = fpt.solve(problem)
    return found.mfpt / frame.time, found.error / frame.time, cost


@cache
def estimated(write, frame):
    problem = write(frame)
    with counted() as cost:
        found = fpt.estimate(problem, rtol=0.05, seed=1, threads=1)
    return found.mfpt / frame.time, found.error / frame.time, cost


@cache
def associated(write, frame):
    problem, unit = write(frame), frame(1, 3, -1)
    with counted() as cost:
        found = fpt.association_rate(problem, rtol=0.08, seed=1, threads=1)
    return found.rate / unit, found.error / unit, cost


def assert_sampled_alike(found, reduced):
    assert abs(found[0] - reduced[0]) <= SIGMAS * np.hypot(found[1], reduced[1])
    assert 0 < found[2].steps <= ONE_LEVEL * reduced[2].steps
    assert found[2].points <= ONE_LEVEL * reduced[2].points


@pytest.mark.parametrize(
    "write",
    [
        *(frames.membrane, frames.two_phases, frames.morse, frames.resetting, frames.rotor),
        *slow(frames.stimulus, frames.mixture, frames.superellipse, frames.window, frames.cell),
    ],
)
@examples(4)
@given(frame=FRAMES)
@example(frame=AWKWARD)
def test_solve(write, frame):
    (mean, error, cost), (reduced, its_error, least) = solved(write, frame), solved(write, REDUCED)
    assert abs(mean - reduced) <= error + its_error
    assert 0 < cost.points <= ONE_LEVEL * least.points


@pytest.mark.slow
def test_other_units_and_origin_at_most_double_the_cost_of_solve_with_time():
    assert (
        solved(frames.stimulus, AWKWARD)[2].points <= 2 * solved(frames.stimulus, REDUCED)[2].points
    )


@pytest.mark.slow
@pytest.mark.parametrize("write", [frames.membrane, frames.stimulus, frames.window, frames.cell])
@examples(2)
@given(frame=FRAMES)
@example(frame=SI)
def test_estimate(write, frame):
    assert_sampled_alike(estimated(write, frame), estimated(write, REDUCED))


@pytest.mark.slow
@pytest.mark.parametrize("write", [frames.screened, frames.viscous])
@examples(2)
@given(frame=FRAMES)
@example(frame=SI)
def test_association_rate(write, frame):
    assert_sampled_alike(associated(write, frame), associated(write, REDUCED))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "frame", "rate"),
    [(frames.screened, SI, 2.90385), (frames.sticky, Frame(spelling=1), 31.150)],
    ids=["a screened charge in SI units", "a logistic well spelt with exp"],
)
def test_association_rate_is_that_of_debyes_integral(write, frame, rate):
    found = associated(write, frame)
    assert abs(found[0] - rate) <= SIGMAS * found[1]
    assert_sampled_alike(found, associated(write, REDUCED))


@pytest.mark.parametrize("write", [frames.charged_box, *slow(frames.patch, frames.sticky)])
@examples(2)
@given(frame=FRAMES)
def test_the_spheres_of_an_association_rate(write, frame):
    found, reduced = (outer_region(write(own)._system, 0.01) for own in (frame, REDUCED))
    assert np.array(found.radii) / frame.length == pytest.approx(reduced.radii, rel=0.03)
    assert found.arrival_rate / frame(1, 3, -1) == pytest.approx(reduced.arrival_rate, rel=0.03)


@pytest.mark.parametrize("write", [frames.screened, frames.viscous, frames.shell])
def test_adaptive_steps_are_the_same_in_si_units_and_single_precision(write):
    def times(frame):
        method = fpt.Langevin(0.03 * frame.time, shortest=1e-4 * frame.time)
        options = {"walkers": 100, "seed": 1, "backend": "numpy", "precision": "single"}
        problem = write(frame).replace(killing=frame(30, 0, -1))
        return fpt.simulate(problem, method, **options).times / frame.time

    assert np.median(np.abs(times(SI) / times(REDUCED) - 1)) < 1e-3


@pytest.mark.parametrize(("length", "spelling"), [(1e-9, 1), (1e7, 2)])
def test_a_thin_layer_is_found_in_any_unit(length, spelling):
    frame = Frame(length, length**2, spelling=spelling)
    with pytest.warns(fpt.AccuracyWarning, match="jumps over"):
        method = fpt.Langevin(0.01 * frame.time)
        fpt.simulate(frames.membrane(frame), method, walkers=2, seed=1, backend="numpy")


@pytest.mark.slow
def test_escaping_walkers_cost_the_same_about_any_origin():
    def run(frame):
        problem = frame.problem([2, 0, 0], absorbing=frame.ball(3, 1))
        return fpt.simulate(problem, fpt.Langevin(0.02), walkers=1000, seed=1, backend="cpu")

    near, far = run(REDUCED), run(Frame(origin=30))
    assert far.splitting["target"] == pytest.approx(0.5, abs=4 * 0.5 / 1000**0.5)
    assert far._summary.steps < 2 * near._summary.steps
