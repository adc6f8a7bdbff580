"""Whole calls, each a repeat with a new parameter value. Usage: calls.py [SECTION ...]

Everything runs on one thread. The unit is one Heun step of a large run of the harmonic problem,
which is timed in turn with the calls.
"""

import itertools
import math
import time
from functools import partial

import numpy as np
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._cli import whole_calls, workloads
from gpu_fpt._cli.whole_calls import estimate_harmonic, harmonic, simulate_few

OPTIONS = {"backend": "cpu", "threads": 1, "progress": False}
_CALLS_MADE = itertools.count(1)


def new_value(near):
    """Returns a value that no earlier call has had, within 2% of `near`."""
    return near * (1 + 0.02 * math.sin(next(_CALLS_MADE)))


def seconds(call):
    """Processor time, which other programs on the machine disturb less than they do the clock."""
    began = time.process_time()
    call(new_value(1), seed=next(_CALLS_MADE), **OPTIONS)
    return time.process_time() - began


def heun_step():
    began = time.process_time()
    result = fpt.simulate(harmonic(1), fpt.Langevin(0.01), walkers=100_000, seed=1, **OPTIONS)
    return (time.process_time() - began) / (result.steps * result.walkers)


def report(name, call, repeats):
    """Times the calls and the unit in turn, three times over, and takes the least of each."""
    seconds(call)
    heun_step()
    rounds = [(np.median([seconds(call) for _ in range(repeats)]), heun_step()) for _ in range(3)]
    spent, unit = np.min(rounds, axis=0)
    row(name, f"{1e3 * spent:.3g} ms", f"{spent / unit:.2g} steps of {1e9 * unit:.2f} ns")


def simulate():
    report("simulate, harmonic, 1,000 walkers, dt = 0.1", simulate_few, 21)


def estimate():
    report("estimate, harmonic, to 1%", partial(estimate_harmonic, rtol=0.01), 9)


def constant_drift():
    report("solve(rtol=1e-3).pdf, constant drift", whole_calls.constant_drift, 9)


def collapsing_bounds():
    report("the same, leak and collapsing bounds", whole_calls.collapsing_bounds, 9)


def chain():
    start = workloads.chain(300).start

    def call(factor, **options):
        problem = fpt.Problem(
            potential=fpt.Particles(300, bonds="k/2*r**2"),
            parameters={"k": 3 * factor},
            start=start,
            absorbing="distance(0, 299) <= 1",
        )
        fpt.simulate(problem, fpt.Langevin(0.01), walkers=16, max_time=0.1, **options)

    report("the fixed cost of simulate, chain of 300 beads", call, 3)


if __name__ == "__main__":
    run_sections(simulate, estimate, constant_drift, collapsing_bounds, chain)
