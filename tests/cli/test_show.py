"""`gpu-fpt show`, pictures, and tables in problem files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import gpu_fpt as fpt
from gpu_fpt._cli.main import main

FILES = Path(__file__).parents[1] / "data" / "files"
PROBLEM = """[problem]
potential = { file = "wide_pmf.dat" }
diffusion = { file = "diffusion_narrower_than_pmf.dat", extended = true }
kT = 1
start = 1.5
absorbing = "z >= 2.5"
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def call(*arguments, text=PROBLEM):
        Path("problem.toml").write_text(text)
        return main(arguments), *capsys.readouterr()

    yield call
    pyplot.close("all")


def test_a_profile(command):
    status, text, _ = command("show", "wham_padded.dat", "--plot", "picture.png")
    for fact in [
        "WHAM",
        "values 1 (Free)",
        "8 points in [-157.5, 157.5], period (-180, 180)",
        "0 of 8",
    ]:
        assert fact in text
    assert status == 0 and Path("picture.png").stat().st_size > 10_000
    flags = ["--allow-gaps", "--coordinates", "y,x", "--column", "2", "--json"]
    facts = json.loads(command("show", "unvisited_bins_left_out.dat", *flags)[1])
    assert ([axis["name"] for axis in facts["axes"]], facts["forbidden_bins"]) == (["y", "x"], 3)


def test_a_problem_file(command):
    status, text, _ = command("show", "problem.toml", "--plot", "picture.png")
    top = next(line for line in text.splitlines() if line.startswith("|"))
    assert status == 0 and top.index("#") < top.index("S") < top.index("T")
    assert command("show", "problem.toml", "--column", "1")[0] == 2


@pytest.mark.parametrize("dimension", [1, 2, 3, 5])
def test_the_picture_of_a_problem(dimension):
    problem = fpt.Problem(
        potential="x0**2",
        start=[0.5] * dimension,
        absorbing={"out": "x0 >= 1"},
        reflecting="x0 <= 0",
    )
    ax = problem.plot().axes[0]
    assert [text.get_text().strip() for text in ax.get_legend().texts] == [
        "forbidden",
        "out",
        "start",
    ]
    assert ax.lines[-1].get_xdata() == [0.5] and ax.get_xlim()[0] < 0 < 1 < ax.get_xlim()[1]
    pyplot.close("all")


def test_the_picture_of_a_block_is_its_lowest_ground():
    block = fpt.read_profile(FILES / "opendx.dx")
    np.testing.assert_array_equal(
        block.plot().axes[0].collections[0].get_array(), [[4, 3.5], [0, 1.5]]
    )
    pyplot.close("all")


def test_tables_are_extended_and_mirrored(command):
    def mean(text):
        return json.loads(command("solve", "problem.toml", "--json", text=text)[1])["mfpt"]

    assert mean(PROBLEM) == pytest.approx(790.85, abs=0.005)
    both = PROBLEM.replace('pmf.dat" }', 'pmf.dat", mirrored = true }') + 'reflecting = "z <= -1.5"'
    assert mean(both) == pytest.approx(790.85 + (790.85 - 55.27), abs=0.02)


@pytest.mark.filterwarnings("always::gpu_fpt.AccuracyWarning")
@pytest.mark.parametrize(
    ("kT", "warning"),
    [
        ('{ temperature = 300, unit = "kJ/mol" }', ""),
        ("2.494", ""),
        (
            '{ temperature = 300, unit = "kcal/mol" }',
            "is in kJ/mol, but kT = 0.5962 is in kcal/mol",
        ),
        ("0.596", "is in kJ/mol, but kT = 0.596 is in kcal/mol"),
    ],
)
def test_kt_in_another_unit_than_the_file(kT, warning, command):
    text = (
        f'[problem]\npotential.file = "sham.xpm"\nkT = {kT}\nstart = [1, 20]\nabsorbing = "a >= 2"'
    )
    status, _, said = command("show", "problem.toml", text=text)
    assert status == 0 and warning in said and bool(said) == bool(warning)
