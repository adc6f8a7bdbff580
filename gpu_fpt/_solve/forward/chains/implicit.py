"""Solves the implicit stage of a time step on a 1-D chain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import TridiagonalSolver
from gpu_fpt._solve.forward.chains.compiled import output, pointer

_STIFF = 1e6  # rate times step, above which cancellation in LU would lose probability
STAGES = 5  # of a step; a compiled loop keeps the factors of each, and one more row
_NO_TRANSFERS = np.zeros((0, 1), np.int32)

Solver: TypeAlias = Callable[[Array], Array]  # gives u from u - step Lᵀ u, for the generator L


class ChainRates:
    """Holds the rates of a 1-D chain at some times. An implicit stage scales them by its step.

    A transfer is a hop that leads from any site to one site, as a reset does. The rate down from
    the first site and the rate up from the last must be zero.

    Args:
        rates: By kind, time and site. The kinds are down, up, out of the chain, and each transfer.
        destinations: By transfer and time, the site to which it leads.

    Attributes:
        arguments: The first arguments of a compiled loop; see `Chain` in implicit.h.
    """

    def __init__(self, rates: Array, destinations: Array = _NO_TRANSFERS) -> None:
        self._rates, self._destinations = rates, destinations
        kinds, times, sites = rates.shape
        room = np.empty(STAGES * (kinds + 1) * sites)
        arrays = pointer(rates), pointer(destinations, np.int32), output(room)
        self.arguments = (*arrays, kinds - 3, times, sites)

    def factored(self, time: int, step: float) -> Solver:
        """Returns a solver in NumPy for the rates at one time, to be used many times."""
        down, up, leak, *transfers = step * self._rates[:, time]
        sites = (int(own[time]) for own in self._destinations)
        return _with_transfers(down, up, leak, list(zip(transfers, sites, strict=True)))

    def solvers(self, times: range, step: float) -> Iterator[Solver]:
        """Yields a solver in NumPy for each of these times, to be used once."""
        if len(self._destinations):
            return (self.factored(time, step) for time in times)
        return _single_use_solvers(*step * self._rates[:, times.start : times.stop])


class ChainStages(NamedTuple):
    """Holds the implicit stages of a step block on a 1-D chain."""

    chain: ChainRates
    times: range  # of the chain: one for each stage, or one for all
    step: float  # the time over which each stage is implicit


def _factored(down: Array, up: Array, leak: Array) -> Solver:
    """Factors the stage of a chain without transfers. From here on, rates are per step."""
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
