"""The real host code of the cuda back end, through the stand-in; and the stand-in itself."""

import gc
import inspect
import os
import re
import runpy
import subprocess
import sys
import threading
import time
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pytest
from cases import HARMONIC, LINEAR, ROOT6
from device import nvrtc, standin

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, simulate
from gpu_fpt._backends import cuda
from gpu_fpt._backends.compilation import source
from gpu_fpt._backends.cuda import limits, programs, queue, streams
from gpu_fpt._backends.cuda.errors import explained
from gpu_fpt._backends.engine import FINISHED, OVERRUN, Overrun, Request, Stopped, Watch
from gpu_fpt._backends.numpy_engine import NumpyEngine
from gpu_fpt._backends.selection import make_engines
from gpu_fpt._backends.summary import COUNTERS
from gpu_fpt._ensemble.execution import runner
from gpu_fpt._threads import in_thread

COARSE = Lattice(ROOT6 / 2)


class CompileException(Exception):
    """Has the name of CuPy's."""


def walks(machine):
    return [launch for launch in machine.launches if launch[1] == "fpt_walk"]


@pytest.mark.parametrize("method", [COARSE, Langevin(0.25)], ids=str)
def test_walkers_that_span_many_launches(method, machine, monkeypatch):
    whole = simulate(HARMONIC, method, walkers=300, seed=1, backend="cuda")
    monkeypatch.setattr(limits, "LAUNCH_SECONDS", 0)  # one turn a launch
    machine.launches.clear()
    pieces = simulate(HARMONIC, method, walkers=300, seed=1, backend="cuda")
    assert len(walks(machine)) > 100
    np.testing.assert_array_equal(pieces.times, whole.times)
    assert pieces.steps == whole.steps


@pytest.mark.parametrize("walkers", [1, 5, 127, 129])
def test_ensembles_around_the_size_of_a_block(walkers, machine):
    own, numpy = (
        simulate(HARMONIC, COARSE, walkers=walkers, seed=1, backend=name, precision="double")
        for name in ("cuda", "numpy")
    )
    np.testing.assert_allclose(own.times, numpy.times, rtol=1e-12)


def test_warps_stay_busy(machine, monkeypatch):
    assert standin.busy_fraction(machine, monkeypatch.setattr, HARMONIC, COARSE) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_they_stay_busy_between_the_shortest_chunks(devices, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 0)
    monkeypatch.setattr(standin, "HOST_THREADS", 1)
    options = {"devices": "all"} if devices > 1 else {"checkpoint": tmp_path / "run.npz"}
    with standin.installed(devices) as machine:
        assert (
            standin.busy_fraction(machine, monkeypatch.setattr, HARMONIC, COARSE, **options) > 0.9
        )
    assert sum(name == "fpt_summarise" for _, name, _ in machine.launches) > 20


def test_a_withdrawn_run_leaves_its_threads_to_the_next(machine):
    engine = cuda.CudaEngine(COARSE._plan(HARMONIC._system, np.float32), None)
    request = Request(1, 0, 600, 10**6, keep_times=True)
    expected, stopped = engine.run(request, Watch()).times, Watch()
    stopped.stop.value = 1
    with pytest.raises(Stopped):
        engine.run(Request(2, 0, 10**5, 10**6), stopped)
    np.testing.assert_array_equal(engine.run(request, Watch()).times, expected)


