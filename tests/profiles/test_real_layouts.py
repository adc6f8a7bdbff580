"""Files as programs and people write them. Those in data/files are made up, each after one kind."""

import gzip
import math
import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile, read_profile, solve
from gpu_fpt._profiles import columns, workbooks

FILES = Path(__file__).parents[1] / "data" / "files"
X, F = np.linspace(1, 3, 9), [6, 2, 0, 3, 8, 4, 1, 2.5, 7]
ERRORS = [0.3, 0.2, 0.1, 0.15, 0.4, 0.25, 0.12, 0.22, 0.35]
AXES = [[0, 1, 2, 3], [10, 20, 30]]
SURFACE = np.array([[5, 4, 6], [1, 0, 2], [7, 3.5, 8], [2.5, 1.5, 9]])


def line(head, row):
    cells = enumerate(zip(X, F, ERRORS, strict=True))
    rows = (row.format(i=i, n=i + 1, x=x, f=f, e=e, c=round(900 / 2**f)) for i, (x, f, e) in cells)
    return "\n".join([head, *rows])


def surface(head, row):
    cells = enumerate(np.ndindex(SURFACE.shape))
    rows = (row.format(i=i, x=AXES[0][a], y=AXES[1][b], f=SURFACE[a, b]) for i, (a, b) in cells)
    return "\n".join([head, *rows])


def matrix(head, separator):
    rows = (separator.join(map(str, [x, *row])) for x, row in zip(AXES[0], SURFACE, strict=True))
    return "\n".join([head, *rows])


def mean(profile, start, absorbing, **options):
    return solve(Problem(potential=profile, kT=1, start=start, absorbing=absorbing, **options)).mfpt


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="profile", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_profile(tmp_path / name, **options)

    return read_text


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("pandas_index.csv", "z"), ("value_first.csv", "distance"), ("awh_legends.xvg", None),
        ("value_and_error_no_heading.dat", None), ("plumed_fields_only.dat", "d"),
        ("coordinate_named_u.csv", "u"), ("colvars_history.hist.pmf", None),
        ("packed.dat.gz", None),
    ],
)  # fmt: skip
def test_files_that_hold_the_profile(name, axis):
    profile = read_profile(FILES / name)
    assert profile == Profile(X, F, names=axis)
    assert mean(profile, 1.5, "x >= 2.5") == pytest.approx(127.11, abs=0.005)


@pytest.mark.parametrize(
    ("head", "row", "axis", "unit"),
    [
        ('"","z","F"', '"{n}",{x},{f}', "z", None),
        ('"z" "F"', '"{n}" {x} {f}', "z", None),
        ("\tz\tF", "{i}\t{x}\t{f}", "z", None),
        ("   z    F", "{i}  {x}  {f}", "z", None),
        ("Unnamed: 0,r,G", "{i},{x},{f}", "r", None),
        (",Unnamed: 0,r,G", "{i},{i},{x},{f}", "r", None),
        ("window;r;PMF", "{n};{x};{f}", "r", None),
        (",0,1", "{i},{x},{f}", None, None),
        (",0", "{x},{f}", None, None),
        (",F", "{x},{f}", None, None),
        (",PMF,err", "{x},{f},{e}", None, None),
        ("system,z,PMF", "wild type,{x},{f}", "z", None),
        ("# run z F note", "w{i} {x} {f} ok", "z", None),
        ("", "win{n}\t{x}\t{f}", None, None),
        ("PMF_kcal,z", "{f},{x}", "z", "kcal/mol"),
        ("ΔG (kJ/mol),distance (nm)", "{f},{x}", "distance", "kJ/mol"),
        ("W r", "{f} {x}", "r", None),
        ("", "{f} {x}", None, None),
        ("PMF,err,z", "{f},{e},{x}", "z", None),
        (",F,z", "{i},{f},{x}", "z", None),
        ("# z F dF", "{x} {f} {e}", "z", None),
        ("# z f df", "{x} {f} {e}", "z", None),
        ("z (nm) PMF (kJ/mol) error (kJ/mol)", "{x} {f} {e}", "z", "kJ/mol"),
        ("# z [A]   Free energy [kcal mol-1]   std dev", "{x} {f} {e}", "z", "kcal/mol"),
        ("z,PMF\nnm,kT", "{x},{f}", "z", "kT"),
        ("z,counts,free_energy", "{x},{c},{f}", "z", None),
        ("z F dF/dz", "{x} {f} {c}", "z", None),
        ("PMF,deviation", "{f},{x}", "deviation", None),
        ("z,F,comment", "{x},{f},", "z", None),
    ],
)
def test_other_spellings_of_the_profile(head, row, axis, unit, read):
    profile = read(line(head, row))
    assert (profile, profile.unit) == (Profile(X, F, names=axis), unit)
    if "{f} {e}" in row.replace(",", " "):
        np.testing.assert_array_equal(profile.errors, ERRORS)
    else:
        assert profile.errors is None


