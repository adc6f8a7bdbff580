"""Defines the boundary-fitted coordinate in which a time-dependent 1-D problem is discretised.

An anchor is a point that always has a node: an end of the domain, a jump or a kink of a field, the
reset position, or a point ahead of a distant target that approaches. The frame's coordinate is
0, 1, 2, ... at the anchors, and linear in x between them. Nodes keep their coordinate, so they move
with the anchors. `clocks` stands for times, in the form that `System.clocks` returns.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._solve.forward.moving_ends import Ends, MovingEnds, with_speeds
from gpu_fpt._solve.forward.switches import fixed_switches, moving_switches
from gpu_fpt._system.equations import Equations

_MOST_ANCHORS = 200
_MARGIN = 1e-6  # of the domain: an anchor that lies outside it is clamped this near to the end
_MOST_TURNS = 8  # the most periods of an axis over which its jumps and kinks get anchors
_STRETCHED = 1e3
_SCAN = np.linspace(0, 1, 129)
_HALVED = np.append(1e-50, 0.5 ** np.arange(50))  # of a span: its start, its end, its middle, ...
_NARROW = 1e-3  # of the distance to a target: anchors this close may meet within one block
_MOST_SPANS = 4096  # that a frame remembers


class Anchors(NamedTuple):
    """Holds the anchors in ascending order, by anchor and time."""

    places: Array
    speeds: Array
    ends: Ends
    which: Array  # the number of each inner one, or below zero while it lies outside the domain

    @property
    def states(self) -> Array:
        """Which boundary each end is, and then which each inner anchor is, by time."""
        return np.concatenate([self.ends.which, self.which])


def _scan(time: float, length: float) -> Array:
    """Returns even offsets over a span of time, from just after its start."""
    first = min(1e-9 * (time + length), length / 2)
    return np.asarray(first + (length - first) * _SCAN)


def _switch_motion(equations: Equations) -> Routine:
    """Compiles the places of the jumps and kinks that move, and then their speeds."""
    return Routine([equations.x], with_speeds(equations, moving_switches(equations)[0]))


class MovingFrame:
    """Places the anchors, for the cut-offs that `ends` has now.

    Attributes:
        segments: The number of intervals between anchors.
        is_still: Whether no anchor moves.
        stretches: Whether the domain grows to many times its first width.
        is_rough: Whether a jump or a kink may have no anchor.
    """

    @np.errstate(all="ignore")
    def __init__(self, ends: MovingEnds) -> None:
        self.ends, self.system = ends, ends.system
        system, equations = ends.system, ends.system.equations
        self._motion = system.bind(equations.derived(_switch_motion))
        clocks = system.clocks(ends.first_block * 2.0 ** np.arange(-3, 60, 0.13))
        places, moving = ends.at(clocks).places, self._moving(clocks)[0]
        is_open = np.logical_and.accumulate(places[1] > places[0]) & np.isfinite(places).all(axis=0)
        swept = np.hstack([ends.at(ends.first_clocks).places, places[:, is_open]])
        low, high = swept[0].min(), swept[1].max()
        self.stretches = bool(np.diff(swept, axis=0).max() > _STRETCHED * np.ptp(swept[:, 0]))
        fixed = self._fixed_switches(low, high)
        self.is_rough = (
            fixed is None or bool(system.functions) or not equations.derived(moving_switches)[1]
        )
        self.is_rough |= bool(ends.period and len(moving))

        homes = [ends.home] * equations.resets
        fixed = np.r_[np.zeros(0) if fixed is None else fixed, homes]
        slack = 1e-9 * ends.gap + 1e-15 * np.abs(fixed)
        self._fixed = np.sort(fixed[(fixed > low + slack) & (fixed < high - slack)])
        is_new = np.diff(self._fixed, prepend=-np.inf) > 1e-9 * ends.gap
        self._fixed, self._kept = self._fixed[is_new], []
        known = [*places, *self._fixed]
        for number, own in enumerate(moving):
            if not any((np.abs(own - other) <= 1e-9 * ends.gap).all() for other in known):
                self._kept.append(number)
                known.append(own)
        ahead = ends.ahead_of_far_targets(ends.at(ends.first_clocks))[0]
        self.segments = len(self._fixed) + len(self._kept) + len(ahead) + 1
        self.is_still = not (self._kept or ends.moves.any())
        self._spans: dict[tuple[float, float], tuple[float, bool]] = {}
        self.first_places = self.at(ends.first_clocks).places[:, 0]

    def _fixed_switches(self, low: float, high: float) -> Array | None:
        """Returns the fixed jumps and kinks over a range, or None if they are too many."""
        period = self.system.periods[0]
        if not period:
            return fixed_switches(self.system, low, high, _MOST_ANCHORS)
        found, length = fixed_switches(self.system, *period, _MOST_ANCHORS), self.ends.period
        equations = self.system.equations
        if equations.varying_diffusion or equations.rates or not equations.constant_force:
            found = None if found is None else np.append(found, period[0])  # the seam
        if found is None or not len(found):
            return found
        if high - low > _MOST_TURNS * length:
            return None
        turns = np.arange((low - period[0]) // length, (high - period[0]) // length + 1)
        return np.asarray((found[:, None] + length * turns).ravel())

    def _moving(self, clocks: Array) -> Array:
        """Returns the places and the speeds of the switches that move, by switch and time."""
        found = self._motion(tagged(np.zeros((1, clocks.shape[1])), None, clocks))
        return np.nan_to_num(found).reshape(2, -1, clocks.shape[1])

    def at(self, clocks: Array) -> Anchors:
        """Returns the anchors at each reading of the clocks."""
        ends = self.ends.at(clocks)
        if self.segments == 1:
            return Anchors(ends.places, ends.speeds, ends, ends.which[:0])
        return self._with_inner_anchors(ends, clocks)

    @np.errstate(all="ignore")
    def _with_inner_anchors(self, ends: Ends, clocks: Array) -> Anchors:
        count = clocks.shape[1]
        places, speeds = motion = np.zeros((2, self.segments - 1, count))
        first_moving, first_ahead = len(self._fixed), len(self._fixed) + len(self._kept)
        places[:first_moving] = self._fixed[:, None]
        if self._kept:
            motion[:, first_moving:first_ahead] = self._moving(clocks)[:, self._kept]
        if first_ahead < len(places):
            motion[:, first_ahead:] = self.ends.ahead_of_far_targets(ends)
        which = places.argsort(axis=0)
        places, speeds = motion[:, which, np.arange(count)]
        low, high = ends.places
        rank = np.arange(1, self.segments)[:, None] / self.segments
        margin = np.maximum(_MARGIN * np.minimum(high - low, self.ends.gap), 1e-12 * (high - low))
        lowest, highest = low + rank * margin, high - (1 - rank) * margin
        is_below, is_above = places < lowest, places > highest

        def clamped(inside: Array, below: Array | int, above: Array | int) -> Array:
            return np.where(is_below, below, np.where(is_above, above, inside))

        places = np.concatenate([low[None], clamped(places, lowest, highest), high[None]])
        speeds = np.concatenate([ends.speeds[:1], clamped(speeds, *ends.speeds), ends.speeds[1:]])
        return Anchors(places, speeds, ends, clamped(which, -1, -2))

    def coordinates(self, x: Array, places: Array) -> Array:
        """Returns the frame's coordinates of points, while the anchors are at `places`."""
        return np.asarray(np.interp(x, places, np.arange(len(places))))

    def smooth_span(self, time: float, length: float) -> tuple[float, bool]:
        """Shortens a span of time, so that the nodes move smoothly within it.

        It also tells whether the flux may change abruptly at the end of a shortened span. The
        answers are kept, since every refinement level asks for the same spans.
        """
        if self.is_still:
            return length, False
        found = self._spans.get((time, length)) or self._smooth_span(time, length)
        if len(self._spans) < _MOST_SPANS:
            self._spans[time, length] = found
        return found

    def _smooth_span(self, time: float, length: float) -> tuple[float, bool]:
        """Halves the span until converging anchors keep a third of their gap, and then scans it."""
        offsets = np.concatenate([length * _HALVED, _scan(time, length)])
        anchors, count = self.at(self.system.clocks(time + offsets)), len(_HALVED)
        places = anchors.places[:, :count]
        whole = places[-1:] - places[:1]
        gaps = places[1:] - places[:-1] + _NARROW * np.minimum(np.maximum(whole, 0), self.ends.gap)
        widths = np.concatenate([whole, gaps])
        if halvings := int((widths[:, 1:] > widths[:, :1] / 3).all(axis=0).argmax()):
            length /= 2**halvings
            return self._until_a_change(time, length, _scan(time, length))
        return self._until_a_change(time, length, offsets[count:], anchors.states[:, count:])

    def _until_a_change(
        self, time: float, length: float, offsets: Array, states: Array | None = None
    ) -> tuple[float, bool]:
        """Ends a span when anchors meet or two boundaries cross, as the speeds of nodes jump then.

        `offsets` scan the span, and `states` are those of the anchors there, if they are known.
        """
        is_felt = False
        for _ in range(6):
            if states is None:
                states = self.at(self.system.clocks(time + offsets)).states
            if not (after := int((states != states[:, :1]).any(axis=0).argmax())):
                break
            length, last = offsets[after - 1 : after + 1]
            which = states[:2, after - 1 : after + 1]
            # A cut-off (0 or less) lies where hardly any walkers are, so the flux stays smooth
            # when it starts to move, or when a target passes it.
            is_felt = bool((which[which[:, 0] != which[:, 1]] > 0).all())
            offsets, states = length + (last - length) * _SCAN, None
        return length, is_felt
