"""The linear algebra of a Markov chain's backward equation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError

_DIRECT_UP_TO = 4000  # sites in three dimensions; beyond that, multigrid is quicker


class RoundingError(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "rounding would spoil the answer: the mean is too many times longer than a hop on the "
            "grid, as it is over a barrier of about 25 kT or more, or it is infinite. "
            "Reduce the problem to one dimension, where solve has no such limit"
        )


class Generator:
    """Solves Σ rate (u here - u there) + leak u here = source, for u on every site.

    `rates` and `neighbours` have one row a link. A link without a neighbour has rate zero.
    """

    def __init__(self, rates: Array, neighbours: Array, leak: Array) -> None:
        self.rates, self.neighbours, self.leak = rates, neighbours, leak
        self.total = rates.sum(axis=0) + leak
        sites = np.arange(len(leak))
        in_a_row = len(rates) == 2 and (np.abs(neighbours - sites)[rates > 0] == 1).all()
        self._attainable = 0.0
        self._approximate = None if in_a_row else self._factorise(sites)

    def _factorise(self, sites: Array) -> Callable[[Array], Array]:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        used = self.rates > 0
        rows = np.broadcast_to(sites, used.shape)[used]
        places = (rows.astype(np.int32), self.neighbours[used].astype(np.int32))
        hops = sparse.csr_matrix(((self.rates / self.total)[used], places), shape=(len(sites),) * 2)
        matrix = sparse.identity(len(sites), format="csr") - hops
        if len(self.rates) > 4 and len(sites) > _DIRECT_UP_TO:
            self._attainable = 1e-4  # a correction this small leaves an error of about its square
            return _multigrid(matrix)
        try:  # an M-matrix needs no pivoting
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
            solve: Callable[[Array], Array]
            solve = splu(matrix.tocsc(), **options, options={"SymmetricMode": True}).solve
        except RuntimeError:
            raise RoundingError from None
        return solve

    def _eliminate(self, source: Array) -> Array:
        """Sites in a row, by elimination without a subtraction, so that any barrier is fine."""
        down, up, leak, sources = (a.tolist() for a in (*self.rates, self.leak, source))
        kept = carried = 0.0  # from the site below: the chance of never coming back, and the time
        pivots, times = [], []
        for i in range(len(leak)):
            lost = leak[i] + down[i] * kept
            if not (pivot := lost + up[i]):
                raise RoundingError
            kept, carried = lost / pivot, (sources[i] + down[i] * carried) / pivot
            pivots.append(up[i] / pivot)
            times.append(carried)
        for i in range(len(leak) - 2, -1, -1):
            times[i] += pivots[i] * times[i + 1]
        return np.array(times)

    def solve(self, source: Array, tolerance: float = 1e-9) -> Array:
        if self._approximate is None:
            return self._eliminate(source)
        tolerance = max(tolerance, self._attainable)
        # The matrix's diagonal has lost the leak's digits. Residuals in differences have not.
        u, residual, previous = np.zeros(len(source)), source, np.inf
        for _ in range(40):
            correction = self._approximate(residual / self.total)
            u += correction
            size = float(np.abs(correction).max())
            if size <= tolerance * np.abs(u).max():
                return u
            if not size < 0.9 * previous:
                break
            previous = size
            residual = source - self.leak * u + (self.rates * (u[self.neighbours] - u)).sum(axis=0)
        raise RoundingError


def _multigrid(matrix: Any) -> Callable[[Array], Array]:
    import pyamg
    from scipy.sparse.linalg import gmres

    cycle = pyamg.ruge_stuben_solver(
        matrix, max_coarse=500, coarse_solver="splu"
    ).aspreconditioner()

    def solve(source: Array) -> Array:
        return np.asarray(gmres(matrix, source, M=cycle, rtol=1e-5, restart=25, maxiter=3)[0])

    return solve
