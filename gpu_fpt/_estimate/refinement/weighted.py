"""Weighted-ensemble sampling at three step sizes: its error, and what to run next.

It works with logarithms, in which the replicas spread evenly and the bias is a power of the step.
"""

import math

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._error_constants.estimate import ROUNDING_BIAS, UNREACHED_TARGET_BOUND, Z95
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.budget import DAY
from gpu_fpt._estimate.diagnostics import log
from gpu_fpt._estimate.outcome import Measurement
from gpu_fpt._estimate.refinement.bias import Bound, Sampled, Trend
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, langevin_order
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._weighted_ensemble.binning import Diverged
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import MOST_FORMULAS
from gpu_fpt._weighted_ensemble.equilibration import WeightedEnsemble
from gpu_fpt._weighted_ensemble.plotting import BinPicture
from gpu_fpt._weighted_ensemble.replicas import Measure, Replicas

_LEAST_GROWTH, _MOST_GROWTH = 1.3, 5.0  # of a level's iterations, in one stage
_SHORTEST_STAGE = 24  # iterations
_ERROR_SIGMAS = 3  # about the whole error, over the finest level's standard error
_MEAN = -1  # the column of a `Measure` that holds it; the others are the targets


def _from_logarithms(bound: Bound) -> Bound:
    """Converts the bound of a logarithm. The interval is wider above, and that side is given."""
    value = math.exp(bound.value)
    widening = math.expm1(min(bound.error, 50)) / bound.error if 0 < bound.error < math.inf else 1
    scale = value * widening
    return Bound(value, scale * bound.noise, scale * bound.bias, bound.extrapolated)


