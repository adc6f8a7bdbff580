"""Speed against the peers, as ratios within one run. Usage: speed.py [SECTION ...]"""

import ctypes
import itertools
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import peers
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._backends.compilation import source
from gpu_fpt._cli import workloads
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._native import compiler

RNG = np.random.default_rng(1)
# The time step and the lattice spacing of each problem.
STEPS = {
    "linear": (0.001, 1 / 16),
    "harmonic": (0.01, 6**0.5 / 16),
    "square": (1e-4, 1 / 32),
    "double well": (0.005, 1 / 8),
    "30-D ball": (0.01, None),
}
PAIR = "4*(({0})**-6 - ({0})**-3)"
euler = partial(fpt.Langevin, scheme="euler", bridge=False)


def problem_named(name):
    return workloads.ball(peers.BALL_DIMENSION) if name == "30-D ball" else paper_problem(name)


def ours(problem, method, backend="cpu", precision="single", threads=1, max_time=None):
    def run(walkers):
        options = {"backend": backend, "precision": precision, "threads": threads, "seed": 1}
        result = fpt.simulate(
            problem, method, walkers=walkers, max_time=max_time, progress=False, **options
        )
        return result.steps * walkers, result.times

    return run


def race(*runs, walkers=None, seconds=0.4, repeats=5, same_mean=True, clock=time.process_time):
    """Nanoseconds a step for each whole call: the best of several, taken in turn.

    Processor time leaves out what other programs take, but sums all threads. So work that may
    start threads is timed by the clock on the wall.
    """

    def time_once(run, walkers):
        began = clock()
        steps, times = run(walkers)
        return (clock() - began) / steps * 1e9, times

    sizes = []
    for run in runs:
        run(64 if walkers is None else min(walkers, 1000))
        size = walkers or 512
        while (
            walkers is None
            and (spent := time_once(lambda n, run=run: (1e9, run(n)), size)[0]) < seconds / 4
        ):
            size *= 3
        sizes.append(walkers or min(int(size * seconds / spent), 10**7))
    rounds = [list(map(time_once, runs, sizes)) for _ in range(repeats)]
    first, *others = (times for _, times in rounds[0])
    for times in others if same_mean else ():
        noise = np.hypot(first.std() / first.size**0.5, times.std() / times.size**0.5)
        assert abs(first.mean() - times.mean()) < 5 * noise, "the peers solve another problem"
    return [min(row[i][0] for row in rounds) for i in range(len(runs))]


race_by_wall = partial(race, clock=time.perf_counter)


def numba():
    row("problem", "method", "Numba, ns", "single, ns", "ratio", "double, ns", "ratio")
    for name, steps in STEPS.items():
        for label, kind, loop, step in zip(
            ("Euler", "lattice"),
            (euler, fpt.Lattice),
            peers.numba_walkers(name),
            steps,
            strict=True,
        ):
            if loop:
                mine = (
                    ours(problem_named(name), kind(step), precision=p) for p in ("single", "double")
                )
                peer, single, double = race(lambda n, f=loop, s=step: f(n, s, RNG), *mine)
                row(name, label, peer, single, peer / single, double, peer / double)


def methods():
    row("problem", "Heun with bridge, ns", "Spheres, ns", "exact lattice, ns")
    for name, (dt, spacing) in STEPS.items():
        problem = problem_named(name)
        kinds = [fpt.Langevin(dt), fpt.Spheres(None if name in ("linear", "square") else 0.25)]
        kinds += [fpt.Lattice(spacing, rates="exact")] if problem.dimension == 1 else []
        row(name, *race(*(ours(problem, kind) for kind in kinds), same_mean=False, repeats=3))


def threads():
    runs = (ours(paper_problem("harmonic"), euler(0.01), threads=n) for n in (1, 2))
    one, two = race_by_wall(*runs, walkers=300_000)
    row("two threads against one", one / two)


def short():
    loop = peers.numba_walkers("square")[1]
    mine = ours(paper_problem("square"), fpt.Lattice(0.25))
    peer, own = race(lambda n: loop(n, 0.25, RNG), mine, walkers=10**6, repeats=9)
    row("short walks, ns a walker: Numba, ours, ratio", 4.5 * peer, 4.5 * own, peer / own)


def numpy():
    row("problem", "compacting loop, ns", "numpy back end, ns", "ratio")
    for name, (dt, _) in STEPS.items():
        dt *= 5 if name == "30-D ball" else 2 if name in ("square", "double well") else 1
        mine = ours(problem_named(name), euler(dt), "numpy", "auto")
        peer, own = race(
            partial(peers.numpy_euler, name, dt=dt, rng=RNG), mine, walkers=10**5, repeats=1
        )
        row(name, peer, own, peer / own)


