"""Walls on which a field is singular, as the potential -log(r) is at r = 0, or D = x at x = 0.

No walker spends any time on a wall, so a field has to be valid only beside it.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import SINGULARITY_GAP
from gpu_fpt._formulas.symbolic import depends_on
from gpu_fpt._system.system import System

_NEGLIGIBLE = 1e-6  # of the time that it takes to get well away from a wall


def off_walls(system: System, x: Array, within: Array | float) -> Array:
    """Returns the unit vectors that lead away from the walls within that distance, or else 0."""
    walls, away = sorted(system.geometry.wall_surfaces), np.zeros(x.shape)
    if (near := np.flatnonzero(system.region_distances(x)[-1] <= within)).size:
        is_touched = (np.abs(system.surface_distances(x)) <= within)[walls][:, None, near]
        slopes = system.surface_slopes(x[:, near])[walls]
        normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        total = np.where(is_touched, normals, 0).sum(axis=0)
        away[:, near] = np.nan_to_num(total / np.linalg.norm(total, axis=0))
    return away


def are_valid(system: System, x: Array) -> Array:
    """Tells where all fields are finite, D is positive, and no rate is negative."""
    diffusion, is_valid = system.diffusivity(x), np.isfinite(system.drift(x)).all(axis=0)
    is_valid &= ((diffusion > 0) & np.isfinite(diffusion)).all(axis=0)
    if system.equations.rates:
        is_valid &= (((rates := system.rates(x)) >= 0) & np.isfinite(rates)).all(axis=0)
    return np.asarray(is_valid)


def is_singular(system: System, x: Array, further: Array) -> Array:
    """Tells where the drift or a rate is over 2% larger at `x` than `further` from the wall."""
    fields = [system.drift, *[system.rates] * bool(system.equations.rates)]
    sizes = [[np.abs(field(own)).max(axis=0) for field in fields] for own in (x, further)]
    return np.asarray((np.array(sizes[0]) > 1.02 * np.array(sizes[1])).any(axis=0))


def _is_left_at_once(system: System, x: Array, away: Array, size: Array) -> Array:
    """Applies Feller's test to power laws: walkers must not gather on the wall, nor linger."""
    gaps = size * np.array([[SINGULARITY_GAP], [2 * SINGULARITY_GAP], [0.1]])
    near, next_out, far = ((system.diffusivity(x + gap * away) * away**2).sum(0) for gap in gaps)
    speed = (system.drift(x + gaps[0] * away) * away).sum(axis=0)
    mass_power = speed * gaps[0] / near - np.log2(next_out / near)
    time = gaps[0] ** 2 / np.maximum(near, speed * gaps[0])
    return np.asarray((mass_power > -0.99) & (time < _NEGLIGIBLE * gaps[2] ** 2 / far))


def sizes_at(system: System, x: Array) -> Array:
    """Returns the problem's size as each point sees it: the distance to the farthest surface."""
    # A condition on t alone is at no distance in space.
    levels = (surface.shape.level for surface in system.geometry.surfaces)
    is_in_space = [depends_on(level, system.equations.x) for level in levels]
    distances = np.abs(system.surface_distances(x))[is_in_space]
    size = np.where(distances < 1e14, distances, 0).max(axis=0, initial=0)
    return np.asarray(np.where(size > 0, size, np.abs(x).max(axis=0) + 1))


@np.errstate(all="ignore")
def move_starts_off_walls(system: System) -> None:
    """Moves the starts of a new system a negligible way off the walls where a field is singular."""
    if not system.geometry.wall_surfaces or len(system.starts) * system.dimension > 10**6:
        return
    x = system.starts.T
    size = sizes_at(system, x)
    away = off_walls(system, x, 1e-3 * SINGULARITY_GAP * size)
    if not (own := np.flatnonzero(away.any(axis=0))).size:
        return
    x, away, size = x[:, own], away[:, own], size[own]
    moved = x + SINGULARITY_GAP * size * away
    moves = ~are_valid(system, x) | is_singular(system, moved, 2 * moved - x)
    moves &= are_valid(system, moved) & _is_left_at_once(system, x, away, size)
    system.starts[own[moves]] = moved.T[moves]
