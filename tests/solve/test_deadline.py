"""`solve` keeps to its time budget, on a clock that only the factoring of a grid moves."""

import warnings

import pytest
from cases import SQUARE, SQUARE_MEAN, WELL, WELL_MEAN
from scipy.sparse import linalg

import gpu_fpt as fpt
from gpu_fpt import _deadline, solve


class SlowMachine:
    def __init__(self):
        self.time, self.seconds_a_site, self.seconds_a_reading = 0.0, 0.0, 0.0

    def read(self):
        self.time += self.seconds_a_reading
        return self.time


@pytest.fixture
def slow(monkeypatch):
    machine, splu = SlowMachine(), linalg.splu

    def factor(matrix, **options):
        machine.time += machine.seconds_a_site * matrix.shape[0]
        return splu(matrix, **options)

    monkeypatch.setattr(_deadline, "clock", machine.read)
    monkeypatch.setattr(linalg, "splu", factor)
    return machine


@pytest.mark.parametrize("budget", [15, 40])
def test_the_best_answer_so_far_comes_in_time(slow, budget):
    slow.seconds_a_site = 1e-3
    with pytest.warns(fpt.AccuracyWarning, match=f"budget of {budget} s; raise rtol or time_bud"):
        solution = solve(WELL, rtol=1e-9, time_budget=budget)
    assert slow.time <= budget  # the grid that would have passed it was not begun
    assert abs(solution.mfpt - WELL_MEAN) <= solution.error < 0.01 * WELL_MEAN


def test_a_budget_that_suffices_changes_nothing(slow):
    slow.seconds_a_site = 1e-4
    assert solve(SQUARE, time_budget=30).to_dict() == solve(SQUARE).to_dict()


@pytest.mark.parametrize("dimension", [2, 3])
def test_no_answer_in_time_is_refused_promptly(slow, dimension):
    problem = fpt.Problem(start=[0] * dimension, absorbing="x >= 1", killing=1)
    slow.seconds_a_reading = 0.2
    with pytest.raises(fpt.NoAnswerError, match="first answer within the time budget of 3 s"):
        solve(problem, time_budget=3)
    assert slow.time <= 1.5 * 3 + 2


def test_the_distribution_has_the_same_budget_again(slow):
    solution = solve(SQUARE, time_budget=5)
    slow.seconds_a_site = 1e-3
    with pytest.raises(fpt.NoAnswerError, match="distribution cannot .* budget of 5 s"):
        solution.cdf(0.1)
    assert slow.time <= 1.5 * 5 + 2
    assert solution.mfpt == pytest.approx(SQUARE_MEAN, 1e-4)


def test_a_long_call_says_so_within_ten_seconds(slow):
    slow.seconds_a_site = 3e-4
    with warnings.catch_warnings():
        warnings.simplefilter("error", fpt.PerformanceWarning)
        with pytest.raises(fpt.PerformanceWarning, match="minutes, for grids .* raise rtol"):
            solve(WELL, rtol=1e-10)
        assert slow.time < 10
        solve(WELL, rtol=1e-3)


@pytest.mark.parametrize("budget", [0, -1, "soon"])
def test_a_budget_must_be_positive(budget):
    with pytest.raises(fpt.InputError, match="time_budget"):
        solve(SQUARE, time_budget=budget)
