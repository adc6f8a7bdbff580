"""What is kept from one problem must never reach another for which it does not hold."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt._backends import precision
from gpu_fpt._backends.compilation import source
from gpu_fpt._formulas import loops
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._landscape import scales
from gpu_fpt._landscape.escape import open_space
from gpu_fpt._landscape.search.narrow_features import nearby
from gpu_fpt._landscape.stiffness import stiffness, stiffness_at
from gpu_fpt._memo import Memo
from gpu_fpt._methods.step_resolution import jumped_feature, unstable_step
from gpu_fpt._model import assembly
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import once_per_geometry

GRID = np.linspace(-2, 2, 21)
WELL = {
    "potential": "k*abs(x - c)**n",
    "parameters": {"k": 1, "n": 2, "a": 2, "c": 0},
    "start": 0.1,
    "absorbing": "x >= a",
}


def new(**parameters):
    return {"parameters": parameters}


def surface(highest):
    energy = GRID[:, None] ** 2 + GRID**2
    return fpt.Profile((GRID, GRID), np.where(energy > highest, math.inf, energy))


# A problem's arguments, and changes to them that keep its equations.
FAMILIES = {
    "well": (
        WELL,
        [
            *(new(k=k) for k in (1.01, 0, -1, 1e4)),
            *(new(n=n) for n in (1, 0.5)),
            *(new(a=a) for a in (3, 0.05)),  # the last puts the start inside the target
            {"start": -1},
            {"start": [[0.1], [1]]},
            {"kT": 0.1},
            {"diffusion": 1e-30},
            {"start": 1e6 + 0.1} | new(c=1e6, a=1e6 + 2),
            {"start": 1e-10, "diffusion": 1e-18} | new(k=1e18, a=2e-9),
            new(a=[2, 3]),
        ],
    ),
    "sphere and wall": (
        {
            "start": (1, 0),
            "absorbing": "(x - c)**2 + y**2 <= r**2",
            "reflecting": "x**2 + y**2 >= 4*kT",
            "parameters": {"r": 0.5, "c": 0},
        },
        [new(r=0.001), new(c=-1), {"kT": 4}, {"kT": 0.1}],
    ),
    "moving target": (
        {"drift": 1, "noise": 1, "start": 0, "absorbing": "x >= 1 + t**n"} | new(n=1),
        [new(n=-0.25), new(n=-0.5)],  # these move the default time off zero
    ),
    "table": (
        {"potential": fpt.Profile(GRID, GRID**2), "kT": 1, "start": 0, "absorbing": "x >= 1"},
        [{"potential": fpt.Profile(GRID, height * GRID**2)} for height in (30, 1e-35)],
    ),
    "forbidden bins": (
        {"potential": surface(2), "kT": 1, "start": (0, 0), "absorbing": "x >= 1"},
        [{"potential": surface(3)}],
    ),
}


def findings(arguments, dt):
    """Returns all that is decided before walkers run, or the refusal."""
    try:
        system, method = fpt.Problem(**arguments)._system, fpt.Langevin(dt)
        plans = [precision.plan_for(system, method, p) for p in ("auto", "double")]
    except (fpt.InputError, fpt.NoAnswerError) as error:
        return str(error)
    first = system.variants[0]
    seen, boxes = scales.survey(first), nearby(first)
    with np.errstate(all="ignore"):
        rounding = precision._formula_rounding(plans[0], first)
    return [
        [seen.boundary, seen.ends, seen.reach, seen.energy_difference, seen.box],
        [boxes.boxes.low, boxes.size, first.landmarks, open_space(system), rounding],
        [jumped_feature(system, method), unstable_step(system, method)],
        *([source.source(p, "drivers/cpu_driver.cpp"), source.constants(p)] for p in plans),
    ]


@pytest.mark.filterwarnings("ignore::gpu_fpt.AccuracyWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_new_value_gives_what_it_would_in_a_new_process(family, monkeypatch):
    given, changes = FAMILIES[family]
    cases = [(given, 0.01), (given, 3.0)]
    for change in changes:
        parameters = given.get("parameters", {}) | change.get("parameters", {})
        cases.append((given | change | {"parameters": parameters}, 0.01))
    warm = [findings(*case) for case in cases]
    assert len({repr(found) for found in warm}) == len(cases)
    # Everything is kept under its equations or their routines, so new ones share nothing.
    monkeypatch.setattr(assembly, "equations_of", Equations)
    for case, found in zip(cases, warm, strict=True):
        np.testing.assert_equal(found, findings(*case))


def test_a_new_force_repeats_no_work_on_formulas_or_boundaries(monkeypatch):
    def prepare(k):
        problem = fpt.Problem(potential="k*x**2", start=0, absorbing="x >= 1.7", **new(k=k))
        plan = precision.plan_for(problem._system, fpt.Langevin(0.1), "auto")
        source.source(plan, "drivers/cpu_driver.cpp")

    prepare(1.0)
    calls = []
    for owner, name in [(Routine, "__init__"), (scales, "cut"), (source, "function")]:
        monkeypatch.setattr(owner, name, lambda *_, name=name: calls.append(name))
    monkeypatch.setattr(precision, "_routine_rounding", lambda *a: calls.append(a[2]) or 0.0)
    prepare(1.0001)
    assert calls == ["drift"]


def test_a_caller_may_change_a_shared_result():
    system = fpt.Problem(start=0, absorbing="x >= 1")._system
    rays = np.zeros((1, 1)), np.ones((1, 1)), np.array([0.0, 4.0])
    scales.trace_rays(system, *rays)[0][:] = 7
    assert scales.trace_rays(system, *rays)[0] == [1]


@pytest.mark.parametrize(
    "name", ["starts", "profiles", "bin_width", "functions", "is_endless", "axis_units"]
)
def test_a_shared_result_cannot_depend_on_what_its_key_lacks(name):
    system = fpt.Problem(start=0, absorbing="x >= 1")._system
    with pytest.raises(TypeError, match="only the targets and walls"):
        once_per_geometry(lambda shared: getattr(shared, name))(system)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_shared_constants_cannot_be_written_to(dtype):
    system = fpt.Problem(potential="k*x**4 + x/3", start=0, absorbing="x >= 1", **new(k=2))._system
    shared = system.bind(system.equations.standard("energy"), dtype)._initial
    assert {value.flags.writeable for value in shared if value is not None} == {False}


def test_the_sign_of_a_zero_is_kept():
    for zero, angle in [(0.0, math.pi), (-0.0, -math.pi)]:
        problem = fpt.Problem(force="atan2(k, -1)", start=0, absorbing="x >= 1", **new(k=zero))
        assert problem._system.force_over_kT(np.zeros((1, 1))) == angle


def test_a_kept_sum_over_pairs_follows_its_term_and_its_points(monkeypatch):
    monkeypatch.setattr(loops, "_COSTLY", 0)
    atoms = fpt.Particles(40, dimension=1, pairs="e/(1 + r**2)", bonds="k*r**2")
    x = np.arange(40.0)[:, None] + np.random.default_rng(0).random((40, 70))
    for e, k, kT, points in [(1, 1, 1, x), (1, 2, 3, x), (2, 2, 3, x), (2, 2, 3, 2 * x)]:
        problem = fpt.Problem(
            potential=atoms, start=x[:, :1], absorbing="x0 >= 9", kT=kT, **new(e=e, k=k)
        )
        pairs = ((1 / (1 + (points[:, None] - points) ** 2)).sum(axis=(0, 1)) - 40) / 2
        exact = (e * pairs + k * (np.diff(points, axis=0) ** 2).sum(axis=0)) / kT
        np.testing.assert_allclose(problem._system.energy(points), exact, rtol=1e-12)


def test_a_memo_is_bounded_and_serves_threads():
    memo, computed = Memo(2), []
    for key in (1, 2, 1, 3, 1, 2):
        assert memo.get(key, lambda key=key: computed.append(key) or -key) == -key
    assert computed == [1, 2, 3, 2]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda n: memo.get(n % 5, lambda: -(n % 5)), range(500))
    assert list(found) == [-(n % 5) for n in range(500)]


@pytest.mark.parametrize("diffusion", [0.3, "0.3 + (x - 1)**2"])
def test_the_stiffness_in_one_dimension_is_that_of_the_power_iteration(diffusion):
    system = fpt.Problem(potential="x**4", diffusion=diffusion, start=1, absorbing="x >= 2")._system
    point, dt = np.ones((1, 1)), 0.1
    found = stiffness_at(system, point, dt)
    assert found == stiffness(system, point, dt, np.random.default_rng(1))[0]
    assert found == pytest.approx(0.3 * (12 + 4 * 0.3 * dt))  # D times a difference of 4 x**3
