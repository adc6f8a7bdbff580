"""Finds minimum-energy paths from the start's well to each target and to other wells.

This is the string method (E, Ren and Vanden-Eijnden, 2002): chains of points, called images, begin
with random detours and relax at right angles to their length. It may miss some paths. An array of
strings has the shape (axis, string, image).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import NEGLIGIBLE_PATH_HEIGHT, RIVAL_PATH_HEIGHT
from gpu_fpt._landscape.minima import find_initial_minimum
from gpu_fpt._landscape.scales import heights, survey
from gpu_fpt._numerics.descent import Constraints, descend, project
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System

_IMAGES, _FINE = 24, 16  # points on a string, and on each of its links when it is measured
_RELAXATIONS, _CONSTRAINED_STEPS = 18, 5
_MOST_TARGETS, _MIDPOINT_SEEDS = 8, 48


class MinimumEnergyPath(NamedTuple):
    """A relaxed string, with the energy along it."""

    goal: int  # the number of a target; the wells follow
    images: Array  # one a column
    points: Array  # many more along the same line, up to the first boundary
    heights: Array  # of the points, in kT above the start's well
    blocked_by: int  # a target that is not the goal, WALL, or OPEN

    @property
    def top(self) -> float:
        """Returns the height of the path's barrier."""
        return float(self.heights.max())


def _on_targets(system: System, targets: Array) -> Constraints:
    """Returns the constraint that each point lies on the surface of its own target."""

    def constraints(x: Array) -> tuple[Array, Array]:
        columns, distances = np.arange(x.shape[1]), system.surface_distances(x)
        own = system.evaluate("regions", distances)[targets, columns]
        surface = np.nan_to_num(np.abs(distances - own), nan=np.inf).argmin(axis=0)
        slopes = system.surface_slopes(x)[surface, :, columns].T
        return own[None], (slopes / norm(slopes, axis=0))[None]

    return constraints


def _on_ridges(system: System, tangents: Array, shift: Array) -> Constraints:
    """Returns the constraint that the force is normal to the tangent. Its minimum is a saddle."""

    def constraints(x: Array) -> tuple[Array, Array]:
        sides = np.hstack([x + shift * tangents, x - shift * tangents])
        ahead, behind = np.split(system.force_over_kT(sides), 2, 1)
        residuals = ((ahead + behind) / 2 * tangents).sum(axis=0)
        return residuals[None], ((ahead - behind) / (2 * shift))[None]

    return constraints


def _reparametrised(strings: Array, count: int) -> Array:
    """Returns the same strings with `count` evenly spaced images each."""
    lengths = norm(np.diff(strings), axis=0) + 1e-300
    arcs = np.pad(np.cumsum(lengths, axis=1), ((0, 0), (1, 0)))
    places = np.array([np.interp(np.linspace(0, s[-1], count), s, np.arange(len(s))) for s in arcs])
    low, rows = np.minimum(places.astype(int), strings.shape[2] - 2), np.arange(len(arcs))[:, None]
    return np.asarray(strings[:, rows, low] + (places - low) * np.diff(strings)[:, rows, low])


