"""Files that hold no energy are named for what they are, and the advice for them works."""

import numpy as np
import pytest

import gpu_fpt as fpt
from gpu_fpt import Problem, Profile, read_profile

X = np.linspace(0, 2, 9)
F = np.array([3, 1.2, 0, 0.7, 2.6, 1.9, 0.4, 1.1, 3.4])
P = np.exp(-F) / (0.25 * (np.exp(-F).sum() - np.exp(-F[[0, -1]]).sum() / 2))
BLOCK = np.array([0.4, 1.5, 2.25, 0.1, 3, 0.9, 1.75, 2, 0.6, 0.2, 1.1, 2.8]).reshape(2, 2, 3)
A, B = (x.ravel() for x in np.meshgrid([0, 0.5, 1], [1, 2, 3, 4], indexing="ij"))
FORCES = [A, B, -2 * A * B + 0.3, 0.2 - A**2 - np.sin(B)]


def rows(*columns, head=""):
    return "\n".join([head, *(" ".join(map(str, row)) for row in zip(*columns, strict=True))])


def opendx(values, label, comment=""):
    return (
        f"{comment}object 1 class gridpositions counts 2 2 3\norigin 0 0 0\n"
        "delta 1 0 0\ndelta 0 1 0\ndelta 0 0 1\n"
        "object 3 class array type double rank 0 items 12 data follows\n"
        f'{rows(*values.reshape(4, 3).T)}\nobject "{label}" class field\n'
    )


def cube(title="A made-up grid", first="2 1.0 -2.0 0.5", atoms="8 8.0 0 0 0\n1 1.0 0 0 1.8"):
    values = "\n".join(" ".join(f"{v:.5E}" for v in row) for row in BLOCK.reshape(4, 3))
    steps = "2 0.5 0.0 0.0\n2 0.0 1.0 0.0\n3 0.0 0.0 2.0"
    return "\n".join(filter(None, [title, "second title", first, steps, atoms, values]))


def mcdiff(is_periodic=False, has_errors=False):
    def block(energies):
        table = [
            [i, x - 0.125, x + 0.125, f, 1 + x, *[0.1, 0.2] * has_errors]
            for i, (x, f) in enumerate(zip(X, energies, strict=True))
        ]
        if not is_periodic:
            table[-1] = table[-1][:4] + table[-1][5:6]
        head = "   index  bin-str  bin-end  potential diffusion-coefficient(shifted-by-half-bin)"
        return "\n".join(
            ["===== F D =====", head, *(" ".join(map(str, r)) for r in table), "#Done"]
        )

    log = "----- Settings MC -----\nnmc= 9\n" + "100 -5.5 0.3 0.3\n" * 5000
    radial = "===== final Drad =====\nindex bin-str bin-end diffusion-coefficient-at[i]\n0 0 1 7"
    return "\n".join([log, block(0 * F), "===== v_coeff =====\n0 0.0\n1 0.5", block(F), radial])


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        (tmp_path / "table").write_bytes(text.encode(encoding))
        return read_profile(tmp_path / "table", **options)

    return read_text


@pytest.mark.parametrize(
    ("text", "energy", "evidence"),
    [
        (opendx(np.exp(-BLOCK), "density (ions)"), BLOCK, "labelled 'density"),
        (opendx(np.exp(-BLOCK), "grid", "# occupancy of water\n"), BLOCK, "occupancy"),
        (rows(X, P, head="#! FIELDS s targetdist\n#! SET min_s 0"), F, "targetdist"),
        (rows(X, P, head="#! FIELDS s mine\n#! SET min_s 0"), F, "integrate to 1"),
        (rows(X, P), F, "integrate to 1"),
        (rows(X, P / P.sum(), head="a b"), F, "add up to 1"),
        (rows(X, 7 * P, head="# Histogram of the distance"), F, "Histogram"),
        (rows(X, 7 * P, head="# Histogram data"), F, "Histogram"),
        (rows(7 * P, X, head="frequency z"), F, "frequency"),
        (rows(X, 7 * P, head='@ title "Run 2"\n@ yaxis label "Density (kg m-3)"'), F, "Density"),
    ],
    ids=range(10),
)
def test_a_distribution_is_named_and_the_advice_gives_its_energy(text, energy, evidence, read):
    advice = r"Profile\(p.axes, -kT\*np.log\(p.values\), periodic=p.periodic, names=p.names\)"
    with pytest.warns(fpt.AccuracyWarning, match=f"{evidence}.*a distribution.*{advice}"):
        p = read(text)
    found = Profile(p.axes, -np.log(p.values), periodic=p.periodic, names=p.names).values
    np.testing.assert_allclose(found - found.min(), energy - energy.min(), atol=1e-12)


