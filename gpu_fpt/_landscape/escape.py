"""Decides whether walkers can escape to infinity, and beyond what radius they have done so."""

import itertools
from dataclasses import replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._error_constants.landscape import FADED_WORK, NO_RETURN
from gpu_fpt._formulas.parsing import Below, Both, Condition
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.scales import survey
from gpu_fpt._regions.geometry import alternatives
from gpu_fpt._system.system import System, once_per_geometry, once_per_system

_RADII = 2.0 ** np.arange(1, 21)  # in sizes of the problem
_PROJECTIONS, _AFAR = 200, 1e4
_BLOCK = 1 << 20  # numbers


class Leaving(IntEnum):
    """How walkers escape to infinity, if they do."""

    NEVER = 0
    BY_CHANCE = 1  # no force is left far out, and there are three dimensions or more
    DRIVEN = 2


class OpenSpace(NamedTuple):
    """How walkers escape, with radii that are measured from the origin."""

    leaving: Leaving = Leaving.NEVER
    beyond: float = np.inf  # a walker that is lost from further out than this has escaped
    gone: float = np.inf  # and from here, hardly one in a million would come back
    is_gradual: bool = True  # the force grows so slowly that no step leaps from beyond to gone


@lru_cache(maxsize=16)
def directions(dimension: int, count: int) -> Array:
    """Returns unit vectors in columns. In three dimensions they lie on a Fibonacci spiral."""
    if dimension == 1:
        return frozen([[-1.0, 1.0]])
    if dimension == 3:
        heights = 1 - (2 * np.arange(count) + 1) / count
        angles = np.arange(count) * 2.399963229728653  # the golden angle
        rings = np.sqrt(1 - heights**2)
        return frozen([rings * np.cos(angles), rings * np.sin(angles), heights])
    normals = np.random.default_rng(0).normal(size=(dimension, count))
    return frozen(normals / np.linalg.norm(normals, axis=0))


def _size(system: System) -> float:
    """Returns a radius that holds what the survey visited, and every plane and sphere."""
    planes, spheres = system.landmarks
    marks = [abs(place) for _, place in planes]
    marks += [float(np.linalg.norm(np.nan_to_num(centre))) + radius for centre, radius in spheres]
    return max([survey(system).extent, *marks])


def _deciding_surface(region: Condition, distances: Array) -> Array:
    """Returns for each point the number of the surface that sets its distance to the region."""
    if isinstance(region, Below):
        return np.full(distances.shape[1], region.level)
    surfaces = np.array([_deciding_surface(part, distances) for part in region.parts])
    own = np.take_along_axis(distances, surfaces, axis=0)
    choice = own.argmax(axis=0) if isinstance(region, Both) else own.argmin(axis=0)
    return np.asarray(surfaces[choice, np.arange(len(choice))])


def outermost_points(system: System, regions: list[Condition]) -> Array | None:
    """Returns the regions' outermost points, by projecting from afar. None if one is unbounded."""
    size, found = _size(system), [np.zeros((system.dimension, 0))]
    for part in (part for region in regions for part in alternatives(region)):
        if not any(any(surface.shape.slope) for surface in system.geometry.surfaces_of(part)):
            continue
        x = _AFAR * size * directions(system.dimension, 256)
        columns = np.arange(x.shape[1])
        for _ in range(_PROJECTIONS):
            distances = system.surface_distances(x).copy()
            surface = _deciding_surface(part, distances)
            if (gaps := distances[surface, columns].clip(0)).max() < 1e-6 * size:
                break
            slopes = system.surface_slopes(x)[surface, :, columns].T
            with np.errstate(all="ignore"):
                x = x - np.where(gaps > 0, gaps * slopes / np.linalg.norm(slopes, axis=0), 0)
        if not (np.abs(x) < _AFAR * size / 50).all():
            return None
        found.append(x)
    return np.hstack(found)


@once_per_geometry
def _free_points(system: System, points: Array) -> Array:
    """Returns those of the points that lie in no target and no wall."""
    return np.asarray(points[:, (system.region_levels(points) > 0).all(axis=0)])


def _surely_no_escape(system: System, rays: Array, radius: float) -> bool:
    """Returns True only where `_escape_of_variant` would go on to find that no walker escapes.

    It looks at the largest radius alone, which decides most problems. There, either every ray is in
    a target or a wall, or the force points clearly inward on one ray and far outward on none. The
    factors of 2 are a margin for rounding.
    """
    points, equations = _free_points(system, rays * radius), system.equations
    if not points.size:
        return True
    if equations.is_ito or equations.varying_diffusion or equations.is_correlated:
        force = system.drift(points) / system.diffusivity(points)
    else:
        force = system.force_over_kT(points)
    outward = (force * points).sum(axis=0)
    return bool(outward.max() < NO_RETURN / 2 and outward.min() < -2 * FADED_WORK)


