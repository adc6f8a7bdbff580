"""No part of a formula overflows alone, whatever its spelling and its units."""

import mpmath
import numpy as np
import pytest
import sympy
from cases import in_the_plane
from hypothesis import given
from hypothesis import strategies as st
from test_bounds import assert_holds, bounds_of

import gpu_fpt as fpt
from gpu_fpt._formulas.rewriting.rescaling import DURATION, LENGTH, rescaled

X = np.array([-1e5, -800, -95, -30, -2.3, -1e-3, 0.4, 7, 95, 400, 800, 1e5])
SPELLINGS = [
    "1/(1 + exp((x - 3)/0.5))",
    "exp(x)/(1 + exp(x))",
    "exp((x - a)/a)/(1 + exp((x - a)/a))**2",
    "1/(1 + a*exp(-x))",
    "1/(1 + 10**(x - 7))",
    "(2*exp(x) + 1)/(exp(x) + 3)",
    "(1 + exp(x))**-0.3",
    "(1 + exp(x))**-a",
    "log(1 + exp(x))",
    "log1p(exp(9*x - 3.5))",
    "log(exp(-x**2) + 0.3*exp(-(x - 2)**2) + a*exp(-2*(x + 1)**2))",
    "1/cosh(x)",
    "1/cosh(x/a)**2",
    "log(cosh(x))",
    "sinh(x)/cosh(x)",
    "(exp(x) - exp(-x))/(exp(x) + exp(-x))",
    "(x + 5)/(1 - exp(-(x + 5)))",
    "(x + 5)/expm1(x + 5)",
    "exp(-x**2)*cosh(x)",
    "1/(1 + x**2*exp(x))",
]


def exactly(text, points):
    """Returns the values and the slopes from SymPy, whose numbers have no limit of size."""
    x, a = sympy.symbols("x a", real=True)
    names = {"x": x, "a": a, "log1p": lambda u: sympy.log(1 + u), "expm1": lambda u: sympy.E**u - 1}
    formula = sympy.sympify(text, names).subs(a, sympy.Rational(3, 2))  # the test's own text
    exact = sympy.lambdify(x, [formula, formula.diff(x)], "mpmath")
    return np.array([[float(part) for part in exact(mpmath.mpf(point))] for point in points]).T


