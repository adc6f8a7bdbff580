"""`solve` on grids: the continuum limit in two and three dimensions, and a lattice's own values."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.features import Feature, declare, or_use
from gpu_fpt._landscape.line import stretches
from gpu_fpt._methods.lattice import Hopper, Lattice
from gpu_fpt._solve.chain import OFF_GRID, Chain, Grid, NoWayOut
from gpu_fpt._solve.mesh import core_box, finite_volumes, make_axes
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.system import System

FINITE_VOLUMES = declare(
    "solve",
    [
        Feature.SEVERAL_AXES,
        Feature.UNEVEN_DIFFUSION,
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.VARYING_DIFFUSION,
        Feature.WALLS,
        Feature.PERIODIC,
        Feature.GENERAL_TARGET,
        Feature.JUMP,
    ],
)
BYTES_A_NODE = 1500
_QUICK_NODES = 200_000  # past this, refining goes on only if it can reach the tolerance
_MOST_LATTICES = 256


class TooLarge(NoAnswerError):
    pass


def _grid(system: System, axes: Sequence[Array], memory_limit: float) -> Grid:
    _check_size(system, [len(axis) for axis in axes], memory_limit)
    return Grid(system, axes)


def _check_size(system: System, shape: Sequence[float], memory_limit: float) -> None:
    if (size := math.prod(map(float, shape)) * BYTES_A_NODE) > memory_limit:
        raise TooLarge(
            f"a grid of {' × '.join(f'{n:.0f}' for n in shape)} would need about "
            f"{size / 1e9:.3g} GB, "
            f"past the memory limit of {memory_limit / 1e9:.3g} GB; raise memory_limit"
            + or_use(system, "estimate")
        )


def _is_open(system: System, link: int, size: float) -> bool:
    """Whether, far out on that side, there is neither a boundary nor a high potential."""
    points = np.repeat(system.starts[:1].T, 2, axis=1)
    points[link // 2, 1] += (2 * (link % 2) - 1) * 1e4 * size
    if (system.region_levels(points)[: None if system.geometry.wall_faces else -1, 1] <= 0).any():
        return False
    work = -system.pull(points)[link // 2, 1] * np.diff(points[link // 2])[0]
    return not work > 20


def _enclose(
    system: System, build: Callable[[Array], Chain], tolerance: float
) -> tuple[Array, bool]:
    """How many times to widen each side so that no walkers to speak of leave the grid.

    Also whether the second moment settled too.
    """
    widenings = np.zeros((system.dimension, 2), int)
    before, growing = np.zeros(2), 0
    for _ in range(30):
        try:
            chain = build(widenings)
        except TooLarge:
            if growing < 3:
                raise
            break
        escapes = np.zeros(widenings.size)
        for link in range(widenings.size):
            if (flux := chain.flux(OFF_GRID, link)).any():
                escapes[link] = chain.at_start(chain.generator.solve(flux, 1e-6))
        if escapes.sum() < 1e-4 * tolerance:
            return widenings, True
        second = chain.generator.solve(2 * chain.mean, 1e-8)
        moments = np.array([chain.at_start(chain.mean), chain.at_start(second)])
        change = np.abs(moments - before) / moments
        if escapes.sum() < tolerance and change[0] < tolerance:
            return widenings, bool(change[1] < 1e-2)
        growing, before = growing + 1 if change[0] > 0.02 else 0, moments
        size = max(np.ptp(axis) for axis in chain.grid.axes)
        if growing > 6 and _is_open(system, int(escapes.argmax()), size):
            break
        widenings += (escapes > min(1e-2 * escapes.max(), tolerance / 10)).reshape(-1, 2)
    raise NoAnswerError(
        "the mean is infinite, or too nearly so to find: it keeps growing with the cut-off, "
        "because "
        "walkers wander away; confine them with reflecting= or with a potential"
    )


def _extrapolate(levels: Sequence[Array], staircase: bool) -> tuple[Array, Array]:
    """Richardson's second-order limit from the last three grids, and its error."""
    first, second = levels[-2] - levels[-3], levels[-1] - levels[-2]
    change = np.abs(second + second / 3 - first / 3)
    with np.errstate(all="ignore"):
        ratio = first / second
    regular = np.maximum(change, np.abs(second) / 60)
    slow = np.abs(second) * np.maximum(1.5 / (np.clip(np.nan_to_num(np.abs(ratio)), 1.5, 4) - 1), 1)
    error = np.where((ratio > 3.3) & (ratio < 5), regular, np.maximum(slow, np.abs(first) / 4))
    if staircase:  # first order, and erratic: two grids may agree by chance
        error = np.maximum(slow, np.abs(first))
    return levels[-1] + second / 3, error


