"""Sets of boxes: in space, or along straight lines through it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array

_RASTER = {1: 1024, 2: 192, 3: 40}  # cells an axis, on which boxes are found to touch


@dataclass(frozen=True)
class Lines:
    """Straight lines, one a column. A position on one counts multiples of its direction."""

    origins: Array
    directions: Array


@dataclass(frozen=True)
class Boxes:
    """Boxes, with one row a side and one column a box. On `lines`, each is a piece of a line."""

    low: Array
    high: Array
    line: Array
    lines: Lines | None = None

    @classmethod
    def between(cls, edges: Sequence[Array]) -> "Boxes":
        """Returns the boxes of a grid, from its edges on each axis."""
        low, high = grid_points([e[:-1] for e in edges]), grid_points([e[1:] for e in edges])
        return cls(low, high, np.zeros(low.shape[1], int))

    @classmethod
    def along(cls, lines: Lines, edges: Array) -> "Boxes":
        """Returns the pieces of lines between `edges`, which has one row a line."""
        line = np.repeat(np.arange(len(edges)), edges.shape[1] - 1)
        return cls(edges[:, :-1].reshape(1, -1), edges[:, 1:].reshape(1, -1), line, lines)

    @classmethod
    def join(cls, parts: Sequence["Boxes"]) -> "Boxes":
        fields = zip(*((part.low, part.high, part.line) for part in parts), strict=True)
        low, high, line = (np.concatenate(arrays, axis=-1) for arrays in fields)
        return cls(low, high, line, parts[0].lines)

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, chosen: Array | slice) -> "Boxes":
        return Boxes(self.low[:, chosen], self.high[:, chosen], self.line[chosen], self.lines)

    @property
    def widths(self) -> Array:
        return np.asarray(self.high - self.low)

    @property
    def centres(self) -> Array:
        """The centres of the boxes, as points in space."""
        middle: Array = (self.low + self.high) / 2
        if self.lines is None:
            return middle
        origins, directions = self.lines.origins, self.lines.directions
        return np.asarray(origins[:, self.line] + directions[:, self.line] * middle)

    @property
    def sides(self) -> Array:
        """[axis, side, box] is how far that side runs along that axis of space."""
        if self.lines is None and len(self.low) == 1:
            return self.widths[None]
        if self.lines is None:
            return np.asarray(np.eye(len(self.low))[:, :, None] * self.widths)
        return np.asarray(self.lines.directions[:, None, self.line] * self.widths)

    def split(self, pieces: Array) -> tuple["Boxes", Array]:
        """Cuts each side into `pieces`, and returns the new boxes with their parents' numbers."""
        boxes, parents = self, np.arange(len(self))
        for side in range(len(self.low)):
            counts = pieces[side, parents]
            source = np.repeat(np.arange(len(boxes)), counts)
            place = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
            boxes, parents, counts = boxes[source], parents[source], counts[source]
            low, high = boxes.low[side].copy(), boxes.high[side].copy()
            boxes.low[side] = low + (high - low) * (place / counts)
            inner = low + (high - low) * ((place + 1) / counts)
            boxes.high[side] = np.where(place + 1 == counts, high, inner)
        return boxes, parents

    def clusters(self) -> Array:
        """Returns a label for each box, the same for boxes that touch or nearly do.

        The raster counts ranks and not lengths, so that a far box does not blur the near ones.
        """
        if self.lines is not None:
            return self.line
        from scipy import ndimage

        firsts, lasts, cells = [], [], _RASTER[len(self.low)]
        for low, high in zip(self.low, self.high, strict=True):
            edges = np.unique(np.r_[low, high])
            gaps = np.diff(edges)
            ranks = np.r_[0, np.cumsum(np.log1p(gaps / np.median(gaps)))]
            places = (ranks / ranks[-1] * (cells - 1)).astype(int)
            firsts.append(places[np.searchsorted(edges, low)])
            lasts.append(places[np.searchsorted(edges, high)])
        covered = paint((cells,) * len(firsts), np.array(firsts), np.array(lasts))
        return np.asarray(ndimage.label(covered)[0][tuple(firsts)])

    def nodes(self, axes: Sequence[Array], margin: float = 0.0) -> tuple[Array, Array]:
        """Returns the first and last nodes of a grid that enclose each box and its margin."""
        lows, highs = self.low - margin, self.high + margin
        firsts = [np.searchsorted(a, low, "right") - 1 for a, low in zip(axes, lows, strict=True)]
        lasts = [np.searchsorted(a, high) for a, high in zip(axes, highs, strict=True)]
        limits = np.array([[len(axis) - 1] for axis in axes])
        return np.clip(firsts, 0, limits), np.clip(lasts, 0, limits)

    def cover(self, axes: Sequence[Array], margin: float = 0.0) -> Array:
        """Returns whether each node of a grid is among those that `nodes` gives for some box."""
        return paint(tuple(map(len, axes)), *self.nodes(axes, margin))


def grid_points(axes: Sequence[Array]) -> Array:
    """Returns every point of the grid with these axes, one a column, in C order."""
    if len(axes) == 1:
        return np.array(axes)
    return np.array([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])


def _corners(firsts: Array, lasts: Array) -> list[tuple[int, tuple[Array, ...]]]:
    """Returns the sign and the index of each corner of the ranges in a summed-area table."""
    return [
        ((-1) ** sum(corner), tuple(np.where(np.array(corner)[:, None], lasts + 1, firsts)))
        for corner in itertools.product((0, 1), repeat=len(firsts))
    ]


def paint(shape: tuple[int, ...], firsts: Array, lasts: Array) -> Array:
    """Returns whether each cell of a raster lies in any of the ranges."""
    counts = np.zeros([size + 1 for size in shape], np.int32)
    for sign, corner in _corners(firsts, lasts):
        np.add.at(counts, corner, sign)
    for axis in range(len(shape)):
        np.cumsum(counts, axis, out=counts)
    return np.asarray(counts[(slice(-1),) * len(shape)] > 0)


def count_within(marked: Array, firsts: Array, lasts: Array) -> Array:
    """Returns how many marked cells each range holds."""
    counts = np.pad(marked.astype(np.int32), (1, 0))
    for axis in range(marked.ndim):
        np.cumsum(counts, axis, out=counts)
    return np.abs(sum(sign * counts[corner] for sign, corner in _corners(firsts, lasts)))
