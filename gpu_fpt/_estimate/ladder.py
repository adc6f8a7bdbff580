"""A method at ever finer steps, and what the differences between them say about its bias."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from gpu_fpt._backends.summary import Summary
from gpu_fpt._landscape.survey import survey
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import RELATIVE_SHELL, Spheres, unsupported
from gpu_fpt._system.system import System

Z95 = 1.96
COST_RATIO = 3  # each rung takes this many times the steps of the one before
FIRST_WALKERS, FEWEST_WALKERS = 64, 1000
_LEFT_OVER = 0.25  # of an extrapolation, the least that still counts as bias
_BIAS_SHARE = 0.4  # of the error: beyond it a finer rung is cheaper than more walkers


@dataclass(eq=False)
class Rung:
    number: int
    method: Method
    summary: Summary | None = None

    @property
    def walkers(self) -> int:
        return self.summary.walkers if self.summary else 0

    @property
    def steps(self) -> float:
        return self.summary.steps / self.walkers if self.summary else 0.0

    def mean_and_stderr(self) -> tuple[float, float]:
        assert self.summary
        mean, squares = self.summary.mean_and_squares()
        return mean, math.sqrt(squares / (self.walkers - 1) / self.walkers)


class Assessment(NamedTuple):
    mfpt: float
    noise: float
    bias: float
    extrapolated: bool
    lasting: float  # for planning: the error that more walkers will not remove,
    shrinking: float  # and the error that they will

    @property
    def error(self) -> float:
        return self.noise + self.bias


@dataclass(eq=False)
class Ladder:
    method_at: Callable[[int], Method]
    gain: float  # by which the bias should fall from rung to rung; inf if there is no step
    floor: float = 1e-6  # the relative bias that no step removes: rounding, or a shell
    step_cost: float = 1.0
    rungs: list[Rung] = field(default_factory=list)
    tried: int = 0
    work: float = 0.0

    @property
    def depth(self) -> int:
        return 1 if self.gain == math.inf else 3

    @property
    def used(self) -> list[Rung]:
        return self.rungs[-self.depth :]

    def new_rung(self) -> Rung:
        self.tried += 1
        return Rung(self.tried - 1, self.method_at(self.tried - 1))

    def assess(self) -> Assessment | None:
        if len(self.rungs) < self.depth:
            return None
        mean, sigma = self.rungs[-1].mean_and_stderr()
        floor = self.floor * mean
        if self.depth == 1:
            return Assessment(mean, Z95 * sigma, floor, False, floor, Z95 * sigma)
        (coarse, coarse_sigma), (middle, middle_sigma) = (
            r.mean_and_stderr() for r in self.used[:2]
        )
        last, last_sigma = middle - mean, math.hypot(sigma, middle_sigma)
        prior, prior_sigma = coarse - middle, math.hypot(middle_sigma, coarse_sigma)
        gain = self.gain
        if abs(last) - 2 * last_sigma > (abs(prior) + 2 * prior_sigma) / gain:  # slower than theory
            gain = max(abs(prior / last), 1.4)
        # The difference before the last guards against a bias that passes through zero.
        rest = 1 / (gain - 1)
        bias = rest * (max(abs(last), abs(prior) / gain) + last_sigma) + floor
        # This decides on a finer rung, which is costly and is considered again and again.
        certain = rest * max(abs(last) - 3 * last_sigma, (abs(prior) - 3 * prior_sigma) / gain, 0)
        noise = Z95 * math.hypot((1 + rest) * sigma, rest * middle_sigma)
        # What extrapolating leaves: the disagreement with the same from the two coarser rungs.
        disagreement = abs(last * (1 + rest) - prior * rest)
        left = rest * max(disagreement, _LEFT_OVER * abs(last))
        plain = Assessment(mean, Z95 * sigma, bias, False, certain, Z95 * sigma + bias - certain)
        low, high = sorted((prior / self.gain / 1.33, prior / self.gain / 0.75))
        if not low - 2 * last_sigma < last < high + 2 * last_sigma:
            return plain
        if abs(last) >= 3 * last_sigma and abs(prior) >= 8 * prior_sigma:
            lasting = max(_LEFT_OVER * certain, left - 2 * rest * (1 + rest) * last_sigma)
            shrinking = noise + left - lasting
            improved = Assessment(mean - rest * last, noise, left + floor, True, lasting, shrinking)
            return min(plain, improved, key=lambda assessment: assessment.error)
        if self.gain > 5:  # more walkers may yet show the order, for less than a finer rung costs
            return plain._replace(lasting=_LEFT_OVER * certain, shrinking=noise)
        return plain

    def walkers_for(self, rung: Rung, finest: int) -> int:
        """The higher the order, the less the coarser rungs' noise matters."""
        share = 1 if rung is self.rungs[-1] else min(max(COST_RATIO**0.5 / self.gain, 0.25), 1)
        return max(math.ceil(share * finest), min(finest, FEWEST_WALKERS))

    def next_runs(self, rtol: float) -> tuple[bool, int]:
        """Whether to add a rung, and how many walkers the finest should then have."""
        found = self.assess()
        if found is None:
            return True, FIRST_WALKERS
        walkers, allowed = self.rungs[-1].walkers, rtol * found.mfpt
        if found.lasting > _BIAS_SHARE * allowed:
            return True, max(walkers // 2, FIRST_WALKERS)
        growth = (found.shrinking / (allowed - found.lasting)) ** 2
        wanted = walkers * min(max(1.03 * growth, 1.15), 8)
        return False, math.ceil(max(wanted, min(FEWEST_WALKERS, 8 * walkers)))

    def projected_work(self, pilot_rtol: float, rtol: float) -> float:
        """For comparing ladders that have both reached `pilot_rtol`."""
        finer = (pilot_rtol / rtol) ** (math.log(COST_RATIO) / math.log(self.gain))
        widening = 1 + 1.3 / (self.gain - 1)  # measuring the bias has noise of its own
        return float(self.step_cost * self.rungs[-1].steps * finer * widening**2)


def candidates(system: System, rtol: float) -> list[Ladder]:
    """The ladders worth a pilot run, each beginning at about the coarsest step that makes sense."""
    equations, geometry, seen = system.equations, system.geometry, survey(system)
    if equations.constant_force and not unsupported(system) and seen.jump is None:
        share = min(RELATIVE_SHELL, rtol / 30)
        gap = float(system.evaluate("clearance", system.starts.T)[:-1].min(axis=0).mean())
        method = Spheres(shell=None if share == RELATIVE_SHELL else share * gap)
        return [Ladder(lambda _: method, math.inf, floor=3 * share)]
    rough = bool(system.profiles) or equations.may_kink
    floor = min(1e-6, rtol / 30)
    if system.dimension == 1 and (rough or seen.jump is not None):
        spacing = min(max(seen.feature_length(), seen.length / 32), seen.length / 4)
        return [
            Ladder(lambda n: Lattice(spacing / 2**n, rates="exact", clock="mean"), math.inf, floor)
        ]

    radii = [radius for _, radius in system.landmarks[1] if radius > 0]
    length = min(
        seen.feature_length(math.sqrt(rtol) / 2), seen.length / system.dimension**0.5, *radii
    )
    if system.profiles:
        length = max(length, system.bin_width)
    length = min(length, system.longest_step / 7 if any(system.periods) else math.inf)
    dt = float(f"{length**2 / (2 * seen.diffusion_range[1]):.2g}")
    slanted_walls = geometry.has_slanted_walls
    curved = any(face.shape.kind != "plane" for face in geometry.faces)
    # Orders in dt, or in spacing squared. `assess` lowers one that the runs contradict.
    if geometry.has_corners or geometry.has_rough_walls:
        orders = (0.5, 0.5)
    else:
        smooth = 1.5 if geometry.wall_faces else 2.0
        langevin = 1.0 if curved or rough or slanted_walls or system.functions else smooth
        orders = (langevin, 0.5 if slanted_walls or equations.may_kink else 1.0)
    ladders = [Ladder(lambda n: Langevin(dt / COST_RATIO**n), COST_RATIO ** orders[0], floor, 2.0)]
    if system.dimension <= 3:

        def lattice(n: int) -> Lattice:
            return Lattice(0.7 * length / COST_RATIO ** (n / 2), clock="mean")

        ladders.append(Ladder(lattice, COST_RATIO ** orders[1], floor, 2.0))
    return ladders
