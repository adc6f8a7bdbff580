"""A profile as a formula: a cubic with a continuous slope that stays within each cell's values.

Slopes at the nodes are Fritsch and Butland's (1984) shape-preserving ones. In several dimensions
they are scaled down until every Bézier control point lies within the values of its cell.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.symbolic import (
    Clip,
    Expr,
    Floor,
    Lookup,
    Polynomial,
    Rise,
    Search,
    Whole,
    exact,
)
from gpu_fpt._profiles.profile import Profile


@dataclass(frozen=True)
class AxisLayout:
    cells: int
    low: float
    high: float
    periodic: bool
    knots: int | None  # where the table holds the knots of an uneven axis


@dataclass(frozen=True)
class TableLayout:
    """Where a profile lies in the problem's table. It holds none of the values.

    In several dimensions a node holds its value, and then a slope for each axis. Along an even
    axis that is the rise over one cell.
    """

    offset: int
    axes: tuple[AxisLayout, ...]
    is_mask: bool = False  # a node holds 1 if it is forbidden, then its cell's clearance

    def _index(self, cells: Sequence[Expr]) -> tuple[list[int], list[Expr]]:
        """Returns the stride of each axis, and the arguments that look a cell's first node up."""
        shape = [axis.cells + 1 for axis in self.axes] + [2 if self.is_mask else len(self.axes) + 1]
        strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(self.axes))]
        return strides, [item for pair in zip(strides, cells, strict=True) for item in pair]

    def clearance(self, point: Sequence[Expr]) -> Expr:
        cells = [located[0] for located in map(_locate, self.axes, point)]
        return Lookup(self.offset + 1, *self._index(cells)[1])

    def formula(self, point: Sequence[Expr]) -> Expr:
        """Returns the formula of the interpolated value at a symbolic point."""
        cells, fractions, widths = zip(*map(_locate, self.axes, point), strict=True)
        if len(self.axes) == 1:
            coefficients = (Lookup(self.offset + i, 4, cells[0]) for i in range(4))
            return Polynomial(fractions[0], *coefficients)
        strides, index = self._index(cells)

        def entry(offset: int, rises: tuple[int, ...]) -> Expr:
            """Returns an entry of the table, or its difference over each of the strides `rises`."""
            if not rises:
                return Lookup(offset, *index)
            return Rise(entry(offset, rises[1:]), entry(offset + rises[0], rises[1:]))

        def blend(axis: int, offset: int, item: int, rises: tuple[int, ...] = ()) -> Expr:
            """Interpolates `entry` along `axis` and the later axes.

            Item 0 is the value, and i + 1 the slope on axis i. Subtracting nodes before they are
            interpolated takes fewer operations.
            """
            if axis == len(self.axes):
                return entry(offset + item, rises)
            t, stride = fractions[axis], strides[axis]
            rise = blend(axis + 1, offset, item, (*rises, stride))
            value = blend(axis + 1, offset, item, rises) + rise * (3 * t**2 - 2 * t**3)
            if item or self.is_mask:
                return value
            first, last = (blend(axis + 1, o, axis + 1, rises) for o in (offset, offset + stride))
            width = 1 if self.axes[axis].knots is None else widths[axis]
            return value + width * (first * (t - 2 * t**2 + t**3) + last * (t**3 - t**2))

        return blend(0, self.offset, 0)


def _locate(axis: AxisLayout, x: Expr) -> tuple[Expr, Expr, Expr]:
    """Returns the cell that holds x, the fraction of the way through it, and its width."""
    low, length = exact(axis.low), exact(axis.high - axis.low)
    if axis.periodic:
        x = x - length * Floor((x - low) / length)
    if axis.knots is None:
        position = (x - low) * (axis.cells / length)
        cell = Whole(Clip(position, axis.cells - 1))
        return cell, Clip(position - cell, 1), length / axis.cells
    cell = Search(axis.knots, axis.cells, x)
    left = Lookup(axis.knots, 1, cell)
    width = Lookup(axis.knots + 1, 1, cell) - left
    return cell, Clip((x - left) / width, 1), width


def knots_of(profile: Profile) -> list[Array]:
    """Returns the nodes of each axis, with the first repeated one period on if it is periodic."""
    return [
        np.append(axis, axis[0] + period[1] - period[0]) if period else axis
        for axis, period in zip(profile.axes, profile.periodic, strict=True)
    ]


def _slopes(values: Array, widths: Array, periodic: bool) -> Array:
    """Returns the slopes along the last axis, whose ends are the same point if it is periodic."""
    secants = np.diff(values) / widths
    order = np.r_[-1, 0 : len(widths), 0] if periodic else np.r_[0, 0 : len(widths), -1]
    left, right = secants[..., order[:-1]], secants[..., order[1:]]
    before, after = widths[order[:-1]], widths[order[1:]]
    with np.errstate(all="ignore"):
        mean = 3 * (before + after) / ((before + 2 * after) / left + (2 * before + after) / right)
    slopes: Array = np.where(np.sign(left) * np.sign(right) > 0, mean, 0.0)
    if not periodic and len(widths) > 1:
        for end, inner in ((0, 1), (-1, -2)):
            own, fraction = secants[..., end], widths[end] / (widths[end] + widths[inner])
            slope = own + fraction * (own - secants[..., inner])
            slopes[..., end] = np.clip(slope, np.minimum(3 * own, 0), np.maximum(3 * own, 0))
    return slopes


