"""How much work a call may do, in seconds and in steps.

The deadline only cuts work short. Choices between strategies use the step budget, which is a count
and not a time, so that a seed gives the same answer on a fast machine and on a slow one.
"""

import math
import time
from dataclasses import dataclass

from gpu_fpt._deadline import OutOfTime

DAY = 86_400.0
# The steps that may be spent on a hard problem in `_USUAL_SECONDS`, by back end.
STEP_BUDGETS = {"numpy": 1e8, "cpu": 1e10, "cuda": 1e11}
_USUAL_SECONDS = 45.0
_PILOT_SECONDS = 40.0
_OVERTIME_FRACTION = 0.25


@dataclass(frozen=True)
class Budget:
    """The start of a call, on `time.monotonic`'s clock, and the user's `time_budget`, or inf."""

    began: float
    limit: float = math.inf

    @property
    def is_limited(self) -> bool:
        """Tells whether the user gave a `time_budget`."""
        return self.limit < math.inf

    @property
    def deadline(self) -> float:
        """Returns the time on `time.monotonic`'s clock at which work stops."""
        return self.began + self.limit

    @property
    def elapsed(self) -> float:
        """Returns the seconds since the call began."""
        return time.monotonic() - self.began

    @property
    def remaining(self) -> float:
        """Returns the seconds until the deadline, which are negative after it."""
        return self.limit - self.elapsed

    @property
    def seconds(self) -> float:
        """The time that the step budget stands for."""
        return self.limit if self.is_limited else _USUAL_SECONDS

    @property
    def overtime(self) -> float:
        """The seconds past the deadline in which an answer may still be checked."""
        return _OVERTIME_FRACTION * self.seconds

    def steps(self, backend: str, dimension: int) -> float:
        """Returns the step budget. Above three dimensions a step costs more, so it is smaller."""
        return STEP_BUDGETS[backend] * self.seconds / _USUAL_SECONDS / max(dimension / 3, 1)

    def pilot_deadline(self, is_check: bool = False) -> float:
        """Returns when to abandon a run of a few walkers, which has a limit even with no budget."""
        if not self.is_limited:
            return time.monotonic() + _PILOT_SECONDS
        return max(self.deadline, time.monotonic() + self.overtime) if is_check else self.deadline

    def require_time(self, with_overtime: bool = False) -> None:
        """Raises `OutOfTime` if the deadline has passed."""
        if self.remaining + self.overtime * with_overtime < 0:
            raise OutOfTime
