"""Parameters that differ from walker to walker, and sweeps."""

import csv
import gc
import itertools
import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import quad
from scipy.special import erfcx

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem, Spheres, simulate, sweep
from gpu_fpt._backends.engine import Request, Watch
from gpu_fpt._backends.selection import make_engines
from gpu_fpt._backends.summary import COUNTERS, ByValue
from gpu_fpt._ensemble.execution import runner

GAP = Problem(
    force="f", parameters={"f": 1}, start=0.3, absorbing={"back": "x <= 0", "through": "x >= 1"}
)
FORCES = np.array([-3.0, 0.5, 4.0])


def through(f, start=0.3):
    return np.expm1(-f * start) / np.expm1(-f)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Langevin(0.01), Lattice(0.13)], ids=str)
def test_each_walker_is_that_of_its_own_values(method, backend):
    problem = Problem(
        potential="k*x**2 + cos(y)",
        diffusion="d*(1 + x**2)",
        parameters={"k": [1, 0, -2], "d": [1, 2], "a": [0.6, 0.9, 0.7], "w": 0.45},
        periodic={"y": (0, 2 * math.pi)},
        start=[(0, 0), (0.1, 3), (0.2, 6), (0.3, 1)],
        absorbing="x >= a",
        reflecting="x <= -w*d",
    )
    options = {"seed": 1, "precision": "double"}
    times = simulate(problem, method, walkers=60, backend=backend, **options).times
    for row in (0, 1, 5):
        values = {name: np.resize(v, 6)[row] for name, v in problem.parameters.items()}
        alone = simulate(
            problem.replace(parameters=values), method, walkers=60, backend="numpy", **options
        )
        np.testing.assert_allclose(times[row::6], alone.times[row::6], rtol=1e-7)


def test_a_sweep_is_right_at_each_value(backend):
    curve = sweep(GAP, Langevin(0.01), over={"f": FORCES}, walkers=10_000, seed=1, backend=backend)
    assert (np.abs(curve.mfpt - (through(FORCES) - 0.3) / FORCES) < 4 * curve.stderr).all()
    for fraction, exact in zip(curve.splitting["through"], through(FORCES), strict=True):
        assert abs(fraction - exact) < 4 * math.sqrt(exact * (1 - exact) / 10_000)


def test_only_each_values_statistics_leave_the_device(machine):
    sweep(GAP, Langevin(0.01), over={"f": FORCES}, walkers=30_000, seed=1, backend="cuda")
    assert machine.bytes_to_host < 4 * COUNTERS + 20_000 < 10 * 30_000


@pytest.mark.parametrize("each", [2, 7, 333, 5000])
def test_the_device_reduces_as_the_host_does(each, compiled_backend):
    """The chunk begins and ends inside a value, and some of its walkers are unfinished."""
    varied = GAP.replace(parameters={"f": FORCES})
    engine = make_engines(Langevin(0.01)._plan(varied._system, np.float32), compiled_backend)[1][0]
    request = Request(1, 4001, 6000, 10**6, 0.4, True, walkers_per_value=each)
    batch = engine.run(request, Watch())
    host = ByValue.of_times(request.first, each, batch.times, batch.outcomes, batch.summary)
    numbers = np.arange(4001, 10_001) // each - host.first
    endings = np.zeros_like(host.endings)
    np.add.at(endings, (numbers, batch.outcomes + 3), 1)
    assert batch.summary.unfinished and len(batch.by_value) == (compiled_backend == "cuda")
    for own in (host, *batch.by_value):
        assert own.first == 4001 // each
        np.testing.assert_array_equal(own.endings, endings)
        for value in np.flatnonzero(endings[:, 2] == 0):
            times = batch.times[numbers == value]
            moments = len(times), times.mean(), len(times) * times.var()
            assert own.moments[:, value] == pytest.approx(moments, rel=1e-9, abs=1e-15)
            assert own.longest[value] == times.max()


def test_a_sweep_is_the_same_in_pieces_that_fit_the_device(machine):
    options = {"over": {"f": np.linspace(0, 1, 1001)}, "walkers": 21, "seed": 1, "backend": "cuda"}
    whole, machine.memory = sweep(GAP, Langevin(0.01), **options), 1_000_000
    gc.collect()
    machine.launches.clear()
    pieces = sweep(GAP, Langevin(0.01), **options)
    assert [name for _, name, _ in machine.launches].count("fpt_summarise") > 2
    np.testing.assert_allclose([pieces.mfpt, pieces.stderr], [whole.mfpt, whole.stderr], rtol=1e-12)
    np.testing.assert_array_equal(pieces.splitting["through"], whole.splitting["through"])


