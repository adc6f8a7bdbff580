"""Drift and noise, and the distribution from `solve`. Usage: equations.py [SECTION ...]"""

import itertools
import math
import time

import numpy as np
import peers
from report import row, run_sections
from scipy.integrate import solve_ivp
from scipy.stats import norm
from speed import RNG, euler, ours, race

import gpu_fpt as fpt

DECISION = fpt.Problem(
    drift="v - 0.5*x",
    noise=1,
    start=0,
    parameters={"v": 1.2},
    absorbing={"up": "x >= exp(-t)", "down": "x <= -exp(-t)"},
)
TIMES = np.arange(1, 200) / 100
_CALLS_MADE = itertools.count()


def best_of(count, call):
    seconds = []
    for turn in range(count):
        began = time.process_time()
        found = call(turn)
        seconds.append(time.process_time() - began)
    return found, min(seconds)


def spectral_cdfs(count=200, began=4e-3):
    """By Chebyshev collocation in x over the bound, from the free Gaussian at an early time."""
    y = np.cos(np.pi * np.arange(count + 1) / count)
    weights = (-1.0) ** np.arange(count + 1) * np.r_[2, np.ones(count - 1), 2]
    slope = np.outer(weights, 1 / weights) / (y[:, None] - y + np.eye(count + 1))
    slope -= np.diag(slope.sum(axis=1))
    bend, y = (slope @ slope)[1:-1, 1:-1], y[1:-1]

    def generator(t, _=None):
        matrix, spread = np.zeros((count + 1, count + 1)), math.exp(2 * t) / 2
        matrix[:-2, :-2] = spread * bend - slope[1:-1, 1:-1] * (1.2 * math.exp(t) + 0.5 * y)
        matrix[-2:, :-2] = spread * np.array([-slope[0, 1:-1], slope[-1, 1:-1]])
        return matrix

    bound = math.exp(-began)
    first = norm.pdf(y, -2.4 * math.expm1(-began / 2) / bound, (1 - bound) ** 0.5 / bound)
    return solve_ivp(
        lambda t, state: generator(t) @ state, (began, TIMES[-1]), np.r_[first, 0, 0],
        "Radau", TIMES, jac=generator, rtol=1e-9, atol=1e-11,
    ).y[-2:]  # fmt: skip


def pyddm():
    """The error is the largest of each bound's cdf. Each call has a new value of the drift."""

    def own(rtol):
        def call(_):
            problem = DECISION.replace(parameters={"v": 1.2 + 1e-12 * next(_CALLS_MADE)})
            solution = fpt.solve(problem, rtol=rtol, progress=False)
            cdfs = np.array([solution.cdf(TIMES, name) for name in problem.targets])
            return cdfs, solution.distribution_error

        return best_of(15, call)

    exact = spectral_cdfs()
    row("solver", "setting", "error", "stated error", "seconds")
    for rtol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        (found, stated), seconds = own(rtol)
        row("solve", f"rtol {rtol:g}", np.abs(found - exact).max(), stated, seconds)
    for dt, dx in ((5e-3, 5e-3), (1e-3, 5e-3), (2e-4, 2.5e-3), (1e-4, 1e-3), (1e-5, 1e-3)):
        repeats = 15 if dt >= 1e-3 else 2
        found, seconds = best_of(repeats, lambda _, dt=dt, dx=dx: peers.pyddm_cdfs(dt, dx, TIMES))
        row("PyDDM", f"dt {dt:g}, dx {dx:g}", np.abs(found - exact).max(), "none", seconds)


def two_bounds(t, drift, start, way):
    """The cdf and the pdf at the bound `way` of -1 and 1, with unit noise, by images."""
    drift, gap, root = way * drift, 1 - way * start, np.sqrt(t)
    far = (gap + 4 * np.arange(-20, 21))[:, None]
    pdf = far / (t * root) * norm.pdf(far / root) * np.exp(drift * gap - drift**2 * t / 2)
    cdf = 0
    for speed in (-abs(drift), abs(drift)):
        logs = drift * gap - speed * abs(far) + norm.logcdf((speed * t - abs(far)) / root)
        cdf += (np.sign(far) * np.exp(logs)).sum(axis=0)
    return cdf, pdf.sum(axis=0)


def loose():
    """A constant drift between two bounds, as it is and in a moving frame with another clock.

    The true error is measured as `distribution_error` defines it.
    """
    row("problem", "rtol", "count", "largest true error", "largest true over stated error")
    times, random = np.geomspace(1e-4, 6, 1000), np.random.default_rng(1)
    cases = random.uniform([-6, -0.95, 0, -3], [6, 0.95, 2, 3], (40, 4))
    forms = {
        "steady": ("v", "1", "0"),
        "with t": ("v*(1 + 2*c*t) + a*cos(t)", "sqrt(1 + 2*c*t)", "a*sin(t)"),
    }
    for (name, (drift, noise, shift)), rtol in itertools.product(forms.items(), (0.1, 1e-2, 1e-3)):
        errors = []
        for v, start, c, a in cases:
            values = {"v": v} if name == "steady" else {"v": v, "c": c, "a": a}
            bounds = {"up": f"x >= {shift} + 1", "down": f"x <= {shift} - 1"}
            problem = fpt.Problem(
                drift=drift, noise=noise, start=start, absorbing=bounds, parameters=values
            )
            solution, c = fpt.solve(problem, rtol=rtol, progress=False), values.get("c", 0)
            ages, pace = times + c * times**2, 1 + 2 * c * times
            cdfs, pdfs = np.stack([two_bounds(ages, v, start, way) for way in (1, -1)], axis=1)
            misses = []
            for read, exact in ((solution.cdf, cdfs), (solution.pdf, pdfs * pace)):
                least = 0.01 * (exact.max() if read == solution.pdf else 1)
                for target, own in zip(bounds, exact, strict=True):
                    misses.append(np.abs(read(times, target) - own).max() / max(own.max(), least))
            errors.append((max(misses), max(misses) / solution.distribution_error))
        row(name, rtol, len(errors), *np.max(errors, axis=0))


def inertia():
    problem = fpt.Problem(
        coordinates=["x", "v"],
        drift=["v", "12*x*(1 - x**2) - v"],
        noise=[0, math.sqrt(2)],
        start=(-1, 0),
        absorbing="x >= 0.8",
    )
    row("an inertial step", "Numba, ns", "single, ns", "ratio")
    for method in (euler(0.002), fpt.Langevin(0.01)):
        loop = peers.numba_inertial(method.scheme == "heun")
        peer, own = race(lambda n, f=loop, dt=method.dt: f(n, dt, RNG), ours(problem, method))
        row(method.scheme, peer, own, peer / own)


def distributions():
    row("problem", "the mean, s", "then the distribution, s", "its stated error")
    well = "30*(x**2 - 1)**2"
    for name, problem in {
        "30 kT in 1-D": fpt.Problem(potential=well, start=-1, absorbing="x >= 1"),
        "30 kT in 2-D": fpt.Problem(
            potential=f"{well} + 5*y**2", start=(-1, 0), absorbing="x >= 1"
        ),
        "square": fpt.Problem(start=(0, 0), absorbing="max(abs(x), abs(y)) >= 1"),
    }.items():
        solution, first = best_of(2, lambda _, p=problem: fpt.solve(p.replace(), progress=False))
        error, second = best_of(1, lambda _, s=solution: s.distribution_error)
        row(name, first, second, error)


if __name__ == "__main__":
    run_sections(pyddm, loose, inertia, distributions)
