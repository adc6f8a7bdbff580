"""The weighted ensemble's iterations on each back end, and the Markov model of their sums."""

import math

import numpy as np
import pytest
from device import nvrtc

from gpu_fpt import Langevin, Problem
from gpu_fpt._backends import cuda
from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.iterations import (
    SEGMENT_COUNT,
    STEP_COUNT,
    WEIGHTED_TIME,
    Pace,
    ReplicaBatch,
)
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._methods.in_bins import InBins, ProgressCoordinates
from gpu_fpt._weighted_ensemble.bins import BinGrid, Bins, Walkers, populate
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

RING = Problem(
    potential="2*cos(x) + y",
    diffusion="1 + y/2",
    start=[(3, 0.2), (3.1, 0.3), (-2, 0.5)],
    absorbing={"top": "y >= 1.5", "side": "-0.3 <= x <= 0.3"},
    reflecting="y <= 0",
    periodic={"x": (-math.pi, math.pi)},
)
COORDINATES = ProgressCoordinates.of(RING._system, ("x", "y"))


def ring(backend, **hardware):
    system = RING._system
    grid = BinGrid(
        [np.linspace(-3, 2 * math.pi - 3, 12, endpoint=False), np.linspace(-1, 2, 11)],
        COORDINATES.periods,
    )
    keys = np.arange(12 * 11).reshape(12, 11)[:, 3:8].ravel()  # the top row is left without bins
    bins = Bins(grid, keys, grid.locate(system.starts.T), COORDINATES.reach, 2)
    bin_table = bins.table(3 + np.arange(len(bins)) % 7, system.starts)
    nobody = Walkers(np.zeros((0, 2)), np.zeros(0), np.zeros(0, int))
    where = Hardware.checked(backend, "double", hardware.get("threads"), None, None)
    executor = IterationExecutor(RING, COORDINATES, where, Options(0, 1), lambda: None)
    sources = bins.entering[len(keys) :]
    return (
        executor,
        bin_table,
        populate(bin_table, nobody, sources, executor.keys(3, 0), executor.random(0)),
    )


def run(executor, bin_table, batch, *pieces):
    first = 0
    for count in pieces:
        (batch,) = executor.run(0.01, bin_table, Pace(2, 12), [batch], first, count)
        first += count
    return batch


@pytest.mark.slow
def test_the_back_ends_agree_walker_by_walker(compiled_backend):
    (executor, bin_table, batch), numpy = ring(compiled_backend), run(*ring("numpy"), 30)
    own = run(executor, bin_table, batch, 30)
    assert (own.sums[..., 25:27].sum(axis=(0, 1)) > 0).all()
    np.testing.assert_allclose(own.sums, numpy.sums, rtol=1e-9)
    np.testing.assert_allclose(own.walkers(bin_table)[3], numpy.walkers(bin_table)[3], atol=1e-9)
    np.testing.assert_allclose(own.weights @ bin_table.counts, 1, rtol=1e-12)


def test_pieces_and_threads_change_nothing(backend):
    whole, pieces = run(*ring(backend, threads=1), 9), run(*ring(backend, threads=3), 2, 3, 4)
    np.testing.assert_array_equal(whole.sums, pieces.sums)
    np.testing.assert_array_equal(whole.weights, pieces.weights)


def test_only_the_bins_sums_leave_the_device(machine):
    batch = run(*ring("cuda"), 20, 20)
    assert machine.bytes_to_host == 2 * (batch.sums.nbytes + batch.weights.nbytes)
    assert len(ReplicaBatch.join([batch]).positions) == 3


@pytest.mark.skipif(not nvrtc.binding(), reason="needs CuPy")
def test_the_iterations_compile_for_each_architecture():
    problem = Problem(potential="(x**2 - 1)**2 + y**2", start=(-1, 0), absorbing="x >= 1")
    plan = InBins(Langevin(0.01), ProgressCoordinates.of(problem._system, ("x", "y")))._plan(
        problem._system, np.float32
    )
    for arch in ("sm_75", "sm_86", "sm_120"):
        kernel = nvrtc.compile_cuda(source.source(plan, cuda.ITERATIONS_DRIVER), arch, cuda.OPTIONS)
        assert "warning" not in kernel.log and kernel.resources("fpt_iteration")["stack"] == 0


def test_the_markov_model_keeps_its_digits_over_two_barriers_of_200_kT():
    energy = 100 * (1 - np.cos(np.linspace(0, 4 * np.pi, 401)))
    up = 1 / (1 + np.exp(np.gradient(energy)))
    up[0] = 1
    grid = BinGrid([np.arange(-5.0, 406)], [0.0])
    bins = Bins(grid, np.arange(5, 406), np.array([5]), 4, 1)
    sums = np.zeros((402, 9 + 1 + 5))
    sums[:401, 3], sums[:400, 5], sums[400, 9], sums[401, 5] = 1 - up, up[:400], up[400], 1
    sums[:, [WEIGHTED_TIME, STEP_COUNT, SEGMENT_COUNT]] = 1
    # The time to go up from each bin, by the recursion for births and deaths, has no difference.
    times = [1.0]
    for chance in up[1:]:
        times.append((1 + (1 - chance) * times[-1]) / chance)
    model = MarkovModel(bins, sums)
    assert model.mean == pytest.approx(sum(times), rel=1e-7)
    assert model.visits.sum() == pytest.approx(sum(times), rel=1e-7)
    assert model.noise.max() < 10
