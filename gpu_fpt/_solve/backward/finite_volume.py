"""`solve` in two and three dimensions, or with reactions: finite volumes on ever finer grids."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.subdivision import Kind, State
from gpu_fpt._model.capabilities import REACTIONS, Feature, declare
from gpu_fpt._numerics.absorbing_chain import NoWayOut
from gpu_fpt._numerics.sparse_solver import RoundingError
from gpu_fpt._solve.backward.grid_extrapolation import (
    Convergence,
    extrapolate,
    extrapolate_doublings,
)
from gpu_fpt._solve.discretisation.coarse_solution import (
    BYTES_A_SITE,
    CoarseGrid,
    Kept,
    chain_on,
    coarse_grid,
    domain_to_keep,
)
from gpu_fpt._solve.discretisation.domain import TooLarge
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.mesh import Mesh
from gpu_fpt._solve.discretisation.sinks import SAMPLES
from gpu_fpt._solve.forward.distribution.grid_details import GridDetails
from gpu_fpt._solve.sensitivity import has_errors, table_spread
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer, Goal
from gpu_fpt._system.equations import KINKS
from gpu_fpt._system.system import System

FINITE_VOLUMES = declare(
    "solve",
    [
        Feature.SEVERAL_AXES,
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.JUMP,
        Feature.VARYING_DIFFUSION,
        Feature.UNEVEN_DIFFUSION,
        Feature.WALLS,
        Feature.PERIODIC,
        Feature.GENERAL_TARGET,
        *REACTIONS,
    ],
)
_LEFT_OUT = 1 / 100  # of the tolerance: what the ground that is left out may add
_ROUNDING = np.array([1e-9, 1e-7])  # of the mean and of the standard deviation
_THIN_LAYERS = 1e-4  # what integrating a link across a layer leaves, whatever the grid
_CHEAP_SITES = 120_000  # about a second's work
_SAMPLED = 30  # a sink this many times thinner than the cells is met by many of their samples
_POOR = 0.1  # with a larger error, any grid that fits is worth its time
_WHOLE_UP_TO = 8000  # sites, below which leaving ground out saves nothing


class _GridLevel(NamedTuple):
    refinement: int
    values: Array
    from_slopes: float  # the standard deviation, found another way
    hidden: Array  # how far conduction along unresolved layers would move the values
    thin: bool  # some layer is thinner than the cells


def _refinements(mesh: Mesh, first: int) -> Iterator[int]:
    """In 3-D, doubling costs eight times as much, so there are grids between, unless that would
    miss a table's knots."""
    while True:
        yield first
        if mesh.system.dimension == 3 and not mesh.system.profiles:
            yield first * 3 // 2
        first *= 2


def _trimmed(coarse: CoarseGrid, tolerance: float) -> tuple[Mesh, Kept | None]:
    """Without the features and the far ground that do not matter."""
    mesh = coarse.mesh
    if (kept := domain_to_keep(mesh, coarse.chain, coarse.refinement, tolerance)) is None:
        return mesh, None
    own, margins = kept.box(), np.ptp(mesh.core, axis=1) / 16
    low = np.maximum(np.minimum(own[:, 0], mesh.core[:, 0] - margins), mesh.box[:, 0])
    high = np.minimum(np.maximum(own[:, 1], mesh.core[:, 1] + margins), mesh.box[:, 1])
    partition = mesh.partition[kept.meets(mesh.partition)]
    return Mesh(mesh.system, np.array([low, high]).T, mesh.core, partition, mesh.coarseness), kept


def _convergence(mesh: Mesh, levels: list[_GridLevel]) -> Convergence:
    system, geometry = mesh.system, mesh.system.geometry
    if any(level.thin for level in levels[-3:]):
        return Convergence.ERRATIC
    # Where a target takes most of what crosses a cell, a cut cell places it only to first order.
    if system.equations.reactivity and geometry.has_slanted_walls:
        cell = np.ptp(mesh.core, axis=1).max() / 8 / levels[-2].refinement
        if system.reactivities.max() * cell > survey(system).diffusion_range[0]:
            return Convergence.ERRATIC
    if geometry.has_slanted_walls and any(map(geometry.sticks_out, geometry.targets)):
        return Convergence.EDGED
    uneven = geometry.has_slanted_walls or geometry.has_corners or system.equations.may_kink
    uneven |= any(rate.has(*KINKS) for rate in system.equations.rates)
    skips_knots = bool(system.profiles) and levels[-3].refinement < max(mesh.stride, 2)
    return Convergence.UNEVEN if uneven or skips_knots else Convergence.SMOOTH


