"""Sums the tail of the passage time in closed form, once the fields are periodic in time.

The density then settles to a shape that falls by the same factor in every period (Floquet's
theorem), however many periods the walkers take.
"""

import math
from fractions import Fraction

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import NoWayOut, TridiagonalSolver
from gpu_fpt._solve.forward.distribution.curve import Curve, Reading
from gpu_fpt._solve.forward.moving_mesh import MovingMesh
from gpu_fpt._solve.forward.outlook import averaged, window_clocks
from gpu_fpt._system.system import System

_MOST_TURNS = 64  # of the slowest clock, in the period that all clocks share
_UNIMPORTANT = 1e-12  # of the walkers, and of their remaining time
_UNIMPORTANT_LOSS = 1e-9  # of the walkers that arrive in a period
_ROUNDING = 1e-9  # of a site's mass, over a period


def common_period(system: System) -> float:
    """Returns the time after which every periodic function of t repeats, or inf."""
    rates = np.abs(system.clocks(np.ones(1))[1:, 0])
    if not len(rates := rates[rates > 0]):
        return math.inf
    ratios = rates / rates.min()
    fractions = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in ratios]
    turns = math.lcm(*(fraction.denominator for fraction in fractions))
    is_common = np.allclose(ratios, list(map(float, fractions)), rtol=1e-14, atol=0)
    return float(turns / rates.min()) if is_common and turns <= _MOST_TURNS else math.inf


@np.errstate(all="ignore")
def unsettled(mesh: MovingMesh, before: Array, after: Array, edges: Array, loss: float) -> float:
    """Bounds the relative error of taking `loss` as the fraction that every later period loses.

    `before` and `after` are the masses at the `edges` of a period. The least and the greatest of
    their ratios enclose all later ones (Collatz and Wielandt's bound). If they differ by rounding
    alone, the chain with the averaged fields tells whether there is a second slow mode.
    """
    rates = mesh.rates(averaged(mesh.fields(window_clocks(mesh.system, edges))))
    (down, up, _), sizes = rates.hops[:, 0], np.abs(after)
    leak = rates.kills[0].sum(axis=1) + rates.is_invalid[0] / np.ptp(edges)
    leak[[0, -1]] += np.minimum(rates.exits[0], 1e12 * (up[0] + down[-1]))
    down, up = np.append(0, down[1:]), np.append(up[:-1], 0)
    try:
        chain = TridiagonalSolver(down, up, leak)
        weights = sizes * chain.solve(np.ones(len(leak)))
        later = (soon := chain.occupation(sizes)) / soon.sum()
        second_mode = np.abs(later - (last := chain.occupation(later)) / last.sum()).sum()
    except NoWayOut:
        weights, second_mode = np.full(len(leak), np.nan), np.nan
    counts = (sizes > _UNIMPORTANT * sizes.sum()) | ~(weights < _UNIMPORTANT * weights.sum())
    # Once nearly all walkers are in a deep well, the last few outside it still make up the loss.
    counts |= np.abs(before) > _UNIMPORTANT_LOSS * loss * sizes.sum()
    spread = np.ptp((after / before)[counts & (sizes > 1e-250)])
    return float(np.fmin(spread / loss, second_mode + spread if spread < _ROUNDING else np.inf))


class PeriodicTailCurve(Curve):
    """A curve whose last period may repeat for ever, each time with fewer walkers.

    Attributes:
        loss: The fraction of the walkers that arrived since `begin_period`, or 0 before that.
    """

    def __init__(self, at_once: Array, outflow: Array, first_block: float, reliable: float) -> None:
        super().__init__(at_once, 1.0, outflow)
        self._first_block, self._reliable, self._period = first_block, reliable, 0.0
        self._began, self._left_then, self._arrived_then = 0.0, 1.0, at_once
        self._sums, self._is_summing = np.zeros((3, len(at_once))), False

    def begin_period(self) -> None:
        """Starts to sum 1, u and u² over the arrivals, where u is the time from now."""
        self._began, self._left_then, self._arrived_then = self.time, self.left, self.arrived
        self._sums, self._is_summing = np.zeros((3, len(self.arrived))), True

    def add(
        self, times: Array, outflows: Array, weights: Array, left: Array, is_break: bool
    ) -> None:
        super().add(times, outflows, weights, left, is_break)
        if self._is_summing:
            since = times - self._began
            with np.errstate(over="ignore", invalid="ignore"):
                powers = [since**0, since, since**2]
                self._sums += np.einsum("pns,nst,ns->pt", powers, outflows, weights)

    @property
    def loss(self) -> float:
        return float(self._sums[0].sum() / self._left_then)

    def decay_at(self, rate: float) -> None:
        """Lets the walkers that are left arrive at this rate, where the last ones did."""
        shares = self.outflow.clip(0) + 1e-300 * (self.arrived > 0)
        self.outflow = rate * self.left * (shares / shares.sum())

    def repeat_period(self) -> None:
        """Ends the curve. All that follows repeats the time since `begin_period`."""
        self._period = self.time - self._began
        self.decay_at(-math.log1p(-self.loss) / self._period)

    def plain_times(self) -> Array:
        """Returns the knots' times, except just after t = 0 or a breakpoint."""
        times = self.knots[0]
        breaks = times[self._breaks]
        since = times - breaks[np.searchsorted(breaks, times, "right") - 1]
        is_plain = (since > self._first_block / 8) & (times > self._reliable)
        return np.asarray(times[is_plain | (times == self.time)])

    @np.errstate(over="ignore", invalid="ignore")
    def totals(self) -> Array:
        if not self._period:
            return super().totals()
        # The periods to come are numbered from 1, and that number has a geometric distribution.
        loss, period = np.float64(self.loss), self._period
        start, variance = self._began + period / loss, (1 - loss) * (period / loss) ** 2
        count, first, second = self._sums * (1 - loss) / loss
        squares = (start**2 + variance) * count + 2 * start * first + second
        to_come = np.array([count, start * count + first, squares])
        return np.asarray(np.vstack([self.arrived, self.powers]) + to_come)

    @np.errstate(invalid="ignore")
    def at(self, times: Array) -> Reading:
        if not self._period:
            return super().at(times)
        turns = np.ceil((times - self.time).clip(0) / self._period)
        earlier = np.nan_to_num(times - turns * self._period, nan=self.time)
        is_late, fall = turns > 0, math.log1p(-self.loss)
        earlier = np.where(is_late, earlier.clip(self._began, self.time), earlier)
        cdf, pdf, survival = super().at(earlier)
        kept = np.exp(fall * turns)
        whole = np.outer(-np.expm1(fall * turns) / self.loss, self._sums[0])
        late = self._arrived_then + whole + kept[:, None] * (cdf - self._arrived_then)
        return Reading(np.where(is_late[:, None], late, cdf), pdf * kept[:, None], survival * kept)
