"""Discretises a time-dependent 1-D Fokker-Planck equation, on nodes that move with its ends."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.solve import FORWARD_SURVIVAL, FORWARD_TRUNCATION
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._solve.discretisation.scharfetter_gummel import first_end_fraction
from gpu_fpt._solve.forward.breakpoints import BlockSchedule
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.moving_ends import Ends, MovingEnds
from gpu_fpt._solve.forward.sdirk import MasterEquation, Stages, solvers_1d
from gpu_fpt._system.system import System

_KINKED_SAMPLES = 12  # of the drift on a link
_GAUSS = 12**-0.5


class TooNarrow(Exception):
    """Walkers come to the cut-off on the side that is its argument."""


def link_fields(system: System, x: Array, times: Array, speeds: Array) -> tuple[Array, ...]:
    """Evaluates the fields on the links between the points `x`, with one row for each time.

    Returns:
        The energy difference -∫ (drift - speed) / D along each link; its bulge, which is how far
        its middle lies above a straight line; and D at the points.
    """
    equations, widths = system.equations, np.diff(x)

    def field(name: str, fraction: float | None = None) -> Array:
        points = x if fraction is None else x[:, :-1] + fraction * widths
        flat = system.at(points.reshape(1, -1), np.repeat(times, points.shape[1]))
        return np.asarray(system.evaluate(name, flat)[0].reshape(points.shape))

    diffusion = field("diffusivity")
    midway = field("diffusivity", 0.5) if equations.varying_diffusion else diffusion[:, 1:]
    slowness = widths / midway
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
    """Supplies Scharfetter-Gummel rates that change in time.

    `mesh` has the nodes' places as fractions of the way between the ends. An end is a site, which a
    target empties. With `may_widen`, it raises `TooNarrow` if walkers come to a cut-off.
    """

    def __init__(
        self, ends: MovingEnds, schedule: BlockSchedule, mesh: Array, rtol: float, may_widen: bool
    ) -> None:
        self._system, self._ends, self._schedule = ends.system, ends, schedule
        self._mesh, self.first_block, self._rtol = mesh, schedule.first_block, rtol
        self._most_at_cut_off = rtol * FORWARD_TRUNCATION if may_widen else np.inf
        self.at_once = np.zeros(len(self._system.target_names))
        low, high = ends.at(np.zeros(1)).places[:, 0]
        starts = (self._system.starts[:, 0] - low) / (high - low)
        places = np.interp(starts, mesh, range(len(mesh)))
        cells = np.minimum(places.astype(int), len(mesh) - 2)
        weights = np.append(cells + 1 - places, places - cells)
        self.masses = np.bincount(np.append(cells, cells + 1), weights, len(mesh)) / len(places)
        self.visited = self.masses.copy()  # the most that each site has held
        self.outer = np.zeros((2, 2))  # by side, the sums of 1 and t over the time at the cut-off
        self._time = 0.0

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Shortens the schedule's block, so that the domain keeps a third of its width in it."""
        length, is_break = self._schedule.span(time, wanted)
        low, high = self._ends.at(time + length * np.append(0, 0.5 ** np.arange(50))).places
        widths = high - low
        halvings = int((widths[1:] > widths[0] / 3).argmax())  # the ends may meet
        return length / 2**halvings, is_break and not halvings

    def _rates(self, ends: Ends, times: Array) -> tuple[Array, Array]:
        """Returns the rates down and up from each site (columns), at each time."""
        mesh = self._mesh
        x, speeds = (np.outer(low, 1 - mesh) + np.outer(high, mesh) for low, high in ends[:2])
        widths = np.outer(ends.places[1] - ends.places[0], np.diff(mesh))
        x[:, 0] += 1e-9 * widths[:, 0]  # a field may be singular on an end itself
        x[:, -1] -= 1e-9 * widths[:, -1]
        change, bulge, diffusion = link_fields(self._system, x, times, speeds)
        change = np.clip(change, -1e12, 1e12)
        size = np.maximum(np.abs(change), 1e-30)
        correction = np.exp(np.clip(bulge / np.sqrt(2.25 + change**2 / 16), -2, 2))
        masses, resistances = widths / correction, widths * correction
        uphill, fraction = size / np.expm1(size), first_end_fraction(change)
        down, up, holds = np.zeros((3, *x.shape))
        up[:, :-1] = (uphill + np.maximum(-change, 0)) / resistances
        down[:, 1:] = (uphill + np.maximum(change, 0)) / resistances
        holds[:, :-1] = masses * fraction
        holds[:, 1:] += masses * (1 - fraction)
        down, up = (conductance * diffusion / holds for conductance in (down, up))
        if not (is_sound := np.isfinite(down + up) & (diffusion > 0)).all():
            when, where = np.unravel_index(is_sound.argmin(), x.shape)
            raise NoAnswerError(
                f"the drift or the noise is not finite and positive near "
                f"{self._system.describe(x[when, where : where + 1])} at t = {times[when]:.4g}; "
                "put a wall before it with reflecting=, or use simulate"
            )
        return down, up

    def stages(self, times: Array, step: float) -> Stages:
        """Returns the solvers at `times`, with each absorbing end emptied at a huge rate."""
        ends = self._ends.at(times)
        with np.errstate(all="ignore"):
            down, up = self._rates(ends, times)
        leak, absorbs = np.zeros(up.shape), ends.targets >= 0
        for side, inward in ((0, up), (-1, down)):
            leak[:, side] = absorbs[side] * 1e12 * (inward[:, side] + 1 / step)
            inward[:, side] *= ~absorbs[side]
        both = slice(None, None, len(self._mesh) - 1)
        into = (ends.targets.T[:, :, None] == np.arange(len(self.at_once))) * leak[:, both, None]
        solvers = solvers_1d(down, up, leak, step)
        return Stages(solvers, lambda stages, rows: (rows[:, None, both] @ into[stages])[:, 0])

    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Records the time spent at the cut-offs, and decides whether the rest still matters."""
        self.visited = np.maximum(self.visited, masses)
        ends, rim = self._ends.at(np.array([curve.time])), max(len(masses) // 32, 2)
        for side, outer in enumerate((masses[:rim].sum(), masses[-rim:].sum())):
            if ends.places[side, 0] == self._ends.cuts[side] and not self._ends.is_final[side]:
                if outer > self._most_at_cut_off:
                    raise TooNarrow(side)
                time_there = abs(outer) * (curve.time - self._time)
                self.outer[side] += time_there, time_there * curve.time
        self._time, (first, second) = curve.time, curve.powers.sum(axis=1)
        rest, allowed = curve.left * curve.time, self._rtol * FORWARD_TRUNCATION
        has_mean = curve.left < self._rtol * FORWARD_SURVIVAL and rest < allowed * first
        return bool(has_mean and (rest * curve.time < allowed * second or curve.time > 1e4 * first))
