"""Recognises planes and spheres in conditions, however they are written."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import sympy

from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.adjoints import reverse_gradient
from gpu_fpt._formulas.opaque import SquaredGyration
from gpu_fpt._formulas.parsing import Below, Both, Condition, Either, join
from gpu_fpt._formulas.symbolic import HALF, ZERO, Expr, Magnitude, Where, depends_on, split_off

_MAX_KINKS = 5  # taking abs, min or max apart can double the surfaces each time
# Rising functions, with their ranges and inverses.
_INVERSES: dict[type, tuple[float, float, Callable[[float], float]]] = {
    sympy.tanh: (-1, 1, math.atanh),
    sympy.atan: (-math.pi / 2, math.pi / 2, math.tan),
    sympy.sinh: (-math.inf, math.inf, math.asinh),
    symbolic.Expm1: (-1, math.inf, math.log1p),
    symbolic.Log1p: (-math.inf, math.log(sys.float_info.max), math.expm1),
    symbolic.Logistic: (0, 1, lambda p: math.log(p / (1 - p))),
}


@dataclass(frozen=True)
class Shape:
    """The surface where `level` is zero. "round" covers spheres and circular cylinders."""

    level: Expr
    kind: Literal["plane", "round", "general"]
    slope: tuple[Expr, ...]
    curvature: Expr = ZERO  # of a round level, along its radius
    centre: tuple[Expr, ...] = ()  # of a round one; None on the axes where it has none

    @cached_property
    def is_located(self) -> bool:
        """Whether the level depends on position, and not only on the time or on parameters."""
        return any(part != 0 for part in self.slope)

    @cached_property
    def axis(self) -> int | None:
        """The axis that a plane is at right angles to."""
        axes = [axis for axis, slope in enumerate(self.slope) if slope != 0]
        return axes[0] if self.kind == "plane" and len(axes) == 1 else None

    @cached_property
    def squared_surface_slope(self) -> Expr:
        """The squared gradient of a round level on its surface, which is a constant."""
        return sympy.Add(*(part**2 for part in self.slope)) - 2 * self.curvature * self.level


def _vanishes(expression: Expr, scale: Expr) -> bool:
    """Returns whether it is zero for all parameter values, up to the rounding of typed numbers."""
    size = max(abs(sympy.N(term.as_coeff_Mul()[0])) for term in sympy.Add.make_args(scale.expand()))
    terms = sympy.Add.make_args(expression.expand())
    return all(abs(term.as_coeff_Mul()[0]) <= 1e-13 * size for term in terms)


def _about_the_centre(level: Expr, x: tuple[Expr, ...]) -> Shape:
    """Classifies a level that holds the radius of gyration.

    A bound on that radius is a cylinder, whose axis is the motion of the centre.
    """
    slope = tuple(reverse_gradient(level, x))
    factor, inner = split_off(sympy.Mul, split_off(sympy.Add, level, x)[1], x)
    if not isinstance(inner, SquaredGyration):
        return Shape(level, "general", slope)
    return Shape(level, "round", slope, 2 * factor / inner.count, (None,) * len(x))


@lru_cache(maxsize=4096)
def classify(level: Expr, x: tuple[Expr, ...]) -> Shape:
    """Returns the shape of the surface on which `level` is zero.

    It is round if its Hessian is a multiple of a projection, and its gradient lies in the range of
    that projection.
    """
    if level.has(SquaredGyration):
        return _about_the_centre(level, x)
    slope = tuple(symbolic.gradient(level, x))
    general = Shape(level, "general", slope)
    if not level.is_polynomial(*x):
        return general
    if not any(depends_on(part, x) for part in slope):
        return Shape(level, "plane", slope)
    axes = [axis for axis, part in enumerate(slope) if part != 0]
    used = [x[axis] for axis in axes]
    rows = [symbolic.gradient(slope[axis], used) for axis in axes]
    if any(depends_on(entry, x) for row in rows for entry in row):
        return general
    hessian = sympy.SparseMatrix(rows)
    square, trace = hessian * hessian, hessian.trace()
    if trace == 0:
        return general
    curvature = hessian[0, 0] if len(set(hessian.values())) == 1 and hessian.is_diagonal() else None
    if curvature is None or 0 in hessian.diagonal():
        curvature = sympy.cancel(square.trace() / trace)
    origin = dict.fromkeys(x, ZERO)
    offset = sympy.Matrix([slope[axis].xreplace(origin) for axis in axes])
    if not all(_vanishes(e, curvature**2) for e in (square - curvature * hessian).values()):
        return general
    for left, right in zip(hessian * offset, offset, strict=True):
        if not _vanishes(left - curvature * right, curvature * right if right != 0 else curvature):
            return general
    centres = {axis: -offset[i] / curvature for i, axis in enumerate(axes)}
    centre = tuple(centres.get(axis) if hessian.is_diagonal() else None for axis in range(len(x)))
    return Shape(level, "round", slope, curvature, centre)


def _signed_power(value: Expr, exponent: Expr) -> Expr:
    """Returns sign(value) abs(value)**exponent, which keeps an inequality true for either sign."""
    if value.is_Number:
        return sympy.sign(value) * abs(value) ** exponent
    return Where(value, symbolic.ONE, -symbolic.ONE) * Magnitude(value) ** exponent


def _sign(value: Expr) -> int:
    """Returns the sign that a coefficient has whatever the parameters are, or 0 if it has none.

    The parameters are taken not to vanish.
    """
    nonzero = {s: sympy.Dummy(real=True, nonzero=True) for s in value.free_symbols}
    value = value.xreplace(nonzero)
    return 1 if value.is_positive else -1 if value.is_negative else 0


def _peel(level: Expr, x: Sequence[Expr]) -> Expr | None:
    """Reduces a level a f(u) + b, with f monotonic or even, to one in u with the same sign."""
    rest, term = split_off(sympy.Add, level, x)
    factor, inner = split_off(sympy.Mul, term, x)
    if inner.is_Add and factor != 1 and not inner.is_polynomial(*x):
        return sympy.Add(rest, *(factor * part for part in inner.args))
    if (inner.is_Pow or isinstance(inner, symbolic.Power)) and inner.args[1].is_Number:
        base, power = inner.args
        if power < 0 and (not power.is_odd or base.is_nonnegative):
            return factor + rest * inner.func(base, -power)
        if power > 0 and not power.is_Integer:
            return _signed_power(factor, 1 / power) * base + _signed_power(rest, 1 / power)
    if inner.func in _INVERSES and (value := -rest / factor).is_Number:
        low, high, inverse = _INVERSES[inner.func]
        if low < value < high:
            return factor * (inner.args[0] - symbolic.exact(inverse(value)))
    if inner.is_Pow and inner.exp.is_Integer and inner.exp > 1:
        base = Magnitude(inner.base) if inner.exp.is_even else inner.base
        if sign := _sign(factor):
            return sign * (base - _signed_power(-rest / factor, 1 / inner.exp))
        return _signed_power(factor, 1 / inner.exp) * base + _signed_power(rest, 1 / inner.exp)
    if isinstance(inner, sympy.log):
        return factor * (inner.args[0] - sympy.exp(-rest / factor))
    if isinstance(inner, sympy.exp) and _sign(-rest / factor) > 0:
        return factor * (inner.args[0] - sympy.log(-rest / factor))
    return None


def _split_kink(level: Expr, x: Sequence[Expr]) -> Condition | None:
    """Rewrites a level with an abs, min, max or where as a condition on its smooth pieces."""
    nodes, kinds = sympy.preorder_traversal(level), (Magnitude, symbolic.Extreme, Where)
    kinks = [node for node in nodes if isinstance(node, kinds) and depends_on(node, x)]
    if not kinks:
        return None
    kink, marker = kinks[0], sympy.Dummy(real=True)
    inside = set(sympy.preorder_traversal(kink))
    if len(set(kinks) - inside) >= _MAX_KINKS:
        return None
    if isinstance(kink, Where):
        lead, *pieces = kink.args
    else:
        pieces = [kink.args[0], -kink.args[0]] if isinstance(kink, Magnitude) else list(kink.args)
        sense = getattr(kink, "sense", symbolic.Most.sense)
        lead = sense * (pieces[0] - pieces[1])
    first, second = (Below(level.xreplace({kink: piece})) for piece in pieces)
    weight = level.xreplace({kink: marker}).diff(marker)
    if not isinstance(kink, Where) and not depends_on(weight, [*x, marker]) and _sign(weight):
        return join(Both if _sign(weight) == sense else Either, [first, second])
    return join(Either, [join(Both, [Below(-lead), first]), join(Both, [Below(lead), second])])


def _split_slab(shape: Shape, x: Sequence[Expr]) -> Condition | None:
    """Returns a round level in a single direction as two planes, which a thin target needs."""
    sign = _sign(shape.curvature)
    pairs = list(zip(shape.slope, x, strict=True))
    laplacian = sympy.Add(*(slope.diff(variable) for slope, variable in pairs))
    if shape.kind != "round" or not sign or not _vanishes(laplacian - shape.curvature, laplacian):
        return None
    slope, variable = next(pair for pair in pairs if pair[0] != 0)
    position = (slope / sympy.sqrt(shape.curvature * slope.diff(variable))).expand()
    lowest = (position**2 - 2 * shape.level / shape.curvature).xreplace(dict.fromkeys(x, ZERO))
    half_width = _signed_power(lowest, HALF)
    sides = [Below(sign * (side * position - half_width)) for side in (1, -1)]
    return join(Both if sign > 0 else Either, sides)


def _scale(shape: Shape) -> Expr:
    """Returns about the number by which the usual level of a plane or a sphere was multiplied.

    It is a power of two, so dividing by it changes no digit.
    """
    parts = {"plane": shape.slope, "round": [shape.curvature / 2], "general": []}[shape.kind]
    if not parts or not all(part.is_Number for part in parts) or not any(parts):
        return symbolic.ONE
    return sympy.Integer(2) ** round(math.log2(max(map(abs, parts))))


def simplify(condition: Condition, x: tuple[Expr, ...]) -> Condition:
    """Returns the same closed region, with its levels as plain as they can be made.

    A part that always holds is Both(()), and one that never does is Either(()).
    """
    if not isinstance(condition, Below):
        parts = [simplify(part, x) for part in condition.parts]
        decisive = Either(()) if isinstance(condition, Both) else Both(())
        return decisive if decisive in parts else join(type(condition), parts)
    level = condition.level
    if level.is_Number:
        return Both(()) if level < 0 or (level == 0 and not condition.strict) else Either(())
    if not depends_on(level, x):
        return Below(level)
    if (peeled := _peel(level, x)) is not None:
        return simplify(Below(peeled), x)
    if (pieces := _split_kink(level, x)) is not None:
        return simplify(pieces, x)
    shape = classify(level, x)
    may_be_flat = shape.kind == "round" and not level.has(SquaredGyration)
    if may_be_flat and (planes := _split_slab(shape, x)) is not None:
        return simplify(planes, x)
    if shape.axis is not None and shape.slope[shape.axis].is_Number:
        return Below((level / abs(shape.slope[shape.axis])).expand())
    return Below(level / _scale(shape))
