"""What the numbers in a column say about it."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_fpt._checks import Array

WHAM_MASK = 9999999.0
MOST_ROWS = 0.7  # distinct points per row, above which columns count as identifying the rows
SPARSEST = 200  # the most grid points per row of the file, for a grid with gaps
_SAMPLE = 50_000  # rows


class ColumnNumbers:
    """The columns of a file, by number. A missing cell is passed over, to be reported later."""

    def __init__(self, values: Array) -> None:
        self.values, self.rows = values, len(values)
        self._distinct: dict[int, tuple[int, bool]] = {}
        self._apart: dict[tuple[int, ...], bool] = {}

    def __getitem__(self, column: int) -> Array:
        return self.values[:, column]

    def _known(self, column: int) -> Array:
        return np.asarray(self[column][np.isfinite(self[column])])

    def _count_and_evenness(self, column: int) -> tuple[int, bool]:
        if column not in self._distinct:
            steps = np.diff(np.unique(self._known(column)) / 4)  # no difference may overflow
            is_even = bool(steps.size and np.ptp(steps) < 0.05 * steps.mean())
            self._distinct[column] = steps.size + 1, is_even
        return self._distinct[column]

    def points(self, columns: Sequence[int]) -> int:
        """Returns the size of the grid that has these columns as its axes."""
        return math.prod(self._count_and_evenness(column)[0] for column in columns)

    def tell_rows_apart(self, columns: Sequence[int]) -> bool:
        """Returns whether most rows have a point of their own in these columns."""
        if (points := self.points(columns)) <= MOST_ROWS * self.rows or len(columns) < 2:
            return points > MOST_ROWS * self.rows
        if (key := tuple(sorted(columns))) not in self._apart:
            sample = self.values[:: self.rows // _SAMPLE + 1, key]
            self._apart[key] = len(np.unique(sample, axis=0)) > MOST_ROWS * len(sample)
        return self._apart[key]

    def is_even(self, column: int) -> bool:
        """Returns whether the distinct numbers are evenly spaced, as a grid's mostly are."""
        return self._count_and_evenness(column)[1]

    def is_sorted(self, column: int) -> bool:
        known = self._known(column)
        is_monotonic = (known[1:] >= known[:-1]).all() or (known[1:] <= known[:-1]).all()
        return bool(is_monotonic and self.tell_rows_apart([column]))

    def counts_rows(self, column: int) -> bool:
        own = self[column]
        return bool(own[0] in (0, 1) and (own == own[0] + np.arange(self.rows)).all())

    def leading(self, candidates: Sequence[int]) -> list[int]:
        """Returns the fewest leading columns that tell the rows apart, as a full grid."""
        found: list[int] = []
        for column in candidates[:3]:
            if not found or not self.tell_rows_apart(found):
                found.append(column)
        return found

    def are_ordered(self, columns: Sequence[int]) -> bool:
        """Returns whether the columns are sorted, evenly spaced, or the axes of a filled grid."""
        if not self.tell_rows_apart(columns):
            return False
        if len(columns) == 1:
            return self.is_sorted(columns[0]) or self.is_even(columns[0])
        has_repeats = not any(self.tell_rows_apart([column]) for column in columns)
        is_filled = self.points(columns) < 1.5 * self.rows
        return has_repeats and (is_filled or all(map(self.is_even, columns)))

    def are_regular(self, columns: Sequence[int]) -> bool:
        """Returns whether the columns form so regular a grid that they can hardly be values."""
        if len(columns) == 1:
            return self.is_sorted(columns[0]) and self.is_even(columns[0])
        is_filled = self.tell_rows_apart(columns) and self.points(columns) < 2 * self.rows
        return bool(columns) and is_filled and all(map(self.is_even, columns))

    def is_probability(self, column: int, energy: int) -> bool:
        """Returns whether a column goes as exp(-energy / kT)."""
        usable = (
            (np.abs(self[energy]) < WHAM_MASK) & (self[column] > 1e-4) & (self[column] < np.inf)
        )
        energies, logs = self[energy][usable], np.log(self[column][usable])
        if usable.sum() < 4 or energies.std() * logs.std() < 1e-100:
            return False
        return bool(np.corrcoef(energies, logs)[0, 1] < -0.9999)

    def _known_together(self, *columns: int) -> Array:
        """Returns the rows in which all are finite, scaled so that no difference overflows."""
        own = self.values[:, columns]
        return np.asarray(own[np.isfinite(own).all(axis=1)].T / 4)

    def lies_between(self, column: int, one: int, other: int) -> bool:
        middle, *ends = self._known_together(column, one, other)
        is_between = (np.minimum(*ends) <= middle) & (middle <= np.maximum(*ends))
        return bool(is_between.sum() > 0.9 * len(middle))

    def follows(self, column: int, of: int, within: float) -> bool:
        """Returns whether a column is `of` plus a constant, within a fraction of its range."""
        own, values = self._known_together(column, of)
        return bool(len(own) > 2 and np.ptp(own - values) < within * np.ptp(values))

    def is_change_of(self, column: int, of: int) -> bool:
        """Returns whether a column has both signs or is `of` shifted, and so holds no errors."""
        changes = self._known_together(column, of)[0]
        has_both_signs = changes.min(initial=0) < 0 < changes.max(initial=0)
        return bool(has_both_signs) or self.follows(column, of, 0.01)

    def may_be_errors(self, column: int, of: int) -> bool:
        """Returns whether a column is small and positive, and `of` no counts or probabilities."""
        known = np.isfinite(self[of]) & np.isfinite(self[column])
        values, errors = self[of][known], self[column][known]
        if len(values) < 3 or errors.min() < 0 or errors.max() > np.ptp(values / 4):
            return False
        are_counts = values.min() >= 0 and values.max() > 30 and (values % 1 == 0).all()
        return not are_counts and not self.is_probability(of, column)
