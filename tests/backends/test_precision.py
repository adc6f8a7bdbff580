import pytest
from cases import assert_mean

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem


@pytest.mark.parametrize(
    "kind",
    [lambda length, D: Langevin(0.008 * length**2 / D), lambda length, D: Lattice(0.06 * length)],
    ids=["heun", "lattice"],
)
def test_auto_precision_is_right_in_si_units_and_far_from_the_origin(kind, backend):
    exact = fpt.solve(Problem(potential="x**6", start=0, absorbing="abs(x) >= 1")).mfpt
    parameters = {"a": 1e-9, "U0": 4.1e-21}
    small = Problem(
        potential="U0*(x/a)**6",
        kT=4.1e-21,
        diffusion=1e-9,
        start=0,
        absorbing="abs(x) >= a",
        parameters=parameters,
    )
    far = Problem(potential="(x - 1e6)**6", start=1e6, absorbing="abs(x - 1e6) >= 1")
    for problem, length, diffusion in [(small, 1e-9, 1e-9), (far, 1, 1)]:
        options = {"walkers": 5000, "seed": 1, "backend": backend}
        result = fpt.simulate(problem, kind(length, diffusion), **options)
        assert result.precision == "double"
        assert_mean(result, exact * length**2 / diffusion)
        with pytest.raises(fpt.NoAnswerError, match="single precision would spoil"):
            fpt.simulate(problem, kind(length, diffusion), precision="single", **options)
