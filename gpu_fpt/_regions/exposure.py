"""Where a surface really bounds a region, and where another part of the region covers it."""

from collections.abc import Collection, Sequence

from gpu_fpt._formulas.parsing import Below, Condition, Either
from gpu_fpt._formulas.symbolic import Expr, Most
from gpu_fpt._regions.geometry import Geometry, leaves


def distance_to_exposed(
    geometry: Geometry, region: Condition, surfaces: Collection[int], distances: Sequence[Expr]
) -> Expr:
    """Returns a lower bound on the distance to where all these surfaces bound the region.

    In "a and (b or c)", b bounds the region only where c is false. `distances` are the signed
    distances to the geometry's surfaces, and the result may be negative.
    """
    covers = _covers(geometry, region, set(surfaces), distances)
    return Most.of([geometry.combined(region, distances), *covers])


def _covers(
    geometry: Geometry, region: Condition, surfaces: set[int], distances: Sequence[Expr]
) -> list[Expr]:
    """Returns how deep a point lies in each alternative that would cover one of the surfaces."""
    if isinstance(region, Below):
        return []
    held = [surfaces & {leaf.level for leaf in leaves(part)} for part in region.parts]
    pairs = list(zip(region.parts, held, strict=True))
    covers = []
    if isinstance(region, Either) and any(held):
        covers = [-geometry.combined(part, distances) for part, own in pairs if not own]
    if sum(map(len, held)) == len(set().union(*held)):  # or a surface may show in either place
        for part, own in pairs:
            covers += _covers(geometry, part, own, distances)
    return covers
