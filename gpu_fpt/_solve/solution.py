"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array, brief
from gpu_fpt._display import UNCHECKED, Shown, with_error
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._model.problem import Problem

INFINITE_VARIANCE = "the times have so heavy a tail that their variance is infinite"
_SMALL_CHANCE = 0.01  # a smaller one is held to the same absolute error as this


class Field(NamedTuple):
    axes: tuple[Array, ...]
    values: Array
    at: Callable[[Array], Array]  # the mean from points, given one a column


@dataclass(frozen=True)
class Goal:
    rtol: float
    irregular_rtol: float  # what will do where convergence is irregular

    def shortfalls(self, values: Array, errors: Array, irregular: bool = False) -> Array:
        """Each error over what is allowed. That of an infinite variance counts for nothing."""
        allowed = np.r_[values[:2], np.maximum(values[2:], _SMALL_CHANCE)]
        allowed *= self.irregular_rtol if irregular else self.rtol
        with np.errstate(all="ignore"):
            shortfalls = np.where(allowed > 0, errors / allowed, np.inf)
        shortfalls[1] = shortfalls[1] if np.isfinite(errors[1]) else 0
        return shortfalls

    def excess(self, values: Array, errors: Array, irregular: bool = False) -> float:
        return float(self.shortfalls(values, errors, irregular).max())


@dataclass(frozen=True)
class Answer:
    """What a solver found, averaged over the starts."""

    values: Array  # the mean, the standard deviation, and the chance of each target
    errors: Array
    how: str
    field: Callable[[], Field]
    no_spread: str | None = None  # why there is no standard deviation
    steps: float | None = None
    doubt: str | None = None  # what was found, but could not be resolved
    narrowest: str | None = None  # a feature that makes the grids costly
    irregular: bool = False  # convergence is erratic, or the data are a measured table
    table_spread: tuple[float, float] | None = None  # over the mean; see `sensitivity`


class Solution(Shown):
    """The solution of the backward equation. With several starts, averages over them."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self._problem, self._answer = problem, answer

    @cached_property
    def _field(self) -> Field:
        return self._answer.field()

    @property
    def mfpt(self) -> float:
        return float(self._answer.values[0])

    @property
    def error(self) -> float:
        """An estimate of the absolute error of `mfpt`."""
        return float(self._answer.errors[0])

    def _spread(self, numbers: Array) -> float:
        if self._answer.no_spread:
            raise NoAnswerError(f"there is no standard deviation: {self._answer.no_spread}")
        return float(numbers[1])

    @property
    def std(self) -> float:
        return self._spread(self._answer.values)

    @property
    def std_error(self) -> float:
        return self._spread(self._answer.errors)

    def _from_tables(self, which: int) -> float | None:
        spread = self._answer.table_spread
        return None if spread is None else self.mfpt * spread[which]

    def _by_target(self, numbers: Array) -> dict[str, float]:
        return dict(zip(self._problem.targets, np.clip(numbers[2:], 0, 1).tolist(), strict=True))

    @property
    def splitting(self) -> dict[str, float]:
        return self._by_target(self._answer.values)

    @property
    def splitting_error(self) -> dict[str, float]:
        """The absolute error of each of `splitting`."""
        return self._by_target(self._answer.errors)

    @property
    def profile_error(self) -> float | None:
        """The standard error of `mfpt` that the profiles' `errors` imply, to first order and if
        those of different bins are independent. None if there are none. `error` leaves it out."""
        return self._from_tables(0)

    @property
    def profile_error_bound(self) -> float | None:
        """The most that `profile_error` can be, however the bins' errors are correlated."""
        return self._from_tables(1)

    @property
    def checked(self) -> bool:
        """False if an untraced function could only be sampled, which may miss a narrow feature."""
        return not self._problem._system.functions

    @property
    def steps(self) -> float | None:
        """The mean number of hops, for a `Lattice` with the paper's rates."""
        return self._answer.steps

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates of the grid of `field`."""
        return self._field.axes

    @property
    def field(self) -> Array:
        """The mean from each grid point: 0 in a target, NaN where walkers do not come."""
        return self._field.values

    def at(self, points: Any) -> Any:
        """The mean from other starts: a point, or an array of them (in 1-D, of numbers)."""
        dimension = self._problem.dimension
        try:
            given = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            given = np.array(np.nan)
        if dimension == 1 and given.shape[1:] != (1,):
            given = given[..., None]
        if given.shape[-1:] != (dimension,) or not np.isfinite(given).all():
            raise InputError(
                f"points must have {dimension} finite coordinate(s), not {brief(points)}"
            )
        system = self._problem._system
        x = system.wrap(given.reshape(-1, dimension).T)
        levels, values = system.region_levels(x), np.zeros(x.shape[1])
        free = (levels[:-1] > 0).all(axis=0)
        values[free] = np.nan
        if (free := free & (levels[-1] >= 0)).any():
            values[free] = self._field.at(x[:, free])
        return values.reshape(given.shape[:-1]) if given.ndim > 1 else float(values[0])

    def to_dict(self) -> dict[str, Any]:
        spread = (None, None) if self._answer.no_spread else (self.std, self.std_error)
        names = ("mfpt", "error", "splitting", "splitting_error", "checked")
        data = {name: getattr(self, name) for name in names}
        if self._answer.table_spread:
            data |= {
                "profile_error": self.profile_error,
                "profile_error_bound": self.profile_error_bound,
            }
        data |= dict(zip(("std", "std_error"), spread, strict=True))
        return data if self.steps is None else data | {"steps": self.steps}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("mfpt", with_error(self.mfpt, self.error))]
        if self._answer.table_spread:
            spread = (
                f"± {self.profile_error:.2g} more if its bins err independently, "
                f"and at most ± {self.profile_error_bound:.2g} if not (first order)"
            )
            rows.append(("from the table", spread))
        if not self._answer.no_spread:
            rows.append(("std", with_error(self.std, self.std_error)))
        if len(self._problem.targets) > 1:
            errors = self.splitting_error
            rows += [
                (f"P({name})", with_error(p, errors[name])) for name, p in self.splitting.items()
            ]
        if self.steps is not None:
            rows.append(("steps", f"{self.steps:.6g}"))
        return f"Solution by {self._answer.how}", rows + [UNCHECKED] * (not self.checked)
