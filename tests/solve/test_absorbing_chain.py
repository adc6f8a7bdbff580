"""The solvers of absorbing chains, against a closed form, over low and high barriers."""

import numpy as np
import pytest

from gpu_fpt._numerics.absorbing_chain import AnchoredChain, Generator, TridiagonalSolver, reachable


def slope(count, up):
    """A walker steps down at the rate 1 and up at the rate `up`, and is absorbed past the top.

    Returns the rates down, up and out, and the mean time from the lowest site.
    """
    sites = np.arange(count)
    mean = sum(up ** -(j + 1) for i in range(count) for j in range(i + 1))
    return 1.0 * (sites > 0), up * (sites < count - 1), up * (sites == count - 1), mean


@pytest.mark.parametrize("up", [0.7, 1e-9])
@pytest.mark.parametrize("count", [1, 2, 3, 20])
def test_the_solvers_agree_with_the_closed_form(count, up):
    downs, ups, leak, mean = slope(count, up)
    sites, start, ones = np.arange(count), np.eye(count)[0], np.ones(count)
    neighbours, no_anchors = np.array([sites - 1, sites + 1]), np.zeros(0, int)
    generator = Generator((np.array([downs, ups]), neighbours), leak, no_anchors, None)
    links = np.r_[sites[1:], sites], np.r_[sites[:-1], sites + 1], np.r_[downs[1:], ups + leak]
    anchored = AnchoredChain(links, ones, 1, np.array([0]))
    found = [generator.solve(ones, start[None])[0], generator.occupation(start, ones[None]).sum()]
    found += [anchored.from_anchors[0, -1], anchored.occupation(start).sum()]
    if count > 2:
        tridiagonal = TridiagonalSolver(downs, ups, leak)
        found += [tridiagonal.solve(ones)[0], tridiagonal.occupation(start).sum()]
    np.testing.assert_allclose(found, mean, rtol=1e-9)


def test_links_are_followed_one_way_only():
    reached = reachable(np.array([0, 1, 3]), np.array([1, 2, 1]), np.array([1]), 5)
    assert reached.tolist() == [False, True, True, False, False]
