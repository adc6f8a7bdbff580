"""Builds the system of a problem from its checked arguments."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.symbolic import Expr, constant
from gpu_fpt._formulas.tracing import PythonFunction
from gpu_fpt._model.validation import MAX_ROWS, validate
from gpu_fpt._profiles.interpolation import TableLayout, filled, tabulate
from gpu_fpt._profiles.periods import Period
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._system.equations import KT, Blueprint, Field, Untraced, equations_of
from gpu_fpt._system.particles import Particles
from gpu_fpt._system.system import System
from gpu_fpt._system.tables import allowed_range, check_targets_in_tables

Given: TypeAlias = float | str | Profile | Particles | Callable[..., Any]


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
            raise InputError("the profiles together hold more than 2**31 numbers; coarsen them")
        return layout

    def field(self, argument: str, given: Given, component: int | None = None) -> Field:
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
            given = Profile(
                given.axes, given.values, periodic=list(self.periods), errors=given.errors
            )
        self.profiles.append(given)
        values = filled(given.values)
        if argument == "diffusion" and values.min() <= 0:
            index = np.unravel_index(np.argmax(given.values <= 0), values.shape)
            place = ", ".join(f"{axis[i]:g}" for axis, i in zip(given.axes, index, strict=True))
            raise InputError(f"diffusion must be positive, but is {values[index]:g} at ({place})")
        # An offset of thousands of kT would cost single precision its digits.
        return self.store(given, values - values.min() if argument == "potential" else values)


def _varied(parameters: Mapping[Expr, float | Array]) -> dict[Expr, Array]:
    """The arrays, repeated to one length."""
    arrays = {
        symbol: value for symbol, value in parameters.items() if isinstance(value, np.ndarray)
    }
    if (rows := math.lcm(*map(len, arrays.values()))) > MAX_ROWS:
        raise InputError(
            f"parameters: the arrays make {rows:,} different walkers, and the limit is "
            f"{MAX_ROWS:,}; give them one length, below that"
        )
    return {symbol: np.resize(array, rows) for symbol, array in arrays.items()}


def assemble(
    *,
    potential: Given | None,
    force: tuple[Given, ...] | Callable[..., Any] | None,
    diffusion: Given | tuple[Given, ...],
    starts: Array,
    targets: Mapping[str, str],
    reflecting: str | None,
    periods: Sequence[Period],
    kT: float,
    parameters: Mapping[str, float | Array],
    names: Mapping[str, int],
) -> System:
    first = {name: float(np.ravel(value)[0]) for name, value in parameters.items()}
    dimension, collector = starts.shape[1], _Collector(first, periods)
    starts = starts.copy()
    for axis, period in enumerate(periods):
        if period:
            outside = (starts[:, axis] < period[0]) | (starts[:, axis] >= period[1])
            starts[outside, axis] = period[0] + (starts[outside, axis] - period[0]) % np.ptp(period)

    energy = None if potential is None else collector.field("potential", potential)
    forces = None
    if isinstance(force, tuple):
        forces = tuple(collector.field("force", part) for part in force)
    elif force is not None:
        many = np.ndim(PythonFunction(force, first, None).function(*starts[0])) > 0
        components = range(dimension) if many else [None]
        forces = tuple(collector.field("force", force, axis) for axis in components)
    if forces is not None and len(forces) != dimension:
        raise InputError(
            f"force has {len(forces)} component(s), but start has {dimension}"
            + "; several starts in 1-D are an (n, 1) array" * (len(forces) == 1)
        )
    if isinstance(diffusion, tuple):
        diffusions = tuple(collector.field("diffusion", part) for part in diffusion)
    else:
        diffusions = (collector.field("diffusion", diffusion),) * dimension

    ends = allowed_range(collector.profiles, starts)
    masked = [p for p in collector.profiles if dimension > 1 and not np.isfinite(p.values).all()]
    blueprint = Blueprint(
        names=tuple(names.items()),
        parameters=tuple(parameters),
        potential=energy,
        force=forces,
        diffusion=diffusions,
        targets=tuple(targets.items()),
        reflecting=reflecting,
        periods=tuple(periods),
        table_ends=ends,
        masks=tuple(collector.store(p, 1.0 - np.isfinite(p.values), is_mask=True) for p in masked),
    )
    try:
        equations = equations_of(blueprint)
    except RecursionError:
        raise InputError("a formula or a condition is nested too deeply") from None
    values = collector.values | {KT: kT}
    values |= dict(zip(equations.parameters, first.values(), strict=True))
    parts = collector.parts or [np.zeros(1)]
    table = parts[0] if len(parts) == 1 else np.concatenate(parts)
    varied = _varied(dict(zip(equations.parameters, parameters.values(), strict=True)))
    if varied and collector.functions:
        raise InputError("a function that cannot be traced cannot take arrays in parameters")
    system = System(
        equations, values, table, starts, collector.profiles, collector.functions, varied
    )
    for variant in system.variants if collector.profiles else ():
        check_targets_in_tables(variant)
    validate(system)
    return system
