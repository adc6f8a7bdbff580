"""Rewrites ratios, products and logarithms of exponentials, so that no part overflows alone.

The slope of 1/(1 + exp(u)) is inf/inf once u passes 709, or 88 in single precision, though it is
all but zero. So such a part is taken apart as mantissa * exp(exponent), the exponents are added
up, and only then is exp evaluated. A sum has the exponent log(exp(a) + exp(b)), and its terms
have logistic weights. Both are smooth, so derivatives and interval bounds need no special care.
"""

import math
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import sympy

from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.symbolic import HALF, ONE, ZERO, Expr, LogAddExp, Logistic, Power, exact

_HIGHEST_POWER = 8  # of a logistic function; a higher one stays in the exponent


class _Scaled(NamedTuple):
    """The number mantissa * exp(exponent)."""

    mantissa: Expr
    exponent: Expr = ZERO


def _with_plain_signs(exponent: Expr) -> Expr:
    """Returns the exponent with one sign for each bracket, so that (a - x)/w cancels (x - a)/w."""
    terms = []
    for term in sympy.Add.make_args(exponent):
        factors = sympy.Mul.make_args(term)
        flips = [factor.is_Add and factor.could_extract_minus_sign() for factor in factors]
        pairs = zip(factors, flips, strict=True)
        terms.append((-1) ** sum(flips) * sympy.Mul(*(-f if flip else f for f, flip in pairs)))
    return sympy.Add(*terms)


def _exponentials(node: Expr) -> list[tuple[Expr, Expr]]:
    """Returns a function that is a sum of c exp(u) as the pairs (c, u), and any other as none."""
    if node.is_number or not node.args:
        return []
    u = node.args[-1]
    if isinstance(node, sympy.exp):
        return [(ONE, u)]
    if symbolic.has_fixed_base(node):
        return [(ONE, u * exact(math.log(node.args[0])))]
    if isinstance(node, symbolic.Expm1):
        return [(ONE, u), (-ONE, ZERO)]
    if isinstance(node, sympy.cosh | sympy.sinh):
        return [(HALF, u), (HALF if isinstance(node, sympy.cosh) else -HALF, -u)]
    return []


def _terms(exponent: Expr) -> frozenset[Expr]:
    """Returns the terms of an exponent without coefficients, and those inside its LogAddExps."""
    pairs = [term.as_coeff_Mul() for term in sympy.Add.make_args(exponent) if not term.is_number]
    inner = (u for n, term in pairs if n > 0 and isinstance(term, LogAddExp) for u in term.args)
    return frozenset(term for _, term in pairs).union(*map(_terms, inner))


def _is_power(node: Expr) -> bool:
    return bool(node.is_Pow or (isinstance(node, Power) and not symbolic.has_fixed_base(node)))


@lru_cache(maxsize=4096)
def _growth(node: Expr) -> frozenset[Expr]:
    """Returns the `_terms` of all the exponents with which a formula grows or falls."""
    if node.is_Add or node.is_Mul:
        return frozenset().union(*map(_growth, node.args))
    if _is_power(node):
        return _growth(node.args[0])
    return frozenset().union(*(_terms(_with_plain_signs(u)) for _, u in _exponentials(node)))


