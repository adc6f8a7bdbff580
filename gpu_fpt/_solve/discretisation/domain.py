"""Chooses the domain that a grid must cover: out to where walkers spend a negligible time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._error_constants.solve import DIVERGENT_RATIO, TAIL_SAFETY
from gpu_fpt._errors import InfiniteMeanError, MeanIs, NoAnswerError
from gpu_fpt._formulas.symbolic import depends_on
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._solve.discretisation.distant_wells import find_distant_wells
from gpu_fpt._solve.discretisation.generator import OFF_GRID, Chain
from gpu_fpt._solve.error_budget import STD
from gpu_fpt._system.system import System

_HORIZON = 1e4  # in sizes of the first box: how far the search for hidden weight goes
_FARTHEST = 1e10  # in the same: how far a heavy tail is followed
_FAINT = 1e-250  # of the largest occupation; multigrid does not resolve much less


class TooLarge(NoAnswerError):
    """A grid would not fit within the memory limit."""


class Wandering(InfiniteMeanError):
    """The mean does not converge as the domain grows."""

    def __init__(self, *_: object) -> None:
        cause = "it keeps growing as the domain is enlarged, because walkers wander away"
        remedy = "confine them with reflecting= or with a potential"
        super().__init__(f"{cause}; {remedy}", MeanIs.INFINITE_OR_NEARLY)


class Beyond(NamedTuple):
    """Holds the fractions of the first two moments that lie beyond a domain."""

    mean: float = 0.0
    second_moment: float = 0.0  # infinite if that diverges


def first_box(system: System) -> Array:
    """Returns the box to start from, with a row (low, high) for each axis."""
    box = survey(system).box.copy()
    for axis, low, high in system.equations.blueprint.table_ends:
        if not system.periods[axis]:
            box[axis] = low, high
    return box


def outward_directions(system: System) -> Array:
    """Returns the direction in which each side of a box can grow: none on a periodic axis."""
    return np.array([[0, 0] if period else [-1, 1] for period in system.periods])


def _outer_fractions(chain: Chain, box: Array, inner: Array) -> Array:
    """Returns the fraction of each moment that is gathered near each open side of the box.

    The result is indexed by moment, axis and side. `inner` is the first box.
    """
    x, fractions = chain.grid.points(chain.sites), np.zeros((2, *box.shape))
    second = chain.occupation * (chain.mean / chain.mfpt)
    for axis, side in np.ndindex(box.shape):
        if (chain.ends[2 * axis + side] == OFF_GRID).any():
            is_close = abs(box[axis, side] - inner[axis, side]) < np.ptp(inner[axis])
            depth = (inner[axis].mean() - box[axis, side]) / (8 if is_close else 2)
            outer = (x[axis] - (box[axis, side] + depth)) * (2 * side - 1) > 0
            fractions[0, axis, side] = chain.occupation[outer].sum() / chain.mfpt
            fractions[1, axis, side] = second[outer].sum() / second.sum()
    return fractions


def _with_distant_wells(
    system: System, chain: Chain, box: Array, horizon: Array, tolerance: float
) -> Array:
    """Returns `box`, widened to take in any well within `horizon` that could change the mean.

    Nothing lies beyond a table, a constant force has no wells, and no well holds a walker that is
    killed or reset at the same rate everywhere.
    """
    has_no_wells = system.equations.constant_force or system.profiles
    if has_no_wells or not system.derived(FieldBounds).has_bounds:
        return box
    is_even = [not depends_on(rate, system.equations.x) for rate in system.equations.rates]
    if system.equations.rates and system.rates(system.starts[:1].T)[is_even].any():
        return box
    least, highest = np.full(box.shape, np.inf), np.full(box.shape, np.inf)
    x = chain.grid.points(chain.sites)
    if system.has_potential:
        energy, widths = system.energy(x), chain.grid.lengths(chain.sites)
        volumes = np.log((widths[0::2] + widths[1::2]) / 2).sum(axis=0)
        # The time spent for each unit of Boltzmann weight, which a trap beyond would inherit.
        with np.errstate(divide="ignore"):
            yields = np.log(chain.occupation) + energy - volumes
        # It is largest at a start. Near underflow, the solver's error can make it seem far larger.
        is_faint = chain.occupation < _FAINT * chain.occupation.max()
        yields[is_faint] = np.minimum(yields[is_faint], yields[~is_faint].max())
    for axis, side in np.ndindex(box.shape):
        edge = (chain.ends[2 * axis + side] == OFF_GRID) & (chain.occupation > 0)
        if edge.any():
            least[axis, side] = 0
        if edge.any() and system.has_potential:
            least[axis, side] = np.log(tolerance * chain.mfpt) - yields[edge].max()
            # Where targets screen the edge, what is no lower than it has been counted already.
            if yields[edge].max() < yields.max() - np.log(1e3):
                highest[axis, side] = energy[edge].min() - 2
    found = find_distant_wells(system, box, horizon, least, highest)
    ends = np.hstack([box, found.low - found.widths, found.high + found.widths])
    return np.array([ends.min(axis=1), ends.max(axis=1)]).T.clip(horizon[:, :1], horizon[:, 1:])


def _runs_away(system: System, chain: Chain, at_horizon: Array, let_out: float) -> bool:
    """Decides whether walkers who get over a barrier go downhill for ever, however few."""
    far = at_horizon.ravel()
    if chain.escapes()[far].sum() > 1e-3 * let_out:
        return True
    edge = (chain.ends[far] == OFF_GRID).any(axis=0) & (chain.occupation > 0)
    if not system.has_potential or not edge.any():
        return False
    lowest = system.energy(chain.grid.points(chain.sites[edge])).min()
    return bool(lowest < system.energy(system.starts.T).min() - IMPASSABLE)


def enclose(
    system: System, build: Callable[[Array], Chain], tolerance: float
) -> tuple[Array, Chain, Beyond]:
    """Grows a box until all but `tolerance` of the mean lies within it.

    `build` makes the chain on a box, from which walkers escape at the edges. A side moves out while
    walkers escape through it or spend time near it. What lies beyond is then estimated as a
    geometric series. Last, the box takes in any distant well, and the growth starts again.

    Returns:
        The box, the chain on it, and what lies beyond it.

    Raises:
        Wandering: If the series of the mean diverges.
    """
    inner = box = first_box(system)
    sizes, outward = np.ptp(inner, axis=1, keepdims=True), outward_directions(system)
    horizon = inner + _HORIZON * sizes.max() * outward
    before, growing, searches, let_out = np.full(2, np.inf), 0, 0, 0.0
    found: tuple[Array, Chain, Beyond] | None = None
    while True:
        try:
            chain = build(box)
        except TooLarge:
            if found and found[-1].mean < 1e-2:
                return found
            if growing > 2:
                raise Wandering from None
            raise
        escapes, near = chain.escapes().reshape(box.shape), _outer_fractions(chain, box, inner)
        totals = near.sum(axis=(1, 2))
        outer = totals * [1, (chain.moments()[STD] / chain.mfpt) ** 2 + 1]
        outer = np.log(outer + 1e-300) + np.log(chain.mfpt) * np.array([1, 2])
        ratios, before = np.exp(np.minimum(outer - before, 0)), outer
        growing = growing + 1 if ratios[0] > DIVERGENT_RATIO and totals[0] > tolerance else 0
        rest = totals * TAIL_SAFETY / (1 - np.minimum(ratios, DIVERGENT_RATIO))
        diverges = ratios[1] > DIVERGENT_RATIO and totals[1] > 1e-3
        found = box, chain, Beyond(rest[0] + escapes.sum(), np.inf if diverges else rest[1])

        must_grow = (escapes > tolerance) | (near[0] > tolerance / TAIL_SAFETY)
        must_grow |= (near[1] > tolerance) & (not diverges)
        reach = np.abs(box - inner.mean(axis=1, keepdims=True))
        if (reach[must_grow] > (_HORIZON if growing > 4 else _FARTHEST) * sizes.max()).any():
            if growing or not chain.splitting().any():
                raise Wandering
            return found
        if must_grow.any():
            growth = np.select([reach > 30 * sizes, reach > 2 * sizes], [15, 3], 1)
            box = box + must_grow * outward * reach * growth
            continue
        at_horizon = (box - horizon) * outward >= 0
        if let_out and _runs_away(system, chain, at_horizon, let_out):
            raise Wandering
        searched = np.where((box - horizon) * outward > 0, box, horizon)
        wider = _with_distant_wells(system, chain, box, searched, tolerance)
        if (wider == box).all() or searches == 4:
            return found
        box, searches, let_out = wider, searches + 1, let_out or float(escapes.sum())
        before = np.full(2, np.inf)
