"""Finds the energy of a weakly damped system from its drift, for use as a progress coordinate.

At low friction walkers circle many times while their energy changes by a kT. Bins along the
problem's own coordinates then mix up neighbouring orbits, and their Markov model climbs far too
easily. If the drift b is close to A ∇H for some constant matrix A, then H is the line integral of
A⁻¹ b from a centre. So the matrix is fitted that makes such an integral change most slowly.

The energy cannot tell two wells apart, so further coordinates have one bin for each well.
"""

from functools import partial

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.weighted_ensemble import SLOW_ENERGY_RATE
from gpu_fpt._methods.in_bins import EnergyCoordinate, ProgressCoordinates, quadrature
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.coordinates.fixed_points import (
    SAME_WELL,
    Frame,
    find_wells,
    offsets_from,
)

_MOST_DIMENSIONS = 12
_NODES, _QUADRATURE_ERROR = (3, 6, 12, 24), 0.05  # the fewest are used that err less, in kT
_MOST_DIRECTIONS, _FITTED_WELLS = 2, 4


def _whitening(values: Array) -> Array:
    """Returns, as columns, combinations of the rows that have unit variance and no correlation."""
    sizes = values.std(axis=1) + 1e-300
    centred = (values - values.mean(axis=1, keepdims=True)) / sizes[:, None]
    variances, modes = np.linalg.eigh(centred @ centred.T / values.shape[1])
    kept = variances > 1e-9
    return np.asarray(modes[:, kept] / np.sqrt(variances[kept]) / sizes[:, None])


def _line_integrals(
    system: System, centre: Array, offsets: Array, basis: Array, nodes: int = _NODES[-1]
) -> Array:
    """Returns each component of the offsets times each of the mean drift on the way to them."""
    check_time()
    drift = sum(
        weight * system.drift(centre[:, None] + fraction * offsets)
        for fraction, weight in quadrature(nodes)
    )
    return np.asarray(((basis @ offsets)[:, None] * (basis @ drift)).reshape(len(basis) ** 2, -1))


def _slow_combination(
    system: System, centre: Array, offsets: Array, basis: Array, shifts: Array
) -> Array | None:
    """Returns the weights of the line integrals in the energy, in about kT, or None.

    It must be slow on a copy of the points at each of the `shifts`, which are columns.
    """
    linear = _whitening(basis @ offsets).T @ basis
    drift = system.drift(centre[:, None] + offsets)
    if len(linear) < 2 or not np.isfinite(drift).all():
        return None
    slowest_motion = np.linalg.svd(linear @ drift, compute_uv=False)[-1] / drift.shape[1] ** 0.5
    moment, copies = 1e-4 / np.linalg.norm(linear @ drift, axis=0).max(), shifts.shape[1]
    points = (shifts[:, :, None] + offsets[:, None]).reshape(len(offsets), -1)
    moves = moment * system.drift(centre[:, None] + points)
    values, ahead, behind = (
        _line_integrals(system, centre, points + way * moves, basis) for way in (0, 1, -1)
    )
    if not np.isfinite([values, ahead, behind]).all():
        return None
    by_copy = values.reshape(len(values), copies, -1)
    values = (by_copy - by_copy.mean(axis=2, keepdims=True)).reshape(values.shape)
    functions = _whitening(values)
    changes = functions.T @ (ahead - behind) / (2 * moment)
    squared_rates, modes = np.linalg.eigh(changes @ changes.T / changes.shape[1])
    slow = functions @ modes[:, squared_rates < (SLOW_ENERGY_RATE * slowest_motion) ** 2]
    # Of the slow functions, it takes that which is most like -log of a Gaussian density.
    harmonic = np.tile(((linear @ offsets) ** 2).sum(axis=0) / 2, copies)
    weights = slow @ (slow.T @ values @ (harmonic - harmonic.mean())) / len(harmonic)
    return weights if slow.size else None


def _counting_directions(system: System, wells: Array, basis: Array) -> list[Array] | None:
    """Returns directions on which any two wells lie about 1 or more apart, or None if it cannot."""
    first, second = np.triu_indices(wells.shape[1], 1)
    gaps, directions = wells[:, first] - wells[:, second], list[Array]()
    is_periodic = [bool(period) for period in system.periods]
    while gaps.size:
        shortest = gaps[:, np.linalg.norm(basis @ gaps, axis=0).argmin()]
        seen = basis @ shortest
        if (
            len(directions) == _MOST_DIRECTIONS
            or np.abs(basis[:, is_periodic] * shortest[is_periodic]).sum() > SAME_WELL
        ):
            return None
        directions.append(basis.T @ seen / (seen @ seen))
        gaps = gaps[:, np.abs(directions[-1] @ gaps) < 0.9]
    return directions


@np.errstate(all="ignore")
def energy_coordinates(system: System, visited: Array) -> ProgressCoordinates | None:
    """Returns a function that the drift nearly conserves, and coordinates that count its wells.

    None if there is no such function. `visited` has points where walkers go, in columns.
    """
    if system.has_potential or not 1 < system.dimension <= _MOST_DIMENSIONS:
        return None
    centre, scales, basis = frame = Frame.of(system, visited)
    offsets = offsets_from(system, centre, visited)
    fit = partial(_slow_combination, system, centre, offsets, basis)
    if not basis.size or (weights := fit(np.zeros((system.dimension, 1)))) is None:
        return None
    wells = find_wells(system, frame)
    if (directions := _counting_directions(system, wells, basis)) is None:
        return None
    if directions and (wider := fit(wells[:, :_FITTED_WELLS] - wells[:, :1])) is not None:
        weights = wider
    far = np.hstack([wells, 3 * offsets[:, ::16]])
    energies = [weights @ _line_integrals(system, centre, far, basis, nodes) for nodes in _NODES]
    nodes = next(
        n
        for n, own in zip(_NODES, energies, strict=True)
        if not (np.abs(own - energies[-1]) > _QUADRATURE_ERROR).any()
    )
    matrix = scales[:, None] * (basis.T @ weights.reshape(len(basis), -1) @ basis)
    energy = EnergyCoordinate(
        *(tuple(part.ravel().tolist()) for part in (centre, 1 / scales, matrix))
    )
    coordinates = ProgressCoordinates((nodes,), (0.0,), (), energy, len(directions))
    for direction in directions:
        coordinates = coordinates.with_direction(direction, centre + wells[:, 0])
    return coordinates
