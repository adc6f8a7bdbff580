"""The linear algebra of a Markov chain's backward equation, over barriers of any height.

Factoring the matrix loses a deep basin's rate of escape, which is a difference of nearly equal
rates. So one site of each deep basin, its anchor, is made to absorb. What is left has no traps, and
the small chain among the anchors is solved by Grassmann, Taksar and Heyman's elimination, which
never subtracts.
"""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.sparse_solver import RoundingError, SparseSolver

# Hops before a walker is absorbed: more call for an anchor, and the most can still be solved for.
_TRAPPED, _MOST_HOPS = 3e10, 1e13
_MOST_ANCHORS = 400


class NoWayOut(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the mean is infinite, or beyond 1e260: walls, forbidden ground or barriers of over "
            "600 kT shut walkers off from the targets"
        )


def pivots_in_a_row(downs: Array, ups: Array, leak: Array) -> list[float]:
    """Of sites in a row with these rates, by elimination without a subtraction."""
    pivots, kept = [], 0.0  # the chance of never coming back from the site below
    for down, up, lost in zip(downs.tolist(), ups.tolist(), leak.tolist(), strict=True):
        if not (pivot := lost + down * kept + up):
            raise NoWayOut
        kept = (lost + down * kept) / pivot
        pivots.append(pivot)
    return pivots


class TridiagonalSolver:
    def __init__(self, rates: Array, leak: Array) -> None:
        self.down, self.up = rates.tolist()
        self.pivots = pivots_in_a_row(rates[0], rates[1], leak)

    def solve(self, source: Array, transposed: bool) -> Array:
        inward, back = (
            ([0.0, *self.up], [*self.down[1:], 0.0]) if transposed else (self.down, self.up)
        )
        values, carried = [], 0.0
        for i, gain in enumerate(source.tolist()):
            carried = (gain + inward[i] * carried) / self.pivots[i]
            values.append(carried)
        for i in range(len(values) - 2, -1, -1):
            values[i] += back[i] / self.pivots[i] * values[i + 1]
        return np.array(values)


def eliminate(rates: Array, leak: Array) -> Array:
    """The time spent in each state (columns) from each (rows), for a small dense chain."""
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


class Generator:
    """Solves Σ rate (u here - u there) + leak u here = source, for u on every site.

    `rates` and `neighbours` have one row a link. A link without a neighbour has rate zero.
    `anchors` is a first guess at those, and `log_mass` the stationary weights, if they are known.
    """

    def __init__(
        self, rates: Array, neighbours: Array, leak: Array, anchors: Array, log_mass: Array | None
    ) -> None:
        from scipy import sparse

        self.rates, self.neighbours, self.leak = rates, neighbours, leak
        self.total, self.anchors = rates.sum(axis=0) + leak, anchors
        sites, self._row = np.arange(len(leak)), None
        if len(rates) == 2 and (np.abs(neighbours - sites)[rates > 0] == 1).all():
            self._row = TridiagonalSolver(rates, leak)
            return
        used = rates > 0
        places = (np.broadcast_to(sites, used.shape)[used], neighbours[used])
        self._hops = sparse.csr_array(
            (rates[used], tuple(p.astype(np.int32) for p in places)), shape=(len(sites),) * 2
        )
        self._anchor(log_mass)
        self._from = self._hops[self.anchors]
        if len(self.anchors):
            into = self._hops[:, self.anchors].tocsc()
            sources = (into[:, [a]].toarray()[:, 0] for a in range(len(self.anchors)))
            between = np.array([self._onward(source) for source in sources]).T
            self._times = eliminate(between, self._onward(leak))

    def _anchor(self, log_mass: Array | None) -> None:
        before = np.inf
        while True:
            self._shallow = SparseSolver(
                self._hops, self.leak, self.anchors, len(self.rates) > 4, log_mass
            )
            hops = self._shallow.guess(self.total)
            worst = float(np.abs(hops).max())
            # Stiff links make for many hops too, and no anchor cures that.
            if worst < _TRAPPED or before / 3 < worst < _MOST_HOPS / 30:
                return
            before, found = worst, self._basins(hops)
            self.anchors = np.union1d(self.anchors, found)
            if len(self.anchors) > _MOST_ANCHORS or not found.size:
                raise RoundingError

    def _basins(self, hops: Array) -> Array:
        """The most visited site of each of the deepest traps."""
        from scipy.sparse import csgraph

        visits = np.abs(self._shallow.guess(np.ones(len(hops)), transposed=True)) * self.total
        deep = np.flatnonzero((visits > 1e-4 * visits.max()) & ~(np.abs(hops) < _TRAPPED))
        deep = deep[np.argsort(-visits[deep])]
        labels = csgraph.connected_components(self._hops[deep][:, deep], directed=False)[1]
        return np.asarray(deep[np.unique(labels, return_index=True)[1]])

    def _onward(self, source: Array) -> Array:
        """For each anchor, the rate at which it gathers `source`, up to the next anchor reached."""
        gathered = self._shallow.solve(source, False, self._from)
        return np.asarray(source[self.anchors] + self._from @ gathered)

    def solve(self, source: Array, wanted: Any) -> Array:
        """For a source that is nowhere negative. The sums `wanted @ u` keep their relative
        accuracy however small they are."""
        if self._row:
            return self._row.solve(source, False)
        held = np.zeros(len(source))
        if len(self.anchors):
            held[self.anchors] = self._times @ self._onward(source)
        return held + self._shallow.solve(source + self._hops @ held, False, wanted)

    def occupation(self, entering: Array, wanted: Any) -> Array:
        """The time spent on each site by walkers that begin as `entering` says."""
        if self._row:
            return self._row.solve(entering, True)
        held = np.zeros(len(entering))
        if len(self.anchors):
            into = self._hops[:, self.anchors].T
            first = entering[self.anchors] + into @ self._shallow.solve(entering, True, into)
            held[self.anchors] = first @ self._times
        return held + self._shallow.solve(entering + held @ self._hops, True, wanted)


class RenewalEquation(Generator):
    """The same, for walkers that also return to `entering` at the rates `resets`.

    A passage is a row of tries, each of which ends for good with the same chance.
    """

    def __init__(
        self,
        rates: Array,
        neighbours: Array,
        leak: Array,
        anchors: Array,
        log_mass: Array | None,
        resets: Array,
        entering: Array,
    ) -> None:
        super().__init__(rates, neighbours, leak + resets, anchors, log_mass)
        self._entering = entering
        self._returns = super().solve(resets, entering[None])
        self._ends = float(entering @ super().solve(leak, entering[None]))
        self._ends += max(1 - entering.sum(), 0) * (entering.sum() < 1 - 1e-12)
        if not self._ends > 1e-280:
            raise NoWayOut

    def solve(self, source: Array, wanted: Any) -> Array:
        once = super().solve(source, self._entering[None])
        return np.asarray(once + self._returns * (self._entering @ once / self._ends))

    def occupation(self, entering: Array, wanted: Any) -> Array:
        """`entering` is its own."""
        return super().occupation(entering, wanted) / self._ends
