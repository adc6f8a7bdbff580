import numpy as np
import pytest
from cases import assert_mean

import gpu_fpt as fpt
from gpu_fpt import Langevin, Lattice, Problem


@pytest.mark.slow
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
    options = {"walkers": 5000, "seed": 1, "backend": backend}
    for problem, length, diffusion, precision in [
        (small, 1e-9, 1e-9, "single"),
        (far, 1, 1, "double"),
    ]:
        result = fpt.simulate(problem, kind(length, diffusion), **options)
        assert result.precision == precision
        assert_mean(result, exact * length**2 / diffusion)
    with pytest.raises(fpt.NoAnswerError, match="single precision would spoil"):
        fpt.simulate(far, kind(1, 1), precision="single", **options)


def test_atoms_in_si_units_stay_in_single_precision():
    def times(length, energy, diffusion):
        atoms = fpt.Particles(3, pairs="4*eps*((s/r)**12 - (s/r)**6)", angles="eps*(theta - 1)**2")
        problem = Problem(
            potential=atoms,
            parameters={"eps": 2 * energy, "s": length},
            kT=energy,
            diffusion=diffusion,
            start=0.8 * length * np.eye(3),
            absorbing="distance(0, 1) >= 1.3*s",
        )
        unit = length**2 / diffusion
        result = fpt.simulate(problem, Langevin(2e-4 * unit), walkers=200, seed=1, backend="cpu")
        assert result.precision == "single"
        return result.times / unit

    assert np.median(np.abs(times(3.4e-10, 4.1e-21, 2e-9) / times(1, 1, 1) - 1)) < 1e-4
