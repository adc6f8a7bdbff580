"""Finds the distribution, the means by target and the committors of a 1-D problem.

Its chains take the exact lifetimes and exit probabilities of their sites from the quadrature, so
their mean is exact on any grid.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.solve import SMOOTH_RATIO
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import ROUGH, Panels
from gpu_fpt._numerics.absorbing_chain import TridiagonalSolver
from gpu_fpt._solve.discretisation.grid import cell_of
from gpu_fpt._solve.forward.chains.implicit import ChainRates, ChainStages
from gpu_fpt._solve.forward.distribution import details
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals, Level, refined
from gpu_fpt._solve.forward.distribution.cliffs import Cliffs
from gpu_fpt._solve.forward.distribution.steady_run import integrate_steady
from gpu_fpt._system.system import System

_MOST_SITES, _MOST_MARKS = 120_000, 16
_CORE_CELLS, _MOST_SLOPE_CELLS = 12, 400  # of the coarsest grid
_FIRST_REFINEMENT = 2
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
        marks = set(starts.tolist())
        self._marks = np.array(sorted({x[0], x[-1], *(marks if len(marks) <= _MOST_MARKS else ())}))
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
    reaches = [(place, width, np.arcsinh((high - low) / width)) for place, width in set(foci)]
    x = np.concatenate([p + w * np.sinh(np.arange(-reach, reach, 0.02)) for p, w, reach in reaches])
    return np.union1d(x[(x > low) & (x < high)], [low, high])


def _absorbing(interval: DomainInterval) -> list[float]:
    """Returns the positions of the interval's absorbing ends."""
    return [end.position for end in (interval.low, interval.high) if end.target >= 0]


def _gap(interval: DomainInterval) -> float:
    """Returns the least distance from a start to an absorbing end."""
    return float(np.abs(interval.starts[:, None] - _absorbing(interval)).min())


def _cells_for_slow_layers(x: Array, logs: Array, visited: Array) -> Array:
    """Returns the cells to add between the points `x`, where ln D is `logs`.

    The time to diffuse across a cell goes as its width squared over D. So a layer with a small D
    gets as many cells as its share of the integral of 1 / sqrt(D) over the range `visited` calls
    for. Without them, three levels may all have no node inside it, and so agree.
    """
    widths = np.diff(x.clip(*visited))
    slowness = widths * np.exp((logs.min() - np.maximum(logs[1:], logs[:-1])) / 2)
    shares = [own / (own.sum() + 1e-300) for own in (slowness, widths)]
    return np.asarray(_CORE_CELLS * np.maximum(shares[0] - shares[1], 0))


def _diffusion_time(interval: DomainInterval, panels: Panels) -> float:
    """Returns the least square of the integral of 1 / sqrt(D) from a start to an absorbing end."""
    lengths = panels.widths * np.exp(-panels.log_diffusion.max(axis=1) / 2)
    passed = np.concatenate([[0], lengths.cumsum()])
    starts, ends = (
        np.interp(x, panels.edges, passed) for x in (interval.starts, _absorbing(interval))
    )
    return float(np.abs(starts[:, None] - ends).min() ** 2)


def _grid(
    system: System, interval: DomainInterval, panels: Panels, std: float
) -> tuple[Grid1D, Cliffs]:
    """Builds the grid of one interval and finds its cliffs, from the points of rough panels."""
    if panels.ends != (interval.low, interval.high):
        panels = Panels(system, interval, interval.starts, ROUGH)
    gap = _gap(interval)
    foci = [(start, gap) for start in (interval.starts.min(), interval.starts.max())]
    points, first = np.unique(panels.x, return_index=True)
    x = np.union1d(points, around(foci, points[0], points[-1]))
    fields = panels.energy, panels.log_diffusion
    energy, logs = (np.interp(x, points, field.ravel()[first]) for field in fields)
    ends = np.concatenate([interval.starts, _absorbing(interval)])
    changes = np.hypot(np.diff(energy) / 1.5, 2 * np.diff(logs))
    core, cliffs = np.array([ends.min(), ends.max()]), Cliffs(system, interval, x, energy)
    most = cliffs.most_cells(_absorbing(interval), gap, std)
    slow = np.flatnonzero((changes <= most) & (x[1:] > core[0]) & (x[:-1] < core[1]))
    if slow.size:  # the even cells go where the time is spent
        core = np.clip(x[[slow[0], slow[-1] + 1]], *core)
    if system.equations.varying_diffusion:
        changes += _cells_for_slow_layers(x, logs, core + np.ptp(core) * np.array([-1, 1]))
    return Grid1D(x, np.minimum(changes, most), interval.starts, foci, core, _CORE_CELLS), cliffs


def _exits(system: System) -> Iterator[tuple[DomainInterval, Panels, int, Array]]:
    """Yields each absorbing end's interval, panels and target, and the committor on the panels."""
    for interval in domain_intervals(system):
        panels = Panels(system, interval, interval.starts)
        for end, probability in zip(panels.ends, panels.exits()[1:3], strict=True):
            if end.target >= 0:
                yield interval, panels, end.target, probability


class _Hops(NamedTuple):
    """Holds the chain of one interval. Its nodes include the two ends, from which none hops."""

    log_times: Array  # by inner node
    chances: Array  # down and up, by inner node
    masses: Array  # by node, at the start

    def coarsened(self) -> "_Hops":
        """Eliminates every other node, which leaves the rest their exact times and chances."""
        (down, up), (down_beside, up_beside) = self.chances[:, 1::2], self.chances[:, ::2]
        own, beside = self.log_times[1::2], self.log_times[::2]
        onward = np.array([down * down_beside[:-1], up * up_beside[1:]])
        with np.errstate(divide="ignore"):
            detours = np.logaddexp(np.log(down) + beside[:-1], np.log(up) + beside[1:])
        masses, leaves = self.masses[::2].copy(), onward[0] + onward[1]
        masses[:-1] += self.masses[1::2] * down_beside
        masses[1:] += self.masses[1::2] * up_beside
        return _Hops(np.logaddexp(own, detours) - np.log(leaves), onward / leaves, masses)


