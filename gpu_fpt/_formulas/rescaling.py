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
    """The same formula. Powers of LENGTH join the constants, which are worked out in double."""
    share, variables = sharing("rescaled"), frozenset(x)

    def whole(node: Expr) -> Expr:
        degree, rest = split(node)
        return LENGTH**degree * rest

    def has_no_unit(term: Expr) -> bool:
        factor = split_off(sympy.Mul, term, variables)[0]
        return bool(factor.is_number and 1 / _PLAIN < abs(factor) < _PLAIN)

    @cache
    def split(node: Expr) -> tuple[Expr, Expr]:
        """The power of LENGTH that it holds, and the rest."""
        if not depends_on(node, variables) or isinstance(node, Lookup | Search):
            return ZERO, node
        if node in variables:
            return sympy.S.One, share(node / LENGTH)
        if isinstance(node, Shared):
            degree, rest = split(node.content)
            return degree, share(rest)
        if isinstance(node, Entry):
            loops = node.content.loops
            return ZERO, total(
                [Loop.over(rescaled(o.term, o.members), o.rows) for o in loops], tuple(x)
            )
        degrees, parts = zip(*map(split, node.args), strict=True)
        if node.is_Mul:
            return sum(degrees), sympy.Mul(*parts)
        if node.is_Pow and node.exp.is_Rational:
            return degrees[0] * node.exp, parts[0] ** node.exp
        varying = [
            pair for pair in zip(degrees, parts, strict=True) if depends_on(pair[1], variables)
        ]
        degree = varying[0][0]
        if node.is_Add and all(own == degree and has_no_unit(part) for own, part in varying):
            return degree, sympy.Add(*(whole(term) / LENGTH**degree for term in node.args))
        if node.func is sympy.atan2 and degrees[0] == degrees[1]:
            return ZERO, sympy.atan2(*parts)
        return ZERO, node.func(*map(whole, node.args))

    return whole(sympy.S.One * formula)
