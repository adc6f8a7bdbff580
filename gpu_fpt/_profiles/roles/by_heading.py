"""Finds the coordinates in any order of columns, when a heading identifies the values."""

import itertools
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from gpu_fpt._profiles.headings import Heading, is_usual_variable, names_energy
from gpu_fpt._profiles.roles.candidates import NAMING_ERRORS, NAMING_VALUES, Candidates
from gpu_fpt._profiles.roles.numbers import SPARSEST, ColumnNumbers

_MOST_AXES_TRIED = 12


class _Claim(IntEnum):
    """A column's claim to be a coordinate, from the best to the worst."""

    ORDERED = auto()  # sorted or evenly spaced, with no heading against it
    REGULAR = auto()  # evenly spaced or the axis of a grid, but headed as something else
    NAMED = auto()  # in no order, but headed as a coordinate
    SORTED = auto()  # but headed as something else
    UNOPPOSED = auto()  # in no order, with no heading against it
    NONE = auto()


class _Rank(NamedTuple):
    """How unlikely some columns are to be the coordinates. The least is chosen."""

    claim: _Claim
    is_unnamed: bool
    irregularity: int
    counts_rows: bool


def _is_neutral(table: Candidates, column: int) -> bool:
    """Returns whether a heading suits a coordinate as well as anything, as A, V and RMSD do."""
    kind, heading = table.kinds[column], table.headings[column]
    is_letter = kind is Heading.SYMBOL and not names_energy(heading)
    return is_letter or kind in (Heading.COORDINATE, Heading.UNKNOWN) or is_usual_variable(heading)


def _claim(table: Candidates, column: int, is_ordered: bool, is_regular: bool) -> _Claim:
    if not _is_neutral(table, column):
        is_regular &= table.kinds[column] is not Heading.VALUES
        return _Claim.NONE if not is_ordered else _Claim.REGULAR if is_regular else _Claim.SORTED
    if is_ordered:
        return _Claim.ORDERED
    return _Claim.NAMED if table.kinds[column] is Heading.COORDINATE else _Claim.UNOPPOSED


def _rank(table: Candidates, axes: Sequence[int]) -> _Rank:
    numbers, is_line = table.numbers, len(axes) == 1
    is_ordered, is_even = numbers.are_ordered(axes), all(map(numbers.is_even, axes))
    may_be_index = table.kinds[axes[0]] not in (Heading.SYMBOL, Heading.OTHER)
    return _Rank(
        max(_claim(table, c, is_ordered, is_even or not is_line) for c in axes),
        not any(table.kinds[c] is Heading.COORDINATE for c in axes),
        (not is_even and is_line) + (is_line and not numbers.is_sorted(axes[0])),
        is_line and may_be_index and numbers.counts_rows(axes[0]),
    )


def _grids(numbers: ColumnNumbers, candidates: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yields each set of up to three columns that tells the rows apart, with none to spare."""
    yield from ((c,) for c in candidates if numbers.tell_rows_apart([c]))
    repeating = [c for c in candidates if not numbers.tell_rows_apart([c])]
    repeating = [c for c in repeating if numbers.points([c]) > 1][:_MOST_AXES_TRIED]
    for size in (2, 3):
        for axes in itertools.combinations(repeating, size):
            if numbers.points(axes) > SPARSEST * numbers.rows or not numbers.tell_rows_apart(axes):
                continue
            if not any(map(numbers.tell_rows_apart, itertools.combinations(axes, size - 1))):
                yield axes


def _leaves_values(table: Candidates, axes: Sequence[int], values: Sequence[int]) -> bool:
    """Returns whether these coordinates leave one of `values` free, or may use them all."""
    if not values or set(values) - set(axes):
        return True
    usable = table.but(*NAMING_ERRORS)
    rest = [c for c in usable if c not in axes]
    if not rest or any(table.kinds[c] is Heading.COORDINATE for c in rest) or min(rest) < max(axes):
        return False
    # In first place, the heading may be a coordinate's, or part of a title such as "PMF profile".
    return all(
        table.numbers.is_even(c) or _is_neutral(table, c) or table.kinds[c] is Heading.OTHER
        for c in values
    )


def coordinates_by_heading(table: Candidates) -> tuple[list[int], list[int]]:
    """Returns the columns of the coordinates, and any others that would do as well."""
    numbers, candidates, values = table.numbers, table.but(Heading.ERROR), list[int]()
    if table.roles.column is None:
        values = table.of(*NAMING_VALUES) or table.of(Heading.OTHER)
        values.sort(key=lambda c: (not names_energy(table.headings[c]), -c))
    grids = [axes for axes in _grids(numbers, candidates) if _leaves_values(table, axes, values)]
    ranked = sorted((_rank(table, axes), axes) for axes in grids)
    ranked = [(rank, axes) for rank, axes in ranked if rank.claim is not _Claim.NONE]
    if not ranked:  # rows are missing or repeated, and making the grid will say which
        usable = [c for c in table.but(*NAMING_ERRORS) if c not in values[:1]]
        usable = [c for c in usable if _is_neutral(table, c)] or usable
        usable.sort(key=lambda c: table.kinds[c] is not Heading.COORDINATE)
        return sorted(numbers.leading(usable)), []
    (best, chosen), *others = ranked
    for rank, axes in others:
        if rank == best or (best.counts_rows and rank[:2] == best[:2]):
            return list(chosen), list(axes)
    varying = [c for c in table.of(Heading.COORDINATE) if numbers.points([c]) > 1]
    return list(chosen), varying[:3] if best.is_unnamed else []
