"""`read_profile`: from a file to a table."""

import io
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_fpt._checks import PathLike, number, truth
from gpu_fpt._errors import AccuracyWarning, InputError, warn, without_numpy_warnings
from gpu_fpt._profiles import columns as column_files
from gpu_fpt._profiles.formats import FORMATS, GRIDS
from gpu_fpt._profiles.formats.layout import Choice, Table, file_error
from gpu_fpt._profiles.gridding import table_from
from gpu_fpt._profiles.headings import energy_unit
from gpu_fpt._profiles.padding import unpadded
from gpu_fpt._profiles.periods import requests_by_axis
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._profiles.quantities import Quantity
from gpu_fpt._profiles.text_files import as_text, open_bytes
from gpu_fpt._profiles.workbooks import is_workbook, sheet_text

_NAME = re.compile(r"[A-Za-z_]\w*(\.\w+)*", re.A)


def _usable_names(names: Sequence[str] | None) -> Sequence[str] | None:
    usable = names and len(set(names)) == len(names) and all(map(_NAME.fullmatch, names))
    return names if usable and not {"and", "or", "not"} & set(names or ()) else None


def _table(path: PathLike, choice: Choice, sheet: str | None, allow_gaps: bool) -> Table:
    """Reads a file as the first format that recognises it."""
    with open_bytes(path, column_files.MAX_BYTES) as raw:
        is_book = is_workbook(raw.peek(4))
        if sheet is not None and not is_book:
            raise InputError(f"sheet: {path} is not a workbook")
        text = io.StringIO(sheet_text(path, raw, sheet)) if is_book else as_text(path, raw)
        blocks = column_files.blocks_of(path, text)
        first = next(blocks, (1, ""))
        blocks = itertools.chain([first], blocks)
        for claims, read in GRIDS:
            if claims(first[1]):
                return read(path, (block for _, block in blocks), choice)
        columns = column_files.read_columns(path, blocks)
    found = next(filter(None, (recognise(columns, choice) for recognise in FORMATS)))
    if isinstance(found, Table) and choice.error_column is not None:
        raise file_error(path, "a matrix has no column of errors; leave error_column out")
    return found if isinstance(found, Table) else table_from(columns, found, choice, allow_gaps)


def _warn_of_values(path: PathLike, table: Table, scale: float) -> None:
    """Warns if the values seem to be no energy. A negated bias or log probability is one."""
    if not (suspicion := table.suspicion):
        return
    if scale < 0 and suspicion.quantity in (Quantity.BIAS, Quantity.LOGARITHM):
        return
    message = f"{path} may hold no free energy: {suspicion}"
    if table.has_columns and not suspicion.is_stated:
        message += ". If that is by chance, name the values with column="
    warn(message, AccuracyWarning)


@without_numpy_warnings
def read_profile(
    path: PathLike,
    *,
    scale: float = 1.0,
    periodic: Any = None,
    column: int | str | None = None,
    coordinates: int | str | Sequence[int | str] | None = None,
    error_column: int | str | None = None,
    allow_gaps: bool = False,
    sheet: str | None = None,
) -> Profile:
    """Reads a free energy or a diffusion coefficient. The layout is recognised from the content.

    Args:
        scale: Multiplies the values, to change their unit.
        periodic: As for `Profile`. By default what the header says, or else not periodic.
        column: Which column holds the values, by heading or counting from 0, if that is unclear.
        coordinates: Likewise, the column of the coordinate, or a list with one an axis.
        error_column: Likewise, that of the values' standard errors.
        allow_gaps: Whether grid points that have no row are forbidden bins, and not an error.
        sheet: The name of the sheet, in a workbook that has several.
    """
    if number("scale", scale) == 0:
        raise InputError("scale must not be zero")
    listed = coordinates if isinstance(coordinates, list | tuple | None) else [coordinates]
    if listed is not None and not 1 <= len(listed) <= 3:
        raise InputError("coordinates must name one to three columns")
    if not isinstance(sheet, str | None):
        raise InputError("sheet must be a name")
    choice = Choice(column, listed, error_column)
    table = _table(path, choice, sheet, truth("allow_gaps", allow_gaps))
    names = _usable_names(table.names)
    try:
        given = table.periods if periodic is None else periodic
        table, periods = unpadded(table, requests_by_axis(given, names, len(table.axes)))
        errors = table.errors
        has_errors = errors is not None and (errors[np.isfinite(errors)] > 0).any()
        profile = Profile(
            table.axes,
            np.where(np.isfinite(table.values), table.values * scale, table.values),
            periodic=periods,
            names=names,
            errors=errors * abs(scale) if errors is not None and has_errors else None,
            unit=energy_unit(table.label) if abs(scale) == 1 else None,
        )
    except InputError as error:
        raise file_error(path, str(error)) from None
    if table.doubt:
        warn(f"{path}: {table.doubt}", AccuracyWarning)
    if column is None:
        _warn_of_values(path, table, scale)
    return profile._read_from(table.format, table.taken, table.heading)