@pytest.mark.parametrize(
    "text",
    [
        (FILES / "heading_with_spaces.out").read_text(),
        (FILES / "matrix_labelled.csv").read_text(),
        surface(",a,b,F", "{i},{x},{y},{f}"),
        surface("", "{i} {x} {y} {f}"),
        surface("dG a b", "{f} {x} {y}"),
        surface(
            '@ s0 legend "dim2"\n@ s1 legend "PMF"\n@ s2 legend "Coord bias"', "{x} {y} {f} -{f}"
        ),
        matrix("a\\b;10;20;30", ";"),
        matrix("\t10\t20\t30", "\t"),
        matrix("    10   20   30", "  "),
    ],
    ids=range(9),
)
def test_spellings_of_the_surface(text, read):
    profile = read(text)
    assert Profile(profile.axes, profile.values) == Profile(AXES, SURFACE)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (line("", "{i} {x} {f}"), "coordinates=1"),
        (line("", "{x} {c} {f}"), "column=2"),
        (line("z,PMF_1,PMF_2", "{x},{e},{f}"), "column='PMF_2'"),
        (line("z,300,310", "{x},{f},{e}"), "column='300'"),
        (line(",z,a,b", "{i},{x},{f},{c}"), "column='a'"),
    ],
    ids=range(5),
)
def test_an_ambiguity_is_refused_with_advice_that_works(text, right, read):
    with pytest.raises(fpt.InputError, match=re.escape(right)):
        read(text)
    name, value = right.split("=")
    profile = read(text, **{name: value.strip("'") if "'" in value else int(value)})
    assert Profile(profile.axes, profile.values) == Profile(X, F)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (line(",z", "{i},{x}"), "only the column 'z'"),
        (line(",z,F", "{i},{x},"), "only the column 'z'"),
        (line("dG,z", "{f},{x}").replace("6,1.0", "about 6,1"), "'about 6' is not a number"),
        (line("z,F,err", "{x},,{e}"), "no column is left for the values.*'err'"),
        (line("z,F,err", "{x},{e},{f}").replace("1.0,", ",", 1), "line 2: a coordinate is missing"),
    ],
    ids=range(5),
)
def test_a_lost_column_or_cell_is_not_passed_over(text, message, read):
    with pytest.raises(fpt.InputError, match=message):
        read(text)


def test_whole_coordinates_are_not_taken_for_row_numbers(read):
    assert read(line("n F err", "{i} {x} {e}")) == Profile(np.arange(9), X, names="n")
    assert read(line("", "{i} {f} {e}"), column=1) == Profile(np.arange(9), F)


