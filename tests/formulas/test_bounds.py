"""Bounds over boxes must hold every value, slope and curvature inside them."""

import numpy as np
import pytest
from cases import in_the_plane
from hypothesis import given
from hypothesis import strategies as st

from gpu_fpt._formulas.bounds import Jet, bound
from gpu_fpt._formulas.parsing import FUNCTIONS

RANDOM = np.random.default_rng(1)
CENTRES = RANDOM.uniform(-2, 2, (2, 300))
WIDTHS = 10 ** RANDOM.uniform(-2, 0.5, (2, 300))


def bounds_of(system, centres=CENTRES, widths=WIDTHS):
    x = [Jet.linear(centres[i], widths * np.eye(2)[i][:, None]) for i in range(2)]
    return bound(system.equations.standard("energy"), system.values, [x])[0]


def assert_holds(potential):
    system = in_the_plane(potential, parameters={"n": 3})._system
    jet, step = bounds_of(system), 1e-3
    whole = ~np.broadcast_to(jet.broken, WIDTHS.shape)
    for offset in np.random.default_rng(2).uniform(-0.49, 0.49, (12, 2, 1)):
        x = CENTRES + offset * WIDTHS
        value = system.energy(x)
        slack = 1e-9 * (1 + np.abs(value))
        assert not ((value < jet.value.low - slack) | (value > jet.value.high + slack)).any()
        for axis, shift in enumerate(step * WIDTHS * np.eye(2)[:, :, None]):
            above, below = system.energy(x + shift), system.energy(x - shift)
            slope = np.where(whole[axis], (above - below) / (2 * step), np.nan)
            low, high = (
                np.broadcast_to(e, WIDTHS.shape)[axis] for e in (jet.slope.low, jet.slope.high)
            )
            assert not ((slope < low - slack / step) | (slope > high + slack / step)).any()
            # Over a whole side, the curvature bounds the distance from a straight line.
            middle = np.where(np.eye(2)[axis][:, None], CENTRES, x)
            ends = [system.energy(middle + sense * shift / step / 2) for sense in (-1, 0, 1)]
            bulge = np.where(whole[axis], np.abs(ends[0] - 2 * ends[1] + ends[2]), np.nan)
            assert not (
                bulge > np.broadcast_to(jet.curve.most, WIDTHS.shape)[axis] / 2 + 9 * slack
            ).any()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_is_bounded(name):
    second = ", x - y*y + 0.2" * (FUNCTIONS[name][0] != 1)
    assert_holds(f"{name}(x*y + x{second})")


@pytest.mark.parametrize(
    "potential",
    ["x**n", "abs(x)**1.7/y", "x % 0.7", "where(0 < x < y, x, y*y)", "max(sign(x), y) + min(x, 1)"],
)
def test_powers_and_pieces_are_bounded(potential):
    assert_holds(potential)


@given(
    st.recursive(
        st.sampled_from(["x", "y", "0.37"]),
        lambda inner: st.one_of(
            st.tuples(inner, st.sampled_from([" + ", " - ", "*"]), inner).map("".join),
            inner.map("exp(-({})^2)".format),
            inner.map("({})/(1 + x^2)".format),
            inner.map("abs(sin({}))".format),
            st.tuples(inner, inner).map(lambda t: "where({} > y, {}, x)".format(*t)),
        ),
        max_leaves=7,
    )
)
def test_any_formula_is_bounded(potential):
    assert_holds(potential)


def test_bounds_close_in_on_the_true_curvature():
    system = in_the_plane("x**4 - 2*x**2*y + exp(x - y)")._system
    x, y = CENTRES
    jet = bounds_of(system, widths=np.full_like(WIDTHS, 1e-4))
    for end in (jet.curve.low, jet.curve.high):
        np.testing.assert_allclose(end[0] / 1e-8, 12 * x * x - 4 * y + np.exp(x - y), atol=0.02)
