"""What a new system must pass before any walker runs."""

import math

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.symbolic import split_off
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._landscape.particle_terms import alone, arms
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.field_checks import check_noise, check_rates
from gpu_fpt._system.particles import Term
from gpu_fpt._system.singular_walls import move_starts_off_walls
from gpu_fpt._system.system import System, first_target, once_per_geometry
from gpu_fpt._system.time_zero import avoid_time_zero, first_instant
from gpu_fpt._system.vanishing_noise import add_floors, move_starts_off_entrances

MAX_ROWS = 10**7  # of per-walker parameters, and of their pairings with starts
_BLOCK = 1 << 20  # numbers


def validate(system: System) -> None:
    """Raises `InputError` if the system is not fit to run.

    It first moves the default time, and the starts, off a singularity that no walker dwells at, and
    gives D a floor where walkers pass a point without noise.
    """
    avoid_time_zero(system)
    move_starts_off_walls(system)
    add_floors(system)
    move_starts_off_entrances(system)
    for variant in system.variants:
        _check_periodic_regions(variant)
    if system.equations.particles:
        _check_overlaps(system)
    _check_no_bounce(system)
    if (count := math.lcm(len(system.starts), system.rows)) > MAX_ROWS and system.varied:
        raise InputError(
            f"start and the arrays in parameters make {count:,} different walkers, and the limit "
            f"is {MAX_ROWS:,}; give start as many rows as the arrays have entries"
        )
    instant = max(map(first_instant, system.variants))
    opening = system.snapshot(instant) if instant else system
    for first in range(0, count, size := _BLOCK // system.dimension):
        walkers = np.arange(first, min(first + size, count))
        starts = np.ascontiguousarray(system.starts[walkers % len(system.starts)].T)
        _check_starts(opening, tagged(starts, walkers % system.rows if system.varied else None))
    for variant in system.variants:
        _check_reactions(variant)
        _check_fields_on_rays(variant)


def _check_reactions(system: System) -> None:
    for target in system.equations.reactivity:
        if not 0 <= (value := system.reactivities[target]) < np.inf:
            raise InputError(
                f"reactivity[{system.target_names[target]!r}] must be finite and not negative, "
                f"but it is {value:g}"
            )


def _check_fields_on_rays(system: System) -> None:
    """Checks D and the rates where rays from the start show that walkers go.

    The rays do not tell that without a landscape, nor when walkers get there. The run checks then.
    """
    equations = system.equations
    if equations.rates and system.has_landscape and not any(map(is_timed, equations.rates)):
        check_rates(system, survey(system).visited)
    if equations.varying_diffusion and not equations.has_timed_noise and not equations.is_ito:
        check_noise(system, survey(system).visited)


def _check_overlaps(system: System) -> None:
    """Refuses particles that coincide, unless the force between them vanishes there."""
    assert system.equations.particles
    for term in system.equations.particles._terms():
        if term.argument == "external" or (term.argument != "angles" and _is_soft(system, term)):
            continue
        for first in range(0, len(system.starts), size := _BLOCK // term.groups.size + 1):
            together = np.argwhere(~arms(system, term, system.starts[first : first + size]).any(3))
            if len(together):
                start, group, arm = together[0]
                one, other = term.groups[group, arm : arm + 2]
                raise InputError(
                    f"start{f'[{first + start}]' * (len(system.starts) > 1)}: particles {one} and "
                    f"{other} are at the same point, where the force of {term.argument} is not "
                    "defined; move them apart"
                )


def _check_no_bounce(system: System) -> None:
    """Refuses a wall on an inertial coordinate, as it would not reverse the velocity."""
    equations, geometry = system.equations, system.geometry
    for axis, drift in enumerate(
        equations.drift if equations.is_ito and geometry.wall_surfaces else ()
    ):
        velocity = split_off(sympy.Mul, drift, equations.x)[1]
        is_inertial = velocity in equations.x and velocity != equations.x[axis]
        is_walled = any(geometry.surfaces[f].shape.slope[axis] != 0 for f in geometry.wall_surfaces)
        if is_inertial and is_walled and equations.diffusion[axis] == 0:
            raise InputError(
                f"reflecting: a wall would stop {system.names[axis]} without turning its velocity "
                f"{system.names[equations.x.index(velocity)]} round; in place of the wall, add a "
                "steep repulsive force to the drift of the velocity"
            )


def _is_soft(system: System, term: Term) -> bool:
    """Returns whether a term has a finite energy and no force at zero distance."""
    origin = np.zeros((1, 1))
    pair = alone(system, term, origin, "r >= 1", 1.0)
    return bool(np.isfinite(pair.energy(origin)[0]) and pair.force_over_kT(origin)[0, 0] == 0)


def _place(system: System, starts: Array, column: int | np.integer) -> str:
    rows = tags_of(starts)[0]
    walker = "" if rows is None else f"; with entry {rows[column]} of the parameters"
    return system.describe(np.asarray(starts)[:, column]) + walker


@once_per_geometry
def _misplaced(system: System, starts: Array) -> tuple[int, str, str] | None:
    """Finds a start that lies in a target or a wall, if there is one.

    Returns its column, and the words of the error before and after its place.
    """
    levels = system.region_levels(starts)
    if np.isnan(levels).any():
        return (
            int(np.isnan(levels).any(axis=0).argmax()),
            "absorbing or reflecting is not defined at the start",
            "; look in the conditions for a root or a logarithm of a negative number, or for 0/0",
        )
    seams = [abs(end) for period in system.periods for end in period or ()]
    rounding = 8 * np.finfo(float).eps * np.abs(starts).max(axis=0, initial=max(seams, default=0))
    distances = system.region_distances(starts)
    inside = np.fmin(levels, distances - rounding)
    inside[list(system.equations.reactivity)] = 1  # these are walls, on which a walker may start
    target = first_target(inside)
    if (target >= 0).any():
        row = int((target >= 0).argmax())
        return (
            row,
            "start",
            f" is inside the target {system.target_names[target[row]]!r}; absorbing is true where "
            "a walker ends, so move the start or change that condition",
        )
    buried = (levels[-1] < 0) & ~(distances[-1] >= -rounding)
    if buried.any():
        return (
            int(buried.argmax()),
            "start",
            f" is inside a wall{' or a reactive target' * bool(system.equations.reactivity)}; "
            "reflecting is true where a walker cannot go, so move the start or change the "
            "condition",
        )
    return None


def _check_starts(system: System, starts: Array) -> None:
    """Refuses a start that lies in a target or a wall, or where a field is not finite."""
    if misplaced := _misplaced(system, starts):
        column, before, after = misplaced
        raise InputError(f"{before} ({_place(system, starts, column)}){after}")
    check_noise(system, starts)
    check_rates(system, starts)
    equations = system.equations
    name = "drift" if equations.is_ito else "force" if equations.potential is None else "potential"
    field = {"drift": system.drift, "force": system.force_over_kT, "potential": system.energy}[name]
    if not (finite := np.isfinite(np.atleast_2d(field(starts)))).all():
        place = _place(system, starts, int(finite.all(axis=0).argmin()))
        raise InputError(
            f"{name} is not finite at the start ({place}); move the start, or correct the formula. "
            "If walkers cannot go past that place, as at a radius of zero, give it a wall with "
            "reflecting="
        )


def _check_periodic_regions(system: System) -> None:
    """Refuses a target or a wall that does not fit a periodic axis."""
    geometry = system.geometry
    for (low, high), length in system.periodic_intervals:
        if length < -1e-12 * (high - low):
            raise InputError(
                "periodic: a bound in absorbing or reflecting selects nothing of the period "
                f"({low:g}, {high:g}); put the bound inside the period, or, for a region that lies "
                "across the seam (where the ends of the period meet), write an interval such as "
                "a <= x <= b"
            )
    open_ended = [f for f, surface in enumerate(geometry.surfaces) if surface.crosses_seam]
    if not open_ended:
        return
    # Such a surface is fine if it is periodic itself, or if it keeps clear of the seam.
    scatter = np.random.default_rng(0).uniform(-1, 1, (system.dimension, 512))
    longest = max(period[1] - period[0] for period in system.periods if period)
    points = system.wrap(system.starts[:1].T + scatter * longest * np.geomspace(0.01, 2, 512))
    for axis, period in enumerate(system.periods):
        if period:
            sides = []
            for end, inward in ((0, 1e-12), (1, -1e-12), (0, 1e-9)):
                side = points.copy()
                side[axis] = period[end] + inward * longest
                sides.append(system.region_levels(side))
            first, last, near_first = sides
            # A periodic surface may lie on the seam. Its level then changes sign, but by less than
            # it changes over a longer distance beside the seam.
            is_continuous = np.abs(last - first) < np.abs(near_first - first)
            jumps = ((first <= 0) != (last <= 0)) & ~is_continuous
            if jumps.any(axis=0).mean() > 0.01:
                raise InputError(
                    "periodic: a target or wall stops abruptly at the seam, where the ends of the "
                    "period meet; bound it on both sides along the periodic axis, as in "
                    '"a <= x <= b and ...", or write it with cos and sin'
                )