@pytest.mark.parametrize("taken_later", [False, True])
def test_chunks_fit_the_free_memory(taken_later, machine, monkeypatch):
    options = {"walkers": 100_000, "seed": 1, "backend": "cuda", "keep_exits": True}
    expected, machine.memory = simulate(LINEAR, Langevin(2), **options), 1_500_000
    gc.collect()
    if taken_later:
        monkeypatch.setattr(standin.Device, "mem_info", (1 << 32, 1 << 32))
    found = simulate(LINEAR, Langevin(2), **options)
    np.testing.assert_array_equal(found.times, expected.times)
    assert found.steps == expected.steps and found.exits.shape == (100_000, 1)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (standin.OutOfMemoryError("Out of memory allocating 8 bytes"), "Close other programs"),
        (RuntimeError("cudaErrorMemoryAllocation: out of memory"), "Close other programs"),
        (RuntimeError("cudaErrorLaunchTimeout: the launch timed out"), "watchdog"),
        (RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS: an illegal memory access"), "a bug in gpu-fpt"),
        (RuntimeError("cudaErrorDevicesUnavailable: devices are busy"), "Another process"),
        (RuntimeError("CUDA_ERROR_DEVICE_UNAVAILABLE: devices are busy"), "Another process"),
        (CompileException('k.cu(9): error: identifier "x" is undefined'), "NVRTC rejected"),
        (RuntimeError("CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES: too many"), "may be a bug"),
        (MemoryError("Unable to allocate 8 GiB"), "computer's own memory"),
    ],
)
def test_each_failure_has_its_own_advice(error, advice, machine):
    def fail(*_):
        raise error

    machine.after_launch = fail
    with pytest.raises(fpt.BackendError, match=advice) as caught:
        simulate(HARMONIC, COARSE, walkers=10, backend="cuda")
    assert "pip install" not in str(caught.value)


def test_an_unknown_error_in_a_run_is_not_blamed_on_the_installation(machine):
    machine.after_launch = lambda name, _: name == "fpt_summarise" and len(None)
    with pytest.raises(fpt.BackendError, match=r'TypeError.*may be a bug.*backend="cpu"') as caught:
        simulate(HARMONIC, COARSE, walkers=10, backend="cuda")
    assert "pip install" not in str(caught.value)


def test_runs_start_again_if_a_launch_loses_its_counters(machine):
    engine = cuda.CudaEngine(COARSE._plan(HARMONIC._system, np.float32), None)
    engine.shorten_launches(2)
    requests = [Request(1, 300 * n, 300, 10**6, 9, keep_times=True) for n in range(3)]
    expected, failed = [engine.run(request, Watch()) for request in requests], []

    def fail_once_with_all_open(name, arguments):
        if name == "fpt_walk" and not failed:
            while len(engine._queue._tickets) < len(requests):
                time.sleep(0.001)
            if arguments[5] - arguments[4] == len(requests):
                failed.append(name)
                raise MemoryError

    machine.after_launch = fail_once_with_all_open
    futures = [in_thread(partial(engine.run, request, Watch())) for request in requests]
    for future, batch in zip(futures, expected, strict=True):
        np.testing.assert_array_equal(future.result().times, batch.times)
        assert future.result().summary.steps == batch.summary.steps
    assert failed


def test_work_in_a_kept_thread_cannot_be_cancelled():
    release = threading.Event()
    future = in_thread(release.wait)
    was_cancelled = future.cancel()
    release.set()
    assert not was_cancelled and future.result() and in_thread(int).result(timeout=30) == 0


@pytest.mark.parametrize(
    "text", ['cannot open source file "crt/host_defines.h"', "invalid value for --gpu-architecture"]
)
def test_a_compiler_that_is_badly_installed_is_no_bug_of_ours(text):
    with pytest.raises(fpt.BackendError, match="pip install"), explained("compile"):
        raise CompileException(text)


def test_a_new_plan_of_a_known_kernel_takes_few_calls(machine, monkeypatch):
    def run(stiffness):
        problem = fpt.Problem(
            potential="k*x**2/2", parameters={"k": stiffness}, start=0, absorbing="x >= 2"
        )
        # Few, as the stand-in's first thread takes all the walkers that it has turns for.
        simulate(problem, Langevin(0.1), walkers=20, seed=1, backend="cuda", keep_times=False)

    run(1)
    machine.calls.clear()
    machine.launches.clear()
    start, started = threading.Thread.start, []
    monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t.name), start(t)))
    run(1.1)
    assert "gpu-fpt" not in started
    assert [name for _, name, _ in machine.launches] == ["fpt_walk", "fpt_summarise"]
    assert machine.calls == {"upload": 3, "fill": 2, "launch": 2, "wait": 4, "download": 3}


