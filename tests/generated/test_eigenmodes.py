"""The solver that gives the paired problems their truth, against closed forms."""

import math
from dataclasses import replace

import pytest
import sympy
from scipy.integrate import quad
from scipy.special import erfcx

from generated.eigenmodes import truth
from generated.line import Line, S, T, Where

GAP = Line((0.0,), low=sympy.S(-1), low_end="near")
RESET = replace(GAP, resetting=sympy.S(1))
# A neuron whose stimulus ends. One walker in six million is left, and holds half of the mean.
NEURON = Line(
    (0.0,),
    energy=16 * (S - Where(T - 2, 2, 0)) ** 2,
    diffusion=sympy.Rational(1, 32),
    low=sympy.S(-1),
    switches=(2.0,),
)


@pytest.mark.parametrize(
    ("line", "clock", "mean"),
    [
        (GAP, T, 1 / 2),
        (GAP, sympy.sqrt(T), 5 / 12),  # the mean square on the plain clock
        (replace(GAP, killing=sympy.S(1)), T, 1 - 1 / math.cosh(1)),
        (replace(GAP, low_end="far", reactivity=sympy.S(4)), T, 3 / 4),
        (Line((0.0,), energy=Where(S - 0.5, 0, 1)), T, (1 + math.e) / 4),
        (RESET, T, math.cosh(1) - 1),
        (replace(RESET, switches=(0.3,)), T, math.cosh(1) - 1),  # by complex modes
        (GAP, sympy.log(1 + T) / 2, 1 / math.cos(math.sqrt(2)) - 1),  # survival falls as t**-1.23
        (
            replace(NEURON, energy=16 * S**2, low=sympy.S(-1.5), switches=()),
            T,
            math.sqrt(math.pi) * quad(lambda u: erfcx(-u), 0, 4)[0],
        ),
    ],
)
def test_the_mean_is_that_of_a_closed_form(line, clock, mean):
    assert truth(line, clock, order=11)[0] == pytest.approx(mean, rel=1e-8)


def test_a_few_survivors_keep_their_share_of_the_mean():
    """The value is from the backward equation, integrated from the end of the stimulus."""
    assert truth(NEURON, order=11)[0] == pytest.approx(1.268917, rel=1e-5)


def test_the_chances_and_the_mean_square_are_those_of_closed_forms():
    _, square, near, _ = truth(GAP)
    assert (square, near) == pytest.approx((5 / 12, 1 / 2), rel=1e-8)
    _, _, near, killed = truth(replace(GAP, killing=sympy.S(1)))
    assert (near, killed) == pytest.approx((0.5 / math.cosh(1), 1 - 1 / math.cosh(1)), rel=1e-8)
