"""Keeps results under keys that the caller makes, for arguments that `lru_cache` cannot take."""

import hashlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from gpu_fpt._checks import Array

_Value = TypeVar("_Value")
_SHORT = 2048  # bytes, which serve as their own key


def array_key(array: Array) -> Hashable:
    """Returns a key of an array's type, shape and numbers. Those of a long array are hashed."""
    if array.nbytes <= _SHORT:
        return array.dtype, array.shape, array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(np.ascontiguousarray(array).data).digest()


class Memo(Generic[_Value]):
    """Holds the values of the `size` keys that were used last.

    Two threads that ask for a new key at once may both compute it.
    """

    def __init__(self, size: int) -> None:
        # Each key gets an empty list for its value, and `lru_cache` keeps and evicts the lists.
        self._slot: Callable[[Hashable], list[_Value]] = lru_cache(size)(lambda _: [])

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Returns the value of `key`, which must hold all that `compute` depends on."""
        slot = self._slot(key)
        if not slot:
            slot[:] = [compute()]
        return slot[0]