class WeightedSampler:
    """The refinement levels of one weighted ensemble. `driver.Sampler` describes its methods."""

    def __init__(self, runner: Runner, ensemble: WeightedEnsemble, has_along: bool) -> None:
        self.runner, self.ensemble, self._has_along = runner, ensemble, has_along
        self._ratio = COST_RATIO ** langevin_order(runner.system)

    @property
    def steps_spent(self) -> float:
        """Returns the steps that the current levels have taken."""
        return sum(level.done * level.cost for level in self.ensemble.levels)

    def forecast(self, goal: Tolerance) -> None:
        """Guesses the whole run's cost during the first warm-up, from the pilot run's noise."""
        layout, first = self.ensemble.bin_layout, self.ensemble.levels[0]
        variance = (layout.model.noise[:, -1] ** 2 / layout.counts).sum() / first.count
        measured = max(variance * (_ERROR_SIGMAS / goal.relative) ** 2, 2 * _SHORTEST_STAGE)
        three_levels = (1 / COST_RATIO + 1 + COST_RATIO) * (first.due / 2 + measured)
        self.ensemble.executor.forecast((first.due - first.done + three_levels) * first.cost)

    def sample(self) -> tuple[int, Method] | None:
        """Runs one stage of the first warm-up. After that, it brings three levels to a measure."""
        ensemble, executor = self.ensemble, self.ensemble.executor
        if is_equilibrated := ensemble.is_equilibrated:
            first = ensemble.levels[0]
            if len(ensemble.levels) == 1 and not first.number:  # the warm-up was at the middle step
                ensemble.levels = [first.branch(executor, -1), first]
            while len(ensemble.levels) < 3:
                ensemble.levels.append(ensemble.levels[-1].branch(executor, 1))
        for level in ensemble.levels:
            try:
                level.finish_stage(executor)
                while is_equilibrated and self._plan_first_measure(level):
                    level.finish_stage(executor)
            except Diverged:
                return level.number, Langevin(level.dt)
        return None

    def _plan_first_measure(self, level: Replicas) -> bool:
        """Plans the next stage toward a level's first measure. False if it has one."""
        if not level.is_warm:
            level.end_warm_up() if level.done else self.ensemble.plan_warm_up_of(level)
        elif level.measure():
            return False
        elif len(level.stages) > 2 and level.done * level.cost > self.runner.step_budget():
            raise diagnostics.too_few_arrivals()
        else:
            iterations = max(_SHORTEST_STAGE, level.iterations, level.done // 4)
            level.plan(iterations, self.ensemble.executor if len(level.stages) > 1 else None)
        return True

    def drop_levels(self, finest: int) -> bool:
        """Discards this level and the coarser ones, and branches a finer one if none is left."""
        ensemble = self.ensemble
        finer = [level for level in ensemble.levels if level.number > finest]
        ensemble.levels = finer or [ensemble.levels[-1].branch(ensemble.executor, 1)]
        return True

    def _measures(self) -> list[Measure]:
        """Returns the measure of each level that has one."""
        return [measure for level in self.ensemble.levels if (measure := level.measure())]

    def _trend(self, column: int, ratio: float) -> Trend:
        """Returns the trend of a logarithm, with Student's factor as the replicas are few."""
        from scipy.special import stdtrit

        levels = self.ensemble.levels
        widening = float(stdtrit(levels[-1].groups - 1, 0.975)) / Z95
        coarse, middle, fine = (
            Sampled(
                float(measure.values[column]) + math.log(level.dt) * (column == _MEAN),
                widening * float(measure.sigmas[column]),
            )
            for measure, level in zip(self._measures(), levels, strict=True)
        )
        return Trend(coarse, middle, fine, ratio)

    def _with_allowances(self, bound: Bound, column: int) -> Bound:
        """Adds the bias of a finite population, and any drift that the warm-up left.

        A finite population biases a group of replicas, and skews it, by about its squared error.
        """
        fine = self._measures()[-1]
        population = self.ensemble.levels[-1].groups * fine.sigmas[column] ** 2
        bias = bound.bias + population + fine.drifts[column] + ROUNDING_BIAS
        return bound._replace(bias=float(bias))

    def _log_mean(self) -> Bound:
        """Returns the logarithm of the mean, with its whole error."""
        return self._with_allowances(self._trend(_MEAN, self._ratio).bound(), _MEAN)

    def _splitting(self, mean: Bound) -> tuple[Array, Array]:
        """Returns the probability of each target, and its error."""
        fine, system = self._measures()[-1], self.runner.system
        values = fine.model.splitting[:-2]
        errors = np.zeros(len(values))
        for target in np.flatnonzero(values).tolist():
            trend = self._trend(target, min(self._ratio, COST_RATIO))
            bound = self._with_allowances(trend.finest(), target)
            # One that some runs missed is known only to be smaller than what they could all see.
            unseen = 10 * values[target] + fine.sigmas[_MEAN] ** 2
            errors[target] = _from_logarithms(bound).error if bound.error < 2 else unseen
        # What the likeliest target gains, the others lose.
        likeliest = values.argmax()
        others = errors.sum() - errors[likeliest] + UNREACHED_TARGET_BOUND * (values == 0).any()
        errors[likeliest] = min(errors[likeliest], others)
        sees_all = self.ensemble.executor.coordinates.forms == system.names
        has_own_coordinate = sees_all or (not self._has_along and len(values) <= MOST_FORMULAS)
        unreached = UNREACHED_TARGET_BOUND if has_own_coordinate else (mean.noise / mean.value) ** 2
        return values / values.sum(), np.where(values == 0, unreached, np.minimum(errors, 1))

    def measurement(self) -> Measurement:
        """Returns what three levels say. Until then it gives a rough mean, with no bound."""
        ensemble = self.ensemble
        executor, layout, levels = ensemble.executor, ensemble.bin_layout, ensemble.levels
        system, walkers = self.runner.system, levels[-1].count * layout.bin_table.rows
        names, runs, is_bias_falling = system.target_names, [], None
        if len(measures := self._measures()) == 3:
            mean = _from_logarithms(self._log_mean())
            splitting, errors = self._splitting(mean)
            is_bias_falling = self._trend(_MEAN, self._ratio).is_falling
            if ensemble.is_drifting:
                mean, errors = mean._replace(bias=math.inf), np.ones(len(names))
            for level, measure in zip(levels, measures, strict=True):
                own = measure.model.mean * level.dt
                runs.append((Langevin(level.dt), walkers, own, own * float(measure.sigmas[_MEAN])))
        else:
            model, dt = ensemble.rough_model()
            mean = Bound(model.mean * dt, model.mean * dt, math.inf)
            splitting, errors = model.splitting[:-2], np.ones(len(names))
        precisions = executor.precisions or {executor.pool(layout.dt).ready.precision}
        return Measurement(
            mean,
            "refinement",
            Langevin(levels[-1].dt),
            walkers,
            tuple(runs),
            splitting=dict(zip(names, splitting.tolist(), strict=True)),
            splitting_error=dict(zip(names, (errors * (len(names) > 1)).tolist(), strict=True)),
            backend=executor.hardware.backend,
            precision="+".join(sorted(precisions)),
            is_bias_falling=is_bias_falling,
            picture=BinPicture.of(system, executor.coordinates, levels[-1]),
        )

    def _allowed(self, goal: Tolerance) -> float:
        """Returns the error that `goal` allows in the logarithm of the mean."""
        mean = math.exp(self._log_mean().value)
        return math.log1p(goal.allowed(mean) / mean)

    def lasting_bias(self, goal: Tolerance) -> float:
        """Returns the error that more iterations would leave, over the error that is allowed."""
        if self.ensemble.is_drifting:  # the levels differ in age, which would pass for a bias
            return 0.0
        return self._trend(_MEAN, self._ratio).lasting_and_shrinking()[0] / self._allowed(goal)

    def plan_finer_level(self) -> None:
        """Replaces the coarsest level by a finer one, which starts from the finest's walkers."""
        ensemble = self.ensemble
        finest = ensemble.levels[-1]
        ensemble.executor.forecast(COST_RATIO * finest.done * finest.cost)
        ensemble.levels = [*ensemble.levels[1:], finest.branch(ensemble.executor, 1)]

    def plan_more_walkers(self, goal: Tolerance) -> None:
        """Plans more iterations of the same replicas."""
        if self.ensemble.is_drifting:
            log.info("the mean is still drifting, so the warm-up goes on")
            return self.ensemble.warm_up_again()
        levels = self.ensemble.levels
        have, costs = np.array([[level.iterations, level.cost] for level in levels]).T
        wanted = self._iterations_for(goal, have, costs)
        growth = np.minimum(wanted / have, _MOST_GROWTH)
        is_growing = (growth > 1.05) | (growth == growth.max())
        more = have * (np.where(is_growing, np.maximum(growth, _LEAST_GROWTH), 1) - 1)
        more *= min(self._affordable_steps(wanted, costs) / (more @ costs), 1)
        self.ensemble.executor.forecast(float((wanted - have) @ costs))
        for level, iterations in zip(levels, more, strict=True):
            if iterations:
                rebalances = iterations > level.iterations / 2 and level is not levels[0]
                stage = max(math.ceil(iterations), _SHORTEST_STAGE)
                level.plan(stage, self.ensemble.executor if rebalances else None)

    def _iterations_for(self, goal: Tolerance, have: Array, costs: Array) -> Array:
        """Returns the iterations that each level needs in all, at the least total cost.

        The error is about a weighted sum of the levels' own, each falling as one over the root of
        its iterations. That sum is cheapest with iterations in proportion to `shape`.
        """
        trend = self._trend(_MEAN, self._ratio)
        lasting, remainder = trend.lasting_and_shrinking()[0], trend.remainder
        weights = np.array([remainder / trend.ratio, 2 * remainder, Z95 + remainder])
        parts = weights * [own.sigma for own in (trend.coarse, trend.middle, trend.fine)]
        target = parts.sum() * (self._allowed(goal) - lasting) / (self._log_mean().error - lasting)
        parts = parts * np.sqrt(have)
        shape = (parts / costs) ** (2 / 3) + 1e-300
        largest = 1.1 * ((parts / np.sqrt(shape)).sum() / target) ** 2
        scales = np.geomspace((have / shape).min(), largest, 200)
        options = np.maximum(scales[:, None] * shape, have)
        enough = (parts / np.sqrt(options)).sum(axis=1) <= 0.97 * target
        return np.asarray(options[enough.argmax() if enough.any() else -1])

    def _affordable_steps(self, wanted: Array, costs: Array) -> float:
        """Returns the steps that there is time for. With no deadline, it refuses a job of days."""
        runner, executor = self.runner, self.ensemble.executor
        if runner.budget.is_limited:
            steps = 0.8 * runner.budget.remaining * executor.rate
            if steps < _SHORTEST_STAGE * costs.sum():
                raise OutOfTime
            return steps
        seconds, mean = float(wanted @ costs) / executor.rate, _from_logarithms(self._log_mean())
        # An error beyond the mean itself says little of what it would take.
        if seconds > 2 * DAY and (mean.error < mean.value or executor.steps > runner.step_budget()):
            raise diagnostics.TooSlow.weighted(seconds, runner.alternative)
        return math.inf
