"""A table of values on a grid."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, brief, frozen, known_keys, number
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.parsing import usable_name

MAX_POINTS = 2**27  # 512 cubed; four numbers a point still fit a 32-bit index
Period = tuple[float, float] | None


class Profile:
    """A potential or a diffusion coefficient, tabulated on a grid of one to three dimensions.

    Args:
        axes: The coordinates along each axis, ascending or descending and not necessarily evenly
            spaced. In one dimension, the array itself will do.
        values: One value a grid point. Points that are inf, nan or masked are forbidden ground.
        periodic: True, False or (low, high) for all axes; a list with one of those an axis; or a
            dict of them by axis name. True takes the period from the grid: one spacing more than
            its span, unless the span is already 360 or 2π.
        names: Names for the axes, which formulas and conditions may then use.
    """

    axes: tuple[Array, ...]
    values: Array
    periodic: tuple[Period, ...]
    names: tuple[str, ...] | None

    def __init__(
        self, axes: Any, values: Any, *, periodic: Any = None, names: Sequence[str] | None = None
    ) -> None:
        grid, table = _checked_grid(axes, values)
        if names is not None:
            given = [names] if isinstance(names, str) else names
            names = tuple(usable_name("names", name) for name in given)
            if len(set(names)) != len(grid) or len(names) != len(grid):
                raise InputError(f"names must give {len(grid)} different names, one an axis")
        periods = []
        for axis, request in enumerate(_requests(periodic, names, len(grid))):
            period = _period(grid[axis], request)
            if period and _repeats_end(grid[axis], period):
                grid[axis], table = grid[axis][:-1], np.delete(table, -1, axis)
            periods.append(period)
        self.__dict__.update(
            axes=tuple(map(frozen, grid)),
            values=frozen(table),
            periodic=tuple(periods),
            names=names,
        )

    @property
    def dimension(self) -> int:
        return len(self.axes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Profile cannot be changed; make a new one")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (*self.axes, self.values):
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
        parts = [
            f"{name}: {len(axis)} points in [{axis[0]:g}, {axis[-1]:g}]"
            + ", periodic" * bool(wraps)
            for name, axis, wraps in zip(
                self.names or "xyz", self.axes, self.periodic, strict=False
            )
        ]
        return f"Profile({'; '.join(parts)})"


def _checked_grid(axes: Any, values: Any) -> tuple[list[Array], Array]:
    try:
        table = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
        grid = [np.asarray(a, dtype=np.float64) for a in (axes if np.ndim(axes[0]) else [axes])]
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError("axes and values of a Profile must be arrays of numbers") from None
    if not 1 <= len(grid) <= 3 or any(axis.ndim != 1 or len(axis) < 2 for axis in grid):
        raise InputError("axes must be one to three 1-D arrays, of two or more points each")
    shape = tuple(len(axis) for axis in grid)
    if table.shape != shape:
        raise InputError(f"values has the shape {table.shape}, but the axes make {shape}")
    if table.size > MAX_POINTS:
        raise InputError(f"values has {table.size:,} points; the limit is {MAX_POINTS:,}")
    for index, axis in enumerate(grid):
        if axis[0] > axis[-1]:
            grid[index], table = axis[::-1], np.flip(table, index)
        if not (np.isfinite(axis).all() and (np.diff(grid[index]) > 0).all()):
            raise InputError(f"axes: axis {index} must be finite and sorted, with no repeats")
    if not np.isfinite(table).any():
        raise InputError("values has no finite number")
    return grid, table


def _is_range(value: Any) -> bool:
    plain = int | float | np.integer | np.floating
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and all(isinstance(end, plain) and not isinstance(end, bool) for end in value)
    )


def _requests(periodic: Any, names: Sequence[str] | None, dimension: int) -> list[Any]:
    """What `periodic` says of each axis."""
    if periodic is None or isinstance(periodic, bool | np.bool_) or _is_range(periodic):
        return [periodic] * dimension
    axis_of = {name: i for i in range(dimension) for name in ("xyz"[i], f"x{i}")}
    axis_of |= {name: i for i, name in enumerate(names or ())}
    if isinstance(periodic, str):
        periodic = [periodic]
    if isinstance(periodic, list | tuple) and all(isinstance(name, str) for name in periodic):
        periodic = dict.fromkeys(periodic, True)
    if isinstance(periodic, Mapping):
        known_keys("periodic", periodic, axis_of)
        by_axis = {axis_of[name]: request for name, request in periodic.items()}
        return [by_axis.get(axis) for axis in range(dimension)]
    if not isinstance(periodic, list | tuple) or len(periodic) != dimension:
        raise InputError(
            f"periodic must be True, False or (low, high) for each of {dimension} axes"
        )
    return list(periodic)


def _repeats_end(axis: Array, period: tuple[float, float]) -> bool:
    return bool(abs(axis[-1] - axis[0] - (period[1] - period[0])) < 0.01 * np.diff(axis).min())


def _period(axis: Array, request: Any) -> Period:
    span, spacing = float(axis[-1] - axis[0]), float(np.diff(axis).min())
    if _is_range(request):
        low, high = (number("periodic", end) for end in request)
        if not span < high - low + 0.01 * spacing:
            raise InputError(
                f"periodic: the table spans [{axis[0]:g}, {axis[-1]:g}], "
                f"which is more than the period ({low:g}, {high:g})"
            )
        if high - low - span > 1.5 * np.diff(axis).max():
            raise InputError(
                f"periodic: the table spans only [{axis[0]:g}, {axis[-1]:g}] "
                f"of the period ({low:g}, {high:g}); fill the rest, with inf if it is forbidden"
            )
        return low, high
    if request is not None and not isinstance(request, bool | np.bool_):
        raise InputError(f"periodic must be True, False or (low, high), not {brief(request)}")
    if not request:
        return None
    step = span / (len(axis) - 1)
    turns = [t for t in (360.0, 2 * math.pi) for s in (span, span + step) if abs(s - t) < step / 50]
    if not turns and np.ptp(np.diff(axis)) > step / 50:
        raise InputError("periodic: an uneven axis does not tell its period; give (low, high)")
    length = turns[0] if turns else span + step
    # Bin centres, or rounded ends, of a range that begins at zero or is centred on it.
    usual = [low for low in (0.0, -length / 2) if -0.02 < (axis[0] - low) / step < 0.52]
    low = usual[0] if usual else float(axis[0])
    return low, low + length
