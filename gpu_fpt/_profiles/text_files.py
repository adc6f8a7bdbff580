"""Decodes text files however an editor or a spreadsheet saved them."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager

from gpu_fpt._checks import PathLike
from gpu_fpt._errors import InputError
from gpu_fpt._files import as_path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return "utf-8-sig"


@contextmanager
def open_text(path: PathLike, most_bytes: int) -> Iterator[io.TextIOWrapper]:
    """Any line ending reads as a newline. A byte of a legacy code page reads as U+FFFD: digits
    are the same in all of them, so the caller decides whether the letter mattered."""
    try:
        with as_path("path", path).open("rb") as raw:
            if (size := os.fstat(raw.fileno()).st_size) > most_bytes:
                raise InputError(
                    f"{path} has {size:,} bytes, past the size limit of {most_bytes:,}"
                )
            head = raw.peek(4096)[:4096]
            encoding = _encoding(head)
            if encoding == "utf-8-sig" and (
                b"\0" in head or head.startswith((b"\x1f\x8b", b"PK\3\4"))
            ):
                raise InputError(f"{path} is not a text file; unpack it, or export it as CSV")
            yield io.TextIOWrapper(raw, encoding, errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
