"""A problem's equations together with its numbers: what the methods and `solve` work from."""

import array
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._formulas.clocks import CLOCKS
from gpu_fpt._formulas.evaluator import Evaluator
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._formulas.tracing import PythonFunction
from gpu_fpt._memo import Memo, array_key
from gpu_fpt._profiles.interpolation import TableLayout
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._regions.geometry import Geometry
from gpu_fpt._regions.shapes import Shape
from gpu_fpt._system.equations import KT, Equations, equations_of

_Found = TypeVar("_Found")
_GEOMETRIES: Memo["System"] = Memo(32)
_MOST_SHARED = 1 << 15  # numbers in an argument of a function whose results are shared


@dataclass(eq=False)
class System:
    """A problem's equations, with the numbers that make them computable.

    Arrays of points have one row an axis and one column a point, except `starts`.

    Where parameters differ from walker to walker, `values` has those of the first. The time is
    zero, unless this is a `snapshot` or the points were made by `at`.

    `difference_length` scales the finite differences of functions that could not be traced.
    `assemble` sets it once, to the problem's length. Nothing else depends on it: for the size of a
    problem, use `survey(system).length`.
    """

    equations: Equations
    values: dict[Expr, float]
    table: Array
    starts: Array  # one row a start, inside the periodic cell
    profiles: Sequence[Profile]
    functions: Sequence[PythonFunction]
    varied: Mapping[Expr, Array] = field(default_factory=dict)  # walker i takes row i mod `rows`
    difference_length: float = 1.0
    is_endless: bool = False  # its walkers have no limit set, so those that leave must be ended
    axis_units: Array | float = 1.0  # a point times these is the point as the user knows it
    _evaluators: dict[tuple[str, Any], Evaluator] = field(default_factory=dict, init=False)
    _derived: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def derived(self, find: Callable[["System"], _Found]) -> _Found:
        """Returns `find(self)`, which is computed only once."""
        if find not in self._derived:
            self._derived[find] = find(self)
        found: _Found = self._derived[find]
        return found

    @property
    def rows(self) -> int:
        return max(map(len, self.varied.values()), default=1)

    @cached_property
    def variants(self) -> list["System"]:
        """The systems of the walkers with the least, middle and most of each varied parameter."""
        orders = [np.argsort(values, kind="stable") for values in self.varied.values()]
        rows = sorted({int(order[n]) for order in orders for n in (0, len(order) // 2, -1)})
        own = [{symbol: float(a[row]) for symbol, a in self.varied.items()} for row in rows]
        step = math.gcd(self.rows, len(self.starts))
        return [
            replace(self, values=self.values | its, starts=self.starts[r % step :: step], varied={})
            for its, r in zip(own, rows, strict=True)
        ] or [self]

    def clocks(self, times: Array) -> Array:
        return self.evaluate("clocks", np.asarray(times, float)[None])

    def at(self, points: Array, times: Array) -> Array:
        return tagged(points, None, self.clocks(times))

    def snapshot(self, time: float) -> "System":
        readings = zip(CLOCKS, self.clocks(np.array([time]))[:, 0].tolist(), strict=False)
        return replace(self, values=self.values | dict(readings))

    @cached_property
    def has_landscape(self) -> bool:
        """Whether the force tells where walkers go. With inertia, for one, it does not."""
        equations = self.equations
        if not (equations.is_ito or equations.is_timed):
            return True
        if equations.blueprint.floors:  # the force is all but infinite there
            return False
        is_noisy = (self.diffusivity(self.starts[:: len(self.starts) // 256 + 1].T) > 0).all()
        return bool(is_noisy and not (equations.is_ito and equations.is_correlated))

    def with_endless(self, is_endless: bool) -> "System":
        same = replace(self, is_endless=is_endless)
        same._derived, same._evaluators = self._derived, self._evaluators
        vars(same)["variants"] = self.variants
        return same

    @cached_property
    def walled(self) -> "System":
        """The same system, with walls in place of its reactive targets."""
        if not self.equations.reactivity:
            return self
        blueprint = replace(self.equations.blueprint, is_walled=True)
        return replace(self, equations=equations_of(blueprint))

    @property
    def geometry_only(self) -> "System":
        """A system of the targets and walls alone. To read any other number from it is an error.

        Systems share it if they have the same equations and the same values of the surfaces'
        parameters. If a surface comes from a table, or walkers differ, it is this system itself.
        """
        geometry = self.geometry
        if geometry.masks or self.varied:
            return self
        own = {s: self.values[s] for s in geometry.parameters if s in self.values}
        key = self.equations, tuple(own), array.array("d", own.values()).tobytes()
        return _GEOMETRIES.get(key, lambda: _GeometryOnly(self.equations, own))

    @cached_property
    def reactivities(self) -> Array:
        """The reactivity of each target, or -1 for one that absorbs every walker."""
        return np.array(self.evaluate("reactivities", self.starts[:1].T)[:, 0])

    @property
    def dimension(self) -> int:
        return self.equations.dimension

    @property
    def has_potential(self) -> bool:
        """Whether the force was given as the slope of a potential, so that `energy` is defined."""
        return self.equations.potential is not None

    @property
    def geometry(self) -> Geometry:
        return self.equations.geometry

    @property
    def periods(self) -> Sequence[tuple[float, float] | None]:
        return self.equations.blueprint.periods

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the axes, as the user knows them."""
        names = {axis: name for name, axis in reversed(self.equations.blueprint.names)}
        return tuple(names[axis] for axis in range(self.dimension))

    @cached_property
    def target_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.equations.blueprint.targets)

    @cached_property
    def bin_width(self) -> float:
        """The typical spacing of the finest table, or inf."""
        axes = [axis for profile in self.profiles for axis in profile.axes]
        return min((float(np.median(np.diff(axis))) for axis in axes), default=np.inf)

    @cached_property
    def table_curvature(self) -> float:
        """The largest second difference in any table: of U in kT, or of ln D."""
        curvatures = [0.0]
        for profile, is_energy in zip(self.profiles, self.energy_tables, strict=True):
            with np.errstate(all="ignore"):
                values = profile.values / self.values[KT] if is_energy else np.log(profile.values)
                for axis in np.flatnonzero(np.array(values.shape) > 2):
                    curves = np.abs(np.diff(values, 2, axis))
                    curvatures.append(float(curves[np.isfinite(curves)].max(initial=0)))
        return max(curvatures)

    @property
    def energy_tables(self) -> list[bool]:
        """Whether each profile is the potential, which comes first, or a D."""
        first = isinstance(self.equations.blueprint.potential, TableLayout)
        return [first and not number for number in range(len(self.profiles))]

    @cached_property
    def periodic_intervals(self) -> list[tuple[tuple[float, float], float]]:
        """For each interval that bounds a region on a periodic axis: the period, and its length."""
        if not (intervals := self.geometry.intervals):
            return []
        lengths = self._numbers("intervals", lambda: [length for _, length in intervals])
        periods = [self.periods[axis] or (0.0, 0.0) for axis, _ in intervals]
        return list(zip(periods, lengths, strict=True))

    @cached_property
    def longest_step(self) -> float:
        """A longer step could reach a second periodic image of a surface, which would go unseen."""
        if self.varied:
            return min(variant.longest_step for variant in self.variants)
        arcs = [period[1] - period[0] for period in self.periods if period]
        for (low, high), length in self.periodic_intervals:
            if length < (1 - 1e-9) * (high - low):
                arcs.append(high - low - length)
        return min(arcs, default=np.inf) / 2

    @cached_property
    def landmarks(self) -> tuple[Sequence[tuple[int, float]], Sequence[tuple[Array, float]]]:
        """The (axis, position) of each axis-aligned plane, and (centre, radius) of each sphere.

        A cylinder counts as a sphere whose centre is NaN on the axes where it has none.
        """
        if (shared := self.geometry_only) is not self:
            return shared.landmarks
        planes, spheres = [], []
        for number, surface in enumerate(self.geometry.surfaces):
            shape = surface.shape
            if shape.axis is not None:
                level, slope = self._numbers(("plane", number), partial(_of_plane, shape))
                planes.append((shape.axis, -level / slope))
            elif shape.kind == "round":
                square, *centre = self._numbers(("round", number), partial(_of_sphere, shape))
                known = [part is not None for part in shape.centre]
                spheres.append((frozen(np.where(known, centre, np.nan)), max(square, 0) ** 0.5))
        return tuple(planes), tuple(spheres)

    def _numbers(self, key: Hashable, formulas: Callable[[], Sequence[Expr]]) -> list[float]:
        """Returns the values of the formulas at the origin."""
        routine = self.equations.routine(key, lambda: Routine([self.equations.x], formulas()))
        with np.errstate(all="ignore"):  # a surface may come from afar, as 1/t does
            return list(self.bind(routine)(np.zeros((self.dimension, 1)))[:, 0].tolist())

    def _call(self, number: int, axis: int, *point: Array) -> Array:
        """Evaluates an untraced function or a derivative of it, numbered as in `Call`."""
        function = self.functions[number]
        if axis < 0:
            return function.value(*point)
        order, axis = divmod(axis, len(point))
        return function.derivative(axis, bool(order), self.difference_length, *point)

    def bind(
        self, routine: Routine, dtype: Any = np.float64, values: Mapping[Expr, float] | None = None
    ) -> Evaluator:
        return Evaluator(routine, values or self.values, dtype, self.table, self._call, self.varied)

    @np.errstate(all="ignore")
    def evaluate(self, name: str, *inputs: Array) -> Array:
        """Runs a standard routine in the precision of its inputs."""
        key = (name, inputs[0].dtype)
        if (evaluator := self._evaluators.get(key)) is None:
            evaluator = self._evaluators[key] = self.bind(self.equations.standard(name), key[1])
        return evaluator(*inputs)

    def wrap(self, x: Array) -> Array:
        return tagged(self.evaluate("wrap", x), *tags_of(x)) if any(self.periods) else x

    def energy(self, x: Array) -> Array:
        return np.asarray(self.evaluate("energy", self.wrap(x))[0])

    def force_over_kT(self, x: Array) -> Array:
        """Returns the force over kT at each point."""
        return self.evaluate("force_over_kT", self.wrap(x))

    def drift(self, x: Array) -> Array:
        return self.evaluate("drift", self.wrap(x))

    def noise(self, x: Array, z: Array) -> Array:
        """Returns σ z, where z has one row a source of noise."""
        return self.evaluate("noise", self.wrap(x), z)

    def diffusivity(self, x: Array) -> Array:
        return self.evaluate("diffusivity", self.wrap(x))

    def rates(self, x: Array) -> Array:
        """Returns the rate of each way of killing, and then that of resetting."""
        return self.evaluate("rates", self.wrap(x))

    def region_levels(self, x: Array) -> Array:
        """Returns levels that are at most zero inside: one row a target, and one for the walls."""
        return self.evaluate("regions", self.evaluate("levels", x, x))

    def upright_walls(self, levels: Array) -> Array:
        """Returns the level of the walls made of axis-aligned planes, from the surfaces' levels."""
        aligned = self.geometry.is_aligned[:, None]
        return np.asarray(self.evaluate("regions", np.where(aligned, levels, 1.0))[-1])

    def surface_distances(self, x: Array) -> Array:
        """Returns the signed distances to the boundary surfaces, as (surface, point)."""
        return self.evaluate("distances", x, x)

    def surface_slopes(self, x: Array) -> Array:
        """Returns the gradients of the surfaces' levels, as (surface, axis, point)."""
        return self.evaluate("slopes", x, x).reshape(-1, *x.shape)

    def region_distances(self, x: Array) -> Array:
        """Returns signed distances, with one row a target and one for the walls."""
        return self.evaluate("regions", self.surface_distances(x))

    def describe(self, point: Array) -> str:
        """Returns a point as a message shows it."""
        shown = point[:6] * np.resize(self.axis_units, len(point[:6]))
        parts = [f"{name} = {x:.6g}" for name, x in zip(self.names, shown, strict=False)]
        return ", ".join(parts) + (", ..." if len(point) > 6 else "")


def _of_plane(shape: Shape) -> list[Expr]:
    """Returns the level of an axis-aligned plane, and its slope."""
    return [shape.level, *(part for part in shape.slope if part != 0)]


def _of_sphere(shape: Shape) -> list[Expr]:
    """Returns the square of the radius, and the centre."""
    centre = (0 if part is None else part for part in shape.centre)
    return [shape.squared_surface_slope / shape.curvature**2, *centre]


def _not_shared(_: System) -> Any:
    raise TypeError("a result that is shared by geometry may read only the targets and walls")


class _GeometryOnly(System):
    """What `System.geometry_only` gives. It has no defaults that could pass for real values."""

    _absent: Any = property(_not_shared)
    starts = profiles = functions = difference_length = is_endless = axis_units = _absent

    def __init__(self, equations: Equations, values: dict[Expr, float]) -> None:
        self.equations, self.values, self.table, self.varied = equations, values, np.zeros(0), {}
        self._evaluators, self._derived = {}, {}


def _copied(found: Any) -> Any:
    """Returns a result with copies of its arrays, so that a caller may write to them."""
    if isinstance(found, np.ndarray):
        return found.copy("K")
    if isinstance(found, tuple):
        return getattr(found, "_make", tuple)(map(_copied, found))  # a NamedTuple keeps its type
    return found


def once_per_geometry(find: Callable[..., _Found]) -> Callable[..., _Found]:
    """Decorates a function of a system's targets and walls, and of some arrays.

    It is given `system.geometry_only`, and its result serves every system that shares that, as when
    a fit varies the force. Large or `Tagged` arrays go with the whole system, and nothing is kept.
    The result must be an array, an immutable value, or a tuple of those.
    """
    known: Memo[_Found] = Memo(32)

    @wraps(find)
    def shared(system: System, *arrays: Array) -> _Found:
        geometry = system.geometry_only
        is_small = all(type(a) is np.ndarray and a.size <= _MOST_SHARED for a in arrays)
        if geometry is system or not is_small:
            return find(system, *arrays)
        key = geometry, *map(array_key, arrays)
        found: _Found = _copied(known.get(key, lambda: find(geometry, *arrays)))
        return found

    return shared


def once_per_system(find: Callable[[System], _Found]) -> Callable[[System], _Found]:
    """Decorates a function of a system alone, so that the system keeps its result."""
    return wraps(find)(lambda system: system.derived(find))


def first_target(levels: Array, limit: Any = 0.0) -> Array:
    """Returns for each column the first target whose level is at most `limit`, or -1."""
    inside = levels[:-1] <= limit
    return np.where(inside.any(axis=0), inside.argmax(axis=0), -1)
