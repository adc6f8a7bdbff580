"""`solve` in 3-D with a small feature. Usage: small_features.py [CASE ...] [--rtol RTOL]

Each case runs on one thread in a fresh process, so that the peak memory is its own. Its time is
also given in units of one walker's Heun step in a large run of the harmonic problem.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from calls import heun_step
from report import row
from scipy.integrate import quad

import gpu_fpt as fpt

ORIGIN, OFF_CENTRE = np.zeros(3), np.array([-0.23, 0.11, 0.31])


def squared_distance(centre):
    return " + ".join(f"({axis} - {place})**2" for axis, place in zip("xyz", centre, strict=True))


def points_on_a_sphere(count):
    """Returns points that are spread evenly over the unit sphere, as rows."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (1 + 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z]


def small_sphere(centre, radius=0.02, start=(0.4, 0.3, 0)):
    """An absorbing sphere in a reflecting one. The truth is by the method of fundamental solutions.

    The mean is -r²/6, plus a constant, plus the fields of charges that lie outside the domain.
    """
    problem = fpt.Problem(
        start=start,
        absorbing=f"{squared_distance(centre)} <= {radius}**2",
        reflecting=f"{squared_distance(ORIGIN)} >= 1",
    )
    few, wall = points_on_a_sphere(150), points_on_a_sphere(500)
    charges, target = np.vstack([centre + radius * few / 4, 2.2 * few]), centre + radius * wall

    def fields(points):
        return np.c_[1 / np.linalg.norm(points[:, None] - charges, axis=2), np.ones(len(points))]

    offsets = wall[:, None] - charges
    slopes = -np.einsum("pca,pa->pc", offsets, wall) / np.linalg.norm(offsets, axis=2) ** 3
    matrix = np.vstack([fields(target), np.c_[slopes, np.zeros(len(wall))]])
    wanted = np.r_[(target**2).sum(axis=1) / 6, np.full(len(wall), 1 / 3)]
    strengths = np.linalg.lstsq(matrix, wanted)[0]
    return problem, (fields(np.array([start])) @ strengths)[0] - np.dot(start, start) / 6


def narrow_trap(centre, depth=15, width=0.01, start=(0.5, 0.2, 0.1)):
    """A Gaussian trap in an absorbing sphere, whose excess Boltzmann weight acts as a point charge.

    That is exact at the centre. Elsewhere it leaves out a dipole, which is under 1e-4 of the mean.
    """
    problem = fpt.Problem(
        potential=f"-{depth}*exp(-({squared_distance(centre)})/(2*{width}**2))",
        start=start,
        absorbing=f"{squared_distance(ORIGIN)} >= 1",
    )
    charge = quad(lambda r: r**2 * np.expm1(depth * np.exp(-(r**2) / 2)), 0, 10)[0] * width**3
    x = np.array(start)
    from_image = np.sqrt((x @ x) * (centre @ centre) - 2 * x @ centre + 1)
    return problem, (1 - x @ x) / 6 + charge * (1 / np.linalg.norm(x - centre) - 1 / from_image)


def distant_well(aside):
    """A heavier well lies 16 widths behind the start, and `aside` off the axis to the target.

    On the axis, x moves on its own, and the truth is a quadrature. Off the axis none is known.
    """
    near, far = "exp(-(x**2 + y**2)/2)", f"exp(3 - ((x + 16)**2 + (y - {aside})**2)/2)"
    potential = f"-log({near} + {far}) + z**2/2"
    problem = fpt.Problem(potential=potential, start=(0, 0, 0), absorbing="x >= 1.5")

    def weight(x):
        return np.exp(-(x**2) / 2) + np.exp(3 - (x + 16) ** 2 / 2)

    truth = quad(lambda x: quad(weight, -30, x, points=[-16])[0] / weight(x), 0, 1.5)[0]
    return problem, np.nan if aside else truth


CASES = {
    "sphere": lambda: small_sphere(ORIGIN),
    "sphere_off_centre": lambda: small_sphere(OFF_CENTRE),
    "trap": lambda: narrow_trap(ORIGIN),
    "trap_off_centre": lambda: narrow_trap(OFF_CENTRE),
    "well": lambda: distant_well(0),
    "well_off_centre": lambda: distant_well(3),
}


def measure(name, rtol):
    """Returns the processor time, peak bytes, stated and true error, and whether it warned."""
    problem, truth = CASES[name]()
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        solution = fpt.solve(problem, rtol=rtol, progress=False)
    has_warned = any(own.category is fpt.AccuracyWarning for own in caught)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return seconds, peak, solution.error / solution.mfpt, abs(solution.mfpt / truth - 1), has_warned


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--rtol", type=float)
    arguments = parser.parse_args()
    row(
        "case",
        "seconds",
        "Heun steps",
        "peak MB",
        "stated relative error",
        "true",
        "AccuracyWarning",
    )
    for name in arguments.cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak, *accuracy = process.submit(measure, name, arguments.rtol).result()
        steps = seconds / min(heun_step(), heun_step())
        row(name, seconds, steps, round(peak / 1e6), *accuracy)


if __name__ == "__main__":
    main()