def diffrax():
    row("problem", "diffrax, ns", "single, ns", "ratio")
    for name, (dt, _) in STEPS.items():
        (peer,) = race_by_wall(peers.diffrax_euler(name, dt), walkers=1000, repeats=1)
        (own,) = race_by_wall(ours(problem_named(name), euler(dt)), repeats=2)
        row(name, peer, own, peer / own)


def ssm():
    problem = fpt.Problem(force="0.5/0.5", diffusion=0.5, start=0, absorbing="abs(x) >= 1")
    peer, own = race_by_wall(
        partial(peers.ssm_drift_diffusion, dt=1e-3), ours(problem, euler(1e-3)), repeats=3
    )
    row("drift-diffusion, ns: ssm-simulators, ours, ratio", peer, own, peer / own)


def table():
    problem = workloads.table()
    forces = -np.gradient(problem.potential.values, problem.potential.axes[0])

    def loop(walkers):
        return peers.numba_table_euler(walkers, 0.002, RNG, forces, -2.0, 0.02, -1.0, 1.0)

    peer, own = race(loop, ours(problem, euler(0.002)))
    row("tabulated Euler step, ns: Numba, ours, ratio", peer, own, peer / own)


def torus():
    problem = workloads.torus()
    energy, width = problem.potential.values, np.diff(problem.potential.axes[0])[0]
    falls = [np.roll(energy, 1, axis) - np.roll(energy, -1, axis) for axis in (0, 1)]
    forces = np.pad(np.stack(falls, -1) / (2 * width), [(0, 1), (0, 1), (0, 0)], mode="wrap")

    def loop(walkers):
        return peers.numba_torus_euler(walkers, 0.002, RNG, forces, (-1.5, 2.5), (1.5, 2.5), 0.5)

    mine = (ours(problem, euler(0.002), precision=p) for p in ("single", "double"))
    peer, single, double = race(loop, *mine)
    row(
        "periodic 2-D table",
        "Numba (bilinear), ns",
        "single (cubic), ns",
        "ratio",
        "double",
        "ratio",
    )
    row("Euler", peer, single, peer / single, double, peer / double)


def forbidden():
    row("2-D table", "whole, ns", "forbidden above 8 kT", "ratio", "above 4 kT", "ratio")
    for method in (euler(0.001), fpt.Langevin(0.001)):
        runs = (ours(workloads.surface(highest), method) for highest in (np.inf, 8, 4))
        whole, far, near = race(*runs, same_mean=False, seconds=0.2, repeats=3)
        row(method.scheme, whole, far, far / whole, near, near / whole)


def typed_out(problem, term):
    """The same atoms, as one formula."""
    pairs = itertools.combinations(range(problem.potential.count), 2)
    squares = [" + ".join(f"({a}{i} - {a}{j})**2" for a in "xyz") for i, j in pairs]
    return problem.replace(
        potential=" + ".join(term.format(square) for square in squares),
        absorbing=f"{squares[0]} >= 9",
    )


def particles():
    row("work", "scheme", "Numba, ns", "single, ns", "ratio")
    atoms, beads = (peers.cluster_force, 1, 0, 3), (peers.chain_force, 99, 1, 1e9)
    for name, problem, dt, steps, rules in [
        ("13 atoms", workloads.cluster(13), 1e-4, 500, atoms),
        ("as one formula", typed_cluster(), 1e-4, 500, atoms),
        ("38 atoms", workloads.cluster(38), 1e-4, 200, atoms),
        ("100-bead chain", workloads.chain(100), 0.01, 300, beads),
    ]:
        for method in (euler(dt), fpt.Langevin(dt)):
            loop = peers.numba_particles(*rules, method.scheme == "heun")
            given = {"start": problem.start.reshape(-1, 3).copy(), "most_steps": steps}
            runs = (
                partial(loop, dt=dt, rng=RNG, **given),
                ours(problem, method, max_time=steps * dt),
            )
            peer, own = race(*runs, same_mean=False, seconds=0.3, repeats=3)
            row(name, method.scheme, peer, own, peer / own)


def openmm():
    for count in (13, 38):
        problem = workloads.cluster(count)
        runs = peers.openmm_cluster(problem.start, 1e-4), ours(problem, euler(1e-4), max_time=0.02)
        peer, own = race_by_wall(*runs, same_mean=False, seconds=0.3, repeats=3)
        row(f"{count} atoms, ns: OpenMM, ours, ratio", peer, own, peer / own)


def first_calls():
    """With making the problem, and an empty cache."""
    kinds = {
        "a 2-D formula": (partial(paper_problem, "double well"), 0.005),
        "13 atoms": (partial(workloads.cluster, 13), 1e-4),
        "38 atoms": (partial(workloads.cluster, 38), 1e-4),
        "100-bead chain": (partial(workloads.chain, 100), 0.01),
        "30-D ball": (partial(workloads.ball, 30), 0.01),
        "13 atoms as one formula": (typed_cluster, 1e-4),
    }
    row("first call", "seconds", "over the first row")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as executor:
        times = list(executor.map(first_call, *zip(*kinds.values(), strict=True)))
    for name, seconds in zip(kinds, times, strict=True):
        row(name, seconds, seconds / times[0])


