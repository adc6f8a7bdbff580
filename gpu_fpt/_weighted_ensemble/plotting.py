"""What `Estimate.plot` shows of a weighted ensemble."""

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


def _labels(system: System, coordinates: ProgressCoordinates) -> list[str]:
    """Returns an axis label for each progress coordinate."""
    labels, directions = [], iter(coordinates.directions)
    for form in coordinates.forms:
        if isinstance(form, tuple):
            labels.append("distance to " + ", ".join(system.target_names[t] for t in form))
        elif isinstance(form, int):
            labels.append("energy")
        else:
            labels.append(form or as_formula(system, np.array(next(directions)[0])))
    units = dict(zip(system.names, np.resize(system.axis_units, system.dimension), strict=True))
    labels = [f"{own} / {units[own]:.3g}" if units.get(own, 1) != 1 else own for own in labels]
    return [label if len(label) < 40 else label[:37] + "..." for label in labels]


@dataclass(frozen=True, eq=False)
class BinPicture:
    """Holds the sums for a plot. Their Markov models are solved only when it is drawn."""

    labels: Sequence[str]
    bin_layout: BinLayout
    dt: float
    stages: Sequence[Stage]

    @classmethod
    def of(cls, system: System, coordinates: ProgressCoordinates, level: Replicas) -> "BinPicture":
        """Returns the picture of a refinement level, or of the pilot run if it is unmeasured."""
        labels, layout = _labels(system, coordinates), level.bin_layout
        if level.measure() is None:
            return cls(labels, layout, layout.dt, ())
        return cls(labels, layout, level.dt, tuple(level.stages))

    def _map(self, model: MarkovModel) -> BinMap:
        """Projects a model on the first two progress coordinates, by summing over any others."""
        bins, shown = self.bin_layout.bins, min(len(self.labels), 2)
        index, shape = tuple(bins.grid.indices(bins.all_keys)[:shown]), bins.grid.shape[:shown]
        time = model.visits * model.durations / model.mean
        weights, remaining = np.zeros((2, *shape))
        np.add.at(weights, index, time)
        np.add.at(remaining, index, time * (model.remaining * self.dt))
        weights[weights <= 0] = np.nan
        edges = [bins.grid.edges(axis) for axis in range(shown)]
        return BinMap(self.labels[:shown], edges, weights, remaining / weights)

    def plot(self, mean: float, error: float, axes: Any) -> Any:
        """Draws the bins, and each replica's mean after each stage. Returns the figure."""
        bins, shape = self.bin_layout.bins, (-1, *self.bin_layout.sums.shape)
        totals, means = self.bin_layout.sums[None], []
        for number, stage in enumerate(self.stages):
            totals = stage.sums.toarray().reshape(shape) + (totals if number else 0)
            models = [MarkovModel(bins, sums) for sums in (*totals, totals.sum(axis=0))]
            means.append([model.mean * self.dt if model.arrives else np.nan for model in models])
        iterations = np.cumsum([stage.iterations for stage in self.stages])
        bin_map = self._map(MarkovModel(bins, totals.sum(axis=0)))
        return plot_bins(bin_map, iterations, np.array(means), mean, error, axes)
