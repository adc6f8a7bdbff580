"""Loads the compiled loops of `kernels/solvers/`, if there is a compiler."""

import ctypes
import logging
from functools import lru_cache
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import BackendError
from gpu_fpt._native import compiler
from gpu_fpt._native.kernel_files import inline, kernel_file

_LOG = logging.getLogger("gpu_fpt")
_DOUBLE = np.dtype(np.float64)
_Buffer: Any = ctypes.c_char * 0  # is passed as a pointer, and fits an array of any size


@lru_cache(maxsize=1)
def library() -> ctypes.CDLL | None:
    """Returns the loops, or None if they cannot be compiled. Every problem uses the same ones."""
    try:
        return compiler.load(inline(kernel_file("solvers/chains.cpp"), {}))
    except BackendError as error:
        reason = str(error).partition(": ")[2]  # what comes before is about the cpu back end
        _LOG.info("solve takes its time steps in NumPy, which is slower: %s", reason)
        return None


def output(array: Array, dtype: Any = _DOUBLE) -> Any:
    """Returns an array as an argument to which a compiled loop writes."""
    assert array.dtype == dtype
    return _Buffer.from_buffer(array)  # which raises if it is read-only or not contiguous


def pointer(array: Array, dtype: Any = _DOUBLE) -> Any:
    """Returns an array as an argument that a compiled loop reads. It is copied if it has to be."""
    if not (array.flags.carray and array.dtype == dtype):
        array = np.array(array, dtype, order="C")
    return _Buffer.from_buffer(array)
