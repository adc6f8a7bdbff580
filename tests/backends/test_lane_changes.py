"""A lane of the CPU takes its next walker by a short way, unless exits are wanted."""

import numpy as np
import pytest
from cases import HARMONIC, SQUARE

from gpu_fpt import Langevin, Lattice, simulate


@pytest.mark.parametrize(
    ("problem", "method", "max_time"),
    [(SQUARE, Lattice(0.25), 0.1), (HARMONIC, Langevin(0.5), 6.2)],
    ids=["one phase", "two phases"],
)
def test_both_ways_give_the_walkers_of_numpy(problem, method, max_time):
    options = {"walkers": 40_001, "first_walker": 2**32 - 1000, "seed": 1, "max_time": max_time}
    options |= {"precision": "double", "threads": 1}
    short, long, numpy = (
        simulate(problem, method, backend=backend, keep_exits=exits, **options)
        for backend, exits in [("cpu", False), ("cpu", True), ("numpy", False)]
    )
    assert 0 < short.unfinished < 40_001
    np.testing.assert_array_equal(short.times, long.times)
    np.testing.assert_allclose(short.times, numpy.times, rtol=1e-9)
    assert short.steps == long.steps == numpy.steps
