"""The loops that many axes compile to, against NumPy's sums over the same terms."""

import itertools

import numpy as np
import pytest
import sympy

from gpu_fpt import Langevin, Particles, Problem, kernel_source, simulate
from gpu_fpt._backends.compilation.printing import function
from gpu_fpt._formulas.opaque import Loop, Loops, entries
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import symbols

# An odd number of axes, over one batch of normal numbers; and particles left over from the groups.
ROD = Problem(
    potential=Particles(
        23,
        pairs="eps*(r**-4 - r**-2)",
        bonds={"5*(r - 1)**2": [(i, i + 1) for i in range(2, 20)]},
        angles="(theta - 2)**2",
    ),
    parameters={"eps": 0.1},
    start=np.random.default_rng(1).normal(scale=0.1, size=(23, 3)) + np.outer(range(23), (1, 0, 0)),
    absorbing="distance(0, 1) >= 1.3",
)
BEADS = Problem(
    potential=Particles(15, dimension=1, bonds="r**2 + r**4"),
    start=np.arange(15.0)[:, None],
    absorbing=" + ".join(f"x{i}**2" for i in range(15)) + " <= 990",
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "printed"),
    [(ROD, ["add_pairs<drift", "add_along<drift"]), (BEADS, ["14, 2, 1>", "+= sum_over<"])],
    ids=["rod", "beads"],
)
def test_loops_agree_with_numpy_walker_by_walker(problem, printed, compiled_backend):
    method = Langevin(0.001)
    assert all(text in kernel_source(problem, method) for text in printed)
    options = {"walkers": 12, "seed": 1, "precision": "double", "max_time": 0.03}
    own, numpy = (
        simulate(problem, method, backend=name, keep_exits=True, **options)
        for name in (compiled_backend, "numpy")
    )
    assert own.unfinished < 12
    np.testing.assert_allclose(own.times, numpy.times, rtol=1e-9)
    np.testing.assert_allclose(own.exits, numpy.exits, atol=1e-9)


@pytest.mark.parametrize(("turn", "shares"), [(0, True), (1, False)])
def test_slopes_are_summed_in_the_output_only_if_none_is_overwritten_early(turn, shares):
    x, (a, b) = symbols("x", 14), symbols("member", 2)
    loop = Loop.over((a - b) ** 4, np.array(list(itertools.pairwise(range(14)))))
    slopes = entries(Loops((loop,), x, slopes=True))
    routine = Routine([x], [sympy.sin(slopes[n - turn]) for n in range(14)])
    assert ("(out);" in function("force", routine, ())) == shares
