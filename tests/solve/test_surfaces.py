"""High barriers, measured surfaces, and the spread that a table's errors imply."""

import numpy as np
import pytest

from gpu_fpt import Problem, Profile, solve

ALONG, ACROSS = "(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)"


def mean_in_1d(height, target=1):
    well = f"{height}*(x**2 - 1)**2"
    return solve(Problem(potential=well, start=-1, absorbing=f"x >= {target}")).mfpt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("height", "fields", "start", "along"),
    [
        (290, {"potential": "290*(x**2 - 1)**2 + y**2"}, (-1, 0), "x"),
        (290, {"potential": f"290*({ALONG}**2 - 1)**2 + 900*{ACROSS}**2"}, (-0.8, -0.6), ALONG),
        (100, {"force": ["-400*x*(x**2 - 1)", "-y"]}, (-1, 0), "x"),
        (290, {"potential": "290*(x**2 - 1)**2 + 300*(y**2 + z**2)"}, (-1, 0, 0), "x"),
        (30, {"force": ["-120*x*(x**2 - 1)", "-60*y - 20*z", "-60*z + 20*y"]}, (-1, 0, 0), "x"),
    ],
    ids=["plain", "slanted channel", "force", "3-D", "3-D with a vortex"],
)
def test_high_barriers(height, fields, start, along):
    solution = solve(Problem(start=start, absorbing=f"{along} >= 1", **fields), rtol=0.02)
    assert abs(solution.mfpt - mean_in_1d(height)) <= solution.error


def test_a_high_barrier_in_a_table():
    x, y = np.linspace(-1.6, 1.6, 81), np.linspace(-1, 1, 15)
    well, way = 280 * (x**2 - 1) ** 2, {"kT": 1, "absorbing": "x >= 1"}
    surface = Profile([x, y], np.repeat(well[:, None], 15, axis=1))
    solution = solve(Problem(potential=surface, start=(-1, 0), **way))
    exact = solve(Problem(potential=Profile(x, well), start=-1, **way)).mfpt
    assert abs(solution.mfpt - exact) <= solution.error <= 0.01 * exact


def test_a_slanted_channel_in_a_table():
    x = np.linspace(-1.6, 1.6, 161)
    s, t = np.add.outer(0.8 * x, 0.6 * x), np.add.outer(-0.6 * x, 0.8 * x)
    surface = Profile([x, x], 50 * (s**2 - 1) ** 2 + 50 * t**2)
    solution = solve(
        Problem(potential=surface, kT=1, start=(-0.8, -0.6), absorbing=f"{ALONG} >= 1")
    )
    assert solution.mfpt == pytest.approx(mean_in_1d(50), rel=2e-3)


def test_a_small_table_keeps_four_digits():
    x, y = np.linspace(-2, 2, 21), np.linspace(-1, 1, 15)
    well, way = 4 * (x**2 - 1) ** 2, {"kT": 1, "absorbing": "x >= 1"}
    solution = solve(
        Problem(potential=Profile([x, y], np.add.outer(well, 3 * y**2)), start=(-1, 0), **way)
    )
    exact = solve(Problem(potential=Profile(x, well), start=-1, **way)).mfpt
    assert abs(solution.mfpt - exact) <= solution.error <= 1e-4 * exact


@pytest.mark.slow
def test_a_table_of_64_cubed():
    x = np.linspace(-1.6, 1.6, 64)
    points = np.meshgrid(x, x, x, indexing="ij")
    s, t, v = np.tensordot(np.array([[2, 2, 1], [1, -2, 2], [2, -1, -2]]) / 3, points, 1)
    table = Profile([x, x, x], 10 * (s**2 - 1) ** 2 + 15 * (t**2 + v**2))
    way = {"start": (-2 / 3, -2 / 3, -1 / 3), "absorbing": "(2*x + 2*y + z)/3 >= 0.8"}
    solution = solve(Problem(potential=table, kT=1, **way))
    assert abs(solution.mfpt - mean_in_1d(10, 0.8)) <= solution.error <= 0.03 * solution.mfpt


@pytest.mark.slow
def test_a_pit_between_the_nodes_of_the_first_grids_is_kept():
    x = np.linspace(0, 4, 201)
    slope = np.repeat(8 * np.minimum(np.abs(x - 0.5), 2.5)[:, None], 201, axis=1)
    pit = 26 * np.exp(-np.add.outer((x - 3.54) ** 2, (x - 2.04) ** 2) / 0.05**2)
    across = [(0.5, y) for y in np.arange(0.25, 4, 0.5)]
    way = {"kT": 1, "start": across, "absorbing": "x <= 0.1"}
    problems = [Problem(potential=Profile([x, x], u), **way) for u in (slope - pit, slope)]
    with_pit, without = (solve(problem, rtol=0.02) for problem in problems)
    # With starts all across, the mean gains the pit's weight times the resistance before them.
    near = np.mgrid[3.3:3.8:0.001, 1.8:2.3:0.001].reshape(2, -1)
    energy = problems[0]._system.energy
    weight = np.exp(energy(np.array([[0.5], [2]])) - energy(near)).sum() * 0.001**2 / 4
    assert with_pit.mfpt - without.mfpt == pytest.approx(weight * np.expm1(3.2) / 8, rel=0.01)


def by_differences(build, values, errors):
    """The effect on the mean of moving each bin by its error."""
    effects = []
    for index in np.ndindex(values.shape):
        shift = np.zeros(values.shape)
        shift[index] = 0.01 * errors[index]
        effects.append(50 * (solve(build(values + shift)).mfpt - solve(build(values - shift)).mfpt))
    return np.linalg.norm(effects), np.abs(effects).sum()


@pytest.mark.slow
@pytest.mark.parametrize("field", ["potential", "diffusion", "mirrored", "periodic"])
def test_the_spread_that_errors_imply(field):
    x = np.linspace(0, 2, 21)
    values, errors = 3 + 2 * np.cos(3 * x) + (field == "diffusion"), 0.1 + 0.1 * x

    def build(values, errors=None):
        table = Profile(x, values, errors=errors, periodic=field == "periodic")
        table = table.mirrored() if field == "mirrored" else table
        fields = (
            {"diffusion": table, "potential": "x**2"}
            if field == "diffusion"
            else {"potential": table}
        )
        return Problem(
            kT=0.8, start=-1 if field == "mirrored" else 0.3, absorbing="1.7 <= x <= 1.9", **fields
        )

    solution = solve(build(values, errors))
    found = solution.profile_error, solution.profile_error_bound
    assert found == pytest.approx(by_differences(build, values, errors), rel=0.05)
    assert "independently" in repr(solution) and solve(build(values)).profile_error is None


@pytest.mark.parametrize("height", [3, 60])
def test_the_spread_on_a_surface(height):
    x, y = np.linspace(-1.5, 1.5, 61), np.linspace(0, 1, 11)
    well, errors = height * (x**2 - 1) ** 2, 0.2 + 0.1 * x
    way = {"kT": 1, "absorbing": "x >= 1"}
    profile = solve(Problem(potential=Profile(x, well, errors=errors), start=-1, **way))
    well, errors = (np.repeat(a[:, None], 11, axis=1) for a in (well, errors))
    plane = solve(Problem(potential=Profile([x, y], well, errors=errors), start=(-1, 0.5), **way))
    # Each bin of the 1-D table is now nine whole ones and two halves.
    assert plane.profile_error == pytest.approx(profile.profile_error * 9.5**0.5 / 10, rel=0.05)
    assert plane.profile_error_bound == pytest.approx(profile.profile_error_bound, rel=0.05)
