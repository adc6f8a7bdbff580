"""Low ways from the start's well to each target and to other wells. It may miss some.

Strings of points, bent at random, relax across their length (E, Ren and Vanden-Eijnden, 2002).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.minima import find_initial_minimum
from gpu_fpt._landscape.scales import heights, survey
from gpu_fpt._numerics.descent import Surfaces, onto, projected_descent
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System

_IMAGES, _FINE = 24, 16  # points on a string, and on each of its links when it is measured
_RELAXATIONS, _SLIDES = 18, 5
_MOST_TARGETS, _SCOUTS = 8, 48
_RIVAL = 6.0  # in kT: a higher way to the same place carries too few walkers to matter
_NEGLIGIBLE = 24.0  # above the lowest way to any target


class MinimumEnergyPath(NamedTuple):
    goal: int  # the number of a target; the wells follow
    images: Array  # one a column
    points: Array  # many more along the same line, up to the first boundary
    heights: Array  # of the points, above the start's well
    blocked_by: int  # a target that is not the goal, WALL, or OPEN

    @property
    def top(self) -> float:
        return float(self.heights.max())


def _target_surfaces(system: System, targets: Array) -> Surfaces:
    def surfaces(x: Array) -> tuple[Array, Array]:
        columns, distances = np.arange(x.shape[1]), system.evaluate("distances", x, x)
        own = system.evaluate("regions", distances)[targets, columns]
        surface = np.nan_to_num(np.abs(distances - own), nan=np.inf).argmin(axis=0)
        slopes = system.evaluate("slopes", x, x).reshape(-1, *x.shape)[surface, :, columns].T
        return own[None], (slopes / np.linalg.norm(slopes, axis=0))[None]

    return surfaces


def _evened(strings: Array, count: int) -> Array:
    """By coordinate, string and image, with `count` evenly spaced images."""
    lengths = np.linalg.norm(np.diff(strings), axis=0) + 1e-300
    marks = np.pad(np.cumsum(lengths, axis=1), ((0, 0), (1, 0)))
    places = np.array(
        [np.interp(np.linspace(0, m[-1], count), m, np.arange(len(m))) for m in marks]
    )
    low, rows = np.minimum(places.astype(int), strings.shape[2] - 2), np.arange(len(marks))[:, None]
    return np.asarray(strings[:, rows, low] + (places - low) * np.diff(strings)[:, rows, low])


def _ridges(system: System, tangents: Array, shift: Array) -> Surfaces:
    """Where the force has no part along the tangent. The lowest point there is a saddle."""

    def surfaces(x: Array) -> tuple[Array, Array]:
        ahead, behind = np.split(
            system.force_over_kT(np.hstack([x + shift * tangents, x - shift * tangents])), 2, 1
        )
        return ((ahead + behind) / 2 * tangents).sum(axis=0)[None], (
            (ahead - behind) / (2 * shift)
        )[None]

    return surfaces


def _relax(system: System, strings: Array, goals: Array) -> Array:
    """Images run a link's length downhill, but crests slide along their ridges, and the last image
    on its target. Then they are spread out again."""
    to_target, links = goals < len(system.target_names), np.diff(strings)
    spacing = np.repeat(np.linalg.norm(links, axis=0).mean(axis=1), _IMAGES)
    x, force_over_kT = (
        strings.reshape(len(strings), -1),
        system.force_over_kT(strings.reshape(len(strings), -1)).reshape(strings.shape),
    )
    climbs = ((force_over_kT[..., 1:] + force_over_kT[..., :-1]) * links).sum(axis=0) < 0
    is_straight = (links[..., 1:] * links[..., :-1]).sum(
        axis=0
    ) > 0  # the tip of a hairpin is no crest
    crests = np.flatnonzero(np.pad(climbs[:, :-1] & ~climbs[:, 1:] & is_straight, ((0, 0), (1, 1))))
    tangents = x[:, crests + 1] - x[:, crests - 1]
    ridges = _ridges(system, tangents / np.linalg.norm(tangents, axis=0), spacing[crests] / 20)
    ends, on_target = (
        (np.flatnonzero(to_target) + 1) * _IMAGES - 1,
        _target_surfaces(system, goals[to_target]),
    )

    moved = projected_descent(system, x, None, spacing / 4, 4).copy()
    held = np.append(crests, ends)

    def surfaces(y: Array) -> tuple[Array, Array]:
        parts = [
            own(part)
            for own, part in zip((ridges, on_target), np.split(y, [len(crests)], 1), strict=True)
            if part.size
        ]
        return np.hstack([off for off, _ in parts]), np.dstack([slopes for _, slopes in parts])

    if held.size:
        moved[:, held] = projected_descent(
            system,
            onto(surfaces, x[:, held], spacing[held] / 2, 2),
            surfaces,
            spacing[held] / 3,
            _SLIDES,
        )
    moved = moved.reshape(strings.shape)
    moved[:, :, 0], moved[:, ~to_target, -1] = strings[:, :, 0], strings[:, ~to_target, -1]
    return _evened(moved, _IMAGES)


def _gates(
    system: System, initial_minimum: Array, end: Array, count: int, random: np.random.Generator
) -> Array:
    """Points half-way, in columns: the bottoms of the different channels there, then any others."""
    way, middle = (end - initial_minimum)[:, None], (initial_minimum + end)[:, None] / 2
    length = float(np.linalg.norm(way))
    if system.dimension == 1:
        return np.asarray(middle)
    scatter = random.normal(size=(system.dimension, _SCOUTS)) * np.geomspace(0.15, 1.5, _SCOUTS)
    scatter -= way * (way.T @ scatter) / length**2
    x = middle + length * np.hstack([1e-3 * scatter[:, :1], scatter, -scatter])
    plane = np.zeros((1, x.shape[1])), np.broadcast_to(way, (1, *x.shape))
    bottoms = projected_descent(system, x, lambda _: plane, length / 2, 40)
    kept = [0]
    for scout in np.argsort(heights(system, initial_minimum, bottoms)):
        if np.linalg.norm(bottoms[:, kept] - bottoms[:, [scout]], axis=0).min() > length / 10:
            kept.append(int(scout))
    return np.hstack([bottoms[:, kept], x[:, _SCOUTS // 2 :: _SCOUTS // 3]])[:, :count]


def _guesses(
    system: System, initial_minimum: Array, wells: Sequence[Array], tries: int
) -> tuple[Array, Array]:
    """Strings by their corners, and the goal of each."""
    random, count, length = (
        np.random.default_rng(3),
        len(system.target_names),
        survey(system).length,
    )
    nearest = np.argsort(system.region_distances(initial_minimum[:, None])[:-1, 0])[
        :_MOST_TARGETS
    ].tolist()
    strings, goals = [np.zeros((system.dimension, 0, 3))], []
    for goal in [*nearest, *range(count, count + len(wells))]:

        def ends_from(x: Array, goal: int = goal) -> Array:
            """NaN where none is found."""
            if goal >= count:
                return np.broadcast_to(wells[goal - count][:, None], x.shape)
            surfaces = _target_surfaces(system, np.full(x.shape[1], goal))
            x = onto(surfaces, x, np.inf, 12)
            return np.where(np.abs(surfaces(x)[0]) < 1e-3 * length, x, np.nan)

        end = ends_from(
            initial_minimum[:, None] + 1e-4 * length * random.normal(size=(len(initial_minimum), 1))
        )[:, 0]
        if not np.linalg.norm(end - initial_minimum) > 1e-3 * length:
            continue
        middles = _gates(system, initial_minimum, end, tries, random)
        if goal < count and system.dimension > 1:  # a well may be the gate to a channel
            middles = np.column_stack([middles, *wells[: tries // 3]])
        corners = np.stack(
            np.broadcast_arrays(initial_minimum[:, None], middles, ends_from(middles)), axis=2
        )
        strings.append(corners[:, np.isfinite(corners).all(axis=(0, 2))])
        goals += [goal] * strings[-1].shape[1]
    return np.hstack(strings), np.array(goals, int)


def _measured(
    system: System, initial_minimum: Array, images: Array, goal: int
) -> MinimumEnergyPath:
    points = _evened(images[:, None], (_IMAGES - 1) * _FINE + 1)[:, 0]
    ends = cut(system, points[:, :-1], np.diff(points)).end
    met = np.flatnonzero(ends != OPEN)
    blocked_by = int(ends[met[0]]) if met.size and ends[met[0]] != goal else OPEN
    if met.size and blocked_by == OPEN:
        points = points[:, : met[0] + 1]
        images = images[:, : met[0] // _FINE + 1]
    if system.equations.potential is not None:
        return MinimumEnergyPath(
            goal, images, points, heights(system, initial_minimum, points), blocked_by
        )
    force_over_kT = system.force_over_kT(points)
    work = (
        np.cumsum(((force_over_kT[:, 1:] + force_over_kT[:, :-1]) * np.diff(points)).sum(axis=0))
        / -2
    )
    return MinimumEnergyPath(goal, images, points, np.append(0, work), blocked_by)


def _best(
    system: System, initial_minimum: Array, strings: Array, goals: Array, margin: float
) -> list[int]:
    """The strings that matter, and differ. A clear one wins over one that is blocked."""
    paths = [
        _measured(system, initial_minimum, strings[:, s], int(goal)) for s, goal in enumerate(goals)
    ]
    order = sorted(
        (s for s, path in enumerate(paths) if np.isfinite(path.top)),
        key=lambda s: (paths[s].blocked_by != OPEN, paths[s].top),
    )
    kept: list[int] = []
    for s in order:
        rivals = [r for r in kept if goals[r] == goals[s]]
        size = np.linalg.norm(np.diff(strings[:, s]), axis=0).sum()
        if not rivals or (
            paths[s].blocked_by == OPEN
            and paths[s].top < paths[rivals[0]].top + margin
            and all(
                np.linalg.norm(strings[:, r] - strings[:, s], axis=0).max() > size / 10
                for r in rivals
            )
        ):
            kept.append(s)
    return kept


def find_paths(system: System, wells: Sequence[Array], tries: int) -> list[MinimumEnergyPath]:
    """`tries` strings are relaxed for each target and well."""
    with np.errstate(all="ignore"):
        initial_minimum = find_initial_minimum(system)
        strings, goals = _guesses(system, initial_minimum, wells, tries)
        if not goals.size:
            return []
        strings = _evened(strings, _IMAGES)
        for margin in (4 * _RIVAL, _RIVAL) if system.dimension > 1 else ():
            for _ in range(_RELAXATIONS if tries > 3 else _RELAXATIONS // 2):
                strings = _relax(system, strings, goals)
            if not (kept := _best(system, initial_minimum, strings, goals, margin)):
                return []
            strings, goals = strings[:, kept], goals[kept]
        kept = _best(system, initial_minimum, strings, goals, _RIVAL)
        paths = [_measured(system, initial_minimum, strings[:, s], int(goals[s])) for s in kept]
    count = len(system.target_names)
    tops = [path.top for path in paths if path.goal < count and path.blocked_by == OPEN]
    highest = min(tops, default=np.inf) + _NEGLIGIBLE
    to_wells = [r for r in paths if r.goal >= count and r.blocked_by in (OPEN, WALL)]
    return [
        r for r in paths if r.goal < count and r.blocked_by == OPEN and r.top < highest
    ] + to_wells
