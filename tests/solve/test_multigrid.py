"""Multigrid gives what LU gives, at every site."""

from functools import partial

import numpy as np
import pytest

from gpu_fpt import Problem
from gpu_fpt._numerics import multigrid, sparse_solver
from gpu_fpt._solve.discretisation.assembly import finite_volumes
from gpu_fpt._solve.discretisation.domain import _with_distant_wells
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.grid import Grid

BALL = {"start": (0.3, 0.2, 0.1), "absorbing": "x*x + y*y + z*z >= 1"}
TWO_TRAPS = "-40*exp(-((x + 0.2)**2 + y*y + z*z)/0.03) - 20*exp(-((x - 0.28)**2 + y*y + z*z)/0.02)"
UNEVEN = 1.02 * np.sinh(3 * np.linspace(-1, 1, 15)) / np.sinh(3)


def chain_of(problem):
    system = problem._system
    rule = partial(finite_volumes, whole=system)
    return Chain(Grid(system.walled, [UNEVEN] * 3), rule, system.starts.T)


@pytest.mark.parametrize(
    ("fields", "anchors"),
    [
        ({}, 0),
        ({"potential": "-15*exp(-(x*x + y*y + z*z)/0.02)"}, 0),
        ({"potential": "-40*exp(-(x*x + y*y + z*z)/0.1)"}, 1),
        ({"potential": TWO_TRAPS}, 1),
        ({"force": ["-3*y", "3*x", "-z"]}, 0),
    ],
    ids=["free", "a trap", "a deep trap", "a light trap and a heavy one", "a vortex"],
)
def test_multigrid_agrees_with_lu(fields, anchors, monkeypatch):
    problem = Problem(**BALL, **fields)
    direct = chain_of(problem)
    direct.moments()
    monkeypatch.setattr(sparse_solver, "_DIRECT_UP_TO", 0)
    monkeypatch.setattr(sparse_solver, "_DIRECT_AT_NEED", 0)
    monkeypatch.setattr(multigrid, "_COARSEST", 20)
    chain = chain_of(problem)
    np.testing.assert_allclose(chain.mean, direct.mean, rtol=1e-5)
    np.testing.assert_allclose(chain.occupation, direct.occupation, rtol=1e-5)
    assert chain.anchors.shape[1] == anchors


def test_every_site_is_interpolated_from_a_coarse_one():
    """On stretched cells, one pass of coarsening leaves out some sites that no other depends on."""
    problem = Problem(**BALL, potential="-15*exp(-(x*x + y*y + z*z)/0.02)")
    matrix = chain_of(problem).generator._sparse._matrix()
    assert np.diff(multigrid._interpolation(matrix).indptr).min() > 0


def test_sites_of_little_weight_are_as_accurate_as_the_rest(monkeypatch):
    """The Boltzmann weights span 100 kT, so one rounding error of a heavy row would swamp them."""
    problem = Problem(**BALL, potential="-40*exp(-(x*x + y*y + z*z)/0.1) + 30*x")
    solver = chain_of(problem).generator._sparse
    source = solver._free / solver._total
    exact = solver._approximate(source, False)
    monkeypatch.setattr(sparse_solver, "_DIRECT_UP_TO", 0)
    found = chain_of(problem).generator._sparse._approximate(source, False)
    np.testing.assert_allclose(found, exact, atol=0.01 * exact.max())


def test_noise_at_sites_that_nobody_visits_is_no_distant_well():
    """The corners of the box lie 1,500 kT up, where the occupation is the solver's error."""
    system = Problem(potential="(x*x + y*y + z*z)/2", start=(0, 0, 0), absorbing="x >= 1")._system
    box, axis = np.array([[-32.0, 32]] * 3), 32 * np.sinh(np.linspace(-3, 3, 13)) / np.sinh(3)
    rule = partial(finite_volumes, whole=system)
    chain = Chain(Grid(system, [axis] * 3), rule, system.starts.T, escape=True)
    chain.occupation[:] = np.maximum(chain.occupation, 1e-300)
    assert (_with_distant_wells(system, chain, box, 100 * box, 1e-5) == box).all()
