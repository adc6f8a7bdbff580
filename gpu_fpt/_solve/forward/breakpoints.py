"""Finds the intervals of time over which a time-dependent 1-D problem changes smoothly."""

import itertools

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._formulas.bounds import Jet, bound
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ONE, Expr, depends_on
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.search.smooth_pieces import STENCIL, Segments, sampled, smooth_pieces
from gpu_fpt._solve.forward.moving_ends import MovingEnds, moving_planes
from gpu_fpt._solve.forward.sdirk import TooLong
from gpu_fpt._solve.forward.switches import moving_switches, switch_functions
from gpu_fpt._system.equations import Equations

_FAINT = 1e-6  # a negligible change, relative to the scale of a drift, a D, a place or a rate
_SHORTEST = 4.0**-23  # of an octave
_SLACK = 1e-12  # of the time: how far before a break a block ends
_BRIEF = 0.05  # of the time: a smooth piece that is this short may belong to a pulse
_MOST_BREAKS = 20_000
_CONSTANT = 1e-2  # of the `_FAINT` threshold: a field that varies by less counts as constant
_PHASES = np.arange(0.191, 7) / 7
_HIDDEN = 10  # how many times more a field must change between the watched points than at them
_MOST_BOXES, _MOST_SPLITS = 200, 10  # in the search for such a change; a split makes 4 by 4 boxes


def _envelopes(field: Expr, x: Expr) -> list[Expr]:
    """Returns the functions of t alone that multiply a function of x, which may be narrow.

    They are tracked separately, as the sampled points could all miss that function of x.
    """
    products = (node for node in field.atoms(sympy.Mul) if node.has(x) and is_timed(node))
    functions = (
        function
        for product in products
        if not all(factor.is_polynomial(x) for factor in product.args)
        for function in product.atoms(sympy.exp, sympy.tanh, sympy.sin, sympy.cos, sympy.erf)
        if not function.has(x)
    )
    exponents = (node.args[0] for node in field.atoms(sympy.exp) if node.has(x))
    factors = (sympy.exp(exponent.as_independent(x, as_Add=True)[0]) for exponent in exponents)
    return sorted({*functions, *factors}, key=sympy.default_sort_key)


def _fields(equations: Equations) -> list[tuple[int, Expr]]:
    """Returns the fields that depend on time, each with its kind.

    The kinds are 0 a drift, 1 a D, 2 a position, 3 a rate, and 4 a pure function of t alone.
    """
    drift = equations.drift[0] if equations.is_ito else equations.force[0]
    places = [place for place, _ in moving_planes(equations).values()]
    steps = [step for step in switch_functions(equations) if not depends_on(step, equations.x)]
    places += moving_switches(equations)[0]
    for field in (drift, *equations.diffusion, *equations.rates):
        steps += _envelopes(ONE * field, equations.x[0])
    kinds = [[drift], equations.diffusion, places, equations.rates, steps]
    return [(kind, own) for kind, fields in enumerate(kinds) for own in fields if is_timed(own)]


def _routine(equations: Equations) -> Routine:
    """Compiles the fields that depend on time."""
    return Routine([equations.x], [field for _, field in _fields(equations)])


