"""Finds the narrow features and the jumps where walkers commonly go, which a step must resolve."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import IMPASSABLE, SMALLEST_FEATURE, THERMAL_RANGE
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.boxes import Lines
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.line_probes import probing_lines, search_lines
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, State, search_box
from gpu_fpt._system.system import System, once_per_system

_JUMP = 1e-4  # in kT, or of ln D
_NARROW = 1 / 40  # of the problem's length. A step that jumps anything wider is plainly coarse.
_MOST_LINES = 64
_POLE = 1e6  # in kT
_VANISHING = 1e-7  # of the largest D


def _highest(system: System) -> float:
    """Returns the energy in kT above which walkers are rare, or inf without a potential."""
    if not system.has_potential:
        return np.inf
    return float(system.energy(system.starts.T).max() + survey(system).ceiling)


def _accessible(system: System, partition: BoxPartition) -> BoxPartition:
    """Drops the boxes whose energy is too high for walkers.

    Beside a pole, as of r⁻¹² − r⁻⁶, terms cancel too much for a bound, so the centre decides.
    """
    if not system.has_potential:
        return partition
    highest, centres = _highest(system), system.energy(partition.boxes.centres)
    is_pole = (partition.state == State.AT_SIZE_LIMIT) & (centres > highest + _POLE)
    return partition[~((partition.lowest > highest) | is_pole)]


def clear_of_poles(system: System, partition: BoxPartition) -> BoxPartition:
    """Drops the boxes that are too high for walkers, on each line that runs into a pole.

    The energy curves ever more sharply toward a pole, so no step resolves all of it. The lowest
    part of these lines is kept, even if it lies far above the start.
    """
    if not system.has_potential:
        return partition
    line, highest = partition.boxes.line, _highest(system)
    energy = system.energy(partition.boxes.centres)
    at_pole = (partition.state == State.AT_SIZE_LIMIT) & ~partition.broken[0] & ~(energy <= highest)
    own = np.isin(line, line[at_pole])
    highest = max(highest, np.fmin.reduce(energy[own], initial=np.inf) + THERMAL_RANGE)
    return partition[~own | (energy <= highest)]


@once_per_system
def nearby(system: System) -> BoxPartition:
    """Subdivides the box that the survey spans, or above three dimensions some lines through it."""
    scales = survey(system)
    if system.dimension <= 3:
        return _accessible(system, search_box(system, scales.box, SMALLEST_FEATURE * scales.length))
    lines = probing_lines(system)
    partition = search_lines(system, lines, SMALLEST_FEATURE, highest=_highest(system) + IMPASSABLE)
    lengths = np.linalg.norm(lines.directions, axis=0)[partition.boxes.line]
    partition, lengths = partition[lengths > 0], lengths[lengths > 0]
    return _accessible(system, dataclasses.replace(partition, size=partition.size * lengths))


def jump_in(system: System, partition: BoxPartition) -> Array | None:
    """Returns a point of the partition where the potential or D is discontinuous, or None.

    A suspect box is searched along both its diagonals, as the jump may lie along one. A jump keeps
    its size when it is measured over a longer distance, which a steep slope or a pole does not.
    """
    bounds, scales = system.derived(FieldBounds), survey(system)
    if bounds.has_bounds:
        broken = partition[np.flatnonzero(partition.broken.any(axis=0))]
        boxes = broken.boxes
        chosen = slice(None, None, len(boxes) // _MOST_LINES + 1)
        across = np.einsum("asb,sb->ab", boxes.sides, broken.broken)
        flipped = across * (-1) ** np.arange(len(across))[:, None]
        directions = 1.5 * np.hstack([across[:, chosen], flipped[:, chosen]])
        lines = Lines(np.tile(boxes.centres[:, chosen], 2) - directions / 2, directions)
    else:
        lines = Lines(scales.origins, scales.directions * scales.reach)
    if not lines.origins.size:
        return None
    found = search_lines(system, lines, 1e-5 if bounds.has_bounds else 1e-11, 1e-3)
    may_jump = found.broken[0] | (not bounds.has_bounds)
    boxes = found.boxes[(found.state == State.AT_SIZE_LIMIT) & may_jump]
    with np.errstate(all="ignore"):
        x, side = system.wrap(boxes.centres), boxes.sides[:, 0]
        near, far = (bounds.scalars(x + n * side) - bounds.scalars(x - n * side) for n in (1, 16))
        is_jump = (np.abs(near) > _JUMP) & (np.abs(far - near) < 0.1 * np.abs(near))
        jumps = is_jump.any(axis=0) & ~bounds.outline(boxes).touched
    return np.asarray(x[:, jumps.argmax()]) if jumps.any() else None


@once_per_system
def jump(system: System) -> Array | None:
    """Returns a point that walkers visit where the potential or D is discontinuous, or None."""
    may_jump = system.equations.may_jump or system.functions
    return jump_in(system, nearby(system)) if may_jump else None


@once_per_system
def narrow_features(system: System) -> BoxPartition | None:
    """Returns the boxes that hold features far narrower than the whole problem, or None.

    Fields close to a wall or a target do not count: a singularity there is no surprise. Nor do
    those close to a 1-D start where D all but vanishes, which is a boundary too.
    """
    if system.derived(FieldBounds).is_plain:
        return None
    partition, limit = nearby(system), _NARROW * survey(system).length
    with np.errstate(all="ignore"):
        gaps = system.region_distances(partition.boxes.centres).min(axis=0)
        if system.dimension == 1:
            start = system.starts[system.diffusivity(system.starts.T)[0].argmin(), :, None]
            if system.diffusivity(start)[0, 0] < _VANISHING * survey(system).diffusion_range[1]:
                gaps = np.minimum(gaps, np.abs(partition.boxes.centres - start)[0])
        at_limit = partition.boxes.widths.min(axis=0) * (partition.state == State.AT_SIZE_LIMIT)
        near_boundary = gaps < 8 * np.maximum(partition.finest, at_limit)
    narrow = (partition.kind < Kind.SHAPE) & (partition.finest < limit) & ~near_boundary
    narrow |= (partition.kind == Kind.SHAPE) & (partition.finest < limit / 4)
    return partition[narrow] if narrow.any() else None
