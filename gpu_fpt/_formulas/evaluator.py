"""Runs routines on NumPy arrays."""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._formulas.clocks import CLOCKS
from gpu_fpt._formulas.opaque import Loop
from gpu_fpt._formulas.routine import ELEMENTARY, Operation, Passes, Routine
from gpu_fpt._formulas.symbolic import Expr, depends_on
from gpu_fpt._formulas.tagged import tagged, tags_of

_LOOP_BLOCK = 16_000  # numbers an array: more would leave the cache


def tiny(dtype: Any) -> float:
    """Returns the TINY of kernels/numbers/basics.h."""
    return 1e-36 if np.dtype(dtype) == np.float32 else 1e-300


def _special(name: str, x: Array) -> Array:
    import scipy.special  # slow to import, and rarely needed

    return np.asarray(getattr(scipy.special, name)(x))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ELEMENTARY - {"erf", "erfc"}},
    **{name: getattr(np, name) for name in ["sqrt", "sign", "floor", "expm1", "log1p"]},
    **{name: partial(_special, name) for name in ["erf", "erfc"]},
    "fabs": np.abs,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "whole": np.floor,
    "pow": np.power,
    "least": np.fmin,
    "most": np.fmax,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "log_add_exp": np.logaddexp,
    "where": lambda test, positive, other: np.where(test > 0, positive, other),
    "clip": lambda x, high: np.fmin(np.fmax(x, 0), high),
    "inverse_sqrt": lambda x: 1 / np.sqrt(x + tiny(x.dtype)),
}


class _Schedule(NamedTuple):
    literals: list[Any]  # None for every other operation
    constants: list[tuple[int, int]]
    clocks: list[tuple[int, int]]
    inputs: list[tuple[int, int, int | None]]  # None for a whole group
    # An operation, its NumPy function if it has one, its operands, and those it is the last to use.
    steps: list[tuple[int, Any, tuple[int, ...], list[int]]]


@lru_cache(maxsize=2048)
def _schedule(routine: Routine, dtype: Any) -> _Schedule:
    """Sorts a routine's operations by how NumPy gets their values."""
    schedule = _Schedule([None] * len(routine.operations), [], [], [], [])
    for index, (name, operands, detail) in enumerate(routine.operations):
        if name == "input":
            schedule.inputs.append((index, detail[0], detail[1]))
        elif name == "inputs":
            schedule.inputs.append((index, detail, None))
        elif name == "literal":
            schedule.literals[index] = np.array(detail, dtype)
        elif name == "constant":
            schedule.constants.append((index, detail))
        elif name == "clock":
            schedule.clocks.append((index, detail))
        else:
            spent = [operand for operand in operands if routine.last_use[operand] == index]
            schedule.steps.append((index, FUNCTIONS.get(name), operands, spent))
    return schedule


@lru_cache(maxsize=256)
def _constants(routine: Routine, given: tuple[float, ...]) -> Array:
    if not routine.constants:
        return np.zeros(0)
    with np.errstate(all="ignore"):
        return frozen(Evaluator(routine.host, {}, np.float64)(np.array(given)[:, None])[:, 0])


def constant_values(routine: Routine, values: Mapping[Expr, float]) -> Array:
    return _constants(routine, tuple(values[symbol] for symbol in routine.parameters))


def own_constants(
    routine: Routine, values: Mapping[Expr, float], varied: Mapping[Expr, Array]
) -> dict[int, Array]:
    """Returns the constants that differ from walker to walker, by number, with one entry a row."""
    numbers = [n for n, c in enumerate(routine.constants) if varied and depends_on(c, varied)]
    if not numbers:
        return {}
    given = np.array(np.broadcast_arrays(*(varied.get(s, values[s]) for s in routine.parameters)))
    own = Routine([routine.parameters], [routine.constants[n] for n in numbers], hoist=False)
    with np.errstate(all="ignore"):
        return dict(zip(numbers, Evaluator(own, {}, np.float64)(given), strict=True))


def _narrowed(value: Any) -> Any:
    size = np.abs(value)
    return np.where(size < 1e-32, 0, np.where(size > 1e32, value * np.inf, value))


