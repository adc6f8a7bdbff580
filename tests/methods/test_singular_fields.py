"""Fields that are valid only where and when a walker can be, and drifts that blow up."""

import math

import numpy as np
import pytest
from cases import AGEING, RADIUS, assert_mean, assert_share, mean_from_wall
from scipy.integrate import quad, solve_ivp

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, simulate

pytestmark = pytest.mark.filterwarnings("ignore:a step of .* jumps over")

BETWEEN = {"start": 0.5, "absorbing": "x <= 0 or x >= 1"}
WALLED = {"start": 0.5, "reflecting": "x <= 0", "absorbing": "x >= 1"}
SPIKE = "(-(V + 65) + 2*exp((V + 50)/2) + 14{})/10"
NEURON = Problem(
    coordinates=["V"], drift=SPIKE.format(""), noise=1.8**0.5, start=-65, absorbing="V >= 0"
)
NEURON_MEAN = 45.767  # by the double integral


def without_addresses(value):
    """Names a parameter alike in every process."""
    return "function" if callable(value) else str(value)


def shot(force=lambda x: 0, rate=lambda x: 0, is_wall=False):
    """The mean from 0.5 for D = 1 on (0, 1), by shooting with SciPy."""

    def rise(x, u):
        return [u[1], rate(x) * u[0] - force(x) * u[1] - 1, u[3], rate(x) * u[2] - force(x) * u[3]]

    first = [0, 0, is_wall, not is_wall]
    values = solve_ivp(rise, (1e-12, 1), first, t_eval=[0.5, 1], rtol=1e-9, atol=1e-12).y
    return values[0, 0] - values[2, 0] * values[0, 1] / values[2, 1]


def run(problem, method, walkers=10_000, **options):
    return simulate(problem, method, walkers=walkers, seed=1, backend="numpy", **options)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("fields", "mean"),
    [
        ({"killing": "x"}, lambda: 0.118813),
        ({"killing": "2/sqrt(x)"}, lambda: shot(rate=lambda x: 2 / x**0.5)),
        ({"force": "3*sqrt(x)"}, lambda: shot(lambda x: 3 * x**0.5)),
        ({"force": "-log(x)"}, lambda: shot(lambda x: -math.log(x))),
        ({"force": "where(x < 0, 1e6, 0)"}, lambda: 1 / 8),
        ({"diffusion": "where(x < 0, -1, 1)"}, lambda: 1 / 8),
    ],
    ids=without_addresses,
)
def test_a_field_may_be_invalid_inside_a_target(fields, mean, precision):
    assert_mean(run(Problem(**BETWEEN, **fields), Langevin(0.004), precision=precision), mean())


def test_a_noise_and_a_rate_may_vanish_on_the_targets():
    problem = Problem(
        drift=0,
        noise="sqrt(x*(1 - x))",
        start=0.3,
        absorbing={"loss": "x <= 0", "fix": "x >= 1"},
        killing="4*x*(1 - x)",
    )
    result = run(problem, Langevin(0.005))
    assert_mean(result, 0.675646)
    root = 8**0.5  # the chance u of fixation has u'' = 8 u
    assert_share((result.outcomes == 1).sum(), 10_000, math.sinh(0.3 * root) / math.sinh(root))


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(0.004), Lattice(0.1)], ids=without_addresses)
@pytest.mark.parametrize(
    ("fields", "mean"),
    [
        ({"killing": "x"}, lambda: shot(rate=lambda x: x, is_wall=True)),
        (
            {"force": "-sqrt(x)", "killing": "sqrt(x)"},
            lambda: shot(lambda x: -(x**0.5), math.sqrt, is_wall=True),
        ),
        ({"potential": "-log(x)"}, lambda: 3 / 16),
        (
            {"diffusion": "1 + sqrt(x)"},
            lambda: mean_from_wall(lambda x: 0, 0, 0.5, 1, lambda x: 1 + x**0.5),
        ),
    ],
    ids=without_addresses,
)
def test_a_field_may_be_invalid_on_and_behind_a_wall(fields, mean, method):
    assert_mean(run(Problem(**WALLED, **fields), method), mean(), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [Langevin(0.002), Lattice(0.3, rates="exact")], ids=without_addresses
)
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (RADIUS, 1 / 4),
        (RADIUS.replace(potential="0", diffusion="x"), 1),
        (Problem(**{**WALLED, "start": 0}, drift=1, noise="sqrt(2*x)"), 1),
    ],
    ids=["force", "D", "noise"],
)
def test_a_start_may_lie_on_a_singular_wall(problem, mean, method):
    assert_mean(run(problem, method, 5000), mean, 0.01)


