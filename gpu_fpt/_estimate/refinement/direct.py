"""Direct sampling: independent walkers, each run from the start until it arrives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gpu_fpt._backends.summary import Summary
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._ensemble.distribution import tail_index
from gpu_fpt._error_constants import estimate as constants
from gpu_fpt._error_constants.estimate import FEWEST_WALKERS, Z95
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.budget import DAY
from gpu_fpt._estimate.outcome import Measurement
from gpu_fpt._estimate.refinement.bias import Bound, Sampled, Trend
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, StepSequence
from gpu_fpt._estimate.requirements.from_landscape import is_confined
from gpu_fpt._estimate.runner import PlannedRun, Runner
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._methods.base import Method

# A sample grows by at least and at most these factors, so that runs stay few and a rough pilot
# cannot cause a large overshoot.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 8
# By chance, levels can seem to converge slowly, which makes the error look far larger than it is.
_WARY_GROWTH = 2
_LEAST_COARSE_FRACTION = 0.25  # of the finest level's walkers, for a coarser level
_WALKERS_FOR_BIAS = 2.5  # three levels take about this many times the steps of the finest alone
_TAIL_WALKERS = 2e6  # with fewer, a heavy tail may yet show a cut-off


def sampled_mean(summary: Summary) -> Sampled:
    """Returns the mean passage time of a sample."""
    mean, squares = summary.mean_and_squares()
    return Sampled(mean, math.sqrt(squares / (summary.walkers - 1) / summary.walkers))


def sampled_fraction(count: int, walkers: int) -> Sampled:
    """Returns a proportion with Agresti and Coull's error, which holds for a count of zero too."""
    safe = (count + 2) / (walkers + 4)
    return Sampled(count / walkers, math.sqrt(safe * (1 - safe) / (walkers + 4)))


@dataclass(frozen=True)
class SampledLevel:
    """The walkers that have finished at one refinement level, and the quantity that they give."""

    method: Method
    summary: Summary
    mean: Sampled

    @property
    def walkers(self) -> int:
        """Returns how many walkers have finished."""
        return self.summary.walkers

    @property
    def steps_per_walker(self) -> float:
        """Returns the mean number of steps that they took."""
        return self.summary.steps / self.summary.walkers


