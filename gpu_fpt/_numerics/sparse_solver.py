"""Solves a chain that has no deep traps: by sparse LU, or in three dimensions by multigrid."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError

_DIRECT_UP_TO = 4000  # sites in three dimensions; beyond that, multigrid is quicker
_DIRECT_AT_NEED = 70_000  # where multigrid fails
_KILLING = 1e-14  # a hop. It keeps a trap from making the matrix singular; refining removes it.
_WEIGHT_RANGE = 330.0  # in kT, to each side. Multigrid multiplies pairs of weights.
_DIRECT_TOLERANCE, _MULTIGRID_TOLERANCE = 1e-7, 1e-3  # a last correction leaves about its square
_MOST_PASSES = 80
_IMBALANCE = 1e-2
_FORWARD, _BACKWARD = (("gauss_seidel", {"sweep": way}) for way in ("forward", "backward"))


class RoundingError(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "rounding would spoil the answer: the grid has too many deep traps, or rates that "
            "differ too widely. Check the unit of kT, or reduce the problem to one dimension"
        )


def factored(matrix: Any) -> Any:
    """An M-matrix needs no pivoting."""
    from scipy.sparse.linalg import splu

    try:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        return splu(matrix.tocsc(), **options, options={"SymmetricMode": True})
    except RuntimeError:
        raise RoundingError from None


def _multigrid(matrix: Any, **options: Any) -> Any:
    import pyamg
    from scipy import sparse

    matrix = sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    return pyamg.ruge_stuben_solver(
        matrix, interpolation="direct", max_coarse=500, coarse_solver="splu", **options
    )


def _fitted_log_mass(hops: Any) -> Array:
    """For a force with no potential: the weights that come nearest to detailed balance."""
    from scipy import sparse

    both = (hops.multiply(hops.T > 0)).tocsr()
    both.eliminate_zeros()
    logs = both.copy()
    logs.data = np.log(logs.data)
    links = both.astype(bool).astype(float)
    solver = _multigrid(sparse.diags_array(links.sum(axis=1) + 1e-9) - links)
    return np.asarray(solver.solve(logs.sum(axis=0) - logs.sum(axis=1), tol=1e-6, accel="cg"))


class SparseSolver:
    """The sites `absorbing` take in whatever comes to them, and have the value zero."""

    def __init__(
        self, hops: Any, leak: Array, absorbing: Array, in_space: bool, log_mass: Array | None
    ) -> None:
        from scipy import sparse

        self._free = np.ones(len(leak))
        self._free[absorbing] = 0
        self._total = hops.sum(axis=1) + leak
        self._total[absorbing] = self._total[absorbing].clip(1e-200)
        if not (self._total > 0).all():
            raise RoundingError
        self._leak = (leak + hops @ (1 - self._free)) / self._total
        free = sparse.diags_array(self._free)
        self._chances = (sparse.diags_array(self._free / self._total) @ hops @ free).tocsr()
        self._matrix = ((1 + _KILLING) * sparse.eye_array(len(leak)) - self._chances).tocsr()
        self._direct = not in_space or len(leak) <= _DIRECT_UP_TO
        self._weights, self._reversible = np.ones(len(leak)), log_mass is not None
        if self._direct:
            self._factorise()
        else:
            logs = (_fitted_log_mass(hops) if log_mass is None else log_mass) + np.log(self._total)
            self._weights = np.exp(
                np.maximum(logs - logs.max(), -2 * _WEIGHT_RANGE) + _WEIGHT_RANGE
            )

    def _factorise(self) -> None:
        self._factors = factored(self._matrix)

    @cached_property
    def _hierarchy(self) -> Any:
        """With the stationary weights the matrix is symmetric, which multigrid needs most."""
        from scipy import sparse

        # Without the second pass, the coarse grids may lose the slow decay of a thin trap.
        return _multigrid(
            sparse.diags_array(self._weights) @ self._matrix,
            CF=("RS", {"second_pass": True}),
            presmoother=_FORWARD,
            postsmoother=_BACKWARD,
        )

    @cached_property
    def _transposed_hierarchy(self) -> Any:
        import pyamg

        if self._reversible and self._weights.min() > np.exp(1 - _WEIGHT_RANGE):
            return self._hierarchy
        levels = list(map(copy.copy, self._hierarchy.levels))
        for level in levels:
            level.A = level.A.T.tocsr()
        hierarchy = pyamg.MultilevelSolver(levels, coarse_solver="splu")
        pyamg.relaxation.smoothing.change_smoothers(hierarchy, _FORWARD, _BACKWARD)
        return hierarchy

    def _approximate(self, source: Array, transposed: bool, rtol: float = 3e-4) -> Array:
        if self._direct:
            return np.asarray(self._factors.solve(source, "T" if transposed else "N"))
        from scipy.sparse.linalg import LinearOperator, gmres

        hierarchy = self._transposed_hierarchy if transposed else self._hierarchy
        cycle, weights, matrix = hierarchy.aspreconditioner().matvec, self._weights, self._matrix
        if not (unit := np.abs(source).max()):
            return source

        def product(u: Array) -> Array:
            return np.asarray(
                cycle((weights * u) @ matrix if transposed else weights * (matrix @ u))
            )

        # Preconditioned on the left, so that what is made small is the error and not the residual.
        first = cycle(source / unit * (1 if transposed else weights))
        size = np.abs(first).max()
        operator = LinearOperator(matrix.shape, product, dtype=float)
        u = gmres(operator, first / size, rtol=rtol, restart=20, maxiter=2)[0] * size
        return np.asarray(u * weights * unit if transposed else u * unit)

    def guess(self, source: Array, transposed: bool = False) -> Array:
        """Right in its order of magnitude, or else huge."""
        scale = 1 / self._total
        given = source * self._free * (1 if transposed else scale)
        found = self._approximate(given, transposed, 0.03)
        is_possible = np.abs(found).max() < 10 * np.abs(given).sum() / _KILLING
        # No true value is negative. With fitted weights, that shows that multigrid has failed.
        is_possible &= self._reversible or found.min() > -1e-3 * found.max()
        if not is_possible and self._turn_direct():
            found = self._approximate(given, transposed)
        return np.asarray(found * (scale if transposed else 1))

    def _turn_direct(self) -> bool:
        if self._direct or len(self._total) > _DIRECT_AT_NEED:
            return False
        self._direct = True
        self._factorise()
        return True

    def _residual(self, source: Array, u: Array, transposed: bool) -> Array:
        chances = self._chances
        if transposed:
            return np.asarray(source - u + u @ chances)
        # The matrix's diagonal has lost the leak's digits. Residuals in differences have not.
        moves = chances.copy()
        moves.data *= u[chances.indices] - np.repeat(u, np.diff(chances.indptr))
        return np.asarray(source - self._leak * u + moves.sum(axis=1))

    def _balances(self, source: Array, u: Array, transposed: bool) -> bool:
        """Whether as much leaves as enters. Corrections are small also if multigrid is blind."""
        if self._direct or not (transposed or self._reversible):
            return True
        weights = np.ones(len(u)) if transposed else self._weights
        lost = weights @ self._residual(source, u, transposed)
        return bool(abs(lost) <= _IMBALANCE * (weights @ source))

    def solve(self, source: Array, transposed: bool, wanted: Any) -> Array:
        """Refines until each of the sums `wanted @ u` has settled, however small it is."""
        try:
            return self._refined(source, transposed, wanted)
        except RoundingError:
            if not self._turn_direct():
                raise
        return self._refined(source, transposed, wanted)

    def _refined(self, source: Array, transposed: bool, wanted: Any) -> Array:
        before, after = (1, 1 / self._total) if transposed else (1 / self._total, 1)
        source = source * self._free * before
        tolerance = _DIRECT_TOLERANCE if self._direct else _MULTIGRID_TOLERANCE
        u, previous = self._approximate(source, transposed), np.inf
        correction = u
        for _ in range(_MOST_PASSES):
            residual = self._residual(source, u, transposed)
            if not self._direct:  # rounding where u is large would hide the sites where it is tiny
                residual[np.abs(correction) < 1e-7 * np.abs(u)] = 0
            correction = self._approximate(residual, transposed)
            u += correction
            sums, changes = (np.abs(wanted @ (v * after)) for v in (u, correction))
            worst = float((changes / (sums + 1e-280)).max(initial=0))
            # The adjoint's residual has no differences to keep its digits, and may stall.
            settled = worst <= tolerance or (self._direct and previous / 2 < worst < 1e-4)
            if settled and self._balances(source, u, transposed):
                return np.asarray(np.maximum(u, 0) * after * self._free)
            if not np.isfinite(worst):
                break
            previous = worst
        raise RoundingError
