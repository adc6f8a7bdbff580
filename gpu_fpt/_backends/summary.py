"""Mergeable statistics of passage times. kernels/drivers/summary.h makes the same."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._methods.base import ESCAPED

# A time's bin is the leading bits of its double: 128 bins an octave, from 2**-160 to 2**96.
_SHIFT, _FIRST_BIN, BINS = 45, (1023 - 160) << 7, 256 << 7
COUNTERS = BINS + 3  # the unfinished, the diverged and the escaped follow the bins
MOMENTS = ("counts", "means", "squares")
# A `Part` of kernels/drivers/cuda_driver.cu has three moments a target, and then these numbers.
_UNFINISHED, _DIVERGED, _ESCAPED, _LONGEST = _AFTER_MOMENTS = range(-4, 0)
_TOTALS = ("unfinished", "diverged", "steps", "escaped")


def bin_edges(bins: Array) -> Array:
    """Returns the lower edge of each bin of the histogram."""
    return ((bins.astype(np.int64) + _FIRST_BIN) << _SHIFT).view(np.float64)


def pool(counts: Array, means: Array, squares: Array) -> tuple[Array, Array, Array]:
    """Joins groups along the first axis, without the cancellation of raw second moments."""
    if len(counts) == 1:
        return counts[0].copy(), (counts[0] > 0) * means[0], squares[0].copy()
    total = counts.sum(axis=0)
    mean = (counts / np.maximum(total, 1) * means).sum(axis=0)
    return total, mean, (squares + counts * (means - mean) ** 2).sum(axis=0)


def _moments_of(times: Array, outcomes: Array, targets: int) -> Array:
    """Returns the count, mean and sum of squared deviations, one row a target."""
    moments = np.zeros((targets, 3))
    for target in range(targets):
        hits = outcomes == target
        own = times if hits.all() else times[hits]
        if own.size:
            deviations = own - (mean := own.mean())
            moments[target] = own.size, mean, np.square(deviations, out=deviations).sum()
    return moments


@dataclass(frozen=True, eq=False)
class Summary:
    counts: Array  # these three have one entry a target
    means: Array
    squares: Array  # sums of squared deviations from the mean
    first_bin: int
    histogram: Array  # of all absorbed walkers, from `first_bin` on
    unfinished: int
    diverged: int
    steps: int
    escaped: int = 0

    @classmethod
    def empty(cls, targets: int) -> "Summary":
        moments = np.zeros(targets, np.int64), np.zeros(targets), np.zeros(targets)
        return cls(*moments, 0, np.zeros(0, np.int64), 0, 0, 0)

    @classmethod
    def of_parts(cls, moments: Array, counters: Array, steps: int) -> "Summary":
        """Makes a summary from the kernel's moments, by (part, target, 3), and its histogram."""
        counts, means, squares = pool(*moments.transpose(2, 0, 1))
        used = (counters[:BINS] != 0).nonzero()[0]
        low, high = (int(used[0]), int(used[-1]) + 1) if used.size else (0, 0)
        unfinished, diverged, escaped = counters[BINS:].tolist()
        histogram = counters[low:high].astype(np.int64)
        totals = unfinished, diverged, steps, escaped
        return cls(counts.astype(np.int64), means, squares, low, histogram, *totals)

    @classmethod
    def of_times(cls, times: Array, outcomes: Array, targets: int, steps: int) -> "Summary":
        bins = np.clip((times.view(np.int64) >> _SHIFT) - _FIRST_BIN, 0, BINS - 1)
        bins[outcomes < 0] = BINS - 1 - outcomes[outcomes < 0].astype(np.int64)
        counters = np.bincount(bins, minlength=COUNTERS)
        return cls.of_parts(_moments_of(times, outcomes, targets)[None], counters, steps)

    @property
    def absorbed(self) -> int:
        return int(sum(self.counts.tolist()))  # asked for often, and NumPy is slow on a few numbers

    @property
    def walkers(self) -> int:
        return self.absorbed + self.unfinished + self.diverged + self.escaped

    def mean_and_squares(self) -> tuple[float, float]:
        _, mean, squares = pool(self.counts, self.means, self.squares)
        return float(mean), float(squares)

    def __add__(self, other: "Summary") -> "Summary":
        """Returns the summary of both sets of walkers together."""
        if not self.steps and not self.walkers:
            return other
        both = (self, other)
        moments = pool(*(np.array([getattr(part, name) for part in both]) for name in MOMENTS))
        filled = [part for part in both if part.histogram.size]
        low = min((part.first_bin for part in filled), default=0)
        high = max((part.first_bin + part.histogram.size for part in filled), default=0)
        histogram = np.zeros(high - low, np.int64)
        for part in filled:
            histogram[part.first_bin - low :][: part.histogram.size] += part.histogram
        totals = (getattr(self, name) + getattr(other, name) for name in _TOTALS)
        return Summary(*moments, low, histogram, *totals)


def part_size(targets: int) -> int:
    """Returns how many numbers a `Part` of kernels/drivers/cuda_driver.cu has."""
    return 3 * targets + len(_AFTER_MOMENTS)


def moments_in(parts: Array) -> Array:
    """Returns the moments by (part, target, 3), from an array whose last axis is a `Part`."""
    moments = parts[..., : -len(_AFTER_MOMENTS)]
    return moments.reshape(-1, moments.shape[-1] // 3, 3)


class ByValue(NamedTuple):
    """Holds the statistics of some consecutive values of a sweep.

    The moments and the longest time mean nothing at a value where a walker was not absorbed.
    """

    first: int  # the number of the first value
    moments: Array  # by (3, value): the count, the mean and the sum of squared deviations
    longest: Array
    endings: Array  # by value and outcome, from ESCAPED up

    @classmethod
    def of_parts(cls, first: int, parts: Array) -> "ByValue":
        """Makes them from a GPU's array by value and part, whose last axis is a `Part`."""
        moments = pool(*moments_in(parts).reshape(len(parts), -1, 3).T)
        totals = parts.sum(axis=1)
        lost, absorbed = totals[:, [_ESCAPED, _DIVERGED, _UNFINISHED]], moments_in(totals)[..., 0]
        endings = np.hstack([lost, absorbed]).astype(np.int64)
        return cls(first, np.array(moments), parts[..., _LONGEST].max(axis=1), endings)

    @classmethod
    def of_times(
        cls, first_walker: int, each: int, times: Array, outcomes: Array, summary: Summary
    ) -> "ByValue":
        """Makes them from the walkers that `summary` covers, with `each` walkers for a value."""
        first, before = divmod(first_walker, each)
        edges = np.maximum(np.arange(-before, len(times), each), 0)
        counts = np.diff(edges, append=len(times))
        with np.errstate(invalid="ignore"):
            means = np.add.reduceat(times, edges) / counts
            deviations = times - np.repeat(means, counts)
            squares = np.add.reduceat(np.square(deviations, out=deviations), edges)
        found = [summary.escaped, summary.diverged, summary.unfinished, *summary.counts]
        endings = np.zeros((len(edges), len(found)), np.int64)
        for column in np.flatnonzero(found).tolist():
            hits = outcomes == column + ESCAPED
            endings[:, column] = np.add.reduceat(hits, edges, dtype=np.int64)
        longest = np.maximum.reduceat(times, edges)
        return cls(first, np.array([counts, means, squares]), longest, endings)
