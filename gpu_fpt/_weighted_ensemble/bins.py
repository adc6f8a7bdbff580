"""A non-uniform grid over the progress coordinates, and the bins at some of its nodes.

An axis of the grid is one progress coordinate, and a place is a value of these coordinates.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import BinTable, ReplicaBatch
from gpu_fpt._checks import Array

MOST_NODES = 4000  # on an axis


class Spacing(NamedTuple):
    """Gives the width of a bin along one axis, by linear interpolation between some places."""

    places: Array
    widths: Array

    def at(self, place: Array | float, period: float) -> Array:
        """Returns the width at `place`. A `period` of 0 means that the axis is not periodic."""
        return np.asarray(np.interp(place, self.places, self.widths, period=period or None))

    def _nodes_toward(self, first: float, end: float, margin: int, period: float) -> list[float]:
        """Returns nodes one width apart, from `first` to `margin` nodes beyond `end`."""
        nodes, sign = [first], 1 if end >= first else -1
        while len(nodes) < MOST_NODES:
            if len(nodes) > margin and sign * nodes[-1 - margin] >= sign * end:
                break
            middle = nodes[-1] + sign * self.at(nodes[-1], period) / 2
            nodes.append(nodes[-1] + sign * float(self.at(middle, period)))
        return nodes

    def nodes(self, anchor: float, values: Array, period: float, margin: int) -> Array:
        """Returns the nodes of the axis, one of which is at `anchor`.

        They cover one period, or else `values` and `margin` more nodes on each side.
        """
        if period:
            ring = np.array(self._nodes_toward(anchor, anchor + period, 0, period))
            turn = np.interp(anchor + period, ring, np.arange(len(ring)))
            marks = np.linspace(0, turn, max(round(turn), 2 * margin), endpoint=False)
            return np.asarray(np.interp(marks, np.arange(len(ring)), ring))
        low = min(values.min(), anchor - 1e-9 * float(self.widths.min()))
        down = self._nodes_toward(anchor, low, margin, 0)
        up = self._nodes_toward(anchor, max(values.max(), anchor), margin, 0)
        return np.array(down[:0:-1] + up)


@dataclass(frozen=True, eq=False)
class BinGrid:
    """Holds the nodes at which a bin may be centred.

    A node's key is its flat index in the whole grid. Arrays of indices have one row an axis.
    """

    nodes: Sequence[Array]
    periods: Sequence[float]

    @property
    def shape(self) -> tuple[int, ...]:
        """Returns the number of nodes on each axis."""
        return tuple(map(len, self.nodes))

    def key(self, indices: Array) -> Array:
        """Returns the keys of nodes. An index beyond the grid wraps around, or else is clipped."""
        modes = tuple("wrap" if period else "clip" for period in self.periods)
        return np.asarray(np.ravel_multi_index(tuple(indices), self.shape, mode=modes))  # type: ignore[arg-type]

    def indices(self, keys: Array) -> Array:
        """Returns the indices of the nodes that have these keys."""
        return np.array(np.unravel_index(keys, self.shape))

    def padded(self, axis: int) -> Array:
        """Returns the nodes of an axis, with one more at each end."""
        nodes, period = self.nodes[axis], self.periods[axis]
        if period:
            return np.asarray(np.r_[nodes[-1] - period, nodes, nodes[0] + period])
        return np.asarray(np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]])

    def widths(self, axis: int) -> Array:
        """Returns the width of the bin at each node of an axis."""
        nodes = self.padded(axis)
        return np.asarray((nodes[2:] - nodes[:-2]) / 2)

    def edges(self, axis: int) -> Array:
        """Returns the edges of the bins on an axis, which lie half-way between the nodes."""
        nodes = self.padded(axis)
        return np.asarray((nodes[1:] + nodes[:-1]) / 2)

    def locate(self, places: Array) -> Array:
        """Returns the key of the node nearest to each place (a column)."""
        indices = []
        for axis, (values, period) in enumerate(zip(places, self.periods, strict=True)):
            edges = self.edges(axis)
            inside = edges[0] + (values - edges[0]) % period if period else values
            indices.append(np.searchsorted(edges, inside) - 1)
        return self.key(np.array(indices))

    def moves(self, reach: int) -> Array:
        """Returns every move of up to `reach` nodes an axis, as columns in the kernels' order."""
        offsets = range(-reach, reach + 1)
        return np.array(list(itertools.product(offsets, repeat=len(self.nodes)))).T

    def around(self, keys: Array, reach: int = 1) -> Array:
        """Returns the keys of the nodes within `reach` of each of `keys`, by key and move."""
        return self.key(self.indices(keys)[:, :, None] + self.moves(reach)[:, None])

    def boxes(self, keys: Array) -> Array:
        """Returns the box that ends a trajectory segment when a walker leaves it, a row a key.

        A box extends to the next node on every axis. A row has its centre, and then the inverses
        of its half-widths.
        """
        centres, scales = [], []
        for axis, index in enumerate(self.indices(keys)):
            centres.append((self.padded(axis)[:-2] + self.widths(axis))[index])
            scales.append(1 / self.widths(axis)[index])
        return np.array(centres + scales).T


