"""The distribution of the times: the limit of the curves of ever finer chains."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.forward.distribution.curve import Curve, Reading

SMALL_CHANCE = 0.01  # a smaller one is held to the same absolute error as this
SMOOTH_RATIO = 3.0  # an extrapolation is 16 times better than the one before, if all goes well
_WIDEST = 30.0  # ratio of two levels' values that is extrapolated in full


@dataclass(frozen=True)
class Level:
    spacing: float  # in any unit; 0 if the chain is the problem itself
    curve: Curve


def _limit(coarse: Level, fine: Level, values: Sequence[Array]) -> Array:
    """Richardson's, in logarithms, which suits the first arrivals and the far tail too."""
    if not fine.spacing:
        return values[1]
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(values[1] / values[0], nan=1).clip(1 / _WIDEST, _WIDEST)
    return np.asarray(values[1] * ratio ** (1 / ((coarse.spacing / fine.spacing) ** 2 - 1)))


def _reading(coarse: Level, fine: Level, times: Array) -> Reading:
    pairs = zip(coarse.curve.at(times), fine.curve.at(times), strict=True)
    return Reading(*(_limit(coarse, fine, pair) for pair in pairs))


def _moments(coarse: Level, fine: Level) -> Array:
    """The mean, the standard deviation, the chance of each target, and the mean time to each."""
    chances, firsts, _ = _limit(coarse, fine, [coarse.curve.totals(), fine.curve.totals()])
    with np.errstate(all="ignore"):
        totals = [level.curve.totals().sum(axis=1) for level in (coarse, fine)]
        variance = _limit(coarse, fine, [second - first**2 for _, first, second in totals])
        overall = [firsts.sum(), np.sqrt(abs(variance))]
        return np.concatenate([overall, chances / chances.sum(), firsts / chances])


class Arrivals:
    """From the last two of three levels. The first two show its error.

    `gain` is how much better than theirs its error may be taken to be.
    """

    def __init__(self, levels: Sequence[Level], gain: float, until: float = np.inf) -> None:
        self._levels, self.until = (levels[-2], levels[-1]), until
        self.moments = _moments(*levels[-2:])
        with np.errstate(invalid="ignore"):
            self.moment_errors = np.abs(self.moments - _moments(*levels[-3:-1])) / gain
        first = levels[-3].curve
        tail = first.time + np.array([0.3, 1, 2, 4]) / first.rate
        times = np.append(first.plain_times(), tail[tail < until])
        earlier, last = _reading(levels[-3], levels[-2], times), _reading(*self._levels, times)
        self.chances = last.cdf[-1] if until < np.inf else self.moments[2 : 2 + last.cdf.shape[1]]
        self._factors = np.ones(len(self.chances))
        peaks = np.maximum(last.pdf.max(axis=0), SMALL_CHANCE * last.pdf.max()) + 1e-300
        scales = np.maximum(self.chances, SMALL_CHANCE), peaks, last.survival.clip(SMALL_CHANCE)
        misses = (np.abs(a - b) / scale for a, b, scale in zip(earlier, last, scales, strict=True))
        self.error = float(max(miss.max() for miss in misses)) / gain

    def match(self, chances: Array) -> None:
        """Makes each target's distribution add up to a chance that is known better."""
        reached = _reading(*self._levels, np.array([np.inf])).cdf[0]
        self._factors = np.divide(chances, reached, out=self._factors, where=reached > 0)

    def at(self, times: Array) -> Reading:
        if (times > self.until * (1 + 1e-12)).any():
            raise NoAnswerError(f"the distribution is known only up to max_time = {self.until:g}")
        cdf, pdf, survival = _reading(*self._levels, times)
        cdf, is_before = cdf * self._factors, (times <= 0)[:, None]
        # Each of the two keeps its digits where it is small, and the other follows it.
        arrived, is_late = cdf.sum(axis=1), survival < 0.5
        cdf[is_late] *= ((1 - survival[is_late]) / arrived[is_late])[:, None]
        cdf, pdf = np.where(is_before, 0, cdf), np.where(is_before, 0, pdf * self._factors)
        return Reading(cdf, pdf, np.where(is_late, survival, 1 - cdf.sum(axis=1)))

    def horizon(self, left: float) -> float:
        """About when all but that share of those who arrive have done so."""
        curve = self._levels[-1].curve
        times, survivals = curve.knots[0], curve.knots[-1]
        if curve.left < left:
            return float(times[(survivals < left).argmax()])
        return min(curve.time + float(np.log(curve.left / left)) / curve.rate, self.until)


def refined(levels: Iterable[Level], tolerance: float, gain: float) -> Arrivals:
    """It stops short if the levels do."""
    kept: list[Level] = []
    best = None
    for level in levels:
        kept = [*kept[-2:], level]
        if len(kept) == 3 and (best := Arrivals(kept, gain)).error <= tolerance:
            break
    if best is None:
        raise NoAnswerError(
            "the distribution needs finer grids or more steps than solve takes; use simulate"
        )
    return best
