"""Bounds the curvature of the potential, ln D, the rates and the boundaries over boxes.

A curvature here is a second difference across a whole side of a box: in kT for the potential, and
of ln D. Tables are left out, since they hold nothing finer than their bins. So are loops, whose
terms are searched alone.
"""

from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpu_fpt._checks import Array, without_nan
from gpu_fpt._error_constants.landscape import FAINT_CHANGE
from gpu_fpt._formulas import bounds
from gpu_fpt._formulas.bounds import Jet, LazyJets
from gpu_fpt._formulas.evaluator import Evaluator
from gpu_fpt._formulas.opaque import Opaque
from gpu_fpt._formulas.parsing import Below, Both, Condition
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ONE, Call, Expr, Lookup, depends_on
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._regions.geometry import alternatives
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System, once_per_geometry

_POLYNOMIAL = {"input", "literal", "constant", "clock", "add", "sub", "neg", "mul"}
_STENCIL = np.array([-0.5, -0.25, 0, 0.25, 0.5]) * (1 - 1e-6)
_SURFACE_CURVATURE = 1.5  # so that boxes are about half a surface's radius of curvature wide
_GENTLE = 20
_TANGENT = 1e-5  # of the problem's length: surfaces that cross twice within it merely touch
_Outputs = TypeVar("_Outputs", Array, list[Jet])
_Rates = list[tuple["FieldShape", Array]]


def _spread(values: Any, shape: tuple[int, ...]) -> Array:
    """Returns the values in this shape, perhaps `values` itself. `np.broadcast_to` is slower."""
    return values if getattr(values, "shape", None) == shape else np.full(shape, values)


def _shared_zeros(shape: tuple[int, ...]) -> Array:
    """Returns zeros that cannot be written to, so that they may stand for several fields."""
    zeros = np.zeros(shape)
    zeros.flags.writeable = False
    return zeros


class FieldShape(NamedTuple):
    """The value, slope and curvature of one field over boxes.

    All but `lowest` have one row a side. `broken` says that the field may jump.
    """

    lowest: Array
    least_slope: Array
    most_slope: Array
    curve: Array
    broken: Array
    ripple: Array  # what no cubic explains; bounds do not tell it

    @classmethod
    def bounded(cls, jet: Jet, shape: tuple[int, ...]) -> "FieldShape":
        """Returns the shape that interval bounds guarantee.

        At the tip of a cone the slope has no bound, though the field hardly changes. So the slope
        and the curvature are limited by the range of the values.
        """
        most = (jet.value.high - jet.value.low) / FAINT_CHANGE
        slope, curve = np.fmin(jet.slope.most, most), np.fmin(jet.curve.most, most)
        rows = (jet.slope.least, slope, curve, jet.broken, 0.0)
        return cls(_spread(jet.value.low, shape[1:]), *[_spread(row, shape) for row in rows])

    @classmethod
    def sampled(cls, values: Array) -> "FieldShape":
        """Returns the shape of samples by (point of the stencil, side, box). NaN is ignored.

        However sharply a gentle slope turns, it changes the field little within one box, so the
        curvature is limited by the slope.
        """
        slopes = values[1:] - values[:-1]
        curves = slopes[1:] - slopes[:-1]
        ripples = (curves[2] - curves[1]) - (curves[1] - curves[0])
        least = np.maximum(np.maximum(slopes.min(axis=0), -slopes.max(axis=0)), 0)
        rows = [4 * least, 4 * np.abs(slopes).max(axis=0), 16 * np.abs(curves).max(axis=0)]
        least, most, curve, ripple = without_nan(np.array([*rows, np.abs(ripples)]))
        curve[curve < 1e-13 * np.abs(values).max(axis=0)] = 0  # rounding, as across a sliver
        curve = np.minimum(curve, (_GENTLE * most.max(axis=0)) ** 2)
        lowest = np.fmin.reduce(values, axis=(0, 1))
        return cls(lowest, least, most, curve, np.zeros(curve.shape, bool), ripple)