def _relax(system: System, strings: Array, goals: Array) -> Array:
    """Takes one step of the string method: a descent, and then an even spacing of the images.

    Images move up to a link's length downhill. Those on a crest keep to its ridge, and the last
    image keeps to its target or stays in its well. The tip of a hairpin does not count as a crest.
    """
    to_target, links = goals < len(system.target_names), np.diff(strings)
    spacing = np.repeat(norm(links, axis=0).mean(axis=1), _IMAGES)
    x = strings.reshape(len(strings), -1)
    force = system.force_over_kT(x).reshape(strings.shape)
    climbs = ((force[..., 1:] + force[..., :-1]) * links).sum(axis=0) < 0
    is_straight = (links[..., 1:] * links[..., :-1]).sum(axis=0) > 0
    crests = np.flatnonzero(np.pad(climbs[:, :-1] & ~climbs[:, 1:] & is_straight, ((0, 0), (1, 1))))
    tangents = x[:, crests + 1] - x[:, crests - 1]
    on_ridge = _on_ridges(system, tangents / norm(tangents, axis=0), spacing[crests] / 20)
    on_target = _on_targets(system, goals[to_target])
    held = np.append(crests, (np.flatnonzero(to_target) + 1) * _IMAGES - 1)

    def constraints(y: Array) -> tuple[Array, Array]:
        groups = zip((on_ridge, on_target), np.split(y, [len(crests)], 1), strict=True)
        residuals, gradients = zip(*(own(part) for own, part in groups if part.size), strict=True)
        return np.hstack(residuals), np.dstack(gradients)

    moved = descend(system, x, spacing / 4, 4).copy()
    if held.size:
        placed = project(constraints, x[:, held], spacing[held] / 2, 2)
        moved[:, held] = descend(system, placed, spacing[held] / 3, _CONSTRAINED_STEPS, constraints)
    moved = moved.reshape(strings.shape)
    moved[:, :, 0], moved[:, ~to_target, -1] = strings[:, :, 0], strings[:, ~to_target, -1]
    return _reparametrised(moved, _IMAGES)


