"""Problems whose bins or progress coordinates are hard to lay out."""

import math

import numpy as np
import pytest
from barriers import BARRIERS
from scipy.integrate import quad

from gpu_fpt import Problem, estimate, solve
from gpu_fpt._estimate.requirements.from_landscape import resolution_without_grid
from gpu_fpt._landscape.minima import on_a_target, other_wells
from gpu_fpt._weighted_ensemble.executor import IterationExecutor


@pytest.fixture
def within(monkeypatch):
    """Gives `estimate` with a limit on the ensemble's steps. It returns them with the answer."""

    def limited(most_steps, problem, **options):
        run, steps = IterationExecutor.run, [0.0]

        def counted(executor, *arguments):
            assert steps[0] < most_steps
            before, batches = executor.steps, run(executor, *arguments)
            steps[0] += executor.steps - before
            return batches

        with monkeypatch.context() as patch:
            patch.setattr(IterationExecutor, "run", counted)
            answer = estimate(problem, seed=1, backend="cpu", **options)
        assert answer.rare and answer.converged
        return answer, steps[0]

    return limited


def assert_holds(answer, exact):
    assert abs(answer.mfpt - exact) < 2 * answer.noise + answer.bias


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "reflecting"),
    [
        ("25*x0 + x1**2 + x2**2 + x3**2", "x0 <= 0"),
        ("25*x0 + 20*x1 + x2**2 + x3**2", "x0 <= 0 or x1 <= 0"),
    ],
    ids=["wall", "corner"],
)
def test_a_start_on_a_wall_at_the_foot_of_a_slope(potential, reflecting, within):
    problem = Problem(
        potential=potential, kT=2, reflecting=reflecting, start=[0] * 4, absorbing="x0 >= 1"
    )
    answer, _ = within(3e8, problem, rtol=0.1)
    assert_holds(answer, (math.exp(12.5) - 13.5) / 12.5**2)


@pytest.mark.parametrize(
    ("wall", "is_narrow"),
    [
        ("x0**2 + x1**2 + x2**2 + x3**2 <= 1", False),
        ("x0**2 + 2*x1**2 + x2**2 + x3**2 <= 1", False),
        ("x0 <= 1.4*exp(-1e4*(x1 - 0.05)**2)", True),
    ],
    ids=["ball", "ellipsoid", "thin ridge"],
)
def test_a_start_on_a_curved_wall_needs_no_short_step(wall, is_narrow):
    radius = "sqrt(x0**2 + x1**2 + x2**2 + x3**2)"
    problem = Problem(
        potential=f"15*{radius}", reflecting=wall, start=[1, 0, 0, 0], absorbing=f"{radius} >= 2"
    )
    assert resolution_without_grid(problem._system, 0.1, 0.08).has_narrow_feature == is_narrow


def test_the_bins_on_the_way_down_from_a_high_start_are_kept(within):
    problem = Problem(potential="12*(x**2 - 1)**2", start=-2, absorbing="x >= 1")
    answer, _ = within(4e8, problem, rtol=0.15, rare=True)
    assert_holds(answer, solve(problem).mfpt)


@pytest.mark.slow
def test_a_hidden_direction_that_makes_the_noise_gets_bins(within):
    problem, along, exact = BARRIERS["slow axis, along x"]
    answer, _ = within(2e9, problem, rtol=0.1, along=along)
    assert answer._picture.labels == ["x", "y"]
    assert_holds(answer, exact)


@pytest.mark.slow
@pytest.mark.parametrize("absorbing", ["x >= 0.8", "x >= 0.8 and y <= 0"])
def test_a_slowly_filling_well_is_found_with_no_landscape(absorbing, within):
    """An axis without noise leaves no landscape. It follows x, so the mean is that in x and y."""
    flat = Problem(
        potential="(11 + 2*tanh(3*y))*(x**2 - 1)**2 + 9*(y**2 - 1)**2",
        start=(-1, -1),
        absorbing=absorbing,
    )
    problem = Problem(
        coordinates=["x", "y", "z", "w"],
        drift=[
            "4*(11 + 2*tanh(3*y))*x*(1 - x**2)",
            "36*y*(1 - y**2) - 6*(x**2 - 1)**2/cosh(3*y)**2",
            "10*(x - z)",
            "-5*w",
        ],
        noise=[2**0.5, 2**0.5, 0, 1],
        start=(-1, -1, -1, 0),
        absorbing=absorbing,
    )
    answer, _ = within(2e9, problem, rtol=0.2, rare=True)
    assert_holds(answer, solve(flat, rtol=0.01).mfpt)