class Curvatures(NamedTuple):
    """The curvatures over boxes, with one row a side.

    They are in units of the tolerance, which by default is what a grid cell or a step may span.
    """

    energy: Array
    diffusion: Array
    broken: Array
    ripple: Array
    lowest: Array  # of the potential, and NaN if there is no formula for it
    rate: Array  # of killing and resetting

    @property
    def of_fields(self) -> Array:
        """The curvatures of the energy, of ln D and of the rates, stacked in that order."""
        return np.array([self.energy, self.diffusion, self.rate])


class Outline(NamedTuple):
    """How the targets and walls meet each box."""

    buried: Array  # wholly inside a target or a wall
    touched: Array  # perhaps partly so
    curvature: Array  # of the surfaces that pass through, against their slope
    surfaces: Array  # how many meet there in an edge that sticks out
    is_plain: Array  # if two do, whether they cross only once


def _fields(equations: Equations) -> tuple[list[Expr], list[Expr]]:
    """Returns the potential or the force, and each D that varies, unless they are tables."""
    is_left_out = equations.potential is not None and equations.potential.has(Lookup, Opaque)
    energies = [] if is_left_out else [ONE * part for part in equations.energy_fields]
    distinct = dict.fromkeys(equations.diffusion)
    return energies, [d for d in distinct if depends_on(d, equations.x) and not d.has(Lookup)]


def _fields_routine(equations: Equations) -> Routine:
    """Returns the routine of all the `_fields`."""
    return Routine([equations.x], [field for group in _fields(equations) for field in group])


def _varying_rates(equations: Equations) -> Routine:
    return Routine([equations.x], [r for r in equations.rates if depends_on(r, equations.x)])


def _surfaces_routine(equations: Equations) -> Routine:
    """Returns a routine of the surfaces' levels, with 1 for those that cannot be bounded."""
    geometry = equations.geometry
    levels = [ONE if level.has(Lookup, Opaque) else level for level in geometry.levels()]
    return Routine([equations.x, geometry.anchor], levels)


def _is_polynomial(equations: Equations) -> bool:
    """Returns whether D is constant, and the fields and surfaces to search are polynomials."""
    routines = map(equations.derived, (_fields_routine, _varying_rates))
    shapes = [surface.shape for surface in equations.geometry.surfaces]
    return (
        all(own.name in _POLYNOMIAL for routine in routines for own in routine.operations)
        and not equations.derived(_fields)[1]
        and all(s.kind != "general" or s.level.has(Lookup, Opaque) for s in shapes)
    )


def _combined(region: Condition, levels: Array) -> Array:
    """Returns the level of a region from those of its surfaces."""
    if isinstance(region, Below):
        return np.asarray(levels[region.level])
    parts = [_combined(part, levels) for part in region.parts]
    return np.asarray(reduce(np.maximum if isinstance(region, Both) else np.minimum, parts))


def _exposed(region: Condition, low: Array, high: Array) -> dict[int, Array]:
    """Returns for each surface the boxes in which it may bound the region.

    In "a and (b or c)", b does not where c is surely true. `low` and `high` bound the levels.
    """
    is_crossed = (_combined(region, low) <= 0) & (_combined(region, high) > 0)
    if isinstance(region, Below):
        return {region.level: is_crossed}
    found: dict[int, Array] = {}
    for part in region.parts:
        for surface, where in _exposed(part, low, high).items():
            found[surface] = found.get(surface, False) | (where & is_crossed)
    return found


def _dot(components: list[Jet], vectors: Array) -> Jet:
    """Returns the bounds of a vector field's scalar product with one vector a box."""
    return reduce(bounds.add, map(bounds.scale, components, vectors))


class _Surfaces(NamedTuple):
    """Holds an `Outline` as far as bounds tell it, and where a closer look could sharpen it."""

    outline: Outline
    pairs: Array  # the boxes in which just two surfaces meet, and one is curved
    meeting: Array  # by surface and box of `pairs`, which those two are


