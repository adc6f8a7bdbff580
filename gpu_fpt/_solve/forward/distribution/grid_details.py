"""The distribution, the means by target and the committors, from chains on grids."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.absorbing_chain import eliminate
from gpu_fpt._numerics.sparse_solver import factored
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.forward.distribution.arrivals import SMOOTH_RATIO, Arrivals, Level, refined
from gpu_fpt._solve.forward.distribution.details import (
    Details,
    SteadyMasterEquation,
    first_block,
    nearest_gap,
    steps_per_block,
)
from gpu_fpt._solve.forward.sdirk import Solver, Stages, TooLong, integrate

MOST_SITES = {1: 1e6, 2: 250_000, 3: 60_000}  # each band factors them


class _GridMasterEquation(SteadyMasterEquation):
    def __init__(self, chain: Chain) -> None:
        from scipy import sparse

        system, self._chain = chain.grid.system, chain
        self.masses, self.at_once = chain.entering, chain.at_once.mean(axis=0)
        self.remaining, self.chances = chain.mean, chain.moments()[2:]
        self.first_block = first_block(system, nearest_gap(system))
        if system.equations.rates:
            kills = np.arange(len(self.at_once))[::-1] < len(system.equations.blueprint.killing)
            self.first_outflow = kills * (chain.fluxes @ chain.entering)
        links, sites = np.nonzero(chain.neighbours >= 0)
        places = chain.neighbours[links, sites], sites
        self._inflow = sparse.csr_array(
            (chain.rates[links, sites], places), (len(chain.sites),) * 2
        )
        self._last: tuple[float, Any] = 0.0, None

    def stages(self, times: Array, step: float, masses: Array) -> Stages:
        chain = self._chain
        if step != self._last[0]:
            lost, resets = 1 + step * chain.leak, 0 if chain.resets is None else step * chain.resets
            solver = _solver(step * self._inflow, lost + resets, chain.generator.anchors)
            if chain.resets is not None:
                solver = _renewing(solver, lost, step * chain.resets, chain.entering)
            self._last = step, solver
        return Stages(itertools.repeat(self._last[1]), lambda _, rows: rows @ chain.fluxes.T)


def _solver(inflow: Any, lost: Array, anchors: Array) -> Solver:
    """As in `linear`, the anchors of deep basins are eliminated last, and without a subtraction."""
    from scipy import sparse

    matrix = (sparse.diags_array(lost + inflow.sum(axis=0)) - inflow).tocsr()
    free = np.setdiff1d(np.arange(len(lost)), anchors)
    shallow: Solver = factored(matrix[free][:, free]).solve
    if not len(anchors):
        return shallow
    into, around = inflow[anchors][:, free], shallow(inflow[free][:, anchors].toarray())
    between = into @ around + inflow[anchors][:, anchors].toarray()
    times = eliminate(between.T, lost[anchors] + lost[free] @ around)

    def solve(source: Array) -> Array:
        masses, before = np.empty(len(source)), shallow(source[free])
        masses[anchors] = held = (source[anchors] + into @ before) @ times
        masses[free] = before + around @ held
        return masses

    return solve


def _renewing(once: Solver, lost: Array, resets: Array, entering: Array) -> Solver:
    """What `once` loses to `resets` enters again."""
    again = once(entering)
    again = again / (lost @ again + max(1 - entering.sum(), 0))

    def solve(source: Array) -> Array:
        masses = once(source)
        return np.asarray(masses + (resets @ masses) * again)

    return solve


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
            count = steps_per_block(self.mean, self.std, number, 1.25 if spacing else 2)
            try:
                if chain.mfpt > 0:
                    yield Level(spacing, integrate(_GridMasterEquation(chain), count))
            except TooLong:
                return

    def arrivals(self, tolerance: float) -> Arrivals:
        return refined(self._levels(), tolerance, SMOOTH_RATIO if self.is_smooth else 1)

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

    def arrivals(self, tolerance: float) -> Arrivals:
        raise NoAnswerError(self._reason)

    def means_by_target(self) -> Array:
        raise NoAnswerError(self._reason)

    def committors(self, points: Array) -> Array:
        raise NoAnswerError(self._reason)
