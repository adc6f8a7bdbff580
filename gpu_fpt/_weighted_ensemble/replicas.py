"""Independent copies of the weighted ensemble at one time step, and what they measure."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import WEIGHTED_TIME, ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants import weighted_ensemble as constants
from gpu_fpt._weighted_ensemble import steady_state, tuning
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.binning import check_sums
from gpu_fpt._weighted_ensemble.bins import populate
from gpu_fpt._weighted_ensemble.executor import OVERHEAD, IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

_REPLICAS = 1  # tells their random streams from those of the pilot run


class Stage(NamedTuple):
    """Holds the sums of a block of iterations."""

    iterations: int
    sums: Any  # sparse, with one row for each group of replicas


class Measure(NamedTuple):
    """Holds the logarithms of the splitting probabilities, and last of the mean in steps."""

    values: Array
    sigmas: Array  # their standard errors
    drifts: Array  # what the warm-up has left, beyond what noise explains
    is_steady: bool  # False if the drift, or the gap between the halves, is far beyond the noise
    model: MarkovModel
    excess: float  # the mean's variance, over what it would be if the bins hid nothing


@dataclass(eq=False)
class Replicas:
    """Runs the replicas of one refinement level, in stages.

    `plan` sets the length of a stage, and `finish_stage` runs it. A stage may be run in any pieces,
    with the same outcome. Fields that belong together change in one `vars(self).update`, so that
    Ctrl-C cannot come between them.

    Consecutive replicas form groups of `group_size`, which is 1 except on a GPU. A group's sums are
    pooled, and it is reweighted as a whole. So the groups are the independent samples from which
    errors come, and the host solves no more Markov models for many replicas than for few.
    Resampling itself has no bias. That comes from the Markov models and the reweighting, which see
    only whole groups, so a group has the bias of one replica with as many walkers.
    """

    bin_layout: BinLayout
    number: int  # of the level: how many times the pilot run's time step was refined
    dt: float
    batches: list[ReplicaBatch]
    done: int = 0  # iterations
    begun: int = 0  # the iteration at which the current stage began
    due: int = 0  # and that at which it ends
    age: float = 0.0  # the time that the walkers have lived
    relaxation: float = math.inf  # the slowest relaxation time, once it is known
    stages: list[Stage] = dataclasses.field(default_factory=list)
    is_warm: bool = False
    group_size: int = 1
    _measure: Measure | None = None

    @property
    def count(self) -> int:
        """Returns the number of replicas."""
        return sum(len(batch.keys) for batch in self.batches)

    @property
    def groups(self) -> int:
        """Returns the number of groups of replicas."""
        return self.count // self.group_size

    @property
    def iterations(self) -> int:
        """Returns the number of iterations that count toward the measurement."""
        return sum(stage.iterations for stage in self.stages)

    @property
    def _segment_steps(self) -> float:
        """Returns the expected number of steps in a trajectory segment."""
        return max(self.bin_layout.steps * (self.bin_layout.dt / self.dt) ** 0.9, 2)

    @property
    def iteration_time(self) -> float:
        """Returns how long an iteration lasts for the bulk of the weight."""
        return min(self.bin_layout.iteration_time, tuning.LONGEST_ITERATION * self.dt)

    @property
    def cost(self) -> float:
        """Returns the cost of an iteration of all the replicas, in steps."""
        return self.count * self.bin_layout.bin_table.rows * (self._segment_steps + OVERHEAD)

    @classmethod
    def begin(
        cls, executor: IterationExecutor, layout: BinLayout, groups: int, group_size: int = 1
    ) -> "Replicas":
        """Draws groups of replicas from the pilot run's walkers, to run at its time step."""
        keys, random = executor.keys(groups * group_size, _REPLICAS), executor.random(_REPLICAS)
        batch = populate(layout.bin_table, layout.walkers, layout.source_weights, keys, random)
        weights = steady_state.tilted(layout, batch.weights, group_size)
        batches = [dataclasses.replace(batch, weights=weights)]
        return cls(layout, 0, layout.dt, batches, group_size=group_size)

    def branch(self, executor: IterationExecutor, finer: int) -> "Replicas":
        """Copies the walkers to the next finer level (1) or the next coarser one (-1)."""
        number, ends = self.number + finer, np.cumsum([len(batch.keys) for batch in self.batches])
        keys = np.split(executor.keys(self.count, _REPLICAS, number + 2), ends[:-1])
        pairs = zip(self.batches, keys, strict=True)
        batches = [dataclasses.replace(batch.cleared(), keys=own) for batch, own in pairs]
        dt = self.bin_layout.dt / constants.STEP_RATIO**number
        return Replicas(
            self.bin_layout,
            number,
            dt,
            batches,
            relaxation=self.relaxation,
            group_size=self.group_size,
        )

    def plan(self, iterations: int, executor: IterationExecutor | None = None) -> None:
        """Sets the length of the next stage. With an executor, it reweights the bins first."""
        batches = self._reweighted_batches(executor) if executor else self.batches
        vars(self).update(batches=batches, due=self.begun + iterations)

    def _reweighted_batches(self, executor: IterationExecutor) -> list[ReplicaBatch]:
        """Returns the batches, with the steady-state weights that the last stage predicts."""
        weights, last = np.concatenate([b.weights for b in self.batches]), self.stages[-1].sums
        for group, own in enumerate(np.split(weights, self.groups)):
            executor.on_tick()
            own[:] = self._reweighted(own, last[[group]].toarray())
        ends = np.cumsum([len(batch.keys) for batch in self.batches])
        pairs = zip(self.batches, np.split(weights, ends[:-1]), strict=True)
        return [dataclasses.replace(batch, weights=own) for batch, own in pairs]

    def _reweighted(self, weights: Array, sums: Array) -> Array:
        """Moves the weights of one group, a row for each replica, to its own steady state.

        That saves waiting for weight to flow, as between two wells. Only the ratio to the stage's
        mean weight is used, so that fluctuations are left alone.
        """
        model, counts = self.bin_layout.model_of(sums), self.bin_layout.counts
        if not model.arrives or model.unsampled_time > constants.MOST_UNSAMPLED_TIME_IN_PART:
            return weights
        held, weights = model.weights + weights.sum(axis=0) * counts, weights.copy()
        known = (held > 0) & (model.visits > 0) & ~model.is_unsampled
        steady = model.visits[known] / model.visits[known].sum()
        weights[:, known] *= steady / held[known] * held[known].sum()
        return np.asarray(weights / (weights.mean(axis=0) @ counts))

    def finish_stage(self, executor: IterationExecutor) -> None:
        """Runs the rest of the planned stage. Raises `Diverged` if a walker diverges."""
        table, system = self.bin_layout.bin_table, executor.system
        pace = tuning.pace(self._segment_steps, system.dimension)
        if len(self.batches) != min(workers := executor.pool(self.dt).workers(), self.count):
            self.batches = ReplicaBatch.join(self.batches).split(workers)
        while self.done < self.due:
            count = min(executor.piece(self.cost), self.due - self.done)
            batches = executor.run(self.dt, table, pace, self.batches, self.done, count)
            for batch in batches:
                check_sums(system, batch)
            vars(self).update(batches=batches, done=self.done + count)
        if self.due > self.begun:
            self._close_stage()

    def _close_stage(self) -> None:
        """Moves the batches' sums into a new stage, and drops the stages that are warm-up."""
        from scipy import sparse

        sums, length = np.concatenate([b.sums for b in self.batches]), self.due - self.begun
        mean_steps = sums[..., WEIGHTED_TIME].sum() / sums[..., :WEIGHTED_TIME].sum()
        by_group = sums.reshape(self.groups, self.group_size, -1).sum(axis=1)
        latest = Stage(length, sparse.csr_array(by_group))
        stages = [*(self.stages if self.is_warm else self.stages[-1:]), latest]
        total = sum(stage.iterations for stage in stages)
        while len(stages) > 2 and stages[0].iterations < constants.WARM_UP_FRACTION * total:
            total -= stages.pop(0).iterations
        batches, age = [b.cleared() for b in self.batches], self.age + length * self.dt * mean_steps
        vars(self).update(batches=batches, begun=self.due, age=age, stages=stages, _measure=None)

    def end_warm_up(self) -> None:
        """Discards the stages so far. Later ones count toward the measurement."""
        vars(self).update(is_warm=True, stages=[])

    def warm_up_again(self, iterations: int) -> None:
        """Discards the stages so far, and plans one more that will not count."""
        due = self.begun + iterations
        vars(self).update(is_warm=False, stages=[], due=due, _measure=None)

    def measure(self) -> Measure | None:
        """Returns the values from all the replicas' sums, with jackknife errors over the groups.

        Returns None while the stages are too short for an error to be stated.
        """
        if self._measure or not self.is_warm or len(self.stages) < 2:
            return self._measure
        shape = self.bin_layout.sums.shape
        sums = sum((stage.sums for stage in self.stages[1:]), self.stages[0].sums)
        model = self.bin_layout.model_of(sums.sum(axis=0))
        if not model.arrives or model.unsampled_time > constants.MOST_UNSAMPLED_TIME:
            return None
        influences, heaviest = [], np.zeros(shape[0])
        for group in range(self.groups):
            check_time()
            own = sums[[group]].toarray().reshape(shape)
            influences.append(model.influence(own))
            heaviest = np.maximum(heaviest, own[:, :WEIGHTED_TIME].sum(axis=1))
        dominance = np.average(heaviest / (model.weights + 1e-300), weights=model.noise[:, -1])
        if dominance > constants.MOST_WEIGHT_IN_A_REPLICA:
            return None
        # Chance must not take the error below what the Markov model alone implies.
        least = model.least_sigmas
        sigmas = np.maximum(np.std(influences, axis=0) * math.sqrt(self.groups - 1), least)

        marks = np.cumsum([stage.iterations for stage in self.stages[:-1]]) / self.iterations
        split = int(np.abs(marks - constants.EARLY_FRACTION).argmin())
        early = np.sum([stage.sums.sum(axis=0) for stage in self.stages[: split + 1]], axis=0)
        fraction, shift = marks[split], np.abs(model.influence(early.reshape(shape)))
        shift_sigmas = sigmas * math.sqrt(fraction / (1 - fraction))
        drifts = np.maximum(shift - constants.DRIFT_SIGMAS * shift_sigmas, 0) / fraction
        halves, clear = steady_state.halves(self.bin_layout, sums), constants.UNSTEADY_SIGMAS
        drifts[-1] = max(drifts[-1], halves.gap_beyond(constants.DRIFT_SIGMAS))
        is_steady = bool(shift[-1] <= clear * shift_sigmas[-1]) and not halves.gap_beyond(clear)
        with np.errstate(divide="ignore"):
            values = np.log([*model.splitting[:-2], model.mean])
        excess = (sigmas[-1] / least[-1]) ** 2
        self._measure = Measure(values, sigmas, drifts, is_steady, model, excess)
        return self._measure
