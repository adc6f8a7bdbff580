"""Finds the intervals of time over which a time-dependent 1-D problem changes smoothly."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr
from gpu_fpt._landscape.search.smooth_pieces import Segments, smooth_pieces
from gpu_fpt._solve.forward.moving_ends import moving_planes
from gpu_fpt._solve.forward.sdirk import TooLong
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System

_FAINT = 1e-6  # of the scale of a drift, a D or a place
_SHORTEST = 4.0**-17  # of an octave
_MOST_BREAKS = 20_000


def _fields(equations: Equations) -> list[tuple[int, Expr]]:
    """Returns the fields that depend on time, each with its kind: 0 drift, 1 D, 2 a position."""
    drift = equations.drift[0] if equations.is_ito else equations.force[0]
    places = [(2, place) for place, _ in moving_planes(equations).values()]
    fields = [(0, drift), (1, equations.diffusion[0]), *places]
    return [(kind, field) for kind, field in fields if is_timed(field)]


def _routine(equations: Equations) -> Routine:
    """Compiles the fields that depend on time."""
    return Routine([equations.x], [field for _, field in _fields(equations)])


class BlockSchedule:
    """Limits the step blocks so that none skips a pulse, a kink or a jump in time.

    It examines the fields at the points `x`, as far ahead as it is asked. `first` is a short time,
    and `length` a typical distance. A break is a time at which a field changes abruptly.
    """

    def __init__(self, system: System, x: Array, first: float, length: float) -> None:
        self._system, self._x, self.first_block = system, x, first
        self._routine = system.equations.derived(_routine)
        speed = length / (100 * first)
        scales = [speed if system.equations.is_ito else 1 / length, speed * length, length]
        self._floors = _FAINT * np.array([scales[kind] for kind, _ in _fields(system.equations)])
        self._edges, self._breaks, self._octaves = np.zeros(1), np.zeros(0), 8

    def _pieces(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """Cuts intervals of time into smooth pieces, and returns their ends and which are sharp."""
        x, count = np.repeat(self._x, len(lows)), len(self._x)
        segments = Segments(*(np.array([x, np.tile(times, count)]) for times in (lows, highs)))
        found = smooth_pieces(self._system, self._routine, segments, self._floors, _SHORTEST)
        if (found.is_sharp & (found.high - found.low > _SHORTEST)).any():
            raise TooLong
        return segments.at(found.segment, found.high)[-1], found.is_sharp

    def _extend(self) -> None:
        """Finds the pieces and the breaks of the next few doublings of the time."""
        end = self._edges[-1]
        marks = np.append(end, max(2 * end, self.first_block) * 2.0 ** np.arange(self._octaves))
        high, is_sharp = self._pieces(marks[:-1], marks[1:])
        if is_sharp.any():  # pieces crowd toward a break, unless it is cut out first
            spots = np.unique(high[is_sharp])
            spots = spots[np.append(np.diff(spots) > 1e-8 * spots[1:], True)]
            breaks = spots[spots > 1e-6 * self.first_block] * (1 - 1e-8)
            self._breaks = np.union1d(self._breaks, breaks)
            if len(self._breaks) > _MOST_BREAKS:
                raise TooLong
            marks = np.union1d(marks, spots)
            is_long = np.diff(marks) > 1e-7 * marks[1:]
            lows = np.maximum(marks[:-1] * (1 + 1e-8), 1e-3 * self.first_block)
            is_long &= lows < marks[1:] * (1 - 1e-8)
            high = self._pieces(lows[is_long], marks[1:][is_long] * (1 - 1e-8))[0]
            high = np.append(high, marks[-1])
        self._edges = np.union1d(self._edges, high)
        self._octaves = 4 if len(high) < 100 * len(self._x) else 1

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Returns the length of the step block from `time`, and whether it ends at a break."""
        if not len(self._floors):
            return wanted, False
        passed = time * (1 + 1e-7)
        while self._edges[-1] <= passed:
            self._extend()
        length = self._edges[np.searchsorted(self._edges, passed, "right")] - time
        if length > wanted * (1 + 1e-7):
            return min(wanted, length / 2), False
        return length, bool((np.abs(self._breaks - (time + length)) < 1e-7 * (time + length)).any())