@once_per_geometry
def _surfaces_in(system: System, centres: Array, sides: Array) -> _Surfaces:
    geometry, shape = system.geometry, sides.shape[1:]
    inputs = [LazyJets(Jet.linear, centres, sides), LazyJets(Jet.fixed, centres)]
    jets = bounds.bound(system.equations.derived(_surfaces_routine), system.values, inputs)
    low = np.array([_spread(jet.value.low, shape[1:]) for jet in jets])
    high = np.array([_spread(jet.value.high, shape[1:]) for jet in jets])
    with np.errstate(invalid="ignore"):  # a box may end on a plane, but for rounding
        low = low - without_nan(1e-9 * (high - low), posinf=0)
    buried, touched = np.zeros((2, shape[1]), bool)
    (active, meeting), surfaces = np.zeros((2, *low.shape), bool), np.zeros(shape[1], int)
    for region in [*geometry.targets, geometry.walls]:
        for part in alternatives(region):
            exposed = _exposed(part, low, high)
            own, passes = list(exposed), np.array(list(exposed.values()))
            buried |= _combined(part, high) <= 0
            touched |= _combined(part, low) <= 0
            active[own] |= passes
            if geometry.sticks_out(part):
                surfaces = np.maximum(surfaces, passes.sum(axis=0))
                meeting[own] |= passes
    curvature = np.zeros(shape)
    for surface, jet, where in zip(geometry.surfaces, jets, active, strict=True):
        if surface.shape.kind != "plane" and where.any():
            level = FieldShape.bounded(jet, shape)
            against = _SURFACE_CURVATURE * level.curve / (level.least_slope.max(0) + 1e-300)
            curvature = np.maximum(curvature, np.where(where, against, 0))
    pairs = np.flatnonzero((surfaces == 2) & (meeting.sum(axis=0) == 2) & curvature.any(axis=0))
    outline = Outline(buried, touched, curvature, surfaces, np.ones(shape[1], bool))
    return _Surfaces(outline, pairs, meeting[:, pairs])


