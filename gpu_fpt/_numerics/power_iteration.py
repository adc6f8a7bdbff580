"""The power iteration for the Jacobian of a vector field, at many points at once."""

from collections.abc import Callable

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.tagged import tagged, tags_of


def power_iteration(
    field: Callable[[Array], Array], x: Array, shifts: Array, weights: Array, start: Array, n: int
) -> Array:
    """Returns the growth of a vector in each of `n` iterations, with the shape (n, points).

    An iteration takes the unit vector v to weights * (field(x + shifts v) - field(x - shifts v)).
    With weights = 1 / (2 shifts), the growth tends to the spectral radius of the field's Jacobian.
    `x` and the first vector, `start`, have one row an axis and one column a point.
    """
    vector, norms = start, [np.linalg.norm(start, axis=0)]
    for _ in range(n):
        shift = shifts * (vector / (norms[-1] + 1e-300))
        ahead, behind = tagged(x + shift, *tags_of(x)), tagged(x - shift, *tags_of(x))
        vector = weights * (field(ahead) - field(behind))
        norms.append(np.linalg.norm(vector, axis=0))
    return np.array(norms[1:])
