"""Tunes the bin widths, the time step and the walkers per bin from what a pilot run measured."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import Pace
from gpu_fpt._checks import Array
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bins import Spacing
from gpu_fpt._weighted_ensemble.executor import OVERHEAD
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

_BIN_ENERGY = {1: 1.5, 2: 1.5, 3: 2.0, 4: 2.6}  # kT across a bin, by the number of coordinates
_MINOR, _MINOR_BIN_ENERGY = 2e-3, 3.2  # bins with a smaller part of the importance may be coarser
_NARROWEST = 1.1  # a bin's width, in steps
_FEWEST_BINS = 8  # across the visited range of a progress coordinate
_UNEVEN = 1.25  # the most that neighbours' widths may differ
_IDLE, _BUSY = 0.03, 0.15  # fractions of segments that change bin on an axis: too few, or enough
# A step that climbs z kT multiplies the variance by exp(z²).
_CLIMB = 1.0
_FIRST_CLIMB = 2.5  # before any is measured; segments over steeper steps are too rare to measure
# dt times the fastest rate of relaxation: where the passage is decided, and anywhere.
_SOFT, _STABLE = 0.17, 0.45
LONGEST_ITERATION = 4096  # steps
_FEWEST_WALKERS, _WALKERS_PER_BIN = 2000, 8
_LONG_SEGMENT = 40  # steps; with longer ones, fewer walkers keep the shortest run affordable
_EVEN_FRACTION = 0.2  # of the walkers, in case the Markov model misjudges which bins matter


def _typical(values: Array, weights: Array) -> float:
    """Returns the weighted 70% quantile. The tiny offset lets all the weights be zero."""
    return float(np.quantile(values, 0.7, weights=weights + 1e-300, method="inverted_cdf"))


class CoordinateAverages(NamedTuple):
    """Averages over the bins at each visited node of one progress coordinate."""

    nodes: Array  # their indices
    weight: Array
    height: Array  # the energy difference across a bin, in kT
    crossings: Array  # the fraction of the segments that change bin on this coordinate
    stride: Array

    def climb_per_step(self, widths: Array) -> Array:
        """Returns the kT that one step climbs. Walkers overshoot a bin's edge by most of a step."""
        return np.asarray(self.height * self.stride / (widths[self.nodes] + 0.8 * self.stride))


def coordinate_averages(
    model: MarkovModel, weights: Array, squares: Array, axis: int
) -> CoordinateAverages:
    """Averages the measured transitions over all the progress coordinates but one.

    `weights` says how much each bin counts, and `squares` is its walkers' mean squared stride.
    """
    bins = model.bins
    moves, index = bins.moves[axis], bins.grid.indices(bins.all_keys)[axis]
    flows = model.sums[:, : len(moves) + bins.targets]
    totals, size = flows.sum(axis=1), bins.grid.shape[axis]
    weights = np.where((totals > 0) & (squares > 0), weights + 1e-280, 0)
    parts = (flows[:, : len(moves)] @ np.array([moves > 0, moves < 0]).T).T
    fractions = np.vstack([parts, flows[:, len(moves) :].sum(axis=1)]) / (totals + 1e-300)
    weight = np.bincount(index, weights, size)
    own = np.flatnonzero(weight)
    up, down, ended, square = (
        np.bincount(index, weights * row, size)[own] / weight[own] for row in (*fractions, squares)
    )
    # A target takes walkers on the side that they would otherwise seldom leave by.
    less, more = np.minimum(up, down) + ended, np.maximum(up, down)
    height = np.log((np.maximum(more, less) + 0.002) / (less + 0.002))
    return CoordinateAverages(own, weight[own], height, up + down + ended, np.sqrt(square))


def with_true_heights(
    model: MarkovModel, weights: Array, seen: CoordinateAverages, axis: int
) -> CoordinateAverages:
    """Replaces the energy differences by those that the time spent in neighbouring bins implies.

    With inertia, the directions in which walkers leave a bin tell nothing about its energy.
    """
    bins = model.bins
    index = bins.grid.indices(bins.all_keys)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(model.visits * model.durations / bins.grid.widths(axis)[index[axis]])
        adjacent = (np.abs(bins.moves[axis]) == 1) & (np.abs(bins.moves).sum(axis=0) == 1)
        falls = np.abs(np.append(logs, np.nan)[bins.neighbours[:, adjacent]] - logs[:, None])
    is_known = np.isfinite(falls) & (np.arange(len(bins)) < len(bins.keys))[:, None]
    total, count = (
        np.bincount(index[axis], (weights + 1e-280) * own.sum(axis=1), bins.grid.shape[axis])
        for own in (np.where(is_known, falls, 0), is_known)
    )
    heights = np.divide(total, count, out=np.full(len(total), _BIN_ENERGY[2]), where=count > 0)
    return seen._replace(height=heights[seen.nodes])


