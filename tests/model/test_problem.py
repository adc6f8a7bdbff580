"""Formulas, conditions, and what a problem refuses."""

import math
import pickle

import numpy as np
import pytest
import sympy
from cases import HARMONIC, HARMONIC_MEAN, assert_mean
from hypothesis import given
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem

POINTS = np.array([[0.3, 0.7, 1.9], [0.4, -1.1, 0.6]])


def in_the_plane(potential="0", **options):
    return Problem(
        **{"potential": potential, "start": (0.3, 0.4), "absorbing": "x >= 5", **options}
    )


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
        np.testing.assert_allclose(-problem._system.pull(POINTS), slopes, rtol=1e-7, atol=1e-8)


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
    ("changes", "message"),
    [
        ({"start": (6, 0)}, "start.*inside the target"),
        ({"start": (5, 0)}, "start.*inside the target"),
        ({"reflecting": "y > 0"}, "start.*inside a wall"),
        ({"start": (0, math.nan)}, "start"),
        ({"start": "0"}, "start"),
        (
            {"potential": "kk*x", "parameters": {"k": 1}},
            "potential: unknown name 'kk'.*did you mean 'k'",
        ),
        ({"potential": "epx(x)"}, "did you mean 'exp'"),
        ({"potentail": "x"}, "did you mean 'potential'"),
        ({"potential": "z"}, "potential: the coordinate 'z' is beyond the dimension"),
        ({"absorbing": "x7 > 1"}, "absorbing: the coordinate 'x7'"),
        ({"absorbing": "x == 1"}, "absorbing: compare"),
        ({"absorbing": "x"}, "absorbing: expected a condition"),
        ({"absorbing": None}, "absorbing"),
        ({"absorbing": "1 > 2"}, "never true"),
        ({"diffusion": 0}, "diffusion must be positive"),
        ({"diffusion": (1, math.inf)}, "diffusion must be finite"),
        ({"diffusion": (1, 2, 3)}, "diffusion has 3 values"),
        ({"kT": -1}, "kT must be positive"),
        ({"force": ("1", "1"), "potential": "x"}, "either potential or force"),
        ({"force": "1", "potential": 0}, "force has 1 component"),
        ({"parameters": {"x": 1}}, "already the name of a coordinate"),
        ({"periodic": {"w": (0, 1)}}, "unknown key 'w' in periodic"),
        ({"potential": "log(-x)"}, "potential is not finite at the start"),
        ({"potential": "x/0"}, "potential"),
        ({"potential": "9**9**9"}, "potential: a number is too large"),
        ({"potential": "((2*x)**999)**999"}, "too large"),
        ({"potential": "exp(exp(exp(9)))"}, "too large"),
        ({"potential": "sin(" * 60 + "x" + ")" * 60}, "nested too deeply"),
        ({"potential": "(" * 5000 + "x" + ")" * 5000}, "nested too deeply"),
        ({"potential": "x+" * 60_000 + "x"}, "past the limit"),
        ({"potential": "__import__('os').getcwd()"}, "potential"),
        ({"potential": "x.__class__"}, "unknown name"),
        ({"potential": "[x for x in (1,)]"}, "potential"),
        ({"potential": lambda x: x}, "potential: the function must take one argument for each"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(fpt.InputError, match=message):
        in_the_plane(**changes)


@pytest.mark.parametrize(
    ("absorbing", "distance"),
    [
        ("x*x + y*y >= 4", 1.5),
        ("hypot(x, y)/2 > 1", 1.5),
        ("not (x**2 + y**2)**0.5 < R", 1.5),
        ("0.1*x**2 - 0.2*x + 0.1*y**2 >= 0.3", 2 - math.hypot(0.7, 0.4)),
        ("log(x**2 + y**2) >= log(4)", 1.5),
        ("(x**2 + y**2)/R**2 >= 1", 1.5),
        ("3*x + 4*y >= 5", 0.5),
        ("x**2 >= R", 2**0.5 - 0.3),
        ("(x - 1)*(x + 3) > 0", 0.7),
        ("abs(x) + abs(y) >= 1", 0.3 / 2**0.5),
        ("max(abs(x), abs(y)) >= 1", 0.6),
        ("exp(x) >= 2 or y**3 >= 8", math.log(2) - 0.3),
        ("(x - y)**2 >= 1", 0.9 / 2**0.5),
        ("1 <= x <= 2 and y > 0", 0.7),
    ],
)
def test_planes_and_spheres_are_recognised_however_written(absorbing, distance):
    system = in_the_plane(absorbing=absorbing, parameters={"R": 2})._system
    assert system.evaluate("clearance", system.starts.T)[0, 0] == pytest.approx(distance)


def test_a_problem_is_an_immutable_value_that_pickles():
    problem = in_the_plane(
        lambda x, y, k: k * np.exp(x), parameters={"k": 2}, absorbing={"a": "x > 5"}
    )
    copy = pickle.loads(pickle.dumps(problem))
    assert copy == problem != problem.replace(parameters={"k": 3})
    assert hash(copy) == hash(problem)
    for change in (
        lambda: setattr(copy, "kT", 2),
        lambda: copy.start.fill(1),
        lambda: copy.parameters.update(k=1),
    ):
        with pytest.raises((AttributeError, ValueError)):
            change()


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


@pytest.mark.parametrize(
    "kind",
    [lambda length, D: Langevin(0.008 * length**2 / D), lambda length, D: Lattice(0.06 * length)],
    ids=["heun", "lattice"],
)
def test_auto_precision_is_right_in_si_units_and_far_from_the_origin(kind, backend):
    exact = fpt.solve(Problem(potential="x**6", start=0, absorbing="abs(x) >= 1")).mfpt
    parameters = {"a": 1e-9, "U0": 4.1e-21}
    small = Problem(
        potential="U0*(x/a)**6",
        kT=4.1e-21,
        diffusion=1e-9,
        start=0,
        absorbing="abs(x) >= a",
        parameters=parameters,
    )
    far = Problem(potential="(x - 1e6)**6", start=1e6, absorbing="abs(x - 1e6) >= 1")
    for problem, length, diffusion in [(small, 1e-9, 1e-9), (far, 1, 1)]:
        options = {"walkers": 5000, "seed": 1, "backend": backend}
        result = fpt.simulate(problem, kind(length, diffusion), **options)
        assert result.precision == "double"
        assert_mean(result, exact * length**2 / diffusion)
        with pytest.raises(fpt.NoAnswerError, match="single precision would spoil"):
            fpt.simulate(problem, kind(length, diffusion), precision="single", **options)


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        ("kJ/mol", 2.494339),
        ("kcal/mol", 0.5961613),
        ("J", 4.141947e-21),
        ("eV", 0.025852),
        ("pN·nm", 4.141947),
        ("pN nm", 4.141947),
    ],
)
def test_thermal_energy(unit, value):
    assert fpt.thermal_energy(300, unit) == pytest.approx(value, rel=1e-6, abs=0)
