"""Finds the Scharfetter-Gummel rates of a time-dependent 1-D problem, on nodes that move."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._solve.forward.moving_ends import Ends
from gpu_fpt._solve.forward.moving_frame import MovingFrame
from gpu_fpt._solve.forward.sdirk import (
    Solver,
    Transfer,
    solver_1d,
    solver_with_transfers,
    solvers_1d,
)

_ROUGH_SAMPLES = 12  # of a field on a link, where it may have a kink or a jump
_GAUSS = 12**-0.5
_STILL = 1e-270  # of the problem's scale of D, in place of a D of zero
_AT_ONCE = 1e12  # the rate, per implicit step, that empties an absorbing or invalid site


class LinkFields(NamedTuple):
    """Holds the fields, with one row for each time.

    A link is the interval between two neighbouring points. An inner anchor counts as two points,
    one on either side of it. The link between those has no width, and its `change` is the jump.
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

    down: Array
    up: Array
    exits: Array  # by time and side: from the end site into its target
    kills: Array  # by time, site and killing channel
    resets: Array | None
    is_invalid: Array  # a field there is undefined, or has the wrong sign
    home: Array  # by time: the site to which a reset leads


class MovingMesh:
    """Holds nodes at fixed coordinates of a frame. They include its anchors.

    A site is the finite volume around a node. Each end has one, which a target there empties.
    """

    def __init__(self, frame: MovingFrame, nodes: Array) -> None:
        self.frame, self.system, self.nodes = frame, frame.system, nodes
        self.is_ring = frame.ends.is_ring
        self.closed: dict[int, int] = {}  # by side, a link with no outward flux: a nearer cut-off
        self.sites = len(nodes) - self.is_ring
        is_double = (nodes == np.round(nodes)) & (nodes > 0)
        is_double[-1] = self.is_ring
        points = np.repeat(nodes, 1 + is_double)
        is_jump = np.diff(points) == 0
        self.links = np.flatnonzero(~is_jump)
        self._jumps, self._jump_sites = np.flatnonzero(is_jump), np.flatnonzero(is_double)
        segment = np.minimum(np.append(0, np.cumsum(is_jump)), frame.segments - 1)
        self._segment, self._fraction, self._steps = segment, points - segment, np.diff(points)
        self._inward = np.zeros(len(points))  # which way a point lies from its anchor
        self._inward[np.r_[self._jumps, -1]] = -1
        self._inward[np.r_[0, self._jumps + 1]] = 1
        self._least_diffusion = _STILL * frame.ends.gap**2 / frame.ends.first_block

    def _geometry(self, clocks: Array) -> tuple[Array, Array, Array, Ends]:
        """Returns the points, their speeds, the widths of the links, and the ends."""
        anchors, segment, fraction = self.frame.at(clocks), self._segment, self._fraction
        x, speeds = (
            own.T[:, segment] * (1 - fraction) + own.T[:, segment + 1] * fraction
            for own in (anchors.places, anchors.speeds)
        )
        spans = np.diff(anchors.places.T)
        spans = np.maximum(spans, 1e-14 * spans.sum(axis=1, keepdims=True))
        widths = spans[:, segment[:-1]] * self._steps
        # A field may be singular on an end itself, and has two values on an inner anchor.
        at = np.flatnonzero(self._inward)
        beside = widths[:, np.clip(at - (self._inward[at] < 0), 0, self.links[-1])]
        is_inner = (at > 0) & (at < len(fraction) - 1) | self.is_ring
        nudge = 1e-9 * beside + 2e-15 * np.abs(x[:, at]) + 1e-13 * self.frame.ends.gap * is_inner
        x[:, at] += self._inward[at] * nudge
        return x, speeds, widths, anchors.ends

    @np.errstate(all="ignore")
    def fields(self, clocks: Array) -> LinkFields:
        """Evaluates the fields at each reading of the clocks."""
        system, equations = self.system, self.system.equations
        x, speeds, widths, ends = self._geometry(clocks)
        on_points, on_links = (np.repeat(clocks, own.shape[1], axis=1) for own in (x, widths))

        def field(name: str, fraction: float | None = None) -> Array:
            points = x if fraction is None else x[:, :-1] + fraction * np.diff(x)
            flat = tagged(points.reshape(1, -1), None, on_points if fraction is None else on_links)
            values = system.evaluate(name, system.wrap(flat)).reshape(-1, *points.shape)
            if name == "diffusivity":
                values = np.where(values < 0, np.nan, np.maximum(values, self._least_diffusion))
            if name == "energy" and (period := system.periods[0]):  # a tilt adds up over periods
                seam = tagged(np.repeat([period], len(x), axis=1), None, np.tile(clocks, 2))
                tilt = np.diff(system.evaluate("energy", seam).reshape(2, -1).T)
                values = values + tilt * np.floor((points - period[0]) / self.frame.ends.period)
            return np.asarray(np.moveaxis(values, 0, -1) if name == "rates" else values[0])

        diffusion = field("diffusivity")
        midway = field("diffusivity", 0.5) if equations.varying_diffusion else diffusion[:, 1:]
        slowness = widths / midway
        change = (speeds[:, 1:] + speeds[:, :-1]) / 2 * slowness
        if equations.potential is not None:
            energy = field("energy")
            bulge = field("energy", 0.5) - (energy[:, 1:] + energy[:, :-1]) / 2
            change += np.diff(energy)
        else:
            name, scale = ("drift", slowness) if equations.is_ito else ("force_over_kT", widths)
            if self.frame.is_rough:
                fractions = (np.arange(_ROUGH_SAMPLES) + 0.5) / _ROUGH_SAMPLES
                first = second = sum(field(name, own) for own in fractions) / _ROUGH_SAMPLES
            else:
                first, second = (field(name, 0.5 + way * _GAUSS) for way in (-1, 1))
            bulge = (second - first) * scale / (16 * _GAUSS)
            change -= (first + second) / 2 * scale
        if equations.varying_diffusion and not equations.is_ito:
            change -= np.diff(np.log(diffusion))
        rates = field("rates") if equations.rates else np.zeros((*x.shape, 0))
        if equations.rates and self.frame.is_rough:
            rates = self._cell_means([field("rates", own) for own in np.arange(0.5, 8) / 8], widths)
        change, rates = np.clip(change, -1e280, 1e280), np.where(rates < 0, np.nan, rates)
        return LinkFields(change, np.nan_to_num(bulge), widths, x, diffusion, rates, ends)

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

    def _by_site(self, first: Array, second: Array) -> Array:
        """Adds up values that each link gives to its first and its second node."""
        total = np.zeros((len(first), len(self.nodes), *first.shape[2:]), first.dtype)
        total[:, :-1] = first
        total[:, 1:] += second
        if self.is_ring:
            total[:, 0] += total[:, -1]
        return total[:, : self.sites]

    @np.errstate(all="ignore")
    def rates(self, fields: LinkFields) -> SiteRates:
        """Returns the rates of the chain at each time.

        The flux on a link is linear in D times the density, which a jump scales from side to side.
        """
        firsts = self.links if len(self._jumps) else slice(None, -1)
        seconds = self.links + 1 if len(self._jumps) else slice(1, None)
        links = self.links if len(self._jumps) else slice(None)
        change, bulge, widths = (own[:, links] for own in fields[:3])
        size = np.maximum(np.abs(change), 1e-30)
        correction = np.exp(np.clip(bulge / np.sqrt(2.25 + change**2 / 16), -2, 2))
        masses, resistances = widths / correction, widths * correction
        uphill = size / np.expm1(size)
        # The two ends divide a link's mass by the probability of reaching each first.
        lesser = masses * np.where(size < 1e-3, 0.5 - size / 12, (1 - uphill) / size)
        greater, rises = masses - lesser, change > 0
        up = (uphill + np.maximum(-change, 0)) / resistances
        down = (uphill + np.maximum(change, 0)) / resistances
        first = np.where(rises, lesser, greater) / fields.diffusion[:, firsts]
        second = np.where(rises, greater, lesser) / fields.diffusion[:, seconds]
        if len(self._jumps):
            jumps = np.clip(fields.change[:, self._jumps], -600, 600)
            after, before = self._jump_sites % self.sites, self._jump_sites - 1
            for values in (up, first):
                values[:, after] *= np.exp(-np.maximum(jumps, 0))
            for values in (down, second):
                values[:, before] *= np.exp(np.minimum(jumps, 0))
        is_broken = ~(np.isfinite(up + down + first + second) & (first + second > 0))
        is_cut_off = fields.ends.which.T <= 0
        for side, link in self.closed.items():
            (down, up)[side][:, link] *= ~is_cut_off[:, side]
        holds, nothing = self._by_site(first, second), np.zeros(up.shape)
        up, down = self._by_site(up, nothing) / holds, self._by_site(nothing, down) / holds
        losses = np.zeros((*up.shape, 0))
        if fields.rates.size:
            rates = fields.rates[:, firsts], fields.rates[:, seconds]
            losses = self._by_site(rates[0] * first[..., None], rates[1] * second[..., None])
            losses /= holds[..., None]
        is_invalid = self._by_site(is_broken, is_broken)
        is_invalid |= ~np.isfinite(up + down + losses.sum(axis=2))
        if is_invalid.any():
            up[is_invalid] = down[is_invalid] = losses[is_invalid] = 0

        # The density at a reactive end, over its site's mass, turns the reactivity into a rate.
        reactivities = np.append(self.system.reactivities, 0)[fields.ends.targets.T.clip(-1)]
        densities = 1 / holds[:, [0, -1]] / fields.diffusion[:, [0, -1]]
        exits = np.where(reactivities < 0, np.inf, np.nan_to_num(reactivities * densities))
        resets, home = None, np.zeros(len(up), int)
        if self.system.equations.resets:
            losses, resets = losses[..., :-1], losses[..., -1]
            nodes = np.column_stack([fields.x[:, firsts], fields.x[:, -1]])
            home = np.abs(nodes - self.frame.ends.home).argmin(axis=1) % self.sites
        return SiteRates(down, up, exits, losses, resets, is_invalid, home)

    def solvers(
        self, rates: SiteRates, step: Array | float, is_reused: bool
    ) -> tuple[Iterator[Solver], Array]:
        """Returns a solver of the implicit step at each time, and the rates out of the two ends.

        Sites that are invalid lose their walkers at once, to no target. With `is_reused`, the
        solvers keep their factors.
        """
        steps = np.reshape(step, (-1, 1))
        down, up, exits = steps * rates.down, steps * rates.up, steps * rates.exits
        leak = _AT_ONCE * rates.is_invalid + steps * rates.kills.sum(axis=2)
        for side, inward in ((0, up), (-1, down)):
            absorbs = np.isinf(exits[:, side])
            exits[absorbs, side] = _AT_ONCE
            inward[absorbs, side] = 0
            leak[:, side] += exits[:, side]
        if rates.resets is None and not self.is_ring:
            reusable = map(solver_1d, down, up, leak, itertools.repeat(1.0))
            return reusable if is_reused else solvers_1d(down, up, leak), exits / steps
        transfers: list[Iterator[Transfer]] = []
        if rates.resets is not None:
            transfers.append(map(Transfer, steps * rates.resets, rates.home))
        for site, hops in ((0, down), (-1, up)) if self.is_ring else ():
            across = np.zeros(hops.shape)
            across[:, site], hops[:, site] = hops[:, site], 0
            transfers.append(map(Transfer, across, itertools.repeat(-1 - site)))
        by_time = zip(*transfers, strict=False)
        return map(solver_with_transfers, down, up, leak, by_time), exits / steps

    @staticmethod
    def lost(masses: Array, is_invalid: Array) -> Array:
        """Returns the probability that each invalid site took in an implicit step."""
        return np.asarray(np.abs(masses) * is_invalid * _AT_ONCE)
