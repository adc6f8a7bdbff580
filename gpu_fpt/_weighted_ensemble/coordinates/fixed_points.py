"""Finds the wells of dynamics that have no landscape, as stable fixed points of the drift.

A well that shares its bins with the start's fills far too slowly for any run to notice. So it
needs a progress coordinate that sets it apart. The search may miss some wells.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._landscape.oscillation import jacobians
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import MOST_FORMULAS
from gpu_fpt._weighted_ensemble.coordinates.relevant_directions import influential
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath

_MOST_DIMENSIONS = 100
_NUMBERS, _FEWEST_SEEDS, _MOST_SEEDS = 40_000, 12, 256  # the first counts those in the Jacobians
_NEWTON_STEPS = 60
_MOST_PATHS, _LINE_POINTS = 3, 200
# These are in standard deviations of the walkers.
_FARTHEST_SEED, _LONGEST_MOVE, _CONVERGED = 60.0, 4.0, 1e-4
SAME_WELL = 0.02
_HIDDEN_OFFSET = 1.0


class Frame(NamedTuple):
    """Describes where walkers go, in a way that is free of units and of the origin."""

    centre: Array
    scales: Array  # their standard deviation on each axis
    basis: Array  # a row takes an offset to its part along an influential direction, in such units

    @classmethod
    def of(cls, system: System, visited: Array) -> "Frame":
        """Measures points where walkers go, which are columns."""
        offsets = offsets_from(system, visited[:, 0], visited)
        scales = np.where(np.ptp(offsets, axis=1) > 0, offsets.std(axis=1), 1.0)
        few = visited[:, :: visited.shape[1] // 48 + 1]
        basis = influential(system, few, scales).T / scales
        return cls(visited[:, 0] + offsets.mean(axis=1), scales, basis)


def offsets_from(system: System, centre: Array, x: Array) -> Array:
    """Returns the columns of `x` minus `centre`, the short way around on a periodic axis."""
    offsets = x - centre[:, None]
    for axis, period in enumerate(system.periods):
        if period:
            offsets[axis] -= np.ptp(period) * np.round(offsets[axis] / np.ptp(period))
    return np.asarray(offsets)


@np.errstate(all="ignore")
def find_wells(system: System, frame: Frame) -> Array:
    """Returns the wells that Newton's method finds, as offsets from the centre, nearest first."""
    centre, scales, basis = frame
    count = min(max(_NUMBERS // system.dimension**2, _FEWEST_SEEDS), _MOST_SEEDS)
    scatter = np.random.default_rng(7).normal(size=(len(basis), count))
    turn = basis * scales
    directions = scales[:, None] * turn.T  # a move of 1 along each row of `basis`
    x = centre[:, None] + directions @ (scatter * np.geomspace(0.1, _FARTHEST_SEED, count))
    for _ in range(_NEWTON_STEPS):
        check_time()
        slopes = turn @ jacobians(system, x, scales) @ turn.T
        drift = np.nan_to_num(basis @ system.drift(x), posinf=0, neginf=0)
        moves = np.einsum("nij,jn->in", np.linalg.pinv(slopes), drift)
        lengths = np.linalg.norm(moves, axis=0)
        x = x - directions @ np.nan_to_num(moves * np.fmin(_LONGEST_MOVE / lengths, 1))
        if (lengths < _CONVERGED).all():
            break
    rates = np.linalg.eigvals(slopes)
    is_stable = rates.real.max(axis=1) < -1e-9 * np.abs(rates).max(axis=1)
    is_open = (system.region_levels(system.wrap(x)) > 0).all(axis=0)
    found = offsets_from(system, centre, x[:, (lengths < _CONVERGED) & is_stable & is_open])
    places, kept = basis @ found, list[int]()
    for number in np.argsort(np.linalg.norm(places, axis=0)):
        if (np.linalg.norm(places[:, kept] - places[:, [number]], axis=0) > SAME_WELL).all():
            kept.append(number)
    return found[:, kept]


class Wells(NamedTuple):
    """Holds the wells of a system that has no landscape."""

    system: System
    frame: Frame
    offsets: Array  # from the frame's centre, in columns; the first is the start's own

    @classmethod
    def of(cls, system: System, visited: Array) -> "Wells":
        """Searches for them around points where walkers go."""
        frame = Frame.of(system, visited)
        if system.dimension > _MOST_DIMENSIONS or not frame.basis.size:
            return cls(system, frame, np.zeros((system.dimension, 0)))
        return cls(system, frame, find_wells(system, frame))

    def _lines(self, samples: int) -> Iterator[Array]:
        """Yields points on the straight line from the start's well to each other one."""
        for well in self.offsets.T[1:]:
            offset = offsets_from(self.system, self.offsets[:, 0], well[:, None])
            first = self.frame.centre + self.offsets[:, 0]
            yield first[:, None] + offset * np.linspace(0, 1, samples)

    def paths(self) -> list[MinimumEnergyPath]:
        """Returns lines to the nearest wells, along which the pilot run puts bins.

        Their heights are unknown. They are taken as great, so that any true walker counts for more.
        """
        lines = itertools.islice(self._lines(_LINE_POINTS), _MOST_PATHS)
        clear = [x for x in lines if (self.system.region_levels(self.system.wrap(x)) > 0).all()]
        return [MinimumEnergyPath(0, x, x, np.full(_LINE_POINTS, 100.0), OPEN) for x in clear]

    @np.errstate(all="ignore")
    def separated_by(
        self, coordinates: ProgressCoordinates
    ) -> tuple[ProgressCoordinates | None, Array | None]:
        """Adds a progress coordinate toward each well that lies off the others.

        It returns them, or None if they do not fit; and the last such well, or None.
        """
        (_, scales, basis), hidden = self.frame, None
        for line in self._lines(7):
            check_time()
            offset = basis @ (line[:, -1] - line[:, 0])
            slopes = np.nan_to_num(coordinates.slopes(self.system, line)).transpose(2, 1, 0)
            seen = (basis * scales**2) @ slopes
            seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300
            parts = offset - seen @ np.linalg.pinv(seen, 1e-3) @ offset
            unseen = parts[np.linalg.norm(parts, axis=1).argmax()]
            if len(coordinates) <= MOST_FORMULAS and np.linalg.norm(unseen) > _HIDDEN_OFFSET:
                hidden = line[:, -1]
                toward = basis.T @ unseen / (unseen @ unseen)
                coordinates = coordinates.with_direction(toward, line.mean(axis=1))
        if len(coordinates.directions) == len(basis):  # the others can add nothing to these
            count = len(basis)
            coordinates = ProgressCoordinates(
                (None,) * count, (0.0,) * count, coordinates.directions
            )
        return coordinates if len(coordinates) <= MOST_FORMULAS else None, hidden
