"""A sheet of an .xlsx workbook, as the text that saving it as CSV would give."""

import csv
import importlib
import io
import warnings
import zipfile
from typing import IO, Any

from gpu_fpt._checks import PathLike, brief
from gpu_fpt._errors import BackendError, InputError

MAX_BYTES = 2**28  # unpacked. A sheet's million rows of five numbers take less.
_MOST_ROWS = 2**20


def is_workbook(head: bytes) -> bool:
    return head.startswith(b"PK\3\4")


def _text(path: PathLike, sheet: Any) -> str:
    sheet.reset_dimensions()  # a stray format may make them span the whole sheet
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number > _MOST_ROWS or text.tell() > MAX_BYTES:
            raise InputError(f"{path} is past the size limit for a workbook; export it as CSV")
        writer.writerow([" ".join(c.split()) if isinstance(c, str) else c for c in row] or ["", ""])
    # A row stops at its last filled cell.
    lines = text.getvalue().splitlines()
    width = max((line.count(";") for line in lines), default=0)
    if width * len(lines) > MAX_BYTES:
        raise InputError(f"{path} is past the size limit for a workbook; export it as CSV")
    return "".join(line + ";" * (width - line.count(";")) + "\n" for line in lines)


def _chosen(path: PathLike, book: Any, name: str | None) -> Any:
    """Returns the sheet of this name, or else the only one that is in use."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        tops = {title: own.iter_rows(1, 200, values_only=True) for title, own in sheets.items()}
        used = [title for title, rows in tops.items() if any(map(any, rows))]
        if len(used) > 1:
            remedy = f"pass sheet={brief(used[0])} or another"
            raise InputError(f"{path} has the sheets {brief(used)}; {remedy}")
        name = (used or list(sheets))[0]
    if name not in sheets:
        raise InputError(f"sheet: {path} has none named {brief(name)}, only {brief(list(sheets))}")
    return sheets[name]


def sheet_text(path: PathLike, file: IO[bytes], name: str | None) -> str:
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError(f"{path} is not a text file or .xlsx; unpack it, or export it as CSV")
        if (size := sum(member.file_size for member in members)) > MAX_BYTES:
            raise InputError(
                f"{path} unpacks to {size:,} bytes, past the size limit of {MAX_BYTES:,}; "
                "export it as CSV"
            )
        openpyxl = importlib.import_module("openpyxl")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return _text(path, _chosen(path, book, name))
    except ImportError:
        raise BackendError('.xlsx files need openpyxl: pip install "gpu-fpt[xlsx]"') from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no class of its own for a damaged file
        raise InputError(f"{path} is a damaged workbook ({brief(str(error))})") from None
