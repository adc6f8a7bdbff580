"""A birth-death chain with killing, solved without subtraction so that nothing cancels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array


class Passages(NamedTuple):
    """The probabilities of the next move from each node, which add up to one, and its time."""

    down: Array
    up: Array
    events: Array  # one row for each killing channel, and then one for resetting
    time: Array  # the mean time until one of these happens


class _Elimination(NamedTuple):
    """What becomes of a step back from each node, until the walk returns to it or stops."""

    onward: Array  # the chance of getting from each node to the next one
    lost: Array  # the chance that the step back never returns
    loads: Array  # the chance of stopping behind, that of each event, and the time


def _sweep(back: Array, forth: Array, loads: Array, is_stop: Array) -> _Elimination:
    """Eliminates the nodes in turn. `loads` has the chance of each event, and last the time."""
    count, ending = len(back), loads[:-1].sum(axis=0)
    lost, leaving, fails = np.empty(count), np.empty(count), 1.0
    nodes = zip(back.tolist(), forth.tolist(), ending.tolist(), is_stop.tolist(), strict=True)
    for i, (behind, ahead, ends, stops) in enumerate(nodes):
        lost[i] = fails
        failing = ends + behind * fails
        leaving[i] = total = max(failing + ahead, 1e-300)
        fails = 1.0 if stops else failing / total
    # A prefix scan solves the recurrence loads[i] = own[i] + gain[i] * loads[i - 1].
    at_stop = np.r_[1.0, np.zeros(len(loads))][:, None]
    found = np.where(is_stop, at_stop, np.vstack([np.zeros(count), loads]) / leaving)
    found, gain, span = np.hstack([at_stop, found]), np.r_[0, ~is_stop * back / leaving], 1
    while span <= count:
        found[:, span:] += gain[span:] * found[:, :-span]
        gain[span:] *= gain[:-span].copy()
        span *= 2
    return _Elimination(forth / leaving, lost, found[:, :-1])


@dataclass(frozen=True)
class LineChain:
    """The nodes `x`, and the `hops` from each to its neighbours.

    A hop down from the first node, or up from the last, leaves the chain.
    """

    x: Array
    hops: Passages

    def _sweeps(self, is_stop: Array) -> tuple[_Elimination, _Elimination, Array]:
        """Returns the sweeps up and down, and the chance of never coming back to each node."""
        down, up, events, time = self.hops
        loads = np.vstack([events, time])
        below = _sweep(down, up, loads, is_stop)
        above = _sweep(up[::-1], down[::-1], loads[:, ::-1], is_stop[::-1])
        above = _Elimination(*(part[..., ::-1] for part in above))
        return below, above, events.sum(axis=0) + down * below.lost + up * above.lost

    @cached_property
    def _unstopped(self) -> tuple[_Elimination, _Elimination, Array]:
        return self._sweeps(np.zeros(len(self.x), bool))

    def passages(self, is_stop: Array | None = None) -> Passages:
        """Follows the walk from each node to another that is a stop, or else out of the chain."""
        below, above, gone = self._unstopped if is_stop is None else self._sweeps(is_stop)
        down, up, events, time = self.hops
        by_down, by_up = down * below.loads / gone, up * above.loads / gone
        loads = np.vstack([events, time]) / gone + by_down[1:] + by_up[1:]
        return Passages(by_down[0], by_up[0], loads[:-1], loads[-1])

    def visits(self, first: int, last: int) -> tuple[Array, Array]:
        """Bounds each node's hitting probability and mean visits, from starts in this range."""
        below, above, gone = self._unstopped
        reach = np.ones(len(self.x))
        reach[last + 1 :] = np.cumprod(below.onward[last:-1])
        reach[:first] = np.cumprod(above.onward[first:0:-1])[::-1]
        return reach, reach / gone
