"""Solves the equations of a Markov chain with absorbing states, over barriers of any height.

Factoring the matrix loses a deep basin's rate of escape, which is a difference of nearly equal
rates. So one site of each deep basin, its anchor, is made to absorb. What is left has no traps, and
the small chain among the anchors is solved by Grassmann, Taksar and Heyman's elimination, which
never subtracts.

`AnchoredChain` does this by sparse LU, given the anchors. `Generator` finds the anchors of a large
grid itself, and solves iteratively. `TridiagonalSolver` needs none.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._errors import InfiniteMeanError, MeanIs
from gpu_fpt._numerics.sparse_solver import (
    RoundingError,
    SparseSolver,
    factored,
    hop_rates,
    sparse_matrix,
)

# Hops before a walker is absorbed: more call for an anchor, and the most can still be solved for.
_TRAPPED, _MOST_HOPS = 3e10, 1e13
_MOST_ANCHORS = 400
_UNLINKED = np.zeros(2)  # LAPACK needs three sites, so a 1-D chain gets two that no link reaches

Links = Sequence[Array]  # parallel arrays that describe a chain's links; each class says which


class NoWayOut(InfiniteMeanError):
    """Some sites that walkers reach have no path to an absorbing state."""

    def __init__(self, *_: object) -> None:
        cause = f"walls, forbidden regions or barriers of over {IMPASSABLE:.0f} kT"
        cause += (
            " shut walkers off from the targets; check reflecting= and start, and that kT is in "
            "the unit of the potential"
        )
        super().__init__(cause, MeanIs.INFINITE_OR_OVERFLOWING)


def reachable(sources: Array, ends: Array, seeds: Array, count: int) -> Array:
    """Marks which of `count` states the links from `sources` to `ends` reach from any seed."""
    return reachable_in(sparse_matrix(np.ones(len(ends)), sources, ends, (count, count)), seeds)


def reachable_in(graph: Any, seeds: Array) -> Array:
    """Marks the states that are reached from any seed along the entries of a CSR array."""
    from scipy.sparse import csgraph

    count = graph.shape[0]  # the state of this number is added, and leads to every seed
    ends = np.concatenate([graph.indices, seeds], dtype=np.int32, casting="same_kind")
    rows = np.append(graph.indptr, len(ends)).astype(np.int32)
    graph = type(graph)((np.ones(len(ends)), ends, rows), (count + 1, count + 1))
    reached = np.zeros(count + 1, bool)
    reached[csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
    return reached[:-1]


class TridiagonalSolver:
    """Solves a 1-D chain, by an LU factorisation that never subtracts.

    `down` and `up` are each site's rates to its neighbours, and `leak` its rate of absorption.
    """

    def __init__(self, down: Array, up: Array, leak: Array) -> None:
        from scipy.linalg.lapack import dgttrs

        pivots, escape = [], 0.0  # the probability of never coming back from the site below
        for to_lower, to_upper, lost in zip(down.tolist(), up.tolist(), leak.tolist(), strict=True):
            if not (pivot := lost + to_lower * escape + to_upper):
                raise NoWayOut
            escape = (lost + to_lower * escape) / pivot
            pivots.append(pivot)
        lower, upper = (np.append(-part, _UNLINKED) for part in (up[:-1] / pivots[:-1], down[1:]))
        no_swaps = np.zeros(len(up)), np.arange(1, len(up) + 3, dtype=np.int32)
        self._substitute = partial(dgttrs, lower, np.append(pivots, [1, 1]), upper, *no_swaps)

    def solve(self, source: Array) -> Array:
        """Solves the backward equation: the integral of `source` along a path from each site."""
        return np.asarray(self._substitute(np.concatenate([source, _UNLINKED]), "T")[0][:-2])

    def occupation(self, entering: Array) -> Array:
        """Returns the time spent on each site by walkers that start with these probabilities."""
        return np.asarray(self._substitute(np.concatenate([entering, _UNLINKED]))[0][:-2])


def eliminate(rates: Array, leak: Array) -> Array:
    """Returns the time spent in each state (columns) from each (rows) of a small chain."""
    rates, leak, times = rates.copy(), leak.copy(), np.eye(len(leak))
    for state in range(len(leak)):
        rates[state, state] = 0
        if not (pivot := rates[state].sum() + leak[state]) > 0:
            raise NoWayOut
        for array in (rates, leak, times):
            array[state] /= pivot
        through, rates[:, state] = rates[:, state].copy(), 0
        rates += np.outer(through, rates[state])
        times += np.outer(through, times[state])
        leak += through * leak[state]
    return times


def factored_links(sources: Array, ends: Array, rates: Array, leaving: Array) -> Any:
    """Factors the forward matrix of these links, whose diagonal is `leaving`."""
    states, count = np.arange(len(leaving)), len(leaving)
    places = np.append(sources, states), np.append(ends, states)
    return factored(sparse_matrix(np.append(-rates, leaving), *places, (count, count)).T)


class AnchoredChain:
    """Solves a chain by sparse LU, with its anchors eliminated last and without a subtraction.

    A walker's next stop is the next anchor or exit that it reaches. Stops are numbered with the
    anchors first.

    Args:
        links: The source, the end and the rate of each link. Exits are numbered after the states.
        durations: For each state, how long a unit of the chain's time lasts there.
        exits: The number of absorbing states.
        anchors: One state in each deep basin.

    Attributes:
        onward: By state: the probability of each stop being the next, and last the time until then.
            An anchor is its own next stop.
        from_anchors: By anchor: the probability of each exit, and last the time until an exit.
    """

    def __init__(self, links: Links, durations: Array, exits: int, anchors: Array) -> None:
        sources, ends, rates = links
        count, first_exit, stops = len(durations), len(anchors), len(anchors) + exits
        stop = np.append(np.full(count, -1), np.arange(first_exit, stops))
        stop[anchors] = np.arange(first_exit)
        free, leaving = stop[ends] < 0, np.bincount(sources, rates, count)
        self._factors = factored_links(sources[free], ends[free], rates[free], leaving)
        into = np.bincount(sources[~free] * stops + stop[ends[~free]], rates[~free], count * stops)
        gathered = np.column_stack([into.reshape(count, stops), durations])
        self.onward, self._anchors = np.maximum(self._factors.solve(gathered, "T"), 0), anchors
        among = self.onward[anchors]
        self._departures = eliminate(among[:, :first_exit], among[:, first_exit:stops].sum(axis=1))
        self.from_anchors = self._departures @ among[:, first_exit:]
        self.onward[anchors] = np.eye(first_exit, stops + 1)

    def occupation(self, entering: Array) -> Array:
        """Returns the time spent in each state by walkers that start with these probabilities."""
        check_time()
        first = entering.copy()
        first[self._anchors] = (entering @ self.onward[:, : len(self._anchors)]) @ self._departures
        return np.asarray(self._factors.solve(first))


def _anchor_rates(links: Links, anchors: Array) -> tuple[Any, Any]:
    """Returns the rates from the anchors and those into them, by anchor (rows) and site."""
    rates = hop_rates(links)
    return rates[anchors], rates[:, anchors].T.tocsr()


class Generator:
    """Solves Σ rate (u here - u there) + leak u here = source, for u on every site.

    `links` are the rates and the neighbours, each with one row a link and one column a site. Links
    whose neighbour is negative are left out. `anchors` is a first guess at those, and `log_mass`
    has the logs of the stationary weights, if they are known.
    """

    def __init__(self, links: Links, leak: Array, anchors: Array, log_mass: Array | None) -> None:
        rates, neighbours = links
        self.leak, self.anchors, is_inner = leak, anchors, neighbours >= 0
        self.total = rates.sum(axis=0, where=is_inner) + leak
        sites, self._tridiagonal = np.arange(len(leak)), None
        if len(rates) == 2 and (np.abs(neighbours - sites)[is_inner & (rates > 0)] == 1).all():
            down, up = np.where(is_inner, rates, 0)
            self._tridiagonal = TridiagonalSolver(down, up, leak)
            return
        self._add_anchors(links, log_mass)
        if count := len(self.anchors):
            self._from, self._into = _anchor_rates(links, self.anchors)
            between = np.zeros((count, count))
            if count > 1:  # the rate of returning to the same anchor is never used
                for end in range(count):
                    between[:, end] = self._onward(self._into[[end]].toarray()[0])
            self._times = eliminate(between, self._onward(leak))

    def _add_anchors(self, links: Links, log_mass: Array | None) -> None:
        """Adds anchors until no trap is left, and sets up the solver for the other sites.

        It also stops when more anchors do not help: stiff links make for many hops too.
        """
        before = np.inf
        while True:
            self._sparse = SparseSolver(links, self.leak, self.anchors, log_mass)
            hops = self._sparse.guess(self.total)
            worst = float(np.abs(hops).max())
            if worst < _TRAPPED or before / 3 < worst < _MOST_HOPS / 30:
                return
            before, found = worst, self._basins(links, hops)
            self.anchors = np.union1d(self.anchors, found)
            if len(self.anchors) > _MOST_ANCHORS or not found.size:
                raise RoundingError

    def _basins(self, links: Links, hops: Array) -> Array:
        """Returns the most visited site of each of the deepest traps."""
        from scipy.sparse import csgraph

        visits = np.abs(self._sparse.guess(np.ones(len(hops)), transposed=True)) * self.total
        deep = np.flatnonzero((visits > 1e-4 * visits.max()) & ~(np.abs(hops) < _TRAPPED))
        deep = deep[np.argsort(-visits[deep])]
        among_deep = hop_rates(links)[deep][:, deep]
        labels = csgraph.connected_components(among_deep, directed=False)[1]
        return np.asarray(deep[np.unique(labels, return_index=True)[1]])

    def _onward(self, source: Array) -> Array:
        """Returns the rate at which each anchor gathers `source`, up to the next anchor."""
        gathered = self._sparse.solve(source, False, self._from)
        return np.asarray(source[self.anchors] + self._from @ gathered)

    def solve(self, source: Array, wanted: Any) -> Array:
        """Solves the backward equation, for a source that is nowhere negative.

        The sums `wanted @ u` keep their relative accuracy however small they are.
        """
        if self._tridiagonal:
            return self._tridiagonal.solve(source)
        if not len(self.anchors):
            return self._sparse.solve(source, False, wanted)
        held = self._times @ self._onward(source)
        found = self._sparse.solve(source + held @ self._into, False, wanted)
        found[self.anchors] = held
        return found

    def occupation(self, entering: Array, wanted: Any) -> Array:
        """Returns the time spent on each site by walkers that start as `entering` says."""
        if self._tridiagonal:
            return self._tridiagonal.occupation(entering)
        if not len(self.anchors):
            return self._sparse.solve(entering, True, wanted)
        first = entering[self.anchors] + self._into @ self._sparse.solve(entering, True, self._into)
        held = first @ self._times
        found = self._sparse.solve(entering + held @ self._from, True, wanted)
        found[self.anchors] = held
        return found


class RenewalEquation(Generator):
    """Solves the same equation for walkers that also reset to `entering` at the rates `resets`.

    A passage is then a renewal process: a series of independent attempts, each of which ends in
    absorption with the same probability. `hints` are the remaining arguments of `Generator`.
    """

    def __init__(
        self, links: Links, leak: Array, resets: Array, entering: Array, *hints: Any
    ) -> None:
        super().__init__(links, leak + resets, *hints)
        self._entering, self._resets = entering, resets
        self._returns = super().solve(resets, entering[None])
        self._absorbed = float(entering @ super().solve(leak, entering[None]))
        self._absorbed += max(1 - entering.sum(), 0) * (entering.sum() < 1 - 1e-12)
        if not self._absorbed > 1e-280:
            raise NoWayOut

    def solve(self, source: Array, wanted: Any) -> Array:
        """Adds the attempts after a reset to the solution for one attempt."""
        once = super().solve(source, self._entering[None])
        return np.asarray(once + self._returns * (self._entering @ once / self._absorbed))

    def occupation(self, entering: Array, wanted: Any) -> Array:
        """Returns the time on each site over all attempts."""
        again = super().occupation(self._entering, wanted) / self._absorbed
        if np.allclose(entering, self._entering, rtol=1e-12, atol=0):
            return again
        first = super().occupation(entering, wanted)
        return np.asarray(first + (self._resets @ first) * again)
