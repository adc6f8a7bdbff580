"""The compiled loops of the 1-D forward equation agree with their NumPy forms."""

import logging

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import gpu_fpt as fpt
from gpu_fpt import Problem, solve
from gpu_fpt._solve.forward import sdirk
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.points import MeshPoints
from gpu_fpt._solve.forward.chains.site_rates import site_hops
from gpu_fpt._solve.forward.distribution import steady_run
from gpu_fpt._solve.forward.distribution.cubics import PiecewiseCubic, spline_slopes
from gpu_fpt._solve.forward.distribution.curve import Curve

BOUNDS = {"up": "x >= exp(-t)", "down": "x <= -exp(-t)"}
PROBLEMS = {
    "steady": Problem(drift=1.2, noise=1, start=0.2, absorbing={"up": "x >= 1", "down": "x <= -1"}),
    "high barrier": Problem(potential="30*(x**2 - 1)**2", start=-1, absorbing="x >= 1"),
    "collapsing": Problem(drift="1.2 - x/2", noise=1, start=0, absorbing=BOUNDS),
    "cut off": Problem(drift="1 + exp(-t) - x", noise="2 + tanh(x)", start=0, absorbing="x >= 1"),
    "jump, reset, killed": Problem(
        potential="where(x > 0.3, 1, 0) + x*exp(-t)", start=0, absorbing="abs(x) >= 1",
        resetting=2, killing="1 + x", reactivity=3,
    ),
    "ring": Problem(
        force="2 + exp(-t)", start=0.1, periodic={"x": (0, 1)}, killing="3 + sin(2*pi*x)",
        resetting=1,
    ),
}  # fmt: skip


def both_ways(monkeypatch, call):
    assert compiled.library() is not None
    with_compiler = call()
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "library", lambda: None)
        return with_compiler, call()


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_is_the_same_without_a_compiler(name, monkeypatch):
    def numbers():
        solution = solve(PROBLEMS[name], rtol=1e-2)
        t = solution.mfpt * np.geomspace(0.1, 5, 20)
        densities = [solution.mfpt * solution.pdf(t, own) for own in solution.splitting]
        return np.hstack([solution.mfpt, solution.std, solution.survival(t), *densities])

    np.testing.assert_allclose(*both_ways(monkeypatch, numbers), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("is_ring", [False, True])
def test_points_and_rates_agree_on_extreme_and_invalid_fields(is_ring, monkeypatch):
    random = np.random.default_rng(1)
    points = MeshPoints(np.union1d(random.uniform(0, 3, 40), range(4)), 3, is_ring, 0.5)
    places, speeds = random.uniform(1, 2, (4, 6)).cumsum(axis=0), random.normal(size=(4, 6))
    fast, slow = both_ways(monkeypatch, lambda: points.between(places, speeds))
    for found, expected in zip(fast[::2], slow[::2], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    np.testing.assert_allclose(fast[1][:, points.links], slow[1][:, points.links], atol=1e-14)

    x, _, widths = slow
    change, bulge = random.normal(size=(2, *widths.shape))
    change *= 10.0 ** random.uniform(-8, 3.5, change.shape)
    diffusion, rates = random.uniform(1, 2, x.shape), random.uniform(0, 1, (*x.shape, 2))
    change[0, 3], change[1, 5], change[1, 9], bulge[2, 7] = 0, np.nan, 1e280, 1e300
    diffusion[3, [0, 8]], rates[4, -2, 1] = np.nan, np.nan
    closed = np.array([[4, 30], [-1, 30], [4, -1]] * 2)
    with np.errstate(all="ignore"):
        fields = change, bulge, widths, diffusion, rates
        fast, slow = both_ways(monkeypatch, lambda: site_hops(points, fields, closed))
    assert 4 < slow.is_invalid.sum() < 20
    for found, expected in zip(fast, slow, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-290)


def test_both_sides_count_the_same_numbers_of_the_scheme():
    assert compiled.library().fpt_scheme_size() == len(sdirk.SCHEME_NUMBERS)


def test_steps_whose_times_round_to_the_same_number_leave_the_density_finite():
    curve = Curve(np.zeros(1), 1.0)
    for time, length, is_break in ((0, 1, True), (1, 3e-16, True), (1 + 3e-16, 1, False)):
        times = time + length * sdirk.stage_fractions(20)
        weights, left = length * sdirk.stage_weights(20), np.exp(-times[:, -1])
        curve.add(times, np.exp(-times)[..., None], weights, left, is_break)
    t = np.linspace(0.5, 3, 40)
    np.testing.assert_allclose(curve.at(t).pdf[:, 0], np.exp(-t), rtol=1e-4)


def test_a_compiler_that_fails_is_tried_once(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    compiled.library.cache_clear()
    try:
        with caplog.at_level(logging.INFO, "gpu_fpt"):
            assert solve(PROBLEMS["collapsing"], rtol=1e-2).mfpt == pytest.approx(0.4109, 1e-3)
    finally:
        compiled.library.cache_clear()
    assert caplog.text.count("time steps in NumPy") == 1


def test_a_steady_run_that_is_cut_short_begins_again_in_python(monkeypatch):
    t = np.geomspace(1e-2, 1e13, 30)
    whole = solve(PROBLEMS["high barrier"], rtol=1e-2).cdf(t)
    monkeypatch.setattr(steady_run, "_MOST_BLOCKS", 5)
    np.testing.assert_allclose(solve(PROBLEMS["high barrier"], rtol=1e-2).cdf(t), whole, 1e-8)


def test_a_small_steady_problem_takes_no_block_in_python(monkeypatch):
    monkeypatch.delattr(sdirk, "_step_block")
    assert solve(PROBLEMS["steady"], rtol=1e-3).distribution_error < 1e-3


def test_batches_of_steps_join_up(monkeypatch):
    whole = solve(PROBLEMS["collapsing"], rtol=1e-2)
    monkeypatch.setattr(sdirk, "_BATCH", 100)
    assert solve(PROBLEMS["collapsing"], rtol=1e-2).mfpt == pytest.approx(whole.mfpt, 1e-13)


def test_only_the_first_level_takes_blocks_that_are_too_long(monkeypatch):
    blocks, step_block = [], sdirk._step_block

    def noted(equation, masses, block):
        blocks.append((len(masses), block.time))
        return step_block(equation, masses, block)

    monkeypatch.setattr(sdirk, "_step_block", noted)
    fpt.solve(PROBLEMS["collapsing"])
    assert {sites for sites, time in blocks if blocks.count((sites, time)) > 1} == {blocks[0][0]}


@pytest.mark.parametrize("count", [2, 3, 4, 30])
def test_the_spline_is_that_of_scipy(count):
    random = np.random.default_rng(2)
    knots, values = random.uniform(0.1, 1, count).cumsum(), random.normal(size=(count, 2))
    slopes, x = spline_slopes(knots, values), np.linspace(knots[0], knots[-1], 200)
    found = PiecewiseCubic(knots, values, slopes[:-1], slopes[1:])(x)
    np.testing.assert_allclose(found, CubicSpline(knots, values)(x), atol=1e-12)
