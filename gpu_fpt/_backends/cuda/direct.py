"""Runs independent walkers on a GPU, and reduces their times there."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.cuda import streams
from gpu_fpt._backends.cuda.programs import BLOCK, OnDevice, blocks_for
from gpu_fpt._backends.cuda.queue import TICKET, BrokenQueue, Launch, Queue
from gpu_fpt._backends.engine import STEPS, Batch, Request, Watch
from gpu_fpt._backends.summary import COUNTERS, ByValue, Summary, moments_in, part_size
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import Plan

DRIVER = "drivers/cuda_driver.cu"
_WALKER_BYTES = 8 + 2  # its time and its outcome
# The reduction makes parts of a summary, one in each thread, and merges them until few are left.
_WALKERS_IN_A_PART = 16  # or more, if there are too few threads
_MOST_MOMENTS = 1 << 20  # parts times targets
_MERGED_PARTS = 128  # by one thread
_MOST_FETCHED_PARTS = 128


class CudaEngine(OnDevice):
    """Runs a `Request` on one GPU. Several host threads may do so at once."""

    driver, kernel_names = DRIVER, ("fpt_walk", "fpt_summarise", "fpt_merge")
    # The slowest of n walkers takes about ln(n) mean times, so about 12. A chunk of four walkers a
    # thread lasts 4, so three more keep the threads busy until it ends. Two others are a margin.
    depth = 6

    def __init__(self, plan: Plan, device: int | None) -> None:
        super().__init__(plan, device)
        self.walk, self.summarise, self.merge = self.program.kernels
        self.smallest, self.largest = 32 * BLOCK * self.blocks, 1 << 24
        self._queue: Queue | None = None
        self._queue_blocks, self._opening = 0, threading.Lock()

    def _load(self, text: str) -> None:
        self.starts = self.upload(source.starts_and_rows(self.plan))
        super()._load(text)

    def _no_work(self) -> Sequence[Any]:
        zero = np.uint32(0)
        return None, None, zero, zero, None, zero

    def run(self, request: Request, watch: Watch) -> Batch:
        with streams.own_stream(self.gpu.id, "run its kernel"):
            return self._in_pieces(request, watch)

    def _in_pieces(self, request: Request, watch: Watch) -> Batch:
        """Halves a request until it fits, as other programs may take memory at any time."""
        system = self.plan.system
        size = request.count * (_WALKER_BYTES + 8 * system.dimension * request.keep_exits)
        size += 8 * math.prod(request.path_shape(system))
        size += 8 * len(request.values()) * part_size(len(system.target_names))
        while size < self.free_bytes / (2 * self.depth) or request.count <= BLOCK:
            try:
                return self._run(request, watch)
            except BrokenQueue:
                continue  # another run met an error; if its cause lasts, this one will too
            except MemoryError:
                if request.count <= BLOCK:
                    raise
                break
        half = request.count // 2
        first = self._in_pieces(dataclasses.replace(request, count=half), watch)
        rest = dataclasses.replace(request, first=request.first + half, count=request.count - half)
        return first + self._in_pieces(rest, watch)

    def _run(self, request: Request, watch: Watch) -> Batch:
        """Runs the walkers of a request, and reduces their times on the device."""
        cupy, count, system = self.cupy, request.count, self.plan.system
        queue = self._queue_for(max(count, request.expected))
        values, targets = request.values(), len(system.target_names)
        # All is allocated first, so that a lack of memory wastes no walking.
        stages = [
            cupy.empty((len(values), parts, part_size(targets)), np.float64)
            for parts in self._parts_of_a_value(request)
        ]
        times, outcomes = cupy.empty(count, np.float64), cupy.empty(count, np.int16)
        exits = cupy.empty((count, system.dimension), np.float64) if request.keep_exits else None
        paths = cupy.zeros(request.path_shape(system), np.float64) if request.path_points else None
        output = times, outcomes, exits, paths
        histogram = cupy.zeros(COUNTERS, np.uint32)
        streams.wait(cupy)  # another thread may launch for this run
        queue.walk(request.packed(self.plan), output, watch)
        parts = self._reduce(request, times, outcomes, stages, histogram)
        summary = Summary.of_parts(moments_in(parts), histogram.get(), int(watch.counters[STEPS]))
        by_value = (ByValue.of_parts(values.start, parts),) if request.walkers_per_value else ()
        if not request.keep_times:
            return Batch(summary, by_value=by_value)
        extras = [None if array is None else array.get() for array in (exits, paths)]
        return Batch(summary, times.get(), outcomes.get(), extras[0], extras[1], by_value)

    def _parts_of_a_value(self, request: Request) -> list[int]:
        """Returns how many parts each value has at each stage of the reduction."""
        values, targets = len(request.values()), len(self.plan.system.target_names)
        threads = min(self.blocks * BLOCK, _MOST_MOMENTS // targets)
        walkers = min(request.walkers_per_value or request.count, request.count)
        parts = [max(min(-(-walkers // _WALKERS_IN_A_PART), threads // values), 1)]
        while parts[-1] > 1 and parts[-1] * values > _MOST_FETCHED_PARTS:
            parts.append(-(-parts[-1] // _MERGED_PARTS))
        return parts

    def _reduce(
        self, request: Request, times: Any, outcomes: Any, stages: Sequence[Any], histogram: Any
    ) -> Array:
        """Fills the histogram and the parts of each stage, and returns those of the last."""
        each, (values, parts, _) = request.walkers_per_value, stages[0].shape
        sizes = request.count, request.first % each if each else 0, each, values, parts
        arguments = times, outcomes, *map(np.uint64, sizes), stages[0], histogram
        self.summarise((blocks_for(values * parts),), (BLOCK,), arguments)
        for before, after in itertools.pairwise(stages):
            counts = map(np.uint64, (values, before.shape[1], after.shape[1]))
            self.merge((blocks_for(values * after.shape[1]),), (BLOCK,), (before, *counts, after))
        streams.wait(self.cupy)
        return np.asarray(stages[-1].get())

    def _queue_for(self, count: int) -> Queue:
        """Returns the open queue, or a new one if that is broken or has too few threads."""
        with self._opening:
            if self._queue and self._queue.is_broken:
                self._queue, self._queue_blocks = None, 0
            while (blocks := min(self.blocks, blocks_for(count))) > self._queue_blocks:
                if (slots := self.slots_for(blocks)) is not None:
                    self._queue, self._queue_blocks = self._new_queue(blocks, slots), blocks
            assert self._queue
            return self._queue

    def _new_queue(self, blocks: int, slots: Any) -> Queue:
        streams.wait(self.cupy)  # another thread may make its first launch
        shared = self.constants, self.table, self.starts
        launch = _launcher(self.cupy, self.walk, blocks, shared, slots)
        turn_seconds = self.program.turn_seconds(blocks)
        return Queue(launch, turn_seconds, self.launch_seconds, self.launch_lock(blocks))


def _launcher(cupy: Any, walk: Any, blocks: int, shared: Sequence[Any], slots: Any) -> Launch:
    """Returns a function that launches `walk`. It must not hold the engine, which holds it."""

    def launch(packed: Array, oldest: int, turns: int) -> Array:
        tickets = cupy.asarray(packed, blocking=True)
        end = oldest + packed.nbytes // TICKET.itemsize
        own = (tickets, np.uint32(oldest), np.uint32(end), slots, np.uint32(turns))
        walk((blocks,), (BLOCK,), (*shared, *own))
        streams.wait(cupy)  # not within the copy, which may hold up the calls of other threads
        return np.asarray(tickets.get())

    return launch
