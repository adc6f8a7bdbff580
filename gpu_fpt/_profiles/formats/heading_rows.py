"""Finds the row of headings above some columns."""

import re

from gpu_fpt._profiles.cells import is_number, split
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import split_words
from gpu_fpt._profiles.headings import Heading, kind_of

_UNIT = re.compile(r"[(\[].*[)\]]|(nm|Å|deg|rad|k(J|cal)/mol|kT)|-?")
_RULE = re.compile(r"[#%!]*[-=_+|:\s]{4,}")
_PROSE = re.compile(r"vs\.?|versus|of|along|from|for|the|with|against")
_MOST_NOTES = 8  # lines between the headings and the numbers
_TWO_WORDS = re.compile(r"free energy|(std\.?|standard) (dev|err)\S*|reaction coord\S*", re.I)


def _phrases(text: str) -> list[str]:
    """Splits text into words. A unit stays with the word before it, and "Free Energy" is one."""
    phrases: list[str] = []
    for word in re.findall(r"(?:[^\s(\[]|\([^)]*\)|\[[^\]]*\])+", text):
        joined = f"{phrases[-1]} {word}" if phrases else ""
        if joined and (_UNIT.fullmatch(word) or _TWO_WORDS.fullmatch(joined)):
            phrases[-1] = joined
        else:
            phrases.append(word)
    return phrases


def _cells(columns: Columns, line: str) -> list[str]:
    """Splits a line of the header into one cell for each column, or returns none."""
    text = re.sub(r'^\s*("?)[#%!]+', r"\1", line)
    text = re.sub(r"^\s*(columns?|fields|cols)\s*[:=]", "", text, flags=re.I)
    text = text.lstrip('"') if text.count('"') % 2 else text
    if columns.separator:
        cells = split(text, columns.separator)
        own = [cells[place] for place in columns.places if place < len(cells)]
        # An index may have no heading. Beside one other cell, that is a title.
        is_filled = all(own[1:]) or (own.count("") == 1 and len(own) > 2)
        if len(own) == columns.width and is_filled:
            return own
    ways = [
        [cell for cell in split(text, columns.separator or "\t") if cell],
        split(text, None) if '"' in text else [],
        re.split(r"\s{2,}|\t", text.strip()),
        _phrases(text),
        split_words(text),
    ]
    for words in ways:
        if len(words) == columns.width:
            return [word.strip('"') for word in words]
    # R and pandas leave out the heading of the row names.
    counts_rows = 0 in columns.texts or (columns.values[1:, 0] - columns.values[:-1, 0] == 1).all()
    fitting = [words for words in ways if len(words) == columns.width - 1 > 1]
    return ["", *fitting[0]] if counts_rows and fitting and text == line else []


def headings_of(columns: Columns) -> list[str]:
    """Reads the headings from the last line above the numbers, or the last two if one has units."""
    units = [""] * columns.width
    lines = [line for _, line in columns.header[-_MOST_NOTES:] if not _RULE.fullmatch(line)]
    for line in lines[:-3:-1]:
        cells = _cells(columns, line)
        words = cells or split_words(line.lstrip("#%!"))
        is_split = columns.separator is not None and columns.separator in line
        if all(map(_UNIT.fullmatch, words)):
            units = cells or units
        elif cells and (is_split or not any(is_number(c) or _PROSE.fullmatch(c) for c in cells)):
            pairs = zip(cells, units, strict=True)
            return [f"{cell} ({unit.strip('()[]')})" if unit else cell for cell, unit in pairs]
        else:
            break
    # Notes may follow the headings. Only known words then tell those from a title.
    for cells in (_cells(columns, line) for line in reversed(lines)):
        kinds = set(map(kind_of, cells))
        has_values = kinds & {Heading.VALUES, Heading.SYMBOL}
        if len(kinds) > 2 and has_values and Heading.UNKNOWN not in kinds:
            return cells
    return []
