"""Gaussian's cube files, as PLUMED and CP2K write them too. The last axis runs fastest.

Two titles come first. Then come the number of atoms with the origin, for each axis its number of
points with its step, and a line for each atom.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from gpu_fpt._checks import PathLike
from gpu_fpt._errors import InputError
from gpu_fpt._profiles.formats.layout import Choice, Table, file_error
from gpu_fpt._profiles.formats.regular_grids import axes_of, numbers_in, table_of
from gpu_fpt._profiles.quantities import from_titles

_ROW = re.compile(r"\s*-?\d+(\s+[-+.\deEdD]+){3}(\s+\d+)?\s*")


def claims(head: str) -> bool:
    """Tells a cube file from four plain columns, by its first atom or by its diagonal steps."""
    lines = head.split("\n", 7)[2:7]
    if len(lines) < 5 or not all(map(_ROW.fullmatch, lines[:4])):
        return False
    if any(len(line.split()) != 4 for line in lines[1:4]):
        return False
    try:
        steps = np.array([numbers_in(line) for line in lines[1:4]])
    except ValueError:
        return False
    if int(lines[0].split()[0]) and len(lines[4].split()) == 5:
        return True
    return bool(((steps[:, 1:] != 0) == np.eye(3)).all() and steps[:, 0].all())


def _after(lines: int, blocks: Iterable[str]) -> Iterator[str]:
    """Yields the text that follows so many lines."""
    for block in blocks:
        parts = block.split("\n", lines)
        lines -= len(parts) - 1
        if not lines:
            yield parts[-1]


def read(path: PathLike, blocks: Iterable[str], choice: Choice) -> Table:
    """Reads a cube file with one value a point."""
    choice.require_none(path)
    blocks = iter(blocks)
    lines = (head := next(blocks)).split("\n", 6)
    try:
        first, rows = numbers_in(lines[2]), np.array([numbers_in(line) for line in lines[3:6]])
        if first[0] < 0 or (first[4:] > 1).any():
            what = "orbitals" if first[0] < 0 else "several values a point, such as a gradient"
            raise file_error(path, f"it is a cube file of {what}, and holds no free energy")
        counts = [abs(int(line.split()[0])) for line in lines[3:6]]
        axes = axes_of(path, counts, first[1:4], rows[:, 1:])
        body = _after(6 + int(lines[2].split()[0]), itertools.chain([head], blocks))
        table = table_of(path, "cube", axes, body)
    except InputError:
        raise
    except ValueError as error:
        raise file_error(path, f"it is not a whole cube file ({str(error)[:80]})") from None
    table.taken = (
        f"lengths as written, which by the format are in {'Å' if rows[0, 0] < 0 else 'bohr'}"
    )
    table.label, table.suspicion = " ".join(lines[:2]), from_titles(lines[:2])
    half_widths = rows[:, 1:].diagonal() * counts / 2
    if "PLUMED" in lines[0] and np.allclose(first[1:4], -half_widths, rtol=1 / min(counts), atol=0):
        table.doubt = (
            "PLUMED centres a cube file on zero, and may scale it to bohr, so its axes need not "
            "be the collective variables; write the grid with DUMPGRID to keep them"
        )
    return table
