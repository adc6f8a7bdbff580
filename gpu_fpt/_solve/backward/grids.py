"""Rebuilds the grids of a finished solution, for the results that are computed later."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from gpu_fpt._checks import Array
from gpu_fpt._numerics.absorbing_chain import NoWayOut
from gpu_fpt._solve.discretisation.assembly import BYTES_A_SITE, chain_on
from gpu_fpt._solve.discretisation.domain import TooLarge
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.grid import GridRegion
from gpu_fpt._solve.discretisation.mesh import Mesh
from gpu_fpt._system.system import System

WHOLE_UP_TO = 8000  # nodes, below which leaving some out saves nothing
_MOST_WHOLE_NODES = 480_000
_INTERPOLATION_SITES = 40_000  # a grid is refined up to this, since interpolation adds an error


def refinements_from(system: System, first: int) -> Iterator[int]:
    """Yields the refinement of each grid in turn, doubling from `first`.

    In 3-D a doubling costs eight times as much, so there is a grid between each two, unless that
    would miss a table's knots.
    """
    while True:
        yield first
        if system.dimension == 3 and not system.profiles:
            yield first * 3 // 2
        first *= 2


@dataclass(frozen=True)
class Grids:
    """Holds a mesh and its options. Its methods yield each grid as its spacing and its chain."""

    mesh: Mesh
    kept: GridRegion | None
    anchors: Array
    memory_limit: float
    used: list[int]  # the refinements that gave the mean
    sites: int  # on the last of them

    def _chains(
        self, mesh: Mesh, refinements: Iterable[int], whole_up_to: float = WHOLE_UP_TO
    ) -> Iterator[tuple[float, Chain]]:
        for refinement in refinements:
            kept = self.kept if mesh.nodes(refinement) > whole_up_to else None
            with contextlib.suppress(NoWayOut):  # a coarse grid may close a narrow channel
                chain = chain_on(mesh, refinement, self.memory_limit, self.anchors, kept)
                yield 1 / refinement, chain

    def last_two(self) -> Iterator[tuple[float, Chain]]:
        """Yields the two finest grids that gave the mean."""
        return self._chains(self.mesh, self.used[-2:])

    def for_distribution(self) -> Iterator[tuple[float, Chain]]:
        """Yields ever finer grids that resolve the first arrivals, while they fit in memory."""
        mesh = self.mesh.focused_on_starts()
        with contextlib.suppress(TooLarge):
            yield from self._chains(mesh, refinements_from(mesh.system, self.used[0]))

    def for_interpolation(self) -> Iterator[tuple[float, Chain]]:
        """Yields two grids a doubling apart, of which the second is at least the last one used."""
        most = min(_INTERPOLATION_SITES, self.memory_limit / BYTES_A_SITE / 4)
        finest, growth = self.used[-1], 2**self.mesh.system.dimension
        sites = self.sites * growth
        while sites <= most:
            finest, sites = 2 * finest, sites * growth
        return self._chains(self.mesh, [finest // 2, finest], 0)

    def whole(self) -> Chain:
        """Builds the chain with no nodes left out, on the finest grid that is then affordable."""
        most, refinement = min(self.memory_limit / BYTES_A_SITE, _MOST_WHOLE_NODES), self.used[-1]
        while refinement > 2 and self.mesh.nodes(refinement) > most:
            refinement //= 2
        return chain_on(self.mesh, refinement, self.memory_limit, self.anchors)
