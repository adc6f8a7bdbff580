"""`solve` on a line for a problem that depends on time, or up to a time: the forward equation."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.subdivision import Kind, search
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._solve.forward.breakpoints import Timetable
from gpu_fpt._solve.forward.distribution.arrivals import SMOOTH_RATIO, Arrivals, Level
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.distribution.details import Details
from gpu_fpt._solve.forward.distribution.line_details import LineGrid, around
from gpu_fpt._solve.forward.moving_ends import MovingEnds
from gpu_fpt._solve.forward.moving_equation import (
    MovingMasterEquation,
    TooNarrow,
    energy_differences,
)
from gpu_fpt._solve.forward.sdirk import TooLong, integrate
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer, Field, Goal
from gpu_fpt._system.system import System

FORWARD_1D = declare(
    "solve",
    [
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.VARYING_DIFFUSION,
        Feature.WALLS,
        Feature.GENERAL_TARGET,
        Feature.TIME,
    ],
)
_CORE_CELLS, _MOST_CELLS = 8, 1500
_MOST_WORK = 2e7  # sites times steps, for a level past the third: about ten seconds
_REFINEMENT, _STEPS = 4, 4  # on the first level; the second is in a band
_MOST_WIDENINGS = 12
_WATCHED, _SNAPSHOTS = 7, 7  # points at which, and times at which, the formulas are searched
_FIELD_POINTS, _MOST_POINTS = 25, 2000


def _spanning(ends: Array, count: int) -> Array:
    return np.linspace(float(ends[0]), float(ends[1]), count)


class _TimeIntegrator:
    """Finds the cut-offs and the first grid on the first level, and then refines."""

    def __init__(self, system: System, rtol: float, until: float) -> None:
        self.system, self.rtol, self.until, self.ends = system, rtol, until, MovingEnds(system)
        self.cells, self.widenings, self.beyond = float(_CORE_CELLS), 0, np.zeros(2)
        self.unresolved: str | None = None
        self.starts, first = system.starts[:, 0], self.ends.at(np.zeros(1))
        self.targets = first.places[first.targets >= 0]
        near = self.targets if len(self.targets) else first.places[:, 0]
        self.gap = float(np.abs(self.starts[:, None] - near).min()) or float(np.ptp(near))
        self.core = np.array([f([*self.starts, *near]) for f in (min, max)])
        self.first_block = self._first_block()
        watched = _spanning(self.core, _WATCHED + 2)[1:-1]
        self.timetable = Timetable(
            system, np.append(watched, self.starts[0]), self.first_block, self.gap
        )

    def _first_block(self) -> float:
        times = 2.0 ** np.arange(-120, 120)
        points = self.system.at(np.full((1, len(times)), self.starts[0]), times)
        with np.errstate(all="ignore"):
            moved = np.abs(self.ends.at(times).places - self.ends.at(np.zeros(1)).places).max(
                axis=0
            )
            moved += times * np.abs(self.system.drift(points)[0])
            reach = 4 * moved + 10 * np.sqrt(times * self.system.diffusivity(points)[0])
        return float(times[(~(reach < self.gap)).argmax() - 1])

    def _grid(self) -> LineGrid:
        low, high = self.ends.at(np.zeros(1)).places[:, 0]
        foci = [(start, self.gap) for start in (self.starts.min(), self.starts.max())]
        if self.system.equations.switches_in_time:  # a thin layer then forms at a target
            foci += [(place, self.gap / 300) for place in self.targets]
        x = np.union1d(around(foci, low, high), _spanning(self.core, 65))
        for side, end in enumerate((low, high)):
            if self.ends.is_final[side]:
                x = np.union1d(x, end + (self.starts[0] - end) * np.geomspace(1e-10, 1, 400))
        with np.errstate(all="ignore"):
            energy_difference, _, diffusion = energy_differences(
                self.system, x[None], np.array([self.first_block]), 0 * x[None]
            )
            changes = np.nan_to_num(
                np.hypot(energy_difference / 3, np.diff(np.log(diffusion)))[0], posinf=0
            )
        # Far up a slope, which walkers may come to later, cells need not follow it.
        changes /= (
            1
            + np.abs(np.cumsum(changes) - np.interp(self.starts[0], x[1:], np.cumsum(changes))) / 20
        )
        return LineGrid(x, changes, self.starts, foci, self.core, self.cells)

    def _integrate(self, grid: LineGrid, level: int) -> tuple[MovingMasterEquation, Curve]:
        nodes = grid.nodes(_REFINEMENT << level)
        shares = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
        flow = MovingMasterEquation(
            self.ends, self.timetable, shares, self.first_block, self.rtol, level == 0
        )
        return flow, integrate(flow, math.ceil(_STEPS * 1.5**level), self.until)

    def _enclosed(self) -> tuple[LineGrid, MovingMasterEquation, Curve]:
        """On the first level, with cut-offs that walkers do not feel."""
        while True:
            try:
                flow, curve = self._integrate(grid := self._grid(), 0)
            except TooNarrow as narrow:
                side = narrow.args[0]
            else:
                shares = flow.outer / curve.totals()[1:].sum(axis=1)
                side, self.beyond = shares[:, 0].argmax(), shares.sum(axis=0)
                if self.until < np.inf or shares[side, 0] < self.rtol / 30:
                    return grid, flow, curve
            if (widenings := self.widenings + 1) > _MOST_WIDENINGS:
                raise NoAnswerError(
                    "the mean is infinite, or too nearly so to find: walkers wander off to "
                    f"{'-+'[side]}infinity; add a wall with reflecting=, or for the distribution "
                    "alone set max_time"
                )
            self.widenings = widenings
            self.ends.widen(side)

    def _cells_for_features(
        self, grid: LineGrid, flow: MovingMasterEquation, curve: Curve
    ) -> float:
        """Nodes move, and so may features, so the narrowest sets the width of all the cells."""
        if self.system.derived(FieldBounds).is_plain:
            return 0.0
        nodes, knots = grid.nodes(_REFINEMENT), curve.knots
        used = np.append(nodes[flow.visited > self.rtol / 1000], self.core)
        self.core = np.array([used.min(), used.max()])
        last = knots[0][np.flatnonzero(knots[-1] > self.rtol / 10)[-1]]
        times, needed = np.append(self.first_block, last * np.linspace(0.03, 0.97, _SNAPSHOTS)), 0.0
        for time, (low, high) in zip(times, self.ends.at(times).places.T, strict=True):
            own = low + (self.core - nodes[0]) / (nodes[-1] - nodes[0]) * (high - low)
            snapshot, width = self.system.snapshot(time), np.ptp(own)
            partition = search(snapshot, Boxes.between([_spanning(own, 9)]), 1e-7 * width)
            # A singular end is as narrow as one likes, but the grid is graded there.
            apart = np.abs(partition.boxes.centres - np.array([[low], [high]])).min(axis=0)
            partition = partition[
                (partition.kind < Kind.SHAPE)
                & (apart > 8 * partition.finest)
                & ~partition.broken[0]
            ]
            if len(partition) and (cells := width / partition.finest.min() / 2) > needed:
                needed = cells
                self.unresolved = partition.describe(snapshot) if cells > _MOST_CELLS else None
        return 0.0 if self.unresolved else needed

    def levels(self) -> Iterator[Level]:
        grid, flow, curve = self._enclosed()
        if (cells := self._cells_for_features(grid, flow, curve)) > self.cells:
            self.cells = cells
            grid, flow, curve = self._enclosed()
        for level in itertools.count(1):
            yield Level(2.0**-level, curve)
            sites, steps = (_REFINEMENT << level) * grid.cells, 1.5 * len(curve.knots[0])
            if level > 2 and sites * steps > _MOST_WORK:
                return
            try:
                curve = self._integrate(grid, level)[1]
            except TooLong:
                if level <= 2:
                    raise
                return


@dataclasses.dataclass(frozen=True)
class MovingBoundaryDetails(Details):
    system: System
    goal: Goal
    found: Arrivals

    def arrivals(self, tolerance: float) -> Arrivals:
        return self.found

    def means_by_target(self) -> Array:
        return self.found.moments[-len(self.found.chances) :]

    def values_from(self, points: Array) -> Array:
        """For walkers that start there at the time zero."""
        if points.shape[1] > _MOST_POINTS:
            raise NoAnswerError(
                f"each point takes a solution of its own; give {_MOST_POINTS} or fewer"
            )
        moved = (dataclasses.replace(self.system, starts=point[None]) for point in points.T)
        return np.array([solve_moving(own, self.goal, self.found.until).values for own in moved]).T

    def committors(self, points: Array) -> Array:
        return self.values_from(points)[2:]


def solve_moving(system: System, goal: Goal, until: float = math.inf) -> Answer:
    integrator, levels = _TimeIntegrator(system, goal.rtol, until), []
    is_kinked, count = system.equations.may_kink, 2 + len(system.target_names)
    for level in integrator.levels():
        levels.append(level)
        if len(levels) < 3:
            continue
        is_cut = until < np.inf and level.curve.time > until * (1 - 1e-9)
        found = Arrivals(levels, 1 if is_kinked else SMOOTH_RATIO, until if is_cut else np.inf)
        values, errors = found.moments[:count].copy(), found.moment_errors[:count].copy()
        errors[:2] += values[:2] * (integrator.beyond + goal.rtol / 100)
        errors[2:] += goal.rtol / 300
        if is_cut:
            values, errors = (
                np.r_[np.nan, np.nan, found.chances],
                np.r_[0, 0, found.error * found.chances.clip(0.01)],
            )
        is_heavy = integrator.beyond[1] > 1e-2 or level.curve.time > 1e4 * values[0]
        shortfalls = goal.shortfalls(np.nan_to_num(values, nan=1), errors)
        shortfalls[1] *= integrator.beyond[1] < goal.rtol / 2 and not is_heavy
        if integrator.unresolved or max(shortfalls.max(), found.error / goal.rtol) <= 1:
            break
    details = MovingBoundaryDetails(system, goal, found)

    def field() -> Field:
        x = _spanning(integrator.core, _FIELD_POINTS + 2)[1:-1]
        return Field((x,), details.values_from(x[None])[0], lambda p: details.values_from(p)[0])

    unfinished = (
        f"{1 - found.chances.sum():.2g} of the walkers are still out at max_time = {until:g}"
    )
    return Answer(
        values,
        errors,
        how="the forward equation",
        field=field,
        details=details,
        no_mean=unfinished if is_cut else None,
        no_spread=unfinished if is_cut else INFINITE_VARIANCE if is_heavy else None,
        unresolved=integrator.unresolved,
    )