def test_the_advice_for_a_logarithm_gives_the_energy(read):
    text = rows(X, -F / 2.5, head="z log_prob")
    with pytest.warns(fpt.AccuracyWarning, match="logarithm of a distribution; pass scale=-kT"):
        read(text)
    np.testing.assert_allclose(read(text, scale=-2.5).values, F)


def test_the_advice_for_a_bias_gives_the_energy(read):
    text = rows(X, -0.9 * F, head="#! FIELDS s metad.bias\n#! SET min_s 0")
    with pytest.warns(fpt.AccuracyWarning, match=r"a bias; pass scale=-1, or -g/\(g - 1\)"):
        read(text)
    np.testing.assert_allclose(read(text, scale=-10 / 9).values, F)


@pytest.mark.parametrize(
    "heading",
    ["der_FES_x", "dPMF/dx", "PMF_gradient", "dF_dx", "f (kJ/mol/nm)", "mean_force", "F(pN)"],
)
def test_a_derivative_is_no_energy_whatever_it_is_of(heading, read):
    with pytest.warns(fpt.AccuracyWarning, match="a gradient; integrate"):
        read(rows(X, np.gradient(F, X), head=f"#x {heading}"))
    assert read(rows(X, np.gradient(F, X), F, head=f"#x {heading} FES")) == Profile(X, F, names="x")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (rows(*FORCES, head="Iteration: 4\nThe adaptive force vector follows.\n"), "force field"),
        (rows(X, F, head="Iteration: 4\nThe biasing vector field.\n"), "force field"),
        (rows(*FORCES, head="x y Fx Fy"), "force field"),
        (rows(*FORCES, head="x y F_x F_y"), "force field"),
        (rows(*FORCES, head="x y grad_x grad_y"), "gradient"),
        (rows(X, P, P[::-1], head="z count1 count2"), "distribution"),
        (
            rows(X, P, P[::-1], head='@ title "Umbrella histograms"'),
            "wham's histograms.*profile.xvg",
        ),
        (rows(X, P, P[::-1], head='@ yaxis label "count"'), "distribution"),
        (rows(X, P, F, head='@ xaxis label "Time (ps)"'), "time series"),
        ("Infinity Infinity Infinity\nInfinity 1.5 0.25\n2.5 0 Infinity", "matrix without coord"),
        (rows(F, F[::-1], np.roll(F, 2), np.roll(F, 5)), "matrix without coordinates"),
        (rows(X, P, P[::-1], head="# Probability histograms"), "distribution"),
        (opendx(BLOCK, "field").replace("rank 0", "rank 1 shape 3"), "vectors"),
        (cube(first="-2 0 0 0"), "cube file of orbitals"),
        (cube(first="2 0 0 0 4"), "several values a point"),
    ],
    ids=range(15),
)
def test_what_is_refused_is_named_and_no_column_is_offered(text, message, read):
    with pytest.raises(fpt.InputError, match=message) as caught:
        read(text)
    assert not any(advice in str(caught.value) for advice in ("column=", "allow_gaps", "nolog"))


def test_scattered_points_are_not_taken_for_a_profile(read):
    text = rows(F, P, np.roll(F, 2), head="x y F")
    with pytest.warns(fpt.AccuracyWarning, match="scattered points, bin them"):
        read(text)
    with pytest.raises(fpt.InputError, match="do not form a grid.*bin scattered points"):
        read(text, coordinates=["x", "y"], allow_gaps=True)


