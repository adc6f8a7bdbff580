"""Plain columns, and Grossfield's WHAM, with or without headings."""

import re

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import WHAM_MASK, Layout, split_words

_ERROR_HEADING = re.compile(r"\+/-|±|err|std|sigma|sem\b|sd\b|uncert|dev", re.I)


_VALUE_HEADING = re.compile(r"(pmf|fes|free|energy|[FGU])\b(?!\w)|free.?energy", re.I)


_UNIT = re.compile(r"[(\[].*[)\]]|\b(nm|Å|deg|rad|k(J|cal)/mol|kT)\b")


def _headings(columns: Columns) -> list[str]:
    """The last line above the numbers, or above their units, if it has a word for each column."""
    for _, line in columns.header[:-3:-1]:
        text = line.lstrip('#%!"')
        separator = columns.separator or ("\t" if "\t" in text.strip() else None)
        for headings in ([cell.strip(' "') for cell in text.split(separator)], split_words(text)):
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


def recognise(columns: Columns, column_given: bool) -> Layout:
    values, headings = columns.values, _headings(columns)
    width, folded = values.shape[1], [heading.lower() for heading in headings]
    if folded[:2] == ["coor", "free"] or folded[:3] == ["x", "y", "free"]:
        return Layout(folded.index("free"), folded.index("free"), headings=headings)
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
    return Layout(dimension, dimension, names or None, headings=headings)


def _is_probability(energy: Array, probability: Array) -> bool:
    """Whether the second column is exp(-first / kT), as in a WHAM file without its header."""
    usable = np.isfinite(energy) & (energy != WHAM_MASK) & (probability > 1e-4)
    if usable.sum() < 4 or not np.ptp(energy[usable]) or not np.ptp(probability[usable]):
        return False
    return bool(np.corrcoef(energy[usable], np.log(probability[usable]))[0, 1] < -0.9999)
