"""`gpu-fpt check`: which back ends work here, and whether they give the right answers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._cli.comparisons import COMPARISONS, MAX_STEPS, Comparison
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import Spheres
from gpu_fpt._methods.streams import philox

# A problem, a method, and the mean that this very method must give, from noise-free theory.
CASES: list[tuple[str, Method, float]] = [
    ("harmonic", Lattice(6**0.5 / 2), 16.564141),
    ("linear", Langevin(0.5), 1.0),
    ("square", Spheres(), 0.07367135328),
]
_WALKERS, _COMPARED = 100_000, 300
_PHILOX_OF_ZERO = [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]  # published with Random123


@dataclass(frozen=True)
class Verdict:
    backend: str
    usable: bool
    reason: str
    tests: list[tuple[str, bool, str]]

    @property
    def failed(self) -> bool:
        return not all(passed for _, passed, _ in self.tests)

    def to_dict(self) -> dict[str, Any]:
        tests = [dict(zip(("name", "passed", "detail"), test, strict=True)) for test in self.tests]
        return vars(self) | {"tests": tests}

    def __str__(self) -> str:
        if not self.usable:
            return f"{self.backend}: not usable: {self.reason}"
        lines = [
            f"  {'ok    ' if ok else 'FAILED'} {name}: {detail}" for name, ok, detail in self.tests
        ]
        return "\n".join([f"{self.backend}: usable" + ", but WRONG" * self.failed, *lines])


_Finding = tuple[bool, str]  # whether a back end passed a test, and what the test found
_run = partial(simulate, seed=1, progress=False, max_steps=MAX_STEPS)


def _against_theory(name: str, method: Method, exact: float, backend: str) -> _Finding:
    result = _run(paper_problem(name), method, walkers=_WALKERS, backend=backend)
    sigmas = abs(result.mfpt - exact) / result.stderr if result.stderr else math.inf
    detail = f"mean {result.mfpt:.5g}, expected {exact:.5g}, {sigmas:.1f} standard errors apart"
    return sigmas < 4, detail


def _walker_by_walker(name: str, method: Method, backend: str) -> _Finding:
    own, numpy = (
        _run(paper_problem(name), method, walkers=_COMPARED, backend=where, precision="double")
        for where in (backend, "numpy")
    )
    return _agreement("times", float(np.abs(own.times / numpy.times - 1).max()), 1e-7)


def _difference(own: Array, expected: Array) -> float:
    """Returns the largest difference, relative to the largest of the expected numbers."""
    if own.shape != expected.shape:
        return math.inf
    return float(np.abs(own - expected).max() / (np.abs(expected).max() or 1))


def _against_numpy(comparison: Comparison, backend: str) -> _Finding:
    differences = list(map(_difference, comparison.run(backend), comparison.run("numpy")))
    return _agreement(comparison.what, float(np.max(differences)), comparison.tolerance)


def _agreement(what: str, difference: float, tolerance: float) -> _Finding:
    detail = (
        f"{what} differ from those of the numpy back end by at most {difference:.0e} (relative)"
    )
    return difference < tolerance, detail


def _generator() -> _Finding:
    words = philox(np.zeros((4, 1), np.uint32), 0)[:, 0].tolist()
    return words == _PHILOX_OF_ZERO, "Philox4x32-10 against its published answer"


def _tests(backend: str) -> Iterator[tuple[str, Callable[[], _Finding]]]:
    """Yields the name of each test of a back end, and the function that runs it."""
    for name, method, exact in CASES:
        title = f"{method.name}, {name}"
        yield title, partial(_against_theory, name, method, exact, backend)
        if backend != "numpy":
            yield f"{title}, walker by walker", partial(_walker_by_walker, name, method, backend)
    if backend == "numpy":
        yield "generator", _generator
    else:
        for comparison in COMPARISONS:
            yield comparison.name, partial(_against_numpy, comparison, backend)


def check(backend: str) -> Verdict:
    """Runs the tests on one back end. It is unusable if it cannot run the first of them."""
    tests: list[tuple[str, bool, str]] = []
    for name, test in _tests(backend):
        try:
            tests.append((name, *test()))
        except Exception as error:  # a broken kernel's numbers can upset any later code
            if isinstance(error, BackendError) and not tests:
                return Verdict(backend, False, str(error), [])
            tests.append((name, False, f"{type(error).__name__}: {error}"))
    return Verdict(backend, True, "", tests)
