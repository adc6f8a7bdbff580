"""One-dimensional problems by quadrature, in logarithms, so that no barrier overflows.

With resistance density e^U / D and mass density e^-U, every exit time and splitting probability is
an integral of positive terms. Panels begin as the boxes of an adaptive partition, and are halved
until a Chebyshev polynomial resolves both densities.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpu_fpt._checks import Array, frozen
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants import landscape as limits
from gpu_fpt._errors import InfiniteMeanError, NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, End, partition_1d, unrolled_energy
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.subdivision import State
from gpu_fpt._profiles.interpolation import knots_of
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.field_checks import check_diffusion
from gpu_fpt._system.system import System, once_per_system

_DEGREE = 16
_MOST_PANELS = 400_000
_SHORT_SUM = 256  # terms, few enough to be added in turn without gathering rounding errors
RESOLVED_SPREAD = 3.0  # in kT, over a panel
_TOO_WILD = (
    "the potential or D has too many wells or jumps to be integrated numerically; smooth it, "
    "narrow the domain with reflecting=, or use simulate with Langevin"
)

# The Chebyshev nodes on [-1, 1], and three matrices that act on a panel's values at those nodes.
# They give the coefficients, the running integral and the derivative, for a panel of unit width.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_LAST_THREE = np.ascontiguousarray(_FIT[:, -3:])
RUNNING = (chebyshev.chebvander(_NODES, _DEGREE + 1) @ chebyshev.chebint(_FIT.T, lbnd=-1) / 2).T
RUNNING[:, 0] = 0
_FROM_THE_END = np.ascontiguousarray(RUNNING[::-1, ::-1])
_SLOPE = (2 * chebyshev.chebvander(_NODES, _DEGREE - 1) @ chebyshev.chebder(_FIT.T)).T


class QuadratureRule(NamedTuple):
    """The settings of one quadrature. `solve` states the difference between two as its error.

    `tolerance` is the interpolation error allowed on a panel. A panel that falls by more than
    `steep` kT, with neighbours that fall alike, is integrated by an asymptotic series: they fall
    by more than any barrier that walkers pass. A fall of more than `steepest` kT would round away
    the rest, so the force and D are scaled down to it, keeping the drift.
    """

    tolerance: float
    steep: float
    steepest: float


FINE, ROUGH = QuadratureRule(1e-11, 4000, 1e7), QuadratureRule(1e-7, 3000, 3e6)


class Divergent(InfiniteMeanError):
    """An integral diverges at an end of the domain."""


class Exits(NamedTuple):
    """How walkers leave the segment that they start in, from each node."""

    log_time: Array
    down: Array  # the chance of leaving that way
    up: Array
    log_slope: Array  # of the size of the time's slope


def roughness(values: Array) -> Array:
    """Estimates each panel's interpolation error from its last three Chebyshev coefficients."""
    return np.asarray(np.abs(values @ _LAST_THREE) @ np.ones(3))


def _spread(values: Array) -> Array:
    """Returns the range of each panel's values."""
    by_node = np.ascontiguousarray(values.T)  # NumPy is slow to reduce short rows
    return np.asarray(by_node.max(axis=0) - by_node.min(axis=0))


def _largest(values: Array) -> Array:
    """Returns the largest of each panel's values."""
    return np.asarray(np.ascontiguousarray(values.T).max(axis=0))


def _log_add_exp(first: Array, second: Array) -> Array:
    """Does what `np.logaddexp` does, with functions that NumPy vectorises."""
    larger = np.maximum(first, second)
    gap = np.fmax(np.minimum(first, second) - larger, -40)  # two equal infinities give NaN
    return np.asarray(larger + np.log(1 + np.exp(gap)))


def _log_sums_before(first: float, logs: Array, segment: Array) -> Array:
    """Returns for each panel the log of the sum over the earlier ones of its segment.

    The first segment's sum begins at e to the power `first`.
    """
    sums = np.concatenate([[first], logs[:-1]])
    if segment[0] == segment[-1] and len(sums) <= _SHORT_SUM:
        return np.asarray(np.logaddexp.accumulate(sums))
    same, span = segment[1:] == segment[:-1], 1
    sums[1:][~same] = -np.inf
    while same.any():  # a scan, by doubling
        np.logaddexp(sums[span:], sums[:-span].copy(), out=sums[span:], where=same)
        span *= 2
        same = segment[span:] == segment[:-span]
    return sums


