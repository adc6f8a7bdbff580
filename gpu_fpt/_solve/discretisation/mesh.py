"""Chooses rectangular grids whose cells resolve the narrow features that the search found.

Each axis has base cells, which a grid of refinement r cuts in r. Their widths follow from demands:
rows (low, high, spacing) that ask for at most that spacing on an interval. Marks are positions that
must be nodes, such as a flat boundary or a table's knot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._landscape.scales import decay_length, gaps_to_targets, survey
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, State, stands_out
from gpu_fpt._profiles.interpolation import filled, knots_of
from gpu_fpt._solve.discretisation.grid import Grid, cell_of
from gpu_fpt._solve.discretisation.reactive_corners import reactive_corners
from gpu_fpt._system.equations import KT
from gpu_fpt._system.system import System

# All of these are for the base cells, which the first grid cuts in two.
FIRST_REFINEMENT = 2
_GRADING = 0.7  # how fast cells widen with the distance from a feature
_STEEPEST_GRADING = 2.8  # on a coarsened mesh
_CORE_CELLS = {1: 16, 2: 8, 3: 4}
_CELLS_TO_A_TARGET = {1: 2, 2: 6, 3: 2}  # from a start, for the distribution
_SHEET_CELLS = {1: 100_000, 2: 48, 3: 10}  # along a thin slanted sheet, which no grid can resolve
_TABLE_CELLS = {1: 100_000, 2: 5000, 3: 700}  # in all, beyond which a cell spans several bins
_HEAVY_BIN, _SHARP = 1e-3, 2.0  # of the Boltzmann weight; in kT, as a second difference
_SLICE_FRACTION = 0.03  # of the resistance, for one slice of cells
_FINER_AT_A_CORNER = 64  # of a reactive target, than the even cells
_MOST_CLUSTERS = 200
_SLIVER = 1e-12  # of the problem's length; the search splits no box that far
_BESIDE_A_JUMP = 2e-5  # of the problem's length: nodes lie this far to each side of a flat jump


@dataclass(frozen=True)
class Axis:
    """Maps the base grid's index to the position. Marks fall on whole indices."""

    index: Array
    position: Array
    periodic: bool

    @property
    def cells(self) -> int:
        """The number of base cells."""
        return round(float(self.index[-1]))

    def nodes(self, refinement: int) -> Array:
        """Returns the positions of the nodes at this refinement."""
        places = np.arange(self.cells * refinement + (not self.periodic)) / refinement
        return np.asarray(np.interp(places, self.index, self.position))


def _axis(marks: Array, demands: Array, periodic: bool, core: Array, coarseness: float) -> Axis:
    """Builds the axis that has a node at each mark and meets the demands. Cells widen slowly.

    On a coarse mesh they widen faster, most of all outside the `core`. Otherwise the number of
    cells could be lowered only by leaving the features unresolved.
    """
    check_time()
    low, high = marks[0], marks[-1]
    if periodic:
        demands = np.vstack([demands + np.array([s, s, 0]) for s in (low - high, 0, high - low)])
    ends = np.union1d(demands[:, :2], marks)
    wanted, inside = np.full((2, len(ends)), np.inf)  # at each end, and from it to the next
    firsts, lasts = np.searchsorted(ends, demands[:, :2].T)
    for row in np.argsort(-demands[:, 2]):
        wanted[firsts[row] : lasts[row] + 1] = inside[firsts[row] : lasts[row]] = demands[row, 2]
    is_outer = ((ends[1:] <= core[0]) | (ends[:-1] >= core[1])) & (not periodic)
    gradings = np.minimum(_GRADING * coarseness ** (1 + is_outer), _STEEPEST_GRADING)
    growths, least = (gradings * np.diff(ends)).tolist(), wanted.tolist()  # quicker as lists
    for step in (1, -1):  # not by a running minimum of sums, which would round a narrow one away
        for i in range(len(ends))[::step][1:]:
            least[i] = min(least[i], least[i - step] + growths[min(i, i - step)])
    wanted = np.array(least)

    def spacing(x: Array) -> Array:
        i = cell_of(ends, x)
        from_below = wanted[i] + gradings[i] * (x - ends[i])
        from_above = wanted[i + 1] + gradings[i] * (ends[i + 1] - x)
        return np.asarray(np.minimum(np.minimum(from_below, from_above), inside[i]))

    def halfway_in_long_gaps(x: Array) -> Array:
        allowed = spacing(x)
        is_long = np.diff(x) > np.minimum(allowed[1:], allowed[:-1]) / 16
        return np.setdiff1d((x[1:] + x[:-1])[is_long] / 2, x)  # rounding may leave none between

    x = np.union1d(marks, np.r_[halfway_in_long_gaps(marks), ends[(ends > low) & (ends < high)]])
    while (more := halfway_in_long_gaps(x)).size:
        x = np.union1d(x, more)
    count = np.r_[0, np.cumsum(np.diff(x) / spacing((x[1:] + x[:-1]) / 2))]
    at_marks = count[np.searchsorted(x, marks)]
    whole = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(at_marks) - 0.05), 1))]
    return Axis(np.asarray(np.interp(count, at_marks, whole)), x, periodic)


