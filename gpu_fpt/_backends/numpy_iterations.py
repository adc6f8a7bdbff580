"""Iterations of the weighted ensemble in NumPy, draw for draw as in kernels/drivers/bins.h."""

import numpy as np

from gpu_fpt._backends.engine import Watch
from gpu_fpt._backends.iterations import WEIGHTED_TIME, BinTable, Iterations, ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import Plan, WalkerState
from gpu_fpt._methods.streams import Streams

_BLOCK = 1 << 17  # numbers an array
_LEAST_WEIGHT = 1e-290  # as in the kernels


def _shifts(keys: Array, number: int, bins: int) -> Array:
    """Returns the random offset of systematic resampling in iteration `number`, by key and bin."""
    u = np.uint64
    z = keys[:, None] + (u(number << 32) + np.arange(1, bins + 1, dtype=u)) * u(0x9E3779B97F4A7C15)
    z = (z ^ (z >> u(30))) * u(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u(27))) * u(0x94D049BB133111EB)
    return np.asarray(((z ^ (z >> u(31))) >> u(24)) / 2.0**40)


def _resample(
    table: BinTable, shifts: Array, reached: Array, rows: Array, carried: Array
) -> tuple[Array, Array]:
    """Returns one replica's new weights and parents, by systematic resampling in each bin.

    The walkers come in the order of their `rows`, with the bin that each `reached` and the weight
    that it `carried`.
    """
    counts, first, ordinary = table.counts, table.first_walker, table.first_source
    totals = np.bincount(reached, carried, table.bins + 1)
    order = np.argsort(reached, kind="stable")
    order = order[(reached[order] < ordinary) & (totals[reached[order]] > _LEAST_WEIGHT)]
    bins = reached[order]
    fractions = carried[order] / totals[bins]
    before = np.cumsum(fractions) - fractions
    before -= before[np.searchsorted(bins, bins)]
    places = (np.maximum(before, 0) * counts[bins] + shifts[bins]).astype(np.intp)
    inside = places < counts[bins]
    marks = np.zeros(table.rows, np.intp)
    np.maximum.at(marks, (first[bins] + places)[inside], np.flatnonzero(inside))
    parents = np.append(rows[order], 0)[np.maximum.accumulate(marks)]

    own, starts = table.bin_of[first[ordinary] :], np.diff(table.first_start)
    spread = (np.arange(first[ordinary], table.rows) - first[own] + shifts[own]) / counts[own]
    choices = starts[own - ordinary]
    chosen = np.minimum((spread * choices).astype(np.intp), choices - 1)
    parents[first[ordinary] :] = ~(table.first_start[own - ordinary] + chosen)
    totals[ordinary:-1] = totals[-1] * (starts / len(table.starts))
    return np.where(totals[:-1] > _LEAST_WEIGHT, totals[:-1] / counts, 0), parents


