"""Finds pulses, jumps and thin layers along the paths of pilot walkers, which a step would miss.

An effect is measured by how far it would move a walker, over how far walkers range.
"""

from collections.abc import Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._ensemble.paths import Path
from gpu_fpt._error_constants.estimate import STEP_SLACK
from gpu_fpt._estimate.requirements.records import Requirement
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ONE, Expr, depends_on
from gpu_fpt._landscape.search.smooth_pieces import (
    STENCIL,
    Pieces,
    Segments,
    sampled,
    smooth_pieces,
)
from gpu_fpt._landscape.stiffness import moves
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System
from gpu_fpt._system.time_zero import singular_start

_DRIFT, _NOISE, _SURFACE = range(3)
_MOST_FIELDS, _NUMBERS = 48, 16_000  # the second is fields times segments
_LONGEST_PATHS, _LINKS = 4, 128
_SHORTEST = 4.0**-11  # of a segment
_THIN = 1 / 40  # of a step: not even the third refinement level resolves it
_MOST_REFINEMENTS = 6


def _fields(equations: Equations, in_time: bool) -> list[tuple[int, int, Expr]]:
    """Lists the fields that could hide a sharp change, each as (kind, axis or surface, formula)."""
    geometry, x = equations.geometry, equations.x
    at_point = dict(zip(geometry.anchor, x, strict=True))
    fields = [(_DRIFT, axis, part) for axis, part in enumerate(equations.drift)]
    fields += [(_NOISE, axis, part) for axis, part in enumerate(equations.diffusion)]
    if not in_time:
        fields = [f for f in fields if depends_on(ONE * f[2], x) and not f[2].is_polynomial(*x)]
    for number, level in enumerate(geometry.levels()):
        is_general = geometry.surfaces[number].shape.kind == "general"
        if in_time or (is_general and number < geometry.target_surfaces):
            fields.append((_SURFACE, number, level.xreplace(at_point)))
    fields = [f for f in fields if (is_timed(f[2]) if in_time else depends_on(ONE * f[2], x))]
    return fields[:: len(fields) // _MOST_FIELDS + 1]


def _routine(equations: Equations, in_time: bool) -> Routine:
    """Compiles those fields into one routine."""
    return Routine([equations.x], [field for _, _, field in _fields(equations, in_time)])


class _SearchedFields:
    """The fields that are searched, with `weights` that turn a change of each into an effect.

    The effect of a drift or a noise is per unit of time; that of a boundary surface is not.
    """

    def __init__(self, system: System, in_time: bool, places: Array, scales: Array) -> None:
        self.system, self.routine = system, system.equations.derived(_routine, in_time)
        fields = _fields(system.equations, in_time)
        self.is_surface = np.array([kind == _SURFACE for kind, _, _ in fields], bool)
        levels = np.abs(sampled(system, self.routine, places)) if fields else places[:0]
        self.weights = np.array(
            [
                1 / (np.nanmedian(own) + 1e-300) if kind == _SURFACE else scales[i] ** (-1.0 - kind)
                for (kind, i, _), own in zip(fields, levels, strict=True)
            ]
        )

    def pieces(self, segments: Segments, duration: float, rtol: float) -> Pieces:
        """Cuts segments into pieces on which the fields are smooth, with values as effects."""
        floors = rtol / 300 / self.weights / np.where(self.is_surface, 1, duration)
        found = smooth_pieces(self.system, self.routine, segments, floors, _SHORTEST)
        return found._replace(values=np.nan_to_num(found.values) * self.weights[:, None, None])


def _frozen_in_space(paths: Sequence[Path]) -> Segments:
    """Returns segments that run in time alone, from points on the longest paths."""
    firsts, lasts = [], []
    for times, points in sorted(paths, key=lambda path: -path.times[-1])[:_LONGEST_PATHS]:
        # Walkers of a large ensemble live a few times as long as these.
        edges = np.linspace(0, 3 * times[-1], _LINKS + 1)
        x = points[np.searchsorted(times, edges[:-1] % times[-1])].T
        firsts.append(np.vstack([x, edges[:-1]]))
        lasts.append(np.vstack([x, edges[1:]]))
    return Segments(np.hstack(firsts), np.hstack(lasts))


def step_for_time(
    system: System, paths: Sequence[Path], scales: Array, dt: float, rtol: float
) -> Requirement:
    """Returns a time step that resolves each pulse, and errs little at each jump in time."""
    segments, ends = _frozen_in_space(paths), np.sort([path.times[-1] for path in paths])
    fields, mean = (
        _SearchedFields(system, True, segments.first[:, :: _LINKS // 4], scales),
        ends.mean(),
    )
    if not len(fields.weights):
        return Requirement(dt)
    found = fields.pieces(segments, mean, rtol)
    times = segments.at(found.segment, found.low)[-1]
    widths = segments.at(found.segment, found.high)[-1] - times
    alive = np.maximum(1 - np.searchsorted(ends, times) / len(ends), np.exp(-times / mean))
    alive /= min(len(paths), _LONGEST_PATHS)
    if early := singular_start(system):  # steps then begin short, in proportion to the time
        alive[(times < early.typical) & (widths > _THIN * times)] = 0
    is_surface = fields.is_surface[:, None]
    curvatures = np.abs(np.diff(found.values, 2, axis=1)).max(axis=1)
    curvatures = curvatures * np.where(is_surface, 1, 4 * widths)
    pulses = np.where(found.is_sharp, 0, curvatures.max(axis=0) * alive)
    jumps = np.ptp(found.values, axis=1)
    jumps = np.where(is_surface, jumps.clip(0, 1) / mean, jumps).max(axis=0)
    jumps = jumps * found.is_sharp * alive

    order = np.argsort(widths)
    needs = [Requirement(dt)]
    if (counts := np.cumsum(pulses[order]) > rtol / 10).any():
        piece = order[counts.argmax()]
        if (step := 4 * widths[piece]) < dt:
            needs.append(
                Requirement(step, f"a pulse near t = {times[piece]:.4g}, about {step:.1g} long")
            )
    if (step := STEP_SLACK * rtol / 3 / (jumps.sum() + 1e-300)) < dt:
        needs.append(Requirement(step, f"a jump at t = {times[jumps.argmax()]:.4g}"))
    return min(needs, key=lambda need: need.amount)


def _missed(fields: _SearchedFields, segments: Segments, found: Pieces, dt: float) -> Array:
    """Returns, for each piece, the effect of what a step across its segment would miss."""
    count = segments.first.shape[1]
    fractions = found.low + (found.high - found.low) * STENCIL[:, None]
    points = (segments.at(np.arange(count), np.full(count, own)) for own in (0.0, 0.5, 1.0))
    values = (sampled(fields.system, fields.routine, own) for own in points)
    first, middle, last = ((fields.weights[:, None] * v)[:, None, found.segment] for v in values)
    parabola = (
        first
        + fractions * (last - first)
        + 2 * fractions * (1 - fractions) * (2 * middle - first - last)
    )
    widths = found.high - found.low
    effects = np.nan_to_num(np.abs(found.values - parabola).mean(axis=1)) * widths * dt
    # A single jump is felt on average, as steps fall on either side of it at random.
    sharps, thins = (np.bincount(found.segment, a, count) for a in (found.is_sharp, widths < _THIN))
    is_hidden = ((sharps != 1) & (thins > 0))[found.segment] & (widths < _THIN)
    enters = (found.values.min(axis=1) < 0) & (np.minimum(first, last)[:, 0] > 0)
    pieces = np.bincount(found.segment, minlength=count)[found.segment]
    missed = np.where(fields.is_surface[:, None], enters / pieces / STEP_SLACK, effects * is_hidden)
    return np.asarray(missed.max(axis=0))


def step_for_space(
    system: System, places: Array, scales: Array, dt: float, duration: float, rtol: float
) -> Requirement:
    """Returns a time step that resolves thin layers and small targets.

    It tries steps out of `places`, which a walker covers in `duration`.
    """
    fields = _SearchedFields(system, False, places, scales)
    need, random = Requirement(dt), np.random.default_rng(1)
    if not len(fields.weights):
        return need
    places = places[:, : _NUMBERS // len(fields.weights)]
    for _ in range(_MOST_REFINEMENTS):
        step = moves(system, system.at(places[:-1], places[-1]), need.amount, random)
        segments = Segments(places, places + np.vstack([step, 0 * places[-1]]))
        found = fields.pieces(segments, duration, rtol)
        missed = _missed(fields, segments, found, need.amount)
        if missed.sum() / places.shape[1] * duration / need.amount < rtol / 3:
            break
        piece = np.array([missed.argmax()])
        point = segments.at(found.segment[piece], found.low[piece])[:-1, 0]
        reason = f"a thin layer or a small target near {system.describe(point)}"
        need = Requirement(need.amount / STEP_SLACK, reason, point)
        # Few of the shorter steps would meet it by chance, so they begin close by.
        near = np.flatnonzero(missed > 0)
        fraction = len(np.unique(found.segment[near])) / places.shape[1]
        own = random.choice(near, places.shape[1], p=missed[near] / missed[near].sum())
        fractions = found.low[own] + random.uniform(-0.5, 0.5, len(own)) / 3
        places, duration = segments.at(found.segment[own], fractions), duration * fraction / 3
    return need