def spacing(
    model: MarkovModel, axis: int, seen: CoordinateAverages, stride_ratio: float
) -> Spacing:
    """Chooses the bin widths on one coordinate, for strides that change by `stride_ratio`."""
    grid = model.bins.grid
    nodes, widths = grid.nodes[axis][seen.nodes], grid.widths(axis)[seen.nodes]
    is_minor = model.arrives & (seen.weight < _MINOR * seen.weight.sum())
    height = np.where(is_minor, _MINOR_BIN_ENERGY, _BIN_ENERGY[len(grid.nodes)])
    factor = np.clip((height / (seen.height + 0.1)) ** 0.7, 0.5, 1.6)
    most = np.where(seen.crossings < _IDLE, 0.6, np.where(seen.crossings < _BUSY, 1, 2))
    factor = np.minimum(factor, most)
    wanted = np.minimum(widths * factor, widths.sum() / min(_FEWEST_BINS, len(widths)))
    floor = _NARROWEST * stride_ratio * seen.stride
    apart = np.abs(seen.nodes[:, None] - seen.nodes)
    if grid.periods[axis]:
        apart = np.minimum(apart, grid.shape[axis] - apart)
    growth = _UNEVEN ** np.minimum(apart, 200)
    floor = np.exp(np.average(np.broadcast_to(np.log(floor), apart.shape), 1, growth**-2.0))
    return Spacing(nodes, (np.maximum(wanted, floor) * growth).min(axis=1))


def step_for_slope(system: System, x: Array) -> float:
    """Returns the longest first step for the slope of the energy at the points `x` of some paths.

    A straight slope, as up from a wall, has no stiffness that would limit the step.
    """
    if not system.has_landscape:
        return np.inf
    squares = (2 * system.diffusivity(x) * system.force_over_kT(x) ** 2).sum(axis=0)
    return _FIRST_CLIMB**2 / (float(np.quantile(np.nan_to_num(squares), 0.7)) + 1e-300)


def step_ratio(
    model: MarkovModel, seen: list[CoordinateAverages], rates: Array, weights: Array, dt: float
) -> float:
    """Returns the factor by which dt should change.

    `rates` is the stiffness at some walkers, and `weights` says how much each of them counts.
    """
    climbs = [slab.climb_per_step(model.bins.grid.widths(axis)) for axis, slab in enumerate(seen)]
    if model.arrives:
        square = sum(_typical(z, slab.weight) ** 2 for z, slab in zip(climbs, seen, strict=True))
    else:
        square = max(float(np.quantile(z, 0.9)) for z in climbs) ** 2 / 1.5
    return min(
        _CLIMB**2 / (square + 1e-9),
        _SOFT / (dt * _typical(rates, weights) + 1e-9),
        _STABLE / (dt * float(np.quantile(rates, 0.99)) + 1e-9),
    )


def pace(steps: float, dimension: int) -> Pace:
    """Chooses the length of an iteration, for segments that last `steps` on average."""
    phases = 2 if dimension in (1, 3) else 1
    return Pace(max(int(steps / 6 / phases), 1), int(min(max(4 * steps, 8), LONGEST_ITERATION)))


def allocation(model: MarkovModel, trust: float, chosen: Array | slice = slice(None)) -> Array:
    """Returns the number of walkers for each chosen bin. A `trust` below 1 makes them more even."""
    need = (model.importance / np.sqrt(model.steps + OVERHEAD))[chosen] ** trust
    visits = model.weighted_visits[chosen]
    common = np.minimum(visits, 1) ** 0.25 + 1e-3
    fractions = (1 - _EVEN_FRACTION) * need / need.sum() + _EVEN_FRACTION * common / common.sum()
    steps = float(fractions @ model.steps[chosen])
    fewest = _FEWEST_WALKERS * min(max(_LONG_SEGMENT / steps, 0.25), 1)
    walkers = max(fewest, _WALKERS_PER_BIN * int((visits > 0.01).sum()))
    return np.asarray(np.ceil(fractions * walkers).astype(int).clip(2))
