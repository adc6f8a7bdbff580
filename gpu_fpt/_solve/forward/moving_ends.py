"""Finds the two ends of a 1-D domain at each time, where targets may move."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ZERO, Expr
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.one_d.boundaries import end_toward
from gpu_fpt._landscape.scales import ray_steps, survey
from gpu_fpt._solve.forward.chains.points import innermost
from gpu_fpt._solve.forward.first_scales import TIMES, EarlyMotion
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System, first_target
from gpu_fpt._system.time_zero import singular_start

SENSES = np.array([-1, 1])  # of the low side and the high side
_SIDES = np.array([[0], [1]])
_FIRST_CUT_OFF = 4  # in distances from the start to the farther boundary
_JUST_BEFORE = 1e-11  # how long before two ends meet their gap is tested, relative to that time
_NEAREST_REACTIVE = 1e-3  # of the problem's length; a walker may start on a reactive target


class Ends(NamedTuple):
    """Holds the ends of the domain, by side (low, then high) and time."""

    places: Array
    speeds: Array
    targets: Array  # or WALL
    which: Array  # 0 a cut-off at rest, -1 a moving one, 1 a fixed boundary, 2 and up moving ones


def moving_planes(equations: Equations) -> dict[int, tuple[Expr, Expr]]:
    """Returns each moving surface's position and the slope of its level function, by number."""
    planes = {}
    for number, surface in enumerate(equations.geometry.surfaces):
        if is_timed(level := surface.shape.level):
            slope = surface.shape.slope[0]
            planes[number] = -level.xreplace({equations.x[0]: ZERO}) / slope, slope
    return planes


def with_speeds(equations: Equations, places: Sequence[Expr]) -> list[Expr]:
    """Returns the places, and then their derivatives by time."""
    return [*places, *map(equations.clocks.derivative, places)]


def _motion(equations: Equations) -> Routine:
    """Compiles the positions, the speeds and the slopes of the moving surfaces."""
    planes = moving_planes(equations).values()
    motion = with_speeds(equations, [place for place, _ in planes])
    return Routine([equations.x], motion + [slope for _, slope in planes])


