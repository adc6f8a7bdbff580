"""Finds the Scharfetter-Gummel rates of a time-dependent 1-D problem, on nodes that move."""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._solve.forward.chains.implicit import ChainRates
from gpu_fpt._solve.forward.chains.points import MeshPoints
from gpu_fpt._solve.forward.chains.site_rates import site_hops
from gpu_fpt._solve.forward.moving_ends import Ends
from gpu_fpt._solve.forward.moving_frame import MovingFrame
from gpu_fpt._system.equations import Equations

_ROUGH_SAMPLES = 12  # of a field on a link, where it may have a kink or a jump
_GAUSS = 12**-0.5
_STILL = 1e-270  # of the problem's scale of D, in place of a D of zero
_AT_ONCE = 1e12  # the rate, per implicit step, that empties an absorbing or invalid site


class LinkFields(NamedTuple):
    """Holds the fields, with one row for each time.

    `MeshPoints` says what the points and the links are. A jump's `change` is that of the energy.
    """

    change: Array  # by link: the energy difference -∫ (drift - speed) / D
    bulge: Array  # by link: how far that energy lies above a straight line at the middle
    widths: Array  # by link
    x: Array  # by point
    diffusion: Array  # by point; NaN where it is negative
    rates: Array  # by point, and then by killing channel, with resetting last; NaN where negative
    ends: Ends


class SiteRates(NamedTuple):
    """Holds the rates of a chain, by time and site."""

    hops: Array  # three such arrays: down, up, and one that `MovingMesh.chain` may fill
    exits: Array  # by time and side: from the end site into its target
    kills: Array  # by time, site and killing channel
    resets: Array | None
    is_invalid: Array  # a field there is undefined, or has the wrong sign
    home: Array  # by time: the site to which a reset leads


def _has_changing_diffusion(equations: Equations) -> bool:
    return equations.varying_diffusion or any(map(is_timed, equations.diffusion))


