import os
import shutil
import tempfile

import pytest
from device import standin
from hypothesis import HealthCheck, settings

from gpu_fpt import BackendError
from gpu_fpt._backends import cuda

settings.register_profile(
    "quick", derandomize=True, max_examples=40, deadline=None, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("quick")


def pytest_configure(config):
    """Workers and subprocesses inherit these."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # One named compiler, so that the fall-back to another cannot hide a kernel that fails.
    if compiler := shutil.which("g++") or shutil.which("clang++"):
        os.environ.setdefault("CXX", compiler)
    if "GPU_FPT_CACHE_DIR" not in os.environ:
        os.environ["GPU_FPT_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="gpu-fpt-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


QUICK = [
    "formulas/",
    "regions/",
    "system/",
    "model/",
    "test_layers",
    "test_contract",
    "test_solve.",
]


def pytest_collection_modifyitems(items):
    for item in items:
        is_listed = any(part in item.nodeid.split("::")[0] for part in QUICK)
        if is_listed and not item.get_closest_marker("slow"):
            item.add_marker("quick")


@pytest.fixture
def machine():
    """One stand-in GPU."""
    with standin.installed() as installed:
        yield installed


def _provide(request):
    if request.param == "gpu":
        try:
            cuda.device_count()
        except BackendError:
            pytest.skip("there is no CUDA device")
    if request.param == "standin":
        request.getfixturevalue("machine")
    return "cuda" if request.param in ("gpu", "standin") else request.param


COMPILED = ["cpu", "standin", pytest.param("gpu", marks=pytest.mark.gpu)]


@pytest.fixture(params=["numpy", *COMPILED])
def backend(request):
    """Every back end: "cuda" both through the stand-in and, if there is one, on a device."""
    return _provide(request)


@pytest.fixture(params=COMPILED)
def compiled_backend(request):
    return _provide(request)
