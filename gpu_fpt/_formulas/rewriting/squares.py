"""Completes the squares in an expanded quadratic, to avoid cancellation.

Near x = 3.7, the terms of x**2 - 7.4*x + 13.69 cancel, and rounding leaves a number that may be
negative. Its root is then NaN, at the very centre of a well.
"""

import itertools
import sys
from collections import defaultdict

import sympy

from gpu_fpt._formulas.symbolic import Expr, exact

_MOST_TERMS = 64
_ROUNDING = 16 * sys.float_info.epsilon


def _is_quadratic(monomial: Expr) -> bool:
    powers = monomial.as_powers_dict() if monomial != 1 else {}
    is_plain = all(base.is_Symbol and power in (1, 2) for base, power in powers.items())
    return is_plain and sum(powers.values()) <= 2


def completed_squares(formula: Expr) -> Expr:
    """Returns a sum with its quadratic part as a sum of squares, if it is one and is not yet."""
    if not formula.is_Add or len(formula.args) > _MOST_TERMS:
        return formula
    left: dict[Expr, float] = defaultdict(float)  # the coefficient of each monomial
    others, is_changed = [], False
    for term in formula.args:
        number, monomial = term.as_coeff_Mul()
        if _is_quadratic(monomial):
            left[monomial] = float(number)
        else:
            others.append(term)
    sizes = defaultdict(float, {monomial: abs(number) for monomial, number in left.items()})
    # In reverse order, so that coordinates come before parameters.
    for x in sorted(formula.free_symbols, key=str, reverse=True):
        weight = left.pop(x**2, 0.0)
        linear = {m / x: left.pop(m) for m in list(left) if m.has(x)}
        if weight < 0 or (linear and not weight):
            return formula
        shift = {monomial: number / (2 * weight) for monomial, number in linear.items()}
        others.append(exact(weight) * sympy.Add(x, *(exact(n) * m for m, n in shift.items())) ** 2)
        for (first, a), (second, b) in itertools.product(shift.items(), repeat=2):
            left[first * second] -= weight * a * b
            sizes[first * second] += abs(weight * a * b)
        left = defaultdict(float, {m: n for m, n in left.items() if abs(n) > _ROUNDING * sizes[m]})
        is_changed |= bool(shift)
    rest = left[sympy.S.One]
    return sympy.Add(*others, exact(rest)) if is_changed and rest >= 0 else formula
