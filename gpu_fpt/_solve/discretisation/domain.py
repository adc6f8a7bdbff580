"""The ground that a grid must cover: out to where walkers spend no time to speak of."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._formulas.symbolic import depends_on
from gpu_fpt._landscape.one_d.boundaries import IMPASSABLE
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._solve.discretisation.distant_wells import find_distant_wells
from gpu_fpt._solve.discretisation.generator import OFF_GRID, Chain
from gpu_fpt._system.system import System

_HORIZON = 1e4  # in sizes of the first box: how far the search for hidden weight goes
_FARTHEST = 1e10  # in the same: how far a heavy tail is followed
_STILL_GROWING = 0.9  # a tail whose outer part falls by less than this from box to box diverges


class TooLarge(NoAnswerError):
    pass


class Wandering(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "the mean is infinite, or too nearly so to find: it keeps growing with the cut-off, "
            "because walkers wander away; confine them with reflecting= or with a potential"
        )


class Enclosure(NamedTuple):
    box: Array
    chain: Chain
    # The shares of the mean and of the second moment that lie beyond it; the second may be inf.
    beyond: tuple[float, float]


def first_box(system: System) -> Array:
    box = survey(system).box.copy()
    for axis, low, high in system.equations.blueprint.table_ends:
        if not system.periods[axis]:
            box[axis] = low, high
    return box


def _outer_shares(chain: Chain, box: Array, inner: Array) -> Array:
    """[moment, axis, side]: the share that is gathered in the outer half of an open side."""
    x, shares = chain.grid.points(chain.sites), np.zeros((2, *box.shape))
    second = chain.occupation * (chain.mean / chain.mfpt)
    for axis, side in np.ndindex(box.shape):
        if (chain.ends[2 * axis + side] == OFF_GRID).any():
            edge = box[axis, side] + (inner[axis].mean() - box[axis, side]) / 2
            if abs(box[axis, side] - inner[axis, side]) < np.ptp(inner[axis]):
                edge = box[axis, side] + (inner[axis].mean() - box[axis, side]) / 8
            outer = (x[axis] - edge) * (2 * side - 1) > 0
            shares[:, axis, side] = (
                chain.occupation[outer].sum() / chain.mfpt,
                second[outer].sum() / second.sum(),
            )
    return shares


def _hidden(system: System, chain: Chain, box: Array, horizon: Array, tolerance: float) -> Array:
    """`box`, widened to take in any weight beyond it that could change the mean."""
    if (
        system.equations.constant_force
        or system.profiles
        or not system.derived(FieldBounds).has_bounds
    ):
        return box
    # No trap holds a walker that is killed or reset at the same rate everywhere.
    is_even = [not depends_on(rate, system.equations.x) for rate in system.equations.rates]
    if system.equations.rates and system.rates(system.starts[:1].T)[is_even].any():
        return box
    least, highest = np.full(box.shape, np.inf), np.full(box.shape, np.inf)
    has_potential = system.equations.potential is not None
    x = chain.grid.points(chain.sites)
    if has_potential:
        energy, widths = system.energy(x), chain.grid.links(chain.sites)[1]
        volumes = np.log((widths[0::2] + widths[1::2]) / 2).sum(axis=0)
        # The time spent for each unit of Boltzmann weight, which a trap beyond would inherit.
        with np.errstate(divide="ignore"):
            yields = np.log(chain.occupation) + energy - volumes
    for axis, side in np.ndindex(box.shape):
        edge = (chain.ends[2 * axis + side] == OFF_GRID) & (chain.occupation > 0)
        if edge.any():
            least[axis, side] = 0
        if edge.any() and has_potential:
            least[axis, side] = np.log(tolerance * chain.mfpt) - yields[edge].max()
            # Where targets screen the edge, ground no lower than it has been weighed already.
            if yields[edge].max() < yields.max() - np.log(1e3):
                highest[axis, side] = energy[edge].min() - 2
    found = find_distant_wells(system, box, horizon, least, highest)
    ends = np.hstack([box, found.low - found.widths, found.high + found.widths])
    return np.array([ends.min(axis=1), ends.max(axis=1)]).T.clip(horizon[:, :1], horizon[:, 1:])


def _runs_away(system: System, chain: Chain, at_horizon: Array, let_out: float) -> bool:
    """Whether walkers who get over a barrier go downhill for ever, however few they are."""
    far = at_horizon.ravel()
    if chain.escapes()[far].sum() > 1e-3 * let_out:
        return True
    edge = (chain.ends[far] == OFF_GRID).any(axis=0) & (chain.occupation > 0)
    if system.equations.potential is None or not edge.any():
        return False
    lowest = system.energy(chain.grid.points(chain.sites[edge])).min()
    return bool(lowest < system.energy(system.starts.T).min() - IMPASSABLE)


def enclose(system: System, build: Callable[[Array], Chain], tolerance: float) -> Enclosure:
    """`build` makes the chain on a box, from which walkers escape at the edges."""
    inner = box = first_box(system)
    sizes = np.ptp(inner, axis=1, keepdims=True)
    outward = np.array([[0, 0] if period else [-1, 1] for period in system.periods])
    horizon = inner + _HORIZON * sizes.max() * outward
    before, growing, searches, let_out = np.full(2, np.inf), 0, 0, 0.0
    found: Enclosure | None = None
    while True:
        try:
            chain = build(box)
        except TooLarge:
            if found and found.beyond[0] < 1e-2:
                return found
            if growing > 2:
                raise Wandering from None
            raise
        escapes = chain.escapes().reshape(box.shape)
        shares = _outer_shares(chain, box, inner)
        outer = shares.sum(axis=(1, 2)) * [1, (chain.moments()[1] / chain.mfpt) ** 2 + 1]
        outer = np.log(outer + 1e-300) + np.log(chain.mfpt) * np.array([1, 2])
        ratios, before = np.exp(np.minimum(outer - before, 0)), outer
        growing = growing + 1 if ratios[0] > _STILL_GROWING and shares[0].sum() > tolerance else 0
        rest = shares.sum(axis=(1, 2)) * 8 / (1 - np.minimum(ratios, _STILL_GROWING))
        diverges = ratios[1] > _STILL_GROWING and shares[1].sum() > 1e-3
        found = Enclosure(box, chain, (rest[0] + escapes.sum(), np.inf if diverges else rest[1]))

        open_ = (escapes > tolerance) | (shares[0] > tolerance / 8)
        open_ |= (shares[1] > tolerance) & (not diverges)
        reach = np.abs(box - inner.mean(axis=1, keepdims=True))
        if (reach[open_] > _FARTHEST * sizes.max()).any() or (
            growing > 4 and (reach[open_] > _HORIZON * sizes.max()).any()
        ):
            if growing or not chain.moments()[2:].any():
                raise Wandering
            return found
        if open_.any():
            far = reach > 2 * sizes
            box = box + open_ * outward * reach * np.where(
                reach > 30 * sizes, 15, np.where(far, 3, 1)
            )
            continue
        if let_out and _runs_away(system, chain, (box - horizon) * outward >= 0, let_out):
            raise Wandering
        wider = _hidden(
            system, chain, box, np.where(outward * (box - horizon) > 0, box, horizon), tolerance
        )
        if (wider == box).all() or searches == 4:
            return found
        box, searches, let_out = wider, searches + 1, let_out or float(escapes.sum())
        before = np.full(2, np.inf)
