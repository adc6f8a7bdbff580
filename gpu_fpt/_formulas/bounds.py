"""Bounds a routine's outputs, with their slopes and curvatures, over whole boxes.

Samples miss whatever lies between them. The curvature's bound does not, and it gives a narrow
feature away however weak that is.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._formulas.clocks import CLOCKS
from gpu_fpt._formulas.evaluator import FUNCTIONS, constant_values
from gpu_fpt._formulas.intervals import HUGE, Interval
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr

_ZERO = Interval(np.float64(0), np.float64(0))


class Jet(NamedTuple):
    """One column a box. The last three have one row for each of the box's sides, and measure
    lengths in that side."""

    centre: Any
    value: Interval
    slope: Interval = _ZERO
    curve: Interval = _ZERO  # a kink counts as the change of slope that it makes
    broken: Any = np.False_  # whether it may jump along that side

    @classmethod
    def fixed(cls, value: Any) -> "Jet":
        return cls(value, Interval(value, value))

    @classmethod
    def linear(cls, centre: Array, changes: Array) -> "Jet":
        reach = np.abs(changes).sum(axis=0) / 2
        return cls(centre, Interval(centre - reach, centre + reach), Interval(changes, changes))

    @property
    def is_fixed(self) -> bool:
        return self.slope is _ZERO and self.broken is np.False_

    def tightened(self) -> "Jet":
        """Narrows the bounds on the value by the mean-value theorem, which sees terms cancel."""
        if self.slope is _ZERO:
            return self
        most = self.slope.most
        most = most if self.broken is np.False_ else np.where(self.broken, np.inf, most)
        reach = most.sum(axis=0) / 2
        centre = np.where(np.isfinite(self.centre), self.centre, np.nan)
        low = np.fmax(self.value.low, centre - reach)
        high = np.fmin(self.value.high, centre + reach)
        return Jet(self.centre, Interval(np.minimum(low, high), np.maximum(low, high)), *self[2:])


class LazyJets:
    """Inputs whose bounds are made from their rows of some arrays, once a routine reads them.

    A surface may hold only six of a thousand coordinates.
    """

    def __init__(self, make: Callable[..., Jet], *arrays: Array) -> None:
        self._make, self._arrays = make, arrays

    def __getitem__(self, row: int) -> Jet:
        return self._make(*[array[row] for array in self._arrays])


def _sum(*terms: Interval) -> Interval:
    present = [term for term in terms if term is not _ZERO]
    return sum(present[1:], present[0]) if present else _ZERO


def _times(a: Interval, b: Any) -> Interval:
    return _ZERO if a is _ZERO or b is _ZERO else a * b


def _or(a: Any, b: Any) -> Any:
    return b if a is np.False_ else a if b is np.False_ else a | b


def add(a: Jet, b: Jet) -> Jet:
    slope, curve = _sum(a.slope, b.slope), _sum(a.curve, b.curve)
    total = Jet(a.centre + b.centre, a.value + b.value, slope, curve, _or(a.broken, b.broken))
    return total if a.is_fixed or b.is_fixed else total.tightened()


def scale(a: Jet, factor: Any) -> Jet:
    slope, curve = _times(a.slope, factor), _times(a.curve, factor)
    return Jet(a.centre * factor, a.value * factor, slope, curve, a.broken)


def _subtract(a: Jet, b: Jet) -> Jet:
    return add(a, scale(b, -1.0))


def _compose(u: Jet, centre: Any, value: Interval, first: Interval, second: Interval) -> Jet:
    """Bounds f(u) by the chain rule, from the bounds of f and of its two derivatives."""
    if u.slope is _ZERO:
        return Jet(centre, value, broken=u.broken)
    curve = _sum(u.slope.square() * second, _times(u.curve, first))
    return Jet(centre, value, u.slope * first, curve, u.broken)


def _multiply(a: Jet, b: Jet) -> Jet:
    if a.is_fixed or b.is_fixed:
        return scale(b, a.centre) if a.is_fixed else scale(a, b.centre)
    if a is b:
        return _compose(a, a.centre**2, a.value.square(), a.value * 2, Interval(2, 2))
    slope = _sum(_times(a.slope, b.value), _times(b.slope, a.value))
    cross = _times(_times(a.slope, b.slope), 2)
    curve = _sum(_times(a.curve, b.value), cross, _times(b.curve, a.value))
    broken = _or(a.broken, b.broken)
    return Jet(a.centre * b.centre, a.value * b.value, slope, curve, broken).tightened()


Derivatives = tuple[Interval, Interval, Interval]


def _with_poles(value: Interval, first: Interval, second: Interval) -> Derivatives:
    """Widens the bound on the slope where the interval holds a pole.

    Across a pole the value leaps from one infinity to the other, against its slope.
    """
    pole = (value.low == -HUGE) & (value.high == HUGE)
    return value, first.either(value, ~pole, pole), second


def _power(u: Interval, n: float) -> Derivatives:
    found = u.power(n), u.power(n - 1) * n, u.power(n - 2) * (n * (n - 1))
    return _with_poles(*found) if n < 0 else found


def _exp(u: Interval, less: float = 0) -> Derivatives:
    value = u.monotone(np.exp)
    return value + -less, value, value


def _log(u: Interval) -> Derivatives:
    u = u.within(0, HUGE)
    return u.monotone(np.log), u.power(-1), -u.power(-2)


def _tan(u: Interval) -> Derivatives:
    value = u.tan()
    return _with_poles(value, value.square() + 1, value * (value.square() + 1) * 2)


def _tanh(u: Interval) -> Derivatives:
    value, first = u.monotone(np.tanh), u.magnitude().monotone(lambda x: np.cosh(x) ** -2)
    return value, first, value * first * -2


def _logistic(u: Interval) -> Derivatives:
    logistic = FUNCTIONS["logistic"]
    first = u.magnitude().monotone(lambda x: logistic(x) * logistic(-x))
    return u.monotone(logistic), first, first * (u * -0.5).monotone(np.tanh)


def _hyperbolic(u: Interval, odd: bool) -> Derivatives:
    sinh, cosh = u.monotone(np.sinh), u.magnitude().monotone(np.cosh)
    return (sinh, cosh, sinh) if odd else (cosh, sinh, cosh)


def _arc(u: Interval, name: str, sign: int) -> Derivatives:
    u = u.within(-1, 1)
    first = (-u.square() + 1).power(-0.5) * sign
    return u.monotone(FUNCTIONS[name]), first, u * first.power(3)


def _atan(u: Interval) -> Derivatives:
    first = (u.square() + 1).reciprocal()
    return u.monotone(np.atan), first, u * first.square() * -2


def _erf(u: Interval, name: str, sign: int) -> Derivatives:
    first = (-u.square()).monotone(np.exp) * (sign * 2 / np.sqrt(np.pi))
    return u.monotone(FUNCTIONS[name]), first, u * first * -2


_SMOOTH: dict[str, Callable[[Interval], Derivatives]] = {
    "exp": _exp,
    "expm1": lambda u: _exp(u, 1),
    "log": _log,
    "log1p": lambda u: _log(u + 1),
    "sqrt": lambda u: _power(u, 0.5),
    "inverse_sqrt": lambda u: _power(u, -0.5),
    "sin": lambda u: (u.sin(), u.cos(), -u.sin()),
    "cos": lambda u: (u.cos(), -u.sin(), -u.cos()),
    "tan": _tan,
    "sinh": lambda u: _hyperbolic(u, True),
    "cosh": lambda u: _hyperbolic(u, False),
    "tanh": _tanh,
    "logistic": _logistic,
    "asin": lambda u: _arc(u, "asin", 1),
    "acos": lambda u: _arc(u, "acos", -1),
    "atan": _atan,
    "erf": lambda u: _erf(u, "erf", 1),
    "erfc": lambda u: _erf(u, "erfc", -1),
}


def apply(name: str, u: Jet) -> Jet:
    return _compose(u, FUNCTIONS[name](u.centre), *_SMOOTH[name](u.value))


def _raise(base: Jet, exponent: Jet) -> Jet:
    if exponent.is_fixed and not np.ndim(exponent.centre):
        n = float(exponent.centre)
        return _compose(base, base.centre**n, *_power(base.value, n))
    return apply("exp", _multiply(exponent, apply("log", base)))


def _divide(a: Jet, b: Jet) -> Jet:
    return _multiply(a, _raise(b, Jet.fixed(np.float64(-1))))


def _log_add_exp(a: Jet, b: Jet) -> Jet:
    """Bounds log(exp(a) + exp(b)), whose derivatives are means of theirs with logistic weights."""
    lead = _subtract(a, b)
    of_a, product, _ = _logistic(lead.value)
    of_b = _logistic(-lead.value)[0]
    slope = _sum(_times(a.slope, of_a), _times(b.slope, of_b))
    curve = _sum(_times(a.curve, of_a), _times(b.curve, of_b), lead.slope.square() * product)
    ends = np.logaddexp(a.value.low, b.value.low), np.logaddexp(a.value.high, b.value.high)
    return Jet(np.logaddexp(a.centre, b.centre), Interval.finite(*ends), slope, curve, lead.broken)


def _varies(u: Jet) -> Any:
    return (u.slope.most > 0) | u.broken


def _steps(name: str, u: Jet) -> Jet:
    value = u.value.monotone(FUNCTIONS[name])
    return Jet(FUNCTIONS[name](u.centre), value, broken=(value.low < value.high) & _varies(u))


def _angle(y: Jet, x: Jet) -> Jet:
    """Bounds atan2(y, x).

    It measures from the direction at the box's centre, so that only the cut at ±π is left.
    """
    centre = np.atan2(y.centre, x.centre)
    cos, sin = np.cos(centre), np.sin(centre)
    along, across = add(scale(x, cos), scale(y, sin)), _subtract(scale(y, cos), scale(x, sin))
    angle = add(Jet.fixed(centre), apply("atan", _divide(across, along)))
    cut = (along.value.low <= 0) | (angle.value.most > np.pi)
    value = angle.value.either(Interval(-np.pi, np.pi), ~cut, cut)
    broken = _or(angle.broken, cut & (_varies(x) | _varies(y)))
    return angle._replace(centre=centre, value=value, broken=broken)


class _PiecewiseBounds:
    """Functions that choose between two pieces. A kink counts `kink_weight` times."""

    def __init__(self, kink_weight: float) -> None:
        self.kink_weight = kink_weight

    def choose(self, test: Jet, a: Jet, b: Jet, may_jump: bool = True) -> Jet:
        first, second = test.value.low > 0, test.value.high <= 0
        switches = ~(first | second) & _varies(test)
        broken = (a.broken & ~second) | (b.broken & ~first)
        broken = broken | (switches & (may_jump | test.broken))
        centre, value = np.where(test.centre > 0, a.centre, b.centre), a.value
        value = value.either(b.value, first, second)
        if a.slope is _ZERO and b.slope is _ZERO:
            return Jet(centre, value, broken=broken)
        kink = np.where(switches, self.kink_weight * _sum(a.slope, -b.slope).most, 0)
        curve = a.curve.either(b.curve, first, second) + Interval.finite(-kink, kink)
        return Jet(centre, value, a.slope.either(b.slope, first, second), curve, broken)

    def most(self, a: Jet, b: Jet) -> Jet:
        ends = np.maximum(a.value.low, b.value.low), np.maximum(a.value.high, b.value.high)
        return self.choose(_subtract(a, b), a, b, False)._replace(value=Interval(*ends))

    def least(self, a: Jet, b: Jet) -> Jet:
        return scale(self.most(scale(a, -1.0), scale(b, -1.0)), -1.0)

    def magnitude(self, u: Jet) -> Jet:
        return self.choose(u, u, scale(u, -1.0), False)._replace(value=u.value.magnitude())


def bound(
    routine: Routine,
    values: Mapping[Expr, float],
    inputs: Sequence[Sequence[Jet] | LazyJets],
    kink_weight: float = 1.0,
    clocks: Sequence[Jet] = (),
) -> list[Jet]:
    """Returns the bounds of a routine's outputs, from those of its inputs.

    The routine must not read a table, hold a loop or call an untraced function.
    """
    pieces, constants = _PiecewiseBounds(kink_weight), constant_values(routine, values)
    rules: dict[str, Callable[..., Jet]] = {
        "add": add,
        "sub": _subtract,
        "neg": lambda u: scale(u, -1.0),
        "mul": _multiply,
        "div": _divide,
        "pow": _raise,
        "atan2": _angle,
        "log_add_exp": _log_add_exp,
        "sign": lambda u: _steps("sign", u),
        "floor": lambda u: _steps("floor", u),
        "where": pieces.choose,
        "most": pieces.most,
        "least": pieces.least,
        "fabs": pieces.magnitude,
    }
    jets: dict[int, Jet] = {}
    with np.errstate(all="ignore"):
        for index, (name, operands, detail) in enumerate(routine.operations):
            check_time()
            given = [jets[operand] for operand in operands]
            if name == "input":
                jets[index] = inputs[detail[0]][detail[1]]
            elif name == "clock":
                now = np.float64(values.get(CLOCKS[detail], 0.0))
                jets[index] = clocks[detail] if clocks else Jet.fixed(now)
            elif not operands:
                number = detail if name == "literal" else constants[detail]
                jets[index] = Jet.fixed(np.float64(number))
            elif all(jet.is_fixed for jet in given):
                jets[index] = Jet.fixed(FUNCTIONS[name](*(jet.centre for jet in given)))
            else:
                jets[index] = rules[name](*given) if name in rules else apply(name, *given)
            for operand in operands:
                if routine.last_use[operand] == index:
                    jets.pop(operand, None)
    return [jets[output] for output in routine.outputs]
