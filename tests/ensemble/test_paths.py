"""Paths, last positions, and the distribution by target."""

from pathlib import Path

import numpy as np
import pytest
from cases import HARMONIC, ONCOMING, RING, assert_share, kramers, stays_between
from scipy import stats

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, Spheres, simulate
from gpu_fpt._ensemble import paths

DATA = Path(__file__).parents[1] / "data"
SIDES = Problem(noise=1, start=0, absorbing={"up": "x >= 1", "down": "x <= -1"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [Langevin(0.25), Lattice(0.4), Lattice(0.9, rates="exact"), Spheres(0.5)], ids=str
)
def test_paths_are_those_of_the_walkers_and_change_none(method, backend, monkeypatch):
    monkeypatch.setattr(paths, "_MOST_POINTS", 31)
    options = {
        "walkers": 60,
        "seed": 1,
        "first_walker": 7,
        "keep_exits": True,
        "precision": "double",
    }
    plain = simulate(HARMONIC, method, backend=backend, **options)
    traced, reference = (
        simulate(HARMONIC, method, keep_paths=40, backend=b, **options) for b in (backend, "numpy")
    )
    np.testing.assert_array_equal(traced.times, plain.times)
    assert [path.times[-1] for path in traced.paths] == plain.times[:40].tolist()
    np.testing.assert_array_equal([path.points[-1] for path in traced.paths], plain.exits[:40])
    assert 24 < max(len(path.times) for path in traced.paths) <= 32 < plain.steps
    for (times, points), other in zip(traced.paths, reference.paths, strict=True):
        assert times[0] == points[0, 0] == 0 and (np.diff(times) > 0).all()
        np.testing.assert_allclose(np.c_[times, points], np.c_[other], atol=1e-8)


def test_a_thinned_path_is_even_and_passes_where_the_walker_was(monkeypatch):
    monkeypatch.setattr(paths, "_MOST_POINTS", 15)
    problem, options = kramers(30), {"walkers": 3, "seed": 1, "keep_exits": True}
    times, points = simulate(problem, Langevin(0.01), max_time=3000, keep_paths=1, **options).paths[
        0
    ]
    assert np.diff(times[:-1]) == pytest.approx(327.68) and times[-1] == 3000
    earlier = simulate(problem, Langevin(0.01), max_time=times[3], **options)
    np.testing.assert_array_equal(earlier.positions[0], points[3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [Langevin(0.05), Lattice(0.5), Lattice(0.5, rates="exact")], ids=str
)
def test_unfinished_walkers_are_where_they_were_at_max_time(method, backend):
    """A hop that comes after max_time does not count, which here would add half to the variance."""
    wide = SIDES.replace(absorbing="abs(x) >= 6")
    result = simulate(
        wide, method, walkers=8000, seed=1, max_time=0.5, keep_exits=True, backend=backend
    )
    squares = result.positions[:, 0] ** 2
    assert np.isnan(result.exits).all() and abs(squares.mean() - 0.5) < 4 * stats.sem(squares)


def test_the_distribution_by_target():
    result = simulate(SIDES, Langevin(0.05), walkers=40_000, seed=1)
    assert_share(result.cdf(0.5, "up") * 40_000, 40_000, (1 - stays_between(0.5)) / 2)
    assert result.cdf([0.5, np.inf], "down")[1] == result.splitting["down"]
    assert result.cdf(0.5) + result.survival(0.5) == 1
    with pytest.raises(fpt.InputError, match="did you mean 'up'"):
        result.cdf(1, "upp")
    with pytest.raises(fpt.NoAnswerError, match="keep_times"):
        simulate(SIDES, Langevin(0.05), walkers=10, keep_times=False).cdf(1, "up")


def test_paths_are_bounded_and_asked_for():
    with pytest.raises(fpt.InputError, match="keep_paths must be at most"):
        simulate(HARMONIC, Langevin(0.1), walkers=1e9, keep_paths=1e7)
    with pytest.raises(fpt.NoAnswerError, match="keep_paths"):
        _ = simulate(HARMONIC, Langevin(0.25), walkers=10).paths


@pytest.mark.parametrize("problem", [ONCOMING, RING], ids=["line", "ring"])
def test_they_are_drawn(problem):
    figure = simulate(problem, Langevin(0.03), walkers=200, seed=1, keep_paths=5).plot()
    assert len(figure.axes) == 3 and len(figure.axes[2].lines) == 10


def stored_run(**options):
    problem = kramers(1).replace(absorbing="x >= 0.8 - t/50")
    options |= {
        "seed": 1,
        "max_time": 4,
        "keep_exits": True,
        "precision": "double",
        "backend": "numpy",
    }
    return simulate(problem, Langevin(0.1), **{"walkers": 20, "keep_paths": 3} | options)


def assert_same(found, expected):
    assert found.problem == expected.problem and 0 < found.unfinished < found.walkers
    np.testing.assert_allclose(found.positions, expected.positions, atol=1e-9)
    np.testing.assert_allclose(found.exits, expected.exits, atol=1e-9)
    for own, other in zip(found.paths, expected.paths, strict=True):
        np.testing.assert_allclose(np.c_[own], np.c_[other], atol=1e-9)


def test_they_are_stored_merged_and_resumed(tmp_path):
    whole = stored_run()
    whole.save(tmp_path / "run.npz")
    assert_same(fpt.load(tmp_path / "run.npz"), whole)
    assert_same(fpt.load(DATA / "paths_v2.npz"), whole)
    first = stored_run(walkers=8, checkpoint=tmp_path / "run.ckpt")
    assert_same(fpt.merge(stored_run(walkers=12, first_walker=8), first), whole)
    assert_same(stored_run(checkpoint=tmp_path / "run.ckpt"), whole)


def test_a_file_without_the_unfinished_positions_says_so(tmp_path):
    simulate(HARMONIC, Langevin(0.25), walkers=9, max_time=1, keep_exits=True).save(
        tmp_path / "new"
    )
    with np.load(tmp_path / "new") as archive:
        np.savez(
            tmp_path / "old.npz", **{k: v for k, v in archive.items() if k != "last_positions"}
        )
        assert '"format_version": 1' in str(archive["header"]) and "drift" not in str(
            archive["header"]
        )
    with pytest.raises(fpt.NoAnswerError, match="kept no positions"):
        _ = fpt.load(tmp_path / "old.npz").positions
