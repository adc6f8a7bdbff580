"""Imports point one way, and the back ends know no method by name."""

import re
from pathlib import Path

import gpu_fpt

LAYERS = [
    "_error_constants",
    "_native",
    "_formulas",
    "_regions",
    "_profiles",
    "_system",
    "_numerics",
    "_landscape",
    "_model",
    "_methods",
    "_backends",
    "_ensemble",
    "_solve",
    "_weighted_ensemble",
    "_estimate",
    "_association",
    "_study",
    "_cli",
]


def imports(layer):
    files = list((Path(gpu_fpt.__file__).parent / layer).rglob("*.py"))
    assert files
    return {
        name
        for file in files
        for name in re.findall(r"from gpu_fpt\.(\S+) import", file.read_text())
    }


def test_imports_point_only_up():
    for index, layer in enumerate(LAYERS):
        assert not {name.split(".")[0] for name in imports(layer)} & set(LAYERS[index + 1 :])


def test_back_ends_know_no_method():
    assert {n for n in imports("_backends") if "_methods" in n} == {
        "_methods.base",
        "_methods.streams",
    }


def test_every_subpackage_is_in_the_order_and_says_what_it_is_for():
    subpackages = {
        path.parent.name: path for path in Path(gpu_fpt.__file__).parent.glob("*/__init__.py")
    }
    assert set(subpackages) == set(LAYERS)
    assert all(len(path.read_text().splitlines()) >= 3 for path in subpackages.values())


def test_solve_does_not_need_the_sampler():
    assert not {name.split(".")[0] for name in imports("_solve")} & {"_backends", "_ensemble"}
