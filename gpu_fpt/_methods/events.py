"""Killing and resetting. kernels/methods/events.h explains them."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, without_rounding
from gpu_fpt._methods.base import UNFINISHED, Crowd, Plan
from gpu_fpt._methods.streams import Streams
from gpu_fpt._system.equations import Equations

FUSE_ROWS = 2  # of a walker's memory in a kernel. NumPy's is in double precision, and needs one.


def _event_rates(equations: Equations, unit: Expr) -> Routine:
    return Routine([equations.x], [unit * without_rounding(rate) for rate in equations.rates])


def reaction_flags(equations: Equations) -> dict[str, int]:
    return {
        "EVENTS": len(equations.rates),
        "RESETS": equations.resets,
        "REACTIVE": bool(equations.reactivity),
    }


def reaction_routines(equations: Equations, unit: Expr) -> dict[str, Routine]:
    """`unit` is that of the walkers' clocks."""
    reactivities = equations.standard("reactivities") if equations.reactivity else Routine([()], [])
    return {"event_rates": equations.derived(_event_rates, unit), "reactivities": reactivities}


def sum_of(rates: Array) -> Array:
    return np.where((rates < 0).any(axis=0), -1, rates.sum(axis=0))


def uniform_for(streams: Streams, walkers: Array) -> Array:
    ahead = streams.subset(walkers)
    drawn = ahead.uniform()
    streams.follow(walkers, ahead)
    return drawn


class Events:
    """The fuse is the last row of a crowd's memory."""

    def __init__(self, plan: Plan) -> None:
        self.rates, self._targets = plan.bind("event_rates"), len(plan.system.target_names)
        self._killings = len(plan.system.equations.blueprint.killing)

    def light(self, crowd: Crowd) -> Array:
        fresh = np.flatnonzero(crowd.memory[-1] == 0)
        if fresh.size:
            ahead = crowd.streams.subset(fresh)
            crowd.memory[-1, fresh] = np.maximum(ahead.exponential(), tiny(crowd.x.dtype))
            crowd.streams.follow(fresh, ahead)
        return fresh

    def burn(self, crowd: Crowd, hazard: Array) -> tuple[Array, Array]:
        """The walkers whose fuse runs out, and what was left of it."""
        fired = np.flatnonzero(crowd.memory[-1] <= hazard)
        left = crowd.memory[-1, fired]
        crowd.memory[-1] -= hazard
        crowd.memory[-1, fired] = 0
        return fired, left

    def outcomes(self, rates: Array, share: Array) -> Array:
        """UNFINISHED for resetting."""
        event, below = np.zeros(len(share), np.int16), np.cumsum(rates, axis=0)
        for number in range(1, len(rates)):
            event[(below[number - 1] <= share) & (rates[number] > 0)] = number
        return np.where(event < self._killings, event + self._targets - self._killings, UNFINISHED)
