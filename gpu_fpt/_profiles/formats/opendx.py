"""OpenDX grids, as APBS, VMD, MDAnalysis and Colvars write them. The last axis runs fastest."""

import itertools
import math
import re
from collections.abc import Iterable

import numpy as np

from gpu_fpt._checks import Array, PathLike
from gpu_fpt._errors import InputError
from gpu_fpt._profiles.formats.layout import Table, file_error
from gpu_fpt._profiles.profile import MAX_POINTS

_POSITIONS = re.compile(r"^ *object\s+\S+\s+class\s+gridpositions\s+counts\s+(.*)", re.M)
_DATA = re.compile(r"^ *object\s+\S+\s+class\s+array(.*)data\s+follows.*\n", re.M)
_END = re.compile(r"^ *(attribute|object|component|end)\b", re.M)


def claims(head: str) -> bool:
    return bool(_POSITIONS.search(head))


def _axes(path: PathLike, header: str) -> list[Array]:
    """Reads the grid's axes from the header."""
    counts = [int(word) for word in _POSITIONS.findall(header)[0].split()]
    (origin,), deltas = (
        np.array([row.split() for row in re.findall(rf"^ *{key}\s+(.*)", header, re.M)], float)
        for key in ("origin", "delta")
    )
    if len(counts) > 3 or not 0 < math.prod(counts) <= MAX_POINTS or min(counts) < 1:
        limit = f"3 axes, {MAX_POINTS:,} points"
        raise file_error(path, f"its grid is {counts}; the size limit is {limit}")
    if np.abs(deltas - np.diag(deltas.diagonal())).max() > 1e-6 * np.abs(deltas).max():
        raise file_error(path, "its grid is skewed or turned; resample it along the axes")
    by_axis = zip(origin, deltas.diagonal(), counts, strict=True)
    return [first + step * np.arange(count) for first, step, count in by_axis]


def read(path: PathLike, blocks: Iterable[str]) -> Table:
    """Reads the first array of an OpenDX file."""
    blocks = iter(blocks)
    head = next(blocks)
    if not (data := _DATA.search(head)) or re.search(r"binary|ieee|rank\s+[1-9]", data[1]):
        raise file_error(path, "it has no array of single numbers as text; save it as one")
    try:
        axes, parts = _axes(path, head[: data.start()]), []
        size = math.prod(map(len, axes))
        for block in itertools.chain([head[data.end() :]], blocks):
            end = _END.search(block)
            parts.append(np.array(re.sub("#.*", "", block[: end and end.start()]).split(), float))
            if end or sum(map(len, parts)) > size:
                break
    except InputError:
        raise
    except ValueError as error:
        raise file_error(path, f"it is not a regular OpenDX grid ({str(error)[:80]})") from None
    if len(values := np.concatenate(parts)) != size:
        fault = f"it has {len(values):,} values for {size:,} points"
        raise file_error(path, f"{fault}; is it cut short?")
    axes = [axis for axis in axes if len(axis) > 1]
    shape = [len(axis) for axis in axes]
    return Table("OpenDX", axes, values.reshape(shape), taken="its first array")
