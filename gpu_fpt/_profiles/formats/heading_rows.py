"""Finds the row of headings above some columns."""

import re

from gpu_fpt._profiles.cells import is_number, split
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.layout import split_words
from gpu_fpt._profiles.headings import Heading, kind_of, names_diffusion, names_free_energy

_UNIT = re.compile(r"[(\[].*[)\]]|(nm|Å|deg|rad|k(J|cal)/mol|kT)|-?")
_RULE = re.compile(r"[#%!]*[-=_+|:\s]{4,}")
_PROSE = re.compile(r"vs\.?|versus|of|along|from|for|the|with|against")
_MOST_NOTES = 8  # lines between the headings and the numbers
_TWO_WORDS = re.compile(r"free energy|(std\.?|standard) (dev|err)\S*|reaction coord\S*", re.I)

# Words that belong with the next word, and words that belong with the one before.
_LEADING = re.compile(
    r"mean|average|avg\.?|total|relative|reduced|local|standard|statistical|bootstrap|collective"
    r"|lower|upper|gibbs|helmholtz|kinetic|internal|bin|number|of|in",
    re.I,
)
_TRAILING = re.compile(r"of|in|energy|coefficient|constant|density|bound|bars?|estimate", re.I)
_NOT_A_COLUMN = re.compile(r"weighted.histogram|biasing.force|force.(constant|field)", re.I)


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


def _terms(text: str) -> list[str]:
    """Splits text into terms of several words, such as "Mean force" and "Error of the PMF"."""
    terms: list[str] = []
    for phrase in _phrases(re.sub(r"(?i)\b(of|in) the\b", r"\1", text)):
        if terms and (
            _LEADING.fullmatch(terms[-1].split()[-1]) or _TRAILING.fullmatch(phrase.split()[0])
        ):
            terms[-1] += f" {phrase}"
        else:
            terms.append(phrase)
    return terms


def _known_terms(text: str) -> list[str]:
    """Returns the terms of a line if they name columns. Those of a title are mostly unknown."""
    terms = _terms(text)
    kinds = [kind_of(term) for term in terms]
    is_known = len(terms) > 2 and Heading.UNKNOWN not in kinds[1:]
    return terms if is_known and {Heading.VALUES, Heading.SYMBOL} & set(kinds) else []


def unmatched_headings(columns: Columns) -> str | None:
    """Returns the last line of the header if it seems to list columns in an unusual order.

    Without headings the values are taken to come first, and their errors next.
    """
    lines = [line for _, line in columns.header[-_MOST_NOTES:] if not _RULE.fullmatch(line)]
    text = lines[-1].lstrip("#%! ") if lines else ""
    terms = _terms(re.sub(r"[,;|]", " ", _NOT_A_COLUMN.sub("", text)))
    kinds = [Heading.OTHER if names_diffusion(term) else kind_of(term) for term in terms]
    values = [n for n, kind in enumerate(kinds) if kind in (Heading.VALUES, Heading.SYMBOL)]
    if not values or len(terms) < 3:
        return None
    is_listed = Heading.COORDINATE in kinds[: values[0]]
    if is_listed and any(map(names_free_energy, terms[values[0] + 1 :])):
        return text
    others = {Heading.OTHER, Heading.ERROR, Heading.SPREAD}
    after = [kind for kind in kinds[values[0] :] if kind in others]
    comes_late = bool(others & set(kinds[: values[0]]))
    return text if comes_late or (is_listed and after[:1] == [Heading.OTHER]) else None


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
        _known_terms(text),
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
