import csv

import pytest
from cases import HARMONIC, HARMONIC_MEAN, ROOT6, euler
from matplotlib import pyplot

import gpu_fpt as fpt
from gpu_fpt._ensemble.execution import pools

METHODS = [fpt.Lattice(ROOT6 / 2), fpt.Lattice(ROOT6 / 4), euler(0.25)]


def test_rows_orders_csv_and_plot(tmp_path):
    study = fpt.study(HARMONIC, METHODS, walkers=100_000, seed=1)
    assert study.reference == pytest.approx(HARMONIC_MEAN)
    for row, mean in zip(study.rows, [16.564141, 21.886887, 1.5867 * HARMONIC_MEAN], strict=True):
        assert abs(row.error - (mean - HARMONIC_MEAN)) < 4 * row.stderr
        assert row["force_evaluations"] == row.steps and row.seconds > 0
    noise = study.rows[1].stderr / abs(study.rows[1].error) / 0.69
    assert study.orders == {"Lattice": pytest.approx(1.671, abs=4.2 * noise)}

    study.to_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv", newline="") as file:
        assert [float(row["mfpt"]) for row in csv.DictReader(file)] == [r.mfpt for r in study.rows]
    figure = study.plot()
    assert figure.axes[0].lines[0].get_xdata().tolist() == [
        r.force_evaluations for r in study.rows[:2]
    ]
    pyplot.close(figure)


def test_a_method_without_a_mean_gets_a_note():
    study = fpt.study(HARMONIC, METHODS[:1], walkers=100, seed=1, reference=24, max_time=1)
    assert "unfinished" in repr(study)
    assert study.to_dict()["rows"][0]["mfpt"] is None


def test_it_resumes(tmp_path, monkeypatch):
    first = fpt.study(HARMONIC, METHODS, walkers=500, checkpoint=tmp_path / "study")
    monkeypatch.setattr(pools.LocalPool, "submit", None)  # nothing is left to run
    again = fpt.study(HARMONIC, METHODS[::-1], walkers=500, checkpoint=tmp_path / "study")
    assert [row.mfpt for row in again.rows[::-1]] == [row.mfpt for row in first.rows]
