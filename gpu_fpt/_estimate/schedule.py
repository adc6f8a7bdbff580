"""How large the runs of an estimate are on each back end.

A CPU takes twice as long for twice the walkers, so its runs start small and grow with care. A GPU
takes about as long for one walker on each of its threads as for one walker in all, so it gets a few
large runs. The sizes depend on the back end only, and never on the model or the number of devices.
So a seed gives the same answer on any of them. A checkpoint stores the schedule that it began with.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

PILOT_WALKERS = 64
# A weighted ensemble with more walkers than this fills a large GPU twice over.
_MOST_WEIGHTED_WALKERS = 1 << 19


@dataclass(frozen=True)
class RunSchedule:
    """The sizes of runs. The defaults are those for a CPU.

    Attributes:
        first_walkers: The walkers of a refinement level's first run.
        least_walkers: The fewest that any later run adds.
        parallel_walkers: A sample may grow to this size in one run, however small it was before.
        margin: A run aims at this many times the walkers that seem needed, to make it the last.
        runs_levels_together: Whether the step sizes run at the same time, or one after another.
        group_size: How many replicas of a weighted ensemble run where a CPU runs one. The host
            analyses each such group as one replica, so that its own work does not grow.
    """

    first_walkers: int = PILOT_WALKERS
    least_walkers: int = 1
    parallel_walkers: int = 1
    margin: float = 1.03
    runs_levels_together: bool = False
    group_size: int = 1

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "RunSchedule":
        """Reads what `dataclasses.asdict` wrote. A size that is not stored is that for a CPU."""
        schedule = cls(**stored)
        for field in dataclasses.fields(cls):
            value = getattr(schedule, field.name)
            if type(value) is not field.type or not (type(value) is bool or 1 <= value < 1 << 30):
                raise ValueError(f"its schedule has {field.name} = {value!r}")
        return schedule

    def group_size_for(self, walkers: int) -> int:
        """Returns `group_size`, or less if an ensemble of this many `walkers` needs no more."""
        return max(min(self.group_size, _MOST_WEIGHTED_WALKERS // walkers), 1)


SCHEDULES = {
    "numpy": RunSchedule(),
    "cpu": RunSchedule(),
    "cuda": RunSchedule(4096, 4096, 1 << 18, 1.1, runs_levels_together=True, group_size=8),
}
