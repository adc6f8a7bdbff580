"""Builds the system of a problem from its checked arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.symbolic import Expr, constant
from gpu_fpt._formulas.tracing import PythonFunction
from gpu_fpt._landscape.scales import survey
from gpu_fpt._model.validation import MAX_ROWS, validate
from gpu_fpt._profiles.interpolation import TableLayout, filled, tabulate
from gpu_fpt._profiles.periods import Period
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._system.equations import KT, NEVER, Blueprint, Entries, Field, Untraced, equations_of
from gpu_fpt._system.particles import Particles
from gpu_fpt._system.system import System
from gpu_fpt._system.tables import allowed_range, check_targets_in_tables

if TYPE_CHECKING:
    from gpu_fpt._model.problem import Problem

Given: TypeAlias = float | str | Profile | Particles | Callable[..., Any]
MAX_FORMULA_ROWS = 6  # of a matrix as diffusion, whose root is then a formula too


class _Collector:
    """Gathers the numbers of the fields, and leaves their structure for the blueprint."""

    def __init__(self, parameters: Mapping[str, float], periods: Sequence[Period]) -> None:
        self.parameters, self.periods = parameters, tuple(periods)
        self.values: dict[Expr, float] = {}
        self.functions: list[PythonFunction] = []
        self.profiles: list[Profile] = []
        self.parts: list[Array] = []

    def store(self, profile: Profile, values: Array, is_mask: bool = False) -> TableLayout:
        layout, data = tabulate(profile, values, sum(map(len, self.parts)), is_mask)
        self.parts.append(data)
        if sum(map(len, self.parts)) >= 2**31:
            raise InputError(
                "the profiles together hold more than 2**31 numbers; tabulate them on coarser grids"
            )
        return layout

    def field(self, argument: str, given: Given, component: int | None = None) -> Field:
        """Turns a field as the user gave it into a formula, a table or a function."""
        if isinstance(given, str | Particles):
            return given
        if isinstance(given, float):
            name = f"{argument}{len(self.values)}"
            self.values[constant(name)] = given
            return (name,)
        if not isinstance(given, Profile):
            self.functions.append(PythonFunction(given, self.parameters, component))
            return Untraced(len(self.functions) - 1)
        if given.periodic != self.periods:
            periodic = list(self.periods)
            given = Profile(given.axes, given.values, periodic=periodic, errors=given.errors)
        self.profiles.append(given)
        values = filled(given.values)
        if argument == "diffusion" and values.min() <= 0:
            index = np.unravel_index(np.argmax(given.values <= 0), values.shape)
            place = ", ".join(f"{axis[i]:g}" for axis, i in zip(given.axes, index, strict=True))
            raise InputError(f"diffusion must be positive, but is {values[index]:g} at ({place})")
        # An offset of thousands of kT would cost single precision its digits.
        return self.store(given, values - values.min() if argument == "potential" else values)

    def vector(self, argument: str, given: Any, start: Array) -> tuple[Field, ...] | None:
        if given is None:
            return None
        if isinstance(given, tuple):
            parts = tuple(self.field(argument, part) for part in given)
        else:
            many = np.ndim(PythonFunction(given, self.parameters, None).function(*start)) > 0
            components = range(len(start)) if many else [None]
            parts = tuple(self.field(argument, given, axis) for axis in components)
        if len(parts) != len(start):
            hint = " (several starts in 1-D are an (n, 1) array)" * (len(parts) == 1)
            raise InputError(
                f"{argument} has {len(parts)} component(s), but start has {len(start)}; give one "
                f"for each coordinate of start{hint}"
            )
        return parts

    def noise(self, given: Any, dimension: int) -> Entries:
        """Turns the user's `noise` into the entries of a matrix."""
        if is_matrix(given):
            return _entries(given)
        parts = given if isinstance(given, tuple) else (given,) * dimension
        distinct = dict.fromkeys(parts)
        fields = {p: repr(p) if isinstance(p, float) else self.field("noise", p) for p in distinct}
        return tuple((axis, axis, fields[part]) for axis, part in enumerate(parts))

    def diffusion(self, given: Any, dimension: int) -> dict[str, Any]:
        if not isinstance(given, tuple):
            return {"diffusion": (self.field("diffusion", given),) * dimension}
        if not is_matrix(given):
            return {"diffusion": tuple(self.field("diffusion", part) for part in given)}
        noise: Entries = ()
        if all(isinstance(entry, float) for row in given for entry in row):
            given, root = _with_root(np.array(given))
            noise = _entries(root)
        couplings = tuple(entry for entry in _entries(given) if entry[0] != entry[1])
        if couplings and not noise and dimension > MAX_FORMULA_ROWS:
            raise InputError(
                f"diffusion as a matrix of formulas may have {MAX_FORMULA_ROWS} rows at the most; "
                "give a matrix of numbers, or state the motion by drift and a matrix as noise"
            )
        diagonal = [row[i] for i, row in enumerate(given)]
        return {
            "diffusion": tuple(self.field("diffusion", part) for part in diagonal),
            "couplings": couplings,
            "noise": noise if couplings else (),
        }


