"""Where straight links first enter a target or a wall. kernels/links.h does the same."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._model.system import System, first_target

OPEN, WALL = -1, -2  # a link that leads into a target has that target's number


class Cut(NamedTuple):
    fraction: Array  # of the link that is free; 1 if it is open
    end: Array
    arm: Array  # the fraction as the lattice counts it


def _entry(
    start: Array, end: Array, curve: Array, slope: Array, slack: Array, tolerance: float
) -> Array:
    discriminant = slope * slope - 4 * curve * start
    root = np.sqrt(np.fmax(discriminant, 0))
    t = np.where(slope < 0, 2 * start / (root - slope), -(slope + root) / (2 * curve))
    found = (discriminant >= 0) & (t >= -tolerance) & (t <= 1)
    found &= np.abs(curve) + np.abs(slope) > slack
    enters = found | ((start >= -slack) & (end < -slack))
    on_site = (np.abs(end) <= slack) & (start > slack) & ~(found & (t < 0.99))
    return np.where(on_site, 1, np.where(enters, np.fmin(np.fmax(t, 0), 1), 2)).astype(t.dtype)


def cut(system: System, x: Array, stride: Array, tolerance: float = 1e-9) -> Cut:
    """Follows each face's level as a parabola along the links from x to x + stride.

    That is exact for planes and round faces. A point within `tolerance` links of a face is on it.
    """
    geometry = system.geometry
    with np.errstate(all="ignore"):
        start, middle, last = (system.evaluate("levels", x + t * stride, x) for t in (0, 0.5, 1))
        length = np.sqrt((stride * stride).sum(axis=0))
        slack = tolerance * length * system.evaluate("steepness", x, x)
        curve = 2 * (start + last) - 4 * middle
        slope = last - start - curve
        when = _entry(start, last, curve, slope, slack, tolerance)

        earliest = np.full(x.shape[1], 2, x.dtype)
        end, arm = np.full(x.shape[1], OPEN), np.ones(x.shape[1], x.dtype)
        for face in np.flatnonzero((when < 2).any(axis=1)):
            links = np.flatnonzero(when[face] < earliest)
            t = when[face, links]
            there = start[:, links] + t * (slope[:, links] + t * curve[:, links]) - slack[:, links]
            there[face] = -1
            levels = system.evaluate("regions", there)
            target = first_target(levels)
            first = (target >= 0) | ((face in geometry.wall_faces) & (levels[-1] <= 0))
            to_wall = t if geometry.faces[face].shape.axis is not None else 0.5
            links = links[first]
            earliest[links] = t[first]
            arm[links] = np.where(target >= 0, np.maximum(t, tolerance), to_wall)[first]
            end[links] = np.where(target >= 0, target, WALL)[first]
    return Cut(np.minimum(earliest, 1), end, arm)
