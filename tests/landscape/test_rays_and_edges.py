"""Rays find every surface however it rounds, and the search finds no edge that is covered."""

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt import Problem
from gpu_fpt._landscape.search.subdivision import Kind, search_box


@pytest.mark.parametrize("origin", [0.0, 0.1, -7.3, 250.0])
def test_a_curved_level_on_a_ring_is_not_stepped_over(origin):
    problem = Problem(
        start=origin + 0.23,
        absorbing=f"cos(2*pi*(x - {origin + 1.2175})/1.535) >= cos(pi*0.435/1.535)",
        reflecting=f"{origin - 0.1} <= x <= {origin}",
        periodic={"x": (origin - 0.602, origin + 0.933)},
    )
    assert fpt.solve(problem).mfpt == pytest.approx((1 - 0.23**2) / 2, rel=1e-6)


def test_a_start_that_wraps_to_just_inside_a_wall_is_on_it():
    problem = Problem(
        start=0,
        diffusion=9e-18,
        absorbing="1 <= 333333333.3333333*x <= 1.548",
        reflecting="1.548 <= 333333333.3333333*x <= 1.6480000000000001",
        periodic={"x": (5.1000000000000005e-11, 4.995e-09)},
    )
    assert fpt.solve(problem).mfpt == pytest.approx(0.5)


def test_surfaces_that_cross_inside_a_wall_make_no_edge():
    flask = "x**2 + y**2 >= 0.25 and (abs(x) >= 0.1 or y >= 0)"
    system = Problem(start=(0, 0), absorbing="y <= -1", reflecting=flask)._system
    found = search_box(system, np.array([[-0.71, 0.68], [-1, 0.73]]), 1e-7)
    edges = found.boxes.centres[:, found.kind == Kind.CORNER]
    assert edges.size and np.abs(np.abs(edges) - [[0.1], [0.24**0.5]]).max() < 0.05


def test_a_target_may_enter_a_table_later():
    flat = fpt.Profile(np.linspace(0, 2, 9), np.zeros(9))
    ends = {"far": "x >= 2", "late": "t >= 0.01"}
    problem = Problem(potential=flat, kT=1, start=0.5, absorbing=ends)
    found = fpt.simulate(problem, fpt.Langevin(1e-3), walkers=20, seed=1, backend="numpy")
    assert found.splitting["late"] == 1