class Evaluator:
    """A routine with its constants filled in. Inputs and outputs have one column a walker.

    A clock, or a symbol that is `varied`, has its plain value unless an input is `Tagged`.
    """

    def __init__(
        self,
        routine: Routine,
        values: Mapping[Expr, float],
        dtype: Any,
        table: Array | None = None,
        call: Callable[..., Array] | None = None,
        varied: Mapping[Expr, Array] | None = None,
    ) -> None:
        self._dtype, self._outputs = np.dtype(dtype), routine.outputs
        literals, constants, self._clocks, self._inputs, steps = _schedule(routine, self._dtype)
        self._initial = literals.copy()
        if constants:
            with np.errstate(all="ignore"):
                numbers = constant_values(routine, values).astype(self._dtype)
            for index, number in constants:
                self._initial[index] = numbers[number, ...]
        for index, number in self._clocks:
            self._initial[index] = np.array(values.get(CLOCKS[number], 0.0), dtype)
        own = own_constants(routine, values, varied or {})
        with np.errstate(all="ignore"):
            self._own = [(index, own[n].astype(dtype)) for index, n in constants if n in own]
        special: dict[str, Any] = {
            "lookup": _TableStep(table, self._dtype),
            "search": partial(_search, table, self._dtype),
            "call": call,
        }

        def bound(operation: Operation) -> Any:
            name, _, detail = operation
            if name == "entry":
                return operator.itemgetter(detail)
            if name == "centred":
                return partial(_centred, detail)
            if name == "loops":
                bind = partial(Evaluator, values=values, dtype=dtype, varied=varied)
                return _LoopStep(detail, bind)
            return partial(special[name], *detail)

        self._steps = [(s[0], s[1] or bound(routine.operations[s[0]]), *s[2:]) for s in steps]

    def _begin(self, inputs: tuple[Array, ...]) -> list[Any]:
        values, (rows, clocks) = self._initial.copy(), tags_of(*inputs)
        if rows is not None:
            for index, numbers in self._own:
                values[index] = numbers[rows]
        if clocks is not None:
            for index, number in self._clocks:
                values[index] = clocks[number]
        if rows is not None or clocks is not None:
            inputs = tuple(map(np.asarray, inputs))
        for index, group, row in self._inputs:
            given = inputs[group]
            values[index] = tagged(given, rows, clocks) if row is None else given[row]
        return values

    def _gather(self, values: list[Any], inputs: tuple[Array, ...]) -> Array:
        if len(self._outputs) == 1 and values[self._outputs[0]].ndim:
            only: Array = values[self._outputs[0]][None]
            return only
        result = np.empty((len(self._outputs), inputs[0].shape[1] if inputs else 1), self._dtype)
        for row, index in enumerate(self._outputs):
            result[row] = values[index]
        return result

    def __call__(self, *inputs: Array) -> Array:
        """Runs the routine. The result may be a view of an input."""
        values = self._begin(inputs)
        for index, function, operands, spent in self._steps:
            values[index] = function(*[values[operand] for operand in operands])
            for operand in spent:
                values[operand] = None
        return self._gather(values, inputs)

    def with_margin(self, *inputs: Array) -> Array:
        """Runs the routine as if floats had a narrower range.

        A GPU flushes the smallest to zero.
        """
        values = self._begin(inputs)
        steps = [(i, getattr(f, "with_margin", f), operands) for i, f, operands, _ in self._steps]
        for index, function, operands in steps:
            values[index] = function(*[values[operand] for operand in operands])
        sizes = np.abs(np.concatenate(values, axis=None))
        if ((sizes > 1e32) | ((sizes > 0) & (sizes < 1e-32))).any():
            values = list(map(_narrowed, values))
            for index, function, operands in steps:
                values[index] = _narrowed(function(*[values[operand] for operand in operands]))
        return self._gather(values, inputs)


def _centred(space: int, x: Array) -> Array:
    by_particle = np.asarray(x).reshape(len(x) // space, space, x.shape[1])
    return np.asarray(by_particle - by_particle.mean(axis=0)).reshape(x.shape)


class _LoopStep:
    """A term is run on the rows of its loop and the walkers at once."""

    def __init__(self, passes: Passes, bind: Callable[[Routine], Evaluator]) -> None:
        self._slopes = passes.slopes
        self._terms = [(loop, bind(routine)) for loop, routine in passes.loops]

    def __call__(self, x: Array, run: Callable[..., Array] = Evaluator.__call__) -> Array:
        result = np.zeros((len(x) if self._slopes else 1, x.shape[1]), x.dtype)
        for loop, term in self._terms:
            size = max(_LOOP_BLOCK // len(loop.rows), 1)
            for first in range(0, x.shape[1], size):
                own = slice(first, first + size)
                block = x[:, own]
                tags = (t if t is None else np.tile(t, len(loop.rows)) for t in tags_of(block))
                values = run(term, tagged(block[loop.rows.T].reshape(loop.width, -1), *tags))
                values = values.reshape(len(values) * len(loop.rows), -1)
                result[:, own] += _scatter(loop, len(x)) @ values if self._slopes else values.sum(0)
        return result

    def with_margin(self, x: Array) -> Array:
        return self(x, Evaluator.with_margin)


@lru_cache(maxsize=32)
def _scatter(loop: Loop, dimension: int) -> Any:
    from scipy.sparse import csr_array

    axes = loop.rows.T.ravel()
    ones = np.ones(len(axes), np.float32)
    return csr_array((ones, (axes, np.arange(len(axes)))), (dimension, len(axes)))


class _TableStep:
    """A cell's corners are looked up one after another, so its index is kept."""

    def __init__(self, table: Any, dtype: Any) -> None:
        self._table, self._dtype = table, dtype
        self._last: tuple[tuple[int, ...], tuple[Array, ...], Any] = ((), (), None)

    def __call__(self, offset: int, strides: tuple[int, ...], *cells: Array) -> Array:
        known_strides, known_cells, index = self._last
        if strides != known_strides or not all(map(operator.is_, cells, known_cells)):
            index = sum(c.astype(np.intp) * s for c, s in zip(cells, strides, strict=True))
            self._last = strides, cells, index
        return np.asarray(self._table[offset:].take(index), self._dtype)


def _search(table: Any, dtype: Any, offset: int, cells: int, x: Array) -> Array:
    inner = table[offset + 1 : offset + cells].astype(dtype)
    return np.asarray(np.searchsorted(inner, x, side="right"), dtype)
