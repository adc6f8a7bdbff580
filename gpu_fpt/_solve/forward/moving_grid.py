"""Places the nodes of a time-dependent 1-D problem, from its fields at several times.

The nodes equidistribute a monitor function, which is large wherever fine cells are needed. Its
running integral, in cells, is called the measure.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.symbolic import ONE, depends_on
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, first_edges, search
from gpu_fpt._solve.forward.distribution.quadrature_details import around
from gpu_fpt._solve.forward.moving_frame import MovingFrame
from gpu_fpt._solve.forward.moving_mesh import MovingMesh
from gpu_fpt._system.equations import Equations

_CORE_CELLS, _MOST_MARKS = 8, 16
_MOST_SLOPE_CELLS, _MOST_LATER_CELLS = 400, 100  # for the fields at first, and at a later time
_MOST_FEATURE_CELLS, _MOST_OUTER_CELLS = 1500, 100  # within the core, and outside it
_GRADING = 0.7  # how much wider a cell may be than its neighbour, as a fraction


class Features(NamedTuple):
    """Holds the boxes in which a search found the fields curved, in the frame's coordinate."""

    centres: Array
    sizes: Array  # of the cells that resolve them
    narrowest: str  # in words


def features_travel(equations: Equations) -> bool:
    """Tells whether a field is not a sum of terms f(x) g(t), so that its features may move."""
    fields = [*(equations.drift if equations.is_ito else equations.energy_fields)]
    pending = [ONE * field for field in [*fields, *equations.diffusion, *equations.rates]]
    while pending:
        if is_timed(field := pending.pop()) and depends_on(field, equations.x):
            is_power = field.is_Pow and field.exp.is_number and not field.base.is_Add
            is_whole_power = field.is_Pow and field.exp.is_Integer and field.exp > 0
            is_switched = getattr(field, "operation", "") == "where"
            is_switched = is_switched and not depends_on(field.args[0], equations.x)
            if isinstance(field, sympy.exp) and field.args[0].is_Add:  # a product of exponentials
                pending += map(sympy.exp, field.args[0].args)
                continue
            if not (field.is_Add or field.is_Mul or is_power or is_whole_power or is_switched):
                return True
            pending += field.args
    return False


def find_features(frame: MovingFrame, time: float, core: Array) -> Features | None:
    """Searches the fields at one time for wells, barriers and layers. `core` is searched first.

    A singularity at an end does not count: it has no width, and the cells shrink toward it anyway.
    """
    system = frame.system
    if system.derived(FieldBounds).is_plain:
        return None
    places = frame.at(system.clocks(np.array([time]))).places[:, 0]
    if not 0 < places[-1] - places[0] < np.inf:
        return None
    snapshot, (low, high) = system.snapshot(time), np.interp(core, range(len(places)), places)
    edges = np.r_[np.linspace(low, high, 9), first_edges(system, 0, places[0], places[-1], 1)]
    found: BoxPartition = search(snapshot, Boxes.between([np.unique(edges)]), 1e-7 * (high - low))
    apart = np.abs(found.boxes.centres - places[[0, -1], None]).min(axis=0)
    found = found[(found.kind < Kind.SHAPE) & ~found.broken[0] & (apart > 8 * found.finest)]
    if not len(found):
        return None
    centres = frame.coordinates(found.boxes.centres[0], places)
    spans = np.diff(places)[np.minimum(centres.astype(int), len(places) - 2)]
    return Features(centres, 2 * found.finest / spans, found.describe(snapshot))


def stay_in_place(searches: Sequence[Features | None]) -> bool:
    """Tells whether the searches at all times found their features at the same coordinates."""
    found = [own for own in searches if own and len(own.sizes) < 1000]
    for one, other in itertools.permutations(found, 2):
        is_narrow = one.sizes < 0.01
        centres, sizes = one.centres[is_narrow, None], one.sizes[is_narrow, None]
        is_alike = (np.abs(centres - other.centres) < 4 * sizes) & (other.sizes < 16 * sizes)
        if not is_alike.any(axis=1).all():
            return False
    return len(found) == len(searches)


