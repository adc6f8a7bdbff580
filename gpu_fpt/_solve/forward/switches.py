"""Finds the places at which the fields of a 1-D problem jump or have a kink.

A node on each of them keeps the discretisation at second order.
"""

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ONE, ZERO, Expr, depends_on
from gpu_fpt._landscape.search.smooth_pieces import Segments, smooth_pieces
from gpu_fpt._system.equations import KINKS, Equations
from gpu_fpt._system.system import System

_MOST_BRANCHES = 16
_NARROWEST = 4.0**-16  # of an interval, in each of two searches


def switch_functions(equations: Equations) -> list[Expr]:
    """Returns step functions that change their value wherever a field jumps or has a kink."""
    pushes = equations.drift if equations.is_ito else equations.energy_fields
    fields = [ONE * field for field in [*pushes, *equations.diffusion, *equations.rates]]
    nodes = {node for f in fields if not f.has(symbolic.Lookup) for node in f.atoms(*KINKS)}

    def step(node: Expr) -> Expr:
        if isinstance(node, symbolic.Floor):
            return node
        is_pair = isinstance(node, symbolic.Extreme)
        return symbolic.Sign(node.args[0] - node.args[1] if is_pair else node.args[0])

    return sorted(set(map(step, nodes)), key=sympy.default_sort_key)


def _zeros(level: Expr, x: Expr) -> list[Expr] | None:
    """Returns places among which are all the zeros of `level`, if it is made of straight pieces."""
    pending = [level]
    places: list[Expr] = []
    for _ in range(2 * _MOST_BRANCHES):
        if not pending:
            return places
        level = pending.pop()
        kinks = [k for k in level.atoms(symbolic.Magnitude, symbolic.Extreme) if k.has(x)]
        if kinks:
            kink = min(kinks, key=sympy.default_sort_key)
            branches = kink.args if len(kink.args) == 2 else (kink.args[0], -kink.args[0])
            pending += [level.xreplace({kink: branch}) for branch in branches]
        elif not level.is_polynomial(x) or level.diff(x).has(x):
            return None
        elif level.has(x):
            places.append(-level.xreplace({x: ZERO}) / level.diff(x))
    return None


def moving_switches(equations: Equations) -> tuple[list[Expr], bool]:
    """Returns the place of each jump or kink that moves, and whether all were located."""
    x = equations.x[0]
    steps = [step for step in switch_functions(equations) if step.has(x) and is_timed(step)]
    found = [_zeros(s.args[0], x) if isinstance(s, symbolic.Sign) else None for s in steps]
    places = dict.fromkeys(place for some in found for place in some or ())
    return list(places), all(some is not None for some in found)


def _fixed_steps(equations: Equations) -> Routine:
    """Compiles the step functions that depend on the position alone."""
    steps = switch_functions(equations)
    fixed = [step for step in steps if depends_on(step, equations.x) and not is_timed(step)]
    return Routine([equations.x], fixed)


def fixed_switches(system: System, low: float, high: float, most: int) -> Array | None:
    """Returns the jumps and kinks between two places, or None if there are more than `most`."""
    routine, intervals = system.equations.derived(_fixed_steps), np.array([[low], [high]])
    for _ in range(2):
        if not (routine.outputs and intervals.size):
            return np.zeros(0)
        segments = Segments(*(np.array([end, 0 * end]) for end in intervals))
        floors = np.zeros(len(routine.outputs))
        pieces = smooth_pieces(system, routine, segments, floors, _NARROWEST)
        ends = [segments.at(pieces.segment, end)[0] for end in (pieces.low, pieces.high)]
        lows, highs = np.sort(np.array(ends)[:, pieces.is_sharp])
        is_apart = lows[1:] > highs[:-1] + (highs - lows)[1:]
        if is_apart.sum() >= most or len(lows) > 1e5:
            return None
        if len(lows):
            lows, highs = lows[np.append(True, is_apart)], highs[np.append(is_apart, True)]
        intervals = np.array([lows, highs])
    return np.asarray(intervals.mean(axis=0))
