"""A loose `rtol` takes little work in one dimension, and its stated errors still hold."""

import numpy as np
import pytest
from scipy import linalg, special

from gpu_fpt import Problem, solve
from gpu_fpt._landscape.one_d import quadrature
from gpu_fpt._landscape.one_d.boundaries import domain_intervals
from gpu_fpt._solve.forward import sdirk
from gpu_fpt._solve.forward.distribution import quadrature_details
from gpu_fpt._solve.forward.moving_mesh import MovingMesh

# A drift of 1.2 between -1 and 1, on the clock t + t**2 and in a frame that moves by sin(t).
CARRIED = Problem(
    drift="1.2*(1 + 2*t) + cos(t)",
    noise="sqrt(1 + 2*t)",
    start=0.3,
    absorbing={"up": "x >= 1 + sin(t)", "down": "x <= sin(t) - 1"},
)
STEADY = Problem(drift=1.2, noise=1, start=0.3, absorbing={"up": "x >= 1", "down": "x <= -1"})


def density(t, way):
    """Feller's series. `way` is 1 for up and -1 for down."""
    n, gap = np.arange(1, 400)[:, None] * np.pi / 2, 1 - 0.3 * way
    modes = n * np.exp(-n * n * t / 2) * np.sin(n * gap)
    return np.exp(1.2 * way * gap - 0.72 * t) / 2 * modes.sum(axis=0)


def calls_of(monkeypatch, owner, name):
    """Returns a list that gathers the arguments of each call."""
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.parametrize("rtol", [0.1, 1e-2, 1e-3])
@pytest.mark.parametrize(("problem", "c"), [(STEADY, 0), (CARRIED, 1)], ids=["steady", "with t"])
def test_the_error_holds_between_the_steps_too(problem, c, rtol):
    solution, t = solve(problem, rtol=rtol), np.geomspace(2e-3, 4, 1500)
    for name, way in (("up", 1), ("down", -1)):
        exact = (1 + 2 * c * t) * density(t + c * t**2, way)
        miss = np.abs(solution.pdf(t, name) - exact).max() / exact.max()
        assert miss <= solution.distribution_error <= rtol
    up = np.expm1(-2.4 * 1.3) / np.expm1(-2.4 * 2)
    assert abs(solution.splitting["up"] - up) <= solution.splitting_error["up"]


def test_each_looser_rtol_takes_far_less_work(monkeypatch):
    blocks, work = calls_of(monkeypatch, sdirk, "_step_block"), []
    for rtol in (1e-4, 1e-3, 1e-2):
        blocks.clear()
        solve(CARRIED, rtol=rtol)
        work.append(sum(len(masses) * block.steps for _, masses, block in blocks))
    assert work[0] > 1.7 * work[1] > 1.7**2 * work[2]


def test_the_fields_of_several_blocks_are_evaluated_at_once(monkeypatch):
    blocks = calls_of(monkeypatch, sdirk, "_step_block")
    evaluations = calls_of(monkeypatch, MovingMesh, "fields")
    solve(CARRIED, rtol=1e-2)
    assert len(evaluations) < 0.7 * len(blocks)


def test_the_mean_and_every_level_share_one_search_for_features(monkeypatch):
    searches = calls_of(monkeypatch, quadrature, "partition_1d")
    assert solve(STEADY.replace(drift="1.2 - 9*x"), rtol=1e-3).distribution_error < 1e-3
    assert len(searches) == 1


@pytest.mark.parametrize("ends", [{}, {"absorbing": "x >= 1", "reflecting": "x <= -1"}])
def test_eliminating_nodes_gives_the_chain_of_the_coarser_grid(ends):
    starts = np.linspace(-0.99, 0.99, 30)[:, None]  # too many to lie on nodes
    system = STEADY.replace(drift="1.2 - 9*x", start=starts, **ends)._system
    (interval,) = domain_intervals(system)
    panels = quadrature.Panels(system, interval, interval.starts)
    grid, cliffs = quadrature_details._grid(system, interval, panels, 1.0)
    coarse, fine = (quadrature_details._hops(cliffs, grid.nodes(n)) for n in (2, 4))
    for found, expected in zip(fine.coarsened(), coarse, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("push", [0.1, 0.3])
def test_the_distribution_at_a_target_where_the_noise_vanishes(push, side):
    """This is a squared Bessel process on another clock, so one over the time is gamma."""
    problem = Problem(
        drift="s*a - x", noise="sqrt(s*x)", start=side, absorbing="s*x <= 0",
        parameters={"a": push, "s": side},
    )  # fmt: skip
    solution, t = solve(problem, rtol=1e-3), np.geomspace(0.02, 15, 200)
    exact = special.gammaincc(1 - 2 * push, 2 / np.expm1(t))
    assert np.abs(solution.cdf(t) - exact).max() <= solution.distribution_error <= 1e-3


@pytest.mark.parametrize(
    ("start", "centre", "half", "slower"), [(0.3, 0.8, 0.002, 400), (0.6, 0.6, 0.014, 60)]
)
def test_a_thin_layer_with_a_small_d(start, centre, half, slower):
    """The truth is from the eigenmodes of fine cells, on whose edges the layer ends."""
    edges = np.linspace(0, 1, 501), centre + half * np.linspace(-1, 1, 201)
    x = np.unique(np.concatenate(edges).round(12))
    widths = np.diff(x)
    conductances = np.where(np.abs(x[:-1] + widths / 2 - centre) < half, 1 / slower, 1) / widths
    roots = np.sqrt((widths + np.append(0, widths[:-1])) / 2)
    diagonal = (conductances + np.append(0, conductances[:-1])) / roots**2
    rates, modes = linalg.eigh_tridiagonal(diagonal, -conductances[:-1] / roots[:-1] / roots[1:])
    site, t = np.abs(x - start).argmin(), np.geomspace(2e-3, 3, 300)
    weights = conductances[-1] * modes[-1] / roots[-1] * modes[site] / roots[site]
    exact = np.exp(-np.outer(t, rates)) @ weights
    problem = Problem(
        diffusion="where(abs(x - c) < h, 1/n, 1)", start=start, absorbing="x >= 1",
        reflecting="x <= 0", parameters={"c": centre, "h": half, "n": slower},
    )  # fmt: skip
    for rtol in (1e-2, 1e-3):
        solution = solve(problem, rtol=rtol)
        miss = np.abs(solution.pdf(t) - exact).max() / exact.max()
        assert miss <= solution.distribution_error <= rtol