def first_call(make, dt):
    with tempfile.TemporaryDirectory() as empty:
        os.environ["GPU_FPT_CACHE_DIR"], began = empty, time.perf_counter()
        ours(make(), fpt.Langevin(dt), precision="auto", max_time=10 * dt)(100)
        return time.perf_counter() - began


def typed_cluster():
    return typed_out(workloads.cluster(13), PAIR)


def sweeps():
    problem = fpt.Problem(potential="k*x**2/2", parameters={"k": 1}, start=0, absorbing="x >= 2")
    values, options = 1 + np.linspace(-0.01, 0.01, 1000), {"seed": 1, "threads": 1}
    for method in (fpt.Langevin(0.05), fpt.Lattice(0.25)):

        def many(walkers, method=method):
            fpt.sweep(
                problem, method, over={"k": values}, walkers=max(walkers // 1000, 2), **options
            )
            return walkers, None

        def one(walkers, method=method):
            return walkers, fpt.simulate(problem, method, walkers=walkers, **options).times

        swept, plain = race(many, one, walkers=10**6, same_mean=False, repeats=3)
        row(f"{method.name}: 1,000 values, over one run of as many walkers", swept / plain)


def generator():
    """The normal numbers alone, from the same headers and flags."""
    text = """
#include "prelude.h"
namespace fpt {
#include "numbers/vector_types.h"
#include "numbers/vector_math.h"
#include "numbers/basics.h"
#include "numbers/random.h"
}
extern "C" long long draw(long long rounds, Scalar* sink) {
    using namespace fpt;
    Random random[2];
    for (int i = 0; i < 2; ++i) random[i].start(i, Word{}, Word{});
    Real sum = real(0), a, b;
    for (long long round = 0; round < rounds; ++round)
        for (Random& stream : random) { stream.normal_pair(a, b); sum += a + b; }
    for (int lane = 0; lane < LANES; ++lane) *sink += sum[lane];
    return 4 * LANES * rounds;
}
"""
    draw = compiler.load(source.inline(text, {"prelude.h": source.prelude(np.float32, 1)})).draw
    draw.restype, sink = ctypes.c_longlong, ctypes.c_float()
    mine = ours(paper_problem("harmonic"), euler(0.01))
    alone, step = race(
        lambda n: (draw(ctypes.c_longlong(n), ctypes.byref(sink)), None), mine, same_mean=False
    )
    row("ns: a normal number alone, an Euler step, ratio", alone, step, step / alone)


def latency():
    def call(**changes):
        began = time.perf_counter()
        problem = fpt.Problem(
            potential="k*x**4 - x*y",
            start=(0.5, 0.5),
            absorbing="not (0 < x < 1 and 0 < y < 1)",
            **changes,
        )
        fpt.simulate(problem, method, walkers=1000, seed=1)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as empty:
        os.environ["GPU_FPT_CACHE_DIR"] = empty
        for method in (fpt.Lattice(0.25), fpt.Langevin(0.02)):
            first = call(parameters={"k": 1})
            repeat = float(np.median([call(parameters={"k": 1}) for _ in range(21)]))
            changed = float(np.median([call(parameters={"k": 2 + i}) for i in range(21)]))
            row(
                f"{method.name}: first call, s; repeat, ms; new parameter, ms",
                first,
                1e3 * repeat,
                1e3 * changed,
            )
        del os.environ["GPU_FPT_CACHE_DIR"]


def dimensions():
    row("chain of springs, dimension", "first call, s", "Heun step, ns a coordinate")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["GPU_FPT_CACHE_DIR"] = empty
        for d in (10, 30, 100):
            began = time.perf_counter()
            springs = " + ".join(
                f"(x{i + 1} - x{i})**2/2 + (x{i + 1} - x{i})**4/4" for i in range(d - 1)
            )
            problem = fpt.Problem(
                potential=f"x0**2/2 + {springs}", start=[0] * d, absorbing="x0 >= 1.5"
            )
            run = ours(problem, fpt.Langevin(0.01))
            run(1)
            row(d, time.perf_counter() - began, race(run, repeats=3)[0] / d)
        del os.environ["GPU_FPT_CACHE_DIR"]


if __name__ == "__main__":
    run_sections(
        numba, methods, threads, short, table, torus, forbidden, particles, openmm, first_calls,
        sweeps, generator, numpy, ssm, diffrax, latency, dimensions,
    )  # fmt: skip