def _midpoints(system: System, begin: Array, end: Array, random: np.random.Generator) -> Array:
    """Returns points on the plane half-way to `end`: its distinct minima, then a few others."""
    chord, middle = (end - begin)[:, None], (begin + end)[:, None] / 2
    length, count = float(norm(chord)), _MIDPOINT_SEEDS
    if system.dimension == 1:
        return np.asarray(middle)
    scatter = random.normal(size=(system.dimension, count)) * np.geomspace(0.15, 1.5, count)
    scatter -= chord * (chord.T @ scatter) / length**2
    x = middle + length * np.hstack([1e-3 * scatter[:, :1], scatter, -scatter])
    plane = np.zeros((1, x.shape[1])), np.broadcast_to(chord, (1, *x.shape))
    minima = descend(system, x, length / 2, 40, lambda _: plane)
    kept = [0]
    for seed in np.argsort(heights(system, begin, minima)):
        if norm(minima[:, kept] - minima[:, [seed]], axis=0).min() > length / 10:
            kept.append(int(seed))
    return np.hstack([minima[:, kept], x[:, count // 2 :: count // 3]])


def _end_points(system: System, wells: Sequence[Array], goal: int, x: Array) -> Array:
    """Returns the point of the goal that is nearest to each column of `x`, or NaN if none is."""
    if (well := goal - len(system.target_names)) >= 0:
        return np.broadcast_to(wells[well][:, None], x.shape)
    on_target = _on_targets(system, np.full(x.shape[1], goal))
    x = project(on_target, x, np.inf, 12)
    return np.where(np.abs(on_target(x)[0]) < 1e-3 * survey(system).length, x, np.nan)


def _first_strings(system: System, wells: Sequence[Array], tries: int) -> tuple[Array, Array]:
    """Returns strings of three images, which are a start, a midpoint and an end, and their goals.

    Wells serve as midpoints too, since a well may be the entrance to a channel.
    """
    random, length = np.random.default_rng(3), survey(system).length
    begin, count = find_initial_minimum(system), len(system.target_names)
    nearest = np.argsort(system.region_distances(begin[:, None])[:-1, 0])[:_MOST_TARGETS]
    strings, goals = [np.zeros((system.dimension, 0, 3))], []
    for goal in [*nearest.tolist(), *range(count, count + len(wells))]:
        nudged = begin[:, None] + 1e-4 * length * random.normal(size=(len(begin), 1))
        end = _end_points(system, wells, goal, nudged)[:, 0]
        if not norm(end - begin) > 1e-3 * length:
            continue
        middles = _midpoints(system, begin, end, random)[:, :tries]
        if goal < count and system.dimension > 1:
            middles = np.column_stack([middles, *wells[: tries // 3]])
        ends = _end_points(system, wells, goal, middles)
        corners = np.stack(np.broadcast_arrays(begin[:, None], middles, ends), axis=2)
        strings.append(corners[:, np.isfinite(corners).all(axis=(0, 2))])
        goals += [goal] * strings[-1].shape[1]
    return np.hstack(strings), np.array(goals, int)


def _as_path(system: System, images: Array, goal: int) -> MinimumEnergyPath:
    """Measures the energy along one string, up to its goal, and finds what blocks it."""
    for _ in range(2):
        check_time()
        points = _reparametrised(images[:, None], (_IMAGES - 1) * _FINE + 1)[:, 0]
        ends = cut(system, points[:, :-1], np.diff(points)).end
        met = np.flatnonzero(ends != OPEN)
        if not met.size or ends[met[0]] != goal or met[0] > points.shape[1] // 4:
            break
        # A force that turns can throw a string far past its goal, leaving few points before it.
        images = _reparametrised(points[:, None, : met[0] + 2], _IMAGES)[:, 0]
    blocked_by = int(ends[met[0]]) if met.size and ends[met[0]] != goal else OPEN
    if met.size and blocked_by == OPEN:
        points, images = points[:, : met[0] + 1], images[:, : met[0] // _FINE + 1]
    if system.equations.potential is not None:
        energy = heights(system, find_initial_minimum(system), points)
    else:
        force = system.force_over_kT(points)
        work = ((force[:, 1:] + force[:, :-1]) * np.diff(points)).sum(axis=0) / 2
        energy = np.append(0, -np.cumsum(work))
    return MinimumEnergyPath(goal, images, points, energy, blocked_by)


def _best(system: System, strings: Array, goals: Array, margin: float) -> list[int]:
    """Returns the numbers of the strings to keep.

    Each goal keeps its lowest string, a clear one before a blocked one. It also keeps the clear
    strings that are within `margin` kT of that and run apart from those already kept.
    """
    paths = [_as_path(system, strings[:, s], int(goal)) for s, goal in enumerate(goals)]
    finite = [s for s, path in enumerate(paths) if np.isfinite(path.top)]
    kept: list[int] = []
    for s in sorted(finite, key=lambda s: (paths[s].blocked_by != OPEN, paths[s].top)):
        rivals = [r for r in kept if goals[r] == goals[s]]
        size = norm(np.diff(strings[:, s]), axis=0).sum()
        is_new = all(norm(strings[:, r] - strings[:, s], axis=0).max() > size / 10 for r in rivals)
        is_clear = paths[s].blocked_by == OPEN
        if not rivals or (is_new and is_clear and paths[s].top < paths[rivals[0]].top + margin):
            kept.append(s)
    return kept


@np.errstate(all="ignore")
def find_paths(system: System, wells: Sequence[Array], tries: int) -> list[MinimumEnergyPath]:
    """Returns the paths that matter, those to targets first, from `tries` strings for each goal."""
    strings, goals = _first_strings(system, wells, tries)
    if not goals.size:
        return []
    strings = _reparametrised(strings, _IMAGES)
    for margin in (4 * RIVAL_PATH_HEIGHT, RIVAL_PATH_HEIGHT) if system.dimension > 1 else ():
        for _ in range(_RELAXATIONS if tries > 3 else _RELAXATIONS // 2):
            strings = _relax(system, strings, goals)
        if not (kept := _best(system, strings, goals, margin)):
            return []
        strings, goals = strings[:, kept], goals[kept]
    kept = _best(system, strings, goals, RIVAL_PATH_HEIGHT)
    paths = [_as_path(system, strings[:, s], int(goals[s])) for s in kept]
    count = len(system.target_names)
    to_targets = [path for path in paths if path.goal < count and path.blocked_by == OPEN]
    to_wells = [path for path in paths if path.goal >= count and path.blocked_by in (OPEN, WALL)]
    highest = min((path.top for path in to_targets), default=np.inf) + NEGLIGIBLE_PATH_HEIGHT
    return [path for path in to_targets if path.top < highest] + to_wells
