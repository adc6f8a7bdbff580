"""Assembles the finite-volume rates of the Smoluchowski equation into a Markov chain."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._solve.discretisation.cut_cells import CutCells, cut_cells, target_fractions
from gpu_fpt._solve.discretisation.domain import TooLarge
from gpu_fpt._solve.discretisation.generator import Chain, Rates
from gpu_fpt._solve.discretisation.grid import Grid, GridRegion
from gpu_fpt._solve.discretisation.mesh import Mesh
from gpu_fpt._solve.discretisation.scharfetter_gummel import Integrals, Quadrature
from gpu_fpt._solve.discretisation.singular_ends import (
    SingularEnds,
    end_where_undefined,
    find_singular_ends,
)
from gpu_fpt._solve.discretisation.sinks import mean_rates, reaction_rates
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.system import System

BYTES_A_SITE, _BYTES_A_NODE = 1500, 30  # the second is for a node that is no site
_BLOCK = 1 << 15
_BEFORE_THE_END = 1e-9  # of a link, since a field may be undefined on a boundary itself


def _lengths_to_integrate(x: Array, cells: CutCells, singular: SingularEnds, link: int) -> Array:
    """Returns the length of one link of each site, less a gap before a boundary that it ends at."""
    lengths, ended = cells.reach[link].copy(), np.flatnonzero(cells.ends[link] != OPEN)
    gaps = np.maximum(_BEFORE_THE_END * lengths[ended], 4 * np.spacing(np.abs(x[link // 2, ended])))
    lengths[ended] -= np.minimum(gaps, lengths[ended] / 2)
    own = singular.links == link
    lengths[singular.sites[own]] = cells.reach[link, singular.sites[own]] - singular.gaps[own]
    return np.asarray(lengths)


def _integrals(
    system: System, x: Array, cells: CutCells, there: Array, rough: Array, singular: SingularEnds
) -> Integrals:
    """Integrates along every link, as seen from each site, with one row a link.

    A link between two sites is integrated once. A link that ends at a wall gives all its mass to
    its site. `there` has the site at each link's far end, or -1.
    """
    shape = cells.ends.shape
    sharpest = np.zeros((3, *shape), np.float32)
    found = Integrals._make([*(np.zeros(shape) for _ in range(4)), sharpest])
    far_masses, has_layers = np.zeros(len(singular.sites)), rough.any()
    is_suspect = np.append(rough | singular.nearby(there), False)  # the last is for the site -1

    def record(link: int, sites: Any, sums: Integrals, end: int, chosen: Any) -> None:
        """Stores the `chosen` integrals as seen from their first or their second `end`."""
        found.energy_difference[link][sites] = (1 - 2 * end) * sums.energy_difference[chosen]
        found.resistance[link][sites] = sums.resistance[end][chosen]
        found.mass[link][sites] = sums.mass[end][chosen]
        if has_layers:  # only they need these two, and untouched zeros take no memory
            found.conduction[link][sites] = sums.conduction[end][chosen]
            found.sharpest[:, link, sites] = sums.sharpest[:, chosen]

    for axis, period in enumerate(system.periods):
        down, up, quadrature = 2 * axis, 2 * axis + 1, Quadrature(system, axis)
        paired = (cells.ends[up] == OPEN) & (there[up] >= 0)
        paired &= cells.ends[down].take(there[up]) == OPEN
        alone = np.ones(shape[1], bool)
        alone[there[up][paired]] = False
        for link, sites in ((up, np.arange(shape[1])), (down, np.flatnonzero(alone))):
            strides = _lengths_to_integrate(x, cells, singular, link)
            for part in np.array_split(sites, len(sites) // _BLOCK + 1):
                origin, ends = x.take(part, axis=1), cells.ends[link][part]
                stride, far = strides[part], there[link][part].astype(np.intp)
                if link == down and period:
                    origin[axis] += (period[1] - period[0]) * (origin[axis] == period[0])
                signed, next_ = stride if link == up else -stride, x[axis][far]
                last = origin[axis] + signed
                last = np.where((ends == OPEN) & (np.abs(next_ - last) < stride / 1e3), next_, last)
                sums = quadrature(origin, signed, last, is_suspect[part] | is_suspect[far])
                change, walled = sums.energy_difference, np.flatnonzero(ends == WALL)
                far_mass = np.where(change < IMPASSABLE, sums.mass[1] - change, -np.inf)
                sums.mass[0, walled] = np.logaddexp(sums.mass[0, walled], far_mass[walled])
                at_pole = (singular.links == link) & np.isin(singular.sites, part)
                far_masses[at_pole] = far_mass[np.searchsorted(part, singular.sites[at_pole])]
                sums.sharpest[1] -= origin[axis]  # its place, from the site
                record(link, part, sums, 0, slice(None))
                if link == up:
                    sums.sharpest[1] -= stride  # and from the far site
                    record(down, far[paired[part]], sums, 1, paired[part])
    at_walls = np.nonzero(cells.ends == WALL)
    is_on_wall = cells.arms[at_walls] < cells.reach[at_walls] / 1e3
    found.mass[at_walls] = np.where(is_on_wall, -np.inf, found.mass[at_walls])
    singular.add_gaps(found, far_masses, cells.ends)
    return found


def _normals(system: System, points: Array, radius: Array) -> Array:
    """Returns the squared components of the direction in which the fields change.

    It comes from a ring of samples, so that a jump has a direction too.
    """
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
    if not system.has_potential:
        squares = squares + (radius * system.force_over_kT(points)) ** 2
    return np.asarray(squares)


def _axis_weights(
    system: System, x: Array, cells: CutCells, sums: Integrals, rough: Array
) -> Array:
    """Returns the weight of each axis's links in a cell's mass.

    The weights are the squared components of a layer's normal. With these the scheme is exact for a
    flat layer of any thickness, at any angle.
    """
    squares = np.empty(x.shape)
    for axis in range(len(x)):
        links = slice(2 * axis, 2 * axis + 2)
        slopes = np.abs(sums.energy_difference[links]) / cells.reach[links]
        squares[axis] = slopes.sum(axis=0) ** 2
    sites = np.flatnonzero(rough)
    link = sums.sharpest[0][:, sites].argmax(axis=0)
    _, offset, length = sums.sharpest[:, link, sites]
    if (is_thin := length < 0.9 * cells.reach[link, sites]).any():
        sites, link, offset, length = (own[is_thin] for own in (sites, link, offset, length))
        points = x[:, sites]
        points[link // 2, np.arange(len(sites))] += offset
        radius = np.maximum(length, 1e-5 * np.abs(offset)).astype(float)
        squares[:, sites] = _normals(system, points, radius)
    np.minimum(squares, 1e200, out=squares)
    squares[np.isnan(squares)] = 0
    squares += 1e-6 / survey(system).length ** 2 * ~rough
    squares += 1e-200
    squares /= squares.sum(axis=0)
    return squares


def _log_densities(
    system: System, x: Array, cells: CutCells, sums: Integrals, rough: Array
) -> tuple[Array, Array]:
    """Returns the log of each cell's mass over its volume, and the same by each axis's links."""
    by_axis = np.logaddexp(sums.mass[0::2], sums.mass[1::2])
    by_axis -= np.log(cells.widths)
    weighted = _axis_weights(system, x, cells, sums, rough)
    np.log(weighted, out=weighted)
    weighted += by_axis
    return np.logaddexp.reduce(weighted, axis=0), by_axis


def _bare_rates(resistance: Array, density: Array, by_axis: Array, at_poles: Array) -> Array:
    """Returns e^(-resistance - density), in the memory of `resistance`.

    A link's rate is that times its side's area over its cell's volume. The mass in the gap before a
    pole slows only the links toward and away from it, so the sites `at_poles` use `by_axis`.
    """
    beside_poles = -resistance[:, at_poles] - by_axis[:, at_poles].repeat(2, axis=0)
    logs = np.subtract(-density, resistance, out=resistance)
    logs[:, at_poles] = beside_poles
    return np.asarray(np.exp(logs, out=logs))


def _hidden_conduction(
    system: System, x: Array, cells: CutCells, sums: Integrals, there: Array
) -> Array:
    """Returns what a trench or a fast layer between the nodes would add to each link's D."""
    near, boltzmann = np.repeat(system.diffusivity(x), 2, axis=0), np.exp(-sums.energy_difference)
    far = np.take_along_axis(near, there, axis=1) * boltzmann
    excess = np.exp(sums.conduction) / cells.reach - 1.02 * np.maximum(near, far)
    is_inner = (cells.ends == OPEN) & (there >= 0)
    at_site = np.where(is_inner, np.nan_to_num(excess), 0).max(axis=0).clip(0)
    return np.where(is_inner, np.fmin(at_site, at_site[there] * boltzmann), 0)


