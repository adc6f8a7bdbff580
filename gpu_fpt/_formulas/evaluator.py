"""Runs routines on NumPy arrays."""

import array
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._formulas.batches import WHOLE_ARRAYS, Batches, batches_of
from gpu_fpt._formulas.clocks import CLOCKS
from gpu_fpt._formulas.loops import LoopStep
from gpu_fpt._formulas.routine import ELEMENTARY, Routine
from gpu_fpt._formulas.symbolic import Expr, depends_on
from gpu_fpt._formulas.tagged import tagged, tags_of

# Sizes beyond these are nearly outside the range of float32, and `with_margin` counts them as lost.
_SMALLEST, _LARGEST = 1e-32, 1e32
_NO_NUMBERS = frozen([])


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


# An operation, its function, what fetches its operands, and those that it is the last to use.
_Step = tuple[int, Any, Callable[[list[Any]], Any], list[int]]


class _Schedule(NamedTuple):
    """A routine's operations, sorted by how NumPy gets their values."""

    literals: list[tuple[int, float]]
    constants: list[tuple[int, int]]
    clocks: list[tuple[int, int]]
    inputs: list[tuple[int, int, int | None]]  # None for a whole group
    steps: list[_Step]
    unbound: list[int]  # the steps whose function needs a table, a callable or further constants
    batches: Batches | None
    whole_arrays: list[tuple[int, int]]  # the steps that precede `batches`, each with its group


def _plain_function(name: str, detail: Any) -> Callable[..., Any] | None:
    """Returns an operation's function, or None if that depends on the problem's numbers."""
    if name == "entry":
        return operator.itemgetter(detail)
    return partial(_centred, detail) if name == "centred" else FUNCTIONS.get(name)


@lru_cache(maxsize=2048)
def _schedule(routine: Routine) -> _Schedule:
    found = _Schedule([], [], [], [], [], [], batches_of(routine, FUNCTIONS), [])
    for index, (name, operands, detail) in enumerate(routine.operations):
        if name == "input":
            found.inputs.append((index, detail[0], detail[1]))
        elif name == "inputs":
            found.inputs.append((index, detail, None))
        elif name == "literal":
            found.literals.append((index, detail))
        elif name == "constant":
            found.constants.append((index, detail))
        elif name == "clock":
            found.clocks.append((index, detail))
        else:
            if (function := _plain_function(name, detail)) is None:
                found.unbound.append(len(found.steps))
            if name in WHOLE_ARRAYS:
                group = routine.operations[operands[0]].detail  # its one operand is "inputs"
                found.whole_arrays.append((len(found.steps), group))
            places = operands if len(operands) > 1 else [slice(operands[0], operands[0] + 1)]
            spent = [operand for operand in operands if routine.last_use[operand] == index]
            found.steps.append((index, function, operator.itemgetter(*places), spent))
    return found


def parameters_key(routine: Routine, values: Mapping[Expr, float]) -> bytes:
    """Returns the values of a routine's parameters as a key, which tells -0.0 from 0.0."""
    return array.array("d", [values[symbol] for symbol in routine.parameters]).tobytes()


@lru_cache(maxsize=1024)
def _host(routine: Routine) -> "Evaluator":
    return Evaluator(routine.host, {}, np.float64)


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def _constants(routine: Routine, given: bytes) -> Array:
    return frozen(_host(routine)(np.frombuffer(given)[:, None])[:, 0])


def constant_values(routine: Routine, values: Mapping[Expr, float]) -> Array:
    return (
        _constants(routine, parameters_key(routine, values)) if routine.constants else _NO_NUMBERS
    )


@lru_cache(maxsize=2048)
def _literals(routine: Routine, dtype: Any) -> tuple[Any, ...]:
    """Returns for each operation its value if it is a literal, or else None."""
    values: list[Any] = [None] * len(routine.operations)
    for index, literal in _schedule(routine).literals:
        values[index] = np.array(literal, dtype)
        values[index].flags.writeable = False
    return tuple(values)


@lru_cache(maxsize=512)
def _initial_values(routine: Routine, dtype: Any, given: bytes) -> tuple[Any, ...]:
    """Returns for each operation its value if it is a literal or a constant, or else None.

    Evaluators share the values, so they cannot be written to.
    """
    schedule = _schedule(routine)
    values = list(_literals(routine, dtype))
    if schedule.constants:
        numbers = _constants(routine, given)
        if numbers.dtype != dtype:
            with np.errstate(all="ignore"):
                numbers = numbers.astype(dtype)
            numbers.flags.writeable = False
        for index, number in schedule.constants:
            values[index] = numbers[number, ...]
    return tuple(values)


def own_constants(
    routine: Routine, values: Mapping[Expr, float], varied: Mapping[Expr, Array]
) -> dict[int, Array]:
    """Returns the constants that differ from walker to walker, by number, with one entry a row."""
    if not varied:
        return {}
    numbers = [n for n, c in enumerate(routine.constants) if depends_on(c, varied)]
    if not numbers:
        return {}
    given = np.array(np.broadcast_arrays(*(varied.get(s, values[s]) for s in routine.parameters)))
    own = Routine([routine.parameters], [routine.constants[n] for n in numbers], hoist=False)
    with np.errstate(all="ignore"):
        return dict(zip(numbers, Evaluator(own, {}, np.float64)(given), strict=True))


