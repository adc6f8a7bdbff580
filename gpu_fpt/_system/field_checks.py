"""Refuses a diffusion coefficient, noise or rate that is invalid where walkers go."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._system.system import System


def check_diffusion(system: System, points: Array) -> None:
    values = system.diffusivity(points)
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        column = bad.any(axis=0).argmax()
        place = system.describe(np.asarray(points)[:, column])
        name = "the square of noise, over two," if system.equations.is_ito else "diffusion"
        raise InputError(
            f"{name} must be positive and finite wherever walkers go, but it is "
            f"{values[bad[:, column].argmax(), column]:g} at {place}"
        )


def check_noise(system: System, points: Array) -> None:
    """Checks that a step can be taken from each point.

    A noise may vanish, and so may a D that changes in time.
    """
    equations = system.equations
    if not equations.is_ito and not any(map(is_timed, equations.noise_formulas)):
        check_diffusion(system, points)
        if not equations.is_correlated:
            return
    kicks = system.noise(points, np.ones((len(equations.z), points.shape[1])))
    if (bad := ~np.isfinite(kicks).all(axis=0)).any():
        place = system.describe(np.asarray(points)[:, bad.argmax()])
        if not equations.is_ito:
            kind = "positive" + " definite" * equations.is_correlated
            raise InputError(f"diffusion must be {kind} wherever walkers go, but is not at {place}")
        raise InputError(
            f"noise is not finite at {place}, where walkers go; where a step may overshoot, "
            "guard a root, as in sqrt(max(x, 0))"
        )


def check_rates(system: System, points: Array) -> None:
    if not system.equations.rates:
        return
    rates, kills = system.rates(points), len(system.equations.blueprint.killing)
    if (bad := ~((rates >= 0) & np.isfinite(rates))).any():
        row, column = np.argwhere(bad)[0]
        name = f"killing[{system.target_names[row - kills]!r}]" if row < kills else "resetting"
        raise InputError(
            f"{name} must be finite and not negative wherever walkers go, but it is "
            f"{rates[row, column]:g} at {system.describe(np.asarray(points)[:, column])}"
        )
