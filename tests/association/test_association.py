"""`association_rate`, and `estimate` with reactions and small features."""

import itertools
import math

import pytest
from cases import WINDOW
from scipy.integrate import quad

import gpu_fpt as fpt
from gpu_fpt import Problem, _deadline, association_rate, estimate
from gpu_fpt._association.outer_region import outer_region
from gpu_fpt._estimate.runner import Runner

R = "sqrt(x**2 + y**2 + z**2)"
BALL = Problem(start=(5, 0, 0), absorbing=f"{R} <= 1")
SITES = {  # with their rates over 4π
    "a cube": (BALL.replace(absorbing="max(abs(x), abs(y), abs(z)) <= 0.5"), 0.6606785),
    "two spheres": (BALL.replace(absorbing="(abs(x) - 1)**2 + y**2 + z**2 <= 1"), 2 * math.log(2)),
    "a spheroid": (BALL.replace(absorbing="x**2/4 + y**2 + z**2 <= 1"), 3**0.5 / math.acosh(2)),
    "repelled, and reactive": (
        BALL.replace(force=[f"2*{a}/{R}**3" for a in "xyz"], reactivity=2),
        1 / (math.expm1(2) / 2 + math.exp(2) / 2),
    ),
    "in metres, off the origin": (
        Problem(start=(0, 0, 0), diffusion=1e-10, absorbing="x*x + (y - 1e-8)**2 + z*z <= 1e-18"),
        1e-19,
    ),
}


def assert_holds(value, error, truth):
    assert abs(value - truth) <= 4 / 1.96 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", SITES)
def test_known_rates(name):
    problem, rate = SITES[name]
    found = association_rate(problem, rtol=0.04, seed=1)
    assert found.converged and found.error <= 0.04 * found.rate
    assert_holds(found.rate, found.error, 4 * math.pi * rate)
    assert found.to_dict()["rate"] == found.rate and "rate" in str(found)


def debye_rate(energy, radius, diffusion=lambda r: 1):
    resistance = quad(lambda u: math.exp(energy(1 / u)) / diffusion(1 / u), 0, 1 / radius)[0]
    return 4 * math.pi / resistance


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_a_soft_core_whose_bias_passes_through_zero(seed):
    problem = BALL.replace(potential=f"6*exp(-({R} - 1)/0.1) - 3*exp(-({R} - 1)/0.3)")
    found = association_rate(problem, rtol=0.05, seed=seed)
    truth = debye_rate(lambda r: 6 * math.exp((1 - r) / 0.1) - 3 * math.exp((1 - r) / 0.3), 1)
    assert_holds(found.rate, found.error, truth)


@pytest.mark.slow
def test_a_mobility_that_would_vanish_just_within_the_site():
    problem = BALL.replace(potential=f"-2/{R}", diffusion=f"1 - 0.95/{R}**6")
    found = association_rate(problem, rtol=0.05, seed=1)
    assert_holds(
        found.rate, found.error, debye_rate(lambda r: -2 / r, 1, lambda r: 1 - 0.95 / r**6)
    )


@pytest.mark.slow
def test_the_advice_at_max_steps_names_only_its_own_arguments():
    with pytest.raises(fpt.NoAnswerError, match="before it reacted.*raise max_steps") as refusal:
        association_rate(BALL, rtol=0.05, seed=1, max_steps=3)
    assert "max_time" not in str(refusal.value)


