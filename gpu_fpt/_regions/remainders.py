"""Restates bounds on a remainder, such as 0.2 <= x % 1.5 <= 0.4, with a cosine.

A bound holds where its level, a function of x, is at most zero. A remainder jumps once a period.
Both bounds' levels change sign there, so a walker that crosses the jump would seem to touch the
region. The cosine selects the same points, and has no jump. Bounds are joined only if they do not
depend on position, and stand in the same `and`.
"""

import sympy

from gpu_fpt._formulas.parsing import Below, Both, Condition, Either, join
from gpu_fpt._formulas.symbolic import ONE, ZERO, Expr, Floor, Least, Most, Where, depends_on

_ROUNDING = 1e-12  # relative: what may be left of a coefficient that cancels


def _as_bound(part: Condition, x: tuple[Expr, ...]) -> tuple[Expr, Expr, Expr] | None:
    """Reads a condition as a bound on the fractional part of some q(x), if it is one.

    Returns q, and the least and the most that its fractional part may be.
    """
    if not isinstance(part, Below):
        return None
    floors = [node for node in (ONE * part.level).atoms(Floor) if depends_on(node, x)]
    if len(floors) != 1:
        return None
    q, fraction = floors[0].args[0], sympy.Dummy()
    level = part.level.xreplace({floors[0]: q - fraction}).expand()
    slope = level.coeff(fraction)
    if slope == 0 or depends_on(slope, x):
        return None
    # Solve level = 0 for the fraction. Beyond rounding, the result must hold neither it nor x.
    terms = sympy.Add.make_args((fraction - level / slope).expand())
    scale = max(abs(term.as_coeff_Mul()[0]) for term in sympy.Add.make_args(q.expand()))
    varying = [term for term in terms if depends_on(term, [*x, fraction])]
    if any(term.has(fraction) and abs(term.as_coeff_Mul()[0]) > _ROUNDING for term in varying):
        return None
    if any(abs(term.as_coeff_Mul()[0]) > _ROUNDING * scale for term in varying if term.has(*x)):
        return None
    bound = sympy.Add(*(term for term in terms if term not in varying))
    # A positive slope gives an upper bound, and a negative one a lower bound.
    return q, Where(slope, ZERO, bound), Where(slope, bound, ONE)


def without_remainders(region: Condition, x: tuple[Expr, ...]) -> Condition:
    """Returns the same region, with the bounds on each remainder joined into one on a cosine."""
    if isinstance(region, Either):
        return join(Either, [without_remainders(part, x) for part in region.parts])
    kept: list[Condition] = []
    bounds: dict[Expr, tuple[list[Expr], list[Expr]]] = {}
    for part in region.parts if isinstance(region, Both) else [region]:
        if found := _as_bound(part, x):
            lows, highs = bounds.setdefault(found[0], ([ZERO], [ONE]))
            lows.append(found[1])
            highs.append(found[2])
        else:
            kept.append(part if isinstance(part, Below) else without_remainders(part, x))
    for q, (lows, highs) in bounds.items():
        low, high = Most.of(lows), Least.of(highs)
        width = high - low
        if width.is_number and width < 0:
            return Either(())
        # The fraction is within the bounds where cos(2π (q - their middle)) >= cos(π width). That
        # is even in the width, so a negative width needs a condition of its own.
        kept.append(Below(sympy.cos(sympy.pi * width) - sympy.cos(sympy.pi * (2 * q - low - high))))
        kept += [] if width.is_number else [Below(-width)]
    return join(Both, kept)
