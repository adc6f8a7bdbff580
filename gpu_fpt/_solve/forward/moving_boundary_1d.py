"""Solves the 1-D Fokker-Planck equation, for a problem that depends on time or ends at a time."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants import solve as constants
from gpu_fpt._errors import InfiniteMeanError, MeanIs, NoAnswerError
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.subdivision import Kind, search
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._solve.discretisation.grid import Field
from gpu_fpt._solve.error_budget import MEAN, MOMENTS, SPLITTING, STD, ErrorBudget
from gpu_fpt._solve.forward.breakpoints import BlockSchedule
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals, Level
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.distribution.details import Details
from gpu_fpt._solve.forward.distribution.quadrature_details import Grid1D, around
from gpu_fpt._solve.forward.moving_ends import MovingEnds
from gpu_fpt._solve.forward.moving_equation import MovingMasterEquation, TooNarrow, link_fields
from gpu_fpt._solve.forward.sdirk import TooLong, integrate
from gpu_fpt._solve.solution import COMMON_FEATURES, INFINITE_VARIANCE, Answer, Goal
from gpu_fpt._system.system import System

FORWARD_1D = declare("solve", [*COMMON_FEATURES, Feature.TIME])
_CORE_CELLS, _MOST_CELLS = 8, 1500
_MOST_WORK = 2e7  # sites times steps, for a level past the third: about ten seconds
_REFINEMENT, _STEPS = 4, 4  # on the first level; the steps are those of one block
_MOST_WIDENINGS = 12
_WATCHED, _SNAPSHOTS = 7, 7  # points at which, and times at which, the formulas are searched
_FIELD_POINTS, _MOST_POINTS = 25, 2000


class _TimeIntegrator:
    """Finds the cut-offs and the first grid, and then integrates on finer and finer levels.

    Attributes:
        gap: The least distance from a start to a target.
        core: The interval that gets even cells, of which there are `cells`.
        beyond: The fractions of the first two moments that are gathered at the cut-offs.
        unresolved: Describes a feature that would need too many cells, if there is one.
    """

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
        watched = np.r_[np.linspace(self.core[0], self.core[1], _WATCHED + 2)[1:-1], self.starts[0]]
        self.schedule = BlockSchedule(system, watched, self.first_block, self.gap)

    def _first_block(self) -> float:
        """Returns a time in which almost no walker can meet a target."""
        times = 2.0 ** np.arange(-120, 120)
        points = self.system.at(np.full((1, len(times)), self.starts[0]), times)
        with np.errstate(all="ignore"):
            moved = np.abs(self.ends.at(times).places - self.ends.at(np.zeros(1)).places).max(0)
            moved += times * np.abs(self.system.drift(points)[0])
            reach = 4 * moved + 10 * np.sqrt(times * self.system.diffusivity(points)[0])
        return float(times[(~(reach < self.gap)).argmax() - 1])

    def _grid(self) -> Grid1D:
        """Builds a grid that is fine near the starts, and where U or ln D change at first.

        Far up a slope, which walkers may come to only later, the cells need not follow it.
        """
        low, high = self.ends.at(np.zeros(1)).places[:, 0]
        foci = [(start, self.gap) for start in (self.starts.min(), self.starts.max())]
        if self.system.equations.switches_in_time:  # a thin layer then forms at a target
            foci += [(place, self.gap / 300) for place in self.targets]
        x = np.union1d(around(foci, low, high), np.linspace(self.core[0], self.core[1], 65))
        for side, end in enumerate((low, high)):
            if self.ends.is_final[side]:
                x = np.union1d(x, end + (self.starts[0] - end) * np.geomspace(1e-10, 1, 400))
        with np.errstate(all="ignore"):
            times = np.array([self.first_block])
            energy, _, diffusion = link_fields(self.system, x[None], times, 0 * x[None])
            changes = np.nan_to_num(np.hypot(energy / 3, np.diff(np.log(diffusion)))[0], posinf=0)
        height = np.cumsum(changes)
        changes /= 1 + np.abs(height - np.interp(self.starts[0], x[1:], height)) / 20
        return Grid1D(x, changes, self.starts, foci, self.core, self.cells)

    def _integrate(self, grid: Grid1D, level: int) -> tuple[MovingMasterEquation, Curve]:
        """Integrates one level. Each has twice the cells of the last, and 1.5 times the steps."""
        nodes = grid.nodes(_REFINEMENT << level)
        mesh = (nodes - nodes[0]) / (nodes[-1] - nodes[0])
        equation = MovingMasterEquation(self.ends, self.schedule, mesh, self.rtol, level == 0)
        return equation, integrate(equation, math.ceil(_STEPS * 1.5**level), self.until)

    def _enclosed(self) -> tuple[Grid1D, MovingMasterEquation, Curve]:
        """Integrates the first level, moving the cut-offs out until walkers do not feel them."""
        while True:
            try:
                equation, curve = self._integrate(grid := self._grid(), 0)
            except TooNarrow as narrow:
                side = narrow.args[0]
            else:
                outer = equation.outer / curve.totals()[1:].sum(axis=1)
                side, self.beyond = outer[:, 0].argmax(), outer.sum(axis=0)
                if self.until < np.inf or outer[side, 0] < self.rtol * constants.FORWARD_TRUNCATION:
                    return grid, equation, curve
            self.widenings += 1
            if self.widenings > _MOST_WIDENINGS:
                cause = f"walkers wander off to {'-+'[side]}infinity"
                remedy = "add a wall with reflecting=, or for the distribution alone set max_time"
                raise InfiniteMeanError(f"{cause}; {remedy}", MeanIs.INFINITE_OR_NEARLY)
            self.ends.widen(side)

    def _cells_for_features(self, grid: Grid1D, visited: Array, curve: Curve) -> float:
        """Returns how many cells the core needs, after widening it to where walkers went.

        Nodes move, and so may features, so the narrowest sets the width of all the cells. A
        singular end does not count: it is as narrow as one likes, but the cells shrink toward it.
        """
        if self.system.derived(FieldBounds).is_plain:
            return 0.0
        nodes, knots = grid.nodes(_REFINEMENT), curve.knots
        used = np.append(nodes[visited > self.rtol / 1000], self.core)
        self.core = np.array([used.min(), used.max()])
        last = knots[0][np.flatnonzero(knots[-1] > self.rtol / 10)[-1]]
        times, needed = np.append(self.first_block, last * np.linspace(0.03, 0.97, _SNAPSHOTS)), 0.0
        for time, (low, high) in zip(times, self.ends.at(times).places.T, strict=True):
            core = low + (self.core - nodes[0]) / (nodes[-1] - nodes[0]) * (high - low)
            snapshot, width = self.system.snapshot(time), np.ptp(core)
            boxes = Boxes.between([np.linspace(core[0], core[1], 9)])
            partition = search(snapshot, boxes, 1e-7 * width)
            apart = np.abs(partition.boxes.centres - np.array([[low], [high]])).min(axis=0)
            is_smooth_field = (partition.kind < Kind.SHAPE) & ~partition.broken[0]
            partition = partition[is_smooth_field & (apart > 8 * partition.finest)]
            if len(partition) and (cells := width / partition.finest.min() / 2) > needed:
                needed = cells
                self.unresolved = partition.describe(snapshot) if cells > _MOST_CELLS else None
        return 0.0 if self.unresolved else needed

    def levels(self) -> Iterator[Level]:
        """Yields finer and finer levels: at least three, and more while they are affordable."""
        grid, equation, curve = self._enclosed()
        if (cells := self._cells_for_features(grid, equation.visited, curve)) > self.cells:
            self.cells = cells
            grid, equation, curve = self._enclosed()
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
    """Holds the distribution, which this solver found along with the mean."""

    system: System
    goal: Goal
    found: Arrivals

    def arrivals(self, tolerance: float) -> Arrivals:
        return self.found

    def means_by_target(self) -> Array:
        """Returns the mean time to each target."""
        return self.found.means_by_target

    def values_from(self, points: Array) -> Array:
        """Returns `Answer.values` as columns, for walkers that start at each point at time zero."""
        if points.shape[1] > _MOST_POINTS:
            remedy = f"give {_MOST_POINTS} or fewer"
            raise NoAnswerError(f"each point takes a solution of its own; {remedy}")
        moved = (dataclasses.replace(self.system, starts=point[None]) for point in points.T)
        return np.array([solve_moving(one, self.goal, self.found.until).values for one in moved]).T

    def committors(self, points: Array) -> Array:
        """Returns the probability of each target from each point."""
        return self.values_from(points)[SPLITTING]


def _values_and_budget(found: Arrivals, beyond: Array, rtol: float) -> tuple[Array, ErrorBudget]:
    """Returns `Answer.values`, and the parts of their errors.

    If the integration stopped at `max_time`, there are no moments, and the splitting probabilities
    are those of having arrived by then.
    """
    if found.until < np.inf:
        errors = found.error * found.splitting.clip(constants.SMALL_PROBABILITY)
        return np.r_[np.nan, np.nan, found.splitting], ErrorBudget(np.r_[0, 0, errors])
    cut_off, tail = np.zeros((2, len(found.values)))
    cut_off[MOMENTS] = found.values[MOMENTS] * beyond
    tail[MOMENTS] = found.values[MOMENTS] * rtol * constants.FORWARD_TAIL_ERROR
    tail[SPLITTING] = rtol * constants.FORWARD_SURVIVAL
    return found.values, ErrorBudget(found.errors, domain_truncation=cut_off, time_truncation=tail)


def solve_moving(system: System, goal: Goal, until: float = math.inf) -> Answer:
    """Refines the Fokker-Planck equation until its moments and its distribution meet the goal."""
    integrator, levels = _TimeIntegrator(system, goal.rtol, until), []
    ratio = 1 if system.equations.may_kink else constants.SMOOTH_RATIO
    for level in integrator.levels():
        levels.append(level)
        if len(levels) < 3:
            continue
        is_cut = level.curve.time > until * (1 - 1e-9)
        found = Arrivals(levels, ratio, until if is_cut else np.inf)
        values, budget = _values_and_budget(found, integrator.beyond, goal.rtol)
        is_heavy = integrator.beyond[1] > 1e-2 or level.curve.time > 1e4 * values[MEAN]
        shortfalls = goal.shortfalls(np.nan_to_num(values, nan=1), budget.total)
        shortfalls[STD] *= integrator.beyond[1] < goal.rtol / 2 and not is_heavy
        if integrator.unresolved or max(shortfalls.max(), found.error / goal.rtol) <= 1:
            break
    details = MovingBoundaryDetails(system, goal, found)

    def means_from(points: Array) -> Array:
        return np.asarray(details.values_from(points)[MEAN])

    x = np.linspace(integrator.core[0], integrator.core[1], _FIELD_POINTS + 2)[1:-1]
    left = 1 - found.splitting.sum()
    still_out = f"{left:.2g} of the walkers are still out at max_time = {until:g}"
    return Answer(
        values,
        budget,
        how="the forward equation",
        field=lambda: Field((x,), means_from(x[None]), means_from),
        details=details,
        no_mean=still_out if is_cut else None,
        no_spread=still_out if is_cut else INFINITE_VARIANCE if is_heavy else None,
        unresolved=integrator.unresolved,
    )
