"""Places the ends of a 1-D mesh, and its points between anchors that move."""

import ctypes

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.compiled import output, pointer

_THINNEST = 1e-14  # of the domain: the least distance between two anchors
# How far a point on an anchor is moved off it: of its link, of its coordinate, and of the gap.
_NUDGES = np.array([1e-9, 2e-15, 1e-13])


def innermost(
    cuts: Array, fixed: Array, moving: Array, may_bound: Array
) -> tuple[Array, Array, Array]:
    """Returns the place, the speed and the number of the innermost boundary, by side and time.

    Args:
        cuts: By side, the place of the cut-off, which has the number 0.
        fixed: The same for the fixed boundary, which has the number 1.
        moving: The places, the speeds and the slopes of the others, each by surface and time. The
            sign of a slope tells which side it bounds, and a NaN place that it bounds none.
        may_bound: Which of those may be a boundary at all.
    """
    surfaces, times = moving.shape[1:]
    if library := compiled.library():
        found, which = np.empty((2, 2, times)), np.empty((2, times), np.int64)
        arrays = *map(pointer, (cuts, fixed, moving)), output(found)
        library.fpt_innermost(
            surfaces, times, *arrays, pointer(may_bound, bool), output(which, np.int64)
        )
        return found[0], found[1], which
    (places, speeds, slopes), senses = moving, np.array([-1, 1])[:, None, None]
    outward = np.empty((2, 2 + surfaces, times))  # by side, boundary and time
    outward[:, 0], outward[:, 1], outward[:, 2:] = cuts[:, None], fixed[:, None], places
    outward *= senses
    outward[:, 2:][~(may_bound[:, None] & (senses * slopes < 0) & ~np.isnan(places))] = np.inf
    which = outward.argmin(axis=1)
    speeds = np.concatenate([np.zeros((2, times)), speeds])[which, np.arange(times)]
    return senses[:, 0] * outward.min(axis=1), speeds, which


class MeshPoints:
    """Holds the points of a mesh, whose `nodes` are 0, 1, 2, ... at the anchors.

    A link is the interval between two neighbouring points. An inner anchor may_bound as two points,
    one on either side of it. The link between those is a jump, and has no width.

    Attributes:
        links: The numbers of the links that are no jumps.
        jumps: The numbers of the others.
        jump_nodes: The node at which each jump lies.
        link_numbers: The count of the jumps, `jumps` and `links`, for a compiled loop.
    """

    def __init__(self, nodes: Array, segments: int, is_ring: bool, gap: float) -> None:
        is_double = (nodes == np.round(nodes)) & (nodes > 0)
        is_double[-1] = self.is_ring = is_ring
        points = nodes.repeat(1 + is_double)
        self._steps = points[1:] - points[:-1]
        is_jump = self._steps == 0
        self.links, self.jumps = (~is_jump).nonzero()[0], is_jump.nonzero()[0]
        self.jump_nodes = is_double.nonzero()[0]
        self.link_numbers = (
            len(self.jumps),
            pointer(self.jumps, np.int32),
            pointer(self.links, np.int32),
        )
        self._segment = np.minimum(np.concatenate([[0], is_jump.cumsum()]), segments - 1)
        self._fraction = points - self._segment

        # A field may be singular on an end itself, and has two values on an inner anchor.
        inward = np.zeros(len(points))  # which way a point lies from its anchor
        inward[self.jumps] = inward[-1] = -1
        inward[self.jumps + 1] = inward[0] = 1
        self._nudged = at = inward.nonzero()[0]
        self._beside = np.minimum(at - (inward[at] < 0), self.links[-1])
        is_inner = (at > 0) & (at < len(points) - 1) | is_ring
        self._nudges = inward[at, None] * _NUDGES
        self._nudges[:, 2] *= gap * is_inner
        indices = (pointer(own, np.int32) for own in (self._segment, self._nudged, self._beside))
        numbers = map(pointer, (self._fraction, self._steps, self._nudges))
        self._arguments = (len(points), len(at), *indices, *numbers, ctypes.c_double(_THINNEST))

    def between(self, places: Array, speeds: Array) -> tuple[Array, Array, Array]:
        """Returns the points, and the speeds and the widths of the links, with one row a time.

        The arguments are those of the anchors, with one column a time.
        """
        segment, fraction, times = self._segment, self._fraction, places.shape[1]
        if library := compiled.library():
            x, by_link = np.empty((times, len(segment))), np.empty((2, times, len(self._steps)))
            arrays = pointer(places), pointer(speeds), output(x), output(by_link)
            library.fpt_mesh_points(*self._arguments, *places.shape, *arrays)
            return x, by_link[0], by_link[1]
        x, speeds = (
            own.T[:, segment] * (1 - fraction) + own.T[:, segment + 1] * fraction
            for own in (places, speeds)
        )
        spans = np.diff(places.T)
        spans = np.maximum(spans, _THINNEST * spans.sum(axis=1, keepdims=True))
        widths = spans[:, segment[:-1]] * self._steps
        of_link, of_place, fixed = self._nudges.T
        at = self._nudged
        x[:, at] += of_link * widths[:, self._beside] + of_place * np.abs(x[:, at]) + fixed
        return x, (speeds[:, 1:] + speeds[:, :-1]) / 2, widths
