import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from cases import HARMONIC, LINEAR

import gpu_fpt as fpt
from gpu_fpt import Langevin, simulate

METHOD = Langevin(0.25)
# It saves after every chunk, so that a signal may well land inside a write.
ENDLESS = """
import sys, gpu_fpt as fpt
from gpu_fpt._ensemble import checkpoint
from gpu_fpt._ensemble.execution import runner
checkpoint.INTERVAL = runner.CHUNK_SECONDS = 0.01
problem = fpt.Problem(potential="x**2/2", start=0, absorbing="x >= sqrt(6)")
fpt.simulate(problem, fpt.Langevin(0.25), walkers=1e12, backend="cpu", checkpoint=sys.argv[1])
"""


def run(path, problem=HARMONIC, method=METHOD, **options):
    return simulate(
        problem, method, checkpoint=path, **{"walkers": 300, "backend": "cpu", **options}
    )


def finished(path):
    try:
        return fpt.load(path).walkers
    except (fpt.InputError, fpt.NoAnswerError):
        return 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_a_run_goes_on_after_a_signal(number, tmp_path):
    path = tmp_path / "run.npz"
    process = subprocess.Popen(
        [sys.executable, "-c", ENDLESS, path], stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    try:
        while not finished(path):
            assert process.poll() is None
            time.sleep(0.02)
        with pytest.raises(fpt.StorageError, match="in use"):
            run(path)
        process.send_signal(number)
        assert process.wait(60) != 0
    finally:
        process.kill()
    stored = fpt.load(path)
    resumed = run(path, walkers=stored.walkers + 5000)
    straight = run(None, walkers=resumed.walkers, seed=stored.seed)
    assert (resumed.seed, resumed.steps) == (stored.seed, straight.steps)
    assert (resumed.mfpt, resumed.std) == pytest.approx((straight.mfpt, straight.std), rel=1e-12)
    assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_stops_walkers_in_mid_walk(backend):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = {"walkers": 100, "seed": 1, "backend": backend, "progress": False}
    away = LINEAR.replace(potential="x")
    simulate(away, METHOD, max_time=1, **options)  # compiles
    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        with pytest.raises(KeyboardInterrupt):  # without the stop, this would take years
            simulate(away, METHOD, max_steps=2**60, **options)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_more_walkers_extend_it(tmp_path):
    first = run(tmp_path / "run.npz", keep_exits=True)
    longer = run(tmp_path / "run.npz", walkers=700, backend="auto")
    np.testing.assert_array_equal(longer.times, run(None, walkers=700, seed=first.seed).times)
    assert longer.exits.shape == (700, 1)


def test_the_sample_of_format_1_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint_v1.npz", tmp_path)
    options = {"walkers": 50, "backend": "numpy", "precision": "double"}
    np.testing.assert_allclose(
        run(path, **options).times, run(None, seed=7, **options).times, rtol=1e-9
    )


def make_newer(path):
    with np.load(path) as archive:
        members = dict(archive)
    members["header"] = np.array(
        json.dumps(json.loads(str(members["header"])) | {"format_version": 3})
    )
    np.savez(path, **members)


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (None, {"problem": HARMONIC.replace(kT=2)}, "another problem"),
        (None, {"method": Langevin(0.5)}, "another method"),
        (None, {"seed": 2}, "another seed"),
        (None, {"backend": "numpy"}, "another backend"),
        (None, {"precision": "double"}, "another precision"),
        (None, {"max_time": 5}, "another max_time"),
        (None, {"walkers": 100}, "more than were asked for"),
        (None, {"keep_exits": True}, "has not kept"),
        (lambda path: path.write_bytes(path.read_bytes()[:999]), {}, "damaged"),
        (lambda path: path.write_text("my thesis"), {}, "damaged"),
        (lambda path: fpt.load(path).save(path), {}, "saved result"),
        (make_newer, {}, "newer format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(spoil, changes, message, tmp_path):
    path = tmp_path / "run.npz"
    run(path, seed=1)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(fpt.InputError, match=message):
        run(path, **changes)
    assert path.read_bytes() == before


def test_a_full_disk_keeps_the_last_good_one(tmp_path, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "run.npz"
    run(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fpt.StorageError, match="No space"):
        run(path, walkers=600)
    assert fpt.load(path).walkers == 300 and list(tmp_path.iterdir()) == [path]


def test_an_unwritable_path_is_refused_before_the_run(tmp_path):
    with pytest.raises(fpt.InputError, match="checkpoint: cannot write"):
        run(tmp_path / "no folder" / "run.npz", walkers=1e15)


def test_a_table_whose_axis_has_gained_a_name_still_resumes(tmp_path):
    def problem(values, names=None):
        table = fpt.Profile([0, 1, 2], values, names=names)
        return fpt.Problem(potential=table, kT=1, start=0.5, absorbing="x >= 1.5")

    path, options = tmp_path / "run.npz", {"seed": 1, "backend": "numpy"}
    first = run(path, problem([0, 1, 0]), **options)
    resumed = run(path, problem([0, 1, 0], "z"), walkers=400, **options)
    np.testing.assert_array_equal(resumed.times[:300], first.times)
    with pytest.raises(fpt.InputError, match="another problem"):
        run(path, problem([0, 2, 0], "z"), walkers=400, **options)


LEAVING = fpt.Problem(drift=1, noise=1, start=1, absorbing="x <= 0")
SELDOM_LEAVING = LEAVING.replace(start=1e-3)  # one walker in 500 escapes
BALL = fpt.Problem(start=(2, 0, 0), absorbing="x**2 + y**2 + z**2 <= 1")


def without_the_key_endless(path):
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(str(members["header"]))
    del header["endless"]
    np.savez(path, **members | {"header": np.array(json.dumps(header))})


@pytest.mark.parametrize("age", [lambda path: None, without_the_key_endless], ids=["new", "old"])
@pytest.mark.parametrize(("problem", "captured"), [(LEAVING, np.exp(-2)), (BALL, 0.5)], ids=[1, 3])
def test_escapes_are_still_counted_under_a_later_max_steps(problem, captured, age, tmp_path):
    path, method = tmp_path / "run.npz", Langevin(0.05)
    run(path, problem, method, seed=1, threads=1)
    age(path)
    run(path, problem, method, walkers=600, max_steps=10**6, threads=1)
    resumed = run(path, problem, method, walkers=900, keep_paths=2, max_steps=10**7, threads=1)
    straight = run(None, problem, method, walkers=900, seed=1, threads=1)
    np.testing.assert_array_equal(resumed.times, straight.times)
    assert abs(resumed.captured - captured) < 4 * resumed.captured_stderr
    np.testing.assert_array_equal(run(path, problem, method, walkers=900).times, straight.times)


@pytest.mark.parametrize(
    ("limit", "age"), [(10**8, lambda path: None), (5000, without_the_key_endless)], ids=[1, 2]
)
def test_a_run_that_followed_its_walkers_needs_a_limit_to_go_on(limit, age, tmp_path):
    path, options = tmp_path / "run.npz", {"problem": SELDOM_LEAVING, "seed": 1}
    limited = run(path, walkers=3, max_steps=limit, **options)
    age(path)
    with pytest.raises(fpt.InputError, match="only if you give max_steps.*another path"):
        run(path, walkers=6, **options)
    assert run(path, walkers=6, max_steps=9000, **options).walkers == 6
    endless = run(tmp_path / "other.npz", first_walker=3, **options)
    with pytest.raises(fpt.InputError, match="with and without max_steps"):
        limited.merge(fpt.load(tmp_path / "other.npz"))
    assert endless.merge(run(None, walkers=3, **options)).walkers == 303


def test_the_advice_to_leave_max_steps_out_works_with_the_same_checkpoint(tmp_path):
    path, options = tmp_path / "run.npz", {"problem": LEAVING.replace(start=9), "seed": 1}
    with pytest.raises(fpt.NoAnswerError, match="leave max_steps out"):
        run(path, max_steps=1000, **options)
    assert run(path, **options).escaped == 300
    assert run(path, walkers=400, max_steps=10**6, **options).escaped == 400


def test_max_steps_is_free_to_change_where_no_walker_escapes(tmp_path):
    limited = run(tmp_path / "run.npz", seed=1, max_steps=10**5)
    assert limited.merge(run(None, seed=2)).walkers == 600
    resumed = run(tmp_path / "run.npz", walkers=400)
    np.testing.assert_array_equal(resumed.times, run(None, walkers=400, seed=1).times)
