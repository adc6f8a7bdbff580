"""Formulas in a unit of length of their own, for single precision.

In metres, (σ/r)¹² is a number near 1, but SymPy keeps σ¹² and r⁻¹² apart and neither fits a float.
"""

from collections.abc import Sequence
from functools import cache

import sympy

from gpu_fpt._formulas.opaque import Entry, Loop, Shared, sharing, total
from gpu_fpt._formulas.symbolic import ZERO, Expr, Lookup, Search, constant, depends_on, split_off

LENGTH = constant("unit_of_length")
_PLAIN = 1e4  # a factor that is further from 1 has a unit


def rescaled(formula: Expr, x: Sequence[Expr]) -> Expr:
    """Returns the same formula, with lengths in the unit LENGTH.

    Powers of LENGTH join the constants, which are worked out in double precision.
    """
    share, variables = sharing("rescaled"), frozenset(x)

    def whole(node: Expr) -> Expr:
        degree, rest = split(node)
        return LENGTH**degree * rest

    def has_no_unit(term: Expr) -> bool:
        factor = split_off(sympy.Mul, term, variables)[0]
        return bool(factor.is_number and 1 / _PLAIN < abs(factor) < _PLAIN)

    @cache
    def split(node: Expr) -> tuple[Expr, Expr]:
        """Returns the power of LENGTH that the node holds, and the rest."""
        if not depends_on(node, variables) or isinstance(node, Lookup | Search):
            return ZERO, node
        if node in variables:
            return sympy.S.One, share(node / LENGTH)
        if isinstance(node, Shared):
            degree, rest = split(node.content)
            return degree, share(rest)
        if isinstance(node, Entry):
            loops = [Loop.over(rescaled(o.term, o.members), o.rows) for o in node.content.loops]
            return ZERO, total(loops, tuple(x))
        degrees, parts = zip(*map(split, node.args), strict=True)
        if node.is_Mul:
            return sum(degrees), sympy.Mul(*parts)
        if node.is_Pow and node.exp.is_Rational:
            return degrees[0] * node.exp, parts[0] ** node.exp
        pairs = zip(degrees, parts, strict=True)
        varying = [(own, part) for own, part in pairs if depends_on(part, variables)]
        degree = varying[0][0]
        if node.is_Add and all(own == degree and has_no_unit(part) for own, part in varying):
            return degree, sympy.Add(*(whole(term) / LENGTH**degree for term in node.args))
        if node.func is sympy.atan2 and degrees[0] == degrees[1]:
            return ZERO, sympy.atan2(*parts)
        return ZERO, node.func(*map(whole, node.args))

    return whole(sympy.S.One * formula)
