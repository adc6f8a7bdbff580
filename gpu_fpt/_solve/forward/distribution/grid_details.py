"""Finds the distribution, the means by target and the committors, from chains on grids."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.solve import SMOOTH_RATIO
from gpu_fpt._landscape.scales import survey
from gpu_fpt._numerics.absorbing_chain import AnchoredChain
from gpu_fpt._numerics.richardson import extrapolate
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.forward.chains.implicit import Solver
from gpu_fpt._solve.forward.distribution import details
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals, Level, refined
from gpu_fpt._solve.forward.sdirk import integrate
from gpu_fpt._solve.pace import GridTimer

_MOST_SITES = {1: 1e6, 2: 250_000, 3: 60_000}  # each step block factors them
_AFTER_THE_POLE = 1e-3  # of the mean, or of the time to diffuse across the problem
_TIME_POWER = 1.3  # a level's time grows as this power of its number of sites


class _GridMasterEquation(details.SteadyMasterEquation):
    """Supplies the rates of a chain, and factors them anew for each length of step."""

    def __init__(self, chain: Chain) -> None:
        system, self.fluxes = chain.grid.system, chain.fluxes
        self.masses, self.at_once = chain.entering, chain.at_once.mean(axis=0)
        self.remaining, self.splitting = chain.mean, chain.splitting()
        self.first_block = details.first_block(system, details.nearest_gap(system), chain.mfpt)
        if system.equations.rates:
            kills = np.arange(len(self.at_once))[::-1] < len(system.equations.blueprint.killing)
            self.first_outflow = kills * (chain.fluxes @ chain.entering)
        self.implicit = lru_cache(maxsize=1)(partial(_implicit_solver, chain))


def _after_any_pole(chain: Chain) -> float:
    """Returns the time from which grids can agree on the density.

    It has a pole at t = 0 if walkers start on a reactive target.
    """
    system = chain.grid.system
    length, starts = survey(system).length, system.starts.T
    reacts = (chain.fluxes @ chain.entering)[list(system.equations.reactivity)].any()
    if not reacts or system.region_distances(starts)[-1].min() > 1e-6 * length:
        return 0.0
    return _AFTER_THE_POLE * min(chain.mfpt, length**2 / float(system.diffusivity(starts).max()))


def _implicit_solver(chain: Chain, step: float) -> Solver:
    """Factors one implicit stage.

    That is the same as finding the occupation of a chain whose rates are `step` times these, and
    which also loses walkers at the rate 1. Walkers that are reset enter it again.
    """
    count, is_link, lost = len(chain.sites), chain.neighbours >= 0, 1 + step * chain.leak
    resets = np.zeros(count) if chain.resets is None else step * chain.resets
    hops = np.nonzero(is_link)[1], chain.neighbours[is_link], step * chain.rates[is_link]
    exits = np.arange(count), np.full(count, count), lost + resets
    links = list(map(np.append, hops, exits))
    once = AnchoredChain(links, np.ones(count), 1, chain.generator.anchors).occupation
    if chain.resets is None:
        return once
    again = once(chain.entering)
    again /= lost @ again + max(1 - chain.entering.sum(), 0)

    def with_resets(source: Array) -> Array:
        masses = once(source)
        return np.asarray(masses + (resets @ masses) * again)

    return with_resets


@dataclass(frozen=True)
class GridDetails(details.Details):
    """Computes the details on grids, each given as its spacing and its chain.

    A lattice's spacing counts as zero.
    """

    finer_grids: Callable[[], Iterator[tuple[float, Chain]]]  # for the distribution
    last_grids: Callable[[], Iterator[tuple[float, Chain]]]  # the two finest that gave the mean
    from_points: Callable[[Array], Array]  # the mean and then each committor, as rows
    mean: float
    std: float
    is_smooth: bool = True  # whether the grids converge at second order

    def _levels(self) -> Iterator[Level]:
        """Yields the curve of each grid in turn, while they are small enough to factor."""
        pace, before = GridTimer(_TIME_POWER), 0
        for number, (spacing, chain) in enumerate(self.finer_grids()):
            sites, most = len(chain.sites), _MOST_SITES[chain.grid.system.dimension]
            if sites > most:
                return
            after = sites * sites / before if before else np.inf
            pace.announce(
                [sites, after][: 1 + (number < 2 and after <= most)], "give solve a larger rtol"
            )
            pace.begin(before := sites)
            count = details.steps_per_block(self.mean, self.std, number, 1.25 if spacing else 2)
            if chain.mfpt > 0:
                curve = integrate(_GridMasterEquation(chain), count)
                curve.plain_from = _after_any_pole(chain)
                pace.end(sites)
                yield Level(spacing, curve)

    def arrivals(self, tolerance: float) -> Arrivals:
        """Returns the distribution of arrivals, refined to the tolerance."""
        return refined(self._levels(), tolerance, SMOOTH_RATIO if self.is_smooth else 1)

    def means_by_target(self) -> Array:
        """Returns the mean time to each target, extrapolated from the last two grids."""
        spacings, means = [], []
        for spacing, chain in self.last_grids():
            with np.errstate(invalid="ignore", divide="ignore"):
                means.append(chain.committors() @ chain.occupation / chain.splitting())
            spacings.append(spacing)
        if len(means) == 1:
            return np.asarray(means[0])
        return np.asarray(extrapolate(means[0], means[1], (spacings[0] / spacings[1]) ** 2))

    def committors(self, points: Array) -> Array:
        return self.from_points(points)[1:]