def _escape_of_variant(system: System) -> OpenSpace:
    """Classifies one variant by its force far out along rays.

    If the force fades, walkers escape by chance in three dimensions or more. If it points outward
    and cannot carry them back in a circle, it drives them off.
    """
    equations, dimension = system.equations, system.dimension
    if equations.is_timed or equations.particles or not system.has_landscape:
        return OpenSpace()
    if system.profiles or system.functions or any(system.periods):
        return OpenSpace()
    rays, radii = directions(dimension, 64), _size(system) * _RADII
    if _surely_no_escape(system, rays, radii[-1]):
        return OpenSpace()
    points = (rays[:, :, None] * radii).reshape(dimension, -1)
    shape = (-1, rays.shape[1], len(radii))
    is_free = np.asarray((system.region_levels(points) > 0).all(axis=0)).reshape(shape[1:])
    free = is_free[:, -1]
    diffusion = system.diffusivity(points).reshape(shape)[:, free]
    if equations.rates:
        rates = system.rates(points).reshape(shape)[:, free].sum(axis=0)
        if not (rates[:, -1] * radii[-1] ** 2 < FADED_WORK * diffusion[:, :, -1].min(axis=0)).all():
            return OpenSpace()
    force = system.drift(points).reshape(shape)[:, free] / diffusion
    works = np.linalg.norm(force, axis=0) * radii
    if (works[:, -1] < FADED_WORK).all():
        is_constant = np.allclose(diffusion[..., -1], diffusion[..., -3], rtol=0.1, atol=0)
        if dimension < 3 or not is_constant or free.mean() < 0.05:
            return OpenSpace()
        if outermost_points(system, system.geometry.targets) is None:
            return OpenSpace()
        return OpenSpace(Leaving.BY_CHANCE, radii[9], radii[-1])
    outward = (force * rays[:, free, None]).sum(axis=0) * radii
    variation = np.abs(force - force[:, :1, -1:]).max(axis=(0, 1))
    is_uniform = variation < works[0, -1] / radii[-1] / 10
    cannot_circle = equations.potential is not None or dimension == 1 or is_uniform[-1]
    if not (outward[:, -1] > NO_RETURN).any() or not cannot_circle:
        return OpenSpace()

    if dimension == 1:
        is_settled = (outward * np.sign(outward[:, -1:]) > NO_RETURN).all(axis=0)
        is_settled &= not system.geometry.has_general_surfaces
    else:
        is_settled = is_uniform & (works > 2 * NO_RETURN).all(axis=0)
        outermost = outermost_points(system, system.geometry.targets) if is_uniform[-1] else None
        is_settled &= outermost is not None and radii > np.abs(outermost).sum(axis=0).max(initial=0)
    is_settled &= not equations.rates  # a sink may lie further on
    is_settled = np.logical_and.accumulate(is_settled[::-1])[::-1]
    if not is_settled[:-2].any():
        return OpenSpace(Leaving.DRIVEN, radii[2])
    first = int(is_settled.argmax())
    is_gradual = works[:, -1].max() / works[:, first].max() < (radii[-1] / radii[first]) ** 1.5
    return OpenSpace(Leaving.DRIVEN, radii[first], 4 * dimension**0.5 * radii[first], is_gradual)


def _least_driven(system: System) -> list[System]:
    """Returns the systems of the walkers that are least driven away, if walkers differ.

    Their parameters need not be among the variants, which hold only extreme and middle values. Near
    and far on two opposite rays, it takes the walkers with the weakest and the most inward force.
    """
    if not system.varied or system.equations.particles:
        return []
    ray, size = directions(system.dimension, 2)[:, :1], _BLOCK // system.dimension + 1
    blocks = np.split(np.arange(system.rows), range(size, system.rows, size))
    chosen = set()
    for sense, radius in itertools.product((-1, 1), _size(system.variants[0]) * _RADII[[2, -1]]):
        measures = []
        for rows in blocks:
            x = tagged(np.tile(sense * radius * ray, len(rows)), rows)
            force = np.asarray(system.drift(x) / system.diffusivity(x))
            measures.append([np.abs(force).sum(axis=0), sense * (force * ray).sum(axis=0)])
        chosen |= set(np.nan_to_num(np.hstack(measures), nan=np.inf).argmin(axis=1).tolist())
    owns = (
        {s: float(values[row]) for s, values in system.varied.items()} for row in sorted(chosen)
    )
    return [replace(system.variants[0], values=system.variants[0].values | own) for own in owns]


@once_per_system
@np.errstate(all="ignore")
def open_space(system: System) -> OpenSpace:
    """Returns whether and where walkers escape, in terms that hold for all the variants."""
    found = map(_escape_of_variant, [*system.variants, *_least_driven(system)])
    kinds, beyond, gone, is_gradual = zip(*found, strict=True)
    if len(set(kinds)) == 1:
        return OpenSpace(kinds[0], float(max(beyond)), float(max(gone)), all(is_gradual))
    if Leaving.DRIVEN not in kinds:
        return OpenSpace()
    return OpenSpace(Leaving.DRIVEN, float(max(own for own in beyond if own < np.inf)))
