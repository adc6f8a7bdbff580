"""Solves a chain that has no deep traps: by sparse LU, or in three dimensions by multigrid."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import OutOfTime, check_time, seconds_left
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.multigrid import Multigrid

_DIRECT_UP_TO = 4000  # sites in three dimensions; beyond that, multigrid is quicker
_DIRECT_AT_NEED = 70_000  # where multigrid fails
_KILLING = 1e-14  # a hop. It keeps a trap from making the matrix singular; refining removes it.
_WEIGHT_RANGE = 330.0  # in kT, to each side. Multigrid multiplies pairs of weights.
_DIRECT_TOLERANCE, _MULTIGRID_TOLERANCE = 1e-7, 1e-3  # a last correction leaves about its square
_MOST_PASSES = 80
_IMBALANCE = 1e-2
# To factor a grid of n sites takes about this many seconds times n^1.5 in 2-D, and times n² in 3-D.
_FACTOR_SECONDS_2D, _FACTOR_SECONDS_3D = 2e-8, 3e-9


class RoundingError(NoAnswerError):
    """The linear equations cannot be solved accurately in double precision."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "rounding would spoil the answer: the landscape has too many deep traps, or the "
            "hopping rates between grid nodes differ too widely. Check that kT is in the unit of "
            "the potential, or describe the problem with fewer coordinates"
        )


def sparse_matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    """Builds a CSR array with 32-bit indices. SciPy is imported only now, since that is slow."""
    from scipy import sparse

    return sparse.csr_array((values, (rows.astype(np.int32), columns.astype(np.int32))), shape)


def link_matrix(values: Array, neighbours: Array, used: Array) -> Any:
    """Builds the CSR array of the `used` links, from arrays by link (rows) and site."""
    from scipy import sparse

    count = used.shape[1]
    rows = np.zeros(count + 1, np.int32)
    np.cumsum(used.sum(axis=0, dtype=np.int8), out=rows[1:])
    columns = neighbours.T[used.T].astype(np.int32, copy=False)
    return sparse.csr_array((values.T[used.T], columns, rows), (count, count))


def hop_rates(links: Sequence[Array]) -> Any:
    """Returns the CSR array of a `SparseSolver`'s links. It is large, so nothing keeps it."""
    rates, neighbours = links
    matrix = link_matrix(rates, neighbours, (rates > 0) & (neighbours >= 0))
    matrix.sum_duplicates()
    return matrix


def factored(matrix: Any) -> Any:
    """Returns the sparse LU factors of an M-matrix, which needs no pivoting.

    That cannot be interrupted, so it is not begun if it would end after the deadline.
    """
    from scipy.sparse.linalg import splu

    sites = matrix.shape[0]
    is_3d = matrix.nnz > 5 * sites
    seconds = _FACTOR_SECONDS_3D * sites**2 if is_3d else _FACTOR_SECONDS_2D * sites**1.5
    if seconds > seconds_left():
        raise OutOfTime
    try:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        options |= {"relax": 4, "panel_size": 4}  # a third quicker on grids than the defaults
        return splu(matrix.tocsc(), **options, options={"SymmetricMode": True})
    except RuntimeError:
        raise RoundingError from None


def _by_entry(matrix: Any, by_row: Array) -> Array:
    """Repeats the value of each row for each of its entries in a CSR array."""
    return np.repeat(by_row, np.diff(matrix.indptr))


def _fitted_log_mass(hops: Any) -> Array:
    """Returns the log weights nearest to detailed balance, for a force with no potential."""
    from scipy import sparse

    both = (hops.multiply(hops.T > 0)).tocsr()
    both.eliminate_zeros()
    logs = both.copy()
    logs.data = np.log(logs.data)
    links = both.astype(bool).astype(float)
    laplacian = (sparse.diags_array(links.sum(axis=1) + 1e-9) - links).tocsr()
    solver = Multigrid.of(laplacian, is_symmetric=True, factor=factored)
    return solver.solve(laplacian, logs.sum(axis=0) - logs.sum(axis=1), 1e-6)


