"""Tells from a formula whether it could be undefined or enormous just beyond a boundary.

Only such problems pay for the care that a step then needs.
"""

from collections.abc import Iterable
from functools import lru_cache

import sympy

from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.symbolic import ONE, Expr, depends_on
from gpu_fpt._system.equations import Equations

# With these and whole powers, a formula is finite everywhere and grows no faster than a power.
_TAME = (
    *(sympy.Symbol, sympy.Add, sympy.Mul, sympy.sin, sympy.cos, sympy.tanh, sympy.atan, sympy.erf),
    *(symbolic.Magnitude, symbolic.Extreme, symbolic.Sign, symbolic.Polynomial),
)


def _is_tame(node: Expr) -> bool:
    """Also allows a Gaussian, and a power or the log of what is positive, such as 1 + x**2."""
    if isinstance(node, sympy.exp):
        return bool(node.args[0].is_nonpositive)
    if node.is_Pow and node.exp.is_Integer and node.exp > 0:
        return True
    if isinstance(node, sympy.log) or (node.is_Pow and node.exp.is_Number):
        return bool(node.args[0].is_positive)
    return isinstance(node, _TAME)


def may_be_singular(equations: Equations, formulas: Iterable[Expr]) -> bool:
    """Tells whether any formula holds a root, a quotient, an exponential or the like, of x."""
    seen: set[Expr] = set()
    waiting = [ONE * formula for formula in formulas]
    while waiting:
        if (node := waiting.pop()) in seen or not depends_on(node, equations.x):
            continue
        seen.add(node)
        if not _is_tame(node):
            return True
        waiting += node.args
    return False


@lru_cache(maxsize=128)
def has_singular_noise(equations: Equations) -> bool:
    """Tells whether D or the noise may be singular. A table is continued beyond its ends."""
    formulas = [part for part in equations.noise_formulas if not part.has(symbolic.Lookup)]
    return may_be_singular(equations, formulas)


@lru_cache(maxsize=128)
def has_singular_drift(equations: Equations) -> bool:
    """Tells whether the Itô drift may be singular, which D makes it if D is."""
    if equations.particles:
        return True
    fields = equations.drift if equations.is_ito else equations.energy_fields
    formulas = [part for part in fields if not (ONE * part).has(symbolic.Lookup)]
    return may_be_singular(equations, formulas) or has_singular_noise(equations)
