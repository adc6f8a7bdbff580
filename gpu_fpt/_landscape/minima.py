"""Finds the wells of a landscape by descending from many points. It may miss some."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import BASIN_BARRIER, IMPASSABLE
from gpu_fpt._landscape.scales import energy_along_rays, survey
from gpu_fpt._landscape.search.line_probes import probes
from gpu_fpt._landscape.symmetry import has_symmetric_copies
from gpu_fpt._numerics.descent import descend
from gpu_fpt._system.system import System, once_per_system

_RANDOM_SEEDS, _ITERATIONS = 96, 300
_MOST_WELLS = 6
_SAME_DEPTH = 0.05  # in kT
_FULL_HESSIAN_UP_TO = 200  # dimensions
_FLOW_STEPS = 400


class Well(NamedTuple):
    """A local minimum of the energy, other than the one that the start leads to."""

    bottom: Array
    width: float  # the narrowest, to a kT
    log_weight: float  # over that of the start's surroundings, as if both were harmonic


def _minima_from(system: System, x: Array) -> Array:
    """Returns the minimum that the force leads to from each column of `x`."""
    return descend(system, x, 4 * survey(system).length, _ITERATIONS, stay_in_basin=True)


def _widths(system: System, point: Array) -> Array:
    """Returns the thermal width of each normal mode at a minimum, at most the problem's length."""
    length, force = survey(system).length, system.force_over_kT
    shifts = 1e-7 * length * np.eye(len(point))
    hessian = force(point[:, None] - shifts) - force(point[:, None] + shifts)
    hessian = np.nan_to_num(hessian / (2e-7 * length), posinf=0, neginf=0)
    small = len(point) <= _FULL_HESSIAN_UP_TO
    curvatures = np.linalg.eigvalsh(hessian + hessian.T) / 2 if small else hessian.diagonal()
    return np.asarray(np.maximum(curvatures, length**-2) ** -0.5)


def _barriers(system: System, origins: Array, end: Array) -> tuple[Array, Array]:
    """Returns the highest and the final energy on the straight line from each origin to `end`.

    Both are in kT above the origin. The samples crowd toward both ends, where the wells are.
    """
    near = np.geomspace(1e-7, 0.5, 96)
    fractions = np.broadcast_to(np.r_[0, near, 1 - near[-2::-1], 1], (origins.shape[1], 193))
    energies = energy_along_rays(system, origins, end[:, None] - origins, fractions)[1]
    return np.fmax.reduce(energies, axis=1), energies[:, -1]


def _is_depth_defined(system: System, bottoms: Array, end: Array, depths: Array) -> Array:
    """Tells for each bottom whether the work on a detour to `end` is that on the straight line."""
    if system.has_potential:
        return np.ones(len(depths), bool)
    fractions = np.random.default_rng(6).random((system.dimension, 1))
    corners = bottoms + fractions * (end[:, None] - bottoms)
    samples = np.broadcast_to(np.linspace(0, 1, 385), (len(depths), 385))
    first_leg = energy_along_rays(system, bottoms, corners - bottoms, samples)[1][:, -1]
    detours = first_leg + _barriers(system, corners, end)[1]
    return np.asarray(np.abs(detours - depths) < 1 + 0.01 * np.abs(depths))


def _drains(system: System, point: Array, minimum: Array, width: float) -> bool:
    """Tells whether the drift alone takes `point` to a target, or to within `width` of `minimum`.

    The integrator is implicit, as a descent stalls where the force is stiff.
    """
    from scipy.integrate import BDF

    def drift(_: float, offsets: Array) -> Array:
        return np.nan_to_num(system.drift(minimum[:, None] + width * offsets) / width)

    offset = (point - minimum) / width
    flow = BDF(drift, 0, offset, 1e300, rtol=1e-2, atol=1e-2, vectorized=True)
    for _ in range(_FLOW_STEPS):
        check_time()
        levels = system.region_levels(minimum[:, None] + width * flow.y[:, None])[:, 0]
        if levels[:-1].min() <= 0 or np.linalg.norm(flow.y) < 1:
            return True
        if levels[-1] < 0 or flow.status != "running" or not np.abs(flow.y).max() < 1e100:
            break
        flow.step()
    return False


def _seeds(system: System) -> Array:
    """Returns the points to descend from, in columns. The first is the start."""
    scales, start, random = survey(system), system.starts[:1].T, np.random.default_rng(2)
    radii = np.geomspace(0.1, 8, _RANDOM_SEEDS)
    scatter = random.normal(size=(system.dimension, _RANDOM_SEEDS)) * radii
    ray_ends = scales.origins + scales.directions * scales.reach * 0.999
    seeds = np.hstack([start, probes(system), ray_ends, start + scatter * scales.length])
    usable = system.region_levels(seeds).min(axis=0) > 0
    usable &= np.isfinite(system.force_over_kT(seeds)).all(axis=0)
    if system.has_potential:  # its slope may be finite where it is not, as beyond a FENE bond's end
        usable &= ~np.isnan(system.energy(seeds))
    usable[0] = True
    return seeds[:, usable]


@once_per_system
@np.errstate(all="ignore")
def other_wells(system: System) -> list[Well]:
    """Returns the few wells of the largest Boltzmann weight, apart from the start's own.

    A minimum counts if a barrier that walkers can pass separates it from the start's, or if it lies
    well below that one, as it may on a plateau or behind a boundary. Copies of the start's well
    under a symmetry do not count. If the work of the force depends on the path, it cannot show a
    well, so a place that the drift carries walkers away from does not count either.
    """
    if not system.has_landscape or system.equations.constant_force:
        return []
    minima = _minima_from(system, _seeds(system))
    initial_minimum, bottoms = minima[:, 0], minima[:, 1:]
    if not bottoms.size:
        return []
    barrier, below = _barriers(system, bottoms, initial_minimum)
    apart = barrier > np.maximum(BASIN_BARRIER, below + BASIN_BARRIER / 2)
    apart &= barrier - np.maximum(below, 0) < IMPASSABLE
    apart |= below > BASIN_BARRIER
    if has_symmetric_copies(system):
        apart &= np.abs(below) > _SAME_DEPTH
    depths = _barriers(system, bottoms, system.starts[0])[1]
    is_depth_defined = _is_depth_defined(system, bottoms, initial_minimum, below)
    own_widths = _widths(system, initial_minimum)
    own = np.log(own_widths).sum()
    wells: list[Well] = []
    for number in np.flatnonzero(apart)[np.argsort(-depths[apart])]:
        check_time()
        bottom, known = bottoms[:, number], np.array([well.bottom for well in wells]).T
        if wells and (_barriers(system, known, bottom)[0] < BASIN_BARRIER).any():
            continue
        if not is_depth_defined[number] and _drains(
            system, bottom, initial_minimum, own_widths.min()
        ):
            continue
        widths = _widths(system, bottom)
        wells.append(Well(bottom, float(widths.min()), depths[number] + np.log(widths).sum() - own))
        if len(wells) == 4 * _MOST_WELLS:
            break
    return sorted(wells, key=lambda well: -well.log_weight)[:_MOST_WELLS]


def on_a_target(system: System, well: Well) -> bool:
    """Returns whether the well is only a place where the descent ran into a target."""
    return bool(system.region_distances(well.bottom[:, None])[:-1].min() < well.width / 10)


@once_per_system
@np.errstate(all="ignore")
def find_initial_minimum(system: System) -> Array:
    """Returns the minimum that the force leads to from the first start."""
    start = system.starts[:1].T
    return (_minima_from(system, start) if system.has_landscape else start)[:, 0]
