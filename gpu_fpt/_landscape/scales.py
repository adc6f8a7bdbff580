"""Measures a problem's scales, by following rays from its start.

Rays miss whatever lies off them. The subpackage `search` looks everywhere.
"""

import itertools
import math
import statistics
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import THERMAL_RANGE
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System, once_per_geometry, once_per_system

_COARSE_FRACTIONS = np.r_[0, np.geomspace(2.0**-20, 1, 81)]  # of a ray, where it is sampled
_FINE_FRACTIONS = np.linspace(0, 1 - 1e-6, 48)
_ROUNDING = 16 * np.finfo(float).eps  # of a coordinate; more than a start may lie inside a wall


def _median_reach(reach: Array) -> float:
    """Returns the median of the positive values, in far less time than NumPy takes for a few."""
    return float(statistics.median([far for far in reach.tolist() if far > 0] or [math.nan]))


@once_per_geometry
def trace_rays(
    system: System, origins: Array, directions: Array, steps: Array
) -> tuple[Array, Array]:
    """Returns the distance along each ray to the first target or wall, or inf, and what is there.

    `steps` are ascending distances from zero, the same for all rays or one row a ray.
    """
    check_time()
    rays = origins.shape[1]
    steps = np.broadcast_to(steps, (rays, steps.shape[-1]))
    points = origins[:, :, None] + directions[:, :, None] * steps[:, :-1]
    strides = directions[:, :, None] * np.diff(steps)
    # On a short link, rounding alone could carry a point across a surface.
    seams = [abs(end) for period in system.periods for end in period or ()]
    rounding = _ROUNDING * np.abs(points).max(axis=0, initial=max(seams, default=0))
    x, strides = points.reshape(len(origins), -1), strides.reshape(len(origins), -1)
    found = cut(system, x, strides, rounding=rounding.ravel())
    ends, fractions = found.end.reshape(rays, -1), found.fraction.reshape(rays, -1)
    ray, link = np.arange(rays), (ends != OPEN).argmax(axis=1)
    distance = steps[ray, link] + fractions[ray, link] * np.diff(steps)[ray, link]
    distance[(ends[ray, link] == WALL) & (distance < 8 * rounding[:, 0])] = 0
    return np.where(ends[ray, link] == OPEN, np.inf, distance), ends[ray, link]


def ray_steps(system: System, nearest: float, farthest: float, per_octave: int) -> Array:
    """Returns distances from zero that grow geometrically, by less than a period at a time."""
    lengths = [period[1] - period[0] for period in system.periods if period]
    if lengths:
        farthest = min(farthest, 2 * max(lengths) if all(system.periods) else 64 * max(lengths))
    count = int(per_octave * np.log2(max(farthest / nearest, 2))) + 2
    steps: Array = np.append(0.0, nearest * 2.0 ** (np.arange(count) / per_octave))
    if lengths:
        steps = np.union1d(steps, np.arange(0, farthest, min(lengths) / 4.1)[:4096])
    return steps


def _directions(system: System, origin: Array) -> Array:
    """Returns the unit vectors of the rays from `origin`, some aimed at the nearest surfaces."""
    dimension = system.dimension
    if dimension <= 3:
        around = [d for d in itertools.product((-1.0, 0.0, 1.0), repeat=dimension) if any(d)]
        rays = np.array(around).T
    else:
        scattered = np.random.default_rng(0).normal(size=(dimension, 6))
        rays = np.hstack([scattered, -scattered])
    if dimension > 1:
        gaps = np.abs(system.surface_distances(origin)[:, 0])
        nearest = np.argsort(gaps)[:6]
        slopes = system.surface_slopes(origin)[nearest, :, 0].T
        rays = np.hstack([rays, -slopes[:, np.isfinite(slopes).all(axis=0) & slopes.any(axis=0)]])
        touched = slopes[:, gaps[nearest] <= _ROUNDING * np.abs(origin).max()].T
        if len(touched) > 1 and np.isfinite(touched).all():  # a narrow corner shuts the other rays
            out = np.linalg.pinv(touched) @ np.linalg.norm(touched, axis=1)
            rays = np.c_[rays, out] if out.any() else rays
    return np.asarray(rays / np.linalg.norm(rays, axis=0))


