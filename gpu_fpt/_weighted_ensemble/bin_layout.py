"""What the pilot found: the cells, their slots, a step, and walkers to begin with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_fpt._backends.iterations import Layout
from gpu_fpt._checks import Array
from gpu_fpt._weighted_ensemble.bins import Cells, Walkers
from gpu_fpt._weighted_ensemble.markov_model import Chain


@dataclass(frozen=True, eq=False)
class Chart:
    cells: Cells
    counts: Array  # of slots
    starts: Array
    dt: float
    sums: Array
    walkers: Walkers
    born: Array  # the weight of each cell of births

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.cells, self.sums)

    @cached_property
    def layout(self) -> Layout:
        return self.cells.layout(self.counts, self.starts)

    @cached_property
    def steps(self) -> float:
        """In a walk."""
        return float(np.average(self.chain.steps, weights=self.counts * (self.chain.walks > 0)))
