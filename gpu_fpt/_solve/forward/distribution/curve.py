"""Records when the walkers of one chain arrive, and interpolates that to any time."""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array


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
        self.time, self.left, self.arrived, self.outflow = 0.0, left, at_once, 0 * at_once + outflow
        self.powers = np.zeros((2, len(at_once)))  # the sums of t and of t² over the arrivals
        self._knots = [(np.zeros(1), at_once[None], self.outflow[None], np.array([left]))]
        self._breaks, self._count = [0], 0
        self.plain_from = 0.0  # before this time the density is too singular to compare

    def add(
        self, times: Array, outflows: Array, weights: Array, left: Array, is_break: bool
    ) -> None:
        """Appends a step block.

        `times` and `outflows` are by step and stage, `weights` integrate over a step, and `left` is
        the survival probability after each step. With `is_break` the rates jump at the block's end.
        """
        arrivals = outflows * weights[:, None]
        arrived = self.arrived + np.cumsum(arrivals.sum(axis=1), axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            self.powers += np.einsum("pns,nst->pt", [times, times**2], arrivals)
        self._knots.append((times[:, -1], arrived, outflows[:, -1], left))
        self.time, self.arrived, self.outflow, self.left = (a[-1] for a in self._knots[-1])
        self._count += len(times)
        self._breaks += [self._count] * is_break

    @property
    def rate(self) -> float:
        """The rate at which the remaining walkers arrive."""
        return max(float(self.outflow.sum() / self.left), 1e-300)

    def totals(self) -> Array:
        """Returns each target's sums of 1, t and t² over its arrivals, those to come included."""
        rest, wait = self.outflow.clip(0) / self.rate, 1 / self.rate
        with np.errstate(over="ignore", invalid="ignore"):
            late = np.float64(self.time + wait)
            tail = np.outer([1, late, late**2 + np.float64(wait) ** 2], rest)
        return np.asarray(np.vstack([self.arrived, self.powers]) + tail)

    @cached_property
    def knots(self) -> tuple[Array, ...]:
        """The time, the cdf, the pdf and the survival probability, after each step."""
        return tuple(map(np.concatenate, zip(*self._knots, strict=True)))

    def plain_times(self) -> Array:
        """Returns the knots' times, except just after a break, where the density has a cusp."""
        times, first_block = self.knots[0], self._knots[1][0][-1]
        breaks = np.append(-np.inf, times[self._breaks[1:]])
        since = times - breaks[np.searchsorted(breaks, times, "right") - 1]
        return np.asarray(times[(since > first_block / 8) & (times >= self.plain_from)])

    @cached_property
    def _splines(self) -> tuple[Any, Any, Any]:
        """The cdf, the pdf and the log survival, in units of the last time (up to 1e200)."""
        from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

        times, arrived, outflows, survivals = self.knots
        times, slopes = times / self.time, outflows * self.time
        ends = np.unique([*self._breaks, len(times) - 1])
        parts = [slice(first, last + 1) for first, last in itertools.pairwise(ends)]
        cdf = CubicHermiteSpline(times, arrived, slopes)
        pdf = PPoly(np.hstack([CubicSpline(times[p], outflows[p]).c for p in parts]), times)
        log_survival = CubicHermiteSpline(times, np.log(survivals), -slopes.sum(1) / survivals)
        return cdf, pdf, log_survival

    def at(self, times: Array) -> Reading:
        """Returns the distribution at these times."""
        cdf, pdf, logs = (spline(np.clip(times / self.time, 0, 1)) for spline in self._splines)
        decay = -self.rate * np.maximum(times - self.time, 0)
        cdf = cdf - np.outer(np.expm1(decay), self.outflow.clip(0) / self.rate)
        return Reading(cdf.clip(0), pdf.clip(0) * np.exp(decay)[:, None], np.exp(logs + decay))
