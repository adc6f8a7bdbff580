"""A Markov chain on a rectangular grid, cut down to the sites that walkers reach."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.linear import Generator
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System, first_target

OFF_GRID = -3


class NoWayOut(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the mean is infinite: walls or forbidden ground shut the start off from the targets, "
            "or a target is too small for the grid to find"
        )


class Grid:
    """A periodic axis does not repeat its first node."""

    def __init__(self, system: System, axes: Sequence[Array]) -> None:
        self.system, self.axes = system, tuple(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = int(np.prod(self.shape, dtype=float))

    def points(self, sites: Array) -> Array:
        indices = np.unravel_index(sites, self.shape)
        return np.array([axis[index] for axis, index in zip(self.axes, indices, strict=True)])

    def _closed(self, axis: int) -> Array:
        nodes, period = self.axes[axis], self.system.periods[axis]
        return np.append(nodes, nodes[0] + period[1] - period[0]) if period else nodes

    def links(self, sites: Array) -> tuple[Array, Array]:
        """The neighbour (-1 off the grid) and the length of each link, one row a link."""
        neighbours, lengths = [], []
        for axis, index in enumerate(np.unravel_index(sites, self.shape)):
            stride, count = int(np.prod(self.shape[axis + 1 :])), self.shape[axis]
            widths, periodic = np.diff(self._closed(axis)), bool(self.system.periods[axis])
            for sense in (-1, 1):
                there, cell = index + sense, index + min(sense, 0)
                inside = periodic | ((there >= 0) & (there < count))
                neighbours.append(np.where(inside, sites + (there % count - index) * stride, -1))
                lengths.append(widths.take(cell, mode="wrap" if periodic else "clip"))
        return np.array(neighbours), np.array(lengths)

    def corners(self, points: Array) -> tuple[Array, Array, Array]:
        """For interpolation: each point's corner sites, their weights, and what lies between.

        A corner behind a wall has no weight. One behind a target stands for the target's edge.
        """
        cells, fractions, widths = [], [], []
        outside = np.zeros(points.shape[1], bool)
        for axis, x in enumerate(points):
            nodes = self._closed(axis)
            if self.system.periods[axis]:
                x = nodes[0] + (x - nodes[0]) % (nodes[-1] - nodes[0])
            outside |= (x < nodes[0]) | (x > nodes[-1])
            cells.append(np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, len(nodes) - 2))
            widths.append(np.diff(nodes)[cells[-1]])
            fractions.append((x - nodes[cells[-1]]) / widths[-1])
        t = np.array(fractions)
        t = np.where(np.abs(t - np.round(t)) < 1e-9, np.round(t), t)
        rows = []
        for corner in itertools.product((0, 1), repeat=len(points)):
            up = np.array(corner)[:, None]
            found = cut(self.system, points, (up - t) * np.array(widths))
            weight = np.where(up, t, 1 - t).prod(axis=0) / np.maximum(found.fraction, 1e-12)
            site = np.ravel_multi_index(tuple(np.array(cells) + up), self.shape, mode="wrap")
            # The wall itself counts as this side of it.
            on_wall = (found.end == WALL) & (found.fraction > 1 - 1e-9) & (weight > 1 - 1e-9)
            end = np.where(on_wall, OPEN, found.end)
            rows.append((site, np.where((end == WALL) | outside, 0, weight), end))
        sites, weights, ends = map(np.array, zip(*rows, strict=True))
        return sites, weights, ends


# The rate of each link of some sites and what it leads to, given the links' neighbours and lengths.
RateRule = Callable[[Array, Array, Array], tuple[Array, Array]]


class Chain:
    """With `escape`, a walker that leaves the grid is lost; otherwise the grid's edge reflects."""

    def __init__(self, grid: Grid, rule: RateRule, starts: Array, escape: bool = False) -> None:
        self.grid, system = grid, grid.system
        x = grid.points(np.arange(grid.size))
        self._target_at = first_target(system.region_levels(x))
        sites = np.flatnonzero(self._target_at < 0)
        neighbours, lengths = grid.links(sites)
        with np.errstate(all="ignore"):
            rates, ends = rule(x[:, sites], neighbours, lengths)
        del x, lengths
        ends = np.where((ends == OPEN) & (neighbours < 0), OFF_GRID if escape else WALL, ends)
        beyond = self._target_at[neighbours]
        ends = np.where((ends == OPEN) & (beyond >= 0), beyond, ends)
        rates = np.where(ends == WALL, 0, rates)

        self._start = grid.corners(starts)
        seeds = self._start[0][(self._start[1] > 0) & (self._start[2] == OPEN)]
        moves = (ends == OPEN) & (rates > 1e-250)
        sources = np.broadcast_to(sites, moves.shape)[moves]
        reached = _reached(sources, neighbours[moves], seeds, grid.size)[sites]
        self.sites, self.rates, self.ends = sites[reached], rates[:, reached], ends[:, reached]
        self._number = np.full(grid.size + 1, -1)
        self._number[self.sites] = np.arange(len(self.sites))
        if not np.isfinite(self.rates).all():
            site = self.sites[np.isfinite(self.rates).all(axis=0).argmin()]
            raise NoAnswerError(
                "the force or D is not finite and positive near "
                f"{system.describe(grid.points(site))}, "
                "where walkers go; put a wall before it with reflecting="
            )
        leak = np.where(self.ends == OPEN, 0, self.rates).sum(axis=0)
        if not leak.any():
            raise NoWayOut
        hops = np.where(moves[:, reached], self.rates, 0)
        self.generator = Generator(hops, self._number[neighbours[:, reached]], leak)

    def flux(self, end: int, links: int | slice = slice(None)) -> Array:
        """The rate from each site into `end`."""
        return np.asarray(
            np.atleast_2d(np.where(self.ends == end, self.rates, 0)[links]).sum(axis=0)
        )

    def _interpolate(self, values: Array, corners: tuple[Array, ...], target: int | None) -> Array:
        sites, weights, ends = corners
        ends = np.where(ends == OPEN, self._target_at[sites], ends)
        weights = np.where((ends >= 0) | (self._number[sites] >= 0), weights, 0)
        found = np.where(ends >= 0, ends == target, values[self._number[sites]])
        with np.errstate(invalid="ignore"):
            return np.asarray((weights * found).sum(axis=0) / weights.sum(axis=0))

    def at_start(self, values: Array, target: int | None = None) -> float:
        """The mean over the starts of a field that is 1 on `target` and 0 on the others."""
        found = self._interpolate(values, self._start, target)
        if np.isnan(found).any():
            raise NoWayOut
        return float(found.mean())

    @cached_property
    def mean(self) -> Array:
        return self.generator.solve(np.ones(len(self.sites)))

    def moments(self) -> Array:
        """At the start: the mean, the second moment, and the chance of each target."""
        others = range(len(self.grid.system.target_names) - 1)
        chances = [self.at_start(self.generator.solve(self.flux(t)), t) for t in others]
        chances.append(1 - sum(chances))
        return np.array(
            [self.at_start(self.mean), self.at_start(self.generator.solve(2 * self.mean)), *chances]
        )

    def field(self) -> Array:
        values = np.where(self._target_at >= 0, 0.0, np.nan)
        values[self.sites] = self.mean
        return values.reshape(self.grid.shape)

    def interpolator(self) -> Callable[[Array], Array]:
        """It keeps the mean, and lets go of the matrix and its factors."""
        mean = self.mean
        del self.generator, self.rates, self.ends

        def at(points: Array) -> Array:
            sites, weights, ends = self.grid.corners(points)
            # A point on a wall may have no weight on any site that walkers reach.
            weights = weights + 1e-9 * ((ends == OPEN) & weights.any(axis=0))
            return self._interpolate(mean, (sites, weights, ends), None)

        return at


def _reached(sources: Array, destinations: Array, seeds: Array, size: int) -> Array:
    from scipy import sparse

    edges = (np.r_[sources, np.full(len(seeds), size)], np.r_[destinations, seeds])
    graph = sparse.csr_array((np.ones(len(edges[0]), bool), edges), shape=(size + 1,) * 2)
    reached = np.zeros(size + 1, bool)
    reached[sparse.csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached
