"""Diffusion along one coordinate, as formulas that can be transformed and evaluated."""

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy

S, T, VARIED = sympy.symbols("S T a", real=True)  # the coordinate, the time and a parameter
ZERO, ONE = sympy.S.Zero, sympy.S.One


class Where(sympy.Function):
    """`Where(level, a, b)` is a where the level is negative, and b elsewhere."""

    @classmethod
    def eval(cls, level, a, b):
        if a == b:
            return a
        return (a if level < 0 else b) if level.is_number else None

    def _eval_derivative(self, symbol):
        level, a, b = self.args
        return Where(level, a.diff(symbol), b.diff(symbol))


def function_of(symbols, formula):
    """Returns the formula as a function of arrays."""
    where = {"Where": lambda level, a, b: np.where(level < 0, a, b)}
    function = sympy.lambdify(symbols, formula, [where, "numpy"], docstring_limit=0)
    return lambda *arrays: function(*arrays) + np.zeros(np.broadcast(*arrays).shape)


class Incompatible(Exception):
    """The choices that were drawn cannot go together."""


def require(condition):
    if not condition:
        raise Incompatible


@dataclass(frozen=True)
class Line:
    """dS = (push - D U' + D') dt + sqrt(2 D) dW, from `low` to the target "far" at `high`."""

    starts: tuple
    energy: sympy.Expr = ZERO
    diffusion: sympy.Expr = ONE
    push: sympy.Expr = ZERO
    low: sympy.Expr = ZERO
    high: sympy.Expr = ONE
    # What is at `low`: a "wall"; the target "near"; on a ring, the other side of "far"; or, if it
    # is "open", nothing but an energy that no walker reaches.
    low_end: str = "wall"
    period: float | None = None
    reactivity: sympy.Expr | None = None  # of "far"
    killing: sympy.Expr = ZERO
    resetting: sympy.Expr = ZERO  # which does not reset the time
    opens: float = 0.0  # until this time "far" is a wall
    deadline: float = math.inf  # at this time the target "late" takes every walker
    values: tuple = (0.0,)  # of the parameter, by walker
    marks: tuple = ()  # places where a field jumps or changes quickly
    switches: tuple = ()  # times at which a formula jumps

    def with_clock(self, clock):
        """Returns the line whose walkers have aged by `clock` at the time T."""
        require(self.reactivity is None)  # which cannot depend on time
        pace = clock.diff(T)
        rates = ("diffusion", "push", "killing", "resetting")
        return replace(self, **{name: pace * getattr(self, name) for name in rates})

    def mapped(self, forward, inverse):
        """Returns the line in the coordinate `forward`, by Itô's formula. Both may hold T."""

        def moved(formula):
            return formula.xreplace({S: inverse})

        stretch, reactivity = forward.diff(S), self.reactivity
        has_wall = self.low_end == "wall" or reactivity is not None or self.opens
        require(not (forward.has(T) and (has_wall or self.resetting)))  # which could not move too
        require(not self.period or stretch == 1)
        if reactivity is not None:
            reactivity *= stretch.subs(S, self.high)
        slope = inverse.diff(S)
        return replace(
            self,
            starts=tuple(float(forward.subs({S: start, T: 0})) for start in self.starts),
            energy=moved(self.energy) - (sympy.log(slope) if slope.has(S) else 0),
            diffusion=moved(self.diffusion) / slope**2,
            push=moved(self.push) / slope + moved(forward.diff(T)),
            low=forward.subs(S, self.low),
            high=forward.subs(S, self.high),
            reactivity=reactivity,
            killing=moved(self.killing),
        )
