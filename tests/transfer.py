"""The mean of a 1-D Langevin method without noise, from its own formulas, by quadrature over z."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erfcx


def mean_of_scheme(problem, method, low, high, nodes=161):
    """For a method with the bridge, and targets or negligible weight beyond `low` and `high`."""
    plan = method._plan(problem._system, np.float64)
    drift, add_noise, correction, gaps = map(
        plan.bind, ["drift", "add_noise", "noise_correction", "gaps"]
    )
    grid, normals = np.linspace(low, high, nodes), np.linspace(-7, 7, 4001)
    weights = np.exp(-(normals**2) / 2) / np.exp(-(normals**2) / 2).sum()
    basis = CubicSpline(grid, np.eye(nodes))
    matrix, source = np.eye(nodes), np.zeros(nodes)
    for row, start in enumerate(grid):
        x, z = np.full((1, len(normals)), start), normals[None]
        push = drift(x)
        y = x + add_noise(x, z, push)
        if method.scheme == "heun":
            y = y + (drift(y) - push) / 2 + correction(x, push, z, z, 1 + 0 * z).sum(axis=0)
        before, after = np.maximum(gaps(x, x), 0), gaps(y, x)
        touch = np.exp(-before * np.maximum(after, 0))
        fraction = before * np.sqrt(np.pi) / 2 * erfcx((before + np.abs(after)) / 2)
        survives = (1 - touch).prod(axis=0)
        used = (touch * fraction).sum(axis=0) / np.maximum(touch.sum(axis=0), 1e-300)
        source[row] = method.dt * weights @ (survives + (1 - survives) * used)
        matrix[row] -= (weights * survives) @ basis(np.clip(y[0], low, high))
    return float(basis(problem.start[0]) @ np.linalg.solve(matrix, source))
