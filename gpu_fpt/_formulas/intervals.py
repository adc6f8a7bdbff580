"""Arithmetic on arrays of intervals.

Ends are not rounded outward, so a bound holds up to rounding. They stay finite, at most HUGE, so
that zero times an unbounded interval is zero and not NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

HUGE = 1e300


class Interval:
    __slots__ = ("high", "low")
    __array_ufunc__ = None  # so that array * interval comes here

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    @classmethod
    def finite(cls, low: Any, high: Any) -> "Interval":
        """Returns the interval with its ends limited to HUGE.

        An end that is NaN could be anything.
        """
        return cls(np.minimum(np.fmax(low, -HUGE), HUGE), np.maximum(np.fmin(high, HUGE), -HUGE))

    def __add__(self, other: Any) -> "Interval":
        if isinstance(other, Interval):
            return Interval(self.low + other.low, self.high + other.high)
        return Interval(self.low + other, self.high + other)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: Any) -> "Interval":
        if not isinstance(other, Interval):
            a, b = self.low * other, self.high * other
            return Interval.finite(np.minimum(a, b), np.maximum(a, b))
        a, b = self.low * other.low, self.low * other.high
        c, d = self.high * other.low, self.high * other.high
        low = np.minimum(np.minimum(a, b), np.minimum(c, d))
        high = np.maximum(np.maximum(a, b), np.maximum(c, d))
        return Interval.finite(low, high)

    @property
    def most(self) -> Any:
        """The largest size of a number in it."""
        return np.maximum(-self.low, self.high) + 0.0  # not -0.0, whose inverse is -inf

    @property
    def least(self) -> Any:
        return np.maximum(np.maximum(self.low, -self.high), 0)

    def magnitude(self) -> "Interval":
        return Interval(self.least, self.most)

    def square(self) -> "Interval":
        return Interval(np.minimum(self.least**2, HUGE), np.minimum(self.most**2, HUGE))

    def reciprocal(self) -> "Interval":
        across = (self.low < 0) & (self.high > 0)
        return Interval.finite(
            np.where(across | (self.high == 0), -HUGE, 1 / self.high),
            np.where(across | (self.low == 0), HUGE, 1 / self.low),
        )

    def monotone(self, function: Callable[[Any], Any]) -> "Interval":
        a, b = function(self.low), function(self.high)
        return Interval.finite(np.minimum(a, b), np.maximum(a, b))

    def within(self, low: Any, high: Any) -> "Interval":
        return Interval(
            np.minimum(np.maximum(self.low, low), high),
            np.maximum(np.minimum(self.high, high), low),
        )

    def holds_one_of(self, first: float, period: float) -> Any:
        return np.floor((self.high - first) / period) >= np.ceil((self.low - first) / period)

    def cos(self) -> "Interval":
        ends = self.monotone(np.cos)
        return Interval(
            np.where(self.holds_one_of(np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(self.holds_one_of(0, 2 * np.pi), 1.0, ends.high),
        )

    def sin(self) -> "Interval":
        return (self + -np.pi / 2).cos()

    def tan(self) -> "Interval":
        ends, pole = self.monotone(np.tan), self.holds_one_of(np.pi / 2, np.pi)
        return Interval(np.where(pole, -HUGE, ends.low), np.where(pole, HUGE, ends.high))

    def power(self, exponent: float) -> "Interval":
        if exponent != round(exponent):
            return self.within(0, HUGE).monotone(lambda x: x**exponent)
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        return (self if exponent % 2 else self.magnitude()).monotone(lambda x: x**exponent)

    def either(self, other: "Interval", only_self: Any, only_other: Any) -> "Interval":
        """Returns one of two intervals where the choice is known, and elsewhere their hull."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Interval(
            np.where(only_self, self.low, np.where(only_other, other.low, low)),
            np.where(only_self, self.high, np.where(only_other, other.high, high)),
        )
