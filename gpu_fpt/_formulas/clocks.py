"""The time in a formula.

A float cannot tell the phase of sin(ω t) after a million steps. So an angle that grows evenly has a
clock of its own, which counts turns and may drop the whole ones.
"""

from collections.abc import Collection

import sympy

from gpu_fpt._formulas.symbolic import ONE, ZERO, Expr, depends_on, symbols

CLOCKS = symbols("clock", 33)
TIME = CLOCKS[0]
NUMBER_OF_CLOCK = {clock: number for number, clock in enumerate(CLOCKS)}


def is_timed(formula: Expr) -> bool:
    return depends_on(ONE * formula, CLOCKS)


class Clocks:
    """Clock j reads `rates[j]` times the time. `constants` are the symbols that a rate may hold."""

    def __init__(self, constants: Collection[Expr]) -> None:
        self.rates, self._constants = [ONE], frozenset(constants)

    def within_period(self, angle: Expr, period: Expr) -> Expr:
        """Returns the same angle up to whole periods, on a clock of its own if it grows evenly."""
        if not depends_on(angle, [TIME]) or not angle.is_polynomial(TIME):
            return angle
        rate = angle.diff(TIME) / period
        if not rate.free_symbols <= self._constants:
            return angle
        if rate not in self.rates[1:]:
            if len(self.rates) == len(CLOCKS):
                return angle
            self.rates.append(rate)
        return angle.xreplace({TIME: ZERO}) + period * CLOCKS[self.rates.index(rate, 1)]

    def derivative(self, formula: Expr) -> Expr:
        pairs = zip(self.rates, CLOCKS, strict=False)
        return sympy.Add(*(rate * (ONE * formula).diff(clock) for rate, clock in pairs))