def _hops(cliffs: Cliffs, nodes: Array) -> _Hops:
    """Finds the chain on these nodes by quadrature."""
    system, interval, senses = cliffs.system, cliffs.interval, cliffs.senses(nodes)
    stops = nodes[senses == 0]
    panels = Panels(system, interval, np.concatenate([stops, interval.starts]), ROUGH)
    hops, exits = panels.hops_and_chances(stops, interval.starts)
    hops, cells = cliffs.with_slides(nodes, senses, hops), cell_of(nodes, interval.starts)
    masses = np.bincount(np.concatenate([cells, cells + 1]), exits.ravel(), len(nodes))
    return _Hops(hops[0], hops[1:], masses / len(system.starts))


def _finer_chains(grid: Grid1D, cliffs: Cliffs) -> Iterator[_Hops]:
    """Yields the chain of one interval at each level. Each has twice the cells of the last.

    Three levels are always needed, so the first two come from the third where they can: if its
    nodes are all distinct, and no cliff makes their kind depend on the level. The error of the
    quadrature is then common to them, but it is far below that of any distribution.
    """
    nodes, first = grid.nodes(_FIRST_REFINEMENT << 2), 0
    if len(nodes) > grid.cells * (_FIRST_REFINEMENT << 2) and not cliffs.exist:
        fine, first = _hops(cliffs, nodes), 3
        middle = fine.coarsened()
        yield from (middle.coarsened(), middle, fine)
    for level in itertools.count(first):
        yield _hops(cliffs, grid.nodes(_FIRST_REFINEMENT << level))


class _MasterEquation1D(details.SteadyMasterEquation):
    """Joins the chains of all the intervals that hold a start into one tridiagonal system."""

    def __init__(self, system: System, chains: Sequence[_Hops], first_block: float) -> None:
        intervals, targets = domain_intervals(system), len(system.target_names)
        parts = [self._part(*pair, targets) for pair in zip(intervals, chains, strict=True)]
        *by_site, at_once = zip(*parts, strict=True)
        (down, up), self.fluxes, self.masses = (np.concatenate(a, axis=-1) for a in by_site)
        self.at_once, leak = np.add.reduce(at_once), self.fluxes.sum(axis=0)
        steady = TridiagonalSolver(down, up, leak)
        self.chain = ChainRates(np.array([[down], [up], [leak]]))
        self.implicit = partial(ChainStages, self.chain, range(1))
        self.remaining = steady.solve(np.ones(len(self.masses)))
        self.splitting = self.at_once + self.fluxes @ steady.occupation(self.masses)
        self.first_block = first_block

    @staticmethod
    def _part(interval: DomainInterval, hops: _Hops, targets: int) -> tuple[Array, ...]:
        """Returns one interval's rates, its outflows by target, its masses and its `at_once`."""
        rates = hops.chances * np.exp(-np.maximum(hops.log_times, -600))
        outflows, at_once = np.zeros((targets, len(hops.log_times))), np.zeros(targets)
        for side, end in ((0, interval.low), (-1, interval.high)):
            if end.target >= 0:
                outflows[end.target, side] += rates[side, side]
                at_once[end.target] += hops.masses[side]
            rates[side, side] = 0
        return rates, outflows, hops.masses[1:-1], at_once


@dataclasses.dataclass(frozen=True)
class QuadratureDetails(details.Details):
    """Computes the details of a 1-D problem that was solved by quadrature."""

    system: System
    mean: float
    std: float
    rough: Sequence[Panels]  # of each interval, from the mean. Their ends may have been moved in.

    def _levels(self) -> Iterator[Level]:
        """Yields the curve of each grid in turn, while they are small enough."""
        system, intervals = self.system, domain_intervals(self.system)
        grids = [_grid(system, *pair, self.std) for pair in zip(intervals, self.rough, strict=True)]
        chains = [_finer_chains(*own) for own in grids]
        cells = sum(grid.cells for grid, _ in grids)
        first_block = details.first_block(system, min(map(_gap, intervals)), self.mean)
        if system.equations.varying_diffusion:  # D may be far larger on the way than at the start
            soonest = min(map(_diffusion_time, intervals, self.rough)) / details.DIFFUSION_BLOCKS
            first_block = min(first_block, soonest or np.inf)
        for level in itertools.count():
            if (refinement := _FIRST_REFINEMENT << level) * cells > _MOST_SITES:
                return
            equation = _MasterEquation1D(system, list(map(next, chains)), first_block)
            count = details.steps_per_block(self.mean, self.std, level, 1.7)
            yield Level(1 / refinement, integrate_steady(equation, equation.chain, count))

    def arrivals(self, tolerance: float) -> Arrivals:
        """Returns the distribution of arrivals, refined to the tolerance."""
        return refined(self._levels(), tolerance, SMOOTH_RATIO)

    def means_by_target(self) -> Array:
        """Returns the mean time to each target, by quadrature."""
        times, arrivals = np.zeros((2, len(self.system.target_names)))
        for interval, panels, target, probability in _exits(self.system):
            with np.errstate(divide="ignore"):
                time = np.exp(panels.log_integral(np.log(probability)))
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