def test_columns_are_chosen_by_heading(read):
    turned = read_profile(
        FILES / "heading_with_spaces.out", column="Free Energy", coordinates=["b", "a"]
    )
    assert turned == Profile(AXES[::-1], SURFACE.T, names=("b", "a"))
    assert read_profile(FILES / "awh_legends.xvg", column="Coord bias", scale=-1) == Profile(X, F)
    chosen = read(
        line("e,z (nm),q (kJ/mol)", "{e},{x},{f}"), column="q", coordinates="z", error_column=0
    )
    assert (chosen, chosen.errors.tolist()) == (Profile(X, F, names="z"), ERRORS)
    with pytest.raises(fpt.InputError, match="no heading 'PFM'.*PMF"):
        read_profile(FILES / "awh_legends.xvg", column="PFM")


@pytest.mark.parametrize("missing", ["", "NA", "#N/A", "null"])
@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_missing_cells_are_forbidden(missing, separator, read):
    text = line("z,F", "{x},{f}").replace(",6", f",{missing}").replace(",7", f",{missing}")
    assert read(text.replace(",", separator)) == Profile(X, [np.nan, *F[1:-1], np.nan], names="z")


def test_bins_that_are_left_out_are_forbidden_on_request(read):
    with pytest.raises(fpt.InputError, match="cut short.*allow_gaps=True"):
        read_profile(FILES / "unvisited_bins_left_out.dat")
    values = read_profile(FILES / "unvisited_bins_left_out.dat", allow_gaps=True).values
    np.testing.assert_array_equal(values, np.where(np.isin(SURFACE, [7, 8, 9]), np.nan, SURFACE))
    without_a_line = re.sub(r"\n2 .*", "", surface("", "{x} {y} {f}"))
    assert np.isnan(read(without_a_line, allow_gaps=True).values[2]).all()


def test_grids_that_are_not_columns(read):
    picture = read_profile(FILES / "sham.xpm")
    assert picture == Profile(
        [[0.5, 1.5, 2.5], [15, 25]], [[0, 8], [4, 4], [8, 8]], names=("a", "b")
    )
    assert picture.unit == "kJ/mol"
    block = read_profile(FILES / "opendx.dx")
    assert block == Profile([[0, 1], [0, 1], [0, 1, 2]], SURFACE.reshape(2, 2, 3))
    for name, old, new, message in [
        ("sham.xpm", '"ABC"', "", "cut short"),
        ("sham.xpm", "CBC", "CBZ", "not an XPM"),
        ("opendx.dx", "2.5 1.5 9\n", "", "cut short"),
        ("opendx.dx", "delta 0 1 0", "delta 1 1 0", "skewed"),
        ("opendx.dx", "positions counts 2 2 3", "positions counts 9999 9999 9999", "size limit"),
    ]:
        with pytest.raises(fpt.InputError, match=message):
            read((FILES / name).read_text().replace(old, new))


@pytest.mark.parametrize("suffix", ["grad", "zgrad", "count", "zcount", "hist.grad"])
def test_colvars_files_that_are_no_pmf(suffix, read):
    with pytest.raises(fpt.InputError, match=r"read run[.a-z]*\.pmf instead"):
        read((FILES / "colvars_gradient.grad").read_text(), f"run.{suffix}")


@pytest.mark.parametrize(
    ("text", "heading"),
    [
        ((FILES / "plumed_bias_grid.dat").read_text(), "metad.bias"),
        (line("#! FIELDS d hh dhh_d\n#! SET min_d 1", "{x} {e} 0"), "hh"),
        ("#! FIELDS d mine\n#! SET min_d 0\n0 0.2\n1 0.5\n2 0.3", "mine"),
        (line("z,Probability", "{x},{e}"), "Probability"),
        (line("z dA/dz", "{x} {e}"), "dA/dz"),
        (line('@ title "RMSD"\n@ xaxis label "Time (ps)"', "{x} {e}"), "Time"),
        (line('@ title "Radial distribution"', "{x} {e}"), "Radial"),
    ],
    ids=range(7),
)
def test_what_is_no_energy_is_named(text, heading, read):
    with pytest.warns(fpt.AccuracyWarning, match=f"no free energy.*{heading}"):
        values = read(text).values
    np.testing.assert_array_equal(read(text, column=1).values, values)
    if "bias" in heading:
        np.testing.assert_array_equal(read(text, scale=-1).values, -values)
    else:  # a change of sign makes no energy of it
        with pytest.warns(fpt.AccuracyWarning, match="no free energy"):
            read(text, scale=-1)


