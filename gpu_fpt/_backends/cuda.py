"""The back end for NVIDIA GPUs, through CuPy. Every CuPy call of the package is in this file.

Each host thread works on its own stream, so the launches of different engines overlap. One rule
keeps that in order: a thread waits for its stream before another thread may use its arrays.
"""

import contextlib
import ctypes
import dataclasses
import glob
import importlib.util
import itertools
import math
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from gpu_fpt._backends import cuda_errors, cuda_queue
from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.compilation.compiler import cache_folder
from gpu_fpt._backends.cuda_errors import explained
from gpu_fpt._backends.cuda_limits import TurnCost
from gpu_fpt._backends.cuda_queue import TICKET, Launch, Queue, paced, untimed
from gpu_fpt._backends.engine import STEPS, Batch, Request, Watch
from gpu_fpt._backends.iterations import BinTable, Iterations, ReplicaBatch, on_host
from gpu_fpt._backends.summary import COUNTERS, ByValue, Summary, moments_in, part_size
from gpu_fpt._checks import Array
from gpu_fpt._deadline import compiling
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Plan
from gpu_fpt._threads import in_thread

DRIVER, ITERATIONS_DRIVER = "drivers/cuda_driver.cu", "drivers/cuda_iterations.cu"
OPTIONS = ("--std=c++17",)
BLOCK = 128  # as in kernels/drivers/cuda_driver.cu
_MOST_MOMENTS = 1 << 20  # threads times targets, in a summary
_MOST_FETCHED_PARTS, _POOLED_PARTS = 128, 128  # of a summary; the second is for one thread
_MOST_PROGRAMS = 64  # that are remembered
_STUB_LIBRARY, _NO_DEVICE = 34, 100  # statuses of the CUDA driver
_Found = TypeVar("_Found")


def _has_cupy() -> bool:
    return "cupy" in sys.modules or importlib.util.find_spec("cupy") is not None


def gpu_is_present() -> bool:
    """Returns whether this process seems meant to see an NVIDIA GPU, usable or not."""
    if _has_cupy():
        with contextlib.suppress(BackendError):
            return device_count() > 0
    return _driver_sees_gpu()


@cache
def _driver_sees_gpu() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
        return False
    if glob.glob("/dev/nvidia[0-9]*"):
        return True
    try:  # Windows and WSL have no device files, and Linux may make them only on first use
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return driver.cuInit(0) not in (_STUB_LIBRARY, _NO_DEVICE)


