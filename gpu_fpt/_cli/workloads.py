"""The work that users bring, which `bench` times."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import Spheres
from gpu_fpt._model.problem import Problem
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._system.particles import Particles


class Workload(NamedTuple):
    problem: str
    label: str  # of the method
    make: Callable[[], Problem]
    method: Method
    max_time: float | None = None
    precision: str = "auto"


def cluster_start(count: int) -> Array:
    """Returns the icosahedron of 13 atoms, or the truncated octahedron of 38."""
    if count == 13:
        corners = [(0, a, b * (1 + 5**0.5) / 2) for a in (-1, 1) for b in (-1, 1)]
        return np.array([(0, 0, 0), *(0.57 * np.roll(c, n) for c in corners for n in range(3))])
    sites = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    return np.asarray(0.78 * sites[np.isin((sites**2).sum(axis=1), (1, 3, 5))])


def cluster(count: int) -> Problem:
    """Returns a cluster of Lennard-Jones atoms, which ends when two of them part."""
    atoms, start = Particles(count, pairs="4*(r**-12 - r**-6)"), cluster_start(count)
    return Problem(potential=atoms, kT=0.2, start=start, absorbing="distance(0, 1) >= 3")


def chain(count: int) -> Problem:
    """Returns a chain of beads on springs, which ends when its ends meet."""
    bonds = np.random.default_rng(1).normal(scale=3**-0.5, size=(count, 3))
    beads, ends = Particles(count, bonds="3/2*r**2"), f"distance(0, {count - 1}) <= 1"
    return Problem(potential=beads, start=bonds.cumsum(0), absorbing=ends)


def ball(dimension: int) -> Problem:
    square = " + ".join(f"x{i}**2" for i in range(dimension))
    return Problem(potential=f"({square})/2", start=[0] * dimension, absorbing=f"{square} >= 49")


def table() -> Problem:
    x = np.linspace(-2, 2, 201)
    return Problem(potential=Profile(x, 3 * (x**2 - 1) ** 2), kT=1, start=-1, absorbing="x >= 1")


def surface(highest: float) -> Problem:
    """Returns a 2-D table whose bins above `highest` kT are forbidden, as if never visited."""
    x = np.linspace(-2, 2, 81)
    energy = 2 * (x[:, None] ** 2 - 1) ** 2 + 2 * x**2
    profile = Profile((x, x), np.where(energy > highest, math.inf, energy))
    return Problem(potential=profile, kT=1, start=(-1, 0), absorbing="x >= 1")


def torus(bins: int = 100) -> Problem:
    """Returns a table over two periodic angles, such as the dihedral angles of a peptide."""
    angle = np.linspace(-math.pi, math.pi, bins, endpoint=False)
    x, y = angle[:, None], angle
    energy = np.cos(2 * x) + np.cos(y) + np.sin(x + y) / 2
    profile = Profile((angle, angle), energy, periodic=[(-math.pi, math.pi)] * 2)
    return Problem(
        potential=profile, kT=1, start=(-1.5, 2.5), absorbing="hypot(x - 1.5, y - 2.5) <= 0.5"
    )


def _stepped(
    name: str, make: Callable[[], Problem], dt: float, steps: int = 0, precision: str = "auto"
) -> list[Workload]:
    """Returns a problem's workloads for Euler's and Heun's schemes. 0 `steps` sets no limit."""
    methods = {"euler": Langevin(dt, "euler", False), "heun, bridge": Langevin(dt)}
    max_time = steps * dt or None
    return [Workload(name, label, make, m, max_time, precision) for label, m in methods.items()]


_HARMONIC = partial(paper_problem, "harmonic")
_WELL = partial(paper_problem, "double well")
_SQUARE = partial(paper_problem, "square")
WORKLOADS = [
    *_stepped("harmonic", _HARMONIC, 0.01),
    Workload("harmonic", "lattice", _HARMONIC, Lattice(6**0.5 / 8)),
    *_stepped("double well", _WELL, 0.005),
    Workload("double well", "lattice", _WELL, Lattice(0.25)),
    Workload("square", "spheres", _SQUARE, Spheres()),
    *_stepped("13 atoms", partial(cluster, 13), 1e-4, 200),
    *_stepped("38 atoms", partial(cluster, 38), 1e-4, 50),
    *_stepped("100-bead chain", partial(chain, 100), 0.01, 200),
    *_stepped("30-D ball", partial(ball, 30), 0.01),
    *_stepped("1-D table, walls", table, 0.002),
    *_stepped("2-D table", partial(surface, math.inf), 0.001),
    *_stepped("2-D table, forbidden bins", partial(surface, 4.0), 0.001),
    *_stepped("2-D table, periodic", torus, 0.002),
    Workload("short walks", "lattice", _SQUARE, Lattice(0.25)),
    *_stepped("harmonic, double", _HARMONIC, 0.01, precision="double"),
]
