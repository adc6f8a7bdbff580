"""Finds the domain and the grid of a time-dependent 1-D problem, and integrates finer levels."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import forecast, now
from gpu_fpt._error_constants.forward import (
    EXTINCT,
    FORWARD_TRUNCATION,
    LOOSE_RTOLS,
    NEARER_CUT_OFF,
)
from gpu_fpt._error_constants.landscape import IMPASSABLE, THERMAL_RANGE
from gpu_fpt._errors import InfiniteMeanError, MeanIs
from gpu_fpt._model.capabilities import Feature, features_of
from gpu_fpt._solve.forward.breakpoints import BlockSchedule
from gpu_fpt._solve.forward.moving_ends import SENSES, MovingEnds
from gpu_fpt._solve.forward.moving_equation import MovingMasterEquation, TooNarrow
from gpu_fpt._solve.forward.moving_frame import MovingFrame
from gpu_fpt._solve.forward.moving_grid import (
    Features,
    NodeDensity,
    features_travel,
    find_features,
    stay_in_place,
)
from gpu_fpt._solve.forward.moving_mesh import MovingMesh
from gpu_fpt._solve.forward.sdirk import TooLong, integrate
from gpu_fpt._system.system import System

_MOST_WORK = 2e7  # sites times steps, for a level past the third: about ten seconds
_REFINEMENT, _STEPS = 4, 4  # on the first level; the steps are those of one block
_MOST_WIDENINGS, _MOST_REGRIDS = 12, 8
_PULSES = 4  # the most pulses in time during which the fields are searched for features
_MOST_HIDDEN_PULSES = 8  # that get a watched point of their own, the strongest first
_WATCHED, _SNAPSHOTS = 7, 7  # points at which, and times at which, the formulas are searched


def _has_far_well(system: System, times: Array, origins: Array, speeds: Array, cuts: Array) -> bool:
    """Tells whether a well lies past a barrier and the cut-offs, as seen from moving origins.

    The energy is taken at each time, since the average blurs a well that moves, and on average,
    since a strong drive hides a well at most times.
    """
    reach = np.outer(cuts - origins, np.r_[0, np.geomspace(1e-3, 1e3, 1201)])
    x = origins[:, None] + (reach[:, 1:] + reach[:, :-1]) / 2
    points = system.at(x.reshape(1, -1), times.repeat(x.shape[1]))
    drift = system.drift(points).reshape(x.shape) - speeds[:, None]
    drift, diffusion, widths = (
        np.vstack([own, own.mean(axis=0)])
        for own in (drift, system.diffusivity(points).reshape(x.shape), np.diff(reach))
    )
    inside, beyond = np.array_split(-np.cumsum(drift / diffusion * widths, axis=1), 2, axis=1)
    beyond = beyond - inside.min(axis=1, keepdims=True)
    top = np.maximum.accumulate(beyond, axis=1)
    is_well = (beyond < top - 3) & (beyond < 2 * THERMAL_RANGE)
    return bool((is_well & (top < IMPASSABLE) & (top > THERMAL_RANGE)).any())


class MovingLevels:
    """Integrates a first level until its domain and its grid suit the walkers, and then the rest.

    Attributes:
        core: The interval that walkers visit, mapped to x by the frame at t = 0.
        beyond: The fractions of the first two moments that may be due to the cut-offs.
        unresolved: Describes a feature that could not be resolved, if there is one.
    """

    @np.errstate(all="ignore")
    def __init__(self, system: System, rtol: float, until: float, home: float | None) -> None:
        self.system, self._rtol, self._until = system, rtol, until
        self._refinement = _REFINEMENT >> sum(rtol >= loose for loose in LOOSE_RTOLS)
        self._rejected: set[tuple[float, float]] = set()  # blocks that were halved
        self._taken: list[tuple[float, float]] = []  # the blocks of the last integration
        self._ends = ends = MovingEnds(system, home)
        self.core, self.beyond, self._widenings = ends.core, np.zeros(2), 0
        self._watched = np.r_[
            np.linspace(ends.core[0], ends.core[1], _WATCHED + 2)[1:-1], ends.start
        ]
        self._schedule = BlockSchedule(ends, self._watched)
        self._times: list[float] = []  # at which the fields matter most
        self._searched: list[float] = []  # at which they are only searched for features
        self._pulses: list[float] = []  # the times of pulses between the first watched points
        self._unwatched: str | None = None  # describes the pulses beyond those
        self._has_lasting_feature = False
        self._frame = MovingFrame(ends)

    @property
    def unresolved(self) -> str | None:
        if self._frame.is_rough and {Feature.JUMP, Feature.NOISE_JUMP} & {
            *features_of(self.system)
        }:
            return (
                "a jump in a field that is inside an untraced function, or whose position is not "
                "an explicit formula of t"
            )
        # A narrow feature that travels is a pulse at each place it passes, yet the grid follows it.
        return self._grid.unresolved or (None if self._has_lasting_feature else self._unwatched)

    @property
    def is_smooth(self) -> bool:
        """Whether the errors should fall at second order from level to level."""
        return not (self._frame.is_rough or self.system.profiles) and self._grid.has_start_nodes

    @np.errstate(all="ignore")
    def _new_grid(self) -> NodeDensity:
        """Builds the grid that suits the fields at the times that are known to matter."""
        frame = self._frame
        core = frame.coordinates(self.core, frame.first_places)
        times = (*self._times, *self._searched, *self._pulses)
        found = [find_features(frame, time, core) for time in times]
        features: list[Features] = [own for own in found if own]
        do_move = not frame.is_still or self.system.equations.derived(features_travel)
        found = found[: len(self._times)]
        self._has_lasting_feature = any(found)
        sweeping = [own for own in found if own] if do_move and not stay_in_place(found) else []
        return NodeDensity(frame, core, self._times[1:], features, sweeping)

    def _integrate(
        self, mesh: MovingMesh, level: int, give_up: float | None, earliest: float = 0.0
    ) -> MovingMasterEquation:
        """Integrates one level. Each has twice the cells of the last, and 1.5 times the steps."""
        equation = MovingMasterEquation(mesh, self._schedule, self._rtol, give_up, self._taken)
        self._taken = equation.taken
        equation.earliest = earliest
        if give_up is None:  # a new first level may have another grid, and so need other blocks
            self._rejected.clear()
        rejected = None if mesh.closed else self._rejected
        integrate(equation, math.ceil(_STEPS * 1.5**level), self._until, rejected)
        return equation

    def _widen(self, side: int) -> None:
        """Moves a cut-off out, or raises if that has been done too often."""
        self._widenings += 1
        if self._widenings > _MOST_WIDENINGS * (1 + self._ends.moves.all()):
            cause = f"walkers wander off to {'-+'[side]}infinity"
            remedy = (
                "add a wall with reflecting=, or set max_time to get the distribution without "
                "the mean"
            )
            raise InfiniteMeanError(f"{cause}; {remedy}", MeanIs.INFINITE_OR_NEARLY)
        self._ends.widen(side)
        self._frame = MovingFrame(self._ends)
        self._grid = self._new_grid()

    def _enclosed(self) -> MovingMasterEquation:
        """Integrates the first level, moving the cut-offs out until few walkers come to them."""
        while True:
            try:
                return self._integrate(self._grid.mesh(self._refinement), 0, None)
            except TooNarrow as narrow:
                self._widen(narrow.args[0])
            except InfiniteMeanError:
                if not (sides := [side for side in (0, 1) if self._ends.hides_a_target(side)]):
                    raise
                self._widen(sides[0])

    def _note_what_matters(self, first: MovingMasterEquation) -> None:
        """Widens the core to where walkers went, and chooses when to sample the fields.

        The samples cover the times at which walkers survive or still add to the mean. Times between
        breakpoints, and in the far future, are searched as well, since a level that missed a narrow
        trap would end too soon.
        """
        curve, places, nodes = first.curve, self._frame.first_places, first.mesh.nodes
        used = nodes[: len(first.visited)][first.visited > self._rtol / 1000]
        used = np.append(np.interp(used, range(len(places)), places), self.core)
        self.core = np.array([used.min(), used.max()])
        times, survivals = curve.knots[0], curve.knots[-1]
        to_come = np.cumsum((survivals[1:] * np.diff(times))[::-1])[::-1]
        last = times[np.flatnonzero(survivals > self._rtol / 10)[-1]]
        late = times[1:][to_come > self._rtol / 10 * to_come[0]][-1]
        chosen = [*last * np.linspace(0.03, 0.97, _SNAPSHOTS)]
        if late > 2 * last:
            chosen += [*np.geomspace(last, late, 5)[1:]]
        self._times = [first.first_block, *chosen]
        breaks = self._schedule.breaks[self._schedule.breaks < curve.time]
        edges = np.r_[0, breaks, curve.time]
        between = (edges[1:] + edges[:-1])[:: len(edges) // _SNAPSHOTS + 1] / 2
        ahead = curve.time * np.geomspace(1, math.log(EXTINCT) / math.log(self._rtol / 1000), 4)
        self._searched = [
            time
            for time in [*between, *self._schedule.busiest(curve.time, _PULSES), *ahead]
            if time < self._until
        ]

    def _watch_hidden_pulses(self, first: MovingMasterEquation) -> bool:
        """Adds a watched point at each pulse that is narrow in both x and t, and tells if any is.

        A field that is a sum of terms f(x) g(t) needs none, as the schedule follows each g.
        """
        known, curve = len(self._pulses), first.curve
        until = -math.log(EXTINCT) * max(curve.time, curve.totals()[1].sum())
        until = min(self._until, first.latest, until)
        while self.system.equations.derived(features_travel):
            if not (pulse := self._schedule.hidden_pulse(self.core, until)):
                break
            if len(self._pulses) == _MOST_HIDDEN_PULSES:
                self._unwatched = f"over {_MOST_HIDDEN_PULSES} pulses that are narrow in x and t"
                break
            self._watched = np.append(self._watched, pulse[0])
            self._schedule = BlockSchedule(self._ends, self._watched)
            self._pulses.append(pulse[1])
        return len(self._pulses) > known

    @np.errstate(all="ignore")
    def _side_of_a_far_well(self, time: float) -> int | None:
        """Returns a side on which, around that time, a well lies beyond a barrier and the cut-off.

        Too few walkers would reach the cut-off to reveal it, yet they could dominate the mean.
        """
        ends, times = self._ends, time * np.linspace(0.5, 1, 16)
        cuts = ends.at(self.system.clocks(times))
        for side in np.flatnonzero((cuts.which[:, -1] <= 0) & ~ends.is_final):
            places, is_carried = cuts.places[side], cuts.which[side] < 0
            # A well may be at rest, or move along with the target that the cut-off follows.
            frames = [(np.full(len(times), ends.start), np.zeros(len(times)))]
            if is_carried.any():
                shifts = (places - ends.cuts[side]) * is_carried
                frames.append((ends.start + shifts, cuts.speeds[side] * is_carried))
            for origins, speeds in frames:
                use = (cuts.which[side] <= 0) & (SENSES[side] * (places - origins) > 0)
                if use.any() and _has_far_well(
                    self.system, times[use], origins[use], speeds[use], places[use]
                ):
                    return int(side)
        return None

    @np.errstate(all="ignore")
    def _cut_off_side(self, first: MovingMasterEquation) -> int | None:
        """Measures what the cut-offs do to the moments, and returns a side if that is too much.

        The last walkers may be those that went farthest, so the time spent at a cut-off does not
        tell. The level is integrated again, with the cut-offs moved in.
        """
        ends, frame, curve = self._ends, self._frame, first.curve
        if curve.time > self._until * (1 - 1e-9) or not first.crowding.any():
            return None
        if (side := self._side_of_a_far_well(self._times[-1])) is not None:
            return side
        mesh, outermost = self._grid.mesh(self._refinement), np.sort(ends.starts)[[0, -1]]
        nearer = outermost + NEARER_CUT_OFF * (frame.first_places[[0, -1]] - outermost)
        links = np.searchsorted(mesh.nodes, frame.coordinates(nearer, frame.first_places)) - 1
        mesh.closed = {side: links[side] for side in (0, 1) if first.crowding[side]}
        moments = curve.totals()[1:].sum(axis=1)
        second = self._integrate(mesh, 0, first.give_up, curve.time * (1 - 1e-9))
        change = np.abs(second.curve.totals()[1:].sum(axis=1) - moments) - first.rest - second.rest
        # A cut-off speeds up the decay, so more walkers may survive to fall into a late trap.
        times, logs = first.log_survivals()
        # Moving it out is taken to gain as much log survival as moving it in lost, but at most to
        # halve the rate of decay: with no limit, the survival could come out as rising, or above 1.
        gain = (logs - np.interp(times, *second.log_survivals())).clip(0, -logs.clip(None, 0) / 2)
        missed = np.exp(logs[1:]) * np.expm1(gain[1:]) * np.diff(times)
        change[0] = max(change[0], missed[gain[1:] > 1].sum())
        before = self.beyond
        self.beyond = np.nan_to_num(np.fmax(change, first.outer.sum(axis=0)) / moments)
        is_felt = self.beyond > self._rtol * FORWARD_TRUNCATION
        # The variance may be infinite, so it gets a wider domain only while that helps.
        is_felt[1] &= np.isfinite(first.rest[1]) and self._widenings < _MOST_WIDENINGS
        is_felt[1] &= not 0 < before[1] < 2 * self.beyond[1]
        return int(first.crowding.argmax()) if is_felt.any() else None

    def _first_level(self) -> MovingMasterEquation:
        """Integrates the first level, until its grid and its cut-offs need no change."""
        self._grid, regrids = self._new_grid(), 0
        while True:
            self._note_what_matters(first := self._enclosed())
            if self._watch_hidden_pulses(first):
                self._grid = self._new_grid()
                continue
            grid = self._new_grid()
            is_coarse = grid.needs_more_than(self._grid)
            self._grid.unresolved = grid.unresolved
            if is_coarse and regrids == _MOST_REGRIDS and not grid.unresolved:
                self._grid.unresolved = "a narrow feature that keeps appearing in new places"
            if self.unresolved:
                return first
            if is_coarse:
                self._grid, regrids = grid, regrids + 1
            elif (side := self._cut_off_side(first)) is None:
                return first
            else:
                self._widen(side)

    def __iter__(self) -> Iterator[MovingMasterEquation]:
        """Yields finer and finer levels: at least three, and more while they are affordable."""
        equation = first = self._first_level()
        seconds = 0.0
        for level in itertools.count(1):
            yield equation
            sites, steps = (
                (self._refinement << level) * self._grid.cells,
                1.5 * len(equation.curve.knots[0]),
            )
            if level > 2 and sites * steps > _MOST_WORK:
                return
            forecast(
                3 * seconds,
                f"{steps:.2g} time steps on {sites} nodes",
                "raise rtol or set max_time",
            )
            try:
                began = now()
                equation = self._integrate(
                    self._grid.mesh(self._refinement << level), level, first.give_up
                )
                seconds = now() - began
            except TooLong:
                if level <= 2:
                    raise
                return