def test_the_advice_for_a_bare_matrix_gives_the_surface(read, tmp_path):
    surface = np.array([[np.inf, np.inf, np.inf], [np.inf, 1.5, 0.25], [2.5, 0, np.inf]])
    with pytest.raises(fpt.InputError, match=r"down its side.*numpy.loadtxt"):
        read(rows(*surface.T).replace("inf", "Infinity"))
    expected = Profile([[1, 2, 3], [4, 5, 6]], surface)
    assert Profile(expected.axes, np.loadtxt(tmp_path / "table")) == expected
    assert read(rows([1, 2, 3], *surface.T, head="4 5 6").replace("inf", "Infinity")) == expected


@pytest.mark.parametrize(
    "head",
    [
        "# weighted histogram analysis, with a force constant of 1000",
        "# free energy from the histogram of z",
        "z;Potential of mean force",
        "z;-ln(P)",
        "z;unbiased",
    ],
)
def test_an_energy_brings_no_warning(head, read):
    text = rows(X, F, head="") if "#" in head else rows(X, F).replace(" ", ";")
    np.testing.assert_array_equal(read(head + text).values, F)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        cube(),
        cube().replace("\n", "\r\n").replace(" ", "\t"),
        cube().replace("E+", "D+").replace("E-", "D-"),
        cube("PLUMED CUBE FILE", "1 1.0 -2.0 0.5", "1 0.0 0.0 0.0"),
        cube(first="0 1.0 -2.0 0.5 1", atoms="")
        .replace("\n2 0.", "\n-2 0.")
        .replace("\n3 0", "\n-3 0"),
    ],
    ids=range(5),
)
def test_cube_files(text, encoding, read):
    assert read(text, encoding) == Profile([[1, 1.5], [-2, -1], [0.5, 2.5, 4.5]], BLOCK)


def test_what_is_amiss_with_a_cube_file(read):
    with pytest.warns(fpt.AccuracyWarning, match="Electron density"):
        read(cube("Electron density from the last cycle"))
    with pytest.warns(fpt.AccuracyWarning, match="centres a cube file on zero"):
        read(cube("PLUMED CUBE FILE", "1 -0.5 -1.0 -3.0", "1 0.0 0.0 0.0"))
    for text, message in [
        (cube()[:-12], "cut short"),
        (cube() + " 1.0", "more values"),
        (cube().replace("2 0.0 1.0", "2 0.4 1.0"), "skewed"),
        (cube().replace("\n2 0.", "\n20000 0."), "size limit"),
    ]:
        with pytest.raises(fpt.InputError, match=message):
            read(text)


@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize("is_periodic", [False, True])
def test_the_last_block_of_mcdiff(is_periodic, has_errors, read):
    text, edges = mcdiff(is_periodic, has_errors), slice(None if is_periodic else -1)
    energy, diffusion = read(text), read(text, "utf-16", column="diffusion")
    assert (energy, energy.unit) == (Profile(X, F), "kT")
    assert (diffusion, diffusion.unit) == (Profile(X[edges] + 0.125, 1 + X[edges]), None)
    if has_errors:
        assert (set(energy.errors), set(diffusion.errors)) == ({0.1}, {0.2})
    with pytest.raises(fpt.InputError, match="no block of results"):
        read(text[:2000])


def test_an_energy_and_a_diffusion_coefficient_are_not_taken_for_each_other(read):
    text, rest = rows(X, 1 + X, F, head="z D PMF"), {"kT": 1, "start": 0.5, "absorbing": "z >= 1.5"}
    energy, diffusion = read(text), read(text, column="D")
    with pytest.warns(fpt.AccuracyWarning, match="potential .* 'D', which names a diffusion"):
        Problem(potential=diffusion, **rest)
    with pytest.warns(fpt.AccuracyWarning, match="diffusion .* 'PMF', which names an energy"):
        Problem(diffusion=read(rows(X, 1 + F, head="z PMF")), **rest)
    assert Problem(potential=energy, diffusion=diffusion, **rest).potential == Profile(
        X, F, names="z"
    )
