"""The slowest relaxation time among the directions that the progress coordinates hide.

The bins and their Markov model equilibrate the progress coordinates. Any other direction must relax
by itself, and one that is too slow to drift in a run would go unseen. But walkers still spread
along it: its variance over D stays at twice their age, whereas that of a direction that has relaxed
stops at its relaxation time.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.stiffness import moves, sizes_of
from gpu_fpt._landscape.symmetry import is_rigid, shapes
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.coordinates.relevant_directions import influential

_NUMBERS = 400_000  # at the most, in the Jacobians
_SHAPES, _MODES = 6000, 4  # the most clusters looked at, and their principal components
_PAIRS, _PAIR_STEPS = 8, 100  # pairs of walkers from each point, and their steps


class Slowest(NamedTuple):
    """Holds the slowest relaxation time, and the direction that has it."""

    time: float
    direction: Array | None  # None for a change of shape
    is_within_bins: bool = True  # or else it is the weights of the bins that are slow


def slowest(
    system: System,
    bin_layout: BinLayout,
    batch: ReplicaBatch,
    follows_energy: bool,
    random: np.random.Generator,
) -> Slowest:
    """Estimates the slowest relaxation from how the walkers are spread within their bins."""
    table = bin_layout.bin_table
    _, rows, _, x = batch.walkers(table)
    is_ordinary = table.bin_of[rows] < table.first_source
    x, bins = x[is_ordinary], table.bin_of[rows[is_ordinary]]
    members = np.bincount(bins, minlength=table.bins)
    weights = (bin_layout.model.importance / members.clip(1))[bins] * (members[bins] > 1)
    if not weights.any():
        return Slowest(0.0, np.ones(system.dimension))
    weights /= weights.sum()

    if is_rigid(system):
        return _slowest_shape_change(system, x, bins, weights, random)
    return _slowest_direction(system, x, bins, weights, bin_layout.dt, follows_energy, random)


def _deviations(values: Array, bins: Array) -> Array:
    """Returns each row of `values` minus the mean of the rows in its bin."""
    members = np.bincount(bins)
    means = np.zeros((len(members), values.shape[1]))
    np.add.at(means, bins, values / members[bins, None])
    return np.asarray(values - means[bins])


def _slowest_shape_change(
    system: System, x: Array, bins: Array, weights: Array, random: np.random.Generator
) -> Slowest:
    """Returns the slowest relaxation of a cluster's shape.

    Only the shape counts, since a cluster turns and swaps its particles far more slowly than it
    needs to relax.
    """
    few = slice(None, None, len(x) // _SHAPES + 1)
    x, bins, weights = x[few], bins[few], weights[few] / (weights[few].sum() + 1e-300)
    own = shapes(system, x)
    apart, shift = _deviations(own, bins), 1e-6 * survey(system).length
    kicks = shift * np.sqrt(system.diffusivity(x.T).T) * random.normal(size=x.shape)
    variances, modes = np.linalg.eigh((apart.T * weights) @ apart)
    diffusions = weights @ ((shapes(system, x + kicks) - own) @ modes[:, -_MODES:] / shift) ** 2
    return Slowest(float((variances[-_MODES:] / (diffusions + 1e-300)).max()), None)


def _effective_diffusion(
    system: System,
    points: Array,
    basis: Array,
    dt: float,
    follows_energy: bool,
    random: np.random.Generator,
) -> Array:
    """Returns the diffusion matrix in `basis`, from how fast pairs of walkers separate.

    With degenerate noise, this finds the diffusion that a coordinate gets through the drift. Where
    the bins follow the energy, the drift itself mixes each orbit, so a walker's whole move counts.
    """
    x = first = np.repeat(points, 2 * max(_PAIRS, 4 * basis.shape[1] // points.shape[1]), axis=1)
    for _ in range(_PAIR_STEPS):
        check_time()
        x = x + moves(system, x, dt / 2, random)
    apart = basis.T @ (x - first if follows_energy else x[:, ::2] - x[:, 1::2])
    diffusion = apart @ apart.T / apart.shape[1] / (2 * _PAIR_STEPS * dt)
    return np.asarray(diffusion + np.diag(1e-9 * diffusion.diagonal() + 1e-200))


def _slowest_direction(
    system: System,
    x: Array,
    bins: Array,
    weights: Array,
    dt: float,
    follows_energy: bool,
    random: np.random.Generator,
) -> Slowest:
    """Returns the direction with the largest variance within the bins, relative to its D."""
    from scipy.linalg import eigh

    count = min(max(_NUMBERS // system.dimension**2, 4), 48)
    points = x[random.choice(len(x), count, p=weights)].T
    scales = np.full(system.dimension, survey(system).length)
    if not system.has_landscape:  # its axes may have different units, as a place and a speed do
        scales = sizes_of(x.T, survey(system).length)
    basis = influential(system, points, scales) / scales[:, None]
    one_of_each = np.zeros(bins.max() + 1, int)
    one_of_each[bins] = np.arange(len(bins))
    apart = x - x[one_of_each[bins]]
    for axis, period in enumerate(system.periods):
        if period:
            apart[:, axis] -= np.ptp(period) * np.round(apart[:, axis] / np.ptp(period))
    apart = _deviations(apart @ basis, bins)
    if system.has_landscape and not (system.equations.is_correlated or follows_energy):
        diffusion = (basis.T * system.diffusivity(points).mean(axis=1)) @ basis
    else:
        diffusion = _effective_diffusion(system, points, basis, dt, follows_energy, random)
    times, directions = eigh((apart.T * weights) @ apart, diffusion)
    return Slowest(float(times[-1]), basis @ directions[:, -1])
