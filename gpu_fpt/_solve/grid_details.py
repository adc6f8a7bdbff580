"""The distribution, the means by target and the committors, from chains on grids."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.arrivals import SMOOTH_GAIN, Arrivals, Level, refined
from gpu_fpt._solve.chain import Chain
from gpu_fpt._solve.details import Details, SteadyFlow, first_band, nearest_gap, steps_a_band
from gpu_fpt._solve.linear import Generator
from gpu_fpt._solve.marching import STIFF, Solver, Stage, TooLong, march
from gpu_fpt._solve.shallow import factored

MOST_SITES = {1: 1e6, 2: 250_000, 3: 60_000}  # each band factors them


class _ChainFlow(SteadyFlow):
    def __init__(self, chain: Chain) -> None:
        system, self._chain = chain.grid.system, chain
        self.masses, self.at_once = chain.entering, chain.at_once.mean(axis=0)
        self.remaining, self.chances = chain.mean, chain.moments()[2:]
        self.first_band = first_band(system, nearest_gap(system))
        self._hops = np.where(chain.neighbours >= 0, chain.rates, 0)
        self._last: tuple[float, Any] = 0.0, None

    def _solver(self, step: float, is_stiff: bool) -> Solver:
        from scipy import sparse

        chain, hops = self._chain, step * self._hops
        lost, count = 1 + step * chain.leak, len(chain.sites)
        if is_stiff:
            exact = Generator(hops, chain.neighbours, lost, chain.generator.anchors, chain.log_mass)
            wanted = sparse.vstack([chain.fluxes, sparse.csr_array(np.ones((1, count)))])

            def solve(source: Array) -> Array:
                parts = [(sign, np.maximum(sign * source, 0)) for sign in (1, -1)]
                return np.asarray(sum(s * exact.occupation(p, wanted) for s, p in parts if p.any()))

            return solve
        links, sites = np.nonzero(hops)
        inflow = sparse.csc_array(
            (hops[links, sites], (chain.neighbours[links, sites], sites)), shape=(count, count)
        )
        solver: Solver = factored(sparse.diags_array(lost + hops.sum(axis=0)) - inflow).solve
        return solver

    def stages(self, times: Array, step: float, masses: Array) -> Iterator[Stage]:
        if step != self._last[0]:
            hops = step * self._hops.sum(axis=0) @ np.abs(masses) / masses.sum()
            self._last = step, self._solver(step, hops > STIFF)
        return itertools.repeat(Stage(self._last[1], self._chain.fluxes.dot))


def _committors(chain: Chain) -> Array:
    """By target and site."""
    fluxes = (chain.fluxes[[target]].toarray()[0] for target in range(chain.fluxes.shape[0]))
    return np.array([chain.generator.solve(flux, chain.entering[None]) for flux in fluxes])


@dataclass(frozen=True)
class GridDetails(Details):
    """Each grid comes as its spacing and its chain. A lattice's spacing counts as zero."""

    finer_grids: Callable[[], Iterator[tuple[float, Chain]]]  # for the distribution
    last_grids: Callable[[], Iterator[tuple[float, Chain]]]  # the two finest that gave the mean
    whole_grid: Callable[[], Chain]  # with no ground left out
    mean: float
    std: float
    is_smooth: bool = True  # whether the grids converge at second order

    def _levels(self) -> Iterator[Level]:
        for number, (spacing, chain) in enumerate(self.finer_grids()):
            if len(chain.sites) > MOST_SITES[chain.grid.system.dimension]:
                return
            count = steps_a_band(self.mean, self.std, number, 1.25 if spacing else 2)
            try:
                if chain.mfpt > 0:
                    yield Level(spacing, march(_ChainFlow(chain), count))
            except TooLong:
                return

    def arrivals(self, tolerance: float) -> Arrivals:
        return refined(self._levels(), tolerance, SMOOTH_GAIN if self.is_smooth else 1)

    def means_by_target(self) -> Array:
        spacings, means = [], []
        for spacing, chain in self.last_grids():
            with np.errstate(invalid="ignore", divide="ignore"):
                means.append(_committors(chain) @ chain.occupation / chain.moments()[2:])
            spacings.append(spacing)
        if len(means) == 1:
            return np.asarray(means[0])
        return np.asarray(means[1] + (means[1] - means[0]) / ((spacings[0] / spacings[1]) ** 2 - 1))

    def committors(self, points: Array) -> Array:
        chain = self.whole_grid()
        on_sites, at_once = chain.weights_of(points)
        return np.asarray((on_sites @ _committors(chain).T + at_once).T)


class NoDetails(Details):
    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *_: object) -> Any:
        raise NoAnswerError(self._reason)

    arrivals = means_by_target = committors = _refuse
