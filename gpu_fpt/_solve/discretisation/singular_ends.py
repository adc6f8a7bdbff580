"""Handles links that end where D vanishes, the potential has a pole, or a formula has no value.

At a pole, e^U and D are powers of the distance. A link is integrated up to a small gap before it,
and the rest is added in closed form. Feller's test says whether walkers reach it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import DIVERGENCE_MARGIN, SINGULARITY_GAP
from gpu_fpt._landscape.scales import survey
from gpu_fpt._solve.discretisation.cut_cells import CutCells, displacements
from gpu_fpt._solve.discretisation.scharfetter_gummel import Integrals, energy_difference
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.system import System

_NEARBY_LINKS = 32
_LEAST_POWER = 1e-3  # a smaller one is taken for a smooth slope


def _margin(energy_power: Array, diffusion_power: Array) -> Array:
    """Returns a power that is positive if the resistance and the time to a pole are both finite."""
    return np.asarray(np.minimum(1 + energy_power, 2) - diffusion_power)


class SingularEnds(NamedTuple):
    """Lists the links that have a singular end, and how the fields behave there."""

    links: Array
    sites: Array
    gaps: Array  # the length at the end that is not integrated
    log_diffusion: Array  # where that gap begins
    energy_power: Array  # of e^U
    diffusion_power: Array

    @property
    def is_reached(self) -> Array:
        """Marks the ends that walkers reach."""
        return _margin(self.energy_power, self.diffusion_power) > DIVERGENCE_MARGIN

    @property
    def has_infinite_mass(self) -> Array:
        """Marks the ends from which, if they do not absorb, walkers take for ever to come back."""
        return np.asarray(self.energy_power > 1 - DIVERGENCE_MARGIN)

    def nearby(self, there: Array) -> Array:
        """Marks the sites on the lines that lead to these ends, as far as the fields bend sharply.

        Those links look alike on every grid, so refining does not lower their error. `there` has
        the site at each link's far end, or -1.
        """
        marked, sites = np.zeros(there.shape[1] + 1, bool), self.sites
        for _ in range(_NEARBY_LINKS):
            marked[sites] = True
            sites = np.where(sites >= 0, there[self.links ^ 1, sites], -1)
        return marked[:-1]

    def add_gaps(self, found: Integrals, far_mass: Array, ends: Array) -> None:
        """Adds the resistance and the mass within each gap to `found`, unless they are infinite.

        `far_mass` is the part of each of these links' mass that its site did not get.
        """
        where, length = (self.links, self.sites), np.log(self.gaps)
        energy, resistance, mass = (part[where] for part in found[:3])
        to_target = ends[where] >= 0
        within = length - energy - np.log(1 - self.energy_power)
        at_wall = np.where(self.has_infinite_mass, mass, np.logaddexp(mass, within))
        margin = 1 + self.energy_power - self.diffusion_power
        added = length + energy - self.log_diffusion - np.log(margin)
        total = np.logaddexp(resistance, added)
        # Before a target, mass counts by the chance of coming back from it to the site.
        within = length - energy - np.log(2 - self.diffusion_power)
        far = np.logaddexp(far_mass, within) + added - total
        found.resistance[where] = np.where(to_target, total, resistance)
        found.mass[where] = np.where(to_target, np.logaddexp(mass, far), at_wall)


def _is_defined(system: System, points: Array) -> Array:
    """Marks the points at which D is positive and the force exists."""
    field = system.energy(points)[None] if system.has_potential else system.drift(points)
    return np.asarray((~np.isnan(field) & (system.diffusivity(points) > 0)).all(axis=0))


def _edges_of_definition(
    system: System, x: Array, lengths: Array, there: Array, is_open: Array
) -> tuple[Array, Array, Array]:
    """Finds the links on which the fields cease to be defined, their sites, and how far along."""
    is_defined = np.append(_is_defined(system, x), False)
    links, sites = np.nonzero(is_open & is_defined[:-1] & ~is_defined[there])
    ways = displacements(len(x), links, sites, lengths)
    leaves = (there[links, sites] >= 0) | ~_is_defined(system, x[:, sites] + ways)
    links, sites, ways = links[leaves], sites[leaves], ways[:, leaves]
    fractions = np.zeros(len(links))
    for step in 0.5 ** np.arange(1, 53 if len(links) else 0):
        fractions += step * _is_defined(system, x[:, sites] + (fractions + step) * ways)
    return links, sites, fractions


def _squared_scales(system: System, points: Array) -> Array:
    """Returns, by axis, the square of the length over which the energy changes by a kT."""
    return np.asarray(system.force_over_kT(points) ** -2.0)


def _poles(
    system: System,
    field: Callable[[Array], Array],
    x: Array,
    lengths: Array,
    there: Array,
    is_open: Array,
) -> tuple[Array, Array, Array]:
    """Finds the same for the links with a pole that no walker reaches, though the formulas go on.

    `field` has a row for each axis, and touches zero at such a pole. So the pole lies beside a site
    where that is far lower than at a neighbour.
    """
    is_inner, is_dip = is_open & (there >= 0), np.empty(x.shape, bool)
    for axis, own in enumerate(field(x)):
        both = slice(2 * axis, 2 * axis + 2)
        beside = np.where(is_inner[both], own.take(there[both]), own)
        is_dip[axis] = (own <= beside.min(axis=0)) & (own < beside.max(axis=0) / 3) & (own > 0)
    links, sites = np.nonzero(is_dip.repeat(2, axis=0) & is_inner)
    ways, low, high = displacements(len(x), links, sites, lengths), 0.0 * links, np.ones(len(links))

    def along(fractions: Array) -> Array:
        return np.asarray(field(x[:, sites] + fractions * ways)[links // 2, np.arange(len(links))])

    for _ in range(70 if len(links) else 0):  # a ternary search for the least value
        check_time()
        first, second = (2 * low + high) / 3, (low + 2 * high) / 3
        falls = along(first) > along(second)
        low, high = np.where(falls, first, low), np.where(falls, high, second)
    is_pole = along(low) < 1e-4 * along(low + 1e-3)
    for axis in np.unique(links[is_pole] // 2):
        chosen = is_pole & (links // 2 == axis)
        poles = (x[:, sites] + low * ways)[:, chosen]
        powers = _powers(system, axis, poles, -1e-2 * ways[axis, chosen])[1:]
        is_pole[chosen] = _margin(*powers) < _LEAST_POWER
    links, sites, low = links[is_pole], sites[is_pole], low[is_pole]
    return np.r_[links, links ^ 1], np.r_[sites, there[links, sites]], np.r_[low, 1 - low]


def end_where_undefined(
    system: System, x: Array, cells: CutCells, lengths: Array, there: Array
) -> Array:
    """Ends the open links where D vanishes or a field has no value, as at a wall.

    It marks those whose ends walkers may reach, and changes `cells` in place.
    `there` has the site at each link's far end, or -1.
    """
    marked = np.zeros(cells.ends.shape, bool)
    searches = [partial(_edges_of_definition, system)]
    if system.equations.varying_diffusion:
        searches.append(partial(_poles, system, system.diffusivity))
    if not (system.equations.constant_force or any(system.energy_tables)):
        searches.append(partial(_poles, system, partial(_squared_scales, system)))
    for search in searches:
        links, sites, fractions = search(x, lengths, there, cells.ends == OPEN)
        marked[links, sites], cells.ends[links, sites] = search is searches[0], WALL
        reach = np.maximum(fractions, 1e-9) * lengths[links, sites]
        cells.reach[links, sites] = cells.arms[links, sites] = reach
    return marked


def _powers(system: System, axis: int, ends: Array, offsets: Array) -> Array:
    """Returns ln D at `offsets` from the points `ends`, and the powers of e^U and D there."""
    near, far = ends.copy(), ends.copy()
    near[axis] += offsets
    far[axis] += 2 * offsets
    octave = np.log((far[axis] - ends[axis]) / (near[axis] - ends[axis]))
    first, second = (np.log(system.diffusivity(x)[axis]) for x in (near, far))
    return np.array(
        [first, energy_difference(system, near, far) / octave, (second - first) / octave]
    )


def find_singular_ends(system: System, x: Array, cells: CutCells) -> SingularEnds:
    """Finds the links from the sites `x` that end at a boundary where U or ln D has no limit.

    A true power keeps its exponent as the distance shrinks, while that of a smooth slope falls.
    """
    may_have = system.equations.varying_diffusion or not system.equations.constant_force
    links, sites = np.nonzero((cells.ends != OPEN) & may_have)
    reach, ends, senses = cells.reach[links, sites], x[:, sites], 2 * (links % 2) - 1
    along = links // 2, np.arange(len(links))
    ends[along] += senses * reach
    sizes = np.maximum(np.abs(ends[along]), survey(system).length)
    gaps = np.minimum(SINGULARITY_GAP * sizes, reach / 4)
    is_measurable = gaps > 1e3 * np.spacing(np.abs(ends[along]) + reach)
    at_gap, closer = np.zeros((2, 3, len(links)))
    for axis in range(system.dimension):
        if (own := (links // 2 == axis) & is_measurable).any():
            inward = -(senses * gaps)[own]
            at_gap[:, own] = _powers(system, axis, ends[:, own], inward)
            closer[:, own] = _powers(system, axis, ends[:, own], inward / 8)
    power, closer_power = (np.abs(part[1:]).max(axis=0) for part in (at_gap, closer))
    chosen = np.isfinite(power) & (closer_power > np.maximum(_LEAST_POWER, power / 2))
    return SingularEnds(links[chosen], sites[chosen], gaps[chosen], *at_gap[:, chosen])
