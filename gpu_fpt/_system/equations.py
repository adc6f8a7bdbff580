"""The symbolic form of a problem. Problems that differ only in their numbers share one."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import sympy

from gpu_fpt._errors import InputError
from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.adjoints import reverse_gradient, with_loops
from gpu_fpt._formulas.clocks import CLOCKS, TIME, Clocks, is_timed
from gpu_fpt._formulas.opaque import Loop, Opaque, total
from gpu_fpt._formulas.parsing import Below, Both, Condition, Either, Reader, join
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import (
    ZERO,
    Expr,
    Where,
    constant,
    depends_on,
    exact,
    gradient,
    symbols,
)
from gpu_fpt._profiles.interpolation import TableLayout
from gpu_fpt._regions.geometry import Geometry, leaves, wrapped
from gpu_fpt._system.confining_logs import with_confining_logs
from gpu_fpt._system.matrices import Columns, by_rows, cholesky, times
from gpu_fpt._system.particles import Particles, Term

_Built = TypeVar("_Built")
KT = constant("kT")
NEVER = constant("never")  # it is 1: the level of an outcome that has no surface
# A little under a half, so that forbidden bins that touch at a corner leave no gap.
_FORBIDDEN_THRESHOLD = 0.4
JUMPS = (Where, symbolic.Sign, symbolic.Floor)
KINKS = (*JUMPS, symbolic.Magnitude, symbolic.Extreme)


@dataclass(frozen=True)
class Untraced:
    number: int


class DiffusionFloor(NamedTuple):
    """A Gaussian that is added to a 1-D D where it vanishes. `vanishing_noise` explains it."""

    place: float
    width: float
    height: float

    def formula(self, x: Expr) -> Expr:
        return exact(self.height) * sympy.exp(-(((x - exact(self.place)) / exact(self.width)) ** 2))


# A tuple holds the name of a constant whose value comes at run time.
Field: TypeAlias = str | TableLayout | Untraced | tuple[str] | Particles
Entries: TypeAlias = tuple[tuple[int, int, Field], ...]  # by row and column, without the zeros


@dataclass(frozen=True, kw_only=True)
class Blueprint:
    names: tuple[tuple[str, int], ...]  # each name of a coordinate, and its axis
    parameters: tuple[str, ...]
    potential: Field | None
    force: tuple[Field, ...] | None = None
    diffusion: tuple[Field, ...]
    targets: tuple[tuple[str, str], ...]
    reflecting: str | None = None
    periods: tuple[tuple[float, float] | None, ...]
    table_ends: tuple[tuple[int, float, float], ...] = ()  # (axis, low, high): walls
    masks: tuple[TableLayout, ...] = ()  # 1 on forbidden bins
    drift: tuple[Field, ...] | None = None  # Itô's, in place of potential, force and diffusion
    noise: Entries = ()  # with a drift; or the root of twice a matrix of numbers as diffusion
    couplings: Entries = ()  # of a matrix as diffusion, off its diagonal
    reactivity: tuple[tuple[int, Field], ...] = ()  # by the number of its target
    killing: tuple[Field, ...] = ()  # of the last targets, whose conditions are empty
    resetting: Field | None = None
    is_walled: bool = False  # the reactive targets are mere walls
    floors: tuple[DiffusionFloor, ...] = ()


class Equations:
    """Energies are in kT here. `derived` keeps what has been derived from them."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.dimension = blueprint, len(blueprint.periods)
        self.x = symbols("x", self.dimension)
        self.parameters = symbols("parameter", len(blueprint.parameters))
        self._constants = {"t": TIME, "kT": KT}
        self._constants |= zip(blueprint.parameters, self.parameters, strict=True)
        self.clocks = Clocks([KT, *self.parameters])
        self._fixed = {*self._constants.values(), *CLOCKS}  # the same at every point
        self._names = self._constants | {name: self.x[axis] for name, axis in blueprint.names}
        given = blueprint.potential
        self.particles = given if isinstance(given, Particles) else None
        self.loops = list(map(self._loop, self.particles._terms())) if self.particles else []
        self._derived: dict[Hashable, Any] = {}

        self.is_ito = blueprint.drift is not None
        self.potential: Expr | None = None
        if blueprint.force is None and not self.is_ito:
            self.potential = self._field("potential", blueprint.potential or "0") / KT
        self._force = [self._field("force", part) / KT for part in blueprint.force or ()]
        self._drift = [self._field("drift", part) for part in blueprint.drift or ()]
        self._read_noise()
        self.rates = [self._field("killing", rate) for rate in blueprint.killing]
        if blueprint.resetting is not None:
            self.rates.append(self._field("resetting", blueprint.resetting))
        self.reactivity = {t: self._field("reactivity", own) for t, own in blueprint.reactivity}
        surfaces = len(blueprint.targets) - len(blueprint.killing)
        regions = [self._condition("absorbing", text) for _, text in blueprint.targets[:surfaces]]
        regions += [Below(NEVER)] * len(blueprint.killing)
        reflecting = [*self._walls(), *self._reactive_walls(regions)]
        targets = {
            name: Below(NEVER) if blueprint.is_walled and t in self.reactivity else regions[t]
            for t, (name, _) in enumerate(blueprint.targets)
        }
        threshold = exact(_FORBIDDEN_THRESHOLD)
        masks = {threshold - m.formula(self.x): m.clearance(self.x) for m in blueprint.masks}
        walls = join(Either, [*reflecting, *map(Below, masks)])
        self.geometry = Geometry(targets, walls, blueprint.periods, masks)
        if not self.geometry.target_surfaces:
            raise InputError("absorbing: the condition is always true, so start is inside a target")

    @property
    def resets(self) -> bool:
        """Its rate is then the last of `rates`, which begin with those of killing."""
        return self.blueprint.resetting is not None

    @property
    def reacts(self) -> bool:
        return bool(self.rates or self.reactivity)

    def _reactive_walls(self, regions: Sequence[Condition]) -> list[Condition]:
        """Returns the reactive targets as walls, since they reflect what they do not absorb."""
        for target, value in self.reactivity.items():
            name = self.blueprint.targets[target][0]
            if depends_on(value, self.x) or is_timed(value):
                raise InputError(
                    f"reactivity[{name!r}] may hold parameters, but no coordinate and no t; for a "
                    "reactivity that varies over a surface, make a target of each patch"
                )
            if any(is_timed(leaf.level) for leaf in leaves(regions[target])):
                raise InputError(
                    f"reactivity: the target {name!r} depends on t, so it can only absorb every "
                    "walker that touches it; leave it out of reactivity"
                )
        return [regions[target] for target in self.reactivity]

    def _read_noise(self) -> None:
        """Reads D and the noise σ, with σ σᵀ = 2 D. `noise` is None if D was given axis by axis."""
        blueprint, axes = self.blueprint, range(self.dimension)
        fields = {p: self._field("diffusion", p) for p in dict.fromkeys(blueprint.diffusion)}
        self.diffusion = [fields[part] for part in blueprint.diffusion]
        self._tensor: Columns = [{i: part} for i, part in enumerate(self.diffusion)]
        for i, j, part in blueprint.couplings:
            self._tensor[i][j] = self._field("diffusion", part)
        for i, j, _ in blueprint.couplings:
            if (self._tensor[i][j] - self._tensor[j].get(i, ZERO)).expand() != 0:
                raise InputError(
                    f"diffusion must be symmetric, but its entry [{i}][{j}] differs from [{j}][{i}]"
                )

        self.noise: Columns | None = None
        if blueprint.noise or self.is_ito:
            distinct = dict.fromkeys(part for _, _, part in blueprint.noise)
            entries = {part: self._field("noise", part) for part in distinct}
            columns: dict[int, dict[int, Expr]] = {}
            for i, j, part in blueprint.noise:
                if entries[part] != 0:
                    columns.setdefault(j, {})[i] = entries[part]
            self.noise = [columns[j] for j in sorted(columns)] or [{}]
        elif blueprint.couplings:
            self.noise = cholesky([{j: 2 * d for j, d in row.items()} for row in self._tensor])
        if self.is_ito:
            rows = by_rows(self.noise or [], self.dimension)
            self.diffusion = [sympy.Add(*(s**2 for s in rows[i].values())) / 2 for i in axes]
            self.diffusion[0] += sympy.Add(*(own.formula(self.x[0]) for own in blueprint.floors))
        matrix = (self.noise if self.is_ito else self._tensor) or ()
        self.noise_formulas = list(dict.fromkeys(part for own in matrix for part in own.values()))
        self.varying_diffusion = any(depends_on(part, self.x) for part in self.noise_formulas)
        self.is_correlated = any(len(column) > 1 for column in self.noise or ())

    def _reader(self, argument: str) -> Reader:
        if not self.particles:
            return Reader(argument, self._names, self.dimension, None, self.clocks)
        measures = None if argument == "diffusion" else self.particles._measures(argument, self.x)
        return Reader(argument, self._names, None, measures, self.clocks)

    def formula(self, argument: str, text: str) -> Expr:
        return self._reader(argument).formula(text)

    def _loop(self, term: Term) -> Loop:
        """Reads one term of the particles' potential, as a loop over its groups."""
        assert self.particles
        if taken := set(term.variables) & set(self.blueprint.parameters):
            name = taken.pop()
            raise InputError(
                f"parameters: {name!r} is already a variable of {term.argument}; rename the "
                "parameter"
            )

        def read(own: Mapping[str, Expr]) -> Expr:
            names = {**self._constants, **own}
            energy = Reader(term.argument, names, None, None, self.clocks).formula(term.text)
            return with_confining_logs(energy, self._fixed, 1 / KT)

        return self.particles._loop(term, read)

    def _field(self, argument: str, field: Field) -> Expr:
        """Returns the formula of one field of the blueprint."""
        if isinstance(field, str):
            return self.formula(argument, field)
        if isinstance(field, Particles):
            return total(self.loops, self.x)
        if isinstance(field, TableLayout):
            return field.formula(self.x)
        if isinstance(field, Untraced):
            return symbolic.Call(field.number, -1, *self.x)
        return constant(*field)

    def _condition(self, argument: str, text: str) -> Condition:
        return self._reader(argument).condition(text)

    def _walls(self) -> list[Condition]:
        """Returns the reflecting walls: the user's, and those at the ends of the tables."""
        blueprint = self.blueprint
        text = blueprint.reflecting
        walls = [] if text is None else [self._condition("reflecting", text)]
        if any(is_timed(leaf.level) for wall in walls for leaf in leaves(wall)):
            remedy = "write a wall that moves as a steep potential"
            raise InputError(f"reflecting cannot depend on t; {remedy}")
        for axis, low, high in blueprint.table_ends:
            x, period = self.x[axis], blueprint.periods[axis]
            if period:  # forbidden bins fill the rest of the ring
                next_low = exact(low + period[1] - period[0])
                walls.append(Both((Below(exact(high) - x), Below(x - next_low))))
            else:
                walls += [Below(x - exact(low)), Below(exact(high) - x)]
        return walls

    @property
    def energy_fields(self) -> list[Expr]:
        """The potential alone if there is one, and otherwise the components of the force."""
        return self.force if self.potential is None else [self.potential]

    @cached_property
    def force(self) -> list[Expr]:
        """The force over kT. For an Itô drift, it is the one that gives that drift with this D."""
        potential, x = self.potential, self.x
        if self.is_ito:
            rows = enumerate(zip(self.drift, self.diffusion, self.diffusion_slopes, strict=True))
            return [(b - slopes[i]) / d if d != 0 else ZERO for i, (b, d, slopes) in rows]
        if potential is None:
            return self._force
        potential = with_confining_logs(potential, self._fixed)
        if self.dimension > 3 and not potential.has(symbolic.Call):
            return reverse_gradient(with_loops(-potential, x), x)
        if potential.has(Opaque):
            return reverse_gradient(-potential, x)
        return [-slope for slope in gradient(potential, x)]

    @cached_property
    def diffusion_slopes(self) -> list[list[Expr]]:
        """[i][j] is the derivative of D along axis i by coordinate j."""
        slopes = {part: gradient(part, self.x) for part in set(self.diffusion)}
        return [slopes[part] for part in self.diffusion]

    @cached_property
    def drift(self) -> list[Expr]:
        """Returns the formulas of the Itô drift, one for each axis."""
        if self.is_ito:
            return self._drift
        return [
            times(self.force, row)
            + self.diffusion_slopes[i][i]
            + sympy.Add(*(part.diff(self.x[j]) for j, part in row.items() if j != i))
            for i, row in enumerate(self._tensor)
        ]

    @cached_property
    def is_free(self) -> bool:
        return not self.varying_diffusion and all(part == 0 for part in self.force)

    @cached_property
    def constant_force(self) -> bool:
        if isinstance(self.blueprint.potential, TableLayout):  # whose slope is slow to derive
            return False
        return not any(depends_on(sympy.S.One * part, self.x) for part in self.force)

    @cached_property
    def formulas(self) -> list[Expr]:
        """The fields that are given as text."""
        blueprint = self.blueprint
        pairs = [(blueprint.potential, self.potential)]
        pairs += zip(blueprint.force or (), self._force, strict=False)
        pairs += zip(blueprint.drift or (), self._drift, strict=False)
        texts = [expression for field, expression in pairs if isinstance(field, str)]
        texts += [part for part in self.noise_formulas if not part.has(symbolic.Lookup)]
        return texts + [loop.term for loop in self.loops]

    def _switches_in_space(self, kinds: tuple[type, ...]) -> bool:
        nodes = (node for formula in self.formulas for node in formula.atoms(*kinds))
        tests = (node.args[0] if isinstance(node, Where) else node for node in nodes)
        return any(not test.free_symbols <= self._fixed for test in tests)

    @cached_property
    def may_jump(self) -> bool:
        return self._switches_in_space(JUMPS)

    @cached_property
    def may_kink(self) -> bool:
        return self._switches_in_space(KINKS)

    @cached_property
    def switches_in_time(self) -> bool:
        """Tells whether any formula has a kink or a jump in time."""
        formulas = [*self.formulas, *self.rates, *(f.shape.level for f in self.geometry.surfaces)]
        return any(is_timed(node) for formula in formulas for node in formula.atoms(*KINKS))

    @cached_property
    def is_timed(self) -> bool:
        """Tells whether any field, rate or surface depends on time."""
        levels = [surface.shape.level for surface in self.geometry.surfaces]
        return any(map(is_timed, [*self.formulas, *self.rates, *levels]))

    @cached_property
    def has_timed_noise(self) -> bool:
        return any(map(is_timed, self.noise_formulas))

    @property
    def z(self) -> tuple[Expr, ...]:
        """A normal number for each source of noise."""
        return symbols("z", len(self.noise) if self.noise else self.dimension)

    def spread(self, dt: Expr) -> Columns:
        """Returns the noise of a step of length `dt`, with one entry a source of noise."""
        if self.noise is None:
            roots = {d: symbolic.square_root(2 * dt * d) for d in set(self.diffusion)}
            return [{i: roots[d]} for i, d in enumerate(self.diffusion)]
        return [{i: sympy.sqrt(dt) * part for i, part in column.items()} for column in self.noise]

    def kicks(self, dt: Expr) -> list[Expr]:
        return [times(self.z, row) for row in by_rows(self.spread(dt), self.dimension)]

    def wrapped(self, point: Sequence[Expr]) -> list[Expr]:
        return list(map(wrapped, point, self.blueprint.periods))

    def routine(self, key: Hashable, build: Callable[[], Routine]) -> Routine:
        """Returns the routine that the caller calls `key`, which is built only once.

        Such keys share one dictionary with the names of the `standard` routines, and with the keys
        of `derived`, which begin with a function.
        """
        if key not in self._derived:
            self._derived[key] = build()
        found: Routine = self._derived[key]
        return found

    def derived(self, build: Callable[..., _Built], *arguments: Hashable) -> _Built:
        """Returns `build(self, *arguments)`, built only once. Callers must not change the result.

        Unlike that of `System.derived`, it serves all values of the parameters.
        """
        if (key := (build, *arguments)) not in self._derived:
            self._derived[key] = build(self, *arguments)
        found: _Built = self._derived[key]
        return found

    def standard(self, name: str) -> Routine:
        """Returns one of the routines that several methods and `solve` share.

        "reactivities" gives -1 for a target that absorbs every walker.
        """
        known: Routine | None = self._derived.get(name)
        return known or self.routine(name, self._builders()[name])

    def _builders(self) -> dict[str, Callable[[], Routine]]:
        x, geometry = self.x, self.geometry
        pair, walls = [x, geometry.anchor], geometry.wall_surfaces
        level, targets = symbols("level", len(geometry.surfaces)), range(len(geometry.targets))
        return {
            "energy": lambda: Routine([x], [self.potential]),
            "force_over_kT": lambda: Routine([x], self.force),
            "drift": lambda: Routine([x], self.drift),
            "noise": lambda: Routine([x, self.z], self.kicks(1)),
            "clocks": lambda: Routine([level[:1]], [r * level[0] for r in self.clocks.rates]),
            "diffusivity": lambda: Routine([x], self.diffusion),
            "rates": lambda: Routine([x], list(map(symbolic.without_rounding, self.rates))),
            "reactivities": lambda: Routine([x], [self.reactivity.get(t, -1) for t in targets]),
            "wrap": lambda: Routine([x], self.wrapped(x)),
            "levels": lambda: Routine(pair, geometry.levels()),
            "steepness": lambda: Routine(pair, geometry.steepness()),
            "distances": lambda: Routine(pair, geometry.distances()),
            "slopes": lambda: Routine(pair, [s for slope in geometry.slopes() for s in slope]),
            "clearance": lambda: Routine([x], geometry.clearance()),
            "regions": lambda: Routine([level], geometry.combine(level)),
            "wall_surfaces": lambda: Routine([], [int(f in walls) for f in range(len(level))]),
            "aligned_surfaces": lambda: Routine([], list(map(int, geometry.is_aligned))),
        }


equations_of = lru_cache(maxsize=128)(Equations)