@pytest.mark.parametrize("periodic", [None, True, (-180, 180)])
def test_whams_padding(periodic):
    profile = read_profile(FILES / "wham_padded.dat", periodic=periodic)
    assert (profile.values.tolist(), profile.periodic) == (
        [1, 0, 2, 5, 4, 2.5, 6, 3],
        ((-180, 180),),
    )
    assert mean(profile, -112.5, "60 <= x <= 75") == pytest.approx(351_654, abs=1)


def test_a_symmetric_torsion_is_not_taken_for_padding(read):
    rows = [f"{x} {round(math.cos(math.radians(2 * x)), 6)} 0 0 0" for x in range(-165, 180, 30)]
    assert len(read("\n".join(["#Coor Free +/- Prob +/-", *rows]), periodic=True).values) == 12


def test_colvars_seam():
    profile = read_profile(FILES / "colvars_periodic_seam.pmf")
    assert profile.periodic == ((-180, 180),)
    means = [mean(profile, 0, f"x >= {angle}") for angle in (170, 150)]
    assert means == pytest.approx([408_756, 324_891], abs=1)


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [
        ["Run 2; final"],
        [],
        ["z (nm)", "PMF (kJ/mol)", "SD"],
        *zip(X, F, ERRORS, strict=True),
        [3.25],
    ]:
        book.active.append(row)
    book.save(path)
    profile = read_profile(path)
    assert profile == Profile([*X, 3.25], [*F, np.nan], names="z")
    assert (profile.unit, profile.errors[:-1].tolist()) == ("kJ/mol", ERRORS)
    for row in [[None, *AXES[1]], *([x, *row] for x, row in zip(AXES[0], SURFACE, strict=True))]:
        (book["map"] if "map" in book else book.create_sheet("map")).append(row)
    book.save(path)
    with pytest.raises(fpt.InputError, match="pass sheet="):
        read_profile(path)
    assert read_profile(path, sheet="map") == Profile(AXES, SURFACE)
    monkeypatch.setattr(workbooks, "MAX_BYTES", 10_000)
    with pytest.raises(fpt.InputError, match="unpacks to .* size limit"):
        read_profile(path, sheet="map")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(fpt.InputError, match="damaged"):
        read_profile(path)


def test_the_size_limit_is_on_the_unpacked_file(read, monkeypatch):
    packed = gzip.compress(line("", "{x} {f}").encode() + b"\n" * 100_000)
    assert read(packed) == Profile(X, F)
    with pytest.raises(fpt.InputError, match="cut short"):
        read(packed[:-20])
    monkeypatch.setattr(columns, "MAX_BYTES", 50_000)
    with pytest.raises(fpt.InputError, match="unpacks to over .* size limit"):
        read(packed)


@pytest.mark.filterwarnings("ignore::gpu_fpt.AccuracyWarning")
@pytest.mark.parametrize("path", sorted(FILES.iterdir()), ids=lambda path: path.name)
@given(st.integers(0, 400), st.integers(0, 12), st.text(' \t\n,;"#-.019eNx', max_size=3))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, path, place, length, filling):
    content, damaged = path.read_bytes(), tmp_path_factory.getbasetemp() / "damaged"
    place %= len(content)
    damaged.write_bytes(content[:place] + filling.encode() + content[place + length :])
    try:
        assert np.isfinite(read_profile(damaged).values).any()
    except fpt.InputError as error:
        assert "damaged" in str(error)
