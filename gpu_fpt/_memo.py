"""Keeps results under keys that the caller makes, for arguments that `lru_cache` cannot take."""

import hashlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from gpu_fpt._checks import Array

_Value = TypeVar("_Value")
_SHORT = 2048  # bytes, which serve as their own key


def digest(array: Array) -> Hashable:
    """Returns a short key that stands for an array's type, shape and numbers."""
    if array.nbytes <= _SHORT:
        return array.dtype, array.shape, array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(np.ascontiguousarray(array).data).digest()


class Memo(Generic[_Value]):
    """Holds the values of the `size` keys that were used last.

    Two threads that ask for a new key at once may both compute it.
    """

    def __init__(self, size: int) -> None:
        self._slot: Callable[[Hashable], list[_Value]] = lru_cache(size)(lambda _: [])

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Returns the value of `key`, which must hold all that `compute` depends on."""
        slot = self._slot(key)
        if not slot:
            slot[:] = [compute()]
        return slot[0]
