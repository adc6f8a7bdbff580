"""Integrals along a grid's links, which are exact however thin a layer they cross.

A link is a resistance, ∫ e^U / D, and a mass, ∫ e^-U, which its two ends share by the chance of
reaching each first. With U linear and D constant these are Scharfetter and Gummel's.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.one_d.boundaries import IMPASSABLE
from gpu_fpt._landscape.search.boxes import Boxes, Lines
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._system.system import System

_BULGE = 0.1  # in kT, or of ln D: a piece that is further from straight is halved
_BULGE_IN_A_LAYER = 0.02  # where finer grids make the pieces no shorter
_HALVINGS = 23


class Integrals(NamedTuple):
    """Logs, with the potential taken as zero at the first end (row 0) or at the second (row 1)."""

    energy_difference: Array
    resistance: Array
    mass: Array
    conduction: Array  # ∫ D e^-U
    sharpest: Array  # of its steepest piece: the steepness, where it is, and its length


def _log_mean_exp(s: Array) -> Array:
    """Of e^(s t), for t from 0 to 1."""
    size = np.maximum(np.abs(s), 1e-30)
    return np.asarray(np.maximum(s, 0) + np.log(-np.expm1(-size) / size))


def first_share(s: Array) -> Array:
    """The first end's part of the mass, for a rise s."""
    return np.where(np.abs(s) < 1e-3, 0.5 - s / 12, 1 / s - 1 / np.expm1(s))


def _lift(bulge: Array, s: Array) -> Array:
    """The log of the mean of e^(4 bulge t (1 - t)) under the weight e^(s t), from two cumulants."""
    mean = np.where(np.abs(s) < 0.03, 2 / 3, 4 * (1 / np.tanh(s / 2) - 2 / s) / s)
    variance = 4 / 45 / (1 + s**2 / 180)  # right in both limits
    return np.asarray(bulge * mean + np.minimum(bulge**2 * variance / 2, np.abs(bulge * mean)))


def _in_series(a: Integrals, b: Integrals) -> Integrals:
    """From its own end, each half hides what lies beyond an impassable rise."""
    energy_differences = np.array([a.energy_difference, -b.energy_difference])
    open_ = ~(energy_differences > IMPASSABLE)

    def joined(near: Array, far: Array) -> Array:
        return np.where(open_, np.logaddexp(near, far), near)

    def ends(field: int) -> tuple[Array, Array]:
        """From each end: the half next to it, and the other half as seen from the middle."""
        return np.array([a[field][0], b[field][1]]), np.array([b[field][0], a[field][1]])

    (near, far), (own, shared), (first, second) = ends(1), ends(2), ends(3)
    resistance = joined(near, far + energy_differences)
    middle = np.logaddexp(*shared)
    mass = joined(own, middle + far - resistance)
    energy_difference = np.where(
        open_[0],
        np.where(open_[1], a.energy_difference + b.energy_difference, b.energy_difference),
        a.energy_difference,
    )
    energy_difference = np.where(
        np.isnan(a.energy_difference + b.energy_difference),
        energy_difference,
        a.energy_difference + b.energy_difference,
    )
    sharpest = np.where(a.sharpest[0] >= b.sharpest[0], a.sharpest, b.sharpest)
    return Integrals(
        energy_difference, resistance, mass, joined(first, second - energy_differences), sharpest
    )


