"""Plain columns, and Grossfield's WHAM, with or without headings.

Headings say which column is which where they can, and the numbers where they cannot.
"""

import re
from collections.abc import Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._profiles import headings as words
from gpu_fpt._profiles.columns import Columns
from gpu_fpt._profiles.formats.heading_rows import headings_of
from gpu_fpt._profiles.formats.layout import WHAM_MASK, Choice, Layout, column_number


def _is_even(column: Array) -> bool:
    """Returns whether the column's distinct numbers are evenly spaced, as a grid's mostly are."""
    steps = np.diff(np.unique(column))
    return bool(np.isfinite(column).all() and steps.size and np.ptp(steps) < 0.05 * steps.mean())


def _is_sorted(column: Array) -> bool:
    steps = np.diff(column)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_probability(energy: Array, probability: Array) -> bool:
    """Returns whether the second column goes as exp(-first / kT)."""
    usable = np.isfinite(energy) & (energy != WHAM_MASK) & np.isfinite(probability)
    usable &= probability > 1e-4
    if usable.sum() < 4 or not np.ptp(energy[usable]) or not np.ptp(probability[usable]):
        return False
    return bool(np.corrcoef(energy[usable], np.log(probability[usable]))[0, 1] < -0.9999)


def _may_be_errors(values: Array, errors: Array) -> bool:
    """Returns whether `errors` are small and positive, and `values` no counts or probabilities."""
    known = np.isfinite(values) & np.isfinite(errors)
    values, errors = values[known], errors[known]
    if len(values) < 3 or errors.min() < 0 or errors.max() > np.ptp(values) / 4:
        return False
    are_counts = values.min() >= 0 and values.max() > 30 and (values % 1 == 0).all()
    return not are_counts and not _is_probability(errors, values)


