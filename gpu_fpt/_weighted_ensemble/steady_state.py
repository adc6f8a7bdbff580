"""Tests whether the replicas have reached their steady state.

The Markov model is exact only there. Where it is a poor model, as with inertia, its mean creeps
toward the truth over many iterations, and all the replicas creep alike. So they begin apart, as in
Gelman and Rubin's test: the even ones with too much weight in the rare bins, and the odd ones with
too little. In a steady state the two halves agree, and so do successive stages.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants import weighted_ensemble as constants
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout


class Halves(NamedTuple):
    """Holds the average and the gap of the logs of the two halves' means, and the gap's error."""

    average: float
    gap: float
    sigma: float

    def gap_beyond(self, sigmas: float) -> float:
        """Returns the part of the gap that this many standard errors do not explain."""
        return max(self.gap - sigmas * self.sigma, 0.0)


def tilted(layout: BinLayout, weights: Array, group_size: int) -> Array:
    """Returns the replicas' weights by bin, raised or lowered with the log of a bin's rarity.

    The replicas of one group are all raised or all lowered.
    """
    model = layout.model
    rarity = -np.log(model.visits / model.visits.max() + 1e-300)
    top = np.quantile(rarity, 0.9, weights=model.importance + 1e-300, method="inverted_cdf")
    signs = np.resize(np.repeat([1, -1], group_size), len(weights))[:, None]
    weights = weights * np.exp(signs * constants.TILT * np.minimum(rarity / max(top, 3), 1.5))
    return np.asarray(weights / (weights @ layout.counts)[:, None])


def halves(layout: BinLayout, sums: Any) -> Halves:
    """Compares the even groups of replicas with the odd. `sums` is sparse, one row a group."""
    logs, variance = [], 0.0
    for half in (sums[::2], sums[1::2]):
        model, count = layout.model_of(half.sum(axis=0)), half.shape[0]
        if not model.arrives or model.unsampled_time > constants.MOST_UNSAMPLED_TIME_IN_PART:
            return Halves(0.0, 0.0, math.inf)
        influences = []
        for group in range(count):
            check_time()
            influences.append(model.influence(half[[group]].toarray().reshape(model.sums.shape)))
        variance += max(np.var(influences, axis=0)[-1] * (count - 1), model.least_sigmas[-1] ** 2)
        logs.append(math.log(model.mean))
    return Halves(sum(logs) / 2, abs(logs[0] - logs[1]), math.sqrt(variance))


def is_reached(layout: BinLayout, earlier_sums: Any, later_sums: Any) -> bool:
    """Tells whether two successive stages agree, with noise low enough to reveal a drift."""
    later = halves(layout, later_sums)
    if later.sigma > constants.NOISIEST_GAP or later.gap_beyond(constants.DRIFT_SIGMAS):
        return False
    earlier = halves(layout, earlier_sums)
    by_chance = constants.DRIFT_SIGMAS * math.hypot(earlier.sigma, later.sigma) / 2
    return abs(later.average - earlier.average) <= by_chance < math.inf
