"""Gradient descent on the energy from many points at once, with or without constraints."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.linalg import norm

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._system.system import System

Constraints: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""Maps points to residuals (constraint, point) and their gradients (constraint, axis, point)."""

_ALLOWED_CLIMB = 0.5  # in kT: a step may climb this much, since strict descent zigzags


def _unconstrained(x: Array) -> tuple[Array, Array]:
    """Returns the residuals and gradients of an empty set of constraints."""
    return np.zeros((0, x.shape[1])), np.zeros((0, *x.shape))


def _normal_moves(gradients: Array, changes: Array) -> Array:
    """Returns the shortest moves that change the residuals by `changes`, to first order."""
    if len(gradients) < 2:
        factors = changes / ((gradients**2).sum(axis=1) + 1e-300)
        return np.asarray((gradients * factors[:, None]).sum(axis=0))
    gram = np.nan_to_num(np.einsum("adn,bdn->nab", gradients, gradients), posinf=0, neginf=0)
    gram += (1e-9 * gram.diagonal(axis1=1, axis2=2)[:, None] + 1e-300) * np.eye(len(gradients))
    factors = np.linalg.solve(gram, np.nan_to_num(changes).T[:, :, None])[:, :, 0]
    return np.asarray(np.einsum("adn,na->dn", gradients, factors))


def _tangential(force: Array, gradients: Array) -> Array:
    """Returns the part of the force that leaves the residuals unchanged."""
    return np.asarray(force - _normal_moves(gradients, np.einsum("adn,dn->an", gradients, force)))


def _shortened(moves: Array, longest: Array | float) -> Array:
    """Scales down each move that is longer than `longest`."""
    return np.asarray(moves * np.fmin(longest / norm(moves, axis=0), 1))


def project(constraints: Constraints, x: Array, longest: Array | float, iterations: int) -> Array:
    """Moves points onto the constraints by Newton's method, in steps of at most `longest`."""
    for _ in range(iterations):
        check_time()
        residuals, gradients = constraints(x)
        x = x - _shortened(_normal_moves(gradients, residuals), longest)
    return x


def descend(
    system: System,
    x: Array,
    longest: Array | float,
    iterations: int,
    constraints: Constraints = _unconstrained,
    stay_in_basin: bool = False,
) -> Array:
    """Returns the lowest point that projected gradient descent meets from each column of `x`.

    The step sizes are Barzilai and Borwein's, and no step is longer than `longest`. Without a
    potential, the energy is the work against the force along the steps taken.

    With `stay_in_basin`, the descent looks for the minimum that the force itself leads to. No step
    then climbs, or ends in a target or a wall. The limit on a step starts very small and grows only
    while steps succeed. The descent ends when the points stop moving, and not when the energy stops
    falling, because the force is faint on the outskirts of a narrow well.
    """
    force = system.force_over_kT(x)
    energy = system.energy(x) if system.has_potential else np.zeros(x.shape[1])
    downhill, best, lowest = _tangential(force, constraints(x)[1]), x, energy
    limit, climb = (longest / 4000, 0.0) if stay_in_basin else (longest, _ALLOWED_CLIMB)
    step = 0.3 * limit / (norm(downhill, axis=0) + 1e-300)
    for _ in range(iterations):
        check_time()
        trial = x + _shortened(step * downhill, limit)
        residuals, gradients = constraints(trial)
        trial = trial - _shortened(_normal_moves(gradients, residuals), limit)
        new_force, moved = system.force_over_kT(trial), trial - x
        work = ((force + new_force) * moved).sum(axis=0) / 2
        new_energy = system.energy(trial) if system.has_potential else energy - work
        new_downhill = _tangential(new_force, gradients)
        accepted = (new_energy < lowest + climb) & np.isfinite(new_downhill).all(axis=0)
        used = np.fmin(step, limit / (norm(downhill, axis=0) + 1e-300))
        if stay_in_basin:
            accepted &= (system.region_levels(trial) > 0).all(axis=0)
            limit = np.minimum(limit * np.where(accepted, 1.6, 0.3), longest)

        curvature = (moved * (downhill - new_downhill)).sum(axis=0)
        step = np.where(curvature > 0, (moved**2).sum(axis=0) / curvature, 4 * used)
        step = np.where(accepted, step, used / 4)
        changes = (trial, x), (new_force, force), (new_downhill, downhill), (new_energy, energy)
        x, force, downhill, energy = (np.where(accepted, new, old) for new, old in changes)
        best, lowest = np.where(energy < lowest, x, best), np.fmin(energy, lowest)
        if stay_in_basin:
            goes_on = norm(step * downhill, axis=0) > 2e-10 * longest
        else:
            goes_on = np.abs(downhill * step * downhill).sum(axis=0) > 1e-7
        if not goes_on.any():
            break
    return best
