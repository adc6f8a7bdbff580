"""Finds where boundaries cut a grid's links and cells.

A cell that a slanted wall cuts keeps the open part of its volume and of its sides, even if its node
lies in the wall. Where a wall is too thin or too rough for that, it is a staircase.
"""

import itertools
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._solve.discretisation.hidden_targets import has_hidden_target
from gpu_fpt._system.crossing import OPEN, WALL, Cut, cut
from gpu_fpt._system.system import System

_LEAST_VOLUME = 1e-4  # of a cell; a smaller sliver would only make the equations stiff
_STEEPEST = 3.0  # in kT over a cell. A wall's inside may hold anything, so steeper is not entered.
_GRAZING = 0.1  # the slope of a line to a wall
_BLOCK = 1 << 14
_MEASURED_AT_ONCE = 2048  # cells, whose samples then fit in the processor's cache


class CutCells(NamedTuple):
    """Holds the geometry of the cells, with one row a link and one column a site."""

    ends: Array
    reach: Array  # how far the link runs
    arms: Array  # how far the cell does
    apertures: Array | float = 1.0
    volumes: Array | float = 1.0
    measured: Array | float = 1.0  # the open fraction of each side, as this cell alone sees it
    is_flush: Array | bool = True  # whether the cell ends at the wall that a link ends at

    @property
    def widths(self) -> Array:
        """The width of each cell along each axis."""
        return np.asarray(self.arms[0::2] + self.arms[1::2])