def _limit(mesh: Mesh, levels: list[_GridLevel]) -> tuple[Array, Array]:
    kind, refinements = _convergence(mesh, levels), [level.refinement for level in levels]
    values, errors = extrapolate(refinements, [level.values for level in levels], kind)
    if kind is Convergence.SMOOTH and {r // 2 for r in refinements[-2:]} <= set(refinements[:-2]):
        wider, own = extrapolate_doublings(refinements, [level.values for level in levels])
        values, errors = np.where(own < errors, wider, values), np.minimum(own, errors)
    if values[1] < values[0] / 2:
        other = extrapolate(refinements, [np.array([level.from_slopes]) for level in levels], kind)
        if other[1][0] < errors[1]:
            values[1], errors[1] = other[0][0], other[1][0]
    if kind is not Convergence.SMOOTH and len(levels) > 3:  # three grids may agree by chance
        earlier = extrapolate(refinements[:-1], [level.values for level in levels[:-1]], kind)[1]
        gain = (refinements[-1] / refinements[-2]) ** 2
        errors = np.maximum(errors, np.minimum(earlier, 20 * errors) / gain)
    if kind is Convergence.ERRATIC:
        errors = np.maximum(errors, _THIN_LAYERS * np.r_[values[:2], values[2:] * (1 - values[2:])])
    # The trial conduction also shorts a strip one cell wide, which falls away at first order.
    before, last = levels[-2:]
    ratio = last.refinement / before.refinement
    lasting = np.abs(ratio * last.hidden - before.hidden) / (ratio - 1)
    return values, errors + 1.5 * np.minimum(lasting, np.abs(last.hidden))


def _steps_in_a_rate(mesh: Mesh) -> Array:
    """Boxes where a rate jumps, if samples show that: they would miss a strip that is too thin."""
    system, partition = mesh.system, mesh.partition
    jumps = (partition.kind == Kind.RATE) & partition.broken.any(axis=0)
    if jumps.any():
        boxes = partition.boxes[jumps]
        shifts = boxes.sides.swapaxes(0, 1)
        changes = [
            system.rates(boxes.centres + s) - system.rates(boxes.centres - s) for s in shifts
        ]
        jumps &= np.any(changes, axis=(0, 1)).mean() > 0.5
    return np.asarray(jumps)


def _sampled_share(mesh: Mesh, chain: Chain) -> float:
    """Of the events, those that hang on where a jump in their rate falls between two samples."""
    jumps = (mesh.partition.kind == Kind.RATE) & mesh.partition.broken.any(axis=0)
    if not jumps.any():
        return 0.0
    events = chain.occupation * mesh.system.rates(chain.grid.points(chain.sites)).sum(axis=0)
    is_near = mesh.partition.boxes[jumps].cover(chain.grid.axes).ravel()[chain.sites]
    return float(2 * np.nansum(events[is_near]) / (np.nansum(events) + 1e-300) / SAMPLES)


def _unresolved(mesh: Mesh, chain: Chain, refinement: int, rtol: float) -> str | None:
    """A feature that matters, and that the finest grid does not resolve."""
    system, partition, axes = mesh.system, mesh.partition, chain.grid.axes
    if not mesh.resolves_tables(refinement):
        return f"the table, whose bins are {system.bin_width:.2g} wide"
    integrated = mesh.sheet & (partition.kind < Kind.RATE) & (system.dimension == 2)
    integrated |= _steps_in_a_rate(mesh)
    integrated |= mesh.sheet & (partition.kind == Kind.RATE) & ~mesh.unresolved(axes, _SAMPLED)
    flat = (partition.state == State.SMALLEST) & (
        (partition.size < partition.boxes.widths).sum(axis=0) <= 1
    )
    missed = mesh.unresolved(axes) & ~integrated & ~flat
    if missed.any():
        missed &= Kept.of(chain, rtol * _LEFT_OUT).meets(partition)
    # What is narrower than the search went may hold far more than the nodes beside it show.
    spots = np.flatnonzero(
        (partition.state == State.SMALLEST) & ~flat & (partition.kind == Kind.ENERGY)
    )
    if spots.size:
        nodes = chain.grid.nearest(list(partition.boxes.centres[:, spots]))
        points = np.array([axis[index] for axis, index in zip(axes, nodes, strict=True)])
        has_potential = system.equations.potential is not None
        depth = system.energy(points) - partition.lowest[spots] if has_potential else 0 * spots
        shares = chain.on_grid(chain.occupation)[nodes] / chain.mfpt
        missed[spots] |= shares * np.exp(np.where(depth < 600, depth, 5)) > rtol / 10
    return partition[missed].describe(system) if missed.any() else None


def _whole_grid(mesh: Mesh, refinement: int, memory_limit: float, anchors: Array) -> Chain:
    """With no ground left out, on the finest grid that is then within reach."""
    while refinement > 2 and mesh.nodes(refinement) > min(
        memory_limit / BYTES_A_SITE, 4 * _CHEAP_SITES
    ):
        refinement //= 2
    return chain_on(mesh, refinement, memory_limit, anchors=anchors)


def _grids(
    memory_limit: float, kept: Kept | None, anchors: Array, mesh: Mesh, refinements: Iterable[int]
) -> Iterator[tuple[float, Chain]]:
    for refinement in refinements:
        own = kept if mesh.nodes(refinement) > _WHOLE_UP_TO else None
        with contextlib.suppress(NoWayOut):  # a coarse grid may close a narrow channel
            yield 1 / refinement, chain_on(mesh, refinement, memory_limit, own, anchors=anchors)


def _measure(mesh: Mesh, chain: Chain, refinement: int) -> _GridLevel:
    values = chain.moments()
    thin = bool((mesh.unresolved(chain.grid.axes) & mesh.sheet).any())
    hidden = chain.moments_with_hidden_conduction() - values if thin else 0 * values
    narrow = values[1] < 2 * values[0] and not chain.anchors.size
    return _GridLevel(
        refinement, values, chain.spread_from_slopes() if narrow else 0.0, hidden, thin
    )


class _Refiner:
    """Holds the finest grid so far, and the levels that led to it."""

    def __init__(self, system: System, goal: Goal, memory_limit: float) -> None:
        self.goal, self.memory_limit = goal, memory_limit
        self.tolerance = goal.rtol * _LEFT_OUT
        coarse = coarse_grid(system, self.tolerance, memory_limit)
        self.mesh, self.kept = _trimmed(coarse, self.tolerance)
        self.chain, self.anchors, self.beyond = (
            coarse.chain,
            coarse.chain.anchors,
            coarse.beyond,
        )
        self.chain.release()
        self.first, self.is_whole = coarse.refinement, True
        self.levels: list[_GridLevel] = []

    def sites(self, refinement: int) -> float:
        if not self.levels:
            return self.mesh.nodes(refinement)
        growth = (refinement / self.levels[-1].refinement) ** self.mesh.system.dimension
        return len(self.chain.sites) * growth

    def add(self, refinement: int) -> None:
        mesh = self.mesh
        if self.levels:
            if self.sites(refinement) > _WHOLE_UP_TO:
                last = self.levels[-1].refinement
                self.kept = domain_to_keep(mesh, self.chain, last, self.tolerance) or self.kept
            self.chain.release()
        kept = self.kept if mesh.nodes(refinement) > _WHOLE_UP_TO else None
        chain = chain_on(mesh, refinement, self.memory_limit, kept, anchors=self.anchors)
        self.levels.append(_measure(mesh, chain, refinement))
        self.chain, self.anchors, self.is_whole = chain, chain.anchors, kept is None

    def focus(self) -> None:
        """Begins again, on grids that are finer where the passage is decided."""
        shares = self.chain.on_grid(np.abs(self.chain.resistance_shares()).sum(axis=0))
        last = self.levels[-1].refinement
        self.kept = domain_to_keep(self.mesh, self.chain, last, self.tolerance) or self.kept
        self.mesh, self.levels = self.mesh.focused(shares, last), []
        self.chain.release()

    def answer(self) -> Answer:
        mesh, chain, finest = self.mesh, self.chain, self.levels[-1].refinement
        values, errors = _limit(mesh, self.levels)
        left_out = np.array(self.beyond) + _ROUNDING + self.tolerance * (not self.is_whole)
        errors[:2] += values[:2] * left_out
        errors += np.abs(values) * _sampled_share(mesh, chain)
        if len(mesh.system.target_names) > 1:
            errors[2:] += left_out[0] * np.clip(values[2:], self.tolerance, 1)
        kind = _convergence(mesh, self.levels)
        narrow = mesh.partition.finest < np.ptp(mesh.core, axis=1).min() / 100
        shape = " × ".join(map(str, chain.grid.shape))
        whole = partial(_whole_grid, mesh, finest, self.memory_limit, self.anchors)
        grids = partial(_grids, self.memory_limit, self.kept, self.anchors)
        last = [level.refinement for level in self.levels[-2:]]

        def finer() -> Iterator[tuple[float, Chain]]:
            with contextlib.suppress(TooLarge):
                yield from grids(mesh.about_the_starts(), _refinements(mesh, first))

        first = self.levels[0].refinement
        return Answer(
            values,
            errors,
            how=f"finite volumes on {len(chain.sites):,} of {shape} nodes",
            field=chain.field if self.is_whole else lambda: whole().field(),
            details=GridDetails(
                finer,
                partial(grids, mesh, last),
                whole,
                values[0],
                values[1],
                kind is Convergence.SMOOTH and not mesh.system.profiles,
            ),
            no_spread=INFINITE_VARIANCE if self.beyond[1] == np.inf else None,
            table_spread=table_spread(chain)
            if has_errors(mesh.system) and not mesh.system.equations.reacts
            else None,
            narrowest=mesh.partition[narrow].describe(mesh.system) if narrow.any() else None,
            unresolved=_unresolved(mesh, chain, finest, self.goal.rtol),
            irregular=bool(mesh.system.profiles) or kind is not Convergence.SMOOTH,
        )

    def is_worth(self, answer: Answer, refinement: int) -> bool:
        """Whether to go on to a finer grid."""
        sites, goal = self.sites(refinement), self.goal
        if answer.unresolved:
            tables = self.mesh.resolves_tables(self.levels[-1].refinement)
            return sites <= 4 * _CHEAP_SITES or not tables
        if goal.excess(answer.values, answer.errors) <= 1:
            return False
        excess = goal.excess(answer.values, answer.errors, answer.irregular)
        if excess <= 1:
            work = sites + self.mesh.nodes(refinement) / 8
            return work <= _CHEAP_SITES / (3 if self.mesh.system.profiles else 1)
        if answer.errors[0] > _POOR * answer.values[0]:
            return True
        # Even at third order, the grids that fit in memory may fall short.
        room = self.memory_limit / BYTES_A_SITE / len(self.chain.sites)
        return sites <= 4 * _CHEAP_SITES or excess <= room ** (3 / self.mesh.system.dimension)


def _refine(refiner: _Refiner, report: Callable[[str], None], may_focus: bool) -> Answer:
    answer = None
    for refinement in _refinements(refiner.mesh, refiner.first):
        if answer and not refiner.is_worth(answer, refinement):
            break
        is_short = answer and refiner.goal.excess(answer.values, answer.errors, True) > 1
        if (
            may_focus
            and answer
            and is_short
            and not answer.unresolved
            and refiner.sites(refinement) > _CHEAP_SITES / 1.5
        ):
            refiner.focus()
            with contextlib.suppress(TooLarge, RoundingError):
                return _refine(refiner, report, may_focus=False)
            break
        report(f"grid {len(refiner.levels) + 1}, of about {refiner.sites(refinement):,.0f} nodes")
        try:
            refiner.add(refinement)
        except (TooLarge, RoundingError):
            if answer is None:
                raise
            break
        except NoWayOut:  # a coarse grid may close a narrow channel
            if refiner.levels or refinement > 8:
                raise
        if len(refiner.levels) >= 3:
            answer = refiner.answer()
    assert answer is not None
    refiner.chain.release()
    return answer


def solve_continuum(
    system: System, goal: Goal, memory_limit: float, report: Callable[[str], None]
) -> Answer:
    report("finding the ground that matters")
    # A formula's grid already follows its features. A table's follows only its bins.
    return _refine(_Refiner(system, goal, memory_limit), report, may_focus=bool(system.profiles))
