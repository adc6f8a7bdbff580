"""Independent populations of weighted walkers at one step: their warm-up, and what they measure."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import WEIGHTED_TIME, Herd
from gpu_fpt._checks import Array
from gpu_fpt._weighted_ensemble import tuning
from gpu_fpt._weighted_ensemble.bin_layout import Chart
from gpu_fpt._weighted_ensemble.binning import check_sums
from gpu_fpt._weighted_ensemble.bins import populate
from gpu_fpt._weighted_ensemble.executor import OVERHEAD, Crew
from gpu_fpt._weighted_ensemble.markov_model import Chain

STEP_RATIO = 3
_REPLICAS = 1  # the purpose of their random numbers
_DOMINANT = 0.4  # of a cell's weight: with more in one replica, the others cannot tell its error
_SURE = 2.5  # standard errors, for a drift
_OUTGROWN = 0.06  # a first stage that is a smaller share of the rounds counts as warm-up


class Stage(NamedTuple):
    rounds: int
    sums: Any  # sparse, with one row a replica


class Measure(NamedTuple):
    """Of the logarithms of the targets' shares, and last of the mean in steps."""

    values: Array
    sigmas: Array
    drifts: Array  # from the earlier rounds to the later, beyond what noise explains
    chain: Chain
    excess: float  # the mean's variance, over what it would be if the cells hid nothing


@dataclass(eq=False)
class Replicas:
    """They run in stages. A stage may be run in any pieces, with the same outcome."""

    chart: Chart
    number: int  # how many times the chart's step was refined
    dt: float
    herds: list[Herd]
    done: int = 0  # rounds
    begun: int = 0  # the round at which the stage in hand began
    due: int = 0  # and that at which it ends
    age: float = 0.0  # the time that the walkers have lived
    relaxation: float = math.inf  # the time that they need to forget a place, once it is known
    stages: list[Stage] = dataclasses.field(default_factory=list)
    is_warm: bool = False
    _measure: Measure | None = None

    @property
    def count(self) -> int:
        return sum(len(herd.keys) for herd in self.herds)

    @property
    def rounds(self) -> int:
        """Those that are measured."""
        return sum(stage.rounds for stage in self.stages)

    @property
    def steps_a_walk(self) -> float:
        return max(self.chart.steps * (self.chart.dt / self.dt) ** 0.9, 2)

    @property
    def cost(self) -> float:
        """Of a round, in steps."""
        return self.count * self.chart.layout.slots * (self.steps_a_walk + OVERHEAD)

    @classmethod
    def begin(cls, crew: Crew, chart: Chart, count: int) -> "Replicas":
        keys, random = crew.keys(count, _REPLICAS), crew.random(_REPLICAS)
        return cls(
            chart, 0, chart.dt, [populate(chart.layout, chart.walkers, chart.born, keys, random)]
        )

    def branch(self, crew: Crew, finer: int) -> "Replicas":
        """The same walkers, to go on at the next finer step (1) or coarser one (-1)."""
        number, ends = self.number + finer, np.cumsum([len(herd.keys) for herd in self.herds])
        keys = np.split(crew.keys(self.count, _REPLICAS, number + 2), ends[:-1])
        herds = [
            dataclasses.replace(herd, keys=own, sums=np.zeros_like(herd.sums))
            for herd, own in zip(self.herds, keys, strict=True)
        ]
        dt = self.chart.dt / STEP_RATIO**number
        return Replicas(self.chart, number, dt, herds, relaxation=self.relaxation)

    def plan(self, rounds: int, crew: Crew | None = None) -> None:
        """The next stage. With a crew, the weights are balanced first."""
        vars(self).update(
            herds=self._balance(crew) if crew else self.herds, due=self.begun + rounds
        )

    def _balance(self, crew: Crew) -> list[Herd]:
        """The herds, with the weights that the last stage says they would settle to."""
        rows, herds = iter(range(self.count)), []
        for herd in self.herds:
            crew.on_tick()
            last = self.stages[-1].sums
            weights = [self._balanced(own, last[[next(rows)]].toarray()) for own in herd.weights]
            herds.append(dataclasses.replace(herd, weights=np.array(weights)))
        return herds

    def finish_stage(self, crew: Crew) -> None:
        layout, pace = self.chart.layout, tuning.pace(self.steps_a_walk, crew.system.dimension)
        if len(self.herds) != min(workers := crew.pool(self.dt).workers(), self.count):
            self.herds = Herd.join(self.herds).split(workers)
        while self.done < self.due:
            count = min(crew.piece(self.cost), self.due - self.done)
            herds = crew.run(self.dt, layout, pace, self.herds, self.done, count)
            for herd in herds:
                check_sums(crew, herd)
            # One update, so that Ctrl-C cannot come between the walkers and their round.
            vars(self).update(herds=herds, done=self.done + count)
        if self.due > self.begun:
            self._close_stage()

    def _chain(self, sums: Array) -> Chain:
        return Chain(
            self.chart.cells, sums.reshape(self.chart.sums.shape), self.chart.chain.anchors
        )

    def _balanced(self, weights: Array, sums: Array) -> Array:
        """Each replica's own chain says how its weight would settle, as between two wells.

        Only the ratio to the stage's mean weight is used, so that fluctuations are left alone.
        """
        chain, counts = self._chain(sums), self.chart.counts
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

        sums, rounds = np.concatenate([herd.sums for herd in self.herds]), self.due - self.begun
        moment = sums[..., WEIGHTED_TIME].sum() / sums[..., :WEIGHTED_TIME].sum()
        latest = Stage(rounds, sparse.csr_array(sums.reshape(len(sums), -1)))
        stages = [*self.stages, latest] if self.is_warm else [latest]
        while len(stages) > 2 and stages[0].rounds < _OUTGROWN * sum(s.rounds for s in stages):
            del stages[0]
        vars(self).update(
            herds=[dataclasses.replace(herd, sums=np.zeros_like(herd.sums)) for herd in self.herds],
            begun=self.due,
            age=self.age + rounds * self.dt * moment,
            stages=stages,
            _measure=None,
        )

    def end_warm_up(self) -> None:
        vars(self).update(is_warm=True, stages=[])

    def measure(self) -> Measure | None:
        """From the sums of all the replicas together, with an error from their differences."""
        if self._measure or len(self.stages) < 2:
            return self._measure
        shape, count = self.chart.sums.shape, self.count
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

        marks = np.cumsum([stage.rounds for stage in self.stages[:-1]]) / self.rounds
        split = int(np.abs(marks - 1 / 3).argmin())
        early = np.sum([stage.sums.sum(axis=0) for stage in self.stages[: split + 1]], axis=0)
        share, shift = marks[split], np.abs(chain.influence(early.reshape(shape)))
        drifts = np.maximum(shift - _SURE * sigmas * math.sqrt(share / (1 - share)), 0) / share
        with np.errstate(divide="ignore"):
            values = np.log([*chain.shares[:-2], chain.mean])
        self._measure = Measure(values, sigmas, drifts, chain, (sigmas[-1] / least[-1]) ** 2)
        return self._measure
