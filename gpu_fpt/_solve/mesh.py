"""Grids for the continuum limit, and the finite-volume rates on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.survey import survey
from gpu_fpt._methods.lattice import bernoulli
from gpu_fpt._solve.chain import RateRule
from gpu_fpt._system.crossing import OPEN, WALL, cut
from gpu_fpt._system.system import System

_GRADING = 0.35  # how fast cells widen with the distance from a small feature
_STRETCH = 1.4  # from one cell to the next, beyond the core
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Axis:
    """A core whose marks are nodes at every refinement, and cells that stretch beyond it."""

    index: Array  # a table of a smooth map from the coarsest grid's index to the position
    position: Array
    periodic: bool

    def nodes(self, refinement: int, outer: Sequence[int]) -> Array:
        """With each coarsest cell cut in `refinement`, and `outer` of them on each side."""
        cells = round(self.index[-1])
        core = np.interp(np.arange(cells * refinement + 1) / refinement, self.index, self.position)
        if self.periodic:
            return np.asarray(core[:-1])
        width = (core[-1] - core[0]) / cells / np.log(_STRETCH)
        low, high = (
            width * (_STRETCH ** (np.arange(1, n * refinement + 1) / refinement) - 1) for n in outer
        )
        return np.asarray(np.r_[core[0] - low[::-1], core, core[-1] + high])


def core_box(system: System) -> Array:
    """(low, high) for each axis: where walkers are seen to go, the starts, and small targets."""
    seen = survey(system)
    hit = np.isfinite(seen.boundary) & ((seen.ends >= 0) | np.isfinite(seen.rise[:, -1]))
    edges = seen.origins[:, hit] + seen.directions[:, hit] * seen.boundary[hit]
    points = np.hstack([seen.visited, edges, system.starts.T])
    box = np.array([points.min(axis=1), points.max(axis=1)]).T
    for axis, period in enumerate(system.periods):
        if period:
            box[axis] = period
        elif box[axis, 0] == box[axis, 1]:
            box[axis] += [-seen.length, seen.length]
    return box


def _axis(system: System, axis: int, low: float, high: float, spacing: float) -> Axis:
    planes, rounds = system.landmarks
    period = system.periods[axis]
    cuts = [position for plane_axis, position in planes if plane_axis == axis]
    features = [(low, high, spacing)]
    for centre, radius in rounds:
        if np.isfinite(centre[axis]) and radius > 0:
            features.append((centre[axis] - radius, centre[axis] + radius, radius / 2))
    if system.geometry.has_corners:
        sides = [end for feature in features[1:] for end in feature[:2]]
        gaps = pairwise(sorted({*cuts, *sides}))
        features += [
            (a, b, max((b - a) / 2, spacing / 8)) for a, b in gaps if b - a > 1e-9 * spacing
        ]
    if len(system.starts) <= 4:
        cuts += system.starts[:, axis].tolist()
    if period:
        cuts = [low + (position - low) % (high - low) for position in cuts]
        features += [(a + s, b + s, h) for a, b, h in features for s in (low - high, high - low)]
    else:  # a plane at the very end of the core should be that end
        low, high = (
            next((c for c in cuts if abs(c - end) < spacing / 100), end) for end in (low, high)
        )
    marks = [low]
    for position in [*sorted(c for c in cuts if low < c < high - 1e-9 * spacing), high]:
        marks += [position] * bool(position - marks[-1] > 1e-9 * spacing)

    index, places = [np.zeros(1)], [np.array([low])]
    for left, right in pairwise(marks):
        x = np.linspace(left, right, 2049)
        widths = np.min(
            [h + _GRADING * np.maximum(np.maximum(a - x, x - b), 0) for a, b, h in features], axis=0
        )
        count = np.cumsum(np.diff(x) * 2 / (widths[1:] + widths[:-1]))
        index.append(index[-1][-1] + count / count[-1] * max(np.ceil(count[-1] - 0.01), 1))
        places.append(x[1:])
    return Axis(np.concatenate(index), np.concatenate(places), period is not None)


def make_axes(system: System, most_nodes: float) -> list[Axis]:
    """The coarsest grid: one that resolves the potential, unless that takes over `most_nodes`."""
    box = core_box(system)
    sizes, fewest = box[:, 1] - box[:, 0], 16 if system.dimension == 2 else 8
    wanted = np.minimum(
        sizes / fewest,
        max(survey(system).feature_length(0.02), system.bin_width if system.profiles else 0),
    )
    if system.equations.blueprint.masks:
        wanted = np.minimum(wanted, 2 * system.bin_width)
    wanted *= max(np.prod(sizes / wanted) / most_nodes, 1) ** (1 / system.dimension)
    wanted = np.minimum(
        wanted, min(system.longest_step, *(sizes / 4)) if any(system.periods) else sizes / 4
    )
    return [
        _axis(system, axis, box[axis, 0], box[axis, 1], wanted[axis])
        for axis in range(system.dimension)
    ]


def finite_volumes(system: System) -> RateRule:
    """Scharfetter and Gummel's fluxes, on links that end where a boundary cuts them."""

    def rule(x: Array, neighbours: Array, lengths: Array) -> tuple[Array, Array]:
        blocks = [slice(first, first + _BLOCK) for first in range(0, x.shape[1], _BLOCK)]
        parts = [_rates(system, x[:, b], lengths[:, b]) for b in blocks]
        return np.hstack([p[0] for p in parts]), np.hstack([p[1] for p in parts])

    return rule


def _rates(system: System, x: Array, lengths: Array) -> tuple[Array, Array]:
    clearance = system.evaluate("clearance", x)[: None if system.geometry.wall_faces else -1].min(
        axis=0
    )
    has_energy = system.equations.potential is not None
    energy = system.energy(x) if has_energy else 0
    conductances, shares = np.empty_like(lengths), np.empty_like(lengths)
    ends = np.full(lengths.shape, OPEN, np.int16)
    for link, length in enumerate(lengths):
        axis, sense = link // 2, 2 * (link % 2) - 1
        stride = np.zeros_like(x)
        stride[axis] = sense * length
        near = np.flatnonzero(clearance < 1.05 * length)
        found = cut(system, x[:, near], stride[:, near])
        ends[link, near] = found.end
        stride[axis, near] *= found.arm
        arm, middle = np.abs(stride[axis]), x + stride / 2
        rise = system.energy(x + stride) - energy if has_energy else np.zeros_like(arm)
        by_force = np.full(len(arm), not has_energy)
        if period := system.periods[axis]:  # a tilted potential jumps at the seam
            there = x[axis] + stride[axis] * (1 + 1e-9)
            by_force |= (there < period[0]) | (there >= period[1])
        if by_force.any():
            here, step = x[:, by_force], stride[:, by_force]
            pulls = [system.pull(here + t * step)[axis] for t in (0.5 - 12**-0.5, 0.5 + 12**-0.5)]
            rise[by_force] = -step[axis] * (pulls[0] + pulls[1]) / 2
        diffusion = system.diffusivity(middle)[axis]
        ends[link, rise > 600] = np.where(ends[link] >= 0, ends[link], WALL)[rise > 600]
        conductances[link] = np.where(diffusion > 0, diffusion, np.nan) * bernoulli(rise) / arm
        shares[link] = np.where((ends[link] == WALL) & ~(rise > 600), arm, arm / 2)
    volumes = np.repeat(shares[0::2] + shares[1::2], 2, axis=0)
    return conductances / volumes, ends
