"""What a new system must pass before any walker runs."""

import numpy as np

from gpu_fpt._errors import InputError
from gpu_fpt._landscape.survey import check_diffusion, survey
from gpu_fpt._system.system import System, first_target


def validate(system: System) -> None:
    starts = np.ascontiguousarray(system.starts.T)
    _check_periodic_regions(system)
    levels = system.region_levels(starts)
    if np.isnan(levels).any():
        place = system.describe(starts[:, np.isnan(levels).any(axis=0).argmax()])
        raise InputError(f"absorbing or reflecting is not defined at the start ({place})")
    rounding = 8 * np.finfo(float).eps * np.abs(starts).max(axis=0)
    distances = system.region_distances(starts)
    target = first_target(np.fmin(levels, distances - rounding))
    if (target >= 0).any():
        row = int((target >= 0).argmax())
        raise InputError(
            f"start ({system.describe(starts[:, row])}) is inside the target "
            f"{system.target_names[target[row]]!r}; absorbing is true where a walker ends"
        )
    buried = (levels[-1] < 0) & ~(distances[-1] >= -rounding)
    if buried.any():
        raise InputError(
            f"start ({system.describe(starts[:, buried.argmax()])}) is inside a wall; "
            "reflecting is true where a walker cannot go"
        )

    check_diffusion(system, starts)
    has_potential = system.equations.potential is not None
    values = system.energy(starts)[None] if has_potential else system.pull(starts)
    if not np.isfinite(values).all():
        place = system.describe(starts[:, np.isfinite(values).all(axis=0).argmin()])
        raise InputError(
            f"{'potential' if has_potential else 'force'} is not finite at the start ({place})"
        )
    if system.equations.varying_diffusion:
        check_diffusion(system, survey(system).visited)
    elif system.functions:
        survey(system)  # finds the step for their finite differences


def _check_periodic_regions(system: System) -> None:
    geometry = system.geometry
    for (low, high), length in system.periodic_intervals:
        if length < -1e-12 * (high - low):
            raise InputError(
                f"periodic: a bound in absorbing or reflecting selects nothing of the period "
                f"({low:g}, {high:g}); across the seam, write an interval such as a <= x <= b"
            )
    open_ended = [f for f, face in enumerate(geometry.faces) if face.crosses_seam]
    if not open_ended:
        return
    # Such a face is fine if it is periodic itself, or if it keeps clear of the seam.
    scatter = np.random.default_rng(0).uniform(-1, 1, (system.dimension, 512))
    longest = max(period[1] - period[0] for period in system.periods if period)
    points = system.wrap(system.starts[:1].T + scatter * longest * np.geomspace(0.01, 2, 512))
    for axis, period in enumerate(system.periods):
        if period:
            sides = []
            for end, inward in zip(period, (1, -1), strict=True):
                side = points.copy()
                side[axis] = end + inward * 1e-12 * longest
                sides.append(system.region_levels(side) <= 0)
            if (sides[0] != sides[1]).any(axis=0).mean() > 0.01:
                raise InputError(
                    "periodic: a target or wall stops abruptly at the seam; bound it along the "
                    'periodic axis, as in "a <= x <= b and ...", or write it with cos and sin'
                )
