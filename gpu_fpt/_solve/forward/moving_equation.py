"""A chain on a line whose nodes move with its ends, and whose rates change in time."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.discretisation.scharfetter_gummel import first_share
from gpu_fpt._solve.forward.breakpoints import Timetable
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.moving_ends import MovingEnds
from gpu_fpt._solve.forward.sdirk import MasterEquation, Stages, row_solvers
from gpu_fpt._system.system import System

_KINKED_SAMPLES = 12  # of the drift on a link
_GAUSS = 12**-0.5


class TooNarrow(Exception):
    """Walkers come to the cut-off on the side that is its argument."""


def energy_differences(
    system: System, x: Array, times: Array, speeds: Array
) -> tuple[Array, Array, Array]:
    """By time. For each link between the points `x`, the rise -∫ (drift - speed) / D, and how far
    its middle lies above a straight line; and D at the points."""
    equations, widths = system.equations, np.diff(x)

    def field(name: str, share: float | None = None) -> Array:
        points = x if share is None else x[:, :-1] + share * widths
        flat = system.at(points.reshape(1, -1), np.repeat(times, points.shape[1]))
        return np.asarray(system.evaluate(name, flat)[0].reshape(points.shape))

    diffusion = field("diffusivity")
    slowness = widths / (
        field("diffusivity", 0.5) if equations.varying_diffusion else diffusion[:, 1:]
    )
    carried = (speeds[:, 1:] + speeds[:, :-1]) / 2 * slowness
    if equations.potential is not None:
        energy = field("energy")
        bulge = field("energy", 0.5) - (energy[:, 1:] + energy[:, :-1]) / 2
        return np.diff(energy - np.log(diffusion)) + carried, bulge, diffusion
    if equations.may_kink:
        drift = sum(field("drift", (n + 0.5) / _KINKED_SAMPLES) for n in range(_KINKED_SAMPLES))
        return carried - drift / _KINKED_SAMPLES * slowness, 0 * carried, diffusion
    first, second = (field("drift", 0.5 + way * _GAUSS) for way in (-1, 1))
    bulge = (second - first) * slowness / (16 * _GAUSS)
    return carried - (first + second) / 2 * slowness, bulge, diffusion


class MovingMasterEquation(MasterEquation):
    """`shares` place the nodes between the ends. An end is a site, which a target empties."""

    def __init__(
        self,
        ends: MovingEnds,
        timetable: Timetable,
        shares: Array,
        first_block: float,
        rtol: float,
        may_widen: bool,
    ) -> None:
        self._system, self._ends, self._timetable = ends.system, ends, timetable
        self._shares, self.first_block, self._left_over = shares, first_block, rtol / 30
        self._limit = rtol / 30 if may_widen else np.inf  # of the walkers, at a cut-off
        self.at_once = np.zeros(len(self._system.target_names))
        low, high = ends.at(np.zeros(1)).places[:, 0]
        places = np.interp(
            (self._system.starts[:, 0] - low) / (high - low), shares, range(len(shares))
        )
        cells = np.minimum(places.astype(int), len(shares) - 2)
        self.masses = np.bincount(
            np.append(cells, cells + 1), np.append(cells + 1 - places, places - cells), len(shares)
        ) / len(places)
        self.visited = self.masses.copy()  # the most that each site has held
        self.outer = np.zeros((2, 2))  # by side, the sums of 1 and t over the time at the cut-off
        self._time = 0.0

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        length, is_break = self._timetable.span(time, wanted)
        widths = np.diff(
            self._ends.at(time + length * np.append(0, 0.5 ** np.arange(50))).places, axis=0
        )[0]
        halvings = int((widths[1:] > widths[0] / 3).argmax())  # the ends may meet
        return length / 2**halvings, is_break and not halvings

    def stages(self, times: Array, step: float, masses: Array) -> Stages:
        ends = self._ends.at(times)
        x, speeds = (
            np.outer(a[0], 1 - self._shares) + np.outer(a[1], self._shares) for a in ends[:2]
        )
        absorbs = ends.targets >= 0
        with np.errstate(all="ignore"):
            widths = np.outer(ends.places[1] - ends.places[0], np.diff(self._shares))
            x[:, 0] += 1e-9 * widths[:, 0]  # a field may be singular on an end itself
            x[:, -1] -= 1e-9 * widths[:, -1]
            energy_difference, bulge, diffusion = energy_differences(self._system, x, times, speeds)
            energy_difference = np.clip(energy_difference, -1e12, 1e12)
            size = np.maximum(np.abs(energy_difference), 1e-30)
            lift = np.exp(np.clip(bulge / np.sqrt(2.25 + energy_difference**2 / 16), -2, 2))
            widths, lengths = widths / lift, widths * lift  # as the mass, and the resistance, count
            uphill, share = size / np.expm1(size), first_share(energy_difference)
            down, up, holds = np.zeros((3, *x.shape))
            up[:, :-1] = (uphill + np.maximum(-energy_difference, 0)) / lengths
            down[:, 1:] = (uphill + np.maximum(energy_difference, 0)) / lengths
            holds[:, :-1] = widths * share
            holds[:, 1:] += widths * (1 - share)
            down, up = (conductance * diffusion / holds for conductance in (down, up))
        if not (is_sound := np.isfinite(down + up) & (diffusion > 0)).all():
            when, where = np.unravel_index(is_sound.argmin(), x.shape)
            raise NoAnswerError(
                f"the drift or the noise is not finite and positive near "
                f"{self._system.describe(x[when, where : where + 1])} at t = {times[when]:.4g}; "
                "put a wall before it with reflecting=, or use simulate"
            )
        leak = np.zeros(x.shape)
        for side, inward in ((0, up), (-1, down)):
            leak[:, side] = absorbs[side] * 1e12 * (inward[:, side] + 1 / step)
            inward[:, side] *= ~absorbs[side]
        into = ends.targets.T[:, :, None] == np.arange(len(self.at_once))
        both = slice(None, None, x.shape[1] - 1)
        into = into * leak[:, both, None]
        return Stages(
            row_solvers(down, up, leak, step),
            lambda own, rows: (rows[:, None, both] @ into[own])[:, 0],
        )

    def is_over(self, curve: Curve, masses: Array) -> bool:
        self.visited = np.maximum(self.visited, masses)
        ends, rim = self._ends.at(np.array([curve.time])), max(len(masses) // 32, 2)
        for side, outer in enumerate((masses[:rim], masses[-rim:])):
            if ends.places[side, 0] == self._ends.cuts[side] and not self._ends.is_final[side]:
                if outer.sum() > self._limit:
                    raise TooNarrow(side)
                self.outer[side] += (
                    abs(outer.sum()) * (curve.time - self._time) * np.array([1, curve.time])
                )
        self._time, (first, second) = curve.time, curve.powers.sum(axis=1)
        rest = curve.left * curve.time
        return bool(
            curve.left < self._left_over / 10
            and rest < self._left_over * first
            and (rest * curve.time < self._left_over * second or curve.time > 1e4 * first)
        )
