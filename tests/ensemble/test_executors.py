"""Executors, and a real Dask cluster of processes on the loopback interface."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from cases import HARMONIC, LINEAR, TABLE
from distributed import Client, LocalCluster

import gpu_fpt as fpt
from gpu_fpt._ensemble.execution import executors, runner

METHOD = fpt.Langevin(0.25)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", scheduler_port=0, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same_as_here(executor, problem=HARMONIC, method=METHOD, walkers=20_000):
    there, here = (
        fpt.simulate(problem, method, walkers=walkers, seed=1, backend="cpu", executor=where)
        for where in (executor, None)
    )
    np.testing.assert_array_equal(there.times, here.times)
    assert (there.mfpt, there.std, there.steps) == pytest.approx(
        (here.mfpt, here.std, here.steps), rel=1e-12
    )


def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_same_as_here(executor, TABLE, fpt.Lattice(0.11))
        with pytest.raises(fpt.NoAnswerError, match="max_steps"):
            fpt.simulate(
                LINEAR.replace(potential="x"), METHOD, walkers=99, max_steps=999, executor=executor
            )


def test_tasks_in_flight_are_bounded_and_take_one_core(monkeypatch):
    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            pending.append(sum(not future.done() for future in futures))
            return futures[-1]

    futures, pending = [], []
    monkeypatch.setattr(runner, "_next_size", lambda *_: 500)
    with Counting(2) as executor:
        assert_same_as_here(executor)
    assert len(pending) > 30 and max(pending) <= 4
    assert list(executors._prepared.values())[-1][1][0].threads == 1


@pytest.mark.slow
def test_dask_runs_simulate_estimate_and_study(client):
    assert_same_as_here(client)
    assert_same_as_here(client, LINEAR.replace(start=np.linspace(-1, 0, 300_000)[:, None]))
    for call in (
        lambda **where: fpt.estimate(HARMONIC, rtol=0.05, seed=1, **where),
        lambda **where: fpt.study(HARMONIC, [METHOD], walkers=2000, seed=1, **where).rows[0],
    ):
        assert call(executor=client).mfpt == pytest.approx(call().mfpt, rel=1e-12)


def test_ctrl_c_stops_the_chunks_that_run(client, monkeypatch):
    def interrupt(*_):
        if all(client.run(lambda: len(executors._running)).values()):
            raise KeyboardInterrupt

    monkeypatch.setattr("gpu_fpt._progress.Progress.show", interrupt)
    endless = HARMONIC.replace(absorbing="x >= sqrt(600)")
    with pytest.raises(KeyboardInterrupt):
        fpt.simulate(endless, METHOD, walkers=10**6, max_steps=1e15, executor=client)
    assert client.submit(abs, -1).result(timeout=60) == 1


def test_a_worker_tells_the_caller_that_it_is_slow(client):
    before = client.run(lambda: os.environ["CXX"])
    client.run(lambda: os.environ.update(CXX="no-such-compiler"))
    try:
        with pytest.warns(fpt.PerformanceWarning, match="slow numpy.*no-such-compiler"):
            assert fpt.simulate(LINEAR, METHOD, walkers=99, executor=client).backend == "numpy"
    finally:
        client.run(lambda compiler: os.environ.update(CXX=compiler), next(iter(before.values())))


def test_a_cluster_without_workers_is_named_and_keeps_the_budget(capsys, monkeypatch):
    monkeypatch.setattr("gpu_fpt._progress.QUIET_SECONDS", 0.7)
    with (
        LocalCluster(
            host="127.0.0.1", n_workers=0, scheduler_port=0, dashboard_address=None
        ) as empty,
        Client(empty, set_as_default=False) as client,
        pytest.raises(fpt.NoAnswerError, match="waiting for a worker to join"),
    ):
        fpt.estimate(HARMONIC, rtol=0.05, executor=client, time_budget=2)
    assert "waiting for a worker to join" in capsys.readouterr().err


def test_a_worker_killed_in_mid_run_loses_nothing(client, monkeypatch):
    victims, add = [next(iter(client.run(os.getpid).values()))], runner.Tally.add

    def add_then_kill(tally, span, batch):
        add(tally, span, batch)
        if victims and tally.walkers > 5000:
            os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(runner.Tally, "add", add_then_kill)
    assert_same_as_here(client, walkers=500_000)
    assert not victims