def maier_stein(noise, twist):
    return Problem(
        force=["(x0 - x0**3 - b*x0*x1**2)/e", "-(1 + x0**2)*x1/e", "-x2", "-x3"],
        diffusion="e",
        parameters={"e": noise, "b": twist},
        start=(-1, 0, 0, 0),
        absorbing="x0 >= 0.7",
    )


@pytest.mark.parametrize(("noise", "twist"), [(0.015, 10), (0.02, 10), (0.01, 20)])
def test_a_stalled_descent_under_a_force_with_no_potential_is_no_well(noise, twist):
    system = maier_stein(noise, twist)._system
    assert all(on_a_target(system, well) and well.log_weight < 0 for well in other_wells(system))


def test_a_true_well_of_such_a_force_is_kept():
    system = maier_stein(0.02, 10).replace(absorbing="x0 >= 1.5")._system
    bottoms = [well.bottom for well in other_wells(system) if not on_a_target(system, well)]
    assert np.array(bottoms)[:, :2] == pytest.approx(np.array([[1, 0]]), abs=1e-3)


@pytest.mark.slow
def test_a_force_with_no_potential_gets_a_finite_error(within):
    """The mean is from the backward equation in the first two axes."""
    answer, _ = within(3e8, maier_stein(0.015, 10), rtol=0.07, along=["x0", "x1"])
    assert_holds(answer, 98_906)


@pytest.mark.slow
def test_a_fast_rotation_does_not_change_the_escape_from_a_cylinder(within):
    problem = Problem(
        force=["-x0 - 40*x1", "40*x0 - x1", "-x2", "-x3"],
        start=[0] * 4,
        absorbing="hypot(x0, x1) >= 5",
    )
    answer, _ = within(2e9, problem, rtol=0.15, rare=True)
    assert_holds(answer, quad(lambda r: math.expm1(r * r / 2) / r, 0, 5)[0])


def kramers(length=1, speed=1, origin=0, order=1):
    """A double well with inertia. `order` is -1 to put the velocity first."""
    u = "((x - o)/L)"
    return Problem(
        coordinates=["x", "v"][::order],
        drift=["v", f"(32*{u}*(1 - {u}**2) - 0.2*v/V)*V**2/L"][::order],
        noise=[0, "V*sqrt(0.4*V/L)"][::order],
        parameters={"L": length, "V": speed, "o": origin},
        start=[origin - length, 0][::order],
        absorbing="x >= o + 0.8*L",
    )


def overdamped(length=1, speed=1, origin=0, order=1):
    a, b = (f"(({name} - o)/L)" for name in "ab")
    return Problem(
        coordinates=["a", "b"][::order],
        potential=f"L*V*(10*({a}**2 - 1)**2 + 2*({b} - {a} - 1)**2)",
        kT=length * speed,
        diffusion=length * speed,
        parameters={"L": length, "V": speed, "o": origin},
        start=[origin - length, origin][::order],
        absorbing="a >= o + 0.8*L",
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [overdamped, kramers])
def test_units_origin_and_order_change_neither_the_mean_nor_its_cost(make, within):
    plain, steps = within(2e9, make(), rtol=0.2, rare=True)
    other, own = within(2 * steps, make(1e-10, 100, 3e-8, -1), rtol=0.2, rare=True)
    assert abs(other.mfpt / 1e-12 - plain.mfpt) < 2 * math.hypot(plain.noise, other.noise / 1e-12)
    assert own > steps / 2
