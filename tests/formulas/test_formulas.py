"""Text, SymPy expressions and functions, as formulas."""

import math

import numpy as np
import pytest
import sympy
from cases import HARMONIC, HARMONIC_MEAN, in_the_plane
from hypothesis import given
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Langevin

POINTS = np.array([[0.3, 0.7, 1.9], [0.4, -1.1, 0.6]])


def energies(potential, **options):
    return in_the_plane(potential, **options)._system.energy(POINTS)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("-x^2 + 2*y^3", lambda x, y: -(x**2) + 2 * y**3),
        ("2^x^2 / 3 / x", lambda x, y: 2 ** (x**2) / 3 / x),
        (
            "abs(y) + min(x, y, 0.5) - max(x, 1)",
            lambda x, y: np.abs(y) + np.minimum(np.minimum(x, y), 0.5) - np.maximum(x, 1),
        ),
        (
            "where(x > 0.5 and not y >= 0, x*y, exp(-x))",
            lambda x, y: np.where((x > 0.5) & ~(y >= 0), x * y, np.exp(-x)),
        ),
        (
            "atan2(y, x) + hypot(x, y) * tanh(y)",
            lambda x, y: np.arctan2(y, x) + np.hypot(x, y) * np.tanh(y),
        ),
        (
            "x**1.3 + log10(x) + expm1(y) + log1p(x)",
            lambda x, y: x**1.3 + np.log10(x) + np.expm1(y) + np.log1p(x),
        ),
        (
            "sqrt(y**2) + x0 % 0.25 + pi*np.cos(x1)",
            lambda x, y: np.sqrt(y**2) + x % 0.25 + np.pi * np.cos(y),
        ),
        ("x*x + y*y", lambda *r: np.sum(np.array(r) ** 2, axis=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_and_traced_functions_give_values_and_gradients(text, function):
    steps = 1e-6 * np.eye(2)[:, :, None]
    slopes = [(function(*(POINTS + step)) - function(*(POINTS - step))) / 2e-6 for step in steps]
    for potential in (text, function):
        problem = in_the_plane(potential)
        assert isinstance(problem.potential, str)
        np.testing.assert_allclose(problem._system.energy(POINTS), function(*POINTS), rtol=1e-13)
        np.testing.assert_allclose(
            -problem._system.force_over_kT(POINTS), slopes, rtol=1e-7, atol=1e-8
        )


def test_sympy_expressions():
    x, y, k = sympy.symbols("x y k")
    formula = k * sympy.Piecewise((x**2, x < 1), (sympy.E, True)) + sympy.Max(
        y, sympy.Rational(1, 3)
    )
    expected = 2 * np.where(POINTS[0] < 1, POINTS[0] ** 2, math.e) + np.maximum(POINTS[1], 1 / 3)
    np.testing.assert_allclose(
        energies(formula, parameters={"k": 2}, absorbing=(x >= 5) | (y > 3)), expected
    )


@pytest.mark.parametrize(
    "name", ["gamma", "E", "N", "beta", "float", "lambda", "I", "e", "z", "κ", "µ", "exp"]
)
def test_awkward_names_work_as_parameters(name):
    np.testing.assert_allclose(
        energies(f"{name}*exp(x)", parameters={name: 3}), 3 * np.exp(POINTS[0])
    )


def test_named_coordinates_and_parameters_of_functions():
    names = {
        "coordinates": ["phi", "psi.x"],
        "parameters": {"k": 2},
        "absorbing": lambda a, b: a > 5,
    }
    for potential in ("k*phi*psi.x", "k*x*y", lambda a, b, k: k * a * b):
        np.testing.assert_allclose(energies(potential, **names), 2 * POINTS.prod(axis=0))


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.37", "1e-3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*"]), inner).map("".join),
        inner.map("-({})^2".format),
        inner.map("({})/(1 + x^2)".format),
        st.tuples(st.sampled_from(["sin", "abs", "tanh"]), inner).map(
            lambda t: "{}({})".format(*t)
        ),
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_formulas_mean_what_they_mean_in_python(text):
    names = {"x": POINTS[0], "y": POINTS[1], "sin": np.sin, "abs": np.abs, "tanh": np.tanh}
    expected = eval(text.replace("^", "**"), names) + 0 * POINTS[0]  # the test's own text
    np.testing.assert_allclose(energies(text), expected, rtol=1e-9, atol=1e-12)


@given(
    st.lists(
        st.sampled_from([*"xy9019.e()+-*/^<>=,[]'_ ", "**", " and ", "exp(", "max(", " if ", "\0"]),
        max_size=14,
    )
)
def test_any_text_is_a_problem_or_an_input_error(pieces):
    for argument in ("potential", "absorbing"):
        try:
            problem = in_the_plane(**{argument: "".join(pieces)})
        except fpt.InputError as error:
            assert argument in str(error) or "start" in str(error)
        else:
            assert np.isfinite(problem._system.energy(problem.start[:, None])).all()


@pytest.mark.parametrize(
    ("potential", "reason"),
    [(lambda x: math.pow(x, 2) / 2, "float"), (lambda x: x * x / 2 if x < 9 else 0, "branches")],
)
def test_a_function_that_cannot_be_traced_runs_on_numpy(potential, reason, tmp_path):
    with pytest.warns(fpt.PerformanceWarning, match=reason):
        problem = HARMONIC.replace(potential=potential)
    assert fpt.solve(problem).mfpt == pytest.approx(HARMONIC_MEAN)
    options = {"walkers": 30, "seed": 1}
    result = fpt.simulate(problem, Langevin(0.25), **options)
    traced = fpt.simulate(HARMONIC, Langevin(0.25), backend="numpy", precision="double", **options)
    assert result.backend == "numpy"
    np.testing.assert_allclose(result.times, traced.times, rtol=1e-6)
    with pytest.raises(fpt.BackendError, match="cannot be traced"):
        fpt.simulate(problem, Langevin(0.25), backend="cpu", **options)
    with pytest.raises(fpt.InputError, match="cannot be stored"):
        result.save(tmp_path / "result.npz")


@pytest.mark.parametrize("potential", ["exp(-(1 + cos(x))/1.1e-3)", "e**(-(1 + cos(x))/1.1e-3)"])
def test_a_large_constant_stays_inside_an_exponent(potential):
    system = fpt.Problem(potential=potential, start=2, absorbing="x >= 4")._system
    assert system.energy(np.array([[3.1]])) == pytest.approx(np.exp(-(1 + np.cos(3.1)) / 1.1e-3))
