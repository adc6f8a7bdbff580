"""What a back end takes and gives for the weighted ensemble.

kernels/drivers/bins.h says what an iteration is. Each bin has a fixed number of walkers, which take
up consecutive rows of a replica's arrays.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array

# The last columns of a bin's sums, after the moves and the targets: the weight that diverged, that
# whose progress coordinates are not finite, weight times time, and the steps and segments run.
LOST, OFF_GRID, WEIGHTED_TIME, STEP_COUNT, SEGMENT_COUNT = range(-5, 0)
_TILE, _DIGITS_OF_SUM = 32, 66  # as in kernels/drivers/routes.h


class Routes(NamedTuple):
    """Holds the tables by which a GPU resamples. kernels/drivers/routes.h describes them."""

    tiles: Array  # the bin and the first row of each
    tile_of: Array  # by row
    route_of: Array  # by tile and ending; -1 if the weight is recycled
    first_route: Array  # of those into each bin, and then the number of routes
    senders: Array  # by route: the bin and the first row of its tile


@dataclass(frozen=True, eq=False)
class BinTable:
    """Holds what `Bins` holds in the kernels. The source bins come last."""

    first_walker: Array  # the row of each bin's first walker, and then the number of rows
    next: Array  # by bin and ending
    first_start: Array
    boxes: Array
    starts: Array  # in the order of their bins

    @property
    def bins(self) -> int:
        """Returns the number of bins."""
        return len(self.next)

    @property
    def rows(self) -> int:
        """Returns the number of walkers in a replica, counting those of bins without weight."""
        return int(self.first_walker[-1])

    @property
    def first_source(self) -> int:
        """Returns the number of the first source bin."""
        return self.bins + 1 - len(self.first_start)

    @property
    def columns(self) -> int:
        """Returns the number of sums that each bin has."""
        return int(self.next.shape[1]) - WEIGHTED_TIME

    @cached_property
    def counts(self) -> Array:
        """Returns the walkers per bin."""
        return np.diff(self.first_walker)

    @cached_property
    def bin_of(self) -> Array:
        """Returns the bin of each walker."""
        return np.repeat(np.arange(self.bins, dtype=np.int32), self.counts)

    @cached_property
    def routes(self) -> Routes:
        """Divides the bins into tiles of rows, and lists the tiles that can send to each bin."""
        is_first = (np.arange(self.rows) - self.first_walker[self.bin_of]) % _TILE == 0
        tiles = np.column_stack([self.bin_of[is_first], np.flatnonzero(is_first)])
        reached = self.next[tiles[:, 0]].astype(np.int64)
        stays = reached < self.bins
        pairs = reached * len(tiles) + np.arange(len(tiles))[:, None]
        listed, numbers = np.unique(pairs[stays], return_inverse=True)
        route_of = np.full(reached.shape, -1)
        route_of[stays] = numbers
        receivers, senders = np.divmod(listed, len(tiles))
        first_route = np.searchsorted(receivers, np.arange(self.bins + 1))
        return Routes(tiles, np.cumsum(is_first) - 1, route_of, first_route, tiles[senders])

    @property
    def counter_count(self) -> int:
        """Returns how many `Counters` of kernels/drivers/routes.h a replica has."""
        return _DIGITS_OF_SUM + self.next.size + self.bins + len(self.routes.senders)


def on_host(array: Any) -> Array:
    """Returns a NumPy array, fetching it with `get` if a back end keeps it on a device."""
    return array if isinstance(array, np.ndarray) else np.asarray(array.get())


@dataclass(frozen=True, eq=False)
class ReplicaBatch:
    """Holds some replicas of the weighted ensemble. Every array's first index is the replica."""

    keys: Array  # of their random numbers
    weights: Array  # by bin: that of each of its walkers, and 0 if it has none
    sums: Array  # by bin and column, over the iterations so far
    positions: Any  # by row: where the last iteration ended
    parents: Any  # by row: the row of `positions` to go on from, or the complement of a start's

    def __reduce__(self) -> tuple[Any, ...]:
        return ReplicaBatch, tuple(self.arrays().values())

    def arrays(self) -> dict[str, Array]:
        """Returns the fields by name, as NumPy arrays."""
        return {f.name: on_host(getattr(self, f.name)) for f in dataclasses.fields(self)}

    def cleared(self) -> "ReplicaBatch":
        """Returns the same walkers with sums of zero."""
        return dataclasses.replace(self, sums=np.zeros_like(self.sums))

    def split(self, parts: int) -> list["ReplicaBatch"]:
        """Divides the replicas into at most `parts` batches."""
        pieces = (np.array_split(a, min(parts, len(self.keys))) for a in self.arrays().values())
        return [ReplicaBatch(*arrays) for arrays in zip(*pieces, strict=True)]

    @staticmethod
    def join(batches: Sequence["ReplicaBatch"]) -> "ReplicaBatch":
        """Returns one batch with all the replicas."""
        columns = zip(*(batch.arrays().values() for batch in batches), strict=True)
        return ReplicaBatch(*map(np.concatenate, columns))

    def walkers(self, bin_table: BinTable) -> tuple[Array, Array, Array, Array]:
        """Returns the replica, row, weight and position of each walker that has weight."""
        weights = self.weights[:, bin_table.bin_of]
        replicas, rows = np.nonzero(weights > 0)
        parents = on_host(self.parents)[replicas, rows]
        x = on_host(self.positions)[replicas, np.maximum(parents, 0)].astype(np.float64)
        x[parents < 0] = bin_table.starts[~parents[parents < 0]]
        return replicas, rows, weights[replicas, rows], x


class Pace(NamedTuple):
    """Says when a trajectory segment may end."""

    stride: int  # turns through the phases between two tests of whether a walker left its bin
    cap: int  # the most steps in a trajectory segment


@dataclass(frozen=True, eq=False)
class Iterations:
    """Asks for `batch` after the iterations [first, first + count). The batch is not changed."""

    bin_table: BinTable
    pace: Pace
    batch: ReplicaBatch
    first: int
    count: int

    def sizes(self) -> Array:
        """Returns the kernels' `Sizes`, as one record."""
        table = self.bin_table
        numbers = np.array([table.bins, table.rows, table.first_source, *self.pace], np.int32)
        return numbers.view([("sizes", np.int32, numbers.shape)])
