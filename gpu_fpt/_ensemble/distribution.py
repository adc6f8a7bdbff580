"""The distribution of passage times, from the times themselves or from their histogram."""

import math
from functools import cached_property

import numpy as np

from gpu_fpt._backends.summary import BINS, Summary, bin_edges
from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError


def count_by(ascending: Array, t: Array) -> Array:
    """Counts the times up to t. It allows for rounding, by which 3 * 0.1 is past 0.3."""
    return np.asarray(np.searchsorted(ascending, t * (1 + 1e-14), side="right"))


class Distribution:
    def __init__(self, summary: Summary, times: Array | None, max_time: float | None) -> None:
        self.summary, self.max_time = summary, max_time
        self.sorted = None if times is None else np.sort(times)

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Returns the histogram's edges, and the number absorbed before each."""
        first, histogram = self.summary.first_bin, self.summary.histogram
        too_short = first == 0 and histogram[:1].sum() > 1e-6 * self.summary.walkers
        if too_short or first + histogram.size == BINS:
            raise NoAnswerError(
                "the times were not kept, and some lie outside the histogram's range of 1e-48 to "
                "1e28; change the unit of time, or pass keep_times=True"
            )
        edges = bin_edges(first + np.arange(histogram.size + 1))
        return np.minimum(edges, self.max_time or np.inf), np.r_[0, np.cumsum(histogram)]

    def absorbed_by(self, t: Array) -> Array:
        if self.sorted is None:
            absorbed: Array = np.interp(t, *self._curve)
        else:
            absorbed = count_by(self.sorted[: self.summary.absorbed], t)
        return np.asarray(absorbed / self.summary.walkers)

    def quantile(self, q: Array) -> Array:
        """Returns the time by which each fraction q of the walkers is absorbed."""
        rank = q * self.summary.walkers
        if (rank > self.summary.absorbed).any() or not self.summary.absorbed:
            fraction = self.summary.absorbed / self.summary.walkers
            remedy = "; raise max_time" * bool(self.summary.unfinished)
            raise NoAnswerError(
                f"only a fraction {fraction:.3g} of the walkers was absorbed, so there is no "
                f"quantile q beyond that{remedy}"
            )
        if self.sorted is not None:
            return np.asarray(self.sorted[np.maximum(np.ceil(rank).astype(np.int64) - 1, 0)])
        edges, below = self._curve
        upper = np.maximum(np.searchsorted(below, rank), 1)
        fraction = (rank - below[upper - 1]) / (below[upper] - below[upper - 1])
        return np.asarray(edges[upper - 1] + fraction * (edges[upper] - edges[upper - 1]))


def tail_index(summary: Summary) -> float:
    """Returns an upper bound on a in P(T > t) ~ t^-a by Hill's estimator; inf for few walkers."""
    if (absorbed := summary.absorbed) < 1000:
        return np.inf
    counts = summary.histogram[::-1]
    totals = counts.cumsum()
    last = int(totals.searchsorted(math.ceil(max(30, absorbed**0.5 / 2))))
    top = summary.first_bin + counts.size
    logs = np.log(bin_edges(np.arange(top, top - last - 2, -1)))
    tail, in_tail = counts[: last + 1], int(totals[last])
    mean_excess = tail.dot((logs[:-1] + logs[1:]) / 2 - logs[-1]) / in_tail
    return float((1 + 1.5 * in_tail**-0.5) / mean_excess)
