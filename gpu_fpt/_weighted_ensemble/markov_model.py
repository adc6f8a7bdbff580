"""The Markov chain that the bins' sums define, solved without losing a deep well's rate.

As in `_numerics/absorbing_chain.py`, one anchor in each trap absorbs, and the chain among the
anchors is eliminated without a subtraction. These chains are small and many, so they are only
factored.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gpu_fpt._backends.iterations import STEP_COUNT, WALK_COUNT, WEIGHTED_TIME
from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import eliminate
from gpu_fpt._weighted_ensemble.bins import Bins

_TRAPPED = 1e7  # visits to a bin, by one walker from each, that make it a trap
_MOST_ANCHORS = 100
_GUESSED = 0.1  # moves that are supposed, where none was seen
_RAREST = 1e-8  # a target with a smaller share gets fewer and fewer walkers


def _factored(sources: Array, ends: Array, chances: Array, leaving: Array) -> Any:
    """Of the matrix whose columns are the bins. An M-matrix needs no pivoting."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    bins = np.arange(len(leaving))
    places = (np.append(ends, bins), np.append(sources, bins))
    matrix = sparse.csc_array((np.append(-chances, leaving), places), shape=(len(bins),) * 2)
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _stranded(sources: Array, ends: Array, count: int) -> Array:
    """The bins from which no link leads on to an end beyond the bins."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    places = (np.minimum(ends, count).astype(np.int32), sources.astype(np.int32))
    backward = sparse.csr_array((np.ones(len(ends)), places), shape=(count + 1,) * 2)
    stranded = np.ones(count + 1, bool)
    stranded[breadth_first_order(backward, count, return_predecessors=False)] = False
    return stranded[:-1]


class MarkovModel:
    """Times are in steps. The ways out are the targets, the edge of the bins, and none at all.

    Bins from which no target was seen to be reached are `unsure`. Walkers are supposed to go back
    from them as they came; and only if that leads nowhere either, to end at the edge.
    """

    def __init__(self, bins: Bins, sums: Array, anchors: Array | None = None) -> None:
        """`anchors` saves time, if those of a like chain are at hand."""
        count, moves = len(bins), bins.moves.shape[1]
        self.bins, self.walks, flows = bins, sums[:, WALK_COUNT], sums[:, : moves + bins.targets]
        self.weights = flows.sum(axis=1)
        self.durations = np.divide(
            sums[:, WEIGHTED_TIME], self.weights, out=np.ones(count), where=self.weights > 0
        )
        self.steps = (sums[:, STEP_COUNT] + 1) / (self.walks + 1)
        sources, self._columns = np.nonzero(flows)
        chances = flows[sources, self._columns] / self.weights[sources]
        is_move, move = self._columns < moves, np.minimum(self._columns, moves - 1)
        ends = np.where(is_move, bins.following[sources, move], count + self._columns - moves)
        beyond = is_move & (bins.neighbours[sources, move] < 0)
        self.beyond = np.bincount(sources[beyond], chances[beyond], count)

        self.unsure = _stranded(sources, ends, count)
        self.links = sources, ends, chances  # those that were seen come first
        if self.unsure.any():
            self._suppose_ways_out()
        self._solve(anchors)

    def _link(self, *more: Array) -> None:
        sources, ends, chances = map(np.append, self.links, more)
        self.links = sources, ends, chances

    def _suppose_ways_out(self) -> None:
        (sources, ends, _), count = self.links, len(self.bins)
        back = np.flatnonzero(np.append(self.unsure, False)[np.minimum(ends, count)])
        back = back[sources[back] < len(self.bins.keys)]
        ways_in = np.bincount(ends[back], minlength=count)
        rates = _GUESSED / (self.walks + _GUESSED) / ways_in.clip(1)
        self._link(ends[back], sources[back], rates[ends[back]])
        edge, nowhere = count + self.bins.targets + np.arange(2)
        unused = np.flatnonzero((self.walks == 0) & (ways_in == 0))
        self._link(unused, np.full(len(unused), nowhere), np.ones(len(unused)))
        for way_out, rate in ((edge, self.beyond), (nowhere, np.ones(count))):
            if not (stranded := _stranded(*self.links[:2], count)).any():
                break
            own = np.flatnonzero(stranded & (rate > 0))
            self._link(own, np.full(len(own), way_out), rate[own])

    def _anchors(self, sources: Array, ends: Array, chances: Array, leaving: Array) -> Array:
        factors = _factored(sources, ends, chances, leaving * (1 + 1e-11))
        visits = factors.solve(np.ones(len(leaving))) * leaving
        highest = visits.copy()
        np.maximum.at(highest, sources, visits[ends])
        peaks = np.flatnonzero(
            (visits >= highest) & ((visits > _TRAPPED) | (visits == visits.max()))
        )
        return np.asarray(peaks[np.argsort(-visits[peaks])[:_MOST_ANCHORS]])

    def _solve(self, anchors: Array | None) -> None:
        count, exits = len(self.bins), self.bins.targets + 2
        sources, ends, chances = (a[self.links[0] != self.links[1]] for a in self.links)
        leaving, inner = np.bincount(sources, chances, count), ends < count
        if anchors is None:
            anchors = self._anchors(sources[inner], ends[inner], chances[inner], leaving)
        self.anchors = anchors
        # The stops are the anchors and then the ways out. Links into them leave the matrix.
        stop = np.append(np.full(count, -1), len(anchors) + np.arange(exits))
        stop[anchors], stops = np.arange(len(anchors)), len(anchors) + exits
        free = stop[ends] < 0
        factors = _factored(sources[free], ends[free], chances[free], leaving)
        gains = np.bincount(
            sources[~free] * stops + stop[ends[~free]], chances[~free], count * stops
        )
        gains = np.hstack([gains.reshape(count, stops), self.durations[:, None]])
        onward = np.maximum(
            factors.solve(gains, "T"), 0
        )  # until the next stop: where, and how long

        among = onward[anchors]
        departures = eliminate(among[:, : len(anchors)], among[:, len(anchors) : stops].sum(axis=1))
        at_stops = np.vstack([departures @ among[:, len(anchors) :], np.eye(exits, exits + 1)])
        onward[anchors] = np.eye(len(anchors), stops + 1)
        self._onward = np.vstack([onward, np.eye(exits, stops + 1, len(anchors))])
        self._at_stops = at_stops
        values = onward[:, :stops] @ at_stops
        self.committors, self.remaining = values[:, :-1], values[:, -1] + onward[:, -1]
        entering = self.bins.entering
        self.shares, self.mean = entering @ self.committors, float(entering @ self.remaining)
        first = entering.copy()
        first[anchors] = (entering @ onward[:, : len(anchors)]) @ departures
        self.visits = np.maximum(factors.solve(first), 0)  # in one passage

    @property
    def arrives(self) -> bool:
        """Whether walkers from every start were seen to have a way to a target."""
        return not self.shares[-2:].any()

    @property
    def moment(self) -> float:
        """How long an iteration lasts for the bulk of the weight."""
        return self.mean / float(self.visits.sum())

    @property
    def supposed(self) -> float:
        """The share of the mean that is spent in unsure bins."""
        return float((self.visits * self.durations)[self.unsure].sum() / self.mean)

    @cached_property
    def worth(self) -> Array:
        """A bin's visits in a passage, and more if it leads to a long wait or a rare target."""
        gains = self.committors[:, :-2] / np.maximum(self.shares[:-2], _RAREST)
        return np.asarray(
            self.visits * np.maximum(np.maximum(gains.max(axis=1), 1), self.remaining / self.mean)
        )

    @cached_property
    def _changes(self) -> Array:
        """By target, and last for the mean, and by link: what a bin's walkers would add to the
        relative value if they all took that link, but for their time."""
        sources, ends, _ = self.links
        # From the values at a bin's likeliest stop, since nearly equal ones would cancel.
        nearest, changes = self._onward[:, :-1].argmax(axis=1)[sources], []
        for column in [*range(self.bins.targets), -1]:
            at_stops = self._at_stops[:, column]
            apart = at_stops[:, None] - at_stops
            apart[np.abs(apart) < 1e-12 * at_stops] = 0
            values = self._onward[:, :-1] @ apart + self._onward[:, -1:] * (column < 0)
            whole = self.mean if column < 0 else self.shares[column] or 1
            changes.append(
                (values[ends, nearest] - values[sources, nearest]) * (self.visits / whole)[sources]
            )
        return np.asarray(np.clip(changes, -1e100, 1e100))

    @cached_property
    def noise(self) -> Array:
        """What one walk in a bin adds to the relative error of each target's share, and last of
        the mean (Aristoff and Zuckerman, 2020). One row a bin."""
        sources, _, chances = self.links
        squares = [np.bincount(sources, chances * row**2, len(self.bins)) for row in self._changes]
        squares[-1] += (self.visits * self.durations / self.mean) ** 2
        return np.asarray(np.sqrt(squares).T)

    def influence(self, part: Array) -> Array:
        """By how much a part of the sums moved the logarithms of the shares and of the mean.

        It is the jackknife's change to first order: each bin is held against its other sums.
        """
        sources, _, chances = (a[: len(self._columns)] for a in self.links)
        flows, weights = part[sources, self._columns], part[:, :WEIGHTED_TIME].sum(axis=1)
        rest = np.maximum(self.weights - weights, 0.02 * self.weights + 1e-300)
        moved = self._changes[:, : len(flows)] @ (
            (flows - chances * weights[sources]) / rest[sources]
        )
        moved[-1] += (
            self.visits / self.mean @ ((part[:, WEIGHTED_TIME] - self.durations * weights) / rest)
        )
        return np.asarray(moved)

    @cached_property
    def importance(self) -> Array:
        """The mean counts in full, and each target that is not too rare by half."""
        counts = np.append(np.minimum(self.shares[:-2] / _RAREST, 1) / 2, 1)
        return np.asarray(np.linalg.norm(self.noise * counts, axis=1))
