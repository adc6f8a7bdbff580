"""The directions in which a walker's position can change when, or where, it is absorbed."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._system.system import System

_NOISE = 1e-6  # of the largest slope: finite differences tell nothing smaller


def _span(vectors: Array, floor: float) -> Array:
    """Returns an orthonormal basis of the columns, without singular values up to `floor`."""
    if not vectors.size:
        return vectors
    basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
    return np.asarray(basis[:, sizes > floor])


def _units(vectors: Array) -> Array:
    """Returns the finite, nonzero columns, scaled to unit length."""
    vectors = vectors[:, np.isfinite(vectors).all(axis=0) & vectors.any(axis=0)]
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


def influential(system: System, points: Array, scales: Array) -> Array:
    """Returns an orthonormal basis, in columns, of the directions that bear on absorption.

    They are those that the boundaries and D depend on near `points`, those that the drift couples
    to these, and so on. A free axis, or a spring that nothing else feels, is left out. Such
    directions are projected out at every stage, or rounding would bring them back. Each axis is
    measured in its own unit, which `scales` gives.
    """
    dimension, count = points.shape
    shifts = 1e-5 * np.diag(scales)[:, None]
    sides = [(points[:, :, None] + way * shifts).reshape(dimension, -1) for way in (1, -1)]
    diffusion = [system.diffusivity(side) for side in sides]
    change = (system.drift(sides[0]) - system.drift(sides[1])) / scales[:, None]
    jacobians = np.nan_to_num(change, posinf=0, neginf=0).reshape(dimension, count, dimension)
    jacobians /= np.abs(jacobians).max(axis=(0, 2), keepdims=True) + 1e-300

    surfaces = system.surface_slopes(points) * scales[:, None]
    direct = [surfaces.transpose(1, 0, 2).reshape(dimension, -1)]
    direct.append((diffusion[0] - diffusion[1]).reshape(-1, dimension).T)
    basis = fresh = _span(_units(np.hstack(direct)), _NOISE)
    rows = np.vstack([jacobians.reshape(-1, dimension), basis.T])
    sizes, directions = np.linalg.eigh(rows.T @ rows)
    unfelt = directions[:, sizes < _NOISE**2 * sizes[-1]]
    while fresh.size and basis.shape[1] + unfelt.shape[1] < dimension:
        check_time()
        pushes = np.tensordot(fresh, jacobians, (0, 0)).reshape(-1, dimension).T
        for known in (unfelt, basis, basis):
            pushes -= known @ (known.T @ pushes)
        fresh = _span(pushes, 10 * _NOISE)
        basis = np.hstack([basis, fresh])
    return basis
