"""Where boundaries cut a grid: the ends and arms of its links, and the cells at slanted walls.

A cell that a slanted wall cuts keeps the open part of its volume and of its faces, even if its node
lies in the wall. Where a wall is too thin or too rough for that, it is a staircase.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.crossing import OPEN, WALL, Cut, cut
from gpu_fpt._system.system import System

_LEAST_VOLUME = 1e-4  # of a cell; a smaller sliver would only make the equations stiff
_STEEPEST = 3.0  # in kT over a cell. A wall's inside may hold anything, so steeper is not entered.
_BLOCK = 1 << 16


class CutCells(NamedTuple):
    """One row a link and one column a site."""

    ends: Array
    reach: Array  # how far the link runs
    arms: Array  # how far the cell does
    apertures: Array | float = 1.0
    volumes: Array | float = 1.0
    measured: Array | float = 1.0  # the open share of each side, as this cell alone sees it
    is_flush: Array | bool = True  # whether the cell ends at the wall that a link ends at


def _strides(x: Array, link: int, lengths: Array) -> Array:
    stride = np.zeros_like(x)
    stride[link // 2] = (2 * (link % 2) - 1) * lengths
    return stride


def _cut_links(system: System, x: Array, lengths: Array, slanted: bool = True) -> Cut:
    regions = slice(None if system.geometry.wall_surfaces else -1)
    ends = np.full(lengths.shape, OPEN, np.int16)
    found = Cut(np.ones(lengths.shape), ends, np.ones(lengths.shape), np.zeros_like(ends))
    for first in range(0, x.shape[1], _BLOCK):
        block = slice(first, first + _BLOCK)
        clearance = system.evaluate("clearance", x[:, block])[regions].min(axis=0)
        for link, length in enumerate(lengths):
            near = first + np.flatnonzero(clearance < 1.05 * length[block])
            own = cut(system, x[:, near], _strides(x[:, near], link, length[near]), slanted=slanted)
            for field, values in zip(found, own, strict=True):
                field[link, near] = values
    return found


def _arms(found: Cut, lengths: Array) -> Array:
    return np.asarray(found.arm * lengths * np.where(found.end == WALL, 1, 0.5))


def _open_share(levels: Array, weights: list[Array]) -> Array:
    """Of a box, from the levels on a grid in it. `weights` are its parts along each axis."""
    corners = [
        levels[tuple(slice(1, None) if up else slice(-1) for up in corner)]
        for corner in itertools.product((0, 1), repeat=len(weights))
    ]
    shares = sum(np.maximum(c, 0) for c in corners) / (sum(np.abs(c) for c in corners) + 1e-300)
    for weight in weights:
        shares = np.einsum("p...n,pn->...n", shares, weight)
    return np.asarray(shares)


def _measure(system: System, x: Array, arms: Array) -> tuple[Array, Array, Array]:
    """The open share of each cell and of its faces, and whether one plain surface cuts it."""
    dimension, steps = len(x), np.linspace(0, 1, 3 if len(x) == 2 else 2)[1:, None]
    offsets = [
        np.vstack([-steps[::-1] * arms[2 * a], 0 * x[:1], steps * arms[2 * a + 1]])
        for a in range(dimension)
    ]
    places = np.indices((len(offsets[0]),) * dimension)
    shape = places.shape[1:] + x.shape[1:]
    points = np.array([x[a] + offsets[a][places[a]] for a in range(dimension)])
    points = points.reshape(dimension, -1)
    steepness = system.evaluate("steepness", points, points).clip(1e-300)
    faces = system.evaluate("levels", points, points) / steepness
    for number, face in enumerate(system.geometry.surfaces):
        if face.shape.level in system.geometry.masks:  # flat away from its edge, so no distance
            faces[number] = system.evaluate("levels", points, points)[number] * system.bin_width
    regions = system.evaluate("regions", faces)
    size = arms.max(axis=0)
    # A target that lies on a wall is no wall.
    levels = (
        np.fmax(regions[-1], -regions[:-1].min(axis=0)).reshape(shape).clip(-4 * size, 4 * size)
    )
    weights = [np.diff(o, axis=0) / (o[-1] - o[0] + 1e-300) for o in offsets]
    apertures = [
        _open_share(levels.take(end, axis), weights[:axis] + weights[axis + 1 :])
        for axis in range(dimension)
        for end in (0, -1)
    ]
    plain = np.isfinite(levels).reshape(-1, x.shape[1]).all(axis=0)
    for axis in range(dimension):
        turns = np.diff((levels > -1e-9 * size).astype(np.int8), axis=axis).reshape(-1, x.shape[1])
        plain &= ~((turns > 0).any(axis=0) & (turns < 0).any(axis=0))
    return _open_share(levels, weights), np.array(apertures), plain


def _is_gentle(system: System, x: Array, lengths: Array) -> Array:
    tilt = np.abs(system.force_over_kT(x)) * np.maximum(lengths[0::2], lengths[1::2])
    return np.asarray((tilt < _STEEPEST).all(axis=0) & (system.diffusivity(x) > 0).all(axis=0))


def _is_exposed(system: System, points: Array, targets: Array, step: Array) -> Array:
    """Whether a target, at points of it inside a wall, also reaches the wall's surface nearby."""
    depth = -system.region_distances(points)[-1]
    shifts = 1e-3 * step * np.eye(len(points))[:, :, None]
    normal = np.array(
        [
            system.region_levels(points + s)[-1] - system.region_levels(points - s)[-1]
            for s in shifts
        ]
    )
    surface = points + normal * depth / np.linalg.norm(normal, axis=0)
    gap = system.region_distances(surface)[targets, np.arange(len(targets))]
    return np.asarray((depth <= 1e-9 * step) | (gap < 0.9 * depth))


