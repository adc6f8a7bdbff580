"""What the means at three step sizes say about the bias of the finest."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gpu_fpt._error_constants import estimate as constants
from gpu_fpt._error_constants.estimate import Z95
from gpu_fpt._numerics import richardson

_CERTAIN_SIGMAS = 3  # standard errors by which a difference must exceed zero to call for a level
_USUAL_NOISE_RATIO = 5  # the most that the first difference's noise is over the middle level's


class Sampled(NamedTuple):
    """A sampled value and its standard error."""

    value: float
    sigma: float

    def minus(self, other: "Sampled") -> "Sampled":
        """Returns the difference from an independent value."""
        return Sampled(self.value - other.value, math.hypot(self.sigma, other.sigma))

    def at_least(self, sigmas: float) -> float:
        """Returns a lower bound on its magnitude. A negative `sigmas` gives an upper one."""
        return abs(self.value) - sigmas * self.sigma


class Bound(NamedTuple):
    """A value, with the 95% half-width of its noise and a bound on its bias."""

    value: float
    noise: float
    bias: float
    extrapolated: bool = False

    @property
    def error(self) -> float:
        return self.noise + self.bias


@dataclass(frozen=True)
class Trend:
    """The means of three levels. Theory says that the bias falls by `expected_ratio` at each.

    That holds only while the bias is small, so levels that span more than `largest_span` say
    nothing of the order, and are not extrapolated.
    """

    coarse: Sampled
    middle: Sampled
    fine: Sampled
    expected_ratio: float
    largest_span: float = math.inf

    @cached_property
    def prior(self) -> Sampled:
        """The difference between the two coarser levels."""
        return self.coarse.minus(self.middle)

    @cached_property
    def last(self) -> Sampled:
        """The difference between the two finer levels."""
        return self.middle.minus(self.fine)

    @cached_property
    def ratio(self) -> float:
        """The convergence ratio: the expected one, unless the runs show a slower fall."""
        predicted = self.prior.at_least(-constants.CONTRADICTION_SIGMAS) / self.expected_ratio
        if self.last.at_least(constants.CONTRADICTION_SIGMAS) > predicted:
            return max(abs(self.prior.value / self.last.value), constants.SLOWEST_CONVERGENCE_RATIO)
        return self.expected_ratio

    @property
    def remainder(self) -> float:
        """The sum of all the differences still to come, over the last."""
        return richardson.remainder(self.ratio)

    @property
    def fits_order(self) -> bool:
        """Whether the differences are consistent with the expected ratio."""
        if abs(self.coarse.value - self.fine.value) > self.largest_span:
            return False
        predicted = self.prior.value / self.expected_ratio
        low, high = sorted(predicted * factor for factor in constants.ORDER_WINDOW)
        margin = constants.CONTRADICTION_SIGMAS * self.last.sigma
        return low - margin < self.last.value < high + margin

    @property
    def shows_order(self) -> bool:
        """Whether they are also so far above their noise that they confirm it."""
        last = self.last.at_least(constants.LAST_DIFFERENCE_SIGMAS)
        prior = self.prior.at_least(constants.PRIOR_DIFFERENCE_SIGMAS)
        return self.fits_order and min(last, prior) >= 0

    @property
    def is_falling(self) -> bool:
        """Whether the differences may be falling fast enough for their sum to be bounded."""
        last = self.last.at_least(constants.CONTRADICTION_SIGMAS)
        return last * constants.SLOWEST_CONVERGENCE_RATIO < self.prior.at_least(-1)

    def finest(self) -> Bound:
        """Returns the finest level's mean, with the differences still to come as its bias."""
        # The difference before the last guards against a bias that passes through zero.
        difference = max(abs(self.last.value), abs(self.prior.value) / self.ratio)
        bias = self.remainder * (difference + self.last.sigma)
        return Bound(self.fine.value, Z95 * self.fine.sigma, bias)

    def extrapolated(self) -> Bound:
        """Returns the Richardson extrapolation of the two finer levels to a zero step.

        Its bias comes from its disagreement with the extrapolation of the two coarser levels.
        """
        remainder, last = self.remainder, self.last.value
        noise = Z95 * math.hypot((1 + remainder) * self.fine.sigma, remainder * self.middle.sigma)
        disagreement = abs(last * (1 + remainder) - self.prior.value * remainder)
        bias = remainder * max(disagreement, constants.UNCORRECTED_FRACTION * abs(last))
        return Bound(self.fine.value - remainder * last, noise, bias, True)

    def bound(self) -> Bound:
        """Returns the more accurate of the two. It extrapolates only if the order is confirmed."""
        options = [self.finest(), self.extrapolated()] if self.shows_order else [self.finest()]
        return min(options, key=lambda bound: bound.error)

    def lasting_and_shrinking(self, floor: float = 0.0) -> tuple[float, float]:
        """Splits the error into the part that more walkers would leave, and the part they reduce.

        A finer level is costly, and is considered again and again, so a difference counts as
        lasting only as far as chance cannot explain it. `floor` is any error besides the trend's.
        """
        bound, improved, remainder = self.bound(), self.extrapolated(), self.remainder
        # An unstable coarse step inflates its own noise. Capped, that cannot hide the difference.
        usual_noise = min(self.prior.sigma, _USUAL_NOISE_RATIO * self.middle.sigma)
        prior = self.prior._replace(sigma=usual_noise).at_least(_CERTAIN_SIGMAS)
        last = self.last.at_least(_CERTAIN_SIGMAS)
        certain = remainder * max(last, prior / self.ratio, 0)
        if bound.extrapolated:
            noise_in_bias = 2 * remainder * (1 + remainder) * self.last.sigma
            lasting = max(constants.UNCORRECTED_FRACTION * certain, improved.bias - noise_in_bias)
            return lasting, improved.error - lasting
        # At a high order, confirming it with more walkers costs less than a finer level.
        if self.fits_order and not self.shows_order and self.expected_ratio > 5:
            return constants.UNCORRECTED_FRACTION * certain, improved.noise
        return certain, bound.error + floor - certain
