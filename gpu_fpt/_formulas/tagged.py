"""Points that know which row of the per-walker parameters each of their columns takes."""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array


class Tagged(np.ndarray[Any, Any]):
    """A choice of columns keeps its rows. Whatever is computed from it is a plain array."""

    rows: Array | None = None

    def __getitem__(self, key: Any) -> Any:
        part = np.asarray(self)[key]
        by_columns = isinstance(key, tuple) and isinstance(key[0], slice) and self.rows is not None
        return tagged(part, self.rows[key[1]]) if by_columns else part  # type: ignore[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def tagged(points: Array, rows: Array | None) -> Array:
    if rows is None:
        return points
    view = points.view(Tagged)
    view.rows = rows
    return view


def rows_of(*arrays: Array) -> Array | None:
    return next((a.rows for a in arrays if isinstance(a, Tagged) and a.rows is not None), None)
