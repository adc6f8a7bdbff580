"""Runs iterations of the weighted ensemble on a GPU. Only the weights and sums leave it."""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._backends.cuda import limits, streams
from gpu_fpt._backends.cuda.programs import BLOCK, OnDevice, blocks_for, by_value
from gpu_fpt._backends.engine import Watch
from gpu_fpt._backends.iterations import BinTable, Iterations, ReplicaBatch, on_host
from gpu_fpt._checks import Array
from gpu_fpt._errors import BackendError

ITERATIONS_DRIVER = "drivers/cuda_iterations.cu"
# What a bin's tallies in kernels/drivers/routes.h cannot reach in one iteration.
_TOO_MANY_WALKERS, _TOO_MANY_STEPS = 1 << 23, 1 << 40


class _Resident(NamedTuple):
    """Holds an array that stays on its GPU until it is asked for."""

    array: Any
    device: int

    def get(self) -> Array:
        return np.asarray(streams.on_device(self.device, "fetch its walkers", self.array.get))


class _UploadedBins(NamedTuple):
    """Holds the arrays of a `BinTable` on a GPU."""

    bin_table: BinTable
    routes: list[Any]  # in the order of `Routes` in kernels/drivers/routes.h
    first_walker: Any
    first_start: Any
    boxes: Any
    starts: Any


class _WalkArguments(NamedTuple):
    """Holds the arguments of `fpt_iteration` that follow the table. None is a null pointer."""

    sizes: Array
    routes: Array
    boxes: Any = None
    starts: Any = None
    keys: Any = None
    weights: Any = None
    counters: Any = None
    spare: Any = None
    parents: Any = None
    old_positions: Any = None
    new_positions: Any = None
    iteration: np.uint32 = np.uint32(0)
    slots: Any = None
    first: np.uint64 = np.uint64(0)
    first_turn: np.int32 = np.int32(0)
    end_turn: np.int32 = np.int32(0)


class _ResampleArguments(NamedTuple):
    """Holds the arguments of `fpt_resample`."""

    sizes: Array
    routes: Array
    first_walker: Any
    first_start: Any
    keys: Any
    weights: Any
    counters: Any
    new_weights: Any
    sums: Any
    parents: Any
    iteration: np.uint32


class CudaIterations(OnDevice):
    """Runs `Iterations` on one GPU."""

    driver, kernel_names = ITERATIONS_DRIVER, ("fpt_iteration", "fpt_resample")
    smallest = largest = depth = 1
    _last_bins: _UploadedBins | None = None

    def _no_work(self) -> Sequence[Any]:
        return _WalkArguments(by_value(np.zeros(5, np.int32)), by_value(np.zeros(8, np.uint64)))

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
        most = int(request.bin_table.counts.max())
        if most >= _TOO_MANY_WALKERS or most * request.pace.cap >= _TOO_MANY_STEPS:
            raise BackendError(
                f"a GPU cannot count the steps of {most:,} walkers in one bin of the weighted "
                'ensemble. Use backend="cpu"'
            )
        with streams.own_stream(self.gpu.id, "run its kernel"):
            return self._run(request, watch)

    def _run(self, request: Iterations, watch: Watch) -> ReplicaBatch:
        """Launches the two kernels for each iteration. Pairs of arrays alternate as output."""
        cupy, table, batch, dtype = self.cupy, request.bin_table, request.batch, self.plan.dtype
        replicas, sizes, bins = len(batch.keys), request.sizes(), self._uploaded(table)
        tiles, addresses = len(table.routes.tiles), [array.data.ptr for array in bins.routes]
        routes = by_value(np.array([*addresses, tiles, table.counter_count, replicas], np.uint64))
        keys, sums = self.upload(batch.keys), self.upload(batch.sums)
        weights = self.upload(batch.weights), cupy.empty(batch.weights.shape, np.float64)
        counters = [cupy.zeros(replicas * table.counter_count, np.uint64) for _ in range(2)]
        x, parents = self._resident(batch.positions, dtype), self._resident(batch.parents, np.int32)
        positions = [cupy.zeros(x.shape, dtype) for _ in range(2)]
        new_parents = cupy.zeros(parents.shape, np.int32)
        launcher, resample = _Launcher(self, request, watch), self.program.kernels[1]
        for done in launcher.paced(request.count):
            now, following, iteration = done % 2, 1 - done % 2, np.uint32(request.first + done)
            launcher.walk(
                _WalkArguments(
                    sizes,
                    routes,
                    bins.boxes,
                    bins.starts,
                    keys,
                    weights=weights[now],
                    counters=counters[now],
                    spare=counters[following],
                    parents=parents,
                    old_positions=x,
                    new_positions=positions[now],
                    iteration=iteration,
                )
            )
            arguments = _ResampleArguments(
                sizes,
                routes,
                bins.first_walker,
                bins.first_start,
                keys,
                weights=weights[now],
                counters=counters[now],
                new_weights=weights[following],
                sums=sums,
                parents=new_parents,
                iteration=iteration,
            )
            resample((blocks_for(replicas * tiles),), (BLOCK,), (*arguments,))
            x, parents = positions[now], new_parents
        kept = (_Resident(array, self.gpu.id) for array in (x, parents))
        return ReplicaBatch(batch.keys, weights[request.count % 2].get(), sums.get(), *kept)