def _with_margin(function: Any) -> Any:
    """Returns the function of a step, in the form that `Evaluator.with_margin` runs."""
    return getattr(function, "with_margin", function)


def _is_marginal(values: Array) -> bool:
    """Returns whether `_narrowed` would change any of these numbers."""
    sizes = np.abs(values)
    return bool(((sizes > _LARGEST) | ((sizes > 0) & (sizes < _SMALLEST))).any())


def _narrowed(value: Any) -> Any:
    """Returns zero in place of sizes below `_SMALLEST`, and infinity above `_LARGEST`."""
    size = np.abs(value)
    return np.where(size < _SMALLEST, 0, np.where(size > _LARGEST, value * np.inf, value))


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
        self._schedule = schedule = _schedule(routine)
        given = parameters_key(routine, values) if schedule.constants else b""
        self._initial: Sequence[Any] = _initial_values(routine, self._dtype, given)
        if schedule.clocks:
            self._initial = initial = list(self._initial)
            for index, number in schedule.clocks:
                initial[index] = np.array(values.get(CLOCKS[number], 0.0), dtype)
        self._own: list[tuple[int, Array]] = []
        if varied and (own := own_constants(routine, values, varied)):
            with np.errstate(all="ignore"):
                self._own = [(i, own[n].astype(dtype)) for i, n in schedule.constants if n in own]
        self._steps = schedule.steps
        if not schedule.unbound:
            return
        self._steps, bind = self._steps.copy(), partial(Evaluator, values=values, dtype=dtype)
        special: dict[str, Any] = {
            "lookup": _TableStep(table, self._dtype),
            "search": partial(_search, table, self._dtype),
            "call": call,
        }
        for step in schedule.unbound:
            index, _, fetch, spent = self._steps[step]
            name, _, detail = routine.operations[index]
            if name == "loops":
                function: Any = LoopStep(detail, partial(bind, varied=varied))
            else:
                function = partial(special[name], *detail)
            self._steps[step] = index, function, fetch, spent

    def constants_key(self) -> bytes:
        """Returns as a key the literals, constants and clocks that the routine reads."""
        return b"".join(value.tobytes() for value in self._initial if value is not None)

    def _begin(self, inputs: tuple[Array, ...]) -> list[Any]:
        """Returns the values of the operations that have no operands, and None for the rest."""
        values, (rows, clocks) = list(self._initial), tags_of(*inputs)
        if rows is not None:
            for index, numbers in self._own:
                values[index] = numbers[rows]
        if clocks is not None:
            for index, number in self._schedule.clocks:
                values[index] = clocks[number]
        if rows is not None or clocks is not None:
            inputs = tuple(map(np.asarray, inputs))
        for index, group, row in self._schedule.inputs:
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

    def _in_batches(self, inputs: tuple[Array, ...], has_margin: bool) -> Array | None:
        """Runs a long routine on a few plain points. Returns None where that does not apply."""
        schedule, batches = self._schedule, self._schedule.batches
        if not (batches and inputs and batches.suits(points := inputs[0].shape[1])):
            return None
        if not all(type(x) is np.ndarray and x.dtype == self._dtype for x in inputs):
            return None
        if any(x.shape[1:] != (points,) for x in inputs):
            return None
        arrays = {}
        for step, group in schedule.whole_arrays:
            index, function, *_ = self._steps[step]
            arrays[index] = (_with_margin(function) if has_margin else function)(inputs[group])
        rows = np.zeros((batches.row_count, points), self._dtype)
        for index, _ in (*schedule.literals, *schedule.constants, *schedule.clocks):
            rows[index] = self._initial[index]
        batches.run(rows, inputs, arrays)
        if has_margin and any(map(_is_marginal, [rows, *arrays.values()])):
            return None
        return np.asarray(rows[batches.outputs])

    def __call__(self, *inputs: Array) -> Array:
        """Runs the routine. The result may be a view of an input."""
        if self._schedule.batches and (found := self._in_batches(inputs, False)) is not None:
            return found
        values = self._begin(inputs)
        for index, function, fetch, spent in self._steps:
            values[index] = function(*fetch(values))
            for operand in spent:
                values[operand] = None
        return self._gather(values, inputs)

    def with_margin(self, *inputs: Array) -> Array:
        """Runs the routine as if floats had a narrower range.

        A GPU flushes the smallest to zero.
        """
        if (found := self._in_batches(inputs, True)) is not None:
            return found
        values = self._begin(inputs)
        steps = [(i, _with_margin(f), fetch) for i, f, fetch, _ in self._steps]
        for index, function, fetch in steps:
            values[index] = function(*fetch(values))
        if _is_marginal(np.concatenate(values, axis=None)):
            values = list(map(_narrowed, values))
            for index, function, fetch in steps:
                values[index] = _narrowed(function(*fetch(values)))
        return self._gather(values, inputs)


def _centred(space: int, x: Array) -> Array:
    by_particle = np.asarray(x).reshape(len(x) // space, space, x.shape[1])
    return np.asarray(by_particle - by_particle.mean(axis=0)).reshape(x.shape)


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
