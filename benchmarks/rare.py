"""High barriers by the weighted ensemble. Usage: rare.py [SECTION ...]"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._weighted_ensemble.executor import IterationExecutor

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from barriers import BARRIERS, INERTIAL, rotated, squares


def weighted(problem, along, seed, rtol=0.05, **options):
    """A 1-D problem would get exact rates, unless the weighted ensemble is asked for."""
    fresh, rare = problem.replace(), problem.dimension == 1 or "auto"
    options |= {"along": along, "rare": rare, "backend": "cpu", "progress": False}
    return fpt.estimate(fresh, rtol=rtol, seed=seed, **options)


def plain_step(problem, method):
    """In seconds, on all cores."""
    options = {"walkers": 2e5 // problem.dimension, "max_time": 2000 * method.dt, "seed": 1}
    runs = [
        fpt.simulate(problem, method, backend="cpu", progress=False, **options) for _ in range(3)
    ]
    return min(run.seconds / (run.steps * run.walkers) for run in runs)


def cases():
    yield from BARRIERS.items()
    for name in ("slow axis", "three holes", "Müller and Brown"):
        problem, _, exact = BARRIERS[name]
        yield f"{name}, in 20-D", (*rotated(problem), exact)


def table():
    """Three seeds. The first also compiles, unless the kernel is in the cache."""
    row("case", "seconds, median", "plain steps: median, most", "held", "rate against simulate")
    original, crews = IterationExecutor.__init__, []
    IterationExecutor.__init__ = lambda self, *given: (crews.append(self), original(self, *given))[
        1
    ]
    for name, (problem, along, exact) in cases():
        answers = [weighted(problem, along, seed) for seed in (1, 2, 3)]
        assert all(answer.converged and answer.rare for answer in answers)
        step, seconds = plain_step(problem, answers[0].method), [a.seconds for a in answers]
        costs = f"{np.median(seconds) / step:.1e}, {max(seconds) / step:.1e}"
        held = sum(abs(answer.mfpt - exact) <= answer.error for answer in answers)
        row(name, np.median(seconds), costs, held, step * crews[-1].steps / crews[-1].seconds)
    IterationExecutor.__init__ = original


def doubling():
    potential = f"h*(x0**2 - 1)**2 + ({squares(10, 1)})/2"
    well = fpt.Problem(
        potential=potential, parameters={"h": 15}, start=[-1] + [0] * 9, absorbing="x0 >= 1"
    )
    weighted(well, None, 0, 0.3)
    low, high = (
        np.mean([weighted(well.replace(parameters={"h": h}), None, s).seconds for s in (1, 2, 3)])
        for h in (15, 30)
    )
    row("a 10-D double well: seconds at 15 kT, at 30 kT, ratio", low, high, high / low)


def _miss(name, seed):
    problem, along, exact = BARRIERS[name]
    answer = fpt.estimate(
        problem, rtol=0.12, seed=seed, along=along, rare=True, threads=1, progress=False
    )
    return answer.mfpt / exact - 1, answer.error / exact


def coverage():
    row("case", "of 100 seeds, held", "mean miss", "its standard error", "mean error")
    with ProcessPoolExecutor() as executor:
        for name in ("well", "three holes", "30-D ball", "two sides, 10-D"):
            misses, errors = np.array(list(executor.map(_miss, [name] * 100, range(100)))).T
            held = int((np.abs(misses) <= errors).sum())
            row(name, held, misses.mean(), misses.std() / 10, errors.mean())


def friction():
    """With inertia: on the energy, and on bins in place and speed, which settle slowly."""
    row("case", "along", "time_budget", "mean over the truth", "error over the truth", "held")
    warnings.simplefilter("ignore", fpt.AccuracyWarning)
    for name, (problem, exact) in INERTIAL.items():
        for along in (None, ["x", "v"]):
            for budget in (3, 45):
                answer = fpt.estimate(
                    problem,
                    rtol=0.1,
                    seed=1,
                    along=along,
                    rare=True,
                    time_budget=budget,
                    progress=False,
                )
                held = abs(answer.mfpt - exact) <= answer.error
                row(name, str(along), budget, answer.mfpt / exact, answer.error / exact, held)


def westpa():
    """One core each. Its time is scaled to the same error."""
    import westpa_peer

    problem, along, exact = BARRIERS["well"]
    weighted(problem, along, 0, 0.3)
    began = time.perf_counter()
    error = np.mean([weighted(problem, along, s, threads=1).error / exact for s in (1, 2, 3)])
    own = (time.perf_counter() - began) / 3
    mean, spread, seconds = westpa_peer.run(1700)
    scaled = seconds * (spread / error) ** 2
    row("WESTPA: its mean over the truth", "its error", "seconds", "scaled", "ours", "ratio")
    row(mean / exact, spread, seconds, scaled, own, scaled / own)


if __name__ == "__main__":
    run_sections(table, doubling, coverage, friction, westpa)
