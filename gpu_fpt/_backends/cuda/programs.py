"""Compiles and loads a plan's kernels on a GPU, and uploads its numbers."""

import contextlib
import importlib
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.cuda import devices, errors, limits, streams
from gpu_fpt._backends.cuda.limits import TurnCost
from gpu_fpt._checks import Array
from gpu_fpt._deadline import compiling
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Plan

OPTIONS = ("--std=c++17",)
BLOCK = 128  # threads, as in kernels/drivers/cuda_driver.cu
_MOST_PROGRAMS = 64  # that are remembered
_SHARE_FOR_SLOTS = 0.25  # of the free memory, for one engine


def blocks_for(threads: int) -> int:
    return -(-threads // BLOCK)


def by_value(numbers: Array) -> Array:
    """Returns the numbers as one record, since CuPy passes a host array of one element by value."""
    return numbers.view([("numbers", numbers.dtype, numbers.shape)])


class _Program(NamedTuple):
    """Holds what all the plans with one kernel text share on one GPU."""

    kernels: list[Any]
    multiprocessors: int
    blocks: int  # that run at once
    cost: TurnCost
    has_watchdog: bool

    def turn_seconds(self, blocks: int) -> float:
        """Returns a bound on the time of one turn in a launch of this many blocks."""
        return self.cost.seconds(-(-blocks // self.multiprocessors))


_programs: dict[tuple[Any, int, str], _Program] = {}  # by CuPy's module, device and text
_loading = threading.Lock()
_allocating = threading.Lock()  # so that two engines do not count on the same free memory
_launch_locks: dict[int, threading.Lock] = {}  # by device


class OnDevice:
    """Holds a plan's kernels and numbers on one GPU. `run` leaves its thread set to that GPU."""

    driver: ClassVar[str]
    kernel_names: ClassVar[tuple[str, ...]]  # the one that takes the steps comes first

    def __init__(self, plan: Plan, device: int | None) -> None:
        """Makes the plan ready on a GPU; on the current one for None."""
        count, text = devices.device_count(), source.source(plan, self.driver)
        if device is not None and device >= count:
            raise BackendError(
                f"devices: there is no GPU {device}; this machine has {count}, numbered from 0"
            )
        self.plan, self.cupy = plan, importlib.import_module("cupy")
        self.launch_seconds = limits.LAUNCH_SECONDS
        with errors.explained("find its GPU"):
            self.gpu = self.cupy.cuda.Device(device)
        with compiling():
            load = partial(self._load, text)
            streams.on_device(self.gpu.id, "compile and load its kernel", load, has_started=False)

    def _load(self, text: str) -> None:
        """Uploads the plan's numbers, and finds its kernels and how many blocks they may have."""
        cupy, plan = self.cupy, self.plan
        self.table = self.upload(plan.table, plan.dtype)
        values = source.constants(plan)
        if source.constants_by_pointer(plan):
            self.values = self.upload(values)
            values = np.array([self.values.data.ptr], np.uint64)
        self.constants = by_value(values)
        with _loading:
            key = cupy, self.gpu.id, text
            self.program = _programs.pop(key) if key in _programs else self._compile(text)
            _programs[key] = self.program  # the last used come last
            for stale in list(_programs)[:-_MOST_PROGRAMS]:
                del _programs[stale]
        self.block_bytes = BLOCK * source.slot_bytes(plan)  # of the slots of one block's threads
        self.blocks = min(self.program.blocks, self._blocks_that_fit())
        if not self.blocks:
            raise errors.no_room()

    def _blocks_that_fit(self) -> int:
        """Updates `free_bytes`, and returns how many blocks may have their slots in those."""
        cached = self.cupy.get_default_memory_pool().free_bytes()
        self.free_bytes: int = self.gpu.mem_info[0] + cached
        return int(_SHARE_FOR_SLOTS * self.free_bytes) // self.block_bytes

    def _compile(self, text: str) -> _Program:
        """Compiles the kernels, and refuses them if they would not run on this GPU."""
        cupy, cost, attributes = self.cupy, TurnCost.of(self.plan), self.gpu.attributes
        kernels = [cupy.RawKernel(text, name, OPTIONS) for name in self.kernel_names]
        kernels[0].compile()
        # As many threads as stay resident: further blocks would wait for a whole launch.
        resident = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        blocks = max(resident(kernels[0].kernel.ptr, BLOCK, 0), 1)
        has_watchdog = bool(attributes["KernelExecTimeout"])
        if has_watchdog and not (blocks := cost.blocks_under_watchdog(blocks)):
            raise errors.step_too_long()
        if not self._reserves_local_memory(kernels[0]):
            cupy.get_default_memory_pool().free_all_blocks()
            if not self._reserves_local_memory(kernels[0]):
                raise errors.no_room()
        multiprocessors = attributes["MultiProcessorCount"]
        return _Program(kernels, multiprocessors, blocks * multiprocessors, cost, has_watchdog)

    def _reserves_local_memory(self, kernel: Any) -> bool:
        """Launches a kernel with no work, and returns whether there was memory for that.

        At a kernel's first launch, the driver reserves its stack for every thread that the GPU can
        hold, however few are launched. With many axes that takes gigabytes.
        """
        try:
            kernel((1,), (BLOCK,), (self.constants, self.table, *self._no_work()))
            streams.wait(self.cupy)
        except Exception as error:
            if errors.is_out_of_memory(error):
                return False
            raise
        return True

    def _no_work(self) -> Sequence[Any]:
        """Returns arguments, after the constants and the table, with which no thread steps."""
        raise NotImplementedError

    def slots_for(self, blocks: int) -> Any:
        """Returns empty slots, in which the threads of this many blocks leave their walkers.

        Other engines and programs may have taken memory since this engine was made. If the slots
        no longer fit, it lowers `self.blocks` and returns None.
        """
        with _allocating:
            if blocks > (fitting := max(self._blocks_that_fit(), 1)):
                self.blocks = fitting
                return None
            try:
                return self.cupy.zeros(blocks * self.block_bytes // 8, np.uint64)
            except MemoryError:
                if blocks == 1:
                    raise
                self.blocks = blocks // 2
                return None

    def launch_lock(self, blocks: int) -> contextlib.AbstractContextManager[Any]:
        """Returns what to hold while a launch of this many blocks runs.

        Launches that overlap slow each other down. Under a watchdog, those that may be long even
        with a single turn therefore run one at a time. Entering it gives True for those.
        """
        if self.program.has_watchdog and self.program.turn_seconds(blocks) > self.launch_seconds:
            return _launch_locks.setdefault(self.gpu.id, threading.Lock())
        return contextlib.nullcontext()

    def shorten_launches(self, blocks: int) -> None:
        """Holds every launch to one turn and this many blocks, as if the steps were very costly."""
        self.launch_seconds, self.blocks = 0.0, min(self.blocks, blocks)

    def upload(self, array: Array, dtype: Any = None) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(array, dtype), blocking=True)
