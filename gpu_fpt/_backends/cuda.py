"""The back end for NVIDIA GPUs, through CuPy. Every CuPy call of the package is in this file."""

import contextlib
import ctypes
import glob
import importlib
import os
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpu_fpt._backends.engine import FINISHED, STEPS, Batch, Overrun, Request, Stopped, Watch
from gpu_fpt._backends.source import constants, constants_by_pointer, slot_bytes, source
from gpu_fpt._backends.summary import COUNTERS, Summary
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Plan

CURE = (
    'pip install "gpu-fpt[cuda13]" (NVIDIA driver 580 or newer) or "gpu-fpt[cuda12]" '
    "(driver 525 or newer, and for cards before Turing), and only one of them"
)
DRIVER = "drivers/cuda_driver.cu"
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


class CudaEngine:
    def __init__(self, plan: Plan, device: int | None) -> None:
        count, text = device_count(), source(plan, DRIVER)
        if device is not None and device >= count:
            raise BackendError(f"devices: there is no GPU {device}; this machine has {count}")
        self.plan, self.cupy = plan, (cupy := importlib.import_module("cupy"))
        with _explained("compile and load its kernel"):
            self.device = cupy.cuda.Device(device).id
            with cupy.cuda.Device(self.device) as gpu:
                self.walk = cupy.RawKernel(text, "fpt_walk", OPTIONS)
                self.summarise = cupy.RawKernel(text, "fpt_summarise", OPTIONS)
                self.summarise.compile()
                # As many threads as stay resident: further blocks would wait for a whole launch.
                resident = cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
                self.blocks = (
                    max(resident(self.walk.kernel.ptr, BLOCK, 0), 1)
                    * gpu.attributes["MultiProcessorCount"]
                )
                self.table, self.starts = (
                    cupy.asarray(np.ascontiguousarray(a, plan.dtype), blocking=True)
                    for a in (plan.table, plan.starts)
                )
                values = constants(plan)
                if constants_by_pointer(plan):
                    self.values = cupy.asarray(values, blocking=True)
                    values = np.array([self.values.data.ptr], np.uint64)
                # CuPy passes a host array of one element by value.
                self.constants = values.view([("values", values.dtype, values.shape)])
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
            growth = min(LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6), 4)
            rounds = min(max(int(rounds * growth), 1), 1 << 24)
            watch.check()
