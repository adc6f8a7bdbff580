"""The search for every well, barrier, jump, layer and small target in a part of space.

A box is split until interval bounds show that no second difference inside it exceeds a kT.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import RIPPLE, THERMAL_RANGE
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.field_bounds import Curvatures, FieldBounds
from gpu_fpt._system.system import System

# Boxes to split at once, by their number of sides. More mean a thin sheet that lies along no axis.
_CROWD = {1: 40_000, 2: 4000, 3: 8000}
UNBOUNDED = 1e100  # a bound on a curvature that says no more than that a box holds a pole
CORNER_HALVINGS = {1: 0, 2: 7, 3: 3}  # toward an edge that sticks out, once it stands alone
_FIRST_SAMPLES = {1: 4096, 2: 96, 3: 20}  # boxes an axis, for a function that has no bounds


class Kind(IntEnum):
    """What a box had to be split for."""

    ENERGY = 0
    DIFFUSION = 1
    RATE = 2
    SHAPE = 3
    CORNER = 4


class State(IntEnum):
    """Why a box was not split further."""

    RESOLVED = 0
    CROWDED = 1  # one of too many
    AT_SIZE_LIMIT = 2  # holds a jump, a singularity, or something narrower than the search goes


_NAMES = {
    Kind.ENERGY: "a well or barrier",
    Kind.DIFFUSION: "a change in D",
    Kind.RATE: "a change in the rate of killing or resetting",
    Kind.SHAPE: "a small target or wall",
    Kind.CORNER: "an edge of a target or wall",
}


@dataclass(frozen=True)
class BoxPartition:
    """Boxes that cover the searched domain, without targets and walls, with one column each."""

    boxes: Boxes
    size: Array  # for each side, the length that resolves what the box holds; inf if any does
    broken: Array  # for each side, whether a field may jump along it
    lowest: Array  # a lower bound on the potential, or NaN
    kind: Array
    state: Array  # `_arrays` must list every field after `boxes`, in order

    def __len__(self) -> int:
        return len(self.boxes)

    def _arrays(self) -> list[Array]:
        return [self.size, self.broken, self.lowest, self.kind, self.state]

    def __getitem__(self, chosen: Array) -> "BoxPartition":
        return BoxPartition(self.boxes[chosen], *(array[..., chosen] for array in self._arrays()))

    @classmethod
    def join(cls, parts: Sequence["BoxPartition"]) -> "BoxPartition":
        """Joins several partitions into one. A single one is returned itself, not as a copy."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(part._arrays() for part in parts), strict=True)
        arrays = (np.concatenate(field, axis=-1) for field in fields)
        return cls(Boxes.join([part.boxes for part in parts]), *arrays)

    @property
    def finest(self) -> Array:
        return np.asarray(self.size.min(axis=0))

    def describe(self, system: System) -> str:
        """Returns the place and the size of the narrowest feature, as a message shows them."""
        box = int(self.finest.argmin())
        place = system.describe(system.wrap(self.boxes.centres[:, [box]])[:, 0])
        bound, size = "about", self.finest[box]
        if self.state[box] != State.RESOLVED:
            bound, size = "at most", self.boxes.widths[:, box].min()
        return f"{_NAMES[Kind(self.kind[box])]} near {place}, {bound} {size:.2g} wide"


