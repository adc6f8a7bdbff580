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
from gpu_fpt._cli.whole_calls import estimated, harmonic, high_barrier

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from device import standin

CORES, WARP = 8, 32
HERTZ = 2.5e9
# Each multiprocessor can issue an instruction for 128 threads a cycle, and is taken to reach 60%.
INSTRUCTIONS_PER_SECOND = 0.6 * 128 * MULTIPROCESSORS * HERTZ
LONE_INSTRUCTION = 5 / HERTZ  # seconds, for a warp that has nothing to overlap it with
CALL = 12e-6  # seconds for each launch, copy, fill and wait
# Instructions in one dimension: of a Heun step with the bridge, which is twice an Euler step of
# gpu_counts.py; of the test of whether a walker left its bin; and of a change of walker.
STEP, BIN_TEST, NEW_WALKER = 82, 20, 300
RESAMPLING_PASS = 60 / HERTZ  # seconds for one pass through a loop that reads global memory
RESAMPLING_INSTRUCTIONS = 20  # in such a pass
LONGEST_OF_A_WARP = sum(1 / n for n in range(1, WARP + 1))  # over the mean, for exponential times


def direct_seconds(runs):
    """A round of runs shares the arithmetic units, and then waits for its slowest walker."""
    total = 0.0
    for _, together in itertools.groupby(runs, lambda run: run.round):
        together = list(together)
        # While one lane changes its walker, the rest of the warp waits.
        work = sum(run.steps * STEP + run.walkers * NEW_WALKER * WARP for run in together)
        longest = max(run.longest for run in together)
        total += work / INSTRUCTIONS_PER_SECOND + longest * STEP * LONE_INSTRUCTION
    return total


@cache
def resampling_passes():
    """Counts a launch's passes through loops: in its busiest thread, and for each walker."""
    with standin.installed(counts_loops=True) as machine:

        def stop_after_the_pilot_run(*_):
            if sum(threads > 100_000 for *_, threads in machine.launches) > 10:
                raise KeyboardInterrupt

        machine.after_launch = stop_after_the_pilot_run
        with contextlib.suppress(KeyboardInterrupt):
            estimated(high_barrier, 0.05, True, 1, seed=1, backend="cuda", progress=False)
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
        work = warp_steps * (STEP + BIN_TEST) + NEW_WALKER
        work += passes_per_walker * RESAMPLING_INSTRUCTIONS
        waiting = run.most_steps * (STEP + BIN_TEST) * LONE_INSTRUCTION
        waiting += most_passes * RESAMPLING_PASS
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
            [steps, launches, gpu.host_seconds, device + CALL * len(gpu.calls), on_cores]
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
    compare("estimate, harmonic, 1%", partial(estimated, harmonic, 0.01, "auto"), 9)


def accurate():
    compare("estimate, harmonic, 0.1%", partial(estimated, harmonic, 1e-3, "auto"), 5)


def weighted():
    compare("weighted ensemble, 30 kT, 5%", partial(estimated, high_barrier, 0.05, True), 3)


def long_weighted():
    compare("weighted ensemble, 30 kT, 0.5%", partial(estimated, high_barrier, 5e-3, True), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fpt.PerformanceWarning)  # the CPU stands in for the GPU
    run_sections(everyday, accurate, weighted, long_weighted)
