"""Coverage of `estimate`, its cost, and measured orders. Usage: accuracy.py [SECTION ...]"""

import math
import time

import numpy as np
from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._cli.reference import paper_problem

HARMONIC, HARMONIC_MEAN = paper_problem("harmonic"), 24.32403255
VARYING = fpt.Problem(
    potential="x**2/2", diffusion="1 + x**2", reflecting="x <= 0", start=0.2, absorbing="x >= 1.5"
)
SLOPE = fpt.Problem(force=-1, start=0, reflecting="x <= 0", absorbing="x >= 2")
SQUARED = " + ".join(f"x{i}**2" for i in range(10))
BALL = fpt.Problem(potential=f"({SQUARED})/2", start=[0] * 10, absorbing=f"{SQUARED} >= 16")


def coverage():
    row("problem", "rtol", "of 200 seeds, holding the true mean")
    for name, problem, exact, rtol in [
        ("harmonic", HARMONIC, HARMONIC_MEAN, 0.02),
        ("square", paper_problem("square"), 0.07367135328, 0.01),
        ("double well", paper_problem("double well"), 6.424535, 0.03),
        ("wall and D(x)", VARYING, 0.8105086, 0.02),
        ("slope and wall", SLOPE, math.e**2 - 3, 0.05),
        ("10-D ball", BALL, 2.6045969, 0.04),
    ]:
        answers = [
            fpt.estimate(problem, rtol=rtol, seed=seed, progress=False) for seed in range(200)
        ]
        row(name, rtol, sum(abs(answer.mfpt - exact) <= answer.error for answer in answers))


def cost():
    """±0.1% on the harmonic problem, against the cheapest lattice that does as well."""
    fpt.estimate(HARMONIC, rtol=0.03)  # compiles
    answers = [fpt.estimate(HARMONIC, rtol=1e-3, seed=seed, progress=False) for seed in range(5)]
    options = []
    for sites in range(44, 120, 2):
        exact = fpt.solve(HARMONIC, lattice := fpt.Lattice(6**0.5 / sites))
        if (noise := 1e-3 * HARMONIC_MEAN - abs(exact.mfpt - HARMONIC_MEAN)) > 0:
            walkers = (1.96 * exact.std / noise) ** 2
            options.append((walkers * exact.steps, walkers, lattice))
    _, walkers, lattice = min(options)
    sample = fpt.simulate(HARMONIC, lattice, walkers=30_000, seed=1, progress=False)
    seconds, needed = [a.seconds for a in answers], sample.seconds * walkers / 30_000
    row("estimate, s, five seeds", *seconds, answers[0].method)
    row(
        "lattice, s, scaled up from 30,000 walkers",
        needed,
        lattice,
        "ratio",
        np.mean(seconds) / needed,
    )


def slope(steps, errors):
    return float(np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0])


