"""Rectangular grids that resolve what an atlas holds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import decay_length, gaps_to_targets, survey
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, State, stands_out
from gpu_fpt._profiles.interpolation import filled, knots_of
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._system.equations import KT
from gpu_fpt._system.system import System

# All of these are for the base cells, which the first grid cuts in two.
FIRST_REFINEMENT = 2
_GRADING = 0.7  # how fast cells widen with the distance from a feature
_CORE_CELLS = {1: 16, 2: 8, 3: 4}
_SHEET_CELLS = {
    1: 100_000,
    2: 48,
    3: 10,
}  # along a thin sheet that lies along no axis, which none can resolve
_TABLE_CELLS = {1: 100_000, 2: 5000, 3: 700}  # in all, beyond which a cell spans several bins
_HEAVY_BIN, _SHARP = 1e-3, 2.0  # of the Boltzmann weight; in kT, as a second difference
_CELL_SHARE = 0.03  # of the resistance, for one slice of cells
_MOST_CLUSTERS = 200
_BESIDE_A_JUMP = 2e-5  # of the problem's length: nodes lie this far to each side of a flat jump


@dataclass(frozen=True)
class Axis:
    """A map from the base grid's index to the position. Marks fall on whole indices."""

    index: Array
    position: Array
    periodic: bool

    @property
    def cells(self) -> int:
        return round(float(self.index[-1]))

    def nodes(self, refinement: int) -> Array:
        places = np.arange(self.cells * refinement + (not self.periodic)) / refinement
        return np.asarray(np.interp(places, self.index, self.position))


def _axis(marks: Array, demands: Array, periodic: bool) -> Axis:
    """`demands` has a row (low, high, spacing) for each stretch that needs some."""
    low, high = marks[0], marks[-1]
    if periodic:
        demands = np.vstack([demands + np.array([s, s, 0]) for s in (low - high, 0, high - low)])
    ends = np.union1d(demands[:, :2], marks)
    wanted = np.full(len(ends), np.inf)
    firsts, lasts = np.searchsorted(ends, demands[:, :2].T)
    for row in np.argsort(-demands[:, 2]):
        wanted[firsts[row] : lasts[row] + 1] = demands[row, 2]
    inside = np.full(len(ends), np.inf)
    for row in np.argsort(-demands[:, 2]):
        inside[firsts[row] : lasts[row]] = demands[row, 2]
    for step in (1, -1):  # not by a running minimum of sums, which would round a narrow one away
        for i in range(len(ends))[::step][1:]:
            wanted[i] = min(wanted[i], wanted[i - step] + _GRADING * abs(ends[i] - ends[i - step]))

    def spacing(x: Array) -> Array:
        i = np.clip(np.searchsorted(ends, x, side="right") - 1, 0, len(ends) - 2)
        graded = np.minimum(
            wanted[i] + _GRADING * (x - ends[i]), wanted[i + 1] + _GRADING * (ends[i + 1] - x)
        )
        return np.asarray(np.minimum(graded, inside[i]))

    x = marks
    while (
        long := np.diff(x) > np.minimum(spacing(x[1:]), spacing(x[:-1])) / 16
    ).any() or x is marks:
        x = np.union1d(x, np.r_[(x[1:] + x[:-1])[long] / 2, ends[(ends > low) & (ends < high)]])
    count = np.r_[0, np.cumsum(np.diff(x) / spacing((x[1:] + x[:-1]) / 2))]
    at_marks = count[np.searchsorted(x, marks)]
    whole = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(at_marks) - 0.05), 1))]
    return Axis(np.asarray(np.interp(count, at_marks, whole)), x, periodic)


def _cells_to_resolve(boxes: Boxes, wanted: Array) -> float:
    """Roughly, in all. A layer that lies along the axes takes few, however thin it is."""
    total = 1.0
    for low, high, own in zip(boxes.low, boxes.high, np.maximum(wanted, 1e-100), strict=True):
        octaves, cells = np.floor(np.log2(np.minimum(own, 1e100))), 1.0
        for octave in np.unique(octaves):
            lows, highs = np.sort(low[octaves == octave]), np.sort(high[octaves == octave])
            cells += (highs - np.maximum(lows, np.r_[-np.inf, highs[:-1]])).sum() / 2 ** (
                octave + 1
            )
        total *= cells
    return total


def _cap_sheets(
    partition: BoxPartition, wanted: Array, extent: Array, which: Array, sheet: Array
) -> None:
    """Widens `wanted` on the features among `which` that are too long for their thinness."""
    most = _SHEET_CELLS[len(extent)]
    fine = which[(wanted[:, which] < extent[:, None] / most).any(axis=0)]
    if not fine.size or _cells_to_resolve(partition.boxes[fine], wanted[:, fine]) < most ** len(
        extent
    ):
        return
    labels = partition.boxes[fine].clusters()
    pits = stands_out(partition.lowest[fine], labels) & (partition.state[fine] != State.CROWDED)
    kinds = np.unique(labels)
    for own in (
        [labels == kind for kind in kinds] if len(kinds) <= _MOST_CLUSTERS else [labels >= 0]
    ):
        boxes = partition.boxes[fine[own]]
        span = boxes.high.max(axis=1) - boxes.low.min(axis=1)
        needy = (wanted[:, fine[own]] < extent[:, None] / most).any(axis=1)
        if (span < extent / 2)[needy].any():
            _cap_sheets(partition, wanted, span, fine[own], sheet)
        else:
            flat = fine[own & ~pits]
            wanted[:, flat] = np.maximum(wanted[:, flat], span[:, None] / most)
            sheet[flat] = True


