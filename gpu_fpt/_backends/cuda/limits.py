"""How much work a launch may hold.

A GPU that drives a display ends a launch after two seconds. The first launches are sized by
bounds, which are meant to be too long for any supported card, and later ones by the clock. No
result depends on either. Work comes in turns: in one, each thread takes a step of each of its
method's phases.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._formulas.routine import Routine
from gpu_fpt._methods.base import Plan

WATCHDOG_SECONDS = 2.0
LAUNCH_SECONDS = 0.1  # the aim, which leaves room for the launches of several engines to overlap
UNTIMED_MARGIN = 4  # for steps that take far longer than most, such as those that meet a wall
_MOST_GROWTH = 4  # from one launch to the next
_WARPS = 4  # in a block
_SIMPLE = {"input", "inputs", "entry", "constant", "literal", "add", "sub", "mul", "neg"}
_FUNCTION = 20  # instructions in any other operation
_STEP, _AXIS = 200, 40  # instructions of a method itself: in any step, and for each axis
_EVALUATIONS = 3  # of each routine in a step
_MOST_AXES_IN_REGISTERS = 32  # as in kernels/numbers/cuda_types.h
# Seconds for one instruction. A lone warp waits for each result. Many warps share a
# multiprocessor's arithmetic units, or the memory that holds their arrays. A consumer card has
# only two units for double precision in a multiprocessor.
_LONE_WARP = 10e-9
_EACH_WARP_IN_REGISTERS, _EACH_WARP_IN_MEMORY, _EACH_WARP_IN_DOUBLE = 0.5e-9, 4e-9, 16e-9


def growth(seconds: float, goal: float) -> float:
    """Returns by what factor to change work that took `seconds`, so that it takes `goal`."""
    return min(goal / max(seconds, 1e-6), _MOST_GROWTH)


def _instructions(routine: Routine) -> int:
    """Returns about how many instructions a routine runs, with every pass through its loops."""
    total = 0
    for operation in routine.operations:
        if operation.name == "loops":
            for loop, term in operation.detail.loops:
                total += len(loop.rows) * (_instructions(term) + 2 * loop.width)
        else:
            total += 1 if operation.name in _SIMPLE else _FUNCTION
    return total


class TurnCost(NamedTuple):
    """Bounds the time of a turn."""

    instructions: int
    seconds_per_warp: float  # of each instruction

    @classmethod
    def of(cls, plan: Plan) -> "TurnCost":
        """Returns the cost of a plan. Only what shapes the kernel's text enters it."""
        axes = plan.system.dimension
        formulas = _EVALUATIONS * sum(map(_instructions, plan.routines.values()))
        seconds = (
            _EACH_WARP_IN_MEMORY if axes > _MOST_AXES_IN_REGISTERS else _EACH_WARP_IN_REGISTERS
        )
        if plan.dtype == np.float64:
            seconds = _EACH_WARP_IN_DOUBLE
        return cls(plan.phases * (_STEP + _AXIS * axes + formulas), seconds)

    def seconds(self, blocks: int) -> float:
        """Returns the bound for this many blocks on each multiprocessor."""
        return self.instructions * max(_LONE_WARP, blocks * _WARPS * self.seconds_per_warp)

    def blocks_under_watchdog(self, most: int) -> int:
        """Returns how many blocks a multiprocessor may have, up to `most`. It is 0 if none.

        A turn may take half the watchdog's time. The rest is for other engines' short launches.
        """
        fitting = (n for n in range(most, 0, -1) if self.seconds(n) <= WATCHDOG_SECONDS / 2)
        return next(fitting, 0)
