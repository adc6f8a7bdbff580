"""`gpu-fpt bench`: steps a second on this machine."""

from collections.abc import Iterator
from typing import Any

from gpu_fpt._backends.selection import BACKENDS
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import BackendError
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import Spheres

CASES: list[tuple[str, str, Method]] = [
    ("harmonic", "euler", Langevin(0.01, scheme="euler", bridge=False)),
    ("harmonic", "heun, bridge", Langevin(0.05)),
    ("harmonic", "lattice", Lattice(6**0.5 / 8)),
    ("double well", "euler", Langevin(0.01, scheme="euler", bridge=False)),
    ("double well", "lattice", Lattice(0.25)),
    ("square", "spheres", Spheres()),
]


def _measure(name: str, method: Method, seconds: float, **options: Any) -> dict[str, Any]:
    """Grows the ensemble until a run lasts long enough to time."""
    walkers = 256
    while True:
        result = simulate(
            paper_problem(name),
            method,
            walkers=walkers,
            seed=1,
            keep_times=False,
            progress=False,
            **options,
        )
        if result.seconds >= seconds:
            rate = result.steps * walkers / result.seconds
            return {"precision": result.precision, "walkers": walkers, "steps_per_second": rate}
        walkers = int(walkers * min(max(1.3 * seconds / result.seconds, 2), 30))


def bench(backend: str | None, seconds: float, **options: Any) -> Iterator[dict[str, Any]]:
    """One row a case, for the back end named or for each that works."""
    for candidate in [backend] if backend else BACKENDS:
        for number, (name, label, method) in enumerate(CASES):
            try:
                measured = _measure(name, method, seconds, backend=candidate, **options)
            except BackendError:
                if backend or number:
                    raise
                break
            yield {"backend": candidate, "problem": name, "method": label, **measured}