def test_runs_of_their_own_share_a_gpu(machine):
    options = {"over": {"start": [0.2, 0.4, 0.6]}, "walkers": 10, "seed": 1, "precision": "double"}
    expected = sweep(GAP, Langevin(0.01), backend="numpy", **options)
    all_in_a_launch = threading.Barrier(3, timeout=60)
    machine.after_launch = lambda name, _: name == "fpt_summarise" and all_in_a_launch.wait()
    found = sweep(GAP, Langevin(0.01), backend="cuda", **options)
    np.testing.assert_allclose([found.mfpt, found.stderr], [expected.mfpt, expected.stderr])


def test_a_thousand_values_take_one_run(machine):
    sweep(GAP, Langevin(0.01), over={"f": np.linspace(0, 1, 1000)}, walkers=20, backend="cuda")
    assert [name for _, name, _ in machine.launches].count("fpt_summarise") == 1


def test_every_value_meets_every_start_however_the_chunks_fall(monkeypatch):
    problem, options = GAP.replace(start=[[0.1], [0.5], [0.9]]), {"seed": 1, "precision": "double"}
    monkeypatch.setattr(runner, "_next_size", lambda *_: 77)
    with ThreadPoolExecutor(2) as executor:
        curve = sweep(
            problem, Langevin(0.01), over={"f": FORCES}, walkers=600, executor=executor, **options
        )
    for i, f in enumerate(FORCES):
        own = problem.replace(parameters={"f": f})
        alone = simulate(
            own, Langevin(0.01), walkers=600, first_walker=600 * i, backend="numpy", **options
        )
        found = (curve.mfpt[i], curve.stderr[i], curve.splitting["back"][i])
        assert found == pytest.approx((alone.mfpt, alone.stderr, alone.splitting["back"]))


@pytest.mark.parametrize(
    ("method", "over"), [(Spheres(), {"f": FORCES}), (Langevin(0.01), {"kT": 1 / FORCES[1:]})]
)
def test_what_cannot_share_a_run_takes_one_each(method, over):
    curve, forces = (
        sweep(GAP, method, over=over, walkers=5000, seed=1),
        FORCES[-len(*over.values()) :],
    )
    assert (np.abs(curve.mfpt - (through(forces) - 0.3) / forces) < 4 * curve.stderr).all()


def test_a_value_with_unfinished_walkers_has_no_mean(tmp_path):
    problem = GAP.replace(absorbing={"=cmd()": "x <= 0", "through": "x >= 1"})
    with pytest.warns(
        fpt.AccuracyWarning, match=r"at 1 of the values \(the first is f = 0\), .* unfinished"
    ):
        curve = sweep(
            problem, Langevin(0.01), over={"f": [90, 0]}, walkers=99, seed=1, max_time=0.1
        )
    assert curve.mfpt[0] < 0.01 and np.isnan(curve.mfpt[1]) and curve.unfinished[1] > 0
    assert json.loads(json.dumps(curve.to_dict()))["mfpt"][1] is None and "none" in repr(curve)
    curve.to_csv(tmp_path / "curve.csv")
    rows = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))
    assert [float(row["P(=cmd())"]) for row in rows] == curve.splitting["=cmd()"].tolist()
    assert [len(ax.lines) for ax in curve.plot().axes] == [1, 2]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"g": [1]}, "unknown key 'g'"),
        ({"f": []}, "flat array"),
        ({"f": [1, math.nan]}, "finite"),
        ({"f": [1, 2], "kT": [1]}, "same length"),
        ([1, 2], "must be a dict"),
        ({"L": [1, 2, 0.2, 3, 0.1]}, "entry 2 of the parameters.* inside the target"),
    ],
)
def test_refusals(over, message):
    problem = GAP.replace(absorbing="abs(x) >= L", parameters={"L": 1})
    with pytest.raises(fpt.InputError, match=message):
        sweep(problem, Langevin(0.01), over=over, walkers=10)


DRIFTING = Problem(drift="v", noise=1, start=1, absorbing="x <= 0", parameters={"v": -1})


