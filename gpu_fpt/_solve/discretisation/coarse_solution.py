"""A first, coarse solution in two or three dimensions, which shows what matters and where."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import with_walls_at_poles
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.boxes import count_within
from gpu_fpt._landscape.search.narrow_features import SMALLEST
from gpu_fpt._landscape.search.subdivision import BoxPartition, Kind, search_box
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._numerics.absorbing_chain import NoWayOut
from gpu_fpt._solve.discretisation.assembly import finite_volumes
from gpu_fpt._solve.discretisation.domain import TooLarge, Wandering, enclose, first_box
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._solve.discretisation.mesh import FIRST_REFINEMENT, Mesh
from gpu_fpt._system.system import System
from gpu_fpt._system.tables import unseen_depth

BYTES_A_SITE = 1500
_BYTES_A_NODE = 30  # that is no site
_PILOT_NODES = {1: 20_000, 2: 100_000, 3: 60_000}
_ROUGH_TOLERANCE, _ROUGH_MEMORY, _ROUGH_NODES = 1e-5, 2e9, 150_000  # of `coarse_solution`
_MARGIN = 1 / 16  # of the first box, so that links reach a boundary at its very edge


def check_size(system: System, memory_limit: float, nodes: float, sites: float) -> None:
    if (size := sites * BYTES_A_SITE + (nodes - sites) * _BYTES_A_NODE) > memory_limit:
        raise TooLarge(
            f"a grid of {sites or nodes:.2g} nodes would need about {size / 1e9:.3g} GB, past the "
            f"memory limit of {memory_limit / 1e9:.3g} GB; raise memory_limit"
            + or_use(system, "estimate")
        )


def chain_on(
    mesh: Mesh,
    refinement: int,
    memory_limit: float,
    kept: "Kept | None" = None,
    escape: bool = False,
    anchors: Array | None = None,
) -> Chain:
    system, check = (
        mesh.system,
        partial(check_size, mesh.system, memory_limit, mesh.nodes(refinement)),
    )
    check(0)
    grid = mesh.grid(refinement)
    unresolved, is_rate = mesh.unresolved(grid.axes), mesh.partition.kind == Kind.RATE
    jumps = mesh.partition.broken.any(axis=0)
    rough, sinks = (
        mesh.partition.boxes[own].cover(grid.axes) if own.any() else None
        for own in (unresolved, (unresolved | jumps) & is_rate)
    )
    rule = partial(finite_volumes, whole=system, rough_nodes=rough, sinks=sinks)
    return Chain(
        grid,
        rule,
        system.starts.T,
        escape=escape,
        kept=kept.on(grid) if kept else None,
        anchors=anchors,
        check_size=check,
    )


@dataclass(frozen=True)
class Kept:
    """The nodes of a grid that matter, with a margin."""

    grid: Grid
    nodes: Array

    @classmethod
    def of(cls, chain: Chain, tolerance: float, skipped_bins: int = 0) -> "Kept":
        """`skipped_bins` is how many of a table's bins a cell spans, if that is more than one."""
        importance = chain.importance()
        if skipped_bins:
            points = chain.grid.points(chain.sites)
            importance *= np.exp(
                np.minimum(unseen_depth(chain.grid.system, points, skipped_bins), 300)
            )
        order = np.argsort(importance)
        matters = np.empty(len(order), bool)
        matters[order] = np.cumsum(importance[order]) > tolerance
        return cls(chain.grid, chain.grid.grown(chain.on_grid(matters), 2))

    def on(self, grid: Grid) -> Array:
        return np.asarray(self.nodes[np.ix_(*self.grid.nearest(grid.axes))])

    def box(self) -> Array:
        ends = []
        for axis, nodes in enumerate(self.grid.axes):
            used = nodes[np.moveaxis(self.nodes, axis, 0).reshape(len(nodes), -1).any(axis=1)]
            ends.append(self.grid.system.periods[axis] or (used[0], used[-1]))
        return np.array(ends)

    def meets(self, partition: BoxPartition) -> Array:
        return count_within(self.nodes, *partition.boxes.nodes(self.grid.axes)) > 0


def domain_to_keep(mesh: Mesh, chain: Chain, refinement: int, tolerance: float) -> Kept | None:
    """None if the grid is too coarse to tell. Its links do integrate across a thin layer."""
    if (mesh.unresolved(chain.grid.axes) & ~mesh.sheet).any():
        return None
    if mesh.resolves_tables(refinement):
        return Kept.of(chain, tolerance)
    if mesh.system.equations.blueprint.masks:
        return None
    return Kept.of(chain, tolerance, -(-mesh.stride // refinement))


@dataclass(frozen=True)
class CoarseGrid:
    mesh: Mesh  # of all the ground that was looked at
    chain: Chain
    refinement: int
    beyond: tuple[float, float]


def coarse_grid(system: System, tolerance: float, memory_limit: float) -> CoarseGrid:
    system = with_walls_at_poles(system) if system.dimension == 1 else system
    core = first_box(system)
    meshes: list[Mesh] = []
    margins = (
        np.ptp(core, axis=1, keepdims=True)
        * _MARGIN
        * np.array([[0, 0] if p else [-1, 1] for p in system.periods])
    )
    most = min(_PILOT_NODES[system.dimension], memory_limit / BYTES_A_SITE / 4**system.dimension)
    anchors = None

    def build(box: Array, refinement: int) -> Chain:
        nonlocal anchors
        partition = search_box(system, box + margins, SMALLEST * survey(system).length, core)
        for coarseness in 1.5 ** np.arange(8):
            mesh = Mesh(system, box + margins, core, partition, coarseness)
            if mesh.nodes(FIRST_REFINEMENT) <= max(most, 4000):
                break
        meshes[:] = [mesh]
        chain = chain_on(mesh, refinement, memory_limit, escape=True, anchors=anchors)
        anchors = chain.anchors
        return chain

    # A table's knots are among the base nodes, which are therefore many.
    refinement = 1 if system.profiles and system.dimension == 2 else FIRST_REFINEMENT
    while True:
        try:
            found = enclose(system, partial(build, refinement=refinement), tolerance)
            if not np.array_equal(found.box + margins, meshes[0].box):
                found = found._replace(chain=build(found.box, refinement))
            return CoarseGrid(meshes[0], found.chain, refinement, found.beyond)
        except NoWayOut:  # a coarse grid may close a narrow channel
            refinement *= 2
            if (
                refinement > 4 * max(FIRST_REFINEMENT, meshes[0].stride / 2)
                or meshes[0].nodes(refinement) > 10 * most
            ):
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
        coarse = coarse_grid(system, _ROUGH_TOLERANCE, _ROUGH_MEMORY)
        mesh, chain, refinement = coarse.mesh, coarse.chain, coarse.refinement
        while not mesh.resolves_tables(refinement) and mesh.nodes(2 * refinement) < _ROUGH_NODES:
            refinement *= 2
        if refinement > coarse.refinement:
            chain = chain_on(mesh, refinement, _ROUGH_MEMORY, anchors=chain.anchors)
        importance, (mean, std) = chain.on_grid(chain.importance()), chain.moments()[:2].tolist()
    except Wandering:
        raise
    except NoAnswerError:  # the fault may be the grid's, and not the problem's
        return None
    chain.release()
    return CoarseSolution(mesh.partition, chain, importance, mean, std, coarse.beyond[1] < np.inf)
