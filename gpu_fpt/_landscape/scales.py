"""A first look around the start, along rays, for the problem's scales.

Rays miss whatever lies off them. `partition` is what sees everything.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.crossing import OPEN, cut
from gpu_fpt._system.system import System

_COARSE_SHARES = np.r_[0, np.geomspace(2.0**-20, 1, 81)]  # of a ray, where it is sampled
_FINE_SHARES = np.linspace(0, 1 - 1e-6, 48)
_THERMAL_RISE = 12.0  # in kT: above this, walkers are rare unless a target draws them on


def trace_rays(
    system: System, origins: Array, directions: Array, steps: Array
) -> tuple[Array, Array]:
    """The distance along each ray to the first target or wall, or inf, and what is there.

    `steps` are ascending distances from zero, the same for all rays or one row a ray.
    """
    rays = origins.shape[1]
    steps = np.broadcast_to(steps, (rays, steps.shape[-1]))
    points = origins[:, :, None] + directions[:, :, None] * steps[:, :-1]
    strides = directions[:, :, None] * np.diff(steps)
    found = cut(system, points.reshape(len(origins), -1), strides.reshape(len(origins), -1))
    ends, fractions = found.end.reshape(rays, -1), found.fraction.reshape(rays, -1)
    ray, link = np.arange(rays), (ends != OPEN).argmax(axis=1)
    distance = steps[ray, link] + fractions[ray, link] * np.diff(steps)[ray, link]
    return np.where(ends[ray, link] == OPEN, np.inf, distance), ends[ray, link]


def ray_steps(system: System, nearest: float, farthest: float, per_octave: int) -> Array:
    """Steps that grow in proportion, but stay short of a period."""
    lengths = [period[1] - period[0] for period in system.periods if period]
    if lengths:
        farthest = min(farthest, 2 * max(lengths) if all(system.periods) else 64 * max(lengths))
    count = int(per_octave * np.log2(max(farthest / nearest, 2))) + 2
    steps: Array = np.append(0.0, nearest * 2.0 ** (np.arange(count) / per_octave))
    if lengths:
        steps = np.union1d(steps, np.arange(0, farthest, min(lengths) / 4.1)[:4096])
    return steps


def _directions(system: System, origin: Array) -> Array:
    dimension = system.dimension
    if dimension <= 3:
        around = [d for d in itertools.product((-1.0, 0.0, 1.0), repeat=dimension) if any(d)]
        rays = np.array(around).T
    else:
        scattered = np.random.default_rng(0).normal(size=(dimension, 6))
        rays = np.hstack([scattered, -scattered])
    if dimension > 1:
        nearest = np.argsort(np.abs(system.evaluate("distances", origin, origin)[:, 0]))[:6]
        slopes = system.evaluate("slopes", origin, origin).reshape(-1, dimension)[nearest].T
        rays = np.hstack([rays, -slopes[:, np.isfinite(slopes).all(axis=0) & slopes.any(axis=0)]])
    return np.asarray(rays / np.linalg.norm(rays, axis=0))


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays have one row a ray, after any row of axes, and one column a sample along it."""

    system: System
    origins: Array
    directions: Array
    boundary: Array  # the distance to the first target or wall, or inf
    ends: Array  # what is there
    reach: Array  # how far walkers go along the ray, at the most
    points: Array
    energy_difference: Array  # the work against the force from the start, in kT
    ceiling: float  # the rise beyond which walkers are rare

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
        return float(np.median(self.reach[self.reach > 0]))

    def feature_length(self, ripple: float = np.inf) -> float:
        """The shortest length over which the potential bends by a kT where walkers spend time.

        Or over which it has ripples of more than `ripple` kT, which a longer step would not feel.
        """
        samples = max(4096 // self.system.dimension, 256)
        distances = self.reach[:, None] * np.linspace(0, 1 - 1e-6, samples + 1)
        energy_difference = energy_along_rays(
            self.system, self.origins, self.directions, distances
        )[1]
        common = energy_difference - np.fmin.accumulate(energy_difference, axis=1) < 4
        shortest = self.length
        for gap in (2**power for power in range(samples.bit_length() - 2)):
            with np.errstate(all="ignore"):
                bend = (
                    energy_difference[:, 2 * gap :]
                    - 2 * energy_difference[:, gap:-gap]
                    + energy_difference[:, : -2 * gap]
                )
                wiggle = bend[:, 2 * gap :] - 2 * bend[:, gap:-gap] + bend[:, : -2 * gap]
                # Noise of size s has fourth differences of size s √70.
                counted = common[:, 2 * gap : -2 * gap] & np.isfinite(wiggle)
                squares = np.where(counted, wiggle**2, 0).sum(axis=1) / counted.sum(axis=1)
            found = (common[:, gap:-gap] & (np.abs(bend) > 1)).any(axis=1) | (
                squares > 70 * ripple**2
            )
            shortest = min(shortest, distances[found, gap].min(initial=np.inf))
        return float(shortest)

    @cached_property
    def diffusion_range(self) -> tuple[float, float]:
        values = self.system.diffusivity(self.visited)
        return float(np.nanmin(values)), float(np.nanmax(values))

    @cached_property
    def box(self) -> Array:
        """(low, high) for each axis: where walkers are seen to go, and the starts."""
        hit = np.isfinite(self.boundary) & (
            (self.ends >= 0) | np.isfinite(self.energy_difference[:, -1])
        )
        edges = self.origins[:, hit] + self.directions[:, hit] * self.boundary[hit]
        points = np.hstack([self.visited, edges, self.system.starts.T])
        box = np.array([points.min(axis=1), points.max(axis=1)]).T
        for axis, period in enumerate(self.system.periods):
            if period:
                box[axis] = period
            elif box[axis, 0] == box[axis, 1]:
                box[axis] += [-self.length, self.length]
        box.flags.writeable = False
        return box


def energy_along_rays(
    system: System, origins: Array, directions: Array, distances: Array
) -> tuple[Array, Array]:
    points = origins[:, :, None] + directions[:, :, None] * distances
    flat = points.reshape(system.dimension, -1)
    if not system.has_landscape:
        return points, np.zeros(distances.shape)
    with np.errstate(all="ignore"):
        if system.equations.potential is not None:
            energy = system.energy(flat).reshape(distances.shape)
            return points, energy - energy[:, :1]
        force_over_kT = (
            system.force_over_kT(flat).reshape(points.shape) * directions[:, :, None]
        ).sum(axis=0)
        work = np.cumsum(
            -0.5 * (force_over_kT[:, 1:] + force_over_kT[:, :-1]) * np.diff(distances), axis=1
        )
    return points, np.hstack([np.zeros((len(work), 1)), work])


def heights(system: System, base: Array, x: Array) -> Array:
    """In kT above the point `base`. Without a potential, the work along the straight way."""
    if system.equations.potential is not None:
        return np.asarray(system.energy(x) - system.energy(base[:, None]))
    shares = np.broadcast_to(np.linspace(0, 1, 97), (x.shape[1], 97))
    return energy_along_rays(
        system, np.broadcast_to(base[:, None], x.shape), x - base[:, None], shares
    )[1][:, -1]


def _unbounded(system: System) -> float:
    """The size of a problem that has no boundary to tell it: how far walkers live to go."""
    if not system.equations.rates:
        return 1.0
    origin, lengths = system.starts[:1].T, 2.0 ** np.arange(-100, 60, 0.5)
    rays = _directions(system, origin)
    points = (origin[:, :, None] + rays[:, :, None] * lengths).reshape(len(origin), -1)
    lives = decay_length(system, points).reshape(-1, len(lengths))
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(lengths / lives).max(axis=0)
    return float(lengths[(shares >= min(shares.max(), 1)).argmax()]) if shares.any() else 1.0


def _look(system: System) -> Survey:
    starts = system.starts
    chosen = starts[sorted({0, int(starts[:, 0].argmin()), int(starts[:, 0].argmax())})]
    fans = [_directions(system, start[:, None]) for start in chosen]
    directions = np.hstack(fans)
    origins = np.repeat(chosen.T, [fan.shape[1] for fan in fans], axis=1)

    # Exact distances tell the scale. Without them, rays start from the smallest step there is.
    gaps = np.abs(system.evaluate("distances", chosen.T, chosen.T))
    gaps = gaps[
        [any(part != 0 for part in surface.shape.slope) for surface in system.geometry.surfaces]
    ]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    if gaps.size and all(surface.shape.kind != "general" for surface in system.geometry.surfaces):
        steps = ray_steps(system, gaps.min() / 2, gaps.max() * 64, 1)
    else:
        steps = ray_steps(system, max(1e-9 * np.abs(chosen).max(), 1e-18), 1e12, 4)
    boundary, ends = trace_rays(system, origins, directions, steps)
    hits = boundary[np.isfinite(boundary) & (boundary > 0)]
    size = float(hits.max() if hits.size else gaps.max() if gaps.size else _unbounded(system))
    targets = boundary[(ends >= 0) & (boundary > 0)]
    system.length = float(targets.min()) if targets.size else size

    # A ray ends at the boundary, or once it has climbed well above the way to the targets.
    limit = np.where(np.isfinite(boundary), boundary, 4 * size)
    distances = limit[:, None] * _COARSE_SHARES
    energy_difference = energy_along_rays(system, origins, directions, distances)[1]
    barriers = np.nan_to_num(energy_difference[ends >= 0], nan=np.inf).max(axis=1)
    ceiling = _THERMAL_RISE + min(barriers.min(initial=np.inf), 40.0 if barriers.size else 10.0)
    beyond = ~(energy_difference <= ceiling)
    reach = np.where(
        beyond.any(axis=1), distances[np.arange(len(limit)), beyond.argmax(axis=1)], limit
    )
    if system.functions:
        system.length = float(np.median(reach[reach > 0]))
    distances = reach[:, None] * _FINE_SHARES
    points, energy_difference = energy_along_rays(system, origins, directions, distances)
    if system.equations.is_ito and system.equations.varying_diffusion and system.dimension > 1:
        flat = points.reshape(system.dimension, -1)
        energy_difference[
            ~(system.diffusivity(flat) >= 0).all(axis=0).reshape(energy_difference.shape)
        ] = np.nan
    elif system.dimension == 1 and system.equations.varying_diffusion and system.has_landscape:
        # Where D falls to zero on an open side, the line ends.
        positive = system.diffusivity(points.reshape(1, -1)).reshape(energy_difference.shape) > 0
        energy_difference[~positive & ~np.isfinite(boundary)[:, None]] = np.nan
    energy_difference[np.logical_or.accumulate(~(energy_difference <= ceiling), axis=1)] = np.nan
    return Survey(
        system, origins, directions, boundary, ends, reach, points, energy_difference, ceiling
    )


def decay_length(system: System, points: Array) -> Array:
    """How far walkers from each point diffuse before they are killed or reset; or inf."""
    with np.errstate(divide="ignore", invalid="ignore"):
        diffusion = system.diffusivity(points)
        slowest = np.where(diffusion > 0, diffusion, np.inf).min(axis=0)
        return np.asarray(np.sqrt(slowest / system.rates(points).sum(axis=0)))


def gaps_to_targets(system: System, points: Array) -> Array:
    """Where no surface takes walkers at a touch, the problem's length stands in."""
    gaps = system.region_distances(points)[:-1][system.reactivities < 0]
    gaps = gaps.min(axis=0, initial=np.inf)
    return np.where(gaps < 1e14, gaps, survey(system).length) if system.equations.reacts else gaps


def diffusion_range(system: System) -> tuple[float, float]:
    """Over all its variants."""
    lows, highs = zip(*(survey(own).diffusion_range for own in system.variants), strict=True)
    return min(lows), max(highs)


def survey(system: System) -> Survey:
    return system.derived(_look)
