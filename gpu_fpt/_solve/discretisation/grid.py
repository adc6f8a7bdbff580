"""A rectangular grid, its links, and interpolation that respects boundaries."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._landscape.search.boxes import count_within
from gpu_fpt._landscape.search.subdivision import BoxPartition
from gpu_fpt._solve.discretisation.hidden_targets import has_hidden_target
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System, first_target

_BLOCK = 1 << 15
_NEARBY_NODES = 64


def cell_of(nodes: Array, x: Array, side: Any = "right") -> Array:
    """Returns the cell between `nodes` that holds each of `x`, or else the nearest cell.

    A point on a node is in the cell to that `side` of it.
    """
    return np.asarray(np.clip(np.searchsorted(nodes, x, side) - 1, 0, len(nodes) - 2))


class Field(NamedTuple):
    """Holds the mean passage time as a function of the start."""

    axes: tuple[Array, ...]
    values: Array  # at the nodes
    at: Callable[[Array], Array]  # at other points, which are columns


class Grid:
    """Holds the nodes along each axis. A periodic axis does not repeat its first node.

    Nodes are numbered in C order. A site is a node that takes part in a Markov chain. Each node has
    two links for each axis: link `2 * axis` leads down it, and link `2 * axis + 1` up.
    """

    def __init__(self, system: System, axes: Sequence[Array]) -> None:
        self.system, self.axes = system, tuple(axes)
        self.shape = tuple(len(axis) for axis in axes)
        self.size = int(np.prod(self.shape, dtype=float))

    def points(self, sites: Array) -> Array:
        """Returns the coordinates of these nodes, one column each."""
        indices = np.unravel_index(sites, self.shape)
        return np.array([axis[index] for axis, index in zip(self.axes, indices, strict=True)])

    def numbering(self, sites: Array) -> Array:
        """Returns each node's index in `sites`, or -1. The node -1 also maps to -1."""
        numbers = np.full(self.size + 1, -1, np.int32)
        numbers[sites] = np.arange(len(sites))
        return numbers

    def grown(self, marked: Array, steps: int = 1) -> Array:
        """Marks the nodes within `steps` of a marked one, diagonally too."""
        from scipy import ndimage

        modes = ["wrap" if period else "constant" for period in self.system.periods]
        marked = marked.reshape(self.shape)
        return np.asarray(ndimage.maximum_filter(marked, 2 * steps + 1, mode=modes))

    def nearest(self, points: Sequence[Array]) -> tuple[Array, ...]:
        """Returns the index on each axis of the nodes nearest to some coordinates."""
        pairs = zip(self.axes, points, strict=True)
        return tuple(np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x) for nodes, x in pairs)

    def survey_nodes(self, kept: Array | None) -> tuple[Array, Array]:
        """Returns the target at each node or -1, and the nodes that may be sites.

        Those are the ones that are `kept`, outside the targets, and not deep in a wall.
        """
        targets, clear = np.full(self.size, -1, np.int16), np.zeros(self.size, bool)
        nodes = np.arange(self.size) if kept is None else np.flatnonzero(kept)
        for part in np.array_split(nodes, len(nodes) // _BLOCK + 1):
            check_time()
            levels = self.system.region_levels(self.points(part))
            targets[part], clear[part] = first_target(levels), levels[-1] >= 0
        if self.system.geometry.wall_surfaces:
            near = self.grown(clear).ravel()
            doubtful = np.flatnonzero(near & ~clear & (targets >= 0))
            targets[doubtful[has_hidden_target(self.system, self.points(doubtful))]] = -1
            clear = near
        return targets, nodes[clear[nodes] & (targets[nodes] < 0)]

    def _closed(self, axis: int) -> Array:
        """Returns the nodes of an axis, with the first repeated one period on if it has one."""
        nodes, period = self.axes[axis], self.system.periods[axis]
        return np.append(nodes, nodes[0] + period[1] - period[0]) if period else nodes

    def neighbours(self, sites: Array) -> Array:
        """Returns the node at the far end of each link, or -1 off the grid, one row a link."""
        found = np.empty((2 * len(self.shape), len(sites)), np.intp)
        for axis, index in enumerate(np.unravel_index(sites, self.shape)):
            stride, last = int(np.prod(self.shape[axis + 1 :])), self.shape[axis] - 1
            for row, step, edge in ((2 * axis, -stride, 0), (2 * axis + 1, stride, last)):
                np.add(sites, step, out=found[row])
                ends = np.flatnonzero(index == edge)
                found[row, ends] = sites[ends] - last * step if self.system.periods[axis] else -1
        return found

    def lengths(self, sites: Array) -> Array:
        """Returns the length of each link, one row a link."""
        found = np.empty((2 * len(self.shape), len(sites)))
        for axis, index in enumerate(np.unravel_index(sites, self.shape)):
            widths = np.diff(self._closed(axis))
            mode: Any = "wrap" if self.system.periods[axis] else "clip"
            widths.take(index - 1, mode=mode, out=found[2 * axis])
            widths.take(index, mode=mode, out=found[2 * axis + 1])
        return found

    def within_sight(self, points: Array, nodes: Array) -> Array:
        """Moves each point (columns) to the nearest of some nodes, if one nearby is in sight."""
        moved, x = points.copy(), self.points(nodes)
        for point in moved.T:
            check_time()
            near = x[:, np.argsort(((x - point[:, None]) ** 2).sum(axis=0))[:_NEARBY_NODES]]
            found = cut(self.system, near, (1 - 1e-6) * (point[:, None] - near))
            is_seen = (found.end == OPEN) & (self.system.region_levels(near) > 0).all(axis=0)
            if is_seen.any():
                point[:] = near[:, is_seen.argmax()]
        return moved

    def corners(self, points: Array, side: Any = "right") -> tuple[Array, Array, Array]:
        """Returns each point's corner nodes, their interpolation weights, and what lies between.

        A corner behind a wall has no weight. One behind a target stands for the target's edge. A
        point on a node is in the cell to that `side` of it.
        """
        cells, fractions, widths = [], [], []
        outside = np.zeros(points.shape[1], bool)
        for axis, x in enumerate(points):
            nodes = self._closed(axis)
            if self.system.periods[axis]:
                x = nodes[0] + (x - nodes[0]) % (nodes[-1] - nodes[0])
            outside |= (x < nodes[0]) | (x > nodes[-1])
            cells.append(cell_of(nodes, x, side))
            widths.append(np.diff(nodes)[cells[-1]])
            fractions.append((x - nodes[cells[-1]]) / widths[-1])
        t = np.array(fractions)
        t = np.where(np.abs(t - np.round(t)) < 1e-9, np.round(t), t)
        # By axis, corner and point. Several corners go at once, as most calls have few points.
        ups = np.array(list(itertools.product((0, 1), repeat=len(points)))).T[:, :, None]
        t, groups = t[:, None], min(ups.shape[1] * points.shape[1] // _BLOCK + 1, ups.shape[1])
        rows = []
        for up in np.array_split(ups, groups, axis=1):
            strides = ((up - t) * np.array(widths)[:, None]).reshape(len(points), -1)
            found = cut(self.system, np.tile(points, up.shape[1]), strides)
            fraction, end = (own.reshape(up.shape[1], -1) for own in (found.fraction, found.end))
            weight = np.where(up, t, 1 - t).prod(axis=0) / np.maximum(fraction, 1e-12)
            indices = np.array(cells)[:, None] + up
            site = np.ravel_multi_index(tuple(indices), self.shape, mode="wrap")
            # The wall itself counts as this side of it.
            on_wall = (end == WALL) & (fraction > 1 - 1e-9) & (weight > 1 - 1e-9)
            end = np.where(on_wall, OPEN, end)
            rows.append((site, np.where((end == WALL) | outside, 0, weight), end))
        sites, weights, ends = map(np.concatenate, zip(*rows, strict=True))
        return sites, weights, ends


class GridRegion(NamedTuple):
    """Marks some nodes of one grid, so that other grids can be cut down to the same region."""

    grid: Grid
    nodes: Array

    def on(self, grid: Grid) -> Array:
        """Marks the nodes of another grid that lie in the region."""
        return np.asarray(self.nodes[np.ix_(*self.grid.nearest(grid.axes))])

    def holds(self, points: Array) -> Array:
        """Marks the points (columns) that lie in the region."""
        inside = self.nodes[self.grid.nearest(list(points))]
        for x, nodes, period in zip(points, self.grid.axes, self.grid.system.periods, strict=True):
            inside &= bool(period) | ((x >= nodes[0]) & (x <= nodes[-1]))
        return np.asarray(inside)

    def box(self) -> Array:
        """Returns the bounding box, with a row (low, high) for each axis."""
        by_axis = zip(self.grid.system.periods, self.grid.axes, self.nodes.nonzero(), strict=True)
        return np.array([period or (x[used.min()], x[used.max()]) for period, x, used in by_axis])

    def meets(self, partition: BoxPartition) -> Array:
        """Marks the boxes of the partition that overlap the region."""
        return count_within(self.nodes, *partition.boxes.nodes(self.grid.axes)) > 0
