"""Refinement sequences: a method at ever finer steps, and the order at which its bias falls."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpu_fpt._error_constants.estimate import ROUNDING_BIAS
from gpu_fpt._error_constants.weighted_ensemble import STEP_RATIO
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._model.capabilities import Feature, features_of
from gpu_fpt._system.equations import KINKS
from gpu_fpt._system.system import System

COST_RATIO = STEP_RATIO  # each level takes this many times the steps of the one before
# The cost of three levels over that of the first. The finest runs twice, for the bias's own noise.
SEQUENCE_COST = 1 + COST_RATIO + 2 * COST_RATIO**2


@dataclass(frozen=True)
class StepSequence:
    """The methods of refinement levels 0, 1, 2 and so on.

    Attributes:
        method_at: Gives the method of a level.
        error_source: "refinement" if the three finest levels measure the bias, "exact" if there is
            none, or "solve" if only the finest is used and its bias is found by comparison.
        convergence_ratio: The factor by which the bias should fall from one level to the next.
        floor: The relative bias that no level removes: rounding, or the shell of `Spheres`.
        step_cost: The cost of a step, for comparing sequences.
    """

    method_at: Callable[[int], Method]
    error_source: str
    convergence_ratio: float = math.inf
    floor: float = ROUNDING_BIAS
    step_cost: float = 1.0

    @property
    def levels_used(self) -> int:
        """Returns how many of the finest levels the answer rests on."""
        return 3 if self.error_source == "refinement" else 1

    def projected_cost(self, steps: float, error_ratio: float) -> float:
        """Returns about what a walker would cost if the error had to fall by `error_ratio`.

        `steps` are those of a walker at the finest level so far.
        """
        ratio = self.convergence_ratio
        finer = error_ratio ** (math.log(COST_RATIO) / math.log(ratio))
        widening = 1 + 1.3 / (ratio - 1)  # the noise in the bias widens the error by about this
        return float(self.step_cost * steps * finer * widening**2)


def rounding_floor(rtol: float) -> float:
    """Returns the bias allowed for rounding. A very small `rtol` runs in double precision."""
    return min(ROUNDING_BIAS, rtol / 30)


def langevin_order(system: System) -> float:
    """Returns the power of dt with which the bias should fall, unless the runs contradict it."""
    geometry, equations, features = system.geometry, system.equations, features_of(system)
    if geometry.has_corners or geometry.has_rough_walls or Feature.NOISE_JUMP in features:
        return 0.5
    is_rough = bool(system.profiles) or equations.may_kink or bool(system.functions)
    is_rough |= any(rate.has(*KINKS) for rate in equations.rates)
    is_rough |= equations.switches_in_time or Feature.GATE in features
    is_curved = any(surface.shape.kind != "plane" for surface in geometry.surfaces)
    if is_rough or is_curved or geometry.has_slanted_walls:
        return 1.0
    if geometry.wall_surfaces or equations.rates or Feature.DEGENERATE_NOISE in features:
        return 1.5
    return 2.0


def langevin_sequence(system: System, dt: float, rtol: float) -> StepSequence:
    """Returns Langevin dynamics with fixed time steps, from `dt` down."""
    ratio = COST_RATIO ** langevin_order(system)
    return StepSequence(
        lambda level: Langevin(dt / COST_RATIO**level), "refinement", ratio, rounding_floor(rtol), 2
    )


def spacing_at(level: int, system: System, dt: float) -> float:
    """Returns the lattice spacing of a level. That of level 0 matches the time step `dt`."""
    first = 0.7 * math.sqrt(2 * dt * survey(system).diffusion_range[1])
    return float(first / COST_RATIO ** (level / 2))


def lattice_sequence(system: System, dt: float, rtol: float) -> StepSequence:
    """Returns Adib's lattice walker, from a spacing that matches the time step `dt` down."""
    # The order is in the square of the spacing, which plays the part of dt.
    order = 0.5 if system.equations.may_kink else min(langevin_order(system), 1.0)

    def method_at(level: int) -> Lattice:
        return Lattice(spacing_at(level, system, dt), clock="mean")

    return StepSequence(method_at, "refinement", COST_RATIO**order, rounding_floor(rtol), 2)


def adaptive_sequence(dt: float, shortest: float, rtol: float) -> StepSequence:
    """Returns Langevin dynamics with adaptive time steps between `shortest` and `dt`, and finer.

    The bias that the shortest steps leave falls only with their length, so they shrink faster.
    """

    def method_at(level: int) -> Langevin:
        return Langevin(dt / COST_RATIO**level, shortest=shortest / COST_RATIO ** (2 * level))

    return StepSequence(method_at, "refinement", COST_RATIO, rounding_floor(rtol), 4)
