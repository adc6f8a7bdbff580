"""A Markov chain on a rectangular grid, cut down to the sites that walkers reach."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.absorbing_chain import Generator, NoWayOut, RenewalEquation
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._solve.solution import Field
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.field_checks import check_rates

OFF_GRID = -3


@dataclass
class Rates:
    """One row a link and one column a site."""

    rates: Array
    ends: Array
    log_mass: Array | None = None  # the stationary weight of each site
    spreading: Array | None = None  # the rates that diffusion alone would give
    hidden: Array | None = None  # what conduction along unresolved layers might add
    events: Array | None = None  # of killing and resetting, if not as at the nodes
    reactions: Array | None = None  # by target, through walls
    # Links that end on an edge between targets: (link, sites, each target's share).
    shared: list[tuple[int, Array, Array]] = field(default_factory=list)


RateRule = Callable[[Grid, Array], Rates]


class Chain:
    """With `escape`, a walker that leaves the grid is lost; otherwise the grid's edge reflects.

    So does the edge of the nodes that are `kept`. `anchors` are points where deep basins may lie.
    """

    def __init__(
        self,
        grid: Grid,
        rule: RateRule,
        starts: Array,
        *,
        escape: bool = False,
        kept: Array | None = None,
        anchors: Array | None = None,
        check_size: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.grid, system = grid, grid.system
        self._target_at, sites = grid.survey_nodes(kept)
        check_size(len(sites))
        with np.errstate(all="ignore"):
            found = rule(grid, sites)
        neighbours = grid.links(sites)[0]
        # Even a boundary that the last link reaches is off the grid: a finer grid's would not.
        leaves = (neighbours < 0) & (escape | (found.ends == OPEN))
        ends = np.where(leaves, OFF_GRID if escape else WALL, found.ends)
        beyond = self._target_at[neighbours]
        ends = np.where((ends == OPEN) & (beyond >= 0), beyond, ends)
        ends[(ends == OPEN) & (grid.numbering(sites)[neighbours] < 0)] = WALL
        rates = np.where(ends == WALL, 0, found.rates)

        corners = grid.corners(starts)
        seeds = corners[0][(corners[1] > 0) & (corners[2] == OPEN)]
        moves = (ends == OPEN) & (rates > 1e-250)
        sources = np.broadcast_to(sites, moves.shape)[moves]
        reached = _reached(sources, neighbours[moves], seeds, grid.size)[sites]
        self.sites, self.rates, self.ends = sites[reached], rates[:, reached], ends[:, reached]
        self._number = grid.numbering(self.sites)
        self.neighbours = np.where(moves, self._number[neighbours], -1)[:, reached]
        self.log_mass, self._spreading, self._hidden = (
            None if array is None else array[..., reached]
            for array in (found.log_mass, found.spreading, found.hidden)
        )
        if not np.isfinite(self.rates).all():
            site = self.sites[np.isfinite(self.rates).all(axis=0).argmin()]
            raise NoAnswerError(
                "the force or D is not finite and positive near "
                f"{system.describe(grid.points(site))}, "
                "where walkers go; put a wall before it with reflecting="
            )
        sinks, self.resets = self._sinks(found, reached)
        self.fluxes = self._target_fluxes(found, rates, sites)
        self._from_starts, self.at_once = self._weights(corners)
        self.leak = np.where(self.ends == OPEN, 0, self.rates).sum(axis=0)
        self._sunk = np.zeros(1)
        if sinks is not None:
            self._sunk = sinks.sum(axis=0)
            self.fluxes, self.leak = self.fluxes + type(self.fluxes)(sinks), self.leak + self._sunk
        if not self.leak.any() or np.isnan(self.at_once).any():
            raise NoWayOut
        guess = np.zeros((system.dimension, 0)) if anchors is None else anchors
        numbers = self._number[np.ravel_multi_index(grid.nearest(list(guess)), grid.shape)]
        self._first_anchors = np.unique(numbers[numbers >= 0])

    def _sinks(self, found: Rates, reached: Array) -> tuple[Array | None, Array | None]:
        """The rates that no link carries: by target and site, and of resetting by site."""
        system = self.grid.system
        if not system.equations.rates and found.reactions is None:
            return None, None
        sinks = np.zeros((len(system.target_names), len(self.sites)))
        if found.reactions is not None:
            sinks += found.reactions[:, reached]
        x = self.grid.points(self.sites)
        check_rates(system, x[:, system.region_levels(x)[-1] >= 0])
        events = system.rates(x) if found.events is None else found.events[:, reached]
        events, kills = np.nan_to_num(events).clip(0), len(system.equations.blueprint.killing)
        sinks[len(sinks) - kills :] += events[:kills]
        return sinks, events[-1] if system.equations.resets else None

    def _target_fluxes(self, found: Rates, rates: Array, sites: Array) -> Any:
        """The rate from each site (columns) into each target."""
        from scipy import sparse

        plain = self.ends >= 0
        rows, columns, values = [], [], []
        for link, own, shares in found.shared:
            numbers = self._number[sites[own]]
            known = (numbers >= 0) & (self.ends[link, numbers] >= 0)
            plain[link, numbers[known]] = False
            targets, which = np.nonzero(shares * known)
            rows.append(targets)
            columns.append(numbers[which])
            values.append(shares[targets, which] * rates[link, own[which]])
        places = (
            np.concatenate([self.ends[plain], *rows]),
            np.concatenate([np.nonzero(plain)[1], *columns]),
        )
        shape = (len(self.grid.system.target_names), len(self.sites))
        return sparse.csr_array((np.concatenate([self.rates[plain], *values]), places), shape=shape)

    def _weights(self, corners: tuple[Array, ...]) -> tuple[Any, Array]:
        """For each point (rows): its weights on the sites, and on the targets."""
        from scipy import sparse

        sites, weights, ends = corners
        ends = np.where(ends == OPEN, self._target_at[sites], ends)
        numbers = np.where(ends >= 0, -1, self._number[sites])
        weights = np.where((ends >= 0) | (numbers >= 0), weights, 0)
        with np.errstate(invalid="ignore"):
            weights = weights / weights.sum(axis=0)
        used = (numbers >= 0) & (weights > 0)
        places, shape = (np.nonzero(used)[1], numbers[used]), (sites.shape[1], len(self.sites))
        targets = range(len(self.grid.system.target_names))
        at_once = np.array([(weights * (ends == target)).sum(axis=0) for target in targets]).T
        return sparse.csr_array((weights[used], places), shape=shape), at_once

    def weights_of(self, points: Array) -> tuple[Any, Array]:
        sites, weights, ends = self.grid.corners(points)
        is_lost = ((self._number[sites] < 0) & (ends < 0)).all(axis=0)
        if is_lost.any():
            others = self.grid.corners(points[:, is_lost], "left")
            sites[:, is_lost], weights[:, is_lost], ends[:, is_lost] = others
        # A point on a wall may have no weight on any site that walkers reach.
        weights = weights + 1e-9 * ((ends == OPEN) & weights.any(axis=0))
        return self._weights((sites, weights, ends))

    def _generator(self, rates: Array, anchors: Array) -> Generator:
        hops = np.where(self.neighbours >= 0, rates, 0)
        chain = hops, self.neighbours, self.leak, anchors, self.log_mass
        if self.resets is None:
            return Generator(*chain)
        return RenewalEquation(*chain, self.resets, self.entering)

    @cached_property
    def generator(self) -> Generator:
        return self._generator(self.rates, self._first_anchors)

    @property
    def anchors(self) -> Array:
        return self.grid.points(self.sites[self.generator.anchors])

    @cached_property
    def entering(self) -> Array:
        return np.asarray(self._from_starts.mean(axis=0))

    def _mean_of(self, generator: Generator) -> Array:
        return generator.solve(np.ones(len(self.sites)), self.entering[None])

    @cached_property
    def mean(self) -> Array:
        return self._mean_of(self.generator)

    def _occupation_of(self, generator: Generator) -> Array:
        from scipy import sparse

        wanted = sparse.vstack([self.fluxes, sparse.csr_array(np.ones((1, len(self.sites))))])
        return generator.occupation(self.entering, wanted)

    @cached_property
    def occupation(self) -> Array:
        """The mean time that a walker spends on each site."""
        return self._occupation_of(self.generator)

    @cached_property
    def mfpt(self) -> float:
        return float(self.entering @ self.mean)

    def escapes(self) -> Array:
        """The chance of leaving the grid along each link."""
        return np.asarray(np.where(self.ends == OFF_GRID, self.rates, 0) @ self.occupation)

    def _moments(self, mean: Array, occupation: Array) -> Array:
        mfpt = self.entering @ mean
        chances: Array = self.fluxes @ occupation + self.at_once.mean(axis=0)
        if not mfpt > 0:  # the grid is so coarse that every start is taken for a target
            return np.append([0, 0], chances)
        second = 2 * (occupation / mfpt) @ (mean / mfpt)
        return np.append([mfpt, mfpt * np.sqrt(max(second - 1, 0))], chances / chances.sum())

    def moments(self) -> Array:
        """At the start: the mean, the standard deviation, and the chance of each target."""
        return self._moments(self.mean, self.occupation)

    def moments_with_hidden_conduction(self) -> Array:
        if self._hidden is None or not self._hidden.any():
            return self.moments()
        generator = self._generator(self.rates + self._hidden, self.generator.anchors)
        return self._moments(self._mean_of(generator), self._occupation_of(generator))

    def _changes(self, values: Array) -> Array:
        """Along each link, of a field that is zero beyond the sites."""
        there = np.where(self.neighbours >= 0, values[self.neighbours], 0)
        return np.where((self.neighbours >= 0) | (self.ends >= 0), there - values, 0)

    def spread_from_slopes(self) -> float:
        """The standard deviation from its rate of growth, 2 D |∇T|².

        Under a strong drift the chain's own is too large, as its hops come at random times.
        """
        assert self._spreading is not None
        changes = self._changes(self.mean) / self.mfpt
        growth = np.where(changes != 0, self._spreading * changes**2, 0).sum(axis=0)
        growth += self._sunk * (self.mean / self.mfpt) ** 2
        if self.resets is not None:
            growth += self.resets * (self.mean / self.mfpt - 1) ** 2
        among = np.var(self._from_starts @ self.mean / self.mfpt)
        return float(self.mfpt * np.sqrt(self.occupation @ growth + among))

    def _currents(self) -> Array:
        """The net share of the walkers that each link carries away. In a deep basin it is mostly
        rounding, which is cut off at the one passage that a walker makes."""
        out = self.occupation * self.rates
        links = np.arange(len(out))[:, None] ^ 1
        back = np.where(self.neighbours >= 0, out[links, self.neighbours], 0)
        return np.where(np.abs(out - back) > 1e-9 * out, out - back, 0).clip(-1, 1)

    def resistance_shares(self) -> Array:
        """[axis, site]: how the log of the mean follows that of the resistance there."""
        drops = -self._currents() * self._changes(self.mean) / self.mfpt
        drops = drops * np.where(self.neighbours >= 0, 0.5, 1)
        return np.asarray(drops[0::2] + drops[1::2])

    def importance(self) -> Array:
        """For each site, about the share of the mean, or of a chance, that is lost without it.

        That is the time spent there, and the time spent elsewhere by way of it.
        """

        def carried(values: Array, at_start: float) -> Array:
            # In a deep basin the differences are lost to rounding, but the way out lies through it.
            changes = np.abs(self._changes(values)) + 1e-12 * values
            flows = (self.rates * (changes / at_start)).sum(axis=0) + self._sunk
            return np.asarray(self.occupation * flows)

        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            total = self.occupation / self.mfpt + carried(self.mean, self.mfpt)
            # Past a barrier no time is left to lose, but the walkers still have to get through.
            passing = self._currents().clip(0).sum(axis=0)
            total += passing / len(self.sites) ** (1 / self.grid.system.dimension)
            chances = self.fluxes @ self.occupation
            for target in np.argsort(chances)[: min(len(chances) - 1, 4)]:
                if chances[target] > 1e-30:
                    flux = self.fluxes[[target]].toarray()[0]
                    total += carried(
                        self.generator.solve(flux, self.entering[None]), chances[target]
                    )
        return np.nan_to_num(total, nan=1, posinf=1)

    def on_grid(self, values: Array) -> Array:
        whole = np.zeros(self.grid.size, values.dtype)
        whole[self.sites] = values
        return whole.reshape(self.grid.shape)

    def release(self) -> None:
        """Keeps the mean, and lets go of the matrix and its factors."""
        _ = self.mean
        for name in ("generator", "rates", "ends", "neighbours", "_spreading", "_hidden"):
            self.__dict__.pop(name, None)

    def field(self) -> Field:
        self.release()
        mean, system = self.mean, self.grid.system
        values = np.where(self._target_at >= 0, 0.0, np.nan)
        in_wall = system.region_levels(self.grid.points(self.sites))[-1] < 0
        values[self.sites] = np.where(in_wall, np.nan, mean)

        def at(points: Array) -> Array:
            on_sites, at_once = self.weights_of(points)
            return np.asarray(on_sites @ mean + 0 * at_once[:, 0])

        return Field(self.grid.axes, values.reshape(self.grid.shape), at)


def _reached(sources: Array, destinations: Array, seeds: Array, size: int) -> Array:
    from scipy import sparse

    edges = (np.r_[sources, np.full(len(seeds), size)], np.r_[destinations, seeds])
    graph = sparse.csr_array((np.ones(len(edges[0]), bool), edges), shape=(size + 1,) * 2)
    reached = np.zeros(size + 1, bool)
    reached[sparse.csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return reached
