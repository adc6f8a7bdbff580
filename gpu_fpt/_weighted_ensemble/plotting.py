"""What `Estimate.plot` shows of weighted walkers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._methods.in_bins import Axes
from gpu_fpt._plots import CellMap, plot_cells
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import Chart
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import as_formula
from gpu_fpt._weighted_ensemble.markov_model import Chain
from gpu_fpt._weighted_ensemble.replicas import Replicas, Stage


def _labels(system: System, axes: Axes) -> list[str]:
    labels, directions = [], iter(axes.directions)
    for form in axes.forms:
        if isinstance(form, tuple):
            labels.append("distance to " + ", ".join(system.target_names[t] for t in form))
        else:
            labels.append(form or as_formula(system, np.array(next(directions)[0])))
    return [label if len(label) < 40 else label[:37] + "..." for label in labels]


@dataclass(frozen=True, eq=False)
class CellPicture:
    """The chains are solved only when it is drawn."""

    labels: Sequence[str]
    chart: Chart
    dt: float
    stages: Sequence[Stage]

    @classmethod
    def of(cls, system: System, axes: Axes, rung: Replicas) -> "CellPicture":
        measured = rung.measure() is not None
        return cls(
            _labels(system, axes),
            rung.chart,
            rung.dt if measured else rung.chart.dt,
            tuple(rung.stages) * measured,
        )

    def _map(self, chain: Chain) -> CellMap:
        """On the first two axes; any others are summed over."""
        cells, shown = self.chart.cells, min(len(self.labels), 2)
        index, shape = tuple(cells.grid.indices(cells.all_keys)[:shown]), cells.grid.shape[:shown]
        time = chain.visits * chain.durations / chain.mean
        weights, remaining = np.zeros((2, *shape))
        np.add.at(weights, index, time)
        np.add.at(remaining, index, time * (chain.remaining * self.dt))
        weights[weights <= 0] = np.nan
        edges = [cells.grid.edges(axis) for axis in range(shown)]
        return CellMap(self.labels[:shown], edges, weights, remaining / weights)

    def plot(self, mean: float, error: float, axes: Any) -> Any:
        cells, shape = self.chart.cells, (-1, *self.chart.sums.shape)
        totals, means = self.chart.sums[None], []
        for number, stage in enumerate(self.stages):
            totals = stage.sums.toarray().reshape(shape) + (totals if number else 0)
            chains = [Chain(cells, sums) for sums in (*totals, totals.sum(axis=0))]
            means.append([chain.mean * self.dt if chain.arrives else np.nan for chain in chains])
        rounds = np.cumsum([stage.rounds for stage in self.stages])
        return plot_cells(
            self._map(Chain(cells, totals.sum(axis=0))), rounds, np.array(means), mean, error, axes
        )
