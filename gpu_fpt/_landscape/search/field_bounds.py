"""How far from straight the potential, ln D, the rates and the boundaries are over boxes.

A bend is a second difference across a whole side: in kT for the potential, and of ln D. Tables are
left out, since they hold nothing finer than their bins; and loops, whose terms are searched alone.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas import bounds
from gpu_fpt._formulas.bounds import Jet
from gpu_fpt._formulas.opaque import Opaque
from gpu_fpt._formulas.parsing import Below, Both, Condition
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import ONE, Call, Expr, Lookup, depends_on
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.boxes import Boxes
from gpu_fpt._regions.geometry import alternatives, leaves
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System

_POLYNOMIAL = {"input", "literal", "constant", "clock", "add", "sub", "neg", "mul"}
_STENCIL = np.array([-0.5, -0.25, 0, 0.25, 0.5]) * (1 - 1e-6)
# A surface is resolved by boxes about half its radius of curvature wide.
_SURFACE_BEND = 1.5
_FAINT = 1e-5  # a field that changes by less than this over a box hides nothing there
_GENTLE = 20
_TANGENT = 1e-5  # of the problem's length: surfaces that cross twice within it merely touch


class Relief(NamedTuple):
    """Of one field. All but `lowest` have one row a side."""

    lowest: Array
    least_slope: Array
    most_slope: Array
    curve: Array
    broken: Array
    ripple: Array  # what no cubic explains; bounds do not tell it

    @classmethod
    def bounded(cls, jet: Jet, shape: tuple[int, ...]) -> "Relief":
        # At the tip of a cone the slope has no bound, though the field hardly changes.
        most = (jet.value.high - jet.value.low) / _FAINT
        slope, curve = np.fmin(jet.slope.most, most), np.fmin(jet.curve.most, most)
        rows = (jet.slope.least, slope, curve, jet.broken, 0.0)
        spread = (np.broadcast_to(row, shape) for row in rows)
        return cls(np.broadcast_to(jet.value.low, shape[1:]), *spread)

    @classmethod
    def sampled(cls, values: Array) -> "Relief":
        """From [point of the stencil, side, box]. What is not a number counts for nothing."""
        slopes, curves, ripples = (np.diff(values, n, axis=0) for n in (1, 2, 4))
        least = np.maximum(np.maximum(slopes.min(axis=0), -slopes.max(axis=0)), 0)
        rows = [4 * least, 4 * np.abs(slopes).max(axis=0), 16 * np.abs(curves).max(axis=0)]
        least, most, curve, ripple = (np.nan_to_num(r) for r in [*rows, np.abs(ripples[0])])
        curve[curve < 1e-13 * np.abs(values).max(axis=0)] = 0  # rounding, as across a sliver
        # However sharply it turns, a gentle slope bends by little until it has gone some way.
        curve = np.minimum(curve, (_GENTLE * most.max(axis=0)) ** 2)
        lowest = np.fmin.reduce(values, axis=(0, 1))
        return cls(lowest, least, most, curve, np.zeros(curve.shape, bool), ripple)


class Curvatures(NamedTuple):
    """One row a side, in units of the tolerance: by default what a cell or a step may span."""

    energy: Array
    diffusion: Array
    broken: Array
    ripple: Array
    lowest: Array  # of the potential, and NaN if there is no formula for it
    rate: Array  # of killing and resetting


class Outline(NamedTuple):
    buried: Array  # wholly inside a target or a wall
    touched: Array  # perhaps partly so
    bend: Array  # of the surfaces that pass through, against their slope
    surfaces: Array  # how many meet there in an edge that sticks out
    is_plain: Array  # if two do, whether they cross only once


def _fields(equations: Equations) -> tuple[list[Expr], list[Expr]]:
    """The potential or the force, and each D, where they are neither constant nor tables."""
    forces_over_kT = equations.force if equations.potential is None else [equations.potential]
    if equations.potential is not None and equations.potential.has(Lookup, Opaque):
        forces_over_kT = []
    varying = [d for d in equations.diffusion if depends_on(d, equations.x) and not d.has(Lookup)]
    return [ONE * part for part in forces_over_kT], list(dict.fromkeys(varying))


def _fields_routine(equations: Equations) -> Routine:
    forces_over_kT, diffusions = _fields(equations)
    return Routine([equations.x], forces_over_kT + diffusions)


def _varying_rates(equations: Equations) -> Routine:
    return Routine([equations.x], [r for r in equations.rates if depends_on(r, equations.x)])


def _surfaces_routine(equations: Equations) -> Routine:
    geometry = equations.geometry
    levels = [ONE if level.has(Lookup, Opaque) else level for level in geometry.levels()]
    return Routine([equations.x, geometry.anchor], levels)


def _combined(region: Condition, levels: Array) -> Array:
    if isinstance(region, Below):
        return np.asarray(levels[region.level])
    parts = [_combined(part, levels) for part in region.parts]
    return np.asarray(reduce(np.maximum if isinstance(region, Both) else np.minimum, parts))


class FieldBounds:
    """On a periodic axis a box should not lie across the seam."""

    def __init__(self, system: System) -> None:
        self.system, equations = system, system.equations
        forces_over_kT, diffusions = _fields(equations)
        self._forces_over_kT = len(forces_over_kT)
        self._routine = equations.derived(_fields_routine)
        self._evaluate = system.bind(self._routine)
        self._rates = equations.derived(_varying_rates)
        self.is_flat = not diffusions and (not forces_over_kT or equations.constant_force)
        self.is_flat &= not self._rates.outputs
        self.has_bounds = not any(field.has(Call) for field in forces_over_kT + diffusions)

    @property
    def is_plain(self) -> bool:
        """Whether it can hide nothing: it has only polynomials, planes, and no small sphere."""
        system = self.system
        smallest = min((radius for _, radius in system.landmarks[1]), default=np.inf)
        curved = {
            f.shape.kind for f in system.geometry.surfaces if not f.shape.level.has(Lookup, Opaque)
        }
        names = {own.name for own in (*self._routine.operations, *self._rates.operations)}
        return (
            names <= _POLYNOMIAL
            and len(self._routine.outputs) == self._forces_over_kT
            and "general" not in curved
            and smallest > survey(system).length / 100
        )

    def scalars(self, points: Array) -> Array:
        """The potential, if there is a formula for it, and each ln D."""
        values = self._evaluate(points)
        energy = values[
            : self._forces_over_kT if self.system.equations.potential is not None else 0
        ]
        return np.vstack([energy, np.log(values[self._forces_over_kT :])])

    @cached_property
    def _faint_rate(self) -> float:
        """A feature that is lower than this hides nothing."""
        system, seen = self.system, survey(self.system)
        usual = np.nanmedian(system.rates(seen.visited).sum(axis=0))
        return float(1e-3 * usual + 1e-6 * seen.diffusion_range[0] / seen.length**2)

    def _with_rates(
        self, curvatures: Curvatures, boxes: Boxes, reliefs: list[tuple[Relief, Array]]
    ) -> Curvatures:
        """Each relief comes with the highest rate. One must be near to straight over a box, and
        change by less than the rate at which walkers cross it."""
        diffusion = self.system.diffusivity(boxes.centres).min(axis=0)
        rate, broken = np.zeros(boxes.low.shape), curvatures.broken
        for relief, highest in reliefs:
            matters = ~(highest < self._faint_rate)
            shape = np.where(relief.broken, 0, 2 * relief.curve / highest)
            change = np.where(relief.broken, highest - relief.lowest, relief.most_slope)
            own = np.fmax(shape, change * (boxes.sides**2).sum(axis=0) / diffusion)
            rate = np.maximum(rate, np.nan_to_num(own, nan=np.inf) * matters)
            broken = broken | (relief.broken & matters)
        return curvatures._replace(rate=np.nan_to_num(rate), broken=broken)

    def _coordinates(self, boxes: Boxes) -> tuple[Array, list[Jet]]:
        centres = self.system.wrap(boxes.centres)
        return centres, list(map(Jet.linear, centres, boxes.sides))

    def bounded(self, boxes: Boxes, tolerance: float = 1.0, kink_weight: float = 1.0) -> Curvatures:
        """At least the true bends, wherever there is a formula to bound."""
        if not self.has_bounds:
            return self.sampled(boxes, tolerance)
        x, sides = self._coordinates(boxes)[1], boxes.sides
        jets = bounds.bound(self._routine, self.system.values, [x], kink_weight)
        forces_over_kT, logs = (
            jets[: self._forces_over_kT],
            [bounds.apply("log", d) for d in jets[self._forces_over_kT :]],
        )
        if self.system.equations.potential is None:  # the work along each side
            forces_over_kT = [
                reduce(bounds.add, map(bounds.scale, forces_over_kT, side))
                for side in sides.swapaxes(0, 1)
            ]
        shape = boxes.low.shape
        works = np.array([np.broadcast_to(jet.value.least, shape[1:]) for jet in forces_over_kT])
        reliefs = [Relief.bounded(jet, shape) for jet in forces_over_kT + logs]
        curvatures = self._curvatures(
            reliefs[: len(forces_over_kT)], reliefs[len(forces_over_kT) :], works, shape, tolerance
        )
        if not self._rates.outputs:
            return curvatures
        jets = bounds.bound(self._rates, self.system.values, [x], kink_weight)
        rates = [(Relief.bounded(jet, shape), np.asarray(jet.value.high)) for jet in jets]
        return self._with_rates(curvatures, boxes, rates)

    def sampled(self, boxes: Boxes, tolerance: float = 1.0) -> Curvatures:
        """From five points along each side."""
        sides, shape = boxes.sides, boxes.low.shape
        centres = self.system.wrap(boxes.centres)
        points = centres[:, None, None] + sides[:, None] * _STENCIL[:, None, None]
        values = self._evaluate(points.reshape(len(points), -1)).reshape(-1, *points.shape[1:])
        forces_over_kT, logs = (
            values[: self._forces_over_kT],
            np.log(values[self._forces_over_kT :]),
        )
        if self.system.equations.potential is None:
            forces_over_kT = np.einsum("apsb,awb->wpsb", forces_over_kT, sides)
        works = np.nan_to_num(np.abs(forces_over_kT).min(axis=(1, 2)))
        reliefs = [Relief.sampled(field) for field in [*forces_over_kT, *logs]]
        curvatures = self._curvatures(
            reliefs[: len(forces_over_kT)], reliefs[len(forces_over_kT) :], works, shape, tolerance
        )
        if not self._rates.outputs:
            return curvatures
        values = self.system.bind(self._rates)(points.reshape(len(points), -1))
        fields = values.reshape(-1, *points.shape[1:])
        rates = [(Relief.sampled(field), field.max(axis=(0, 1))) for field in fields]
        return self._with_rates(curvatures, boxes, rates)

    def _curvatures(
        self,
        forces_over_kT: list[Relief],
        logs: list[Relief],
        works: Array,
        shape: tuple[int, ...],
        tolerance: float,
    ) -> Curvatures:
        energy, lowest, energy_difference = (
            np.zeros(shape),
            np.full(shape[1], np.nan),
            np.zeros(shape[1]),
        )
        if self.system.equations.potential is None:
            own = np.array([work.most_slope[side] for side, work in enumerate(forces_over_kT)])
            energy, energy_difference = (
                own + sum(work.curve for work in forces_over_kT),
                works.max(axis=0),
            )
        elif forces_over_kT:
            energy, lowest, energy_difference = (
                forces_over_kT[0].curve,
                forces_over_kT[0].lowest,
                forces_over_kT[0].least_slope.max(axis=0),
            )
        diffusion = reduce(
            np.maximum, [np.maximum(d.curve, d.most_slope**2 / 4) for d in logs], np.zeros(shape)
        )
        broken = reduce(
            np.logical_or, [r.broken for r in forces_over_kT + logs], np.zeros(shape, bool)
        )
        ripple = reduce(np.maximum, [r.ripple for r in forces_over_kT + logs], np.zeros(shape))
        # On a steep slope walkers only drift, and a bend matters only beside the slope itself.
        energy = np.nan_to_num(energy / (tolerance + energy_difference / 2), nan=np.inf)
        ripple = ripple / (1 + energy_difference / 2)
        return Curvatures(energy, diffusion / tolerance, broken, ripple, lowest, np.zeros(shape))

    def largest_force(self, boxes: Boxes, directions: Array) -> Array:
        """For a problem given by its force: a bound on that along a direction for each box."""
        jets = bounds.bound(self._routine, self.system.values, [self._coordinates(boxes)[1]])
        along = reduce(bounds.add, map(bounds.scale, jets[: self._forces_over_kT], directions))
        return np.asarray(along.value.high)

    def is_undefined(self, boxes: Boxes) -> Array:
        """Whether the potential or D has no value at the centre, nor at the ends of any side."""
        centres, sides = self.system.wrap(boxes.centres), boxes.sides.swapaxes(0, 1)
        undefined = np.ones(len(boxes), bool)
        for shift in [0 * centres, *(sides / 2), *(sides / -2)]:
            values = self._evaluate(centres + shift)
            undefined &= np.isnan(values).any(axis=0) | (values[self._forces_over_kT :] <= 0).any(
                axis=0
            )
            if not undefined.any():
                break
        return undefined

    def outline(self, boxes: Boxes) -> Outline:
        system, geometry, shape = self.system, self.system.geometry, boxes.low.shape
        centres, x = self._coordinates(boxes)
        routine = system.equations.derived(_surfaces_routine)
        jets = bounds.bound(routine, system.values, [x, list(map(Jet.fixed, centres))])
        low = np.array([np.broadcast_to(jet.value.low, shape[1]) for jet in jets])
        high = np.array([np.broadcast_to(jet.value.high, shape[1]) for jet in jets])
        with np.errstate(invalid="ignore"):  # a box may end on a plane, but for rounding
            low = low - np.nan_to_num(1e-9 * (high - low), posinf=0)
        passes = (low <= 0) & (high > 0)
        buried, touched = np.zeros((2, shape[1]), bool)
        active, surfaces = np.zeros_like(passes), np.zeros(shape[1], int)
        meeting = np.zeros_like(passes)
        for region in [*geometry.targets, geometry.walls]:
            for part in alternatives(region):
                own, meets = [leaf.level for leaf in leaves(part)], _combined(part, low) <= 0
                buried |= _combined(part, high) <= 0
                touched |= meets
                active[own] |= passes[own] & meets
                if geometry.sticks_out(part):
                    surfaces = np.maximum(surfaces, passes[own].sum(axis=0) * meets)
                    meeting[own] |= passes[own] & meets
        bend = np.zeros(shape)
        for surface, jet, where in zip(geometry.surfaces, jets, active, strict=True):
            if surface.shape.kind != "plane" and where.any():
                relief = Relief.bounded(jet, shape)
                against = _SURFACE_BEND * relief.curve / (relief.least_slope.max(axis=0) + 1e-300)
                bend = np.maximum(bend, np.where(where, against, 0))
        is_plain = np.ones(shape[1], bool)
        pairs = np.flatnonzero((surfaces == 2) & (meeting.sum(axis=0) == 2) & bend.any(axis=0))
        if shape[0] == system.dimension == 2 and pairs.size:
            is_near, is_plain[pairs] = self._crossing(
                boxes[pairs], meeting[:, pairs], bend[:, pairs]
            )
            surfaces[pairs[~is_near]] = 1
        return Outline(buried, touched, bend, surfaces, is_plain)

    def _crossing(self, boxes: Boxes, meeting: Array, bend: Array) -> tuple[Array, Array]:
        """For two lines that pass through a box and may be all but parallel: whether they may
        cross in it, and whether they bend too little to do so twice."""
        system, centres = self.system, self.system.wrap(boxes.centres)
        columns, pair = np.arange(len(boxes)), np.nonzero(meeting.T)[1].reshape(-1, 2).T
        first, second = system.evaluate("distances", centres, centres)[pair, columns]
        slopes = system.evaluate("slopes", centres, centres).reshape(-1, 2, len(boxes))
        a, b = (slopes[own, :, columns].T / np.hypot(*slopes[own, :, columns].T) for own in pair)
        size, turn = np.hypot(*boxes.widths), 2 * bend.max(axis=0)
        sine, offset = np.abs(a[0] * b[1] - a[1] * b[0]), second - (a * b).sum(axis=0) * first
        is_far = (np.abs(offset) > size * (sine + turn)) & (turn < 1)
        return ~is_far, ~(sine < turn) | (size < _TANGENT * survey(system).length)