@dataclass(frozen=True, eq=False)
class Bins:
    """Numbers the bins: an ordinary one for each of `keys`, and then the source bins.

    A source bin holds walkers that have just been recycled to a start. Each node that is the
    nearest to some start has one.
    """

    grid: BinGrid
    keys: Array  # ascending
    start_keys: Array  # of the node nearest to each start
    reach: int  # the most nodes that a move covers on an axis
    targets: int

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """Returns the key of each source bin, and its number of starts."""
        return np.unique(self.start_keys, return_counts=True)

    @cached_property
    def all_keys(self) -> Array:
        """Returns the key of every bin, source bins included."""
        return np.append(self.keys, self._sources[0])

    def __len__(self) -> int:
        """Returns the number of bins, source bins included."""
        return len(self.all_keys)

    @cached_property
    def entering(self) -> Array:
        """Returns the fraction of the starts in each bin, which is 0 except in source bins."""
        return np.append(np.zeros(len(self.keys)), self._sources[1] / len(self.start_keys))

    @cached_property
    def moves(self) -> Array:
        """Returns the moves in which a trajectory segment can end, one a column."""
        return self.grid.moves(self.reach)

    def find(self, keys: Array) -> Array:
        """Returns the number of the ordinary bin that has each key, or -1."""
        numbers = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[numbers] == keys, numbers, -1)

    @cached_property
    def neighbours(self) -> Array:
        """Returns the bin that each move leads to, by bin and move; -1 where there is none."""
        return self.find(self.grid.around(self.all_keys, self.reach))

    @cached_property
    def following(self) -> Array:
        """Returns `neighbours`, with each missing bin replaced by one on the way to it.

        That loses no weight: a bin is only a label, which says with whom a walker is resampled.
        """
        following, side = self.neighbours, 2 * self.reach + 1
        for reach in range(self.reach - 1, -1, -1):
            shorter = np.clip(self.moves, -reach, reach) + self.reach
            columns = np.ravel_multi_index(tuple(shorter), (side,) * len(shorter))
            following = np.where(following < 0, self.neighbours[:, columns], following)
        return following

    def table(self, counts: Array, starts: Array) -> BinTable:
        """Returns the bins in the form that the back ends take, with `counts` walkers per bin."""
        recycled = np.full((len(self), self.targets + 2), len(self))
        return BinTable(
            first_walker=np.append(0, np.cumsum(counts)).astype(np.int32),
            next=np.hstack([self.following, recycled]).astype(np.int32, order="C"),
            first_start=np.append(0, np.cumsum(self._sources[1])).astype(np.int32),
            boxes=self.grid.boxes(self.all_keys),
            starts=starts[np.argsort(self.start_keys, kind="stable")],
        )


class Walkers(NamedTuple):
    """Holds any number of walkers in ordinary bins, with their weights."""

    x: Array  # one a row
    weights: Array
    bins: Array

    def subset(self, chosen: Array) -> "Walkers":
        """Returns the walkers that a mask chooses."""
        return Walkers(self.x[chosen], self.weights[chosen], self.bins[chosen])


def populate(
    table: BinTable, walkers: Walkers, sources: Array, keys: Array, random: np.random.Generator
) -> ReplicaBatch:
    """Draws a replica for each random key from `walkers`, by systematic resampling in each bin.

    `sources` has the total weight of each source bin, whose walkers are put at its starts.
    """
    bin_of, replicas = table.bin_of, len(keys)
    totals = np.append(np.bincount(walkers.bins, walkers.weights, table.first_source), sources)
    order = np.argsort(walkers.bins, kind="stable")
    bins = walkers.bins[order]
    marks = np.cumsum(walkers.weights[order] / totals[bins])
    low, high = (np.searchsorted(bins, bin_of, side) for side in ("left", "right"))
    ranks = np.arange(table.rows) - table.first_walker[bin_of]
    quantiles = (ranks + random.random((replicas, table.bins))[:, bin_of]) / table.counts[bin_of]
    chosen = np.clip(np.searchsorted(marks, np.append(0, marks)[low] + quantiles), low, high - 1)
    positions = np.vstack([walkers.x[order], table.starts[:1]])[chosen]

    parents = np.tile(np.arange(table.rows, dtype=np.int32), (replicas, 1))
    recycled = np.flatnonzero(bin_of >= table.first_source)
    own = bin_of[recycled] - table.first_source
    starts = (quantiles[:, recycled] * np.diff(table.first_start)[own]).astype(int)
    parents[:, recycled] = ~(table.first_start[own] + starts)
    weights = np.tile(totals / table.counts, (replicas, 1))
    sums = np.zeros((replicas, table.bins, table.columns))
    return ReplicaBatch(keys, weights, sums, positions, parents)
