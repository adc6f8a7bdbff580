"""Solves the implicit stage of a time step on a 1-D chain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import TridiagonalSolver
from gpu_fpt._solve.forward.chains.compiled import pointer

_STIFF = 1e6  # rate times step, above which cancellation in LU would lose probability
_NO_TRANSFERS = np.zeros((0, 1), np.int32)

Solver: TypeAlias = Callable[[Array], Array]  # gives u from u - step Lᵀ u, for the generator L


class StageRates(NamedTuple):
    """Holds the rates of a 1-D chain at some times, each multiplied by the implicit step.

    A transfer is a hop that leads from any site to one site, as a reset does.

    Attributes:
        rates: By kind, time and site. The kinds are down, up, out of the chain, and each transfer.
        arrivals: By transfer and time, the site to which it leads.
    """

    rates: Array
    arrivals: Array = _NO_TRANSFERS

    def arguments(self) -> tuple[Any, ...]:
        """Returns the first arguments of a compiled loop; see `Chain` in implicit.h."""
        kinds, times, sites = self.rates.shape
        return pointer(self.rates), pointer(self.arrivals, np.int32), kinds - 3, times, sites

    def workspace(self, stages: int) -> Any:
        """Returns room for a compiled loop to keep this many stages factored, and for its sums."""
        kinds, _, sites = self.rates.shape
        return pointer(np.empty((stages * (kinds + 1) + 1) * sites))

    def solvers(self, is_reused: bool) -> Iterator[Solver]:
        """Yields a solver in NumPy for each time. With `is_reused`, it keeps its factors."""
        down, up, leak, *transfers = self.rates
        if not (is_reused or transfers):
            yield from _single_use_solvers(down, up, leak)
            return
        for time in range(len(down)):
            pairs = zip(self.rates[3:, time], self.arrivals, strict=True)
            own = [(rates, int(sites[time])) for rates, sites in pairs]
            yield _with_transfers(down[time], up[time], leak[time], own)


def _factored(down: Array, up: Array, leak: Array) -> Solver:
    """Factors the stage of a chain without transfers, for repeated use."""
    from scipy.linalg import lapack

    if (down + up).max() > _STIFF:
        return TridiagonalSolver(down, up, 1 + leak).occupation
    factors = lapack.dgttrf(-up[:-1], 1 + leak + down + up, -down[1:])[:5]
    return lambda source: lapack.dgttrs(*factors, source)[0]


def _solve_once(matrix: tuple[Array, ...], chain: tuple[Array, ...] | None, source: Array) -> Array:
    """Solves a tridiagonal system. `chain` has its rates, if LAPACK may lose probability."""
    from scipy.linalg import lapack

    *_, masses, failure = lapack.dgtsv(*matrix, source)
    if chain is not None:
        sizes = np.abs(masses)
        if failure or not (chain[0] + chain[1]) @ sizes < _STIFF * sizes.sum():
            return _factored(*chain)(source)
    return np.asarray(masses)


def _single_use_solvers(down: Array, up: Array, leak: Array) -> Iterator[Solver]:
    """Yields a solver that keeps no factors, for each row of rates."""
    matrices = zip(-up[:, :-1], 1 + leak + (hops := down + up), -down[:, 1:], strict=True)
    chains = zip(down, up, leak, hops.max(axis=1), strict=True)
    for matrix, (*chain, most) in zip(matrices, chains, strict=True):
        yield partial(_solve_once, matrix, tuple(chain) if most > _STIFF else None)


def _with_transfers(
    down: Array, up: Array, leak: Array, transfers: Sequence[tuple[Array, int]]
) -> Solver:
    """Factors the stage of a chain with transfers, each given as its rates and its site.

    A transfer renews the walk, so what follows it is a geometric series, with no subtraction.
    """
    if not transfers:
        return _factored(down, up, leak)
    (rates, site), entering = transfers[0], np.zeros(len(leak))
    once = _with_transfers(down, up, leak + rates, transfers[1:])
    entering[site] = 1
    again = once(entering)
    again /= (1 + leak) @ again

    def solve(source: Array) -> Array:
        masses = once(source)
        return np.asarray(masses + (rates @ masses) * again)

    return solve
