"""Independent populations of weighted walkers at one step: their warm-up, and what they measure."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import WEIGHTED_TIME, ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._weighted_ensemble import tuning
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.binning import check_sums
from gpu_fpt._weighted_ensemble.bins import populate
from gpu_fpt._weighted_ensemble.executor import OVERHEAD, IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

STEP_RATIO = 3
_REPLICAS = 1  # the purpose of their random numbers
_DOMINANT = 0.4  # of a bin's weight: with more in one replica, the others cannot tell its error
_SURE = 2.5  # standard errors, for a drift
_OUTGROWN = 0.06  # a first stage that is a smaller share of the iterations counts as warm-up


class Stage(NamedTuple):
    iterations: int
    sums: Any  # sparse, with one row a replica


class Measure(NamedTuple):
    """Of the logarithms of the targets' shares, and last of the mean in steps."""

    values: Array
    sigmas: Array
    drifts: Array  # from the earlier iterations to the later, beyond what noise explains
    chain: MarkovModel
    excess: float  # the mean's variance, over what it would be if the bins hid nothing


@dataclass(eq=False)
class Replicas:
    """They run in stages. A stage may be run in any pieces, with the same outcome."""

    bin_layout: BinLayout
    number: int  # how many times the chart's step was refined
    dt: float
    batches: list[ReplicaBatch]
    done: int = 0  # iterations
    begun: int = 0  # the iteration at which the stage in hand began
    due: int = 0  # and that at which it ends
    age: float = 0.0  # the time that the walkers have lived
    relaxation: float = math.inf  # the time that they need to forget a place, once it is known
    stages: list[Stage] = dataclasses.field(default_factory=list)
    is_warm: bool = False
    _measure: Measure | None = None

    @property
    def count(self) -> int:
        return sum(len(batch.keys) for batch in self.batches)

    @property
    def iterations(self) -> int:
        """Those that are measured."""
        return sum(stage.iterations for stage in self.stages)

    @property
    def steps_a_walk(self) -> float:
        return max(self.bin_layout.steps * (self.bin_layout.dt / self.dt) ** 0.9, 2)

    @property
    def cost(self) -> float:
        """Of an iteration, in steps."""
        return self.count * self.bin_layout.bin_table.slots * (self.steps_a_walk + OVERHEAD)

    @classmethod
    def begin(cls, executor: IterationExecutor, bin_layout: BinLayout, count: int) -> "Replicas":
        keys, random = executor.keys(count, _REPLICAS), executor.random(_REPLICAS)
        return cls(
            bin_layout,
            0,
            bin_layout.dt,
            [populate(bin_layout.bin_table, bin_layout.walkers, bin_layout.born, keys, random)],
        )

    def branch(self, executor: IterationExecutor, finer: int) -> "Replicas":
        """The same walkers, to go on at the next finer step (1) or coarser one (-1)."""
        number, ends = self.number + finer, np.cumsum([len(batch.keys) for batch in self.batches])
        keys = np.split(executor.keys(self.count, _REPLICAS, number + 2), ends[:-1])
        batches = [
            dataclasses.replace(batch, keys=own, sums=np.zeros_like(batch.sums))
            for batch, own in zip(self.batches, keys, strict=True)
        ]
        dt = self.bin_layout.dt / STEP_RATIO**number
        return Replicas(self.bin_layout, number, dt, batches, relaxation=self.relaxation)

    def plan(self, iterations: int, executor: IterationExecutor | None = None) -> None:
        """The next stage. With a executor, the weights are balanced first."""
        vars(self).update(
            batches=self._balance(executor) if executor else self.batches,
            due=self.begun + iterations,
        )

    def _balance(self, executor: IterationExecutor) -> list[ReplicaBatch]:
        """The batches, with the weights that the last stage says they would settle to."""
        rows, batches = iter(range(self.count)), []
        for batch in self.batches:
            executor.on_tick()
            last = self.stages[-1].sums
            weights = [self._balanced(own, last[[next(rows)]].toarray()) for own in batch.weights]
            batches.append(dataclasses.replace(batch, weights=np.array(weights)))
        return batches

    def finish_stage(self, executor: IterationExecutor) -> None:
        bin_table, pace = (
            self.bin_layout.bin_table,
            tuning.pace(self.steps_a_walk, executor.system.dimension),
        )
        if len(self.batches) != min(workers := executor.pool(self.dt).workers(), self.count):
            self.batches = ReplicaBatch.join(self.batches).split(workers)
        while self.done < self.due:
            count = min(executor.piece(self.cost), self.due - self.done)
            batches = executor.run(self.dt, bin_table, pace, self.batches, self.done, count)
            for batch in batches:
                check_sums(executor, batch)
            # One update, so that Ctrl-C cannot come between the walkers and their iteration.
            vars(self).update(batches=batches, done=self.done + count)
        if self.due > self.begun:
            self._close_stage()

    def _chain(self, sums: Array) -> MarkovModel:
        return MarkovModel(
            self.bin_layout.bins,
            sums.reshape(self.bin_layout.sums.shape),
            self.bin_layout.chain.anchors,
        )

    def _balanced(self, weights: Array, sums: Array) -> Array:
        """Each replica's own chain says how its weight would settle, as between two wells.

        Only the ratio to the stage's mean weight is used, so that fluctuations are left alone.
        """
        chain, counts = self._chain(sums), self.bin_layout.counts
        if not chain.arrives or chain.supposed > 0.01:
            return weights
        held, weights = chain.weights + weights * counts, weights.copy()
        known = (held > 0) & (chain.visits > 0) & ~chain.unsure
        weights[known] *= (
            chain.visits[known] / chain.visits[known].sum() / held[known] * held[known].sum()
        )
        return np.asarray(weights / (weights @ counts))

    def _close_stage(self) -> None:
        from scipy import sparse

        sums, iterations = (
            np.concatenate([batch.sums for batch in self.batches]),
            self.due - self.begun,
        )
        moment = sums[..., WEIGHTED_TIME].sum() / sums[..., :WEIGHTED_TIME].sum()
        latest = Stage(iterations, sparse.csr_array(sums.reshape(len(sums), -1)))
        stages = [*self.stages, latest] if self.is_warm else [latest]
        while len(stages) > 2 and stages[0].iterations < _OUTGROWN * sum(
            s.iterations for s in stages
        ):
            del stages[0]
        vars(self).update(
            batches=[
                dataclasses.replace(batch, sums=np.zeros_like(batch.sums)) for batch in self.batches
            ],
            begun=self.due,
            age=self.age + iterations * self.dt * moment,
            stages=stages,
            _measure=None,
        )

    def end_warm_up(self) -> None:
        vars(self).update(is_warm=True, stages=[])

    def measure(self) -> Measure | None:
        """From the sums of all the replicas together, with an error from their differences."""
        if self._measure or len(self.stages) < 2:
            return self._measure
        shape, count = self.bin_layout.sums.shape, self.count
        sums = sum((stage.sums for stage in self.stages[1:]), self.stages[0].sums)
        chain = self._chain(sums.sum(axis=0))
        if not chain.arrives or chain.supposed > 1e-3:
            return None
        influences, heaviest = [], np.zeros(shape[0])
        for replica in range(count):
            own = sums[[replica]].toarray().reshape(shape)
            influences.append(chain.influence(own))
            heaviest = np.maximum(heaviest, own[:, :WEIGHTED_TIME].sum(axis=1))
        if np.average(heaviest / (chain.weights + 1e-300), weights=chain.noise[:, -1]) > _DOMINANT:
            return None
        # Chance must not take the error below what the chain alone implies.
        least = np.sqrt((chain.noise.T**2 / (chain.walks + 1)).sum(axis=1))
        sigmas = np.maximum(np.std(influences, axis=0) * math.sqrt(count - 1), least)

        marks = np.cumsum([stage.iterations for stage in self.stages[:-1]]) / self.iterations
        split = int(np.abs(marks - 1 / 3).argmin())
        early = np.sum([stage.sums.sum(axis=0) for stage in self.stages[: split + 1]], axis=0)
        share, shift = marks[split], np.abs(chain.influence(early.reshape(shape)))
        drifts = np.maximum(shift - _SURE * sigmas * math.sqrt(share / (1 - share)), 0) / share
        with np.errstate(divide="ignore"):
            values = np.log([*chain.shares[:-2], chain.mean])
        self._measure = Measure(values, sigmas, drifts, chain, (sigmas[-1] / least[-1]) ** 2)
        return self._measure
