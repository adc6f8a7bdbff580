"""Targets and walls as unions and intersections of surfaces.

Each surface has a level, a function that is positive outside the region that the surface bounds.
On a periodic axis a surface stands for its image nearest to an anchor point, the start of the
current step, so that its level is continuous along that step even across the seam.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from gpu_fpt._errors import InputError
from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.opaque import SquaredGyration
from gpu_fpt._formulas.parsing import Below, Both, Condition, Either, join
from gpu_fpt._formulas.symbolic import HALF, ZERO, Expr, Floor, Least, Most, exact, symbols
from gpu_fpt._regions.remainders import without_remainders
from gpu_fpt._regions.shapes import Shape, classify, simplify

MAX_SURFACES = 1000
_NOWHERE = sympy.Float(1e30)  # the distance to an empty region: far in any unit, yet a float
Periods = Sequence[tuple[float, float] | None]
_Centres = dict[int, Expr]  # by periodic axis, the middle of the image that a surface stands for


@dataclass(frozen=True)
class BoundarySurface:
    shape: Shape
    centres: tuple[tuple[int, Expr], ...]  # (axis, the middle of the image), for periodic axes
    crosses_seam: bool = False  # nothing bounds it along some periodic axis


def leaves(condition: Condition) -> Iterator[Below]:
    if isinstance(condition, Below):
        yield condition
    else:
        for part in condition.parts:
            yield from leaves(part)


def alternatives(condition: Condition) -> tuple[Condition, ...]:
    return condition.parts if isinstance(condition, Either) else (condition,)


def wrapped(x: Expr, period: tuple[float, float] | None) -> Expr:
    if period is None:
        return x
    length = exact(period[1] - period[0])
    return x - length * Floor((x - exact(period[0])) / length)


class Geometry:
    """The targets and walls of a problem, as conditions on numbered surfaces.

    In `targets` and `walls`, the level of each leaf is the number of a surface. The Langevin step
    relies on their order: first targets, then walls that need the place of a touch, other exact
    walls, and last the walls whose distance is only an estimate.
    """

    def __init__(
        self,
        targets: Mapping[str, Condition],
        walls: Condition,
        periods: Periods,
        masks: Mapping[Expr, Expr],
    ) -> None:
        """Numbers the surfaces of the targets and the walls.

        `masks` gives a safe distance for each level that outlines a table's forbidden bins.
        """
        self.masks = masks
        self.periods = periods
        self.x, self.anchor = symbols("x", len(periods)), symbols("anchor", len(periods))
        self.intervals: list[tuple[int, Expr]] = []  # (axis, length) of bounds on periodic axes
        self._numbers: dict[BoundarySurface, int] = {}
        plain = (simplify(region, self.x) for region in [*targets.values(), walls])
        regions = [self._place(without_remainders(region, self.x), {}) for region in plain]
        for name, region in zip(targets, regions, strict=False):
            if region == Either(()):
                raise InputError(
                    f"absorbing: the condition of {name!r} is never true, so no walker could end "
                    "there; check its bounds, and whether an 'and' should be an 'or'"
                )
        if len(self._numbers) > MAX_SURFACES:
            raise InputError(
                f"absorbing and reflecting have more than {MAX_SURFACES} surfaces, which is the "
                "limit; use fewer comparisons in the conditions"
            )

        surfaces = list(self._numbers)
        of_targets = {leaf.level for region in regions[:-1] for leaf in leaves(region)}
        compound = [part for part in alternatives(regions[-1]) if not isinstance(part, Below)]
        of_compounds = {leaf.level for part in compound for leaf in leaves(part)}
        is_general = [surface.shape.kind == "general" for surface in surfaces]
        ranks = [
            0 if f in of_targets else 3 if general else 1 if f in of_compounds else 2
            for f, general in enumerate(is_general)
        ]
        order = sorted(range(len(surfaces)), key=ranks.__getitem__)
        self.surfaces = [surfaces[f] for f in order]
        self.target_surfaces, self.located_surfaces, self.bridged_surfaces = (
            sum(rank <= last for rank in ranks) for last in range(3)
        )
        renumbered = {old: new for new, old in enumerate(order)}
        *self.targets, self.walls = (_renumber(region, renumbered) for region in regions)
        self.wall_surfaces = {leaf.level for leaf in leaves(self.walls)}
        self.is_aligned = np.array([surface.shape.axis is not None for surface in self.surfaces])
        self.has_general_surfaces = any(is_general)
        self.has_rough_walls = any(is_general[order[f]] for f in self.wall_surfaces)
        self.has_slanted_walls = not all(self.is_aligned[f] for f in self.wall_surfaces)

    def _place(self, condition: Condition, centres: _Centres) -> Condition:
        """Numbers the surfaces, giving each the periodic image that the planes around it select."""
        if isinstance(condition, Either):
            return join(Either, [self._place(part, centres) for part in condition.parts])
        parts = list(condition.parts if isinstance(condition, Both) else [condition])
        centres = dict(centres)
        for axis, period in enumerate(self.periods):
            if period and axis not in centres:
                parts += self._bound(axis, period, parts, centres)
        placed = [
            self._surface(p.level, centres) if isinstance(p, Below) else self._place(p, centres)
            for p in parts
        ]
        return join(Both, placed)

    def _bound(
        self, axis: int, period: tuple[float, float], parts: list[Condition], centres: _Centres
    ) -> list[Condition]:
        """Finds the interval that planes cut from a periodic axis. An open end is the seam."""
        lows: list[Expr] = []
        highs: list[Expr] = []
        for part in parts:
            if isinstance(part, Below) and (shape := classify(part.level, self.x)).axis == axis:
                slope = shape.slope[axis]
                if not slope.is_Number:
                    raise InputError("on a periodic axis, write a bound as x >= a, not as k*x >= a")
                (highs if slope > 0 else lows).append(self.x[axis] - (shape.level / slope).expand())
        if not lows and not highs:
            return []
        low = Most.of(lows) if lows else exact(period[0])
        high = Least.of(highs) if highs else exact(period[1])
        centres[axis] = (low + high) / 2
        self.intervals.append((axis, high - low))
        seam = low - self.x[axis] if highs else self.x[axis] - high
        return [] if lows and highs else [Below(seam)]

    def _surface(self, level: Expr, centres: _Centres) -> Below:
        """Registers the surface on which a level is zero, and returns the region below it."""
        shape, chosen, unbounded = classify(level, self.x), [], False
        for axis, period in enumerate(self.periods):
            if period and symbolic.depends_on(level, [self.x[axis]]) and level not in self.masks:
                centre = shape.centre[axis] if shape.centre else None
                centre = centres.get(axis) if centre is None else centre
                unbounded |= centre is None
                chosen.append((axis, exact(sum(period) / 2) if centre is None else centre))
        surface = BoundarySurface(shape, tuple(chosen), unbounded)
        return Below(self._numbers.setdefault(surface, len(self._numbers)))

    def _image(self, surface: BoundarySurface, expression: Expr) -> Expr:
        """Returns an expression at the periodic image that is nearest to a surface."""
        shifts = {}
        for axis, centre in surface.centres:
            low, high = self.periods[axis] or (0, 0)
            length = exact(high - low)
            turns = Floor((self.anchor[axis] - centre) / length + HALF)
            shifts[self.x[axis]] = self.x[axis] - length * turns
        return expression.xreplace(shifts)

    def surfaces_of(self, region: Condition) -> list[BoundarySurface]:
        """Returns the surfaces that bound a region."""
        return [self.surfaces[leaf.level] for leaf in leaves(region)]

    def levels(self) -> list[Expr]:
        """Returns the level of each surface, at its nearest periodic image."""
        return [self._image(surface, surface.shape.level) for surface in self.surfaces]

    def slopes(self) -> list[list[Expr]]:
        """Returns the gradient of each surface's level."""
        return [[self._image(f, part) for part in f.shape.slope] for f in self.surfaces]

    def steepness(self) -> list[Expr]:
        return [sympy.sqrt(sympy.Add(*(part**2 for part in slope))) for slope in self.slopes()]

    def distances(self) -> list[Expr]:
        """Returns signed distances: exact for planes and spheres, and otherwise to first order."""
        shapes = [surface.shape for surface in self.surfaces]
        return list(map(self._distance, shapes, self.levels(), self.steepness()))

    def _distance(self, shape: Shape, level: Expr, steepness: Expr) -> Expr:
        """Returns the signed distance to one surface, from its level and that level's slope."""
        if shape.kind != "round":  # without a slope, it is a condition on parameters alone
            return level * 10**15 if steepness == 0 else level / steepness
        if measures := level.atoms(SquaredGyration):
            square = measures.pop()
            factor, scale = shape.curvature * square.count / 2, sympy.sqrt(square.count)
            radii = sympy.sqrt(square) + sympy.sqrt(Most((square * factor - level) / factor, ZERO))
            return scale * level / (symbolic.Magnitude(factor) * radii)
        centre = {x: ZERO if c is None else c for x, c in zip(self.x, shape.centre, strict=True)}
        on_surface = sympy.sqrt(Most(shape.squared_surface_slope.xreplace(centre), ZERO))
        return 2 * level / (steepness + on_surface)

    def combine(self, levels: Sequence[Expr]) -> list[Expr]:
        """Returns one level a target and then one for the walls, from one level a surface."""
        return [self.combined(region, levels) for region in [*self.targets, self.walls]]

    def combined(self, region: Condition, levels: Sequence[Expr]) -> Expr:
        if isinstance(region, Below):
            return levels[region.level]
        if not region.parts:
            return -symbolic.ONE if isinstance(region, Both) else _NOWHERE
        parts = [self.combined(part, levels) for part in region.parts]
        return (Most if isinstance(region, Both) else Least).of(parts)

    def clearance(self) -> list[Expr]:
        """Returns for each region a distance within which a walker surely does not meet it."""
        pairs = zip((surface.shape for surface in self.surfaces), self.distances(), strict=True)
        safe = [self.masks.get(s.level, ZERO) if s.kind == "general" else d for s, d in pairs]
        at_point = dict(zip(self.anchor, self.x, strict=True))
        return self.combine([distance.xreplace(at_point) for distance in safe])

    def sticks_out(self, region: Condition) -> bool:
        """Tells whether a region has an edge that points into the walkers' domain."""
        if isinstance(region, Below):
            return False
        if isinstance(region, Either):
            return any(map(self.sticks_out, region.parts))
        axes = {surface.shape.axis for surface in self.surfaces_of(region)}
        return None in axes or len(axes) > 1

    @cached_property
    def parameters(self) -> tuple[Expr, ...]:
        """The parameters, constants and clocks on which the surfaces depend."""
        found = {symbol for level in self.levels() for symbol in level.free_symbols}
        return tuple(found.difference(self.x, self.anchor))

    @cached_property
    def has_corners(self) -> bool:
        """Whether a region has an edge that sticks out. Methods converge slowly there."""
        return len(self.x) > 1 and any(map(self.sticks_out, [*self.targets, self.walls]))


def _renumber(region: Condition, numbers: Mapping[int, int]) -> Condition:
    if isinstance(region, Below):
        return Below(numbers[region.level])
    return type(region)(tuple(_renumber(part, numbers) for part in region.parts))
