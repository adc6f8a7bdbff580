"""Finds the corners in 2-D where a reactive target meets a wall, and one of them is slanted.

A cell that two surfaces cut is a staircase, which gets its reactive length wrong by about its own
size. So the cells there have to be small.
"""

import itertools

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._system.system import System

_SEEDS, _NEWTON_STEPS = 4, 12  # the first is by axis


def _crossings(system: System, pair: list[int], x: Array, tolerance: float) -> Array:
    """Returns the points where two surfaces cross, that Newton's method finds from `x`."""
    for _ in range(_NEWTON_STEPS):
        slopes = system.surface_slopes(x)[pair]
        (a, b), (c, d) = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
        first, second = system.surface_distances(x)[pair]
        x = x - np.array([d * first - b * second, a * second - c * first]) / (a * d - b * c)
    return x[:, (np.abs(system.surface_distances(x)[pair]) < tolerance).all(axis=0)]


@np.errstate(all="ignore")
def reactive_corners(system: System, core: Array) -> Array:
    """Returns those corners within the box `core`, as columns. Some may come more than once."""
    geometry, found = system.geometry, [np.zeros((system.dimension, 0))]
    if system.dimension != 2 or not system.equations.reactivity or not geometry.has_slanted_walls:
        return found[0]
    fractions = (np.indices((_SEEDS, _SEEDS)).reshape(2, -1) + 0.5) / _SEEDS
    sizes = np.ptp(core, axis=1, keepdims=True)
    seeds, tolerance = core[:, :1] + fractions * sizes, 1e-6 * sizes.max()
    for pair in map(list, itertools.combinations(sorted(geometry.wall_surfaces), 2)):
        check_time()
        if not geometry.is_aligned[pair].all():
            found.append(_crossings(system, pair, seeds, tolerance))
    x = np.hstack(found)
    distances = system.region_distances(x)
    is_corner = (distances[list(system.equations.reactivity)] < tolerance).any(axis=0)
    is_corner &= (distances > -tolerance).all(axis=0)
    return x[:, is_corner & (np.abs(x - core.mean(axis=1, keepdims=True)) < sizes).all(axis=0)]
