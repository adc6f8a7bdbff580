"""What every back end must do, for every case."""

import math

import numpy as np
import pytest
from cases import CASES, HARMONIC, LINEAR, ROOT6, SHELL, SQUARE, assert_mean, assert_share, euler

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, simulate
from gpu_fpt._backends.engine import Request, Watch
from gpu_fpt._backends.selection import make_engines
from gpu_fpt._ensemble.execution import runner

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@pytest.mark.slow
@every_case
def test_mean(case, compiled_backend):
    assert_case(case, compiled_backend)


@pytest.mark.parametrize("case", CASES[::4], ids=lambda case: case.name)
def test_mean_in_numpy(case):
    """It is slow, and the next test holds it to the others in every case."""
    assert_case(case, "numpy")


def assert_case(case, backend):
    walkers = 200_000 if backend == "cpu" else round(10_000 * case.variation**2)
    result = simulate(case.problem, case.method, walkers=walkers, seed=1, backend=backend)
    assert (result.backend, result.precision) == (backend, "single")
    assert_mean(result, case.mean, case.bias)
    if case.steps:  # hops spread by less than twice their mean
        assert abs(result.steps / case.steps - 1) < 4 * 2 / math.sqrt(walkers)


@pytest.mark.slow
@every_case
def test_agrees_with_numpy_walker_by_walker(case, compiled_backend):
    options = {"walkers": 100, "seed": 2**63 + 5, "precision": "double", "keep_exits": True}
    own, numpy = (
        simulate(case.problem, case.method, backend=backend, **options)
        for backend in (compiled_backend, "numpy")
    )
    np.testing.assert_allclose(own.times, numpy.times, rtol=1e-9)
    np.testing.assert_allclose(own.exits, numpy.exits, atol=1e-7)
    np.testing.assert_array_equal(own.outcomes, numpy.outcomes)
    assert (own.steps, own.force_evaluations) == (numpy.steps, numpy.force_evaluations)


