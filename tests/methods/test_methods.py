"""Each method's limit, order and special promises."""

import math

import numpy as np
import pytest
from cases import (
    ANNULUS,
    DISC,
    DISC_MEAN,
    HARMONIC,
    HARMONIC_MEAN,
    LINEAR,
    ROOT6,
    SHELL,
    SHELL_MEAN,
    VARYING,
    VARYING_MEAN,
    WELL,
    WELL_MEAN,
    assert_mean,
    assert_share,
    ball,
    euler,
    mean_from_wall,
)  # fmt: skip
from scipy import stats
from transfer import mean_of_scheme

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, Spheres, solve


def run(problem, method, walkers=200_000, **options):
    return fpt.simulate(problem, method, walkers=walkers, seed=11, progress=False, **options)


WAVY = Problem(potential="x**2/2", diffusion="1 + sin(2*x)/2", start=0, absorbing="abs(x) >= 2")


# The allowance is for the next term of the expansion, at steps this coarse.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exact", "methods", "allowance"),
    [
        (HARMONIC, HARMONIC_MEAN, [euler(0.0625), euler(0.01)], 0.06),
        (WELL, WELL_MEAN, [Spheres(0.5), Spheres(0.25)], 0.35),
    ],
    ids=["euler", "spheres"],
)
def test_order_by_sampling(problem, exact, methods, allowance):
    results = [run(problem, method, 300_000) for method in methods]
    errors = [result.mfpt - exact for result in results]
    octaves = math.log(methods[0].step / methods[1].step)
    noise = math.hypot(*(r.stderr / e for r, e in zip(results, errors, strict=True))) / octaves
    assert noise < 0.12
    assert abs(math.log(errors[0] / errors[1]) / octaves - methods[0].order) < 4 * noise + allowance


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.parametrize(
    ("problem", "ends", "dt"),
    [(HARMONIC, (-6, ROOT6), 0.1), (WAVY, (-2, 2), 0.0125)],
    ids=["harmonic", "D(x)"],
)
def test_order_with_the_bridge(problem, ends, dt, scheme):
    methods = [Langevin(dt, scheme), Langevin(dt / 2, scheme)]
    coarse, fine = (
        mean_of_scheme(problem, method, *ends) - solve(problem).mfpt for method in methods
    )
    assert math.log2(coarse / fine) == pytest.approx(methods[0].order, abs=0.15)


def test_walkers_follow_the_scheme_whose_order_is_tested():
    assert_mean(run(WAVY, Langevin(0.1)), mean_of_scheme(WAVY, Langevin(0.1), -2, 2))


@pytest.mark.parametrize("method", [Langevin(0.002, "euler"), Lattice(0.03)], ids=str)
def test_limit_when_diffusion_varies(method):
    assert_mean(run(VARYING, method, 50_000), VARYING_MEAN, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (DISC, DISC_MEAN),
        (HARMONIC, HARMONIC_MEAN),
        (VARYING, VARYING_MEAN),
        (
            VARYING.replace(start=0),
            mean_from_wall(lambda x: x * x / 2, 0, 0, 1.5, lambda x: 1 + x * x),
        ),
        (
            Problem(
                potential="x**2/2 + x*y",
                start=(0, 0),
                absorbing="x >= 1",
                reflecting="x <= -0.77 or abs(y) >= 0.59",
            ),
            None,
        ),
    ],
    ids=["curved target", "cut link", "wall", "start on a wall", "corner"],
)
def test_lattice_is_second_order_wherever_boundaries_fall(problem, exact):
    exact = exact or solve(problem, rtol=1e-6).mfpt
    spacings = np.array([0.23, 0.11, 0.053, 0.0257])
    errors = np.abs([solve(problem, Lattice(h)).mfpt / exact - 1 for h in spacings])
    assert np.polyfit(np.log(spacings), np.log(errors), 1)[0] > 1.75
    assert errors[-1] < 2e-3


def test_lattice_converges_at_a_curved_wall():
    errors = [
        abs(
            solve(ANNULUS.replace(start=(0.8, 0.1)), Lattice(h)).mfpt
            / (math.log(0.65 / 0.25) / 4 - 0.1)
            - 1
        )
        for h in (0.047, 0.0097)
    ]
    assert errors[1] < min(errors[0], 0.01)
    assert_mean(run(ANNULUS, Lattice(0.047), 20_000), solve(ANNULUS, Lattice(0.047)).mfpt)


