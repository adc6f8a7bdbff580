"""Where straight links first enter a target or a wall. kernels/boundaries/links.h does the same."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.system import System, first_target

OPEN, WALL = -1, -2  # a link that leads into a target has that target's number


class Cut(NamedTuple):
    fraction: Array  # of the link that is free; 1 if it is open
    end: Array
    arm: Array  # the fraction as the lattice counts it
    surface: Array  # the one that it ends on, or 0


def _entry(start: Array, middle: Array, end: Array, slack: Array, tolerance: float) -> Array:
    curve = 2 * (start + end) - 4 * middle
    slope = end - start - curve
    discriminant = slope * slope - 4 * curve * start
    root = np.sqrt(np.fmax(discriminant, 0))
    t = np.where(slope < 0, 2 * start / (root - slope), -(slope + root) / (2 * curve))
    found = (discriminant >= 0) & (t >= -tolerance) & (t <= 1)
    found &= np.abs(curve) + np.abs(slope) > slack
    enters = found | ((start >= -slack) & (end < -slack))
    on_site = (np.abs(end) <= slack) & (start > slack) & ~(found & (t < 0.99))
    return np.where(on_site, 1, np.where(enters, np.fmin(np.fmax(t, 0), 1), 2)).astype(t.dtype)


def cut(
    system: System,
    x: Array,
    stride: Array,
    tolerance: float = 1e-9,
    slanted: bool = True,
    rounding: Array | float = 0.0,
) -> Cut:
    """Follows each surface's level as a parabola along the links from x to x + stride.

    That is exact for planes, spheres and cylinders. A point within `tolerance` links of a surface
    is on it, and so is one within the distance `rounding`.
    Unless `slanted`, links pass through walls that lie along no axis.
    """
    geometry = system.geometry
    with np.errstate(all="ignore"):
        start, middle, last = (system.evaluate("levels", x + t * stride, x) for t in (0, 0.5, 1))
        length = np.sqrt((stride * stride).sum(axis=0))
        slack = np.maximum(tolerance * length, rounding) * system.evaluate("steepness", x, x)
        when = _entry(start, middle, last, slack, tolerance)

        # Entering a surface counts only if it means entering a region.
        surfaces, links = np.nonzero(when < 2)
        t, origin = when[surfaces, links], x[:, links]
        there = system.evaluate("levels", origin + t * stride[:, links], origin) - slack[:, links]
        there[surfaces, np.arange(len(t))] = -1
        levels = system.evaluate("regions", there)
        if not slanted:
            levels[-1] = system.upright_walls(there)
    target = first_target(levels)
    is_wall = np.array([f in geometry.wall_surfaces for f in range(len(when))])[surfaces]
    is_aligned = geometry.is_aligned[surfaces]
    is_wall &= is_aligned | slanted
    hits = np.flatnonzero((target >= 0) | (is_wall & (levels[-1] <= 0)))
    hits = hits[np.argsort(t[hits], kind="stable")]
    hits = hits[np.unique(links[hits], return_index=True)[1]]  # the earliest on each link

    t, links, target = t[hits], links[hits], target[hits]
    fraction, arm = np.ones((2, x.shape[1]), x.dtype)
    end = np.full(x.shape[1], OPEN)
    fraction[links], end[links] = t, np.where(target >= 0, target, WALL)
    arm[links] = np.where(target >= 0, np.maximum(t, tolerance), np.where(is_aligned[hits], t, 0.5))
    surface = np.zeros(x.shape[1], np.int16)
    surface[links] = surfaces[hits]
    return Cut(fraction, end, arm, surface)
