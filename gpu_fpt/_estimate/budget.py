"""How much work a call may do, in seconds and in steps.

The deadline only cuts work short. Choices between strategies use the step budget, which is a count
and not a time, so that a seed gives the same answer on a fast machine and on a slow one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gpu_fpt._checks import positive
from gpu_fpt._deadline import OutOfTime, check_time, now, timed_call
from gpu_fpt._estimate.schedule import PILOT_WALKERS

DAY = 86_400.0
# The steps that may be spent on a hard problem in `_USUAL_SECONDS`, by back end.
STEP_BUDGETS = {"numpy": 1e8, "cpu": 1e10, "cuda": 1e11}
_USUAL_SECONDS = 45.0
_PILOT_SECONDS = 40.0
# A call returns within 1.5 times its budget plus 2 s. Checks of its answer may use this much of
# that overtime; the rest is for the work in hand to notice the deadline.
_OVERTIME_FRACTION, _OVERTIME_SECONDS = 0.35, 1.0


@dataclass(frozen=True)
class Budget:
    """The start of a call, on the clock of `_deadline.now`, and the user's `time_budget` or inf."""

    began: float
    limit: float = math.inf

    @property
    def is_limited(self) -> bool:
        """Tells whether the user gave a `time_budget`."""
        return self.limit < math.inf

    @property
    def deadline(self) -> float:
        """Returns the time at which all work stops, but for the checks of an answer."""
        return self.began + self.limit

    @property
    def elapsed(self) -> float:
        """Returns the seconds since the call began."""
        return now() - self.began

    @property
    def remaining(self) -> float:
        """Returns the seconds until the deadline, which are negative after it."""
        return self.limit - self.elapsed

    @property
    def seconds(self) -> float:
        """The time that the step budget stands for."""
        return self.limit if self.is_limited else _USUAL_SECONDS

    def steps(self, backend: str, dimension: int) -> float:
        """Returns the step budget. Above three dimensions a step costs more, so it is smaller."""
        return STEP_BUDGETS[backend] * self.seconds / _USUAL_SECONDS / max(dimension / 3, 1)

    def pilot_deadline(self, walkers: int = PILOT_WALKERS) -> float:
        """Returns when to abandon a run of a few walkers, if no `time_budget` says so.

        They run side by side, and the longest of n exponential times grows as the logarithm of n.
        """
        seconds = _PILOT_SECONDS * math.log(max(walkers, PILOT_WALKERS), PILOT_WALKERS)
        return math.inf if self.is_limited else now() + seconds

    def require_time(self) -> None:
        """Raises `OutOfTime` if the deadline has passed."""
        check_time()
        if self.remaining < 0:
            raise OutOfTime


@contextmanager
def budgeted(call: str, time_budget: float | None) -> Iterator[Budget]:
    """Checks the user's `time_budget`, and starts the clock.

    Within the block, work stops when the overtime is over. So all but the checks of an answer
    belong in a further `until(budget.deadline)`.
    """
    limit = math.inf if time_budget is None else positive("time_budget", time_budget)
    with timed_call(call, limit, _OVERTIME_FRACTION * limit + _OVERTIME_SECONDS):
        yield Budget(now(), limit)
