"""Starts from a file, as editors and spreadsheets save them."""

import itertools

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt._cli.problem_file import read_problem_file

POINTS = [[0.375, -0.5], [0.125, 0.625]]


@pytest.fixture
def starts(tmp_path):
    def read(text, more="", encoding="utf-8", absorbing="x0 >= 9"):
        (tmp_path / "starts").write_bytes(text.encode(encoding))
        problem = f'[problem]\nstart = {{ file = "starts" }}\nabsorbing = "{absorbing}"\n{more}'
        (tmp_path / "problem.toml").write_text(problem)
        return read_problem_file(tmp_path / "problem.toml").problem().start.tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.375 -0.5\n0.125 0.625",
        "# two starts\n0.375 -0.5#First\n\n0.125 0.625 # second\n",
        "x y\n0.375 -0.5\n0.125 0.625",
        "a,b\r\n0.375,-0.5\r\n0.125,0.625\r\n",
        "Départs\n\nY (Å);X (Å)\n-0,5;0,375\n0,625;0,125",
        "# y x\n-0.5\t0.375\n0.625\t0.125",
        ",x1,x0\n0,-0.5,0.375\n1,0.625,0.125",
        "name y id x\nleft -0.5 7 0.375\nright 0.625 8 0.125",
        '"0.375","-0.5"\n"0.125","0.625"',
        "```\nx,y\n0.375,-0.5\n0.125,0.625\n```\n",
    ],
    ids=range(10),
)
def test_spellings_of_two_starts(text, encoding, starts):
    assert starts(text, encoding=encoding) == POINTS


def test_headings_are_the_problems_own_names_in_any_order(starts):
    columns = {"v": [0.375, 0.125], "x": [-0.5, 0.625], "energy": [3, 4]}
    for order in itertools.permutations(columns):
        rows = zip(*([name, *columns[name]] for name in order), strict=True)
        text = "\n".join(",".join(map(str, row)) for row in rows)
        assert starts(text, 'coordinates = ["v", "x"]') == POINTS


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("0.5\n0.25\n", ""),
        ("x\n0.5\n0.25\n", ""),
        ("index,x\n0,0.5\n1,0.25\n", ""),
        ("0,5\n0,25\n", 'coordinates = ["x"]'),
        ("x\n0,5\n0,25\n", 'force = ["-x"]'),
    ],
)
def test_starts_in_one_dimension(text, more, starts):
    assert starts(text, more) == [[0.5], [0.25]]


def test_a_comma_that_may_be_decimal_is_refused_until_the_axes_are_named(starts):
    with pytest.raises(fpt.InputError, match="line 1: the comma may be decimal.*coordinates ="):
        starts("0,5\n1,25\n")
    assert starts("0,5\n1,25\n", 'coordinates = ["x", "y"]') == [[0, 5], [1, 25]]


def test_particles_one_a_line_or_all_in_one(starts):
    more = 'potential = { count = 2, dimension = 2, pairs = "r**2" }'
    for text in ["y x\n-0.5 0.375\n0.625 0.125", "x0 x1 y0 y1\n0.375 0.125 -0.5 0.625"]:
        assert np.reshape(starts(text, more), (2, 2)).tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x y\n", "line 1: .*without a row"),
        ("0.5 1\n0.25\n0.5 2", "line 2: it has 1 column"),
        ("0.5\n0.25 1\n0.5", "line 2: it has 2 column"),
        ("0.5 1\n0.25 one", "line 2: 'one' is not a number"),
        ("x,y\n0.5,\n0.25,1", "line 2: a coordinate is missing"),
        ("x y energy\n0.5 1 3", "line 1: the headings .* not the names of the axes"),
        ("time x\n0 0.5\n1 0.25", "line 1: the headings"),
        ("x2 x1\n0 0.5\n1 0.25", "line 1: the headings"),
    ],
)
def test_what_is_broken_or_ambiguous_gets_its_line(text, message, starts):
    with pytest.raises(fpt.InputError, match=f"starts, {message}"):
        starts(text)
