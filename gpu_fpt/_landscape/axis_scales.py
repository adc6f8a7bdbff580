"""Finds out whether the axes are in different units, as a position and a velocity are.

Rays, searches, grids and steps all take a length to mean the same on every axis. The scales found
here make that true. They set the cost of an answer, and never its value.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import THERMAL_RANGE
from gpu_fpt._system.system import System

_MOST_AXES = 30
_LADDER = 2.0 ** np.arange(-130, 130, 0.5)  # holds the lengths and times of any system of units
# Axes whose scales differ by less are left alone. Pilot walkers measure an axis without noise
# for themselves, so it may differ by more.
_ALIKE, _ALIKE_WITHOUT_NOISE = 4.0, 100.0


def _first(marks: Array) -> Array:
    """Returns the first value of `_LADDER` that is marked in each row, or NaN."""
    return np.where(marks.any(axis=-1), _LADDER[marks.argmax(axis=-1)], np.nan)


def _widths(system: System) -> Array:
    """Returns how far walkers can go along each axis through the start, or NaN if without end."""
    start, axes = system.starts[0], np.arange(system.dimension)
    moves = np.eye(len(axes))[:, :, None, None] * np.outer([-1, 1], _LADDER)
    points = (start[:, None, None, None] + moves).reshape(len(axes), -1)
    is_shut = (system.region_levels(points) < 0).any(axis=0).reshape(moves.shape[1:])
    force = (system.drift(points) / system.diffusivity(points)).reshape(moves.shape)[axes, axes]
    work = np.cumsum(-force * np.diff(moves[axes, axes], prepend=0), axis=-1)
    is_noisy = system.diffusivity(start[:, None])[:, :, None] > 0
    reach = _first(is_shut | (is_noisy & (work > THERMAL_RANGE)))
    reach[reach <= np.maximum(1e-12 * np.abs(start), _LADDER[0])[:, None]] = np.nan  # on a wall
    periods = [np.ptp(period) if period else np.nan for period in system.periods]
    return np.asarray(np.fmin(np.fmax.reduce(reach, axis=1), periods))


def _spreads(system: System, diffusion: Array) -> Array:
    """Returns how far walkers spread on each axis, until they meet a boundary or feel the drift.

    An axis without noise spreads through its drift, which the other axes change.
    """
    start, is_noisy = system.starts[:1].T, diffusion[:, None] > 0
    drift, spreads = system.drift(start), np.sqrt(diffusion[:, None] * _LADDER)
    uneven = np.random.default_rng(0).uniform(0.5, 1, start.shape)  # so that nothing cancels
    for _ in range(1 + np.count_nonzero(~is_noisy)):
        change = np.abs(system.drift(start + uneven * spreads) - drift) * _LADDER
        spreads = np.where(is_noisy, spreads, np.maximum(change, np.abs(drift) * _LADDER))
    is_past = ~(change <= spreads) | (spreads > _widths(system)[:, None])
    if not (rungs := is_past.any(axis=0)).any():
        return np.zeros(len(diffusion))
    return np.asarray(spreads[:, max(int(rungs.argmax()) - 1, 0)])


def _centred(logs: Array, among: Array) -> Array:
    return np.asarray(logs - logs[among].mean())


def _for_noise_on_every_axis(system: System, diffusion: Array) -> Array:
    """Returns the log scales that make D the same on all axes, as far as the widths agree.

    In a square with a slow axis the units are alike, and an isotropic D would make it a slit.
    """
    by_noise, by_width = np.log(diffusion) / 2, np.log(_widths(system))
    if not (known := np.isfinite(by_width)).any():
        return by_noise
    by_noise, by_width = _centred(by_noise, known), _centred(by_width, known)
    if (np.abs(by_width - by_noise)[known] < np.log(_ALIKE)).all():
        return by_noise
    return np.where(known, np.median([0 * by_noise, by_noise, by_width], axis=0), by_noise)


@np.errstate(all="ignore")
def axis_scales(system: System) -> Array | None:
    """Returns a unit for each axis, that of the first being 1, or None if they are alike."""
    if not 1 < system.dimension <= _MOST_AXES or system.equations.particles:
        return None
    diffusion = system.diffusivity(system.starts[:1].T)[:, 0]
    if not (np.isfinite(diffusion).all() and diffusion.max() > _ALIKE**2 * diffusion.min()):
        return None
    if diffusion.all():
        logs, alike = _for_noise_on_every_axis(system, diffusion), _ALIKE
    else:
        logs, alike = np.log(_spreads(system, diffusion)), _ALIKE_WITHOUT_NOISE
    if not (known := np.isfinite(logs)).any() or np.ptp(logs[known]) < np.log(alike):
        return None
    logs = np.where(known, _centred(logs, known), 0)
    for shape in (surface.shape for surface in system.geometry.surfaces):
        if shape.kind == "round" and np.ptp(logs[[part != 0 for part in shape.slope]]) > 1e-9:
            return None  # a circle shows that its axes are in one unit
    return np.asarray(np.exp(logs - logs[0]))
