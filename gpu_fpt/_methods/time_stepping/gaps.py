"""Distances to the surfaces in the unit of a step's noise, √(D dt) along the normal.

Where that noise may fade, the unit has a floor. `noise_fractions` says how much of it is noise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array, without_nan
from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.routine import Routine, empty_routine
from gpu_fpt._formulas.symbolic import HALF, ZERO, Expr, Least, Magnitude, Most, Where
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.scales import diffusion_range, survey
from gpu_fpt._landscape.stiffness import moves
from gpu_fpt._methods.base import rounding
from gpu_fpt._methods.time_stepping.jumping_surfaces import held_gaps, switches
from gpu_fpt._methods.time_stepping.singular_fields import has_singular_noise
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.matrices import Columns, by_rows, times
from gpu_fpt._system.system import System
from gpu_fpt._system.time_zero import singular_start

_SMALLEST_D, _TINY = symbolic.constant("smallest_diffusion"), symbolic.constant("tiny")
_FLOOR, _ROUNDINGS = 3e-3, 1e3  # the least unit: of a surface's distance, and of its rounding
_PILOT_WALKERS, _PILOT_STEPS = 16, 24
_HUGE = 10**15  # a D that has grown by this factor within one step counts as infinite


def noise_may_fade(equations: Equations) -> bool:
    return equations.noise is not None or equations.is_timed


class Scales(NamedTuple):
    resolution: float  # the shortest length that positions must resolve
    longest: float  # stride
    slack: float  # rounding, in gaps
    values: dict[Expr, float]


def scales(system: System, dt: float, dtype: Any) -> Scales:
    """Returns the lengths that a time step implies, and the values of this file's symbols."""
    values = {_TINY: 1e6 * tiny(dtype)}
    if not noise_may_fade(system.equations):
        lowest, highest = diffusion_range(system)
        shortest, longest = (2 * dt * lowest) ** 0.5, (2 * dt * highest) ** 0.5
        slack = max(2 * rounding(system, dtype) / shortest, 1e-9)
        return Scales(shortest, longest, slack, values | {_SMALLEST_D: lowest})
    with np.errstate(all="ignore"):
        resolutions, strides = zip(*(_pilot_run(own, dt) for own in system.variants), strict=True)
        floors, roundings = np.max([_surface_scales(own, dtype) for own in system.variants], axis=0)
    values |= zip(_floors(system.equations), floors.tolist(), strict=True)
    slack = max(2 * float((roundings / floors).max()), 1e-9)
    return Scales(min(resolutions), max(strides), slack, values)


def _pilot_run(system: System, dt: float) -> tuple[float, float]:
    """Returns the length to resolve and the longest stride, from a few steps of a few walkers.

    It measures axis by axis, since a position and a velocity have different units.
    """
    random, seen = np.random.default_rng(0), survey(system)
    x = system.starts[np.arange(_PILOT_WALKERS) % len(system.starts)].T
    strides, extents = np.zeros(len(x)), np.abs(seen.visited).max(axis=1)
    times = (dt if singular_start(system) else 0.0) + dt * np.arange(_PILOT_STEPS)
    clocks = system.clocks(times)[:, :, None].repeat(_PILOT_WALKERS, 2)
    lower, upper = (_PILOT_WALKERS - 1) // 2, _PILOT_WALKERS // 2  # the middle one, or two
    for step in range(_PILOT_STEPS):
        now = tagged(x, None, clocks[:, step]) if system.equations.is_timed else x
        moved = moves(system, now, dt, random)
        if step > 2:  # an unstable step is for the run to find
            moved[:, np.abs(moved).max(axis=0) > 1e6 * (seen.extent + strides.max())] = 0
        sizes = np.sort(np.abs(moved), axis=1)  # for their median, at which NumPy is slow
        strides = np.maximum(strides, (sizes[:, lower] + sizes[:, upper]) / 2 / 0.67)
        x = x + moved
    noise = np.sqrt(2 * dt * without_nan(system.diffusivity(seen.visited), posinf=0).clip(0))
    periodic = [axis for axis, period in enumerate(system.periods) if period] or slice(None)
    longest = float(noise[periodic].max() or strides[periodic].max()) or seen.length
    if not system.has_landscape:  # rays then say nothing of an axis that no boundary depends on
        is_bounded = system.surface_slopes(x).any(axis=(0, 2))
        extents = np.where(is_bounded, extents, np.abs(x).max(axis=1))
    fractions = (strides / extents)[(strides > 0) & (extents > 0)]
    return float(fractions.min(initial=1)) * seen.extent, longest


