"""Finds regions that are no wells, but from which walkers are slow to return.

Such are a long plateau, a place where D is tiny, and one that killing does not reach. The backward
equation is solved along each ray of the survey, as if walkers could not leave that ray.
"""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._landscape.scales import energy_along_rays, survey
from gpu_fpt._system.system import System

_FRACTIONS = np.r_[0, np.geomspace(1e-9, 1 - 1e-6, 200)]  # of a ray, where its nodes are
_OPEN_RAY = 1e7  # the length of a ray that meets no boundary, over the problem's
_LARGEST_ENERGY = 150.0  # in kT, so that products of Boltzmann factors stay finite


@np.errstate(all="ignore")
def slow_points(system: System, stay: float, share: float) -> Array:
    """Returns a point in each slow region that a ray meets, one a row.

    A region is slow if the mean time to return from it is over `stay`. It counts if walkers spend
    over `share` of their time along that ray in it.
    """
    seen = survey(system)
    lengths = np.where(np.isfinite(seen.boundary), seen.boundary, _OPEN_RAY * seen.length)
    distances = lengths[:, None] * _FRACTIONS
    points, energy = energy_along_rays(system, seen.origins, seen.directions, distances)
    occupation, returns = _along_rays(system, points, distances, energy, seen.ends >= 0)
    in_slow = np.where(returns > stay, occupation, 0).cumsum(axis=1)
    rays = np.flatnonzero(in_slow[:, -1] > share * occupation.sum(axis=1))
    middles = (in_slow[rays] >= in_slow[rays, -1:] / 2).argmax(axis=1)
    return np.asarray(points[:, rays, middles].T)


def _along_rays(
    system: System, points: Array, distances: Array, energy: Array, ends_at_target: Array
) -> tuple[Array, Array]:
    """Returns the relative time spent at each node, and the mean time from it back to the start.

    Each ray is a chain of nodes, which is eliminated from its far end, and solved from the start.
    """
    flat, shape = points.reshape(system.dimension, -1), distances.shape
    energy = np.nan_to_num(energy, nan=np.inf).clip(-_LARGEST_ENERGY, _LARGEST_ENERGY)
    is_shut = np.maximum.accumulate(energy, axis=1) == _LARGEST_ENERGY
    weights = np.exp(-energy)
    squares = survey(system).directions[:, :, None] ** 2
    diffusion = (system.diffusivity(flat).reshape(-1, *shape) * squares).sum(axis=0)
    rates = system.rates(flat).sum(axis=0).reshape(shape) if system.equations.rates else 0.0
    masses = np.where(is_shut, 0, weights * np.gradient(distances, axis=1))
    slowness = np.nan_to_num(1 / (weights * diffusion), nan=1e100).clip(0, 1e100)
    resistances = np.diff(distances) * (slowness[:, 1:] + slowness[:, :-1]) / 2

    # What lies at and beyond each node: its loss of walkers, and its mass. A row is now a node.
    beyond = np.stack([np.nan_to_num(rates * masses).T, masses.T], axis=1)
    (losses, held), resistances = beyond.swapaxes(0, 1), resistances.T
    losses[-1, ends_at_target & ~is_shut[:, -1]] = 1e100
    passed, returns = np.ones(shape[::-1]), np.zeros(shape[::-1])
    for node in range(shape[1] - 1, 0, -1):
        passed[node] = fraction = 1 / (1 + resistances[node - 1] * losses[node])
        beyond[node - 1] += fraction * beyond[node]
    delays = resistances * held[1:]
    for node in range(1, shape[1]):
        returns[node] = passed[node] * (returns[node - 1] + delays[node - 1])
    return masses * np.ascontiguousarray(passed.T).cumprod(axis=1), returns.T


def barrier_on_rays(system: System) -> float:
    """Returns the lowest barrier, in kT, on a straight line from a start to a target.

    No path has to climb higher. It is inf if no ray meets a target, or no energy leads walkers.
    """
    seen = survey(system)
    if not system.has_landscape or not (hits := seen.ends >= 0).any():
        return np.inf
    distances = seen.boundary[hits, None] * np.linspace(0, 1 - 1e-6, len(_FRACTIONS))
    energy = energy_along_rays(system, seen.origins[:, hits], seen.directions[:, hits], distances)[
        1
    ]
    climbs = np.nan_to_num(energy - np.fmin.accumulate(energy, axis=1), nan=np.inf)
    barrier = float(climbs.max(axis=1).min())
    return barrier if barrier < IMPASSABLE else np.inf
