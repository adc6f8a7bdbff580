"""A long routine gives the same digits on a few points, where it runs in batches, as on many."""

import numpy as np
import pytest
import sympy

import gpu_fpt as fpt
from gpu_fpt._formulas.evaluator import Evaluator, _schedule
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Most, Where, constant, symbols

X, K = symbols("x", 60), constant("k")
ROUTINE = Routine(
    [X],
    [
        Where(a, K * sympy.exp(-(b**2)), Most(a, b) / K) + 1 / sympy.sqrt(a**2 + 3)
        for a, b in zip(X, X[::-1], strict=True)
    ]
    + [K, X[3], 2],
)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [1.7, 1e-34])  # the second is past the margin of the range
def test_a_long_formula(dtype, k):
    assert _schedule(ROUTINE).batches.suits(5) and not _schedule(ROUTINE).batches.suits(200)
    x = np.random.default_rng(0).normal(size=(60, 200)).astype(dtype)
    evaluate = Evaluator(ROUTINE, {K: k}, dtype)
    with np.errstate(all="ignore"):
        for run in (evaluate, evaluate.with_margin):
            np.testing.assert_array_equal(run(x[:, :5]), run(x)[:, :5], strict=True)


def test_the_force_on_a_chain():
    x = np.random.default_rng(0).normal(size=(90, 200))
    beads = fpt.Particles(90, dimension=1, bonds="r**2/2")
    system = fpt.Problem(potential=beads, start=x[:, :1], absorbing="x0 >= 9", kT=2)._system
    assert _schedule(system.equations.standard("force_over_kT")).batches
    few = system.force_over_kT(x[:, :5])
    np.testing.assert_array_equal(few, system.force_over_kT(x)[:, :5])
    exact = np.diff(np.diff(x, axis=0), axis=0, prepend=0, append=0) / 2
    np.testing.assert_allclose(few, exact[:, :5], atol=1e-14)
