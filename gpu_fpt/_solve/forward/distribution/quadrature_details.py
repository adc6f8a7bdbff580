"""Finds the distribution, the means by target and the committors of a 1-D problem.

Its chains take the exact lifetimes and exit probabilities of their sites from the quadrature, so
their mean is exact on any grid.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.solve import SMOOTH_RATIO
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import ROUGH, Panels
from gpu_fpt._numerics.absorbing_chain import TridiagonalSolver
from gpu_fpt._solve.discretisation.grid import cell_of
from gpu_fpt._solve.forward.chains.implicit import StageRates
from gpu_fpt._solve.forward.distribution import details
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals, Level, refined
from gpu_fpt._solve.forward.distribution.cliffs import Cliffs
from gpu_fpt._solve.forward.sdirk import integrate
from gpu_fpt._system.system import System

_MOST_SITES, _MOST_MARKS = 120_000, 16
_CORE_CELLS, _MOST_SLOPE_CELLS = 12, 400  # of the coarsest grid
_Foci = Sequence[tuple[float, float]]


class Grid1D:
    """Places nodes closely near the starts, and wherever U or ln D change.

    The nodes are at even steps of a measure that grows faster in those places.

    Args:
        x: Ascending points at which the measure is sampled.
        changes: How much the fields change between those points.
        starts: The starts, which become nodes if they are few.
        foci: Places toward which cells shrink, each with the width at which they stop.
        core: An interval of even cells.
        cells: The number of those.
    """

    def __init__(
        self,
        x: Array,
        changes: Array,
        starts: Array,
        foci: _Foci,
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
        """Returns the nodes at this refinement."""
        indices = np.arange(self.cells * refinement + 1) / refinement
        nodes = np.interp(np.interp(indices, self._indices, self._places), self._measure, self._x)
        nodes[self._indices * refinement] = self._marks
        return np.unique(nodes)


def around(foci: _Foci, low: float, high: float) -> Array:
    """Returns points between `low` and `high` that sample the measure of a `Grid1D` closely."""
    reaches = [(place, width, np.arcsinh((high - low) / width)) for place, width in foci]
    x = np.concatenate([p + w * np.sinh(np.arange(-reach, reach, 0.02)) for p, w, reach in reaches])
    return np.union1d(x[(x > low) & (x < high)], [low, high])


def _absorbing(interval: DomainInterval) -> list[float]:
    """Returns the positions of the interval's absorbing ends."""
    return [end.position for end in (interval.low, interval.high) if end.target >= 0]


def _gap(interval: DomainInterval) -> float:
    """Returns the least distance from a start to an absorbing end."""
    return float(np.abs(interval.starts[:, None] - _absorbing(interval)).min())


def _grid(system: System, interval: DomainInterval, std: float) -> tuple[Grid1D, Cliffs]:
    """Builds the grid of one interval and finds its cliffs, from the quadrature's points."""
    panels = Panels(system, interval, interval.starts, ROUGH)
    foci = [(start, _gap(interval)) for start in (interval.starts.min(), interval.starts.max())]
    points, first = np.unique(panels.x, return_index=True)
    x = np.union1d(points, around(foci, points[0], points[-1]))
    fields = panels.energy, panels.log_diffusion
    energy, logs = (np.interp(x, points, field.ravel()[first]) for field in fields)
    ends = np.r_[interval.starts, _absorbing(interval)]
    changes = np.hypot(np.diff(energy) / 1.5, 2 * np.diff(logs))
    core, cliffs = np.r_[ends.min(), ends.max()], Cliffs(system, interval, x, energy)
    most = cliffs.most_cells(_absorbing(interval), _gap(interval), std)
    slow = np.flatnonzero((changes <= most) & (x[1:] > core[0]) & (x[:-1] < core[1]))
    if slow.size:  # the even cells go where the time is spent
        core = np.clip(x[[slow[0], slow[-1] + 1]], *core)
    return Grid1D(x, np.minimum(changes, most), interval.starts, foci, core, _CORE_CELLS), cliffs


def _exits(system: System) -> Iterator[tuple[DomainInterval, Panels, int, Array]]:
    """Yields each absorbing end's interval, panels and target, and the committor on the panels."""
    for interval in domain_intervals(system):
        panels = Panels(system, interval, interval.starts)
        for end, probability in zip(panels.ends, panels.exits()[1:3], strict=True):
            if end.target >= 0:
                yield interval, panels, end.target, probability