@pytest.mark.parametrize("method", [Langevin(0.25), Lattice(1.1)], ids=str)
def test_times_depend_on_neither_threads_nor_chunks(method, backend, monkeypatch, tmp_path):
    def run(**options):
        return simulate(HARMONIC, method, seed=3, backend=backend, **{"walkers": 1000, **options})

    whole = run(threads=1)
    np.testing.assert_array_equal(run(threads=3).times, whole.times)
    np.testing.assert_array_equal(run(walkers=7, first_walker=993).times, whole.times[993:1000])
    monkeypatch.setattr(runner, "_next_size", lambda *_: 401)
    chunked = run(checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(chunked.times, whole.times)
    assert chunked.mfpt == pytest.approx(whole.mfpt, rel=1e-12)


def test_streamed_statistics_are_those_of_the_times(backend):
    options = {"walkers": 20_000, "seed": 4, "backend": backend}
    kept = simulate(SHELL, Langevin(0.02), **options)
    streamed = simulate(SHELL, Langevin(0.02), keep_times=False, **options)
    assert streamed.mfpt == pytest.approx(kept.times.mean(), rel=1e-12)
    assert streamed.std == pytest.approx(kept.times.std(ddof=1), rel=1e-12)
    for number, name in enumerate(SHELL.targets):
        own = kept.times[kept.outcomes == number]
        assert streamed.mfpt_by_target[name] == pytest.approx(own.mean(), rel=1e-12)
        assert streamed.stderr_by_target[name] == pytest.approx(own.std(ddof=1) / own.size**0.5)
        assert_share(own.size, 20_000, 0.5)
    t, q = np.array([0.05, 0.3, 2.0]), [0.1, 0.5, 0.99]
    np.testing.assert_allclose(streamed.survival(t), (kept.times > t[:, None]).mean(1), atol=1e-3)
    np.testing.assert_allclose(streamed.quantile(q), np.quantile(kept.times, q), rtol=8e-3)
    with pytest.raises(fpt.NoAnswerError, match="keep_times"):
        _ = streamed.times


def test_indices_pass_two_to_the_32(compiled_backend):
    def times(first, backend):
        options = {"walkers": 40, "seed": 1, "precision": "double", "first_walker": first}
        problem = LINEAR.replace(start=[[0.0], [0.2], [0.5]])
        return simulate(problem, Langevin(0.1), backend=backend, **options).times

    across = times(2**32 - 20, compiled_backend)
    np.testing.assert_allclose(across, times(2**32 - 20, "numpy"), rtol=1e-9)
    assert not np.isin(across[20:], times(0, compiled_backend)).any()


def test_seeds(backend):
    def run(seed):
        return simulate(
            LINEAR, Langevin(2), walkers=500, seed=seed, backend=backend, precision="double"
        )

    assert not np.isin(run(7).times, run(8).times).any()
    fresh = run(None)
    assert fresh.seed != run(None).seed
    np.testing.assert_array_equal(run(fresh.seed).times, fresh.times)


@pytest.mark.parametrize("method", [Langevin(0.1), euler(0.1), Lattice(0.5)], ids=str)
def test_max_time_leaves_walkers_unfinished(method, backend):
    options = {"walkers": 2000, "seed": 5, "backend": backend}
    whole = simulate(HARMONIC, method, **options)
    cut = simulate(HARMONIC, method, max_time=7.3, **options)
    late = whole.times > 7.3 * (1 + 1e-12)
    np.testing.assert_array_equal(cut.times, np.where(late, np.inf, whole.times))
    assert cut.unfinished == late.sum() > 0
    assert cut.survival(7.3) == whole.survival(7.3)
    assert cut.steps < whole.steps / 2
    with pytest.raises(fpt.NoAnswerError, match=f"{cut.unfinished} of 2000.*max_time"):
        _ = cut.mfpt
    with pytest.raises(fpt.NoAnswerError, match="only up to"):
        cut.survival(7.4)


def test_steps_and_force_evaluations_are_counted(backend):
    plain = simulate(HARMONIC, euler(0.25), walkers=300, seed=1, backend=backend)
    assert plain.force_evaluations == plain.steps == pytest.approx(plain.mfpt / 0.25)
    heun = simulate(HARMONIC, Langevin(0.25), walkers=300, seed=1, backend=backend)
    assert (
        heun.force_evaluations
        == 2 * heun.steps
        == pytest.approx(2 * np.ceil(heun.times / 0.25).mean())
    )


def test_walkers_that_never_arrive_stop_the_run(backend):
    with pytest.raises(fpt.NoAnswerError, match="max_steps = 5,001.*never"):
        simulate(
            LINEAR.replace(potential="x"),
            euler(0.1),
            walkers=500,
            seed=1,
            backend=backend,
            max_steps=5001,
        )


@pytest.mark.parametrize("method", [euler(0.1), Lattice(0.25)], ids=str)
def test_diverged_walkers_are_counted(method, backend):
    problem = Problem(force="-sqrt(x + 1)", start=0, absorbing="x >= 1")
    result = simulate(problem, method, walkers=500, seed=1, backend=backend)
    assert result.diverged == np.isinf(result.times).sum() == (result.outcomes == -2).sum() > 100
    with pytest.raises(fpt.NoAnswerError, match=f"{result.diverged} of 500 walkers diverged"):
        _ = result.mfpt
    with pytest.warns(fpt.AccuracyWarning, match="diverged"):
        assert result.survival(1e6) == pytest.approx(result.diverged / 500)


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("spacing", "target"), [(ROOT6 / 7, ROOT6), (0.1, 0.3), (1 / 3, 1), (0.1, 0.7)]
)
def test_a_site_on_the_boundary_costs_no_hop(spacing, target, precision, backend):
    # The force is so strong that every hop goes up. The far target is off the sites, so that the
    # second problem takes the path for cut links.
    for absorbing in ("x >= L", "x > L or x < -100.01"):
        problem = Problem(force="1e4", start=0, absorbing=absorbing, parameters={"L": target})
        result = simulate(
            problem, Lattice(spacing), walkers=20, seed=1, backend=backend, precision=precision
        )
        assert result.steps == round(target / spacing)


def test_the_clock_loses_nothing_on_a_long_walk(compiled_backend):
    # Every site has the same mean lifetime, so the time is the number of hops times it. A plain
    # single-precision sum would stop growing at 2**24 hops.
    problem = Problem(force="3", start=0, absorbing="x >= 15e6")
    plan = Lattice(0.75, clock="mean")._plan(problem._system, np.float32)

    batch = make_engines(plan, compiled_backend)[1][0].run(
        Request(1, 0, 1, 10**8, keep_times=True), Watch()
    )
    assert batch.summary.steps > 2**24
    assert batch.times[0] == pytest.approx(
        batch.summary.steps * 0.75 / 3 * math.tanh(1.125), rel=3e-7
    )


def test_exits_lie_on_the_targets(backend):
    result = simulate(SHELL, Langevin(0.02), walkers=500, seed=1, backend=backend, keep_exits=True)
    np.testing.assert_allclose(
        np.linalg.norm(result.exits, axis=1), 1 + 2 * result.outcomes, rtol=1e-4
    )
    result = simulate(SQUARE, Lattice(0.23), walkers=500, seed=1, backend=backend, keep_exits=True)
    np.testing.assert_allclose(np.abs(result.exits - 0.5).max(axis=1), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    "method", [Langevin(2), Lattice(0.37), Lattice(0.37, rates="exact")], ids=str
)
def test_each_walker_starts_at_its_own_row(method, backend):
    starts = np.array([-0.55, 0.1, 0.8])
    result = simulate(
        LINEAR.replace(start=starts[:, None]), method, walkers=60_000, seed=1, backend=backend
    )
    times = result.times.reshape(-1, 3)
    assert (np.abs(times.mean(axis=0) - (1 - starts)) < 4 * times.std(axis=0) / 20_000**0.5).all()