def is_matrix(given: Any) -> bool:
    return isinstance(given, tuple) and isinstance(given[0], tuple)


def _entries(rows: Any) -> Entries:
    cells = ((i, j, part) for i, row in enumerate(rows) for j, part in enumerate(row))
    return tuple((i, j, str(part)) for i, j, part in cells if part not in (0, "0"))


def _with_root(matrix: Array) -> tuple[Any, Any]:
    """Returns a diffusion tensor made exactly symmetric, and the Cholesky factor of twice that."""
    if (np.abs(matrix - matrix.T) > 1e-12 * np.abs(matrix).max()).any():
        raise InputError(
            "diffusion as a matrix must be symmetric; if this matrix multiplies dW, give it as "
            "noise, which need not be symmetric"
        )
    matrix = (matrix + matrix.T) / 2
    sizes = np.sqrt(np.abs(matrix.diagonal())) + 1e-150  # the axes may differ in their units
    if np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < 1e-12:
        raise InputError(
            "diffusion as a matrix must be positive definite, but it has the eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}; if some direction has no noise, state the "
            "motion by drift and noise"
        )
    return matrix.tolist(), np.linalg.cholesky(2 * matrix).tolist()


def _varied(parameters: Mapping[Expr, float | Array]) -> dict[Expr, Array]:
    """Returns the parameters that are arrays, repeated to one length."""
    arrays = {key: value for key, value in parameters.items() if isinstance(value, np.ndarray)}
    if (rows := math.lcm(*map(len, arrays.values()))) > MAX_ROWS:
        raise InputError(
            f"parameters: the arrays make {rows:,} different walkers, and the limit is "
            f"{MAX_ROWS:,}; give all the arrays the same length, within that limit"
        )
    return {symbol: np.resize(array, rows) for symbol, array in arrays.items()}


def assemble(problem: "Problem", diffusion: Any, names: Mapping[str, int]) -> System:
    """Builds and validates the system of a problem, with `diffusion` in place of its own.

    `names` gives the axis for each name of a coordinate.
    """
    potential, parameters, targets = problem.potential, problem.parameters, problem._conditions
    reactivity, killing = problem.reactivity or {}, problem.killing or {}
    periods = [problem.periodic.get(name) for name in problem.coordinates]
    first = {
        name: float(value if isinstance(value, float) else value[0])
        for name, value in parameters.items()
    }
    dimension, collector = problem.dimension, _Collector(first, periods)
    starts, resetting = problem.start.reshape(-1, dimension).copy(), problem.resetting
    for axis, period in enumerate(periods):
        if period:
            outside = (starts[:, axis] < period[0]) | (starts[:, axis] >= period[1])
            starts[outside, axis] = period[0] + (starts[outside, axis] - period[0]) % np.ptp(period)

    energy = None if potential is None else collector.field("potential", potential)
    forces = collector.vector("force", problem.force, starts[0])
    drifts = collector.vector("drift", problem.drift, starts[0])
    if drifts is None:
        spread = collector.diffusion(diffusion, dimension)
    else:
        spread = {"diffusion": (), "noise": collector.noise(problem.noise, dimension)}

    ends = allowed_range(collector.profiles, starts)
    masked = [p for p in collector.profiles if dimension > 1 and not np.isfinite(p.values).all()]
    blueprint = Blueprint(
        names=tuple(names.items()),
        parameters=tuple(parameters),
        potential=energy,
        force=forces,
        drift=drifts,
        **spread,
        targets=(*targets.items(), *((name, "") for name in killing)),
        reactivity=tuple(
            (number, collector.field("reactivity", reactivity[name]))
            for number, name in enumerate(targets)
            if name in reactivity
        ),
        killing=tuple(collector.field("killing", rate) for rate in killing.values()),
        resetting=None if resetting is None else collector.field("resetting", resetting),
        reflecting=problem.reflecting,
        periods=tuple(periods),
        table_ends=ends,
        masks=tuple(collector.store(p, 1.0 - np.isfinite(p.values), is_mask=True) for p in masked),
    )
    try:
        equations = equations_of(blueprint)
    except RecursionError:
        raise InputError(
            "a formula or a condition is nested too deeply; write it with fewer levels of brackets"
        ) from None
    values = collector.values | {KT: problem.kT or 1.0, NEVER: 1.0}
    values |= dict(zip(equations.parameters, first.values(), strict=True))
    parts = collector.parts or [np.zeros(1)]
    table = parts[0] if len(parts) == 1 else np.concatenate(parts)
    varied = _varied(dict(zip(equations.parameters, parameters.values(), strict=True)))
    if varied and collector.functions:
        raise InputError(
            "a function that cannot be traced cannot take arrays in parameters; write the "
            "function as text, or give each parameter a single value"
        )
    profiles, functions = collector.profiles, collector.functions
    system = System(equations, values, table, starts, profiles, functions, varied)
    for variant in system.variants if profiles else ():
        check_targets_in_tables(variant)
    validate(system)
    if system.functions:
        system.difference_length = survey(system).length
    return system