class BlockSchedule:
    """Limits the step blocks so that none skips a pulse, a kink or a jump in time.

    It examines the fields at the points `x`, as far ahead as it is asked. A break is a time at
    which a field changes abruptly.
    """

    def __init__(self, ends: MovingEnds, x: Array) -> None:
        system, length, time = ends.system, ends.gap, 100 * ends.first_block
        self._system, self._x, self._first = system, x, ends.first_step
        self._routine = system.equations.derived(_routine)
        drift = length / time if system.equations.is_ito else 1 / length
        kinds = np.array([kind for kind, _ in system.equations.derived(_fields)], int)
        self._floors = _FAINT * np.array([drift, length**2 / time, length, 0, 1])[kinds]
        self._edges, self.breaks, self._octaves = np.zeros(1), np.zeros(0), 8

    @property
    def _has_plain_time(self) -> bool:
        """Whether t occurs outside periodic functions."""
        return any(name == "clock" and not which for name, _, which in self._routine.operations)

    @property
    def _has_bounds(self) -> bool:
        """Whether interval arithmetic can bound the fields."""
        return not any(own.name in ("lookup", "search", "call") for own in self._routine.operations)

    def _phases(self, phases: Array) -> list[Array]:
        """Returns a reading of each periodic clock, for each of some phases."""
        return [phases * n % 1 for n in range(1, len(self._system.equations.clocks.rates))]

    def _values(self, x: Array, times: Array, phases: Array) -> Array:
        """Returns the fields, by field and then in the shape to which the arguments broadcast."""
        x, times, phases = np.broadcast_arrays(x, times, phases)
        clocks = np.array([times.ravel(), *self._phases(phases.ravel())])
        points = tagged(self._system.wrap(x.reshape(1, -1)), None, clocks)
        return self._system.bind(self._routine)(points).reshape(-1, *x.shape)

    @np.errstate(all="ignore")
    def hidden_pulse(self, core: Array, until: float) -> tuple[float, float] | None:
        """Returns the place and the time of the strongest change that the points `x` all miss.

        It is a branch-and-bound search over boxes in x and t, with the periodic clocks held still.
        """
        if not (self._has_plain_time and self._has_bounds and until > self._first):
            return None
        system, strongest, pulse = self._system, 0.0, None
        edges = np.geomspace(self._first, until, 2 + int(np.log2(until) - np.log2(self._first)))
        width, parts = float(np.ptp(core)) / 8, np.arange(4) / 4
        phases = _PHASES[::3] if len(system.equations.clocks.rates) > 1 else _PHASES[:1]
        corners = np.meshgrid(core[0] + width * np.arange(8), edges[:-1], phases)
        left, first, phase = (own.ravel() for own in corners)
        length = first * (edges[1] / edges[0] - 1)
        for _ in range(_MOST_SPLITS):
            check_time()
            x, times = left + width / 2, first + length * STENCIL[:, None]
            values = self._values(np.vstack([x, *np.outer(self._x, x**0)])[:, None], times, phase)
            changes = np.nan_to_num(np.ptp(values, axis=2), posinf=0)
            floors = np.where(self._floors[:, None] > 0, self._floors[:, None], _FAINT / length)
            seen = _HIDDEN * changes[:, 1:].max(axis=1) + floors
            found = np.where(changes[:, 0] > seen, changes[:, 0] / floors, 0)
            if found.max() > strongest:
                field, box = np.unravel_index(found.argmax(), found.shape)
                own, strongest = values[field, 0, :, box], found.max()
                pulse = float(x[box]), float(times[np.abs(own - np.median(own)).argmax(), box])
            point = Jet.linear(system.wrap(x[None])[0], np.array([0 * x + width, 0 * x]))
            clocks = [Jet.linear(times[2], np.array([0 * x, length]))]
            clocks += map(Jet.fixed, self._phases(phase))
            possible = np.zeros(seen.shape)
            for row, jet in enumerate(bound(self._routine, system.values, [[point]], 1, clocks)):
                slope, jumps = (
                    np.broadcast_to(own, (2, len(x)))[1] for own in (jet.slope.most, jet.broken)
                )
                possible[row] = np.fmin(
                    jet.value.high - jet.value.low, np.where(jumps, np.inf, slope)
                )
            possible = np.where(possible > seen, possible / floors, 0).max(axis=0)
            kept = np.argsort(-possible)[: min((possible > 2 * strongest).sum(), _MOST_BOXES)]
            if not len(kept):
                break
            left = (left[kept, None] + width * parts.repeat(4)).ravel()
            first = (first[kept, None] + length[kept, None] * np.tile(parts, 4)).ravel()
            width, length, phase = width / 4, length[kept].repeat(16) / 4, phase[kept].repeat(16)
        return pulse

    def _pieces(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """Cuts intervals of time into smooth pieces, and returns their ends and which are sharp."""
        x, count = np.repeat(self._x, len(lows)), len(self._x)
        segments = Segments(*(np.array([x, np.tile(times, count)]) for times in (lows, highs)))
        # A rate has no floor of its own. It is faint if it hardly acts by that time.
        floors = np.where(self._floors > 0, self._floors, _FAINT / highs.max())
        found = smooth_pieces(self._system, self._routine, segments, floors, _SHORTEST)
        if (found.is_sharp & (found.high - found.low > _SHORTEST)).any():
            raise TooLong
        return segments.at(found.segment, found.high)[-1], found.is_sharp

    def _extend(self) -> None:
        """Finds the pieces and the breaks of the next few doublings of the time."""
        end = self._edges[-1]
        marks = max(2 * end, self._first) * 2.0 ** np.arange(self._octaves)
        marks = np.append(end or 1e-3 * self._first, marks)
        high, is_sharp = self._pieces(marks[:-1], marks[1:])
        if is_sharp.any():  # pieces crowd toward a break, unless it is cut out first
            spots = np.unique(high[is_sharp])
            spots = spots[np.append(np.diff(spots) > _SLACK * spots[1:], True)]
            self.breaks = np.union1d(self.breaks, spots * (1 - _SLACK))
            if len(self.breaks) > _MOST_BREAKS:
                raise TooLong
            marks = np.union1d(marks, spots)
            is_long = np.diff(marks) > 10 * _SLACK * marks[1:]
            lows, highs = marks[:-1] * (1 + _SLACK), marks[1:] * (1 - _SLACK)
            high = np.append(self._pieces(lows[is_long], highs[is_long])[0], marks[-1])
        self._edges = np.union1d(self._edges, high)
        self._octaves = 4 if len(high) < 100 * len(self._x) else 1

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Returns the length of the step block from `time`, and whether it ends at a break."""
        if not len(self._floors):
            return wanted, False
        passed = time * (1 + 10 * _SLACK)
        while self._edges[-1] <= passed:
            self._extend()
        length = self._edges[self._edges.searchsorted(passed, "right")] - time
        if length > wanted * (1 + 1e-7):
            return min(wanted, length / 2), False
        end = time + length
        return length, bool(
            self.breaks.size and np.abs(self.breaks - end).min() < 10 * _SLACK * end
        )

    def pieces_from(self, time: float, most: int) -> list[tuple[float, float]]:
        """Returns the time and the length of the next known pieces, if one begins at `time`."""
        first = self._edges.searchsorted(time)
        edges = self._edges[first : first + most + 1].tolist()
        if edges[:1] != [time]:
            return []
        return [(begin, end - begin) for begin, end in itertools.pairwise(edges)]

    def busiest(self, until: float, count: int) -> list[float]:
        """Returns a time in each of up to `count` intervals in which the fields change fastest."""
        edges = self._edges[(self._edges > 0) & (self._edges < until)]
        lengths = np.diff(edges) / edges[1:]
        times: list[float] = []
        while len(times) < count and lengths.min(initial=1) < _BRIEF:
            is_near = np.abs(np.log(edges[1:] / edges[lengths.argmin()])) < 2 * _BRIEF
            times.append(float(np.median(edges[1:][is_near])))
            lengths[is_near] = 1
        return times

    def is_steady(self, times: Array) -> bool:
        """Tells whether the fields at the points `x` are the same at all of these times."""
        places = np.array([np.tile(self._x, len(times)), times.repeat(len(self._x))])
        values = sampled(self._system, self._routine, places).reshape(-1, len(times), len(self._x))
        return bool((values == values[:, :1]).all())

    @np.errstate(all="ignore")
    def only_repeats(self, x: Array, first: float, last: float) -> bool:
        """Tells whether, between two times, t acts through periodic functions alone.

        Interval bounds show that at the watched points and at `x`, so no later pulse is missed.
        """
        if not self._has_plain_time:
            return True
        if not self._has_bounds:
            return False
        system, x = self._system, np.append(x, self._x)
        edges = np.geomspace(first, last, 2 + int(np.log2(last / first)))
        x, lows, phases = (own.ravel() for own in np.meshgrid(x, edges[:-1], _PHASES))
        lengths = lows * (edges[1] / edges[0] - 1)
        clocks = [Jet.linear(lows + lengths / 2, lengths[None])]
        clocks += map(Jet.fixed, self._phases(phases))
        point = [Jet.fixed(system.wrap(x[None])[0])]
        jets = bound(self._routine, system.values, [point], clocks=clocks)
        for jet, floor in zip(jets, self._floors, strict=True):
            low, high = (np.broadcast_to(end, x.shape) for end in (jet.value.low, jet.value.high))
            low, high = (end.reshape(len(edges) - 1, -1) for end in (low, high))
            allowed = _CONSTANT * (floor or _FAINT * np.abs(high).max())
            if not (high.max(axis=0) - low.min(axis=0) <= allowed).all():
                return False
        return True
