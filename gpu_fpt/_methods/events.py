"""Killing and resetting. kernels/methods/events.h explains them."""

from typing import TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.routine import Routine, empty_routine
from gpu_fpt._formulas.symbolic import Expr, without_rounding
from gpu_fpt._methods.base import UNFINISHED, Plan, WalkerState
from gpu_fpt._methods.streams import Streams
from gpu_fpt._system.equations import Equations

_Substitution: TypeAlias = tuple[tuple[Expr, Expr], ...]
HAZARD_ROWS = 2  # of a walker's memory in a kernel. NumPy's is in double precision, and needs one.


def _event_rates(equations: Equations, unit: Expr, moved: _Substitution) -> Routine:
    rates = [without_rounding(rate).xreplace(dict(moved)) for rate in equations.rates]
    return Routine([equations.x], [unit * rate for rate in rates])


def reaction_flags(equations: Equations) -> dict[str, int]:
    return {
        "EVENTS": len(equations.rates),
        "RESETS": equations.resets,
        "REACTIVE": bool(equations.reactivity),
    }


def reaction_routines(
    equations: Equations, unit: Expr, moved: _Substitution = ()
) -> dict[str, Routine]:
    """Returns the routines of the rates, in the clocks' `unit` of time, and the reactivities.

    `moved` pairs each coordinate with the one at which the rates are read in its place.
    """
    reactivities = equations.standard("reactivities") if equations.reactivity else empty_routine(1)
    return {
        "event_rates": equations.derived(_event_rates, unit, moved),
        "reactivities": reactivities,
    }


def sum_of(rates: Array) -> Array:
    """Returns the total rate, or -1 where any rate is negative."""
    return np.where((rates < 0).any(axis=0), -1, rates.sum(axis=0))


class Events:
    """Decides when killing and resetting happen.

    Each walker has a hazard budget, an exponential variate in the last row of its memory. An event
    happens when the integral of the rates along its path has used that up.
    """

    def __init__(self, plan: Plan) -> None:
        self.rates, self._targets = plan.bind("event_rates"), len(plan.system.target_names)
        self._killings = len(plan.system.equations.blueprint.killing)

    def draw_budgets(self, state: WalkerState) -> Array:
        """Gives a budget to the walkers that have just started or been reset, and returns them."""
        fresh = np.flatnonzero(state.memory[-1] == 0)
        if fresh.size:
            drawn = state.streams.draw_for(fresh, Streams.exponential)
            state.memory[-1, fresh] = np.maximum(drawn, tiny(state.x.dtype))
        return fresh

    def spend(self, state: WalkerState, hazard: Array) -> tuple[Array, Array]:
        """Subtracts `hazard`. Returns the walkers whose budget runs out, and what they had."""
        fired = np.flatnonzero(state.memory[-1] <= hazard)
        left = state.memory[-1, fired]
        state.memory[-1] -= hazard
        state.memory[-1, fired] = 0
        return fired, left

    def outcomes(self, rates: Array, draw: Array) -> Array:
        """Returns the outcome of the event whose rate `draw` falls in; UNFINISHED for a reset."""
        event, below = np.zeros(len(draw), np.int16), np.cumsum(rates, axis=0)
        for number in range(1, len(rates)):
            event[(below[number - 1] <= draw) & (rates[number] > 0)] = number
        return np.where(event < self._killings, event + self._targets - self._killings, UNFINISHED)