class _Launcher:
    """Launches `fpt_iteration` so that about `launch_seconds` pass between two waits.

    Short iterations are queued several at a time, which a watchdog counts as one launch. A long
    one is split, and takes some of the walkers and turns at a time. Work is measured by the bound
    on its time, and the clock says how much of that is allowed.
    """

    def __init__(self, engine: CudaIterations, request: Iterations, watch: Watch) -> None:
        self._engine, self._watch, (stride, cap) = engine, watch, request.pace
        self._all_turns = stride * -(-cap // (stride * engine.plan.phases))
        self._all_blocks = blocks_for(len(request.batch.keys) * request.bin_table.rows)
        self._blocks, self._turns = self._all_blocks, self._all_turns  # of one launch
        self._slots: Any = None
        self._longest = 0.0  # the seconds of the longest launch in a split iteration

    @property
    def _is_split(self) -> bool:
        return (self._blocks, self._turns) != (self._all_blocks, self._all_turns)

    @property
    def _work(self) -> float:
        """Returns the bound on the seconds of one launch."""
        return self._turns * self._engine.program.turn_seconds(self._blocks)

    def paced(self, count: int) -> Iterator[int]:
        """Yields the numbers below `count`, and waits for the GPU after each few of them."""
        goal = self._engine.launch_seconds
        done, allowed = 0, goal / limits.UNTIMED_MARGIN
        while done < count:
            self._fit(max(allowed, goal))  # what the bound allows needs no timing
            queued = 1 if self._is_split else max(int(allowed / self._work), 1)
            began, self._longest = time.perf_counter(), 0.0
            yield from range(done, min(done + queued, count))
            self._wait()
            seconds = self._longest if self._is_split else time.perf_counter() - began
            done, allowed = done + queued, queued * self._work * limits.growth(seconds, goal)

    def _fit(self, allowed: float) -> None:
        """Takes fewer walkers at a time, down to those that run at once, and then fewer turns."""
        engine = self._engine
        self._blocks, self._turns, self._slots = self._all_blocks, self._all_turns, None
        while self._blocks > engine.blocks and self._work > allowed:
            self._blocks = max(-(-self._blocks // 2), engine.blocks)
        if self._work > allowed:
            self._turns = max(int(self._turns * allowed / self._work), 1)
        if self._turns < self._all_turns:
            self._slots = engine.slots_for(self._blocks)
            if self._slots is None:
                self._fit(allowed)  # with the fewer blocks that the engine now has

    def walk(self, arguments: _WalkArguments) -> None:
        """Runs the trajectory segments of one iteration."""
        if not self._is_split:
            self._launch(arguments._replace(end_turn=np.int32(self._all_turns)))
            return
        firsts = range(0, self._all_blocks * BLOCK, self._blocks * BLOCK)
        for first, turn in itertools.product(firsts, range(0, self._all_turns, self._turns)):
            part = arguments._replace(
                slots=self._slots,
                first=np.uint64(first),
                first_turn=np.int32(turn),
                end_turn=np.int32(min(turn + self._turns, self._all_turns)),
            )
            began = time.perf_counter()
            self._launch(part)
            self._wait()
            self._longest = max(self._longest, time.perf_counter() - began)

    def _launch(self, arguments: _WalkArguments) -> None:
        engine = self._engine
        with engine.launch_lock(self._blocks) as is_held:
            kernel = engine.program.kernels[0]
            kernel((self._blocks,), (BLOCK,), (engine.constants, engine.table, *arguments))
            if is_held:  # the lock must last as long as the kernel
                streams.wait(engine.cupy)

    def _wait(self) -> None:
        streams.wait(self._engine.cupy)
        self._watch.check()
