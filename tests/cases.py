"""Problems with known answers. A case in CASES joins the tests of every back end and of NVRTC."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad

from gpu_fpt import Langevin, Lattice, Problem, Profile, Spheres
from gpu_fpt._cli.reference import paper_problem

LINEAR, HARMONIC, SQUARE, WELL = map(paper_problem, ["linear", "harmonic", "square", "double well"])
HARMONIC_MEAN, SQUARE_MEAN, WELL_MEAN = 24.32403255, 0.07367135328, 6.424535
ROOT6 = math.sqrt(6)
DISC = Problem(potential="3*x - 4*y", start=(0, 0), absorbing="x**2 + y**2 >= 1")
DISC_MEAN = 0.15299935
SHELL = Problem(
    start=(1.5, 0, 0), absorbing={"in": "hypot(x, y, z) <= 1", "out": "hypot(x, y, z) >= 3"}
)
SHELL_MEAN = 11 / 24  # T = 13/6 - 2/r - r²/6
VARYING = Problem(
    potential="x**2/2", diffusion="1 + x**2", reflecting="x <= 0", start=0.2, absorbing="x >= 1.5"
)
VARYING_MEAN = 0.8105086
ANNULUS = Problem(start=(1, 0), absorbing="x**2 + y**2 <= 0.25", reflecting="x**2 + y**2 >= 1")
ANNULUS_MEAN = math.log(2) / 2 - 3 / 16
# A target across the seam, in a channel whose walls lie on no lattice.
RING = Problem(
    start=(0.3, 0),
    absorbing="2.5 <= x <= 3.5",
    reflecting="abs(y) >= 0.43",
    periodic={"x": (-3, 3)},
)
RING_MEAN = 2.2 * 2.8 / 2
# In the coordinates x / 2 and y this is the unit disc with D = 1.
STRETCHED = Problem(start=(0, 0), diffusion=(4, 1), absorbing="x**2/4 + y**2 >= 1")


def in_the_plane(potential="0", **options):
    return Problem(
        **{"potential": potential, "start": (0.3, 0.4), "absorbing": "x >= 5", **options}
    )


def euler(dt):
    return Langevin(dt, scheme="euler", bridge=False)


def ball(dimension, radius, potential="0"):
    square = " + ".join(f"x{i}**2" for i in range(dimension))
    return Problem(
        potential=potential.replace("r2", f"({square})"),
        start=[0] * dimension,
        absorbing=f"{square} >= {radius}**2",
    )


def mean_from_wall(energy, wall, start, target, diffusion=lambda x: 1):
    """The textbook double integral, by SciPy."""

    def outer(y):
        return quad(lambda z: math.exp(energy(y) - energy(z)), wall, y)[0] / diffusion(y)

    return quad(outer, start, target)[0]


def stays_between(t, start=0.0):
    """The chance that a Brownian motion of unit noise has not left (-1, 1)."""
    k = np.arange(1, 4001, 2) * np.pi / 2
    return (2 / k * np.sin(k * (start + 1)) * np.exp(-np.multiply.outer(t, k * k) / 2)).sum(axis=-1)


def _tabulated_line():
    x = np.linspace(0, 1, 41) ** 1.3 * 2
    potential, diffusion = Profile(x, x**2 / 2), Profile(x[::2], 1 + x[::2] ** 2)
    return Problem(potential=potential, diffusion=diffusion, kT=1, start=0.2, absorbing="x >= 1.5")


def _tabulated_channel():
    """Forbidden bins line a channel along x, which leaves the motion along it as it is."""
    x, y = np.linspace(0, 1.5, 16), np.linspace(-1, 1, 9)
    values = np.where(np.abs(y) > 0.6, np.inf, -x[:, None] + 0 * y)
    return Problem(potential=Profile((x, y), values), kT=1, start=(0.2, 0), absorbing="x >= 1")


TABLE, CHANNEL = _tabulated_line(), _tabulated_channel()
CHANNEL_MEAN = mean_from_wall(lambda x: -x, 0, 0.2, 1)
# From the centre, T is the integral of r / (2 D).
RADIAL = Problem(start=(0, 0), diffusion="1 + x**2 + y**2", absorbing="x**2 + y**2 >= 1")
RADIAL_MEAN = math.log(2) / 4


GROWTH = Problem(drift="0.1*x", noise="0.2*x", start=1, absorbing="x >= 2")
GROWTH_MEAN = math.log(2) / 0.08
ONCOMING = Problem(drift=0.5, noise=1, start=0, absorbing="x >= 2 - t")
# Seen from a frame that shakes with them, the drift is 1 and the target stands at 2.
SHAKEN = Problem(drift="1 + cos(3*t)", noise=1, start=0, absorbing="x >= 2 + sin(3*t)/3")
COUPLED = Problem(noise=[[1, 0], [0.8, 0.6]], start=(0, 0), absorbing="abs(x - y) >= 1")
# On the clock s = t + t², this is free motion with E[s] = 1.
HEATED = Problem(noise="sqrt(1 + 2*t)", start=0, absorbing="abs(x) >= 1")
HEATED_MEAN = quad(lambda t: stays_between(t + t * t), 0, 10)[0]
# Its noise turns with the place, but x itself is a plain Brownian motion.
TWISTED = Problem(
    drift=[0, "-y"], noise=[["cos(y)", "sin(y)"], [0.5, "x"]], start=(0, 0), absorbing="abs(x) >= 1"
)


def kramers(barrier, friction=1):
    return Problem(
        coordinates=["x", "v"],
        drift=["v", "4*h*x*(1 - x**2) - g*v"],
        noise=[0, "sqrt(2*g)"],
        parameters={"h": barrier, "g": friction},
        start=(-1, 0),
        absorbing="x >= 0.8",
    )


PUSHED = Problem(force=1, start=0, absorbing="x >= 1", reactivity=0.5)
# A try ends after (1 - e⁻²) / 4 on average. It arrives with the chance e⁻², and a quarter
# of the others are killed.
RESET = Problem(start=0, absorbing="x >= 1", resetting=3, killing=1)
RESET_MEAN = (1 - math.exp(-2)) / (1 + 3 * math.exp(-2))
WINDOW = Problem(
    start=(0, 0), reflecting="x**2 + y**2 >= 1", absorbing="x**2 + y**2 >= 1 and x >= cos(1.5)"
)
# On the clock s = sqrt(t) this is free motion, with E[s²] = 5/12.
AGEING = Problem(diffusion="0.5/sqrt(t)", start=0, absorbing="abs(x) >= 1")
# The distance from the origin in a plane. Its force is infinite on the wall, where it starts.
RADIUS = Problem(potential="-log(x)", start=0, reflecting="x <= 0", absorbing="x >= 1")


@dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    method: object
    mean: float
    bias: float = 0.0  # relative: what the method's step may add; 0 where `mean` is its own value
    steps: float | None = None
    variation: float = 1.0  # of the times, where it is so large that more walkers are needed


CASES = [
    Case("linear lattice", LINEAR, Lattice(0.5), 1, steps=8.16598),
    Case("linear cut lattice", LINEAR, Lattice(0.37), 1),
    Case("harmonic lattice", HARMONIC, Lattice(ROOT6 / 4), 21.886887, steps=119.93),
    Case("square lattice", SQUARE, Lattice(0.25), 0.0703125, steps=4.5),
    Case("well lattice", WELL, Lattice(0.5), 5.545869, steps=116.79),
    Case("disc lattice", DISC, Lattice(0.23, clock="mean"), DISC_MEAN * (1 - 0.0081), 1e-4),
    Case("exact lattice", HARMONIC, Lattice(0.9, rates="exact"), HARMONIC_MEAN),
    Case("harmonic euler", HARMONIC, euler(0.25), HARMONIC_MEAN * 1.5867),
    Case("harmonic euler bridge", HARMONIC, Langevin(0.25, "euler"), HARMONIC_MEAN * 0.7287, 1e-3),
    Case("harmonic heun", HARMONIC, Langevin(0.25), HARMONIC_MEAN * 1.0188, 1e-3),
    Case("linear heun", LINEAR, Langevin(2), 1),
    Case("square heun", SQUARE, Langevin(0.01), SQUARE_MEAN, 1e-3),
    Case("shell heun", SHELL, Langevin(0.02), SHELL_MEAN, 4e-3),
    Case("stretched heun", STRETCHED, Langevin(0.002), 0.25, 6e-3),
    Case("square spheres", SQUARE, Spheres(), SQUARE_MEAN),
    Case("disc spheres", DISC, Spheres(0.4), DISC_MEAN),
    Case("linear spheres", LINEAR, Spheres(), 1),
    Case("varying heun", VARYING, Langevin(0.02), VARYING_MEAN, 3e-3),
    Case("radial heun", RADIAL, Langevin(0.002), RADIAL_MEAN, 5e-3),
    Case("table lattice", TABLE, Lattice(0.11), VARYING_MEAN, 4e-3),
    Case("annulus heun", ANNULUS, Langevin(0.002), ANNULUS_MEAN, 5e-3),
    Case("ring heun", RING, Langevin(0.03), RING_MEAN),
    Case("ring lattice", RING, Lattice(0.35), RING_MEAN),
    Case("channel heun", CHANNEL, Langevin(0.01), CHANNEL_MEAN, 1e-2),
    Case("growth heun", GROWTH, Langevin(0.3), GROWTH_MEAN, 2e-3),
    Case("growth lattice", GROWTH, Lattice(0.3, rates="exact"), GROWTH_MEAN),
    Case("oncoming heun", ONCOMING, Langevin(2), 4 / 3),
    Case("shaken heun", SHAKEN, Langevin(0.05), 2, 1e-3),
    Case("heated heun", HEATED, Langevin(0.03), HEATED_MEAN, 2e-3),
    Case("coupled heun", COUPLED, Langevin(0.2), 2.5),
    Case("twisted heun", TWISTED, Langevin(0.02), 1, 3e-3),
    Case("inertial heun", kramers(3), Langevin(0.02), 38.2, 8e-3),
    Case("reactive heun", PUSHED, Langevin(3), 3),
    Case("reactive lattice", PUSHED, Lattice(0.37), 3),
    Case("reset heun", RESET, Langevin(2), RESET_MEAN),
    Case("reset lattice", RESET, Lattice(0.1), RESET_MEAN, 3e-3),
    Case(
        "window heun", WINDOW, Langevin(0.03, shortest=1e-4), 0.25 - math.log(math.sin(0.75)), 0.03
    ),
    Case("reset exact lattice", RESET, Lattice(0.3, rates="exact"), RESET_MEAN),
    Case("ageing heun", AGEING, Langevin(0.02), 5 / 12, 2e-3, variation=2),
    Case("radius heun", RADIUS.replace(start=0.5), Langevin(0.002), 3 / 16, 1e-2),
]


def assert_mean(result, expected, bias=0.0):
    """Within four standard errors, and with errors small enough to mean something."""
    assert abs(result.mfpt - expected) <= 4 * result.stderr + bias * expected
    assert result.stderr < 0.016 * expected


def assert_share(count, total, probability):
    assert abs(count / total - probability) <= 4 * math.sqrt(
        probability * (1 - probability) / total
    )
