"""What a sample would miss unawares: features that its step jumps, and ground it never visits.

Steps that all jump a feature agree with each other, so refining them shows nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.opaque import Opaque
from gpu_fpt._formulas.symbolic import Lookup
from gpu_fpt._landscape.minima import Well, other_wells
from gpu_fpt._landscape.particle_terms import searched
from gpu_fpt._landscape.scales import gaps_to_targets, survey
from gpu_fpt._landscape.search import narrow_features
from gpu_fpt._landscape.search.boxes import Lines
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._landscape.search.line_probes import search_lines
from gpu_fpt._landscape.search.subdivision import CORNER_HALVINGS, BoxPartition, Kind, State
from gpu_fpt._methods.time_stepping.adaptive_steps import step_fractions_at
from gpu_fpt._model.capabilities import Feature, features_of
from gpu_fpt._solve.backward.finite_volume import FINITE_VOLUMES
from gpu_fpt._solve.discretisation.coarse_solution import CoarseSolution, coarse_solution
from gpu_fpt._system.system import System

SLACK = 9  # a first step this many times too long for a feature resolves it at the third rung
_VISITS = 40  # to rare ground, for its part of the noise to be measured
_BURN = 0.3  # the most that a rate times a step may be, where the rate changes within a step
_LINES = 48
_NEAR_A_TARGET = 0.01  # of the problem's length


class Need(NamedTuple):
    amount: float
    reason: str = ""
    point: Array | None = None


@dataclass(frozen=True)
class Hazards:
    dt: Need  # the first step that resolves every feature that matters
    walkers: Need  # the fewest that visit all the ground that matters
    moments: tuple[float, float] | None = None  # the mean and std, roughly, if they are known
    light_tail: bool = False  # the variance is known to be finite
    wells: tuple[Well, ...] = ()  # that walkers may not leave for long


def has_a_grid(system: System) -> bool:
    return (system.dimension > 1 or system.equations.reacts) and FINITE_VOLUMES.takes(system)


def steps_for(system: System, partition: BoxPartition, is_adaptive: bool = False) -> Array:
    """The time step that resolves each box; or the longest of graded steps that do."""
    # Corners are refined far beyond the size of the shape that they belong to.
    shape = 2.0 ** (CORNER_HALVINGS[min(system.dimension, 3)] + 2)
    sizes = partition.finest * np.select(
        [partition.kind == Kind.CORNER, partition.kind == Kind.SHAPE], [shape, 2], 1
    )
    centres, sides = partition.boxes.centres, partition.boxes.sides.swapaxes(0, 1) / 2
    around = [centres, *(centres + sides), *(centres - sides)]
    with np.errstate(all="ignore"):
        diffusion = system.diffusivity(centres).max(axis=0)
        steps = sizes**2 / (2 * diffusion)
        if (own := (partition.kind == Kind.RATE) & (partition.state != State.CROWDED)).any():
            # Steps may jump a sink, if each that lands on it burns little.
            rate = np.max([system.rates(x[:, own]).sum(axis=0) for x in around], axis=0)
            curvatures = system.derived(FieldBounds).sampled(partition.boxes[own])
            others = (sides[..., own] ** 2).sum(axis=1) / np.maximum(
                curvatures.energy, curvatures.diffusion
            )
            steps[own] = np.fmin(_BURN / rate, 2 * others.min(axis=0) / diffusion[own])
        if is_adaptive:  # by the longest step that begins within the box
            steps /= np.max([step_fractions_at(system, x, 0, 1e-30) for x in around], axis=0)
            steps[_is_plain_shape(system, partition)] = np.inf
        is_sheet = (partition.state == State.CROWDED) & (partition.kind < Kind.SHAPE)
        is_sheet &= (is_adaptive or partition.kind == Kind.RATE) & (len(sides) > 1)
        if is_sheet.any():
            steps[is_sheet] = _steps_across(system, partition[is_sheet], is_adaptive)
    return np.where(steps >= 0, steps, np.inf)


def _is_plain_shape(system: System, partition: BoxPartition) -> Array:
    """Graded steps follow every edge, plane and sphere. Near a general surface they may not."""
    surfaces, centres = system.geometry.surfaces, partition.boxes.centres
    if any(surface.shape.level.has(Lookup, Opaque) for surface in surfaces):
        return np.zeros(len(partition), bool)
    general = [surface.shape.kind == "general" for surface in surfaces]
    gaps = np.abs(system.evaluate("distances", centres, centres)[general]).min(
        axis=0, initial=np.inf
    )
    is_clear = gaps > 30 * np.linalg.norm(partition.boxes.sides, axis=0).max(axis=0)
    return np.asarray((partition.kind == Kind.CORNER) | ((partition.kind == Kind.SHAPE) & is_clear))


def _steps_across(system: System, sheets: BoxPartition, is_adaptive: bool) -> float:
    """A thin sheet is too wide to search, but lines through it show what it is like."""
    boxes = sheets.boxes[np.linspace(0, len(sheets) - 1, _LINES).astype(int)]
    ways = np.random.default_rng(0).normal(size=boxes.low.shape)
    ways *= 3 * boxes.widths.max(axis=0) / np.linalg.norm(ways, axis=0)
    partition = search_lines(system, Lines(boxes.centres - ways / 2, ways), 1e-6)
    partition = replace(
        partition, size=partition.size * np.linalg.norm(ways, axis=0)[partition.boxes.line]
    )
    return float(
        steps_for(system, partition[partition.kind < Kind.SHAPE], is_adaptive).min(initial=np.inf)
    )


def _step_by_importance(
    system: System, guide: CoarseSolution, rtol: float, dt: float, is_adaptive: bool
) -> Need:
    steps, axes = steps_for(system, guide.partition, is_adaptive), guide.chain.grid.axes
    # A step that lands on a steep feature is thrown far, so all within a step of it counts.
    stride = math.sqrt(2 * dt * survey(system).diffusion_range[1])
    for limit in np.unique(2 ** np.ceil(np.log2(steps[steps < dt / SLACK] + 1e-300))):
        own = guide.partition[steps <= limit]
        if guide.importance[own.boxes.cover(axes, stride / 2)].sum() > rtol / 10:
            weights = guide.importance[guide.chain.grid.nearest(list(own.boxes.centres))]
            return Need(limit, own[weights >= weights.max() / 10].describe(system))
    return Need(dt)


def _step_for_tables(system: System, guide: CoarseSolution, rtol: float, dt: float) -> Need:
    """From the second differences of the energy between the guide's nodes."""
    grid = guide.chain.grid
    energy = system.energy(grid.points(np.arange(grid.size))).reshape(grid.shape)
    curvature = np.zeros(grid.shape)
    for axis, nodes in enumerate(grid.axes):
        slopes = np.diff(np.moveaxis(energy, axis, -1)) / np.diff(nodes)
        inner = np.moveaxis(curvature, axis, -1)[..., 1:-1]
        np.maximum(inner, 2 * np.abs(np.diff(slopes)) / (nodes[2:] - nodes[:-2]), out=inner)
    order = np.argsort(-curvature, axis=None)
    shares = guide.chain.on_grid(guide.chain.occupation).ravel()[order] / guide.mean
    node = order[min(int(np.searchsorted(np.cumsum(shares), rtol)), len(order) - 1)]
    size = max(curvature.flat[node], 1e-300) ** -0.5
    step = size**2 / (2 * survey(system).diffusion_range[1])
    place = f"a well or barrier near {system.describe(grid.points(node))}, about {size:.2g} wide"
    return Need(step, place) if step < dt / SLACK else Need(dt)


