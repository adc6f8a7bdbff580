"""What `solve` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array, brief, numbers_or_one
from gpu_fpt._display import UNCHECKED, Shown, with_error
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._model.problem import Problem
from gpu_fpt._plots import plot_densities, row_of_axes
from gpu_fpt._solve.forward.distribution.arrivals import SMALL_CHANCE, Arrivals
from gpu_fpt._solve.forward.distribution.details import Details
from gpu_fpt._system.system import first_target

INFINITE_VARIANCE = "the times have so heavy a tail that their variance is infinite"
DISTRIBUTION_RTOL = {1: 1e-4, 2: 1e-3, 3: 1e-2}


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
        allowed = np.r_[values[:2], np.maximum(values[2:], SMALL_CHANCE)]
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
    details: Details
    no_mean: str | None = None  # why there is none
    no_spread: str | None = None  # why there is no standard deviation
    steps: float | None = None
    rtol: float = 0.0  # if the user gave one
    mean_only: bool = False  # of a method that gets no more right
    unresolved: str | None = None  # what was found, but could not be resolved
    narrowest: str | None = None  # a feature that makes the grids costly
    irregular: bool = False  # convergence is erratic, or the data are a measured table
    table_spread: tuple[float, float] | None = None  # over the mean; see `sensitivity`

    @property
    def mean(self) -> float:
        return float(self.values[0])

    @property
    def mean_error(self) -> float:
        return float(self.errors[0])

    @property
    def splitting(self) -> Array:
        """The probability of each target."""
        return self.values[2:]

    @property
    def splitting_errors(self) -> Array:
        return self.errors[2:]


class Solution(Shown):
    """The solution of the backward equation. With several starts, averages over them."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        self._problem, self._answer = problem, answer

    @cached_property
    def _field(self) -> Field:
        self._need_mean()
        return self._answer.field()

    def _need_mean(self) -> None:
        if self._answer.no_mean:
            raise NoAnswerError(f"there is no mean: {self._answer.no_mean}; raise it, or use cdf")

    def _need_distribution(self, what: str) -> None:
        if self._answer.mean_only:
            raise NoAnswerError(f"there is no {what}: {self._answer.no_spread}; leave method out")

    @property
    def mfpt(self) -> float:
        self._need_mean()
        return float(self._answer.values[0])

    @property
    def error(self) -> float:
        """An estimate of the absolute error of `mfpt`."""
        self._need_mean()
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

    @cached_property
    def _means_by_target(self) -> Array:
        self._need_mean()
        if len(self._problem.targets) == 1:
            return np.array([self.mfpt])
        self._need_distribution("mean time to each target")
        return self._answer.details.means_by_target()

    @property
    def mfpt_by_target(self) -> dict[str, float]:
        """The mean time of the walkers that end at each target, for those that any reach."""
        pairs = zip(self.splitting.items(), self._means_by_target.tolist(), strict=True)
        return {name: mean for (name, chance), mean in pairs if chance > 0 and np.isfinite(mean)}

    @cached_property
    def _arrivals(self) -> Arrivals:
        self._need_distribution("distribution")
        answer, wanted = self._answer, DISTRIBUTION_RTOL[self._problem.dimension]
        wanted = max(wanted, answer.rtol)
        if answer.irregular and answer.errors[0] < np.inf:  # it cannot be better than its mean
            wanted = max(wanted, 3 * answer.errors[0] / answer.values[0])
        arrivals = answer.details.arrivals(wanted)
        if not answer.no_mean:
            arrivals.match(answer.values[2:])
        if answer.unresolved:
            arrivals.error = np.inf
        elif arrivals.error > wanted:
            warn(
                f"the distribution is good only to {arrivals.error:.1g}, and not to {wanted:.1g}, "
                "on the finest grid that solve takes for it; compare with simulate",
                AccuracyWarning,
            )
        return arrivals

    @property
    def distribution_error(self) -> float:
        """Of `cdf` over its target's chance, of `pdf` over its peak, and of `survival`."""
        return self._arrivals.error

    def _read(self, what: str, t: Any, target: str | None) -> Any:
        times, number = numbers_or_one("t", t), self._problem._target_number(target)
        values = getattr(self._arrivals.at(times.ravel()), what)
        if values.ndim > 1:
            values = values.sum(axis=1) if number is None else values[:, number]
        return values.reshape(times.shape) if times.ndim else float(values[0])

    def cdf(self, t: Any, target: str | None = None) -> Any:
        """The share of all the walkers that a target, or any, has absorbed by the time `t`."""
        return self._read("cdf", t, target)

    def pdf(self, t: Any, target: str | None = None) -> Any:
        """The rate at which `cdf` grows."""
        return self._read("pdf", t, target)

    def survival(self, t: Any) -> Any:
        return self._read("survival", t, None)

    def plot(self, axes: Any = None) -> Any:
        """Each target's density, and the survival curve, on two axes. It gives the figure."""
        last = self._arrivals.horizon(1e-3)
        times = np.union1d(np.linspace(0, last, 400), last * np.geomspace(1e-4, 1, 200))
        densities = {name: self.pdf(times, name) for name in self._problem.targets}
        axes = row_of_axes(2) if axes is None else axes
        return plot_densities(times, densities, self.survival(times), axes)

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
        return self._from_points(points, lambda x: self._field.at(x), lambda targets: 0 * targets)

    def committor(self, points: Any, target: str) -> Any:
        """The chance of ending at that target, from points as `at` takes them."""
        number, details = self._problem._target_number(str(target)), self._answer.details
        return self._from_points(
            points, lambda x: details.committors(x)[number].clip(0, 1), lambda own: own == number
        )

    def _from_points(
        self, points: Any, outside: Callable[[Array], Array], inside: Callable[[Array], Array]
    ) -> Any:
        """`inside` takes the numbers of the targets that points lie in. In a wall it is NaN."""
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
        system = self._problem._system.walled
        x = system.wrap(given.reshape(-1, dimension).T)
        targets = first_target(levels := system.region_levels(x))
        values = np.where(targets < 0, np.nan, inside(targets))
        if (free := (targets < 0) & (levels[-1] >= 0)).any():
            values[free] = outside(x[:, free])
        return values.reshape(given.shape[:-1]) if given.ndim > 1 else float(values[0])

    def to_dict(self) -> dict[str, Any]:
        spread = (None, None) if self._answer.no_spread else (self.std, self.std_error)
        names = ("mfpt", "error", "splitting", "splitting_error", "checked")
        lacking = names[:2] if self._answer.no_mean else ()
        data: dict[str, Any] = {n: None if n in lacking else getattr(self, n) for n in names}
        if self._answer.table_spread:
            data |= {
                "profile_error": self.profile_error,
                "profile_error_bound": self.profile_error_bound,
            }
        data |= dict(zip(("std", "std_error"), spread, strict=True))
        return data if self.steps is None else data | {"steps": self.steps}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        no_mean = self._answer.no_mean
        rows = [("mfpt", f"none: {no_mean}" if no_mean else with_error(self.mfpt, self.error))]
        if self._answer.table_spread:
            spread = (
                f"± {self.profile_error:.2g} more if its bins err independently, "
                f"and at most ± {self.profile_error_bound:.2g} if not (first order)"
            )
            rows.append(("from the table", spread))
        if not self._answer.no_spread:
            rows.append(("std", with_error(self.std, self.std_error)))
        if len(self._problem.targets) > 1 or no_mean:
            errors = self.splitting_error
            rows += [
                (f"P({name})", with_error(p, errors[name])) for name, p in self.splitting.items()
            ]
        if self.steps is not None:
            rows.append(("steps", f"{self.steps:.6g}"))
        return f"Solution by {self._answer.how}", rows + [UNCHECKED] * (not self.checked)
