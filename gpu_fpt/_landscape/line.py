"""One-dimensional problems by quadrature, in logarithms, so that no barrier overflows.

With resistance density e^U / D and mass density e^-U, every exit time and splitting probability is
an integral of positive terms. Panels are halved until a Chebyshev polynomial resolves both.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.survey import check_diffusion, ray_steps, survey, trace_rays
from gpu_fpt._profiles.interpolation import knots_of
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.system import System

_DEGREE = 16
_MOST_PANELS = 400_000
_IMPASSABLE = 600.0  # kT; e^709 is the largest double
_NEGLIGIBLE = 50.0  # kT below the largest weight


class End(NamedTuple):
    position: float
    target: int  # WALL for a wall, and for a cut-off that walkers do not reach
    heavy_tail: bool = False  # beyond the cut-off, enough weight to make the variance infinite


@dataclass(frozen=True)
class Stretch:
    """The interval between two ends, unrolled if the axis is periodic, and the starts in it."""

    low: End
    high: End
    rows: Array  # of the problem's starts
    starts: Array


@cache
def _rules() -> tuple[Array, Array, Array]:
    """On [0, 1]: nodes, values to Chebyshev coefficients, and values to running integrals."""
    nodes = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
    running = chebyshev.chebvander(nodes, _DEGREE + 1) @ chebyshev.chebint(fit, lbnd=-1) / 2
    running[0] = 0
    return (nodes + 1) / 2, fit.T, running.T


def _unrolled_energy(system: System, x: Array) -> Array:
    """A potential that is tilted keeps rising past the seam, as its force says."""
    energy = system.energy(x.reshape(1, -1)).reshape(x.shape)
    if period := system.periods[0]:
        low, high = system.evaluate("energy", np.array([period]))[0]
        energy = energy + (high - low) * np.floor((x - period[0]) / (period[1] - period[0]))
    return energy


def _rise_along(system: System, x: Array) -> Array:
    if system.equations.potential is not None:
        energy = _unrolled_energy(system, x)
        return np.asarray(energy - energy[0])
    pull = system.pull(((x[1:] + x[:-1]) / 2)[None])[0]
    return np.asarray(np.r_[0, -np.cumsum(pull * np.diff(x))])


def _find_end(system: System, start: float, sense: float) -> End:
    scale = max(survey(system).length, 1e-9 * abs(start))
    origin, direction = np.array([[start]]), np.array([[sense]])
    steps = ray_steps(system, 1e-6 * scale, 1e18 * scale, 32)
    distance, end = (a[0] for a in trace_rays(system, origin, direction, steps))
    if np.isfinite(distance):
        if any(face.shape.kind == "general" for face in system.geometry.faces):
            steps = np.linspace(0, 1.05 * distance, 20_001)
            distance, end = (a[0] for a in trace_rays(system, origin, direction, steps))
        steps = np.linspace(0, distance, 4097)
        if distance == 0:
            return End(start, int(end))
    elif system.periods[0]:
        raise NoAnswerError("the mean is infinite: no target lies on the periodic axis")

    x = start + sense * steps
    rise = _rise_along(system, x)
    blocked = ~(rise - np.fmin.accumulate(rise) < _IMPASSABLE) & ~(rise == -np.inf)
    if blocked.any():  # an infinite wall, or the edge of the formula's domain
        last = int(blocked.argmax()) - 1
        for _ in range(4):
            fine = np.linspace(x[last], x[last + 1], 1025)
            x = np.r_[x[:last], fine]
            rise = np.r_[rise[:last], rise[last] + _rise_along(system, fine)]
            passable = rise - np.fmin.accumulate(rise) < _IMPASSABLE
            last = len(x) - 2 if passable.all() else int(passable.argmin()) - 1
        x, rise = x[: last + 1], rise[: last + 1]
        if rise[-1] < rise.min() + 12 and not np.isposinf(_rise_along(system, fine[[0, -1]])[1]):
            raise NoAnswerError(
                f"the potential is not finite beyond {system.describe(x[-1:])}, where walkers "
                "do go; put a wall there with reflecting="
            )
    elif np.isfinite(distance):
        return End(start + sense * float(distance), int(end))

    # Even a well behind a high barrier counts toward the mean, so look at all the samples.
    weight = np.log(np.abs(np.diff(x)) + 1e-300) - rise[1:]
    if not blocked.any() and not weight[-1] < weight.max() - 23:
        side = "+" if sense > 0 else "-"
        raise NoAnswerError(
            f"the mean is infinite: nothing keeps walkers from wandering off to {side}infinity; "
            "add a wall with reflecting=, or a potential that rises there"
        )
    squared = weight + 2 * np.log1p(np.abs(x[1:] - start) / scale)
    heavy = not blocked.any() and not squared[-1] < squared.max() - 18
    measure = weight if heavy else squared
    last = min(int(np.flatnonzero(measure > measure.max() - _NEGLIGIBLE)[-1]) + 2, len(x) - 1)
    return End(float(x[last]), WALL, heavy)


def stretches(system: System) -> Iterator[Stretch]:
    """The starts, grouped by the interval that walkers from them can explore."""
    starts, period = system.starts[:, 0], system.periods[0]
    rows = np.arange(len(starts))
    while rows.size:
        with np.errstate(all="ignore"):
            low, high = (_find_end(system, float(starts[rows[0]]), sense) for sense in (-1.0, 1.0))
            if low.target == WALL == high.target:
                raise NoAnswerError(
                    "the mean is infinite, or beyond 1e260: "
                    f"from {system.describe(starts[rows[:1]])}, "
                    f"walls or barriers of over {_IMPASSABLE:.0f} kT bar the way to every target"
                )
        x = starts[rows]
        if period:
            x = np.where(x < low.position, x + np.ptp(period), x)
            x = np.where(x > high.position, x - np.ptp(period), x)
        inside = (x >= low.position) & (x <= high.position)
        inside[0] = True
        yield Stretch(low, high, rows[inside], x[inside])
        rows = rows[~inside]


class Panels:
    """Arrays have one row a panel and one column a node. The `marks` are among the `edges`."""

    def __init__(self, system: System, marks: Array, tolerance: float = 1e-10) -> None:
        nodes, fit, running = _rules()
        low, high = marks.min(), marks.max()
        knots = np.concatenate([np.zeros(0), *(knots_of(p)[0] for p in system.profiles)])
        if period := system.periods[0]:
            knots = (
                np.append(knots, period[0]) + np.ptp(period) * np.arange(-2, 3)[:, None]
            ).ravel()
        seen = survey(system).visited[0]
        extra = np.r_[np.linspace(low, high, 65), knots, seen]
        edges = np.union1d(marks, extra[(extra > low) & (extra < high)])
        left, right, kept = edges[:-1], edges[1:], []
        finest = 1e-14 * max(survey(system).length, survey(system).extent)
        while left.size:
            x = left[:, None] + (right - left)[:, None] * nodes
            diffusion = system.diffusivity(x.reshape(1, -1)).reshape(x.shape)
            if not (diffusion > 0).all():
                check_diffusion(system, x.reshape(1, -1))
            with np.errstate(all="ignore"):
                if system.equations.potential is None:
                    pull = system.pull(x.reshape(1, -1)).reshape(x.shape)
                    energy = -(right - left)[:, None] * (pull @ running)
                    rough = (right - left) * np.abs(pull @ fit)[:, -3:].sum(axis=1)
                else:
                    energy, rough = _unrolled_energy(system, x), np.zeros(len(x))
                if not np.isfinite(energy).all():
                    place = system.describe(x[~np.isfinite(energy)][:1])
                    raise NoAnswerError(f"the potential is not finite at {place}, where walkers go")
                spread = np.ptp(energy, axis=1)
                density = np.exp(energy - energy.max(axis=1, keepdims=True)) / diffusion
                rough += np.abs(density @ fit)[:, -3:].sum(axis=1) / density.max(axis=1)
                # Rounding in U, or in x far from the origin, is roughness that halving cannot cure.
                noise = np.abs(energy).max(axis=1) + spread * np.abs(left) / (right - left)
            done = (spread < 3) & (rough < tolerance + 2e-15 * noise)
            done |= right - left < np.maximum(finest, 1e-14 * np.abs(left))
            kept.append((x[done], energy[done], diffusion[done]))
            middle = (left + right)[~done] / 2
            left, right = np.r_[left[~done], middle], np.r_[middle, right[~done]]
            if sum(len(part[0]) for part in kept) + len(left) > _MOST_PANELS + len(marks):
                raise NoAnswerError(
                    f"the potential or D varies too wildly for {_MOST_PANELS:,} quadrature panels"
                )
        x, energy, diffusion = (np.concatenate(arrays) for arrays in zip(*kept, strict=True))
        order = np.argsort(x[:, 0], kind="stable")
        self.x, self.energy, self.log_diffusion = x[order], energy[order], np.log(diffusion[order])
        if system.equations.potential is None:
            self.energy += np.r_[0, np.cumsum(self.energy[:-1, -1])][:, None]
        self.energy -= self.energy.min()
        self.edges = np.r_[self.x[:, 0], high]
        self.widths = np.diff(self.edges)

    def _running(self, log_density: Array, segment: Array, backward: bool = False) -> Array:
        """The log of the integral from the start of each segment (or its end) to each node."""
        flip = slice(None, None, -1 if backward else 1)
        log_density, segment = log_density[flip, flip], segment[flip]
        peak = np.maximum(log_density.max(axis=1, keepdims=True), -1e300)
        local = np.maximum(np.exp(log_density - peak) @ _rules()[2], 0) * self.widths[flip, None]
        local = np.log(local) + peak
        before = np.r_[-np.inf, np.where(segment[1:] == segment[:-1], local[:-1, -1], -np.inf)]
        span = 1
        while (same := segment[span:] == segment[:-span]).any():  # a scan, by doubling
            before[span:] = np.logaddexp(before[span:], np.where(same, before[:-span], -np.inf))
            span *= 2
        return np.asarray(np.logaddexp(before[:, None], local)[flip, flip])

    def exits(
        self, stops: Array, closed: tuple[bool, bool], log_source: Array | float = 0.0
    ) -> tuple[Array, Array, Array]:
        """At each node: the log of the mean time to leave its segment, and the chances of leaving
        down and up. Segments lie between `stops`; `closed` says which outer ends reflect.

        With a source s(x), the time is the mean of the integral of s along the path.
        """
        segment = np.searchsorted(stops, self.edges[:-1], side="right")
        no_way_down = (closed[0] & (segment == segment[0]))[:, None]
        no_way_up = (closed[1] & (segment == segment[-1]))[:, None]
        with np.errstate(all="ignore"):
            resistance, mass = self.energy - self.log_diffusion, log_source - self.energy
            # A reflecting end is an infinite resistance, whose constant cancels below.
            below = np.where(no_way_down, 0, self._running(resistance, segment))
            above = np.where(no_way_up, 0, self._running(resistance, segment, backward=True))
            total = np.where(no_way_down | no_way_up, 0, np.logaddexp(below, above))
            time = np.logaddexp(
                above + self._running(mass + below, segment),
                below + self._running(mass + above, segment, backward=True),
            )
            down = np.where(no_way_down, 0, np.where(no_way_up, 1, np.exp(above - total)))
            up = np.where(no_way_up, 0, np.where(no_way_down, 1, np.exp(below - total)))
        return time - total, down, up

    def at(self, values: Array, marks: Array) -> Array:
        return np.asarray(np.r_[values[:, 0], values[-1, -1]][np.searchsorted(self.edges, marks)])
