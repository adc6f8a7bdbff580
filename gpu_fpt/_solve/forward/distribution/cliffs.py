"""Handles the slopes of a 1-D problem that no walker could climb, such as a drift that blows up.

However steep such a cliff is, walkers just slide down it. So it needs only enough cells to resolve
the time that takes, and each of them is a hop in one direction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import IMPASSABLE, NEGLIGIBLE_LOG_WEIGHT
from gpu_fpt._landscape.one_d.boundaries import GAUSS_RULE, DomainInterval
from gpu_fpt._solve.discretisation.grid import cell_of
from gpu_fpt._system.system import System

_CELLS_IN_A_PASSAGE = 300  # on a cliff, a cell takes at least this fraction of the quickest passage
_ONE_WAY = 12.0  # in kT: walkers do not go back over a cell that falls by this much


@dataclass(frozen=True)
class Cliffs:
    """Holds the energy in kT at ascending points `x` that resolve it, on one interval."""

    system: System
    interval: DomainInterval
    x: Array
    energy: Array

    @cached_property
    def _is_cliff(self) -> Array:
        """Marks the steps between the points that lie on a cliff, but not in a well at its foot."""
        energy = self.energy
        falls, lowest = np.diff(energy), np.minimum(energy[1:], energy[:-1])
        is_first = np.append(True, np.diff(np.sign(falls)) != 0)
        firsts, slope = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        feet = np.minimum.reduceat(lowest, firsts)
        for side, end in ((0, self.interval.low), (-1, self.interval.high)):
            if end.target >= 0 and energy[side] == feet[side]:
                feet[side] = -np.inf
        is_high = np.add.reduceat(np.abs(falls), firsts)[slope] > IMPASSABLE
        return np.asarray(is_high & (lowest > feet[slope] + NEGLIGIBLE_LOG_WEIGHT))

    @cached_property
    def exist(self) -> bool:
        """Whether there is any cliff."""
        return bool(self.energy.max() - self.energy.min() > IMPASSABLE and self._is_cliff.any())

    def most_cells(self, targets: list[float], gap: float, std: float) -> Array:
        """Returns the most cells that each step between the points needs, or inf off the cliffs."""
        if not self.exist:
            return np.full(len(self.x) - 1, np.inf)
        middles = (self.x[None, 1:] + self.x[:-1]) / 2
        diffusing = self.system.diffusivity(middles)[0] / gap
        times = np.diff(self.x) / np.fmax(np.abs(self.system.drift(middles)[0]), diffusing)
        elapsed = np.append(0, np.cumsum(times))
        starts, ends = (np.interp(at, self.x, elapsed) for at in (self.interval.starts, targets))
        quickest = min(np.abs(starts[:, None] - ends).min(), std)
        return np.where(self._is_cliff, _CELLS_IN_A_PASSAGE * times / quickest, np.inf)

    def senses(self, nodes: Array) -> Array:
        """Returns -1 or 1 for each node that walkers slide through in that sense, and else 0."""
        if not self.exist:
            return np.zeros(len(nodes), int)
        elsewhere = np.interp(nodes, self.x, np.append(0, np.cumsum(~self._is_cliff)))
        falls = -np.diff(np.interp(nodes, self.x, self.energy))
        senses = np.sign(falls) * ((np.abs(falls) > _ONE_WAY) & (np.diff(elsewhere) == 0))
        through = np.r_[0, senses[1:] * (senses[1:] == senses[:-1]), 0].astype(int)
        starts = self.interval.starts
        for side in ("left", "right"):
            cells = cell_of(nodes, starts, side)
            through[cells] = through[cells + 1] = 0
        return np.asarray(through)

    def with_slides(self, nodes: Array, senses: Array, hops: Array) -> Array:
        """Extends `Panels.hops`, found for the nodes whose sense is 0, to all the inner nodes.

        The time of a slide is taken from that of the node at its top, so the mean stays exact.
        """
        if not senses.any():
            return hops
        times, chances = np.zeros(len(nodes)), np.array([senses < 0, senses > 0], float)
        exact, sliding = np.flatnonzero(senses == 0), np.flatnonzero(senses)
        way = nodes[sliding + senses[sliding]] - nodes[sliding]
        for place, weight in zip(*GAUSS_RULE, strict=True):
            drift = self.system.drift((nodes[sliding] + way * (place + 1) / 2)[None])[0]
            times[sliding] += weight / 2 * np.abs(way / drift)
        chances[:, exact[1:-1]] = hops[1:]
        down, up = (np.add.reduceat(times * (senses == sense), exact[:-1]) for sense in (-1, 1))
        logs = np.log(times + 1e-300)
        lent = (hops[1] * down[:-1] + hops[2] * up[1:]) * np.exp(-np.maximum(hops[0], -600))
        logs[exact[1:-1]] = hops[0] + np.log1p(-np.minimum(lent, 1 - 1e-9))
        return np.vstack([logs, chances])[:, 1:-1]
