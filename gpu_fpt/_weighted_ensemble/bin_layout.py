"""The result of the pilot run, from which the replicas start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_fpt._backends.iterations import BinTable
from gpu_fpt._checks import Array
from gpu_fpt._weighted_ensemble.bins import Bins, Walkers
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel


@dataclass(frozen=True, eq=False)
class BinLayout:
    """Holds the bins, their numbers of walkers, a time step, and walkers to begin with."""

    bins: Bins
    counts: Array  # walkers per bin
    starts: Array
    dt: float
    sums: Array  # of the pilot run's last stage, by bin and column
    walkers: Walkers
    source_weights: Array  # the total weight in each source bin

    @cached_property
    def model(self) -> MarkovModel:
        """Returns the Markov model of the pilot run's last stage."""
        return MarkovModel(self.bins, self.sums)

    def model_of(self, sums: Array) -> MarkovModel:
        """Returns the Markov model of some flattened sums from these bins."""
        return MarkovModel(self.bins, sums.reshape(self.sums.shape), self.model.anchors)

    @cached_property
    def bin_table(self) -> BinTable:
        """Returns the bins in the form that the back ends take."""
        return self.bins.table(self.counts, self.starts)

    @property
    def iteration_time(self) -> float:
        """Returns how long an iteration of the pilot run lasts for the bulk of the weight."""
        return self.model.steps_per_iteration * self.dt

    @cached_property
    def steps(self) -> float:
        """Returns the mean number of steps in a trajectory segment."""
        return float(np.average(self.model.steps, weights=self.counts * (self.model.segments > 0)))