@pytest.mark.parametrize(
    "fields", [{"diffusion": "x**2"}, {"potential": "2*log(x)"}], ids=without_addresses
)
def test_a_start_on_a_wall_that_walkers_never_leave_is_refused(fields):
    with pytest.raises(fpt.InputError, match="x = 0"):
        Problem(**{**WALLED, "start": 0}, **fields)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"diffusion": "1 - t"}, r"diffusion must be positive.*t = 1\."),
        ({"killing": "1 - t"}, r"not negative.*t = 1\."),
        ({"killing": "1/sqrt(t) - 1"}, r"not negative.*t = 1\."),
        ({"killing": "where(hypot(x - 1, y - 0.4) < 0.3, -1, 0.1)"}, "not negative"),
        ({"diffusion": "1/t"}, "as fast as 1/t"),
        ({"diffusion": "sqrt(t - 1)"}, "diffusion must be positive"),
    ],
    ids=without_addresses,
)
def test_a_field_that_is_invalid_where_walkers_go_is_refused(fields, message):
    with pytest.raises(fpt.InputError, match=message):
        run(Problem(start=(0, 0), absorbing="hypot(x, y) >= 3", **fields), Langevin(0.03), 300)


def test_a_field_may_be_invalid_at_a_place_until_walkers_can_be_there():
    problem = Problem(drift=1, noise=1e-3, start=0, absorbing="x >= 2", killing="t + 0.5 - x")
    assert_mean(run(problem, Langevin(0.05)), 2 * (1 - math.exp(-1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (Problem(start=0, absorbing="x >= 1e3", killing="0.75*t**-0.25"), math.gamma(7 / 3)),
        (Problem(start=0, drift="0.5/sqrt(t)", noise=1e-3, absorbing="x >= 1"), 1),
        # Seen from a frame that moves with the target, the drift is 1.
        (
            Problem(
                start=0,
                drift="1 + 0.5/sqrt(t) + cos(3*t)",
                noise=1,
                absorbing="x >= 2 + sqrt(t) + sin(3*t)/3",
            ),
            2,
        ),
        (AGEING.replace(diffusion="1 + sin(t)/t/1e6"), 1 / 2),
    ],
    ids=["killing", "drift", "moving target", "removable"],
)
def test_a_field_may_be_singular_at_time_zero(problem, mean):
    assert_mean(run(problem, Langevin(0.05), 20_000), mean, 2e-3)


def test_the_bias_from_a_singular_time_falls_with_the_square_of_the_step():
    problem = Problem(start=0, drift="0.25*t**-0.75 + t", noise=1e-6, absorbing="x >= 1.5")
    coarse, fine = (abs(run(problem, Langevin(dt), 10).mfpt - 1) for dt in (0.08, 0.01))
    assert fine < coarse / 20 and fine < 1e-4


@pytest.mark.slow
def test_the_time_runs_on_across_a_reset(backend):
    """Killing at the rate t takes no notice of where a walker is."""
    problem = Problem(start=0, absorbing="x >= 1e3", resetting=5, killing="t")
    result = simulate(problem, Langevin(0.2), walkers=10_000, seed=1, backend=backend)
    assert_mean(result, (math.pi / 2) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["heun", "euler"])
@pytest.mark.parametrize(
    "problem",
    [
        NEURON,
        NEURON.replace(absorbing="V >= 2000"),
        NEURON.replace(drift=SPIKE.format(" + sin(t)/1e6")),
        NEURON.replace(
            coordinates=["V", "w"],
            drift=[SPIKE.format(" - w"), "((V + 65)/1e6 - w)/100"],
            noise=[1.8**0.5, 0],
            start=(-65, 0),
        ),
    ],
    ids=["1-D", "overflow", "with t", "adaptive"],
)
def test_a_drift_that_blows_up_toward_a_target_arrives(problem, scheme):
    assert_mean(run(problem, Langevin(0.1, scheme), 2000), NEURON_MEAN, 0.01)


@pytest.mark.slow
def test_a_neuron_has_its_distribution_on_every_back_end(backend):
    result = simulate(NEURON, Langevin(0.05), walkers=10_000, seed=1, backend=backend)
    for time, chance in ((30, 0.2912), (60, 0.7863)):
        assert_share((result.times <= time).sum(), result.walkers, chance)
    assert np.abs(run(NEURON, Langevin(0.3), 100, keep_exits=True).exits).max() < 1e-3


def test_a_drift_that_blows_up_does_not_carry_walkers_across_a_small_target():
    square = "(x**2 + y**2 + z**2)"
    problem = Problem(
        start=(1, 0, 0), potential=f"-1/{square}**3", kT=1e-3, absorbing=f"{square} <= 0.01"
    )
    assert_mean(run(problem, Langevin(1e-7), 3000, max_time=1e-4), 1 / 48e3, 0.01)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("potential", ["x**4", "cosh(x)"])
def test_an_unstable_step_that_overshoots_into_a_target_has_diverged(potential, precision):
    problem = Problem(start=-9, potential=potential, absorbing="x >= 3")
    dt = 0.2 if potential == "cosh(x)" else 1e4
    result = run(problem, Langevin(dt), 100, precision=precision, max_time=50 * dt)
    assert result.diverged == 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "mean"),
    [
        (AGEING, 5 / 12),
        (NEURON, NEURON_MEAN),
        (Problem(**BETWEEN, killing="x"), 0.118813),
        (
            Problem(start=(0.5, 0), force=["-log(x)", "-y"], absorbing=BETWEEN["absorbing"]),
            0.136897,
        ),
        (AGEING.replace(start=(0, 0), coordinates=None), 5 / 12),
        (RADIUS.replace(start=(0, 0), coordinates=None, absorbing="x**2 + y**2 >= 1"), 1 / 6),
    ],
    ids=["singular time", "blow-up", "rate", "force in 2-D", "time in 2-D", "wall in 2-D"],
)
def test_estimate_takes_them_without_a_warning(problem, mean):
    found = fpt.estimate(problem, rtol=0.02, seed=1)
    assert abs(found.mfpt - mean) < 2 * found.error < 0.041 * mean


