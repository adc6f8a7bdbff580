"""Runs a routine's loops over particles on NumPy arrays."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.opaque import Loop
from gpu_fpt._formulas.routine import Passes, Routine
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._memo import Memo, array_key

_LOOP_BLOCK = 16_000  # numbers an array: more would leave the cache
_FEWEST_COLUMNS = 64  # of such an array, or gathering its rows is slow
# Sums over all pairs of hundreds of particles take seconds on the points of a survey. They are
# kept, as a new kT or stiffness of the bonds changes neither the term nor most of the points.
_COSTLY = 1 << 20  # terms
_TERMS_AN_AXIS = 4  # bonds and angles have fewer, and a sum over all pairs has more
_PAIR_SUMS: Memo[Array] = Memo(16)


class _TermEvaluator(Protocol):
    """The `Evaluator` of a loop's term."""

    def __call__(self, *inputs: Array) -> Array: ...

    def with_margin(self, *inputs: Array) -> Array: ...

    def constants_key(self) -> bytes: ...


def _is_costly_pair_sum(loop: Loop, x: Array) -> bool:
    terms, (axes, points) = len(loop.rows), x.shape
    return bool(terms * points > _COSTLY and terms > _TERMS_AN_AXIS * axes)


class LoopStep:
    """A term is run on the rows of its loop and the walkers at once."""

    def __init__(self, passes: Passes, bind: Callable[[Routine], _TermEvaluator]) -> None:
        self._slopes = passes.slopes
        self._terms = [(loop, routine, bind(routine)) for loop, routine in passes.loops]

    def __call__(self, x: Array) -> Array:
        result = np.zeros((len(x) if self._slopes else 1, x.shape[1]), x.dtype)
        for loop, routine, term in self._terms:
            if not self._slopes and type(x) is np.ndarray and _is_costly_pair_sum(loop, x):
                key = routine, loop, term.constants_key(), array_key(x)
                result += _PAIR_SUMS.get(
                    key, partial(self._add, loop, term, x, np.zeros_like(result))
                )
            else:
                self._add(loop, term, x, result)
        return result

    def with_margin(self, x: Array) -> Array:
        result = np.zeros((len(x) if self._slopes else 1, x.shape[1]), x.dtype)
        for loop, _, term in self._terms:
            self._add(loop, term.with_margin, x, result)
        return result

    def _add(self, loop: Loop, term: Callable[[Array], Array], x: Array, result: Array) -> Array:
        """Adds a loop's sum, or its slopes, to `result`, and returns that."""
        size = max(_LOOP_BLOCK // len(loop.rows), 1 if self._slopes else _FEWEST_COLUMNS)
        for first in range(0, x.shape[1], size):
            own = slice(first, first + size)
            block, tags = np.ascontiguousarray(x[:, own]), tags_of(x[:, own])
            if self._slopes:
                result[:, own] += _scatter(loop, len(x)) @ _terms(term, block, loop.columns, tags)
                continue
            total, count = 0, max(_LOOP_BLOCK // block.shape[1], 1)
            for row in range(0, len(loop.rows), count):
                values = _terms(term, block, loop.columns[:, row : row + count], tags)
                values[0] += total  # so that the order of the sum does not depend on `count`
                total = values.sum(0)
            result[:, own] += total
        return result


def _terms(
    term: Callable[[Array], Array], x: Array, axes: Array, tags: Sequence[Array | None]
) -> Array:
    """Returns a term's outputs for each column of `axes`, in rows, at each point."""
    members = x.take(axes, axis=0).reshape(len(axes), -1)
    values = term(tagged(members, *(t if t is None else np.tile(t, axes.shape[1]) for t in tags)))
    return values.reshape(len(values) * axes.shape[1], -1)


@lru_cache(maxsize=32)
def _scatter(loop: Loop, dimension: int) -> Any:
    from scipy.sparse import csr_array

    axes = loop.columns.ravel()
    ones = np.ones(len(axes), np.float32)
    return csr_array((ones, (axes, np.arange(len(axes)))), (dimension, len(axes)))
