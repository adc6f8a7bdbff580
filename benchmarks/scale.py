"""Large ensembles and large files. Usage: scale.py [SECTION ...]"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._ensemble import storage

HARMONIC, METHOD = paper_problem("harmonic"), fpt.Langevin(0.05)
PEAK = """
import resource, sys, gpu_fpt as fpt
from gpu_fpt._cli.reference import paper_problem
fpt.simulate(paper_problem("square"), fpt.Lattice(0.25), walkers=float(sys.argv[1]), progress=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def seconds(call, *arguments, **options):
    began = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - began


def memory():
    small, large = (
        float(subprocess.check_output([sys.executable, "-c", PEAK, n])) for n in ("1e8", "1e9")
    )
    row("peak MB at 1e8 and 1e9 short walkers, ratio", small, large, large / small)


def checkpoint():
    row("times kept", "s without a checkpoint", "s with one", "ratio", "share spent writing")
    fpt.simulate(HARMONIC, METHOD, walkers=10)
    write, writing = storage.write, []
    storage.write = lambda *arguments: writing.append(seconds(write, *arguments))
    for keep in (False, True):
        writing.clear()
        options = {"walkers": 1e7, "seed": 1, "keep_times": keep, "progress": False}
        run = partial(seconds, fpt.simulate, HARMONIC, METHOD, **options)
        with tempfile.TemporaryDirectory() as folder:
            plain, saved = run(), run(checkpoint=Path(folder, "run.npz"))
        row(keep, plain, saved, saved / plain, f"{sum(writing) / saved:.1%}")
    storage.write = write


def dask():
    from distributed import Client, LocalCluster

    times = []
    for workers in (1, 2):
        options = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": None}
        with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
            options = {"executor": client, "keep_times": False, "progress": False}
            fpt.simulate(HARMONIC, METHOD, walkers=1e5, **options)
            times.append(seconds(fpt.simulate, HARMONIC, METHOD, walkers=1e7, **options))
    row("s on one and on two workers, ratio", *times, times[0] / times[1])


def reader():
    row("grid", "seconds", "µs a row")
    for size in (64, 128):
        points = np.indices((size,) * 3).reshape(3, -1).T / size
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "grid"), np.c_[points, (points**2).sum(axis=1)], "%.9f")
            spent = seconds(fpt.read_profile, path)
        row(f"{size}³", spent, 1e6 * spent / size**3)


if __name__ == "__main__":
    run_sections(memory, checkpoint, dask, reader)
