"""Steps a time-dependent 1-D Fokker-Planck equation, and stops once the tail can be bounded."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import forecast, now
from gpu_fpt._error_constants.forward import (
    EXTINCT,
    FAINT_ARRIVALS,
    FORECAST_SAFETY,
    FORWARD_SURVIVAL,
    FORWARD_TRUNCATION,
    MOST_FAINT_ARRIVALS,
)
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.forward.breakpoints import BlockSchedule
from gpu_fpt._solve.forward.chains.implicit import ChainRates, ChainStages
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.moving_mesh import LinkFields, MovingMesh, SiteRates
from gpu_fpt._solve.forward.outlook import Outlook, look_ahead
from gpu_fpt._solve.forward.periodic_tail import PeriodicTailCurve, common_period, unsettled
from gpu_fpt._solve.forward.sdirk import Block, MasterEquation, Stages

_LATEST = 1e250  # the latest time, in units of `first_block`
_MOST_TAIL_BLOCKS = 1000  # the most blocks once the survival probability is negligible
_UNFELT = 1e-3  # of the negligible survival probability: what invalid sites may take in a step
_UPWIND = 3.0  # a cell Peclet number above which the rates are only of first order
_LATER_LEVELS = 7  # the time that the second and the third level take, over that of the first
_ASSEMBLED_AT_ONCE = 2500  # steps times sites: few enough for the arrays to stay in the cache
_GUESSES = 7  # the most blocks that are assembled ahead, when none are expected
_FIRST_PERIODS = 3  # before the density may have settled


class TooNarrow(Exception):
    """Walkers reach a cut-off. The argument is its side: 0 for low, 1 for high."""


class _Assembled(NamedTuple):
    """Holds the fields and the rates of some blocks, with one row a time."""

    times: Array
    fields: LinkFields
    rates: SiteRates
    chain: ChainRates
    into: Array  # by time, side and target: the rate from the end site into the target
    is_valid: bool  # whether every site is


def _lost_target(time: float) -> NoAnswerError:
    """Returns the refusal for a moving target that cannot be followed past this time."""
    return NoAnswerError(
        f"absorbing: at t = {time:.4g} a moving target has no finite position or speed, or has "
        "closed the domain abruptly, before all the walkers have arrived. Set max_time to an "
        "earlier time; or use estimate or simulate, with a formula that has a value at all times, "
        "as max(1 - t, 0)**0.25 has"
    )


class MovingMasterEquation(MasterEquation):
    """Supplies rates that change in time.

    The first level has `give_up` None, and raises `TooNarrow` if walkers reach a cut-off. Other
    levels take `give_up` from the first, and then stop there too.

    `expected` has the `taken` of an earlier integration. This one will take mostly the same blocks,
    so it finds the rates of several at once.

    Attributes:
        give_up: The time at which following the last walkers became too costly, or inf.
        taken: The time and the length of each block so far.
        earliest: The time before which no extrapolated tail ends the integration.
        upwinded: The largest probability that was in cells of high Peclet number.
        rest: The errors of the first two moments from the tail after the last step. The second is
            inf if that moment is.

    The first level also has:
        visited: For each site, its largest share of the walkers, or of the mean time so far.
        outer: By side, the parts of the first two moments from time spent at the cut-off.
        crowding: By side, the largest fraction of the remaining walkers that was at the cut-off.
    """

    def __init__(
        self,
        mesh: MovingMesh,
        schedule: BlockSchedule,
        rtol: float,
        give_up: float | None,
        expected: Sequence[tuple[float, float]] = (),
    ) -> None:
        self.mesh, self._schedule, self._rtol = mesh, schedule, rtol
        self._system, self._frame, self._ends = mesh.system, mesh.frame, mesh.frame.ends
        self._is_first, self.give_up = give_up is None, give_up or math.inf
        self.first_block, self._began = self._ends.first_block, now()
        if self._is_first:  # two finer levels must follow
            self.share_of_work = 1 / 5
        self.faint = max(self.faint, min(rtol * FAINT_ARRIVALS, MOST_FAINT_ARRIVALS))
        self.latest = _LATEST * min(self.first_block, 1e20)
        self.at_once = np.zeros(len(self._system.target_names))
        self._targets = np.arange(len(self.at_once))
        starts = self._frame.coordinates(self._ends.starts, self._frame.first_places)
        places = np.interp(starts, mesh.nodes, np.arange(len(mesh.nodes)))
        cells = np.minimum(places.astype(int), len(mesh.nodes) - 2)
        weights = np.append(cells + 1 - places, places - cells) / len(places)
        self.masses = np.bincount(np.append(cells, cells + 1) % mesh.sites, weights, mesh.sites)
        self.rest, self.visited = np.zeros(2), self.masses.copy()
        self.outer, self.crowding = np.zeros((2, 2)), np.zeros(2)
        self.earliest, self.upwinded = 0.0, 0.0
        self._time, self._tail_blocks, self._repeats_until = 0.0, 0, 0.0
        self._outlook: Outlook | None = None
        self._history = [(0.0, 1.0)]  # the time and the survival probability after each block
        self._next_look = (0.0, 1.0)  # the same, for when to extrapolate the tail again
        self._period = common_period(self._system)
        self._next_period = _FIRST_PERIODS * self._period  # the next boundary between periods
        self._pattern: list[tuple[float, bool]] = []  # the blocks of a period, once it repeats
        self._period_masses: Array | None = None
        self.taken: list[tuple[float, float]] = []
        self._following = dict(itertools.pairwise(expected))
        self._ready: dict[Block, tuple[_Assembled, slice]] = {}  # with its rows there
        self._last_change = np.zeros(0)  # of `LinkFields`, at the end of the last block
        self._block, self._asked = 0, (-1.0, 0.0, False)

    def new_curve(self) -> PeriodicTailCurve:
        """Returns the record of the arrivals at t = 0, when killing alone gives a flux."""
        outflow = self.at_once.copy()
        kinds = len(self._system.equations.blueprint.killing)
        if kinds and self._ends.first_step == self.first_block:
            rates = self.mesh.rates(self.mesh.fields(self._ends.first_clocks))
            outflow[-kinds:] = self.masses @ rates.kills[0]
        self.curve = PeriodicTailCurve(
            self.at_once, outflow, self.first_block, self._ends.first_reliable
        )
        return self.curve

    def _new_span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Returns the schedule's block, shortened as the periods and the frame's motion need."""
        if time < self.first_block:
            wanted = min(wanted, max(time, self._ends.first_step))
        if self._period_masses is not None and time + wanted > self._next_period:
            wanted = self._next_period - time
        length, is_break = self._schedule.span(time, wanted)
        if self._period_masses is not None and wanted < 2.000001 * length and not is_break:
            length = max(length, wanted * (time + wanted >= self._next_period * (1 - 1e-12)))
        shorter, is_felt = self._frame.smooth_span(time, length)
        return (shorter, is_felt) if shorter < length else (length, is_break)

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Returns the next block. Periods that repeat are all cut into the same blocks."""
        if self._block < len(self._pattern):
            length, is_break = self._pattern[self._block]
            if time == self._asked[0]:  # the block was too long
                self._pattern[self._block] = length / 2, is_break
                self._pattern.insert(self._block, (length / 2, False))
            length, is_break = self._pattern[self._block]
        else:
            length, is_break = self._new_span(time, wanted)
        self._asked = time, length, is_break
        return length, is_break

    def cause_of_stall(self, time: float) -> NoAnswerError | None:
        """Blames a target whose formula ends, since steps close in on that time without a stop."""
        return _lost_target(time) if self._ends.loses_a_target(time) else None

    def _invalid(self, fields: LinkFields, row: int, site: int, time: float) -> NoAnswerError:
        """Returns the error to raise when walkers reach a site with an invalid field."""
        (low, high), speeds = fields.ends.places[:, row], fields.ends.speeds[:, row]
        if not (low < high and np.isfinite([low, high, *speeds]).all()):
            return _lost_target(time)
        point = int(np.append(self.mesh.links, -1)[site])
        place = self._system.describe(self._system.wrap(fields.x[row, [point]][None])[:, 0])
        near = slice(max(point - 1, 0), point + 2 if point >= 0 else None)
        fault = "the drift is not finite, or the noise is not finite and positive,"
        if not np.isfinite(fields.rates[row, near]).all():
            fault = "a rate of killing or resetting is negative or not finite"
        return NoAnswerError(
            f"{fault} near {place} at t = {time:.4g}, where walkers go; keep them away from there "
            "with reflecting=, or limit the formula, as in max(..., 0)"
        )

    def _times_needed(self, block: Block) -> Array:
        """Returns the times of a block's stages, or only the first if the fields do not change."""
        times = block.times
        if not (self._frame.is_still and self._schedule.is_steady(times)):
            return times
        # That was tested at a few points only, so confirm it on the whole mesh.
        fields = self.mesh.fields(self._system.clocks(times[:: len(times) // 3]))
        return times[:1] if all((own == own[0]).all() for own in fields[:-1]) else times

    def _assemble(self, block: Block) -> None:
        """Makes a block ready, along with some that are expected to follow it."""
        blocks, most = [block], _ASSEMBLED_AT_ONCE // (block.steps * self.mesh.sites)
        while len(blocks) < most and (following := self._following.get(blocks[-1][:2])):
            blocks.append(Block(*following, block.steps))
        if not self._following and block.length >= block.time:
            # Blocks that fill an octave of the schedule are mostly followed by more.
            guesses = self._schedule.pieces_from(block.time + block.length, min(most, _GUESSES))
            blocks += [Block(*guess, block.steps) for guess in guesses]
        needed = list(map(self._times_needed, blocks))
        counts, times = list(map(len, needed)), np.concatenate(needed)
        fields = self.mesh.fields(self._system.clocks(times))
        rates = self.mesh.rates(fields)
        steps = np.array([own.implicit_step for own in blocks]).repeat(counts)
        chain, exits = self.mesh.chain(rates, steps)
        into = (fields.ends.targets.T[:, :, None] == self._targets) * exits[..., None]
        assembled = _Assembled(times, fields, rates, chain, into, not rates.is_invalid.any())
        if len(blocks) > 1:  # any that are left were expected in vain
            self._ready.clear()
        for own, count, end in zip(blocks, counts, itertools.accumulate(counts), strict=True):
            self._ready[own] = assembled, slice(end - count, end)

    def stages(self, block: Block) -> Stages:
        """Returns the linear algebra of the stages of a block."""
        if block not in self._ready:
            self._assemble(block)
        (times, fields, rates, chain, into, is_valid), rows = self._ready.pop(block)
        self._last_change = fields.change[rows.stop - 1]
        is_steady, kinds = rows.stop == rows.start + 1, rates.kills.shape[2]

        def outflows(stages: slice, masses: Array) -> Array:
            own = rows if is_steady else slice(rows.start + stages.start, rows.start + stages.stop)
            found = (masses[:, None, :: self.mesh.sites - 1] @ into[own])[:, 0]
            if kinds:
                found[:, -kinds:] += (masses[:, None] @ rates.kills[own])[:, 0]
            if not is_valid:
                lost = self.mesh.lost(masses, rates.is_invalid[own])
                if (is_felt := ~(lost.max(axis=1) < _UNFELT * FORWARD_SURVIVAL * self._rtol)).any():
                    first = int(is_felt.argmax())
                    row = own.start + first * (not is_steady)
                    raise self._invalid(fields, row, int(lost[first].argmax()), times[row])
            return np.asarray(found)

        return Stages(
            ChainStages(chain, range(rows.start, rows.stop), block.implicit_step), outflows
        )

    @np.errstate(over="ignore", invalid="ignore")
    def _note_visits(self, curve: Curve, masses: Array) -> None:
        """Records where the walkers are, and raises if too many are at a cut-off."""
        length, self._time = curve.time - self._time, curve.time
        weight = max(length / (curve.powers[0].sum() + curve.left * curve.time), 1)
        self.visited = np.maximum(self.visited, weight * masses)
        if np.isinf(self._ends.cuts).all():
            return
        is_cut = self._ends.at(self._system.clocks(np.array([curve.time]))).which[:, 0] <= 0
        rim = max(len(masses) // 32, 2)
        outer = np.abs([masses[:rim].sum(), masses[-rim:].sum()]) * (is_cut & ~self._ends.is_final)
        if weight * outer.max() > self._rtol * FORWARD_TRUNCATION:
            raise TooNarrow(int(outer.argmax()))
        self.outer += np.outer(outer * length, [1, curve.time])
        self.crowding = np.maximum(self.crowding, outer / curve.left)

    def _has_settled(self, masses: Array) -> bool:
        """Tracks the driving periods, and ends the curve once the density is a Floquet mode."""
        curve, before = self.curve, self._period_masses
        if before is not None:
            self._pattern += [self._asked[1:]] * (self._block == len(self._pattern))
            self._block += 1
        if curve.time < self._next_period * (1 - 1e-11):
            return False
        x = self.mesh.fields(self._system.clocks(np.array([curve.time]))).x[0]
        x = x[:: len(x) // 64 + 1]
        if before is not None and 0 < curve.loss < 1:
            edges = np.array([curve.time - self._period, curve.time])
            error = unsettled(self.mesh, before, masses, edges, curve.loss)
            if error < self._rtol * FORWARD_TRUNCATION:
                last = min(-math.log(EXTINCT) * self._period / curve.loss, self.latest)
                if self._schedule.only_repeats(x, curve.time, curve.time + last):
                    curve.repeat_period()
                    self.rest = error * (curve.totals()[1:] - curve.powers).sum(axis=1) * [1, 2]
                    return True
        if before is None or curve.time > self._repeats_until - 1.5 * self._period:
            self._repeats_until = 2 * curve.time + self._period
            if not self._schedule.only_repeats(x, curve.time, self._repeats_until):
                self._next_period, self._period_masses = 1.3 * curve.time, None
                self._pattern, self._block = [], 0
                return False
        self._next_period, self._period_masses = curve.time + self._period, masses
        self._block = 0
        curve.begin_period()
        return False

    def _recent_rate(self) -> float:
        """Returns the rate at which the survival probability fell in the later half of the time."""
        times, survivals = np.array(self._history).T
        halfway = np.interp(times[-1] / 2, times, np.log(survivals))
        return float(max(halfway - np.log(survivals[-1]), 0) / (times[-1] / 2))

    @np.errstate(over="ignore", invalid="ignore")
    def _is_bounded(self, masses: Array) -> bool:
        """Forecasts the rest of the first two moments, and ends the curve if that is negligible."""
        curve, allowed = self.curve, self._rtol * FORWARD_TRUNCATION / FORECAST_SAFETY
        self._tail_blocks += curve.left < self._rtol * FORWARD_SURVIVAL
        if self._is_first and self._tail_blocks > _MOST_TAIL_BLOCKS:
            self.give_up = curve.time
        must_stop = curve.time >= self.give_up
        is_due = curve.time >= self._next_look[0] or curve.left < self._next_look[1]
        is_due &= curve.time >= self.earliest
        if not (must_stop or (is_due and self._tail_blocks)):
            return False
        gathered = curve.powers.sum(axis=1)
        if not must_stop and curve.left * curve.time > 10 * allowed * gathered[0]:
            return False
        outlook = look_ahead(self.mesh, masses, curve.time, self._recent_rate())
        is_small = outlook.rests < allowed * (gathered + outlook.rests[:, 0])[:, None]
        is_small = is_small[0] & (is_small[1] | ~np.isfinite(outlook.rests[1, 0]))
        is_small &= np.isfinite(rest := outlook.rests[0, 0])
        is_last = curve.time > self.latest / 1e20 and np.isfinite(rest)
        if not (is_small[0] or must_stop or is_last):
            farther = outlook.times[-1] * max(curve.time / self.first_block, 1) ** 0.25
            when = outlook.times[is_small.argmax()] if is_small.any() else farther
            self._next_look = min(when, self.latest / 1e19), curve.left**2
            return False
        if not np.isfinite(rest):
            raise NoAnswerError(
                f"a fraction {curve.left:.1g} of the walkers has not arrived by t = "
                f"{curve.time:.4g}, and may take so long that the mean is infinite; to get the "
                "distribution without the mean, set max_time"
            )
        curve.decay_at(max(curve.rate, curve.left / rest))
        self.rest, self._outlook = FORECAST_SAFETY * outlook.rests[:, 0], outlook
        return True

    def log_survivals(self) -> tuple[Array, Array]:
        """Returns times and the log survival probability at each, with the extrapolated tail."""
        times, survivals = np.array(self._history).T
        if self._outlook:
            times = np.append(times, self._outlook.times[1:])
            survivals = np.append(survivals, self._outlook.survivals[1:])
        return times, np.log(np.maximum(survivals, EXTINCT))

    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Notes the block that was just taken, and decides whether the tail is bounded enough."""
        self.taken.append(self._asked[:2])
        is_steep = np.abs(self._last_change[self.mesh.links]) > _UPWIND
        self.upwinded = max(self.upwinded, masses[: len(is_steep)] @ is_steep)
        if self._is_first:
            self._note_visits(curve, masses)
            cost = f"three grids, which each follow the walkers past t = {curve.time:.3g}"
            forecast((now() - self._began) * _LATER_LEVELS, cost, "set max_time")
        self._history.append((curve.time, curve.left))
        if curve.left < EXTINCT:
            self.curve.decay_at(max(curve.rate, 1 / curve.time))
            return True
        return self._has_settled(masses) or self._is_bounded(masses)
