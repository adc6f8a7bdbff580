"""The time step that a weakly damped oscillation needs."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.system import System

_NUMBERS = 100_000  # the most entries in all the Jacobians together
_MOST_DIMENSIONS = 200
_HEATING = 0.05  # the fraction of the damping that the steps may undo
_LEAST_DAMPING = 1e-4  # over the frequency; with none at all, no step would be short enough


def jacobians(system: System, x: Array, scales: Array) -> Array:
    """Returns the drift's Jacobian at each column of `x`, with the axes in units of `scales`."""
    dimension, count = x.shape
    shifts = 1e-5 * np.diag(scales)[:, None]
    ahead, behind = ((x[:, :, None] + way * shifts).reshape(dimension, -1) for way in (1, -1))
    with np.errstate(all="ignore"):
        slopes = (system.drift(ahead) - system.drift(behind)) / (2e-5 * scales[:, None])
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    return np.asarray(slopes.reshape(dimension, count, dimension).swapaxes(0, 1))


def step_for_oscillation(system: System, x: Array, scales: Array) -> float:
    """Returns a step with which Heun's scheme hardly heats the oscillations at the points `x`.

    It amplifies one of frequency ω at the rate ω⁴ dt³ / 8. At low friction that outweighs the
    damping long before the step is unstable, and walkers then climb any barrier.
    """
    if system.has_potential or not 1 < system.dimension <= _MOST_DIMENSIONS:
        return np.inf
    few = x[:, : min(_NUMBERS // system.dimension**2, 256)]
    rates = np.linalg.eigvals(jacobians(system, few, scales))
    frequencies = np.abs(rates.imag)
    with np.errstate(all="ignore"):
        damping = np.maximum(np.abs(rates.real) / frequencies, _LEAST_DAMPING)
        steps = np.where(frequencies > 0, np.cbrt(8 * _HEATING * damping) / frequencies, np.inf)
    return float(np.quantile(steps.min(axis=1), 0.5, method="lower"))