def _can_write(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return existing.is_dir() and os.access(existing, os.W_OK)


@cache
def _give_cupy_a_cache() -> None:
    """Gives CuPy another cache folder if its usual one cannot be written, as on many clusters.

    Its import would fail otherwise.
    """
    usual = Path(os.path.expanduser("~/.cupy/kernel_cache")).absolute()
    own = cache_folder() / "cupy"
    if "CUPY_CACHE_DIR" not in os.environ and not _can_write(usual):
        os.environ["CUPY_CACHE_DIR"] = str(own) if _can_write(own) else tempfile.mkdtemp("-cupy")


def device_count() -> int:
    with explained("import CuPy"):
        if _has_cupy():
            _give_cupy_a_cache()
        cupy = importlib.import_module("cupy")
    with explained("find a GPU and its driver"):
        count = int(cupy.cuda.runtime.getDeviceCount())
        if not count:
            raise LookupError("there is no device")
    return count


def device_names(devices: Sequence[int] | str | None) -> list[str]:
    numbers = range(device_count()) if isinstance(devices, str) else devices
    with explained("name its GPU"):
        cuda = importlib.import_module("cupy").cuda
        found = map(cuda.runtime.getDeviceProperties, numbers or [cuda.Device().id])
        return [properties["name"].decode(errors="replace") for properties in found]


@contextlib.contextmanager
def _own_stream(device: int, action: str) -> Iterator[None]:
    """Works on a GPU, on the thread's own stream. It leaves the thread set to that GPU."""
    with explained(action):
        cuda = importlib.import_module("cupy").cuda
        cuda.Device(device).use()
        with cuda.Stream.ptds:
            yield


def _on_device(device: int, action: str, work: Callable[[], _Found]) -> _Found:
    """Calls `work` on a GPU, in another thread.

    To set the caller's device back afterwards would start a context on that device.
    """

    def there() -> _Found:
        with _own_stream(device, action):
            return work()

    return in_thread(there).result()


def _wait(cupy: Any) -> None:
    """Waits for all that this thread has given to its GPU."""
    cupy.cuda.Stream.ptds.synchronize()


def _blocks_for(threads: int) -> int:
    return -(-threads // BLOCK)


def _by_value(numbers: Array) -> Array:
    """Returns the numbers as one record, since CuPy passes a host array of one element by value."""
    return numbers.view([("numbers", numbers.dtype, numbers.shape)])


class _Program(NamedTuple):
    """Holds what all the plans with one kernel text share on one GPU."""

    kernels: list[Any]
    multiprocessors: int
    blocks: int  # that run at once
    cost: TurnCost

    def turn_seconds(self, blocks: int) -> float:
        """Returns a bound on the time of one turn in a launch of this many blocks."""
        return self.cost.seconds(-(-blocks // self.multiprocessors))


_programs: dict[tuple[Any, int, str], _Program] = {}  # by CuPy's module, device and text
_loading = threading.Lock()


class _OnDevice:
    """Holds a plan's kernels and numbers on one GPU. `run` leaves its thread set to that GPU."""

    driver: ClassVar[str]
    kernel_names: ClassVar[tuple[str, ...]]  # the one that takes the steps comes first

    def __init__(self, plan: Plan, device: int | None) -> None:
        """Makes the plan ready on a GPU; on the current one for None."""
        count, text = device_count(), source.source(plan, self.driver)
        if device is not None and device >= count:
            raise BackendError(
                f"devices: there is no GPU {device}; this machine has {count}, numbered from 0"
            )
        self.plan, self.cupy = plan, importlib.import_module("cupy")
        with explained("find its GPU"):
            self.gpu = self.cupy.cuda.Device(device)
        with compiling():
            _on_device(self.gpu.id, "compile and load its kernel", partial(self._load, text))

    def _load(self, text: str) -> None:
        """Uploads the plan's numbers, and finds its kernels and how many blocks they may have."""
        cupy, plan = self.cupy, self.plan
        self.table = self.upload(plan.table, plan.dtype)
        values = source.constants(plan)
        if source.constants_by_pointer(plan):
            self.values = self.upload(values)
            values = np.array([self.values.data.ptr], np.uint64)
        self.constants = _by_value(values)
        with _loading:
            key = cupy, self.gpu.id, text
            self.program = _programs.pop(key) if key in _programs else self._compile(text)
            _programs[key] = self.program  # the last used come last
            for stale in list(_programs)[:-_MOST_PROGRAMS]:
                del _programs[stale]
        # The walkers' slots may take a quarter of what the local memory has left.
        self.free_bytes = self.gpu.mem_info[0] + cupy.get_default_memory_pool().free_bytes()
        self.block_bytes = BLOCK * source.slot_bytes(plan)
        self.blocks = min(self.program.blocks, self.free_bytes // 4 // self.block_bytes)
        if not self.blocks:
            raise cuda_errors.no_room()

    def _compile(self, text: str) -> _Program:
        """Compiles the kernels, and refuses them if they would not run on this GPU."""
        cupy, cost, attributes = self.cupy, TurnCost.of(self.plan), self.gpu.attributes
        kernels = [cupy.RawKernel(text, name, OPTIONS) for name in self.kernel_names]
        kernels[0].compile()
        # As many threads as stay resident: further blocks would wait for a whole launch.
        resident = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        blocks = max(resident(kernels[0].kernel.ptr, BLOCK, 0), 1)
        if attributes["KernelExecTimeout"] and not (blocks := cost.blocks_under_watchdog(blocks)):
            raise cuda_errors.step_too_long()
        if not self._reserves_local_memory(kernels[0]):
            cupy.get_default_memory_pool().free_all_blocks()
            if not self._reserves_local_memory(kernels[0]):
                raise cuda_errors.no_room()
        multiprocessors = attributes["MultiProcessorCount"]
        return _Program(kernels, multiprocessors, blocks * multiprocessors, cost)

    def _reserves_local_memory(self, kernel: Any) -> bool:
        """Launches a kernel with no work, and returns whether there was memory for that.

        At a kernel's first launch, the driver reserves its stack for every thread that the GPU can
        hold, however few are launched. With many axes that takes gigabytes.
        """
        try:
            kernel((1,), (BLOCK,), (self.constants, self.table, *self._no_work()))
            _wait(self.cupy)
        except Exception as error:
            if cuda_errors.is_out_of_memory(error):
                return False
            raise
        return True

    def _no_work(self) -> Sequence[Any]:
        """Returns arguments, after the constants and the table, with which no thread steps."""
        raise NotImplementedError

    def upload(self, array: Array, dtype: Any = None) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(array, dtype), blocking=True)


class CudaEngine(_OnDevice):
    driver, kernel_names = DRIVER, ("fpt_walk", "fpt_summarise", "fpt_pool")
    # A run's last walker is out for a dozen mean times, and the shortest runs last four.
    depth = 6

    def __init__(self, plan: Plan, device: int | None) -> None:
        super().__init__(plan, device)
        self.walk, self.summarise, self.pool = self.program.kernels
        self.smallest, self.largest = 32 * BLOCK * self.blocks, 1 << 24
        self._queue: Queue
        self._queue_blocks, self._opening = 0, threading.Lock()

    def _load(self, text: str) -> None:
        self.starts = self.upload(source.starts_and_rows(self.plan))
        super()._load(text)

    def _no_work(self) -> Sequence[Any]:
        zero = np.uint32(0)
        return None, None, zero, zero, None, zero

    def run(self, request: Request, watch: Watch) -> Batch:
        with _own_stream(self.gpu.id, "run its kernel"):
            return self._in_pieces(request, watch)

    def _in_pieces(self, request: Request, watch: Watch) -> Batch:
        """Halves a request until it fits, as other programs may take memory at any time."""
        system = self.plan.system
        size = request.count * (10 + 8 * system.dimension * request.keep_exits)
        size += 8 * math.prod(request.path_shape(system))
        size += 8 * len(request.values()) * part_size(len(system.target_names))
        if size < self.free_bytes / (2 * self.depth) or request.count <= BLOCK:
            try:
                return self._run(request, watch)
            except MemoryError:
                if request.count <= BLOCK:
                    raise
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
        _wait(cupy)  # another thread may launch for this run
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
        parts = [max(min(-(-walkers // 16), threads // values), 1)]
        while parts[-1] > 1 and parts[-1] * values > _MOST_FETCHED_PARTS:
            parts.append(-(-parts[-1] // _POOLED_PARTS))
        return parts

    def _reduce(
        self, request: Request, times: Any, outcomes: Any, stages: Sequence[Any], histogram: Any
    ) -> Array:
        """Fills the histogram and the parts of each stage, and returns those of the last."""
        each, (values, parts, _) = request.walkers_per_value, stages[0].shape
        sizes = request.count, request.first % each if each else 0, each, values, parts
        arguments = times, outcomes, *map(np.uint64, sizes), stages[0], histogram
        self.summarise((_blocks_for(values * parts),), (BLOCK,), arguments)
        for before, after in itertools.pairwise(stages):
            counts = map(np.uint64, (values, before.shape[1], after.shape[1]))
            self.pool((_blocks_for(values * after.shape[1]),), (BLOCK,), (before, *counts, after))
        _wait(self.cupy)
        return np.asarray(stages[-1].get())

    def _queue_for(self, count: int) -> Queue:
        """Returns the open queue, or a new one if that has too few threads for `count` walkers."""
        with self._opening:
            if (blocks := min(self.blocks, _blocks_for(count))) > self._queue_blocks:
                slots = self.cupy.zeros(blocks * self.block_bytes // 8, np.uint64)
                _wait(self.cupy)
                shared = (self.constants, self.table, self.starts)
                launch = _launcher(self.cupy, self.walk, blocks, shared, slots)
                self._queue = Queue(launch, untimed(self.program.turn_seconds(blocks)))
                self._queue_blocks = blocks
            return self._queue


def _launcher(cupy: Any, walk: Any, blocks: int, shared: Sequence[Any], slots: Any) -> Launch:
    """Returns a function that launches `walk`. It must not hold the engine, which holds it."""

    def launch(packed: Array, oldest: int, turns: int) -> Array:
        tickets = cupy.asarray(packed, blocking=True)
        end = oldest + packed.nbytes // TICKET.itemsize
        own = (tickets, np.uint32(oldest), np.uint32(end), slots, np.uint32(turns))
        walk((blocks,), (BLOCK,), (*shared, *own))
        _wait(cupy)  # not within the copy, which may hold up the calls of other threads
        return np.asarray(tickets.get())

    return launch


class _Resident(NamedTuple):
    """Holds an array that stays on its GPU until it is asked for."""

    array: Any
    device: int

    def get(self) -> Array:
        return np.asarray(_on_device(self.device, "fetch its walkers", self.array.get))


class _UploadedBins(NamedTuple):
    """Holds the arrays of a `BinTable` on a GPU."""

    bin_table: BinTable
    routes: list[Any]  # in the order of `Routes` in kernels/drivers/routes.h
    first_walker: Any
    first_start: Any
    boxes: Any
    starts: Any


class CudaIterations(_OnDevice):
    """Runs iterations of the weighted ensemble. Only the weights and sums leave the device."""

    driver, kernel_names = ITERATIONS_DRIVER, ("fpt_iteration", "fpt_resample")
    smallest = largest = depth = 1
    _last_bins: _UploadedBins | None = None

    def _no_work(self) -> Sequence[Any]:
        sizes, routes = _by_value(np.zeros(5, np.int32)), _by_value(np.zeros(8, np.uint64))
        span = np.uint64(0), np.int32(0), np.int32(0)
        return sizes, routes, *[None] * 9, np.uint32(0), None, *span

    def _resident(self, given: Any, dtype: Any) -> Any:
        """Returns the array on this GPU, and uploads it only if it is not there already."""
        is_here = isinstance(given, _Resident) and given.device == self.gpu.id
        if is_here and given.array.dtype == dtype:
            return given.array
        return self.upload(on_host(given), dtype)

    def _uploaded(self, table: BinTable) -> _UploadedBins:
        """Returns a table on this GPU. It is uploaded once, however many runs in a row use it."""
        bins = self._last_bins
        if bins is None or bins.bin_table is not table:
            routes = [self.upload(array, np.int32) for array in table.routes]
            firsts = (self.upload(a, np.int32) for a in (table.first_walker, table.first_start))
            places = (self.upload(a, self.plan.dtype) for a in (table.boxes, table.starts))
            bins = self._last_bins = _UploadedBins(table, routes, *firsts, *places)
        return bins

    def run(self, request: Iterations, watch: Watch) -> ReplicaBatch:
        """Runs the requested iterations on this engine's device."""
        with _own_stream(self.gpu.id, "run its kernel"):
            return self._run(request, watch)

    def _run(self, request: Iterations, watch: Watch) -> ReplicaBatch:
        """Launches the two kernels for each iteration. Pairs of arrays take turns as output."""
        cupy, table, batch, dtype = self.cupy, request.bin_table, request.batch, self.plan.dtype
        replicas, sizes, bins = len(batch.keys), request.sizes(), self._uploaded(table)
        counts = len(table.routes.groups), table.counters, replicas
        routes = _by_value(np.array([*(a.data.ptr for a in bins.routes), *counts], np.uint64))
        keys, sums = self.upload(batch.keys), self.upload(batch.sums)
        weights = self.upload(batch.weights), cupy.empty(batch.weights.shape, np.float64)
        counters = [cupy.zeros(replicas * table.counters, np.uint64) for _ in range(2)]
        x, parents = self._resident(batch.positions, dtype), self._resident(batch.parents, np.int32)
        positions = [cupy.zeros(x.shape, dtype) for _ in range(2)]
        drawn = cupy.zeros(parents.shape, np.int32)
        walking = self.constants, self.table, sizes, routes, bins.boxes, bins.starts, keys
        drawing = sizes, routes, bins.first_walker, bins.first_start, keys
        by_group = (_blocks_for(replicas * len(table.routes.groups)),)
        walk, queued = self._segment_runner(request, watch)
        resample, due, began = self.program.kernels[1], queued, time.perf_counter()
        for done in range(request.count):
            own, other, number = done % 2, 1 - done % 2, np.uint32(request.first + done)
            state = weights[own], counters[own]
            walk(*walking, *state, counters[other], parents, x, positions[own], number)
            resample(by_group, (BLOCK,), (*drawing, *state, weights[other], sums, drawn, number))
            x, parents = positions[own], drawn
            if done + 1 == due:  # a watchdog counts launches that wait in a queue as one
                _wait(cupy)
                watch.check()
                queued = paced(queued, began)
                due, began = due + queued, time.perf_counter()
        _wait(cupy)
        kept = (_Resident(array, self.gpu.id) for array in (x, parents))
        return ReplicaBatch(batch.keys, weights[request.count % 2].get(), sums.get(), *kept)

    def _segment_runner(self, request: Iterations, watch: Watch) -> tuple[Callable[..., None], int]:
        """Returns a function that runs an iteration's segments, and how many to queue at first.

        The function takes the arguments of `fpt_iteration` up to the number of the iteration. If
        one launch might be too long, it takes some of the walkers and turns at a time.
        """
        cupy, kernel, (stride, cap) = self.cupy, self.program.kernels[0], request.pace
        turns = stride * -(-cap // (stride * self.plan.phases))
        all_blocks = _blocks_for(len(request.batch.keys) * request.bin_table.slots)
        blocks, limit, seconds = all_blocks, cuda_queue.LAUNCH_SECONDS, self.program.turn_seconds
        if turns * seconds(blocks) <= limit:
            whole = None, np.uint64(0), np.int32(0), np.int32(turns)
            queued = untimed(turns * seconds(blocks))
            return lambda *own: kernel((all_blocks,), (BLOCK,), (*own, *whole)), queued

        # Fewer walkers at a time, down to those that run at once, and only then fewer turns.
        while blocks > self.blocks and turns * seconds(blocks) > limit:
            blocks = max(-(-blocks // 2), self.blocks)
        at_once = max(int(limit / seconds(blocks)), 1)
        slots = cupy.empty(blocks * self.block_bytes // 8, np.uint64) if at_once < turns else None

        def in_several_launches(*own: Any) -> None:
            firsts = range(0, all_blocks * BLOCK, blocks * BLOCK)
            for first, turn in itertools.product(firsts, range(0, turns, at_once)):
                span = np.uint64(first), np.int32(turn), np.int32(min(turn + at_once, turns))
                kernel((blocks,), (BLOCK,), (*own, slots, *span))
                _wait(cupy)
                watch.check()

        return in_several_launches, 1
