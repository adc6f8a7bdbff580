"""The source stays easy to find one's way in."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "gpu_fpt").rglob("*.py"))
CONSTANTS = sorted((ROOT / "gpu_fpt/_error_constants").glob("[a-z]*.py"))


def test_no_folder_holds_more_than_14_source_files():
    files = [*SOURCES, *(ROOT / "kernels").rglob("*.*"), *(ROOT / "tests").rglob("*.py")]
    counts = Counter(file.parent for file in files)
    assert len(counts) > 20
    assert not {folder: count for folder, count in counts.items() if count > 14}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for file in SOURCES
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert "Problem" in names
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize("file", CONSTANTS, ids=lambda file: file.stem)
def test_each_constant_of_an_error_says_where_it_comes_from(file):
    text = file.read_text("utf-8")
    lines, statements = text.splitlines(), ast.parse(text).body[1:]
    users = "".join(source.read_text("utf-8") for source in SOURCES if source != file)
    assert statements
    for statement in statements:
        assert isinstance(statement, ast.Assign), "the file holds constants only"
        above = lines[: statement.lineno - 1]
        first = max(n for n, line in enumerate(above) if not line.startswith("#")) + 1
        comment = " ".join(line.lstrip("# ") for line in above[first:])
        names = re.findall(r"\w+", ast.unparse(statement.targets[0]))
        assert re.search(r"\b(Derived|Cited|Calibrated): \S", comment), names
        if "Calibrated:" in comment:
            benchmarks = re.findall(r"benchmarks/\w+\.py", comment)
            assert benchmarks and all((ROOT / name).exists() for name in benchmarks), names
        assert all(re.search(rf"\b{name}\b", users) for name in names), f"{names} is not used"
