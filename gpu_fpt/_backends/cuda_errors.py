"""What went wrong on a GPU, and what to do about it."""

import contextlib
from collections.abc import Iterator

from gpu_fpt._backends.engine import Overrun, Stopped
from gpu_fpt._errors import BackendError, InputError

REMEDY = (
    'pip install "gpu-fpt[cuda13]" (NVIDIA driver 580 or newer) or "gpu-fpt[cuda12]" (driver 525 '
    "or newer, and for cards before Turing), but not both"
)
_FAULT = (
    "The code on the GPU crashed, which means a bug in gpu-fpt or a failing card. CUDA cannot be "
    'used again in this process: restart Python, use backend="cpu" for this problem, and report '
    "the crash"
)
_MEMORY = (
    "The GPU is out of memory. Close other programs that use it (nvidia-smi lists them), choose "
    "another GPU with devices=, or use a profile with fewer points"
)
_BUSY = (
    "Another process has the GPU to itself, or its compute mode forbids use (nvidia-smi shows "
    'both). Wait for that process, choose another GPU with devices=, or use backend="cpu"'
)
_UNCOMPILED = (
    'NVRTC rejected the kernel, which means a bug in gpu-fpt. Use backend="cpu" for this problem, '
    "and report the error"
)
# What NVRTC says if it lacks CUDA's headers or its own library, or does not know the card.
_BAD_INSTALLATION = ("open source file", "nvrtc-builtins", "architecture")
# By a part of the name that CUDA's runtime or its driver gives the error.
_ADVICE = {
    "outofmemory": _MEMORY,
    "memoryallocation": _MEMORY,
    "timeout": (
        "The GPU also drives a display, and the driver's watchdog timer stopped the kernel. "
        "Restart Python, and either set devices= to a GPU that has no display or lengthen the "
        "watchdog's time limit"
    ),
    **dict.fromkeys(["deviceunavailable", "devicesunavailable", "alreadyinuse"], _BUSY),
    **dict.fromkeys(["illegal", "misaligned", "launchfail", "uncorrectable"], _FAULT),
}


def _advice(error: Exception) -> str:
    """Returns what to do about an error from CUDA or CuPy."""
    name = (type(error).__name__ + str(error).partition(":")[0]).lower().replace("_", "")
    if isinstance(error, OSError) and "cupy" in str(error.filename).lower():
        return "CuPy cannot write its cache; set CUPY_CACHE_DIR to a folder that you can write"
    is_compiler = "compileexception" in name or "nvrtcerrorcompilation" in name
    if is_compiler and not any(part in str(error) for part in _BAD_INSTALLATION):
        return _UNCOMPILED
    usual = f"It needs an NVIDIA GPU, its driver, and CuPy: {REMEDY}"
    return next((advice for part, advice in _ADVICE.items() if part in name), usual)


def is_out_of_memory(error: Exception) -> bool:
    """Returns whether an error of CuPy's allocator, the runtime or the driver says so."""
    return _advice(error) == _MEMORY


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
def explained(action: str) -> Iterator[None]:
    """CuPy's errors share no base class."""
    try:
        yield
    except (BackendError, InputError, Overrun, Stopped):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:400]
        raise BackendError(
            f"the cuda back end cannot {action} ({type(error).__name__}: {detail}). "
            + _advice(error)
        ) from error
