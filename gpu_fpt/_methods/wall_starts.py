"""Moves starts off singular walls and out of narrow corners, where a first step would fail.

The mean passage time has zero slope at a reflecting wall, so a move of about one step changes it
by about the time of one step.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._errors import InputError
from gpu_fpt._landscape.escape import directions
from gpu_fpt._system.crossing import OPEN, cut
from gpu_fpt._system.singular_walls import is_singular, off_walls
from gpu_fpt._system.system import System

_MOST_DOUBLINGS, _MOST_MOVES = 60, 200
_ROOMY = 32  # sites: a walker that can reach as many is not shut in


@np.errstate(all="ignore")
def starts_for_steps(system: System, dt: float, stride: float) -> Array:
    """Returns the starts, with those beside a singular wall moved to where a step is regular."""
    if not system.geometry.wall_surfaces:
        return system.starts
    starts, away = system.starts.copy(), off_walls(system, system.starts.T, 1e-3 * stride)
    own = np.flatnonzero(away.any(axis=0))
    for _ in range(_MOST_DOUBLINGS):
        if not own.size:
            break
        x = starts[own].T
        gap = system.region_distances(x)[-1]
        further = x + gap * away[:, own]
        reach = np.abs(system.drift(x)) * dt + np.sqrt(system.diffusivity(x) * dt) / 2
        moves = is_singular(system, x, further) & (gap < (reach * np.abs(away[:, own])).sum(0) / 2)
        moves &= (system.region_levels(further) > 0).all(axis=0)
        own = own[moves]
        starts[own] = further.T[moves]
    return starts


def _is_shut_in(system: System, start: Array, spacings: Array) -> bool:
    """Tells whether the links from a start lead to only a few sites, and to no target."""
    hops = np.kron(np.eye(len(start), dtype=int), [[-1], [1]])
    front = seen = {(0,) * len(start)}
    while front and len(seen) < _ROOMY:
        sites, links = np.repeat([*front], len(hops), axis=0), np.tile(hops, (len(front), 1))
        ends = cut(system, system.wrap((start + sites * spacings).T), (links * spacings).T).end
        if (ends >= 0).any():
            return False
        front = {*map(tuple, (sites + links)[ends == OPEN].tolist())} - seen
        seen = seen | front
    return not front


@np.errstate(all="ignore")
def starts_for_hops(system: System, spacings: Array) -> Array:
    """Returns the starts, with those in a corner too narrow for the lattice moved out of it."""
    geometry, spacing = system.geometry, float(spacings.max())
    if system.dimension == 1 or not geometry.has_slanted_walls:
        return system.starts
    starts = system.starts.copy()
    distances = np.abs(system.surface_distances(starts.T))[sorted(geometry.wall_surfaces)]
    in_corner = (~(distances > spacing)).sum(axis=0) > (not geometry.has_rough_walls)
    around = spacing * directions(system.dimension, 2048)
    for row in np.flatnonzero(in_corner):
        for _ in range(_MOST_MOVES):
            check_time()
            if not _is_shut_in(system, starts[row], spacings):
                break
            points = starts[row, :, None] + around
            is_open = (
                cut(system, np.tile(starts[row, :, None], around.shape[1]), around).end == OPEN
            )
            room = np.nan_to_num(system.region_distances(points)[-1]) * is_open
            starts[row] = points[:, room.argmax()] if room.max() > 0 else starts[row]
        else:
            if not system.equations.rates:
                raise InputError(
                    f"walls leave the lattice no way out of {system.describe(system.starts[row])}; "
                    "take a smaller spacing, or use Langevin"
                )
            starts[row] = system.starts[row]
    return starts
