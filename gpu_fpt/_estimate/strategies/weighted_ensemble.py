"""The course of `estimate` with weighted walkers: bins, a warm-up, and then a ladder of steps."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._display import with_error
from gpu_fpt._ensemble import storage
from gpu_fpt._ensemble.options import OutOfTime
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._estimate.initial_step import langevin_order
from gpu_fpt._estimate.refinement.direct import DAY, Climber
from gpu_fpt._estimate.refinement.sequence import COST_RATIO
from gpu_fpt._estimate.refinement.weighted import ReplicaLadder
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._progress import stages
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._weighted_ensemble import storage as ensemble_storage
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.binning import Diverged, Limits, TooManyBins, Unreachable, explore
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import (
    MOST_FORMULAS,
    as_formula,
    choose_coordinates,
    telling_apart,
    widened,
)
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath, find_paths
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.plotting import BinPicture
from gpu_fpt._weighted_ensemble.relaxation import Slowest, slowest
from gpu_fpt._weighted_ensemble.replicas import Replicas

_REPLICAS, _MANY_REPLICAS, _TIGHT = 16, 64, 4e-3  # the second for an rtol below the third
_WARM_UP, _FIRST_STAGE = 40, 24  # iterations
_RELAXATIONS = 4.0  # of the slowest direction, before anything is measured
# Of the patience, by whether there is room for another axis, which a slower direction then gets.
_WARM_SHARE = {True: 0.15, False: 0.5}
_MOST_FAILURES = 6
_FIRST_PILOT, _SECOND_PILOT = 400, 60  # stages at the most
_FEW_BINS, _MOST_BINS = 12_000, 40_000
_TRIES = 12  # routes to each target, where the axes may hide one
# Times the variance that the chain implies, and the error asked for: both call for another axis.
_HIDDEN_NOISE, _FAR_OFF = 20, 4
_ROUGH = 0.1  # the error that is worth reaching when there is a doubt
_UNSEEN = 1e-6  # bounds the share of a target that bins on its own axis did not reach
_RELAXATION = 2  # the purpose of its random numbers


class Weighing:
    """`doubt` names what the walkers could not sample, and `remedy` what to try."""

    def __init__(
        self,
        climber: Climber,
        along: Sequence[str],
        patience: Callable[[], float],
        doubt: str,
        visited: Array | None,
    ) -> None:
        """`visited` has points that walkers come to, where there is no landscape to tell."""
        self._visited = visited
        self.climber, self.system, self.along = climber, climber.problem._system, along
        self.patience, self.doubt, self.remedy, self.slow = patience, doubt, "", ""
        self.ladder = ReplicaLadder([], COST_RATIO ** langevin_order(self.system))
        self.count = _MANY_REPLICAS if climber.rtol < _TIGHT else _REPLICAS
        self._may_widen = True
        self._say: Callable[[str], None]
        self.executor: IterationExecutor
        self.bin_layout: BinLayout

    def run(self, longest: float, wells: Sequence[Array]) -> None:
        """`longest` is the step of the coarsest rung, at the most."""
        self._key, self._longest = (
            f"weighted walkers, {self.count} replicas, steps to {longest:.2g}",
            longest,
        )
        self._wells = wells
        with stages("weighted walkers", self.climber.options.progress) as self._say:
            if not self._resume():
                self._start()
            self._warm_up()
            while not self._climb():
                self._warm_up()

    def _hire(self, coordinates: ProgressCoordinates) -> None:
        climber = self.climber
        self.executor = IterationExecutor(
            climber.problem, coordinates, climber.hardware, climber.options, climber.tick
        )

    def _resume(self) -> bool:
        journal = self.climber.journal
        if not journal.held or (entry := journal.find(self._key)) is None:
            return False
        with storage.decoding(journal.held.path):
            coordinates, self.bin_layout, self.ladder.rungs = ensemble_storage.from_arrays(
                self.system, entry
            )
            self.doubt, self.remedy = entry["doubt"].tolist()
        self._hire(coordinates)
        self._keep()
        return True

    def _keep(self) -> None:
        coordinates, bin_layout, ladder = self.executor.coordinates, self.bin_layout, self.ladder
        self.climber.journal.keep(
            self._key,
            lambda: (
                ensemble_storage.as_arrays(coordinates, bin_layout, ladder.rungs)
                | {"doubt": np.array([self.doubt, self.remedy])}
            ),
        )

    def _start(self) -> None:
        """The coordinates hide nothing, but a wide basin can have too many bins on them."""
        system = self.system
        if system.dimension <= 3 and not self.along:
            paths = self._paths(3)
            with contextlib.suppress(*[TooManyBins] * (system.dimension > 1)):
                return self._begin(
                    ProgressCoordinates.of(system, system.names), paths, _FIRST_PILOT, _FEW_BINS
                )
        paths = self._paths(_TRIES)
        coordinates, hiding = choose_coordinates(system, self.along, paths)
        if hiding:
            self.doubt = (
                f"sample a way through {system.describe(hiding.point)}, which lies "
                f"{hiding.depth:.0f} kT above other ground with the same values of along"
            )
            self.remedy = "; give along formulas that tell the two apart, such as "
            self.remedy += repr(telling_apart(system, hiding))
        elif shut := [path for path in paths if path.blocked_by == WALL]:
            self.doubt = "find a way past the walls to a well near "
            self.doubt += system.describe(shut[0].images[:, -1])
            self.remedy = "; cover the well with reflecting= if it should not count"
        self._begin(coordinates, paths, _FIRST_PILOT, _MOST_BINS)

    def _paths(self, tries: int) -> list[MinimumEnergyPath]:
        if self._visited is not None and not self.system.has_landscape:
            return [MinimumEnergyPath(0, self._visited, self._visited, 0 * self._visited[0], OPEN)]
        self._say("looking for routes")
        return find_paths(self.system, self._wells, 1 if self.system.dimension == 1 else tries)

    def _begin(
        self,
        coordinates: ProgressCoordinates,
        paths: Sequence[MinimumEnergyPath],
        stages: int,
        bins: int,
    ) -> None:
        self._hire(coordinates)
        limits = Limits(self._longest / COST_RATIO, stages, bins)
        bin_layout = explore(self.executor, paths, limits, self._say)
        self.climber.settle(self.executor.hardware.backend)
        self.bin_layout, self.ladder = (
            bin_layout,
            ReplicaLadder(
                [Replicas.begin(self.executor, bin_layout, self.count)], self.ladder.gain
            ),
        )
        self._keep()

    def _slowest(self, first: Replicas) -> Slowest:
        random = self.executor.random(_RELAXATION, first.done)
        return slowest(self.system, self.bin_layout, ReplicaBatch.join(first.batches), random)

    def _warm_up(self) -> None:
        """The first replicas run until the directions that the bins hide have relaxed."""
        self.climber.best = self._answer()
        while len(self.ladder.rungs) == 1 and not (first := self.ladder.rungs[0]).is_warm:
            self._say(f"warming up, {first.due} iterations")
            if self._finish(first):
                self._after_warm_stage(first) if first.done else first.plan(_WARM_UP)

    def _after_warm_stage(self, first: Replicas) -> None:
        slow, coordinates = self._slowest(first), self.executor.coordinates
        lacking = first.done * (_RELAXATIONS * slow.time / first.age - 1)
        if lacking <= 0 and first.done > _WARM_UP:
            first.relaxation, self.slow = slow.time, ""
            return first.end_warm_up()
        name = "change of shape"
        if slow.direction is not None:
            name = f"direction {as_formula(self.system, slow.direction)}"
        self.slow = name * (first.done > 4 * _WARM_UP)
        wider = widened(self.system, coordinates, slow.direction, self.system.starts[0])
        has_room = bool(wider) and len(coordinates) < MOST_FORMULAS and not self.doubt
        if lacking <= 0 or first.done * first.cost < self.patience() * _WARM_SHARE[has_room]:
            iterations = math.ceil(max(min(1.2 * lacking, 2 * first.done), _WARM_UP // 2))
            return first.plan(iterations, self.executor)
        if wider and has_room and self._begin_again(wider):
            return None
        self.slow = name
        self.doubt, self.remedy = self.verdict()
        first.relaxation = 0.0
        first.end_warm_up()

    def _begin_again(self, coordinates: ProgressCoordinates) -> bool:
        executor = self.executor
        with contextlib.suppress(Unreachable):
            self._begin(coordinates, self._paths(_TRIES), _SECOND_PILOT, _MOST_BINS)
            return True
        self.executor = executor
        return False

    def _widen(self) -> bool:
        """Gives the slowest direction an axis, if most of the noise comes from what bins hide."""
        rungs, coordinates = self.ladder.rungs, self.executor.coordinates
        excess = np.median([measure.excess for rung in rungs if (measure := rung.measure())])
        if excess < _HIDDEN_NOISE or self.doubt or not self._may_widen:
            return False
        if len(coordinates) >= min(MOST_FORMULAS, self.system.dimension):
            return False
        wider = widened(
            self.system, coordinates, self._slowest(rungs[0]).direction, self.system.starts[0]
        )
        self._may_widen = wider is not None and self._begin_again(wider)
        return self._may_widen

    def verdict(self) -> tuple[str, str]:
        """The doubt and its cure, counting a direction that has yet to relax."""
        if self.doubt or not self.slow:
            return self.doubt, self.remedy
        remedy = "; give a larger time_budget" + ", or put it in along" * (
            None not in self.executor.coordinates.forms
        )
        return f"wait for the slow {self.slow} to relax", remedy

    def _finish(self, rung: Replicas) -> bool:
        """Runs its stage. If a walker diverges, it and the coarser rungs are dropped."""
        try:
            rung.finish_stage(self.executor)
        except Diverged:
            rungs = self.ladder.rungs
            if rungs[-1].number > _MOST_FAILURES:
                raise NoAnswerError(
                    f"walkers diverge even with a step of {rung.dt:.2g}: the mean is infinite "
                    "because they run away, or the force is not finite somewhere that they go"
                ) from None
            self.ladder.rungs = rungs[rungs.index(rung) + 1 :] or [rung.branch(self.executor, 1)]
            return False
        return True

    def _ready(self, rung: Replicas) -> bool:
        """Brings a rung to its first measure, or runs the stage that is planned."""
        while self._finish(rung):
            if not rung.is_warm and not rung.done:
                lived = self.bin_layout.chain.moment * self.bin_layout.dt
                rung.plan(max(_WARM_UP // 2, math.ceil(rung.relaxation / lived)))
            elif not rung.is_warm:
                rung.end_warm_up()
            elif rung.measure() is None:
                if len(rung.stages) > 2 and rung.done * rung.cost > self.patience():
                    raise NoAnswerError(
                        "the weighted walkers arrive too seldom for an error to be given; give "
                        "along formulas that change steadily on the way to a target"
                    )
                iterations = max(_FIRST_STAGE, rung.iterations, rung.done // 4)
                rung.plan(iterations, self.executor if len(rung.stages) > 1 else None)
            else:
                return True
        return False

    def _climb(self) -> bool:
        """False if it began again on other axes."""
        ladder, climber = self.ladder, self.climber
        if len(ladder.rungs) == 1 and not ladder.rungs[0].number:
            ladder.rungs = [ladder.rungs[0].branch(self.executor, -1), ladder.rungs[0]]
        while True:
            while len(ladder.rungs) < 3:
                ladder.rungs.append(ladder.rungs[-1].branch(self.executor, 1))
            if not all(self._ready(rung) for rung in list(ladder.rungs)):
                continue
            found = climber.best = self._answer()
            self._say(with_error(found.mfpt, found.error))
            rtol = max(climber.rtol, _ROUGH) if self.doubt else climber.rtol
            spent = sum(rung.done * rung.cost for rung in ladder.rungs)
            if found.error <= rtol * found.mfpt or (self.doubt and spent > self.patience()):
                return True
            if found.error > _FAR_OFF * rtol * found.mfpt and self._widen():
                return False
            if (wanted := ladder.iterations_for(rtol)) is None:
                ladder.rungs = [*ladder.rungs[1:], ladder.rungs[-1].branch(self.executor, 1)]
            else:
                ladder.plan(self.executor, wanted, self._affordable(wanted))

    def _affordable(self, wanted: Array) -> float:
        """The steps that there is time for."""
        climber, rate = self.climber, self.executor.rate
        if climber.options.deadline < math.inf:
            steps = 0.8 * (climber.options.deadline - time.monotonic()) * rate
            if steps < sum(_FIRST_STAGE * rung.cost for rung in self.ladder.rungs):
                raise OutOfTime
            return steps
        seconds = (
            sum(
                iterations * rung.cost
                for iterations, rung in zip(wanted, self.ladder.rungs, strict=True)
            )
            / rate
        )
        # An error beyond the mean itself says little of what it would take.
        if seconds > 2 * DAY and (
            self.ladder.mean().error < self.ladder.mean().mfpt
            or self.executor.steps > self.patience()
        ):
            raise NoAnswerError(
                f"this would take days (about {seconds / DAY:.2g}), even with weighted walkers. "
                f"Raise rtol, give a better along, or set time_budget{climber.or_solve}"
            )
        return math.inf

    def _answer(self) -> Estimate:
        """Until three steps are measured, the pilot's values with no bound on their error."""
        climber, bin_layout, rungs, names = (
            self.climber,
            self.bin_layout,
            self.ladder.rungs,
            self.system.target_names,
        )
        if len(rungs) == 3 and all(rung.measure() for rung in rungs):
            mean, (shares, errors) = self.ladder.mean(), self.ladder.shares()
            sees_all = self.executor.coordinates.forms == self.system.names
            has_own_axes = sees_all or (not self.along and len(names) <= MOST_FORMULAS)
            errors[shares == 0] = _UNSEEN if has_own_axes else (mean.noise / mean.mfpt) ** 2
            runs = self.ladder.runs()
        else:
            mean = self.ladder.unbounded(bin_layout.chain.mean * bin_layout.dt)
            shares, errors, runs = bin_layout.chain.shares[:-2], np.ones(len(names)), ()
        return Estimate(
            mfpt=mean.mfpt,
            error=mean.error,
            noise=mean.noise,
            bias=mean.bias,
            converged=mean.error <= climber.rtol * mean.mfpt,
            extrapolated=mean.extrapolated,
            method=Langevin(rungs[-1].dt),
            walkers=rungs[-1].count * bin_layout.bin_table.slots,
            runs=runs,
            splitting=dict(zip(names, shares.tolist(), strict=True)),
            splitting_error=dict(zip(names, (errors * (len(names) > 1)).tolist(), strict=True)),
            checked=not self.system.functions,
            seed=self.executor.seed,
            backend=self.executor.hardware.backend,
            precision="+".join(
                sorted(
                    self.executor.precisions or {self.executor.pool(bin_layout.dt).ready.precision}
                )
            ),
            seconds=0.0,
            rare=True,
            _picture=BinPicture.of(self.system, self.executor.coordinates, rungs[-1]),
        )
