"""A problem as a picture shows it: on one or two axes, and through its start on any others."""

from collections.abc import Sequence

import numpy as np

from gpu_fpt._landscape.scales import survey
from gpu_fpt._plots import Scene
from gpu_fpt._system.system import System

_POINTS = {1: 1200, 2: 300}  # an axis
_MARGIN = 0.06  # so that a target or a wall at the very edge shows


def scene_of(system: System, names: Sequence[str]) -> Scene:
    """Returns what `Problem.plot` draws: the landscape, targets, walls and starts."""
    shown, scales = min(system.dimension, 2), survey(system)
    box = [axis[[0, -1]] for axis in system.profiles[0].axes] if system.profiles else scales.box
    axes = []
    for (low, high), period in zip(box[:shown], system.periods, strict=False):
        margin = _MARGIN * (high - low)
        first, last = period or (low - margin, high + margin)
        axes.append(np.linspace(first, last, _POINTS[shown]))
    shape = [len(axis) for axis in axes]
    points = np.repeat(system.starts[:1].T, np.prod(shape), axis=1)
    points[:shown] = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    if system.has_potential:
        label, values = "potential / kT", system.energy(points)
        if not system.profiles:  # a steep rim would flatten the rest
            values = np.minimum(values, system.energy(system.starts.T).max() + 2 * scales.ceiling)
    else:
        is_ito = system.equations.is_ito
        label, field = ("drift", system.drift) if is_ito else ("force / kT", system.force_over_kT)
        values = field(points)[0] if shown == 1 else np.linalg.norm(field(points), axis=0)
        label = label if shown == 1 else f"size of the {label}"
    *targets, walls = system.region_levels(system.wrap(points)).reshape(-1, *shape)
    values = np.where(np.isfinite(values) & (walls >= 0).ravel(), values, np.nan).reshape(shape)
    surfaces = [name for name, condition in system.equations.blueprint.targets if condition]
    notes = ["a slice through the start"] * (system.dimension > 2)
    notes += ["at t = 0"] * system.equations.is_timed
    return Scene(
        axes,
        values,
        names[:shown],
        label,
        ", ".join(notes),
        None,
        (walls < 0) & (np.min(targets, axis=0) > 0),
        {name: level <= 0 for name, level in zip(surfaces, targets, strict=False)},
        system.starts[:1000].T[:shown],
    )
