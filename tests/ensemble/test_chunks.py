"""How a run is divided among workers, and the threads that run its chunks."""

import os
import threading
import weakref
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from cases import LINEAR
from device import standin

from gpu_fpt import Langevin, _threads, simulate
from gpu_fpt._backends import cuda
from gpu_fpt._threads import in_thread


@pytest.fixture
def chunks(monkeypatch):
    """The device and the walkers of each chunk that a GPU is given."""
    found, run = [], cuda.CudaEngine.run

    def noted(engine, request, watch):
        found.append((engine.gpu.id, request.count))
        return run(engine, request, watch)

    monkeypatch.setattr(cuda.CudaEngine, "run", noted)
    return found


def run(walkers, **options):
    return simulate(LINEAR, Langevin(2), walkers=walkers, seed=1, backend="cuda", **options)


@pytest.mark.parametrize("walkers_a_thread", [3, 8])
def test_every_gpu_has_its_share_of_a_few_walkers(walkers_a_thread, chunks):
    with standin.installed(devices=4):
        run(walkers := 256 * walkers_a_thread, devices="all")
    shares = np.bincount(*np.transpose(chunks), minlength=4)
    assert shares.sum() == walkers and shares.min() > 0.8 * walkers / 4


def test_so_has_every_worker_of_an_executor(machine, chunks):
    with ThreadPoolExecutor(4) as executor:
        run(256 * 30, executor=executor)
    assert [count for _, count in chunks] == [64 * 30] * 4


def test_a_checkpoint_gets_several_chunks_that_fill_the_device_together(machine, chunks, tmp_path):
    run(256 * 3, checkpoint=tmp_path / "run.npz")
    assert [count for _, count in chunks] == [128] * 6
    assert {threads for _, name, threads in machine.launches[1:] if name == "fpt_walk"} == {256}


def test_walkers_too_few_to_busy_one_gpu_stay_together(chunks):
    with standin.installed(devices=4):
        run(40, devices="all")
    assert chunks == [(0, 40)]


def test_a_thread_is_used_again_and_holds_nothing_meanwhile():
    first = in_thread(threading.get_ident).result()
    with pytest.raises(ZeroDivisionError):
        in_thread(lambda: 1 / 0).result()
    found = weakref.ref(in_thread(Future).result())
    assert in_thread(threading.get_ident).result() == first and found() is None


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")  # of other tests' threads
def test_threads_work_after_a_fork():
    kept = in_thread(threading.current_thread).result()
    if not (child := os.fork()):
        status = 1
        try:
            status = len(_threads._idle) + in_thread(int).result(timeout=30)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0 and not kept.is_alive()