class SparseSolver:
    """Solves a chain's backward equation, or its transpose, by iterative refinement.

    `links` are the rates and the neighbours, by link (rows) and site, and those whose neighbour is
    -1 are left out. `leak` is each site's rate of absorption. The sites `absorbing` take in
    whatever comes to them, and have the value zero. `log_mass` has the logs of the stationary
    weights, if they are known.
    """

    def __init__(
        self, links: Sequence[Array], leak: Array, absorbing: Array, log_mass: Array | None
    ) -> None:
        self._links, hops = links, hop_rates(links)
        self._free = np.ones(len(leak), bool)
        self._free[absorbing] = False
        self._total = hops.sum(axis=1) + leak
        self._total[absorbing] = self._total[absorbing].clip(1e-200)
        if not (self._total > 0).all():
            raise RoundingError
        self._leak = leak
        self._factors: Any = None  # while there are none, multigrid is used
        self._weights, self._reversible = np.ones(len(leak)), log_mass is not None
        if len(links[0]) <= 4 or len(leak) <= _DIRECT_UP_TO:
            self._factors = factored(self._matrix(hops))
        else:
            logs = (_fitted_log_mass(hops) if log_mass is None else log_mass) + np.log(self._total)
            logs = np.maximum(logs - logs.max(), -2 * _WEIGHT_RANGE)
            self._weights = np.exp(logs + _WEIGHT_RANGE)

    def _matrix(self, hops: Any = None) -> Any:
        """Builds the matrix of the equations, each divided by its site's total rate.

        `hops` is the `hop_rates` if those are at hand, and is overwritten.
        """
        from scipy import sparse

        hops = hop_rates(self._links) if hops is None else hops
        hops.data *= _by_entry(hops, self._free / self._total)
        hops.data *= self._free[hops.indices]
        return (1 + _KILLING) * sparse.eye_array(len(self._total), format="csr") - hops

    @cached_property
    def _hierarchy(self) -> Multigrid:
        """The multigrid hierarchy of the matrix, made symmetric by the stationary weights."""
        matrix = self._matrix()
        matrix.data *= _by_entry(matrix, self._weights)
        return Multigrid.of(matrix, self._reversible, factored)

    @cached_property
    def _transposed_hierarchy(self) -> Multigrid:
        """The same for the transposed matrix."""
        if self._reversible and self._weights.min() > np.exp(1 - _WEIGHT_RANGE):
            return self._hierarchy
        return self._hierarchy.transposed()

    def _approximate(self, source: Array, transposed: bool, rtol: float = 3e-4) -> Array:
        """Solves once, by LU or by multigrid."""
        check_time()
        if self._factors:
            return np.asarray(self._factors.solve(source, "T" if transposed else "N"))
        if not (unit := np.abs(source).max()):
            return source
        matrix, weights = self._hierarchy.matrix, self._weights
        if transposed:  # beside a boundary that cuts cells, the matrix is only nearly symmetric
            found = self._transposed_hierarchy.solve(matrix.T, source / unit, rtol) * weights
        else:
            found = self._hierarchy.solve(matrix, source / unit * weights, rtol)
        return np.asarray(found * unit)

    def guess(self, source: Array, transposed: bool = False) -> Array:
        """Returns a quick solution, which has the right order of magnitude or else is huge.

        No true value is negative. With fitted weights, a negative one shows that multigrid failed.
        """
        scale = 1 / self._total
        given = source * self._free * (1 if transposed else scale)
        found = self._approximate(given, transposed, 0.03)
        is_possible = np.abs(found).max() < 10 * np.abs(given).sum() / _KILLING
        is_possible &= self._reversible or found.min() > -1e-3 * found.max()
        if not is_possible and self._switch_to_lu():
            found = self._approximate(given, transposed)
        return np.asarray(found * (scale if transposed else 1))

    def _switch_to_lu(self) -> bool:
        """Gives up multigrid for LU if the chain is small enough, and returns whether it did."""
        if self._factors or len(self._total) > _DIRECT_AT_NEED:
            return False
        self._factors = factored(self._matrix())
        return True

    def _residual(self, source: Array, u: Array, transposed: bool) -> Array:
        """Returns the residual of `u`.

        The matrix's diagonal has lost the leak's digits. So the backward equation's residual is
        formed from the differences of `u` along links.
        """
        scale, values = self._free / self._total, np.append(u * self._free, 0)
        moved = np.zeros(len(u))
        for rates, neighbours in zip(*self._links, strict=True):
            chances = np.where(neighbours >= 0, rates * scale, 0)
            if transposed:
                moved += np.bincount(neighbours + 1, chances * u, len(u) + 1)[1:]
            else:
                moved += chances * (values.take(neighbours) - u)
        if transposed:
            return np.asarray(source - u + moved * self._free)
        return np.asarray(source - self._leak / self._total * u + moved)

    def _balances(self, source: Array, u: Array, transposed: bool) -> bool:
        """Checks that as much probability leaves as enters.

        Small corrections alone prove nothing, since multigrid may be blind to a slow mode.
        """
        if self._factors or not (transposed or self._reversible):
            return True
        weights = np.ones(len(u)) if transposed else self._weights
        lost = weights @ self._residual(source, u, transposed)
        return bool(abs(lost) <= _IMBALANCE * (weights @ source))

    def solve(self, source: Array, transposed: bool, wanted: Any) -> Array:
        """Refines until each of the sums `wanted @ u` has settled, however small it is."""
        try:
            return self._refined(source, transposed, wanted)
        except RoundingError:
            if not self._switch_to_lu():
                raise
        return self._refined(source, transposed, wanted)

    def _refined(self, source: Array, transposed: bool, wanted: Any) -> Array:
        """Corrects the solution until the sums settle, or raises `RoundingError`.

        With LU it also accepts small corrections that have stopped falling. The adjoint's residual
        has no differences to keep its digits, so it may stall.
        """
        after = 1 / self._total if transposed else 1
        source = source * self._free * (1 if transposed else 1 / self._total)
        tolerance = _DIRECT_TOLERANCE if self._factors else _MULTIGRID_TOLERANCE
        u, previous = self._approximate(source, transposed), np.inf
        correction = u
        for _ in range(_MOST_PASSES):
            residual = self._residual(source, u, transposed)
            if not self._factors:  # rounding where u is large would hide the sites where it is tiny
                residual[np.abs(correction) < 1e-7 * np.abs(u)] = 0
            correction = self._approximate(residual, transposed)
            u += correction
            sums, changes = (np.abs(wanted @ (v * after)) for v in (u, correction))
            worst = float((changes / (sums + 1e-280)).max(initial=0))
            settled = worst <= tolerance or (self._factors and previous / 2 < worst < 1e-4)
            if settled and self._balances(source, u, transposed):
                return np.asarray(np.maximum(u, 0) * after * self._free)
            if not np.isfinite(worst):
                break
            previous = worst
        raise RoundingError
