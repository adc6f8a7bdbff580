"""The weighted ensemble's progress coordinates, and a method whose walkers stop on leaving bins."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas.adjoints import reverse_gradient
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import HALF, Expr, Floor, Least, exact, symbols
from gpu_fpt._methods.base import Method, Plan
from gpu_fpt._model.capabilities import Tool
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System

# A progress coordinate: a formula, the distance to the nearest of some targets, None if linear, or
# for an `EnergyCoordinate` the number of nodes in its quadrature.
Form: TypeAlias = str | tuple[int, ...] | int | None


class EnergyCoordinate(NamedTuple):
    """The coefficients of the coordinate Σ (x - centre)[i] inverse_scales[i] matrix[i, j] b[j].

    Here b is the mean drift on the straight line from the centre to x.
    """

    centre: tuple[float, ...]
    inverse_scales: tuple[float, ...]
    matrix: tuple[float, ...]  # by rows


def quadrature(nodes: int) -> list[tuple[float, float]]:
    """Returns the nodes and weights of Gauss's rule from 0 to 1."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return list(
        zip(((places + 1) / 2).round(12).tolist(), (weights / 2).round(12).tolist(), strict=True)
    )


def _energy_symbols(equations: Equations) -> list[tuple[Expr, ...]]:
    sizes = equations.dimension, equations.dimension, equations.dimension**2
    return [
        symbols(f"energy_{f}", size)
        for f, size in zip(EnergyCoordinate._fields, sizes, strict=True)
    ]


def _energy(equations: Equations, nodes: int) -> Expr:
    """Returns the formula that `EnergyCoordinate` describes."""
    (centre, inverse_scales, matrix), offsets = _energy_symbols(equations), []
    for x, about, period in zip(equations.x, centre, equations.blueprint.periods, strict=True):
        length = exact(period[1] - period[0]) if period else None
        offsets.append(x - about - (length * Floor((x - about) / length + HALF) if length else 0))
    drift = [sympy.S.Zero] * equations.dimension
    for fraction, weight in quadrature(nodes):
        point = [about + exact(fraction) * own for about, own in zip(centre, offsets, strict=True)]
        there = dict(zip(equations.x, equations.wrapped(point), strict=True))
        parts = zip(drift, equations.drift, strict=True)
        drift = [total + exact(weight) * part.xreplace(there) for total, part in parts]
    rows = [
        sympy.Add(*(matrix[i * len(drift) + j] * part for j, part in enumerate(drift)))
        for i in range(len(drift))
    ]
    return sympy.Add(*map(sympy.Mul, offsets, inverse_scales, rows))


def _direction_symbols(equations: Equations, number: int) -> tuple[tuple[Expr, ...], ...]:
    return tuple(symbols(f"{stem}{number}_", equations.dimension) for stem in ("toward", "about"))


def _expression(equations: Equations, form: Form, number: int) -> Expr:
    """Returns the progress coordinate that has this form and number, as a function of x."""
    x, geometry = equations.x, equations.geometry
    if isinstance(form, str):
        return equations.formula("along", form)
    if isinstance(form, int):
        return _energy(equations, form)
    if form is None:
        terms = []
        toward, about = _direction_symbols(equations, number)
        for axis, period in enumerate(equations.blueprint.periods):
            radius = exact((period[1] - period[0]) / (2 * math.pi)) if period else None
            shift = x[axis] - about[axis]
            terms.append(toward[axis] * (radius * sympy.sin(shift / radius) if radius else shift))
        return sympy.Add(*terms)
    # The level of a general surface is smoother than the estimate of its distance.
    rows = zip(geometry.surfaces, geometry.levels(), geometry.distances(), strict=True)
    gaps = [level if surface.shape.kind == "general" else gap for surface, level, gap in rows]
    nearest = Least.of(geometry.combined(geometry.targets[target], gaps) for target in form)
    return nearest.xreplace(dict(zip(geometry.anchor, x, strict=True)))


def _expressions(equations: Equations, forms: tuple[Form, ...]) -> list[Expr]:
    return [_expression(equations, form, number) for number, form in enumerate(forms)]


def _places(equations: Equations, forms: tuple[Form, ...]) -> Routine:
    return Routine([equations.x], _expressions(equations, forms))


def _slopes(equations: Equations, forms: tuple[Form, ...]) -> Routine:
    slopes = [reverse_gradient(q, equations.x) for q in _expressions(equations, forms)]
    return Routine([equations.x], [part for slope in slopes for part in slope])


def _offsets(equations: Equations, forms: tuple[Form, ...], periods: tuple[float, ...]) -> Routine:
    """Returns the routine of a point's offset from the centre of a bin's box, in half-widths."""
    box, offsets = symbols("box", 2 * len(forms)), []
    for axis, (q, period) in enumerate(zip(_expressions(equations, forms), periods, strict=True)):
        shift = q - box[axis]
        if period:
            shift -= exact(period) * Floor(shift / exact(period) + HALF)
        offsets.append(shift * box[len(forms) + axis])
    return Routine([equations.x, box], offsets)


