"""On a GPU, `estimate` makes a few large runs, and a checkpoint keeps their sizes."""

import dataclasses
import json
import math
import shutil
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import HARMONIC, HARMONIC_MEAN
from device import standin

import gpu_fpt as fpt
from gpu_fpt._backends.cpu import CpuEngine
from gpu_fpt._ensemble.execution import runner
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._estimate.schedule import SCHEDULES, RunSchedule
from gpu_fpt._estimate.strategies import time_step
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

DATA = Path(__file__).parents[1] / "data"


def calls_of(monkeypatch, holder, name):
    """Returns a list that gets the arguments of each call, without `self`."""
    original, calls = getattr(holder, name), []

    def recording(self, *arguments):
        calls.append(arguments)
        return original(self, *arguments)

    monkeypatch.setattr(holder, name, recording)
    return calls


def holds(answer, truth):
    return abs(answer.mfpt - truth) < 2 * answer.noise + answer.bias


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The CPU's kernels, which are far faster than the stand-in, with the sizes for a GPU."""
    monkeypatch.setitem(SCHEDULES, "cpu", SCHEDULES["cuda"])
    return {"backend": "cpu", "seed": 1}


def test_a_gpu_gets_a_few_large_runs_and_any_number_of_them_the_same(monkeypatch):
    rounds = calls_of(monkeypatch, Runner, "run")
    with standin.installed(devices=2):
        answer = fpt.estimate(HARMONIC, rtol=0.015, seed=1)
        sizes = [[run.walkers for run in runs] for (runs,) in rounds]
        both = fpt.estimate(HARMONIC, rtol=0.015, seed=1, devices="all")
    assert answer.backend == "cuda" and answer.converged and holds(answer, HARMONIC_MEAN)
    assert len(sizes) <= 6 and min(map(min, sizes)) >= 4096 and max(map(len, sizes)) == 3
    assert both.walkers == answer.walkers and both.mfpt == pytest.approx(answer.mfpt, rel=1e-12)


def test_the_step_sizes_are_in_flight_together(as_on_a_gpu, monkeypatch):
    """The second and the third level each wait for the other to start."""
    run, meeting, seen = CpuEngine.run, threading.Barrier(2, timeout=30), []

    def waiting(engine, *arguments):
        if engine not in seen:
            seen.append(engine)
            if len(seen) in (2, 3):
                meeting.wait()
        return run(engine, *arguments)

    monkeypatch.setattr(CpuEngine, "run", waiting)
    assert holds(fpt.estimate(HARMONIC, rtol=0.02, **as_on_a_gpu), HARMONIC_MEAN)
    assert len(seen) >= 3


def test_levels_that_diverge_together_are_all_dropped(as_on_a_gpu, monkeypatch):
    """The stiff y has no bearing on the passage. The second and third step are unstable in it."""
    problem = fpt.Problem(potential="x**2/2 + y**4", start=(0, 0), absorbing="x >= sqrt(6)")
    sequence, run, rounds = time_step.langevin_sequence, Runner.run, []

    def with_unstable_steps(system, dt, rtol):
        steps = [0.02, 3, 1, *(0.02 / 3**level for level in range(9))]
        own = sequence(system, dt, rtol)
        return dataclasses.replace(own, method_at=lambda level: fpt.Langevin(steps[level]))

    def recording(self, runs):
        summaries = run(self, runs)
        rounds.append([summary.diverged > 0 for summary in summaries])
        return summaries

    monkeypatch.setattr(time_step, "langevin_sequence", with_unstable_steps)
    monkeypatch.setattr(Runner, "run", recording)
    answer = fpt.estimate(problem, rtol=0.06, **as_on_a_gpu)
    assert rounds[:4] == [[False], [True, True], [False], [False, False]]
    assert [method.dt for method, *_ in answer.runs] == pytest.approx([0.02, 0.02 / 3, 0.02 / 9])
    assert holds(answer, HARMONIC_MEAN)


def test_each_step_size_is_planned_once_and_a_costlier_lattice_never(monkeypatch):
    pools = calls_of(monkeypatch, Hardware, "pool")
    answer = fpt.estimate(HARMONIC, rtol=0.01, seed=1, backend="cpu")
    assert [method for _, method, _ in pools] == [method for method, *_ in answer.runs]