def test_engines_launch_side_by_side_on_streams_of_their_own(machine):
    plans = [Langevin(dt)._plan(LINEAR._system, np.float32) for dt in (0.1, 0.2, 0.3)]
    engines, request = [cuda.CudaEngine(p, None) for p in plans], Request(1, 0, 300, 10**6, 9, True)
    expected = [engine.run(request, Watch()).times for engine in engines]
    all_in_a_launch = threading.Barrier(len(engines), timeout=60)
    machine.after_launch = lambda *_: all_in_a_launch.wait()
    futures = [in_thread(partial(engine.run, request, Watch())) for engine in engines]
    np.testing.assert_array_equal([future.result().times for future in futures], expected)
    assert "default stream" not in machine.calls


def test_a_run_is_ready_before_another_thread_launches_for_it(machine, monkeypatch):
    walk = queue.Queue.walk

    def from_another_thread(*arguments):
        streams.on_device(0, "walk", partial(walk, *arguments))

    monkeypatch.setattr(queue.Queue, "walk", from_another_thread)
    assert len(simulate(HARMONIC, COARSE, walkers=9, backend="cuda", keep_paths=2).paths) == 2
    monkeypatch.setattr(streams, "wait", lambda cupy: None)
    with pytest.raises(fpt.BackendError, match="another thread's stream"):
        simulate(HARMONIC, COARSE, walkers=9, backend="cuda")


def test_finished_chunks_free_their_memory_behind_an_unfinished_one(machine):
    engine = cuda.CudaEngine(Langevin(2)._plan(LINEAR._system, np.float32), None)
    request = Request(1, 0, 20_000, 10**6)
    engine.run(request, Watch())
    # A ticket whose walkers are all claimed, and never finish.
    claimed = np.array([request.count, 0, 0, 0], np.uint64)
    engine._queue._tickets.append(queue._Ticket(request.packed(engine.plan), [None] * 4, claimed))
    held = machine.held
    for _ in range(5):
        engine.run(request, Watch())
    assert len(engine._queue._tickets) == 6 and machine.held == held < 10 * request.count


def test_an_overrun_is_seen_if_another_threads_launch_ends_the_run():
    class EndsAfterACheck(Watch):
        def check(self):
            super().check()
            self.counters[[FINISHED, OVERRUN]] = 1

    run = Request(1, 0, 1, 10).packed(COARSE._plan(HARMONIC._system, np.float32))
    idle = queue.Queue(lambda tickets, *_: tickets, 1, 1, threading.Lock())
    with pytest.raises(Overrun):
        idle.walk(run, [None] * 4, EndsAfterACheck())


def test_runs_with_other_time_limits_share_the_threads(machine):
    engine = cuda.CudaEngine(COARSE._plan(HARMONIC._system, np.float64), None)
    numpy = NumpyEngine(engine.plan)
    for max_time in (3, 40, 8):
        request = Request(1, 0, 600, 10**6, max_time, keep_times=True)
        own, expected = (where.run(request, Watch()) for where in (engine, numpy))
        np.testing.assert_allclose(own.times, expected.times, rtol=1e-12)
        assert own.summary.steps == expected.summary.steps


def test_a_large_devices_moments_are_pooled_there(machine):
    machine.multiprocessors = 200
    result = simulate(LINEAR, Langevin(2), walkers=420_000, seed=1, backend="cuda")
    assert [name for _, name, _ in machine.launches[-2:]] == ["fpt_merge"] * 2
    assert machine.bytes_to_host - 10 * 420_000 < 4 * COUNTERS + 1000
    assert (result.mfpt, result.std) == pytest.approx(
        (result.times.mean(), result.times.std(ddof=1)), rel=1e-12
    )


def test_summaries_fill_a_large_device(machine):
    machine.multiprocessors = 80
    simulate(LINEAR, Langevin(2), walkers=200_000, seed=1, backend="cuda", keep_times=False)
    assert machine.launches[-2:] == [(0, "fpt_summarise", 80 * cuda.BLOCK), (0, "fpt_merge", 128)]


