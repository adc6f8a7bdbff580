"""Formulas as straight-line programs, which NumPy runs and the compiled back ends print.

Common subexpressions are computed once. Whatever is the same for all walkers becomes a numbered
constant, worked out on the host in double precision: so a new parameter value compiles nothing.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._model.symbolic import Call, Expr, Lookup, Search

_PLAIN = {"exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"}
_PLAIN |= {"atan2", "erf", "erfc"}


class Operation(NamedTuple):
    name: str
    operands: tuple[int, ...] = ()  # earlier operations
    detail: Any = None


class Routine:
    """Computes `outputs` from groups of per-walker `inputs`, such as a point."""

    def __init__(
        self, inputs: Sequence[Sequence[Expr]], outputs: Sequence[Expr], hoist: bool = True
    ) -> None:
        self.input_sizes = [len(group) for group in inputs]
        self.operations: list[Operation] = []
        self.constants: list[Expr] = []
        self._hoist = hoist
        self._numbered: dict[Operation, int] = {}
        self._lowered: dict[Expr, int] = {}
        self._places = {s: (g, i) for g, group in enumerate(inputs) for i, s in enumerate(group)}
        self._varying: dict[Expr, bool] = {}
        self.outputs = [self._lower(sympy.S.One * output) for output in outputs]
        self._parameters: list[Expr] = []
        self._host: Routine | None = None
        if hoist:
            used = set().union(*(value.free_symbols for value in self.constants))
            self._parameters = sorted(used, key=str)
            self._host = Routine([self._parameters], self.constants, hoist=False)

    def constant_values(self, values: Mapping[Expr, float]) -> Array:
        if self._host is None or not self.constants:
            return np.zeros(0)
        given = np.array([values[symbol] for symbol in self._parameters]).reshape(-1, 1)
        with np.errstate(all="ignore"):
            return Evaluator(self._host, {}, np.float64)(given)[:, 0]

    def _emit(self, name: str, *operands: int, detail: Any = None) -> int:
        operation = Operation(name, operands, detail)
        if operation not in self._numbered:
            self._numbered[operation] = len(self.operations)
            self.operations.append(operation)
        return self._numbered[operation]

    def _varies(self, node: Expr) -> bool:
        if node not in self._varying:
            self._varying[node] = (
                node in self._places
                or isinstance(node, Lookup | Search | Call)
                or any(self._varies(argument) for argument in node.args)
            )
        return self._varying[node]

    def _lower(self, node: Expr) -> int:
        if node not in self._lowered:
            self._lowered[node] = self._translate(node)
        return self._lowered[node]

    def _translate(self, node: Expr) -> int:
        if node in self._places:
            return self._emit("input", detail=self._places[node])
        simple = node.is_Rational and abs(node.p) <= 1024 and node.q in (1, 2, 4)
        if simple or (not self._hoist and (node.is_Number or node.is_NumberSymbol)):
            return self._emit("literal", detail=float(node))
        if self._hoist and not self._varies(node):
            self.constants.append(node)
            return self._emit("constant", detail=len(self.constants) - 1)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            return self._product(node)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, Lookup):
            detail = (int(node.args[0]), tuple(map(int, node.args[1::2])))
            return self._emit("lookup", *map(self._lower, node.args[2::2]), detail=detail)
        if isinstance(node, Search | Call):
            numbers = (int(node.args[0]), int(node.args[1]))
            return self._emit(node.operation, *map(self._lower, node.args[2:]), detail=numbers)
        name = "fabs" if isinstance(node, sympy.Abs) else type(node).__name__
        if not hasattr(node, "operation") and name not in {*_PLAIN, "fabs"}:
            raise InputError(f"a formula is not a finite real number: it comes to hold {name}")
        return self._emit(getattr(node, "operation", name), *map(self._lower, node.args))

    def _split(self, node: Expr) -> tuple[Expr, list[Expr]]:
        """The operands that are the same for all walkers, joined into one, and the others."""
        if not self._hoist:
            return node.func(), list(node.args)
        varying = [argument for argument in node.args if self._varies(argument)]
        return node.func(*(a for a in node.args if not self._varies(a))), varying

    def _sum(self, node: Expr) -> int:
        fixed, terms = self._split(node)
        terms.sort(key=lambda term: bool(term.is_Mul))  # a product added last can be fused
        total = None if fixed == 0 else self._lower(fixed)
        for term in terms:
            if total is None:
                total = self._lower(term)
            elif term.is_Mul and term.args[0] == -1:
                total = self._emit("sub", total, self._lower(-term))
            else:
                total = self._emit("add", total, self._lower(term))
        return self._lower(fixed) if total is None else total

    def _product(self, node: Expr) -> int:
        fixed, factors = self._split(node)
        above, below = [], []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_Integer and factor.exp < 0:
                below.append(self._power(factor.base, -factor.exp))
            else:
                above.append(self._lower(factor))
        negated = fixed == -1 and bool(above)
        if not above or fixed not in (1, -1):
            above.append(self._lower(fixed))
        result = self._multiply(above)
        if below:
            result = self._emit("div", result, self._multiply(below))
        return self._emit("neg", result) if negated else result

    def _multiply(self, operands: list[int]) -> int:
        result = operands[0]
        for operand in operands[1:]:
            result = self._emit("mul", result, operand)
        return result

    def _power(self, base: Expr, exponent: Expr) -> int:
        if not (exponent.is_Rational and exponent.q <= 2):
            return self._emit("pow", self._lower(base), self._lower(exponent))
        value, count = self._lower(base), abs(exponent.p)
        if exponent.q == 2:
            value = self._emit("sqrt" if exponent > 0 else "inverse_sqrt", value)
        elif exponent < 0:
            value = self._emit("div", self._emit("literal", detail=1.0), value)
        result = value
        for digit in bin(count)[3:]:
            result = self._emit("mul", result, result)
            if digit == "1":
                result = self._emit("mul", result, value)
        return result


def tiny(dtype: Any) -> float:
    """The TINY of kernels/basics.h."""
    return 1e-36 if np.dtype(dtype) == np.float32 else 1e-300


def _special(name: str, x: Array) -> Array:
    import scipy.special  # slow to import, and rarely needed

    return np.asarray(getattr(scipy.special, name)(x))


_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _PLAIN - {"erf", "erfc"}},
    **{name: getattr(np, name) for name in ["sqrt", "fabs", "sign", "floor", "expm1", "log1p"]},
    **{name: partial(_special, name) for name in ["erf", "erfc"]},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "least": np.fmin,
    "most": np.fmax,
    "where": lambda test, positive, other: np.where(test > 0, positive, other),
    "clip": lambda x, high: np.fmin(np.fmax(x, 0), high),
    "inverse_sqrt": lambda x: 1 / np.sqrt(x + tiny(x.dtype)),
}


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
        self._table = np.zeros(0) if table is None else table
        self._call = call
        self.constants = routine.constant_values(values)
        self._initial: list[Any] = [None] * len(routine.operations)
        self._inputs: list[tuple[int, int, int]] = []
        self._steps: list[tuple[int, Callable[..., Any], tuple[int, ...], list[int]]] = []
        last_use = {o: i for i, step in enumerate(routine.operations) for o in step.operands}
        kept = set(routine.outputs)
        for index, (name, operands, detail) in enumerate(routine.operations):
            if name == "input":
                self._inputs.append((index, *detail))
            elif name in ("literal", "constant"):
                value = detail if name == "literal" else self.constants[detail]
                with np.errstate(all="ignore"):
                    self._initial[index] = np.array(value, dtype=self._dtype)
            else:
                function = _NUMPY.get(name) or partial(getattr(self, f"_{name}_at"), *detail)
                spent = [o for o in operands if last_use[o] == index and o not in kept]
                self._steps.append((index, function, operands, spent))

    def _lookup_at(self, offset: int, strides: tuple[int, ...], *cells: Array) -> Array:
        index = sum(c.astype(np.intp) * stride for c, stride in zip(cells, strides, strict=True))
        return np.asarray(self._table.take(index + offset), dtype=self._dtype)

    def _search_at(self, offset: int, cells: int, x: Array) -> Array:
        inner = self._table[offset + 1 : offset + cells].astype(self._dtype)
        return np.asarray(np.searchsorted(inner, x, side="right"), dtype=self._dtype)

    def _call_at(self, number: int, axis: int, *point: Array) -> Array:
        assert self._call is not None
        return self._call(number, axis, *point)

    def __call__(self, *inputs: Array) -> Array:
        """The result may share memory with an input."""
        values = self._initial.copy()
        for index, group, row in self._inputs:
            values[index] = inputs[group][row]
        for index, function, operands, spent in self._steps:
            values[index] = function(*[values[operand] for operand in operands])
            for operand in spent:
                values[operand] = None
        if len(self._outputs) == 1 and values[self._outputs[0]].ndim:
            only: Array = values[self._outputs[0]][None]
            return only
        result = np.empty((len(self._outputs), inputs[0].shape[1] if inputs else 1), self._dtype)
        for row, index in enumerate(self._outputs):
            result[row] = values[index]
        return result

    def with_margin(self, *inputs: Array) -> Array:
        """As if floats had a narrower range. A GPU flushes the smallest ones to zero."""

        def narrowed(value: Any) -> Any:
            size = np.abs(value)
            return value * np.where(size < 1e-32, 0, np.where(size > 1e32, np.inf, 1)).astype(
                self._dtype
            )

        narrow = copy.copy(self)
        narrow._initial = [None if value is None else narrowed(value) for value in self._initial]
        narrow._steps = [
            (index, lambda *values, f=function: narrowed(f(*values)), operands, spent)
            for index, function, operands, spent in self._steps
        ]
        return narrow(*inputs)
