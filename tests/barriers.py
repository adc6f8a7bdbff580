"""High barriers with known means, for the tests and benchmarks of the weighted ensemble."""

import re

import numpy as np

from gpu_fpt import Problem

HOLES = (
    "3*exp(-x**2 - (y - 1/3)**2) - 3*exp(-x**2 - (y - 5/3)**2) - 5*exp(-(x - 1)**2 - y**2)"
    " - 5*exp(-(x + 1)**2 - y**2) + 0.2*x**4 + 0.2*(y - 1/3)**4"
)
MUELLER_BROWN = (
    "-200*exp(-(x - 1)**2 - 10*y**2) - 100*exp(-x**2 - 10*(y - 0.5)**2)"
    " - 170*exp(-6.5*(x + 0.5)**2 + 11*(x + 0.5)*(y - 1.5) - 6.5*(y - 1.5)**2)"
    " + 15*exp(0.7*(x + 1)**2 + 0.6*(x + 1)*(y - 1) + 0.7*(y - 1)**2)"
)


def squares(dimension, first=0):
    return " + ".join(f"x{i}**2" for i in range(first, dimension))


def two_sides(dimension):
    return Problem(
        potential=f"({squares(dimension)})/2",
        start=[0] * dimension,
        absorbing={"near": "x0 >= 5", "far": "x0 <= -7"},
    )


def rotated(problem, dimension=20):
    """A 2-D problem among harmonic axes, all turned at random; and its two coordinates.

    D stays diagonal, so the axes are first stretched to make it even.
    """
    roots = np.sqrt(np.broadcast_to(problem.diffusion, 2))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0]

    def combination(weights):
        return "(" + " + ".join(f"{w!r}*x{i}" for i, w in enumerate(weights.tolist())) + ")"

    along = [combination(root * row) for root, row in zip(roots, turn, strict=False)]
    plane = " + ".join(f"{combination(row)}**2" for row in turn[:2])

    def turned(text):
        return re.sub(r"\b[xy]\b", lambda match: along[match[0] == "y"], text)

    targets = problem.absorbing
    return Problem(
        potential=f"{turned(problem.potential)} + ({squares(dimension)} - ({plane}))/2",
        start=problem.start / roots @ turn[:2],
        absorbing=turned(targets)
        if isinstance(targets, str)
        else {name: turned(text) for name, text in targets.items()},
    ), along


SLOW_AXIS = Problem(
    potential="12*(x**2 - 1)**2 + 4*(x - y)**2",
    diffusion=(1, 0.1),
    start=(-1, -1),
    absorbing="x >= 0.8",
)
# The 2-D means are from the backward equation, and the others from quadrature.
BARRIERS = {
    "well": (
        Problem(potential="30*(x**2 - 1)**2", start=-1, absorbing="x >= 1"),
        None,
        4.008129e11,
    ),
    "intermediate": (
        Problem(
            potential="6*(1 - cos(2*pi*x)) + 3*x + 200*min(x, 0)**2", start=0, absorbing="x >= 2"
        ),
        None,
        351_848,
    ),
    "slow axis": (SLOW_AXIS, None, 19_089),
    "slow axis, along x": (SLOW_AXIS, "x", 19_089),
    "three holes": (
        Problem(potential=f"6.67*({HOLES})", start=(-1, 0), absorbing="x >= 0.8"),
        None,
        746_344,
    ),
    "Müller and Brown": (
        Problem(potential=f"({MUELLER_BROWN})/5", start=(-0.558, 1.442), absorbing="y <= 0.1"),
        None,
        3.44485e7,
    ),
    "30-D ball": (
        Problem(potential=f"({squares(30)})/2", start=[0] * 30, absorbing=f"{squares(30)} >= 100"),
        None,
        1.072332e7,
    ),
    "two sides, 10-D": (two_sides(10), None, 140_740),
}
FAR_SIDE = 8.8074e-6


def padded(problem, dimension=5):
    """A 2-D problem beside harmonic axes that it does not feel."""

    def renamed(text):
        return re.sub(r"\b[xy]\b", lambda match: "x0" if match[0] == "x" else "x1", text)

    return Problem(
        potential=f"{renamed(problem.potential)} + 2*({squares(dimension, 2)})",
        start=[*problem.start, *[0] * (dimension - 2)],
        absorbing=renamed(problem.absorbing),
        diffusion=[*np.broadcast_to(problem.diffusion, 2), *[1] * (dimension - 2)],
        parameters=problem.parameters,
    )


DOUBLE_WELL, THREE_WELLS = "4*h*x*(1 - x**2)", "-2*h*x*(x**2 - 1)*(3*x**2 - 1)"


def inertial(force, friction, h):
    return Problem(
        coordinates=["x", "v"],
        drift=["v", f"{force} - g*v"],
        noise=[0, "sqrt(2*g)"],
        parameters={"g": friction, "h": h},
        start=(-1, 0),
        absorbing="x >= 0.8",
    )


# The means are from independent walkers under Leimkuhler and Matthews's BAOAB scheme. The first
# three had a step of 0.02, and are good to about 3%. The last had one of 0.005, and is good to 1%.
INERTIAL = {
    "friction 0.2": (inertial(DOUBLE_WELL, 0.2, 8), 4893),
    "friction 0.05": (inertial(DOUBLE_WELL, 0.05, 10), 7.1e4),
    "friction 0.01": (inertial(DOUBLE_WELL, 0.01, 6), 9179),
    "three wells": (inertial(THREE_WELLS, 0.1, 44), 2174),
}
