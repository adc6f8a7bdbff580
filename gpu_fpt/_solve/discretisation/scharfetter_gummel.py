"""Integrates along a grid's links, exactly however thin a layer they cross.

A link is a resistance, ∫ e^U / D, and a mass, ∫ e^-U, which its two ends divide by the probability
of reaching each first. With U linear and D constant these are Scharfetter and Gummel's. A link is
halved into pieces until the bulge of each is small: how far U or ln D at its middle lies above a
straight line.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._landscape.search.boxes import Boxes, Lines
from gpu_fpt._landscape.search.field_bounds import FieldBounds
from gpu_fpt._system.system import System

_BULGE = 0.1  # in kT, or of ln D: a piece that is further from straight is halved
_BULGE_IN_A_LAYER = 0.02  # where finer grids make the pieces no shorter
_BULGE_IN_1D = 0.002  # where the links are few, and more digits are wanted
_HALVINGS = 23


class Integrals(NamedTuple):
    """Holds the integrals along links. The resistance, the mass and the conduction are logs.

    Those three take the potential as zero at the first end (row 0) or at the second (row 1).
    """

    energy_difference: Array
    resistance: Array
    mass: Array
    conduction: Array  # ∫ D e^-U
    sharpest: Array  # of its steepest piece: the steepness, where it is, and its length


def _log_mean_exps(s: Array) -> Array:
    """Returns the log of the mean of e^(s t), for t from 0 to 1, with rows for s and -s."""
    size = np.maximum(np.abs(s), 1e-30)
    return np.asarray(np.maximum([s, -s], 0) + np.log(-np.expm1(-size) / size))


def first_end_fraction(s: Array) -> Array:
    """Returns the first end's fraction of a link's mass, for an energy difference `s`."""
    return np.where(np.abs(s) < 1e-3, 0.5 - s / 12, 1 / s - 1 / np.expm1(s))


def _smooth_force(system: System, points: Array) -> Array:
    """Returns the force over kT. For an Itô drift it leaves out the slope of ln D.

    That may be singular or jump, so its callers add the change of ln D itself.
    """
    if system.equations.is_ito:
        return np.asarray(system.evaluate("drift", points) / system.evaluate("diffusivity", points))
    return system.evaluate("force_over_kT", points)


def energy_difference(system: System, x: Array, ends: Array) -> Array:
    """Returns the change of the energy in kT, over a short way from `x` to `ends`."""
    if system.has_potential:
        return np.asarray(system.energy(ends) - system.energy(x))
    way, change = ends - x, np.zeros(x.shape)
    for node, weight in zip(*np.polynomial.legendre.leggauss(6), strict=True):
        change -= weight / 2 * way * _smooth_force(system, system.wrap(x + way * (node + 1) / 2))
    if system.equations.is_ito:
        growth = np.log(system.diffusivity(ends) / system.diffusivity(x))
        change += growth * way**2 / (way**2).sum(axis=0)
    return np.asarray(np.where(way != 0, change, 0).sum(axis=0))


def _bulge_correction(bulge: Array, s: Array) -> Array:
    """Returns the log of the mean of e^(4 bulge t (1 - t)) under the weight e^(s t).

    It uses the first two cumulants.
    """
    if not bulge.any() and np.isfinite(s).all():
        return np.zeros(len(s))
    mean = np.where(np.abs(s) < 0.03, 2 / 3, 4 * (1 / np.tanh(s / 2) - 2 / s) / s)
    variance = 4 / 45 / (1 + s**2 / 180)  # right in both limits
    return np.asarray(bulge * mean + np.minimum(bulge**2 * variance / 2, np.abs(bulge * mean)))


def _in_series(a: Integrals, b: Integrals) -> Integrals:
    """Joins the two halves of a link. Neither end sees past an impassable barrier."""
    to_middle = np.array([a.energy_difference, -b.energy_difference])
    is_open = ~(to_middle > IMPASSABLE)

    def joined(near: Array, far: Array) -> Array:
        return np.where(is_open, np.logaddexp(near, far), near)

    def halves(first: Array, second: Array) -> tuple[Array, Array]:
        """Returns, for each end, the half next to it and the other half as seen from the middle."""
        return np.array([first[0], second[1]]), np.array([second[0], first[1]])

    near, far = halves(a.resistance, b.resistance)
    resistance = joined(near, far + to_middle)
    at_ends, at_middle = halves(a.mass, b.mass)
    mass = joined(at_ends, np.logaddexp(*at_middle) + far - resistance)
    near, far = halves(a.conduction, b.conduction)
    total = a.energy_difference + b.energy_difference
    blocked = np.select(list(~is_open), [a.energy_difference, b.energy_difference], total)
    sharpest = np.where(a.sharpest[0] >= b.sharpest[0], a.sharpest, b.sharpest)
    change = np.where(np.isnan(total), blocked, total)
    return Integrals(change, resistance, mass, joined(near, far - to_middle), sharpest)


class Quadrature:
    """Integrates links along one axis, which must not cross a periodic seam."""

    def __init__(self, system: System, axis: int) -> None:
        self.system, self.axis = system, axis
        self._spare = 0
        widths = (float(np.median(np.diff(profile.axes[axis]))) for profile in system.profiles)
        self._bin_width = min(widths, default=np.inf)

    def _sample(self, x: Array, last: Array) -> tuple[Array, Array, Array, Array]:
        """Returns each piece's energy difference, its bulge, a cubic term, and ln D.

        The last has rows for the first end, the middle and the second end.
        """
        system, points = self.system, np.tile(x, 3)
        stride = last - (origin := x[self.axis])
        points[self.axis] = np.concatenate([origin, (origin + last) / 2, last])
        logs = np.log(system.evaluate("diffusivity", points)[self.axis]).reshape(3, -1)
        if not system.has_potential:
            first, middle, last = -stride * _smooth_force(system, points)[self.axis].reshape(3, -1)
            cubic = (first - 2 * middle + last) / 6
            change, bulge = middle + cubic, (first - last) / 8
            if system.equations.is_ito:
                change, bulge = change + logs[2] - logs[0], bulge + logs[1] - logs[::2].mean(axis=0)
            return change, bulge, cubic, logs
        first, middle, last = system.evaluate("energy", points).reshape(3, -1)
        return last - first, middle - (first + last) / 2, np.zeros(len(first)), logs

    def _hides_something(self, x: Array, stride: Array) -> Array:
        """Marks the pieces whose interval bounds allow a feature between the samples."""
        directions = np.zeros_like(x)
        directions[self.axis] = stride
        whole = np.broadcast_to([0.0, 1.0], (len(stride), 2))
        bounds = self.system.derived(FieldBounds).bounded(Boxes.along(Lines(x, directions), whole))
        return np.asarray(((np.maximum(bounds.energy, bounds.diffusion) > 1) | bounds.broken)[0])

    def __call__(self, x: Array, stride: Array, last: Array, suspect: Array) -> Integrals:
        """Integrates the links from `x` over the signed lengths `stride`.

        Links marked `suspect` may hide a feature between samples, so they are also bounded. `last`
        is where each ends. Pieces have the same ends to the bit, or a jump could fall between them.
        Their number is limited, since a link far out may span any number of ripples that do not
        matter.
        """
        self._spare = 50_000 + 16 * len(stride) + 400 * int(suspect.sum())
        with np.errstate(all="ignore"):
            allowed = np.where(suspect, _BULGE_IN_A_LAYER, _BULGE)
            if len(x) == 1:
                allowed[suspect] = _BULGE_IN_1D
            return self._integrate(x, stride, last, suspect.copy(), allowed, _HALVINGS)

    def _integrate(
        self, x: Array, stride: Array, last: Array, suspect: Array, allowed: Array, halvings: int
    ) -> Integrals:
        """Integrates each piece, and halves those whose bulge is over what is `allowed`."""
        check_time()
        change, bulge, cubic, logs = self._sample(x, last)
        growth, log_bulge = logs[2] - logs[0], logs[1] - (logs[0] + logs[2]) / 2
        halved = np.abs(bulge) + np.abs(cubic) > allowed * (1 + np.abs(change) / 8)
        halved |= (np.abs(log_bulge) > allowed) | (np.abs(growth) > 10 * allowed) | np.isinf(change)
        halved |= np.isnan(change + growth) & np.isfinite(logs[0]) & (halvings > _HALVINGS - 4)
        halved |= np.abs(stride) > 1.01 * self._bin_width
        if suspect.any():
            suspect[suspect] = self._hides_something(x[:, suspect], stride[suspect])
        halved |= suspect

        bulge = np.where(np.isinf(change), 0, bulge)
        change, length = np.clip(change, -1e12, 1e12), np.log(np.abs(stride))
        fraction = first_end_fraction(np.array([change, -change]))
        correction = _bulge_correction(bulge - log_bulge, change - growth)
        mass, log_mean = np.log(fraction), _log_mean_exps(change - growth)
        if growth.any():  # a D that grows along the link draws the mass toward that end
            mass -= np.array([growth, -growth]) * fraction * (fraction + 0.5) / 3
        mass += _bulge_correction(-bulge, change)
        steepness = np.nan_to_num((np.abs(change) + np.abs(growth)) / np.abs(stride))
        found = Integrals(
            change,
            length - logs[::2] + log_mean + correction,
            length + mass,
            length + logs[::2] + log_mean[::-1] - correction,
            np.array([steepness, x[self.axis] + stride / 2, np.abs(stride)]),
        )
        which = np.flatnonzero(halved)
        self._spare -= 2 * len(which)
        if len(which) and halvings and self._spare > 0:
            starts, half = np.tile(x[:, which], 2), np.tile(stride[which] / 2, 2)
            starts[self.axis, len(which) :] = middle = (x[self.axis, which] + last[which]) / 2
            ends, both = np.append(middle, last[which]), np.tile(which, 2)
            parts = self._integrate(starts, half, ends, suspect[both], allowed[both], halvings - 1)
            halves = zip(*(np.split(field, 2, axis=-1) for field in parts), strict=True)
            for field, better in zip(found, _in_series(*map(Integrals._make, halves)), strict=True):
                field[..., which] = better
        return found
