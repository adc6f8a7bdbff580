"""Searches past the domain's cut-off for wells that walkers seldom enter and seldom leave.

A well's part of the mean goes with its Boltzmann weight, however high the barrier before it.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.subdivision import first_edges
from gpu_fpt._system.system import System

_ROUNDS = 40
_MOST_BOXES = 3000  # split in a round


def _outside(system: System, box: Array, horizon: Array) -> Boxes:
    """Cuts `horizon` into boxes that widen with their distance from `box`."""
    edges = []
    for axis, ((low, high), (lowest, highest)) in enumerate(zip(box, horizon, strict=True)):
        away = (high - low) * 8.0 ** np.arange(8)
        planes = first_edges(system, axis, lowest, highest, 1)
        places = np.r_[low - away, low, high, high + away, planes]
        edges.append(np.unique(places.clip(lowest, highest)))
    return Boxes.between(edges)


def _by_side(boxes: Boxes, box: Array, values: Array) -> Array:
    """Returns, for each box, the least of `values` over the sides of `box` that it lies beyond."""
    beyond = np.stack([boxes.high <= box[:, :1], boxes.low >= box[:, 1:]], axis=1)
    return np.asarray(np.where(beyond, values[:, :, None], np.inf).min(axis=(0, 1)))


def _points_outward(system: System, boxes: Boxes, centre: Array) -> tuple[Array, Array]:
    """Marks the boxes where the force may lead away from `centre`, and where it does."""
    middles = boxes.centres
    outward = middles - centre[:, None]
    most = system.derived(FieldBounds).largest_force(boxes, outward)
    return most > 0, (system.force_over_kT(middles) * outward).sum(axis=0) > 0


def find_distant_wells(
    system: System, box: Array, horizon: Array, least_weight: Array, highest: Array
) -> Boxes:
    """Returns the boxes between `box` and `horizon` whose Boltzmann weight may matter.

    For each axis and side, that is a weight whose log passes `least_weight`, at an energy below
    `highest`. Without a potential, it is wherever the force leads further away.
    """
    field_bounds, boxes = system.derived(FieldBounds), _outside(system, box, horizon)
    boxes = boxes[_by_side(boxes, box, least_weight) < np.inf]
    found = [boxes[:0]]
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            if not len(boxes):
                break
            check_time()
            outline, curvatures = field_bounds.outline(boxes), field_bounds.bounded(boxes)
            if not system.has_potential:
                possible, sure = _points_outward(system, boxes, box.mean(axis=1))
                excess = -np.abs(boxes.centres - box.mean(axis=1)[:, None]).max(axis=0)
            else:
                limit = np.log(boxes.widths).sum(axis=0) - _by_side(boxes, box, least_weight)
                limit = np.minimum(limit, -_by_side(boxes, box, -highest))
                excess = limit - curvatures.lowest
                possible, sure = excess > 0, system.energy(boxes.centres) < limit
            possible &= ~outline.buried
            sure &= possible & (system.region_levels(boxes.centres) > 0).all(axis=0)
            found.append(boxes[sure])
            # Bounds are loosest across a boundary, so those boxes come last.
            order = np.lexsort((-excess, outline.touched))
            order = order[(possible & ~sure)[order]][:_MOST_BOXES]
            curvature = (curvatures.energy + curvatures.broken * 1e9 + outline.touched)[:, order]
            widths, most = boxes.widths[:, order], curvature.max(axis=0)
            is_widest = widths == widths.max(axis=0)
            divides = (curvature >= np.minimum(most / 4, 1e9)) | is_widest & (most < 1)
            boxes = boxes[order].split(np.where(divides, 2, 1))[0]
    return Boxes.join(found)