class _Roles:
    def __init__(self, columns: Columns, headings: Sequence[str], choice: Choice) -> None:
        self.columns, self.values, self.is_headed = columns, columns.values, bool(headings)
        self.headings = list(headings) or [""] * columns.width
        self.free = [c for c in range(columns.width) if c not in columns.texts]
        self.coordinates = [self._take("coordinates", given) for given in choice.coordinates or ()]
        self.column = None if choice.column is None else self._take("column", choice.column)
        if choice.error_column is not None:
            self._take("error_column", choice.error_column)

    def _take(self, argument: str, given: object) -> int:
        number = column_number(argument, self.columns, self.headings, given)
        if number not in self.free:
            raise InputError(f"{argument}: column {number} of {self.columns.path} is named twice")
        self.free.remove(number)
        return number

    def _refusal(self, message: str) -> InputError:
        return self.columns.error(int(self.columns.lines[0]), message)

    def _name(self, column: int) -> str:
        heading = self.headings[column]
        return repr(heading) if heading and self.headings.count(heading) == 1 else str(column)

    def _leading(self, candidates: Sequence[int]) -> list[int]:
        """Returns the fewest leading columns that tell the rows apart, as a full grid."""
        points, found = 1, list[int]()
        for column in candidates[:3]:
            if points <= 0.7 * len(self.values):
                points *= len(np.unique(self.values[:, column]))
                found.append(column)
        return found

    def _is_grid(self, candidates: Sequence[int]) -> bool:
        own = [self.values[:, column] for column in self._leading(candidates)]
        points = np.prod([len(np.unique(column)) for column in own], dtype=float)
        if len(own) == 1:
            return _is_sorted(own[0]) and _is_even(own[0])
        return bool(own) and 0.7 < points / len(self.values) < 2 and all(map(_is_even, own))

    def _counts_rows(self, column: int) -> bool:
        numbers = self.values[:, column]
        return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())

    def _is_index(self, first: int, rest: list[int]) -> bool:
        """Decides whether the column `first` only numbers the rows."""
        headings = self.headings
        if self.coordinates:
            return first < min(self.coordinates) and self._counts_rows(first)
        if self.is_headed and words.is_index(headings[first]):
            if not (self.values[:, first] % 1 == 0).all():
                return False
            # An index with no name may hold the coordinate itself, if no other column does.
            others = [c for c in rest if not words.may_name_values(headings[c])]
            others = [c for c in others if not words.is_error(headings[c], True)]
            if headings[first] or not words.may_name_values(headings[rest[0]]):
                return True
            return bool(others) and (_is_sorted(self.values[:, others[0]]) or self._is_grid(others))
        before = rest[:-1] if self.column is None else [c for c in rest if c < self.column]
        if not self._counts_rows(first) or not self._is_grid(before):
            return False
        is_value_and_error = words.is_error(headings[rest[-1]], True) and len(rest) == 2
        if words.names_values(headings[rest[0]]) or is_value_and_error:
            return False
        named = self.column is not None or any(words.may_name_values(headings[c]) for c in rest[1:])
        if not named and len(self._leading(before)) == 1:
            raise self._refusal(
                f"column {first} may number the rows or be the coordinate; pass "
                f"coordinates={self._name(rest[0])} if it numbers them, "
                f"or else coordinates={self._name(first)}"
            )
        return True

    def _drop_indices(self) -> None:
        needed = (not self.coordinates) + (self.column is None)
        while len(self.free) > max(needed, 1) and self._is_index(self.free[0], self.free[1:]):
            del self.free[0]
        if self.is_headed and not self.coordinates and len(self.free) == 2:
            first, other = (self.headings[c] for c in self.free)
            is_index = words.is_index(first) and self._counts_rows(self.free[0])
            if is_index and self.column is None and not words.may_name_values(other):
                raise self._refusal(
                    f"beside the row numbers there is only the column {other!r}; if those numbers "
                    f"are the coordinate, pass coordinates={self.free[0]}"
                )

    def _without_errors(self, columns: list[int]) -> list[int]:
        return [c for c in columns if not words.is_error(self.headings[c], True)] or columns

    def _values_come_first(self) -> bool:
        first, rest = self.free[0], self._without_errors(self.free[1:])
        heading, own = self.headings[first], self.values[:, first]
        if any(words.may_name_values(self.headings[c]) for c in rest):
            return False
        if words.names_values(heading):
            return True
        if words.may_name_values(heading):
            is_scrambled = len(rest) == 1 and not _is_sorted(own)
            if not _is_even(own) and (self._is_grid(rest) or is_scrambled):
                return True
            if heading[0] in "FGU" and len(rest) == 1 and _is_sorted(self.values[:, rest[0]]):
                raise self._refusal(
                    "either column may be the coordinate; pass "
                    f"coordinates={self._name(rest[0])} or coordinates={self._name(first)}"
                )
        is_coordinate = _is_even(own) or _is_sorted(own) or self._is_grid(self.free[:-1])
        repeats = len(np.unique(own)) <= 0.7 * len(own) and len(self._leading(rest)) < len(rest)
        return not is_coordinate and not repeats and self._is_grid(rest)

    def _is_value_and_error(self, columns: list[int]) -> bool:
        if len(columns) != 2:
            return False
        values, errors = self.values[:, columns].T
        return _may_be_errors(values, errors) and not _is_even(errors)

    def _value_column(self) -> int:
        if not (rest := self.free):
            raise self._refusal("no column is left for the values")
        candidates = [c for c in rest if not words.is_error(self.headings[c], c != rest[0])]
        named = [c for c in candidates if words.names_values(self.headings[c])]
        named = named or [c for c in candidates if words.may_name_values(self.headings[c])]
        if len(named) == 1:
            return named[0]
        stands_alone = rest[0] in candidates and not set(rest[1:2]) & set(candidates)
        if stands_alone and (not named or named[0] == rest[0]):
            return rest[0]
        if not self.is_headed and (self.is_wham() or self._is_value_and_error(rest)):
            return rest[0]
        options = " or ".join(f"column={self._name(c)}" for c in (candidates or rest)[:4])
        raise self._refusal(
            f"{len(rest)} column(s) are not coordinates, and no header says which holds the "
            f"values; pass {options} (numbers count from 0)"
        )

    def is_wham(self) -> bool:
        """Returns whether the columns are those of a WHAM file that has lost its header."""
        dimension, width = len(self.coordinates), self.columns.width
        return (
            not self.is_headed
            and (dimension, width) in ((1, 5), (2, 4))
            and _is_probability(self.values[:, dimension], self.values[:, 3])
        )

    def settle(self) -> tuple[list[int], int, int | None]:
        """Chooses the columns of the coordinates, of the values and of their errors."""
        self._drop_indices()
        if not self.coordinates:
            if self.column is None and len(self.free) > 1 and self._values_come_first():
                self.column = self.free.pop(0)
            before = [c for c in self.free if self.column is None or c < self.column]
            after = self._without_errors(self.free)
            candidates = before[:-1] if self.column is None else before or after
            self.coordinates = self._leading(candidates)
            if not self.coordinates:
                raise self._refusal("no column is left for the coordinates")
            self.free = [c for c in self.free if c not in self.coordinates]
        column = self._value_column() if self.column is None else self.column
        if (error := column + 1) not in self.free:
            return self.coordinates, column, None
        is_error = words.is_error(self.headings[error], True)
        if not self.is_headed:
            alone = self.free[-1] == error and _may_be_errors(*self.values[:, [column, error]].T)
            alone &= self.column is None and not _is_probability(*self.values[:, [column, error]].T)
            is_error = alone or (self.is_wham() and column == 1)
        return self.coordinates, column, error if is_error else None


def layout_of(format: str, columns: Columns, headings: Sequence[str], choice: Choice) -> Layout:
    """Works out which columns hold the coordinates, the values and their errors."""
    roles = _Roles(columns, headings, choice)
    coordinates, column, error = roles.settle()
    names = {c: re.split(r"[\s(\[/]", heading)[0] for c, heading in enumerate(headings)}
    is_wham = roles.is_wham()
    format = "WHAM" if is_wham else format
    return Layout(format, coordinates, column, error, headings, names, may_be_padded=is_wham)


def recognise(columns: Columns, choice: Choice) -> Layout:
    headings = headings_of(columns)
    folded = [heading.lower() for heading in headings]
    if folded[:2] == ["coor", "free"] or folded[:3] == ["x", "y", "free"]:
        free = folded.index("free")
        error = free + 1 if folded[free + 1 : free + 2] == ["+/-"] else None
        return Layout("WHAM", range(free), free, error, headings, may_be_padded=True)
    layout = layout_of("plain columns", columns, headings, choice)
    stated = [text for _, text in columns.header if re.search(r"unit|energ|pmf", text, re.I)]
    layout.label = words.energy_unit(" ".join(stated)) or ""
    return layout
