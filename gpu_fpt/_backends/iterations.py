"""The protocol of a back end for weighted walkers. kernels/drivers/bins.h says what an iteration is."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array

# The last columns of a bin's sums. Before them are the moves, and then the targets.
LOST, ASTRAY, WEIGHTED_TIME, STEP_COUNT, WALK_COUNT = range(-5, 0)
LEAST_WEIGHT = 1e-290


@dataclass(frozen=True, eq=False)
class BinTable:
    """`Bins` in the kernels. The bins of births come last."""

    first_slot: Array
    next: Array  # by bin and ending
    first_start: Array
    boxes: Array
    starts: Array  # in the order of their bins

    @property
    def bins(self) -> int:
        return len(self.next)

    @property
    def slots(self) -> int:
        return int(self.first_slot[-1])

    @property
    def first_birth(self) -> int:
        return self.bins + 1 - len(self.first_start)

    @property
    def columns(self) -> int:
        return int(self.next.shape[1]) - WEIGHTED_TIME

    @cached_property
    def counts(self) -> Array:
        return np.diff(self.first_slot)

    @cached_property
    def bin_of(self) -> Array:
        return np.repeat(np.arange(self.bins, dtype=np.int32), self.counts)


def on_host(array: Any) -> Array:
    """A back end may keep an array on its device, behind an object with `get`."""
    return array if isinstance(array, np.ndarray) else np.asarray(array.get())


@dataclass(frozen=True, eq=False)
class ReplicaBatch:
    """Replicas of weighted walkers. Every array has one row for each."""

    keys: Array  # of their random numbers
    weights: Array  # by bin: that of each of its walkers, and 0 if it has none
    sums: Array  # by bin and column, over the iterations so far
    positions: Any  # by slot: where the last iteration ended
    parents: Any  # by slot: the row of `positions` to go on from, or the complement of a start's

    def __reduce__(self) -> tuple[Any, ...]:
        return ReplicaBatch, tuple(self.arrays().values())

    def arrays(self) -> dict[str, Array]:
        return {f.name: on_host(getattr(self, f.name)) for f in dataclasses.fields(self)}

    def split(self, parts: int) -> list["ReplicaBatch"]:
        pieces = (np.array_split(a, min(parts, len(self.keys))) for a in self.arrays().values())
        return [ReplicaBatch(*arrays) for arrays in zip(*pieces, strict=True)]

    @staticmethod
    def join(batches: Sequence["ReplicaBatch"]) -> "ReplicaBatch":
        columns = zip(*(batch.arrays().values() for batch in batches), strict=True)
        return ReplicaBatch(*map(np.concatenate, columns))

    def walkers(self, bin_table: BinTable) -> tuple[Array, Array, Array, Array]:
        """The replica, slot, weight and position (a row) of each that there is."""
        weights = self.weights[:, bin_table.bin_of]
        replicas, slots = np.nonzero(weights > 0)
        parents = on_host(self.parents)[replicas, slots]
        x = on_host(self.positions)[replicas, np.maximum(parents, 0)].astype(np.float64)
        x[parents < 0] = bin_table.starts[~parents[parents < 0]]
        return replicas, slots, weights[replicas, slots], x


class Pace(NamedTuple):
    stride: int  # turns through the phases between two looks at a walker
    cap: int  # steps


@dataclass(frozen=True, eq=False)
class Iterations:
    """Take `batch` through the iterations [first, first + count). The batch itself is not changed."""

    bin_table: BinTable
    pace: Pace
    batch: ReplicaBatch
    first: int
    count: int

    def sizes(self) -> Array:
        """`Sizes` in the kernels, as one record."""
        bin_table = self.bin_table
        numbers = np.array(
            [bin_table.bins, bin_table.slots, bin_table.first_birth, *self.pace], np.int32
        )
        return numbers.view([("sizes", np.int32, numbers.shape)])
