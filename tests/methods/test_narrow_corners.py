"""A lattice moves a start out of a narrow corner only while that hardly changes the mean."""

import numpy as np
import pytest

from gpu_fpt import InputError, Lattice, Problem, simulate
from gpu_fpt._methods.wall_starts import starts_for_hops

WEDGE = Problem(start=(0, 0), reflecting="y <= 0.3*x or y >= 0.35*x", absorbing="x**2 + y**2 >= 1")


@pytest.mark.parametrize("killing", [None, 1])
def test_a_start_is_not_moved_half_way_to_the_target(killing):
    with pytest.raises(InputError, match="no way out.*smaller spacing"):
        simulate(WEDGE.replace(killing=killing), Lattice(0.02), walkers=10, backend="numpy")


def test_a_smaller_spacing_makes_the_move_harmless():
    """The mean from a radius r is (1 - r²) / 4."""
    start = starts_for_hops(WEDGE._system, np.full(2, 0.001))[0]
    assert 0 < start @ start < 0.003