@pytest.mark.parametrize("radius", [0.95, 0.97])
def test_a_site_on_a_steep_repulsive_core(radius):
    problem = BALL.replace(potential=f"8*({R}**-12 - {R}**-6)", absorbing=f"{R} <= {radius}")
    found = association_rate(problem, rtol=0.05, seed=1)
    assert_holds(found.rate, found.error, debye_rate(lambda r: 8 * (r**-12 - r**-6), radius))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (Problem(start=(2, 0), absorbing="hypot(x, y) <= 1"), "every walker comes back"),
        (BALL.replace(force=(1, 0, 0)), "force that fades"),
        (BALL.replace(potential=f"log({R})"), "force that fades"),
        (BALL.replace(reflecting="z <= -2"), "open space"),
        (BALL.replace(absorbing="hypot(x, y) <= 1"), "open space"),
        (BALL.replace(killing=1), "cannot take killing"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(fpt.InputError, match=message):
        association_rate(problem, rtol=0.1)


def test_a_site_that_cannot_react_is_refused_at_once():
    with pytest.raises(fpt.NoAnswerError, match="every target has a reactivity of 0"):
        association_rate(BALL.replace(reactivity=0), rtol=0.1)


@pytest.mark.slow
def test_a_site_that_nothing_reaches_has_no_rate(monkeypatch):
    run, seconds = Runner.run, []

    def taking_a_second(*arguments):
        summary = run(*arguments)
        seconds.append(1)
        return summary

    monkeypatch.setattr(Runner, "run", taking_a_second)
    monkeypatch.setattr(_deadline, "clock", lambda: float(len(seconds)))
    with pytest.raises(fpt.NoAnswerError, match=r"none of [\d,]+ walkers reacted.*no wall"):
        association_rate(BALL.replace(reflecting=f"{R} <= 2"), rtol=0.1, seed=1, time_budget=4.5)


@pytest.mark.parametrize("looks", [2, 30, 300])
def test_the_phases_before_any_walker_keep_to_the_time_budget(monkeypatch, looks):
    ticks = itertools.count()
    monkeypatch.setattr(_deadline, "clock", lambda: next(ticks) / looks)
    monkeypatch.setattr(Runner, "run", lambda *_: pytest.fail("walkers ran after the deadline"))
    shell = BALL.replace(potential=f"6*exp(-(({R} - 5)/0.02)**2)")
    with pytest.raises(fpt.NoAnswerError, match="Give a larger time_budget"):
        association_rate(shell, rtol=0.05, time_budget=1)
    assert next(ticks) <= looks + 10


@pytest.mark.slow
def test_a_rate_that_time_cuts_short_still_holds(monkeypatch):
    run, walkers = Runner.run, []

    def at_a_thousand_a_second(*arguments):
        summaries = run(*arguments)
        walkers.append(sum(summary.walkers for summary in summaries))
        return summaries

    monkeypatch.setattr(Runner, "run", at_a_thousand_a_second)
    monkeypatch.setattr(_deadline, "clock", lambda: sum(walkers) / 1000)
    with pytest.warns(fpt.AccuracyWarning, match="time ran out"):
        found = association_rate(BALL, rtol=1e-4, seed=1, time_budget=5)
    assert_holds(found.rate, found.error, 4 * math.pi)
    assert not found.converged and sum(walkers[:-1]) <= 5000


def test_a_power_may_overflow_where_the_force_has_faded():
    def arrival_rate(step):
        return outer_region(BALL.replace(potential=f"-2*{step}")._system, 0.01).arrival_rate

    hill, smooth = f"1/(1 + ({R}/2)**60)", f"(1 - tanh(30*log({R}/2)))/2"
    assert arrival_rate(hill) == pytest.approx(arrival_rate(smooth), rel=1e-6)
    with pytest.raises(fpt.InputError, match="is not a number"):
        association_rate(BALL.replace(potential=f"sqrt(30 - {R})/{R}**2"), rtol=0.1)


def test_estimate_refuses_open_space_and_weights_with_killing():
    with pytest.raises(fpt.NoAnswerError, match="association_rate"):
        estimate(BALL, rtol=0.1)
    with pytest.raises(fpt.InputError, match="weighted ensemble cannot take killing"):
        estimate(BALL.replace(killing=1), rtol=0.1, rare=True)


@pytest.mark.slow
def test_estimate_finds_a_small_window():
    found = estimate(
        WINDOW.replace(absorbing="x*x + y*y >= 1 and x >= cos(0.03)"), rtol=0.03, seed=1
    )
    assert found.converged and found.method.shortest
    assert_holds(found.mfpt, found.error, 0.25 - math.log(math.sin(0.015)))


def test_estimate_finds_a_small_target_in_five_dimensions():
    r2 = " + ".join(f"x{i}**2" for i in range(5))
    problem = Problem(
        start=[0.5, 0, 0, 0, 0], absorbing=f"{r2} <= 0.09", reactivity=5, killing=0.5,
        reflecting=f"{r2} >= 1",
    )  # fmt: skip
    line = Problem(
        start=0.5, potential="-4*log(x)", absorbing="x <= 0.3", reactivity=5, killing=0.5,
        reflecting="x >= 1",
    )  # fmt: skip
    found, exact = estimate(problem, rtol=0.03, seed=1), fpt.solve(line)
    assert_holds(found.mfpt, found.error, exact.mfpt)
    assert_holds(
        found.splitting["target"], found.splitting_error["target"], exact.splitting["target"]
    )


def test_the_weighted_ensemble_takes_a_reactivity():
    problem = Problem(start=-1, potential="15*(x*x - 1)**2", absorbing="x >= 0", reactivity=3)
    well = quad(lambda x: math.exp(15 - 15 * (x * x - 1) ** 2), -2, 0, points=[-1])[0]
    found = estimate(problem, rtol=0.1, seed=1, rare=True)
    assert found.rare
    assert_holds(
        found.mfpt, found.error, fpt.solve(problem.replace(reactivity=None)).mfpt + well / 3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "radius", "width", "height"),
    [("potential", 5, 0.02, 6), ("potential", 30, 0.02, 12), ("diffusion", 300, 1e-3, 16)],
    ids=["between the spheres", "beyond them", "a slow layer"],
)
def test_a_thin_shell_counts_in_the_radial_integral(field, radius, width, height):
    shape = f"exp(-(({R} - {radius})/{width})**2)"
    text = f"{height}*{shape}" if field == "potential" else f"1/(1 + exp({height})*{shape})"

    def added(r):
        own = math.exp(-(((r - radius) / width) ** 2))
        return (math.expm1(height * own) if field == "potential" else math.exp(height) * own) / r**2

    resistance = 1 + quad(added, radius - 8 * width, radius + 8 * width)[0]
    assert resistance > 1.15
    found = association_rate(BALL.replace(**{field: text}), rtol=0.05, seed=1)
    assert abs(found.rate - 4 * math.pi / resistance) < 4 / 1.96 * found.noise + found.bias
