"""Chooses a back end and makes its engines."""

from collections.abc import Sequence

from gpu_fpt._backends import cuda
from gpu_fpt._backends.cpu import CpuEngine, CpuIterations
from gpu_fpt._backends.engine import Engine
from gpu_fpt._backends.numpy_engine import NumpyEngine
from gpu_fpt._backends.numpy_iterations import NumpyIterations
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Plan

BACKENDS = ("cuda", "cpu", "numpy")
Devices = Sequence[int] | str | None


def _engines(plan: Plan, backend: str, threads: int | None, devices: Devices) -> list[Engine]:
    """Makes the engines of a back end: one for each GPU, and otherwise one."""
    if backend == "numpy":
        return [NumpyIterations(plan) if plan.in_iterations else NumpyEngine(plan)]
    if backend == "cpu":
        return [(CpuIterations if plan.in_iterations else CpuEngine)(plan, threads)]
    numbers = range(cuda.device_count()) if isinstance(devices, str) else devices
    on_device = cuda.CudaIterations if plan.in_iterations else cuda.CudaEngine
    return [on_device(plan, number) for number in numbers or ()] or [on_device(plan, None)]


def make_engines(
    plan: Plan, backend: str, threads: int | None = None, devices: Devices = None
) -> tuple[str, list[Engine], tuple[str, ...]]:
    """Returns the back end's name, its engines (one, or one a GPU), and why it is slow if so."""
    if backend != "auto":
        return backend, _engines(plan, backend, threads, devices), ()
    notes: tuple[str, ...] = ()
    if not (plan.system.functions and plan.routines):
        try:
            if cuda.gpu_is_present():
                return "cuda", _engines(plan, "cuda", threads, devices), notes
        except BackendError as error:
            notes += (f"there is a GPU, but it is not used, because {error}",)
        try:
            return "cpu", _engines(plan, "cpu", threads, devices), notes
        except BackendError as error:
            notes += (f"running on the slow numpy back end, because {error}",)
    return "numpy", _engines(plan, "numpy", threads, devices), notes