def _steep_integrals(f: Array) -> Array:
    """Returns the log of the running integral of e^f over steep panels of unit width.

    The integral is e^f w, where w = (1 - w') / f'.
    """
    rate = (f - f[:, :1]) @ _SLOPE
    w = 1 / rate
    for _ in range(2):
        w = (1 - w @ _SLOPE) / rate
    whole = f + np.log(np.abs(w))
    logs = np.where(rate[:, :1] > 0, whole, whole[:, :1])
    logs[:, 0] = -np.inf
    return np.asarray(logs)


def _feature_edges(system: System, low: float, high: float, start: float) -> Array:
    """Returns the tables' knots and the edges of the partition's boxes, between two ends."""
    knots = np.concatenate([np.zeros(0), *(knots_of(p)[0] for p in system.profiles)])
    if period := system.periods[0]:
        knots = (knots + np.ptp(period) * np.arange(-2, 3)[:, None]).ravel()
    away = survey(system).length * 2.0 ** np.arange(64)
    extra = np.concatenate([np.linspace(low, high, 65), start - away, start + away])
    marks = np.concatenate([[low], extra[(extra > low) & (extra < high)], [high]])
    partition = partition_1d(system, marks, limits.PANEL_CURVATURE)
    if (partition.state == State.CROWDED).any():
        raise NoAnswerError(_TOO_WILD)
    extra = np.concatenate([knots, partition.boxes.low[0]])
    return frozen(extra[(extra > low) & (extra < high)])


@once_per_system
def _searched(_: System) -> dict[tuple[float, float, float], Array]:
    """Keeps the `_feature_edges` of a system's intervals, as each gets several sets of panels."""
    return {}


def _first_edges(system: System, interval: DomainInterval, marks: Array) -> Array:
    """Returns the first panels' edges: the marks, and those that the features need."""
    known = _searched(system)
    key = interval.low.position, interval.high.position, float(interval.starts[0])
    if key not in known:
        known[key] = _feature_edges(system, *key)
    return np.union1d(marks, known[key])


def _is_steep(system: System, left: Array, right: Array, marks: Array, steep: float) -> Array:
    """Returns whether each panel and its neighbours fall steeply one way, with no mark on them."""
    width = right - left
    around = left[:, None] + width[:, None] * np.linspace(-1, 2, 49)
    force = system.force_over_kT(around.reshape(1, -1)).reshape(around.shape)
    is_steep = (force * np.sign(force[:, :1])).min(axis=1) * width > steep / 4
    has_no_mark = np.searchsorted(marks, left - width) == np.searchsorted(marks, right + width)
    return np.asarray(is_steep & has_no_mark)


def _energy_slopes(system: System, x: Array) -> Array:
    """Returns the energy's slope at each node, in kT a panel.

    For an Itô drift it leaves out ln D, which may jump and is added later.
    """
    flat, is_ito = x.reshape(1, -1), system.equations.is_ito
    force = system.drift(flat) / system.diffusivity(flat) if is_ito else system.force_over_kT(flat)
    return np.asarray((x[:, :1] - x[:, -1:]) * force.reshape(x.shape))


def _with_edges_filled(values: Array) -> Array:
    """Replaces NaN at a panel's edge by the next value, as for sin(x)/x at zero."""
    edges, inner = values[:, ::_DEGREE], values[:, 1 :: _DEGREE - 2]
    np.copyto(edges, inner, where=np.isnan(edges))
    return values


def _in_series(below: Array, above: Array, closed: list[Array]) -> Array:
    """Returns the log of the whole resistance, or 0 where an end is closed."""
    return np.where(closed[0] | closed[1], 0, _log_add_exp(below, above))


def _chances(below: Array, above: Array, closed: list[Array]) -> tuple[Array, Array]:
    """Returns the chances of leaving down and up, from the log resistances and the closed ends."""
    down, up = 1 / (1 + np.exp(below - above)), 1 / (1 + np.exp(above - below))
    if closed[0].any() or closed[1].any():
        down = np.where(closed[0], 0, np.where(closed[1], 1, down))
        up = np.where(closed[1], 0, np.where(closed[0], 1, up))
    return down, up


