"""The back end for the CPU's vector units."""

import contextlib
import ctypes
import math
import os
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path

import numpy as np

from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.engine import STEPS, Batch, Request, Watch
from gpu_fpt._backends.iterations import Iterations, ReplicaBatch
from gpu_fpt._backends.summary import COUNTERS, Summary
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import Plan
from gpu_fpt._native import compiler
from gpu_fpt._threads import in_thread

_SLICE = 4096  # walkers that are summarised together


def usable_cores() -> int:
    """Returns how many cores this process may use, under its affinity and container's quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def _pointer(array: Array | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def _on_threads(count: int, work: Callable[[int], None]) -> None:
    """Calls `work` with each number below `count`, on a thread of its own.

    ctypes releases the GIL.
    """
    helpers = [in_thread(partial(work, number)) for number in range(1, count)]
    work(0)
    for helper in helpers:
        helper.result()


class _Compiled:
    """Holds a plan's compiled library and the numbers that it takes."""

    depth = 1

    def __init__(self, plan: Plan, threads: int | None, driver: str) -> None:
        """Compiles the plan with a driver, or loads it from the cache."""
        self.plan, self.threads = plan, threads or usable_cores()
        self.library = compiler.load(source.source(plan, driver))
        self.lanes = int(self.library.fpt_lanes())
        self.values = source.constants(plan)
        address = np.array([self.values.ctypes.data], np.uintp)
        self.constants = address if source.constants_by_pointer(plan) else self.values
        self.table = np.ascontiguousarray(plan.table, plan.dtype)


class CpuEngine(_Compiled):
    def __init__(self, plan: Plan, threads: int | None) -> None:
        """Loads the kernel, and sets the range of chunk sizes that suits the threads."""
        super().__init__(plan, threads, "drivers/cpu_driver.cpp")
        self.library.fpt_walk.restype = self.library.fpt_summarise.restype = None
        self.smallest = 32 * self.lanes * self.threads
        self.largest = min(max(self.threads << 18, 1 << 21), 1 << 23)
        self._scratch: list[tuple[Array, Array]] = []
        self.starts = source.starts_and_rows(plan)

    def run(self, request: Request, watch: Watch) -> Batch:
        """Runs the walkers of a request on all the threads."""
        count = request.count
        # Arrays made anew for each chunk would pile up in the allocator's arenas.
        times, outcomes = np.empty(0), np.empty(0, np.int16)
        if not request.keep_times:
            with contextlib.suppress(IndexError):
                times, outcomes = self._scratch.pop()
        if len(times) < count:
            times, outcomes = np.empty(count), np.empty(count, np.int16)
        exits, paths = self._walk(request, watch, times, outcomes)
        summary = self._summarise(count, times, outcomes, int(watch.counters[STEPS]))
        if request.keep_times:
            return Batch(summary, times, outcomes, exits, paths)
        self._scratch.append((times, outcomes))
        return Batch(summary)

    def _walk(self, request: Request, watch: Watch, *output: Array) -> list[Array | None]:
        """Fills `output` with the times and outcomes. Returns the exits and paths, if wanted."""
        count, system = request.count, self.plan.system
        exits = np.empty((count, system.dimension)) if request.keep_exits else None
        paths = np.zeros(request.path_shape(system)) if request.path_points else None
        threads = min(self.threads, -(-count // self.lanes))
        # Large claims keep threads off each other's cache lines; small ones even out the end.
        claim = self.lanes * min(max(count // (threads * self.lanes * 256), 1), 16)
        given = (self.constants, request.packed(self.plan), self.table, self.starts)
        pointers = map(_pointer, (*given, *output, exits, paths, watch.counters))
        arguments = (*pointers, ctypes.byref(watch.stop), ctypes.c_uint64(claim))
        _on_threads(threads, lambda _: self.library.fpt_walk(*arguments))
        watch.check()
        return [exits, paths]

    def _summarise(self, count: int, times: Array, outcomes: Array, steps: int) -> Summary:
        """Returns the statistics of the first `count` walkers, the same on any threads."""
        slices = -(-count // _SLICE)
        threads = min(self.threads, -(-slices // 16))
        moments = np.empty((slices, len(self.plan.system.target_names), 3))
        histograms = np.zeros((threads, COUNTERS), np.uint32)

        def summarise(thread: int) -> None:
            sizes = (count, _SLICE, slices * thread // threads, slices * (thread + 1) // threads)
            inputs = (_pointer(times), _pointer(outcomes), *map(ctypes.c_uint64, sizes))
            self.library.fpt_summarise(*inputs, _pointer(moments), _pointer(histograms[thread]))

        _on_threads(threads, summarise)
        histogram = reduce(np.add, histograms)  # 32 bits hold the `largest` chunk
        return Summary.of_parts(moments, histogram, steps)


class CpuIterations(_Compiled):
    """Runs iterations of the weighted ensemble. Each thread takes one replica at a time."""

    smallest = largest = 1

    def __init__(self, plan: Plan, threads: int | None) -> None:
        super().__init__(plan, threads, "drivers/cpu_iterations.cpp")
        self.library.fpt_iterations.restype = None

    def run(self, request: Iterations, watch: Watch) -> ReplicaBatch:
        """Returns the batch after the iterations that are asked for."""
        bin_table, batch, dtype = request.bin_table, request.batch, self.plan.dtype
        shared = [self.constants, self.table, request.sizes()]
        shared += [bin_table.first_walker, bin_table.next, bin_table.first_start]
        shared += [np.ascontiguousarray(a, dtype) for a in (bin_table.boxes, bin_table.starts)]
        before = np.ascontiguousarray(batch.positions, dtype)
        after, parents = np.zeros_like(before), np.pad(batch.parents, ((0, 0), (0, 1)))
        weights, sums = batch.weights.copy(), batch.sums.copy()
        replicas = iter(range(len(batch.keys)))

        def work(_: int) -> None:
            spare = np.empty_like(before[0])
            scratch = np.empty(4 * (bin_table.rows + bin_table.bins + 1))
            for r in replicas:
                buffers = (after[r], spare) if request.count % 2 else (spare, after[r])
                own = (before[r], *buffers, parents[r], weights[r], sums[r], scratch)
                pointers = (*map(_pointer, (*shared, *own)), ctypes.byref(watch.stop))
                iterations = map(ctypes.c_uint, (request.first, request.count))
                self.library.fpt_iterations(*pointers, ctypes.c_uint64(batch.keys[r]), *iterations)

        _on_threads(min(self.threads, len(batch.keys)), work)
        watch.check()
        return ReplicaBatch(batch.keys, weights, sums, after, parents[:, :-1])
