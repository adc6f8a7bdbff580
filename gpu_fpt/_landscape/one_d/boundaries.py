"""Finds where the domain of a 1-D problem ends: at a target, at a wall, or at neither."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants import landscape as limits
from gpu_fpt._errors import InfiniteMeanError, MeanIs, NoAnswerError
from gpu_fpt._landscape.scales import ray_steps, survey, trace_rays
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.subdivision import BoxPartition, State, first_edges, search
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.field_checks import check_diffusion
from gpu_fpt._system.system import System, once_per_system

HORIZON = 1e18  # in the problem's own lengths
GAUSS_RULE = np.polynomial.legendre.leggauss(6)  # the nodes and the weights, on [-1, 1]
_ADVICE = "where walkers go; correct the formula, or put a wall there with reflecting="


class End(NamedTuple):
    """One end of a 1-D domain.

    If `pole` is set, the domain goes on past `position`, and the fields there are powers of the
    distance from `pole`. It goes up to the pole if that is a singularity ahead, and to infinity if
    the pole lies behind.
    """

    position: float
    target: int  # WALL for a wall, and for an end that walkers do not reach
    pole: float | None = None
    heavy_tail: bool = False  # beyond it, enough weight to make the variance infinite


@dataclass(frozen=True)
class DomainInterval:
    """The interval between two ends, unrolled if the axis is periodic, and the starts in it."""

    low: End
    high: End
    rows: Array  # of the problem's starts
    starts: Array


def unrolled_energy(system: System, x: Array) -> Array:
    """Returns the energy in kT. A tilted potential keeps its slope past the seam of a period."""
    energy = system.energy(x.reshape(1, -1)).reshape(x.shape)
    if period := system.periods[0]:
        low, high = system.evaluate("energy", np.array([period]))[0]
        energy = energy + (high - low) * np.floor((x - period[0]) / (period[1] - period[0]))
    return energy


def _energy_from_first(system: System, x: Array) -> Array:
    """Returns the energy in kT above that at `x[0]`, and NaN where D is not positive."""
    if system.has_potential:
        energy = unrolled_energy(system, x)
        energy = energy - energy[0]
    else:
        (nodes, weights), widths = GAUSS_RULE, x[1:] - x[:-1]
        points = x[:-1, None] + widths[:, None] * (nodes + 1) / 2
        force = system.force_over_kT(points.reshape(1, -1)).reshape(points.shape) @ weights / 2
        energy = np.concatenate([[0], -(force * widths).cumsum()])
    return np.where(system.diffusivity(x[None])[0] > 0, energy, np.nan)


def partition_1d(system: System, marks: Array, tolerance: float = 1.0) -> BoxPartition:
    """Subdivides the span of `marks`, down to every kink and jump."""
    edges = np.union1d(marks, first_edges(system, 0, marks.min(), marks.max()))
    return search(system, Boxes.between([edges]), 1e-14 * survey(system).length, tolerance, 1e9)


def _exponents(system: System, pole: float, near: float) -> tuple[float, float]:
    """Returns the powers of the distance from `pole` that e^U and D follow at `near`."""
    x = np.array([near, pole + 2 * (near - pole)])
    first, second = system.diffusivity(x[None])[0]
    return float(_energy_from_first(system, x)[1] / np.log(2)), float(np.log2(second / first))


def _singular_end(system: System, start: float, position: float, target: int) -> End | None:
    """Returns the end at `position` if U or ln D has no limit there, and otherwise None.

    A true power law keeps its exponent as the distance shrinks, while that of a smooth slope falls.
    By Feller's test, walkers reach the end if the resistance up to it is finite. A `target` below
    WALL says that no boundary lies there, so that reaching it is an error.
    """
    scale = max(survey(system).length, abs(position))
    gap = min(limits.SINGULARITY_GAP * scale, abs(position - start) / 1e3)
    near = position + np.copysign(gap, start - position)
    energy, diffusion = _exponents(system, position, near)
    if not (power := max(abs(energy), abs(diffusion))) > 1e-3:
        return None
    further = _exponents(system, position, position + 32 * (near - position))
    if not power > max(0, *np.abs(further) / 2):
        return None
    reached = energy - diffusion > limits.DIVERGENCE_MARGIN - 1
    if reached and target < WALL:
        place = system.describe(np.array([position]))
        raise NoAnswerError(
            f"the potential is not finite, or D is not finite and positive, at {place}, {_ADVICE}"
        )
    return End(float(near), target if reached else WALL, position)


class _EndSearch:
    """Searches outward from a start for the end of the domain.

    `x` holds the points passed so far, which resolve the landscape, and `energy` their energy in kT
    above the start.
    """

    def __init__(self, system: System, start: float, sense: int) -> None:
        self.system, self.start, self.sense = system, start, sense
        self.scale = max(survey(system).length, 1e-9 * abs(start))
        self.x, self.energy = np.array([start]), np.zeros(1)

    def _boundary(self, steps: Array) -> tuple[float, int]:
        """Returns the distance to the first target or wall, and which it is.

        A step follows a surface as a parabola, so a general surface is found by ever shorter steps.
        """
        origin, direction = np.array([[self.start]]), np.array([[float(self.sense)]])
        (distance,), (end,) = trace_rays(self.system, origin, direction, steps)
        for _ in range(4 if self.system.geometry.has_general_surfaces else 0):
            if not 0 < distance < np.inf:
                break
            gap = np.diff(steps)[np.searchsorted(steps[:-1], distance) - 1]
            steps = np.union1d(steps, np.maximum(distance + gap * np.linspace(-1, 1.1, 64), 0))
            (distance,), (end,) = trace_rays(self.system, origin, direction, steps)
        return float(distance), int(end)

    def end(self, limit: float) -> End:
        """Returns the end, after searching ranges that grow 64 times at each turn."""
        system, start, sense = self.system, self.start, self.sense
        steps = ray_steps(system, 1e-6 * self.scale, HORIZON * self.scale, 8)
        distance, target = self._boundary(steps)
        if distance == 0:
            return End(start, target)
        done, farthest = 0.0, min(distance, steps[-1], limit)
        while done < farthest:
            check_time()
            reach = min(max(4 * self.scale, 64 * done), farthest)
            between = steps[(steps > done) & (steps < reach)]
            marks = start + sense * np.concatenate([[done], between, [reach]])
            partition = partition_1d(system, marks)
            boxes = partition.boxes
            x = np.unique(np.concatenate([boxes.low[0], boxes.high[0], marks]))[::sense]
            if system.geometry.has_general_surfaces:
                thin = self._boundary(np.abs(x - start))
                distance, target = min(thin, (distance, target))
                farthest = min(farthest, distance)
            x = x[1:][np.abs(x[1:] - start) < distance * (1 - limits.SINGULARITY_GAP)]
            if (end := self._advance(x, partition)) is not None:
                return end
            done = reach
        if limit < distance:
            return End(start + sense * limit, WALL)
        if np.isfinite(distance):
            position = start + sense * distance
            return _singular_end(system, start, position, target) or End(position, target)
        if system.periods[0]:
            raise InfiniteMeanError(
                "no target lies on the periodic axis; check that absorbing= is true somewhere "
                "within the range of periodic="
            )
        return self._open_end()

    def _extend(self, kept: int, x: Array) -> Array:
        """Continues the first `kept` points with `x`, and returns which are passable."""
        self.x = np.concatenate([self.x[:kept], x])
        added = self.energy[kept - 1] + _energy_from_first(self.system, self.x[kept - 1 :])
        self.energy = np.concatenate([self.energy[:kept], added[1:]])
        return np.asarray(self.energy - np.fmin.accumulate(self.energy) < limits.IMPASSABLE)

    def _advance(self, x: Array, partition: BoxPartition) -> End | None:
        """Takes in the next points, and returns the end if it lies among them."""
        blocked = ~self._extend(len(self.x), x) & (self.energy != -np.inf)
        last = int(blocked.argmax()) if blocked.any() else len(self.x) - 1
        if end := self._first_singularity(partition, abs(self.x[last] - self.start)):
            return end
        return self._blocked_end(last) if blocked.any() else None

    def _first_singularity(self, partition: BoxPartition, reach: float) -> End | None:
        """Returns the nearest singular end within `reach`, among the boxes left unresolved."""
        suspects = partition.boxes.centres[0, partition.state == State.AT_SIZE_LIMIT]
        if not suspects.size:
            return None
        away = (suspects - self.start) * self.sense
        suspects = suspects[np.argsort(away)][np.sort(away) <= reach * (1 + 1e-12)]
        is_distinct = np.abs(np.diff(suspects, prepend=np.inf)) > 1e-12 * self.scale
        for suspect in suspects[is_distinct][:200]:
            x = 0.0 if abs(suspect) < 1e-12 * self.scale else float(suspect)
            if x != self.start and (end := _singular_end(self.system, self.start, x, WALL - 1)):
                return end
        return None

    def _blocked_end(self, last: int) -> End:
        """Locates an impassable barrier, or the edge of a formula's domain, before point `last`."""
        for _ in range(5):
            passable = self._extend(last, np.linspace(self.x[last - 1], self.x[last], 1025)[1:])
            last = len(self.x) - 1 if passable.all() else int(passable.argmin())
        is_reached = self.energy[last - 1] < self.energy[:last].min() + limits.THERMAL_RANGE
        if is_reached and np.isnan(self.energy[last]):
            check_diffusion(self.system, self.x[None, last : last + 1])
            place = self.system.describe(self.x[last - 1 : last])
            raise NoAnswerError(f"the potential is not finite beyond {place}, {_ADVICE}")
        self.x, self.energy = self.x[:last], self.energy[:last]
        return End(self._cut_off(), WALL)

    def _weights(self) -> Array:
        """Returns the log of each step's weight in the variance, with the time to come back."""
        x, energy = self.x, self.energy
        mass = np.log(np.abs(np.diff(x)) + 1e-300) - np.minimum(energy[1:], energy[:-1])
        away = np.log1p(np.abs(x[1:] - self.start) / self.scale)
        slowness = -np.log(self.system.diffusivity(x[None])[0])
        return np.asarray(mass + np.maximum(2 * away + slowness[1:] - slowness[0], 0))

    def _cut_off(self) -> float:
        """Returns the point beyond which the weight is negligible.

        Even a well behind a high barrier counts toward the mean, so every step is weighed.
        """
        if len(self.x) < 2:
            return self.start
        weights = self._weights()
        last = int(np.flatnonzero(weights >= weights.max() - limits.NEGLIGIBLE_LOG_WEIGHT)[-1]) + 2
        return float(self.x[min(last, len(self.x) - 1)])

    def _open_end(self) -> End:
        """Returns the end on a side that has no boundary: a cut-off, or a power-law tail."""
        if (position := self._cut_off()) != self.x[-1]:
            return End(position, WALL)
        energy, diffusion = _exponents(self.system, self.start, position)
        if not energy > 1 + limits.DIVERGENCE_MARGIN:
            raise InfiniteMeanError(
                "nothing keeps walkers from wandering off to "
                f"{'+' if self.sense > 0 else '-'}infinity; add a wall with reflecting=, or a "
                "potential that rises there. To get the distribution without the mean, give "
                "max_time to solve or simulate"
            )
        return End(position, WALL, self.start, energy + diffusion < 3 + limits.DIVERGENCE_MARGIN)