def finite_volumes(grid: Grid, sites: Array, whole: System, marks: Array | None = None) -> Rates:
    """Returns the rates of these sites.

    Args:
        grid: The grid, whose system takes reactive targets for walls.
        sites: The numbers of the nodes.
        whole: The system with its reactive targets.
        marks: Two masks of the grid's nodes: those beside a feature that is too thin for the grid,
            and those beside such a change in a killing or resetting rate. By default none are.
    """
    system, x = grid.system, grid.points(sites)
    there, lengths = grid.numbering(sites)[grid.neighbours(sites)], grid.lengths(sites)
    rough, uneven = np.zeros((2, len(sites)), bool) if marks is None else marks[:, sites]
    cells = cut_cells(system, x, lengths, there, rough)
    undefined = end_where_undefined(system, x, cells, lengths, there)
    del lengths  # memory peaks in this function
    if not whole.equations.reactivity:
        cells = cells._replace(measured=1.0)
    singular = find_singular_ends(system, x, cells)
    undefined[singular[:2]] &= singular.is_reached
    cells.ends[singular[:2]] = np.where(singular.is_reached, cells.ends[singular[:2]], WALL)
    found = _integrals(system, x, cells, there, rough, singular)

    check_time()
    density, by_axis = _log_densities(system, x, cells, found, rough)
    hidden = None
    if rough.any() and system.dimension > 1:
        hidden = _hidden_conduction(system, x, cells, found, there) * rough
    rates = Rates(_bare_rates(found.resistance, density, by_axis, singular.sites), cells.ends)
    del found, by_axis
    geometry = np.empty(cells.ends.shape)
    np.divide(cells.apertures, cells.volumes, out=geometry)
    rates.spreading = np.repeat(system.diffusivity(x), 2, axis=0)
    for axis, widths in enumerate(cells.widths):
        geometry[2 * axis : 2 * axis + 2] /= widths
    rates.rates *= geometry
    rates.spreading *= geometry
    rates.spreading /= cells.reach
    rates.undefined = rates.rates.sum(axis=0, where=undefined)
    if system.has_potential:
        volumes = cells.volumes * cells.widths.prod(axis=0)
        rates.log_mass = density + np.log(volumes) - system.energy(x)
    if whole.equations.rates:
        rates.events = mean_rates(system, x, cells, uneven)
    if whole.equations.reactivity:
        rates.reactions = reaction_rates(whole, x, cells, density)
    if hidden is not None:
        rates.hidden = geometry * hidden / cells.reach * np.exp(-density)
    if (holds := singular.has_infinite_mass & (cells.ends[singular[:2]] == WALL)).any():
        back = singular.links[holds] ^ 1, singular.sites[holds]
        rates.returns = np.zeros(geometry.shape)
        rates.returns[back], rates.rates[back] = rates.rates[back], 0
    surface_targets = len(system.target_names) - len(system.equations.blueprint.killing)
    if surface_targets > 1 and system.dimension > 1:
        for link, ends in enumerate(cells.ends):
            hit = np.flatnonzero(ends >= 0)
            parts = target_fractions(system, x, cells, link, hit)
            split = parts[ends[hit], np.arange(len(hit))] < 1
            rates.shared.append((link, hit[split], parts[:, split]))
    return rates


