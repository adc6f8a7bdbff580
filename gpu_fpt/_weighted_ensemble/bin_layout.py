"""What the pilot found: the bins, their slots, a step, and walkers to begin with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_fpt._backends.iterations import BinTable
from gpu_fpt._checks import Array
from gpu_fpt._weighted_ensemble.bins import Bins, Walkers
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel


@dataclass(frozen=True, eq=False)
class BinLayout:
    bins: Bins
    counts: Array  # of slots
    starts: Array
    dt: float
    sums: Array
    walkers: Walkers
    born: Array  # the weight of each bin of births

    @cached_property
    def chain(self) -> MarkovModel:
        return MarkovModel(self.bins, self.sums)

    @cached_property
    def bin_table(self) -> BinTable:
        return self.bins.bin_table(self.counts, self.starts)

    @cached_property
    def steps(self) -> float:
        """In a walk."""
        return float(np.average(self.chain.steps, weights=self.counts * (self.chain.walks > 0)))
