"""A GPU resamples the weighted ensemble as NumPy does, in short loops and short launches."""

import math
from functools import partial

import numpy as np
import pytest
from device import standin

from gpu_fpt import BackendError, Langevin, Problem
from gpu_fpt._backends import cuda
from gpu_fpt._backends.cuda import limits, programs
from gpu_fpt._backends.engine import Watch
from gpu_fpt._backends.iterations import Iterations, Pace
from gpu_fpt._backends.selection import make_engines
from gpu_fpt._methods.in_bins import InBins, ProgressCoordinates
from gpu_fpt._weighted_ensemble.bins import BinGrid, Bins, Walkers, populate

RING = Problem(
    potential="cos(x)",
    start=[[3.0], [-2.0]],
    absorbing="-0.3 <= x <= 0.3",
    periodic={"x": (-math.pi, math.pi)},
)
COORDINATES = ProgressCoordinates.of(RING._system, ("x",))


def iterate(backend, nodes, counts, pace=Pace(1, 12), decades=0, iterations=5):  # noqa: B008
    """Runs two replicas on a ring, from walkers in every bin whose weights span `decades`."""
    system, random = RING._system, np.random.default_rng(1)
    places = np.linspace(-3, 2 * math.pi - 3, nodes, endpoint=False)
    grid = BinGrid([places], COORDINATES.periods)
    bins = Bins(grid, np.arange(nodes), grid.locate(system.starts.T), COORDINATES.reach, 1)
    table = bins.table(np.resize(counts, len(bins)), system.starts)
    free = np.flatnonzero(np.abs(places) > 0.3)
    weights = 10 ** (-decades * np.cos(places[free] / 2) ** 2)  # the least beside the target
    walkers = Walkers(system.wrap(places[None, free]).T, weights, free)
    batch = populate(table, walkers, np.ones(2), np.arange(2, dtype=np.uint64), random)
    plan = InBins(Langevin(4 / nodes**2), COORDINATES)._plan(system, np.float64)
    engine = make_engines(plan, backend)[1][0]
    after = engine.run(Iterations(table, pace, batch, 0, iterations), Watch())
    assert (after.weights[:, -1] > 0).any(), "weight is recycled"
    return after.weights, after.sums, after.walkers(table)[3]


@pytest.mark.parametrize(
    ("counts", "decades"),
    [([1, 2], 0), ([31, 32, 33, 64, 65], 3), ([2, 400, 5], 20), ([40], 250)],
    ids=["tiny bins", "around a tile", "uneven bins", "tiny weights"],
)
def test_bins_of_any_size_and_weight(counts, decades, compiled_backend):
    options = {"decades": decades, "iterations": 4 if decades else 7}
    own, numpy = (iterate(name, 60, counts, **options) for name in (compiled_backend, "numpy"))
    np.testing.assert_allclose(own[0], numpy[0], rtol=1e-12)
    np.testing.assert_allclose(own[1], numpy[1], rtol=1e-10)
    np.testing.assert_allclose(own[2], numpy[2], atol=1e-10)


def test_no_thread_scans_a_replica():
    longest = {}
    for nodes in (60, 600):
        with standin.installed(counts_loops=True) as machine:
            iterate("cuda", nodes, [40])
        longest[nodes] = max(most for name, most, _ in machine.loops if name == "fpt_resample")
    assert 40 < longest[60] < 250 and 40 < longest[600] < 250  # of 2,480 and 24,080 rows


def test_many_walkers_are_spread_over_few_launches(machine, monkeypatch):
    whole, (*_, threads) = iterate("cuda", 120, [40]), machine.launches[1]
    program = list(programs._programs.values())[-1]
    seconds = 6 * program.turn_seconds(threads // cuda.BLOCK)  # of an iteration
    monkeypatch.setattr(limits, "growth", lambda *_: 1)  # as if the bound were exact
    monkeypatch.setattr(limits, "LAUNCH_SECONDS", 0.6 * seconds)
    machine.launches.clear()
    for own, expected in zip(iterate("cuda", 120, [40]), whole, strict=True):
        np.testing.assert_array_equal(own, expected)
    assert [name for _, name, _ in machine.launches].count("fpt_iteration") == 2 * 5


@pytest.mark.parametrize("turns", [1, 4])
def test_costly_segments_are_spread_over_launches(turns, machine, monkeypatch):
    whole, spans = iterate("cuda", 30, [9, 40], Pace(3, 20)), []
    assert len(machine.launches) == 1 + 2 * 5
    program = list(programs._programs.values())[-1]
    seconds = program.turn_seconds(program.blocks)
    monkeypatch.setattr(limits, "growth", lambda *_: 1)  # as if the bound were exact
    monkeypatch.setattr(limits, "LAUNCH_SECONDS", (turns + 0.5) * seconds)
    machine.after_launch = lambda name, given: name == "fpt_iteration" and spans.append(given[-2:])
    machine.launches.clear()
    for own, expected in zip(iterate("cuda", 30, [9, 40], Pace(3, 20)), whole, strict=True):
        np.testing.assert_array_equal(own, expected)
    assert max(end - first for first, end in spans) == turns
    assert max(threads for *_, threads in machine.launches) == program.blocks * cuda.BLOCK


def test_the_clock_joins_split_iterations_and_splits_them_again(machine, monkeypatch):
    run = partial(iterate, "cuda", 30, [9], Pace(3, 16), iterations=8)
    whole, factors = run(), iter([4, 4, 4, 1e-9, 4, 4, 4, 4])
    program = list(programs._programs.values())[-1]
    monkeypatch.setattr(limits, "LAUNCH_SECONDS", 1.01 * program.turn_seconds(program.blocks))
    monkeypatch.setattr(limits, "growth", lambda *_: next(factors))
    machine.launches.clear()
    for own, expected in zip(run(), whole, strict=True):
        np.testing.assert_array_equal(own, expected)
    names = "".join(name for _, name, _ in machine.launches)
    launches = [own.count("fpt_iteration") for own in names.split("fpt_resample")[:-1]]
    assert launches[0] > launches[1] > launches[2] > launches[3] == 1, launches
    assert launches[0] in launches[4:], launches


def test_split_iterations_take_fewer_slots_if_memory_is_short(machine, monkeypatch):
    run = partial(iterate, "cuda", 30, [9], Pace(3, 6))
    whole, fitting = run(), iter([2])
    monkeypatch.setattr(limits, "LAUNCH_SECONDS", 0)
    monkeypatch.setattr(programs.OnDevice, "_blocks_that_fit", lambda _: next(fitting, 1))
    machine.launches.clear()
    for own, expected in zip(run(), whole, strict=True):
        np.testing.assert_array_equal(own, expected)
    assert {threads for *_, threads in machine.launches} == {cuda.BLOCK}


def test_more_steps_than_a_tally_can_count_are_refused(machine):
    with pytest.raises(BackendError, match=r'1,024 walkers in one bin.*backend="cpu"'):
        iterate("cuda", 30, [1024], Pace(1, 1 << 30))
