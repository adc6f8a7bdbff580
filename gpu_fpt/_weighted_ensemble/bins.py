"""An uneven grid over the axes, and the bins of it that hold walkers."""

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
    """The widths of bins at some places of an axis. Between them it is linear."""

    places: Array
    widths: Array

    def at(self, place: Array | float, period: float) -> Array:
        return np.asarray(np.interp(place, self.places, self.widths, period=period or None))

    def _march(self, first: float, end: float, margin: int, period: float) -> list[float]:
        nodes, way = [first], 1 if end >= first else -1
        while len(nodes) < MOST_NODES and (
            len(nodes) <= margin or way * nodes[-1 - margin] < way * end
        ):
            here = nodes[-1]
            nodes.append(
                here + way * float(self.at(here + way * self.at(here, period) / 2, period))
            )
        return nodes

    def nodes(self, anchor: float, values: Array, period: float, margin: int) -> Array:
        """One at `anchor`, and `margin` beyond the values on each side, or once iteration."""
        if period:
            ring = np.array(self._march(anchor, anchor + period, 0, period))
            turn = np.interp(anchor + period, ring, np.arange(len(ring)))
            marks = np.linspace(0, turn, max(round(turn), 2 * margin), endpoint=False)
            return np.asarray(np.interp(marks, np.arange(len(ring)), ring))
        tiny = 1e-9 * float(self.widths.min())
        down = self._march(anchor, min(values.min(), anchor - tiny), margin, 0)
        return np.array(down[:0:-1] + self._march(anchor, max(values.max(), anchor), margin, 0))


@dataclass(frozen=True, eq=False)
class BinGrid:
    """A node's key is its number in the whole grid. Indices have one row an axis."""

    nodes: Sequence[Array]
    periods: Sequence[float]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.nodes))

    def key(self, indices: Array) -> Array:
        modes = tuple("wrap" if period else "clip" for period in self.periods)
        return np.asarray(np.ravel_multi_index(tuple(indices), self.shape, mode=modes))  # type: ignore[arg-type]

    def indices(self, keys: Array) -> Array:
        return np.array(np.unravel_index(keys, self.shape))

    def padded(self, axis: int) -> Array:
        """The nodes, with one more at each end."""
        nodes, period = self.nodes[axis], self.periods[axis]
        ends = (
            (nodes[-1] - period, nodes[0] + period)
            if period
            else 2 * nodes[[0, -1]] - nodes[[1, -2]]
        )
        return np.asarray(np.r_[ends[0], nodes, ends[1]])

    def widths(self, axis: int) -> Array:
        nodes = self.padded(axis)
        return np.asarray((nodes[2:] - nodes[:-2]) / 2)

    def edges(self, axis: int) -> Array:
        nodes = self.padded(axis)
        return np.asarray((nodes[1:] + nodes[:-1]) / 2)

    def locate(self, places: Array) -> Array:
        """The key of the nearest node."""
        indices = []
        for axis, (values, period) in enumerate(zip(places, self.periods, strict=True)):
            edges = self.edges(axis)
            inside = edges[0] + (values - edges[0]) % period if period else values
            indices.append(np.searchsorted(edges, inside) - 1)
        return self.key(np.array(indices))

    def around(self, keys: Array, moves: Array) -> Array:
        """By key and move."""
        return self.key(self.indices(keys)[:, :, None] + moves[:, None])

    def boxes(self, keys: Array) -> Array:
        """A walker's iteration ends at the next node on any axis."""
        centres, scales = [], []
        for axis, index in enumerate(self.indices(keys)):
            centres.append((self.padded(axis)[:-2] + self.widths(axis))[index])
            scales.append(1 / self.widths(axis)[index])
        return np.array(centres + scales).T


def moves_within(coordinates: int, reach: int) -> Array:
    """One a column, in the order of the kernels' endings."""
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=coordinates))).T


