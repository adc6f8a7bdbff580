import math

import numpy as np
import pytest
from cases import (
    ANNULUS,
    ANNULUS_MEAN,
    CHANNEL,
    CHANNEL_MEAN,
    DISC,
    DISC_MEAN,
    HARMONIC,
    HARMONIC_MEAN,
    LINEAR,
    RADIAL,
    RADIAL_MEAN,
    RING,
    RING_MEAN,
    ROOT6,
    SHELL,
    SHELL_MEAN,
    SQUARE,
    SQUARE_MEAN,
    STRETCHED,
    VARYING,
    VARYING_MEAN,
    WELL,
    WELL_MEAN,
)  # fmt: skip
from scipy.integrate import quad

import gpu_fpt as fpt
from gpu_fpt import Lattice, Problem, solve


def barrier(height, start=-1):
    return Problem(
        potential=f"{height}*(x**2 - 1)**2" + " + y**2" * bool(np.ndim(start)),
        start=start,
        absorbing="x >= 1",
    )


@pytest.mark.parametrize(
    ("problem", "exact", "rtol"),
    [
        (LINEAR, 1, 1e-6),
        (HARMONIC, HARMONIC_MEAN, 1e-6),
        (HARMONIC.replace(force="-x"), HARMONIC_MEAN, 1e-6),
        (VARYING, VARYING_MEAN, 1e-6),
        (barrier(30), 4.008129e11, 1e-6),
        (LINEAR.replace(potential="-3000*x"), 1 / 3000, 1e-6),
        (Problem(potential="-2*log(x)", start=0.5, absorbing="x >= 1"), 0.75 / 6, 1e-6),
        (Problem(diffusion="x**2", start=0.5, absorbing="x <= 0 or x >= 1"), math.log(2), 1e-6),
        (SQUARE, SQUARE_MEAN, 1e-4),
        (WELL, WELL_MEAN, 1e-4),
        (DISC, DISC_MEAN, 1e-4),
        (DISC.replace(force=("-3", "4")), DISC_MEAN, 1e-4),
        (RADIAL, RADIAL_MEAN, 1e-4),
        (STRETCHED, 0.25, 1e-4),
        (RING, RING_MEAN, 1e-4),
        (Problem(potential="-x", start=(0, 0), absorbing="x >= 1"), 1, 1e-4),
        (ANNULUS, ANNULUS_MEAN, 1e-2),
        (CHANNEL, CHANNEL_MEAN, 1e-2),
        (SHELL, SHELL_MEAN, 1e-3),
    ],
)
def test_the_stated_error_is_small_and_holds(problem, exact, rtol):
    solution = solve(problem, rtol=rtol)
    assert solution.error <= rtol * solution.mfpt
    assert abs(solution.mfpt - exact) <= solution.error + 2e-7 * exact  # the references' digits


def test_a_barrier_of_50_kt():
    def energy(x):
        return 50 * (x * x - 1) ** 2

    def outer(y):
        return (
            math.exp(energy(y))
            * quad(lambda z: math.exp(-energy(z)), -3, y, points=[-1], epsrel=1e-10)[0]
        )

    assert solve(barrier(50)).mfpt == pytest.approx(
        quad(outer, -1, 1, points=[0], epsrel=1e-9)[0], rel=1e-7
    )


def test_spread_and_splitting():
    assert solve(LINEAR).std == pytest.approx(2**0.5)
    assert solve(WELL).std == pytest.approx(6.223920, rel=1e-4)
    ends = {"left": "x <= 0", "right": "x >= 1"}
    for start in (0.3, (0.3, 0)):
        splitting = solve(Problem(potential="-x", start=start, absorbing=ends)).splitting
        assert splitting["right"] == pytest.approx(math.expm1(-0.3) / math.expm1(-1), rel=1e-5)
        assert sum(splitting.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("problem", "spacing", "mean", "hops"),
    [
        (LINEAR, 1, 1, 2.16395), (LINEAR, 0.25, 1, 32.1665),
        (HARMONIC, ROOT6 / 2, 16.564141, 24.496), (HARMONIC, ROOT6 / 16, 24.157971, 2065.0),
        (SQUARE, 0.5, 0.0625, 1), (SQUARE, 0.125, 0.07278263, 18.632),
        (WELL, 0.5, 5.545869, 116.79), (WELL, 0.125, 6.360499, 1663.1),
    ],
)  # fmt: skip
def test_a_lattices_own_values(problem, spacing, mean, hops):
    solution = solve(problem, Lattice(spacing))
    assert solution.mfpt == pytest.approx(mean, rel=3e-7)
    assert solution.steps == pytest.approx(hops, rel=4e-5)


