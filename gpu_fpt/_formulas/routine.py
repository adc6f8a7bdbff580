"""Formulas as straight-line programs, which NumPy runs and the compiled back ends print.

Common subexpressions are computed once. Whatever is the same for all walkers becomes a numbered
constant, worked out on the host in double precision: so a new parameter value compiles nothing.
"""

from collections import Counter
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce
from typing import Any, NamedTuple

import sympy

from gpu_fpt._errors import InputError
from gpu_fpt._formulas.adjoints import reverse_gradient
from gpu_fpt._formulas.clocks import NUMBER_OF_CLOCK
from gpu_fpt._formulas.opaque import Block, Centred, Entry, Loop, Opaque, Shared, SquaredGyration
from gpu_fpt._formulas.symbolic import Call, Expr, Lookup, Polynomial, Rise, Search

ELEMENTARY = {"exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"}
ELEMENTARY |= {"atan2", "erf", "erfc"}
_LONG_SUM = 4  # terms


class Operation(NamedTuple):
    name: str
    operands: tuple[int, ...] = ()  # earlier operations
    detail: Any = None


class Passes(NamedTuple):
    """The detail of "loops": each with the routine of its term, or of that term's slopes."""

    loops: tuple[tuple[Loop, "Routine"], ...]
    slopes: bool


def _bare(node: Expr) -> Expr:
    return _bare(node.content) if isinstance(node, Shared) else node


