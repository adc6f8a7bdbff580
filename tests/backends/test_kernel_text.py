"""Kernel text is ASCII, because CuPy writes it to a file in the encoding of the locale."""

from pathlib import Path

from gpu_fpt import Langevin, Problem, kernel_source

KERNELS = Path(__file__).parents[2] / "kernels"


def test_every_kernel_file_is_ascii():
    files = [path for path in KERNELS.rglob("*") if path.is_file()]
    assert files
    assert [path.name for path in files if not path.read_bytes().isascii()] == []


def test_the_users_names_do_not_reach_the_generated_text():
    problem = Problem(
        potential="κ*ξ**2", start=0, absorbing={"Zielgröße": "ξ > 1"}, reactivity=2,
        parameters={"κ": 1}, coordinates=["ξ"],
    )  # fmt: skip
    assert kernel_source(problem, Langevin(0.01)).isascii()