def _limit(data: Array, widths: Sequence[Array], periodic: Sequence[bool]) -> None:
    """Scales the slopes in `data` (values, then one slope an axis, along the last axis)."""
    values, dimension = data[..., 0], len(widths)
    corners = list(itertools.product((0, 1), repeat=dimension))
    views = [tuple(slice(1, None) if up else slice(-1) for up in corner) for corner in corners]
    lowest, highest = values[views[0]].copy(), values[views[0]].copy()
    for view in views[1:]:
        np.minimum(lowest, values[view], out=lowest)
        np.maximum(highest, values[view], out=highest)
    scale = np.ones(values.shape)
    thirds = np.meshgrid(*(width / 3 for width in widths), indexing="ij", sparse=True)
    for corner, view in zip(corners, views, strict=True):
        slopes = data[view][..., 1:]
        changes = [slopes[..., i] * (thirds[i] * (1 - 2 * up)) for i, up in enumerate(corner)]
        for bound, pick in ((highest, np.maximum), (lowest, np.minimum)):
            reach, slack = sum(pick(change, 0) for change in changes), bound - values[view]
            over = np.abs(reach) > np.abs(slack)
            factor = np.divide(slack, reach, np.ones_like(slack), where=over)
            scale[view] = np.minimum(scale[view], factor)
    for axis in np.flatnonzero(periodic):
        seam = np.moveaxis(scale, axis, 0)
        seam[0] = seam[-1] = np.minimum(seam[0], seam[-1])
    data[..., 1:] *= scale[..., None]


def _cubics(values: Array, widths: Sequence[Array], periodic: Sequence[bool]) -> Array:
    """Returns each cell's coefficients in 1-D, and otherwise each node's value and slopes."""
    data = np.zeros((*values.shape, len(widths) + 1))
    data[..., 0] = values
    for axis, width in enumerate(widths):
        slopes = _slopes(np.moveaxis(values, axis, -1), width, periodic[axis])
        data[..., axis + 1] = np.moveaxis(slopes, -1, axis)
    if len(widths) > 1:
        _limit(data, widths, periodic)
        return data
    step, first, last = np.diff(values), data[:-1, 1] * widths[0], data[1:, 1] * widths[0]
    return np.stack([values[:-1], first, 3 * step - 2 * first - last, first + last - 2 * step], 1)


def _clearances(forbidden: Array, widths: Sequence[Array], periodic: Sequence[bool]) -> Array:
    """Returns for the cell above each node a distance within which no bin is forbidden."""
    from scipy.ndimage import distance_transform_edt, maximum_filter

    horizon, spacings = 24, [width.min() for width in widths]  # in cells, across a seam
    margins = [horizon * wraps for wraps in periodic]
    inner = tuple(slice(-1 if wraps else None) for wraps in periodic)
    marked = np.pad(forbidden[inner] != 0, [(m, m) for m in margins], mode="wrap")
    # A forbidden node reaches into the cells on either side, and those touch one more each way.
    touching = maximum_filter(marked, size=4, origin=-1, mode="constant")
    nodes = tuple(slice(m, m + size) for m, size in zip(margins, forbidden.shape, strict=True))
    distances = distance_transform_edt(~touching, spacings)[nodes]
    return np.asarray(np.minimum(distances, (horizon - 3) * min(spacings)))


def tabulate(
    profile: Profile, values: Array, offset: int, is_mask: bool = False
) -> tuple[TableLayout, Array]:
    """Returns the layout and the numbers to store, for finite `values` on the profile's grid."""
    knots, periodic = knots_of(profile), [period is not None for period in profile.periodic]
    values = np.pad(values, [(0, int(wraps)) for wraps in periodic], mode="wrap")
    even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in knots]
    # Coordinates are printed with few digits; an axis that is even up to that counts as even.
    is_even = [np.abs(a - b).max() < 1e-3 * (b[1] - b[0]) for a, b in zip(knots, even, strict=True)]
    widths = [np.diff(even[i] if is_even[i] else knots[i]) for i in range(len(knots))]
    if is_mask:
        data = np.stack([values, _clearances(values, widths, periodic)], axis=-1)
    else:
        data = _cubics(values, widths, periodic)
        if len(widths) > 1:  # along an even axis, a slope is stored as its rise over one cell
            data[..., 1:] *= [w.mean() if e else 1 for w, e in zip(widths, is_even, strict=True)]

    parts, axes = [data.ravel()], []
    for nodes, uniform, wraps in zip(knots, is_even, periodic, strict=True):
        place = None if uniform else offset + sum(map(len, parts))
        axes.append(AxisLayout(len(nodes) - 1, float(nodes[0]), float(nodes[-1]), wraps, place))
        parts += [] if uniform else [nodes]
    stored = np.concatenate(parts) if parts[1:] else parts[0]
    return TableLayout(offset, tuple(axes), is_mask), stored


def filled(values: Array) -> Array:
    """Returns the values, with each that is not finite replaced by the nearest one that is."""
    missing = ~np.isfinite(values)
    if not missing.any():
        return values
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])
