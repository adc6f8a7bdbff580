"""Local rates of any drift and noise, for problems whose force tells too little."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._system.system import System

_WARMING, _COUNTED = 6, 8  # rounds of the power method


def moves(system: System, x: Array, dt: float, random: np.random.Generator) -> Array:
    """One of Euler's steps from each point."""
    z = random.normal(size=(len(system.equations.z), x.shape[1]))
    with np.errstate(all="ignore"):
        step = dt * system.drift(x) + dt**0.5 * system.noise(x, z)
    return np.asarray(np.nan_to_num(step, posinf=0, neginf=0))


def fastest_rates(system: System, x: Array, scales: Array, random: np.random.Generator) -> Array:
    """At each point, the largest size of an eigenvalue of the drift's Jacobian.

    `scales` has a length for each axis. The growth is averaged, as eigenvalues may be complex.
    """
    shifts, logs = 1e-6 * scales[:, None], np.zeros(x.shape[1])
    direction = random.normal(size=x.shape)
    with np.errstate(all="ignore"):
        for turn in range(_WARMING + _COUNTED):
            direction = direction / (np.linalg.norm(direction, axis=0) + 1e-300)
            ahead, behind = (tagged(x + way * shifts * direction, *tags_of(x)) for way in (1, -1))
            direction = (system.drift(ahead) - system.drift(behind)) / (2 * shifts)
            logs += np.log(np.linalg.norm(direction, axis=0)) if turn >= _WARMING else 0
        return np.nan_to_num(np.exp(logs / _COUNTED), posinf=0)


def sizes_of(x: Array, fallback: float) -> Array:
    """For each axis, how far these points spread along it."""
    sizes = np.ptp(x, axis=1)
    return np.asarray(np.where(sizes > 0, sizes, np.abs(x).max(axis=1) + fallback))
