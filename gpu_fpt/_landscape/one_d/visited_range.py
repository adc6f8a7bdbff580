"""The part of a line that a sample of walkers covers, and whether the rest matters."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import Panels
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.system import System

_COMMON = 0.03  # the least chance of coming to a place that counts as common
# Times the squared mean. Visits that add less to the variance are seen by any sample that they
# could spoil.
_VARIANCE = 3.0
_NEGLIGIBLE = 1e-7  # of the mean


class VisitedRange(NamedTuple):
    low: float
    high: float
    hides_weight: bool  # a few walkers go beyond, and stay so long that they count
    mean: float


def _find(system: System, interval: DomainInterval) -> VisitedRange:
    panels, starts = Panels(system, interval, interval.starts), interval.starts
    x, times = panels.edges, panels.exits().log_time
    below, above = (panels.at(a, x) for a in panels.resistances()[:2])
    first, last = np.searchsorted(x, [starts.min(), starts.max()])
    # The chance of coming to a place is the resistance behind the start over that behind the place.
    with np.errstate(all="ignore"):
        chance = np.where(x < x[first], above[first] - above, below[last] - below)
        chance[first : last + 1] = 0
        mean = np.logaddexp.reduce(panels.at(times, starts)) - np.log(len(starts))
        stay = panels.at(times, x) - mean
        rare = chance < np.log(_COMMON)
        counts = (
            rare & (chance + 2 * stay > np.log(_VARIANCE)) & (chance + stay > np.log(_NEGLIGIBLE))
        )
        ends = (interval.low, interval.high)
        tail = any(end.pole is not None and end.target == WALL and end.heavy_tail for end in ends)
        return VisitedRange(
            x[~rare].min(), x[~rare].max(), bool(counts.any() or tail), float(np.exp(mean))
        )


def _grounds(system: System) -> list[VisitedRange]:
    return [_find(system, interval) for interval in domain_intervals(system)]


def visited_range(system: System, interval: DomainInterval) -> VisitedRange:
    own = [other is interval for other in domain_intervals(system)].index(True)
    return system.derived(_grounds)[own]
