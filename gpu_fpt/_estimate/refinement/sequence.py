"""A method at ever finer steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from gpu_fpt._backends.summary import Summary
from gpu_fpt._estimate.refinement.bias import Z95, Bound, Measured, Trend
from gpu_fpt._methods.base import Method
from gpu_fpt._weighted_ensemble.replicas import STEP_RATIO

COST_RATIO = STEP_RATIO  # each rung takes this many times the steps of the one before
FEWEST_WALKERS = 1000
# Times are skewed, and a run stops when its error looks small, so a low mean tends to come with a
# low error. Over √walkers this share of the noise covers it: four times Cornish and Fisher's term
# for exponential times. A ladder of steps has more than that to spare in its bound on the bias.
_LEAN = 6.0


def share_of(count: int, walkers: int) -> Measured:
    """With Agresti and Coull's error, which holds for a target that no walker reached."""
    safe = (count + 2) / (walkers + 4)
    return Measured(count / walkers, math.sqrt(safe * (1 - safe) / (walkers + 4)))


@dataclass(eq=False)
class Rung:
    number: int
    method: Method
    summary: Summary | None = None
    measure: Callable[[Summary], Measured] | None = None  # what counts, if not the mean time

    @property
    def walkers(self) -> int:
        return self.summary.walkers if self.summary else 0

    @property
    def steps(self) -> float:
        return self.summary.steps / self.walkers if self.summary else 0.0

    def mean_and_stderr(self) -> Measured:
        assert self.summary
        if self.measure:
            return self.measure(self.summary)
        mean, squares = self.summary.mean_and_squares()
        return Measured(mean, math.sqrt(squares / (self.walkers - 1) / self.walkers))

    def share(self, target: int) -> Measured:
        assert self.summary
        return share_of(int(self.summary.counts[target]), self.walkers)


@dataclass(eq=False)
class Ladder:
    method_at: Callable[[int], Method]
    gain: float  # by which the bias should fall from rung to rung; inf if there is no step
    floor: float = 1e-6  # the relative bias that no step removes: rounding, or a shell
    step_cost: float = 1.0
    light_tail: bool = False  # the variance is known to be finite
    retries: bool = False  # with no step to refine, whether a finer one follows if walkers diverge
    fewest: int = FEWEST_WALKERS  # on each rung, for its mean and noise to count
    rungs: list[Rung] = field(default_factory=list)
    tried: int = 0
    work: float = 0.0
    measure: Callable[[Summary], Measured] | None = None

    @property
    def depth(self) -> int:
        return 1 if self.gain == math.inf else 3

    @property
    def used(self) -> list[Rung]:
        return self.rungs[-self.depth :]

    def new_rung(self) -> Rung:
        self.tried += 1
        return Rung(self.tried - 1, self.method_at(self.tried - 1), measure=self.measure)

    def trend(self) -> Trend | None:
        if self.depth == 1 or len(self.rungs) < self.depth:
            return None
        coarse, middle, fine = (rung.mean_and_stderr() for rung in self.used)
        return Trend(coarse, middle, fine, self.gain)

    def bound(self) -> Bound | None:
        if len(self.rungs) < self.depth:
            return None
        mean, sigma = self.rungs[-1].mean_and_stderr()
        lean = Z95 * sigma * min(_LEAN / math.sqrt(self.rungs[-1].walkers), 0.1)
        bound = trend.bound() if (trend := self.trend()) else Bound(mean, Z95 * sigma, lean)
        return bound._replace(bias=bound.bias + self.floor * mean)

    def share_bound(self, target: int) -> Bound:
        shares = [rung.share(target) for rung in self.used]
        bound = Bound(shares[-1].value, Z95 * shares[-1].sigma, 0)
        if self.depth > 1:  # a share may converge more slowly than the mean
            bound = Trend(shares[0], shares[1], shares[2], min(self.gain, COST_RATIO)).plain()
        return bound._replace(bias=bound.bias + self.floor)
