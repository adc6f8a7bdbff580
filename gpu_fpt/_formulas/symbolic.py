"""The symbols and functions that formulas are made of.

SymPy's own Abs, Min, Max and Piecewise are slow, and differentiate to deltas. These stand-ins do
no reasoning, and differentiate piece by piece. No symbol carries a name that a user chose.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, TypeAlias

import sympy

Expr: TypeAlias = Any
ZERO, ONE, HALF = sympy.S.Zero, sympy.S.One, sympy.S.Half


class _Symbols(tuple[Expr, ...]):
    """Keeps its set and its hash, as SymPy hashes slowly and there may be a thousand axes."""

    @cached_property
    def as_set(self) -> frozenset[Expr]:
        return frozenset(self)

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (tuple(self),)  # a hash holds only within one process


@cache
def symbols(stem: str, count: int) -> tuple[Expr, ...]:
    return _Symbols(sympy.Symbol(f"{stem}{i}", real=True) for i in range(count))


@lru_cache(maxsize=4096)
def constant(name: str) -> Expr:
    """Returns the symbol of a positive number that all walkers get at run time."""
    return sympy.Symbol(name, positive=True)


def exact(value: float) -> Expr:
    """Returns a SymPy number. Whole ones become integers, so that 1 and 1.0 give one formula."""
    whole = float(value).is_integer() and abs(value) < 2**53
    return sympy.Integer(int(value)) if whole else sympy.Float(value, precision=53)


def exponential(argument: Expr) -> Expr:
    """Returns exp(argument), with any constant in the argument written as a fraction.

    SymPy takes a float out of the exponent, as a factor that may overflow, and the rest would no
    longer tell where the function changes. A fraction stays.
    """
    number, rest = argument.as_coeff_Add()
    return sympy.exp(sympy.Rational(number) + rest if rest != 0 else argument)


class Primitive(sympy.Function):  # type: ignore[misc]
    """A function that both back ends know under the name `operation`."""

    operation: str

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return ZERO

    def _eval_evalf(self, precision: int) -> None:
        return None  # SymPy would look the class's name up in mpmath


class Where(Primitive):
    """Where(test, a, b) is a if test > 0, and b otherwise."""

    operation = "where"

    @classmethod
    def eval(cls, test: Expr, positive: Expr, other: Expr) -> Expr:
        if test.is_Number:
            return positive if test.is_extended_positive else other
        return positive if positive == other else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        test, positive, other = self.args
        return Where(test, positive.diff(symbol), other.diff(symbol))


class Sign(Primitive):
    operation = "sign"


class Floor(Primitive):
    operation = "floor"


class Whole(Primitive):
    """The floor of a table index, which is quicker to take than a general one."""

    operation = "whole"


class Magnitude(Primitive):
    operation = "fabs"

    @classmethod
    def eval(cls, value: Expr) -> Expr:
        return abs(value) if value.is_Number else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return Sign(self.args[0]) * self.args[0].diff(symbol)


class Extreme(Primitive):
    """The least or the most of two values. At a tie its slope is the mean of theirs."""

    sense: int

    @classmethod
    def eval(cls, first: Expr, second: Expr) -> Expr:
        if first.is_Number and second.is_Number:
            return first if cls.sense * (first - second) > 0 else second
        return first if first == second else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        first, second = (argument.diff(symbol) for argument in self.args)
        lead = self.sense * (self.args[0] - self.args[1])
        return Where(lead, first, Where(-lead, second, (first + second) / 2))

    @classmethod
    def of(cls, values: Iterable[Expr]) -> Expr:
        """Returns the extreme of any number of values, as a balanced tree."""
        items = list(values)
        middle = len(items) // 2
        return cls(cls.of(items[:middle]), cls.of(items[middle:])) if middle else items[0]


class Least(Extreme):
    operation, sense = "least", -1


class Most(Extreme):
    operation, sense = "most", 1


class Power(Primitive):
    """A power whose exponent is no simple number. SymPy's n x**n / x would be NaN at zero."""

    operation = "pow"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        base, exponent = self.args
        by_base = exponent * Power(base, exponent - 1) * base.diff(symbol)
        return by_base + self * sympy.log(base) * exponent.diff(symbol)


def has_fixed_base(node: Expr) -> bool:
    """Returns whether it is an exponential written as a power, such as 10**u."""
    return isinstance(node, Power) and bool(node.args[0].is_Number and node.args[0] > 0)


class Expm1(Primitive):
    operation = "expm1"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return sympy.exp(self.args[0]) * self.args[0].diff(symbol)


