"""Cuts straight segments in space and time into pieces on which formulas are smooth.

As in `subdivision`, bounds show what samples would miss: a short pulse, a jump, or a thin layer.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._formulas import bounds
from gpu_fpt._formulas.bounds import Jet
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._system.system import System

STENCIL = np.linspace(0, 1, 5)
_UNBOUNDED = {"lookup", "search", "call", "loops", "centred"}
_PARTS, _MOST_PIECES = 4, 400_000
_RIPPLE = 0.03  # of a piece's range: what no cubic explains
_KINK = 1e24  # so that no piece with one passes


class Segments(NamedTuple):
    """Straight segments, one a column. The last row is the time."""

    first: Array
    last: Array

    def at(self, numbers: Array, fractions: Array) -> Array:
        """Returns the points that lie these fractions along the segments of these numbers."""
        first = self.first[:, numbers]
        return np.asarray(first + fractions * (self.last[:, numbers] - first))


class Pieces(NamedTuple):
    """Parts of segments, with a routine's values on them."""

    segment: Array
    low: Array  # as fractions of the segment
    high: Array
    is_sharp: Array  # it holds a jump, a kink, or something finer than the search went
    values: Array  # by output, point of the stencil, and piece


def sampled(system: System, routine: Routine, places: Array) -> Array:
    """Evaluates a routine at places whose last row is the time."""
    points = system.at(system.wrap(places[:-1]), places[-1])
    with np.errstate(all="ignore"):
        return system.bind(routine)(points)


def _is_smooth(
    system: System, routine: Routine, ends: tuple[Array, Array], values: Array, floors: Array
) -> Array:
    """Returns whether a cubic fits each piece's samples, and bounds show nothing between them."""
    spread, curves = np.ptp(values, axis=1), 16 * np.abs(np.diff(values, 2, axis=1)).max(axis=1)
    is_smooth = ~(np.abs(np.diff(values, 4, axis=1)[:, 0]) > _RIPPLE * spread + floors)
    if any(operation.name in _UNBOUNDED for operation in routine.operations):
        return np.asarray(is_smooth.all(axis=0))
    middle, change = (ends[0] + ends[1]) / 2, ends[1] - ends[0]
    x = list(map(Jet.linear, system.wrap(middle[:-1]), change[:-1, None]))
    clocks = list(map(Jet.linear, system.clocks(middle[-1]), system.clocks(change[-1])[:, None]))
    for row, jet in enumerate(bounds.bound(routine, system.values, [x], _KINK, clocks)):
        curve, floor = np.ravel(jet.curve.most), floors[row]
        is_faint = (jet.value.high - jet.value.low <= floor) & (curve < 1e6 * floor)
        is_smooth[row] &= ((curve <= 3 * curves[row] + floor) | is_faint) & ~np.ravel(jet.broken)
    return np.asarray((is_smooth | np.isnan(spread)).all(axis=0))


def smooth_pieces(
    system: System, routine: Routine, segments: Segments, floors: Array, shortest: float
) -> Pieces:
    """Cuts segments into pieces on which a routine of the position is smooth.

    `floors` has, for each output, a change that is too small to matter.
    """
    segment = np.arange(segments.first.shape[1])
    low, width, found = np.zeros(len(segment)), 1.0, []
    with np.errstate(all="ignore"):
        while len(segment):
            check_time()
            fractions = (low + width * STENCIL[:, None]).ravel()
            places = segments.at(np.tile(segment, len(STENCIL)), fractions)
            values = sampled(system, routine, places)
            values = values.reshape(len(values), len(STENCIL), -1)
            ends = segments.at(segment, low), segments.at(segment, low + width)
            is_smooth = _is_smooth(system, routine, ends, values, floors[:, None])
            is_last = width <= shortest or _PARTS * (~is_smooth).sum() * len(values) > _MOST_PIECES
            done = is_smooth | is_last
            found.append([a[..., done] for a in (segment, low, low + width, ~is_smooth, values)])
            width /= _PARTS
            segment = np.repeat(segment[~done], _PARTS)
            low = (low[~done, None] + width * np.arange(_PARTS)).ravel()
    return Pieces(*(np.concatenate(field, axis=-1) for field in zip(*found, strict=True)))
