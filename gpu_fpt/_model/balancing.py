"""Restates a problem whose axes are in different units, so that a length is alike on all of them.

Each coordinate x becomes x / unit. That changes no passage time, no splitting probability and no
reflection, which runs along D times the normal.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.parsing import with_names_replaced
from gpu_fpt._landscape.axis_scales import axis_scales
from gpu_fpt._model.assembly import is_matrix
from gpu_fpt._model.problem import Problem
from gpu_fpt._profiles.profile import Profile


class _Restater:
    """Restates the arguments of one problem in these units."""

    def __init__(self, problem: Problem, units: Array) -> None:
        self._problem, self._units = problem, units
        names = problem._system.equations.blueprint.names
        self._scaled = {n: f"{float(units[axis])!r}*{n}" for n, axis in names if units[axis] != 1}

    def field(self, given: Any, factor: float = 1.0) -> Any:
        """Returns a formula, condition, table or number in the new coordinates, times `factor`."""
        if isinstance(given, Mapping):
            return {name: self.field(part, factor) for name, part in given.items()}
        if isinstance(given, str):
            text = with_names_replaced(given, self._scaled)
            return text if factor == 1 else f"{float(factor)!r}*({text})"
        if isinstance(given, Profile):
            axes = [axis / unit for axis, unit in zip(given.axes, self._units, strict=True)]
            periods = [self._period(*pair) for pair in enumerate(given.periodic)]
            errors = None if given.errors is None else given.errors * factor
            return Profile(axes, given.values * factor, periodic=periods, errors=errors)
        return given and float(given * factor)

    def _period(self, axis: int, ends: Any) -> tuple[float, ...] | None:
        return ends and tuple(float(end / self._units[axis]) for end in ends)

    def _by_axis(self, given: Any, power: int) -> Any:
        """Restates a vector, or D or the noise, whose unit is this power of its axis's."""
        if given is None:
            return None
        parts = given if isinstance(given, tuple) else (given,) * len(self._units)
        if not is_matrix(given):
            return tuple(map(self.field, parts, self._units**power))
        columns = self._units if power == -2 else np.ones(len(given[0]))
        return tuple(
            tuple(map(self.field, row, 1 / (unit * columns)))
            for row, unit in zip(parts, self._units, strict=True)
        )

    def _reactivity(self) -> dict[str, Any] | None:
        """Restates each κ, which is a speed along the normal of its target."""
        problem, restated = self._problem, {}
        geometry = problem._system.geometry
        for name, value in (problem.reactivity or {}).items():
            surfaces = geometry.surfaces_of(geometry.targets[problem.targets.index(name)])
            normals = np.array([[part != 0 for part in f.shape.slope] for f in surfaces])
            if np.ptp(units := self._units[normals.any(axis=0)]) > 1e-9 * units[0]:
                raise InputError("one κ serves several axes, so they are in one unit")
            restated[name] = self.field(value, 1 / units[0])
        return restated or None

    def arguments(self) -> dict[str, Any]:
        problem = self._problem
        scalars = ("potential", "absorbing", "reflecting", "killing", "resetting")
        powers = {"force": 1, "drift": -1, "noise": -1, "diffusion": -2}
        axes = {name: axis for axis, name in enumerate(problem.coordinates)}
        return {
            **problem._arguments(),
            **{name: self.field(getattr(problem, name)) for name in scalars},
            **{name: self._by_axis(getattr(problem, name), n) for name, n in powers.items()},
            "start": problem.start / self._units,
            "periodic": {n: self._period(axes[n], ends) for n, ends in problem.periodic.items()},
            "reactivity": self._reactivity(),
        }


def balanced(problem: Problem) -> Problem:
    """Returns the problem with all its axes on one scale, which may be the problem itself.

    The system's `axis_units` then turn its points back into the user's.
    """
    if problem._system.functions or (units := axis_scales(problem._system)) is None:
        return problem
    restated = Problem.__new__(Problem)  # which does not repeat the warnings of its tables
    try:
        restated.__setstate__(_Restater(problem, units).arguments())
        restated._system.axis_units = units
    except InputError:  # such as a formula that is now past a limit; it will do as it was
        return problem
    return restated


def balanced_formulas(problem: Problem, formulas: tuple[str, ...]) -> tuple[str, ...]:
    """Restates formulas of the user's coordinates for a problem that came from `balanced`."""
    units = np.resize(problem._system.axis_units, problem.dimension)
    return tuple(map(_Restater(problem, units).field, formulas))