def _surface_scales(system: System, dtype: Any) -> Array:
    """Returns for each surface the floor of its unit, and how far rounding may move it."""
    starts = system.starts[:: len(system.starts) // 64 + 1].T
    distances = np.median(np.abs(system.evaluate("distances", starts, starts)), axis=1)
    is_plain = [surface.shape.kind != "general" for surface in system.geometry.surfaces]
    length = survey(system).length
    distances = np.where(is_plain, distances, np.fmin(distances, length))
    distances = np.where((distances > 0) & np.isfinite(distances), distances, length)
    felt = [[part != 0 for part in surface.shape.slope] for surface in system.geometry.surfaces]
    roundings = 8 * np.finfo(dtype).eps * (distances + (felt * np.abs(starts).max(axis=1)).max(1))
    return np.array([np.maximum(_FLOOR * distances, _ROUNDINGS * roundings), roundings])


def boundary_routines(equations: Equations, used: bool, dt: Expr) -> dict[str, Routine]:
    """Returns every routine that the kernel names. Those that it will not call are empty.

    `dt` is the formula of a step's length.
    """
    rough, fades = equations.geometry.has_rough_walls, noise_may_fade(equations)
    reacts = bool(equations.reactivity)
    gaps, across = (_floored_gaps, _floored_across) if fades else (_gaps, _across)
    return {
        "wall_surfaces": equations.standard("wall_surfaces"),
        "clearance": equations.standard("clearance") if rough else empty_routine(1),
        "gaps": equations.derived(gaps, dt),
        "switches": equations.derived(switches, equations.derived(gaps, dt)),
        "held_gaps": equations.derived(held_gaps, equations.derived(gaps, dt)),
        "across": equations.derived(on_a_surface, across, dt) if used else empty_routine(3),
        "uptake": equations.derived(on_a_surface, _uptake, dt) if reacts else empty_routine(3),
        "noise_fractions": equations.derived(_noise_fractions, dt)
        if used and fades
        else empty_routine(2),
    }


def of_surface(values: Sequence[Expr]) -> Expr:
    """Returns the expression that picks from `values` by the input `surface`."""
    (surface,) = symbolic.symbols("surface", 1)
    chosen = (Where(HALF - Magnitude(surface - f), value, 0) for f, value in enumerate(values))
    return sympy.Add(*chosen) if len(values) > 1 else values[0]


def normal_of_surface(equations: Equations) -> list[Expr]:
    """Returns the formulas of the normal to whichever surface is selected."""
    return [of_surface(parts) for parts in zip(*equations.geometry.slopes(), strict=True)]


def _limited(gap: Expr, kind: str) -> Expr:
    return Least(10**9, Most(-(10**9), gap)) if kind == "general" else gap


def _at_anchor(equations: Equations, formula: Expr) -> Expr:
    """Returns a formula at the anchor, which is where the step began."""
    return formula.xreplace(dict(zip(equations.x, equations.geometry.anchor, strict=True)))


def _if_valid(diffusion: Expr, at_anchor: Expr, valid: Expr, otherwise: Expr) -> Expr:
    """Chooses by whether D is positive and finite, as it need not be beyond a boundary."""
    return Where(Least(_HUGE * at_anchor - diffusion, diffusion), valid, otherwise)


def _where_valid(equations: Equations, d: Expr, valid: Expr, otherwise: Expr | None = None) -> Expr:
    """Returns `valid` where `d` is positive and finite, else `otherwise` or d at the anchor."""
    if not has_singular_noise(equations):
        return valid
    there = _at_anchor(equations, d)
    return _if_valid(d, there, valid, there if otherwise is None else otherwise)


def _relative_diffusion(equations: Equations) -> list[Expr]:
    """Returns D over its smallest value, with a floor: beyond a surface D may not be positive."""
    ratios = [_where_valid(equations, part, part) / _SMALLEST_D for part in equations.diffusion]
    floor = sympy.Float(1e-3)
    return [Most(ratio, floor) for ratio in ratios] if equations.varying_diffusion else ratios


def _half_way(equations: Equations, here: Expr, change: Expr) -> Expr:
    """Returns D half-way to a surface, from its linear change, which a singularity would spoil."""
    linear = Most(here + change / 2, here / 4)
    return Least(linear, 100 * here) if has_singular_noise(equations) else linear


def _gaps(equations: Equations, dt: Expr) -> Routine:
    """Returns the routine of the distances to the surfaces, in the unit of a step's noise."""
    geometry, ratios = equations.geometry, _relative_diffusion(equations)
    gaps, rows = [], zip(geometry.surfaces, geometry.slopes(), geometry.distances(), strict=True)
    for surface, slope, distance in rows:
        axes = [axis for axis, part in enumerate(slope) if part != 0] or [0]
        square = sympy.Add(*(slope[i] ** 2 for i in axes))
        if len({ratios[i] for i in axes}) == 1:
            fractions = {axes[0]: sympy.S.One}
        else:
            fractions = {i: (slope[i] ** 2 + _TINY / len(axes)) / (square + _TINY) for i in axes}
        along = sympy.Add(*(fraction * ratios[i] for i, fraction in fractions.items()))
        if equations.varying_diffusion and square != 0:
            # D half-way to the surface makes the gap the integral of 1 / sqrt(D), to second order.
            slopes = equations.diffusion_slopes
            terms = (s * slopes[i][j] * slope[j] for i, s in fractions.items() for j in axes)
            growth = _where_valid(equations, equations.diffusion[axes[0]], sympy.Add(*terms), ZERO)
            along = _half_way(equations, along, -distance * growth * square**-HALF / _SMALLEST_D)
        gap = distance * along**-HALF / sympy.sqrt(_SMALLEST_D * dt)
        gaps.append(_limited(gap, surface.shape.kind))
    return Routine([equations.x, geometry.anchor], gaps)


def _across(equations: Equations, dt: Expr) -> list[Expr]:
    """Returns the formulas of the direction across a surface, scaled to a step."""
    normal, ratios = normal_of_surface(equations), _relative_diffusion(equations)
    square = sympy.Add(*(ratio * part**2 for ratio, part in zip(ratios, normal, strict=True)))
    scale = sympy.sqrt(_SMALLEST_D * dt) * (square + _TINY) ** -HALF
    return [ratio * part * scale for ratio, part in zip(ratios, normal, strict=True)]


def _floors(equations: Equations) -> list[Expr]:
    """Returns one named constant for each surface, for the floor of its unit of length."""
    return [symbolic.constant(f"floor{f}") for f in range(len(equations.geometry.surfaces))]


def inverse_size(slope: Sequence[Expr]) -> Expr:
    square = sympy.Add(*(part**2 for part in slope))
    return (square if square.is_positive else square + _TINY) ** -HALF


def _spread(equations: Equations, dt: Expr) -> Columns:
    """Returns the noise of a step. An entry that is not finite has its value at the anchor."""
    if not has_singular_noise(equations):
        return equations.spread(dt)

    def guarded(entry: Expr) -> Expr:
        there = _at_anchor(equations, entry)
        return Where(_HUGE * (Magnitude(there) + _TINY) - Magnitude(entry), entry, there)

    return [{i: guarded(entry) for i, entry in own.items()} for own in equations.spread(dt)]


def _variance(columns: Columns, slope: Sequence[Expr]) -> Expr:
    """Returns D dt along a slope."""
    pushes = (times(slope, column) for column in columns)
    return sympy.Add(*(push**2 for push in pushes)) / 2 * inverse_size(slope) ** 2


def _variances(equations: Equations, dt: Expr) -> list[Expr]:
    """Returns D dt along each surface's normal; as in `_gaps`, half-way to the surface."""
    geometry, variances = equations.geometry, []
    for slope, distance in zip(geometry.slopes(), geometry.distances(), strict=True):
        variance = _variance(_spread(equations, dt), slope)
        if equations.varying_diffusion and variance != 0:
            stand_ins = symbolic.symbols("normal", len(slope))
            held = [ZERO if s == 0 else n for s, n in zip(slope, stand_ins, strict=True)]
            slopes = symbolic.gradient(_variance(equations.spread(dt), held), equations.x)
            growth = times(held, dict(enumerate(slopes)))
            growth = growth.xreplace(dict(zip(stand_ins, slope, strict=True)))
            if has_singular_noise(equations):
                own = _variance(equations.spread(dt), slope)
                growth = _if_valid(own, variance, growth, ZERO)
            variance = _half_way(equations, variance, -distance * growth * inverse_size(slope))
        variances.append(variance)
    return variances


def root(square: Expr) -> Expr:
    """Returns the square root, without the Abs that SymPy would make of a square's root."""
    return sympy.sqrt(square).replace(sympy.Abs, Magnitude)


def _floored_gaps(equations: Equations, dt: Expr) -> Routine:
    """Returns the routine of the gaps, in a unit with a floor for degenerate noise."""
    geometry = equations.geometry
    pairs = zip(_variances(equations, dt), _floors(equations), strict=True)
    units = [Most(root(variance), floor) for variance, floor in pairs]
    rows = zip(geometry.surfaces, geometry.distances(), units, strict=True)
    gaps = [_limited(distance / unit, surface.shape.kind) for surface, distance, unit in rows]
    return Routine([equations.x, geometry.anchor], gaps)


def _noise_fractions(equations: Equations, dt: Expr) -> Routine:
    """Returns the routine of the fraction of each squared unit that is noise and not floor."""
    pairs = zip(_variances(equations, dt), _floors(equations), strict=True)
    fractions = [Least(Most(variance / floor**2, ZERO), 1) for variance, floor in pairs]
    return Routine([equations.x, equations.geometry.anchor], fractions)


def _floored_across(equations: Equations, dt: Expr) -> list[Expr]:
    """Returns a move of one gap: along D n as far as the noise goes, then along the normal n."""
    normal, columns = normal_of_surface(equations), _spread(equations, dt)
    variance = Most(_variance(columns, normal), ZERO)
    unit = Most(root(variance), of_surface(_floors(equations)))
    pushes, scale = [times(normal, column) for column in columns], inverse_size(normal)
    return [
        scale * (times(pushes, row) / (2 * unit) + (unit - variance / unit) * part)
        for row, part in zip(by_rows(columns, len(normal)), normal, strict=True)
    ]


def on_a_surface(
    equations: Equations, build: Callable[..., list[Expr]], *arguments: Expr
) -> Routine:
    """Returns the routine of `build`, with the number of a surface as its last input."""
    inputs = [equations.x, equations.geometry.anchor, symbolic.symbols("surface", 1)]
    return Routine(inputs, build(equations, *arguments))


def _uptake(equations: Equations, dt: Expr) -> list[Expr]:
    """Returns the factor that turns a reflection into a chance of reacting.

    A walker that a surface pushes back by a depth d, in units of the step's spread across it,
    reacts with the hazard κ d times this factor. It has the unit of a length over D.
    """
    normal = normal_of_surface(equations)
    across = (_floored_across if noise_may_fade(equations) else _across)(equations, dt)
    unit = times(normal, dict(enumerate(across))) * inverse_size(normal)
    return [dt / Most(_variance(_spread(equations, dt), normal) / unit, _TINY)]
