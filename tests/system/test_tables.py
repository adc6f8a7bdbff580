"""The domain that tables allow."""

import pickle

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile, solve

GAPPY = Profile(np.arange(8.0), np.ma.masked_equal([np.inf, 0, 0, 0, 9, 0, 0, np.nan], 9))


def test_forbidden_bins_reflect_at_their_edges():
    problem = Problem(potential=GAPPY, kT=1, start=1, absorbing="x >= 3")
    assert solve(problem).mfpt == pytest.approx((2.5**2 - 0.5**2) / 2)
    assert pickle.loads(pickle.dumps(problem)) == problem
    ring = Profile(np.arange(6.0), [0, 0, np.inf, 0, 0, 0], periodic=True)
    assert solve(
        Problem(potential=ring, kT=1, start=1, absorbing="3 <= x <= 4")
    ).mfpt == pytest.approx((3.5**2 - 0.5**2) / 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kT": None}, "kT is required"),
        ({"start": -1}, r"start: -1 is outside the table, which covers \[0, 7\]"),
        ({"start": 4}, r"start: .* is on a bin .* \[1, 6\]"),
        ({"absorbing": "x >= 5"}, r"absorbing: .* cut off .* \[1, 3\]"),
        ({"absorbing": "x >= 3 or x <= -5"}, "absorbing: a part of"),
        ({"start": (1, 1)}, "profile has 1"),
    ],
)
def test_starts_and_targets_off_the_table(changes, message):
    with pytest.raises(fpt.InputError, match=message):
        Problem(**{"potential": GAPPY, "kT": 1, "start": 1, "absorbing": "x >= 3", **changes})


def test_a_target_that_forbidden_bins_cut_off_is_not_said_to_be_in_reach():
    values = np.zeros((9, 9))
    values[3:8, 3:8], values[5, 5] = np.inf, 0
    island = Profile([np.arange(9.0)] * 2, values)
    with pytest.raises(fpt.InputError, match="cut off by them; .* only 56 of the 57 finite bins"):
        Problem(potential=island, kT=1, start=(0, 0), absorbing="hypot(x - 5, y - 5) <= 0.2")
