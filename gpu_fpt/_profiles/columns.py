"""Reads a text file as rows of numbers, with the comments and headings above them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from gpu_fpt._checks import Array, PathLike, brief
from gpu_fpt._errors import InputError
from gpu_fpt._profiles.profile import MAX_POINTS
from gpu_fpt._profiles.text_files import open_text

MAX_BYTES = 4 * 2**30  # a 256³ grid with derivatives, as PLUMED prints it, has under 2 GB
_MAX_LINE = 2**16
_BLOCK = 2**20
_MOST_HEADER_LINES = 10_000
_COMMENT_MARKS = "#@%!&"
_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?|inf(inity)?|nan(\(\w*\))?)", re.I | re.A
)
_LIKE_A_VALUE = re.compile(
    r"\W{0,3}\d|.*\d\.\d|[+-]?(inf|nan|∞)$|#[A-Z]|(n/?a|null|none|\W*)$", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPELLINGS = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None, "\u200b": None}
)


@dataclass
class Columns:
    path: PathLike
    header: list[tuple[int, str]] = field(default_factory=list)  # all that precedes the numbers
    values: Array = field(default_factory=lambda: np.zeros((0, 0)))
    lines: Array = field(default_factory=lambda: np.zeros(0, int))  # the line number of each row
    separator: str | None = None  # None is white space

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def cells(self, text: str) -> list[str]:
        """Empty cells at the end, which spreadsheets add, are dropped."""
        if self.separator is None:
            return [cell.strip('"') for cell in text.split()]
        quoted = '"' in text
        cells = (
            next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
            if quoted
            else text.split(self.separator)
        )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def _separator(text: str) -> str | None:
    for mark in ";|":
        if mark in text:
            return mark
    if '"' in text and "," in re.sub(r'"[^"]*"', "", text):
        return ","
    if "," not in text:
        return None
    # "0,5 1,25" has decimal commas, and "0, 5" and "0,5" have two columns.
    spaced = re.search(r"(^|\s),|,(\s|$)", text) or len(text.split()) == 1
    return "," if spaced or "." in text else None


def _is_blank(text: str) -> bool:
    return not text.strip(' \t,;|"')


def _is_comment(text: str) -> bool:
    # A spreadsheet's error values begin like comments, and must not be skipped as such.
    return text.lstrip(' \t"')[0] in _COMMENT_MARKS and not re.match(
        r"\s*#(N/A|[A-Z/0]+[!?])", text
    )


class _Parser:
    def __init__(self, path: PathLike) -> None:
        self.columns, self.width, self.margin = Columns(path), 0, 0
        self.blocks: list[tuple[Array, Array]] = []
        self.rows = 0
        self.decimal_marks: dict[str, int] = {}  # the first line with each
        self.ambiguous: tuple[int, str] | None = None
        self.marks_are_decimal = False

    def _number(self, line: int, cell: str) -> float:
        for mark in ".,":
            if mark in cell:
                self.decimal_marks.setdefault(mark, line)
                if not _GROUPED.fullmatch(cell):
                    self.marks_are_decimal = True
                elif mark == "," and self.columns.separator == ",":
                    self.ambiguous = self.ambiguous or (line, cell)
        if len(self.decimal_marks) > 1:
            first = min(self.decimal_marks.values())
            raise self.columns.error(
                line, f"{brief(cell)} mixes decimal commas and points with line {first}; "
                "use one of them, and no thousands separators"
            )  # fmt: skip
        plain = cell.replace(",", ".").replace("∞", "inf")
        if not _NUMBER.fullmatch(plain):
            what = brief(cell) + " is not a number" if cell else "a cell is empty"
            raise self.columns.error(line, f"{what}; write nan or inf for a bin without a value")
        return float(re.sub(r"(?<=[\d.])[dD]|\(\w*\)", lambda m: "e" * (len(m[0]) == 1), plain))

    def _begins_data(self, text: str) -> bool:
        """A title may begin with a number too, but a row of data is mostly numbers."""
        self.columns.separator = _separator(text)
        cells = self.columns.cells(text)
        self.margin = next(i for i, cell in enumerate([*cells, "x"]) if cell)
        # A damaged first row must count as data too, or it would be skipped as a title.
        numbers = [bool(_NUMBER.fullmatch(cell.replace(",", "."))) for cell in cells[self.margin :]]
        numeric = [bool(_LIKE_A_VALUE.match(cell)) for cell in cells[self.margin :]]
        if len(numbers) == 1:  # a count of rows, say; but between separators, a row with a gap
            self.margin = 0
            return numbers[0] and self.columns.separator is not None
        if numbers[:1] == [True]:
            return len(numbers) == 2 or 2 * sum(numeric) > len(numbers)
        return any(numbers) and all(numeric)

    def feed(self, first_line: int, block: str) -> None:
        if self.width and self._feed_plain(first_line, block):
            return
        rows: list[list[float]] = []
        lines: list[int] = []
        for line, text in enumerate(block.translate(_SPELLINGS).split("\n"), first_line):
            if _is_blank(text):
                continue
            data = "" if _is_comment(text) else re.sub(r"\s#(\s.*|[a-z].*)?$", "", text)
            if not self.width and not (data and self._begins_data(data)):
                if len(self.columns.header) > _MOST_HEADER_LINES:
                    raise self.columns.error(line, "there are still no rows of two or more numbers")
                self.columns.header.append((line, text.strip()))
                continue
            if not data:
                if re.match(r"\s*#!\s*FIELDS", text):
                    raise self.columns.error(line, "a second table begins; keep one in the file")
                continue
            cells = self.columns.cells(data)
            cells = cells if any(cells[: self.margin]) else cells[self.margin :]
            self.width = self.width or len(cells)
            row = [self._number(line, cell) for cell in cells]
            if self.width < 2:
                raise self.columns.error(line, "a row needs a coordinate and a value")
            if len(row) != self.width:
                first = lines[0] if not self.blocks and lines else self.blocks[0][1][0]
                raise self.columns.error(
                    line, f"it has {len(row)} column(s), but line {first} has {self.width}"
                )
            rows.append(row)
            lines.append(line)
        if rows:
            self._add(np.array(rows), np.array(lines))

    def _feed_plain(self, first_line: int, block: str) -> bool:
        """NumPy's reader, for a block with nothing unusual in it. It is ten times as fast."""
        separator = self.columns.separator
        if "," in self.decimal_marks or self.margin or not block.isascii() or "_" in block:
            return False
        texts = block.split("\n")
        used = [i for i, text in enumerate(texts) if text and not text.isspace()]
        try:
            values = np.loadtxt(
                [texts[i] for i in used] or ["x"], delimiter=separator, comments=None, ndmin=2
            )
        except ValueError:
            return False
        if values.shape != (len(used), self.width):
            return False
        if "." in block:
            self.decimal_marks.setdefault(".", first_line)
        self._add(values, first_line + np.array(used))
        return True

    def _add(self, values: Array, lines: Array) -> None:
        self.blocks.append((values, lines))
        self.rows += len(values)
        if self.rows > MAX_POINTS:
            raise self.columns.error(lines[-1], f"the size limit is {MAX_POINTS:,} rows")