class MovingMesh:
    """Holds nodes at fixed coordinates of a frame. They include its anchors.

    A site is the finite volume around a node. Each end has one, which a target there empties.
    """

    def __init__(self, frame: MovingFrame, nodes: Array) -> None:
        self.frame, self.system, self.nodes = frame, frame.system, nodes
        self.is_ring = frame.ends.is_ring
        self.closed: dict[int, int] = {}  # by side, a link with no outward flux: a nearer cut-off
        self.sites = len(nodes) - self.is_ring
        self._points = MeshPoints(nodes, frame.segments, self.is_ring, frame.ends.gap)
        self.links = self._points.links
        self._least_diffusion = _STILL * frame.ends.gap**2 / frame.ends.first_block
        self._fixed_diffusion: Array | None = None  # if it depends on neither x nor t
        if not self.system.equations.derived(_has_changing_diffusion):
            self._fixed_diffusion = self._diffusion(self.system.starts[:1], frame.ends.first_clocks)
        self._reactivities = np.append(self.system.reactivities, 0)  # the last is that of a wall

    def _evaluate(self, name: str, x: Array, clocks: Array) -> Array:
        """Returns a field's outputs, each in the shape of `x`, which has one row a time.

        `clocks` has one column for each time, or else for each point.
        """
        clocks = clocks if clocks.shape[1] == x.size else clocks.repeat(x.shape[1], axis=1)
        flat = self.system.wrap(tagged(x.reshape(1, -1), None, clocks))
        return self.system.evaluate(name, flat).reshape(-1, *x.shape)

    def _diffusion(self, x: Array, clocks: Array) -> Array:
        """Returns D, or NaN where it is negative."""
        values = self._evaluate("diffusivity", x, clocks)[0]
        return np.where(values < 0, np.nan, np.maximum(values, self._least_diffusion))

    def _energy(self, x: Array, clocks: Array) -> Array:
        """Returns the energy in kT. On a periodic axis, a tilt adds up over the periods."""
        energy = self._evaluate("energy", x, clocks)[0]
        if period := self.system.periods[0]:
            seam = tagged(np.repeat([period], len(x), axis=1), None, np.tile(clocks, 2))
            tilt = np.diff(self.system.evaluate("energy", seam).reshape(2, -1).T)
            energy = energy + tilt * np.floor((x - period[0]) / self.frame.ends.period)
        return np.asarray(energy)

    @np.errstate(all="ignore")
    def fields(self, clocks: Array) -> LinkFields:
        """Evaluates the fields at each reading of the clocks."""
        equations, anchors = self.system.equations, self.frame.at(clocks)
        x, speeds, widths = self._points.between(anchors.places, anchors.speeds)
        lefts, lengths = x[:, :-1], x[:, 1:] - x[:, :-1]
        link_clocks = clocks.repeat(lefts.shape[1], axis=1)

        def on_links(name: str, fraction: float) -> Array:
            points = fraction * lengths
            points += lefts
            return self._evaluate(name, points, link_clocks)

        if equations.varying_diffusion:
            diffusion = self._diffusion(x, clocks)
            midway = self._diffusion(lefts + lengths / 2, link_clocks)
        else:
            fixed = self._fixed_diffusion
            midway = self._diffusion(x[:, :1], clocks) if fixed is None else fixed
            diffusion = np.full(x.shape, midway)
        slowness = widths / midway
        change = speeds * slowness
        if equations.potential is not None:
            energy, middle = (self._energy(own, clocks) for own in (x, lefts + lengths / 2))
            bulge = middle - (energy[:, 1:] + energy[:, :-1]) / 2
            change += energy[:, 1:] - energy[:, :-1]
        else:
            name, scale = ("drift", slowness) if equations.is_ito else ("force_over_kT", widths)
            if self.frame.is_rough:
                fractions = (np.arange(_ROUGH_SAMPLES) + 0.5) / _ROUGH_SAMPLES
                first = second = sum(on_links(name, own)[0] for own in fractions) / _ROUGH_SAMPLES
            else:
                first, second = (on_links(name, own)[0] for own in (0.5 - _GAUSS, 0.5 + _GAUSS))
            bulge = (second - first) * scale * (1 / (16 * _GAUSS))
            change -= (first + second) * 0.5 * scale
        if equations.varying_diffusion and not equations.is_ito:
            change -= np.diff(np.log(diffusion))
        rates = np.zeros((*x.shape, 0))
        if equations.rates:
            if self.frame.is_rough:
                samples = [on_links("rates", own) for own in np.arange(0.5, 8) / 8]
                rates = self._cell_means([own.transpose(1, 2, 0) for own in samples], widths)
            else:
                rates = self._evaluate("rates", x, clocks).transpose(1, 2, 0)
            rates = np.where(rates < 0, np.nan, rates)
        # The sum of the squares is a quick test that all the values are finite, and not huge.
        if not np.vdot(change, change) + np.vdot(bulge, bulge) < np.inf:
            change, bulge = np.clip(change, -1e280, 1e280), np.nan_to_num(bulge)
        return LinkFields(change, bulge, widths, x, diffusion, rates, anchors.ends)

    @staticmethod
    def _cell_means(samples: list[Array], widths: Array) -> Array:
        """Averages even samples along the links over the half links on both sides of each point."""
        halves = np.mean(np.reshape(samples, (2, -1, *samples[0].shape)), axis=1)
        sums, lengths = halves * widths[..., None], np.array([widths, widths])[..., None]
        sums, lengths = (
            np.pad(first, [(0, 0), (0, 1), (0, 0)]) + np.pad(second, [(0, 0), (1, 0), (0, 0)])
            for first, second in (sums, lengths)
        )
        return np.asarray(sums / (lengths + 1e-300))

    @np.errstate(all="ignore")
    def rates(self, fields: LinkFields) -> SiteRates:
        """Returns the rates of the chain at each time."""
        closed = None
        if self.closed:
            links = [self.closed.get(side, -1) for side in (0, 1)]
            closed = np.where(fields.ends.which.T <= 0, links, -1)
        given = fields.change, fields.bulge, fields.widths, fields.diffusion, fields.rates
        hops, losses, is_invalid = site_hops(self._points, given, closed)

        reactivities = self._reactivities[np.maximum(fields.ends.targets.T, -1)]
        exits = np.where(reactivities < 0, np.inf, 0)
        if self.system.equations.reactivity:
            # The density at a reactive end, over its site's mass, turns the reactivity into a rate.
            densities = 1 / hops[2][:, [0, -1]] / fields.diffusion[:, [0, -1]]
            exits = np.where(reactivities < 0, np.inf, np.nan_to_num(reactivities * densities))
        resets, home = None, np.zeros(len(exits), int)
        if self.system.equations.resets:
            losses, resets = losses[..., :-1], losses[..., -1]
            nodes = np.column_stack([fields.x[:, self.links], fields.x[:, -1]])
            home = np.abs(nodes - self.frame.ends.home).argmin(axis=1) % self.sites
        return SiteRates(hops, exits, losses, resets, is_invalid, home)

    def chain(self, rates: SiteRates, steps: Array) -> tuple[ChainRates, Array]:
        """Makes `rates.hops` a chain, and returns it with the rates out of its two ends.

        `steps` has the implicit step at each time. Targets take their walkers within it, and so do
        sites that are invalid, whose walkers go to no target.
        """
        at_once, kinds = _AT_ONCE / steps[:, None], rates.hops
        down, up, leak = kinds
        leak[:] = rates.kills.sum(axis=2) if rates.kills.size else 0
        if rates.is_invalid.any():
            leak += at_once * rates.is_invalid
        absorbs = np.isinf(rates.exits)
        exits = np.where(absorbs, at_once, rates.exits)
        up[absorbs[:, 0], 0] = down[absorbs[:, 1], -1] = 0
        leak[:, :: self.sites - 1] += exits
        transfers = [] if rates.resets is None else [(rates.resets, rates.home)]
        for site, hops in ((0, down), (-1, up)) if self.is_ring else ():  # across the seam
            across = np.zeros(hops.shape)
            across[:, site], hops[:, site] = hops[:, site], 0
            transfers.append((across, np.full(len(hops), (-1 - site) % self.sites)))
        if not transfers:
            return ChainRates(kinds), exits
        transfer_rates, destinations = map(np.array, zip(*transfers, strict=True))
        return ChainRates(np.concatenate([kinds, transfer_rates]), destinations), exits

    @staticmethod
    def lost(masses: Array, is_invalid: Array) -> Array:
        """Returns the probability that each invalid site took in an implicit step."""
        return np.asarray(np.abs(masses) * is_invalid * _AT_ONCE)
