"""What passes between `solve` and its solvers: the `Goal` they get, and the `Answer` they give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.solve import SMALL_PROBABILITY
from gpu_fpt._errors import (
    NoAnswerError,
)
from gpu_fpt._model.capabilities import Feature
from gpu_fpt._solve.discretisation.grid import Field
from gpu_fpt._solve.error_budget import MEAN, MOMENTS, SPLITTING, STD, ErrorBudget
from gpu_fpt._solve.forward.distribution.details import Details

INFINITE_VARIANCE = "the times have so heavy a tail that their variance is infinite"
Report = Callable[[str], None]  # is told of each stage of the work, and may raise
# What every solver takes. Each declares more of its own.
COMMON_FEATURES = {Feature.VARYING_FORCE, Feature.NO_POTENTIAL, Feature.VARYING_DIFFUSION}
COMMON_FEATURES |= {Feature.PROFILE, Feature.UNTRACED, Feature.WALLS, Feature.GENERAL_TARGET}


def check_no_overflow(mean: float) -> None:
    """Raises if the mean, which is known to be finite, is too large for a double."""
    if not np.isfinite(mean):
        raise NoAnswerError(
            "the mean is too large for a floating-point number; check that kT is in the same "
            "unit as the potential"
        )


@dataclass(frozen=True)
class Goal:
    """Holds the relative errors to which a solver should refine."""

    rtol: float
    irregular_rtol: float  # what will do where convergence is irregular

    def shortfalls(self, values: Array, errors: Array, irregular: bool = False) -> Array:
        """Returns each error divided by what is allowed, so that above 1 the goal is not met.

        The error of an infinite standard deviation counts as zero.
        """
        allowed = np.concatenate(
            [values[MOMENTS], np.maximum(values[SPLITTING], SMALL_PROBABILITY)]
        )
        allowed *= self.irregular_rtol if irregular else self.rtol
        with np.errstate(all="ignore"):
            shortfalls = np.where(allowed > 0, errors / allowed, np.inf)
        shortfalls[STD] = shortfalls[STD] if np.isfinite(errors[STD]) else 0
        return shortfalls

    def excess(self, answer: "Answer", irregular: bool = False) -> float:
        """Returns the largest of the answer's `shortfalls`."""
        return float(self.shortfalls(answer.values, answer.errors, irregular).max())


@dataclass(frozen=True)
class Answer:
    """Holds what a solver found, averaged over the starts."""

    values: Array  # the mean, the standard deviation, and the splitting probabilities
    budget: ErrorBudget
    how: str  # the method and its size, in words
    field: Callable[[], Field]
    details: Details
    no_mean: str | None = None  # why there is none
    no_spread: str | None = None  # why there is no standard deviation
    steps: float | None = None  # the mean number of hops on a lattice
    rtol: float = 0.0  # if the user gave one
    mean_only: bool = False  # whether the method gets only the mean and the splitting right
    unresolved: str | None = None  # what was found, but could not be resolved
    narrowest: str | None = None  # a feature that makes the grids costly
    irregular: bool = False  # convergence is erratic, or the data are a measured table
    table_spread: tuple[float, float] | None = None  # relative to the mean; see `sensitivity`
    has_rim: bool = False  # a window in 3-D makes the error a cautious bound; see `window_rims`
    out_of_time: bool = False  # the deadline stopped the refinement before the goal was met

    @property
    def errors(self) -> Array:
        """The absolute error of each of `values`."""
        return self.budget.total

    @property
    def mean(self) -> float:
        """The mean passage time."""
        return float(self.values[MEAN])

    @property
    def mean_error(self) -> float:
        """The absolute error of `mean`."""
        return float(self.errors[MEAN])

    @property
    def splitting(self) -> Array:
        """The probability of each target."""
        return self.values[SPLITTING]

    @property
    def splitting_errors(self) -> Array:
        """The absolute error of each of `splitting`."""
        return self.errors[SPLITTING]