def fene_mean(strength, dimension, start, longest=1.0, diffusion=1.0):
    """The mean time for a FENE bond to shorten to 0.2, by SciPy's quadrature over its length."""

    def weight(r):
        return r ** (dimension - 1) * (1 - (r / longest) ** 2) ** strength

    return quad(lambda r: quad(weight, r, longest)[0] / weight(r), 0.2, start)[0] / diffusion


def assert_estimate(problem, mean, rtol=0.02):
    """The stated error holds at 95%, so twice it is four standard errors."""
    found = fpt.estimate(problem, rtol=rtol, seed=1, threads=1)
    assert found.error <= rtol * found.mfpt
    assert abs(found.mfpt - mean) <= 2 * found.error
    assert found.strategy != "weighted_ensemble"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("square", ["x**2 + y**2", "x**2 + y**2 + z**2"])
def test_a_fene_bond_needs_no_wall(square):
    dimension = square.count("**")
    start, near = (0.7, 0, 0)[:dimension], f"{square} <= 0.04"
    problem = Problem(potential=f"-4*log(1 - ({square}))", start=start, absorbing=near)
    assert_estimate(problem, fene_mean(4, dimension, 0.7))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fene_dimer():
    dimer = fpt.Particles(2, bonds="-15*log(1 - r**2/2.25)")
    start = [[0, 0, 0], [1, 0, 0]]
    problem = Problem(potential=dimer, start=start, absorbing="distance(0, 1) <= 0.2")
    assert_estimate(problem, fene_mean(15, 3, 1, longest=1.5, diffusion=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_ends_of_a_fene_chain_meet():
    """The first step overshoots the longest bond. The comparison takes one that never does."""
    chain = fpt.Particles(6, bonds="-15*log(1 - r**2/2.25)")
    start = [[0.8 * i, 0, 0] for i in range(6)]
    problem = Problem(potential=chain, start=start, absorbing="distance(0, 5) <= 0.4")
    found = fpt.estimate(problem, rtol=0.02, seed=1, threads=1)
    fine = simulate(problem, Langevin(1e-4), walkers=10_000, seed=2, threads=1)
    assert found.strategy == "time_step"
    assert found.error <= 0.02 * found.mfpt
    assert abs(found.mfpt - fine.mfpt) <= 4 * math.hypot(found.error / 2, fine.stderr)


@pytest.mark.parametrize(
    "potential", ["-2*log(1 - x**2)", "-k*log1p(-x**2)", "-k*(log(1 - x) + log(1 + x))"]
)
def test_a_step_past_the_pole_of_a_logarithm_loses_no_walker(potential):
    given = {"k": 2} if "k" in potential else {}
    problem = Problem(potential=potential, parameters=given, start=0.7, absorbing="x <= 0.2")
    assert problem._system.drift(np.array([[1.01]]))[0, 0] < 0
    result = run(problem, Langevin(1e-4), 4000, max_time=100)
    assert not result.unfinished
    assert abs(result.mfpt - fene_mean(2, 1, 0.7)) <= 4 * result.stderr


@pytest.mark.parametrize(("strength", "force"), [(0.5, -0.5), (-2, 2), (2, 2)])
def test_only_a_pole_that_no_walker_reaches_has_its_force_turned_back(strength, force):
    problem = Problem(potential="-k*log(x)", parameters={"k": strength}, **BETWEEN)
    assert problem._system.drift(np.array([[-1.0]]))[0, 0] == force