@dataclass(frozen=True, eq=False)
class Survey:
    """What rays from the start have met.

    Arrays have one row a ray, after any row of axes, and one column a sample along it.
    """

    system: System
    origins: Array
    directions: Array
    boundary: Array  # the distance to the first target or wall, or inf
    ends: Array  # what is there
    reach: Array  # how far walkers go along the ray, at the most
    points: Array
    energy_difference: Array  # the work against the force from the start, in kT
    ceiling: float  # the energy difference above which walkers are rare

    @cached_property
    def visited(self) -> Array:
        """Points that walkers come to, one a column."""
        return np.asarray(self.points[:, np.isfinite(self.energy_difference)])

    @cached_property
    def extent(self) -> float:
        """The largest coordinate that matters."""
        return float(max(np.abs(self.visited).max(), np.abs(self.system.starts).max()))

    @cached_property
    def length(self) -> float:
        """The size of the region that walkers explore."""
        return _median_reach(self.reach)

    @np.errstate(all="ignore")
    def feature_length(self, ripple: float = np.inf) -> float:
        """Returns the shortest length over which the energy's second difference reaches a kT.

        Only places where walkers spend time count. So does a length with ripples of more than
        `ripple` kT, which a longer step would not feel: noise of size s has fourth differences of
        size s √70.
        """
        samples = max(4096 // self.system.dimension, 256)
        distances = self.reach[:, None] * np.linspace(0, 1 - 1e-6, samples + 1)
        energy = energy_along_rays(self.system, self.origins, self.directions, distances)[1]
        common = energy - np.fmin.accumulate(energy, axis=1) < 4
        shortest = self.length
        for gap in (2**power for power in range(samples.bit_length() - 2)):
            if (distances[:, gap] >= shortest).all():
                break
            second = energy[:, 2 * gap :] - 2 * energy[:, gap:-gap] + energy[:, : -2 * gap]
            found = (common[:, gap:-gap] & (np.abs(second) > 1)).any(axis=1)
            fourth = second[:, 2 * gap :] - 2 * second[:, gap:-gap] + second[:, : -2 * gap]
            if not np.abs(fourth).max() < ripple:  # or else their mean square is far too small
                counted = common[:, 2 * gap : -2 * gap] & np.isfinite(fourth)
                squares = np.where(counted, fourth**2, 0).sum(axis=1) / counted.sum(axis=1)
                found |= squares > 70 * ripple**2
            shortest = min(shortest, distances[found, gap].min(initial=np.inf))
        return float(shortest)

    @cached_property
    def diffusion_range(self) -> tuple[float, float]:
        """The smallest and the largest D at the visited points."""
        varies = self.system.equations.varying_diffusion or self.system.equations.blueprint.floors
        values = self.system.diffusivity(self.visited if varies else self.visited[:, :1])
        return float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))

    @cached_property
    def box(self) -> Array:
        """(low, high) for each axis: where walkers are seen to go, and the starts."""
        is_reached = (self.ends >= 0) | np.isfinite(self.energy_difference[:, -1])
        hit = np.isfinite(self.boundary) & is_reached
        edges = self.origins[:, hit] + self.directions[:, hit] * self.boundary[hit]
        points = np.concatenate([self.visited, edges, self.system.starts.T], axis=1)
        box = np.array([points.min(axis=1), points.max(axis=1)]).T
        for axis, (low, high) in enumerate(box.tolist()):
            if period := self.system.periods[axis]:
                box[axis] = period
            elif low == high:
                box[axis] = low - self.length, high + self.length
        box.flags.writeable = False
        return box