def _cells_to_resolve(boxes: Boxes, wanted: Array) -> float:
    """Estimates how many cells a grid needs to have the spacings `wanted` in these boxes.

    A layer that lies along the axes takes few, however thin it is.
    """
    total = 1.0
    for low, high, spacing in zip(boxes.low, boxes.high, wanted, strict=True):
        span, cells = high.max() - low.min(), 1.0
        octaves = np.floor(np.log2(np.clip(spacing / span, 1e-100, 1e100)) + 1e-6)
        for octave in np.unique(octaves):
            lows, highs = np.sort(low[octaves == octave]), np.sort(high[octaves == octave])
            length = (highs - np.maximum(lows, np.r_[-np.inf, highs[:-1]])).sum()
            cells += length / span / 2 ** (octave + 1)
        total *= cells
    return total


def _cap_sheets(
    partition: BoxPartition, wanted: Array, extent: Array, which: Array, sheet: Array
) -> None:
    """Widens `wanted` on the features among `which` that are too long for their thinness.

    It marks them in `sheet`. Both arrays are changed in place.
    """
    check_time()
    most = _SHEET_CELLS[len(extent)]
    fine = which[(wanted[:, which] < extent[:, None] / most).any(axis=0)]
    budget = most ** len(extent)
    if not fine.size or _cells_to_resolve(partition.boxes[fine], wanted[:, fine]) < budget:
        return
    labels = partition.boxes[fine].clusters()
    pits = stands_out(partition.lowest[fine], labels) & (partition.state[fine] != State.CROWDED)
    if len(np.unique(labels)) > _MOST_CLUSTERS:
        labels = np.zeros_like(labels)
    for members in labels == np.unique(labels)[:, None]:
        boxes = partition.boxes[fine[members]]
        span = boxes.high.max(axis=1) - boxes.low.min(axis=1)
        needy = (wanted[:, fine[members]] < extent[:, None] / most).any(axis=1)
        if (span < extent / 2)[needy].any():
            _cap_sheets(partition, wanted, span, fine[members], sheet)
        else:
            flat = fine[members & ~pits]
            wanted[:, flat] = np.maximum(wanted[:, flat], span[:, None] / most)
            sheet[flat] = True


def _table_stride(system: System) -> int:
    """Returns how many of a table's bins a base cell spans, which is a power of two."""
    cells = max((profile.values.size for profile in system.profiles), default=1)
    excess = (cells / _TABLE_CELLS[system.dimension]) ** (1 / system.dimension)
    return int(2 ** max(math.ceil(math.log2(excess)), 0))