class NumpyIterations:
    smallest = largest = depth = 1

    def __init__(self, plan: Plan) -> None:
        self.plan, self.stepper, self.offsets = plan, plan.stepper(plan), plan.bind("offsets")
        self.reach = plan.flags["REACH"]
        self.moves = (2 * self.reach + 1) ** plan.flags["AXES"]
        self.lost = self.moves + len(plan.system.target_names)

    def run(self, request: Iterations, watch: Watch) -> ReplicaBatch:
        """Returns the batch after the iterations that are asked for, a few replicas at a time."""
        size = len(request.batch.keys) * request.bin_table.rows * self.plan.system.dimension
        batches = request.batch.split(size // _BLOCK + 1)
        with np.errstate(all="ignore"):
            for part, batch in enumerate(batches):
                for number in range(request.first, request.first + request.count):
                    batch = self._iterate(request, batch, number, watch)
                batches[part] = batch
        return ReplicaBatch.join(batches)

    def _iterate(
        self, request: Iterations, batch: ReplicaBatch, number: int, watch: Watch
    ) -> ReplicaBatch:
        """Returns the batch after iteration `number`: one trajectory segment, then resampling."""
        table, dtype = request.bin_table, self.plan.dtype
        replicas, rows, carried, x = batch.walkers(table)
        bins, indices = table.bin_of[rows], rows.astype(np.uint64) + np.uint64(number << 32)
        streams = Streams.of_walkers(batch.keys[replicas], indices, dtype)
        memory = np.zeros((self.plan.memory_rows, len(rows)))
        state = WalkerState(np.ascontiguousarray(x.T, dtype), memory, np.zeros(len(rows)), streams)
        boxes = table.boxes.T.astype(dtype)[:, bins]
        endings, steps, clocks, ends = self._walk(state, boxes, request, watch)

        positions = np.zeros((len(batch.keys), table.rows, len(ends)), dtype)
        positions[replicas, rows] = ends.T
        sums, offsets = batch.sums.copy(), (replicas * table.bins + bins) * table.columns
        np.add.at(sums.reshape(-1), offsets + endings, carried)
        costs = carried * (steps - 1 + clocks), steps, 1.0  # the columns from WEIGHTED_TIME on
        for column, amount in enumerate(costs, table.columns + WEIGHTED_TIME):
            np.add.at(sums.reshape(-1), offsets + column, amount)
        edges = np.searchsorted(replicas, np.arange(len(batch.keys) + 1))
        reached = table.next[bins, endings]
        shifts = _shifts(batch.keys, number, table.bins)
        drawn = [
            _resample(table, shift, reached[low:high], rows[low:high], carried[low:high])
            for shift, low, high in zip(shifts, edges, edges[1:], strict=False)
        ]
        weights, parents = map(np.array, zip(*drawn, strict=True))
        return ReplicaBatch(batch.keys, weights, sums, positions, parents.astype(np.int32))

    def _look(self, x: Array, boxes: Array) -> tuple[Array, Array]:
        """Returns the move that each walker has made, and whether it has left its bin's box."""
        offsets, side = self.offsets(x, boxes), 2 * self.reach + 1
        sizes = np.abs(offsets)
        left = np.asarray(~(sizes < 1).all(axis=0))
        digits = np.fmin(np.fmax(offsets + (self.reach + 0.5), 0), side - 0.5).astype(np.intp)
        moves = np.ravel_multi_index(tuple(digits), (side,) * len(digits))
        moves = np.where(left, moves, self.moves // 2)
        return np.where(sizes.sum(axis=0) < 1e30, moves, self.lost + 1), left

    def _walk(
        self, state: WalkerState, boxes: Array, request: Iterations, watch: Watch
    ) -> tuple[Array, Array, Array, Array]:
        """Runs a segment. Returns each walker's ending, steps, last step's part and position."""
        count, phases, taken = len(state.clock), self.plan.phases, 0
        endings, steps, clocks = np.zeros(count, np.intp), np.zeros(count), np.ones(count)
        ends, numbers = np.empty_like(state.x), np.arange(count)
        while numbers.size:
            watch.check()
            alive = np.ones(numbers.size, bool)
            for _ in range(request.pace.stride * phases):
                ended, taken = self.stepper.step(state, taken % phases), taken + 1
                if ended is None:
                    continue
                fresh = alive[ended.walkers]
                own, outcomes = numbers[ended.walkers[fresh]], ended.outcomes[fresh].astype(np.intp)
                endings[own] = np.where(outcomes < 0, self.lost, self.moves + outcomes)
                steps[own], clocks[own] = taken, state.clock[ended.walkers[fresh]]
                ends[:, own], alive[ended.walkers] = ended.exits[:, fresh], False
                state.x[:, ended.walkers] = self.plan.starts[0][:, None]
            moves, left = self._look(state.x, boxes)
            done = alive & (left | (taken >= request.pace.cap))
            own = numbers[done]
            endings[own], steps[own], ends[:, own] = moves[done], taken, state.x[:, done]
            rest = np.flatnonzero(alive & ~done)
            state, boxes, numbers = state.subset(rest), boxes[:, rest], numbers[rest]
        return endings, steps, clocks, ends
