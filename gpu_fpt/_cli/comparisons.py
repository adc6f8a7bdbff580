"""Small runs of each feature that has its own kernel code, for `check` to compare with NumPy's.

Each takes a back end and returns numbers. All back ends draw the same random numbers, so those
must agree up to rounding.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.cuda import CudaEngine, CudaIterations
from gpu_fpt._backends.engine import Engine, Request, Watch
from gpu_fpt._backends.iterations import Iterations, Pace
from gpu_fpt._backends.selection import make_engines
from gpu_fpt._checks import Array
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.sampling import sample
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.in_bins import InBins, ProgressCoordinates
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.problem import Problem
from gpu_fpt._study.sweep import sweep
from gpu_fpt._system.particles import Particles
from gpu_fpt._threads import in_thread
from gpu_fpt._weighted_ensemble.bins import BinGrid, Bins, Walkers, populate

MAX_STEPS = 100_000  # so that a broken kernel cannot run for long
_BLOCKS_WHEN_SHORT = 8  # so that each thread has several walkers, one after another


class Comparison(NamedTuple):
    name: str
    what: str  # the numbers, in the plural
    run: Callable[[str], list[Array]]
    tolerance: float = 1e-7


def _engine(problem: Problem, method: Method, backend: str, in_short_launches: bool) -> Engine:
    """Makes an engine in double precision. A GPU can be made to launch as for very costly steps."""
    (engine,) = make_engines(method._plan(problem._system, np.float64), backend)[1]
    if in_short_launches and isinstance(engine, CudaEngine | CudaIterations):
        engine.shorten_launches(_BLOCKS_WHEN_SHORT)
    return engine


def _weighted_ensemble(backend: str, in_short_launches: bool = False) -> list[Array]:
    """Runs iterations on a ring, with bins of many sizes and weight that is recycled."""
    ring = Problem(
        potential="cos(x)",
        start=[[3.0], [-2.0]],
        absorbing="-0.3 <= x <= 0.3",
        periodic={"x": (-math.pi, math.pi)},
    )
    system, nodes = ring._system, np.linspace(-3, 2 * math.pi - 3, 24, endpoint=False)
    coordinates = ProgressCoordinates.of(system, ("x",))
    grid = BinGrid([nodes], coordinates.periods)
    bins = Bins(grid, np.arange(len(nodes)), grid.locate(system.starts.T), coordinates.reach, 1)
    table = bins.table(2 + 3 * np.arange(len(bins)), system.starts)
    nobody = Walkers(np.zeros((0, 1)), np.zeros(0), np.zeros(0, int))
    keys, random = np.arange(3, dtype=np.uint64), np.random.default_rng(1)
    batch = populate(table, nobody, bins.entering[len(nodes) :], keys, random)
    engine = _engine(ring, InBins(Langevin(0.01), coordinates), backend, in_short_launches)
    request = Iterations(table, Pace(1, 12), batch, 0, 20)
    batch = in_thread(partial(engine.run, request, Watch())).result()
    return [batch.weights, batch.walkers(table)[3], *np.moveaxis(batch.sums, -1, 0)]


def _particles(backend: str) -> list[Array]:
    """Runs more coordinates than a GPU keeps in registers, in single precision, for 20 steps."""
    beads = Particles(12, pairs="1/(1 + r**2)", bonds="3/2*r**2")
    start = np.random.default_rng(1).normal(size=(12, 3))
    chain = Problem(potential=beads, start=start, absorbing="distance(0, 11) >= 30")
    options = Options(150, 1, max_time=0.2, keep_exits=True, progress=False)
    result = sample(chain, Langevin(0.01), Hardware(backend, "single", None, None, None), options)
    return [result._record.arrays["exits"]]


def _sweep(backend: str) -> list[Array]:
    ends = {"left": "x <= 0", "right": "x >= 1"}
    gap = Problem(force="f", parameters={"f": 1}, start=0.3, absorbing=ends)
    curve = sweep(
        gap,
        Langevin(0.01),
        over={"f": [-1, 0.5, 2]},
        walkers=2000,
        seed=1,
        backend=backend,
        precision="double",
        max_steps=MAX_STEPS,
        progress=False,
    )
    return [curve.mfpt, curve.stderr, *curve.splitting.values()]


def _in_double(problem: Problem, dt: float, backend: str, keep_paths: int = 0) -> Result:
    return simulate(
        problem,
        Langevin(dt),
        walkers=300,
        seed=1,
        backend=backend,
        precision="double",
        max_steps=MAX_STEPS,
        keep_paths=keep_paths,
        progress=False,
    )


def _paths(backend: str) -> list[Array]:
    paths = _in_double(paper_problem("linear"), 0.05, backend, keep_paths=20).paths
    return [np.concatenate(arrays) for arrays in zip(*paths, strict=True)]


def _reactions(backend: str) -> list[Array]:
    """Runs walkers with a reactive target, killing and resetting."""
    problem = Problem(
        start=0.3,
        reflecting="x <= 0",
        absorbing={"site": "x >= 1"},
        reactivity={"site": 5.0},
        killing={"decay": "x/2"},
        resetting=1,
    )
    arrays = _in_double(problem, 0.02, backend)._record.arrays
    return [arrays["times"], arrays["outcomes"]]


def _concurrent_runs(backend: str, in_short_launches: bool = False) -> list[Array]:
    """Runs two time steps at once, each in as many chunks as the back end keeps open."""
    walkers, futures, problem = 6000, [], paper_problem("linear")
    for engine in [_engine(problem, Langevin(dt), backend, in_short_launches) for dt in (0.5, 0.1)]:
        edges = [walkers * chunk // engine.depth for chunk in range(engine.depth + 1)]
        for first, end in itertools.pairwise(edges):
            request = Request(1, first, end - first, MAX_STEPS, keep_times=True, expected=walkers)
            futures.append(in_thread(partial(engine.run, request, Watch())))
    return [np.concatenate([future.result().times for future in futures])]


COMPARISONS = [
    Comparison("weighted ensemble", "weights, positions and sums", _weighted_ensemble),
    Comparison("particles", "positions", _particles, tolerance=1e-3),
    Comparison("sweep", "means, errors and probabilities", _sweep),
    Comparison("paths", "times and positions", _paths),
    Comparison("reactions", "times and outcomes", _reactions),
    Comparison("concurrent runs", "times", _concurrent_runs),
    Comparison("short launches", "times", partial(_concurrent_runs, in_short_launches=True)),
    Comparison(
        "split iterations",
        "weights, positions and sums",
        partial(_weighted_ensemble, in_short_launches=True),
    ),
]
