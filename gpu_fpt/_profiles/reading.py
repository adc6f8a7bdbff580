"""`read_profile`: from a file to a table."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, PathLike, brief, number, suggestion, whole
from gpu_fpt._errors import InputError
from gpu_fpt._profiles.columns import Columns, read_columns
from gpu_fpt._profiles.formats import FORMATS
from gpu_fpt._profiles.formats.layout import WHAM_MASK, Layout
from gpu_fpt._profiles.profile import Profile

_NAME = re.compile(r"[A-Za-z_]\w*(\.\w+)*", re.A)


def _grid(columns: Columns, layout: Layout, values: Array) -> tuple[list[Array], Array]:
    """From the coordinates themselves, so that the order of the rows does not matter."""
    points, lines = columns.values[:, : layout.dimension], columns.lines
    if not np.isfinite(points).all():
        raise columns.error(
            lines[np.isfinite(points).all(axis=1).argmin()], "a coordinate is not finite"
        )
    axes, indices = zip(*(np.unique(x + 0.0, return_inverse=True) for x in points.T), strict=True)
    shape = tuple(len(axis) for axis in axes)
    described = " × ".join(map(str, shape))
    if min(shape) < 2:
        raise columns.error(lines[-1], "a profile needs two or more points along each axis")
    if math.prod(shape) > 2 * len(points):
        raise columns.error(
            lines[0],
            f"the rows do not form a grid: {len(points)} of them, on {described} coordinates",
        )
    places: Any = np.ravel_multi_index(indices, shape)
    row_at = np.full(math.prod(shape), -1)
    row_at[places] = np.arange(len(places))
    twin = row_at[places]
    clash = (values != values[twin]) & ~(np.isnan(values) & np.isnan(values[twin]))
    if clash.any():
        row = int(clash.argmax())
        raise columns.error(
            lines[twin[row]], f"it repeats the point of line {lines[row]} with another value"
        )
    if (row_at < 0).any():
        gap = int(row_at.argmin())
        point = [float(axis[i]) for axis, i in zip(axes, np.unravel_index(gap, shape), strict=True)]
        near = lines[row_at[max(gap - 1, 0)]]
        raise columns.error(
            near, f"the {described} grid lacks the point {point}; is the file cut short?"
        )
    for axis, (size, allowed) in enumerate(zip(shape, layout.counts or (), strict=False)):
        if allowed and size not in allowed:
            raise columns.error(
                lines[-1],
                f"axis {axis} has {size} points, but the header says {allowed[0]}; "
                "is the file cut short?",
            )
    return list(axes), values[row_at].reshape(shape)


def _column(columns: Columns, layout: Layout, column: int | str | None) -> int:
    if column is None:
        return layout.column
    if not isinstance(column, str):
        return whole("column", column, layout.dimension, columns.values.shape[1] - 1)
    if column not in layout.headings[layout.dimension :]:
        hint = (
            suggestion(column, layout.headings[layout.dimension :])
            if layout.headings
            else "give its number"
        )
        raise InputError(f"column: {columns.path} has no heading {brief(column)}; {hint}")
    return list(layout.headings).index(column)


def _usable_names(names: Sequence[str] | None) -> Sequence[str] | None:
    usable = names and len(set(names)) == len(names) and all(map(_NAME.fullmatch, names))
    return names if usable and not {"and", "or", "not"} & set(names or ()) else None


def read_profile(
    path: PathLike, *, scale: float = 1.0, periodic: Any = None, column: int | str | None = None
) -> Profile:
    """Reads a free energy or a diffusion coefficient. The layout is recognised from the content.

    Args:
        scale: Multiplies the values, to change their unit.
        periodic: As for `Profile`. By default what the header says, or else not periodic.
        column: Which column holds the values, by heading or counting from 0, if that is unclear.
    """
    if number("scale", scale) == 0:
        raise InputError("scale must not be zero")
    columns = read_columns(path)
    layout = next(filter(None, (found(columns, column is not None) for found in FORMATS)))
    if layout.dimension > 3:
        raise columns.error(columns.header[0][0], f"it has {layout.dimension} axes; the limit is 3")
    values = columns.values[:, _column(columns, layout, column)]
    axes, table = _grid(columns, layout, np.where(values == WHAM_MASK, np.inf, values))
    table[np.isfinite(table)] *= scale
    try:
        periods = layout.periods if periodic is None else periodic
        return Profile(axes, table, periodic=periods, names=_usable_names(layout.names))
    except InputError as error:
        raise columns.error(int(columns.lines[0]), str(error)) from None
