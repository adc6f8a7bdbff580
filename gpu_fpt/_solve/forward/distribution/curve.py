"""Records when the walkers of one chain arrive, and interpolates that to any time."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._solve.forward.distribution.cubics import PiecewiseCubic, spline_slopes


class Reading(NamedTuple):
    """Holds a distribution with one row a time. The first two have one column a target."""

    cdf: Array
    pdf: Array
    survival: Array


class Curve:
    """Records the arrivals, one step block at a time.

    After the last block, the survival probability that is `left` decays at the last rate. `at_once`
    has the probability of starting in each target.
    """

    def __init__(self, at_once: Array, left: float, outflow: Array | float = 0.0) -> None:
        self.time, self.left, self.outflow = 0.0, left, 0 * at_once + outflow
        self._powers = np.zeros((2, len(at_once)))
        self._knots = [(np.zeros(1), at_once[None], self.outflow[None], np.array([left]))]
        self._unsummed: list[tuple[Array, Array, Array, Array]] = []  # blocks, as `add` got them
        self._first_block_end = 0.0
        self._breaks, self._count = [0], 0
        self.plain_from = 0.0  # before this time the density is too singular to compare

    def add(
        self, times: Array, outflows: Array, weights: Array, left: Array, is_break: bool
    ) -> None:
        """Appends one or more step blocks.

        `times`, `outflows` and the `weights` that integrate them are by step and stage. `left` is
        the survival probability after each step. With `is_break` the rates jump at the end.
        """
        self._unsummed.append((times, outflows, weights, left))
        self.time, self.left, self.outflow = times[-1, -1], left[-1], outflows[-1, -1]
        self._first_block_end = self._first_block_end or self.time
        self._count += len(times)
        self._breaks += [self._count] * is_break

    def _sum_blocks(self) -> None:
        """Adds up the arrivals of the new blocks. That waits for a reader, to do many at once."""
        if not self._unsummed:
            return
        times, outflows, weights, left = self._unsummed[0]
        if len(self._unsummed) > 1:
            times, outflows, weights, left = map(np.concatenate, zip(*self._unsummed, strict=True))
        arrivals, flat = outflows * weights[..., None], times.ravel()
        arrived = self._knots[-1][1][-1] + np.add.reduce(arrivals, axis=1).cumsum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._powers += np.array([flat, flat * flat]) @ arrivals.reshape(len(flat), -1)
        self._knots.append((times[:, -1], arrived, outflows[:, -1], left))
        self._unsummed = []

    @property
    def arrived(self) -> Array:
        """The probability of having arrived at each target."""
        self._sum_blocks()
        return np.asarray(self._knots[-1][1][-1])

    @property
    def powers(self) -> Array:
        """The sums of t and of t² over the arrivals at each target."""
        self._sum_blocks()
        return self._powers

    @property
    def flux(self) -> float:
        """The outflow into all targets."""
        return float(sum(self.outflow.tolist()))

    @property
    def rate(self) -> float:
        """The rate at which the remaining walkers arrive."""
        return max(float(self.flux / self.left), 1e-300)

    def totals(self) -> Array:
        """Returns each target's sums of 1, t and t² over its arrivals, those to come included."""
        rate = self.rate
        rest, wait = np.maximum(self.outflow, 0) / rate, np.float64(1 / rate)
        with np.errstate(over="ignore", invalid="ignore"):
            late = self.time + wait
            tail = np.array([[1], [late], [late**2 + wait**2]]) * rest
        return np.asarray(np.concatenate([self.arrived[None], self.powers]) + tail)

    @cached_property
    def knots(self) -> tuple[Array, ...]:
        """The time, the cdf, the pdf and the survival probability, after each step."""
        self._sum_blocks()
        return tuple(map(np.concatenate, zip(*self._knots, strict=True)))

    def plain_times(self) -> Array:
        """Returns the knots' times, except just after a break, where the density has a cusp."""
        times, first_block = self.knots[0], self._first_block_end
        breaks = np.append(-np.inf, times[self._breaks[1:]])
        since = times - breaks[np.searchsorted(breaks, times, "right") - 1]
        return np.asarray(times[(since > first_block / 8) & (times >= self.plain_from)])

    @cached_property
    def _cubics(self) -> PiecewiseCubic:
        """The cdfs, the pdfs and the log survival, in units of the last time (up to 1e200)."""
        scaled = self.knots[0] / self.time
        # Steps may be so short that their times round to the same number. The last of those stays.
        kept = np.concatenate([scaled[1:] > scaled[:-1], [True]])
        times, arrived, outflows, survivals = (own[kept] for own in (scaled, *self.knots[1:]))
        slopes, count = outflows * self.time, arrived.shape[1]
        values = np.concatenate([arrived, outflows, np.log(survivals)[:, None]], axis=1)
        decay = (slopes.sum(axis=1) / survivals)[:, None]
        slopes = np.concatenate([slopes, slopes, -decay], axis=1)
        first, last = slopes[:-1].copy(), slopes[1:].copy()
        breaks = times.searchsorted(scaled[self._breaks]).tolist()
        # No slope of the pdf is known, and it may jump at a break. So each part is a spline.
        for low, high in itertools.pairwise(sorted({*breaks, len(times) - 1})):
            own = spline_slopes(times[low : high + 1], outflows[low : high + 1])
            first[low:high, count:-1], last[low:high, count:-1] = own[:-1], own[1:]
        return PiecewiseCubic(times, values, first, last)

    def at(self, times: Array) -> Reading:
        """Returns the distribution at these times."""
        values = self._cubics(np.minimum(np.maximum(times / self.time, 0), 1))
        count, rate = len(self.outflow), self.rate
        decay = -rate * np.maximum(times - self.time, 0)
        cdf = values[:, :count] - np.expm1(decay)[:, None] * (np.maximum(self.outflow, 0) / rate)
        pdf = np.maximum(values[:, count:-1], 0) * np.exp(decay)[:, None]
        return Reading(np.maximum(cdf, 0), pdf, np.exp(values[:, -1] + decay))