@np.errstate(all="ignore")
def end_toward(system: System, start: float, sense: int, limit: float = np.inf) -> End:
    """Returns the end of the domain below `start` if `sense` is -1, or above it if that is 1.

    If there is none within the distance `limit`, a wall stands there.
    """
    return _EndSearch(system, start, sense).end(limit)


def grouped_starts(system: System, end: Callable[[float, int], End]) -> Iterator[DomainInterval]:
    """Groups the starts by the interval between the ends that `end(start, sense)` finds."""
    starts, period = system.starts[:, 0], system.periods[0]
    rows = np.arange(len(starts))
    while rows.size:
        low, high = (end(float(starts[rows[0]]), sense) for sense in (-1, 1))
        x = starts[rows]
        if period:
            x = np.where(x < low.position, x + np.ptp(period), x)
            x = np.where(x > high.position, x - np.ptp(period), x)
        inside = (x >= low.position) & (x <= high.position)
        inside[0] = True
        x = x[inside]
        if not period:  # an end may be a cut-off, which has to lie far from every start
            if low.target == WALL and x.min() < x[0]:
                low = min(low, end(float(x.min()), -1), key=lambda own: own.position)
            if high.target == WALL and x.max() > x[0]:
                high = max(high, end(float(x.max()), 1), key=lambda own: own.position)
        yield DomainInterval(low, high, rows[inside], x)
        rows = rows[~inside]


@once_per_system
def domain_intervals(system: System) -> list[DomainInterval]:
    """Groups the starts by the interval that walkers from them can explore."""
    found = []
    for interval in grouped_starts(system, partial(end_toward, system)):
        if interval.low.target == WALL == interval.high.target:
            place = system.describe(system.starts[interval.rows[0]])
            raise InfiniteMeanError(
                f"walkers that start at {place} cannot reach any target. The way is blocked by a "
                f"wall, by a barrier of over {limits.IMPASSABLE:.0f} kT, or by a place where D "
                "vanishes; check reflecting= and diffusion, and that kT is in the unit of the "
                "potential",
                MeanIs.INFINITE_OR_OVERFLOWING,
            )
        found.append(interval)
    return found
