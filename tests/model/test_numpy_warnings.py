"""NumPy's own warnings and errors never reach the user, whatever `np.seterr` says."""

import math
import pickle

import numpy as np
import pytest

import gpu_fpt as fpt


@pytest.mark.slow
def test_calls_work_when_numpy_is_told_to_raise():
    with np.errstate(all="raise"):
        problem = fpt.Problem(
            potential="where(x < 0.5, 0, 1) + exp(-1e4*(x + 1)**2)",
            start=0,
            reflecting="x <= 0",
            absorbing="x >= 1",
            reactivity=2,
        )
        solution, answer = fpt.solve(problem), fpt.estimate(problem, rtol=0.05, seed=1)
        assert solution.survival(1e4) < 1e-9
        assert np.geterr()["under"] == "raise"
    mean = (1 + math.e) / 2
    assert solution.mfpt == pytest.approx(mean, 1e-6)
    assert abs(answer.mfpt - mean) < 4 / 1.96 * answer.noise + answer.bias


@pytest.mark.parametrize("function", [fpt.estimate, fpt.simulate, fpt.solve, fpt.read_profile])
def test_public_functions_can_still_be_sent_to_workers(function):
    assert pickle.loads(pickle.dumps(function)) is function
