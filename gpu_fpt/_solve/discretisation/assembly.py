"""The rates of the finite volumes on a grid."""

import itertools

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._solve.discretisation.cut_cells import CutCells, credits, cut_cells
from gpu_fpt._solve.discretisation.generator import Rates
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._solve.discretisation.scharfetter_gummel import Integrals, Quadrature
from gpu_fpt._solve.discretisation.sinks import mean_rates, reaction_rates
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.system import System

_BLOCK = 1 << 15
_BEFORE_THE_END = 1 - 1e-9  # a field may be singular on a boundary itself


def _integrals(system: System, x: Array, cells: CutCells, there: Array, rough: Array) -> Integrals:
    """As seen from each site, one row a link. A link between two sites is integrated once."""
    shape = cells.ends.shape
    energy_difference, resistance, mass, conduction = np.zeros((4, *shape))
    found = Integrals(
        energy_difference, resistance, mass, conduction, np.zeros((3, *shape), np.float32)
    )
    for axis, period in enumerate(system.periods):
        down, up, quadrature = 2 * axis, 2 * axis + 1, Quadrature(system, axis)
        paired = (cells.ends[up] == OPEN) & (there[up] >= 0) & (cells.ends[down, there[up]] == OPEN)
        alone = np.ones(shape[1], bool)
        alone[there[up, paired]] = False
        for link, sites in ((up, np.arange(shape[1])), (down, np.flatnonzero(alone))):
            for part in np.array_split(sites, len(sites) // _BLOCK + 1):
                origin, ends = x[:, part], cells.ends[link, part]
                stride = cells.reach[link, part] * np.where(ends == OPEN, 1, _BEFORE_THE_END)
                if link == down and period:
                    origin[axis] += (period[1] - period[0]) * (origin[axis] == period[0])
                doubtful = rough[part] | (rough[there[link, part]] & (there[link, part] >= 0))
                signed, next_ = stride if link == up else -stride, x[axis, there[link, part]]
                last = origin[axis] + signed
                last = np.where((ends == OPEN) & (np.abs(next_ - last) < stride / 1e3), next_, last)
                own = quadrature(origin, signed, last, doubtful)
                # Before a wall, all of the mass is this site's.
                whole = np.logaddexp(
                    own.mass[0],
                    np.where(
                        own.energy_difference < 600, own.mass[1] - own.energy_difference, -np.inf
                    ),
                )
                own.mass[0] = np.where(ends == WALL, whole, own.mass[0])
                views = [(link, part, 0, slice(None))]
                if link == up:
                    views.append((down, there[up, part[paired[part]]], 1, paired[part]))
                for row, columns, end, chosen in views:
                    found.energy_difference[row, columns] = (1 - 2 * end) * own.energy_difference[
                        chosen
                    ]
                    for field, values in zip(found[1:4], own[1:4], strict=True):
                        field[row, columns] = values[end, chosen]
                    offset = own.sharpest[1] - origin[axis] - end * stride
                    found.sharpest[:, row, columns] = np.array(
                        [own.sharpest[0], offset, own.sharpest[2]]
                    )[:, chosen]
    return found


def _normals(system: System, points: Array, radius: Array) -> Array:
    """The direction in which the fields change, from a ring of samples, which a jump has too."""
    if len(points) == 2:
        angles = (np.arange(48) + 0.5) * np.pi / 24
        ring = np.array([np.cos(angles), np.sin(angles)])
    else:
        ring = np.array([d for d in itertools.product((-1, 0, 1), repeat=3) if any(d)]).T
        ring = ring / np.linalg.norm(ring, axis=0)
    around = (points[:, :, None] + radius[:, None] * ring[:, None]).reshape(len(points), -1)
    values = system.derived(FieldBounds).scalars(around).reshape(-1, len(radius), ring.shape[1])
    moments = np.nan_to_num(values) @ ring.T
    squares = (moments**2).sum(axis=0).T
    if system.equations.potential is None:
        squares = squares + (radius * system.force_over_kT(points)) ** 2
    return np.asarray(squares)


def _axis_weights(
    system: System, x: Array, cells: CutCells, found: Integrals, rough: Array
) -> Array:
    """How much each axis's links say about a cell's mass: the squares of the normal of a layer.

    With these the scheme is exact for a flat layer of any thickness, at any angle.
    """
    slopes = np.abs(found.energy_difference) / cells.reach
    squares = (slopes[0::2] + slopes[1::2]) ** 2
    link = found.sharpest[0].argmax(axis=0)
    _, offset, length = np.take_along_axis(found.sharpest, link[None, None], axis=1)[:, 0]
    sites = np.flatnonzero(
        rough & (length < 0.9 * np.take_along_axis(cells.reach, link[None], 0)[0])
    )
    if sites.size:
        points = x[:, sites]
        points[link[sites] // 2, np.arange(len(sites))] += offset[sites]
        radius = np.maximum(length[sites], 1e-5 * np.abs(offset[sites])).astype(float)
        squares[:, sites] = _normals(system, points, radius)
    squares = (
        np.nan_to_num(np.minimum(squares, 1e200))
        + 1e-6 / survey(system).length ** 2 * ~rough
        + 1e-200
    )
    return np.asarray(squares / squares.sum(axis=0))


def _hidden_conduction(
    system: System, x: Array, cells: CutCells, found: Integrals, there: Array
) -> Array:
    """For each link, what a trench or a fast layer that passes between the nodes would add to D."""
    own = np.repeat(system.diffusivity(x), 2, axis=0)
    far = np.take_along_axis(own, there, axis=1) * np.exp(-found.energy_difference)
    excess = np.exp(found.conduction) / cells.reach - 1.02 * np.maximum(own, far)
    at_site = (
        np.where((cells.ends == OPEN) & (there >= 0), np.nan_to_num(excess), 0).max(axis=0).clip(0)
    )
    added = np.fmin(at_site, at_site[there] * np.exp(-found.energy_difference))
    return np.where((cells.ends == OPEN) & (there >= 0), added, 0)


def finite_volumes(
    grid: Grid,
    sites: Array,
    whole: System,
    rough_nodes: Array | None = None,
    sinks: Array | None = None,
) -> Rates:
    """`whole` has the reactive targets, which the grid's system takes for walls.

    `rough_nodes` marks those beside a feature that is too thin for the grid, and `sinks` those
    beside such a change in a rate.
    """
    system, x = grid.system, grid.points(sites)
    neighbours, lengths = grid.links(sites)
    there = grid.numbering(sites)[neighbours]
    rough = np.zeros(len(sites), bool) if rough_nodes is None else rough_nodes.ravel()[sites]
    cells = cut_cells(system, x, lengths, there, rough)
    found = _integrals(system, x, cells, there, rough)

    widths = cells.arms[0::2] + cells.arms[1::2]
    densities = np.logaddexp(found.mass[0::2], found.mass[1::2]) - np.log(widths)
    weights = np.log(_axis_weights(system, x, cells, found, rough))
    density = np.logaddexp.reduce(densities + weights, axis=0)
    geometry = cells.apertures / cells.volumes / np.repeat(widths, 2, axis=0)
    rates = Rates(geometry * np.exp(-found.resistance - density), cells.ends)
    rates.spreading = geometry * np.repeat(system.diffusivity(x), 2, axis=0) / cells.reach
    if system.equations.potential is not None:
        rates.log_mass = density + np.log(cells.volumes * widths.prod(axis=0)) - system.energy(x)
    if whole.equations.rates:
        uneven = np.zeros(len(sites), bool) if sinks is None else sinks.ravel()[sites]
        rates.events = mean_rates(system, x, cells, uneven)
    if whole.equations.reactivity:
        rates.reactions = reaction_rates(whole, x, cells, density)
    if rough.any():
        hidden = _hidden_conduction(system, x, cells, found, there) * rough
        rates.hidden = geometry * hidden / cells.reach * np.exp(-density)
    if (
        len(system.target_names) - len(system.equations.blueprint.killing) > 1
        and system.dimension > 1
    ):
        for link, ends in enumerate(cells.ends):
            own = np.flatnonzero(ends >= 0)
            shares = credits(system, x[:, own], link, cells.reach[link, own], cells.arms[:, own])
            split = shares[ends[own], np.arange(len(own))] < 1
            rates.shared.append((link, own[split], shares[:, split]))
    return rates
