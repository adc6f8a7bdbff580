"""What a solution works out only when it is asked."""

import math
from abc import ABC, abstractmethod

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import decay_length, gaps_to_targets, survey
from gpu_fpt._solve.forward.distribution.arrivals import Arrivals
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.sdirk import MasterEquation
from gpu_fpt._system.system import System

_SETTLED = 1e-7
_GONE = 1e-13  # a share of the walkers


class Details(ABC):
    @abstractmethod
    def arrivals(self, tolerance: float) -> Arrivals: ...

    @abstractmethod
    def means_by_target(self) -> Array:
        """NaN for one that no walker reaches."""

    @abstractmethod
    def committors(self, points: Array) -> Array:
        """By target and point. Points are in columns, and clear of targets and walls."""


class SteadyMasterEquation(MasterEquation):
    """Its rates do not change. `remaining` is the mean time from each site."""

    remaining: Array
    chances: Array
    _was_settled = False

    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Once a single mode is left, its rate and its shares account for all that is to come."""
        to_come = np.abs(curve.outflow / curve.rate - (self.chances - curve.arrived)).max()
        is_settled = abs(curve.rate * (masses @ self.remaining) / curve.left - 1) < _SETTLED
        is_settled &= to_come < _SETTLED * curve.left + _GONE
        is_over, self._was_settled = is_settled and self._was_settled, is_settled
        return bool(is_over or curve.left < _GONE)


def nearest_gap(system: System) -> float:
    """From a start to a target."""
    starts = system.starts.T
    gaps = np.minimum(
        system.region_distances(starts)[:-1].min(axis=0), gaps_to_targets(system, starts)
    )
    if (
        system.equations.reacts
    ):  # a start may be on a reactive target, which a grid takes for a wall
        walls = np.maximum(system.region_distances(starts)[-1], 1e-3 * survey(system).length)
        gaps = np.minimum(gaps, walls) if system.equations.reactivity else gaps
        gaps = np.minimum(np.where(gaps > 0, gaps, walls), decay_length(system, starts))
    return float(gaps[gaps > 0].min())


def first_block(system: System, gap: float) -> float:
    """A time in which next to no walker goes as far as `gap`."""
    starts = system.starts[:: len(system.starts) // 64 + 1].T
    speed = np.linalg.norm(system.drift(starts), axis=0).max()
    return float(1 / (100 * system.diffusivity(starts).max() / gap**2 + 4 * speed / gap))


def steps_per_block(mean: float, std: float, level: int, growth: float) -> int:
    """Times that spread little need more."""
    sharpness = min(np.nan_to_num(mean / std), 200)
    return math.ceil(max(4 * growth**level, sharpness * 1.25**level))
