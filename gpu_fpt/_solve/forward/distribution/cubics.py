"""Interpolates by cubics. SciPy's classes take longer to set up than a coarse level to solve."""

import numpy as np

from gpu_fpt._checks import Array


class PiecewiseCubic:
    """Interpolates several functions, which are columns, from their values at ascending knots.

    `first` and `last` have the slopes at the two ends of each interval between knots.
    """

    def __init__(self, knots: Array, values: Array, first: Array, last: Array) -> None:
        self._knots, self._widths = knots, knots[1:] - knots[:-1]
        rise = values[1:] - values[:-1]
        first, last = first * self._widths[:, None], last * self._widths[:, None]
        cubic = first + last - 2 * rise
        self._coefficients = np.array([values[:-1].T, first.T, (rise - first - cubic).T, cubic.T])

    def __call__(self, x: Array) -> Array:
        """Returns the values, with one row for each of `x`."""
        interval = self._knots[1:-1].searchsorted(x, "right")
        u = (x - self._knots[interval]) / self._widths[interval]
        constant, linear, square, cubic = self._coefficients.take(interval, axis=2)
        return np.asarray(constant + u * (linear + u * (square + u * cubic))).T


def spline_slopes(knots: Array, values: Array) -> Array:
    """Returns the slopes of the not-a-knot cubic spline through each column.

    Fewer than four knots get the slopes of their parabola or line.
    """
    from scipy.linalg import lapack

    if len(knots) < 4:
        return np.asarray(np.gradient(values, knots, axis=0, edge_order=2 if len(knots) > 2 else 1))
    widths = knots[1:] - knots[:-1]
    chords = (values[1:] - values[:-1]) / widths[:, None]
    # Each inner knot's equation is divided by the width of its two intervals.
    before = widths[:-1] / (widths[:-1] + widths[1:])
    after = widths[1:] / (widths[:-1] + widths[1:])
    known, diagonal = np.empty(values.shape), np.full(len(knots), 2.0)
    known[1:-1] = 3 * (after[:, None] * chords[:-1] + before[:, None] * chords[1:])
    for end, inner, own, other in ((0, 1, before[0], after[0]), (-1, -2, after[-1], before[-1])):
        known[end] = (own + 2) * other * chords[end] + own**2 * chords[inner]
        diagonal[end] = other
    below, above = np.concatenate([after, [1]]), np.concatenate([[1], before])
    return np.asarray(lapack.dgtsv(below, diagonal, above, known)[3])