class Quadrature:
    """For links along one axis, which must not cross a periodic seam."""

    def __init__(self, system: System, axis: int) -> None:
        self.system, self.axis = system, axis
        self._spare = 0
        widths = (float(np.median(np.diff(profile.axes[axis]))) for profile in system.profiles)
        self._bin_width = min(widths, default=np.inf)

    def _sample(self, x: Array, last: Array) -> tuple[Array, Array, Array, Array]:
        """The rise, how far the middle lies above a straight line, a cubic term, and ln D."""
        system, points = self.system, np.tile(x, 3)
        stride = last - (own := x[self.axis])
        points[self.axis] = np.concatenate([own, (own + last) / 2, last])
        logs = np.log(system.evaluate("diffusivity", points)[self.axis]).reshape(3, -1)
        if system.equations.potential is None:
            force_over_kT = system.evaluate("force_over_kT", points)[self.axis]
            first, middle, last = -stride * force_over_kT.reshape(3, -1)
            twist = (first - 2 * middle + last) / 6
            return middle + twist, (first - last) / 8, twist, logs
        first, middle, last = system.evaluate("energy", points).reshape(3, -1)
        return last - first, middle - (first + last) / 2, np.zeros(len(first)), logs

    def _hides_something(self, x: Array, stride: Array) -> Array:
        directions = np.zeros_like(x)
        directions[self.axis] = stride
        whole = np.broadcast_to([0.0, 1.0], (len(stride), 2))
        curvatures = self.system.derived(FieldBounds).bounded(
            Boxes.along(Lines(x, directions), whole)
        )
        return np.asarray(
            ((np.maximum(curvatures.energy, curvatures.diffusion) > 1) | curvatures.broken)[0]
        )

    def __call__(self, x: Array, stride: Array, last: Array, doubtful: Array) -> Integrals:
        """Links that are `doubtful` may hide a feature between samples, and are bounded.

        `last` is where each ends. Pieces share their ends to the bit, or a jump could fall between.
        """
        # Far out, a link may span any number of ripples, and its value does not matter.
        self._spare = 50_000 + 16 * len(stride) + 400 * int(doubtful.sum())
        with np.errstate(all="ignore"):
            allowed = np.where(doubtful, _BULGE_IN_A_LAYER, _BULGE)
            return self._integrate(x, stride, last, doubtful.copy(), allowed, _HALVINGS)

    def _integrate(
        self, x: Array, stride: Array, last: Array, doubtful: Array, allowed: Array, halvings: int
    ) -> Integrals:
        energy_difference, bulge, twist, logs = self._sample(x, last)
        growth, swell = logs[2] - logs[0], logs[1] - (logs[0] + logs[2]) / 2
        halved = np.abs(bulge) + np.abs(twist) > allowed * (1 + np.abs(energy_difference) / 8)
        halved |= (
            (np.abs(swell) > allowed)
            | (np.abs(growth) > 10 * allowed)
            | np.isinf(energy_difference)
        )
        halved |= (
            np.isnan(energy_difference + growth) & np.isfinite(logs[0]) & (halvings > _HALVINGS - 4)
        )
        halved |= np.abs(stride) > 1.01 * self._bin_width
        if doubtful.any():
            doubtful[doubtful] = self._hides_something(x[:, doubtful], stride[doubtful])
        halved |= doubtful

        bulge = np.where(np.isinf(energy_difference), 0, bulge)
        energy_difference, length = np.clip(energy_difference, -1e12, 1e12), np.log(np.abs(stride))
        both, grown = np.array([energy_difference, -energy_difference]), np.array([growth, -growth])
        share, lift = first_share(both), _lift(bulge - swell, energy_difference - growth)
        # A D that grows along the link draws the mass toward that end.
        mass = np.log(share) - grown * share * (share + 0.5) / 3 + _lift(-bulge, energy_difference)
        steepness = np.nan_to_num((np.abs(energy_difference) + np.abs(growth)) / np.abs(stride))
        found = Integrals(
            energy_difference,
            length - logs[::2] + _log_mean_exp(both - grown) + lift,
            length + mass,
            length + logs[::2] + _log_mean_exp(grown - both) - lift,
            np.array([steepness, x[self.axis] + stride / 2, np.abs(stride)]),
        )
        which = np.flatnonzero(halved)
        self._spare -= 2 * len(which)
        if len(which) and halvings and self._spare > 0:
            starts, half = np.tile(x[:, which], 2), np.tile(stride[which] / 2, 2)
            starts[self.axis, len(which) :] = middle = (x[self.axis, which] + last[which]) / 2
            ends = np.append(middle, last[which])
            twice = np.tile(which, 2)
            parts = self._integrate(
                starts, half, ends, doubtful[twice], allowed[twice], halvings - 1
            )
            first, second = zip(*(np.split(field, 2, axis=-1) for field in parts), strict=True)
            for field, better in zip(
                found, _in_series(Integrals(*first), Integrals(*second)), strict=True
            ):
                field[..., which] = better
        return found
