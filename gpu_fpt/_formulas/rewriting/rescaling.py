"""Makes routines dimensionless, so that their parts stay in the range of single precision.

In metres, (σ/r)¹² is a number near 1, but SymPy keeps σ¹² and r⁻¹² apart and neither fits a float.
So each part of a formula is split into a constant factor, which is worked out in double precision,
and a rest that is near 1 where lengths are near LENGTH and times near DURATION.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache

import sympy

from gpu_fpt._formulas.clocks import CLOCKS, TIME
from gpu_fpt._formulas.opaque import Entry, Loop, Loops, Opaque, Shared, SquaredGyration, sharing
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import (
    ONE,
    Call,
    Expr,
    Extreme,
    Lookup,
    Magnitude,
    Most,
    Power,
    Rise,
    Search,
    Where,
    constant,
    depends_on,
)

LENGTH, DURATION = constant("unit_of_length"), constant("unit_of_time")


class _Size(Shared):
    """A positive constant by which a part is divided."""

    is_positive = True

    def _eval_is_polynomial(self, _: object) -> None:
        return None  # or SymPy would differentiate it to find the sign of a sum


class _Rescaler:
    """Rewrites formulas, given the unit of each symbol that differs from walker to walker."""

    def __init__(self, units: Mapping[Expr, Expr]) -> None:
        self._units = {**dict.fromkeys(CLOCKS, ONE), TIME: DURATION, **units}
        self._share, self._numbers = sharing("rescaled"), itertools.count()
        self._known: dict[Expr, tuple[Expr, Expr]] = {}
        self._blocks: dict[Loops, Loops] = {}

    def whole(self, node: Expr) -> Expr:
        factor, rest = self._split(node)
        return factor * rest

    def _split(self, node: Expr) -> tuple[Expr, Expr]:
        """Returns a constant factor of the node, and the rest."""
        if node not in self._known:
            self._known[node] = self._find(node)
        return self._known[node]

    def _largest(self, factors: Sequence[Expr]) -> Expr:
        """Returns the largest size among the factors, or 1 if all are zero."""
        sizes = (f if f.is_positive else -f if f.is_negative else Magnitude(f) for f in factors)
        largest = Most.of(dict.fromkeys(sizes))
        if largest.is_positive:
            return largest
        return _Size(Where(largest, largest, ONE), "size", next(self._numbers))

    def _over(self, node: Expr, size: Expr) -> Expr:
        factor, rest = self._split(node)
        return factor / size * rest

    def _find(self, node: Expr) -> tuple[Expr, Expr]:
        if node in self._units:
            unit = self._units[node]
            return unit, node if unit == 1 else self._share(node / unit)
        if isinstance(node, Lookup | Rise | Search | Call):
            return ONE, node
        if isinstance(node, Opaque):
            return self._open(node)
        parts = list(map(self._split, node.args))
        varying = [factor for factor, rest in parts if rest is not ONE]
        if not varying:
            return node, ONE
        if node.is_Mul:
            factors, rests = zip(*parts, strict=True)
            return sympy.Mul(*factors), sympy.Mul(*rests)
        if node.is_Pow and node.exp.is_Integer:
            return parts[0][0] ** node.exp, parts[0][1] ** node.exp
        if (node.is_Pow or isinstance(node, Power)) and parts[1][1] is ONE:
            size, exponent = self._largest(varying), node.args[1]
            base = self._share(self._over(node.args[0], size))
            return node.func(size, exponent), node.func(base, exponent)
        if node.is_Add or isinstance(node, Magnitude | sympy.Abs | Extreme | sympy.atan2):
            # A constant in a min or a max is a limit, and tells nothing of the usual size.
            size = self._largest([factor for factor, _ in parts] if node.is_Add else varying)
            rest = self._share(node.func(*(self._over(part, size) for part in node.args)))
            return ONE if isinstance(node, sympy.atan2) else size, rest
        if isinstance(node, Where):
            size = self._largest([factor for factor, _ in parts[1:]])
            branches = (self._over(branch, size) for branch in node.args[1:])
            return size, self._share(Where(self.whole(node.args[0]), *branches))
        return ONE, self._share(node.func(*map(self.whole, node.args)))

    def _open(self, node: Expr) -> tuple[Expr, Expr]:
        """Splits a shared term, a sum over a loop, or a measure of a cluster."""
        if not depends_on(node, self._units):
            return node, ONE
        if isinstance(node, Shared):
            factor, rest = self._split(node.content)
            return factor, self._share(rest)
        if not isinstance(block := node.content, Loops):
            unit = LENGTH**2 if isinstance(node, SquaredGyration) else LENGTH
            return unit, self._share(node / unit)
        if block not in self._blocks:
            loops = tuple(map(_rescaled_loop, block.loops))
            self._blocks[block] = Loops(loops, block.x, block.slopes)
        return ONE, Entry(self._blocks[block], node.label, node.number)


def _rescaled_loop(loop: Loop) -> Loop:
    return Loop.over(_Rescaler(dict.fromkeys(loop.members, LENGTH)).whole(loop.term), loop.rows)


@lru_cache(maxsize=256)
def rescaled(routine: Routine, lengths: tuple[Expr, ...]) -> Routine:
    """Returns the same routine in the units LENGTH and DURATION. `lengths` are some inputs."""
    units = {symbol: ONE for group in routine.inputs for symbol in group}
    rescaler = _Rescaler(units | dict.fromkeys(lengths, LENGTH))
    return Routine(routine.inputs, list(map(rescaler.whole, routine.formulas)))
