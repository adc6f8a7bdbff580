"""Finds the Scharfetter-Gummel rates of the sites of a 1-D mesh, from the fields on its links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.compiled import output, pointer
from gpu_fpt._solve.forward.chains.points import MeshPoints


class SiteHops(NamedTuple):
    """Holds the rates of a chain, by time and site. They are zero on a site that is invalid."""

    hops: Array  # three such arrays: down, up, and the site's mass over D times its density
    losses: Array  # and then by channel
    is_invalid: Array


def site_hops(points: MeshPoints, fields: Sequence[Array], closed: Array | None) -> SiteHops:
    """Returns the rates at each time. The flux on a link is linear in D times the density.

    Args:
        fields: The `change`, `bulge`, `widths`, `diffusion` and `rates` of `LinkFields`.
        closed: By time and side, the number among `points.links` of a link that has no outward
            flux, or -1.
    """
    if not (library := compiled.library()):
        return _in_numpy(points, fields, closed)
    (times, links), kinds = fields[0].shape, fields[-1].shape[2]
    sites = len(points.links) + 1 - points.is_ring
    found, losses = np.empty((3, times, sites)), np.empty((times, sites, kinds))
    is_invalid = np.empty((times, sites), bool)
    library.fpt_site_rates(
        *(times, links, sites, kinds, points.is_ring),
        *points.link_numbers,
        None if closed is None else pointer(closed, np.int32),
        *map(pointer, fields),
        *map(output, (found, losses, np.empty(4 * links))),
        output(is_invalid, bool),
    )
    return SiteHops(found, losses, is_invalid)


def _link_rates(change: Array, bulge: Array, widths: Array, diffusion: Array) -> list[Array]:
    """Returns the conductance up and down, and the mass that a link gives to each of its ends."""
    size = np.maximum(np.abs(change), 1e-30)
    # A parabolic bulge raises the mean of e^U over a link by 2/3 of itself where the link is level,
    # and by 4 over the change where it is steep. The root joins those limits. The clip is for links
    # that do not resolve the energy, where no parabola fits.
    correction = np.exp(np.clip(bulge / np.sqrt(2.25 + change**2 / 16), -2, 2))
    masses, resistances = widths / correction, widths * correction
    uphill = size / np.expm1(size)
    # The two ends divide a link's mass by the probability of reaching each first.
    lesser = masses * np.where(size < 1e-3, 0.5 - size / 12, (1 - uphill) / size)
    greater, rises = masses - lesser, change > 0
    up = (uphill + np.maximum(-change, 0)) / resistances
    down = (uphill + np.maximum(change, 0)) / resistances
    first = np.where(rises, lesser, greater) / diffusion[:, :-1]
    second = np.where(rises, greater, lesser) / diffusion[:, 1:]
    return [up, down, first, second]


def _in_numpy(points: MeshPoints, fields: Sequence[Array], closed: Array | None) -> SiteHops:
    """Does what `site_hops` does, without a compiler."""
    (change, bulge, widths, diffusion, rates), links = fields, points.links
    up, down, first, second = _link_rates(change, bulge, widths, diffusion)
    sites = len(links) + 1 - points.is_ring

    def by_site(to_first: Array, to_second: Array) -> Array:
        """Adds up values that each link gives to its first and its second node."""
        total = np.zeros((len(up), len(links) + 1, *to_first.shape[2:]), to_first.dtype)
        total[:, :-1] = to_first
        total[:, 1:] += to_second
        if points.is_ring:
            total[:, 0] += total[:, -1]
        return total[:, :sites]

    if len(points.jumps):  # a jump scales D times the density from side to side
        up, down, first, second = (own[:, links] for own in (up, down, first, second))
        jumps = np.clip(change[:, points.jumps], -600, 600)
        for values in (up, first):
            values[:, points.jump_nodes % sites] *= np.exp(-np.maximum(jumps, 0))
        for values in (down, second):
            values[:, points.jump_nodes - 1] *= np.exp(np.minimum(jumps, 0))
    is_broken = ~(np.isfinite(up + down + first + second) & (first + second > 0))
    if closed is not None:
        for outward, link in zip((down, up), closed.T, strict=True):
            outward[link >= 0, link[link >= 0]] = 0
    holds, nothing = by_site(first, second), np.zeros(up.shape)
    up, down = by_site(up, nothing) / holds, by_site(nothing, down) / holds
    losses = np.zeros((*up.shape, 0))
    if rates.size:
        parts = rates[:, links] * first[..., None], rates[:, links + 1] * second[..., None]
        losses = by_site(*parts) / holds[..., None]
    is_invalid = by_site(is_broken, is_broken) | ~np.isfinite(up + down + losses.sum(axis=2))
    if is_invalid.any():
        up[is_invalid] = down[is_invalid] = losses[is_invalid] = 0
    return SiteHops(np.array([down, up, holds]), losses, is_invalid)