def test_a_lattices_spread_and_exactness():
    assert solve(LINEAR, Lattice(1)).std == pytest.approx(1.47104, rel=1e-5)
    assert solve(LINEAR, Lattice(0.3719)).mfpt == pytest.approx(1, rel=1e-9)
    assert solve(DISC, Lattice(0.11)).mfpt / DISC_MEAN - 1 == pytest.approx(-0.0019, abs=5e-5)
    assert solve(barrier(30), Lattice(0.001)).mfpt == pytest.approx(4.008129e11, rel=1e-3)
    with pytest.raises(fpt.NoAnswerError, match="only the mean"):
        _ = solve(HARMONIC, Lattice(1, rates="exact")).std


def test_the_field_over_starting_points():
    interval = solve(Problem(start=0.5, absorbing="x <= 0 or x >= 1"))
    np.testing.assert_allclose(
        interval.field, interval.axes[0] * (1 - interval.axes[0]) / 2, atol=1e-12
    )
    np.testing.assert_allclose(interval.at([0.1, 0.7, 2]), [0.045, 0.105, 0])
    disc = solve(DISC.replace(potential=0))
    x, y = np.meshgrid(*disc.axes, indexing="ij")
    np.testing.assert_allclose(disc.field, np.maximum(1 - x * x - y * y, 0) / 4, atol=1e-9)
    assert disc.at((0.31, 0.4)) == pytest.approx((1 - 0.31**2 - 0.16) / 4, rel=2e-3)


@pytest.mark.parametrize("dimension", [1, 2])
def test_many_starts_are_averaged(dimension):
    starts = np.random.default_rng(1).uniform(-0.7, 0.7, (50, dimension))
    square = " + ".join(f"x{i}**2" for i in range(dimension))
    solution = solve(Problem(start=starts, absorbing=f"{square} >= 1"))
    exact = (1 - (starts**2).sum(axis=1)).mean() / (2 * dimension)
    assert solution.mfpt == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (LINEAR.replace(potential="x"), {}, "infinite"),
        (LINEAR.replace(potential="0"), {}, "infinite"),
        (LINEAR.replace(potential="0"), {"method": Lattice(0.5)}, "infinite"),
        (LINEAR.replace(reflecting="0.4 <= x <= 0.5"), {}, "infinite"),
        (Problem(start=(0, 0), absorbing="x >= 1"), {}, "infinite"),
        (Problem(potential="x", start=(0, 0), absorbing="x >= 1"), {}, "infinite"),
        (Problem(start=(0, 0), absorbing="x >= 2", reflecting="x**2 + y**2 >= 1"), {}, "infinite"),
        (Problem(potential="log(x)", start=2, absorbing="x <= 1"), {}, "infinite"),
        (Problem(potential="20*x**2 - x**4", start=0, absorbing="x >= 0.3"), {}, "infinite"),
        (
            Problem(potential="20*x**2 + 4*x**3 + y**2", start=(0, 0), absorbing="x >= 0.3"),
            {},
            "infinite",
        ),
        (SQUARE, {"method": Lattice(1e-5)}, "memory limit of 2 GB"),
        (WELL, {"rtol": 1e-9, "memory_limit": 3e7}, "memory limit"),
    ],
)
def test_what_cannot_be_given_is_said(problem, options, message):
    with pytest.raises(fpt.NoAnswerError, match=message):
        solve(problem, **options)


def test_a_finite_mean_with_an_infinite_variance():
    solution = solve(Problem(potential="2*log(x)", start=2, absorbing="x <= 1"))
    assert solution.mfpt == pytest.approx(1.5, rel=1e-6)  # T = (x² - 1) / 2
    with pytest.raises(fpt.NoAnswerError, match="variance is infinite"):
        _ = solution.std


def test_rtol_covers_the_spread_and_the_splitting():
    targets = {"patch": "y >= 1 and abs(x) <= 0.5", "rest": "abs(y) >= 1"}
    solution = solve(Problem(start=(0, 0), absorbing=targets), rtol=1e-4)
    exact = math.atan(math.tanh(math.pi / 8)) * 2 / math.pi  # by a conformal map of the strip
    assert (
        abs(solution.splitting["patch"] - exact)
        <= solution.splitting_error["patch"]
        <= 1e-4 * exact
    )
    assert abs(solution.std - 6**-0.5) <= solution.std_error <= 1e-4 * solution.std


def test_progress_is_shown_on_request(capsys):
    solve(SQUARE, progress=False)
    assert not capsys.readouterr().err
    solve(SQUARE, progress=True)
    assert "solve: " in capsys.readouterr().err
