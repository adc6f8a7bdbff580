"""The range that a sample of walkers covers in a 1-D problem, and whether the rest matters."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._error_constants import landscape as limits
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import Panels
from gpu_fpt._system.system import System, once_per_system


class VisitedRange(NamedTuple):
    """The range that walkers commonly reach, with their mean passage time."""

    low: float
    high: float
    hides_weight: bool  # a few walkers go beyond, and stay so long that they count
    mean: float


def _find(system: System, interval: DomainInterval) -> VisitedRange:
    """Computes the visited range by quadrature, in logarithms.

    The chance of reaching a place is the resistance behind the start over that behind the place.
    Rare visits that add little to the variance are seen by any sample that they could spoil.
    """
    panels, starts = Panels(system, interval, interval.starts), interval.starts
    x, times = panels.edges, panels.exits().log_time
    below, above = (panels.at(a, x) for a in panels.resistances()[:2])
    first, last = np.searchsorted(x, [starts.min(), starts.max()])
    chance = np.where(x < x[first], above[first] - above, below[last] - below)
    chance[first : last + 1] = 0
    mean = np.logaddexp.reduce(panels.at(times, starts)) - np.log(len(starts))
    stay = panels.at(times, x) - mean
    rare = chance < np.log(limits.RARE_PROBABILITY)
    matters = rare & (chance + 2 * stay > np.log(limits.RARE_VARIANCE))
    matters &= chance + stay > np.log(limits.NEGLIGIBLE_PART_OF_MEAN)
    hides_weight = bool(matters.any() or interval.low.heavy_tail or interval.high.heavy_tail)
    return VisitedRange(x[~rare].min(), x[~rare].max(), hides_weight, float(np.exp(mean)))


@once_per_system
@np.errstate(all="ignore")
def _visited_ranges(system: System) -> dict[int, VisitedRange]:
    """Returns the visited range of each of the system's intervals, by its first start."""
    return {interval.rows[0]: _find(system, interval) for interval in domain_intervals(system)}


def visited_range(system: System, interval: DomainInterval) -> VisitedRange:
    """Returns the visited range of one of `domain_intervals(system)`."""
    return _visited_ranges(system)[interval.rows[0]]
