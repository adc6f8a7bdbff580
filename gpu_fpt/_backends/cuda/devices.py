"""Finds CuPy and the GPUs."""

import contextlib
import ctypes
import glob
import importlib.util
import os
import sys
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from gpu_fpt._backends.cuda.errors import explained
from gpu_fpt._errors import BackendError
from gpu_fpt._native.compiler import cache_folder

_STUB_LIBRARY, _NO_DEVICE = 34, 100  # statuses of the CUDA driver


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