def first_edges(system: System, axis: int, low: float, high: float, parts: int = 8) -> Array:
    """Returns the edges of even parts of an axis, with further cuts at planes and seams."""
    if system.functions and parts > 1:
        parts = max(parts, _FIRST_SAMPLES[system.dimension])
    cuts = np.array([position for normal, position in system.landmarks[0] if normal == axis])
    if period := system.periods[axis]:
        length = period[1] - period[0]
        turns = np.arange((low - period[0]) // length - 1, (high - period[0]) // length + 2)
        cuts = (np.append(cuts, period[0])[:, None] + length * turns).ravel()
    return np.union1d(np.linspace(low, high, parts + 1), cuts[(cuts > low) & (cuts < high)])


def stands_out(lowest: Array, labels: Array) -> Array:
    """Returns whether each box lies a kT below nearly all its cluster, like a pit in a trench."""
    order = np.lexsort((lowest, labels))
    first = np.searchsorted(labels[order], labels)
    usual = lowest[order][first + np.bincount(labels)[labels] // 20]
    return np.asarray(lowest < usual - 1)


def _crowded(boxes: Boxes, lowest: Array) -> Array:
    """Returns which boxes to stop splitting because their cluster has too many."""
    labels = boxes.clusters()
    counts = np.bincount(labels)
    ascending = np.sort(counts)
    largest_kept = ascending[np.cumsum(ascending) <= _CROWD[len(boxes.low)] // 2].max(initial=0)
    return np.asarray((counts[labels] > largest_kept) & ~stands_out(lowest, labels))


def _is_above_starts(system: System, lowest: Array) -> Array:
    """Returns whether each box lies wholly above the energies that are common near the starts.

    A pole in such a box repels, so the box cannot hide a well that matters.
    """
    if not system.has_potential:
        return np.zeros(len(lowest), bool)
    return np.asarray(lowest > system.energy(system.starts.T).max() + THERMAL_RANGE / 3)


def _given_up(
    system: System, boxes: Boxes, divides: Array, curvatures: Curvatures, touched: Array
) -> Array:
    """Returns which boxes are split no further, although `divides` says so of some side."""
    goes_on, given_up = np.asarray(divides.any(axis=0)), np.zeros(len(boxes), bool)
    if np.count_nonzero(goes_on) > _CROWD[len(boxes.low)]:
        given_up[goes_on] = _crowded(boxes[goes_on], curvatures.lowest[goes_on])
    if given_up.any():  # boxes on a slanted pole double at each split, and never resolve it
        at_pole = (divides.sum(axis=0) > 1) & (curvatures.energy > UNBOUNDED).any(axis=0)
        given_up |= at_pole & _is_above_starts(system, curvatures.lowest) & ~touched
    return given_up


@np.errstate(all="ignore")
def search(
    system: System,
    boxes: Boxes,
    smallest: float,
    tolerance: float = 1.0,
    kink_weight: float = 1.0,
    highest: float = np.inf,
) -> BoxPartition:
    """Splits `boxes` until each curvature is within `tolerance`, or the side is below `smallest`.

    Those in which every sample of the potential is above `highest` are left out. A curvature grows
    with the square of a box's width, but at a kink with the width itself: that gives each box the
    size that would resolve it.
    """
    bounds, sides = system.derived(FieldBounds), len(boxes.low)
    parts, shape_sizes = [], []
    tip = np.zeros(len(boxes))  # the size to which an edge that stands alone is split
    while True:
        check_time()
        outline, curvatures = bounds.outline(boxes), bounds.bounded(boxes, tolerance, kink_weight)
        widths, longest, broken = boxes.widths, boxes.widths.max(axis=0), curvatures.broken
        isolated, toward_corner = np.zeros(len(boxes), bool), np.zeros(widths.shape)
        if (is_edge := outline.surfaces > 1).any():
            isolated = is_edge & (outline.surfaces <= sides) & outline.is_plain
            tip = np.where(tip > 0, tip, 1.01 * longest / 2 ** (CORNER_HALVINGS[sides] + 1))
            tip[~isolated] = 0
            corner = is_edge & (sides > 1)
            toward_corner = 1.01 * corner * (longest > tip) * (widths >= longest / 2)
        else:
            tip[:] = 0
        causes = np.array([*curvatures.of_fields, outline.curvature, toward_corner])  # by Kind
        worst = causes.max(axis=0)
        excess = np.where(broken, np.inf, worst)
        live = ~outline.buried
        state, goes_on = np.full(len(boxes), State.RESOLVED.value), np.zeros(len(boxes), bool)
        if (is_rough := (excess > 1).any(axis=0)).any():
            if (suspect := live & (excess > 1e6).any(axis=0)).any():
                live[suspect] = ~bounds.is_undefined(boxes[suspect])
            if highest < np.inf and (rough := live & is_rough).any():
                live[rough] = ~(bounds.sampled(boxes[rough]).lowest > highest)
            wide = widths > np.maximum(smallest, 1e-15 * np.abs(boxes.low) * 8)
            divides = (excess > 1) & wide & live
            state[is_rough], goes_on = State.AT_SIZE_LIMIT, np.asarray(divides.any(axis=0))
            given_up = _given_up(system, boxes, divides, curvatures, outline.touched)
            state[given_up], goes_on[given_up] = State.CROWDED, False

        kind = np.where(isolated, Kind.CORNER, causes.max(axis=1).argmax(axis=0))
        if broken.any():
            kind[(curvatures.rate * broken).any(axis=0) & (kind < Kind.SHAPE)] = Kind.RATE
        edge = np.where(is_edge, np.maximum(longest, tip), np.inf)
        size = widths / worst ** np.where(broken, 1, 0.5)
        size = np.minimum(np.minimum(size, widths / np.sqrt(curvatures.rate)), edge)
        done = live & ~goes_on
        parts.append(BoxPartition(boxes, size, broken, curvatures.lowest, kind, state)[done])
        shape_sizes.append(np.minimum(widths / np.sqrt(outline.curvature), edge)[:, done])
        if not goes_on.any():
            return _measured(bounds, BoxPartition.join(parts), np.hstack(shape_sizes), tolerance)
        many = np.where(excess > 64, 8 if sides == 1 else 4, 2)
        many = np.where(divides.sum(axis=0) > 2, 2, many)
        boxes, parents = boxes[goes_on].split(np.where(divides, many, 1)[:, goes_on])
        tip = tip[goes_on][parents]


def _measured(bounds: FieldBounds, found: BoxPartition, shape: Array, tol: float) -> BoxPartition:
    """Replaces the sizes from bounds by tighter ones from samples, where those miss nothing.

    `shape` holds the sizes that the targets and walls alone ask for.
    """
    if bounds.is_flat:
        return found
    smooth = found.state != State.CROWDED
    smooth &= (found.state == State.RESOLVED) | found.broken.any(axis=0)
    if not smooth.any():
        return found
    boxes, broken, old_kind = found.boxes[smooth], found.broken[:, smooth], found.kind[smooth]
    curvatures = bounds.sampled(boxes, tol)
    sizes = boxes.widths / np.sqrt(curvatures.of_fields)
    size = np.minimum(sizes.min(axis=0), np.where(curvatures.ripple > RIPPLE, boxes.widths, np.inf))
    size = np.where(broken, found.size[:, smooth], size)
    found.size[:, smooth] = np.minimum(size, shape[:, smooth])
    kind = np.vstack([sizes.min(axis=1), shape[:, smooth].min(axis=0)]).argmin(axis=0)
    kind[(old_kind == Kind.RATE) & broken.any(axis=0)] = Kind.RATE
    found.kind[smooth] = np.where(kind == Kind.SHAPE, np.maximum(old_kind, kind), kind)
    return found


def search_box(
    system: System, box: Array, smallest: float, core: Array | None = None
) -> BoxPartition:
    """Subdivides `box`, which has (low, high) for each axis. Outside `core`, boxes begin larger."""
    edges = []
    for axis, ((low, high), own) in enumerate(zip(box, box if core is None else core, strict=True)):
        away = np.ptp(own) * 4.0 ** np.arange(24)
        inner, outer = first_edges(system, axis, *own), first_edges(system, axis, low, high, 1)
        cuts = np.r_[own[0] - away, own[1] + away, inner, outer]
        edges.append(np.unique(np.clip(cuts, low, high)))
    return search(system, Boxes.between(edges), smallest)
