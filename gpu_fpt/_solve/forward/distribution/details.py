"""Defines the results that a solution computes only on request, and what their solvers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import decay_length, survey
from gpu_fpt._solve.discretisation.mesh import some_starts, target_distances
from gpu_fpt._solve.forward.chains.implicit import ChainStages, Solver
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.sdirk import Block, MasterEquation, Stages
from gpu_fpt._system.system import System

DIFFUSION_BLOCKS = 100  # first blocks in the time to diffuse to a target
SETTLED = 1e-7
GONE = 1e-13  # a fraction of the walkers


class Details(ABC):
    """Computes the costlier results of a solver, when they are first asked for."""

    @abstractmethod
    def arrivals(self, tolerance: float) -> Arrivals:
        """Returns the distribution of the passage time, refined to `tolerance` if it can be."""

    @abstractmethod
    def means_by_target(self) -> Array:
        """Returns the mean time to each target, or NaN for one that no walker reaches."""

    @abstractmethod
    def committors(self, points: Array) -> Array:
        """Returns the probability of each target (rows) from each free point (columns)."""


class SteadyMasterEquation(MasterEquation):
    """Supplies rates that do not change in time.

    Attributes:
        remaining: The mean passage time from each site.
        splitting: The probability of each target.
        fluxes: The rate into each target (rows) from each site.
        implicit: Gives the implicit stage for a length of step.
    """

    remaining: Array
    splitting: Array
    fluxes: Any
    implicit: Callable[[float], ChainStages | Solver]
    _was_settled = False

    def stages(self, block: Block) -> Stages:
        """Returns the same linear algebra for every stage."""
        return Stages(self.implicit(block.implicit_step), lambda _, rows: rows @ self.fluxes.T)

    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Decides whether a single mode is left, which accounts for all that is to come.

        It is also over when next to no walkers are left, unless those have so long to wait that
        they hold a part of the first two moments. steady_run.h has these rules too.
        """
        is_settled = abs(curve.rate * masses.dot(self.remaining) / curve.left - 1) < SETTLED
        if is_settled:
            to_come = np.abs(curve.outflow / curve.rate - (self.splitting - curve.arrived)).max()
            is_settled = to_come < SETTLED * curve.left + GONE
        is_over, self._was_settled = is_settled and self._was_settled, is_settled
        if is_over or not curve.left < GONE:
            return bool(is_over)
        mean = self.masses @ self.remaining
        waits = np.minimum(self.remaining / mean, 1e150)
        return bool(np.abs(masses) @ (waits + waits**2) < SETTLED)


def nearest_gap(system: System) -> float:
    """Returns the least distance that a walker goes before it can end.

    A start may lie on a reactive target, which a grid takes for a wall, so that distance has a
    floor.
    """
    starts = system.starts.T
    gaps = target_distances(system, starts)
    if system.equations.reacts:
        walls = np.maximum(system.region_distances(starts)[-1], 1e-3 * survey(system).length)
        gaps = np.minimum(gaps, walls) if system.equations.reactivity else gaps
        gaps = np.minimum(np.where(gaps > 0, gaps, walls), decay_length(system, starts))
    return float(gaps[gaps > 0].min())


def first_block(system: System, gap: float, mean: float = np.inf) -> float:
    """Returns a time in which almost no walker goes as far as `gap`.

    The fields at the starts do not show a drift that grows on the way, but the `mean` time does.
    """
    starts = some_starts(system)
    speed = np.hypot.reduce(np.abs(system.drift(starts))).max()
    rate = DIFFUSION_BLOCKS * system.diffusivity(starts).max() / gap**2 + 4 * speed / gap
    return float(min(1 / rate, mean / 16))


def steps_per_block(mean: float, std: float, level: int, growth: float) -> int:
    """Chooses the number of steps in a block. Times that spread little need more."""
    sharpness = 0 if math.isnan(ratio := mean / std) else min(ratio, 200)
    return math.ceil(max(4 * growth**level, sharpness * 1.25**level))