def _table_stride(system: System) -> int:
    cells = max((profile.values.size for profile in system.profiles), default=1)
    excess = (cells / _TABLE_CELLS[system.dimension]) ** (1 / system.dimension)
    return int(2 ** max(math.ceil(math.log2(excess)), 0))


def _sharp_wells(system: System, axis: int, stride: int) -> Array:
    """Demands for the bins of a table that are heavy, and that bend by more than a cell may."""
    if not any(system.energy_tables) or len(nodes := system.profiles[0].axes[axis]) < 3:
        return np.zeros((0, 3))
    energy = np.moveaxis(filled(system.profiles[0].values), axis, 0) / system.values[KT]
    weights = np.exp(energy.min() - energy).reshape(len(nodes), -1)
    curvatures = np.diff(energy, 2, axis=0).reshape(len(nodes) - 2, -1)
    bend = np.where(weights[1:-1] > _HEAVY_BIN * weights.sum(), curvatures, 0).max(axis=1)
    bend *= min(stride / 4, 1) ** 2  # the third grid cuts a base cell in four
    parts = 2 ** np.ceil(np.log2(np.maximum(bend, 1) / _SHARP) / 2 + 1)
    demands = np.array([nodes[:-2], nodes[2:], stride * (nodes[2:] - nodes[:-2]) / 2 / parts]).T
    return np.asarray(demands[bend > _SHARP])


