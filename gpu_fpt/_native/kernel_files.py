"""Reads the C++ files of `kernels/`."""

import re
from functools import cache
from importlib import resources
from pathlib import Path

_INCLUDE = re.compile(r'^#include "([\w./]+)"\n', re.MULTILINE)


@cache
def kernel_file(name: str) -> str:
    """Returns the text of a file of `kernels/`, from the installed package or the checkout."""
    installed = resources.files("gpu_fpt") / "_kernels" / name
    checkout = Path(__file__).resolve().parents[2] / "kernels" / name
    return (installed if installed.is_file() else checkout).read_text(encoding="utf-8")


def inline(text: str, generated: dict[str, str]) -> str:
    """Returns the text with its includes expanded, as CuPy's cache would miss a change in one."""
    return _INCLUDE.sub(lambda m: inline(generated.get(m[1]) or kernel_file(m[1]), generated), text)