class _MasterEquation1D(details.SteadyMasterEquation):
    """Joins the chains of all the intervals that hold a start into one tridiagonal system."""

    def __init__(self, system: System, grids: list[tuple[Grid1D, Cliffs]], refinement: int) -> None:
        parts = [self._part(cliffs, grid.nodes(refinement)) for grid, cliffs in grids]
        *by_site, at_once = zip(*parts, strict=True)
        (down, up), self.fluxes, self.masses = (np.concatenate(a, axis=-1) for a in by_site)
        self.at_once, leak = np.sum(at_once, axis=0), self.fluxes.sum(axis=0)
        steady, rates = TridiagonalSolver(down, up, leak), np.array([[down], [up], [leak]])
        self.implicit = lambda step: StageRates(step * rates)
        self.remaining = steady.solve(np.ones(len(self.masses)))
        self.splitting = self.at_once + self.fluxes @ steady.occupation(self.masses)
        gap = min(map(_gap, domain_intervals(system)))
        self.first_block = details.first_block(system, gap, float(self.masses @ self.remaining))

    @staticmethod
    def _part(cliffs: Cliffs, nodes: Array) -> tuple[Array, ...]:
        """Returns one interval's rates, its outflows by target, its masses and its `at_once`."""
        system, interval, senses = cliffs.system, cliffs.interval, cliffs.senses(nodes)
        stops = nodes[senses == 0]
        panels = Panels(system, interval, np.union1d(stops, interval.starts), ROUGH)
        hops, exits = panels.hops_and_chances(stops, interval.starts)
        hops, masses = cliffs.with_slides(nodes, senses, hops), np.zeros(len(nodes))
        rates = hops[1:] * np.exp(-np.maximum(hops[0], -600))
        cells = cell_of(nodes, interval.starts)
        for side, chances in enumerate(exits):
            np.add.at(masses, cells + side, chances / len(system.starts))
        outflows = np.zeros((len(system.target_names), len(nodes) - 2))
        at_once = np.zeros(len(outflows))
        for side, end in ((0, interval.low), (-1, interval.high)):
            if end.target >= 0:
                outflows[end.target, side] += rates[side, side]
                at_once[end.target] += masses[side]
            rates[side, side] = 0
        return rates, outflows, masses[1:-1], at_once


@dataclasses.dataclass(frozen=True)
class QuadratureDetails(details.Details):
    """Computes the details of a 1-D problem that was solved by quadrature."""

    system: System
    mean: float
    std: float

    def _levels(self) -> Iterator[Level]:
        """Yields the curve of each grid in turn, while they are small enough."""
        grids = [
            _grid(self.system, interval, self.std) for interval in domain_intervals(self.system)
        ]
        too_long: set[tuple[float, float]] = set()
        for level in itertools.count():
            if (refinement := 2 << level) * sum(grid.cells for grid, _ in grids) > _MOST_SITES:
                return
            equation = _MasterEquation1D(self.system, grids, refinement)
            count = details.steps_per_block(self.mean, self.std, level, 1.7)
            yield Level(1 / refinement, integrate(equation, count, too_long=too_long))

    def arrivals(self, tolerance: float) -> Arrivals:
        """Returns the distribution of arrivals, refined to the tolerance."""
        return refined(self._levels(), tolerance, SMOOTH_RATIO)

    def means_by_target(self) -> Array:
        """Returns the mean time to each target, by quadrature."""
        times, arrivals = np.zeros((2, len(self.system.target_names)))
        for interval, panels, target, probability in _exits(self.system):
            with np.errstate(divide="ignore"):
                time = np.exp(panels.exits(None, np.log(probability)).log_time)
            times[target] += panels.at(time, interval.starts).sum()
            arrivals[target] += panels.at(probability, interval.starts).sum()
        with np.errstate(invalid="ignore"):
            return np.asarray(times / arrivals)

    def committors(self, points: Array) -> Array:
        """Returns the probability of each target from each point."""
        moved = dataclasses.replace(self.system, starts=points.T)
        committors = np.zeros((len(moved.target_names), points.shape[1]))
        for interval, panels, target, probability in _exits(moved):
            committors[target, interval.rows] += panels.at(probability, interval.starts)
        return committors