class Panels:
    """Panels that resolve the energy and D on one interval of a 1-D problem.

    Arrays have one row a panel and one column a node. The `marks` are among the `edges`. If
    `edges` are given, the search for features is skipped, so they must come from earlier panels.

    Attributes:
        needed_no_halving: Whether the first panels were all resolved. Any looser rule then gives
            exactly these panels too.
    """

    def __init__(
        self,
        system: System,
        interval: DomainInterval,
        marks: Array,
        rule: QuadratureRule = FINE,
        edges: Array | None = None,
    ) -> None:
        self.ends = (interval.low, interval.high)
        self._is_wall = [end.target == WALL for end in self.ends]
        marks = np.union1d(marks, [end.position for end in self.ends])
        self._system, self._marks, self._rule = system, marks, rule
        self._whole_resistances: tuple[Array, Array, Array] | None = None
        if edges is None:
            edges = _first_edges(system, interval, marks)
        left, right, kept = edges[:-1], edges[1:], []
        before = np.full(len(left), np.inf)
        while True:
            check_time()
            with np.errstate(all="ignore"):
                done, rough, *fields = self._resolve(left, right, before)
            if done.all():
                break
            kept.append([field[done] for field in fields])
            left, right, before = left[~done], right[~done], np.tile(rough[~done], 2)
            middle = (left + right) / 2
            left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
            if sum(len(part[0]) for part in kept) + len(left) > _MOST_PANELS + len(marks):
                raise NoAnswerError(_TOO_WILD)
        if kept:
            fields = [np.concatenate(parts) for parts in zip(*kept, fields, strict=True)]
            order = np.argsort(fields[0][:, 0], kind="stable")
            fields = [field[order] for field in fields]
        self.x, energy, self.log_diffusion, self._steep = fields
        self.edges = np.concatenate([self.x[:, 0], marks[-1:]])
        self.widths = self.edges[1:] - self.edges[:-1]
        self._log_widths, self._has_steep = np.log(self.widths), bool(self._steep.any())

        # A panel may still span more energy than its polynomial resolves: beside a start or an end,
        # or where it is too narrow to halve. If a slope causes that, and not a jump, the energy
        # within the panel is scaled down to what can be resolved.
        spreads = _spread(energy)
        self.needed_no_halving = not kept and bool((spreads <= RESOLVED_SPREAD).all())
        is_sheer = ~self._steep & (spreads > RESOLVED_SPREAD)
        if is_sheer.any():
            with np.errstate(all="ignore"):
                slopes = np.abs(_energy_slopes(system, self.x[is_sheer])).min(axis=1)
            is_sheer[is_sheer] = slopes > spreads[is_sheer] / 2  # and so it is no jump
        limit = np.where(is_sheer, RESOLVED_SPREAD, rule.steepest)
        softening = np.maximum(spreads / limit, 1)[:, None]
        start = min(int(self.edges.searchsorted(interval.starts[0])), len(self.x) - 1)
        if not system.has_potential or self._has_steep or (softening > 1).any():
            energy = (energy - energy[:, :1]) / softening
            changes = energy[:, -1]  # summed outward from the start, where the digits are needed
            below, above = -changes[:start][::-1].cumsum()[::-1], changes[start:-1].cumsum()
            energy += np.concatenate([below, [0], above])[:, None]
        if system.equations.is_ito:
            energy = energy + self.log_diffusion
        self.energy = energy - energy[start, 0]
        self._resistance = self.energy - self.log_diffusion - np.log(softening)

    def _resolve(self, left: Array, right: Array, before: Array) -> tuple[Array, ...]:
        """Evaluates panels, and decides which of them need no further halving.

        It returns that decision and the interpolation error, then the nodes, U and ln D there, and
        whether the panel is steep. `before` is the error before the last halving. Halving cannot
        remove the error from rounding in U, or in x far from the origin, so that is allowed for.
        """
        system, rule, width = self._system, self._rule, right - left
        x = left[:, None] + width[:, None] * ((_NODES + 1) / 2)
        diffusion = system.diffusivity(x.reshape(1, -1)).reshape(x.shape)
        if not (diffusion > 0).all():
            check_diffusion(system, x.reshape(1, -1))
        if not system.has_potential:
            slope = _energy_slopes(system, x)
            slope = _with_edges_filled(np.where(np.isfinite(slope), slope, np.nan))
            energy, rough = slope @ RUNNING, roughness(slope)
        else:
            energy, rough = _with_edges_filled(unrolled_energy(system, x)), np.zeros(len(x))
        finest = 1e-14 * np.maximum(np.abs(left), survey(system).length)
        if (missing := ~np.isfinite(energy)).any():
            is_missing = missing.any(axis=1)
            if (bad := is_missing & (width < finest)).any() or missing.all(axis=1).sum() > 64:
                place = system.describe(left[bad if bad.any() else is_missing][:1])
                raise NoAnswerError(
                    f"the potential is not finite at {place}, where walkers go; correct the "
                    "formula, or put a wall there with reflecting="
                )
        highest, lowest, logs = _largest(energy), -_largest(-energy), np.log(diffusion)
        spread, density = highest - lowest, np.exp(energy - highest[:, None]) / diffusion
        rough += roughness(density) / _largest(density)
        rounding = 2e-15 * np.abs(left) / width
        noise = 2e-15 * np.maximum(highest, -lowest) + (spread + _spread(logs)) * rounding
        stalled = (before / 4 < rough) & (rough < limits.CANCELLATION_ERROR)
        done = (spread < RESOLVED_SPREAD) & ((rough < rule.tolerance + noise) | stalled)

        steep = spread > rule.steep
        if steep.any():
            slope = _energy_slopes(system, x[steep])
            uneven = roughness(slope) / np.abs(slope).max(axis=1) + roughness(logs[steep])
            fits = uneven < 10 * rule.tolerance + rounding[steep]
            fits &= _is_steep(system, left[steep], right[steep], self._marks, rule.steep)
            steep[steep] = fits
            energy[steep] = slope[fits] @ RUNNING
        return done | steep | (width < finest), rough, x, energy, logs, steep

    def _beyond(self, end: End, x: Array, log_density: Array) -> float:
        """Returns the log of the integral past an end, at which `x` begins, as that of a power law.

        The power is fitted over a factor e in distance. That keeps clear of the end, where a
        running integral may have only just begun.
        """
        if end.pole is None:
            return -np.inf
        distance = np.abs(x - end.pole)
        inward = distance[-1] > distance[0]
        other = int(np.argmax(np.abs(np.log(distance / distance[0])) > 1)) or len(x) - 1
        if not np.isfinite(log_density[[0, other]]).all():
            return -np.inf
        power = (log_density[other] - log_density[0]) / np.log(distance[other] / distance[0])
        if (margin := (power + 1) * (1 if inward else -1)) < limits.DIVERGENCE_MARGIN:
            raise Divergent(
                "walkers stay for an unlimited time near an end of the domain, where D vanishes "
                "or the potential falls without limit; keep them away from that end with "
                "reflecting=, or make it a target"
            )
        return float(log_density[0] + np.log(distance[0] / margin))

    def past_end(self, side: int, log_sources: Array) -> tuple[float, Array]:
        """Returns the log conductance from the last node on a side, 0 or 1, to a target there.

        It also returns the log of what each source adds, from beyond that node, to the node's mass.
        """
        end, flip = self.ends[side], slice(None, None, -1 if side else 1)
        x, masses = self.x[flip, flip][:, 0], log_sources - self.energy
        resistance = np.inf
        if not self._is_wall[side]:
            resistance = self._beyond(end, x, self._resistance[flip, flip][:, 0])
            if end.pole is not None:  # weighed by the chance of coming back from there
                one_segment = np.zeros(len(x), int)
                masses += self._running(self._resistance, one_segment, bool(side)) - resistance
        return -resistance, np.array([self._beyond(end, x, m[flip, flip][:, 0]) for m in masses])

    def _running(
        self, log_density: Array, segment: Array, backward: bool = False, bounded: bool = False
    ) -> Array:
        """Returns the log of the integral from each segment's start, or its end, to each node.

        Unless `bounded`, it includes what lies past the end of the interval.
        """
        flip = slice(None, None, -1 if backward else 1)
        peak = np.maximum(_largest(log_density), -1e300)
        # The integral within each panel is `local` times e to the power `scale`.
        local = np.exp(log_density - peak[:, None]) @ (_FROM_THE_END if backward else RUNNING)
        local, scale = np.maximum(local, 0, out=local), peak + self._log_widths
        wholes = np.log(local[:, 0 if backward else -1]) + scale
        if self._has_steep:
            steep = self._steep & (np.abs(log_density[:, -1] - log_density[:, 0]) > 500)
            logs = _steep_integrals(log_density[steep][:, flip]) + self._log_widths[steep, None]
            wholes[steep] = logs[:, -1]
        first = -np.inf
        if not bounded and self.ends[backward].pole is not None:
            # The density may start afresh in each segment, so only the first shows its power.
            count = np.count_nonzero(segment == segment[flip][0])
            x, at_edges = (self.at_edges(own[flip, flip][:count]) for own in (self.x, log_density))
            kept = slice(None if count < len(segment) else -1)
            first = self._beyond(self.ends[backward], x[kept], at_edges[kept])
        before = _log_sums_before(first, wholes[flip], segment[flip])[flip]
        top = np.maximum(before, scale)  # finite, since `_beyond` raises if an integral diverges
        local *= np.exp(scale - top)[:, None]
        local += np.exp(before - top)[:, None]
        found = np.log(local, out=local)
        found += top[:, None]
        np.maximum(found, before[:, None], out=found)  # which may have underflowed
        if self._has_steep:
            found[steep] = np.logaddexp(before[steep, None], logs)[:, flip]
        return np.asarray(found)

    @np.errstate(all="ignore")
    def resistances(self, stops: Array | None = None) -> tuple[Array, Array, Array]:
        """Returns the log resistance from each node down and up to its segment's ends, and in all.

        A reflecting end is an infinite resistance, whose constant cancels: it is given as 0.
        """
        if stops is None and self._whole_resistances:
            return self._whole_resistances
        segment, closed = self._segments(stops)
        below, above = self._to_the_ends(segment, closed)
        found = below, above, _in_series(below, above, closed)
        if stops is None:
            self._whole_resistances = found
        return found

    def _to_the_ends(self, segment: Array, closed: list[Array]) -> list[Array]:
        """Returns the first two of `resistances`."""
        found = []
        for up, is_wall in zip((False, True), self._is_wall, strict=True):
            found.append(self._running(self._resistance, segment, up, is_wall))
            if is_wall:
                found[-1][closed[up][:, 0]] = 0
        return found

    def _segments(self, stops: Array | None) -> tuple[Array, list[Array]]:
        """Returns the segment of each panel, and whether that reflects below and above."""
        segment = np.searchsorted([] if stops is None else stops, self.edges[:-1], side="right")
        pairs = zip(self._is_wall, segment[[0, -1]], strict=True)
        return segment, [(is_wall & (segment == own))[:, None] for is_wall, own in pairs]

    @np.errstate(all="ignore")
    def exits(self, stops: Array | None = None) -> Exits:
        """Computes the exits from the segments between `stops`, or from the whole interval."""
        segment, (no_way_down, no_way_up) = self._segments(stops)
        below, above, total = self.resistances(stops)
        behind = self._running(below - self.energy, segment)
        ahead = self._running(above - self.energy, segment, backward=True)
        time = _log_add_exp(above + behind, below + ahead)
        down, up = _chances(below, above, [no_way_down, no_way_up])
        behind[no_way_up[:, 0]] = ahead[no_way_down[:, 0]] = -np.inf
        larger = np.maximum(behind, ahead)
        net = larger + np.log(-np.expm1(np.minimum(behind, ahead) - larger))
        return Exits(time - total, down, up, self._resistance + np.fmax(net, -np.inf) - total)

    @np.errstate(all="ignore")
    def log_integral(self, log_source: Array) -> Array:
        """Returns the log of the mean integral of a source along the path, from each node."""
        (below, above, total), mass = self.resistances(), log_source - self.energy
        segment = np.zeros(len(mass), int)
        behind = self._running(mass + below, segment)
        ahead = self._running(mass + above, segment, backward=True)
        return np.asarray(_log_add_exp(above + behind, below + ahead) - total)

    def hops(self, nodes: Array) -> Array:
        """Returns for each inner node the log time to a neighbour, and the chances down and up."""
        return self.hops_and_chances(nodes, np.zeros(0))[0]

    @np.errstate(all="ignore")
    def hops_and_chances(self, nodes: Array, marks: Array) -> tuple[Array, Array]:
        """Returns the `hops`, and the chances from each of `marks` of leaving its cell down and up.

        A cell lies between two nodes. A hop needs only the integrals over the cells on both sides.
        """
        segment, closed = self._segments(nodes[1:-1])
        below, above = self._to_the_ends(segment, closed)
        behind = self._running(below - self.energy, segment)
        ahead = self._running(above - self.energy, segment, backward=True)
        at_marks = [self.at(own, marks) for own in (below, above, *closed)]
        upper = self.edges.searchsorted(nodes[1:-1])  # the first panel above each inner node
        below, behind = below[upper - 1, -1], behind[upper - 1, -1]
        above, ahead = above[upper, 0], ahead[upper, 0]
        closed = [closed[0][upper - 1, 0], closed[1][upper, 0]]
        time = np.logaddexp(above + behind, below + ahead) - _in_series(below, above, closed)
        hops = np.array([time, *_chances(below, above, closed)])
        return hops, np.array(_chances(at_marks[0], at_marks[1], at_marks[2:]))

    @staticmethod
    def at_edges(values: Array) -> Array:
        """Returns the values at all the edges, from values at the nodes."""
        return np.concatenate([values[:, 0], values[-1, -1:]])

    def at(self, values: Array, marks: Array) -> Array:
        """Returns the values at the edges `marks`, from values at the nodes."""
        return np.asarray(self.at_edges(values)[self.edges.searchsorted(marks)])
