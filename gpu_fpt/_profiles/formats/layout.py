"""What the reader of a format finds out, and helpers for reading headers."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from gpu_fpt._checks import brief, number
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.profile import Period

WHAM_MASK = 9999999.0


@dataclass
class Layout:
    """The coordinates are the first `dimension` columns."""

    dimension: int
    column: int
    names: Sequence[str] | None = None
    periods: Sequence[Period] | None = None
    counts: Sequence[tuple[int, ...]] | None = None  # the numbers of points that the header allows
    headings: Sequence[str] = ()


def split_words(text: str) -> list[str]:
    return [word for word in re.split(r'[\s;"|]+|,(?!\d)|(?<!\d),', text) if word]


def header_number(columns: Columns, line: int, text: str) -> float:
    found = re.fullmatch(r"([+-]?)([\d.]*)\*?pi(?:/([\d.]+))?", text, re.I)
    try:
        if found:
            return float(found[1] + (found[2] or "1")) * math.pi / float(found[3] or 1)
        return number("", float(re.sub("[dD]", "e", text.replace(",", "."))))
    except (ValueError, ZeroDivisionError):
        raise columns.error(line, f"{brief(text)} is not a number") from None