def _capped(measure: Array, most: float) -> Array:
    return np.asarray(measure * min(most / (measure.sum() + 1e-300), 1))


class NodeDensity:
    """Holds the density of the nodes, as its measure along the frame's coordinate.

    Args:
        core: The interval that walkers visit, which gets even cells.
        times: Later times at which the cells must also resolve the slopes of U and ln D.
        features: Get fine cells where they are.
        sweeping: Features that move through the core, so all of it gets cells that resolve them.

    Attributes:
        cells: The number of cells before any refinement.
        has_start_nodes: Whether each start has a node. If not, each is shared between two, with an
            error that varies erratically from level to level.
        unresolved: Describes a feature that would need too many cells, if there is one.
    """

    def __init__(
        self,
        frame: MovingFrame,
        core: Array,
        times: Sequence[float] = (),
        features: Sequence[Features] = (),
        sweeping: Sequence[Features] = (),
    ) -> None:
        self.frame, ends = frame, frame.ends
        self.unresolved: str | None = None
        places, system = frame.first_places, frame.system
        foci = [(start, ends.gap) for start in (ends.starts.min(), ends.starts.max())]
        if system.equations.switches_in_time:  # a thin layer then forms at a target
            is_target = ends.at(ends.first_clocks).targets[:, 0] >= 0
            foci += [(place, ends.gap / 300) for place in places[[0, -1]][is_target]]
        if frame.stretches:  # walkers may keep close to a target that recedes
            foci += [(place, 1e-5 * ends.gap) for place in places[[0, -1]][ends.moves]]
        x = [around(foci, places[0], places[-1]), *(table.axes[0] for table in system.profiles)]
        for end in places[[0, -1]][ends.is_final]:
            x.append(end + (ends.start - end) * np.geomspace(1e-10, 1, 400))
        samples = [frame.coordinates(np.concatenate(x), places), np.linspace(core[0], core[1], 65)]
        samples.append(np.arange(0, frame.segments + 0.01, 1 / 16))
        for own in features:
            spread = np.sinh(np.linspace(-5, 5, 41 if len(own.sizes) < 500 else 1))
            samples.append((own.centres[:, None] + own.sizes[:, None] * spread).ravel())
        s = np.unique(np.concatenate(samples).clip(0, frame.segments))
        self._s = s = s[(np.diff(s, prepend=-1) > 1e-14 * s) | (s == np.round(s))]
        self._is_core = (s[1:] > core[0]) & (s[:-1] < core[1])

        x = np.interp(s, range(len(places)), places)
        measure = sum(1.5 * np.diff(np.arcsinh((x - place) / width)) for place, width in foci)
        cells = self._sweeping_cells(core, sweeping)
        features = () if self.unresolved else features
        measure += cells * np.diff(np.interp(s, core, [0, 1])) + np.diff(s) + 1e-9
        measure += np.maximum(self._slopes(times), self._feature_cells(features))
        self._measure = np.append(0, np.cumsum(measure))
        starts = np.unique(frame.coordinates(ends.starts, places))
        self.has_start_nodes = len(starts) <= _MOST_MARKS
        starts = starts[(np.abs(starts - starts.round()) > 1e-9) & self.has_start_nodes]
        self._marks = np.union1d(np.arange(frame.segments + 1), starts)
        self._places = np.interp(self._marks, s, self._measure)
        counts = np.ceil(np.diff(self._places) - 1e-6).clip(1)
        self._indices = np.append(0, np.cumsum(counts)).astype(int)
        self.cells = int(self._indices[-1])

    def _sweeping_cells(self, core: Array, sweeping: Sequence[Features]) -> float:
        """Returns the number of even cells in the core."""
        cells = float(_CORE_CELLS)
        for own in sweeping:
            sizes = own.sizes[(own.centres > core[0]) & (own.centres < core[1])]
            needed = np.ptp(core) / sizes.min(initial=np.inf)
            if needed > _MOST_FEATURE_CELLS:
                self.unresolved = own.narrowest
            cells = max(cells, needed)
        return _CORE_CELLS if self.unresolved else cells

    @np.errstate(all="ignore")
    def _slopes(self, times: Sequence[float]) -> Array:
        """Returns the cells that each interval needs for the rates and the slopes of U and ln D.

        Far up a slope, which few walkers climb, the cells need not follow it as closely.
        """
        mesh, ends = MovingMesh(self.frame, self._s), self.frame.ends
        fields = mesh.fields(mesh.system.clocks(np.array([ends.first_block, *times])))
        changes, equations = np.abs(fields.change) / 3, mesh.system.equations
        if equations.varying_diffusion:
            changes = np.hypot(changes, np.diff(np.log(fields.diffusion)))
        if equations.rates:
            decay = np.sqrt(fields.rates.sum(axis=2) / fields.diffusion)[:, 1:] * fields.widths
            changes = np.hypot(changes, decay / 3)
        changes = np.where(changes < np.inf, np.minimum(changes, 1e12), 0)[:, mesh.links]
        if mesh.system.profiles:  # the search leaves tables out
            changes += np.sqrt(np.abs(fields.bulge[:, mesh.links])).clip(0, 1)
        start = self.frame.coordinates(ends.starts[:1], self.frame.first_places)
        heights = np.zeros((len(changes), len(self._s)))
        changes.cumsum(axis=1, out=heights[:, 1:])
        heights -= [np.interp(start, self._s, height) for height in heights]
        cells = 20 * np.log1p(abs(heights) / 20)
        cells = np.minimum(cells, 60 + 20 * np.log1p(np.maximum(cells - 60, 0) / 20))
        first, *later = np.diff(np.sign(heights) * cells)
        needs = [
            _capped(first, _MOST_SLOPE_CELLS),
            *(_capped(own, _MOST_LATER_CELLS) for own in later),
        ]
        return np.asarray(np.max(needs, axis=0))

    def _feature_cells(self, features: Sequence[Features]) -> Array:
        """Returns the cells on each link that resolve the features, and widen gradually."""
        if not features:
            return np.zeros(len(self._s) - 1)
        s, widths = self._s, np.full(len(self._s), np.inf)
        for own in features:
            np.minimum.at(widths, np.searchsorted(s, own.centres).clip(0, len(s) - 1), own.sizes)
        from_below = np.minimum.accumulate(widths - _GRADING * s) + _GRADING * s
        from_above = np.minimum.accumulate((widths + _GRADING * s)[::-1])[::-1] - _GRADING * s
        widths = np.minimum(from_below, from_above).clip(1e-15)
        cells = 2 * np.diff(s) / (widths[1:] + widths[:-1])
        if cells[self._is_core].sum() > _MOST_FEATURE_CELLS:
            self.unresolved = min(features, key=lambda own: own.sizes.min()).narrowest
            cells[self._is_core] = 0
        cells[~self._is_core] = _capped(cells[~self._is_core], _MOST_OUTER_CELLS)
        return np.asarray(cells)

    def needs_more_than(self, other: "NodeDensity") -> bool:
        """Tells whether another grid in the same frame is much coarser than this one somewhere."""
        nodes = np.interp(np.arange(0, self._measure[-1], 4), self._measure, self._s)
        return bool((np.diff(np.interp(nodes, other._s, other._measure)) < 2).any())

    def mesh(self, refinement: int) -> MovingMesh:
        """Returns the mesh in which each cell of this grid is split into `refinement` cells."""
        indices = np.arange(self.cells * refinement + 1) / refinement
        nodes = np.interp(np.interp(indices, self._indices, self._places), self._measure, self._s)
        nodes[self._indices * refinement] = self._marks
        return MovingMesh(self.frame, np.unique(nodes))
