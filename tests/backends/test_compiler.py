"""Finding a compiler, and the cache of what it builds."""

import contextlib
import importlib.util
import json
import os
import platform
import shutil
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from cases import HARMONIC, LINEAR, TABLE

import gpu_fpt as fpt
from gpu_fpt._native import compiler

ANSWER = 'extern "C" int answer() { return 42; }'
SCRIPT = f"from gpu_fpt._native import compiler; print(compiler.load({ANSWER!r}).answer())"


def start(cache, **variables):
    environment = os.environ | {"GPU_FPT_CACHE_DIR": str(cache)} | variables
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE)


@pytest.mark.slow
def test_cache_serves_concurrent_processes_and_mends_itself(tmp_path):
    assert [json.load(process.stdout) for process in [start(tmp_path) for _ in range(3)]] == [
        42
    ] * 3
    (library,) = tmp_path.iterdir()
    whole, written = library.read_bytes(), library.stat().st_mtime_ns
    assert json.load(start(tmp_path).stdout) == 42
    assert library.stat().st_mtime_ns == written
    library.write_bytes(whole[: len(whole) // 2])
    assert json.load(start(tmp_path).stdout) == 42
    assert library.stat().st_size == len(whole)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # not even root can make a folder under it
    monkeypatch.setenv("GPU_FPT_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert compiler.load(ANSWER + "// no cache").answer() == 42


@pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 flags")
def test_the_key_tells_cpus_apart_under_the_same_command(tmp_path, monkeypatch):
    wrapper = tmp_path / "cxx"
    wrapper.write_text(f'#!/bin/sh\nexec {os.environ["CXX"]} "$@" $NODE_FLAGS\n')
    wrapper.chmod(0o755)
    for flags in ("", "-mno-sse4.2"):
        assert json.load(start(tmp_path, CXX=str(wrapper), NODE_FLAGS=flags).stdout) == 42
    assert len(list(tmp_path.glob("*.so"))) == 2


def test_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(fpt.BackendError, match=r"no-such-compiler.*gpu-fpt\[compiler\]"):
        fpt.simulate(LINEAR, fpt.Lattice(0.5), walkers=10, backend="cpu")
    with pytest.warns(fpt.PerformanceWarning) as caught:
        assert fpt.simulate(LINEAR, fpt.Lattice(0.5), walkers=10).backend == "numpy"
    assert "slow numpy" in str(caught[-1].message)


def test_a_new_parameter_value_compiles_nothing():
    problem = fpt.Problem(
        potential="k*x**2", start=0, absorbing="x >= L", parameters={"k": 1, "L": 1}
    )
    fpt.simulate(problem, fpt.Lattice(0.5), walkers=10, backend="cpu")
    loaded = len(compiler._loaded)
    changed = problem.replace(parameters={"k": 0.3, "L": 1.1}, start=0.1, diffusion=2, kT=3)
    fpt.simulate(changed, fpt.Lattice(0.3), walkers=10, backend="cpu")
    assert len(compiler._loaded) == loaded


on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="x86 flags")
TOOLCHAINS = [
    pytest.param(
        "CXX",
        f"{sys.executable} -m ziglang c++",
        id="zig",
        marks=pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="no ziglang"),
    ),
    pytest.param(
        "CXX",
        "clang++",
        id="clang",
        marks=pytest.mark.skipif(not shutil.which("clang++"), reason="no clang"),
    ),
    pytest.param("GPU_FPT_CXXFLAGS", "-mno-avx512f", id="avx2", marks=on_x86),
    pytest.param("GPU_FPT_CXXFLAGS", "-march=x86-64", id="sse2", marks=on_x86),
]


@pytest.mark.slow
@pytest.mark.parametrize(("variable", "value"), TOOLCHAINS)
@pytest.mark.parametrize(
    ("problem", "method", "precision"),
    [(HARMONIC, fpt.Langevin(0.25), "single"), (TABLE, fpt.Lattice(0.11), "double")],
    ids=["heun", "table"],
)
def test_other_toolchains_give_the_same_walkers(
    problem, method, precision, variable, value, monkeypatch
):
    options = {"walkers": 200, "seed": 1, "backend": "cpu", "precision": precision}
    usual = fpt.simulate(problem, method, **options).times
    monkeypatch.setenv(variable, value)
    other = fpt.simulate(problem, method, **options).times
    # Bit for bit, unless the processor lacks fused multiplication.
    np.testing.assert_allclose(other, usual, rtol=1e-4 if value == "-march=x86-64" else 0)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="a shell script stands for the compiler")
def test_a_long_compile_says_so_and_ends_with_its_children(tmp_path):
    slow = tmp_path / "cxx"
    slow.write_text(f"#!/bin/sh\nsleep 100 &\necho $! > {tmp_path}/child\nwait\n")
    slow.chmod(0o755)
    script = (
        "import signal, gpu_fpt as fpt; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "gap = fpt.Problem(start=0, absorbing='abs(x) > 1');"
        "fpt.simulate(gap, fpt.Lattice(1), walkers=1, backend='cpu')"
    )
    environment = os.environ | {"CXX": str(slow)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, stderr=-1) as process:
        assert b"compiling" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.stderr.read()
    with contextlib.suppress(psutil.NoSuchProcess):
        assert psutil.Process(int((tmp_path / "child").read_text())).status() == "zombie"