def _blocks(path: PathLike) -> Iterator[tuple[int, str]]:
    """Whole lines, with the number of the first. The header's block is small."""
    with open_text(path, MAX_BYTES) as file:
        line, size, total = 1, 2**12, 0
        while block := file.read(size):
            rest = file.readline(_MAX_LINE)
            block += rest
            total += len(block)
            if len(rest) == _MAX_LINE or total > MAX_BYTES:
                raise InputError(
                    f"{path}, line {line + block.count(chr(10))}: it is too long; "
                    f"a line may have {_MAX_LINE:,} characters"
                )
            yield line, block
            line, size = line + block.count("\n"), min(4 * size, _BLOCK)


def read_columns(path: PathLike) -> Columns:
    parser = _Parser(path)
    for line, block in _blocks(path):
        parser.feed(line, block)
    columns = parser.columns
    if not parser.blocks:
        line = columns.header[-1][0] if columns.header else 1
        raise columns.error(line, "the file ends without a row of two or more numbers")
    if parser.ambiguous and not parser.marks_are_decimal:
        line, cell = parser.ambiguous
        raise columns.error(
            line, f"the comma in {cell!r} may be decimal or mark thousands; use points"
        )
    columns.values, columns.lines = (
        np.concatenate(parts) for parts in zip(*parser.blocks, strict=True)
    )
    return columns
