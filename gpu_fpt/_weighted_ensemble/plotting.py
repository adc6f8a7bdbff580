"""What `Estimate.plot` shows of weighted walkers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._plots import BinMap, plot_bins
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import as_formula
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel
from gpu_fpt._weighted_ensemble.replicas import Replicas, Stage


def _labels(system: System, axes: ProgressCoordinates) -> list[str]:
    labels, directions = [], iter(axes.directions)
    for form in axes.forms:
        if isinstance(form, tuple):
            labels.append("distance to " + ", ".join(system.target_names[t] for t in form))
        else:
            labels.append(form or as_formula(system, np.array(next(directions)[0])))
    return [label if len(label) < 40 else label[:37] + "..." for label in labels]


@dataclass(frozen=True, eq=False)
class BinPicture:
    """The chains are solved only when it is drawn."""

    labels: Sequence[str]
    bin_layout: BinLayout
    dt: float
    stages: Sequence[Stage]

    @classmethod
    def of(cls, system: System, axes: ProgressCoordinates, rung: Replicas) -> "BinPicture":
        measured = rung.measure() is not None
        return cls(
            _labels(system, axes),
            rung.bin_layout,
            rung.dt if measured else rung.bin_layout.dt,
            tuple(rung.stages) * measured,
        )

    def _map(self, chain: MarkovModel) -> BinMap:
        """On the first two axes; any others are summed over."""
        bins, shown = self.bin_layout.bins, min(len(self.labels), 2)
        index, shape = tuple(bins.grid.indices(bins.all_keys)[:shown]), bins.grid.shape[:shown]
        time = chain.visits * chain.durations / chain.mean
        weights, remaining = np.zeros((2, *shape))
        np.add.at(weights, index, time)
        np.add.at(remaining, index, time * (chain.remaining * self.dt))
        weights[weights <= 0] = np.nan
        edges = [bins.grid.edges(axis) for axis in range(shown)]
        return BinMap(self.labels[:shown], edges, weights, remaining / weights)

    def plot(self, mean: float, error: float, axes: Any) -> Any:
        bins, shape = self.bin_layout.bins, (-1, *self.bin_layout.sums.shape)
        totals, means = self.bin_layout.sums[None], []
        for number, stage in enumerate(self.stages):
            totals = stage.sums.toarray().reshape(shape) + (totals if number else 0)
            chains = [MarkovModel(bins, sums) for sums in (*totals, totals.sum(axis=0))]
            means.append([chain.mean * self.dt if chain.arrives else np.nan for chain in chains])
        iterations = np.cumsum([stage.iterations for stage in self.stages])
        return plot_bins(
            self._map(MarkovModel(bins, totals.sum(axis=0))),
            iterations,
            np.array(means),
            mean,
            error,
            axes,
        )
