"""Costly steps stay within a GPU's local memory and its watchdog timer, or are refused."""

import contextlib
import threading
from functools import partial

import numpy as np
import pytest
from cases import HARMONIC, ROOT6
from device import standin

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, simulate
from gpu_fpt._backends import cuda
from gpu_fpt._backends.cuda import limits
from gpu_fpt._backends.cuda.limits import TurnCost
from gpu_fpt._backends.cuda.queue import first_turns
from gpu_fpt._backends.engine import Request, Watch
from gpu_fpt._threads import in_thread

COARSE = Lattice(ROOT6 / 2)


def engine():
    return cuda.CudaEngine(COARSE._plan(HARMONIC._system, np.float32), None)


def test_local_memory_is_taken_from_what_chunks_may_use(machine):
    machine.stack_bytes = 1 << 20  # three quarters of the device, for all its threads
    assert 0.24 < engine().free_bytes / machine.memory <= 0.25


def test_too_much_local_memory_is_refused_and_auto_falls_back(machine):
    machine.stack_bytes = 2 << 20
    with pytest.raises(fpt.BackendError, match=r'reserves local memory.*backend="cpu"'):
        simulate(HARMONIC, COARSE, walkers=10, backend="cuda")
    with pytest.warns(fpt.PerformanceWarning, match="there is a GPU.*reserves local memory"):
        assert simulate(HARMONIC, COARSE, walkers=10).backend == "cpu"
    machine.memory *= 2  # as when other programs are closed
    assert simulate(HARMONIC, COARSE, walkers=10).backend == "cuda"


def test_memory_that_cupy_has_cached_is_given_up_for_local_memory(machine):
    machine.stack_bytes, machine.cached = 1 << 20, machine.memory // 2
    assert engine().blocks == 2 and machine.cached == 0


def test_a_step_that_outlasts_the_watchdog_is_refused_only_under_one(machine, monkeypatch):
    monkeypatch.setattr(limits, "_STEP", 10**9)
    machine.has_watchdog = True
    with pytest.warns(fpt.PerformanceWarning, match="watchdog.*no display"):
        assert simulate(HARMONIC, COARSE, walkers=10).backend == "cpu"
    machine.has_watchdog, turns = False, []
    machine.after_launch = lambda name, given: name == "fpt_walk" and turns.append(given[-1])
    assert simulate(HARMONIC, COARSE, walkers=10).backend == "cuda"
    assert turns[:2] == [0, 1]  # the empty launch, and the first real one


def test_fewer_blocks_keep_a_costly_turn_within_the_watchdog():
    costs = [TurnCost(n * 10**6, 4e-9) for n in (1, 20, 50, 100, 200)]
    assert [cost.blocks_under_watchdog(5) for cost in costs] == [5, 3, 1, 0, 0]


@pytest.mark.parametrize(
    ("has_watchdog", "instructions", "overlaps"),
    [(True, 2 * 10**7, False), (False, 2 * 10**7, True), (True, 200, True)],
)
def test_costly_launches_do_not_overlap_under_a_watchdog(
    has_watchdog, instructions, overlaps, machine, monkeypatch
):
    monkeypatch.setattr(limits, "_STEP", instructions)
    machine.has_watchdog = has_watchdog
    engines, both_in_a_launch = [engine(), engine()], threading.Barrier(2)

    def meet(name, _):
        if name == "fpt_walk" and not (met or both_in_a_launch.broken):
            with contextlib.suppress(threading.BrokenBarrierError):
                met.append(both_in_a_launch.wait(timeout=60 if overlaps else 0.3))

    machine.after_launch, met = meet, []
    request = Request(1, 0, 10, 10**6, max_time=3)
    for future in [in_thread(partial(own.run, request, Watch())) for own in engines]:
        future.result()
    assert bool(met) == overlaps


@pytest.mark.parametrize("is_reported", [True, False], ids=["seen", "taken at the last moment"])
def test_engines_that_are_open_together_share_the_memory_for_slots(
    is_reported, machine, monkeypatch
):
    machine.multiprocessors = 64
    request = Request(1, 0, 200, 10**6, keep_times=True, expected=10**6)
    alone = engine()
    expected, slot_bytes = alone.run(request, Watch()).times, alone.blocks * alone.block_bytes
    machine.memory = machine.held + 4 * slot_bytes + 10_000
    engines = [engine() for _ in range(4)]
    assert all(own.blocks == 64 for own in engines)
    if not is_reported:
        monkeypatch.setattr(standin.Device, "mem_info", (1 << 32, 1 << 32))
        machine.memory -= slot_bytes // 4
    for own in engines:
        np.testing.assert_array_equal(own.run(request, Watch()).times, expected)
    assert engines[0].blocks > engines[-1].blocks > 1


def test_auto_keeps_to_the_gpu_once_it_has_run_there(machine):
    def fill_the_gpu(name, _):
        if name == "fpt_summarise":
            machine.memory = 10_000

    machine.after_launch = fill_the_gpu
    run = partial(fpt.sweep, HARMONIC, COARSE, over={"start": [0, ROOT6 / 2]}, walkers=100, seed=1)
    with pytest.raises(fpt.BackendError, match='backend="cpu"'):
        run()
    assert run(backend="cpu").backend == "cpu"


def test_the_cost_counts_every_pair():
    def cost(count):
        atoms = fpt.Particles(count, pairs="4*(r**-12 - r**-6)")
        start = 1.1 * np.argwhere(np.ones((5, 5, 5)))[:count]
        problem = fpt.Problem(potential=atoms, start=start, absorbing="distance(0, 1) >= 3")
        return TurnCost.of(Langevin(1e-4)._plan(problem._system, np.float32))

    few, many = cost(38), cost(76)
    # NVRTC's code for a Heun step of 38 atoms runs 66,600 instructions.
    assert 66_600 < few.instructions < 4 * 66_600
    assert 3.5 < many.instructions / few.instructions < 4.1
    assert first_turns(many.seconds(5), limits.LAUNCH_SECONDS) == 1