def solve_continuum(system: System, rtol: float, memory_limit: float) -> Answer:
    dimension, most_nodes = system.dimension, memory_limit / BYTES_A_NODE
    axes = make_axes(system, min(most_nodes, 1e6) / 4**dimension / 2)
    rule, starts = finite_volumes(system), system.starts.T

    def build(widenings: Array, refinement: int, escape: bool) -> Chain:
        # The search's last links reach one cell past its grid, to a boundary that may lie there.
        outer = 2 * widenings + (not escape)
        nodes = [axis.nodes(refinement, counts) for axis, counts in zip(axes, outer, strict=True)]
        return Chain(_grid(system, nodes, memory_limit), rule, starts, escape)

    for refinement in (1, 2, 4):
        try:
            widenings, settled = _enclose(system, lambda w: build(w, refinement, True), rtol / 30)  # noqa: B023
            chain = build(widenings, refinement, False)
            break
        except NoWayOut:  # a coarse grid may miss a small target, or close a narrow channel
            if refinement == 4:
                raise
    levels = [chain.moments()]
    while True:
        refinement *= 2
        del chain
        chain = build(widenings, refinement, False)
        levels.append(chain.moments())
        if len(levels) < 3:
            continue
        values, errors = _extrapolate(levels, system.geometry.has_slanted_walls)
        if system.geometry.has_slanted_walls:
            errors[0] = max(errors[0], 0.25 * values[0] / min(chain.grid.shape))
        excess = max(errors[0] / values[0], errors[2:].max() / 10) / rtol
        levels_left = math.floor(math.log2(most_nodes / chain.grid.size) / dimension)
        hopeless = chain.grid.size > _QUICK_NODES and excess > 8**levels_left
        if excess <= 1 or levels_left < 1 or hopeless:
            break
    return Answer(
        mean=float(values[0]),
        second_moment=float(values[1]) if settled else INFINITE_VARIANCE,
        splitting=values[2:],
        error=float(errors[0] + values[0] * (rtol / 30 if widenings.any() else 1e-9)),
        how=f"finite volumes on {' × '.join(map(str, chain.grid.shape))} nodes",
        axes=chain.grid.axes,
        field=chain.field(),
        at=chain.interpolator(),
    )


def solve_lattice(system: System, method: Lattice, memory_limit: float) -> Answer:
    plan = method._plan(system, np.float64)
    hopper, box = Hopper(plan), core_box(system)
    starts, repeats = np.unique(system.starts, axis=0, return_counts=True)
    if len(starts) > _MOST_LATTICES:
        raise NoAnswerError(
            f"each start has its own lattice, and solve takes {_MOST_LATTICES} at most"
        )
    settled = True
    if system.dimension == 1 and not system.periods[0]:
        ends = [end for stretch in stretches(system) for end in (stretch.low, stretch.high)]
        box[0] = min(ends).position, max(ends).position
        settled = not any(end.heavy_tail for end in ends)

    def rule(x: Array, neighbours: Array, lengths: Array) -> tuple[Array, Array]:
        rates, _, ends = hopper.links(system.wrap(x))
        return rates / plan.time_unit, np.full(rates.shape, OPEN) if ends is None else ends

    def build(start: Array, widenings: Array, escape: bool) -> Chain:
        margins = np.ptp(box, axis=1, keepdims=True) / 4 * (2.0**widenings - 1) * [-1, 1]
        reach = (box + margins - start[:, None]) / hopper.spacings[:, None]
        ranges = np.round(reach) + (3 + widenings) * [-1, 1]
        for axis, period in enumerate(system.periods):
            if period:
                ranges[axis] = 0, round(np.ptp(period) / hopper.spacings[axis]) - 1
        _check_size(system, np.ptp(ranges, axis=1) + 1, memory_limit)
        axes = [
            x + h * np.arange(r[0], r[1] + 1)
            for x, h, r in zip(start, hopper.spacings, ranges, strict=True)
        ]
        return Chain(Grid(system, axes), rule, start[:, None], escape)

    rows = []
    for start in starts:
        widenings = np.zeros((system.dimension, 2), int)
        if system.dimension > 1:
            widenings, settled = _enclose(system, lambda w: build(start, w, True), 1e-7)  # noqa: B023
        chain = build(start, widenings, False)
        hops = chain.at_start(chain.generator.solve(chain.generator.total))
        rows.append(np.r_[hops, chain.moments()])
    hops, mean, second, *splitting = np.average(rows, axis=0, weights=repeats).tolist()
    if not math.isfinite(mean):
        raise NoAnswerError("the mean is beyond the range of floating point; check kT and its unit")
    return Answer(
        mean=mean,
        second_moment=second if settled and math.isfinite(second) else INFINITE_VARIANCE,
        splitting=np.array(splitting),
        error=mean * (1e-7 if widenings.any() else 1e-9),
        how=f"the equations of {method}",
        axes=chain.grid.axes,
        field=chain.field(),
        at=chain.interpolator(),
        steps=hops,
    )
