"""Handles links that end where D vanishes, the potential has a pole, or a formula has no value.

At a pole, e^U and D are powers of the distance. A link is integrated up to a small gap before it,
and the rest is added in closed form. Feller's test says whether walkers reach it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import DIVERGENCE_MARGIN, SINGULARITY_GAP
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import end_toward
from gpu_fpt._landscape.scales import survey
from gpu_fpt._solve.discretisation.cut_cells import CutCells
from gpu_fpt._solve.discretisation.scharfetter_gummel import Integrals, energy_difference
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.equations import equations_of
from gpu_fpt._system.system import System

_NEARBY_LINKS = 32
_LEAST_POWER = 1e-3  # a smaller one is taken for a smooth slope


def with_walls_at_poles(system: System) -> System:
    """Returns a 1-D system with a wall at each singular end that walkers only approach.

    The links of a grid would otherwise pass such a place.
    """
    start, walls = float(system.starts[0, 0]), []
    for sense, sign in ((-1, "<="), (1, ">=")):
        try:
            end = end_toward(system, start, sense)
        except NoAnswerError:  # it looks at no reactions, which may well make the mean finite
            continue
        if end.pole is not None and end.pole != start and end.target == WALL:
            walls.append(f"{system.names[0]} {sign} {end.pole!r}")
    if not walls:
        return system
    blueprint = system.equations.blueprint
    text = " or ".join(f"({wall})" for wall in [blueprint.reflecting, *walls] if wall)
    return replace(system, equations=equations_of(replace(blueprint, reflecting=text)))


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
        """Marks the ends that walkers reach: the resistance and the time to them are finite."""
        margin = np.minimum(1 + self.energy_power, 2) - self.diffusion_power
        return np.asarray(margin > DIVERGENCE_MARGIN)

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

        `far_mass` is the part of each link's mass that its site did not get.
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
        far = np.logaddexp(far_mass[where], within) + added - total
        found.resistance[where] = np.where(to_target, total, resistance)
        found.mass[where] = np.where(to_target, np.logaddexp(mass, far), at_wall)


def _is_defined(system: System, points: Array) -> Array:
    """Marks the points at which D is positive and the force exists."""
    field = system.energy(points)[None] if system.has_potential else system.drift(points)
    return np.asarray((~np.isnan(field) & (system.diffusivity(points) > 0)).all(axis=0))


def end_where_undefined(
    system: System, x: Array, cells: CutCells, lengths: Array, there: Array
) -> Array:
    """Ends the open links where the fields cease to be defined, as at a wall, and marks them.

    `cells` is changed in place. `there` has the site at each link's far end, or -1.
    """
    is_defined = np.append(_is_defined(system, x), False)
    links, sites = np.nonzero((cells.ends == OPEN) & is_defined[:-1] & ~is_defined[there])
    ways = np.zeros((len(x), len(links)))
    ways[links // 2, np.arange(len(links))] = (2 * (links % 2) - 1) * lengths[links, sites]
    leaves = (there[links, sites] >= 0) | ~_is_defined(system, x[:, sites] + ways)
    links, sites, ways = links[leaves], sites[leaves], ways[:, leaves]
    fractions = np.zeros(len(links))
    for step in 0.5 ** np.arange(1, 53 if len(links) else 0):
        fractions += step * _is_defined(system, x[:, sites] + (fractions + step) * ways)
    marked = np.zeros(cells.ends.shape, bool)
    marked[links, sites], cells.ends[links, sites] = True, WALL
    cells.reach[marked] = cells.arms[marked] = np.maximum(fractions, 1e-9) * lengths[marked]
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
    at_gap, closer = np.zeros((2, 3, len(links)))
    for axis in range(system.dimension):
        if (own := (links // 2 == axis) & (gaps > 1e3 * np.spacing(sizes))).any():
            inward = -(senses * gaps)[own]
            at_gap[:, own] = _powers(system, axis, ends[:, own], inward)
            closer[:, own] = _powers(system, axis, ends[:, own], inward / 8)
    power, closer_power = (np.abs(part[1:]).max(axis=0) for part in (at_gap, closer))
    chosen = np.isfinite(power) & (closer_power > np.maximum(_LEAST_POWER, power / 2))
    return SingularEnds(links[chosen], sites[chosen], gaps[chosen], *at_gap[:, chosen])