@pytest.mark.parametrize("text", SPELLINGS)
def test_values_and_slopes_hold_far_out_in_both_precisions(text):
    system = in_the_plane(text, parameters={"a": 1.5})._system
    values, slopes = exactly(text, X)
    for dtype, tolerance in [(np.float64, 1e-9), (np.float32, 2e-5)]:
        points = np.array([X, 0 * X], dtype)
        found = system.energy(points), -system.force_over_kT(points)[0]
        np.testing.assert_allclose(found, [values, slopes], rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize("text", SPELLINGS[::3])
def test_the_rewritten_formula_is_bounded(text):
    assert_holds(text.replace("a", "n"))


@pytest.mark.parametrize("text", ["log(1 + exp(1e4*x))", "log(exp(-1e4*x) + exp(1e4*x + y))"])
def test_bounds_see_that_a_sharp_bend_has_straight_sides(text):
    jet = bounds_of(in_the_plane(text)._system, np.array([[1.0], [0.0]]), np.ones((2, 1)))
    assert jet.curve.most.max() < 1e-9
    assert jet.value.high == pytest.approx(1.5e4, abs=0.6)


@given(
    st.recursive(
        st.sampled_from(["exp(x)", "exp(-2*x + 0.5)", "cosh(x)", "exp(-x**2)", "0.7", "a", "x**2"]),
        lambda inner: st.one_of(
            st.tuples(inner, st.sampled_from("+*/"), inner).map(lambda t: "({}){}({})".format(*t)),
            inner.map("({})**-2".format),
            inner.map("sqrt({})".format),
            inner.map("log(1 + {})".format),
        ),
        max_leaves=6,
    )
)
def test_rewriting_changes_no_formula(text):
    x = np.array([-1.3, 0.2, 0.9])
    system, points = in_the_plane(text, parameters={"a": 1.5})._system, np.array([x, 0 * x])
    found = system.energy(points), -system.force_over_kT(points)[0]
    np.testing.assert_allclose(found, exactly(text, x), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
def test_kernels_take_the_steps_of_numpy_where_an_exponential_would_overflow(
    compiled_backend, precision
):
    problem = fpt.Problem(
        potential="2/(1 + exp(3000*x)) + 1e-3*log(1 + exp(2000*x) + 2*exp(-900*x))",
        start=0.4,
        absorbing="abs(x - 0.6) >= 0.45",
    )
    options = {"method": fpt.Langevin(1e-3), "walkers": 200, "seed": 1, "precision": precision}
    found = fpt.simulate(problem, backend=compiled_backend, **options)
    tilted = fpt.simulate(problem.replace(potential="2*x"), backend="numpy", **options)
    assert np.quantile(np.abs(found.times / tilted.times - 1), 0.9) < 1e-3


@pytest.mark.parametrize(
    "potential",
    [
        "(s/hypot(x, y))**12 - (s/hypot(x, y))**6",
        "max(x - s/2, 0)**6/s**6 + where(y > 0, y**5, -y**5)/s**5",
        "(x**2 + y**2)**2.6/s**5.2",
        "atan2(y**5, x**5) + abs(x*y)**3/s**6",
        "(1 - (x/s)**8)/(2 + (y/s)**16)",
    ],
)
def test_a_rescaled_routine_is_right_in_single_precision(potential):
    system = fpt.Problem(
        potential=potential, parameters={"s": 1e-9}, start=(1e-9, 1e-9), absorbing="x >= 3e-9"
    )._system
    points = 1e-9 * np.array([[0.6, 0.9, 1.4], [-0.8, 0.7, 1.1]])
    routine = rescaled(system.equations.standard("force_over_kT"), system.equations.x)
    single = system.bind(routine, np.float32, system.values | {LENGTH: 2.0**-30, DURATION: 1})
    found = single.with_margin(points.astype(np.float32))
    np.testing.assert_allclose(found, system.force_over_kT(points), rtol=1e-4)


@pytest.mark.parametrize(
    ("expanded", "plain"),
    [
        ("x**2 - 7.4*x + 13.69 + y**2 + 0.2*y + 0.01", "(x - 3.7)**2 + (y + 0.1)**2"),
        ("x**2 - 2*a*x + a**2 + (y + 0.1)**2", "(x - a)**2 + (y + 0.1)**2"),
        ("x*x + 74*x*y + 1369*y*y + 1e-6", "(x + 37*y)**2 + 1e-6"),
        ("1e-12*x**2 + x", "x*(1e-12*x + 1)"),
    ],
)
def test_the_root_of_an_expanded_square_is_defined_at_its_centre(expanded, plain):
    points = np.random.default_rng(0).normal([[3.7], [-0.1]], 1e-3, (2, 50))
    found, wanted = (
        in_the_plane(f"sqrt({text})", parameters={"a": 3.7})._system for text in (expanded, plain)
    )
    single = found.energy(points.astype(np.float32))
    np.testing.assert_allclose(single, wanted.energy(points), atol=2e-6)
    np.testing.assert_allclose(found.energy(points), wanted.energy(points), rtol=1e-10)


def test_a_matrix_as_diffusion_may_hold_a_square():
    d = "(1 + x)**2*(2 + cos(x))"
    line = fpt.Problem(diffusion=f"2*{d}", start=0.5, absorbing="x <= 0 or x >= 1")
    plane = line.replace(diffusion=[[f"2*{d}", d], [d, d]], start=(0.5, 0), coordinates="x y")
    found = fpt.simulate(plane, fpt.Langevin(2e-4), walkers=1000, seed=1, backend="numpy")
    assert abs(found.mfpt - fpt.solve(line).mfpt) < 4 * found.stderr
