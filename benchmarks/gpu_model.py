"""A model of whole calls on a large GPU, against eight CPU cores. Usage: gpu_model.py [SECTION ...]

No GPU takes part, and none of the GPU's times is a measurement. They are arithmetic on the calls,
threads and steps that counting_gpu.py counts, plus the host's measured time. The time of eight
cores is the host's time on the `cpu` back end, plus an eighth of that of its kernels on one thread.
"""

import contextlib
import itertools
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from calls import heun_step, new_value
from counting_gpu import MULTIPROCESSORS, count
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._cli.whole_calls import estimate_barrier, estimate_harmonic

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from device import standin

CORES, WARP = 8, 32
# The card is about a GeForce RTX 4090. Each multiprocessor can issue 128 instructions a cycle.
HERTZ = 2.5e9
# Assumed: the card reaches 60% of that rate; a warp with nothing to overlap takes 5 cycles for an
# instruction; a pass through a resampling loop takes 60 cycles and 20 instructions; and a launch,
# copy, fill or wait takes the host 12 microseconds.
INSTRUCTIONS_PER_SECOND = 0.6 * 128 * MULTIPROCESSORS * HERTZ
LONE_INSTRUCTION_SECONDS = 5 / HERTZ
PASS_SECONDS, PASS_INSTRUCTIONS = 60 / HERTZ, 20
CALL_SECONDS = 12e-6
# Estimated from NVRTC's output, in one dimension: a Heun step with the bridge, of which one thread
# executes 65 to 71 and the rest is for waiting on other lanes; the test of whether a walker has
# left its bin; and a change of walker.
STEP_INSTRUCTIONS, BIN_TEST_INSTRUCTIONS, CHANGE_INSTRUCTIONS = 82, 20, 300
LONGEST_OF_A_WARP = sum(1 / n for n in range(1, WARP + 1))  # over the mean, for exponential times


def direct_seconds(runs):
    """A round of runs shares the arithmetic units, and then waits for its slowest walker."""
    total = 0.0
    for _, together in itertools.groupby(runs, lambda run: run.round):
        together = list(together)
        # While one lane changes its walker, the rest of the warp waits.
        work = sum(
            run.steps * STEP_INSTRUCTIONS + run.walkers * CHANGE_INSTRUCTIONS * WARP
            for run in together
        )
        longest = max(run.longest for run in together)
        total += (
            work / INSTRUCTIONS_PER_SECOND + longest * STEP_INSTRUCTIONS * LONE_INSTRUCTION_SECONDS
        )
    return total


class CountedEnough(BaseException):
    """Ends a call that would take minutes on the stand-in."""


@cache
def resampling_passes():
    """Counts a launch's passes through loops: in its busiest thread, and for each walker."""
    with standin.installed(counts_loops=True) as machine:

        def stop_after_the_pilot_run(*_):
            if sum(threads > 100_000 for *_, threads in machine.launches) > 10:
                raise CountedEnough

        machine.after_launch = stop_after_the_pilot_run
        with contextlib.suppress(CountedEnough):
            estimate_barrier(1, rtol=0.05, seed=1, backend="cuda", progress=False)
            raise AssertionError("the ensemble never filled the device")
    walkers = machine.launches[-1][2]
    last = [passes for name, *passes in machine.loops if name == "fpt_resample"][-5:]
    most, in_all = np.median(last, axis=0)
    return most, in_all / walkers


def weighted_seconds(runs):
    """An iteration waits for its longest segment, and then for its busiest resampling thread."""
    total = 0.0
    for run in runs:
        most_passes, passes_per_walker = resampling_passes()
        warp_steps = min(LONGEST_OF_A_WARP * run.steps / run.segments, run.most_steps)
        work = warp_steps * (STEP_INSTRUCTIONS + BIN_TEST_INSTRUCTIONS) + CHANGE_INSTRUCTIONS
        work += passes_per_walker * PASS_INSTRUCTIONS
        waiting = (
            run.most_steps * (STEP_INSTRUCTIONS + BIN_TEST_INSTRUCTIONS) * LONE_INSTRUCTION_SECONDS
        )
        waiting += most_passes * PASS_SECONDS
        total += run.iterations * (run.threads * work / INSTRUCTIONS_PER_SECOND + waiting)
    return total


def fastest_kernel_seconds(counts):
    """Returns the time of the CPU's kernels. Direct runs get the speed of the fastest large run."""
    if counts.weighted:
        return counts.kernel_seconds
    return sum(run.steps for run in counts.direct) * min(heun_step() for _ in range(3))


def compare(name, call, seeds):
    """Prints the mean over some seeds. Nothing of the host's work overlaps with the GPU's."""
    figures = []
    for seed in range(1, seeds + 1):
        factor = new_value(1)
        cores, gpu = (count(partial(call, seed=seed), factor, on) for on in ("cpu", "cuda"))
        launches = sum(name.startswith("fpt_") for name in gpu.calls)
        device = direct_seconds(gpu.direct) + weighted_seconds(gpu.weighted)
        steps = sum(run.steps for run in (*gpu.direct, *gpu.weighted))
        on_cores = cores.host_seconds + fastest_kernel_seconds(cores) / CORES
        figures.append(
            [steps, launches, gpu.host_seconds, device + CALL_SECONDS * len(gpu.calls), on_cores]
        )
    *_, host, device, on_cores = means = np.mean(figures, axis=0).tolist()
    row(
        "call",
        "steps",
        "launches",
        "host, s",
        "GPU, s (modelled)",
        "8 cores, s",
        "ratio (modelled)",
    )
    row(name, *means, on_cores / (host + device))


def everyday():
    compare("estimate, harmonic, 1%", partial(estimate_harmonic, rtol=0.01), 9)


def accurate():
    compare("estimate, harmonic, 0.1%", partial(estimate_harmonic, rtol=1e-3), 5)


def weighted():
    compare("weighted ensemble, 30 kT, 5%", partial(estimate_barrier, rtol=0.05), 3)


def long_weighted():
    compare("weighted ensemble, 30 kT, 0.5%", partial(estimate_barrier, rtol=5e-3), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fpt.PerformanceWarning)  # the CPU stands in for the GPU
    run_sections(everyday, accurate, weighted, long_weighted)