def _walkers(system: System, guide: CoarseSolution, rtol: float) -> Need:
    chain = guide.chain
    order = np.argsort(-chain.mean)
    time = chain.occupation[order]
    # Of the ground from which the way is longest: its share of the mean, and the chance of a visit.
    shares, chances = (
        np.cumsum(time) / guide.mean,
        np.cumsum(time / (chain.mean[order] + 1e-300)),
    )
    visits = np.where(shares > rtol / 4, np.minimum(_VISITS, 32 * (shares / rtol) ** 2), 0)
    needed = visits / (chances + 1e-300)
    far = order[: needed.argmax() + 1]
    point = chain.grid.points(chain.sites[far[chain.occupation[far].argmax()]])
    share = shares[np.searchsorted(chances, 10 * chances[needed.argmax()]) - 1]
    return Need(
        float(needed.max()),
        f"the ground near {system.describe(point)}, which holds about {share:.0%} of the mean, "
        f"though only one walker in {1 / chances[needed.argmax()]:.0e} goes there",
        point,
    )


def _is_confined(system: System) -> bool:
    seen = survey(system)
    return bool((np.isfinite(seen.boundary) | np.isnan(seen.energy_difference[:, -1])).all())


def heavy_wells(system: System, rtol: float) -> tuple[Well, ...]:
    return tuple(well for well in other_wells(system) if well.log_weight > math.log(rtol / 100))


def without_a_grid(system: System, rtol: float, dt: float, is_adaptive: bool = False) -> Hazards:
    step = Need(dt)
    is_searched = system.has_landscape and Feature.NOISE_JUMP not in features_of(system)
    for part in searched(system) if is_searched else ():
        steps = steps_for(
            part, partition := narrow_features.nearby(part), is_adaptive and part is system
        )
        if (jumped := steps < min(dt / SLACK, step.amount)).any():
            step = Need(float(steps.min()), partition[jumped].describe(part))
    wells = heavy_wells(system, rtol)
    for well in wells:
        own = well.width**2 / (2 * float(system.diffusivity(well.bottom[:, None]).max()))
        own /= step_fractions_at(system, well.bottom[:, None], 0, 1e-30)[0] if is_adaptive else 1
        if own < min(step.amount, dt / SLACK):
            step = Need(own, describe_well(system, well))
    gap = float(gaps_to_targets(system, system.starts.T).mean())
    chance, walkers = gap / survey(system).length, Need(0)
    if chance < _NEAR_A_TARGET:
        walkers = Need(
            10 * _VISITS / chance, "the ground away from the target, which few walkers reach"
        )
    return Hazards(
        step, walkers, light_tail=chance < _NEAR_A_TARGET and _is_confined(system), wells=wells
    )


def describe_well(system: System, well: Well) -> str:
    return f"a well near {system.describe(well.bottom)}, about {well.width:.2g} wide"


def find_hazards(system: System, rtol: float, dt: float, is_adaptive: bool = False) -> Hazards:
    """`dt` is the first step that the look along rays suggests."""
    guide = system.derived(coarse_solution) if has_a_grid(system) else None
    if guide is None:
        return without_a_grid(system, rtol, dt, is_adaptive)
    step = _step_by_importance(system, guide, rtol, dt, is_adaptive)
    if system.profiles:
        step = min(step, _step_for_tables(system, guide, rtol, dt), key=lambda need: need.amount)
    if system.equations.may_jump:
        near = guide.partition[np.flatnonzero(guide.partition.broken.any(axis=0))]
        matters = guide.importance[guide.chain.grid.nearest(list(near.boxes.centres))] > 1e-3 * rtol
        if (point := narrow_features.jump_in(system, near[matters])) is not None:
            step = Need(0.0, f"a jump near {system.describe(point)}")
    mean, std = guide.mean, guide.std
    return Hazards(step, _walkers(system, guide, rtol), (mean, std), guide.has_finite_variance)
