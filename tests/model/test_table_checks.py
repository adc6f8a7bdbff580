"""Tables that end too soon, or that have an empty bin; and the ways to go on."""

from pathlib import Path

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile, read_profile, solve

FILES = Path(__file__).parents[1] / "data" / "files"
PMF, D = (
    read_profile(FILES / name) for name in ("wide_pmf.dat", "diffusion_narrower_than_pmf.dat")
)
WAY = {"kT": 1, "start": 1.5, "absorbing": "x >= 2.5"}


def test_a_diffusion_table_that_ends_inside_the_pmf():
    with pytest.warns(fpt.AccuracyWarning, match=r"within \[1.5, 3\].*within \[0, 3\].*extended"):
        Problem(potential=PMF, diffusion=D, **WAY)
    held = Problem(potential=PMF, diffusion=D.extended(PMF), **WAY)
    assert solve(held).mfpt == pytest.approx(790.85, abs=0.005)
    walled = Problem(potential=PMF, diffusion=D, reflecting="z <= 1.5", **WAY)
    assert solve(walled).mfpt == pytest.approx(55.27, abs=0.005)
    behind_the_target = Problem(potential=PMF, diffusion=Profile([0, 2.6], [1, 1]), **WAY)
    assert solve(behind_the_target).mfpt == pytest.approx(790.85, abs=0.005)


def test_missing_ends_of_a_diffusion_table_are_held_too():
    gappy = Profile(np.arange(7) / 2, [np.nan, np.nan, 1, 1, 1, 1, np.nan])
    with pytest.warns(fpt.AccuracyWarning, match=r"within \[1, 2.5\]"):
        Problem(potential=PMF, diffusion=gappy, **WAY)
    held = Problem(potential=PMF, diffusion=gappy.extended(PMF), **WAY)
    assert solve(held).mfpt == pytest.approx(790.85, abs=0.005)


def test_the_same_in_two_dimensions():
    x, y = np.linspace(0, 3, 13), np.linspace(0, 1, 5)
    flat, short = Profile([x, y], np.zeros((13, 5))), Profile([x[4:], y], np.full((9, 5), 2.0))
    way = {"potential": flat, "kT": 1, "start": (1.5, 0.5), "absorbing": "x >= 2.5"}
    with pytest.warns(fpt.AccuracyWarning, match="shuts off 40.0%"):
        Problem(diffusion=short, **way)
    assert solve(Problem(diffusion=short.extended(flat), **way)).mfpt == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("nodes", "about", "whole"),
    [
        ([0, 1, 2], None, ([-2, -1, 0, 1, 2], [7, 6, 5, 6, 7])),
        ([0.5, 1.5, 2.5], None, ([-2.5, -1.5, -0.5, 0.5, 1.5, 2.5], [7, 6, 5, 5, 6, 7])),
        ([-2, -1, 0], None, ([-2, -1, 0, 1, 2], [5, 6, 7, 6, 5])),
        ([-0.2, 0.8, 1.8], None, ([-1.8, -0.8, 0.8, 1.8], [7, 6, 6, 7])),
        ([3, 4, 5], 5, ([3, 4, 5, 6, 7], [5, 6, 7, 6, 5])),
    ],
)
def test_mirrored(nodes, about, whole):
    assert Profile(nodes, [5, 6, 7]).mirrored(about) == Profile(*whole)


def test_a_mirror_must_be_at_an_end():
    with pytest.raises(fpt.InputError, match=r"covers \[1.5, 3\].*about="):
        D.mirrored()
    half = Profile([[0, 1], [0, 2]], [[1, 2], [3, 4]], names=("r", "z"))
    assert half.mirrored(axis="z").values.tolist() == [[2, 1, 2], [4, 3, 4]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({4: -19}, "x = 2 lies far below"),
        ({0: -19}, "x = 1 lies far below"),
        ({3: -25, 4: -25}, "x = 1.75 lies far below"),
        ({4: 19}, "x = 2 lies far above"),
    ],
)
def test_an_isolated_bin_that_decides_the_answer(changes, message):
    profile = read_profile(FILES / "gmx_wham_empty_bin.xvg")
    values = np.where(profile.values == -19, 0, profile.values)
    Problem(potential=Profile(profile.axes, values), **WAY)
    values[list(changes)] = list(changes.values())
    with pytest.warns(fpt.AccuracyWarning, match=message):
        Problem(potential=Profile(profile.axes, values), **WAY)
    # Behind the target it does not count.
    Problem(potential=Profile(profile.axes, values), kT=1, start=3, absorbing="x <= 2.5")


def test_an_isolated_bin_in_two_dimensions():
    x = np.linspace(0, 3, 13)
    values = np.add.outer(x, x)
    values[3, 8] = -9
    with pytest.warns(fpt.AccuracyWarning, match="x = 0.75, y = 2 lies far below"):
        Problem(potential=Profile([x, x], values), kT=1, start=(1, 1), absorbing="x >= 2.5")
