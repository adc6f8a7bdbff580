"""Keeps a surface from jumping within a step.

A step finds its crossings from the gaps at its two ends, as if each surface moved steadily between
them. A slab that jumps would then sweep up every walker on its way. So would one that moves along a
periodic axis, when its image nearest to a walker on the far side changes.

A switch is the condition of a `where`, or the value of a `sign` or `floor`, that depends on t and
not on x. Each keeps its value from the start of a step while crossings are sought. A walker that a
target jumps onto is absorbed at the end of that step.
"""

import sympy

from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.clocks import CLOCKS, is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Where, depends_on
from gpu_fpt._regions.geometry import alternatives
from gpu_fpt._system.equations import JUMPS, Equations


def _switch(equations: Equations, node: Expr) -> Expr | None:
    """Returns what to hold so that a node cannot jump in time, or None if it does not."""
    if not isinstance(node, JUMPS):
        return None
    switch = node.args[0] if isinstance(node, Where) else node
    return switch if is_timed(switch) and not depends_on(switch, equations.x) else None


def _may_sweep(equations: Equations) -> bool:
    """Tells whether a target could jump past a walker.

    One with a single surface and no periodic image cannot: a walker that it crosses is inside.
    """
    geometry = equations.geometry
    levels = dict(zip(geometry.surfaces, geometry.levels(), strict=True))
    parts = (geometry.surfaces_of(part) for own in geometry.targets for part in alternatives(own))
    return any(
        _switch(equations, node) is not None
        for surfaces in parts
        for surface in surfaces
        if len(surfaces) > 1 or surface.centres
        for node in levels[surface].atoms(*JUMPS)
    )


def _switches_in(equations: Equations, gaps: Routine) -> dict[Expr, Expr]:
    """Returns the switch of each node of the gaps that has to be held, in a fixed order."""
    if not (equations.is_timed and _may_sweep(equations)):
        return {}
    nodes = {node for gap in gaps.formulas for node in gap.atoms(*JUMPS)}
    found = {node: _switch(equations, node) for node in sorted(nodes, key=sympy.default_sort_key)}
    held = {node: switch for node, switch in found.items() if switch is not None}
    # A periodic clock, as of t % period, jumps too when it drops a whole turn.
    return held | {clock: clock for clock in CLOCKS[1:] if any(node.has(clock) for node in held)}


def switches(equations: Equations, gaps: Routine) -> Routine:
    """Returns the routine of the switches at the start of a step. It is empty if none is held."""
    at_x = dict(zip(equations.geometry.anchor, equations.x, strict=True))
    own = [switch.xreplace(at_x) for switch in _switches_in(equations, gaps).values()]
    return Routine([equations.x if own else ()], own)


def held_gaps(equations: Equations, gaps: Routine) -> Routine:
    """Returns the routine of the `gaps`, with the values of `switches` as its last input."""
    if not (nodes := _switches_in(equations, gaps)):
        return Routine([()] * 3, [])
    values = dict(zip(nodes, symbolic.symbols("held", len(nodes)), strict=True))

    def held(node: Expr) -> Expr:
        if node not in values:
            return node.func(*map(held, node.args)) if node.has(*nodes) else node
        if node in CLOCKS:  # this restores a dropped turn; a step is under half a turn
            return node - symbolic.Floor(node - values[node] + symbolic.HALF)
        if isinstance(node, Where):
            return Where(values[node], *map(held, node.args[1:]))
        return values[node]

    return Routine([*gaps.inputs, tuple(values.values())], list(map(held, gaps.formulas)))
