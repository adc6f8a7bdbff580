"""Everyday calls, which `bench` times from the problem's formulas to the answer.

Each takes a factor near 1 for one of its parameters, as a user who fits a model would change it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._estimate.estimate import estimate
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.problem import Problem
from gpu_fpt._solve.driver import solve
from gpu_fpt._study.sweep import sweep

_DT = 0.1
_RESPONSE_TIMES = np.arange(1, 200) / 100


class WorkDone(NamedTuple):
    """What a call ran."""

    precision: str
    walkers: int
    steps: float


class WholeCall(NamedTuple):
    """A call, and the back ends on which it is timed. `run` takes the factor and the options."""

    problem: str
    label: str
    run: Callable[..., WorkDone]
    backends: tuple[str, ...] = ("cpu", "cuda", "numpy")


def harmonic(factor: float) -> Problem:
    """Returns the harmonic problem of Adib's paper, with its stiffness as a parameter."""
    return Problem(
        potential="k*x**2/2", parameters={"k": factor}, start=0, absorbing="x >= sqrt(6)"
    )


def high_barrier(factor: float) -> Problem:
    """Returns a double well with a barrier of about 30 kT."""
    return Problem(
        potential="h*(x**2 - 1)**2", parameters={"h": 30 * factor}, start=-1, absorbing="x >= 1"
    )


def simulate_few(factor: float, **options: Any) -> WorkDone:
    """Simulates 1,000 walkers."""
    result = simulate(harmonic(factor), Langevin(_DT), walkers=1000, **options)
    return WorkDone(result.precision, result.walkers, result.steps * result.walkers)


def sweep_values(factor: float, **options: Any) -> WorkDone:
    """Sweeps over 100 values, with 1,000 walkers for each."""
    values = factor * np.linspace(0.9, 1.1, 100)
    curve = sweep(harmonic(factor), Langevin(_DT), over={"k": values}, walkers=1000, **options)
    return WorkDone(curve.precision, 1000 * len(values), 1000 * float(curve.mfpt.sum()) / _DT)


def estimate_harmonic(factor: float, *, rtol: float, **options: Any) -> WorkDone:
    """Estimates a mean by direct sampling."""
    answer = estimate(harmonic(factor), rtol=rtol, **options)
    return WorkDone(answer.precision, answer.walkers, answer._steps)


def estimate_barrier(factor: float, *, rtol: float, **options: Any) -> WorkDone:
    """Estimates a mean with the weighted ensemble."""
    answer = estimate(high_barrier(factor), rtol=rtol, rare=True, **options)
    return WorkDone(answer.precision, answer.walkers, answer._steps)


def solve_densities(factor: float, *, drift: str, bound: str, **_: Any) -> WorkDone:
    """Solves for the response-time densities of a decision model.

    It runs no walkers and uses one thread, so no option of a back end applies.
    """
    targets = {"up": f"x >= {bound}", "down": f"x <= -{bound}"}
    problem = Problem(
        drift=drift, noise=1, start=0, parameters={"v": 1.2 * factor}, absorbing=targets
    )
    solution = solve(problem, rtol=1e-3, progress=False)
    for name in targets:
        solution.pdf(_RESPONSE_TIMES, name)
    return WorkDone("double", 0, 0)


constant_drift = partial(solve_densities, drift="v", bound="1")
collapsing_bounds = partial(solve_densities, drift="v - 0.5*x", bound="exp(-t)")
_COMPILED = ("cpu", "cuda")
WHOLE_CALLS = [
    WholeCall("harmonic", "simulate, 1,000 walkers", simulate_few),
    WholeCall("harmonic", "estimate to 1%", partial(estimate_harmonic, rtol=0.01)),
    WholeCall("harmonic", "estimate to 0.2%", partial(estimate_harmonic, rtol=2e-3), _COMPILED),
    WholeCall("harmonic", "sweep, 100 values", sweep_values, _COMPILED),
    WholeCall("30 kT barrier", "estimate to 5%", partial(estimate_barrier, rtol=0.05), _COMPILED),
    WholeCall("constant drift", "solve, densities", constant_drift, ("cpu",)),
    WholeCall("collapsing bounds", "solve, densities", collapsing_bounds, ("cpu",)),
]