class Routine:
    """Computes `outputs` from groups of per-walker `inputs`, such as a point."""

    def __init__(
        self,
        inputs: Sequence[Sequence[Expr]],
        outputs: Sequence[Expr],
        hoist: bool = True,
        outer: "Routine | None" = None,
    ) -> None:
        """Translates the outputs. A loop's term numbers its constants with those of `outer`."""
        self.inputs, self.input_sizes = inputs, [len(group) for group in inputs]
        self.operations: list[Operation] = []
        self.constants: list[Expr] = outer.constants if outer else []
        self._hoist = hoist
        self._numbered: dict[Operation, int] = {}
        self._lowered: dict[Expr | Block, int] = {}
        self._places = {s: (g, i) for g, group in enumerate(inputs) for i, s in enumerate(group)}
        self._varying: dict[Expr, bool] = {}
        self._divisions: Counter[Expr] = Counter()
        self._inverse_roots: set[Expr] = set()
        self.formulas = [sympy.S.One * output for output in outputs]
        for formula in self.formulas:
            self._varies(formula)
        self.outputs = [self._lower(formula) for formula in self.formulas]

    @cached_property
    def parameters(self) -> list[Expr]:
        return sorted({s for value in self.constants for s in value.free_symbols}, key=str)

    @cached_property
    def host(self) -> "Routine":
        """From the values of `parameters` to those of `constants`."""
        return Routine([self.parameters], self.constants, hoist=False)

    @cached_property
    def reads_data(self) -> bool:
        """Whether it reads a table or calls an untraced function."""
        return any(step.name in ("lookup", "search", "call") for step in self.operations)

    @cached_property
    def last_use(self) -> dict[int, int]:
        """For each operation, the last one that reads its value, or -1 if it is an output."""
        uses = {operand: i for i, step in enumerate(self.operations) for operand in step.operands}
        return uses | dict.fromkeys(self.outputs, -1)

    def _emit(self, name: str, *operands: int, detail: Any = None) -> int:
        operation = Operation(name, operands, detail)
        if operation not in self._numbered:
            self._numbered[operation] = len(self.operations)
            self.operations.append(operation)
        return self._numbered[operation]

    def _varies(self, node: Expr) -> bool:
        """Returns whether a node may differ by walker. A first visit also notes its divisors."""
        if node not in self._varying:
            inside = (node.content,) if isinstance(node, Shared) else node.args
            varies = [self._varies(operand) for operand in inside]
            is_input = node in self._places or node in NUMBER_OF_CLOCK
            is_read = isinstance(node, Lookup | Search | Call | Entry | SquaredGyration)
            self._varying[node] = any(varies) or is_input or is_read
            for factor in inside:
                if factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
                    self._divisions[_bare(factor.base)] += factor.exp.q == 1
                    if factor.exp.q == 2:
                        self._inverse_roots.add(_bare(factor.base))
        return self._varying[node]

    def _lower(self, node: Expr) -> int:
        if node not in self._lowered:
            self._lowered[node] = self._translate(node)
        return self._lowered[node]

    def _translate(self, node: Expr) -> int:
        if node in self._places:
            return self._emit("input", detail=self._places[node])
        if node in NUMBER_OF_CLOCK:
            return self._emit("clock", detail=NUMBER_OF_CLOCK[node])
        simple = node.is_Rational and abs(node.p) <= 1024 and node.q in (1, 2, 4)
        if simple or (not self._hoist and (node.is_Number or node.is_NumberSymbol)):
            return self._emit("literal", detail=float(node))
        if isinstance(node, Opaque):
            return self._open(node)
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
        if isinstance(node, Rise):
            return self._emit("sub", *map(self._lower, node.args[::-1]))
        if isinstance(node, Lookup):
            detail = (int(node.args[0]), tuple(map(int, node.args[1::2])))
            return self._emit("lookup", *map(self._lower, node.args[2::2]), detail=detail)
        if isinstance(node, Search | Call):
            numbers = (int(node.args[0]), int(node.args[1]))
            return self._emit(node.operation, *map(self._lower, node.args[2:]), detail=numbers)
        name = "fabs" if isinstance(node, sympy.Abs) else type(node).__name__
        if not hasattr(node, "operation") and name not in {*ELEMENTARY, "fabs", "sign"}:
            raise InputError(
                "a formula is not a finite real number: it or its derivative contains SymPy's "
                f"{name}; look for a division by zero, or a root or a logarithm of a negative "
                "number"
            )
        return self._emit(getattr(node, "operation", name), *map(self._lower, node.args))

    def _open(self, node: Expr) -> int:
        if isinstance(node, Entry):
            return self._emit("entry", self._block(node.content), detail=node.number)
        return self._lower(node.content if isinstance(node, Shared) else node.formula())

    def _block(self, block: Block) -> int:
        """Emits the operation that computes a whole array, once, and returns its number."""
        if block not in self._lowered:
            point = self._emit("inputs", detail=self._places[block.x[0]][0])
            if isinstance(block, Centred):
                self._lowered[block] = self._emit("centred", point, detail=block.space)
            else:
                terms = tuple((loop, self._term(loop, block.slopes)) for loop in block.loops)
                passes = Passes(terms, block.slopes)
                self._lowered[block] = self._emit("loops", point, detail=passes)
        return self._lowered[block]

    def _term(self, loop: Loop, slopes: bool) -> "Routine":
        outputs = reverse_gradient(loop.term, loop.members, 1) if slopes else [loop.term]
        return Routine([loop.members], outputs, outer=self)

    def _first_place(self, node: Expr) -> tuple[int, int]:
        if isinstance(node, Entry):
            return len(self.input_sizes), node.number
        return self._places.get(node) or min(map(self._first_place, node.args), default=(99, 0))

    def _split(self, node: Expr) -> tuple[Expr, list[Expr]]:
        """Returns the operands that are the same for all walkers as one, and a list of the rest."""
        if not self._hoist:
            return node.func(), list(node.args)
        varying = [argument for argument in node.args if self._varies(argument)]
        return node.func(*(a for a in node.args if not self._varies(a))), varying

    def _sum(self, node: Expr) -> int:
        fixed, terms = self._split(node)
        if self._hoist and len(terms) > _LONG_SUM:
            if fixed != 0:  # other sums may differ only in their constant
                return self._emit("add", self._lower(sympy.Add(*terms)), self._lower(fixed))
            terms.sort(key=self._first_place)  # so that it can be printed as a loop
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
            divides = factor.is_Pow and factor.exp.is_Integer and factor.exp < 0
            if divides and self._divisions[_bare(factor.base)] < 2:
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
        """Emits the product of the operands, from left to right."""
        return reduce(partial(self._emit, "mul"), operands)

    def _power(self, base: Expr, exponent: Expr) -> int:
        if not (exponent.is_Rational and exponent.q <= 2):
            return self._emit("pow", self._lower(base), self._lower(exponent))
        value, count = self._lower(base), abs(exponent.p)
        if exponent.q == 2 and exponent > 0 and self._hoist and _bare(base) in self._inverse_roots:
            value = self._emit("mul", value, self._emit("inverse_sqrt", value))
        elif exponent.q == 2:
            value = self._emit("sqrt" if exponent > 0 else "inverse_sqrt", value)
        elif exponent < 0:
            value = self._emit("div", self._emit("literal", detail=1.0), value)
        result = value
        for digit in bin(count)[3:]:
            result = self._emit("mul", result, result)
            if digit == "1":
                result = self._emit("mul", result, value)
        return result


@cache
def empty_routine(groups: int) -> Routine:
    """Returns what stands for a routine that a kernel names, with its inputs, but never calls."""
    return Routine([()] * groups, [])