def orders():
    """The lattice from its own equations, over 12 spacings; Heun from 4 million walkers a step."""
    annulus = fpt.Problem(
        start=(0.8, 0.1), absorbing="x**2 + y**2 <= 0.25", reflecting="x**2 + y**2 >= 1"
    )
    window = fpt.Problem(
        start=(0, 0), absorbing="x**2 + y**2 >= 1 and x >= cos(0.8)", reflecting="x**2 + y**2 >= 1"
    )
    corner = fpt.Problem(
        start=(-0.3, -0.3), absorbing="(x >= 0 and y >= 0) or max(abs(x), abs(y)) >= 1"
    )
    wavy = fpt.Problem(
        potential="x**2/2", diffusion="1 + sin(2*x)/2", start=0, absorbing="abs(x) >= 2"
    )
    slanted = fpt.Problem(
        potential="2*x + y",
        start=(0.1, 0.1),
        absorbing="2*x + y >= 1",
        reflecting="2*x + y <= -0.5 or abs(x - 2*y) >= 1",
    )
    along = fpt.Problem(
        potential="x", diffusion=5, start=0.3, absorbing="x >= 1", reflecting="x <= -0.5"
    )
    row(
        "boundary",
        "lattice: order in spacing",
        "error at 0.02",
        "Heun: dt",
        "errors",
        "order in dt",
    )
    for name, problem, exact, dt in [
        ("plane, D(x)", wavy, None, 0.1),
        (
            "aligned wall",
            fpt.Problem(
                potential="x**2/2 + x", start=0, absorbing="x >= 1", reflecting="x <= -0.43"
            ),
            None,
            0.1,
        ),
        (
            "sphere",
            fpt.Problem(potential="3*x - 4*y", start=(0, 0), absorbing="x**2 + y**2 >= 1"),
            0.15299935,
            0.08,
        ),
        (
            "ellipse",
            fpt.Problem(potential="x", start=(0, 0), absorbing="x**2/4 + y**2 >= 1"),
            None,
            0.04,
        ),
        ("slanted walls", slanted, fpt.solve(along).mfpt, 0.08),
        ("curved wall", annulus, math.log(0.65 / 0.25) / 4 - 0.1, 0.04),
        ("corner that sticks out", corner, None, 0.02),
        ("window in a wall", window, 0.25 - math.log(math.sin(0.4)), 0.08),
    ]:
        exact = exact or fpt.solve(problem, rtol=None if problem is corner else 1e-6).mfpt
        spacings = np.geomspace(0.113, 0.0107, 12)
        errors = [fpt.solve(problem, fpt.Lattice(h)).mfpt / exact - 1 for h in spacings]
        typical = math.exp(
            np.polyval(np.polyfit(np.log(spacings), np.log(np.abs(errors)), 1), math.log(0.02))
        )
        cells = [name, slope(spacings, errors), f"{typical:.3%}"]
        steps = [dt, dt / 2, dt / 4]
        runs = [
            fpt.simulate(problem, fpt.Langevin(step), walkers=4e6, seed=1, progress=False)
            for step in steps
        ]
        errors = [run.mfpt / exact - 1 for run in runs]
        cells += [
            f"{dt:g} to {dt / 4:g}",
            " ".join(f"{e:+.2%}" for e in errors),
            slope(steps, errors),
        ]
        row(*cells)


def on_a_line(height, target):
    well = f"{height}*(x**2 - 1)**2"
    return fpt.solve(fpt.Problem(potential=well, start=-1, absorbing=f"x >= {target}")).mfpt


def tabulated(points, dimension):
    """A 10 kT double well in a channel that lies along no axis."""
    x, way = np.linspace(-1.6, 1.6, points), [(0.8, 0.6), (2 / 3, 2 / 3, 1 / 3)][dimension - 2]
    grid = np.array(np.meshgrid(*[x] * dimension, indexing="ij"))
    along = np.tensordot(way, grid, 1)
    values = 10 * (along**2 - 1) ** 2 + 15 * ((grid**2).sum(axis=0) - along**2)
    return fpt.Problem(
        potential=fpt.Profile([x] * dimension, values),
        kT=1,
        start=-np.array(way),
        absorbing=" + ".join(f"{part}*x{i}" for i, part in enumerate(way)) + " >= 0.8",
    )


def solver():
    shell = fpt.Problem(start=(1.5, 0, 0), absorbing="not 1 < hypot(x, y, z) < 3")
    barrier = fpt.Problem(potential="30*(x**2 - 1)**2", start=-1, absorbing="x >= 1")
    channel = fpt.Problem(
        potential="290*((0.8*x + 0.6*y)**2 - 1)**2 + 900*(0.8*y - 0.6*x)**2",
        start=(-0.8, -0.6),
        absorbing="0.8*x + 0.6*y >= 1",
    )
    fpt.solve(paper_problem("square"))  # imports SciPy
    row("problem", "seconds", "stated error", "true error")
    for name, problem, exact in [
        ("harmonic", HARMONIC, 24.32403255),
        ("30 kT barrier", barrier, 4.008129e11),
        ("square", paper_problem("square"), 0.07367135328),
        ("double well", paper_problem("double well"), 6.424535),
        ("3-D shell", shell, 11 / 24),
        ("290 kT slanted channel", channel, on_a_line(290, 1)),
        ("201² table", tabulated(201, 2), on_a_line(10, 0.8)),
        ("64³ table", tabulated(64, 3), on_a_line(10, 0.8)),
    ]:
        began = time.perf_counter()
        solution = fpt.solve(problem, progress=False)
        row(
            name,
            time.perf_counter() - began,
            solution.error / exact,
            abs(solution.mfpt / exact - 1),
        )


if __name__ == "__main__":
    run_sections(coverage, cost, orders, solver)
