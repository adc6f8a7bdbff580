"""Writing files so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpu_fpt._checks import PathLike, brief
from gpu_fpt._errors import InputError, StorageError


def as_path(name: str, path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"{name} must be a path, not {brief(path)}")
    return Path(path).expanduser()


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


def check_writable(name: str, path: PathLike) -> Path:
    """Raises unless a file can be written, so that a result is not lost after its run."""
    target = as_path(name, path)
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        probe = _partial(target.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"{name}: cannot write {target}: {error.strerror}") from None
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    target = check_writable("path", path).resolve()
    partial = _partial(target)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror}; it is left as it was"
        ) from error
    finally:
        partial.unlink(missing_ok=True)