class DirectSampler:
    """The levels of one refinement sequence. `driver.Sampler` describes its methods.

    Args:
        tolerance: The final goal, by which it judges whether the job would take days.
        fewest_walkers: The least that a level needs for its mean and noise to count.
        has_finite_variance: If False, the tail of the sampled times is tested.
        quantity: What is measured on a sample, if not the mean time.
    """

    def __init__(
        self,
        runner: Runner,
        sequence: StepSequence,
        tolerance: Tolerance,
        fewest_walkers: float = 0,
        has_finite_variance: bool = True,
        quantity: Callable[[Summary], Sampled] = sampled_mean,
    ) -> None:
        self.runner, self.sequence, self._tolerance = runner, sequence, tolerance
        self._fewest = max(math.ceil(min(fewest_walkers, 2.0**50)), FEWEST_WALKERS)
        self._has_finite_variance, self._quantity = has_finite_variance, quantity
        self._first_walker = runner.reserve_walkers()
        self._levels: dict[int, SampledLevel] = {}  # by number, from coarse to fine
        self._planned: dict[int, int] = {}  # the walkers that each should have in all
        self.levels_tried, self.work = 0, 0.0

    @property
    def _used(self) -> list[SampledLevel]:
        """Returns the finest levels, on which the answer rests."""
        return list(self._levels.values())[-self.sequence.levels_used :]

    def _next_walker(self, number: int) -> int:
        """Returns the index of a level's next walker. Levels share none, so are independent."""
        return self._first_walker + (number << 52) + self._walkers_at(number)

    def _walkers_at(self, number: int) -> int:
        """Returns how many walkers have finished at a level."""
        return self._levels[number].walkers if number in self._levels else 0

    def sample(self) -> tuple[int, Method] | None:
        """Runs the planned walkers: all levels at once, or from the coarsest to the finest."""
        planned, self._planned = self._planned, {}
        runs = {}
        for number, walkers in planned.items():
            if (count := walkers - self._walkers_at(number)) > 0:
                method = self.sequence.method_at(number)
                runs[number] = PlannedRun(method, self._next_walker(number), count)
        if len(runs) > 1 and self.runner.schedule.runs_levels_together:
            return self._run(runs)
        for number, run in runs.items():
            if diverged := self._run({number: run}):
                return diverged
        return None

    def _run(self, runs: dict[int, PlannedRun]) -> tuple[int, Method] | None:
        """Adds a run to each of these levels. Returns the finest in which walkers diverged."""
        diverged = None
        summaries = self.runner.run(list(runs.values()))
        for (number, run), summary in zip(runs.items(), summaries, strict=True):
            self.work += self.sequence.step_cost * summary.steps
            if summary.escaped:
                raise diagnostics.walkers_escape()
            if summary.diverged:
                diverged = number, run.method
                continue
            before = self._levels.get(number)
            total = before.summary + summary if before else summary
            self._levels[number] = SampledLevel(run.method, total, self._quantity(total))
        return diverged

    def drop_levels(self, finest: int) -> bool:
        """Discards this level and the coarser ones. An exact method has no finer level to try."""
        self._levels = {number: level for number, level in self._levels.items() if number > finest}
        return self.sequence.error_source != "exact"

    def _trend(self, values: Sequence[Sampled], ratio: float) -> Trend | None:
        """Returns how a value changes over the levels in use, if there are three."""
        if len(values) < 3:
            return None
        coarse, middle, fine = values
        span = constants.LARGEST_SPAN if ratio < COST_RATIO**2 else constants.LARGEST_SMOOTH_SPAN
        return Trend(coarse, middle, fine, ratio, span * fine.value)

    def _mean(self) -> tuple[Bound, Trend | None]:
        """Returns the mean with its error, and the trend that it rests on."""
        finest = self._used[-1]
        mean, sigma = finest.mean
        skew = constants.SKEW_FACTOR / math.sqrt(finest.walkers)
        skew = min(skew, constants.LARGEST_SKEW_FRACTION)
        trend = self._trend([level.mean for level in self._used], self.sequence.convergence_ratio)
        bound = trend.bound() if trend else Bound(mean, Z95 * sigma, Z95 * sigma * skew)
        return bound._replace(bias=bound.bias + self.sequence.floor * mean), trend

    def _splitting(self, target: int) -> Bound:
        """Returns the probability of a target, whose bias may fall more slowly than the mean's."""
        fractions = [
            sampled_fraction(int(own.summary.counts[target]), own.walkers) for own in self._used
        ]
        value, sigma = fractions[-1]
        trend = self._trend(fractions, min(self.sequence.convergence_ratio, COST_RATIO))
        bound = trend.finest() if trend else Bound(value, Z95 * sigma, 0)
        return bound._replace(bias=bound.bias + self.sequence.floor)

    def measurement(self) -> Measurement | None:
        """Returns the mean and the splitting, once the levels are large enough to trust."""
        used, runner = self._used, self.runner
        if len(used) < self.sequence.levels_used or used[-1].walkers < self._fewest:
            return None
        if not self._has_finite_variance and tail_index(used[-1].summary) < 2:
            if used[-1].walkers < _TAIL_WALKERS:
                return None
            if runner.system.equations.is_timed or not is_confined(runner.system):
                raise diagnostics.heavy_tail(runner.alternative)
        mean, trend = self._mean()
        targets = {name: self._splitting(n) for n, name in enumerate(runner.problem.targets)}
        return Measurement(
            mean,
            self.sequence.error_source,
            used[-1].method,
            used[-1].walkers,
            runs=tuple((own.method, own.walkers, *own.mean) for own in used),
            splitting={name: own.value for name, own in targets.items()},
            splitting_error={name: own.error * (len(targets) > 1) for name, own in targets.items()},
            backend=runner.hardware.backend,
            precision="+".join(sorted(runner.precisions)),
            is_bias_falling=trend.is_falling if trend else None,
        )

    def _error_parts(self, goal: Tolerance) -> tuple[float, float, float]:
        """Returns the error that more walkers leave, that which they reduce, and that allowed."""
        mean, trend = self._mean()
        floor = self.sequence.floor * mean.value
        parts = trend.lasting_and_shrinking(floor) if trend else (floor, mean.error - floor)
        return *parts, goal.allowed(mean.value)

    def lasting_bias(self, goal: Tolerance) -> float:
        """Returns the lasting error over the allowed one, or inf if levels are missing."""
        if len(self._levels) < self.sequence.levels_used:
            return math.inf
        lasting, _, allowed = self._error_parts(goal)
        return lasting / allowed

    def plan_finer_level(self, walkers: int = 0) -> None:
        """Plans a new level with `walkers`, by default half as many as the finest has."""
        self._require_affordable()
        self.runner.settle_backend(self.sequence.method_at(self.levels_tried))
        schedule, new_levels = self.runner.schedule, 1
        if len(self._levels) >= self.sequence.levels_used:
            walkers = walkers or self._used[-1].walkers // 2
        elif self._levels and schedule.runs_levels_together:
            # The first level has run alone, to show what the others will cost. All those come now.
            new_levels = self.sequence.levels_used - len(self._levels)
        numbers = range(self.levels_tried, self.levels_tried + new_levels)
        self._planned = dict.fromkeys(numbers, max(walkers, schedule.new_level_walkers))
        self.levels_tried += new_levels

    def plan_more_walkers(self, goal: Tolerance) -> None:
        """Plans as many walkers as should meet the goal, within the limits on growth and time."""
        self._require_affordable()
        wanted = self._walkers_wanted(goal)
        walkers = self._within_time(wanted)
        # The higher the order, the less the noise of the coarser levels matters.
        fraction = max(COST_RATIO**0.5 / self.sequence.convergence_ratio, _LEAST_COARSE_FRACTION)
        coarser = max(math.ceil(min(fraction, 1) * walkers), min(walkers, self._fewest))
        *others, finest = list(self._levels)[-self.sequence.levels_used :]
        totals = dict.fromkeys(others, coarser) | {finest: walkers}
        fewest_added = self.runner.schedule.fewest_added if walkers == wanted else 1
        self._planned = {
            number: max(total, self._walkers_at(number) + fewest_added)
            for number, total in totals.items()
            if total > self._walkers_at(number)
        }

    def _walkers_wanted(self, goal: Tolerance) -> int:
        """Returns how many walkers the finest level should have next, if there is time for them."""
        lasting, shrinking, allowed = self._error_parts(goal)
        have, schedule = self._used[-1].walkers, self.runner.schedule
        growth = max(schedule.margin * (shrinking / (allowed - lasting)) ** 2, _LEAST_GROWTH)
        trend = self._mean()[1]
        is_doubtful = trend is not None and trend.ratio != trend.expected_ratio
        most = max(_MOST_GROWTH * have, schedule.grow_at_once_to)
        wanted = min(growth * have, _WARY_GROWTH * have if is_doubtful else most)
        return math.ceil(max(wanted, min(self._fewest, most), have + schedule.fewest_added))

    def plan_stored_run(self) -> bool:
        """Plans the next run of this sequence that the checkpoint holds. False if none is left."""
        for number in [*self._levels, self.levels_tried]:
            if self.runner.has_stored(self.sequence.method_at(number), self._next_walker(number)):
                self._planned = {number: self._walkers_at(number) + 1}  # it takes all of the run
                self.levels_tried = max(self.levels_tried, number + 1)
                return True
        return False

    def _within_time(self, walkers: int) -> int:
        """Cuts the finest level's walkers to what the remaining time allows."""
        cost = self.runner.seconds_per_step * sum(level.steps_per_walker for level in self._used)
        if not cost or not self.runner.budget.is_limited:
            return walkers
        have, more = self._used[-1].walkers, 0.85 * self.runner.budget.remaining / cost
        if more < 0.05 * have:
            raise OutOfTime
        return min(walkers, have + math.ceil(more))

    def _require_affordable(self) -> None:
        """Stops at the deadline, and announces a long job. With no deadline, it refuses days."""
        self.runner.budget.require_time()
        if not self._levels:
            return
        finest = self._used[-1]
        mean, sigma = finest.mean
        growth = (Z95 * sigma / self._tolerance.allowed(mean)) ** 2
        walkers = max(finest.walkers * growth, self._fewest)
        missing_levels = self.sequence.levels_used - len(self._used)
        steps = finest.steps_per_walker * COST_RATIO**missing_levels
        seconds = walkers * steps * self.runner.seconds_per_step
        if seconds > DAY and not self.runner.budget.is_limited:
            raise diagnostics.TooSlow.direct(seconds, walkers, steps, self.runner.alternative)
        in_all = walkers * (_WALKERS_FOR_BIAS if self.sequence.levels_used > 1 else 1)
        self.runner.forecast_sampling(max(in_all - finest.walkers, 0), steps)

    def projected_cost(self, error_ratio: float) -> float:
        """Returns about what a walker would cost if the error had to fall by `error_ratio`."""
        return self.sequence.projected_cost(self._used[-1].steps_per_walker, error_ratio)
