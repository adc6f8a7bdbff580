"""A problem as a value, and what it refuses."""

import math
import pickle

import numpy as np
import pytest
from cases import in_the_plane

import gpu_fpt as fpt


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


@pytest.mark.parametrize("fields", [{"potential": "x**2"}, {"force": "-x"}, {}])
def test_a_flat_array_of_starts_in_one_dimension_is_explained(fields):
    starts = np.linspace(0, 0.5, 10)
    with pytest.raises(fpt.InputError, match=r"\(n, 1\) array"):
        fpt.Problem(start=starts, absorbing="x >= 1", **fields)
    assert fpt.Problem(start=starts[:, None], absorbing="x >= 1", **fields).dimension == 1
