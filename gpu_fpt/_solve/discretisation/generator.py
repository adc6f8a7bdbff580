"""A Markov chain on a rectangular grid, cut down to the sites that walkers reach."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.solve import UNDEFINED_VISITS
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.absorbing_chain import Generator, NoWayOut, RenewalEquation, reachable_in
from gpu_fpt._numerics.sparse_solver import link_matrix, sparse_matrix
from gpu_fpt._solve.discretisation.grid import Field, Grid
from gpu_fpt._solve.error_budget import SPLITTING
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.field_checks import check_rates

OFF_GRID = -3
_POCKET = 8  # sites


@dataclass
class Rates:
    """Holds a discretisation's rates, with one row a link and one column a site.

    `ends` says where each link leads: to a target's number, to `WALL`, or `OPEN` to its neighbour.
    """

    rates: Array
    ends: Array
    log_mass: Array | None = None  # the stationary weight of each site
    spreading: Array | None = None  # the rates that diffusion alone would give
    hidden: Array | None = None  # what conduction along unresolved layers might add
    returns: Array | None = None  # the rates back from a pole that holds walkers, if it did not
    undefined: Array | None = (
        None  # by site, the rate of touching a place where a field has no value
    )
    events: Array | None = None  # of killing and resetting, if not as at the nodes
    reactions: Array | None = None  # by target, through walls
    # Links that end on an edge between targets: (link, sites, each target's fraction).
    shared: list[tuple[int, Array, Array]] = field(default_factory=list)


def _out_of_pockets(grid: Grid, starts: Array, sites: Array, graph: Any) -> Array:
    """Moves the starts whose nodes the `graph` of the links between `sites` joins to few others.

    In a narrow corner, walls can shut every link along the axes although the way is open.
    """
    from scipy.sparse import csgraph

    labels = csgraph.connected_components(graph, connection="strong")[1]
    is_joined = np.zeros(grid.size, bool)
    is_joined[sites] = np.bincount(labels)[labels] > _POCKET
    nodes, weights, between = grid.corners(starts)
    is_lost = ~((weights > 0) & (is_joined[nodes] | (between >= 0))).any(axis=0)
    moved = starts.copy()
    if is_lost.any() and is_joined.any():
        moved[:, is_lost] = grid.within_sight(starts[:, is_lost], np.flatnonzero(is_joined))
    return moved


class Chain:
    """Holds the Markov chain that discretises the Smoluchowski equation, and its solutions.

    Args:
        grid: The nodes.
        rule: Gives the rates of some nodes of the grid, as arrays that the chain may overwrite.
        starts: The starting points, as columns. A reset leads to the first.
        may_move_starts: Whether a start that no link serves, as in the tip of a wedge, is moved.
        escape: Whether a walker that leaves the grid is lost. Otherwise the grid's edge reflects.
        kept: Marks the nodes to use, if not all. Their edge reflects.
        anchors: Points where deep basins may lie, as columns.
        check_size: Is called with the number of sites before the work starts, and may raise.

    Attributes:
        neighbours: The site at each link's far end, or -1. Indexing an array with one entry
            appended gives that entry for those.
        is_cut_off: Whether walkers meet the edge of the grid or of the kept nodes.
    """

    def __init__(
        self,
        grid: Grid,
        rule: Callable[[Grid, Array], Rates],
        starts: Array,
        *,
        may_move_starts: bool = False,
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
        check_time()
        ends, there = self._destinations(sites, found.ends, escape)
        rates = found.rates
        rates[ends == WALL] = 0

        may_hop = (rates if found.returns is None else rates + found.returns) > 1e-250
        moves = (ends == OPEN) & may_hop
        graph = link_matrix(moves, there, moves)
        if may_move_starts and system.geometry.has_slanted_walls:
            starts = _out_of_pockets(grid, starts, sites, graph)
        corners = grid.corners(starts)
        seeds = grid.numbering(sites)[corners[0][(corners[1] > 0) & (corners[2] == OPEN)]]
        reached = reachable_in(graph, seeds[seeds >= 0])

        def where_reached(array: Any) -> Any:
            return array if array is None or reached.all() else array.compress(reached, axis=-1)

        self.sites, self.rates, self.ends = map(where_reached, (sites, rates, ends))
        self._number = grid.numbering(self.sites)
        there[~moves] = -1
        self.neighbours = np.append(self._number[sites], np.int32(-1))[where_reached(there)]
        optional = found.log_mass, found.spreading, found.hidden, found.returns
        self.log_mass, self._spreading, self._hidden, self._returns = map(where_reached, optional)
        self.is_cut_off = bool(((found.ends == OPEN) & (ends < OPEN) & reached).any())
        if not np.isfinite(self.rates).all():
            self._refuse(int(np.isfinite(self.rates).all(axis=0).argmin()))
        self._undefined = np.zeros(len(self.sites))
        self._undefined += 0 if found.undefined is None else found.undefined[reached]
        check_time()
        self.fluxes = self._target_fluxes(found, rates, sites)
        self._from_starts, self.at_once = self._weights(corners)
        self.leak = self.rates.sum(axis=0, where=self.ends != OPEN)
        self.resets: Array | None = None
        self._sunk = np.zeros(1)
        if system.equations.rates or found.reactions is not None:
            self._add_sinks(found, reached)
        if not self.leak.any() or np.isnan(self.at_once).any():
            if self._undefined.any():
                self._refuse(int(self._undefined.argmax()))
            raise NoWayOut
        guess = np.zeros((system.dimension, 0)) if anchors is None else anchors
        numbers = self._number[np.ravel_multi_index(grid.nearest(list(guess)), grid.shape)]
        self._first_anchors = np.unique(numbers[numbers >= 0])

    def _destinations(self, sites: Array, by_rule: Array, escape: bool) -> tuple[Array, Array]:
        """Returns where each link leads, and the index in `sites` of its far end or -1.

        `by_rule` is where the rule says that they lead, which knows nothing of the nodes left out.
        """
        neighbours, ends = self.grid.neighbours(sites), by_rule.copy()
        there = self.grid.numbering(sites)[neighbours]
        outward = np.nonzero(there < 0)
        nodes, own = neighbours[outward], ends[outward]
        beyond = self._target_at[nodes]
        own = np.where(own == OPEN, np.where((beyond >= 0) & (nodes >= 0), beyond, WALL), own)
        # Even a boundary that the last link reaches is off the grid: a finer grid's would not.
        ends[outward] = np.where(escape & (nodes < 0), OFF_GRID, own)
        return ends, there

    def _refuse(self, site: int) -> NoReturn:
        """Raises an error that says which field is invalid at or beside this site."""
        system, point = self.grid.system, self.grid.points(self.sites[[site]])
        check_rates(system, point)
        raise NoAnswerError(
            "the force is not finite, or D is not finite and positive, near "
            f"{system.describe(point[:, 0])}, where walkers go; correct the formula, or keep "
            "walkers away from there with reflecting="
        )

    def _add_sinks(self, found: Rates, reached: Array) -> None:
        """Adds the rates that no link carries: of reaction through walls, killing and resetting."""
        system, x = self.grid.system, self.grid.points(self.sites)
        sinks = np.zeros(self.fluxes.shape)
        sinks += 0 if found.reactions is None else found.reactions[:, reached]
        at_nodes = system.rates(x)
        is_invalid = ~((at_nodes >= 0) & (at_nodes < np.inf)).all(axis=0)
        is_invalid &= system.region_levels(x)[-1] >= 0
        self._undefined += is_invalid * self.rates.sum(axis=0)
        events = at_nodes if found.events is None else found.events[:, reached]
        events, kills = (
            np.nan_to_num(events, posinf=0).clip(0),
            len(system.equations.blueprint.killing),
        )
        sinks[len(sinks) - kills :] += events[:kills]
        self._sunk, self.resets = sinks.sum(axis=0), events[-1] if system.equations.resets else None
        self.fluxes, self.leak = self.fluxes + type(self.fluxes)(sinks), self.leak + self._sunk

    def _target_fluxes(self, found: Rates, rates: Array, sites: Array) -> Any:
        """Returns the sparse matrix of rates from each site (columns) into each target."""
        plain, entries = self.ends >= 0, []
        for link, columns, fractions in found.shared:
            numbers = self._number[sites[columns]]
            known = (numbers >= 0) & (self.ends[link, numbers] >= 0)
            plain[link, numbers[known]] = False
            targets, which = np.nonzero(fractions * known)
            parts = fractions[targets, which] * rates[link, columns[which]]
            entries.append((parts, targets, numbers[which]))
        whole = self.rates[plain], self.ends[plain], np.nonzero(plain)[1]
        values, targets, columns = map(np.concatenate, zip(whole, *entries, strict=True))
        shape = (len(self.grid.system.target_names), len(self.sites))
        return sparse_matrix(values, targets, columns, shape)

    def _weights(self, corners: tuple[Array, ...]) -> tuple[Any, Array]:
        """Turns `Grid.corners` into each point's (rows) weights on the sites and the targets."""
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
        return sparse_matrix(weights[used], *places, shape), at_once

    def _weights_of(self, points: Array) -> tuple[Any, Array]:
        """Returns each point's (rows) interpolation weights on the sites and on the targets.

        Every open corner gets a tiny weight, since a point on a wall may otherwise have none on a
        site that walkers reach.
        """
        sites, weights, ends = self.grid.corners(points)
        is_lost = ((self._number[sites] < 0) & (ends < 0)).all(axis=0)
        if is_lost.any():
            others = self.grid.corners(points[:, is_lost], "left")
            sites[:, is_lost], weights[:, is_lost], ends[:, is_lost] = others
        weights = weights + 1e-9 * ((ends == OPEN) & weights.any(axis=0))
        return self._weights((sites, weights, ends))

    def _slopes(self, fields: Array, sites: Array) -> Array:
        """Returns the slopes of fields at some sites, by field, axis and site."""
        neighbours, lengths = self.neighbours[:, sites], self.grid.lengths(self.sites[sites])
        there = fields[:, np.where(neighbours >= 0, neighbours, sites)]
        lengths = np.where(neighbours >= 0, lengths, 0)
        spans = lengths[0::2] + lengths[1::2]
        return np.asarray((there[:, 1::2] - there[:, 0::2]) / np.where(spans > 0, spans, np.inf))

    def interpolate(self, fields: Array, points: Array) -> Array:
        """Interpolates the mean and then any committors, given as rows. Off the grid it is NaN.

        Beside a wall some corners are missing, so the weights centre on another place. The slope
        bridges the way from there, which keeps the second order at a reactive wall.
        """
        weights, at_once = self._weights_of(points)
        values = fields @ weights.T + np.vstack([0 * at_once[:, 0], at_once.T])[: len(fields)]
        entries = weights.tocoo()
        offsets = points[:, entries.row] - self.grid.points(self.sites[entries.col])
        for axis, period in enumerate(self.grid.system.periods):
            if period:
                offsets[axis] -= np.ptp(period) * np.round(offsets[axis] / np.ptp(period))
        ways = np.array([np.bincount(entries.row, entries.data * o, len(at_once)) for o in offsets])
        ways *= ~at_once.any(axis=1)
        gains = (self._slopes(fields, entries.col) * ways[:, entries.row]).sum(
            axis=1
        ) * entries.data
        return np.asarray(values + [np.bincount(entries.row, gain, len(at_once)) for gain in gains])

    @cached_property
    def generator(self) -> Generator:
        """The linear solver."""
        links = self.rates, self.neighbours
        hints = self._first_anchors, self.log_mass
        if self.resets is None:
            return Generator(links, self.leak, *hints)
        reset_to = self._from_starts[[0]].toarray()[0]
        return RenewalEquation(links, self.leak, self.resets, reset_to, *hints)

    @property
    def anchors(self) -> Array:
        """One point in each deep basin, as columns."""
        return self.grid.points(self.sites[self.generator.anchors])

    @cached_property
    def entering(self) -> Array:
        """The probability of starting on each site."""
        return np.asarray(self._from_starts.mean(axis=0))

    @cached_property
    def mean(self) -> Array:
        """The mean passage time from each site."""
        return self.generator.solve(np.ones(len(self.sites)), self.entering[None])

    @cached_property
    def occupation(self) -> Array:
        """The mean time spent on each site, accurate enough for even a tiny flux into a target."""
        from scipy import sparse

        wanted = sparse.vstack([self.fluxes, sparse.csr_array(np.ones((1, len(self.sites))))])
        return self.generator.occupation(self.entering, wanted)

    @cached_property
    def mfpt(self) -> float:
        """The mean passage time from the starts."""
        return float(self.entering @ self.mean)

    def escapes(self) -> Array:
        """Returns the probability of leaving the grid along each link."""
        return np.asarray(np.where(self.ends == OFF_GRID, self.rates, 0) @ self.occupation)

    def moments(self) -> Array:
        """Returns the mean, the standard deviation and the splitting probabilities.

        It refuses if walkers come to a place where a field or a rate is invalid.
        """
        if not (visits := self._undefined * self.occupation).sum() <= UNDEFINED_VISITS:
            self._refuse(int(visits.argmax()))
        mfpt, splitting = self.mfpt, self.fluxes @ self.occupation + self.at_once.mean(axis=0)
        if not mfpt > 0:  # the grid is so coarse that every start is taken for a target
            return np.append([0, 0], splitting)
        second = float(2 * (self.occupation / mfpt) @ (self.mean / mfpt))
        return np.append([mfpt, mfpt * np.sqrt(max(second - 1, 0))], splitting / splitting.sum())

    def splitting(self) -> Array:
        """Returns the probability of ending at each target."""
        return self.moments()[SPLITTING]

    def committor(self, target: int) -> Array:
        """Returns the probability of ending at one target, from each site."""
        return self.generator.solve(self.fluxes[[target]].toarray()[0], self.entering[None])

    def committors(self) -> Array:
        """Returns the probability of each target (rows) from each site."""
        if self.fluxes.shape[0] == 1:
            return np.ones((1, len(self.sites)))
        return np.array([self.committor(target) for target in range(self.fluxes.shape[0])])

    def with_hidden_conduction(self) -> "Chain":
        """Returns the chain with the rates of `Rates.hidden` added, to be solved anew."""
        return self._with_added(self._hidden)

    def with_returns(self) -> "Chain":
        """Returns the chain with the rates of `Rates.returns` added, to be solved anew."""
        return self._with_added(self._returns)

    def _with_added(self, rates: Array | None) -> "Chain":
        if rates is None or not rates.any():
            return self
        other = copy.copy(self)
        other.rates, other._first_anchors = self.rates + rates, self.generator.anchors
        for name in ("generator", "mean", "occupation", "mfpt"):
            vars(other).pop(name, None)
        return other

    def _changes(self, values: Array) -> Array:
        """Returns the change along each link of a field that is zero in the targets."""
        changes = np.append(values, 0)[self.neighbours]
        changes -= values
        changes[(self.neighbours < 0) & (self.ends < 0)] = 0
        return np.asarray(changes)

    def std_from_slopes(self) -> float:
        """Returns the standard deviation from the variance's rate of growth, 2 D |∇T|².

        Under a strong drift the chain's own is too large, as its hops come at random times.
        """
        assert self._spreading is not None
        changes = self._changes(self.mean)
        changes /= self.mfpt
        moves = changes != 0
        changes *= changes
        growth = np.multiply(changes, self._spreading, out=changes, where=moves).sum(axis=0)
        growth += self._sunk * (self.mean / self.mfpt) ** 2
        if self.resets is not None:
            growth += self.resets * (self.mean / self.mfpt - 1) ** 2
        among = np.var(self._from_starts @ self.mean / self.mfpt)
        return float(self.mfpt * np.sqrt(self.occupation @ growth + among))

    def _currents(self) -> Array:
        """Returns the net fraction of the walkers that each link carries away.

        In a deep basin it is mostly rounding, so it is clipped to the one passage that a walker
        makes.
        """
        currents = np.empty(self.rates.shape)
        for link, there in enumerate(self.neighbours):
            out = self.occupation * self.rates[link]
            net = out - np.append(self.occupation * self.rates[link ^ 1], 0)[there]
            currents[link] = np.where(np.abs(net) > 1e-9 * out, net, 0).clip(-1, 1)
        return currents

    def resistance_sensitivity(self) -> Array:
        """Returns d ln(mean) / d ln(resistance), by axis and site."""
        drops = -self._currents() * self._changes(self.mean) / self.mfpt
        drops = drops * np.where(self.neighbours >= 0, 0.5, 1)
        return np.asarray(drops[0::2] + drops[1::2])

    def splitting_sensitivity(self) -> Array:
        """Returns how much each splitting probability depends on each site, by target and site.

        That is the sum of |d(probability) / d ln(resistance)| over the site's links.
        """
        is_inner = self.neighbours >= 0
        currents = self._currents() * np.where(is_inner, 0.5, 1)  # two sites share an inner link
        changes = (
            np.where(is_inner, committor[self.neighbours], self.ends == target) - committor
            for target, committor in enumerate(self.committors())
        )
        return np.array([np.abs(currents * change).sum(axis=0) for change in changes])

    def importance(self) -> Array:
        """Estimates the fraction of the mean that would be lost without each site.

        That is the time spent there, and the time spent elsewhere by way of it. The same is added
        for the smaller splitting probabilities. In a deep basin the differences along links are
        lost to rounding, but the way out lies through it, so they have a floor. Past a barrier no
        time is left to lose, but walkers still have to get through, so the current counts too.
        """

        def carried(values: Array, at_start: float) -> Array:
            by_link = zip(self.rates, self._changes(values), strict=True)
            floor = 1e-12 * values
            fluxes = sum(rate * ((np.abs(change) + floor) / at_start) for rate, change in by_link)
            fluxes = fluxes + self._sunk
            return np.asarray(self.occupation * fluxes)

        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            total = self.occupation / self.mfpt + carried(self.mean, self.mfpt)
            passing = self._currents().clip(0).sum(axis=0)
            total += passing / len(self.sites) ** (1 / self.grid.system.dimension)
            splitting = self.fluxes @ self.occupation
            for target in np.argsort(splitting)[: min(len(splitting) - 1, 4)]:
                if splitting[target] > 1e-30:
                    total += carried(self.committor(target), splitting[target])
        return np.nan_to_num(total, nan=1, posinf=1)

    def on_grid(self, values: Array) -> Array:
        """Spreads values by site over the whole grid, with zero at the other nodes."""
        whole = np.zeros(self.grid.size, values.dtype)
        whole[self.sites] = values
        return whole.reshape(self.grid.shape)

    def release(self) -> None:
        """Frees the matrix and its factors. Solutions that were found already are kept."""
        _ = self.mean
        for name in ("generator", "rates", "ends", "_spreading", "_hidden", "_returns"):
            self.__dict__.pop(name, None)

    def field(self) -> Field:
        """Returns the mean from any start, and releases the chain."""
        self.release()
        mean, system = self.mean, self.grid.system
        values = np.where(self._target_at >= 0, 0.0, np.nan)
        in_wall = system.region_levels(self.grid.points(self.sites))[-1] < 0
        values[self.sites] = np.where(in_wall, np.nan, mean)
        on_grid = values.reshape(self.grid.shape)
        return Field(self.grid.axes, on_grid, lambda x: self.interpolate(mean[None], x)[0])
