"""The symbolic form of a problem. Problems that differ only in their numbers share one."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import sympy

from gpu_fpt._errors import InputError
from gpu_fpt._formulas.adjoints import reverse_gradient, with_loops
from gpu_fpt._formulas.opaque import Loop, Opaque, total
from gpu_fpt._formulas.parsing import Below, Both, Condition, Either, Reader, join
from gpu_fpt._formulas.rescaling import rescaled
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import (
    Call,
    Expr,
    Extreme,
    Floor,
    Magnitude,
    Sign,
    Where,
    constant,
    depends_on,
    exact,
    gradient,
    symbols,
)
from gpu_fpt._profiles.interpolation import TableLayout
from gpu_fpt._regions.geometry import Geometry, wrapped
from gpu_fpt._system.particles import Particles, Term

KT = constant("kT")
# A little under a half, so that forbidden bins that touch at a corner leave no gap.
_FORBIDDEN_SHARE = 0.4


@dataclass(frozen=True)
class Untraced:
    number: int


# A tuple holds the name of a constant whose value comes at run time.
Field: TypeAlias = str | TableLayout | Untraced | tuple[str] | Particles


@dataclass(frozen=True)
class Blueprint:
    names: tuple[tuple[str, int], ...]  # each name of a coordinate, and its axis
    parameters: tuple[str, ...]
    potential: Field | None
    force: tuple[Field, ...] | None
    diffusion: tuple[Field, ...]
    targets: tuple[tuple[str, str], ...]
    reflecting: str | None
    periods: tuple[tuple[float, float] | None, ...]
    table_ends: tuple[tuple[int, float, float], ...]  # (axis, low, high): walls
    masks: tuple[TableLayout, ...]  # 1 on forbidden ground
    is_rescaled: bool = False  # the force is worked out in a unit of length of its own


class Equations:
    """Energies are in kT here. `routine` keeps what has been derived from them."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.dimension = blueprint, len(blueprint.periods)
        self.x = symbols("x", self.dimension)
        self.parameters = symbols("parameter", len(blueprint.parameters))
        self._constants = {"kT": KT} | dict(zip(blueprint.parameters, self.parameters, strict=True))
        self._names = self._constants | {name: self.x[axis] for name, axis in blueprint.names}
        given = blueprint.potential
        self.particles = given if isinstance(given, Particles) else None
        self.loops = list(map(self._loop, self.particles._terms())) if self.particles else []
        self._routines: dict[Hashable, Routine] = {}

        self.potential: Expr | None = None
        if blueprint.force is None:
            self.potential = self._field("potential", blueprint.potential or "0") / KT
        self._force = [self._field("force", part) / KT for part in blueprint.force or ()]
        fields = {part: self._field("diffusion", part) for part in set(blueprint.diffusion)}
        self.diffusion = [fields[part] for part in blueprint.diffusion]
        self.varying_diffusion = any(depends_on(part, self.x) for part in fields.values())
        targets = {name: self._condition("absorbing", text) for name, text in blueprint.targets}
        masks = {
            exact(_FORBIDDEN_SHARE) - m.formula(self.x): m.clearance(self.x)
            for m in blueprint.masks
        }
        walls = join(Either, [*self._walls(), *map(Below, masks)])
        self.geometry = Geometry(targets, walls, blueprint.periods, masks)
        if not self.geometry.target_faces:
            raise InputError("absorbing: the condition is always true, so start is inside a target")

    def _reader(self, argument: str) -> Reader:
        if not self.particles:
            return Reader(argument, self._names, self.dimension)
        measures = None if argument == "diffusion" else self.particles._measures(argument, self.x)
        return Reader(argument, self._names, None, measures)

    def formula(self, argument: str, text: str) -> Expr:
        return self._reader(argument).formula(text)

    def _loop(self, term: Term) -> Loop:
        assert self.particles
        if taken := set(term.variables) & set(self.blueprint.parameters):
            raise InputError(
                f"parameters: {taken.pop()!r} is already a variable of {term.argument}"
            )
        return self.particles._loop(
            term,
            lambda own: Reader(term.argument, {**self._constants, **own}, None).formula(term.text),
        )

    def _field(self, argument: str, field: Field) -> Expr:
        if isinstance(field, str):
            return self.formula(argument, field)
        if isinstance(field, Particles):
            return total(self.loops, self.x)
        if isinstance(field, TableLayout):
            return field.formula(self.x)
        return Call(field.number, -1, *self.x) if isinstance(field, Untraced) else constant(*field)

    def _condition(self, argument: str, text: str) -> Condition:
        return self._reader(argument).condition(text)

    def _walls(self) -> list[Condition]:
        blueprint = self.blueprint
        text = blueprint.reflecting
        walls = [] if text is None else [self._condition("reflecting", text)]
        for axis, low, high in blueprint.table_ends:
            x, period = self.x[axis], blueprint.periods[axis]
            if period:  # forbidden bins fill the rest of the ring
                next_low = exact(low + period[1] - period[0])
                walls.append(Both((Below(exact(high) - x), Below(x - next_low))))
            else:
                walls += [Below(x - exact(low)), Below(exact(high) - x)]
        return walls

    @cached_property
    def force(self) -> list[Expr]:
        potential, x = self.potential, self.x
        scale = rescaled if self.blueprint.is_rescaled else lambda formula, _: formula
        if potential is None:
            return [scale(part, x) for part in self._force]
        if self.dimension > 3 and not potential.has(Call):
            return reverse_gradient(scale(with_loops(-potential, x), x), x)
        if (potential := scale(potential, x)).has(Opaque):
            return reverse_gradient(-potential, x)
        return [-slope for slope in gradient(potential, x)]

    @cached_property
    def diffusion_slopes(self) -> list[list[Expr]]:
        """[i][j] is the derivative of D along axis i by coordinate j."""
        slopes = {part: gradient(part, self.x) for part in set(self.diffusion)}
        return [slopes[part] for part in self.diffusion]

    @cached_property
    def drift(self) -> list[Expr]:
        pairs = enumerate(zip(self.diffusion, self.force, strict=True))
        return [part * force + self.diffusion_slopes[i][i] for i, (part, force) in pairs]

    @cached_property
    def is_free(self) -> bool:
        return not self.varying_diffusion and all(part == 0 for part in self.force)

    @cached_property
    def constant_force(self) -> bool:
        if isinstance(self.blueprint.potential, TableLayout):  # whose slope is slow to derive
            return False
        return not any(depends_on(sympy.S.One * part, self.x) for part in self.force)

    @cached_property
    def _formulas(self) -> list[Expr]:
        """The fields that are given as text."""
        blueprint = self.blueprint
        pairs = [(blueprint.potential, self.potential)]
        pairs += zip(blueprint.force or (), self._force, strict=False)
        pairs += zip(blueprint.diffusion, self.diffusion, strict=True)
        texts = [expression for field, expression in pairs if isinstance(field, str)]
        return texts + [loop.term for loop in self.loops]

    @cached_property
    def may_jump(self) -> bool:
        return any(formula.has(Where, Sign, Floor) for formula in self._formulas)

    @cached_property
    def may_kink(self) -> bool:
        return self.may_jump or any(formula.has(Magnitude, Extreme) for formula in self._formulas)

    def wrapped(self, point: Sequence[Expr]) -> list[Expr]:
        return list(map(wrapped, point, self.blueprint.periods))

    def routine(self, key: Hashable, build: Callable[[], Routine]) -> Routine:
        if key not in self._routines:
            self._routines[key] = build()
        return self._routines[key]

    def derived(self, build: Callable[..., Routine], *arguments: Hashable) -> Routine:
        """`build(self, *arguments)`, made once."""
        return self.routine((build, *arguments), lambda: build(self, *arguments))

    def standard(self, name: str) -> Routine:
        """One of the routines that several methods and `solve` share."""
        x, geometry = self.x, self.geometry
        pair, faces = [x, geometry.anchor], geometry.faces
        level = symbols("level", len(faces))
        builders: dict[str, Callable[[], Routine]] = {
            "energy": lambda: Routine([x], [self.potential]),
            "pull": lambda: Routine([x], self.force),
            "diffusivity": lambda: Routine([x], self.diffusion),
            "wrap": lambda: Routine([x], self.wrapped(x)),
            "levels": lambda: Routine(pair, geometry.levels()),
            "steepness": lambda: Routine(pair, geometry.steepness()),
            "distances": lambda: Routine(pair, geometry.distances()),
            "slopes": lambda: Routine(pair, [s for slope in geometry.slopes() for s in slope]),
            "clearance": lambda: Routine([x], geometry.clearance()),
            "regions": lambda: Routine([level], geometry.combine(level)),
            "wall_faces": lambda: Routine(
                [], [int(f in geometry.wall_faces) for f in range(len(faces))]
            ),
            "aligned_faces": lambda: Routine([], [int(f.shape.axis is not None) for f in faces]),
        }
        return self.routine(name, builders[name])


equations_of = lru_cache(maxsize=128)(Equations)
