"""An estimate is the same however it is spread or interrupted."""

import dataclasses
import json
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from cases import HARMONIC, HARMONIC_MEAN
from device import standin
from generated import generate
from matplotlib import pyplot

import gpu_fpt as fpt
from gpu_fpt import estimate
from gpu_fpt._cli.main import main
from gpu_fpt._ensemble.execution import runner
from gpu_fpt._estimate.budget import STEP_BUDGETS
from gpu_fpt._estimate.schedule import SCHEDULES
from gpu_fpt._weighted_ensemble import executor

DATA = Path(__file__).parents[1] / "data"
WEIGHTED = {"rtol": 0.05, "seed": 1, "rare": True}
PLAIN = {"rtol": 0.01, "seed": 1}


@cache
def undisturbed(rare):
    return estimate(HARMONIC, backend="cpu", threads=2, **(WEIGHTED if rare else PLAIN))


@pytest.fixture
def replicas_of_a_cpu(monkeypatch):
    """A GPU's 128 would take minutes on the stand-in. test_schedule.py runs them on the CPU."""
    monkeypatch.setitem(SCHEDULES, "cuda", dataclasses.replace(SCHEDULES["cuda"], group_size=1))


@pytest.mark.slow
def test_the_weighted_ensemble_on_each_back_end(backend, request):
    if "standin" in request.node.name:
        request.getfixturevalue("replicas_of_a_cpu")
    answer = estimate(HARMONIC, backend=backend, **WEIGHTED)
    assert answer.rare and answer.backend == backend and "weighted" in repr(answer)
    assert abs(answer.mfpt - HARMONIC_MEAN) < 2 * answer.noise + answer.bias


@pytest.mark.slow
def test_threads_and_executors_change_nothing():
    assert estimate(HARMONIC, backend="cpu", threads=1, **WEIGHTED).mfpt == undisturbed(True).mfpt
    with ProcessPoolExecutor(3, get_context("forkserver")) as executor:
        spread = estimate(HARMONIC, backend="cpu", executor=executor, **WEIGHTED)
    assert (spread.mfpt, spread.error) == (undisturbed(True).mfpt, undisturbed(True).error)


@pytest.mark.slow
def test_devices_change_nothing(replicas_of_a_cpu):
    with standin.installed(devices=2) as machine:
        both = estimate(HARMONIC, devices="all", **WEIGHTED)
        assert {device for device, *_ in machine.launches} == {0, 1}
        assert estimate(HARMONIC, devices=[1], **WEIGHTED).mfpt == both.mfpt


def interrupted(monkeypatch, holder, name, after):
    """Ctrl-C at the given call. It returns the list of calls."""
    original, calls = getattr(holder, name), []

    def counting(*arguments, **options):
        calls.append(arguments)
        if len(calls) == after:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(holder, name, counting)
    return calls


@pytest.mark.parametrize("rare", [True, False])
def test_a_checkpoint_resumes_to_the_same_answer(rare, tmp_path, monkeypatch):
    path, options = tmp_path / "run.npz", WEIGHTED if rare else PLAIN
    expected = undisturbed(rare)
    monkeypatch.setattr(executor.IterationExecutor, "piece", lambda *_: 9)
    calls = interrupted(
        monkeypatch,
        *((executor.IterationExecutor, "run", 22) if rare else (runner.Tally, "add", 9)),
    )
    with pytest.raises(KeyboardInterrupt):
        estimate(HARMONIC, backend="cpu", checkpoint=path, **options)
    resumed = estimate(HARMONIC, checkpoint=path, **options | {"seed": None})
    assert resumed.mfpt == pytest.approx(expected.mfpt, rel=1e-12) and resumed.seed == 1
    calls.clear()
    again = estimate(HARMONIC, checkpoint=path, **options)
    assert again.mfpt == pytest.approx(expected.mfpt, rel=1e-12) and not calls

    for other in ({"seed": 2}, {"backend": "numpy"}, {"along": "2*x"}):
        with pytest.raises(fpt.InputError, match=f"another {next(iter(other))}"):
            estimate(HARMONIC, checkpoint=path, **options | other)
    with pytest.raises(fpt.InputError, match="another problem"):
        estimate(HARMONIC.replace(start=0.1), checkpoint=path, **options)
    with pytest.raises(fpt.InputError, match="checkpoint of an estimate"):
        fpt.load(path)


def test_a_stored_checkpoint_of_format_2_resumes(tmp_path, monkeypatch):
    path = shutil.copy(DATA / "estimate_v2.npz", tmp_path)
    monkeypatch.setattr("gpu_fpt._estimate.strategies.weighted_ensemble.explore", None)
    answer = estimate(HARMONIC, rtol=0.05, rare=True, checkpoint=path)
    assert answer.seed == 7 and abs(answer.mfpt - HARMONIC_MEAN) < 2 * answer.noise + answer.bias


