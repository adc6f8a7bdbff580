"""From what walkers did in their bins: how wide bins should be, and how long a step."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import Pace
from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.stiffness import fastest_rates, moves, sizes_of
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bins import Bins, Spacing
from gpu_fpt._weighted_ensemble.executor import OVERHEAD
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

_HEIGHTS = {1: 1.5, 2: 1.5, 3: 2.0, 4: 2.6}  # of a bin in kT, by the number of axes
_ASIDE, _ASIDE_HEIGHT = (
    2e-3,
    3.2,
)  # nodes with a smaller share of the importance need only be watched
_NARROWEST = 1.1  # a bin's width, in steps
_FEWEST_BINS = 8  # across the ground on an axis
_UNEVEN = 1.25  # the most that neighbours' widths may differ
_IDLE, _BUSY = 0.03, 0.15  # shares of the walks that cross an axis: it has too few bins, or enough
# A step that climbs z kT multiplies the variance by exp(z²).
_CLIMB = 1.0
# dt times the fastest rate of relaxation: where the passage is decided, and anywhere.
_SOFT, _STABLE = 0.17, 0.45
LONGEST_ITERATION = 4096  # steps
_FEWEST_SLOTS, _SLOTS_A_BIN = 2000, 8
_EVEN_SHARE = 0.2  # of the slots, in case the chain misjudges which bins matter


def strides(
    system: System,
    coordinates: ProgressCoordinates,
    x: Array,
    dt: float,
    random: np.random.Generator,
) -> Array:
    """How far one step moves each walker (a column) on each axis: in a landscape, by its noise."""
    if system.has_landscape:
        kicks = dt**0.5 * system.noise(x, random.normal(size=(len(system.equations.z), x.shape[1])))
    else:
        kicks = moves(system, x, dt, random)
    shifts = coordinates.difference(
        coordinates.places(system, x + kicks), coordinates.places(system, x)
    )
    return np.nan_to_num(shifts, posinf=0, neginf=0)


def stiffness(system: System, x: Array, dt: float, random: np.random.Generator) -> Array:
    """The fastest rate at which the drift pulls together, or parts, walkers a step apart."""
    if not system.has_landscape or system.equations.is_correlated:
        return fastest_rates(system, x, sizes_of(x, survey(system).length), random)
    roots, direction = np.sqrt(np.abs(system.diffusivity(x))), random.normal(size=x.shape)
    rates = np.zeros(x.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(1 if len(x) == 1 else 5):
            shift = dt**0.5 * roots * direction / np.linalg.norm(direction, axis=0)
            direction = (
                roots
                * (system.force_over_kT(x + shift) - system.force_over_kT(x - shift))
                / (2 * dt**0.5)
            )
            rates = np.fmax(rates, np.linalg.norm(direction, axis=0))
    return np.nan_to_num(rates, posinf=0)


def quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    marks = np.cumsum(weights[order])
    return float(values[order[min(int(np.searchsorted(marks, share * marks[-1])), len(order) - 1)]])


class Slabs(NamedTuple):
    """For each node of one axis that walkers have been at."""

    nodes: Array  # their indices
    weight: Array
    height: Array  # of a bin, in kT
    crossings: Array  # the share of the walks that move along the axis
    stride: Array

    def energy_along_rays(self, widths: Array) -> Array:
        """The kT in one stride. Walkers overshoot the edge by most of one."""
        return np.asarray(self.height * self.stride / (widths[self.nodes] + 0.8 * self.stride))


def slabs(bins: Bins, sums: Array, weights: Array, squares: Array, axis: int) -> Slabs:
    """`weights` says how much each bin counts; `squares` is its walkers' mean squared stride."""
    moves, index = bins.moves[axis], bins.grid.indices(bins.all_keys)[axis]
    flows = sums[:, : len(moves) + bins.targets]
    totals, size = flows.sum(axis=1), bins.grid.shape[axis]
    weights = np.where((totals > 0) & (squares > 0), weights + 1e-280, 0)
    parts = (flows[:, : len(moves)] @ np.array([moves > 0, moves < 0]).T).T
    up, down, ended, square = (
        np.bincount(index, weights * part, size)
        for part in (
            *np.vstack([parts, flows[:, len(moves) :].sum(axis=1)]) / (totals + 1e-300),
            squares,
        )
    )
    weight = np.bincount(index, weights, size)
    own = np.flatnonzero(weight)
    up, down, ended, square = np.array([up, down, ended, square])[:, own] / weight[own]
    # A target takes walkers on the side that they would otherwise seldom leave by.
    less, more = np.minimum(up, down) + ended, np.maximum(up, down)
    height = np.log((np.maximum(more, less) + 0.002) / (less + 0.002))
    return Slabs(own, weight[own], height, up + down + ended, np.sqrt(square))


