"""The features of the ground that walkers commonly visit, which a step must not jump."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.boxes import Lines
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.line_probes import scouting_lines, search_lines
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, State, search_box
from gpu_fpt._system.system import System

SMALLEST = 1e-7  # of the problem's length: where the search stops in two or more dimensions
_JUMP = 1e-4  # in kT, or of ln D
_NARROW = 1 / 40  # of the problem's length. A step that jumps anything wider is plainly coarse.
_MOST_LINES = 64
_WALL, _POLE = 600, 1e6  # in kT


def _highest(system: System) -> float:
    if system.equations.potential is None:
        return np.inf
    return float(system.energy(system.starts.T).max() + survey(system).ceiling)


def _low_ground(system: System, partition: BoxPartition) -> BoxPartition:
    if system.equations.potential is None:
        return partition
    highest = _highest(system)
    # Beside a pole, as of r⁻¹² − r⁻⁶, terms cancel too much for any bound.
    centres = system.energy(partition.boxes.centres)
    return partition[
        ~(
            (partition.lowest > highest)
            | ((partition.state == State.SMALLEST) & (centres > highest + _POLE))
        )
    ]


def _nearby(system: System) -> BoxPartition:
    seen = survey(system)
    if system.dimension <= 3:
        return _low_ground(system, search_box(system, seen.box, SMALLEST * seen.length))
    lines = scouting_lines(system)
    partition = search_lines(system, lines, SMALLEST, highest=_highest(system) + _WALL)
    lengths = np.linalg.norm(lines.directions, axis=0)[partition.boxes.line]
    return _low_ground(
        system, dataclasses.replace(partition, size=partition.size * lengths)[lengths > 0]
    )


def nearby(system: System) -> BoxPartition:
    """Up to three dimensions all of the box that the survey spans, and above that along lines."""
    return system.derived(_nearby)


def jump_in(system: System, partition: BoxPartition) -> Array | None:
    """A point where the potential or D is discontinuous. A force cannot express that."""
    field_bounds, seen = system.derived(FieldBounds), survey(system)
    if field_bounds.has_bounds:
        broken = partition[np.flatnonzero(partition.broken.any(axis=0))]
        boxes = broken.boxes
        chosen = slice(None, None, len(boxes) // _MOST_LINES + 1)
        across = np.einsum("asb,sb->ab", boxes.sides, broken.broken)
        # Along both diagonals, as the jump may lie along one.
        flipped = across * (-1) ** np.arange(len(across))[:, None]
        directions = 1.5 * np.hstack([across[:, chosen], flipped[:, chosen]])
        lines = Lines(np.tile(boxes.centres[:, chosen], 2) - directions / 2, directions)
    else:
        lines = Lines(seen.origins, seen.directions * seen.reach)
    if not lines.origins.size:
        return None
    found = search_lines(system, lines, 1e-5 if field_bounds.has_bounds else 1e-11, 1e-3)
    boxes = found.boxes[
        (found.state == State.SMALLEST) & (found.broken[0] | (not field_bounds.has_bounds))
    ]
    with np.errstate(all="ignore"):
        centres, side = system.wrap(boxes.centres), boxes.sides[:, 0]
        jumps = ~field_bounds.outline(boxes).touched
        changes = [
            field_bounds.scalars(centres + reach * side)
            - field_bounds.scalars(centres - reach * side)
            for reach in (1, 16)
        ]
        # A jump stays the same when looked at from further off. A steep slope or a pole does not.
        steady = np.abs(changes[1] - changes[0]) < 0.1 * np.abs(changes[0])
        jumps &= ((np.abs(changes[0]) > _JUMP) & steady).any(axis=0)
    return np.asarray(centres[:, jumps.argmax()]) if jumps.any() else None


def _jump(system: System) -> Array | None:
    if not system.equations.may_jump and not system.functions:
        return None
    return jump_in(system, nearby(system))


def jump(system: System) -> Array | None:
    return system.derived(_jump)


def _narrow(system: System) -> BoxPartition | None:
    if system.derived(FieldBounds).is_plain:
        return None
    partition = nearby(system)
    with np.errstate(all="ignore"):
        # A singular wall or target is as narrow as one likes, but it is no surprise.
        near_edge = (
            system.region_distances(partition.boxes.centres).min(axis=0) < 8 * partition.finest
        )
    narrow = (
        (partition.finest < _NARROW * survey(system).length)
        & (partition.kind < Kind.SHAPE)
        & ~near_edge
    )
    narrow |= (partition.kind == Kind.SHAPE) & (
        partition.finest < _NARROW / 4 * survey(system).length
    )
    return partition[narrow] if narrow.any() else None


def narrow_features(system: System) -> BoxPartition | None:
    """Those far narrower than the problem as a whole."""
    return system.derived(_narrow)