@dataclass(frozen=True, eq=False)
class Bins:
    """Those of `keys`, and then one of births for each node that is nearest to a start."""

    grid: BinGrid
    keys: Array  # ascending
    start_keys: Array  # of each start
    reach: int
    targets: int

    @cached_property
    def _births(self) -> tuple[Array, Array]:
        return np.unique(self.start_keys, return_counts=True)

    @cached_property
    def all_keys(self) -> Array:
        return np.append(self.keys, self._births[0])

    def __len__(self) -> int:
        return len(self.all_keys)

    @cached_property
    def entering(self) -> Array:
        """The share of the starts in each."""
        return np.append(np.zeros(len(self.keys)), self._births[1] / len(self.start_keys))

    @cached_property
    def moves(self) -> Array:
        return moves_within(len(self.grid.nodes), self.reach)

    def find(self, keys: Array) -> Array:
        """The bin of each key, or -1."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, -1)

    @cached_property
    def neighbours(self) -> Array:
        """By bin and move; -1 where there is none."""
        return self.find(self.grid.around(self.all_keys, self.moves))

    @cached_property
    def following(self) -> Array:
        """By bin and move. A walker that goes where there is no bin is counted to one on its way.

        That loses no weight: a bin is only a label, which says with whom a walker is resampled.
        """
        following, side = self.neighbours, 2 * self.reach + 1
        for reach in range(self.reach - 1, -1, -1):
            shorter = np.clip(self.moves, -reach, reach) + self.reach
            columns = np.ravel_multi_index(tuple(shorter), (side,) * len(shorter))
            following = np.where(following < 0, self.neighbours[:, columns], following)
        return following

    def bin_table(self, counts: Array, starts: Array) -> BinTable:
        """With `counts` slots in each."""
        returns = np.full((len(self), self.targets + 2), len(self))
        return BinTable(
            first_slot=np.append(0, np.cumsum(counts)).astype(np.int32),
            next=np.hstack([self.following, returns]).astype(np.int32, order="C"),
            first_start=np.append(0, np.cumsum(self._births[1])).astype(np.int32),
            boxes=self.grid.boxes(self.all_keys),
            starts=starts[np.argsort(self.start_keys, kind="stable")],
        )


class Walkers(NamedTuple):
    x: Array  # one a row
    weights: Array
    bins: Array  # none is one of births


def populate(
    bin_table: BinTable, walkers: Walkers, born: Array, keys: Array, random: np.random.Generator
) -> ReplicaBatch:
    """A replica for each key, drawn from `walkers`. `born` is the weight of each bin of births."""
    births, bin_of = bin_table.first_birth, bin_table.bin_of
    totals = np.append(np.bincount(walkers.bins, walkers.weights, births), born)
    order = np.argsort(walkers.bins, kind="stable")
    bins = walkers.bins[order]
    marks = np.cumsum(walkers.weights[order] / totals[bins])
    low, high = (np.searchsorted(bins, bin_of, side) for side in ("left", "right"))
    places = np.arange(bin_table.slots) - bin_table.first_slot[bin_of]
    shares = (places + random.random((len(keys), bin_table.bins))[:, bin_of]) / bin_table.counts[
        bin_of
    ]
    chosen = np.clip(np.searchsorted(marks, np.append(0, marks)[low] + shares), low, high - 1)
    positions = np.vstack([walkers.x[order], bin_table.starts[:1]])[chosen]

    parents = np.tile(np.arange(bin_table.slots, dtype=np.int32), (len(keys), 1))
    newborn = np.flatnonzero(bin_of >= births)
    own = bin_of[newborn] - births
    starts = (shares[:, newborn] * np.diff(bin_table.first_start)[own]).astype(int)
    parents[:, newborn] = ~(bin_table.first_start[own] + starts)
    sums = np.zeros((len(keys), bin_table.bins, bin_table.columns))
    return ReplicaBatch(
        keys, np.tile(totals / bin_table.counts, (len(keys), 1)), sums, positions, parents
    )