@pytest.mark.parametrize("rare", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_checkpoint_keeps_its_schedule(rare, as_on_a_gpu, monkeypatch, tmp_path):
    options = {"rtol": 0.05, "rare": rare, "checkpoint": tmp_path / "run.npz", **as_on_a_gpu}
    first = fpt.estimate(HARMONIC, **options)
    with np.load(options["checkpoint"]) as archive:
        header = json.loads(str(archive["header"]))
    assert header["schedule"] == dataclasses.asdict(SCHEDULES["cuda"])
    assert header["format_version"] == 3
    monkeypatch.setitem(SCHEDULES, "cpu", RunSchedule(new_level_walkers=5000, group_size=3))
    chunks = calls_of(monkeypatch, runner.Tally, "add")
    again = fpt.estimate(HARMONIC, **options)
    assert (again.mfpt, again.error, again.walkers) == (first.mfpt, first.error, first.walkers)
    assert not chunks and holds(first, HARMONIC_MEAN)


@pytest.mark.parametrize(
    ("name", "mean"),
    [("estimate_cuda_v2.npz", 23.856273971987402), ("estimate_cuda_v3.npz", 24.094835762022196)],
)
def test_a_stored_checkpoint_from_a_gpu_runs_nothing(name, mean, machine, tmp_path, monkeypatch):
    """Each mean is that of the release that wrote the file. Version 2 had no schedule."""
    path, chunks = shutil.copy(DATA / name, tmp_path), calls_of(monkeypatch, runner.Tally, "add")
    for _ in range(2):  # the second reads what the first wrote back
        answer = fpt.estimate(HARMONIC, rtol=0.06, checkpoint=path)
        assert answer.mfpt == pytest.approx(mean, rel=1e-9) and not chunks


def test_a_stored_ensemble_in_groups_of_two_resumes(tmp_path, monkeypatch):
    """It was interrupted in its warm-up. The mean is that of the release that wrote it."""
    monkeypatch.setattr("gpu_fpt._estimate.strategies.weighted_ensemble.explore", None)
    path = shutil.copy(DATA / "estimate_groups_v3.npz", tmp_path)
    answer = fpt.estimate(HARMONIC, rtol=0.1, rare=True, checkpoint=path)
    assert answer.mfpt == pytest.approx(24.289148, abs=answer.noise) and answer.walkers == 64192


@pytest.mark.parametrize(
    "change", [{"group_size": 0}, {"margin": math.nan}, {"new_level_walkers": "many"}, {"other": 1}]
)
def test_a_damaged_schedule_is_refused(change, tmp_path):
    arrays = dict(np.load(DATA / "estimate_cuda_v3.npz"))
    header = json.loads(str(arrays["header"]))
    header["schedule"] |= change
    np.savez(path := tmp_path / "run.npz", **arrays | {"header": np.array(json.dumps(header))})
    with pytest.raises(fpt.InputError, match="damaged"):
        fpt.estimate(HARMONIC, rtol=0.06, checkpoint=path)


def test_a_checkpoint_newer_than_format_3_is_refused(tmp_path):
    arrays = dict(np.load(DATA / "estimate_cuda_v3.npz"))
    header = json.loads(str(arrays["header"])) | {"format_version": 4}
    np.savez(path := tmp_path / "run.npz", **arrays | {"header": np.array(json.dumps(header))})
    with pytest.raises(fpt.InputError, match="newer format version 4.*reads up to 3"):
        fpt.estimate(HARMONIC, rtol=0.06, checkpoint=path)


@pytest.mark.slow
def test_more_replicas_give_the_host_no_more_models_to_solve(as_on_a_gpu, monkeypatch):
    models, options = calls_of(monkeypatch, MarkovModel, "_solve"), {"rtol": 0.05, "rare": True}
    many = fpt.estimate(HARMONIC, **options, **as_on_a_gpu)
    solved = len(models)
    monkeypatch.setitem(SCHEDULES, "cpu", RunSchedule())
    few = fpt.estimate(HARMONIC, **options, **as_on_a_gpu)
    assert many.walkers == 8 * few.walkers and holds(many, HARMONIC_MEAN)
    assert solved < 1.5 * (len(models) - solved)


@pytest.mark.slow
def test_groups_that_are_divided_between_workers_give_the_same_answer(monkeypatch):
    """Three workers get 11, 11 and 10 of the 32 replicas."""
    monkeypatch.setitem(SCHEDULES, "cpu", RunSchedule(group_size=2))
    options = {"rtol": 0.05, "rare": True, "seed": 1, "backend": "cpu"}
    with ThreadPoolExecutor(3) as executor:
        spread = fpt.estimate(HARMONIC, executor=executor, **options)
    whole = fpt.estimate(HARMONIC, **options)
    assert (spread.mfpt, spread.error) == (whole.mfpt, whole.error)


def test_an_ensemble_that_fills_a_gpu_gets_no_more_replicas():
    sizes = [SCHEDULES["cuda"].group_size_for(walkers) for walkers in (30_000, 200_000, 10**7)]
    assert sizes == [8, 2, 1]


@pytest.mark.parametrize(("number", "seconds"), [(1, 0.3), (2, 30.0)])
def test_one_run_that_is_held_up_brings_no_notice_of_a_long_call(number, seconds, monkeypatch):
    record, runs = runner.Tally.record, []

    def held_up_once(tally):
        runs.append(tally)
        return dataclasses.replace(record(tally), seconds=seconds if len(runs) == number else 1e-4)

    monkeypatch.setattr(runner.Tally, "record", held_up_once)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fpt.estimate(HARMONIC, rtol=0.01, seed=1, backend="cpu").converged
