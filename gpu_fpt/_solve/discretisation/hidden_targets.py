"""Finds where a target runs on within a wall, just below its surface.

A window in a round wall that is written with a plane does so on both sides. No walker gets there,
but a cut cell reaches into the wall, and has to take that part of the target for wall.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.system import System

_PARALLEL = 0.1  # one minus the cosine of the angle between the target and the wall


@np.errstate(all="ignore")
def has_hidden_target(system: System, points: Array) -> Array:
    """Marks the points (columns) in a wall whose nearest surface has a target hidden below it."""
    marked = np.zeros(points.shape[1], bool)
    if not system.geometry.has_slanted_walls:
        return marked
    distances = system.region_distances
    depth = -distances(points)[-1]
    inside = np.flatnonzero(depth > 1e-12 * np.abs(points).max(axis=0))
    points, depth = points[:, inside], depth[inside]
    shifts = np.eye(len(points))[:, :, None] * depth / 10
    normal = np.array([distances(points + s)[-1] - distances(points - s)[-1] for s in shifts])
    normal /= np.linalg.norm(normal, axis=0)
    surface = points + normal * depth
    at_surface = distances(surface)
    gap, misplaced = at_surface[:-1].min(axis=0), np.abs(at_surface[-1])
    below = distances(surface - normal * gap)[:-1].min(axis=0)
    marked[inside] = (gap > 2 * misplaced + 1e-6 * depth) & (below < _PARALLEL * gap)
    return marked
