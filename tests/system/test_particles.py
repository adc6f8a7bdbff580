"""`Particles` and long formulas: their forces, and what they refuse. Nothing here is compiled."""

import itertools
import math
import pickle

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt import Langevin, Particles, Problem
from gpu_fpt._backends.compilation import source
from gpu_fpt._cli.workloads import cluster_start

RANDOM = np.random.default_rng(1)
BENT = RANDOM.normal(size=(5, 3))


def problem_of(particles, start=BENT, absorbing="distance(0, 4) >= 50", **options):
    return Problem(potential=particles, start=start, absorbing=absorbing, **options)


def assert_force_is_the_slope(system, x, energy):
    shifts = 1e-6 * np.eye(x.size)
    slopes = [(energy(x.ravel() + s) - energy(x.ravel() - s)) / 2e-6 for s in shifts]
    assert system.energy(x.reshape(-1, 1))[0] == pytest.approx(energy(x.ravel()), rel=1e-12)
    np.testing.assert_allclose(
        -system.force_over_kT(x.reshape(-1, 1))[:, 0], slopes, rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_force_is_that_of_a_plain_loop(dimension):
    def energy(flat):
        x = flat.reshape(5, dimension)
        u, v = x[3] - x[1], x[0] - x[1]
        theta = math.acos(u @ v / math.hypot(*u) / math.hypot(*v))
        return (
            sum(3 * math.exp(-math.dist(a, b)) for a, b in itertools.combinations(x, 2))
            + sum((math.dist(a, b) - 1) ** 2 for a, b in itertools.pairwise(x))
            + (theta - 2) ** 2
            + (x[:, 0] * x[:, 1] ** 2).sum()
        ) / 2

    particles = Particles(
        5,
        dimension=dimension,
        pairs=lambda r, eps: eps * np.exp(-r),
        bonds="(r - 1)**2",
        angles={"(theta - 2)**2": [(3, 1, 0)]},
        external="x*y**2",
    )
    problem = problem_of(particles, x := BENT[:, :dimension], parameters={"eps": 3}, kT=2)
    assert_force_is_the_slope(problem._system, x, energy)
    assert pickle.loads(pickle.dumps(problem)) == problem.replace() != problem.replace(kT=1)


def test_a_straight_chain_and_a_collapsed_one_have_a_force():
    straight = problem_of(Particles(5, angles="(theta - pi)**2"), np.outer(range(5), (1, 0, 0)))
    for problem in straight, problem_of(Particles(5, bonds="r**2"), np.zeros((5, 3))):
        assert not problem._system.force_over_kT(problem._system.starts.T).any()


def test_distance_and_gyration_are_exact_distances():
    targets = {"open": "gyration() >= 3", "shut": "gyration() <= 0.1", "far": "distance(3, 1) > 9"}
    system = problem_of(Particles(5), absorbing=targets)._system
    radius = math.sqrt(BENT.var(axis=0).sum())
    expected = [
        (3 - radius) * 5**0.5,
        (radius - 0.1) * 5**0.5,
        (9 - math.dist(*BENT[1::2])) / 2**0.5,
    ]
    np.testing.assert_allclose(system.region_distances(system.starts.T + 7)[:3, 0], expected)


def typed(terms, dimension):
    return Problem(
        potential=" + ".join(terms), start=np.arange(dimension) / 3, absorbing="x0 >= 99"
    )


def test_like_terms_of_a_long_formula_become_a_loop():
    pairs = list(itertools.combinations(range(9), 2))
    problem = typed(
        [*(f"((x{i} - x{j})**2 + 1)**-3 - exp(x{i} - x{j})" for i, j in pairs), "x2**4"], 9
    )

    def energy(x):
        return x[2] ** 4 + sum(
            ((x[i] - x[j]) ** 2 + 1) ** -3 - math.exp(x[i] - x[j]) for i, j in pairs
        )

    assert_force_is_the_slope(problem._system, RANDOM.normal(size=9), energy)
    text = fpt.kernel_source(problem, Langevin(0.01))
    assert "add_pairs<drift_term0_slow_part, drift_term0, 9, 1, " in text


@pytest.mark.parametrize(
    "text",
    [
        "where({} > 9, sqrt({} - 9)**3, ({})**2)",
        "max({}, 0)**3 + min(exp({}), 2)*abs({})",
        "atan2({}, 2) + pow(2 + sin({}), 1.3 + cos({}))",
        "log1p(({})**2)/(3 + tanh({}))**2*erf({})",
    ],
)
def test_slopes_in_reverse(text):
    system = typed([text.format(*["x0*x1 - 2*x2*x3 + sin(x4)"] * 3)], 5)._system
    assert_force_is_the_slope(system, RANDOM.normal(size=5), lambda x: system.energy(x[:, None])[0])


def test_no_division_is_repeated():
    line = Problem(potential="4*(x**-12 - x**-6) + 1/x", start=1, absorbing="x >= 2")
    names = [step.name for step in line._system.equations.standard("force_over_kT").operations]
    assert names.count("div") == 1 and "pow" not in names


def test_the_kernel_does_not_grow_with_the_count():
    def length(count):
        particles = Particles(
            count, pairs="exp(-r)", bonds="r**2", angles="cos(theta)", external="x**2"
        )
        targets = {"ends": f"distance(0, {count - 1}) <= 0.01", "ball": "gyration() <= 0.01"}
        problem = problem_of(particles, RANDOM.normal(size=(count, 3)), targets)
        return len(fpt.kernel_source(problem, Langevin(0.01), precision="double"))

    assert length(120) < 1.01 * length(12)


def test_a_formula_too_long_to_compile_points_to_particles(monkeypatch):
    monkeypatch.setattr(source, "MAX_OPERATIONS", 100)
    monkeypatch.setattr(source, "_SHORT_TEXT", 100)
    problem = typed([f"sin({i}*x{i % 5} - x{i // 5})" for i in range(25)], 5)
    with pytest.raises(fpt.InputError, match="minutes to compile.*Particles"):
        fpt.simulate(problem, Langevin(1e-5), walkers=1)


def test_each_term_is_searched_alone():
    atoms, start = "4*(r**-12 - r**-6)", cluster_start(13)
    options = {"walkers": 1, "backend": "numpy", "max_time": 1e-4}
    fpt.simulate(problem_of(Particles(13, pairs=atoms), start), Langevin(1e-4), **options)
    sticky = Particles(13, pairs=f"{atoms} - 5*exp(-((r - 2.5)/1e-3)**2)")
    with pytest.warns(fpt.AccuracyWarning, match=r"jumps over a well or barrier near r = 2\.[45]"):
        fpt.simulate(problem_of(sticky, start), Langevin(1e-4), **options)
    cut_off = Particles(13, pairs=f"where(r < 2.5, {atoms}, 0)")
    with pytest.raises(fpt.InputError, match=r"it jumps at r = 2\.5"):
        fpt.simulate(problem_of(cut_off, start), Langevin(1e-4), **options)


@pytest.mark.parametrize(
    ("terms", "changes", "message"),
    [
        (
            {"pairs": "r**-12"},
            {"start": BENT[[0, 1, 2, 1, 4]]},
            "particles 1 and 3 are at the same",
        ),
        (
            {"bonds": "(r - 1)**2"},
            {"start": [BENT, BENT[[0, 1, 2, 2, 4]]]},
            r"start\[1\]: .* 2 and 3",
        ),
        ({"angles": "theta"}, {"start": BENT[[0, 1, 2, 3, 3]]}, "particles 3 and 4"),
        ({"bonds": {"r": [(0, 5)]}}, {}, "index 5 .* out of range"),
        ({"angles": {"theta": [(0, -1, 2)]}}, {}, "index -1 .* out of range"),
        ({"bonds": {"r": [(1, 1)]}}, {}, "one particle twice"),
        ({"bonds": {"r": (0, 1)}}, {}, "list of .* tuples"),
        ({"bonds": "theta"}, {}, "bonds: unknown name 'theta'"),
        ({"bond": "r"}, {}, "did you mean 'bonds'"),
        ({"bonds": "r"}, {"parameters": {"r": 1}}, "already a variable of bonds"),
        ({}, {"absorbing": "distance(0, 5) >= 9"}, "absorbing: the index 5"),
        ({}, {"absorbing": "distance(0, x1) >= 9"}, "whole numbers"),
        ({}, {"absorbing": "x7 >= 9"}, "unknown name 'x7'"),
        ({}, {"start": BENT.T}, r"shape \(5, 3\)"),
        ({}, {"periodic": {"x0": (0, 1)}}, "cannot take periodic"),
        ({}, {"diffusion": "gyration()"}, "it is for absorbing"),
    ],
)
def test_refusals(terms, changes, message):
    with pytest.raises(fpt.InputError, match=message):
        problem_of(Particles(5, **terms), **changes)
