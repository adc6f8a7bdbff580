"""A matrix with the first coordinate down its side and the second along its top."""

import re

import numpy as np

from gpu_fpt._profiles.cells import is_number, split, trimmed
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.heading_rows import headings_of
from gpu_fpt._profiles.formats.layout import Choice, Table, header_number


def _numbers_become_headings(columns: Columns) -> None:
    """Moves a first row with an empty corner into the header, unless it is a damaged data row."""
    corner, labels = columns.values[0, 0], columns.values[0, 1:]
    if not np.isnan(corner) or 0 in columns.texts or len(columns.values) < 3:
        return
    steps = np.diff(labels)
    is_axis = (len(labels) > 1 and (steps > 0).all()) or (len(labels) > 2 and (steps < 0).all())
    if (is_axis or labels.tolist() == [0]) and not headings_of(columns):
        cells = [""] * (columns.places[-1] + 1)
        for place, label in zip(columns.places[1:], labels, strict=True):
            cells[place] = f"{label:.15g}"
        columns.separator = columns.separator or ";"
        columns.header.append((int(columns.lines[0]), columns.separator.join(cells)))
        columns.values, columns.lines = columns.values[1:], columns.lines[1:]


def recognise(columns: Columns, choice: Choice) -> Table | None:
    """Returns the table of a matrix with labelled rows and columns, or None if this is not one."""
    _numbers_become_headings(columns)
    if not columns.header or columns.width < 3 or columns.texts or choice.column is not None:
        return None
    line, text = columns.header[-1]
    cells = trimmed(split(text, columns.separator))
    corner, labels = " ".join(cells[: 1 - columns.width]), cells[1 - columns.width :]
    if text.startswith("#") or len(labels) != columns.width - 1 or not all(map(is_number, labels)):
        return None
    rows, across = columns.values[:, 0], np.array([header_number(columns, line, x) for x in labels])
    only_count = (across == np.arange(len(across))).all() and (rows == np.arange(len(rows))).all()
    if only_count and not re.search(r"[\\/]", corner):
        return None  # the index and the unnamed columns of a data frame
    names = [name.strip() for name in re.split(r"[\\/]", corner)] if corner else None
    values = columns.values[:, 1:]
    if names and len(set(names)) == 2 and names[::-1] == list(choice.coordinates or ()):
        taken = "the first axis along the top, the second down the side"
        return Table("a labelled matrix", [across, rows], values.T, names=names[::-1], taken=taken)
    if choice.coordinates:
        names = list(choice.coordinates)
    if names and (len(names) != 2 or not all(isinstance(name, str) for name in names)):
        raise columns.error(
            line, "this may be a matrix, or several profiles side by side; for a matrix pass "
            f"coordinates=['x', 'y'] to name its axes, and for one profile column={labels[0]!r}"
        )  # fmt: skip
    taken = "the first axis down the side, the second along the top"
    return Table("a labelled matrix", [rows, across], values, names=names, taken=taken)