def _decays(system: System, core: Array, axis: int) -> Array:
    """Demands for the layer in which walkers from a start are killed or reset."""
    if not system.equations.rates:
        return np.zeros((0, 3))
    starts = system.starts[:: len(system.starts) // 64 + 1].T
    lengths = decay_length(system, starts)
    # Where the few that get through decide the mean or a chance, all of their way counts.
    reach = np.clip(system.region_distances(starts)[:-1].min(axis=0), 2 * lengths, 40 * lengths)
    reach = np.where(len(system.target_names) > len(system.equations.blueprint.killing), reach, 0)
    rows = np.array([starts[axis] - reach, starts[axis] + reach, lengths]).T
    return np.asarray(rows[lengths < np.ptp(core[axis])])


def _apart(marks: Array, gap: float) -> Array:
    """Without those that crowd an earlier one."""
    kept = np.zeros(0)
    for mark in marks:
        if not (np.abs(kept - mark) <= gap).any():
            kept = np.append(kept, mark)
    return kept


class Mesh:
    """A family of grids over `box`. A `coarseness` above 1 widens every cell.

    `focus` has further demands for each axis, as rows of (low, high, spacing).
    """

    def __init__(
        self,
        system: System,
        box: Array,
        core: Array,
        partition: BoxPartition,
        coarseness: float = 1,
        focus: Sequence[Array] = (),
    ) -> None:
        self.system, self.box, self.core, self.partition = system, box, core, partition
        self._focus = focus or [np.zeros((0, 3))] * system.dimension
        self.stride, self.coarseness = _table_stride(system), coarseness
        widths, smallest = partition.boxes.widths, partition.state == State.SMALLEST
        # A flat jump needs nodes beside it, and a pole no finer ones than the search went to.
        self._jumps = partition.broken & smallest
        size = np.where(smallest, np.maximum(partition.size, widths), partition.size)
        self.size = np.where(partition.state == State.CROWDED, 0, size)
        wanted, self.sheet = FIRST_REFINEMENT * self.size, np.zeros(len(partition), bool)
        fields = (partition.kind < Kind.SHAPE) | (partition.state == State.CROWDED)
        _cap_sheets(partition, wanted, np.ptp(box, axis=1), np.flatnonzero(fields), self.sheet)
        wanted = np.where(wanted > 0, wanted, widths)
        self.axes = [self._axis(axis, wanted[axis]) for axis in range(system.dimension)]

    def _jump_marks(self, axis: int) -> tuple[Array, Array]:
        """Also demands for finer cells where jumps meet, as at the corner of a small box."""
        length, boxes = survey(self.system).length, self.partition.boxes
        places = _apart(np.unique(boxes.centres[axis, self._jumps[axis]]), 4e-7 * length)
        gaps = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
        beside = np.clip(gaps / 8, 1e-7 * length, _BESIDE_A_JUMP * length)
        meet = (self._jumps[axis] & (self._jumps.sum(axis=0) > 1)).any()
        demands = np.array([places, places, np.minimum(gaps, length) / 16]).T
        return np.r_[places - beside, places + beside], demands[: None if meet else 0]

    def _axis(self, axis: int, wanted: Array) -> Axis:
        system, boxes, period = self.system, self.partition.boxes, self.system.periods[axis]
        low, high = self.box[axis]
        spacing = min(
            np.ptp(self.core[axis]) / _CORE_CELLS[system.dimension], 2 * system.longest_step
        )
        needy = np.isfinite(wanted)
        # To a quarter of an octave, so that a row of boxes makes one demand.
        rounded = 2 ** (np.floor(4 * np.log2(wanted[needy])) / 4)
        rows = np.unique(
            np.array([boxes.low[axis, needy], boxes.high[axis, needy], rounded]).T, axis=0
        )
        jumps, corners = self._jump_marks(axis)
        demands = np.vstack(
            [[*self.core[axis], spacing], rows, corners, _sharp_wells(system, axis, self.stride)]
        )
        demands = np.vstack([demands, _decays(system, self.core, axis)])
        demands[:, 2] *= self.coarseness
        demands = np.vstack([demands, self._focus[axis]])

        cuts = [position for along, position in system.landmarks[0] if along == axis]
        cuts += system.starts[:, axis].tolist() if len(system.starts) <= 4 else []
        marks = np.r_[cuts, jumps]
        knots = np.concatenate(
            [np.zeros(0), *(knots_of(p)[axis][:: self.stride] for p in system.profiles)]
        )
        if period:
            marks, knots = (low + (m - low) % (high - low) for m in (marks, knots))
        marks = _apart(np.r_[low, high, marks[(marks > low) & (marks < high)]], 1e-9 * spacing)
        if knots.size:  # so near another mark, a knot would only make a sliver of a cell
            knots = _apart(
                knots[(knots > low) & (knots < high)], system.bin_width * self.stride / 4
            )
            clear = np.abs(knots[:, None] - marks).min(axis=1) > system.bin_width / 8
            marks = np.r_[marks, knots[clear]]
        return _axis(np.sort(marks), demands, period is not None)

    def focused(self, shares: Array, refinement: int) -> "Mesh":
        """With more cells where `shares`, on the nodes of one of its grids, are concentrated."""
        focus = []
        for number, axis in enumerate(self.axes):
            along = np.moveaxis(shares, number, 0).reshape(shares.shape[number], -1).sum(axis=1)
            cells = np.minimum(np.arange(len(along)) // refinement, axis.cells - 1)
            held = np.bincount(cells, along) / along.sum()
            parts = 2 ** np.clip(np.round(np.log2(held / _CELL_SHARE + 1e-9)), 0, 3)
            edges = np.asarray(np.interp(np.arange(axis.cells + 1), axis.index, axis.position))
            focus.append(np.array([edges[:-1], edges[1:], np.diff(edges) / parts]).T[parts > 1])
        return Mesh(self.system, self.box, self.core, self.partition, self.coarseness, focus)

    def about_the_starts(self) -> "Mesh":
        """With cells that also resolve the first arrivals, from starts that are near a target."""
        starts = self.system.starts[:: len(self.system.starts) // 64 + 1].T
        gaps = self.system.region_distances(starts)[:-1].min(axis=0)
        gaps = np.minimum(gaps, gaps_to_targets(self.system, starts))
        gaps = np.maximum(gaps, 1e-4 * survey(self.system).length)
        focus = [
            np.vstack([own, np.array([x - gaps, x + gaps, gaps / 2]).T])
            for own, x in zip(self._focus, starts, strict=True)
        ]
        return Mesh(self.system, self.box, self.core, self.partition, self.coarseness, focus)

    def nodes(self, refinement: int) -> float:
        return math.prod(axis.cells * refinement + 1.0 for axis in self.axes)

    def grid(self, refinement: int) -> Grid:
        return Grid(self.system.walled, [axis.nodes(refinement) for axis in self.axes])

    def unresolved(self, axes: Sequence[Array], by: float | None = None) -> Array:
        """Whether each box of the atlas holds something finer than a grid's cells there.

        Or, for one that is smooth, finer `by` that factor, as far as its bounds tell.
        """
        sizes = 2 * self.size if by is None else by * self.partition.size * ~self.partition.broken
        boxes: Boxes = self.partition.boxes
        spacings = [
            np.diff(nodes)[np.clip(np.searchsorted(nodes, x) - 1, 0, len(nodes) - 2)]
            for nodes, x in zip(axes, boxes.centres, strict=True)
        ]
        return np.asarray((np.array(spacings) > sizes).any(axis=0))

    def resolves_tables(self, refinement: int) -> bool:
        """Whether a grid has every knot, or skips some only where a table is smooth."""
        if refinement >= self.stride:
            return True
        if self.system.equations.blueprint.masks:
            return False
        return bool(self.system.table_curvature * (self.stride / refinement) ** 2 <= 1)