def test_an_unfinished_checkpoint_of_plan_1_resumes_with_its_work(tmp_path, monkeypatch):
    """The release that wrote it gave this mean when it was not interrupted."""
    path, calls = tmp_path / "run.npz", interrupted(monkeypatch, runner.Tally, "add", None)
    walkers = []
    for is_resumed in (False, True):
        calls.clear()
        if is_resumed:
            shutil.copy(DATA / "estimate_unfinished_v2.npz", path)
        answer = estimate(HARMONIC, rtol=0.02, seed=3, backend="cpu", checkpoint=path)
        assert answer.mfpt == pytest.approx(24.118961440546332, rel=1e-3)
        walkers.append(sum(span.size for _, span, _ in calls))
    stored = np.load(DATA / "estimate_unfinished_v2.npz")
    spans = np.vstack([stored[name] for name in stored if name.endswith("_spans")])
    assert walkers[0] - walkers[1] == (spans[:, 2] - spans[:, 1]).sum() > 1000


@pytest.mark.parametrize(("change", "is_kept"), [(1e-6, True), (1e-2, False)])
def test_a_stored_step_may_differ_by_rounding_only(change, is_kept, tmp_path, monkeypatch):
    options = {"rtol": 0.05, "seed": 1, "checkpoint": (path := tmp_path / "run.npz")}
    estimate(HARMONIC, **options)
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"]))
    keys = [json.loads(key) for key in header["entries"]]
    for method, *_ in keys:
        method["dt"] *= 1 + change
    arrays["header"] = np.array(json.dumps(header | {"entries": list(map(json.dumps, keys))}))
    np.savez(path, **arrays)
    calls = interrupted(monkeypatch, runner.Tally, "add", None)
    estimate(HARMONIC, **options)
    assert (not calls) == is_kept


@pytest.mark.slow
def test_a_finished_checkpoint_of_plan_1_with_one_step_size_runs_nothing(tmp_path, monkeypatch):
    """Today's rules would choose other runs. The mean is that of the release that wrote it."""
    path = shutil.copy(DATA / "estimate_one_step_v2.npz", tmp_path)
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 1e8)
    calls = interrupted(monkeypatch, runner.Tally, "add", None)
    for _ in range(2):  # the second reads what the first wrote back
        answer = estimate(
            generate(20, 2).problem, rtol=0.03, rare=False, max_steps=1e7, checkpoint=path
        )
        assert answer.mfpt == pytest.approx(0.11634293, rel=1e-7) and not calls
        assert answer.strategy == "reference_checked"


@pytest.mark.parametrize(
    ("failure", "kind"),
    [
        ("resolve a change in D near x = 1", "narrow_feature"),
        ("sample a way through x = 1", "hidden_path"),
        ("find a way past the walls", "blocked_well"),
        ("wait for the slow direction x to relax", "slow_relaxation"),
    ],
)
def test_the_diagnostic_of_a_stored_ensemble_is_kept(failure, kind, tmp_path):
    arrays = dict(np.load(DATA / "estimate_v2.npz"))
    arrays["entry0_doubt"] = np.array([failure, "; try this"])
    np.savez(path := tmp_path / "flawed.npz", **arrays)
    for _ in range(2):
        answer = estimate(HARMONIC, rtol=0.1, rare=True, checkpoint=path)
        expected = fpt.Diagnostic(kind, f"sampling could not {failure}", None, "try this")
        assert answer.diagnostics == (expected,) and answer.error_source == "solve"


def test_walkers_that_do_not_fit_their_bins_are_refused(tmp_path):
    arrays = dict(np.load(DATA / "estimate_v2.npz"))
    arrays["entry0_rung0_parents"] = arrays["entry0_rung0_parents"] + 10**6
    np.savez(path := tmp_path / "damaged.npz", **arrays)
    with pytest.raises(fpt.InputError, match="damaged.*do not fit"):
        estimate(HARMONIC, rtol=0.05, rare=True, checkpoint=path)


@pytest.mark.slow
def test_a_time_budget_returns_what_the_weighted_ensemble_reached():
    undisturbed(True)  # compiles
    with pytest.warns(fpt.AccuracyWarning, match="when time ran out"):
        answer = estimate(HARMONIC, **WEIGHTED | {"rtol": 5e-4}, time_budget=4)
    assert abs(answer.mfpt - HARMONIC_MEAN) < 2 * answer.noise + answer.bias


def test_plots():
    bins, remaining, replicas = undisturbed(True).plot().axes
    assert bins.get_xlabel() == "x" and len(replicas.lines) == 16 + 2
    times = remaining.patches[0].get_data().values
    assert np.nanmax(times) > HARMONIC_MEAN > 2 * np.nanmin(times)
    assert len(undisturbed(False).plot().axes[0].get_xticks()) == len(undisturbed(False).runs)
    pyplot.close("all")


def test_the_command_line(tmp_path, capsys):
    file = tmp_path / "well.toml"
    file.write_text(
        '[problem]\npotential = "x**2/2"\nstart = 0\nabsorbing = "x >= sqrt(6)"\n'
        '[run]\ncheckpoint = "run.npz"\n[estimate]\nalong = ["x"]\nrtol = 0.05\n'
    )
    flags = ["--rare", "--seed", "1", "--plot", str(tmp_path / "bins.png"), "--json"]
    assert main(["estimate", str(file), *flags]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["rare"] and shown["mfpt"] == undisturbed(True).mfpt
    assert {path.name for path in tmp_path.iterdir()} == {"well.toml", "bins.png"}
    pyplot.close("all")