def some_starts(system: System) -> Array:
    """Returns up to 64 of the starts, as columns."""
    return system.starts[:: len(system.starts) // 64 + 1].T


def target_distances(system: System, points: Array) -> Array:
    """Returns the distance from each point (columns) to the nearest target."""
    by_formula = system.region_distances(points)[:-1].min(axis=0)
    return np.asarray(np.minimum(by_formula, gaps_to_targets(system, points)))


def _sharp_wells(system: System, axis: int, stride: int) -> Array:
    """Returns demands for the bins of a table that have much weight and a high curvature."""
    if not any(system.energy_tables) or len(nodes := system.profiles[0].axes[axis]) < 3:
        return np.zeros((0, 3))
    energy = np.moveaxis(filled(system.profiles[0].values), axis, 0) / system.values[KT]
    weights = np.exp(energy.min() - energy).reshape(len(nodes), -1)
    curvatures = np.diff(energy, 2, axis=0).reshape(len(nodes) - 2, -1)
    sharpest = np.where(weights[1:-1] > _HEAVY_BIN * weights.sum(), curvatures, 0).max(axis=1)
    sharpest *= min(stride / 4, 1) ** 2  # the third grid cuts a base cell in four
    parts = 2 ** np.ceil(np.log2(np.maximum(sharpest, 1) / _SHARP) / 2 + 1)
    demands = np.array([nodes[:-2], nodes[2:], stride * (nodes[2:] - nodes[:-2]) / 2 / parts]).T
    return np.asarray(demands[sharpest > _SHARP])


def _decays(system: System, core: Array, axis: int) -> Array:
    """Returns demands for the layer in which walkers from a start are killed or reset.

    If there is a target, the few that get through may decide the mean or a splitting probability,
    so the layer then reaches toward it.
    """
    if not system.equations.rates:
        return np.zeros((0, 3))
    starts = some_starts(system)
    lengths = decay_length(system, starts)
    reach = np.clip(system.region_distances(starts)[:-1].min(axis=0), 2 * lengths, 40 * lengths)
    reach = np.where(len(system.target_names) > len(system.equations.blueprint.killing), reach, 0)
    rows = np.array([starts[axis] - reach, starts[axis] + reach, lengths]).T
    return np.asarray(rows[lengths < np.ptp(core[axis])])


def _apart(marks: Array, gap: float) -> Array:
    """Returns the marks without those that are within `gap` of an earlier one."""
    kept = np.zeros(0)
    for mark in marks:
        if not (np.abs(kept - mark) <= gap).any():
            kept = np.append(kept, mark)
    return kept


@dataclass(eq=False)
class Mesh:
    """Describes a family of grids, one for each refinement.

    Attributes:
        box: The domain, with a row (low, high) for each axis.
        core: The part of it that gets even cells. Outside it they widen.
        partition: The boxes in which the search found narrow features.
        coarseness: A factor on the width of every cell.
        focus: Further demands for each axis.
        sheet: Marks the partition's boxes that belong to a layer too thin and long to resolve.
        rate_jumps: Marks those in which a killing or resetting rate jumps.
    """

    system: System
    box: Array
    core: Array
    partition: BoxPartition
    coarseness: float = 1
    focus: Sequence[Array] = ()

    def __post_init__(self) -> None:
        system, partition = self.system, self.partition
        self.focus = self.focus or [np.zeros((0, 3))] * system.dimension
        self.stride = _table_stride(system)
        self.rate_jumps: Array = (partition.kind == Kind.RATE) & partition.broken.any(axis=0)
        widths, smallest = partition.boxes.widths, partition.state == State.AT_SIZE_LIMIT
        # A flat jump needs nodes beside it, and a pole no finer ones than the search went to.
        self._jumps = partition.broken & smallest
        size = np.where(smallest, np.maximum(partition.size, widths), partition.size)
        self.size = np.where(partition.state == State.CROWDED, 0, size)
        # Two cuts that differ only by rounding leave a box whose width is that of no feature.
        # Nodes that near each other would coincide on a finer grid.
        rounding = _SLIVER * survey(system).length + 4 * np.spacing(np.abs(partition.boxes.low))
        self.size[widths < rounding] = np.inf
        wanted, self.sheet = FIRST_REFINEMENT * self.size, np.zeros(len(partition), bool)
        fields = (partition.kind < Kind.SHAPE) | (partition.state == State.CROWDED)
        _cap_sheets(partition, wanted, np.ptp(self.box, axis=1), np.flatnonzero(fields), self.sheet)
        wanted = np.where(wanted > 0, wanted, widths)
        self._corners = reactive_corners(system, self.core)
        self.axes = [self._axis(axis, wanted[axis]) for axis in range(system.dimension)]

    def _jump_marks(self, axis: int) -> tuple[Array, Array]:
        """Returns marks beside each flat jump, and demands for finer cells where jumps meet."""
        length, boxes = survey(self.system).length, self.partition.boxes
        places = _apart(np.unique(boxes.centres[axis, self._jumps[axis]]), 4e-7 * length)
        gaps = np.minimum(np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf))
        beside = np.clip(gaps / 8, 1e-7 * length, _BESIDE_A_JUMP * length)
        meet = (self._jumps[axis] & (self._jumps.sum(axis=0) > 1)).any()
        demands = np.array([places, places, np.minimum(gaps, length) / 16]).T
        return np.r_[places - beside, places + beside], demands[: None if meet else 0]

    def _axis(self, axis: int, wanted: Array) -> Axis:
        """Gathers the marks and the demands of one axis, and builds it."""
        system, boxes, period = self.system, self.partition.boxes, self.system.periods[axis]
        low, high = self.box[axis]
        even = np.ptp(self.core[axis]) / _CORE_CELLS[system.dimension]
        spacing = min(even, 2 * system.longest_step)
        needy = np.isfinite(wanted)
        # To a quarter of an octave, so that a row of boxes makes one demand.
        rounded = even * 2 ** (np.floor(4 * np.log2(wanted[needy] / even) + 1e-6) / 4)
        features = np.c_[boxes.low[axis, needy], boxes.high[axis, needy], rounded]
        features = np.unique(features, axis=0)
        jumps, corners = self._jump_marks(axis)
        wells, decays = _sharp_wells(system, axis, self.stride), _decays(system, self.core, axis)
        demands = np.vstack([[*self.core[axis], spacing], features, corners, wells, decays])
        at_corners = [(x, x, spacing / _FINER_AT_A_CORNER) for x in self._corners[axis]]
        demands = np.vstack([demands, *at_corners])
        demands[:, 2] *= self.coarseness
        demands = np.vstack([demands, self.focus[axis]])

        cuts = [position for along, position in system.landmarks[0] if along == axis]
        cuts += system.starts[:, axis].tolist() if len(system.starts) <= 4 else []
        marks = np.r_[cuts, jumps]
        knots = np.concatenate([[], *(knots_of(p)[axis][:: self.stride] for p in system.profiles)])
        if period:
            marks, knots = (low + (m - low) % (high - low) for m in (marks, knots))
        marks = _apart(np.r_[low, high, marks[(marks > low) & (marks < high)]], 1e-9 * spacing)
        if knots.size:  # so near another mark, a knot would only make a sliver of a cell
            knots = knots[(knots > low) & (knots < high)]
            knots = _apart(knots, system.bin_width * self.stride / 4)
            clear = np.abs(knots[:, None] - marks).min(axis=1) > system.bin_width / 8
            marks = np.r_[marks, knots[clear]]
        return _axis(np.sort(marks), demands, period is not None, self.core[axis], self.coarseness)

    def focused(self, weights: Array, refinement: int) -> "Mesh":
        """Returns a mesh with more cells where `weights`, on one of its grids, are concentrated."""
        focus = []
        for number, axis in enumerate(self.axes):
            by_slice = weights.sum(axis=tuple(np.delete(np.arange(weights.ndim), number)))
            cells = np.minimum(np.arange(len(by_slice)) // refinement, axis.cells - 1)
            held = np.bincount(cells, by_slice) / by_slice.sum()
            parts = 2 ** np.clip(np.round(np.log2(held / _SLICE_FRACTION + 1e-9)), 0, 3)
            edges = np.asarray(np.interp(np.arange(axis.cells + 1), axis.index, axis.position))
            focus.append(np.array([edges[:-1], edges[1:], np.diff(edges) / parts]).T[parts > 1])
        return replace(self, focus=focus)

    def focused_on_starts(self) -> "Mesh":
        """Returns a mesh that also resolves the first arrivals from starts near a target.

        Those need the most cells along the axes that lead to the target.
        """
        system, starts, more = self.system, some_starts(self.system), []
        gaps = np.maximum(target_distances(system, starts), 1e-4 * survey(system).length)
        for x, unit in zip(starts, np.eye(system.dimension), strict=True):
            steps = unit[:, None] * gaps / 2
            nearest = np.minimum(*(target_distances(system, starts + s) for s in (steps, -steps)))
            cosines = np.nan_to_num(2 - 2 * nearest / gaps).clip(0, 1)
            cells = np.maximum(_CELLS_TO_A_TARGET[system.dimension] * cosines, 2)
            more.append(np.array([x - gaps, x + gaps, gaps / cells]).T)
        return replace(self, focus=[np.vstack(both) for both in zip(self.focus, more, strict=True)])

    def nodes(self, refinement: int) -> float:
        """Returns about how many nodes the grid of this refinement has."""
        return math.prod(axis.cells * refinement + 1.0 for axis in self.axes)

    def grid(self, refinement: int) -> Grid:
        """Builds the grid of this refinement."""
        return Grid(self.system.walled, [axis.nodes(refinement) for axis in self.axes])

    def unresolved(self, axes: Sequence[Array], by: float | None = None) -> Array:
        """Marks the partition's boxes that hold something finer than a grid's cells there.

        With `by`, a smooth feature counts only if its bounds say that it is finer by that factor.
        """
        partition = self.partition
        sizes = 2 * self.size if by is None else np.where(partition.broken, 0, by * partition.size)
        by_axis = zip(axes, partition.boxes.centres, strict=True)
        spacings = [np.diff(nodes)[cell_of(nodes, x, "left")] for nodes, x in by_axis]
        return np.asarray((np.array(spacings) > sizes).any(axis=0))

    def resolves_tables(self, refinement: int) -> bool:
        """Decides whether a grid has every knot, or skips some only where a table is smooth."""
        if refinement >= self.stride:
            return True
        if self.system.equations.blueprint.masks:
            return False
        return bool(self.system.table_curvature * (self.stride / refinement) ** 2 <= 1)