def _period(system: System, form: Form) -> float:
    """Returns the period of an angle, or of a formula linear in periodic coordinates; else 0."""
    if not isinstance(form, str):
        return 0.0
    equations = system.equations
    expression = sympy.S.One * equations.formula("along", form).xreplace(
        {symbol: exact(value) for symbol, value in system.values.items()}
    )
    terms = expression.as_coefficients_dict().items()
    turns = {abs(factor) * 2 * math.pi for term, factor in terms if term.func is sympy.atan2}
    for x, period in zip(equations.x, system.periods, strict=True):
        if period and (slope := expression.diff(x)).is_number and slope != 0:
            turns.add(abs(slope) * (period[1] - period[0]))
    return float(min(turns, default=0))


@dataclass(frozen=True)
class ProgressCoordinates:
    """Defines the coordinates on which bins lie.

    A linear one is the projection on a direction. Directions and the energy come as numbers at run
    time, so that one kernel serves them all.
    """

    forms: tuple[Form, ...]
    periods: tuple[float, ...]  # 0 for none
    directions: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...] = ()  # toward, and about
    energy: EnergyCoordinate | None = None  # of the first coordinate
    well_counters: int = 0  # so many coordinates after that have their bins at whole numbers

    @classmethod
    def of(cls, system: System, forms: tuple[Form, ...]) -> "ProgressCoordinates":
        """Makes progress coordinates from their forms, and finds the period of each."""
        return cls(forms, tuple(_period(system, form) for form in forms))

    def with_direction(self, toward: Array, about: Array) -> "ProgressCoordinates":
        """Returns these coordinates and one more: the distance from `about` along `toward`."""
        direction = tuple(toward.tolist()), tuple(about.tolist())
        forms, periods = (*self.forms, None), (*self.periods, 0.0)
        directions = (*self.directions, direction)
        return dataclasses.replace(self, forms=forms, periods=periods, directions=directions)

    def counts_wells(self, axis: int) -> bool:
        """Tells whether the bins on this coordinate are one well wide, and are not to be tuned."""
        return 0 < axis <= self.well_counters

    def __len__(self) -> int:
        return len(self.forms)

    @property
    def reach(self) -> int:
        """Returns the most bins that a move in one iteration is counted to cover on each axis."""
        return {1: 4, 2: 2}.get(len(self), 1)

    def values(self, system: System) -> dict[Expr, float]:
        """Returns the values of the problem's symbols and of the directions' symbols."""
        values = dict(system.values)
        for number, vectors in enumerate(self.directions, len(self) - len(self.directions)):
            toward, about = _direction_symbols(system.equations, number)
            values.update(zip((*toward, *about), (*vectors[0], *vectors[1]), strict=True))
        if self.energy:
            for names, numbers in zip(_energy_symbols(system.equations), self.energy, strict=True):
                values.update(zip(names, numbers, strict=True))
        return values

    def _evaluate(self, system: System, build: Any, x: Array) -> Array:
        routine = system.equations.derived(build, self.forms)
        with np.errstate(all="ignore"):
            return np.array(system.bind(routine, values=self.values(system))(system.wrap(x)))

    def places(self, system: System, x: Array) -> Array:
        """Returns the progress coordinates at the columns of x, one row each."""
        return self._evaluate(system, _places, x)

    def slopes(self, system: System, x: Array) -> Array:
        """Returns the gradients, by progress coordinate, spatial coordinate and point."""
        return self._evaluate(system, _slopes, x).reshape(len(self), *x.shape)

    def difference(self, first: Array, second: Array) -> Array:
        """Returns `first - second`, the short way around on a periodic axis."""
        periods, difference = np.array(self.periods)[:, None], first - second
        turns = np.round(difference / np.where(periods, periods, 1))
        return np.asarray(difference - periods * turns)


@dataclass(frozen=True)
class InBins(Method):
    """Makes a plan that the back ends run in iterations. `inner` must have a fixed time step."""

    inner: Method
    coordinates: ProgressCoordinates
    name: ClassVar[str] = "in bins"

    @property
    def order(self) -> float:
        return self.inner.order

    @property
    def step(self) -> float | None:
        return self.inner.step

    @property
    def _tool(self) -> Tool:
        return self.inner._tool

    def _make_plan(self, system: System, dtype: Any) -> Plan:
        """Adds to the inner plan the routine that tells when a walker has left its bin."""
        coordinates = self.coordinates
        plan = self.inner._make_plan(system.with_endless(False), dtype)
        offsets = system.equations.derived(_offsets, coordinates.forms, coordinates.periods)
        return dataclasses.replace(
            plan,
            flags={**plan.flags, "AXES": len(coordinates), "REACH": coordinates.reach},
            routines={**plan.routines, "offsets": offsets},
            values={**coordinates.values(system), **plan.values},
            in_iterations=True,
        )
