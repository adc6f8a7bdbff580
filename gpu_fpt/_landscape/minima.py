"""Wells other than the start's, found by descending from many points. It may miss some."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import energy_along_rays, survey
from gpu_fpt._landscape.search.line_probes import probes
from gpu_fpt._landscape.symmetry import are_alike, is_rigid
from gpu_fpt._system.system import System

_SCATTERED, _DESCENTS = 96, 300
_BARRIER = 2.0  # in kT, on the straight way home: less, and it is the same basin
_MOST_WELLS = 6
_SAME_DEPTH = 0.05  # in kT
_FULL_HESSIAN_UP_TO = 200  # dimensions


class Well(NamedTuple):
    bottom: Array
    width: float  # the narrowest, to a kT
    log_weight: float  # over that of the start's surroundings, as if both were harmonic


def _descend(system: System, x: Array, length: float) -> Array:
    """By steps along the force, which grow while they go downhill and keep clear of regions."""
    step, force_over_kT = np.full(x.shape[1], 1e-3 * length), system.force_over_kT(x)
    for _ in range(_DESCENTS):
        direction = np.nan_to_num(force_over_kT / np.linalg.norm(force_over_kT, axis=0))
        there = x + step * direction
        later = system.force_over_kT(there)
        taken = ((force_over_kT + later) * direction).sum(axis=0) > 0
        if system.equations.potential is not None:
            taken = system.energy(there) < system.energy(x)
        taken &= (system.region_levels(there) > 0).all(axis=0)
        x, force_over_kT = np.where(taken, there, x), np.where(taken, later, force_over_kT)
        step = np.minimum(step * np.where(taken, 1.6, 0.3), 4 * length)
        if (step < 1e-9 * length).all():
            break
    return x


def _widths(system: System, point: Array, length: float) -> Array:
    shifts = 1e-7 * length * np.eye(len(point))
    hessian = system.force_over_kT(point[:, None] - shifts) - system.force_over_kT(
        point[:, None] + shifts
    )
    hessian = np.nan_to_num(hessian / (2e-7 * length), posinf=0, neginf=0)
    small = len(point) <= _FULL_HESSIAN_UP_TO
    curvatures = np.linalg.eigvalsh(hessian + hessian.T) / 2 if small else hessian.diagonal()
    return np.asarray(np.maximum(curvatures, length**-2) ** -0.5)


def _energy_differences(system: System, origins: Array, end: Array) -> Array:
    """Along the straight way from each origin, closely at both ends, where wells are."""
    near = np.geomspace(1e-7, 0.5, 96)
    shares = np.broadcast_to(np.r_[0, near, 1 - near[-2::-1], 1], (origins.shape[1], 193))
    return energy_along_rays(system, origins, end[:, None] - origins, shares)[1]


def _wells(system: System) -> list[Well]:
    seen, start, random = survey(system), system.starts[:1].T, np.random.default_rng(2)
    scatter = random.normal(size=(system.dimension, _SCATTERED)) * np.geomspace(0.1, 8, _SCATTERED)
    seeds = np.hstack(
        [
            start,
            probes(system),
            seen.origins + seen.directions * seen.reach * 0.999,
            start + scatter * seen.length,
        ]
    )
    usable = system.region_levels(seeds).min(axis=0) > 0
    usable &= np.isfinite(system.force_over_kT(seeds)).all(axis=0)
    usable[0] = True
    initial_minimum, *others = _descend(system, seeds[:, usable], seen.length).T
    if not others:
        return []
    bottoms = np.array(others).T
    energy_differences = _energy_differences(system, bottoms, initial_minimum)
    apart = np.nanmax(energy_differences, axis=1) > np.maximum(
        _BARRIER, energy_differences[:, -1] + _BARRIER / 2
    )
    apart &= np.nanmax(energy_differences, axis=1) - np.maximum(energy_differences[:, -1], 0) < 600
    apart |= (
        energy_differences[:, -1] > _BARRIER
    )  # lower than home: on a plateau, or behind a boundary
    depths = _energy_differences(system, bottoms, start[:, 0])[:, -1]
    if is_rigid(system) or are_alike(system):  # a copy of the start's well is no other well
        apart &= np.abs(energy_differences[:, -1]) > _SAME_DEPTH
    own = np.log(_widths(system, initial_minimum, seen.length)).sum()
    wells: list[Well] = []
    for number in np.flatnonzero(apart)[np.argsort(-depths[apart])]:
        bottom = bottoms[:, number]
        known = np.array([well.bottom for well in wells]).reshape(-1, len(bottom)).T
        if (
            len(wells)
            and (np.nanmax(_energy_differences(system, known, bottom), axis=1) < _BARRIER).any()
        ):
            continue
        widths = _widths(system, bottom, seen.length)
        wells.append(Well(bottom, float(widths.min()), depths[number] + np.log(widths).sum() - own))
        if len(wells) == 4 * _MOST_WELLS:
            break
    return sorted(wells, key=lambda well: -well.log_weight)[:_MOST_WELLS]


def on_a_target(system: System, well: Well) -> bool:
    """Whether the descent merely ran into one."""
    return bool(system.region_distances(well.bottom[:, None])[:-1].min() < well.width / 10)


def _initial_minimum(system: System) -> Array:
    if not system.has_landscape:
        return np.asarray(system.starts[0])
    with np.errstate(all="ignore"):
        return _descend(system, system.starts[:1].T, survey(system).length)[:, 0]


def find_initial_minimum(system: System) -> Array:
    """Where the force takes the first start."""
    return system.derived(_initial_minimum)


def other_wells(system: System) -> list[Well]:
    """The heaviest few."""
    if not system.has_landscape or system.equations.constant_force:
        return []
    with np.errstate(all="ignore"):
        return system.derived(_wells)
