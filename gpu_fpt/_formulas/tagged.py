"""Points that know, for each of their columns, its row of per-walker parameters and its time."""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array


class Tagged(np.ndarray[Any, Any]):
    """A choice of columns keeps its tags. Whatever is computed from it is a plain array."""

    rows: Array | None = None
    clocks: Array | None = None  # one row a clock

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        if not (isinstance(key, tuple) and isinstance(key[0], slice)):
            return part
        return tagged(part, *(None if tag is None else tag[..., key[1]] for tag in tags_of(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def tagged(points: Array, rows: Array | None, clocks: Array | None = None) -> Array:
    if rows is None and clocks is None:
        return points
    view = points.view(Tagged)
    view.rows, view.clocks = rows, clocks
    return view


def tags_of(*arrays: Array) -> tuple[Array | None, Array | None]:
    """Returns the rows and the clocks of the first array that has any."""
    for array in arrays:
        if isinstance(array, Tagged) and (array.rows is not None or array.clocks is not None):
            return array.rows, array.clocks
    return None, None
