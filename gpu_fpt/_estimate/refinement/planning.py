"""What to run next: more walkers, or a finer step."""

import math
from typing import NamedTuple

from gpu_fpt._estimate.refinement.bias import LEFT_OVER, Bound, Trend
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, Ladder, Rung

FIRST_WALKERS = 64
# Of the error allowed: with a larger bias, a finer rung is cheaper than more walkers.
BIAS_SHARE = 0.4
# A finer rung is costly, and is considered again and again, so chance must not call for it.
_SURE = 3
# With a gain above this, more walkers may show the order for less than a finer rung costs.
_HIGH_GAIN = 5
# An ensemble grows by at least and at most these factors: rounds stay few, and a rough pilot
# cannot cause a large overshoot. It aims a little high, so as not to need one more round.
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.15, 8, 1.03
# A coarser rung keeps at least this share of the finest's walkers.
_LEAST_SHARE = 0.25


class Outlook(NamedTuple):
    lasting: float  # the error that more walkers will not remove
    shrinking: float  # and the error that they will


def outlook(trend: Trend, bound: Bound) -> Outlook:
    rest, improved = trend.rest, trend.extrapolated()
    sure = rest * max(trend.last.at_least(_SURE), trend.prior.at_least(_SURE) / trend.gain, 0)
    if bound.extrapolated:
        noise_in_bias = 2 * rest * (1 + rest) * trend.last.sigma
        lasting = max(LEFT_OVER * sure, improved.bias - noise_in_bias)
        return Outlook(lasting, improved.error - lasting)
    if trend.fits_order and not trend.shows_order and trend.expected_gain > _HIGH_GAIN:
        return Outlook(LEFT_OVER * sure, improved.noise)
    return Outlook(sure, bound.error - sure)


def next_runs(ladder: Ladder, rtol: float) -> tuple[bool, int]:
    """Whether to add a rung, and how many walkers the finest should then have."""
    if (bound := ladder.bound()) is None:
        return True, FIRST_WALKERS
    trend, floor = ladder.trend(), ladder.floor * bound.mfpt
    lasting, shrinking = outlook(trend, bound) if trend else (floor, bound.error - floor)
    walkers, allowed = ladder.rungs[-1].walkers, rtol * bound.mfpt
    if lasting > BIAS_SHARE * allowed:
        return True, max(walkers // 2, FIRST_WALKERS)
    growth = _MARGIN * (shrinking / (allowed - lasting)) ** 2
    wanted = walkers * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
    return False, math.ceil(max(wanted, min(ladder.fewest, _MOST_GROWTH * walkers)))


def walkers_for(ladder: Ladder, rung: Rung, finest: int) -> int:
    """The higher the order, the less the coarser rungs' noise matters."""
    share = min(max(COST_RATIO**0.5 / ladder.gain, _LEAST_SHARE), 1)
    share = 1 if rung is ladder.rungs[-1] else share
    return max(math.ceil(share * finest), min(finest, ladder.fewest))


def projected_work(ladder: Ladder, pilot_rtol: float, rtol: float) -> float:
    """For comparing ladders that have both reached `pilot_rtol`."""
    finer = (pilot_rtol / rtol) ** (math.log(COST_RATIO) / math.log(ladder.gain))
    widening = 1 + 1.3 / (ladder.gain - 1)  # measuring the bias has noise of its own
    return float(ladder.step_cost * ladder.rungs[-1].steps * finer * widening**2)
