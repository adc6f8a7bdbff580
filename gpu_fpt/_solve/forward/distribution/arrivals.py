"""Extrapolates the distribution of the passage time from the curves of ever finer chains."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._error_constants.solve import SMALL_PROBABILITY
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.richardson import remainder
from gpu_fpt._solve.error_budget import SPLITTING
from gpu_fpt._solve.forward.distribution.curve import Curve, Reading
from gpu_fpt._solve.forward.sdirk import TooLong

_WIDEST = 30.0  # ratio of two levels' values that is extrapolated in full


class Level(NamedTuple):
    """Holds the curve of one refinement level."""

    spacing: float  # in any unit; 0 if the chain is the problem itself
    curve: Curve


def _limit(coarse: Level, fine: Level, values: Sequence[Array]) -> Array:
    """Extrapolates the logs of two levels' values, which suits the first arrivals and the tail."""
    if not fine.spacing:
        return values[1]
    with np.errstate(all="ignore"):
        change = np.minimum(np.maximum(values[1] / values[0], 1 / _WIDEST), _WIDEST)
    change = np.where(np.isnan(change), 1, change)
    return np.asarray(values[1] * change ** remainder((coarse.spacing / fine.spacing) ** 2))


def _extrapolated(coarse: Level, fine: Level, readings: Sequence[Reading]) -> Reading:
    """Returns the limit of the readings of two levels."""
    rows = [np.concatenate([cdf.T, pdf.T, survival[None]]) for cdf, pdf, survival in readings]
    limit, count = _limit(coarse, fine, rows), readings[0].cdf.shape[1]
    return Reading(limit[:count].T, limit[count:-1].T, limit[-1])


def _reading(coarse: Level, fine: Level, times: Array) -> Reading:
    """Returns the extrapolated distribution at these times."""
    return _extrapolated(coarse, fine, [coarse.curve.at(times), fine.curve.at(times)])


def _moments(coarse: Level, fine: Level, totals: Sequence[Array]) -> tuple[Array, Array]:
    """Returns `Answer.values` and the mean time to each target, from two levels' `totals`."""
    arrived, firsts, _ = _limit(coarse, fine, totals)
    with np.errstate(all="ignore"):
        sums = (by_target.sum(axis=1) for by_target in totals)
        variance = _limit(coarse, fine, [second - first**2 for _, first, second in sums])
        values = np.concatenate([[firsts.sum(), np.sqrt(abs(variance))], arrived / arrived.sum()])
        return values, firsts / arrived


def _with_midpoints(curve: Curve) -> Array:
    """Returns the plain times, and the middle of the step after each, where cubics err most."""
    knots, plain = curve.knots[0], curve.plain_times()
    begins = plain[plain < knots[-1]]
    middles = (begins + knots[knots.searchsorted(begins, "right")]) / 2
    return np.concatenate([middles, plain])


class Arrivals:
    """Holds the distribution and its moments, extrapolated from the last two of three levels.

    Their errors are the distances from the limit of the first two levels, divided by `ratio`. That
    is how much better than the previous limit the last is taken to be.

    Attributes:
        values: The mean, the standard deviation and the splitting probabilities.
        errors: The absolute error of each of `values`.
        splitting: The probability of reaching each target by the time `until`.
        error: The largest relative error of the distribution; see `Solution.distribution_error`.
        out_of_time: Whether the deadline stopped the refinement.
    """

    out_of_time = False

    def __init__(self, levels: Sequence[Level], ratio: float, until: float = np.inf) -> None:
        coarse, middle, fine = levels[-3:]
        self._levels, self.until = (middle, fine), until
        totals = [level.curve.totals() for level in levels[-3:]]
        self._reached = [own[0] for own in totals[1:]]  # the probability of each target, in the end
        self.values, self.means_by_target = _moments(middle, fine, totals[1:])
        with np.errstate(invalid="ignore"):
            self.errors = np.abs(self.values - _moments(coarse, middle, totals[:2])[0]) / ratio
        first = coarse.curve
        tail = first.time + np.array([0.3, 1, 2, 4]) / first.rate
        times = np.concatenate([_with_midpoints(first), tail[tail < until]])
        readings = [level.curve.at(times) for level in levels[-3:]]
        earlier = _extrapolated(coarse, middle, readings[:2])
        last = _extrapolated(middle, fine, readings[1:])
        self.splitting = last.cdf[-1] if until < np.inf else self.values[SPLITTING]
        self._factors = np.ones(len(self.splitting))
        floor = SMALL_PROBABILITY
        peaks = np.maximum(last.pdf.max(axis=0), floor * last.pdf.max()) + 1e-300
        scales = np.maximum(self.splitting, floor), peaks, last.survival.clip(floor)
        misses = (np.abs(a - b) / scale for a, b, scale in zip(earlier, last, scales, strict=True))
        self.error = float(max(miss.max() for miss in misses)) / ratio

    def match(self, splitting: Array) -> None:
        """Scales each target's distribution to a splitting probability that is known better."""
        reached = _limit(*self._levels, self._reached)
        self._factors = np.divide(splitting, reached, out=self._factors, where=reached > 0)

    def at(self, times: Array) -> Reading:
        """Returns the distribution at these times.

        Of the cdf and the survival, the smaller keeps its digits, and the other is made to agree
        with it.
        """
        if (times > self.until * (1 + 1e-12)).any():
            raise NoAnswerError(
                f"the distribution is known only up to max_time = {self.until:g}; ask for earlier "
                "times, or solve again with a larger max_time"
            )
        cdf, pdf, survival = _reading(*self._levels, times)
        cdf, is_before = cdf * self._factors, (times <= 0)[:, None]
        arrived, is_late = cdf.sum(axis=1), survival < 0.5
        cdf[is_late] *= ((1 - survival[is_late]) / arrived[is_late])[:, None]
        cdf, pdf = np.where(is_before, 0, cdf), np.where(is_before, 0, pdf * self._factors)
        return Reading(cdf, pdf, np.where(is_late, survival, 1 - cdf.sum(axis=1)))

    def horizon(self, left: float) -> float:
        """Returns about the time at which only the fraction `left` of the walkers is still out."""
        curve = self._levels[-1].curve
        times, survivals = curve.knots[0], curve.knots[-1]
        if curve.left < left:
            return float(times[(survivals < left).argmax()])
        return min(curve.time + float(np.log(curve.left / left)) / curve.rate, self.until)


def refined(levels: Iterable[Level], tolerance: float, ratio: float) -> Arrivals:
    """Takes levels until the distribution is within `tolerance`, or there are no more."""
    kept: list[Level] = []
    best = None
    try:
        for level in levels:
            kept = [*kept[-2:], level]
            if len(kept) == 3 and (best := Arrivals(kept, ratio)).error <= tolerance:
                break
    except TooLong:
        pass
    except OutOfTime:
        if best is None:
            raise
        best.out_of_time = True
    if best is None:
        needs = "finer grids or more time steps than solve allows"
        raise NoAnswerError(f"the distribution needs {needs}; sample it with simulate")
    return best
