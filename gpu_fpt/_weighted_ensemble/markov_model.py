"""Builds a Markov state model from the bins' sums, and solves it for the passage time."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gpu_fpt._backends.iterations import SEGMENT_COUNT, STEP_COUNT, WEIGHTED_TIME
from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import AnchoredChain, factored_links, reachable
from gpu_fpt._weighted_ensemble.bins import Bins

_TRAPPED = 1e7  # visits to a bin, by one walker from each, that make it a trap
_MOST_ANCHORS = 100
_PSEUDOCOUNT = 0.1  # the number of moves to assume where none was seen
_RAREST = 1e-8  # a less probable target gets fewer and fewer walkers


def _stranded(sources: Array, ends: Array, count: int) -> Array:
    """Marks the bins from which no chain of links leads to an exit."""
    return ~reachable(np.minimum(ends, count), sources, np.array([count]), count + 1)[:-1]


def _find_anchors(links: Sequence[Array], count: int) -> Array:
    """Chooses the bins that are visited more than their neighbours, and so often as to trap."""
    leaving = np.bincount(links[0], links[2], count)
    sources, ends, probabilities = (part[links[1] < count] for part in links)
    factors = factored_links(sources, ends, probabilities, leaving * (1 + 1e-11))
    visits = factors.solve(np.ones(count)) * leaving
    highest = visits.copy()
    np.maximum.at(highest, sources, visits[ends])
    peaks = np.flatnonzero((visits >= highest) & ((visits > _TRAPPED) | (visits == visits.max())))
    return np.asarray(peaks[np.argsort(-visits[peaks])[:_MOST_ANCHORS]])


class MarkovModel:
    """Holds the Markov chain among the bins, and its solution. Times are in steps.

    The exits are the targets, the edge of the bins, and a last one for walkers that have no way
    out. Walkers are assumed to go back as they came from a bin with no sampled way to a target; and
    only if that leads nowhere either, to end at the edge.

    Attributes:
        segments: By bin, the number of trajectory segments that were run.
        is_unsampled: By bin, whether no way from it to a target was sampled.
        splitting: The splitting probability of each exit, from the starts.
        mean: The mean passage time, from the starts.
        committors: By bin, the probability of each exit.
        remaining: By bin, the mean time until an exit.
        visits: By bin, the expected number of visits in one passage.
    """

    def __init__(self, bins: Bins, sums: Array, anchors: Array | None = None) -> None:
        """Builds and solves the model. The `anchors` of a similar model save time."""
        count, moves = len(bins), bins.moves.shape[1]
        self.bins, self.sums, self.segments = bins, sums, sums[:, SEGMENT_COUNT]
        fluxes = sums[:, : moves + bins.targets]
        self.weights = fluxes.sum(axis=1)
        times, is_seen = sums[:, WEIGHTED_TIME], self.weights > 0
        self.durations = np.divide(times, self.weights, out=np.ones(count), where=is_seen)
        self.steps = (sums[:, STEP_COUNT] + 1) / (self.segments + 1)
        sources, self._columns = np.nonzero(fluxes)
        fractions = fluxes[sources, self._columns] / self.weights[sources]
        is_move, move = self._columns < moves, np.minimum(self._columns, moves - 1)
        ends = np.where(is_move, bins.following[sources, move], count + self._columns - moves)
        beyond = is_move & (bins.neighbours[sources, move] < 0)
        self.beyond = np.bincount(sources[beyond], fractions[beyond], count)

        self.is_unsampled = _stranded(sources, ends, count)
        self.links: Sequence[Array] = sources, ends, fractions  # those that were seen come first
        if self.is_unsampled.any():
            self._add_assumed_links()
        self._solve(anchors)
        if anchors is not None and not (self.mean > 0 and abs(self.splitting.sum() - 1) < 1e-6):
            self._solve(None)  # a trap without an anchor has cost the solution its digits

    def _link(self, *more: Array) -> None:
        """Appends links, given as their sources, ends and probabilities."""
        self.links = tuple(map(np.append, self.links, more))

    def _add_assumed_links(self) -> None:
        """Adds assumed links, until every bin has a path to an exit."""
        (sources, ends, _), count = self.links, len(self.bins)
        back = np.flatnonzero(np.append(self.is_unsampled, False)[np.minimum(ends, count)])
        back = back[sources[back] < len(self.bins.keys)]
        ways_in = np.bincount(ends[back], minlength=count)
        rates = _PSEUDOCOUNT / (self.segments + _PSEUDOCOUNT) / ways_in.clip(1)
        self._link(ends[back], sources[back], rates[ends[back]])
        edge, nowhere = count + self.bins.targets + np.arange(2)
        unused = np.flatnonzero((self.segments == 0) & (ways_in == 0))
        self._link(unused, np.full(len(unused), nowhere), np.ones(len(unused)))
        for way_out, rate in ((edge, self.beyond), (nowhere, np.ones(count))):
            if not (stranded := _stranded(self.links[0], self.links[1], count)).any():
                break
            stuck = np.flatnonzero(stranded & (rate > 0))
            self._link(stuck, np.full(len(stuck), way_out), rate[stuck])

    def _solve(self, anchors: Array | None) -> None:
        """Finds the committors, the mean times and the visits."""
        exits, entering = self.bins.targets + 2, self.bins.entering
        links = [part[self.links[0] != self.links[1]] for part in self.links]
        self.anchors = _find_anchors(links, len(self.bins)) if anchors is None else anchors
        chain = AnchoredChain(links, self.durations, exits, self.anchors)
        self._at_stops = np.vstack([chain.from_anchors, np.eye(exits, exits + 1)])
        at_exits = np.eye(exits, chain.onward.shape[1], len(self.anchors))
        self._onward = np.vstack([chain.onward, at_exits])
        values = chain.onward[:, :-1] @ self._at_stops
        self.committors, self.remaining = values[:, :-1], values[:, -1] + chain.onward[:, -1]
        self.splitting, self.mean = entering @ self.committors, float(entering @ self.remaining)
        self.visits = np.maximum(chain.occupation(entering), 0)

    @property
    def arrives(self) -> bool:
        """Returns whether walkers from every start were seen to have a way to a target."""
        return self.mean > 0 and not self.splitting[-2:].any()

    @property
    def steps_per_iteration(self) -> float:
        """Returns how many steps an iteration lasts for the bulk of the weight."""
        return self.mean / float(self.visits.sum())

    @property
    def unsampled_time(self) -> float:
        """Returns the fraction of the mean spent in bins with no sampled way to a target."""
        return float((self.visits * self.durations)[self.is_unsampled].sum() / self.mean)

    @cached_property
    def weighted_visits(self) -> Array:
        """Returns each bin's `visits`, scaled up if it leads to a long wait or a rare target."""
        to_target = (self.committors[:, :-2] / np.maximum(self.splitting[:-2], _RAREST)).max(axis=1)
        return np.asarray(self.visits * np.maximum(to_target, self.remaining / self.mean).clip(1))

    @cached_property
    def _changes(self) -> Array:
        """Returns the relative change in each result if all of a bin's walkers took one link.

        There is a row for each target and a last one for the mean, and a column for each link. The
        time spent in the bin is left out. Values are measured from those at the bin's likeliest
        stop, since nearly equal ones would cancel.
        """
        sources, ends, _ = self.links
        nearest, changes = self._onward[:, :-1].argmax(axis=1)[sources], []
        for column in [*range(self.bins.targets), -1]:
            at_stops = self._at_stops[:, column]
            apart = at_stops[:, None] - at_stops
            apart[np.abs(apart) < 1e-12 * at_stops] = 0
            values = self._onward[:, :-1] @ apart + self._onward[:, -1:] * (column < 0)
            whole = self.mean if column < 0 else self.splitting[column] or 1
            along_links = values[ends, nearest] - values[sources, nearest]
            changes.append(along_links * (self.visits / whole)[sources])
        return np.asarray(np.clip(changes, -1e100, 1e100))

    @cached_property
    def noise(self) -> Array:
        """Returns what one segment in each bin (rows) adds to the relative error of each result.

        The columns are the splitting probabilities, and last the mean (Aristoff and Zuckerman,
        2020).
        """
        sources, _, fractions = self.links
        squares = [np.bincount(sources, fractions * c**2, len(self.bins)) for c in self._changes]
        squares[-1] += (self.visits * self.durations / self.mean) ** 2
        return np.asarray(np.sqrt(squares).T)

    @property
    def least_sigmas(self) -> Array:
        """Returns the relative standard errors that the results would have if bins hid nothing."""
        return np.asarray(np.sqrt((self.noise.T**2 / (self.segments + 1)).sum(axis=1)))

    def influence(self, part: Array) -> Array:
        """Returns how far a part of the sums moved the logs of the results.

        These are the splitting probabilities, and last the mean. It is the jackknife's change to
        first order: each bin is compared with its other sums.
        """
        sources, _, fractions = (a[: len(self._columns)] for a in self.links)
        fluxes, weights = part[sources, self._columns], part[:, :WEIGHTED_TIME].sum(axis=1)
        rest = np.maximum(self.weights - weights, 0.02 * self.weights + 1e-300)
        extra_fluxes = (fluxes - fractions * weights[sources]) / rest[sources]
        extra_times = (part[:, WEIGHTED_TIME] - self.durations * weights) / rest
        moved = self._changes[:, : len(fluxes)] @ extra_fluxes
        moved[-1] += self.visits / self.mean @ extra_times
        return np.asarray(moved)

    @cached_property
    def importance(self) -> Array:
        """Returns each bin's `noise` in one number. The mean counts in full, and a target by half.

        A target counts for less if it is very rare.
        """
        counts = np.append(np.minimum(self.splitting[:-2] / _RAREST, 1) / 2, 1)
        return np.asarray(np.linalg.norm(self.noise * counts, axis=1))
