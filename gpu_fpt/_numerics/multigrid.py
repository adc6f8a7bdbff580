"""Ruge-Stüben algebraic multigrid for M-matrices, and the GMRES that it preconditions.

The inner loops are PyAMG's. Ruge and Stüben choose the coarse sites in two passes, of which the
second makes the coarse matrices two to three times as large. A symmetric matrix gets only the
first, since its cycle converges with any coarse sites, and quickly if each other site has one to
interpolate from. The cycle of an unsymmetric matrix may diverge, so that gets both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time

# A link is strong if it has this fraction of the largest rate out of its site.
_STRONG, _STRONG_IN_TWO_PASSES = 0.2, 0.25
_COARSEST = 500  # sites, which are then solved for by LU
_MOST_LEVELS = 30
_ROWS_AT_ONCE = 1 << 15
_RESTART_AFTER = 20
_Factor = Callable[[Any], Any]


def _strong_links(matrix: Any) -> Any:
    """Returns the entries off the diagonal that are strong within their rows."""
    from pyamg import amg_core

    given = matrix.indptr, matrix.indices, matrix.data
    rows, columns, values = found = [np.empty_like(array) for array in given]
    amg_core.classical_strength_of_connection_min(matrix.shape[0], _STRONG, *given, *found)
    strong = type(matrix)((values, columns, rows), matrix.shape)
    np.minimum(strong.data, 0, out=strong.data)  # which clears the diagonal
    strong.eliminate_zeros()
    return strong


def _coarse_sites(strong: Any) -> Array:
    """Returns 1 for each site of the next level, and 0 for the others."""
    from pyamg import amg_core

    count, links = strong.shape[0], (strong.indptr, strong.indices)
    pattern = np.ones(strong.nnz, bool), strong.indices, strong.indptr
    back = type(strong)(pattern, strong.shape).tocsc()
    influence, is_coarse = np.zeros((2, count), np.int32)
    amg_core.rs_cf_splitting(count, *links, back.indptr, back.indices, influence, is_coarse)
    # That may leave a site with no coarse one to interpolate from. It would stay at zero in every
    # correction, and so drain any trap that it lies in.
    is_coarse[(strong @ is_coarse == 0) & (np.diff(strong.indptr) > 0)] = 1
    return np.asarray(is_coarse)


def _interpolation(matrix: Any) -> Any:
    """Returns the matrix that interpolates from the next level, by direct interpolation."""
    from pyamg import amg_core

    count, strong = matrix.shape[0], _strong_links(matrix)
    is_coarse, rows = _coarse_sites(strong), np.empty_like(matrix.indptr)
    amg_core.rs_direct_interpolation_pass1(count, strong.indptr, strong.indices, is_coarse, rows)
    columns, weights = np.empty(rows[-1], np.int32), np.empty(rows[-1])
    given = (array for own in (matrix, strong) for array in (own.indptr, own.indices, own.data))
    amg_core.rs_direct_interpolation_pass2(count, *given, is_coarse, rows, columns, weights)
    return type(matrix)((weights, columns, rows), (count, int(is_coarse.sum())))


def _interpolation_by_two_passes(matrix: Any) -> Any:
    """Returns the direct interpolation from the coarse sites of both passes."""
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection
    from scipy import sparse

    matrix = sparse.csr_matrix(matrix)  # PyAMG 5.2 takes no sparse arrays
    strong = classical_strength_of_connection(matrix, _STRONG_IN_TWO_PASSES)
    return sparse.csr_array(direct_interpolation(matrix, strong, RS(strong, second_pass=True)))


def _coarsened(matrix: Any, interpolation: Any) -> Any:
    """Returns Galerkin's matrix for the next level, by blocks of rows so as to need less memory."""
    from scipy import sparse

    restriction = interpolation.T.tocsr()
    firsts = range(0, restriction.shape[0], _ROWS_AT_ONCE)
    blocks = [restriction[row : row + _ROWS_AT_ONCE] @ matrix @ interpolation for row in firsts]
    del restriction
    return sparse.vstack(blocks, format="csr")


class _MatrixLevel(NamedTuple):
    """Holds a level's matrix if it is smoothed, and the maps from and to the next level."""

    matrix: Any
    interpolation: Any
    restriction: Any