@pytest.mark.skipif(not nvrtc.binding(), reason="needs CuPy")
def test_cupy_imports_without_a_home_folder(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder under it
    environment = {k: v for k, v in os.environ.items() if k != "CUPY_CACHE_DIR"}
    script = (
        "import contextlib, sys, gpu_fpt, gpu_fpt._backends.cuda as cuda\n"
        "with contextlib.suppress(gpu_fpt.BackendError): cuda.device_count()\n"
        "sys.exit('cupy' not in sys.modules)"
    )
    home = {"HOME": str(tmp_path / "file")}
    assert subprocess.run([sys.executable, "-c", script], env=environment | home).returncode == 0


def test_the_stand_in_loads_no_library_until_it_is_used(monkeypatch):
    monkeypatch.setattr("ctypes.CDLL", None)
    assert "Machine" in runpy.run_path(standin.__file__)


def test_only_summaries_come_back(machine):
    simulate(LINEAR, Langevin(2), walkers=10**6, seed=1, backend="cuda", keep_times=False)
    assert machine.bytes_to_host < 300_000


def test_two_devices_share_the_work():
    options = {"walkers": 30_000, "seed": 1, "backend": "cuda"}
    with standin.installed(devices=2) as machine:
        both = simulate(HARMONIC, COARSE, devices="all", **options)
        assert {device for device, *_ in walks(machine)} == {0, 1}
        machine.contexts.clear()
        second = simulate(HARMONIC, COARSE, devices=[1], **options)
        assert machine.contexts == {1} and machine.current == 0
        with pytest.raises(fpt.BackendError, match="no GPU 2"):
            simulate(HARMONIC, COARSE, devices=[0, 2], **options)
    np.testing.assert_array_equal(both.times, second.times)
    assert both.std == pytest.approx(second.std, rel=1e-12)


def test_constants_too_many_for_arguments_go_by_pointer(compiled_backend, monkeypatch):
    options = {"walkers": 100, "seed": 1, "backend": compiled_backend}
    by_value = simulate(HARMONIC, COARSE, **options)
    monkeypatch.setattr(source, "_ARGUMENT_BYTES", 0)
    monkeypatch.setattr(source, "_header", source._header.__wrapped__)  # without its cache
    assert "const Scalar* values" in fpt.kernel_source(HARMONIC, COARSE)
    np.testing.assert_array_equal(simulate(HARMONIC, COARSE, **options).times, by_value.times)


def test_auto_takes_a_gpu_and_warns_of_a_broken_one(machine, monkeypatch):
    assert simulate(HARMONIC, COARSE, walkers=10).backend == "cuda"

    def broken(self):
        raise OSError("libnvrtc.so: cannot open")

    monkeypatch.setattr(standin.RawKernel, "compile", broken)
    programs._programs.clear()
    with pytest.warns(fpt.PerformanceWarning, match="there is a GPU.*libnvrtc"):
        assert simulate(HARMONIC, COARSE, walkers=10).backend == "cpu"


@pytest.mark.parametrize("has_gpu", [False, True])
def test_without_cupy_auto_speaks_only_of_a_gpu_that_the_driver_sees(has_gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(cuda.devices, "_driver_sees_gpu", lambda: has_gpu)
    backend, _, notes = make_engines(COARSE._plan(HARMONIC._system, np.float32), "auto")
    assert backend == "cpu" and ["pip install" in note for note in notes] == [True] * has_gpu


def test_asking_for_a_missing_gpu_says_how_to_get_one():
    with standin.installed(devices=0), pytest.raises(fpt.BackendError, match=r"gpu-fpt\[cuda13\]"):
        simulate(HARMONIC, COARSE, walkers=10, backend="cuda")


FILL = 'extern "C" __global__ void fill(float* out, float value) { out[threadIdx.x] = value; }'


def test_the_stand_in_catches_faults(machine):
    kernel, out = standin.RawKernel(FILL, "fill"), standin.empty(4, np.float32)
    assert (out.get() != 0).all()
    kernel((1,), (4,), (out, np.float32(2)))
    assert out.get().tolist() == [2] * 4
    with pytest.raises(standin.DeviceFault, match="widths"):
        kernel((1,), (4,), (out, 2.0))
    with pytest.raises(standin.DeviceFault, match="out of bounds"):
        kernel((1,), (5,), (out, np.float32(2)))
    for host_access in (lambda: out[0], lambda: np.asarray(out)):
        with pytest.raises(TypeError):
            host_access()


def parameter_names(function):
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Cython keeps the signature in the first line of the docstring
        listed = re.search(r"\((.*)\)", function.__doc__)[1]
        return [re.split(r"[=:]", part)[0].split()[-1] for part in listed.split(",") if part]


@pytest.mark.skipif(not nvrtc.binding(), reason="needs CuPy")
def test_the_stand_in_offers_only_what_cupy_has():
    import cupy

    calls = {path: own for path, own in standin.OFFERED.items() if own is not standin.ndarray}
    calls |= {
        f"RawKernel.{name}": getattr(standin.RawKernel, name) for name in ("__call__", "compile")
    }
    for path, own in (calls | {"ndarray.get": standin.ndarray.get}).items():
        real = parameter_names(reduce(getattr, path.split("."), cupy))
        for position, parameter in enumerate(inspect.signature(own).parameters.values()):
            named_only = parameter.kind is parameter.KEYWORD_ONLY
            assert parameter.name in (real if named_only else real[position : position + 1]), path
    attributes = [
        "cuda.MemoryPool.free_bytes",
        "cuda.MemoryPool.free_all_blocks",
        *(f"cuda.Stream.ptds.{name}" for name in ("__enter__", "__exit__", "synchronize")),
        "RawKernel.kernel",
        "cuda.function.Function.ptr",
        "ndarray.data",
    ]
    attributes += [
        "cuda.MemoryPointer.ptr",
        *(f"cuda.Device.{n}" for n in ("id", "attributes", "mem_info", "use")),
    ]
    assert all(reduce(getattr, path.split("."), cupy) for path in attributes)
    assert hasattr(cupy.cuda.runtime, "cudaDevAttrMultiProcessorCount")
    assert hasattr(cupy.cuda.runtime, "cudaDevAttrKernelExecTimeout")
    assert all(flag in inspect.getsource(cupy.cuda.compiler) for flag in nvrtc.ADDED_OPTIONS[1:])


UNDER_SANITIZER = f"""
import numpy as np, gpu_fpt as fpt
from cases import CHANNEL, TABLE
from device import nvrtc, standin
from gpu_fpt._cli.comparisons import COMPARISONS
nvrtc.binding = lambda: None
with standin.installed():
    for problem, method in [(CHANNEL, fpt.Langevin(0.02)), (TABLE, fpt.Lattice(0.11))]:
        for walkers in (3, 300):
            fpt.simulate(problem, method, walkers=walkers, seed=1, backend="cuda", keep_exits=True)
    for row in COMPARISONS:
        if row.name in ("weighted ensemble", "sweep"):
            row.run("cuda")
    print("clean", flush=True)
    standin.RawKernel({FILL!r}, "fill")((1,), (5,), (standin.empty(4, np.float32), np.float32(2)))
"""


@pytest.mark.slow
def test_under_address_sanitizer():
    ask = [os.environ.get("CXX", "false"), "-print-file-name=libasan.so"]
    runtime = subprocess.run(ask, capture_output=True, text=True).stdout.strip()
    if not os.path.isabs(runtime):
        pytest.skip("needs GCC's AddressSanitizer")
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0",
        "GPU_FPT_CXXFLAGS": "-fsanitize=address -O1",
    }
    done = subprocess.run(
        [sys.executable, "-c", UNDER_SANITIZER],
        env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True,
    )  # fmt: skip
    assert done.stdout == "clean\n", done.stderr
    assert "heap-buffer-overflow" in done.stderr
