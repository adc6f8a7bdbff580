"""The distribution, the means by target and the committors on a line.

The chains have the exact lifetimes and chances of their sites, so their mean is exact on any grid.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import ROUGH, Panels
from gpu_fpt._numerics.absorbing_chain import TridiagonalSolver
from gpu_fpt._solve.forward.distribution.arrivals import SMOOTH_RATIO, Arrivals, Level, refined
from gpu_fpt._solve.forward.distribution.details import (
    Details,
    SteadyMasterEquation,
    first_block,
    steps_per_block,
)
from gpu_fpt._solve.forward.sdirk import Stages, TooLong, integrate, row_solver
from gpu_fpt._system.system import System

_MOST_SITES, _MOST_MARKS = 120_000, 16
_CORE_CELLS, _MOST_SLOPE_CELLS = 12, 400  # of the coarsest grid


class LineGrid:
    """Nodes at even steps of a measure that grows near the starts, and wherever U or ln D change.

    `changes` are those between the ascending points `x`. `core` is an interval of even cells.
    `foci` are places toward which cells shrink, each with the width at which they stop.
    """

    def __init__(
        self,
        x: Array,
        changes: Array,
        starts: Array,
        foci: Sequence[tuple[float, float]],
        core: Array,
        cells: float,
    ) -> None:
        slopes = np.append(0, np.cumsum(changes))
        slopes *= min(_MOST_SLOPE_CELLS / (slopes[-1] + 1e-300), 1)
        near = (1.5 * np.arcsinh((x - place) / width) for place, width in foci)
        self._x, self._measure = x, slopes + sum(near) + cells * np.interp(x, core, [0, 1])
        self._measure += 1e-9 * np.arange(len(x))
        marks = np.unique(starts) if len(np.unique(starts)) <= _MOST_MARKS else np.empty(0)
        self._marks = np.union1d(x[[0, -1]], marks)
        self._places = np.interp(self._marks, x, self._measure)
        self._indices = np.append(0, np.cumsum(np.ceil(np.diff(self._places)))).astype(int)
        self.cells = int(self._indices[-1])

    def nodes(self, refinement: int) -> Array:
        indices = np.arange(self.cells * refinement + 1) / refinement
        nodes = np.interp(np.interp(indices, self._indices, self._places), self._measure, self._x)
        nodes[self._indices * refinement] = self._marks
        return np.unique(nodes)


def around(foci: Sequence[tuple[float, float]], low: float, high: float) -> Array:
    """Points that follow the measure of a `LineGrid` closely."""
    reaches = [(place, width, np.arcsinh((high - low) / width)) for place, width in foci]
    x = np.concatenate([p + w * np.sinh(np.arange(-reach, reach, 0.02)) for p, w, reach in reaches])
    return np.union1d(x[(x > low) & (x < high)], [low, high])


def _absorbing(interval: DomainInterval) -> list[float]:
    return [end.position for end in (interval.low, interval.high) if end.target >= 0]


def _gap(interval: DomainInterval) -> float:
    return float(np.abs(interval.starts[:, None] - _absorbing(interval)).min())


def _grid(system: System, interval: DomainInterval) -> LineGrid:
    panels = Panels(system, interval, interval.starts, ROUGH)
    foci = [(start, _gap(interval)) for start in (interval.starts.min(), interval.starts.max())]
    own, first = np.unique(panels.x, return_index=True)
    x = np.union1d(own, around(foci, own[0], own[-1]))
    energy, logs = (
        np.interp(x, own, a.ravel()[first]) for a in (panels.energy, panels.log_diffusion)
    )
    ends = [*interval.starts, *_absorbing(interval)]
    changes = np.hypot(np.diff(energy) / 1.5, 2 * np.diff(logs))
    return LineGrid(
        x, changes, interval.starts, foci, np.array([min(ends), max(ends)]), _CORE_CELLS
    )


class _LineMasterEquation(SteadyMasterEquation):
    def __init__(self, system: System, grids: list[LineGrid], refinement: int) -> None:
        parts = [
            self._part(system, interval, grid.nodes(refinement))
            for interval, grid in zip(domain_intervals(system), grids, strict=True)
        ]
        *by_site, at_once = zip(*parts, strict=True)
        self._rates, self._outflows, self.masses = (np.concatenate(a, axis=-1) for a in by_site)
        self.at_once, self._leak = np.sum(at_once, axis=0), self._outflows.sum(axis=0)
        row = TridiagonalSolver(self._rates, self._leak)
        self.remaining = row.solve(np.ones(len(self.masses)), False)
        self.chances = self.at_once + self._outflows @ row.solve(self.masses, True)
        self.first_block = first_block(system, min(map(_gap, domain_intervals(system))))

    @staticmethod
    def _part(system: System, interval: DomainInterval, nodes: Array) -> tuple[Array, ...]:
        panels = Panels(system, interval, np.union1d(nodes, interval.starts), ROUGH)
        hops, masses = panels.hops(nodes), np.zeros(len(nodes))
        rates = hops[1:] * np.exp(-np.maximum(hops[0], -600))
        cells = np.clip(np.searchsorted(nodes, interval.starts, "right") - 1, 0, len(nodes) - 2)
        for side, chances in enumerate(panels.exits(nodes)[1:3]):
            np.add.at(
                masses, cells + side, panels.at(chances, interval.starts) / len(system.starts)
            )
        outflows = np.zeros((len(system.target_names), len(nodes) - 2))
        at_once = np.zeros(len(outflows))
        for side, end in ((0, interval.low), (-1, interval.high)):
            if end.target >= 0:
                outflows[end.target, side] += rates[side, side]
                at_once[end.target] += masses[side]
            rates[side, side] = 0
        return rates, outflows, masses[1:-1], at_once

    def stages(self, times: Array, step: float, masses: Array) -> Stages:
        solver = row_solver(self._rates[0], self._rates[1], self._leak, step)
        return Stages(itertools.repeat(solver), lambda _, rows: rows @ self._outflows.T)


@dataclasses.dataclass(frozen=True)
class LineDetails(Details):
    system: System
    mean: float
    std: float

    def _levels(self) -> Iterator[Level]:
        grids = [_grid(self.system, interval) for interval in domain_intervals(self.system)]
        for level in itertools.count():
            if (refinement := 2 << level) * sum(grid.cells for grid in grids) > _MOST_SITES:
                return
            count = steps_per_block(self.mean, self.std, level, 1.7)
            try:
                curve = integrate(_LineMasterEquation(self.system, grids, refinement), count)
            except TooLong:
                return
            yield Level(1 / refinement, curve)

    def arrivals(self, tolerance: float) -> Arrivals:
        return refined(self._levels(), tolerance, SMOOTH_RATIO)

    def means_by_target(self) -> Array:
        sums = np.zeros((2, len(self.system.target_names)))
        for interval in domain_intervals(self.system):
            panels = Panels(self.system, interval, interval.starts)
            for end, chance in zip(panels.ends, panels.exits()[1:3], strict=True):
                if end.target >= 0:
                    with np.errstate(divide="ignore"):
                        time = np.exp(panels.exits(None, np.log(chance)).log_time)
                    sums[:, end.target] += [
                        panels.at(a, interval.starts).sum() for a in (time, chance)
                    ]
        with np.errstate(invalid="ignore"):
            return np.asarray(sums[0] / sums[1])

    def committors(self, points: Array) -> Array:
        moved = dataclasses.replace(self.system, starts=points.T)
        chances = np.zeros((len(moved.target_names), points.shape[1]))
        for interval in domain_intervals(moved):
            panels = Panels(moved, interval, interval.starts)
            for end, chance in zip(panels.ends, panels.exits()[1:3], strict=True):
                chances[max(end.target, 0), interval.rows] += panels.at(chance, interval.starts)
        return chances
