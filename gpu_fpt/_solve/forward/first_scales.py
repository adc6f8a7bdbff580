"""Estimates the initial length and time scales of a time-dependent 1-D problem.

They follow from the fields at the start over a wide range of times, so they scale with the units.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.system import System

TIMES = 2.0 ** np.arange(-250, 250, 1 / 8)
_INTERVALS = TIMES * np.log(TIMES[1] / TIMES[0])  # that each of them stands for
_LARGEST = np.finfo(float).max
_FAR = 3  # a target is far if it starts this many times farther off than where walkers meet it
_NEGLIGIBLE = 1e-8  # of a distance, of its square, or of the walkers


def _integral(values: Array) -> Array:
    """Returns the running integral of the absolute value of a function given at `TIMES`."""
    with np.errstate(over="ignore"):
        return np.asarray((np.minimum(np.fmax(np.abs(values), 0), _LARGEST) * _INTERVALS).cumsum())


def _when_one(progress: Array) -> float:
    """Returns the time at which a function that is given at `TIMES` first reaches 1, or inf."""
    if not (after := int((progress >= 1).argmax())):
        return float(TIMES[0]) if progress[0] >= 1 else np.inf
    pair = slice(after - 1, after + 1)
    ends = np.fmax.reduce(progress[:after], initial=1e-300), min(progress[after], 1e300)
    # On logarithms a power of t is exact, so the result does not depend on the unit of time.
    return float(np.exp(np.interp(0, np.log(ends), np.log(TIMES[pair]))))


class EarlyMotion:
    """Holds how far walkers would get by each of `TIMES`, if the fields were those at the start."""

    @np.errstate(all="ignore")
    def __init__(self, system: System) -> None:
        start = np.full((1, len(TIMES)), system.starts[0, 0])
        points = system.at(start, TIMES)
        self._carried = _integral(system.drift(points)[0])
        self._spread = np.sqrt(_integral(system.diffusivity(points)[0]))
        self._reach, self._hazard = self._carried + self._spread, np.zeros(len(TIMES))
        self._hazard_nearby = self._hazard
        if system.equations.rates:
            places = (system.at(start + way * self._reach, TIMES) for way in (0, -1, 1))
            rates = np.nan_to_num([system.rates(place).sum(axis=0) for place in places])
            self._hazard, self._hazard_nearby = _integral(rates[0]), _integral(rates.max(axis=0))

    def _reach_at(self, time: float) -> float:
        return float(np.interp(time, TIMES, self._reach)) if time < np.inf else np.inf

    @property
    def lifetime_reach(self) -> float:
        """How far walkers get before they are killed or reset, or inf."""
        return self._reach_at(_when_one(self._hazard_nearby)) or np.inf

    @np.errstate(all="ignore")
    def distance_that_counts(self, distances: Array) -> float:
        """Returns a boundary's initial distance, or that at which walkers meet it if far less."""
        if not distances[0] > 0:
            return 0.0
        when = _when_one(np.where(distances > 0, self._reach / distances, 1e300))
        reach = self._reach_at(when)
        return reach if 0 < _FAR * reach < distances[0] else float(distances[0])

    @np.errstate(all="ignore")
    def first_block(self, gap: float, moved: Array) -> float:
        """Returns a time by which few walkers end. `moved` is the displacement of the target."""
        covered = (4 * (moved + self._carried) + 10 * self._spread) / gap
        return min(_when_one(np.maximum(covered, 10 * self._hazard)), 1.0 * TIMES[-1])

    @np.errstate(all="ignore")
    def negligible_time(self, gap: float) -> float:
        """Returns a time so short that the fields need not be followed within it."""
        effects = [self._carried / gap, (self._spread / gap) ** 2, self._hazard]
        return _when_one(np.max(effects, axis=0) / _NEGLIGIBLE)