class Multigrid:
    """Holds a matrix on ever coarser levels, and the LU factors of the last.

    `factor` finds those. It must not pivot, which would mix the rounding errors of the heavy rows
    into the light ones.
    """

    def __init__(self, levels: list[_MatrixLevel], coarsest: Any, factor: _Factor) -> None:
        self._levels, self._coarsest, self._factor = levels, coarsest, factor
        self._factors = factor(coarsest)
        self.matrix = levels[0].matrix if levels else coarsest

    @classmethod
    def of(cls, matrix: Any, is_symmetric: bool, factor: _Factor) -> "Multigrid":
        """Coarsens a CSR array. `is_symmetric` says that it is at least nearly symmetric."""
        levels: list[_MatrixLevel] = []
        interpolate = _interpolation if is_symmetric else _interpolation_by_two_passes
        while matrix.shape[0] > _COARSEST and len(levels) < _MOST_LEVELS:
            check_time()
            matrix.indices = matrix.indices.astype(np.int32, copy=False)  # as PyAMG needs
            matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
            interpolation = interpolate(matrix)
            if not 0 < interpolation.shape[1] < matrix.shape[0]:
                break
            # The second level is as large as the first, and its sweeps hardly save a cycle.
            smoothed = None if is_symmetric and len(levels) == 1 else matrix
            levels.append(_MatrixLevel(smoothed, interpolation, interpolation.T))
            matrix = _coarsened(matrix, interpolation)
        return cls(levels, matrix, factor)

    def transposed(self) -> "Multigrid":
        """Returns the same levels for the transposed matrix."""
        levels = [
            level if level.matrix is None else level._replace(matrix=level.matrix.T.tocsr())
            for level in self._levels
        ]
        return Multigrid(levels, self._coarsest.T, self._factor)

    def cycle(self, source: Array, depth: int = 0) -> Array:
        """Solves roughly by one V-cycle, with a Gauss-Seidel sweep each way on a level.

        Both sweeps come after the correction from the next level, so no residual is needed.
        """
        from pyamg.amg_core import gauss_seidel

        if depth == len(self._levels):
            return np.asarray(self._factors.solve(source))
        matrix, interpolation, restriction = self._levels[depth]
        u: Array = interpolation @ self.cycle(restriction @ source, depth + 1)
        if matrix is not None:
            arrays = matrix.indptr, matrix.indices, matrix.data
            gauss_seidel(*arrays, u, source, 0, len(u), 1)
            gauss_seidel(*arrays, u, source, len(u) - 1, -1, -1)
        return u

    def solve(self, matrix: Any, source: Array, rtol: float) -> Array:
        """Solves by GMRES until the error is about `rtol` of the solution, or the steps run out.

        `matrix` need only be close to that of the levels. The cycle is a preconditioner on the
        left, so that the error is made small and not the residual.
        """
        first = self.cycle(source)
        if not 0 < (size := np.abs(first).max()) < np.inf:
            return first
        first /= size  # or its square may overflow

        def product(u: Array) -> Array:
            check_time()
            return self.cycle(matrix @ u)

        goal = rtol * float(np.linalg.norm(first))
        u, is_finished = _gmres(product, first, goal)
        if not is_finished:  # it restarts once
            u += _gmres(product, first - product(u), goal)[0]
        return np.asarray(u * size)


def _gmres(product: Callable[[Array], Array], source: Array, goal: float) -> tuple[Array, bool]:
    """Runs GMRES from zero until the residual's norm is within `goal`, or until a restart is due.

    It returns the solution, and whether there is no use in going on. SciPy's spends one more
    product on the last residual, which is a fifth of the work here.
    """
    norm = np.linalg.norm(source)
    basis, hessenberg = [source / norm], np.zeros((_RESTART_AFTER + 1, _RESTART_AFTER))
    for step in range(_RESTART_AFTER):
        direction = product(basis[step])
        for row, earlier in enumerate(basis):
            hessenberg[row, step] = earlier @ direction
            direction -= hessenberg[row, step] * earlier
        hessenberg[step + 1, step] = length = np.linalg.norm(direction)
        if not np.isfinite(length):
            return source * np.nan, True
        rotation, triangle = np.linalg.qr(hessenberg[: step + 2, : step + 1], "complete")
        if is_met := bool(norm * abs(rotation[0, -1]) <= goal):  # the least-squares residual
            break
        direction /= length
        basis.append(direction)
    if not triangle.diagonal().all():
        return source * np.nan, True
    factors = np.linalg.solve(triangle[:-1], norm * rotation[0, :-1])
    solution = np.zeros(len(source))
    for factor, direction in zip(factors, basis, strict=False):
        solution += factor * direction
    return solution, is_met
