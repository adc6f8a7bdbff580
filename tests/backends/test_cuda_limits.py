"""Costly steps stay within a GPU's local memory and its watchdog timer, or are refused."""

import numpy as np
import pytest
from cases import HARMONIC, ROOT6

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, simulate
from gpu_fpt._backends import cuda, cuda_limits
from gpu_fpt._backends.cuda_limits import TurnCost
from gpu_fpt._backends.cuda_queue import untimed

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
    monkeypatch.setattr(cuda_limits, "_STEP", 10**9)
    machine.has_watchdog = True
    with pytest.warns(fpt.PerformanceWarning, match="watchdog.*no display"):
        assert simulate(HARMONIC, COARSE, walkers=10).backend == "cpu"
    machine.has_watchdog, turns = False, []
    machine.after_launch = lambda name, given: name == "fpt_walk" and turns.append(given[-1])
    assert simulate(HARMONIC, COARSE, walkers=10).backend == "cuda"
    assert turns[:2] == [0, 1]  # the empty launch, and the first real one


def test_fewer_blocks_keep_a_costly_turn_within_the_watchdog():
    assert [TurnCost(n * 10**6, 4e-9).blocks_under_watchdog(5) for n in (1, 20, 100, 200)] == [
        5, 3, 1, 0
    ]  # fmt: skip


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
    assert untimed(many.seconds(5)) == 1
