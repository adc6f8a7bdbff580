"""Finds the column that holds the errors of the values."""

import bisect
import itertools
from collections.abc import Sequence

from gpu_fpt._profiles import headings as words
from gpu_fpt._profiles.headings import Heading
from gpu_fpt._profiles.quantities import quantity_of
from gpu_fpt._profiles.roles.candidates import NAMING_ERRORS, NAMING_VALUES, Candidates

_REACH = 32  # columns between values and their errors; a file may have thousands


def _near(column: int, others: Sequence[int]) -> list[int]:
    """Returns those of the ascending `others` that are within reach of a column."""
    first, end = (bisect.bisect(others, column + n) for n in (-_REACH, _REACH))
    return [c for c in others[first:end] if c != column]


def _is_error_of(table: Candidates, column: int, letter: str, other: int) -> bool:
    """Decides whether a column such as dF, whose F is `letter`, holds the errors of another."""
    heading, kind, numbers = table.headings[other], table.kinds[other], table.numbers
    if words.bare(heading).lower() == letter.lower():
        return True
    if kind in NAMING_ERRORS or (words.differenced(heading) and other != column - 1):
        return False
    if (numbers[column] < 0).any() or words.names_diffusion(heading):
        return False
    is_free_energy = words.names_free_energy(heading) or words.bare(heading) in ("F", "G")
    if is_free_energy and not words.differenced(heading):
        return True
    before = [c for c in range(min(other, _REACH)) if c not in table.columns.texts]
    # After row numbers, a regular column is the coordinate and not the values.
    may_be_index = before == [0] and table.kinds[0] is not Heading.COORDINATE
    is_axis = may_be_index and numbers.counts_rows(0) and numbers.are_regular([other])
    follows = other == column - 1 and not is_axis and numbers.are_ordered(numbers.leading(before))
    if follows and kind is Heading.SYMBOL:
        return True
    may_be_values = words.names_energy(heading) or (follows and kind is Heading.UNKNOWN)
    return may_be_values and numbers.may_be_errors(column, other)


def _named_after(table: Candidates, column: int, others: Sequence[int]) -> int | None:
    """Returns the column whose heading this one repeats after a prefix, as dF does that of F."""
    for other in others:
        may_be_values = table.kinds[other] in (*NAMING_VALUES, Heading.UNKNOWN)
        if may_be_values and words.is_prefixed(table.headings[column], table.headings[other]):
            return None if table.numbers.are_regular([column]) else other
    return None


def mark_bounds(table: Candidates) -> None:
    """Keeps the ends of an interval around the values from being taken for the values."""
    columns = table.of(*NAMING_VALUES, Heading.UNKNOWN)
    bounds = [c for c in columns if words.names_bound(table.headings[c])]
    # Such words have other uses too, so a column must lie between the two. No edge of a bin counts.
    bounds = [c for c in bounds if not table.numbers.is_even(c)]
    for pair in itertools.pairwise(bounds):
        inner = [c for c in _near(pair[0], columns) if c not in bounds]
        if any(table.numbers.lies_between(c, *pair) for c in inner):
            table.kinds[pair[0]] = table.kinds[pair[1]] = Heading.OTHER


def mark_differences(table: Candidates) -> None:
    """Decides for each column headed like dF whether it holds errors or a free energy."""
    others = table.free if table.roles.column is None else sorted([*table.free, table.roles.column])
    for column in table.free:
        if table.kinds[column] in (Heading.COORDINATE, Heading.INDEX) or not table.is_headed:
            continue
        if (own := _named_after(table, column, _near(column, others))) is not None:
            is_change = table.numbers.is_change_of(column, own)
            table.kinds[column] = Heading.OTHER if is_change else Heading.ERROR
        elif letter := words.differenced(table.headings[column]):
            is_error = any(_is_error_of(table, column, letter, c) for c in _near(column, others))
            table.kinds[column] = Heading.ERROR if is_error else table.kinds[column]


def _is_named_for(table: Candidates, errors: int, values: int) -> bool:
    pair = table.headings[errors], table.headings[values]
    return words.mentions(*pair) or words.is_prefixed(*pair)


def _belongs_elsewhere(table: Candidates, errors: int, values: int) -> bool:
    """Returns whether a column of errors is that of another column than `values`."""
    heading, before = table.headings[errors], errors - 1
    others = _near(errors, range(table.columns.width))
    others = [c for c in others if c != values and table.kinds[c] not in NAMING_ERRORS]
    if quantity_of(heading) or any(_is_named_for(table, errors, c) for c in others):
        return True
    if before not in others or before in table.roles.coordinates:
        return False
    return heading.startswith(("+", "±")) or table.kinds[before] in NAMING_VALUES


def _may_be_standard(table: Candidates, errors: int, values: int) -> bool:
    """Returns whether a column may be a standard error, unlike a variance, a ratio or a bound."""
    heading, name = table.headings[errors], words.bare(table.headings[values])
    # The error of F_max is no bound.
    own_words = heading.replace(name, "") if words.names_bound(name) else heading
    if words.names_interval(heading) and table.numbers.follows(errors, values, 0.5):
        return False
    return not (words.names_other_spread(heading) or words.names_bound(own_words))


def errors_of(table: Candidates, values: int, was_given: bool) -> int | None:
    """Returns the column of the errors of `values`, which the user may have chosen."""
    after, numbers = values + 1, table.numbers
    if table.is_headed:
        errors = [c for c in table.of(*NAMING_ERRORS) if _may_be_standard(table, c, values)]
        own = [c for c in errors if _is_named_for(table, c, values)]
        own = own or [c for c in errors if not _belongs_elsewhere(table, c, values)]
        # A repeated heading, such as ±, belongs to the column before it.
        own = [c for c in own if c == after or table.headings.count(table.headings[c]) == 1]
        return own[0] if len(own) == 1 else after if after in own else None
    if after not in table.free:
        return None
    is_last = table.free[-1] == after and not was_given and numbers.may_be_errors(after, values)
    is_last &= not numbers.is_probability(after, values)
    return after if is_last or (table.roles.is_wham and values == 1) else None
