"""A table of values on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, brief, frozen, number, one_of, whole
from gpu_fpt._errors import InputError, methods_without_numpy_warnings
from gpu_fpt._formulas.parsing import usable_name
from gpu_fpt._plots import Scene, plot_scene
from gpu_fpt._profiles.periods import Period, is_range, period_of, repeats_end, requests_by_axis

MAX_POINTS = 2**27  # 512 cubed; four numbers a point still fit a 32-bit index


@methods_without_numpy_warnings
class Profile:
    """A potential or a diffusion coefficient, tabulated on a grid of one to three dimensions.

    Args:
        axes: The coordinates along each axis, ascending or descending and not necessarily evenly
            spaced. In one dimension, the array itself will do.
        values: One value a grid point. Walkers cannot go where it is inf, nan or masked.
        periodic: True, False or (low, high) for all axes; a list with one of those an axis; or a
            dict of them by axis name. True takes the period from the grid: one spacing more than
            its span, unless the span is already 360 or 2π.
        names: Names for the axes, which formulas and conditions may then use.
        errors: The standard error of each value, for `Solution.profile_error`.
        unit: That of the values, if it is known. Nothing is converted.

    Profiles with the same axes, values, periods and names are equal, whatever the last two.
    """

    axes: tuple[Array, ...]
    values: Array
    periodic: tuple[Period, ...]
    names: tuple[str, ...] | None
    errors: Array | None = None
    unit: str | None = None
    _measured: Array | None = None
    _source: tuple[str, str] | None = None  # the layout of its file, and what was taken from it
    _heading: str = ""  # of its values in that file

    def __init__(
        self,
        axes: Any,
        values: Any,
        *,
        periodic: Any = None,
        names: Sequence[str] | None = None,
        errors: Any = None,
        unit: str | None = None,
    ) -> None:
        grid, table = _checked_grid(axes, values)
        spread = None if errors is None else _checked_grid(axes, errors, "errors")[1]
        if spread is not None and (spread < 0).any():
            raise InputError("errors must not be negative")
        if not isinstance(unit, str | None):
            raise InputError(f"unit must be text, not {brief(unit)}")
        if names is not None:
            given = [names] if isinstance(names, str) else names
            names = tuple(usable_name("names", name) for name in given)
            if len(set(names)) != len(grid) or len(names) != len(grid):
                raise InputError(f"names must give {len(grid)} different names, one an axis")
        periods = []
        for axis, request in enumerate(requests_by_axis(periodic, names, len(grid))):
            period = period_of(grid[axis], request)
            if period and repeats_end(grid[axis], period):
                grid[axis], table = grid[axis][:-1], np.delete(table, -1, axis)
                spread = None if spread is None else np.delete(spread, -1, axis)
            periods.append(period)
        self.__dict__.update(
            axes=tuple(map(frozen, grid)),
            values=frozen(table),
            periodic=tuple(periods),
            names=names,
            errors=None if spread is None else frozen(spread),
            unit=unit,
        )

    @property
    def dimension(self) -> int:
        return len(self.axes)

    def mirrored(self, about: float | None = None, *, axis: int | str = 0) -> "Profile":
        """Returns both halves, from a table of one. The mirror is at an end, by default at zero."""
        index = self._open_axis(axis)
        nodes, centre = self.axes[index], 0.0 if about is None else number("about", about)
        end, inner = (-1, -2) if abs(nodes[-1] - centre) < abs(nodes[0] - centre) else (0, 1)
        gap, step = nodes[end] - centre, nodes[inner] - nodes[end]
        if not -1.01 < gap / step < 1.01:
            raise InputError(
                f"about: the table covers [{nodes[0]:g}, {nodes[-1]:g}], so {centre:g} is not "
                "within a bin of either end; give the mirror's place as about="
            )
        own = np.flatnonzero((nodes - centre) / step > -0.01)
        images = own[(nodes[own] - centre) / step > 0.01]
        places = np.r_[nodes[own], 2 * centre - nodes[images]]
        return self._taken(index, np.sort(places), np.r_[own, images][np.argsort(places)])

    def extended(self, to: Any, *, axis: int | str = 0) -> "Profile":
        """Returns a copy with the end values held out to (low, high), or over another profile."""
        if isinstance(to, Profile) and to.dimension == self.dimension:
            profile = self
            for index, nodes in enumerate(to.axes):
                if not self.periodic[index]:
                    profile = profile.extended((nodes[0], nodes[-1]), axis=index)
            return profile
        if not is_range(to) or not to[0] < to[1]:
            wanted = "(low, high) or a profile with as many axes"
            raise InputError(f"to must be {wanted}, not {brief(to)}")
        index, (low, high) = self._open_axis(axis), (number("to", end) for end in to)
        nodes = self.axes[index]
        others = tuple(set(range(self.dimension)) - {index})
        first, last = np.flatnonzero(np.isfinite(self.values).any(axis=others))[[0, -1]]
        places = np.union1d(nodes, [min(low, nodes[0]), max(high, nodes[-1])])
        return self._taken(index, places, np.searchsorted(nodes, places).clip(first, last))

    def _open_axis(self, axis: int | str) -> int:
        """Returns the index of an axis, which must not be periodic."""
        names = list(self.names or "xyz"[: self.dimension])
        if isinstance(axis, str):
            axis = names.index(one_of("axis", axis, names))
        index = whole("axis", axis, 0, self.dimension - 1)
        if self.periodic[index]:
            raise InputError(f"axis: {names[index]} is periodic, and so has no end")
        return index

    def _taken(self, axis: int, nodes: Array, sources: Array) -> "Profile":
        """Returns a copy with new nodes on an axis, each of which has the values of an old one."""
        profile = Profile(
            [*self.axes[:axis], nodes, *self.axes[axis + 1 :]],
            self.values.take(sources, axis),
            periodic=list(self.periodic),
            names=self.names,
            errors=None if self.errors is None else self.errors.take(sources, axis),
            unit=self.unit,
        )
        measured = self._measurements().take(sources, axis)
        profile.__dict__.update(_source=self._source, _heading=self._heading, _measured=measured)
        return profile

    def _measurements(self) -> Array:
        """Numbers the points. Copies of a point have the same number, and so the same error."""
        own = np.arange(self.values.size).reshape(self.values.shape)
        return own if self._measured is None else self._measured

    def _read_from(self, layout: str, taken: str, heading: str) -> "Profile":
        self.__dict__.update(_source=(layout, taken), _heading=heading)
        return self

    def _scene(self) -> Scene:
        """Returns what `plot` draws."""
        names, label = list(self.names or "xyz"), self.unit or "value"
        values = np.where(np.isfinite(self.values), self.values, np.nan)
        if self.dimension == 3:
            label, values = f"{label}, the least along {names[2]}", np.fmin.reduce(values, axis=2)
        errors = self.errors if self.dimension == 1 else None
        title = ": ".join(self._source or ())
        return Scene(self.axes[:2], values, names[:2], label, title, errors, np.isnan(values))

    def plot(self, ax: Any = None) -> Any:
        """Plots the values, with forbidden bins hatched, and returns the Matplotlib figure."""
        return plot_scene(self._scene(), ax)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Profile cannot be changed; make a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (*self.axes, self.values, self.errors):
            if array is not None:
                array.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Profile)
            and (self.periodic, self.names) == (other.periodic, other.names)
            and np.array_equal(self.values, other.values, equal_nan=True)
            and all(map(np.array_equal, self.axes, other.axes))
        )

    def __hash__(self) -> int:
        return hash((self.values.shape, self.periodic, self.names))

    def __repr__(self) -> str:
        parts = []
        for name, axis, wraps in zip(self.names or "xyz", self.axes, self.periodic, strict=False):
            span = f"[{axis[0]:g}, {axis[-1]:g}]" + ", periodic" * bool(wraps)
            parts.append(f"{name}: {len(axis)} points in {span}")
        return f"Profile({'; '.join(parts)})"


def _checked_grid(axes: Any, values: Any, name: str = "values") -> tuple[list[Array], Array]:
    try:
        table = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
        grid = [np.asarray(a, dtype=np.float64) for a in (axes if np.ndim(axes[0]) else [axes])]
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError(f"axes and {name} of a Profile must be arrays of numbers") from None
    if not 1 <= len(grid) <= 3 or any(axis.ndim != 1 or len(axis) < 2 for axis in grid):
        raise InputError("axes must be one to three 1-D arrays, of two or more points each")
    shape = tuple(len(axis) for axis in grid)
    if table.shape != shape:
        raise InputError(f"{name} has the shape {table.shape}, but the axes make {shape}")
    if table.size > MAX_POINTS:
        raise InputError(f"values has {table.size:,} points; the limit is {MAX_POINTS:,}")
    for index, axis in enumerate(grid):
        if axis[0] > axis[-1]:
            grid[index], table = axis[::-1], np.flip(table, index)
        if not (np.isfinite(axis).all() and (np.diff(grid[index]) > 0).all()):
            raise InputError(f"axes: axis {index} must be finite and sorted, with no repeats")
    if not np.isfinite(table).any():
        raise InputError(f"{name} has no finite number")
    return grid, table
