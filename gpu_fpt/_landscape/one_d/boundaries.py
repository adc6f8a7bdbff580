"""Where the line ends for the walkers of a 1-D problem: at a target, a wall, or neither."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.scales import ray_steps, survey, trace_rays
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.subdivision import BoxPartition, State, first_edges, search
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.equations import equations_of
from gpu_fpt._system.field_checks import check_diffusion
from gpu_fpt._system.system import System

IMPASSABLE = 600.0  # kT; e^709 is the largest double
MARGINAL = 1e-6  # a power this near to -1 has an integral that diverges
_NEGLIGIBLE = 50.0  # kT below the largest weight
_HORIZON = 1e18  # in the problem's own lengths
_NEAREST = 1e-9  # of the same: how near the quadrature goes to a singular end
_LIGHT = 0.1  # a density that rises as this power toward a pole has under 1e-8 that near it


class End(NamedTuple):
    position: float
    target: int  # WALL for a wall, and for an end that walkers do not reach
    # If set, the line goes on past `position`, as powers of the distance from this point: up to
    # it if it is a singularity, and to infinity if it lies behind.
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
    """A potential that is tilted keeps rising past the seam, as its force says."""
    energy = system.energy(x.reshape(1, -1)).reshape(x.shape)
    if period := system.periods[0]:
        low, high = system.evaluate("energy", np.array([period]))[0]
        energy = energy + (high - low) * np.floor((x - period[0]) / (period[1] - period[0]))
    return energy


def _rise_along(system: System, x: Array) -> Array:
    """NaN from where D is not positive."""
    if system.equations.potential is not None:
        energy = unrolled_energy(system, x)
        energy_difference = energy - energy[0]
    else:
        nodes, weights = np.polynomial.legendre.leggauss(6)
        points = x[:-1, None] + np.diff(x)[:, None] * (nodes + 1) / 2
        force_over_kT = (
            system.force_over_kT(points.reshape(1, -1)).reshape(points.shape) @ weights / 2
        )
        energy_difference = np.r_[0, -np.cumsum(force_over_kT * np.diff(x))]
    return np.where(system.diffusivity(x[None])[0] > 0, energy_difference, np.nan)


def line_partition(system: System, marks: Array, tolerance: float = 1.0) -> BoxPartition:
    """Of the span of `marks`, down to every kink and jump."""
    edges = np.union1d(marks, first_edges(system, 0, marks.min(), marks.max()))
    return search(system, Boxes.between([edges]), 1e-14 * survey(system).length, tolerance, 1e9)


def _powers(system: System, pole: float, near: float) -> tuple[float, float]:
    """Those of the distance from `pole` that e^U and D follow at `near`."""
    x = np.array([near, pole + 2 * (near - pole)])
    first, second = system.diffusivity(x[None])[0]
    return float(_rise_along(system, x)[1] / np.log(2)), float(np.log2(second / first))


def _limit(system: System, start: float, position: float, target: int) -> End | None:
    """The end at `position`, if U or ln D has no limit there."""
    gap = min(_NEAREST * max(survey(system).length, abs(position)), abs(position - start) / 1e3)
    near = position + np.copysign(gap, start - position)
    energy, diffusion = _powers(system, position, near)
    further = _powers(system, position, position + 32 * (near - position))
    # The powers that a smooth slope seems to have fall with the distance.
    if not max(abs(energy), abs(diffusion)) > max(1e-3, *np.abs(further) / 2):
        return None
    reached = energy - diffusion > MARGINAL - 1  # Feller's test: the resistance is finite
    if reached and target < WALL:
        place = system.describe(np.array([position]))
        raise NoAnswerError(
            f"the potential or D is not finite and positive at {place}, "
            "where walkers do go; put a wall there with reflecting="
        )
    return End(float(near), target if reached else WALL, position)


class _March:
    """Outward from a start, through points that resolve the landscape."""

    def __init__(self, system: System, start: float, sense: float) -> None:
        self.system, self.start, self.sense = system, start, sense
        self.scale = max(survey(system).length, 1e-9 * abs(start))
        self.x, self.energy_difference = np.array([start]), np.zeros(1)

    def _boundary(self, steps: Array) -> tuple[float, int]:
        origin, direction = np.array([[self.start]]), np.array([[self.sense]])
        (distance,), (end,) = trace_rays(self.system, origin, direction, steps)
        # A step follows a surface as a parabola, so a general one needs ever shorter steps.
        for _ in range(4 * any(f.shape.kind == "general" for f in self.system.geometry.surfaces)):
            if not 0 < distance < np.inf:
                break
            gap = np.diff(steps)[np.searchsorted(steps[:-1], distance) - 1]
            steps = np.union1d(steps, np.maximum(distance + gap * np.linspace(-1, 1.1, 64), 0))
            (distance,), (end,) = trace_rays(self.system, origin, direction, steps)
        return float(distance), int(end)

    def end(self) -> End:
        system, start, sense = self.system, self.start, self.sense
        steps = ray_steps(system, 1e-6 * self.scale, _HORIZON * self.scale, 8)
        distance, target = self._boundary(steps)
        if distance == 0:
            return End(start, target)
        done, farthest = 0.0, min(distance, steps[-1])
        while done < farthest:
            reach = min(max(4 * self.scale, 64 * done), farthest)
            marks = np.r_[done, steps[(steps > done) & (steps < reach)], reach]
            partition = line_partition(system, start + sense * marks)
            x = np.unique(
                np.r_[partition.boxes.low[0], partition.boxes.high[0], start + sense * marks]
            )
            x = x[:: int(sense)]
            if any(surface.shape.kind == "general" for surface in system.geometry.surfaces):
                thin = self._boundary(np.abs(x - start))
                distance, target = min(thin, (distance, target))
                farthest = min(farthest, distance)
            x = x[1:][np.abs(x[1:] - start) < distance * (1 - _NEAREST)]
            if (end := self._advance(x, partition)) is not None:
                return end
            done = reach
        if np.isfinite(distance):
            position = start + sense * distance
            return _limit(system, start, position, target) or End(position, target)
        if system.periods[0]:
            raise NoAnswerError("the mean is infinite: no target lies on the periodic axis")
        return self._open_end()

    def _advance(self, x: Array, partition: BoxPartition) -> End | None:
        """Takes in the next points, and gives the end if it lies among them."""
        system = self.system
        energy_difference = (
            self.energy_difference[-1] + _rise_along(system, np.r_[self.x[-1], x])[1:]
        )
        self.x, self.energy_difference = (
            np.r_[self.x, x],
            np.r_[self.energy_difference, energy_difference],
        )
        blocked = ~(
            self.energy_difference - np.fmin.accumulate(self.energy_difference) < IMPASSABLE
        ) & ~(self.energy_difference == -np.inf)
        last = int(blocked.argmax()) if blocked.any() else len(self.x) - 1
        suspects = partition.boxes.centres[0, partition.state == State.SMALLEST]
        away = (suspects - self.start) * self.sense
        suspects = suspects[np.argsort(away)][
            np.sort(away) <= abs(self.x[last] - self.start) * (1 + 1e-12)
        ]
        for position in suspects[
            np.r_[True, np.abs(np.diff(suspects)) > 1e-12 * self.scale][: len(suspects)]
        ][:200]:
            position = 0.0 if abs(position) < 1e-12 * self.scale else float(position)
            if position != self.start and (end := _limit(system, self.start, position, WALL - 1)):
                return end
        if not blocked.any():
            return None
        for _ in range(5):  # an infinite wall, or the edge of the formula's domain
            fine = np.linspace(self.x[last - 1], self.x[last], 1025)
            self.x = np.r_[self.x[: last - 1], fine]
            self.energy_difference = np.r_[
                self.energy_difference[: last - 1],
                self.energy_difference[last - 1] + _rise_along(system, fine),
            ]
            passable = (
                self.energy_difference - np.fmin.accumulate(self.energy_difference) < IMPASSABLE
            )
            last = len(self.x) - 1 if passable.all() else int(passable.argmin())
        if (
            np.isnan(self.energy_difference[last])
            and self.energy_difference[last - 1] < self.energy_difference[:last].min() + 12
        ):
            check_diffusion(system, self.x[None, last : last + 1])
            raise NoAnswerError(
                f"the potential is not finite beyond {system.describe(self.x[last - 1 :][:1])}, "
                "where walkers do go; put a wall there with reflecting="
            )
        self.x, self.energy_difference = self.x[:last], self.energy_difference[:last]
        return End(self._cut_off(), WALL)

    def _weights(self) -> Array:
        """Of each step, in logarithms, as the variance counts it: with the time to come back."""
        x = self.x
        mass = np.log(np.abs(np.diff(x)) + 1e-300) - np.minimum(
            self.energy_difference[1:], self.energy_difference[:-1]
        )
        away = np.log1p(np.abs(x[1:] - self.start) / self.scale)
        slowness = -np.log(self.system.diffusivity(x[None])[0])
        return np.asarray(mass + np.maximum(2 * away + slowness[1:] - slowness[0], 0))

    def _cut_off(self) -> float:
        """Even a well behind a high barrier counts toward the mean, so every step is weighed."""
        if len(self.x) < 2:
            return self.start
        weights = self._weights()
        last = int(np.flatnonzero(weights >= weights.max() - _NEGLIGIBLE)[-1]) + 2
        return float(self.x[min(last, len(self.x) - 1)])

    def _open_end(self) -> End:
        if (position := self._cut_off()) != self.x[-1]:
            return End(position, WALL)
        energy, diffusion = _powers(self.system, self.start, position)
        if not energy > 1 + MARGINAL:
            raise NoAnswerError(
                "the mean is infinite: nothing keeps walkers from wandering off to "
                f"{'+' if self.sense > 0 else '-'}infinity; "
                "add a wall with reflecting=, or a potential that rises there; or, for the "
                "distribution alone, give solve or simulate a max_time"
            )
        return End(position, WALL, self.start, energy + diffusion < 3 + MARGINAL)


def end_toward(system: System, start: float, sense: int) -> End:
    with np.errstate(all="ignore"):
        return _March(system, start, sense).end()


def _domain_intervals(system: System) -> list[DomainInterval]:
    starts, period = system.starts[:, 0], system.periods[0]
    rows, found = np.arange(len(starts)), []
    while rows.size:
        low, high = (end_toward(system, float(starts[rows[0]]), sense) for sense in (-1, 1))
        if low.target == WALL == high.target:
            raise NoAnswerError(
                f"the mean is infinite, or beyond 1e260: from {system.describe(starts[rows[:1]])}, "
                f"walls, barriers of over {IMPASSABLE:.0f} kT or a D that vanishes too fast "
                "bar the way to every target"
            )
        x = starts[rows]
        if period:
            x = np.where(x < low.position, x + np.ptp(period), x)
            x = np.where(x > high.position, x - np.ptp(period), x)
        inside = (x >= low.position) & (x <= high.position)
        inside[0] = True
        found.append(DomainInterval(low, high, rows[inside], x[inside]))
        rows = rows[~inside]
    return found


def domain_intervals(system: System) -> list[DomainInterval]:
    """The starts, grouped by the interval that walkers from them can explore."""
    return system.derived(_domain_intervals)


def with_walls_at_poles(system: System) -> System:
    """For a grid on a line, whose links would pass a place that walkers only ever approach."""
    start, walls = float(system.starts[0, 0]), []
    for sense, sign in ((-1, "<="), (1, ">=")):
        try:
            end = end_toward(system, start, sense)
        except NoAnswerError:  # it looks at no reactions, which may well make the mean finite
            continue
        if end.pole in (None, start) or end.target != WALL:
            continue
        assert end.pole is not None
        with np.errstate(all="ignore"):
            if _powers(system, end.pole, end.position)[0] > _LIGHT:
                raise NoAnswerError(
                    f"walkers gather at {system.describe(np.array([end.pole]))}, where the force "
                    "or D is singular, and with reactions solve cannot follow them; put a wall "
                    "before it with reflecting=, or use simulate"
                )
        walls.append(f"{system.names[0]} {sign} {end.position!r}")
    if not walls:
        return system
    blueprint = system.equations.blueprint
    text = " or ".join(f"({wall})" for wall in [blueprint.reflecting, *walls] if wall)
    return replace(system, equations=equations_of(replace(blueprint, reflecting=text)))
