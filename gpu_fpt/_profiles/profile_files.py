"""Recognises the free-energy files of PLUMED, gmx wham, Colvars and Grossfield's WHAM."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, PathLike, brief, number, suggestion, whole
from gpu_fpt._errors import InputError
from gpu_fpt._profiles.columns import Columns, read_columns
from gpu_fpt._profiles.profile import Period, Profile

_WHAM_MASK = 9999999.0
_ERROR_HEADING = re.compile(r"\+/-|±|err|std|sigma|sem\b|sd\b|uncert|dev", re.I)
_VALUE_HEADING = re.compile(r"(pmf|fes|free|energy|[FGU])\b(?!\w)|free.?energy", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|\b(nm|Å|deg|rad|k(J|cal)/mol|kT)\b")
_NAME = re.compile(r"[A-Za-z_]\w*(\.\w+)*", re.A)


@dataclass
class _Layout:
    """The coordinates are the first `dimension` columns."""

    dimension: int
    column: int
    names: Sequence[str] | None = None
    periods: Sequence[Period] | None = None
    counts: Sequence[tuple[int, ...]] | None = None  # the numbers of points that the header allows
    headings: Sequence[str] = ()


def _words(text: str) -> list[str]:
    return [word for word in re.split(r'[\s;"|]+|,(?!\d)|(?<!\d),', text) if word]


def _header_number(columns: Columns, line: int, text: str) -> float:
    found = re.fullmatch(r"([+-]?)([\d.]*)\*?pi(?:/([\d.]+))?", text, re.I)
    try:
        if found:
            return float(found[1] + (found[2] or "1")) * math.pi / float(found[3] or 1)
        return number("", float(re.sub("[dD]", "e", text.replace(",", "."))))
    except (ValueError, ZeroDivisionError):
        raise columns.error(line, f"{brief(text)} is not a number") from None


def _plumed(columns: Columns) -> _Layout | None:
    lines = [
        (line, _words(text.lstrip('"')[2:]))
        for line, text in columns.header
        if text.lstrip('"').startswith("#!")
    ]
    line, fields = next(((n, words[1:]) for n, words in lines if words[:1] == ["FIELDS"]), (0, []))
    if not line:
        if any(words[:1] == ["SET"] for _, words in lines):
            raise columns.error(lines[0][0], "the PLUMED header has lost its #! FIELDS line")
        return None
    if len(fields) != columns.values.shape[1]:
        raise columns.error(
            line, f"FIELDS names {len(fields)} columns, but the rows have {columns.values.shape[1]}"
        )
    if fields[0] == "time":
        raise columns.error(
            line, "this is a trajectory or a HILLS file; make a grid with plumed sum_hills"
        )
    settings = {
        words[1]: (n, words[2]) for n, words in lines if len(words) == 3 and words[0] == "SET"
    }
    names = [
        name for name in fields if any(f"{key}_{name}" in settings for key in ("min", "periodic"))
    ]
    names = names or [name for name in fields if f"der_{name}" in fields]
    if not names:
        return None
    if names != fields[: len(names)] or len(names) == len(fields):
        raise columns.error(line, "FIELDS must list the coordinates, then the free energy")
    periods: list[Period] = []
    counts = []
    for name in names:
        flag_line, flag = settings.get(f"periodic_{name}", (line, "false"))
        if flag.lower() not in ("true", "false"):
            raise columns.error(flag_line, f"periodic_{name} must be true or false")
        ends = [settings.get(f"{key}_{name}") for key in ("min", "max")]
        if flag.lower() == "true" and not all(ends):
            raise columns.error(flag_line, f"a periodic axis needs min_{name} and max_{name}")
        bounds = [_header_number(columns, *end) for end in ends if end]
        periods.append((bounds[0], bounds[1]) if flag.lower() == "true" else None)
        bins = settings.get(f"nbins_{name}")
        counts.append(
            tuple(round(_header_number(columns, *bins)) + more for more in (0, 1)) if bins else ()
        )
    return _Layout(len(names), len(names), names, periods, counts, fields)


def _colvars(columns: Columns) -> _Layout | None:
    rows = [
        (line, _words(text.lstrip('"')[1:]))
        for line, text in columns.header
        if text.lstrip('"').startswith("#")
    ]
    for index, (line, words) in enumerate(rows):
        if len(words) != 1 or not words[0].isdecimal() or len(words[0]) > 1:
            continue
        axes = rows[index + 1 : index + 1 + int(words[0])]
        if (
            len(axes) != int(words[0])
            or not axes
            or any(len(w) != 4 or w[3] not in "01" for _, w in axes)
        ):
            continue
        if columns.values.shape[1] != len(axes) + 1:
            raise columns.error(
                line, f"a {len(axes)}-D PMF has {len(axes) + 1} columns; is this a gradient?"
            )
        numbers = [[_header_number(columns, n, word) for word in w] for n, w in axes]
        periods = [
            (low, low + width * count) if wraps else None for low, width, count, wraps in numbers
        ]
        return _Layout(len(axes), len(axes), None, periods, [(round(row[2]),) for row in numbers])
    return None


def _xvg(columns: Columns) -> _Layout | None:
    directives = [(line, text) for line, text in columns.header if text.lstrip('"').startswith("@")]
    for line, text in directives:
        if re.search(r"title\W+(Density of states|Umbrella histograms)", text, re.I):
            raise columns.error(
                line,
                "this is a density, not an energy; run gmx wham without -nolog, "
                "and read its profile",
            )
    has_errors = any("xydy" in text for _, text in directives)
    return _Layout(1, 1) if directives and columns.values.shape[1] == 2 + has_errors else None


def _headings(columns: Columns) -> list[str]:
    """The last line above the numbers, or above their units, if it has a word for each column."""
    for _, line in columns.header[:-3:-1]:
        text = line.lstrip('#%!"')
        separator = columns.separator or ("\t" if "\t" in text.strip() else None)
        for headings in ([cell.strip(' "') for cell in text.split(separator)], _words(text)):
            named = [heading for heading in headings if heading]
            is_units = all(map(_UNIT.fullmatch, named))
            if (
                len(named) == columns.values.shape[1]
                and not any(map(str.isdecimal, named))
                and not is_units
            ):
                return named
        if not _UNIT.search(text):
            break
    return []


def _plain(columns: Columns, column_given: bool) -> _Layout:
    values, headings = columns.values, _headings(columns)
    width, folded = values.shape[1], [heading.lower() for heading in headings]
    if folded[:2] == ["coor", "free"] or folded[:3] == ["x", "y", "free"]:
        return _Layout(folded.index("free"), folded.index("free"), headings=headings)
    if (
        headings
        and _VALUE_HEADING.match(headings[0])
        and not any(map(_VALUE_HEADING.match, headings[1:]))
    ):
        raise columns.error(columns.header[-1][0], "the coordinates must come before the values")
    # The coordinates are the fewest leading columns that tell the rows apart, as a full grid.
    points, dimension = 1, 0
    while dimension < min(width - 1, 3) and points <= 0.7 * len(values):
        points *= len(np.unique(values[:, dimension]))
        dimension += 1
    errors_follow = headings[dimension + 1 :] and _ERROR_HEADING.search(headings[dimension + 1])
    as_wham = (
        (dimension, width) == (1, 5)
        and not headings
        and _is_probability(values[:, 1], values[:, 3])
    )
    as_wham |= (
        (dimension, width) == (2, 4)
        and not headings
        and _is_probability(values[:, 2], values[:, 3])
    )
    if width > dimension + 1 and not (column_given or errors_follow or as_wham):
        raise columns.error(
            int(columns.lines[0]),
            f"{width - dimension} columns follow the coordinate(s), and no header says which holds "
            f"the values; pass column={dimension} (counting from 0) or a heading",
        )
    names = [re.split(r"[\s(\[/]", heading)[0] for heading in headings[:dimension]]
    return _Layout(dimension, dimension, names or None, headings=headings)


def _is_probability(energy: Array, probability: Array) -> bool:
    """Whether the second column is exp(-first / kT), as in a WHAM file without its header."""
    usable = np.isfinite(energy) & (energy != _WHAM_MASK) & (probability > 1e-4)
    if usable.sum() < 4 or not np.ptp(energy[usable]) or not np.ptp(probability[usable]):
        return False
    return bool(np.corrcoef(energy[usable], np.log(probability[usable]))[0, 1] < -0.9999)


def _grid(columns: Columns, layout: _Layout, values: Array) -> tuple[list[Array], Array]:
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


def _column(columns: Columns, layout: _Layout, column: int | str | None) -> int:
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
    layout = (
        _plumed(columns)
        or _colvars(columns)
        or _xvg(columns)
        or _plain(columns, column is not None)
    )
    if layout.dimension > 3:
        raise columns.error(columns.header[0][0], f"it has {layout.dimension} axes; the limit is 3")
    values = columns.values[:, _column(columns, layout, column)]
    axes, table = _grid(columns, layout, np.where(values == _WHAM_MASK, np.inf, values))
    table[np.isfinite(table)] *= scale
    try:
        periods = layout.periods if periodic is None else periodic
        return Profile(axes, table, periodic=periods, names=_usable_names(layout.names))
    except InputError as error:
        raise columns.error(int(columns.lines[0]), str(error)) from None
