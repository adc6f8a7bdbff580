"""Replicas of weighted walkers at three steps: their error, and what to run next.

It works with logarithms, in which the replicas spread evenly and a step's bias is a power of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._estimate.refinement.bias import Z95, Bound, Measured, Trend
from gpu_fpt._estimate.refinement.planning import BIAS_SHARE, outlook
from gpu_fpt._estimate.refinement.sequence import COST_RATIO
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.replicas import Measure, Replicas

_LEAST_GROWTH, _MOST_GROWTH = 1.3, 5.0
_SHORTEST_STAGE = 24  # iterations


def _from_logarithms(bound: Bound) -> Bound:
    """The interval is wider above than below, and the wider side is given."""
    value = math.exp(bound.mfpt)
    stretch = math.expm1(min(bound.error, 50)) / bound.error if 0 < bound.error < math.inf else 1
    return Bound(
        value, value * stretch * bound.noise, value * stretch * bound.bias, bound.extrapolated
    )


@dataclass(eq=False)
class ReplicaLadder:
    rungs: list[Replicas]  # the coarsest first
    gain: float  # by which the bias should fall from rung to rung

    def _measures(self) -> list[Measure]:
        return [measure for rung in self.rungs if (measure := rung.measure())]

    def _trend(self, column: int, gain: float) -> Trend:
        """With Student's factor in the errors, as they come from few replicas."""
        from scipy.special import stdtrit

        widening = float(stdtrit(self.rungs[-1].count - 1, 0.975)) / Z95
        points = [
            Measured(
                float(m.values[column]) + math.log(r.dt) * (column < 0),
                widening * float(m.sigmas[column]),
            )
            for m, r in zip(self._measures(), self.rungs, strict=True)
        ]
        return Trend(points[0], points[1], points[2], gain)

    def _with_allowances(self, bound: Bound, column: int) -> Bound:
        """A finite population biases a replica, and skews it, by about its own squared error."""
        fine = self._measures()[-1]
        finite_size = self.rungs[-1].count * fine.sigmas[column] ** 2
        return bound._replace(bias=float(bound.bias + finite_size + fine.drifts[column] + 1e-6))

    def _log_mean(self) -> Bound:
        return self._with_allowances(self._trend(-1, self.gain).bound(), -1)

    def mean(self) -> Bound:
        return _from_logarithms(self._log_mean())

    @staticmethod
    def unbounded(value: float) -> Bound:
        return Bound(value, value, math.inf)

    def shares(self) -> tuple[Array, Array]:
        """Each target's, and its error."""
        shares = self._measures()[-1].chain.shares[:-2]
        errors = np.zeros(len(shares))
        for target in np.flatnonzero(shares).tolist():
            bound = self._with_allowances(
                self._trend(target, min(self.gain, COST_RATIO)).plain(), target
            )
            # One that some runs missed is known only to be smaller than what they could all see.
            unseen = 10 * shares[target] + self._measures()[-1].sigmas[-1] ** 2
            errors[target] = _from_logarithms(bound).error if bound.error < 2 else unseen
        # What the likeliest target gains, the others lose.
        likeliest = shares.argmax()
        errors[likeliest] = min(
            errors[likeliest], errors.sum() - errors[likeliest] + 1e-6 * (shares == 0).any()
        )
        return shares / shares.sum(), np.minimum(errors, 1)

    def runs(self) -> tuple[tuple[Langevin, int, float, float], ...]:
        return tuple(
            (
                Langevin(r.dt),
                r.count * r.bin_layout.bin_table.slots,
                mean := m.chain.mean * r.dt,
                mean * float(m.sigmas[-1]),
            )
            for m, r in zip(self._measures(), self.rungs, strict=True)
        )

    def iterations_for(self, rtol: float) -> Array | None:
        """How many each rung needs in all, or None if a finer step is the better buy."""
        trend, bound, allowed = self._trend(-1, self.gain), self._log_mean(), math.log1p(rtol)
        lasting = outlook(trend, trend.bound()).lasting
        if lasting > BIAS_SHARE * allowed:
            return None
        # The error is about a weighted sum of the rungs' own. Each is bought where it is cheapest.
        rest = trend.rest
        parts = np.array([rest / trend.gain, 2 * rest, Z95 + rest]) * [
            p.sigma for p in (trend.coarse, trend.middle, trend.fine)
        ]
        have = np.array([rung.iterations for rung in self.rungs])
        goal = parts.sum() * (allowed - lasting) / (bound.error - lasting)
        parts = parts * np.sqrt(have)
        shape = (parts / [rung.cost for rung in self.rungs]) ** (2 / 3) + 1e-300
        scales = np.geomspace(
            (have / shape).min(), 1.1 * ((parts / np.sqrt(shape)).sum() / goal) ** 2, 200
        )
        options = np.maximum(scales[:, None] * shape, have)
        enough = (parts / np.sqrt(options)).sum(axis=1) <= 0.97 * goal
        return np.asarray(options[enough.argmax() if enough.any() else -1])

    def plan(self, executor: IterationExecutor, wanted: Array, affordable: float) -> None:
        """The next stage of each rung, toward `wanted` iterations and within `affordable` steps."""
        have = np.array([rung.iterations for rung in self.rungs])
        growth = np.minimum(wanted / have, _MOST_GROWTH)
        growth = np.where(
            (growth > 1.05) | (growth == growth.max()), np.maximum(growth, _LEAST_GROWTH), 1
        )
        more = have * (growth - 1)
        more *= min(affordable / (more @ [rung.cost for rung in self.rungs]), 1)
        for rung, iterations in zip(self.rungs, more, strict=True):
            if iterations:
                is_long = iterations > rung.iterations / 2 and rung is not self.rungs[0]
                rung.plan(
                    max(math.ceil(iterations), _SHORTEST_STAGE), executor if is_long else None
                )
