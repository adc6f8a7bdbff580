"""Splits a line of text into cells, and tells data from titles and headings."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|inf(inity)?|nan(\(\w*\))?)", re.I | re.A
)
MISSING = re.compile(r"|#?n/?a|<na>|null|none|missing|--?", re.I)
_LIKE_A_VALUE = re.compile(
    r"\W{0,3}\d|.*\d\.\d|[+-]?(inf(inity)?|nan|∞)$|#[A-Z]|(n/?a|null|none|\W*)$", re.I
)
_COMMENT_MARKS = "#@%!&"


def split(text: str, separator: str | None) -> list[str]:
    """Splits a line into cells, at white space if `separator` is None."""
    if separator is None:
        if '"' not in text:
            return text.split()
        return [cell.strip('"') for cell in re.findall(r'"[^"]*[A-Za-z][^"]*"|\S+', text)]
    if '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", ".").replace("∞", "inf")))


def is_text(cell: str) -> bool:
    return not is_number(cell) and not MISSING.fullmatch(cell)


def is_blank(text: str) -> bool:
    return not text.strip(' \t,;|"') or text.startswith("```")  # the fence of pasted text


def without_comment(text: str) -> str:
    # A spreadsheet's error values begin like comments, and must not be skipped as such.
    if text.lstrip(' \t"')[0] in _COMMENT_MARKS and not re.match(r"\s*#(N/A|[A-Z/0]+[!?])", text):
        return ""
    return re.sub(r"\s#(\s.*|[a-z].*)?$", "", text)


def _separator(text: str, following: Sequence[str]) -> str | None:
    for mark in ";|":
        if mark in text:
            return mark
    if '"' in text and "," in re.sub(r'"[^"]*"', "", text):
        return ","
    if "\t" in text and all(line.count("\t") == text.count("\t") for line in following):
        # Tabs count one by one only where a cell is empty, or holds words.
        cells = [cell for line in [text, *following] for cell in split(line, "\t")]
        several = [cell for cell in cells if " " in cell and all(map(is_number, cell.split()))]
        if not several and not re.search(r",\t", text) and any(" " in c or not c for c in cells):
            return "\t"
    if "," not in text:
        return None
    if following and text.count(",") == following[0].count(",") and " " not in following[0].strip():
        return "," if "\t" not in following[0] else None
    # "0,5 1,25" has decimal commas, and "0, 5" and "0,5" have two columns.
    spaced = re.search(r"(^|\s),|,(\s|$)", text) or len(text.split()) == 1
    return "," if spaced or "." in text or re.search(r"[A-Za-z],|,[A-Za-z]", text) else None


def trimmed(cells: list[str]) -> list[str]:
    filled = [place for place, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


class TextShape(NamedTuple):
    separator: str | None
    width: int
    texts: frozenset[int]  # the columns of labels


def _label_columns(cells: list[str], rows: list[list[str]]) -> frozenset[int]:
    """Returns the columns with text in this row, if they have it in most of the rows below too."""
    own = frozenset(place for place, cell in enumerate(cells) if is_text(cell))
    if not own or not rows or sum(map(is_number, cells)) < 1 or len(cells) - len(own) < 2:
        return frozenset()
    alike = [
        len(row) == len(cells) and {p for p, cell in enumerate(row) if is_text(cell)} == own
        for row in rows
    ]
    return own if sum(alike) > len(rows) / 2 else frozenset()


def shape_of_data(
    text: str, following: Sequence[str], fewest: int, is_single: bool
) -> TextShape | None:
    """Returns the shape of the data if they begin with this line, and otherwise None.

    A title may begin with a number too. The last two arguments are those of `read_columns`.
    """
    separator = _separator(text, following)
    if is_single and separator == "," and is_number(text.strip()):
        separator = None
    cells, rows = split(text, separator), [split(line, separator) for line in following]
    if texts := _label_columns(cells, rows):
        return TextShape(separator, len(cells), texts)
    filled = trimmed(cells)
    numbers = list(map(is_number, filled))
    # A damaged first row must count as data too, or it would be skipped as a title.
    numeric = [bool(_LIKE_A_VALUE.match(cell)) for cell in filled]
    if len(filled) == 1:  # a count of rows, say; but between separators, a row with a gap
        is_count = filled[0].isdecimal() and any(len(trimmed(row)) > 1 for row in rows)
        is_data = (numbers[0] and separator is not None) or (
            numeric[0] and fewest == 1 and not is_count
        )
    elif numbers[:1] == [True]:
        is_data = len(numbers) == 2 or 2 * sum(numeric) > len(numbers)
    else:
        ends_in_number = [bool(separator and re.search(r"\s[+-]?\d+$", cell)) for cell in filled]
        is_data = any(numbers) and all(map(max, numeric, ends_in_number))
    # The labels above a matrix, with no cell for the corner.
    if len(cells) > 2 and rows and all(len(row) == len(cells) + 1 for row in rows):
        is_data &= not (all(numbers) and len(filled) == len(cells) and _is_even(cells))
    return TextShape(separator, len(cells), frozenset()) if is_data else None


def _is_even(cells: list[str]) -> bool:
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    steps = [b - a for a, b in itertools.pairwise(numbers)]
    return all(abs(step - steps[0]) < 0.02 * abs(steps[0]) for step in steps)
