"""What `solve` returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, brief
from gpu_fpt._display import Shown, with_error
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._model.problem import Problem

INFINITE_VARIANCE = "the times have so heavy a tail that their variance is infinite"


@dataclass(frozen=True)
class Answer:
    """What a solver found, averaged over the starts."""

    mean: float
    second_moment: float | str  # or why there is none
    splitting: Array
    error: float
    how: str
    axes: tuple[Array, ...]
    field: Array
    at: Callable[[Array], Array]  # the mean from points, given one a column
    steps: float | None = None


class Solution(Shown):
    """The solution of the backward equation. With several starts, averages over them."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self._problem, self._answer = problem, answer

    @property
    def mfpt(self) -> float:
        return self._answer.mean

    @property
    def error(self) -> float:
        """An estimate of the absolute error of `mfpt`."""
        return self._answer.error

    @property
    def std(self) -> float:
        if isinstance(second := self._answer.second_moment, str):
            raise NoAnswerError(f"there is no standard deviation: {second}")
        return math.sqrt(max(second - self.mfpt**2, 0))

    @property
    def splitting(self) -> dict[str, float]:
        return dict(
            zip(self._problem.targets, np.clip(self._answer.splitting, 0, 1).tolist(), strict=True)
        )

    @property
    def steps(self) -> float | None:
        """The mean number of hops, for a `Lattice` with the paper's rates."""
        return self._answer.steps

    @property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates of the grid of `field`."""
        return self._answer.axes

    @property
    def field(self) -> Array:
        """The mean from each grid point: 0 in a target, NaN where walkers do not come."""
        return self._answer.field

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
            values[free] = self._answer.at(x[:, free])
        return values.reshape(given.shape[:-1]) if given.ndim > 1 else float(values[0])

    def to_dict(self) -> dict[str, Any]:
        std = None if isinstance(self._answer.second_moment, str) else self.std
        data = {"mfpt": self.mfpt, "error": self.error, "std": std, "splitting": self.splitting}
        return data if self.steps is None else data | {"steps": self.steps}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [("mfpt", with_error(self.mfpt, self.error))]
        if not isinstance(self._answer.second_moment, str):
            rows.append(("std", f"{self.std:.6g}"))
        if len(self._problem.targets) > 1:
            rows += [(f"P({name})", f"{p:.6g}") for name, p in self.splitting.items()]
        if self.steps is not None:
            rows.append(("steps", f"{self.steps:.6g}"))
        return f"Solution by {self._answer.how}", rows
