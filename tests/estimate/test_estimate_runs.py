"""An estimate is the same however it is spread or interrupted."""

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
from matplotlib import pyplot

import gpu_fpt as fpt
from gpu_fpt import estimate
from gpu_fpt._cli.main import main
from gpu_fpt._ensemble.execution import runner
from gpu_fpt._weighted_ensemble import executor

DATA = Path(__file__).parents[1] / "data"
WEIGHTED = {"rtol": 0.12, "seed": 1, "rare": True}
PLAIN = {"rtol": 0.01, "seed": 1}


@cache
def undisturbed(rare):
    return estimate(HARMONIC, backend="cpu", threads=2, **(WEIGHTED if rare else PLAIN))


def test_weighted_walkers_on_each_back_end(backend):
    answer = estimate(HARMONIC, backend=backend, **WEIGHTED)
    assert answer.rare and answer.backend == backend and "weighted" in repr(answer)
    assert abs(answer.mfpt - HARMONIC_MEAN) < 2 * answer.noise + answer.bias


def test_threads_and_executors_change_nothing():
    assert estimate(HARMONIC, backend="cpu", threads=1, **WEIGHTED).mfpt == undisturbed(True).mfpt
    with ProcessPoolExecutor(3, get_context("forkserver")) as executor:
        spread = estimate(HARMONIC, backend="cpu", executor=executor, **WEIGHTED)
    assert (spread.mfpt, spread.error) == (undisturbed(True).mfpt, undisturbed(True).error)


def test_devices_change_nothing():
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


def test_walkers_that_do_not_fit_their_cells_are_refused(tmp_path):
    arrays = dict(np.load(DATA / "estimate_v2.npz"))
    arrays["entry0_rung0_parents"] = arrays["entry0_rung0_parents"] + 10**6
    np.savez(path := tmp_path / "damaged.npz", **arrays)
    with pytest.raises(fpt.InputError, match="damaged.*do not fit"):
        estimate(HARMONIC, rtol=0.05, rare=True, checkpoint=path)


def test_a_time_budget_returns_what_weighted_walkers_reached():
    undisturbed(True)  # compiles
    with pytest.warns(fpt.AccuracyWarning, match="when time ran out"):
        answer = estimate(HARMONIC, **WEIGHTED | {"rtol": 5e-4}, time_budget=4)
    assert abs(answer.mfpt - HARMONIC_MEAN) < 2 * answer.noise + answer.bias


def test_plots():
    cells, remaining, replicas = undisturbed(True).plot().axes
    assert cells.get_xlabel() == "x" and len(replicas.lines) == 16 + 2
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
    flags = ["--rare", "--seed", "1", "--plot", str(tmp_path / "cells.png"), "--json"]
    assert main(["estimate", str(file), *flags]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["rare"] and shown["mfpt"] == undisturbed(True).mfpt
    assert {path.name for path in tmp_path.iterdir()} == {"well.toml", "cells.png"}
    pyplot.close("all")
