"""Reading tables from files."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Profile, read_profile
from gpu_fpt._profiles import columns

DATA = Path(__file__).parents[1] / "data"
X, F = [0.0, 0.5, 1.0, 1.5], [2.25, -0.125, 1.0, 3.5]
ROWS = list(zip(X, F, strict=True))


def table(row="{} {}", head="", end="\n"):
    return head + "".join(row.format(*pair) + end for pair in ROWS)


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "profile").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "profile", **options)

    return read_text


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("plumed_1d.dat", ("d1.x",)),
        ("gmx_wham.xvg", None),
        ("colvars_old.pmf", ("xi",)),
        ("wham_1d.txt", None),
        ("sheet.csv", ("z",)),
    ],
)
def test_one_dimensional_layouts(name, names):
    assert read_profile(DATA / name) == Profile(X, F, names=names)


@pytest.mark.parametrize(
    ("name", "names", "period"),
    [
        ("plumed_2d.dat", ("phi", "r"), (-math.pi, math.pi)),
        ("colvars_2d.pmf", None, (-180, 180)),
        ("wham_2d.txt", None, None),
    ],
)
def test_two_dimensional_layouts(name, names, period):
    profile = read_profile(DATA / name)
    np.testing.assert_array_equal(profile.values, [[0, 1], [10, 11], [20, np.inf]])
    assert (profile.names, profile.periodic) == (names, (period, None))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table(), "utf-8-sig"),
        (table("{}\t{}", end="\r\n"), "utf-16"),
        (table(), "utf-16-be"),
        (table("{},{}", "Énergie libre (Å)\n", "\r"), "cp1252"),
        (table("{};{}", "Run 2\n\n;;\n").replace(".", ","), "utf-8"),
        (table("{}\t{}").replace(".", ","), "utf-8"),
        (table('"{}","{}"').replace(".", ","), "utf-8"),
        (table(",{}, {},,", end="\n,,\n"), "utf-8"),
        (table("{:.3E} {:.3E}").replace("E", "D"), "utf-8"),
        (table("{} {}  # a note", "2 ns of umbrella sampling\n").replace("-", "−"), "utf-8"),
        (table() + table(), "utf-8"),
        ("".join(reversed(table().splitlines(True))), "utf-8"),
    ],
)
def test_what_spreadsheets_and_editors_save(text, encoding, read):
    assert read(text, encoding) == Profile(X, F)


@given(st.permutations(range(24)), st.sampled_from([" ", "\t", ",", ";"]))
def test_the_order_of_rows_does_not_matter(tmp_path_factory, order, separator):
    values = np.arange(24.0).reshape(2, 3, 4)
    rows = [[*map(float, np.unravel_index(i, values.shape)), float(i)] for i in order]
    path = tmp_path_factory.mktemp("grid") / "grid"
    path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
    np.testing.assert_array_equal(read_profile(path).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: .*without a row"),
        (table() + "2.0 oops\n", "line 5: 'oops' is not a number"),
        ("0.0 1.2.3\n" + table(), "line 1: '1.2.3' is not a number"),
        ("n/a,1\n" + table("{},{}"), "line 1: a coordinate is missing"),
        ("about 0.1,1\n" + table("{},{}"), "line 1: 'about 0.1' is not a number"),
        (",1\n" + table("{},{}"), "line 1: a coordinate is missing"),
        (table("{},{}") + "#N/A,1\n", "line 5"),
        (table() + "2.0\n", "line 5: it has 1 column"),
        (table() + "0.5 7\n", "line 5: it repeats the point of line 2"),
        (table() + "nan 7\n", "line 5: a coordinate is missing or not finite"),
        (table("{};{}") + "2,5;1\n", "line 5: .*mixes decimal"),
        ('0,"1,250"\n1,"2,500"\n', "line 1: the comma in '1,250'"),
        (table("{0} {1} {0}"), "line 1: .*pass column=1"),
        ("0 0 1\n0 1 1\n1 0 1\n1 1 1\n2 0 1\n", r"line 5: .*lacks the point \[2.0, 1.0\]"),
        ('@ title "Density of states"\n' + table(), "line 1: this is a density"),
        ("#! FIELDS x f\n#! SET min_x 0\n#! SET nbins_x 9\n" + table(), "cut short"),
        ("#! FIELDS time x\n" + table(), "line 1: .*sum_hills"),
        ("1 " * 10**6, "line 1: it is too long"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_broken_or_ambiguous_gets_its_file_and_line(text, message, read):
    with pytest.raises(fpt.InputError, match=f"profile, .*{message}"):
        read(text)


def test_a_long_file_keeps_its_line_numbers(read):
    lines = [f"{i} {i % 7}.5" for i in range(200_000)]
    assert read("\n".join(lines)).values[-1] == 199_999 % 7 + 0.5
    lines[150_000] = "150000 x"
    with pytest.raises(fpt.InputError, match="line 150001"):
        read("\n".join(lines))


def test_options_and_limits(read, monkeypatch):
    assert read(table("{0} {0} {1}", "x a b\n"), column="b", scale=2).values.tolist() == [
        2 * f for f in F
    ]
    assert read(table(), periodic=True).periodic == ((0, 2),)
    assert read("-180 1\n0 2\n180 1\n", periodic=True).axes[0].tolist() == [-180, 0]
    with pytest.raises(fpt.InputError, match="cannot read"):
        read_profile("no such file")
    monkeypatch.setattr(columns, "MAX_BYTES", 10)
    with pytest.raises(fpt.InputError, match="size limit"):
        read(table())