def _first_fixed(system: System, start: float, sense: int, moving: list[int]) -> tuple[float, int]:
    """Returns the nearest fixed boundary in the direction `sense`, and its target or `WALL`."""

    def met(distances: Array) -> Array:
        x = start + sense * distances[None]
        levels = system.evaluate("levels", x, x).copy()
        levels[moving] = 1
        regions = system.evaluate("regions", levels)
        target = first_target(regions)
        return np.where((target < 0) & (regions[-1] <= 0), WALL, target)

    if len(moving) == len(system.geometry.surfaces) and met(np.zeros(1))[0] == -1:
        return sense * np.inf, WALL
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
    """Tracks the ends of the domain. On a periodic axis, that is unrolled around the start.

    A side that is open, or whose target is far away, is truncated by an artificial reflecting
    wall: the cut-off, which `widen` moves. The cut-off of an open side moves along with the
    opposite end, so the cells keep their size.

    Attributes:
        home: Where walkers are reset to. By default that is the start.
        is_ring: Whether the axis is periodic and has no boundary. The two ends are then one place.
        is_final: For each side, whether its cut-off is at a place that walkers cannot pass.
        core: The interval that holds the starts and the targets that they head for.
        gap: The least distance that a walker goes before it ends.
        first_block: A time in which almost no walker ends.
        first_reliable: Before this time, the density of arrivals may have a cusp or a pole.
        first_step: Equal to `first_block`, or far less if a field is singular at t = 0.
    """

    def __init__(self, system: System, home: float | None = None) -> None:
        self.system, self.starts = system, system.starts[:, 0]
        self.start, moving = float(self.starts[0]), list(system.equations.derived(moving_planes))
        self.home = self.start if home is None else home
        self._motion = system.bind(system.equations.derived(_motion))
        fixed = [_first_fixed(system, self.start, sense, moving) for sense in (-1, 1)]
        geometry, self.first_clocks = system.geometry, system.clocks(TIMES[:1])
        of_target = [geometry.surfaces_of(region) for region in geometry.targets]
        owners = [[geometry.surfaces[n] in some for some in of_target].index(True) for n in moving]
        self._shifts = np.zeros((len(moving), 1))
        self.period = float(np.ptp(system.periods[0] or 0))
        places, _, slopes = self._moving(self.first_clocks)[:, :, 0]
        if self.period:  # take the periodic image of each face that is next to the start
            self._shifts[:, 0] = (slopes < 0) - np.ceil((places - self.start) / self.period)
            self._shifts *= self.period
        # The far side of a slab bounds nothing that walkers reach.
        self._bounds_start = slopes * (self.start - places - self._shifts[:, 0]) > 0
        self._bounds_start |= ~np.isfinite(places)
        self.moves = np.array([(self._bounds_start & (s * slopes < 0)).any() for s in SENSES])
        self._is_open = np.isinf([place for place, _ in fixed]) & ~self.moves
        self.is_ring = bool(self.period and self._is_open.all())
        if self.is_ring:
            fixed = [(self.start + turn * self.period, WALL) for turn in (0, 1)]
            self._is_open[:] = False
        self._open_sides = np.flatnonzero(self._is_open).tolist()
        self._fixed_places = np.array([place for place, _ in fixed])
        self._targets = np.array([[WALL, target, *owners] for _, target in fixed])

        self.cuts, self.is_final = SENSES * np.inf, np.zeros(2, bool)
        self._widenings, self._followed = np.zeros(2, int), np.zeros(2)
        self._is_far = np.zeros(2, bool)
        self._closing = np.inf
        for surface in np.flatnonzero(np.isnan(self._moving(system.clocks(TIMES))[0]).any(axis=1)):
            self._closing = min(self._closing, self._closing_time(int(surface)))
        self._measure(EarlyMotion(system))

    @np.errstate(all="ignore")
    def _closing_time(self, surface: int) -> float:
        """Returns the last time at which a moving surface has a place, if the ends meet by then.

        No walker is left after that, so its formula needs no value, as sqrt(1 - t) has none.
        Otherwise it returns inf.
        """
        times = TIMES
        for _ in range(8):  # which narrows it down to neighbouring floating-point numbers
            is_defined = ~np.isnan(self._moving(self.system.clocks(times))[0, surface])
            if not (ceases := np.flatnonzero(is_defined[:-1] & ~is_defined[1:])).size:
                return np.inf
            times = np.linspace(times[ceases[0]], times[ceases[0] + 1], 257)
        ends = self._own_ends(self.system.clocks(times[0] * np.array([1 - _JUST_BEFORE, 1])))
        earlier, last = ends.places[1] - ends.places[0]
        # Rounding leaves a gap, but one that vanishes as a power of the time is still shrinking.
        return float(times[0]) if last <= 0 or last < earlier / 2 else np.inf

    def _measure(self, early: EarlyMotion) -> None:
        """Sets the cut-offs and the scales."""
        system, clocks = self.system, self.system.clocks(TIMES)
        ends = self.at(clocks)
        low, high = ends.places[:, 0]
        if self.period:
            turns = (self.starts < low - 1e-12 * self.period) * 1.0 - (self.starts > high)
            self.starts = self.starts + turns * self.period
            self.home += self.period * (
                (self.home < low - 1e-12 * self.period) * 1 - (self.home > high)
            )
        outermost = np.sort(np.append(self.starts, self.home))[[0, -1]]
        distances = SENSES[:, None] * (ends.places - outermost[:, None])
        if (distances[:, 0] < -1e-9 * np.abs(outermost).max()).any():
            raise InputError(
                "start: targets or walls lie between the starts, which solve cannot take when "
                "the problem depends on t; call it once for the starts on each side"
            )
        counted = distances[:, 0].clip(0)
        for side in np.flatnonzero(self.moves):
            counted[side] = early.distance_that_counts(distances[side])
        self._followed, self._is_far = outermost + SENSES * counted, counted < distances[:, 0]
        length = max(counted[np.isfinite(counted)].max(initial=0), np.ptp(outermost))
        is_reactive = np.append(system.reactivities, -1)[ends.targets[:, 0].clip(-1)] >= 0
        if not length > 1e-9 * abs(self.start):
            length = survey(system).length
            length = early.lifetime_reach if early.lifetime_reach < np.inf else length

        is_cut = self._is_open | (self.moves & (not self.period))
        self.cuts[is_cut] = (outermost + SENSES * _FIRST_CUT_OFF * length)[is_cut]
        if (self.moves & ~self._is_far).all():  # the one might pass the cut-off of the other
            self.cuts = SENSES * np.inf
        for side in np.flatnonzero(self._is_open) if system.has_landscape else ():
            with contextlib.suppress(NoAnswerError, InputError):
                end = end_toward(system, self.start, int(SENSES[side]))
                self.is_final[side] = end.pole is not None and end.pole != self.start
                if end.pole != self.start and SENSES[side] * (end.position - outermost[side]) > 0:
                    self.cuts[side] = end.position

        if np.isfinite(self.cuts).any():
            ends = self.at(clocks)
        room = np.abs(ends.places[:, 0] - self.start).max()
        length, is_target = min(length, room), (ends.targets[:, 0] >= 0) | self.moves
        gaps = np.where(is_reactive, np.maximum(counted, _NEAREST_REACTIVE * length), counted)
        self.gap = float(min(gaps[is_target].min(initial=length), early.lifetime_reach))
        edges = outermost + SENSES * np.where(is_target, counted, self.gap * (not is_target.any()))
        self.core = ends.places[:, 0] if self.is_ring else edges.clip(*ends.places[:, 0])
        moved = np.abs(ends.places - ends.places[:, :1]).max(axis=0)
        self.first_block = self.first_step = early.first_block(self.gap, moved)
        is_on_target = (gaps > counted)[is_target].any()
        self.first_reliable = self.first_block * (100 if is_on_target else 1 / 8)
        if singular_start(system):
            self.first_step = min(self.first_block, early.negligible_time(self.gap))

    @np.errstate(all="ignore")
    def _moving(self, clocks: Array) -> Array:
        """Returns the positions, the speeds and the slopes, each by surface and time."""
        found = self._motion(tagged(np.zeros((1, clocks.shape[1])), None, clocks))
        found = found.reshape(3, -1, clocks.shape[1])  # an array of its own, as it has many rows
        if self.period:
            found[0] += self._shifts
        return found

    def ahead_of_far_targets(self, ends: Ends) -> Array:
        """Returns a point that stays ahead of each distant, approaching target, and its speed.

        It rests near where walkers will meet that target, and retreats smoothly before it. So
        the cells between it and the walkers stay still while the target rushes in.
        """
        senses, meeting = SENSES[self._is_far, None], self._followed[self._is_far, None]
        lead = np.abs(meeting - self.start) / 2
        beyond = senses * (ends.places[self._is_far] - meeting) - 2 * lead
        root = np.hypot(beyond, lead)
        places = meeting + senses * (lead + (beyond - root) / 2)
        return np.array([places, ends.speeds[self._is_far] * (1 - beyond / root) / 2])

    def loses_a_target(self, time: float) -> bool:
        """Tells whether a target has no place just after this time, though the ends do not meet."""
        places = self._moving(self.system.clocks(np.array([time * (1 + _JUST_BEFORE)])))[0, :, 0]
        return self._closing == np.inf and bool(np.isnan(places[self._bounds_start]).any())

    def hides_a_target(self, side: int) -> bool:
        """Tells whether a target may pass behind the cut-off on this side."""
        return bool(self.moves[side] and np.isfinite(self.cuts[side]))

    def widen(self, side: int) -> None:
        """Moves the cut-off on one side to four times its distance from the start.

        If walkers keep up with a target that recedes, that side is no longer cut off.
        """
        self.cuts[side] += 3 * (self.cuts[side] - self.start)
        self._widenings[side] += 1
        if self.moves[side] and not self._is_far[side] and self._widenings[side] > 2:
            self.cuts[side] = SENSES[side] * np.inf

    def _own_ends(self, clocks: Array) -> Ends:
        """Returns the innermost boundary on each side, with the cut-offs at rest."""
        places, speeds, which = innermost(
            self.cuts, self._fixed_places, self._moving(clocks), self._bounds_start
        )
        return Ends(places, speeds, self._targets[_SIDES, which], which)

    def at(self, clocks: Array) -> Ends:
        """Returns the innermost boundary on each side, at each reading of the clocks."""
        if self._closing < np.inf and (is_closed := clocks[0] > self._closing).any():
            last = self.system.clocks(np.array([self._closing]))
            ends = self._own_ends(np.where(is_closed, last, clocks))
            ends.places[:, is_closed], ends.speeds[:, is_closed] = ends.places[0, is_closed], 0
        else:
            ends = self._own_ends(clocks)
        for side in self._open_sides:
            if self.moves[1 - side] and not self.is_final[side] and np.isfinite(self.cuts[side]):
                self._follow(ends, side)
        return ends

    @np.errstate(all="ignore")
    def _follow(self, ends: Ends, side: int) -> None:
        """Moves the cut-off of an open side along with the opposite end."""
        passed = ends.places[1 - side] - self._followed[1 - side]
        is_pushed = (SENSES[side] * passed > 0) | ~self._is_far[1 - side]
        ends.places[side] += np.where(is_pushed, passed, 0)
        ends.speeds[side] = np.where(is_pushed, ends.speeds[1 - side], 0)
        ends.which[side] = np.where(is_pushed, -1, 0)
