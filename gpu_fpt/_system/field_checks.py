"""Refuses a diffusion coefficient, noise or rate that is invalid where walkers go."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._system.system import System

_SCANNED_TIMES = 4096


def _place(system: System, points: Array, column: int | np.integer) -> str:
    clocks = tags_of(points)[1]
    when = "" if clocks is None else f", t = {clocks[0, column]:.6g}"
    return system.describe(np.asarray(points)[:, column]) + when


def check_diffusion(system: System, points: Array) -> None:
    values = system.diffusivity(points)
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        column = bad.any(axis=0).argmax()
        place = _place(system, points, column)
        name = "the diffusion coefficient, noise**2/2," if system.equations.is_ito else "diffusion"
        raise InputError(
            f"{name} must be positive and finite wherever walkers go, but it is "
            f"{values[bad[:, column].argmax(), column]:g} at {place}"
        )


def check_noise(system: System, points: Array) -> None:
    """Checks that a step can be taken from each point.

    A noise may vanish, and so may a D that changes in time.
    """
    equations = system.equations
    if not equations.is_ito and not equations.has_timed_noise:
        check_diffusion(system, points)
        if not equations.is_correlated:
            return
    kicks = system.noise(points, np.ones((len(equations.z), points.shape[1])))
    if (bad := ~np.isfinite(kicks).all(axis=0)).any():
        place = _place(system, points, bad.argmax())
        if not equations.is_ito:
            kind = "positive" + " definite" * equations.is_correlated
            raise InputError(f"diffusion must be {kind} wherever walkers go, but is not at {place}")
        raise InputError(
            f"noise is not finite at {place}, where walkers go; if a step can make the argument of "
            "a square root negative, write it as in sqrt(max(x, 0))"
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
            f"{rates[row, column]:g} at {_place(system, points, column)}"
        )


def check_lost_in_time(system: System, point: Array, steps: int, dt: float, is_even: bool) -> None:
    """Checks D and the rates at the point where one walker was lost, after so many steps.

    Unless all its steps were `dt` long, any earlier time may have been the one.
    """
    times = dt * np.array(
        [steps - 1, steps] if is_even else np.linspace(0, steps, _SCANNED_TIMES)[1:]
    )
    rows = tags_of(point)[0]
    points = np.tile(np.asarray(point), len(times))
    points = tagged(points, rows if rows is None else rows.repeat(len(times)), system.clocks(times))
    check_noise(system, points)
    check_rates(system, points)
