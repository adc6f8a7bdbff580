"""A heading decides what a column is, wherever the column stands."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_fpt as fpt
from gpu_fpt import Profile, read_profile

X, F = np.linspace(-1, 1, 6), np.array([2.7, 0.9, 5.1, 0.3, 3.3, 1.6])
ERRORS = np.array([0.11, 0.06, 0.23, 0.17, 0.05, 0.14])
AXES = ["z", "z (nm)", "distance", "xi", "q", "lambda", "RMSD", "r [Å]", "d1"]
ENERGIES = ["PMF", "PMF (kJ/mol)", "F", "G", "Free energy", "FES", "free_energy", "ΔG", "W", "U"]
SPREADS = ["err", "error (kJ/mol)", "std", "SD", "stderr", "uncertainty", "sigma", "Std. dev"]
OTHERS = ["count", "Probability", "der_z", "dF/dz", "bias", "force (kJ/mol/nm)", "index", "system"]


def write(path, columns, separator=",", encoding="utf-8", mark="", rows=slice(None)):
    lines = [separator.join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    text = "\n".join([mark + separator.join(columns), *np.array(lines)[rows]])
    path.write_bytes(text.encode(encoding, "replace"))
    return path


def other_column(heading, energy, random):
    if heading == "index":
        return np.arange(len(energy))
    if heading == "system":
        return ["apo"] * len(energy)
    if heading == "count":
        return np.round(9000 * np.exp(-energy)).astype(int)
    return np.exp(-energy) if heading == "Probability" else random.normal(size=len(energy))


@pytest.mark.slow
@settings(max_examples=300)
@given(st.data())
def test_any_order_separator_and_encoding(tmp_path_factory, data):
    def one_of(options):
        return data.draw(st.sampled_from(options))

    random = np.random.default_rng(data.draw(st.integers(0, 99)))
    names = [one_of(AXES), "s", "w2"][: one_of([1, 1, 2, 3])]
    shape = (9,) if len(names) == 1 else (4, 3, 2)[: len(names)]
    is_even, is_monotonic = one_of([True, False]), one_of([True, False])
    axes = [np.cumsum(np.full(n, 0.25) if is_even else random.uniform(0.1, 1, n)) for n in shape]
    energy, errors = random.uniform(0, 6, np.prod(shape)), random.uniform(0, 0.3, np.prod(shape))
    energy = np.sort(energy) if is_monotonic else energy
    grid = np.meshgrid(*axes, indexing="ij")
    columns = {name: x.ravel() for name, x in zip(names, grid, strict=True)}
    encoding = one_of(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
    columns[one_of([e for e in ENERGIES if e.isascii() or encoding != "cp1252"])] = energy
    if has_errors := one_of([True, False]):
        columns[one_of(SPREADS)] = errors
    for heading in data.draw(st.lists(st.sampled_from(OTHERS), max_size=3, unique=True)):
        columns[heading] = other_column(heading, energy, random)
    order = data.draw(st.permutations(list(columns)))
    path = write(
        tmp_path_factory.getbasetemp() / "permuted",
        {heading: columns[heading] for heading in order},
        one_of([",", ";", "\t", " ", "   ", ", "]),
        encoding,
        one_of(["", "#", "# "]),
        one_of([slice(None), slice(None, None, -1)]),
    )
    profile, turn = read_profile(path), [names.index(h) for h in order if h in names]
    expected = Profile([axes[a] for a in turn], energy.reshape(shape).transpose(turn))
    assert Profile(profile.axes, profile.values) == expected
    if has_errors:
        np.testing.assert_array_equal(profile.errors, errors.reshape(shape).transpose(turn))
    else:
        assert profile.errors is None


@pytest.mark.parametrize(
    "columns",
    [
        {"err": ERRORS, "PMF (kJ/mol)": F, "z (nm)": X},
        {"dF": ERRORS, "F": F, "z": X},
        {"dG": ERRORS, "G": F, "z": X},
        {"±": ERRORS, "PMF": F, "z": X},
        {"err": ERRORS, "mine": F, "z": X},
        {"err": np.sort(ERRORS), "a": F, "z": X},
        {"err": ERRORS, "FES": F, "z": X, "der_FES_z": np.gradient(F, X)},
        {"err": ERRORS, "F": F, "z": X, "dF_dz": np.gradient(F, X)},
        {"F_err": ERRORS, "F": F, "z": X, "D": 1 + X**2, "D_err": ERRORS[::-1]},
        {"err": ERRORS, "PMF": F, "z": X, "": np.arange(6)},
        {"err": ERRORS, "PMF": F, "z": X, "window": np.arange(6) + 1},
        {"err": ERRORS, "PMF": F, "z": X, "T": np.full(6, 300)},
        {"err": ERRORS, "PMF": F, "z": X, "contacts": F[::-1] + X},
    ],
    ids=",".join,
)
def test_every_order_of_these_columns(columns, tmp_path):
    for order in itertools.permutations(columns):
        permuted = {heading: columns[heading] for heading in order}
        profile = read_profile(write(tmp_path / "pmf.csv", permuted, encoding="cp1252"))
        assert profile == Profile(X, F, names="z"), order
        np.testing.assert_array_equal(profile.errors, next(iter(columns.values())), str(order))


@pytest.mark.parametrize(
    ("columns", "has_errors"),
    [
        ({"z": X, "mine": F, "dF": ERRORS}, True),
        ({"z": X, "W": F, "dG": ERRORS}, True),
        ({"z": X, "N": np.round(900 * np.exp(-F)), "dG": F}, False),
        ({"z": X, "D": 1 + X**2, "dG": F}, False),
        ({"window": np.arange(6), "q": X, "dG": F}, False),
    ],
    ids=range(5),
)
def test_a_difference_is_the_energy_unless_it_is_the_error_of_one(columns, has_errors, tmp_path):
    profile = read_profile(write(tmp_path / "pmf", columns))
    assert Profile(profile.axes, profile.values) == Profile(X, F)
    assert (profile.errors is not None) == has_errors


def test_rows_that_are_sorted_by_energy(tmp_path):
    uneven = X + 0.3 * X**2
    path = write(tmp_path / "pmf", {"F": F, "err": ERRORS, "z": uneven}, rows=np.argsort(F))
    assert read_profile(path) == Profile(uneven, F, names="z")


def test_plumeds_fields_in_any_order(tmp_path):
    columns = {"der_phi": np.gradient(F), "file.free": F, "phi": X, "metad.bias": -F}
    for order in itertools.permutations(columns):
        path = write(tmp_path / "fes", {h: columns[h] for h in order}, " ", mark="#! FIELDS ")
        settings = "\n#! SET min_phi -1\n#! SET max_phi 1.4\n#! SET periodic_phi true\n"
        path.write_text(path.read_text().replace("\n", settings, 1))
        assert read_profile(path) == Profile(X, F, periodic=(-1, 1.4), names="phi")


@pytest.mark.parametrize("title", ["PMF profile", "Energy landscape", "final PMF"])
def test_a_title_is_not_taken_for_headings(title, tmp_path):
    profile = read_profile(
        write(tmp_path / "pmf", dict(zip(title.split(), [X, F], strict=True)), " ", mark="# ")
    )
    assert Profile(profile.axes, profile.values) == Profile(X, F)


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("# PMF vs distance", (X, F, ERRORS)),
        ("# Columns: err PMF z", (ERRORS, F, X)),
        ("# err PMF z\n# T = 300 K", (ERRORS, F, X)),
        ("err PMF z\n--- --- ---", (ERRORS, F, X)),
        ("+/- Prob Free +/- Coor", (ERRORS / 9, np.exp(-F), F, ERRORS, X)),
        ("PMF_lower PMF_upper SD PMF z", (F - ERRORS, F + ERRORS, ERRORS, F, X)),
        ("z  T*S (kJ/mol)  dG (kJ/mol)  err", (X, 9 * F, F, ERRORS)),
    ],
    ids=range(7),
)
def test_headings_among_other_words(head, columns, tmp_path):
    np.savetxt(tmp_path / "pmf", np.transpose(columns), header=head, comments="")
    profile = read_profile(tmp_path / "pmf")
    assert Profile(profile.axes, profile.values) == Profile(X, F)
    np.testing.assert_array_equal(profile.errors, ERRORS)


@pytest.mark.parametrize("head", ["A,B", "V,y", "rmsd,value"])
def test_a_straight_line_under_vague_headings_keeps_its_order(head, tmp_path):
    x = np.arange(6)
    path = write(tmp_path / "pmf", dict(zip(head.split(","), [x, 2 * x + 1], strict=True)))
    assert read_profile(path).values.tolist() == [1, 3, 5, 7, 9, 11]


def test_without_headings_an_even_column_is_the_coordinate(tmp_path):
    for order in [(X, F, ERRORS), (F, ERRORS, X)]:
        np.savetxt(tmp_path / "pmf", np.transpose(order))
        assert read_profile(tmp_path / "pmf") == Profile(X, F)
    np.savetxt(tmp_path / "pmf", np.transpose([ERRORS, F, X]))
    with pytest.raises(fpt.InputError, match="column=0 or column=1"):
        read_profile(tmp_path / "pmf")
    assert read_profile(tmp_path / "pmf", column=1) == Profile(X, F)


def test_two_columns_that_could_be_the_coordinate_bring_a_warning(tmp_path):
    path = write(tmp_path / "pmf", {"low": X - 0.2, "high": X + 0.2, "PMF": F})
    with pytest.warns(fpt.AccuracyWarning, match="'low' is taken.*'high'.*coordinates="):
        read_profile(path)
    assert read_profile(path, coordinates="high") == Profile(X + 0.2, F, names="high")


@pytest.mark.parametrize(
    "columns",
    [
        {"err": ERRORS, "PMF": F},
        {"PMF": F, "std": np.sort(ERRORS)},
        {"z": X, "err": ERRORS},
        {"z": np.r_[X[:3], X[:3]], "PMF": np.sort(F)},
    ],
    ids=",".join,
)
def test_no_column_stands_in_for_one_that_is_lost(columns, tmp_path):
    with pytest.raises(fpt.InputError, match="no column is left|repeats the point") as caught:
        read_profile(write(tmp_path / "pmf", columns))
    assert "column=" not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    ["b,a,D\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n", "b\\a,0,1\n0,1,3\n1,2,4\n"],
    ids=["rows", "matrix"],
)
def test_two_tables_whose_axes_come_in_different_orders(text, tmp_path):
    (path := tmp_path / "diffusion").write_text(text)
    energy = Profile([[0, 1], [0, 1]], np.zeros((2, 2)), names=("a", "b"))
    rest = {"potential": energy, "kT": 1, "start": (0.2, 0.2), "absorbing": "a >= 0.9"}
    with pytest.warns(fpt.AccuracyWarning, match=r"axes \['b', 'a'\].*coordinates"):
        fpt.Problem(diffusion=read_profile(path), **rest)
    problem = fpt.Problem(diffusion=read_profile(path, coordinates=["a", "b"]), **rest)
    assert problem.diffusion.values.tolist() == [[1, 2], [3, 4]]
