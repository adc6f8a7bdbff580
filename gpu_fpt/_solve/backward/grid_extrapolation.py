"""Extrapolates the values on successive grids to zero spacing, and finds the discretisation error.

The finite volumes are of second order, so the limit is Richardson's for that order. The error is
chosen to hold also where the grids do not converge as that order predicts.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants import solve as constants
from gpu_fpt._numerics.richardson import extrapolate, remainder
from gpu_fpt._solve.error_budget import MEAN, MOMENTS, SPLITTING, STD


class Convergence(Enum):
    """Says how regularly the values can be expected to converge as the grid is refined."""

    SMOOTH = auto()  # second order
    UNEVEN = auto()  # second order on the whole, as where a boundary or a kink cuts cells at random
    EDGED = auto()  # the same, with a part of first order where a slanted wall meets an edge
    ERRATIC = auto()  # first order, and two grids may agree by chance


_FLOORS = {
    Convergence.SMOOTH: constants.SMOOTH_FLOOR,
    Convergence.UNEVEN: constants.UNEVEN_FLOOR,
    Convergence.EDGED: constants.EDGED_FLOOR,
}


class GridLimit(NamedTuple):
    """Holds values extrapolated to zero spacing, and the absolute error of each."""

    values: Array
    errors: Array


def _low_order_errors(refinements: Sequence[int], values: Sequence[Array]) -> tuple[Array, Array]:
    """Returns two estimates of the finest grid's error that do not assume second order.

    The first is from the last two of three grids, at first order or at the lower order that the
    differences show. The second is from the first two grids, at first order, in case the last two
    agree by chance.
    """
    coarse, middle, fine = 1 / np.array(refinements)
    first, second = np.abs(np.diff(values, axis=0))
    with np.errstate(all="ignore"):
        fall = np.nan_to_num(first / second, nan=np.inf)
        per_doubling = 2 * fall * (middle - fine) / (coarse - middle)  # 2 at first order
    factor = constants.GRID_SAFETY * remainder(np.maximum(per_doubling, constants.SLOWEST_RATIO))
    from_last = second * remainder(middle / fine) * np.maximum(factor, 1)
    return from_last, first * remainder(coarse / middle) * fine / middle


def _from_three_grids(
    refinements: Sequence[int], values: Sequence[Array], kind: Convergence
) -> GridLimit:
    """Extrapolates from the last two grids, and uses the one before them to find the error.

    If the differences fall as second order predicts, the error is how far the limit moved with the
    last grid, and at least a multiple of the Richardson correction. Otherwise it is what a lower
    order would leave. Both rules are stricter for three grids that span a single doubling, since
    those too often seem to be of second order by chance.
    """
    refinements, values = refinements[-3:], values[-3:]
    coarse, middle, fine = 1 / np.array(refinements) ** 2  # the squared spacings
    limit = extrapolate(values[1], values[2], middle / fine)
    from_last, from_first = _low_order_errors(refinements, values)
    if kind is Convergence.ERRATIC:
        return GridLimit(limit, constants.GRID_SAFETY * np.maximum(from_last, from_first))

    first, second = np.diff(values, axis=0)
    with np.errstate(all="ignore"):
        observed = first / second * (middle - fine) / (coarse - middle)  # 1 at second order
    low, high = constants.ORDER_WINDOW
    is_second_order = (low < observed) & (observed < high)
    is_wide = refinements[2] > 3 * refinements[0]
    floor = _FLOORS[kind] if is_wide else max(_FLOORS[kind], constants.CLOSE_GRIDS_FLOOR)
    moved = np.abs(limit - extrapolate(values[0], values[1], coarse / middle))
    regular = np.maximum(constants.GRID_SAFETY * moved, floor * np.abs(limit - values[2]))
    # If the values are not monotonic, the last difference is scatter, which extrapolating enlarges.
    turns = first * second < 0
    irregular = np.maximum(from_last, from_first / np.where(is_wide & ~turns, 2, 1))
    irregular += turns * np.abs(limit - values[2])
    return GridLimit(limit, np.where(is_second_order, regular, irregular))


def _from_doublings(refinements: Sequence[int], values: Sequence[Array]) -> GridLimit:
    """Extrapolates each of the last two grids with the one half as fine, and compares the limits.

    In 3-D successive grids differ by less than a doubling, and extrapolating from those magnifies
    the scatter that a curved target causes. At first order, about three times the gap between the
    two limits would be left.
    """
    on_grid = dict(zip(refinements, values, strict=True))
    previous, limit = (extrapolate(on_grid[r // 2], on_grid[r], 4) for r in refinements[-2:])
    floor = constants.DOUBLING_FLOOR * np.abs(limit - values[-1])
    return GridLimit(limit, np.maximum(constants.DOUBLING_SAFETY * np.abs(limit - previous), floor))


def _guarded_against_chance(
    limit: GridLimit, refinements: Sequence[int], values: Sequence[Array], kind: Convergence
) -> GridLimit:
    """Stops the error from falling faster than at second order since the previous level.

    Where convergence is not smooth, three grids may agree by chance. The previous error is capped,
    since it may come from a grid that did not yet resolve the problem.
    """
    previous = _from_three_grids(refinements[:-1], values[:-1], kind).errors
    previous = np.minimum(previous, constants.PREVIOUS_ERROR_CAP * limit.errors)
    expected = previous / (refinements[-1] / refinements[-2]) ** 2
    return GridLimit(limit.values, np.maximum(limit.errors, expected))


def _guarded_against_scatter(
    limit: GridLimit, refinements: Sequence[int], values: Sequence[Array]
) -> GridLimit:
    """Gives the error of erratic convergence to values that go up and down on the last four grids.

    They show no order at all, whatever the geometry led one to expect.
    """
    changes = np.diff(values[-4:], axis=0)
    alternates = (changes[1:] * changes[:-1] < 0).all(axis=0)
    erratic = _from_three_grids(refinements, values, Convergence.ERRATIC).errors
    return GridLimit(limit.values, np.maximum(limit.errors, np.where(alternates, erratic, 0)))


def _no_better_than_the_mean(limit: GridLimit) -> GridLimit:
    """Gives the other values at least the mean's relative error.

    They come from the same cells, so where their differences are smaller, errors have cancelled.
    """
    values = limit.values
    if not values[MEAN] > 0:
        return limit
    scales = np.r_[values[MOMENTS], values[SPLITTING] * (1 - values[SPLITTING])]
    return GridLimit(values, np.maximum(limit.errors, limit.errors[MEAN] / values[MEAN] * scales))


def grid_limit(
    refinements: Sequence[int], values: Sequence[Array], stds: Sequence[float], kind: Convergence
) -> GridLimit:
    """Returns the limit of `Answer.values` from three or more grids, with its discretisation error.

    Args:
        refinements: The number of cells into which each grid cuts a base cell, along an axis.
        values: The values on each grid.
        stds: Each grid's standard deviation from `Chain.std_from_slopes`. For times that spread
            little it converges sooner, and it is used if its error is the smaller.
        kind: How regularly the values are expected to converge.
    """
    limit = _from_three_grids(refinements, values, kind)
    if kind is Convergence.SMOOTH and {r // 2 for r in refinements[-2:]} <= set(refinements[:-2]):
        wider = _from_doublings(refinements, values)
        limit = GridLimit(*np.where(wider.errors < limit.errors, wider, limit))
    if limit.values[STD] < limit.values[MEAN] / 2:
        std = _from_three_grids(refinements, [np.array([std]) for std in stds], kind)
        if std.errors[0] < limit.errors[STD]:
            limit.values[STD], limit.errors[STD] = std.values[0], std.errors[0]
    if kind is not Convergence.SMOOTH and len(values) > 3:
        limit = _guarded_against_chance(limit, refinements, values, kind)
        limit = _guarded_against_scatter(limit, refinements, values)
    if kind is not Convergence.SMOOTH:
        limit = _no_better_than_the_mean(limit)
    shorter, longer = sorted(on_grid[MEAN] for on_grid in values[-2:])
    if longer > constants.UNSETTLED_RATIO * shorter:  # no order of convergence shows yet
        limit.errors[:] = np.inf
    return limit
