"""The back end for NVIDIA GPUs, through CuPy. Every CuPy call of the package is in this file."""

import contextlib
import ctypes
import glob
import importlib
import os
import time
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._backends.engine import FINISHED, STEPS, Batch, Overrun, Request, Stopped, Watch
from gpu_fpt._backends.rounds import Herd, Rounds, on_host
from gpu_fpt._backends.source import constants, constants_by_pointer, slot_bytes, source
from gpu_fpt._backends.summary import COUNTERS, Summary
from gpu_fpt._checks import Array
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Plan

CURE = (
    'pip install "gpu-fpt[cuda13]" (NVIDIA driver 580 or newer) or "gpu-fpt[cuda12]" '
    "(driver 525 or newer, and for cards before Turing), and only one of them"
)
DRIVER, ROUNDS_DRIVER = "drivers/cuda_driver.cu", "drivers/cuda_rounds.cu"
OPTIONS = ("--std=c++17",)
BLOCK = 128  # as in kernels/drivers/cuda_driver.cu
LAUNCH_SECONDS = 0.1  # a display's watchdog ends a launch after two seconds
FIRST_ROUNDS = 16
_SUMMARY_BLOCKS = 32
_STUB_LIBRARY, _NO_DEVICE = 34, 100  # statuses of the CUDA driver


def gpu_is_present() -> bool:
    """Whether this process seems meant to see an NVIDIA GPU, usable or not."""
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


@contextlib.contextmanager
def _explained(action: str) -> Iterator[None]:
    """CuPy's errors share no base class."""
    try:
        yield
    except (BackendError, Overrun, Stopped):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:400]
        raise BackendError(
            f"the cuda back end cannot {action} ({type(error).__name__}: {detail}). "
            f"It needs an NVIDIA GPU, its driver, and CuPy: {CURE}"
        ) from error


def device_count() -> int:
    with _explained("import CuPy"):
        cupy = importlib.import_module("cupy")
    with _explained("find a GPU and its driver"):
        count = int(cupy.cuda.runtime.getDeviceCount())
        if not count:
            raise LookupError("there is no device")
    return count


def _paced(rounds: int, began: float) -> int:
    """How many rounds would last LAUNCH_SECONDS, if `rounds` have lasted since `began`."""
    growth = min(LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6), 4)
    return min(max(int(rounds * growth), 1), 1 << 24)


class _OnDevice:
    """A plan's kernels and numbers on one GPU."""

    def __init__(self, plan: Plan, device: int | None, driver: str, names: Sequence[str]) -> None:
        count, text = device_count(), source(plan, driver)
        if device is not None and device >= count:
            raise BackendError(f"devices: there is no GPU {device}; this machine has {count}")
        self.plan, self.cupy = plan, (cupy := importlib.import_module("cupy"))
        with _explained("compile and load its kernel"):
            self.device = cupy.cuda.Device(device).id
            with cupy.cuda.Device(self.device) as gpu:
                self.kernels = [cupy.RawKernel(text, name, OPTIONS) for name in names]
                self.kernels[-1].compile()
                # As many threads as stay resident: further blocks would wait for a whole launch.
                resident = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
                self.blocks = (
                    max(resident(self.kernels[0].kernel.ptr, BLOCK, 0), 1)
                    * gpu.attributes["MultiProcessorCount"]
                )
                self.table, self.starts = (
                    self.upload(a, plan.dtype) for a in (plan.table, plan.starts)
                )
                values = constants(plan)
                if constants_by_pointer(plan):
                    self.values = self.upload(values)
                    values = np.array([self.values.data.ptr], np.uint64)
                # CuPy passes a host array of one element by value.
                self.constants = values.view([("values", values.dtype, values.shape)])

    def upload(self, array: Array, dtype: Any = None) -> Any:
        return self.cupy.asarray(np.ascontiguousarray(array, dtype), blocking=True)


