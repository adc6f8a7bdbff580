"""Formulas as straight-line programs, which NumPy runs and the compiled back ends print.

Common subexpressions are computed once. Whatever is the same for all walkers becomes a numbered
constant, worked out on the host in double precision: so a new parameter value compiles nothing.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import sympy

from gpu_fpt._errors import InputError
from gpu_fpt._formulas.symbolic import Call, Expr, Lookup, Polynomial, Search

ELEMENTARY = {"exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"}
ELEMENTARY |= {"atan2", "erf", "erfc"}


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
        self.parameters = sorted(
            {s for value in self.constants for s in value.free_symbols}, key=str
        )

    @cached_property
    def host(self) -> "Routine":
        """From the values of `parameters` to those of `constants`."""
        return Routine([self.parameters], self.constants, hoist=False)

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
        if isinstance(node, Polynomial):
            t, first, *rest = node.args
            product = self._emit("mul", self._lower(t), self._lower(Polynomial(t, *rest)))
            return self._emit("add", self._lower(first), product)
        if isinstance(node, Lookup):
            detail = (int(node.args[0]), tuple(map(int, node.args[1::2])))
            return self._emit("lookup", *map(self._lower, node.args[2::2]), detail=detail)
        if isinstance(node, Search | Call):
            numbers = (int(node.args[0]), int(node.args[1]))
            return self._emit(node.operation, *map(self._lower, node.args[2:]), detail=numbers)
        name = "fabs" if isinstance(node, sympy.Abs) else type(node).__name__
        if not hasattr(node, "operation") and name not in {*ELEMENTARY, "fabs"}:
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