def _strides(x: Array, link: int, lengths: Array) -> Array:
    """Returns the displacement along one link from each point, as columns."""
    stride = np.zeros_like(x)
    stride[link // 2] = (2 * (link % 2) - 1) * lengths
    return stride


def displacements(dimension: int, links: Array, sites: Array, lengths: Array) -> Array:
    """Returns the displacement along each of these links from its site, as columns."""
    ways = np.zeros((dimension, len(links)))
    ways[links // 2, np.arange(len(links))] = (2 * (links % 2) - 1) * lengths[links, sites]
    return ways


def _cut_links(system: System, x: Array, lengths: Array, slanted: bool = True) -> Cut:
    """Finds the first boundary on each link. Only links that are near one are tested."""
    regions = slice(None if system.geometry.wall_surfaces else -1)
    ends = np.full(lengths.shape, OPEN, np.int16)
    found = Cut(np.ones(lengths.shape), ends, np.ones(lengths.shape), np.zeros_like(ends))
    for first in range(0, x.shape[1], _BLOCK):
        block = slice(first, first + _BLOCK)
        clearance = system.evaluate("clearance", x[:, block])[regions].min(axis=0)
        check_time()
        links, near = np.nonzero(clearance < 1.05 * lengths[:, block])
        near += first
        strides = displacements(len(x), links, near, lengths)
        crossing = cut(system, x[:, near], strides, slanted=slanted)
        for field, values in zip(found, crossing, strict=True):
            field[links, near] = values
    return found


def is_regular(system: System, x: Array) -> Array:
    """Marks the points at which the fields are finite, and D is positive."""
    field = system.energy(x)[None] if system.has_potential else system.drift(x)
    return np.asarray((np.isfinite(field) & (system.diffusivity(x) > 0)).all(axis=0))


def _reaches_a_node_on_a_wall(system: System, x: Array, found: Cut, there: Array) -> Array:
    """Marks the links that end at a node on a wall along the axes, where the fields are regular.

    If such a link is opened, that node has a half cell of its own. Otherwise the cell before it
    extends to the wall. `there` has the site at the far end of each link, or -1.
    """
    links = np.arange(len(there))[:, None]
    opens = (found.end == WALL) & (found.arm > 1 - 1e-9) & (there >= 0)
    opens &= (found.end[links ^ 1, there] == OPEN) & (found.end[links, there] == WALL)
    opens[opens] = is_regular(system, x[:, there[opens]])
    return np.asarray(opens)


def _has_start_on_a_wall(system: System, lengths: Array) -> bool:
    """Decides whether a start lies on a wall, so that the nodes on walls are needed."""
    return bool(system.region_distances(system.starts.T)[-1].min() < 1e-9 * lengths.max())


def _arms(found: Cut, lengths: Array) -> Array:
    """Returns how far each cell extends along each link: up to a wall, or else half-way."""
    return np.asarray(found.arm * lengths * np.where(found.end == WALL, 1, 0.5))


def _open_fraction(levels: Array, weights: list[Array]) -> Array:
    """Returns the fraction of a box in which a level set, given on a small grid, is positive.

    `weights` has, for each axis, the fraction of the box that each step of that grid spans.
    """
    halves = itertools.product((slice(-1), slice(1, None)), repeat=len(weights))
    corners = [levels[half] for half in halves]
    parts = sum(np.maximum(c, 0) for c in corners) / (sum(np.abs(c) for c in corners) + 1e-300)
    for weight in weights:
        parts = np.einsum("p...n,pn->...n", parts, weight)
    return np.asarray(parts)


def _measure(system: System, x: Array, arms: Array) -> tuple[Array, Array, Array]:
    """Returns each cell's open volume and open sides, and whether one plain surface cuts it.

    A target that lies on a wall does not count as wall, unless it is hidden in it.
    """
    check_time()
    dimension, steps = len(x), np.linspace(0, 1, 3 if len(x) == 2 else 2)[1:, None]
    lows, highs = -steps[::-1] * arms[0::2, None], steps * arms[1::2, None]
    offsets = np.concatenate([lows, 0 * x[:, None], highs], axis=1)  # by axis, sample and site
    shape = (len(offsets[0]),) * dimension + x.shape[1:]
    points = np.empty((dimension, *shape))
    for axis in range(dimension):
        np.moveaxis(points[axis], axis, -2)[:] = x[axis] + offsets[axis]
    points = points.reshape(dimension, -1)
    steepness = system.evaluate("steepness", points, points).clip(1e-300)
    surface_levels = system.evaluate("levels", points, points)
    distances = surface_levels / steepness
    for number, surface in enumerate(system.geometry.surfaces):
        if surface.shape.level in system.geometry.masks:  # flat away from its edge, so no distance
            distances[number] = surface_levels[number] * system.bin_width
    regions = system.evaluate("regions", distances)
    size = arms.max(axis=0)
    levels = np.fmax(regions[-1], -regions[:-1].min(axis=0))
    raised = np.flatnonzero((regions[-1] < 0) & (levels > regions[-1]))
    hidden = raised[has_hidden_target(system, points[:, raised])]
    levels[hidden] = regions[-1, hidden]
    levels = levels.reshape(shape).clip(-4 * size, 4 * size)
    weights = [np.diff(o, axis=0) / (o[-1] - o[0] + 1e-300) for o in offsets]
    apertures = [
        _open_fraction(levels.take(end, axis), weights[:axis] + weights[axis + 1 :])
        for axis in range(dimension)
        for end in (0, -1)
    ]
    plain = np.isfinite(levels).reshape(-1, x.shape[1]).all(axis=0)
    for axis in range(dimension):
        turns = np.diff((levels > -1e-9 * size).astype(np.int8), axis=axis)
        # A line that grazes a curved wall may cross it twice, but that is no second surface.
        rise = np.ptp(levels, axis=axis, keepdims=True)
        turns = (turns * (rise > _GRAZING * np.ptp(offsets[axis], axis=0))).reshape(-1, x.shape[1])
        plain &= ~((turns > 0).any(axis=0) & (turns < 0).any(axis=0))
    return _open_fraction(levels, weights), np.array(apertures), plain


def _measure_in_blocks(system: System, x: Array, arms: Array) -> list[Array]:
    """Does what `_measure` does, in bounded memory."""
    count = x.shape[1] // _MEASURED_AT_ONCE + 1
    blocks = zip(*(np.array_split(array, count, axis=1) for array in (x, arms)), strict=True)
    parts = zip(*(_measure(system, *block) for block in blocks), strict=True)
    return [np.concatenate(part, axis=-1) for part in parts]


def _is_gentle(system: System, x: Array, lengths: Array, fractions: Array) -> Array:
    """Marks the cells over which the energy changes little, and the fields are regular."""
    tilt = np.abs(system.force_over_kT(x)) * np.maximum(lengths[0::2], lengths[1::2])
    is_gentle = (tilt < _STEEPEST).all(axis=0) & is_regular(system, x)
    for link, length in enumerate(lengths * fractions):
        is_gentle &= is_regular(system, x + _strides(x, link, length * (1 - 1e-6)))
    return np.asarray(is_gentle)


def _cut_through_slanted_walls(system: System, x: Array, lengths: Array) -> Cut:
    """Finds the first boundary on each link, passing slanted walls and what is hidden in them."""
    found = _cut_links(system, x, lengths, slanted=False)
    for link, (fractions, ends, arms, _) in enumerate(zip(*found, strict=True)):
        hit = np.flatnonzero(ends >= 0)
        contacts = x[:, hit] + _strides(x[:, hit], link, lengths[link, hit] * fractions[hit])
        hidden = hit[has_hidden_target(system, contacts)]
        fractions[hidden], ends[hidden], arms[hidden] = 1, OPEN, 1
    return found


def _is_exposed(system: System, points: Array, targets: Array, step: Array) -> Array:
    """Marks the points of a target inside a wall near which it also reaches the wall's surface."""
    depth = -system.region_distances(points)[-1]
    shifts = 1e-3 * step * np.eye(len(points))[:, :, None]
    levels = system.region_levels
    normal = np.array([levels(points + s)[-1] - levels(points - s)[-1] for s in shifts])
    surface = points + normal * depth / np.linalg.norm(normal, axis=0)
    gap = system.region_distances(surface)[targets, np.arange(len(targets))]
    return np.asarray((depth <= 1e-9 * step) | (gap < 0.9 * depth))


def _staircase(
    system: System, x: Array, lengths: Array, there: Array, buried: Array
) -> tuple[CutCells, Array]:
    """Returns the cells if every wall is a staircase, and marks the links opened onto a wall.

    No link leaves a site that is `buried` in a wall.
    """
    hard, opened = _cut_links(system, x, lengths), np.zeros(lengths.shape, bool)
    if _has_start_on_a_wall(system, lengths):
        opened = _reaches_a_node_on_a_wall(system, x, hard, there)
    hard.end[opened] = OPEN
    hard.end[:, buried] = WALL
    reach, arms = lengths.copy(), lengths / 2
    ended = np.nonzero(hard.end != OPEN)
    found = Cut(*(field[ended] for field in hard))
    found.fraction[opened[ended]] = found.arm[opened[ended]] = 1
    reach[ended] *= np.maximum(np.where(found.end == WALL, found.fraction, found.arm), 1e-9)
    arms[ended] = _arms(found, lengths[ended])
    return CutCells(hard.end, reach, arms), opened


def _shut_one_way_links(ends: Array, there: Array, spared: Array) -> None:
    """Ends at a wall each open link whose way back does, except from the sites marked `spared`."""
    links, sites = np.nonzero((ends == WALL) & (there >= 0))
    back, far = links ^ 1, there[links, sites]
    one_way = (ends[back, far] == OPEN) & ~spared[far]
    ends[back[one_way], far[one_way]] = WALL


def _shared_apertures(measured: Array, ends: Array, cut_sites: Array, far: Array) -> Array:
    """Returns the open fraction of each side: the lesser of what its two cells `measured`.

    Only the cells of `cut_sites` have sides that are not whole, and `far` has their neighbours.
    """
    shared: Array = np.minimum(measured, 1)
    for link, neighbours in enumerate(far):
        faces = (neighbours >= 0) & (ends[link ^ 1, neighbours] == OPEN)
        sides = link ^ 1, neighbours[faces]
        shared[sides] = np.minimum(measured[sides], measured[link, cut_sites[faces]])
    return shared


def cut_cells(system: System, x: Array, lengths: Array, there: Array, rough: Array) -> CutCells:
    """Returns the cells around the points `x`, as the boundaries cut them.

    First every wall is taken for a staircase. Then, where one plain slanted wall cuts a
    cell, the links are opened through it (`soft`) and the cell's open fractions stand for the wall.

    Args:
        system: The problem.
        x: The sites, as columns.
        lengths: The length of each link.
        there: The column of `x` at each link's far end, or -1.
        rough: Marks the sites that may have a thin layer beside them.
    """
    depth = -system.region_distances(x)[-1] / lengths.min(axis=0)
    buried = ~(depth <= 1e-9) & (system.region_levels(x)[-1] < 0)
    cells, opened = _staircase(system, x, lengths, there, buried)
    if not system.geometry.has_slanted_walls:
        return cells

    stepped = (cells.ends == WALL) & ~buried
    beside = stepped.any(axis=0)
    beside[there[stepped & (there >= 0)]] = True
    near = np.flatnonzero(beside)
    soft = _cut_through_slanted_walls(system, x[:, near], lengths[:, near])
    soft.end[opened[:, near]] = OPEN
    volumes, apertures, plain = _measure_in_blocks(
        system, x[:, near], _arms(soft, lengths[:, near])
    )
    plain &= (volumes > _LEAST_VOLUME) & ~rough[near]
    plain &= _is_gentle(system, x[:, near], lengths[:, near], soft.fraction)
    plain &= system.upright_walls(system.evaluate("levels", x[:, near], x[:, near])) > 0
    is_plain, touches = np.zeros(x.shape[1] + 1, bool), np.append(depth > -1e-9, False)
    is_plain[near[plain]] = True
    near, soft = near[plain], Cut(*(field[:, plain] for field in soft))

    # A link between two nodes that are both clear of a wall it crosses stays shut.
    far, shut = there[:, near], cells.ends[:, near] == WALL
    opens = shut & (soft.end == OPEN) & is_plain[far] & (touches[near] | touches[far])
    opens |= shut & (soft.end == WALL)
    for link, (ends, fraction) in enumerate(zip(soft.end, soft.fraction, strict=True)):
        which = np.flatnonzero(shut[link] & (ends >= 0))
        origin, length = x[:, near[which]], lengths[link, near[which]]
        contact = origin + _strides(origin, link, length * fraction[which])
        opens[link, which] = _is_exposed(system, contact, ends[which], length)
    cells.ends[:, near] = np.where(opens, soft.end, cells.ends[:, near])
    cells.reach[:, near] = np.maximum(soft.arm, 1e-9) * lengths[:, near]
    cells.arms[:, near] = _arms(soft, lengths[:, near])
    walled = (cells.ends[:, near] == WALL) & (soft.end != WALL)
    cells.reach[:, near] /= np.where(walled, 2, 1)
    _shut_one_way_links(cells.ends, there, spared=touches[:-1] & ~is_plain[:-1] & ~buried)

    all_apertures, all_volumes = np.ones(lengths.shape), np.ones(x.shape[1])
    all_apertures[:, near], all_volumes[near] = apertures[:, plain], volumes[plain]
    shared = _shared_apertures(all_apertures, cells.ends, near, far)
    is_flush = np.ones(lengths.shape, bool)
    is_flush[:, near] = soft.end == WALL
    return CutCells(*cells[:3], shared, all_volumes, all_apertures, is_flush)


def target_fractions(system: System, x: Array, cells: CutCells, link: int, sites: Array) -> Array:
    """Returns each target's (rows) fraction of the cell's side, for links that end in a target.

    A link that runs along the edge between two targets would otherwise give all to the first.
    """
    x, reach, arms = x[:, sites], cells.reach[link, sites], cells.arms[:, sites]
    others = [axis for axis in range(len(x)) if axis != link // 2]
    areas = np.zeros((len(system.target_names), x.shape[1]))
    for sides in itertools.product((0, 1), repeat=len(others)):
        beside = [2 * axis + side for axis, side in zip(others, sides, strict=True)]
        shift = sum(_strides(x, other, 1e-4 * arms[other]) for other in beside)
        ends = cut(system, x + shift, _strides(x, link, 1.01 * reach)).end
        hit = np.flatnonzero(ends >= 0)
        areas[ends[hit], hit] += reduce(np.multiply, arms[beside])[hit]
    return np.asarray(areas / areas.sum(axis=0))
