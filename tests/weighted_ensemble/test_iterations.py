"""The rounds of weighted walkers on each back end, and the chain of their sums."""

import math

import numpy as np
import pytest
from device import nvrtc

from gpu_fpt import Langevin, Problem
from gpu_fpt._backends import cuda
from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.iterations import STEP_COUNT, WALK_COUNT, WEIGHTED_TIME, Herd, Pace
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._methods.in_bins import Axes, InCells
from gpu_fpt._weighted_ensemble.bins import Cells, Grid, Walkers, populate
from gpu_fpt._weighted_ensemble.executor import Crew
from gpu_fpt._weighted_ensemble.markov_model import Chain

RING = Problem(
    potential="2*cos(x) + y",
    diffusion="1 + y/2",
    start=[(3, 0.2), (3.1, 0.3), (-2, 0.5)],
    absorbing={"top": "y >= 1.5", "side": "-0.3 <= x <= 0.3"},
    reflecting="y <= 0",
    periodic={"x": (-math.pi, math.pi)},
)
AXES = Axes.of(RING._system, ("x", "y"))


def ring(backend, **hardware):
    system = RING._system
    grid = Grid(
        [np.linspace(-3, 2 * math.pi - 3, 12, endpoint=False), np.linspace(-1, 2, 11)], AXES.periods
    )
    keys = np.arange(12 * 11).reshape(12, 11)[:, 3:8].ravel()  # the top row is left without cells
    cells = Cells(grid, keys, grid.locate(system.starts.T), AXES.reach, 2)
    layout = cells.layout(3 + np.arange(len(cells)) % 7, system.starts)
    nobody = Walkers(np.zeros((0, 2)), np.zeros(0), np.zeros(0, int))
    where = Hardware.checked(backend, "double", hardware.get("threads"), None, None)
    crew = Crew(RING, AXES, where, Options(0, 1), lambda: None)
    born = cells.entering[len(keys) :]
    return crew, layout, populate(layout, nobody, born, crew.keys(3, 0), crew.random(0))


def run(crew, layout, herd, *pieces):
    first = 0
    for count in pieces:
        (herd,) = crew.run(0.01, layout, Pace(2, 12), [herd], first, count)
        first += count
    return herd


def test_the_back_ends_agree_walker_by_walker(compiled_backend):
    (crew, layout, herd), numpy = ring(compiled_backend), run(*ring("numpy"), 30)
    own = run(crew, layout, herd, 30)
    assert (own.sums[..., 25:27].sum(axis=(0, 1)) > 0).all()
    np.testing.assert_allclose(own.sums, numpy.sums, rtol=1e-9)
    np.testing.assert_allclose(own.walkers(layout)[3], numpy.walkers(layout)[3], atol=1e-9)
    np.testing.assert_allclose(own.weights @ layout.counts, 1, rtol=1e-12)


def test_pieces_and_threads_change_nothing(backend):
    whole, pieces = run(*ring(backend, threads=1), 9), run(*ring(backend, threads=3), 2, 3, 4)
    np.testing.assert_array_equal(whole.sums, pieces.sums)
    np.testing.assert_array_equal(whole.weights, pieces.weights)


def test_only_the_cells_sums_leave_the_device(machine):
    herd = run(*ring("cuda"), 20, 20)
    assert machine.bytes_to_host == 2 * (herd.sums.nbytes + herd.weights.nbytes)
    assert len(Herd.join([herd]).positions) == 3


@pytest.mark.skipif(not nvrtc.binding(), reason="needs CuPy")
def test_the_rounds_compile_for_each_architecture():
    problem = Problem(potential="(x**2 - 1)**2 + y**2", start=(-1, 0), absorbing="x >= 1")
    plan = InCells(Langevin(0.01), Axes.of(problem._system, ("x", "y")))._plan(
        problem._system, np.float32
    )
    for arch in ("sm_75", "sm_86", "sm_120"):
        kernel = nvrtc.compile_cuda(source.source(plan, cuda.ROUNDS_DRIVER), arch, cuda.OPTIONS)
        assert "warning" not in kernel.log and kernel.resources("fpt_round")["stack"] == 0


def test_the_chain_keeps_its_digits_over_two_barriers_of_200_kT():
    energy = 100 * (1 - np.cos(np.linspace(0, 4 * np.pi, 401)))
    up = 1 / (1 + np.exp(np.gradient(energy)))
    up[0] = 1
    grid = Grid([np.arange(-5.0, 406)], [0.0])
    cells = Cells(grid, np.arange(5, 406), np.array([5]), 4, 1)
    sums = np.zeros((402, 9 + 1 + 5))
    sums[:401, 3], sums[:400, 5], sums[400, 9], sums[401, 5] = 1 - up, up[:400], up[400], 1
    sums[:, [WEIGHTED_TIME, STEP_COUNT, WALK_COUNT]] = 1
    # The time to go up from each cell, by the recursion for births and deaths, has no difference.
    times = [1.0]
    for chance in up[1:]:
        times.append((1 + (1 - chance) * times[-1]) / chance)
    chain = Chain(cells, sums)
    assert chain.mean == pytest.approx(sum(times), rel=1e-7)
    assert chain.visits.sum() == pytest.approx(sum(times), rel=1e-7)
    assert chain.noise.max() < 10
