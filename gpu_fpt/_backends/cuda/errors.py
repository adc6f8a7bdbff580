"""What went wrong on a GPU, and what to do about it."""

import contextlib
from collections.abc import Iterator
from enum import Enum

from gpu_fpt._backends.engine import Overrun, Stopped
from gpu_fpt._errors import BackendError, InputError

REMEDY = (
    'pip install "gpu-fpt[cuda13]" (NVIDIA driver 580 or newer) or "gpu-fpt[cuda12]" (driver 525 '
    "or newer, and for cards before Turing), but not both"
)


class _Cause(Enum):
    """Lists the kinds of failure, each with what to do about it."""

    INSTALLATION = f"It needs an NVIDIA GPU, its driver, and CuPy: {REMEDY}"
    CACHE = "CuPy cannot write its cache; set CUPY_CACHE_DIR to a folder that you can write"
    UNCOMPILED = (
        'NVRTC rejected the kernel, which means a bug in gpu-fpt. Use backend="cpu" for this '
        "problem, and report the error"
    )
    GPU_MEMORY = (
        "The GPU is out of memory. Close other programs that use it (nvidia-smi lists them), "
        'choose another GPU with devices=, use a profile with fewer points, or use backend="cpu"'
    )
    HOST_MEMORY = (
        "The computer's own memory has run out, not the GPU's. Close other programs, or keep fewer "
        "times, exits and paths"
    )
    BUSY = (
        "Another process has the GPU to itself, or its compute mode forbids use (nvidia-smi shows "
        'both). Wait for that process, choose another GPU with devices=, or use backend="cpu"'
    )
    WATCHDOG = (
        "The GPU also drives a display, and the driver's watchdog timer stopped the kernel. "
        "Restart Python, and then set devices= to a GPU that has no display, lengthen the "
        'watchdog\'s time limit, or use backend="cpu"'
    )
    CRASH = (
        "The code on the GPU crashed, which means a bug in gpu-fpt or a failing card. CUDA cannot "
        'be used again in this process: restart Python, use backend="cpu" for this problem, and '
        "report the crash"
    )
    UNKNOWN = (
        'This may be a bug in gpu-fpt. Use backend="cpu" for this problem, and report the error '
        "with the output of gpu-fpt check"
    )


# What NVRTC says if it lacks CUDA's headers or its own library, or does not know the card.
_BAD_INSTALLATION = ("open source file", "nvrtc-builtins", "architecture")
# By a part of the name that CuPy, CUDA's runtime or its driver gives the error.
_CAUSES = {
    **dict.fromkeys(["outofmemory", "memoryallocation"], _Cause.GPU_MEMORY),
    "timeout": _Cause.WATCHDOG,
    **dict.fromkeys(["deviceunavailable", "devicesunavailable", "alreadyinuse"], _Cause.BUSY),
    **dict.fromkeys(["illegal", "misaligned", "launchfail", "uncorrectable"], _Cause.CRASH),
    "outofresources": _Cause.UNKNOWN,
}


def _cause(error: Exception) -> _Cause | None:
    """Returns the kind of an error, if the error itself shows that."""
    name = (type(error).__name__ + str(error).partition(":")[0]).lower().replace("_", "")
    if isinstance(error, OSError) and "cupy" in str(error.filename).lower():
        return _Cause.CACHE
    if "compileexception" in name or "nvrtcerrorcompilation" in name:
        is_ours = not any(part in str(error) for part in _BAD_INSTALLATION)
        return _Cause.UNCOMPILED if is_ours else _Cause.INSTALLATION
    otherwise = _Cause.HOST_MEMORY if isinstance(error, MemoryError) else None
    return next((cause for part, cause in _CAUSES.items() if part in name), otherwise)


def is_out_of_memory(error: Exception) -> bool:
    """Returns whether CuPy's allocator, the runtime or the driver says that the GPU is full."""
    return _cause(error) is _Cause.GPU_MEMORY


def no_room() -> BackendError:
    """Returns the refusal of a kernel whose threads do not fit in the GPU's memory."""
    return BackendError(
        "the GPU has too little free memory for this problem. Its driver reserves local memory, "
        "which grows with the number of coordinates, for every thread that it could run, however "
        "few walkers there are. Close other programs that use the GPU (nvidia-smi lists them), "
        'choose one with more memory with devices=, or use backend="cpu"'
    )


def step_too_long() -> BackendError:
    """Returns the refusal of a kernel that a display's watchdog timer might stop."""
    return BackendError(
        "the GPU also drives a display, and one step of this problem might outlast the driver's "
        'watchdog timer. Set devices= to a GPU that has no display, or use backend="cpu"'
    )


@contextlib.contextmanager
def explained(action: str, has_started: bool = False) -> Iterator[None]:
    """Turns any error into a `BackendError` with advice, as CuPy's share no base class.

    Once a kernel has started, the installation is no longer the likely cause of an unknown error.
    """
    try:
        yield
    except (BackendError, InputError, Overrun, Stopped):
        raise
    except Exception as error:
        cause = _cause(error) or (_Cause.UNKNOWN if has_started else _Cause.INSTALLATION)
        detail = " ".join(str(error).split())[:400]
        raise BackendError(
            f"the cuda back end cannot {action} ({type(error).__name__}: {detail}). {cause.value}"
        ) from error