def test_only_some_values_let_walkers_escape():
    with pytest.warns(
        fpt.AccuracyWarning, match=r"at 1 of the values \(the first is v = 1\), .* escaped"
    ):
        curve = sweep(DRIFTING, Langevin(0.01), over={"v": [-1, 1]}, walkers=5000, seed=1)
    assert abs(curve.mfpt[0] - 1) < 4 * curve.stderr[0] and np.isnan(curve.mfpt[1])
    assert (
        abs(curve.splitting["target"][1] - math.exp(-2)) < 4 * curve.splitting_stderr["target"][1]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*walkers escaped for good")
@pytest.mark.parametrize(
    ("problem", "values"),
    [
        (DRIFTING, [1, 1.1, -1, -2, -3, 1.2, 1.1, 1, 0.5]),
        # The least, middle and greatest value hide those that escape, or escape the slowest.
        (DRIFTING.replace(drift="-cos(v)"), [0, 3, 6, 9, 12]),
        (DRIFTING.replace(drift="0.1 + 9*(v - 1)**2"), [0, 1, 2, 3, 4]),
        (DRIFTING.replace(drift=1, absorbing="x <= 0 or v*x >= 9"), [3, 2, -1, 4, 5]),
        (
            Problem(
                force=["-v*x", "-v*y", "-v*z"],
                start=(2, 0, 0),
                absorbing="x**2 + y**2 + z**2 <= 1",
                parameters={"v": 1},
            ),
            [1, 0, 2, 3, 4],
        ),
    ],
    ids=["signs", "hidden escape", "hidden slow escape", "a target that goes", "by chance"],
)
def test_each_value_escapes_as_it_would_alone(problem, values):
    options = {"walkers": 100, "seed": 1, "precision": "double", "threads": 1}
    curve = sweep(problem, Langevin(0.02), over={"v": values}, **options)
    assert curve.escaped.any()
    for i, v in enumerate(values):
        own = problem.replace(parameters={"v": v})
        alone = simulate(own, Langevin(0.02), first_walker=100 * i, **options)
        assert (curve.escaped[i], curve.splitting["target"][i]) == (alone.escaped, alone.captured)
        assert alone.escaped or curve.mfpt[i] == pytest.approx(alone.mfpt)


def test_values_that_escape_alike_share_a_run(machine):
    values = np.r_[np.linspace(-3, -2, 20), np.linspace(2, 2.1, 20)]
    with pytest.warns(fpt.AccuracyWarning, match="at 20 of the values"):
        sweep(DRIFTING, Langevin(0.05), over={"v": values}, walkers=10, seed=1, backend="cuda")
    assert [name for _, name, _ in machine.launches].count("fpt_summarise") == 2


@pytest.mark.parametrize(
    "motion", [{"drift": "-x", "noise": "sqrt(2*kT)"}, {"potential": "x**2/2", "diffusion": "kT"}]
)
def test_a_parameter_named_kt(motion):
    problem = Problem(**motion, parameters={"kT": 1}, start=0, absorbing="x >= 1")
    curve = sweep(problem, Langevin(0.01), over={"kT": [0.5, 1, 2]}, walkers=5000, seed=1)
    # Siegert's formula for the Ornstein-Uhlenbeck process.
    exact = [math.pi**0.5 * quad(erfcx, -((2 * kT) ** -0.5), 0)[0] for kT in curve.over["kT"]]
    assert (np.abs(curve.mfpt - exact) < 4 * curve.stderr).all()


@pytest.mark.parametrize(
    "values",
    [
        range(10**9),
        range(10**30),
        [range(10**5)] * 10**5,
        np.broadcast_to(1.0, 10**11),
        np.meshgrid(np.arange(1e5), np.arange(1e5), copy=False)[0].flat,
        itertools.count(),
        itertools.product(range(10**4), repeat=3),
    ],
    ids=range(7),
)
def test_too_many_values_are_refused_unbuilt(values):
    with pytest.raises(fpt.InputError, match=r"over\['f'\].*10,000,000"):
        sweep(GAP, Langevin(0.01), over={"f": values}, walkers=10)


def test_a_study_of_endless_methods_is_refused():
    with pytest.raises(fpt.InputError, match="limit of 10,000"):
        fpt.study(GAP, (Langevin(1 / n) for n in itertools.count(1)), walkers=10)