class Log1p(Primitive):
    operation = "log1p"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.args[0].diff(symbol) / (1 + self.args[0])


class Logistic(Primitive):
    """Logistic(u) is 1 / (1 + exp(-u))."""

    operation, is_positive = "logistic", True

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self * Logistic(-self.args[0]) * self.args[0].diff(symbol)


class LogAddExp(Primitive):
    """LogAddExp(a, b) is log(exp(a) + exp(b))."""

    operation, is_real = "log_add_exp", True

    def _eval_derivative(self, symbol: Expr) -> Expr:
        a, b = self.args
        return Logistic(a - b) * a.diff(symbol) + Logistic(b - a) * b.diff(symbol)


class Clip(Primitive):
    """Clip(u, high) limits u to [0, high]. Its slope stays u's, so a table's force has no jump."""

    operation = "clip"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.args[0].diff(symbol)


class Polynomial(Primitive):
    """Polynomial(t, a, b, ...) is a + b t + ..., with constant a, b, ..., in Horner's form."""

    @classmethod
    def eval(cls, t: Expr, *coefficients: Expr) -> Expr:
        return coefficients[0] if len(coefficients) == 1 else None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        t, _, *rest = self.args
        return Polynomial(t, *(n * part for n, part in enumerate(rest, 1))) * t.diff(symbol)


class Lookup(Primitive):
    """Lookup(offset, stride, i, stride, j, ...) reads the problem's table."""

    operation = "lookup"


class Rise(Primitive):
    """Rise(low, high) is high - low, for entries of a table or other rises.

    SymPy would flatten nested differences into one sum. In pairs, equal entries cancel exactly.
    """


class Search(Primitive):
    """Search(offset, cells, x) is the interval of the table's knots that holds x."""

    operation = "search"


class Call(Primitive):
    """Call(number, -1, *point) is a Python function, which only NumPy can run.

    With an axis in place of -1 it is the slope, and with axis + dimension the second derivative.
    """

    operation = "call"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        number, axis, *point = self.args
        if axis >= 0:
            if point[axis] != symbol:
                raise NotImplementedError("a mixed derivative of an untraced function")
            return Call(number, axis + len(point), *point)
        return sympy.Add(*(Call(number, i, *point) * x.diff(symbol) for i, x in enumerate(point)))


def square_root(square: Expr) -> Expr:
    """Returns the root, without the Abs that SymPy would make of a square's root."""
    return sympy.sqrt(square).replace(sympy.Abs, Magnitude)


def split_off(kind: Any, expression: Expr, variables: Collection[Expr]) -> tuple[Expr, Expr]:
    """Splits a sum or a product into the part that is free of the variables, and the rest."""
    parts: tuple[list[Expr], list[Expr]] = ([], [])
    for part in kind.make_args(expression):
        parts[depends_on(part, variables)].append(part)
    return kind(*parts[0]), kind(*parts[1])


def gradient(expression: Expr, variables: Sequence[Expr]) -> list[Expr]:
    """Differentiates term by term, so that a chain of n coordinates costs n derivatives, not n²."""
    wanted = set(variables)
    factor, rest = split_off(sympy.Mul, expression, wanted)
    terms: dict[Expr, list[Expr]] = defaultdict(list)
    for term in sympy.Add.make_args(rest):
        present = term.free_symbols & wanted
        if len(present) > 2 and term is not rest:
            ordered = [variable for variable in variables if variable in present]
            slopes = zip(ordered, gradient(term, ordered), strict=True)
        else:
            slopes = zip(present, (term.diff(variable) for variable in present), strict=True)
        for variable, slope in slopes:
            terms[variable].append(slope)
    return [factor * sympy.Add(*terms[variable]) for variable in variables]


def depends_on(expression: Expr, variables: Iterable[Expr]) -> bool:
    wanted = variables.as_set if isinstance(variables, _Symbols) else variables
    return not expression.free_symbols.isdisjoint(wanted)


def _envelope(formula: Expr) -> Expr:
    """Returns the size that a formula would have if no terms cancelled."""
    if isinstance(formula, sympy.Add | sympy.Mul):
        return formula.func(*map(_envelope, formula.args))
    return Magnitude(formula)


def without_rounding(rate: Expr) -> Expr:
    """Returns the rate, or zero where one such as 1 + sin(x) is negative only by its rounding."""
    if not rate.has(sympy.Add):
        return rate
    return Where(rate + _envelope(rate) / 100_000, Most(rate, ZERO), rate)