class CudaEngine(_OnDevice):
    def __init__(self, plan: Plan, device: int | None) -> None:
        super().__init__(plan, device, DRIVER, ["fpt_walk", "fpt_summarise"])
        self.walk, self.summarise = self.kernels
        self.smallest = 32 * BLOCK * self.blocks
        self.largest = 1 << 25

    def run(self, request: Request, watch: Watch) -> Batch:
        with _explained("run its kernel"), self.cupy.cuda.Device(self.device):
            cupy, count, system = self.cupy, request.count, self.plan.system
            times, outcomes = cupy.empty(count, np.float64), cupy.empty(count, np.int16)
            exits = (
                cupy.empty((count, system.dimension), np.float64) if request.keep_exits else None
            )
            self._walk(request, watch, times, outcomes, exits)

            blocks = min(_SUMMARY_BLOCKS, -(-count // (16 * BLOCK)))
            moments = cupy.empty((blocks * BLOCK, len(system.target_names), 3), np.float64)
            histogram = cupy.zeros(COUNTERS, np.uint32)
            self.summarise(
                (blocks,), (BLOCK,), (times, outcomes, np.uint64(count), moments, histogram)
            )
            summary = Summary.of_parts(moments.get(), histogram.get(), int(watch.counters[STEPS]))
            if not request.keep_times:
                return Batch(summary)
            return Batch(
                summary, times.get(), outcomes.get(), None if exits is None else exits.get()
            )

    def _walk(self, request: Request, watch: Watch, *output: Any) -> None:
        blocks = min(self.blocks, -(-request.count // BLOCK))
        counters = self.cupy.zeros(4, np.uint64)
        slots = self.cupy.zeros(blocks * BLOCK * slot_bytes(self.plan) // 8, np.uint64)
        run = request.packed(self.plan)
        arguments = (self.constants, run, self.table, self.starts, *output, counters, slots)
        # Start short each time: the end of the last request ran on an almost idle device.
        rounds = FIRST_ROUNDS
        while watch.counters[FINISHED] < request.count:
            began = time.perf_counter()
            self.walk((blocks,), (BLOCK,), (*arguments, np.uint32(rounds)))
            watch.counters[:] = counters.get()  # waits for the launch
            rounds = _paced(rounds, began)
            watch.check()


class _Resident(NamedTuple):
    """An array that stays on its GPU until it is asked for."""

    array: Any
    device: int

    def get(self) -> Array:
        with _explained("fetch its walkers"):
            return np.asarray(self.array.get())


class CudaRounds(_OnDevice):
    """Walkers stay on the device. Only the cells' weights and sums come back."""

    smallest = largest = 1

    def __init__(self, plan: Plan, device: int | None) -> None:
        super().__init__(plan, device, ROUNDS_DRIVER, ["fpt_round", "fpt_resample"])

    def _resident(self, given: Any, dtype: Any) -> Any:
        is_here = isinstance(given, _Resident) and given.device == self.device
        return (
            given.array
            if is_here and given.array.dtype == dtype
            else self.upload(on_host(given), dtype)
        )

    def run(self, request: Rounds, watch: Watch) -> Herd:
        with _explained("run its kernel"), self.cupy.cuda.Device(self.device):
            return self._run(request, watch)

    def _run(self, request: Rounds, watch: Watch) -> Herd:
        cupy, layout, herd, dtype = self.cupy, request.layout, request.herd, self.plan.dtype
        replicas, sizes, (walk, resample) = len(herd.keys), request.sizes(), self.kernels
        cell_of, following, first_slot, first_start = map(
            self.upload, (layout.cell_of, layout.next, layout.first_slot, layout.first_start)
        )
        boxes, starts = (self.upload(a, dtype) for a in (layout.boxes, layout.starts))
        keys, weights, sums = map(self.upload, (herd.keys, herd.weights, herd.sums))
        x, parents = self._resident(herd.positions, dtype), self._resident(herd.parents, np.int32)
        buffers, drawn = (
            [cupy.zeros(x.shape, dtype) for _ in range(2)],
            cupy.zeros(parents.shape, np.int32),
        )
        walks, passages = (cupy.empty(2 * replicas * layout.slots, np.uint64) for _ in range(2))
        senders = cupy.zeros(2 * replicas * (layout.cells + 1), np.uint64)
        walking = (self.constants, self.table, sizes, cell_of, following, boxes, starts)
        walking += (keys, weights, walks, passages, senders)  # type: ignore[assignment]
        drawing = (
            sizes,
            first_slot,
            first_start,
            keys,
            walks,
            passages,
            senders,
            weights,
            sums,
            drawn,
        )
        by_slot, by_cell = (
            (-(-replicas * size // BLOCK),) for size in (layout.slots, layout.cells)
        )
        queued, due, began = 1, 1, time.perf_counter()
        for done in range(request.count):
            counts = np.uint32(replicas), np.uint32(request.first + done)
            walk(by_slot, (BLOCK,), (*walking, parents, x, buffers[done % 2], *counts))
            resample(by_cell, (BLOCK,), (*drawing, *counts))
            x, parents = buffers[done % 2], drawn
            if done + 1 == due:  # a watchdog counts launches that wait in a queue as one
                cupy.cuda.runtime.deviceSynchronize()
                watch.check()
                queued = _paced(queued, began)
                due, began = due + queued, time.perf_counter()
        kept = (_Resident(array, self.device) for array in (x, parents))
        return Herd(herd.keys, weights.get(), sums.get(), *kept)
