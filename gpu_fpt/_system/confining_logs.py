"""Logarithms that confine walkers, as -log(1 - r²) does in a FENE bond.

Beyond its pole such a term has no value. The formula of its slope has one, and points away from
where walkers belong, so a step that overshoots the pole would lose its walker.
"""

from collections.abc import Set

import sympy

from gpu_fpt._formulas.symbolic import ONE, Expr, Log1p, Magnitude, Primitive, Where, split_off

_LEAST_STRENGTH = 0.999999  # in kT. By Feller's test, walkers reach the pole of a weaker term.


class _ConfiningLog(Primitive):
    """The logarithm, with a slope that keeps its sign beyond the pole."""

    operation = "log"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.args[0].diff(symbol) / Magnitude(self.args[0])


class _ConfiningLog1p(Primitive):
    operation = "log1p"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return self.args[0].diff(symbol) / Magnitude(1 + self.args[0])


def with_confining_logs(energy: Expr, fixed: Set[Expr], scale: Expr = ONE) -> Expr:
    """Returns the same energy, with a force that leads back from beyond each confining pole.

    `fixed` holds the symbols that are the same at every point, and `scale` converts to kT.
    """
    if energy.is_Add:
        return sympy.Add(*(with_confining_logs(term, fixed, scale) for term in energy.args))
    factor, rest = split_off(sympy.Mul, energy, energy.free_symbols - fixed)
    if factor != 1:
        inner = with_confining_logs(rest, fixed, scale * factor)
        return energy if inner == rest else factor * inner
    if not isinstance(energy, sympy.log | Log1p) or scale.is_nonnegative:
        return energy
    argument, is_shifted = energy.args[0], isinstance(energy, Log1p)
    if (argument + int(is_shifted)).is_nonnegative:
        return energy
    confining = (_ConfiningLog1p if is_shifted else _ConfiningLog)(argument)
    return Where(-scale - _LEAST_STRENGTH, confining, energy)