@pytest.mark.parametrize("dt", [2, 0.3])
def test_the_bridge_gives_the_exact_distribution_for_a_linear_potential(dt, backend):
    times = run(LINEAR, Langevin(dt), 50_000, backend=backend).times
    assert stats.kstest(times, stats.invgauss(2, scale=0.5).cdf).pvalue > 6e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "absorbing", ["1 <= x <= 1.0001", "(x - 1.001)**2 <= 1e-6", "abs(x - 1) <= 0"]
)
@pytest.mark.parametrize("method", [Langevin(0.5), Lattice(0.37)], ids=str)
def test_a_thin_target_is_not_jumped_over(absorbing, method):
    assert_mean(run(LINEAR.replace(absorbing=absorbing), method), 1)


@pytest.mark.parametrize("method", [Langevin(0.01), Lattice(0.13), Spheres()], ids=str)
def test_the_right_target_is_credited(method):
    problem = Problem(
        force=("1", "0"), start=(0.3, 0), absorbing={"left": "x <= 0", "right": "x >= 1"}
    )
    result = run(problem, method)
    assert_share(result.splitting["right"] * 200_000, 200_000, math.expm1(-0.3) / math.expm1(-1))


@pytest.mark.parametrize("method", [Langevin(0.001), Lattice(0.04)], ids=str)
def test_a_general_smooth_target(method):
    # T = (1 - x²/a² - y²/b²) / (2/a² + 2/b²)
    problem = Problem(start=(0, 0), absorbing="x**2/4 + y**2 >= 1")
    assert_mean(run(problem, method, 50_000), 0.4, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(0.002), Lattice(0.05), Spheres()], ids=str)
def test_a_target_with_a_corner(method):
    problem = Problem(
        start=(0, 0), absorbing={"box": "x >= 0.3 and y >= 0.3", "rim": "max(abs(x), abs(y)) >= 1"}
    )
    solution, result = solve(problem, rtol=2e-3), run(problem, method, 30_000)
    assert_mean(result, solution.mfpt, 0.02)
    assert result.splitting["box"] == pytest.approx(solution.splitting["box"], abs=0.02)


def test_ten_dimensions():
    assert_mean(run(ball(10, 4, "r2/2"), Langevin(0.01), 50_000), 2.6045969, 2e-3)


def test_spheres_are_exact_for_free_and_linear_problems():
    assert_mean(run(ball(10, 2), Spheres(0.7)), 4 / 20)
    assert_mean(run(SHELL, Spheres()), SHELL_MEAN)
    tilted = Problem(
        potential="-(x0 + 2*x1 + 2*x4)", start=[0] * 5, absorbing="x0 + 2*x1 + 2*x4 >= 3"
    )
    assert_mean(run(tilted, Spheres()), 1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [0.07, 0.9, 5])
def test_exact_rates_take_kinks_and_jumps_at_any_spacing(spacing):
    problem = Problem(
        potential="2*abs(x - 0.3) + where(x > 0.8, 1, 0)",
        start=0,
        absorbing="x >= 1.2",
        reflecting="x < -1",
    )
    exact = mean_from_wall(lambda x: 2 * abs(x - 0.3) + (x > 0.8), -1, 0, 1.2)
    assert_mean(run(problem, Lattice(spacing, rates="exact"), 100_000), exact, 1e-4)
    with pytest.raises(fpt.InputError, match="jumps at x = 0.8"):
        run(problem, Langevin(0.01))


@pytest.mark.parametrize(
    "method", [Lattice(0.5, clock="mean"), Lattice(0.5, rates="exact"), Spheres()], ids=str
)
def test_a_method_for_the_mean_refuses_the_distribution(method):
    result = run(LINEAR, method, 500, backend="numpy")
    for ask in (lambda: result.std, lambda: result.survival(1), lambda: result.quantile(0.5)):
        with pytest.raises(fpt.NoAnswerError, match="only the mean"):
            ask()


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (
            DISC.replace(absorbing={"oval": "x**2/4 + y**2 >= 1"}),
            Spheres(),
            "'oval'.*planes and spheres",
        ),
        (ANNULUS, Spheres(), "reflecting"),
        (HARMONIC, Spheres(), "radius"),
        (DISC.replace(diffusion=(1, 2)), Spheres(), "diffusion"),
        (DISC, Lattice(0.1, rates="exact"), "one dimension"),
    ],
)
def test_what_a_method_cannot_do_is_refused_by_name(problem, method, message):
    with pytest.raises(fpt.InputError, match=message):
        run(problem, method)


@pytest.mark.parametrize("bad", [0, -1, math.inf, math.nan, "0.1", True, None])
@pytest.mark.parametrize(("kind", "name"), [(Lattice, "spacing"), (Langevin, "dt")])
def test_a_step_must_be_positive_and_finite(kind, name, bad):
    with pytest.raises(fpt.InputError, match=name):
        kind(bad)
