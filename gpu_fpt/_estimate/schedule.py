"""How large the runs of an estimate are on each back end.

A CPU takes twice as long for twice the walkers, so its runs start small and grow with care. A GPU
takes about as long for one walker on each of its threads as for one walker in all, so it gets a few
large runs. The sizes depend on the back end only, and never on the kind or the number of GPUs.
So a seed gives the same answer on any of them, up to rounding. A checkpoint stores its schedule.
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
        new_level_walkers: The walkers of a refinement level's first run.
        fewest_added: The fewest that any later run adds.
        grow_at_once_to: A sample may grow to this size in one run, however small it was before.
        margin: A run aims at this many times the walkers that seem needed, to make it the last.
        runs_levels_together: Whether the step sizes run at the same time, or one after another.
        group_size: How many replicas of a weighted ensemble run where a CPU runs one. The host
            analyses each such group as one replica, so that its own work does not grow.
    """

    new_level_walkers: int = PILOT_WALKERS
    fewest_added: int = 1
    grow_at_once_to: int = 1
    margin: float = 1.03
    runs_levels_together: bool = False
    group_size: int = 1

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "RunSchedule":
        """Reads what `dataclasses.asdict` wrote. A size that is not stored is that for a CPU."""
        schedule = cls(**stored)
        for name, default in dataclasses.asdict(cls()).items():
            value = getattr(schedule, name)
            if type(value) is not type(default) or not (type(value) is bool or 1 <= value < 1e9):
                raise ValueError(f"its schedule has {name} = {value!r}")
        return schedule

    def group_size_for(self, walkers: int) -> int:
        """Returns `group_size`, or less if an ensemble of this many `walkers` needs no more."""
        return max(min(self.group_size, _MOST_WEIGHTED_WALKERS // walkers), 1)


SCHEDULES = {
    "numpy": RunSchedule(),
    "cpu": RunSchedule(),
    "cuda": RunSchedule(
        new_level_walkers=4096,  # they fit on the smallest GPU, and give a mean to about 3%
        fewest_added=4096,
        grow_at_once_to=1 << 18,  # about the threads of a large GPU
        margin=1.1,  # a tenth more steps costs less than waiting for another run's last walker
        runs_levels_together=True,
        group_size=8,  # 16 groups of 8 replicas of 2,000 walkers fill a large GPU
    ),
}
