"""A time budget is a promise. The clock here advances with the work done, so nothing is timed."""

import contextlib
import sys
import threading
import warnings

import pytest
from cases import HARMONIC

import gpu_fpt as fpt
from gpu_fpt import Problem, _deadline, estimate

SPINE = Problem(
    diffusion=400,
    start=(0, 0, 0),
    absorbing="z <= -1.49",
    reflecting="x**2 + y**2 + z**2 >= 0.25 and (x**2 + y**2 >= 0.01 or z >= 0)",
)
PULLED = Problem(
    coordinates=["a", "b"],
    potential="73.6*a**2/2 + 43.47*b**2/2 - 10*t*(a + b)",
    kT=4.14,
    diffusion=[[41400, -41400], [-41400, 82800]],
    start=(0, 0),
    absorbing={"first": "a >= 1.5", "second": "b >= 2"},
)
PROBLEMS = {
    "a target from infinity": Problem(drift="0.5 - x", noise=0.3, start=0, absorbing="x >= 1/t"),
    "a narrow neck": SPINE,
    "stiff and pulled": PULLED,
    "a thin layer": Problem(
        potential="8*exp(-((x + y - 0.5)/1e-4)**2)", start=(0, 0), absorbing="x*x + y*y >= 1"
    ),
    "a high barrier": Problem(
        potential="25*(x0**2 - 1)**2 + x1**2 + x2**2 + x3**2",
        start=[-1, 0, 0, 0],
        absorbing="x0 >= 1",
    ),
}


class WorkClock:
    """Each function that the package calls takes 20 microseconds, and each reading a millisecond.

    Each wait for walkers takes 0.1 s.
    So a phase that never looks at the clock still spends time on it.
    """

    def __init__(self):
        self.seconds = 0.0

    def __call__(self):
        if threading.current_thread() is threading.main_thread():
            self.seconds += 1e-3
        return self.seconds

    def count(self, frame, event, _):
        if event == "call" and "gpu_fpt" in frame.f_code.co_filename:
            self.seconds += 0.1 if frame.f_code.co_name == "on_tick" else 2e-5


@contextlib.contextmanager
def counting(clock):
    sys.setprofile(clock.count)
    try:
        yield
    finally:
        sys.setprofile(None)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(_deadline, "clock", own := WorkClock())
    return own


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.01, 0.3, 2])
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_phase_stops_at_the_deadline(name, budget, clock):
    problem, began = PROBLEMS[name].replace(), _deadline.now()
    with counting(clock), warnings.catch_warnings(), contextlib.suppress(fpt.NoAnswerError):
        warnings.simplefilter("ignore", fpt.AccuracyWarning)
        estimate(problem, rtol=1e-3, seed=1, time_budget=budget, progress=False)
    assert 0 < _deadline.now() - began <= 1.5 * budget + 2


def test_compiling_is_not_counted(clock):
    began = _deadline.now()
    with _deadline.timed_call("estimate", 1.0):
        with _deadline.compiling():
            clock.seconds += 100
        _deadline.check_time()
        clock.seconds += 1
        with pytest.raises(_deadline.OutOfTime):
            _deadline.check_time()
    _deadline.check_time()
    assert _deadline.now() - began == pytest.approx(1, abs=0.1)


def test_an_inner_deadline_cannot_extend_the_call(clock):
    with _deadline.timed_call("solve", 1.0), _deadline.until(_deadline.now() + 50):
        assert _deadline.seconds_left() < 1


@pytest.mark.parametrize(("budget", "notices"), [(float("inf"), 1), (500, 1), (30, 0)])
def test_a_long_call_says_so_once(budget, notices, clock):
    with warnings.catch_warnings(record=True) as caught, _deadline.timed_call("solve", budget):
        warnings.simplefilter("always")
        for seconds in (20, 4000, 9000):
            _deadline.forecast(seconds, "many steps", "raise rtol")
    expected = "solve expects to need about 67 minutes, for many steps. To shorten it, raise rtol"
    assert [str(w.message).startswith(expected) for w in caught] == [True] * notices


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "rtol"),
    [(PULLED, 0.01), (SPINE, 0.003), (HARMONIC, 3e-5)],
    ids=["a long pilot run", "short steps", "many walkers"],
)
def test_a_long_estimate_says_so_within_ten_seconds(problem, rtol, clock):
    began = _deadline.now()
    with warnings.catch_warnings(), counting(clock):
        warnings.simplefilter("error", fpt.PerformanceWarning)
        with pytest.raises(fpt.PerformanceWarning, match="expects to need.*walkers.*raise rtol"):
            estimate(problem, rtol=rtol, seed=1, threads=1, backend="cpu", progress=False)
    assert _deadline.now() - began < 10
