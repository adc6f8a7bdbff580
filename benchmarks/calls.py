"""Whole calls, each a repeat with a new parameter value. Usage: calls.py [SECTION ...]

Everything runs on one thread. The unit is one Heun step of a large run of the harmonic problem,
which is timed in turn with the calls.
"""

import itertools
import math
import time

import numpy as np
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._cli import workloads

OPTIONS = {"backend": "cpu", "threads": 1, "progress": False}
TIMES = np.arange(1, 200) / 100
_CALLS_MADE = itertools.count(1)


def new_value(near):
    """Returns a value that no earlier call has had, within 2% of `near`."""
    return near * (1 + 0.02 * math.sin(next(_CALLS_MADE)))


def harmonic(k=1):
    return fpt.Problem(potential="k*x**2/2", parameters={"k": k}, start=0, absorbing="x >= sqrt(6)")


def seconds(call):
    """Processor time, which other programs on the machine disturb less than they do the clock."""
    began = time.process_time()
    call()
    return time.process_time() - began


def heun_step():
    began = time.process_time()
    result = fpt.simulate(harmonic(), fpt.Langevin(0.01), walkers=100_000, seed=1, **OPTIONS)
    return (time.process_time() - began) / (result.steps * result.walkers)


def report(name, call, repeats):
    call()
    heun_step()
    rounds = [(np.median([seconds(call) for _ in range(repeats)]), heun_step()) for _ in range(3)]
    spent, unit = np.min(rounds, axis=0)
    row(name, f"{1e3 * spent:.3g} ms", f"{spent / unit:.2g} steps of {1e9 * unit:.2f} ns")


def simulate():
    def call():
        fpt.simulate(harmonic(new_value(1)), fpt.Langevin(0.1), walkers=1000, **OPTIONS)

    report("simulate, harmonic, 1,000 walkers, dt = 0.1", call, 21)


def estimate():
    def call():
        fpt.estimate(harmonic(new_value(1)), rtol=0.01, seed=next(_CALLS_MADE), **OPTIONS)

    report("estimate, harmonic, to 1%", call, 9)


def densities(drift, bound):
    problem = fpt.Problem(
        drift=drift,
        noise=1,
        start=0,
        parameters={"v": new_value(1.2)},
        absorbing={"up": f"x >= {bound}", "down": f"x <= -{bound}"},
    )
    solution = fpt.solve(problem, rtol=1e-3, progress=False)
    return [solution.pdf(TIMES, name) for name in problem.targets]


def constant_drift():
    report("solve(rtol=1e-3).pdf, constant drift", lambda: densities("v", "1"), 9)


def collapsing_bounds():
    report("the same, leak and collapsing bounds", lambda: densities("v - 0.5*x", "exp(-t)"), 9)


def chain():
    start = workloads.chain(300).start

    def call():
        problem = fpt.Problem(
            potential=fpt.Particles(300, bonds="k/2*r**2"),
            parameters={"k": new_value(3)},
            start=start,
            absorbing="distance(0, 299) <= 1",
        )
        fpt.simulate(problem, fpt.Langevin(0.01), walkers=16, max_time=0.1, **OPTIONS)

    report("the fixed cost of simulate, chain of 300 beads", call, 3)


if __name__ == "__main__":
    run_sections(simulate, estimate, constant_drift, collapsing_bounds, chain)
