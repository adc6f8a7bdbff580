"""Takes off the rows with which WHAM continues a periodic profile past both of its ends."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._profiles.formats.layout import Table
from gpu_fpt._profiles.periods import is_range

_TURNS = (360.0, 2 * math.pi)


def _overlap(axis: Array, values: Array, request: Any, may_be_padded: bool) -> int:
    """Counts the points at the end that repeat the start. `values` runs along `axis` first."""
    count, step = len(axis), abs(axis[-1] - axis[0]) / (len(axis) - 1)
    if is_range(request):
        overlaps = [count - (request[1] - request[0]) / step]
    else:
        overlaps = [count - turn / step for turn in _TURNS]
        if any(-0.05 < overlap < 1.05 for overlap in overlaps):
            return 0
        # For any other period, only the format says that a repeat is padding.
        overlaps += list(range(2, min(count // 2, 200), 2)) if may_be_padded and request else []
    for overlap in overlaps:
        if 1.5 < overlap <= count / 2 and abs(overlap - (whole := round(overlap))) < 0.05:
            head, tail = values[:whole], values[-whole:]
            is_telling = is_range(request) or (head[1:] != head[0])[np.isfinite(head[1:])].any()
            if is_telling and np.array_equal(head, tail, equal_nan=True):
                return int(whole)
    return 0


def unpadded(table: Table, requests: list[Any]) -> tuple[Table, list[Any]]:
    """Returns the table without its padding, and the requests with padded axes made periodic.

    `requests` says of each axis what `periodic` does.
    """
    table, requests = dataclasses.replace(table, axes=list(table.axes)), list(requests)
    for number, (axis, request) in enumerate(zip(table.axes, requests, strict=True)):
        if len(axis) < 4 or axis[0] == axis[-1]:
            continue
        if not (request is True or is_range(request) or (request is None and table.may_be_padded)):
            continue
        along = np.moveaxis(table.values, number, 0)
        if overlap := _overlap(axis, along, request, table.may_be_padded):
            first = overlap // 2
            if is_range(request) and axis[0] < axis[-1]:
                inside = np.searchsorted(axis, request[0] - 0.01 * (axis[1] - axis[0]))
                first = min(int(inside), overlap)
            kept = np.arange(first, len(axis) - overlap + first)
            table.axes[number], table.values = axis[kept], table.values.take(kept, number)
            table.errors = None if table.errors is None else table.errors.take(kept, number)
            table.taken += f"; without {overlap} points of padding"
            requests[number] = request or True
    return table, requests