def with_true_heights(
    bins: Bins, chain: MarkovModel, weights: Array, seen: Slabs, axis: int
) -> Slabs:
    """From the time spent in neighbouring bins. With inertia, the ways out of one tell nothing."""
    index = bins.grid.indices(bins.all_keys)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(chain.visits * chain.durations / bins.grid.widths(axis)[index[axis]])
        along = np.flatnonzero((np.abs(bins.moves[axis]) == 1) & (np.abs(bins.moves).sum(0) == 1))
        falls = np.abs(np.append(logs, np.nan)[bins.neighbours[:, along]] - logs[:, None])
    is_known = np.isfinite(falls) & (np.arange(len(bins)) < len(bins.keys))[:, None]
    total, count = (
        np.bincount(index[axis], (weights + 1e-280) * own.sum(axis=1), bins.grid.shape[axis])
        for own in (np.where(is_known, falls, 0), is_known)
    )
    heights = np.divide(total, count, out=np.full(len(total), _HEIGHTS[2]), where=count > 0)
    return seen._replace(height=heights[seen.nodes])


def spacing(bins: Bins, axis: int, seen: Slabs, stride_ratio: float, arrives: bool) -> Spacing:
    """For steps that are `stride_ratio` times as long as those that were taken."""
    grid = bins.grid
    nodes, widths = grid.nodes[axis][seen.nodes], grid.widths(axis)[seen.nodes]
    is_aside = arrives & (seen.weight < _ASIDE * seen.weight.sum())
    height = np.where(is_aside, _ASIDE_HEIGHT, _HEIGHTS[len(grid.nodes)])
    factor = np.clip((height / (seen.height + 0.1)) ** 0.7, 0.5, 1.6)
    factor = np.minimum(
        factor, np.where(seen.crossings < _IDLE, 0.6, np.where(seen.crossings < _BUSY, 1, 2))
    )
    wanted = np.minimum(widths * factor, widths.sum() / min(_FEWEST_BINS, len(widths)))
    floor = _NARROWEST * stride_ratio * seen.stride
    apart = np.abs(seen.nodes[:, None] - seen.nodes)
    if grid.periods[axis]:
        apart = np.minimum(apart, grid.shape[axis] - apart)
    growth = _UNEVEN ** np.minimum(apart, 200)
    floor = np.exp(np.average(np.broadcast_to(np.log(floor), apart.shape), 1, growth**-2.0))
    return Spacing(nodes, (np.maximum(wanted, floor) * growth).min(axis=1))


def step_ratio(
    bins: Bins, seen: list[Slabs], rates: Array, weights: Array, dt: float, arrives: bool
) -> float:
    """By how much dt should change. `rates` is the stiffness at walkers that count by `weights`."""
    climbs = [slab.energy_along_rays(bins.grid.widths(axis)) for axis, slab in enumerate(seen)]
    if arrives:
        square = sum(
            quantile(z, slab.weight, 0.7) ** 2 for z, slab in zip(climbs, seen, strict=True)
        )
    else:
        square = max(float(np.quantile(z, 0.9)) for z in climbs) ** 2 / 1.5
    limits = (
        _CLIMB**2 / (square + 1e-9),
        _SOFT / (dt * quantile(rates, weights, 0.7) + 1e-9),
        _STABLE / (dt * float(np.quantile(rates, 0.99)) + 1e-9),
    )
    return min(limits)


def pace(steps: float, dimension: int) -> Pace:
    """For walks that last `steps` on average."""
    phases = 2 if dimension in (1, 3) else 1
    return Pace(max(int(steps / 6 / phases), 1), int(min(max(4 * steps, 8), LONGEST_ITERATION)))


def allocation(chain: MarkovModel, trust: float, chosen: Array | slice = slice(None)) -> Array:
    """The slots of the chosen bins. With a `trust` in the chain below 1, they are more even."""
    need = (chain.importance / np.sqrt(chain.steps + OVERHEAD))[chosen] ** trust
    common = np.minimum(chain.worth[chosen], 1) ** 0.25 + 1e-3
    shares = (1 - _EVEN_SHARE) * need / need.sum() + _EVEN_SHARE * common / common.sum()
    slots = max(_FEWEST_SLOTS, _SLOTS_A_BIN * int((chain.worth[chosen] > 0.01).sum()))
    return np.asarray(np.ceil(shares * slots).astype(int).clip(2))
