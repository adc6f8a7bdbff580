"""Steps toward a target where the drift blows up. kernels/boundaries/arrivals.h explains them."""

from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._landscape.scales import start_gaps, survey
from gpu_fpt._methods.base import Plan, far_limit
from gpu_fpt._methods.time_stepping.contacts import Boundaries
from gpu_fpt._system.system import System, once_per_system

_PROBES, _NOISE_REACH, _WALL_REACH, _STRONGEST_PUSH = 32, 10, 2, 1.5
_NEAR = 10  # in sizes of the problem: a step into a target from further off is an instability


@once_per_system
def arrival_settings(system: System) -> dict[str, float]:
    """Returns the distance from which a step may arrive, and that at which it has blown up."""
    starts, size = system.starts[:: len(system.starts) // 64 + 1], 0.0
    for own in system.variants:
        (low, high), gaps = survey(own).box.T, start_gaps(own, starts.T).tolist()
        size = max(size, *(high - low).tolist(), *(gap for gap in gaps if gap < 1e14))
    return {"NEAR": _NEAR * size, "UNSTABLE": far_limit(np.float32) * max(size, 1)}


def has_blown_up(plan: Plan, x: Array, push: Array) -> Array:
    is_far = ~(np.abs(x).sum(axis=0) < plan.settings["UNSTABLE"])
    return np.asarray(is_far & ((x * push).sum(axis=0) < -(x * x).sum(axis=0)))


class _StraightMove(NamedTuple):
    direction: Array
    length: Array
    end: Array
    ends_inside: Array
    ends_on_wall: Array


class DoubtfulSteps:
    """Corrects steps that overflowed, or over which the drift changed by about the whole move."""

    def __init__(self, plan: Plan, boundaries: Boundaries) -> None:
        self.plan, self.boundaries = plan, boundaries
        self.drift, self.distances = plan.bind("drift"), plan.bind("distances")
        self.largest = 1e36 if plan.dtype == np.float32 else 1e300

    def _nearest_target(self, surfaces: Array) -> Array:
        return np.asarray(self.boundaries.regions(surfaces)[:-1].min(axis=0))

    def _clamped(self, values: Array) -> Array:
        return np.asarray(np.clip(values, -self.largest, self.largest))

    def _line(self, x: Array, later: Array, move: Array) -> _StraightMove:
        boundaries, near = self.boundaries, self.plan.settings["NEAR"]
        size = np.maximum(np.abs(move).max(axis=0), tiny(x.dtype))
        norm = np.sqrt(((move / size) ** 2).sum(axis=0))
        direction, length = move / size / norm, np.fmin(size * norm, 100 * near)
        end = x + length * direction
        point = boundaries.confine(x, end.copy()) if boundaries.walls else end
        is_in = boundaries.regions(boundaries.gaps(point, later)) <= boundaries.slack
        in_target, on_wall = np.asarray(is_in[:-1].any(axis=0)), is_in[-1] & (length < near)
        return _StraightMove(direction, length, end, in_target, on_wall)

    def settle(
        self, x: Array, later: Array, push: Array, move: Array, dt_part: Any, y: Array
    ) -> Array:
        """Returns the end points y of doubtful steps, as `settle_arrival` leaves them."""
        boundaries, followed = self.boundaries, self._follow(x, later, push, move, dt_part, y)
        if not (boundaries.walls and self.plan.flags["SINGULAR"]):
            return followed
        gaps = [boundaries.gaps(point, x) for point in (x, boundaries.confine(x, x + move))]
        level = np.fmin(*(boundaries.regions(own)[-1] for own in gaps))
        nearest = np.fmin(*np.abs(gaps))[boundaries.walls].argmin(axis=0)
        off = boundaries.across(x, x, np.array(boundaries.walls)[nearest])
        kicked, stride = x + (move - push), dt_part**0.5
        kept = _STRONGEST_PUSH * stride * (off * off).sum(0) / np.abs(((y - kicked) * off).sum(0))
        is_limited = (level < _WALL_REACH * stride) & (kept < 1) & (kept > 0)
        return np.where(is_limited, kicked + kept * (y - kicked), followed)

    def _follow(
        self, x: Array, later: Array, push: Array, move: Array, dt_part: Any, y: Array
    ) -> Array:
        """Returns the end points y, once each step has been followed to the target in its way."""
        boundaries, settings = self.boundaries, self.plan.settings
        euler, to_y = self._clamped(move), self._clamped(y - x)
        line = self._line(x, later, euler)
        if (stops_short := ~line.ends_inside & (((to_y - euler) * euler).sum(axis=0) > 0)).any():
            line = self._line(x, later, np.where(stops_short, to_y, euler))
        direction, length, end, ends_inside, ends_on_wall = line
        if boundaries.walls:
            y = np.where(ends_on_wall & ~(np.abs(y).sum(axis=0) < settings["FAR"]), end, y)

        first = np.fmax(self._nearest_target(self.distances(later, later)), 0)
        active = (first < settings["NEAR"]) & (ends_inside | (first < length))
        driven = np.fmax((push * direction).sum(axis=0) / first, 1)
        is_far = driven * self._nearest_target(boundaries.gaps(x, x)) > _NOISE_REACH * dt_part**0.5
        goes_on = active & (is_far | ~ends_inside)
        fades, enters = np.zeros((2, len(first)), bool)
        done, distance = np.zeros_like(first), first
        for _ in range(_PROBES):
            if not goes_on.any():
                break
            done = np.minimum(done + np.fmax(0.5 * distance, 1e-3 * first), length)
            point = x + done * direction
            distance = self._nearest_target(self.distances(point, later))
            is_inside = goes_on & (distance <= 0)
            end = np.where(is_inside & ~ends_inside, point, end)
            enters |= is_inside
            goes_on &= ~is_inside
            there = self.drift(tagged(self.plan.system.wrap(point), *tags_of(x))) * dt_part
            change = ((self._clamped(there) - self._clamped(push)) * direction).sum(axis=0)
            fades |= goes_on & is_far & (change < -0.5 * (euler * direction).sum(axis=0))
            goes_on &= done < length
        y = np.where(active & (ends_inside | enters) & ~fades, end, y)
        y[0, ends_inside & fades] = self.largest
        return y