def cut_cells(
    system: System, x: Array, lengths: Array, neighbours: Array, rough: Array
) -> CutCells:
    """`neighbours` are columns of `x`, or -1. A `rough` site may have a thin layer beside it."""
    hard = _cut_links(system, x, lengths)
    depth = -system.region_distances(x)[-1] / lengths.min(axis=0)
    buried = ~(depth <= 1e-9) & (system.region_levels(x)[-1] < 0)
    stepped = (hard.end == WALL) & ~buried
    hard.end[:, buried] = WALL
    reach = np.maximum(np.where(hard.end == WALL, hard.fraction, hard.arm), 1e-9) * lengths
    cells = CutCells(hard.end, reach, _arms(hard, lengths))
    if not system.geometry.has_slanted_walls:
        return cells

    beside = stepped.any(axis=0)
    beside[neighbours[stepped & (neighbours >= 0)]] = True
    own = np.flatnonzero(beside)
    soft = _cut_links(system, x[:, own], lengths[:, own], slanted=False)
    volumes, apertures, plain = _measure(system, x[:, own], _arms(soft, lengths[:, own]))
    plain &= (
        (volumes > _LEAST_VOLUME) & ~rough[own] & _is_gentle(system, x[:, own], lengths[:, own])
    )
    plain &= system.upright_walls(system.evaluate("levels", x[:, own], x[:, own])) > 0
    is_plain, touches = np.zeros(x.shape[1] + 1, bool), np.append(depth > -1e-9, False)
    is_plain[own[plain]] = True
    own, soft = own[plain], Cut(*(field[:, plain] for field in soft))

    # A link between two nodes that are both clear of a wall it crosses stays shut.
    there, shut = neighbours[:, own], hard.end[:, own] == WALL
    opens = shut & (soft.end == OPEN) & is_plain[there] & (touches[own] | touches[there])
    opens |= shut & (soft.end == WALL)
    for link, (ends, share) in enumerate(zip(soft.end, soft.fraction, strict=True)):
        which = np.flatnonzero(shut[link] & (ends >= 0))
        origin, length = x[:, own[which]], lengths[link, own[which]]
        contact = origin + _strides(origin, link, length * share[which])
        opens[link, which] = _is_exposed(system, contact, ends[which], length)
    cells.ends[:, own] = np.where(opens, soft.end, hard.end[:, own])
    # The open share of the volume stands for where the wall lies.
    cells.reach[:, own] = np.maximum(soft.arm, 1e-9) * lengths[:, own]
    cells.arms[:, own] = _arms(soft, lengths[:, own])
    walled = (cells.ends[:, own] == WALL) & (soft.end != WALL)
    cells.reach[:, own] /= np.where(walled, 2, 1)
    # A link that ends in a wall opens nothing, so its way back is shut too.
    back = np.arange(len(lengths))[:, None] ^ 1
    one_way = (cells.ends == OPEN) & (neighbours >= 0) & (cells.ends[back, neighbours] == WALL)
    cells.ends[one_way & ~(touches[:-1] & ~is_plain[:-1] & ~buried)] = WALL

    all_apertures, all_volumes = np.ones(lengths.shape), np.ones(x.shape[1])
    all_apertures[:, own], all_volumes[own] = apertures[:, plain], volumes[plain]
    facing = np.where((cells.ends == OPEN) & (neighbours >= 0), all_apertures[back, neighbours], 1)
    is_flush = np.ones(lengths.shape, bool)
    is_flush[:, own] = soft.end == WALL
    shared = np.minimum(all_apertures, facing)
    return CutCells(*cells[:3], shared, all_volumes, all_apertures, is_flush)


def credits(system: System, x: Array, link: int, reach: Array, arms: Array) -> Array:
    """For links that end in a target: each target's share of the cell's face, one row a target.

    A link that runs along the edge between two targets would otherwise give all to the first.
    """
    others = [axis for axis in range(len(x)) if axis != link // 2]
    shares = np.zeros((len(system.target_names), x.shape[1]))
    for sides in itertools.product((0, 1), repeat=len(others)):
        beside = [2 * axis + side for axis, side in zip(others, sides, strict=True)]
        shift = sum(_strides(x, other, 1e-4 * arms[other]) for other in beside)
        ends = cut(system, x + shift, _strides(x, link, 1.01 * reach)).end
        hit = np.flatnonzero(ends >= 0)
        shares[ends[hit], hit] += reduce(np.multiply, arms[beside])[hit]
    return np.asarray(shares / shares.sum(axis=0))
