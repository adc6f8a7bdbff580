"""Runs routines on NumPy arrays."""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._formulas.routine import ELEMENTARY, Routine
from gpu_fpt._formulas.symbolic import Expr


def tiny(dtype: Any) -> float:
    """The TINY of kernels/numbers/basics.h."""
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
    "where": lambda test, positive, other: np.where(test > 0, positive, other),
    "clip": lambda x, high: np.fmin(np.fmax(x, 0), high),
    "inverse_sqrt": lambda x: 1 / np.sqrt(x + tiny(x.dtype)),
}


class _Schedule(NamedTuple):
    literals: list[Any]  # None for every other operation
    constants: list[tuple[int, int]]
    inputs: list[tuple[int, int, int]]
    # An operation, its NumPy function if it has one, its operands, and those it is the last to use.
    steps: list[tuple[int, Any, tuple[int, ...], list[int]]]


@lru_cache(maxsize=2048)
def _schedule(routine: Routine, dtype: Any) -> _Schedule:
    schedule = _Schedule([None] * len(routine.operations), [], [], [])
    last_use = {o: i for i, step in enumerate(routine.operations) for o in step.operands}
    last_use |= dict.fromkeys(routine.outputs, -1)
    for index, (name, operands, detail) in enumerate(routine.operations):
        if name == "input":
            schedule.inputs.append((index, detail[0], detail[1]))
        elif name == "literal":
            schedule.literals[index] = np.array(detail, dtype)
        elif name == "constant":
            schedule.constants.append((index, detail))
        else:
            spent = [operand for operand in operands if last_use[operand] == index]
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


def _narrowed(value: Any) -> Any:
    size = np.abs(value)
    return np.where(size < 1e-32, 0, np.where(size > 1e32, value * np.inf, value))


class Evaluator:
    """A routine with its constants filled in. Inputs and outputs have one column a walker."""

    def __init__(
        self,
        routine: Routine,
        values: Mapping[Expr, float],
        dtype: Any,
        table: Array | None = None,
        call: Callable[..., Array] | None = None,
    ) -> None:
        self._dtype, self._outputs = np.dtype(dtype), routine.outputs
        literals, constants, self._inputs, steps = _schedule(routine, self._dtype)
        self._initial = literals.copy()
        if constants:
            with np.errstate(all="ignore"):
                numbers = constant_values(routine, values).astype(self._dtype)
            for index, number in constants:
                self._initial[index] = numbers[number, ...]
        special: dict[str, Any] = {
            "lookup": _Lookup(table, self._dtype),
            "search": partial(_search, table, self._dtype),
            "call": call,
        }

        def bound(index: int) -> Any:
            name, _, detail = routine.operations[index]
            return partial(special[name], *detail)

        self._steps = [(step[0], step[1] or bound(step[0]), *step[2:]) for step in steps]

    def _begin(self, inputs: tuple[Array, ...]) -> list[Any]:
        values = self._initial.copy()
        for index, group, row in self._inputs:
            values[index] = inputs[group][row]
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
        """The result may share memory with an input."""
        values = self._begin(inputs)
        for index, function, operands, spent in self._steps:
            values[index] = function(*[values[operand] for operand in operands])
            for operand in spent:
                values[operand] = None
        return self._gather(values, inputs)

    def with_margin(self, *inputs: Array) -> Array:
        """As if floats had a narrower range. A GPU flushes the smallest ones to zero."""
        values = self._begin(inputs)
        for index, function, operands, _ in self._steps:
            values[index] = function(*[values[operand] for operand in operands])
        sizes = np.abs(np.concatenate(values, axis=None))
        if ((sizes > 1e32) | ((sizes > 0) & (sizes < 1e-32))).any():
            values = list(map(_narrowed, values))
            for index, function, operands, _ in self._steps:
                values[index] = _narrowed(function(*[values[operand] for operand in operands]))
        return self._gather(values, inputs)


class _Lookup:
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
