"""The clocks of a walker whose steps have a fixed length. The kernel is kernels/methods/clock.h.

It counts its steps in three digits, each exact in a float, and reads every clock from those.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Floor, constant, symbols
from gpu_fpt._methods.base import Plan
from gpu_fpt._system.equations import Equations

DT = constant("dt")
DIGITS, _BASE = 3, 1024


def _fraction(turns: Expr) -> Expr:
    return turns - Floor(turns + sympy.S.Half)


def step_count(digits: Sequence[Expr], unit: Expr = 1) -> Expr:
    return sympy.Add(*(digit * unit * _BASE**place for place, digit in enumerate(digits)))


def turns_after(equations: Equations, digits: Sequence[Expr], lag: Expr = 0) -> list[Expr]:
    """Returns the phase of each periodic clock, in turns, at the time steps * dt - `lag`."""
    places = [(digit, DT * _BASE**place) for place, digit in enumerate(digits)]
    return [
        _fraction(sympy.Add(*(n * _fraction(rate * unit) for n, unit in places), -rate * lag))
        for rate in equations.clocks.rates[1:]
    ]


def read_clocks(equations: Equations) -> Routine:
    digits = symbols("digit", DIGITS)
    clocks = [step_count(digits, DT), *turns_after(equations, digits)]
    return Routine([digits], clocks * equations.is_timed)


def clock_ticks(equations: Equations) -> Routine:
    return Routine([], [DT * rate for rate in equations.clocks.rates] * equations.is_timed)


def _digits_of(steps: Array) -> Array:
    rest, low = np.divmod(steps, _BASE)
    high, middle = np.divmod(rest, _BASE)
    return np.array([low, middle, high])


def counted_on(digits: Array) -> Array:
    steps = _BASE ** np.arange(DIGITS, dtype=float) @ digits + 1
    return _digits_of(steps).astype(digits.dtype)


def readings(plan: Plan, values: Mapping[Expr, float], steps: Array, dtype: Any) -> Array:
    read = plan.system.bind(plan.routines["read_clocks"], dtype, values)
    return read(_digits_of(steps).astype(dtype))