def energy_along_rays(
    system: System, origins: Array, directions: Array, distances: Array
) -> tuple[Array, Array]:
    """Returns the points at `distances` along rays, and their energy in kT above the first.

    Without a potential, the energy is the work against the force, by the trapezoidal rule.
    """
    check_time()
    points = np.multiply(directions[:, :, None], distances, order="C")
    points += origins[:, :, None]
    flat = points.reshape(system.dimension, -1)
    if not system.has_landscape:
        return points, np.zeros(distances.shape)
    with np.errstate(all="ignore"):
        if system.has_potential:
            energy = system.energy(flat).reshape(distances.shape)
            return points, energy - energy[:, :1]
        force = (system.force_over_kT(flat).reshape(points.shape) * directions[:, :, None]).sum(0)
        work = np.cumsum(-0.5 * (force[:, 1:] + force[:, :-1]) * np.diff(distances), axis=1)
    return points, np.hstack([np.zeros((len(work), 1)), work])


def heights(system: System, base: Array, x: Array) -> Array:
    """Returns energies in kT above the point `base`, or else the work on straight lines from it."""
    if system.has_potential:
        return np.asarray(system.energy(x) - system.energy(base[:, None]))
    fractions = np.broadcast_to(np.linspace(0, 1, 97), (x.shape[1], 97))
    return energy_along_rays(system, base[:, None], x - base[:, None], fractions)[1][:, -1]


def _size_without_boundary(system: System) -> float:
    """Returns the size of a problem that has no boundary: how far walkers get in their lifetime."""
    if not system.equations.rates:
        return 1.0
    origin, lengths = system.starts[:1].T, 2.0 ** np.arange(-100, 60, 0.5)
    rays = _directions(system, origin)
    points = (origin[:, :, None] + rays[:, :, None] * lengths).reshape(len(origin), -1)
    decay = decay_length(system, points).reshape(-1, len(lengths))
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(lengths / decay).max(axis=0)
    return float(lengths[(ratios >= min(ratios.max(), 1)).argmax()]) if ratios.any() else 1.0


def _search_steps(system: System, starts: Array) -> tuple[Array, Array]:
    """Returns the steps in which rays look for a boundary, and the distances to the surfaces.

    Exact distances give the scale. Without them, rays begin with the smallest step that there is.
    """
    depends_on_x = [f.shape.is_located for f in system.geometry.surfaces]
    gaps = np.abs(system.surface_distances(starts.T))[depends_on_x]
    gaps = gaps[np.isfinite(gaps) & (gaps > _ROUNDING * np.abs(starts).max())]
    if gaps.size and not system.geometry.has_general_surfaces:
        return ray_steps(system, gaps.min() / 2, gaps.max() * 64, 1), gaps
    extent = float(np.abs(starts).max())
    nearest = max(1e-9 * extent, 1e-6 * gaps.min(initial=1e-12))
    return ray_steps(system, nearest, 1e3 * gaps.max(initial=max(extent, 1e9)), 4), gaps


class _Rays(NamedTuple):
    origins: Array
    directions: Array
    boundary: Array  # the distance to the first target or wall, or inf
    ends: Array  # what is there
    gaps: Array  # the distances from the starts to the surfaces


@once_per_geometry
def _rays(system: System, starts: Array) -> _Rays:
    """Traces a fan of rays from each start. `starts` has one row a start."""
    fans = [_directions(system, start[:, None]) for start in starts]
    directions = np.hstack(fans)
    origins = np.repeat(starts.T, [fan.shape[1] for fan in fans], axis=1)
    steps, gaps = _search_steps(system, starts)
    return _Rays(origins, directions, *trace_rays(system, origins, directions, steps), gaps)


