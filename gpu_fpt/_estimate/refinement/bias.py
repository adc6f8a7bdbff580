"""What the means at three steps say about the bias of the finest."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

Z95 = 1.96
# Of an extrapolation, the least that still counts as bias: the next order is not measured.
LEFT_OVER = 0.25
# A difference is taken to contradict the theory only when it is this many standard errors off.
_CONTRADICTION = 2
# The slowest fall of the bias from rung to rung that is reckoned with: order 0.3 in the cost.
_SLOWEST_GAIN = 1.4
# The order counts as seen if the last difference is within these factors of what it predicts,
_ORDER_WINDOW = (1 / 1.33, 1 / 0.75)
# and the two differences stand this many standard errors clear of zero, so that noise cannot
# have made their ratio.
_LAST_IS_CLEAR, _PRIOR_IS_CLEAR = 3, 8


class Measured(NamedTuple):
    value: float
    sigma: float

    def minus(self, other: "Measured") -> "Measured":
        return Measured(self.value - other.value, math.hypot(self.sigma, other.sigma))

    def at_least(self, sigmas: float) -> float:
        """A lower bound on its size; a negative `sigmas` gives an upper one."""
        return abs(self.value) - sigmas * self.sigma


class Bound(NamedTuple):
    mfpt: float
    noise: float
    bias: float
    extrapolated: bool = False

    @property
    def error(self) -> float:
        return self.noise + self.bias


@dataclass(frozen=True)
class Trend:
    """`expected_gain` is the factor by which theory says the bias falls from step to step."""

    coarse: Measured
    middle: Measured
    fine: Measured
    expected_gain: float

    @cached_property
    def prior(self) -> Measured:
        return self.coarse.minus(self.middle)

    @cached_property
    def last(self) -> Measured:
        return self.middle.minus(self.fine)

    @cached_property
    def gain(self) -> float:
        """The expected one, unless the runs show a slower fall."""
        predicted = self.prior.at_least(-_CONTRADICTION) / self.expected_gain
        if self.last.at_least(_CONTRADICTION) > predicted:
            return max(abs(self.prior.value / self.last.value), _SLOWEST_GAIN)
        return self.expected_gain

    @property
    def rest(self) -> float:
        """The sum of all the differences still to come, over the last."""
        return 1 / (self.gain - 1)

    @property
    def fits_order(self) -> bool:
        low, high = sorted(self.prior.value / self.expected_gain * f for f in _ORDER_WINDOW)
        margin = _CONTRADICTION * self.last.sigma
        return low - margin < self.last.value < high + margin

    @property
    def shows_order(self) -> bool:
        clear = min(self.last.at_least(_LAST_IS_CLEAR), self.prior.at_least(_PRIOR_IS_CLEAR))
        return self.fits_order and clear >= 0

    @property
    def is_settling(self) -> bool:
        """Whether the differences may be falling fast enough for their sum to be bounded."""
        return self.last.at_least(_CONTRADICTION) * _SLOWEST_GAIN < self.prior.at_least(-1)

    def plain(self) -> Bound:
        # The difference before the last guards against a bias that passes through zero.
        difference = max(abs(self.last.value), abs(self.prior.value) / self.gain)
        bias = self.rest * (difference + self.last.sigma)
        return Bound(self.fine.value, Z95 * self.fine.sigma, bias)

    def extrapolated(self) -> Bound:
        rest, last = self.rest, self.last.value
        noise = Z95 * math.hypot((1 + rest) * self.fine.sigma, rest * self.middle.sigma)
        # What extrapolating leaves: the disagreement with the same from the two coarser rungs.
        disagreement = abs(last * (1 + rest) - self.prior.value * rest)
        left = rest * max(disagreement, LEFT_OVER * abs(last))
        return Bound(self.fine.value - rest * last, noise, left, True)

    def bound(self) -> Bound:
        options = [self.plain(), self.extrapolated()] if self.shows_order else [self.plain()]
        return min(options, key=lambda bound: bound.error)