def _sum_of(parts: list[_Scaled]) -> _Scaled:
    """Adds up terms as a balanced tree."""
    if len(parts) == 1:
        return parts[0]
    (first, a), (second, b) = _sum_of(parts[: len(parts) // 2]), _sum_of(parts[len(parts) // 2 :])
    if first == -second:
        first *= sympy.tanh((a - b) / 2)
    elif first != second:
        first = first * Logistic(a - b) + second * Logistic(b - a)
    shift = a if a.is_number else b if b.is_number else ZERO
    return _Scaled(first, shift + LogAddExp(*sympy.ordered([a - shift, b - shift])))


def _added(terms: list[_Scaled]) -> _Scaled:
    """Returns a sum. The magnitude of each term's coefficient goes into its exponent."""
    alike: dict[Expr, list[Expr]] = defaultdict(list)
    for mantissa, exponent in terms:
        alike[exponent].append(mantissa)
    parts = []
    for exponent, mantissas in alike.items():
        number, rest = sympy.Add(*mantissas).as_coeff_Mul()
        if number != 0:
            size = exact(float(sympy.log(abs(number))))
            parts.append(_Scaled(sympy.sign(number) * rest, exponent + size))
    parts.sort(key=lambda part: sympy.default_sort_key(part.exponent.as_coeff_Add()[1]))
    return _sum_of(parts) if parts else _Scaled(ZERO)


def _multiplied(factors: list[_Scaled]) -> _Scaled:
    mantissas, exponents = zip(*factors, strict=True)
    return _Scaled(sympy.Mul(*mantissas), sympy.Add(*exponents))


def _taken_apart(node: Expr) -> _Scaled:
    """Returns a formula as a mantissa that holds no exponential, and an exponent."""
    if not _growth(node):
        return _Scaled(without_overflow(node))
    if node.is_Add:
        return _added(list(map(_taken_apart, node.args)))
    if node.is_Mul:
        return _multiplied(list(map(_taken_apart, node.args)))
    if _is_power(node):
        (mantissa, exponent), power = _taken_apart(node.args[0]), without_overflow(node.args[1])
        return _Scaled(ONE if mantissa == 1 else node.func(mantissa, power), power * exponent)
    pairs = _exponentials(node)
    terms = [_Scaled(c, _with_plain_signs(without_overflow(u))) for c, u in pairs]
    return _added(terms) if len(terms) > 1 else terms[0]


def _put_together(mantissa: Expr, exponent: Expr) -> Expr:
    """Returns mantissa * exp(exponent), with the cheaper logistic function where that fits."""
    sums = [term for term in sympy.Add.make_args(exponent) if isinstance(term, LogAddExp)]
    if len(sums) == 1:  # term by term, since two large exponents would cancel with rounding
        parts = (_put_together(ONE, exponent - sums[0] + own) for own in sums[0].args)
        return mantissa * sympy.Add(*parts)
    for term in sympy.Add.make_args(exponent):
        power, total = (-term).as_coeff_Mul()
        if not isinstance(total, LogAddExp) or power not in range(1, _HIGHEST_POWER + 1):
            continue
        a, b = total.args
        for count in range(power + 1):
            rest = exponent - term - count * a - (power - count) * b
            if _terms(rest).isdisjoint(_terms(a) | _terms(b)):
                mantissa *= Logistic(a - b) ** count * Logistic(b - a) ** (power - count)
                exponent = rest
                break
    return mantissa * symbolic.exponential(exponent)


def _product(factors: tuple[Expr, ...]) -> Expr | None:
    """Returns a product with its exponents added up, or None if no factor can offset another."""
    powers = (f for f in factors if _is_power(f) and not f.args[1].is_positive)
    divisors = frozenset().union(*map(_growth, powers))

    def takes_part(factor: Expr) -> bool:
        base = factor.args[0] if _is_power(factor) else factor
        return not divisors.isdisjoint(_growth(base)) if base.is_Add else bool(_growth(base))

    chosen = list(filter(takes_part, factors))
    if not divisors and len(chosen) < 2:
        return None
    others = (without_overflow(factor) for factor in factors if factor not in chosen)
    return sympy.Mul(*others, _put_together(*_multiplied(list(map(_taken_apart, chosen)))))


@lru_cache(maxsize=4096)
def without_overflow(node: Expr) -> Expr:
    """Returns the same formula. Exponentials that cannot offset each other stay as they are."""
    if node.is_number or not node.args:
        return node
    if isinstance(node, sympy.log | symbolic.Log1p) and _growth(inner := node.args[0]):
        mantissa, exponent = _taken_apart(inner if isinstance(node, sympy.log) else 1 + inner)
        if not mantissa.is_number or mantissa > 0:
            return sympy.log(mantissa) + exponent
    if (node.is_Mul or _is_power(node)) and (
        (product := _product(sympy.Mul.make_args(node))) is not None
    ):
        return product
    arguments = tuple(map(without_overflow, node.args))
    return node if arguments == node.args else node.func(*arguments)