@once_per_system
def survey(system: System) -> Survey:
    """Follows rays from the first start and the two outermost ones. The system is not changed.

    A ray ends at a boundary, or once it has climbed well above the lowest straight way to a target.
    It also ends where D turns negative, and in 1-D where D falls to zero on an open side.
    """
    starts, equations = system.starts, system.equations
    chosen = starts.take(sorted({0, int(starts[:, 0].argmin()), int(starts[:, 0].argmax())}), 0)
    origins, directions, boundary, ends, gaps = _rays(system, chosen)
    # A ray along a wall that the start lies on, or into it, says nothing of the problem's size.
    is_bounded = np.isfinite(boundary)
    if system.geometry.wall_surfaces or equations.reactivity:
        reflects = np.append(system.reactivities >= 0, [True, False])[ends]  # WALL is -2
        boundary[reflects & (boundary < 1e-6 * boundary[is_bounded].max(initial=0))] = 0
    hits = [distance for distance in boundary.tolist() if 0 < distance < math.inf]
    size = max(hits) if hits else gaps.max() if gaps.size else _size_without_boundary(system)

    distances = np.where(is_bounded, boundary, 4 * size)[:, None] * _COARSE_FRACTIONS
    scaled, is_target = system, ends >= 0
    if system.functions:  # which are differentiated on the best scale that is known so far
        nearest_target = min(boundary[is_target & (boundary > 0)], default=size)
        scaled = replace(system, difference_length=float(nearest_target))
    energy = energy_along_rays(scaled, origins, directions, distances)[1]
    barriers = energy[is_target].max(axis=1).tolist()
    # A NaN never passes the comparison, so it counts as a barrier that is too high.
    ceiling = THERMAL_RANGE + min([b if b < 40 else 40.0 for b in barriers], default=10.0)
    is_below = energy <= ceiling
    is_below[:, -1] = False  # so that a ray that stays below reaches to its end
    reach = distances[np.arange(len(distances)), is_below.argmin(axis=1)]

    if system.functions:
        scaled = replace(system, difference_length=_median_reach(reach))
    distances = reach[:, None] * _FINE_FRACTIONS
    points, energy = energy_along_rays(scaled, origins, directions, distances)
    is_1d, flat = system.dimension == 1, points.reshape(system.dimension, -1)
    if equations.varying_diffusion and (system.has_landscape if is_1d else equations.is_ito):
        least = system.diffusivity(flat).min(axis=0).reshape(energy.shape)
        is_valid = (least > 0) | is_bounded[:, None] if is_1d else least >= 0
        energy[~is_valid] = np.nan
    energy[np.logical_or.accumulate(~(energy <= ceiling), axis=1)] = np.nan
    return Survey(system, origins, directions, boundary, ends, reach, points, energy, ceiling)


def decay_length(system: System, points: Array) -> Array:
    """Returns how far walkers from each point diffuse before they are killed or reset, or inf."""
    with np.errstate(divide="ignore", invalid="ignore"):
        diffusion = system.diffusivity(points)
        slowest = np.where(diffusion > 0, diffusion, np.inf).min(axis=0)
        return np.asarray(np.sqrt(slowest / system.rates(points).sum(axis=0)))


def gaps_to_targets(system: System, points: Array) -> Array:
    """Returns the distance to the nearest fully absorbing target, or else the problem's length."""
    gaps = system.region_distances(points)[:-1][system.reactivities < 0]
    gaps = gaps.min(axis=0, initial=np.inf)
    return np.where(gaps < 1e14, gaps, survey(system).length) if system.equations.reacts else gaps


@once_per_geometry
def start_gaps(system: System, starts: Array) -> Array:
    """Returns the distance from some starts, one a column, to the nearest target.

    Unlike in `gaps_to_targets`, reactive targets count too.
    """
    return np.asarray(system.region_distances(starts)[:-1].min(axis=0))


def diffusion_range(system: System) -> tuple[float, float]:
    """Returns the smallest and the largest D that walkers meet, over all the variants."""
    lows, highs = zip(*(survey(own).diffusion_range for own in system.variants), strict=True)
    return min(lows), max(highs)
