"""Local rates and step lengths for any drift and noise, whether or not there is a landscape."""

import math

import numpy as np

from gpu_fpt._checks import Array, without_nan
from gpu_fpt._landscape.scales import survey
from gpu_fpt._numerics.power_iteration import power_iteration
from gpu_fpt._system.system import System

_WARM_UP, _AVERAGED = 6, 8  # power iterations


def moves(system: System, x: Array, dt: float, random: np.random.Generator) -> Array:
    """Returns the displacement in one Euler step from each point, or 0 where it is not finite."""
    z = random.normal(size=(len(system.equations.z), x.shape[1]))
    with np.errstate(all="ignore"):
        step = dt * system.drift(x) + dt**0.5 * system.noise(x, z)
    return np.where(np.isfinite(step), step, 0)


def fastest_rates(system: System, x: Array, scales: Array, random: np.random.Generator) -> Array:
    """Returns the spectral radius of the drift's Jacobian at each point.

    `scales` has a length for each axis. The growth is averaged, as eigenvalues may be complex.
    """
    shifts, start = 1e-6 * scales[:, None], random.normal(size=x.shape)
    with np.errstate(all="ignore"):
        growth = power_iteration(system.drift, x, shifts, 0.5 / shifts, start, _WARM_UP + _AVERAGED)
        return np.asarray(np.nan_to_num(np.exp(np.log(growth[_WARM_UP:]).mean(axis=0)), posinf=0))


def stiffness(system: System, x: Array, dt: float, random: np.random.Generator) -> Array:
    """Returns the fastest rate at which the drift brings together, or parts, walkers a step apart.

    In a landscape this is the spectral radius of √D H √D, with the Hessian H of the energy
    differenced over the length of a step.
    """
    if not system.has_landscape or system.equations.is_correlated:
        return fastest_rates(system, x, sizes_of(x, survey(system).length), random)
    roots, start = np.sqrt(np.abs(system.diffusivity(x))), random.normal(size=x.shape)
    shifts, weights, iterations = dt**0.5 * roots, roots / (2 * dt**0.5), 1 if len(x) == 1 else 5
    with np.errstate(all="ignore"):
        growth = power_iteration(system.force_over_kT, x, shifts, weights, start, iterations)
    return without_nan(np.fmax.reduce(growth), posinf=0)


def stiffness_at(system: System, point: Array, dt: float) -> float:
    """Returns the `stiffness` at one point, given as a column. In 1-D it is a single difference."""
    if system.dimension > 1 or not system.has_landscape:
        return float(stiffness(system, point, dt, np.random.default_rng(0))[0])
    x, root = point.item(), math.sqrt(abs(system.diffusivity(point).item()))
    shift = dt**0.5 * root
    ahead, behind = system.force_over_kT(np.array([[x + shift, x - shift]]))[0].tolist()
    rate = abs(root / (2 * dt**0.5) * (ahead - behind))
    return rate if math.isfinite(rate) else 0.0


def sizes_of(x: Array, fallback: float) -> Array:
    """Returns the range of the points on each axis, or a stand-in where they all coincide."""
    sizes = np.ptp(x, axis=1)
    return np.asarray(np.where(sizes > 0, sizes, np.abs(x).max(axis=1) + fallback))
