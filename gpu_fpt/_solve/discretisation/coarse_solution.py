"""Solves the backward equation on a first, coarse grid, which shows what matters and where."""

from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import SMALLEST_FEATURE
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.subdivision import BoxPartition, search_box
from gpu_fpt._numerics.absorbing_chain import NoWayOut
from gpu_fpt._solve.discretisation import domain
from gpu_fpt._solve.discretisation.assembly import BYTES_A_SITE, chain_on
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.grid import GridRegion
from gpu_fpt._solve.discretisation.mesh import FIRST_REFINEMENT, Mesh
from gpu_fpt._solve.error_budget import MOMENTS
from gpu_fpt._system.system import System
from gpu_fpt._system.tables import unseen_depth

_COARSE_NODES = {1: 20_000, 2: 100_000, 3: 60_000}
_ROUGH_TOLERANCE, _ROUGH_MEMORY, _ROUGH_NODES = 1e-5, 2e9, 150_000  # of `coarse_solution`
_MARGIN = 1 / 16  # of the first box, so that links reach a boundary at its very edge


def kept_region(chain: Chain, tolerance: float, skipped_bins: int = 0) -> GridRegion:
    """Returns the nodes on which all but `tolerance` of the mean depends, with a margin.

    `skipped_bins` is how many of a table's bins a cell spans, if that is more than one.
    """
    importance, grid = chain.importance(), chain.grid
    if skipped_bins:
        depth = unseen_depth(grid.system, grid.points(chain.sites), skipped_bins)
        importance *= np.exp(np.minimum(depth, 300))
    order = np.argsort(importance)
    matters = np.empty(len(order), bool)
    matters[order] = np.cumsum(importance[order]) > tolerance
    return GridRegion(grid, grid.grown(chain.on_grid(matters), 2))


def region_to_keep(
    mesh: Mesh, chain: Chain, refinement: int, tolerance: float
) -> GridRegion | None:
    """Returns the region that finer grids must cover, or None if this one is too coarse to tell.

    A thin layer does not make it too coarse, since its links integrate across one.
    """
    if (mesh.unresolved(chain.grid.axes) & ~mesh.sheet).any():
        return None
    if mesh.resolves_tables(refinement):
        return kept_region(chain, tolerance)
    if mesh.system.equations.blueprint.masks:
        return None
    return kept_region(chain, tolerance, -(-mesh.stride // refinement))


def coarse_grid(
    system: System, tolerance: float, memory_limit: float
) -> tuple[Mesh, Chain, int, domain.Beyond]:
    """Finds a domain that holds all but `tolerance` of the mean, and solves on it coarsely.

    A 2-D table starts from the base cells themselves, since its knots make those many.

    Returns:
        The mesh over that domain, the chain on its first grid, that grid's refinement, and what
        lies beyond the domain.
    """
    core, anchors = domain.first_box(system), None
    margins = np.ptp(core, axis=1, keepdims=True) * _MARGIN * domain.outward_directions(system)
    most = min(_COARSE_NODES[system.dimension], memory_limit / BYTES_A_SITE / 4**system.dimension)
    mesh: Mesh

    def build(box: Array) -> Chain:
        nonlocal anchors, mesh
        smallest = SMALLEST_FEATURE * survey(system).length
        partition = search_box(system, box + margins, smallest, core)
        for coarseness in 1.5 ** np.arange(8):
            mesh = Mesh(system, box + margins, core, partition, coarseness)
            if mesh.nodes(FIRST_REFINEMENT) <= max(most, 4000):
                break
        chain = chain_on(mesh, refinement, memory_limit, anchors, escape=True)
        anchors = chain.anchors
        return chain

    refinement = 1 if system.profiles and system.dimension == 2 else FIRST_REFINEMENT
    while True:
        try:
            box, chain, beyond = domain.enclose(system, build, tolerance)
            chain = chain if np.array_equal(box + margins, mesh.box) else build(box)
            return mesh, chain, refinement, beyond
        except NoWayOut:  # a coarse grid may close a narrow channel
            refinement *= 2
            finest = 4 * max(FIRST_REFINEMENT, mesh.stride / 2)
            if refinement > finest or mesh.nodes(refinement) > 10 * most:
                raise


@dataclass(frozen=True)
class CoarseSolution:
    """The backward equation solved on one coarse grid, with no error estimate."""

    partition: BoxPartition  # the narrow features that the search found
    chain: Chain
    importance: Array  # on the grid: the fraction of the mean that depends on each node
    mean: float
    std: float
    has_finite_variance: bool


def coarse_solution(system: System) -> CoarseSolution | None:
    """Solves a problem roughly, to show which places matter. None if no coarse grid can."""
    try:
        mesh, chain, first, beyond = coarse_grid(system, _ROUGH_TOLERANCE, _ROUGH_MEMORY)
        refinement = first
        while not mesh.resolves_tables(refinement) and mesh.nodes(2 * refinement) < _ROUGH_NODES:
            refinement *= 2
        if refinement > first:
            chain = chain_on(mesh, refinement, _ROUGH_MEMORY, chain.anchors)
        importance = chain.on_grid(chain.importance())
        mean, std = chain.moments()[MOMENTS].tolist()
    except domain.Wandering:
        raise
    except NoAnswerError:  # the fault may be the grid's, and not the problem's
        return None
    chain.release()
    has_variance = beyond.second_moment < np.inf
    return CoarseSolution(mesh.partition, chain, importance, mean, std, has_variance)
