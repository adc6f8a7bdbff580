"""Finds the two ends of a 1-D domain at each time, where targets may move."""

import contextlib
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ZERO, Expr
from gpu_fpt._landscape.one_d.boundaries import end_toward
from gpu_fpt._landscape.scales import ray_steps, survey
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System, first_target


class Ends(NamedTuple):
    """Holds the ends of the domain, by side (low, then high) and time."""

    places: Array
    speeds: Array
    targets: Array  # or WALL


def moving_planes(equations: Equations) -> dict[int, tuple[Expr, Expr]]:
    """Returns the position and the level's slope of each moving surface, by its number."""
    planes = {}
    for number, surface in enumerate(equations.geometry.surfaces):
        if is_timed(level := surface.shape.level):
            slope = surface.shape.slope[0]
            planes[number] = -level.xreplace({equations.x[0]: ZERO}) / slope, slope
    return planes


def _motion(equations: Equations) -> Routine:
    """Compiles the position, the speed and the slope of each moving surface."""
    planes = moving_planes(equations).values()
    rows = [(place, equations.clocks.derivative(place), slope) for place, slope in planes]
    return Routine([equations.x], [part for row in rows for part in row])


def _first_fixed(system: System, start: float, sense: int, moving: list[int]) -> tuple[float, int]:
    """Returns the nearest fixed boundary in the direction `sense`, and its target or `WALL`."""

    def met(distances: Array) -> Array:
        x = start + sense * distances[None]
        levels = system.evaluate("levels", x, x).copy()
        levels[moving] = 1
        regions = system.evaluate("regions", levels)
        target = first_target(regions)
        return np.where((target < 0) & (regions[-1] <= 0), WALL, target)

    length = survey(system).length
    planes = np.array([sense * (place - start) for _, place in system.landmarks[0]])
    planes = planes[planes > -1e-12 * length] + 1e-12 * (length + abs(start))
    steps = np.union1d(ray_steps(system, 1e-9 * length, 1e9 * length, 64)[1:], planes)
    if not (hits := np.flatnonzero(met(steps) != -1)).size:
        return sense * np.inf, WALL
    low, high = steps[hits[0] - 1] * bool(hits[0]), steps[hits[0]]
    for _ in range(5):
        fine = np.linspace(low, high, 257)
        index = int((met(fine[1:]) != -1).argmax())
        low, high = fine[index : index + 2]
    return start + sense * float(low), int(met(np.array([high]))[0])


class MovingEnds:
    """Tracks the ends of the domain. An open side is cut off by a wall, which `widen` moves."""

    def __init__(self, system: System) -> None:
        self.system, starts = system, system.starts[:, 0]
        self.start, moving = float(starts[0]), list(moving_planes(system.equations))
        self._motion = system.bind(system.equations.derived(_motion))
        self._fixed = [_first_fixed(system, self.start, sense, moving) for sense in (-1, 1)]
        places, _, slopes = self._moving(np.zeros(1))[:, :, 0]
        # The far side of a slab bounds nothing that walkers reach.
        self._bounds_start = slopes * (self.start - places) > 0
        self._bounds_start |= ~np.isfinite(places)
        geometry = system.geometry
        of_target = [geometry.surfaces_of(region) for region in geometry.targets]
        owners = [[geometry.surfaces[n] in some for some in of_target].index(True) for n in moving]
        self._targets = np.array(owners, int)

        self.cuts = np.array([-np.inf, np.inf])
        self.is_final = [False, False]  # at a place that walkers cannot pass
        first = self.at(np.zeros(1))
        if not ((first.places[0] <= starts) & (starts <= first.places[1])).all():
            fault = "targets or walls lie between the starts"
            raise InputError(f"start: {fault}; solve each part alone")
        near = np.abs(first.places - self.start)[np.isfinite(first.places)]
        length = max(near.max(initial=0), np.ptp(starts)) or survey(system).length
        self.cuts = np.array([starts.min() - 4 * length, starts.max() + 4 * length])
        for side in np.flatnonzero(np.isinf(first.places[:, 0])) if system.has_landscape else ():
            with contextlib.suppress(NoAnswerError):
                end = end_toward(system, self.start, 2 * int(side) - 1)
                self.is_final[side] = end.pole is not None and end.pole != self.start
                self.cuts[side] = end.position if end.pole != self.start else self.cuts[side]

    def _moving(self, times: Array) -> Array:
        """Returns the positions, the speeds and the slopes, each by surface and time."""
        with np.errstate(all="ignore"):
            found = self._motion(self.system.at(np.zeros((1, len(times))), times))
        return found.reshape(-1, 3, len(times)).swapaxes(0, 1)

    def widen(self, side: int) -> None:
        """Moves the cut-off on one side to four times its distance from the start."""
        self.cuts[side] += 3 * (self.cuts[side] - self.start)

    def at(self, times: Array) -> Ends:
        """Returns the innermost boundary on each side, at each of the times."""
        places, speeds, slopes = self._moving(times)
        found, columns = [], np.arange(len(times))
        for sense, (fixed, target), cut in zip((-1, 1), self._fixed, self.cuts, strict=True):
            is_end = self._bounds_start[:, None] & (sense * slopes < 0) & np.isfinite(places)
            still = np.where(np.isinf(fixed) & ~is_end.any(axis=0), cut, fixed)
            options = np.vstack([np.where(is_end, places, sense * np.inf), still])
            nearest = (sense * options).argmin(axis=0)
            targets = np.append(self._targets, target)
            moves = np.vstack([speeds, np.zeros(len(times))])
            found.append((options[nearest, columns], moves[nearest, columns], targets[nearest]))
        return Ends(*map(np.array, zip(*found, strict=True)))