class FieldBounds:
    """Bounds one system's fields over boxes. On a periodic axis no box may lie across the seam."""

    def __init__(self, system: System) -> None:
        self.system, equations = system, system.equations
        energies, diffusions = equations.derived(_fields)
        self._first_diffusion = len(energies)  # among the routine's outputs
        self._routine = equations.derived(_fields_routine)
        self._rates = equations.derived(_varying_rates)
        self.is_flat = not diffusions and (not energies or equations.constant_force)
        self.is_flat &= not self._rates.outputs
        self.has_bounds = not (system.functions and any(f.has(Call) for f in energies + diffusions))

    @cached_property
    def _evaluate(self) -> Evaluator:
        return self.system.bind(self._routine)

    @cached_property
    def _is_uniform_force(self) -> bool:
        """Whether the only field is a finite force that is the same everywhere."""
        if not self.is_flat or self.system.has_potential:
            return False
        return bool(np.isfinite(self._evaluate(self.system.starts[:1].T)).all())

    @property
    def is_plain(self) -> bool:
        """Whether it can hide nothing: it has only polynomials, planes, and no small sphere."""
        system = self.system
        smallest = min((radius for _, radius in system.landmarks[1]), default=np.inf)
        return system.equations.derived(_is_polynomial) and smallest > survey(system).length / 100

    def _split(self, outputs: _Outputs) -> tuple[_Outputs, _Outputs]:
        """Splits the routine's outputs into those of the potential or the force, and those of D."""
        return outputs[: self._first_diffusion], outputs[self._first_diffusion :]

    def scalars(self, points: Array) -> Array:
        """Returns the potential, if there is a formula for it, and each ln D."""
        energies, diffusions = self._split(self._evaluate(points))
        return np.vstack(
            [energies if self.system.has_potential else energies[:0], np.log(diffusions)]
        )

    @cached_property
    def _faint_rate(self) -> float:
        """The rate of killing or resetting below which a feature of it does not matter."""
        system, scales = self.system, survey(self.system)
        usual = np.nanmedian(system.rates(scales.visited).sum(axis=0))
        return float(1e-3 * usual + 1e-6 * scales.diffusion_range[0] / scales.length**2)

    def _with_rates(self, found: Curvatures, boxes: Boxes, rates: _Rates) -> Curvatures:
        """Adds what the rates ask for, from the shape and the highest value of each.

        A rate must be nearly linear over a box, and change by less than the rate at which walkers
        cross that box.
        """
        diffusion = self.system.diffusivity(boxes.centres).min(axis=0)
        worst, broken = np.zeros(boxes.low.shape), found.broken
        for rate, highest in rates:
            matters = ~(highest < self._faint_rate)
            curvature = np.where(rate.broken, 0, 2 * rate.curve / highest)
            change = np.where(rate.broken, highest - rate.lowest, rate.most_slope)
            own = np.fmax(curvature, change * (boxes.sides**2).sum(axis=0) / diffusion)
            worst = np.maximum(worst, np.nan_to_num(own, nan=np.inf) * matters)
            broken = broken | (rate.broken & matters)
        return found._replace(rate=np.nan_to_num(worst), broken=broken)

    def _coordinates(self, boxes: Boxes) -> LazyJets:
        """Returns the bounds of each coordinate over the boxes."""
        return LazyJets(Jet.linear, self.system.wrap(boxes.centres), boxes.sides)

    def bounded(self, boxes: Boxes, tolerance: float = 1.0, kink_weight: float = 1.0) -> Curvatures:
        """Returns upper bounds on the curvatures, or samples if a function could not be traced."""
        if not self.has_bounds:
            return self.sampled(boxes, tolerance)
        if self._is_uniform_force:
            zero, lowest = _shared_zeros(boxes.low.shape), np.full(len(boxes), np.nan)
            return Curvatures(zero, zero, zero.astype(bool), zero, lowest, zero)
        x, shape, values = self._coordinates(boxes), boxes.low.shape, self.system.values
        energies, diffusions = self._split(bounds.bound(self._routine, values, [x], kink_weight))
        if not self.system.has_potential:
            energies = [_dot(energies, side) for side in boxes.sides.swapaxes(0, 1)]
        works = np.array([_spread(jet.value.least, shape[1:]) for jet in energies])
        logs = [bounds.apply("log", jet) for jet in diffusions]
        fields = [FieldShape.bounded(jet, shape) for jet in energies + logs]
        found = self._curvatures(fields, works, shape, tolerance)
        if not self._rates.outputs:
            return found
        jets = bounds.bound(self._rates, values, [x], kink_weight)
        rates = [(FieldShape.bounded(jet, shape), np.asarray(jet.value.high)) for jet in jets]
        return self._with_rates(found, boxes, rates)

    def sampled(self, boxes: Boxes, tolerance: float = 1.0) -> Curvatures:
        """Returns the curvatures that five points along each side show."""
        sides, centres = boxes.sides, self.system.wrap(boxes.centres)
        points = centres[:, None, None] + sides[:, None] * _STENCIL[:, None, None]
        flat, by_field = points.reshape(len(points), -1), (-1, *points.shape[1:])
        energies, diffusions = self._split(self._evaluate(flat).reshape(by_field))
        if not self.system.has_potential:
            energies = np.einsum("apsb,awb->wpsb", energies, sides)
        works = without_nan(np.abs(energies).min(axis=(1, 2)))
        fields = [FieldShape.sampled(field) for field in [*energies, *np.log(diffusions)]]
        found = self._curvatures(fields, works, boxes.low.shape, tolerance)
        if not self._rates.outputs:
            return found
        values = self.system.bind(self._rates)(flat).reshape(by_field)
        rates = [(FieldShape.sampled(rate), rate.max(axis=(0, 1))) for rate in values]
        return self._with_rates(found, boxes, rates)

    def _curvatures(
        self, fields: list[FieldShape], works: Array, shape: tuple[int, ...], tolerance: float
    ) -> Curvatures:
        """Combines the shapes of the energy and of each ln D.

        Without a potential, the first fields are the work of the force along each side, and `works`
        holds their least sizes. On a steep slope walkers only drift, so a curvature there is
        measured against the slope.
        """
        energies, logs, zero = fields[: len(works)], fields[len(works) :], _shared_zeros(shape)
        energy, lowest, slope = zero, np.full(shape[1], np.nan), zero[0]
        if not self.system.has_potential:
            own = np.array([work.most_slope[side] for side, work in enumerate(energies)])
            energy, slope = own + sum(work.curve for work in energies), works.max(axis=0)
        elif energies:
            energy, lowest = energies[0].curve, energies[0].lowest
            slope = energies[0].least_slope.max(axis=0)
        energy = without_nan(energy / (tolerance + slope / 2), nan=np.inf)
        log_d = reduce(np.maximum, [np.maximum(d.curve, d.most_slope**2 / 4) for d in logs], zero)
        broken = reduce(np.logical_or, [field.broken for field in fields], np.zeros(shape, bool))
        ripple = reduce(np.maximum, [field.ripple for field in fields], zero) / (1 + slope / 2)
        return Curvatures(energy, log_d / tolerance, broken, ripple, lowest, zero)

    def largest_force(self, boxes: Boxes, directions: Array) -> Array:
        """Bounds the force along one direction a box, for a problem that is given by its force."""
        jets = bounds.bound(self._routine, self.system.values, [self._coordinates(boxes)])
        return np.asarray(_dot(self._split(jets)[0], directions).value.high)

    def is_undefined(self, boxes: Boxes) -> Array:
        """Returns whether the potential or D is undefined at the centre and every side's ends."""
        centres, sides = self.system.wrap(boxes.centres), boxes.sides.swapaxes(0, 1)
        undefined = np.ones(len(boxes), bool)
        for shift in [0 * centres, *(sides / 2), *(sides / -2)]:
            energies, diffusions = self._split(self._evaluate(centres + shift))
            undefined &= np.isnan(energies).any(axis=0) | ~(diffusions > 0).all(axis=0)
            if not undefined.any():
                break
        return undefined

    def outline(self, boxes: Boxes) -> Outline:
        """Returns how the targets and walls meet each box, from bounds on their levels."""
        centres = self.system.wrap(boxes.centres)
        outline, pairs, meeting = _surfaces_in(self.system, centres, boxes.sides)
        if len(boxes.low) == self.system.dimension == 2 and pairs.size:
            turn = 2 * outline.curvature[:, pairs].max(axis=0)
            is_near, outline.is_plain[pairs] = self._crossing(boxes[pairs], meeting, turn)
            outline.surfaces[pairs[~is_near]] = 1
        return outline

    def _crossing(self, boxes: Boxes, meeting: Array, turn: Array) -> tuple[Array, Array]:
        """Returns whether two curves in each box may cross there, and whether at most once.

        They may be all but parallel. `turn` bounds the angle by which they turn within the box.
        """
        system, centres = self.system, self.system.wrap(boxes.centres)
        columns, pair = np.arange(len(boxes)), np.nonzero(meeting.T)[1].reshape(-1, 2).T
        first, second = system.surface_distances(centres)[pair, columns]
        slopes = system.surface_slopes(centres)
        a, b = (slopes[own, :, columns].T / np.hypot(*slopes[own, :, columns].T) for own in pair)
        size = np.hypot(*boxes.widths)
        sine, offset = np.abs(a[0] * b[1] - a[1] * b[0]), second - (a * b).sum(axis=0) * first
        is_far = (np.abs(offset) > size * (sine + turn)) & (turn < 1)
        return ~is_far, ~(sine < turn) | (size < _TANGENT * survey(system).length)