def check_size(system: System, memory_limit: float, nodes: float, sites: float) -> None:
    """Raises `TooLarge` if a grid of this many nodes and sites would not fit in memory."""
    if (size := sites * BYTES_A_SITE + (nodes - sites) * _BYTES_A_NODE) > memory_limit:
        raise TooLarge(
            (
                f"a grid of {sites or nodes:.2g} nodes would need about {size / 1e9:.3g} GB, more "
                f"than the memory limit of {memory_limit / 1e9:.3g} GB; raise memory_limit"
            )
            + or_use(system, "estimate")
        )


def chain_on(
    mesh: Mesh,
    refinement: int,
    memory_limit: float,
    anchors: Array | None,
    kept: GridRegion | None = None,
    escape: bool = False,
) -> Chain:
    """Builds the finite-volume chain on one grid of the mesh. `Chain` explains the options."""
    check = partial(check_size, mesh.system, memory_limit, mesh.nodes(refinement))
    check(0)
    grid, partition = mesh.grid(refinement), mesh.partition
    unresolved, marks = mesh.unresolved(grid.axes), np.zeros((2, grid.size), bool)
    uneven_rates = unresolved & (partition.kind == Kind.RATE) | mesh.rate_jumps
    for row, boxes in enumerate([unresolved, uneven_rates]):
        if boxes.any():
            marks[row] = partition.boxes[boxes].cover(grid.axes).ravel()
    rule, starts = partial(finite_volumes, whole=mesh.system, marks=marks), mesh.system.starts.T
    nodes = kept.on(grid) if kept else None
    return Chain(
        grid,
        rule,
        starts,
        may_move_starts=True,
        escape=escape,
        kept=nodes,
        anchors=anchors,
        check_size=check,
    )
