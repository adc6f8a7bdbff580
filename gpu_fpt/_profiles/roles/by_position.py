"""Finds the coordinates when no heading identifies the column of values.

They come first, unless the numbers or a coordinate's usual name plainly show otherwise.
"""

from collections.abc import Sequence

from gpu_fpt._profiles.headings import Heading
from gpu_fpt._profiles.roles.candidates import NAMING_ERRORS, Candidates
from gpu_fpt._profiles.roles.numbers import ColumnNumbers


def _by_numbers(numbers: ColumnNumbers, candidates: Sequence[int], needs_values: bool) -> list[int]:
    first = numbers.leading(candidates[: len(candidates) - needs_values])
    if not first or numbers.are_ordered(first):
        return first
    for skipped in range(1, len(candidates)):
        if numbers.are_regular(later := numbers.leading(candidates[skipped : skipped + 3])):
            return later
    # The axes of a surface need not be neighbours.
    even = [c for c in candidates if numbers.is_even(c) and not numbers.tell_rows_apart([c])]
    apart = numbers.leading(even)
    return apart if len(apart) < len(candidates) and numbers.are_regular(apart) else first


def coordinates_by_position(table: Candidates) -> list[int]:
    numbers, values = table.numbers, table.roles.column
    candidates, needs_values = table.but(*NAMING_ERRORS), values is None
    # The coordinate may be called sigma.
    first = numbers.leading(table.but(Heading.ERROR)[: -1 if needs_values else None])
    if set(first) - set(candidates) and set(candidates) - set(first) and numbers.are_ordered(first):
        is_alone = len(candidates) <= needs_values or len(first) > 1
        candidates = table.but(Heading.ERROR) if is_alone else candidates
    needs_values &= len(candidates) > 1  # otherwise it is the values that are lost
    if values is not None:
        before = [c for c in candidates if c < values]
        candidates = before if numbers.are_ordered(numbers.leading(before)) else candidates
    found, named = _by_numbers(numbers, candidates, needs_values), table.of(Heading.COORDINATE)
    axes = numbers.leading(named)
    if (
        set(named) & set(found)
        or len(named) == len(candidates)
        or not numbers.tell_rows_apart(axes)
    ):
        return found
    return axes if axes and (numbers.are_ordered(axes) or not numbers.are_ordered(found)) else found
