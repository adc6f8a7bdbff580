"""Runs the rungs of ladders until an error is reached."""

import dataclasses
import math
import time

from gpu_fpt._ensemble.distribution import tail_index
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options, OutOfTime
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.sampling import NeverArrived, late_rounding, sample, with_paths
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._estimate.checkpoint import Journal
from gpu_fpt._estimate.refinement.bias import Z95
from gpu_fpt._estimate.refinement.planning import (
    FIRST_WALKERS,
    next_runs,
    projected_work,
    walkers_for,
)
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, Ladder, Rung
from gpu_fpt._estimate.requirements.from_paths import WALKERS
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._model.problem import Problem

DAY = 86_400.0
_FIRST_PILOT_SECONDS = 40.0
_PILOT_RTOL = 0.04
_MOST_FAILURES = 8
_TRIAL_WALKERS = 15 << 60  # the index of the first


class Climber:
    def __init__(
        self,
        problem: Problem,
        rtol: float,
        hardware: Hardware,
        options: Options,
        began: float,
        journal: Journal,
    ) -> None:
        self.journal = journal
        self.problem, self.rtol, self.options, self.began = problem, rtol, options, began
        self.ladders: list[Ladder] = []
        self.latest: Ladder | None = None  # the one that `best` is from
        self.or_solve = or_use(problem._system, "solve")
        self.best: Estimate | None = None
        self.hardware, self.width = hardware, 0
        self.precisions: set[str] = set()
        self.seconds_a_step = 0.0  # with the hardware full

    def run(self, ladder: Ladder, *rivals: Ladder) -> None:
        """With the first ladder, unless a pilot run shows a rival to be cheaper."""
        pilot = max(self.rtol, _PILOT_RTOL)
        self.climb(ladder, pilot)
        if pilot > self.rtol and self.options.deadline - self.began > 10:
            for rival in rivals:
                try:
                    if not self.climb(rival, pilot, most_work=2 * ladder.work):
                        continue
                except (InputError, NeverArrived):
                    continue
                # A lattice's bias is the more erratic, so it has to win clearly.
                if 2 * projected_work(rival, pilot, self.rtol) < projected_work(
                    ladder, pilot, self.rtol
                ):
                    ladder = rival
        self.climb(ladder, self.rtol)

    def climb(self, ladder: Ladder, rtol: float, most_work: float = math.inf) -> bool:
        """Refines and samples until the error is within `rtol`, or the work is spent."""
        self.ladders += [ladder] * (ladder not in self.ladders)
        while True:
            if (found := self._estimate(ladder)) is not None:
                # The latest knows most: an earlier, smaller error may have rested on less.
                if most_work == math.inf:
                    self.best, self.latest = found, ladder
                if found.error <= rtol * found.mfpt:
                    return True
            if ladder.work > most_work:
                return False
            if most_work == math.inf:
                self._check_duration(ladder)
            refine, walkers = next_runs(ladder, rtol)
            if refine:
                self.add_rung(ladder, walkers)
                continue
            walkers = self._affordable(ladder, walkers)
            for rung in ladder.used:
                if not self._sample(ladder, rung, walkers_for(ladder, rung, walkers)):
                    break

    def _estimate(self, ladder: Ladder) -> Estimate | None:
        found, finest = ladder.bound(), ladder.rungs[-1] if ladder.rungs else None
        if not (found and finest and finest.summary) or finest.walkers < ladder.fewest:
            return None
        if not ladder.light_tail and tail_index(finest.summary) < 2:
            if finest.walkers < 2e6:  # it may yet show a cut-off
                return None
            raise NoAnswerError(
                "the times have so heavy a tail that their mean is infinite or has no error bar; "
                f"confine the walkers{self.or_solve}"
            )
        shares = {name: ladder.share_bound(t) for t, name in enumerate(self.problem.targets)}
        return Estimate(
            mfpt=found.mfpt,
            error=found.error,
            noise=found.noise,
            bias=found.bias,
            converged=found.error <= self.rtol * found.mfpt,
            extrapolated=found.extrapolated,
            method=finest.method,
            walkers=finest.walkers,
            runs=tuple((r.method, r.walkers, *r.mean_and_stderr()) for r in ladder.used),
            splitting={name: share.mfpt for name, share in shares.items()},
            splitting_error={name: s.error * (len(shares) > 1) for name, s in shares.items()},
            checked=not self.problem._system.functions,
            seed=self.options.seed or 0,
            backend=self.hardware.backend,
            precision="+".join(sorted(self.precisions)),
            seconds=0.0,
        )

    def add_rung(self, ladder: Ladder, walkers: int) -> None:
        rung = ladder.new_rung()
        ladder.rungs.append(rung)
        try:
            self._sample(ladder, rung, walkers)
        except OutOfTime:
            ladder.rungs.remove(rung)
            raise

    def _sample(self, ladder: Ladder, rung: Rung, walkers: int) -> bool:
        """Brings a rung up to `walkers`. If any diverge, it and the coarser ones are dropped."""
        starts = len(self.problem._system.starts)
        count = -(-(walkers - rung.walkers) // starts) * starts  # each start equally often
        if count <= 0:
            return True
        deadline = self.options.deadline
        if not self.width:
            pool = self.hardware.pool(self.problem, rung.method, self.options)
            self.settle(pool.ready.backend)
            self.width = (
                pool.workers() * pool.ready.smallest // (1 if pool.ready.backend == "numpy" else 32)
            )
            if deadline == math.inf and count <= 4 * FIRST_WALKERS:
                deadline = time.monotonic() + _FIRST_PILOT_SECONDS
        # Every rung has its own walkers, so that their noise is independent.
        first = (self.ladders.index(ladder) << 60) + (rung.number << 52) + rung.walkers
        options = dataclasses.replace(
            self.options, walkers=count, first_walker=first, deadline=deadline
        )
        result = self._run(self.problem, rung.method, options)
        if self.hardware.precision == "auto" and late_rounding(result):
            self.hardware = dataclasses.replace(self.hardware, precision="double")
            result = self._run(self.problem, rung.method, options)
        elif late := late_rounding(result):
            raise NoAnswerError(late)
        summary = result._summary
        ladder.work += ladder.step_cost * summary.steps
        self.precisions.add(result.precision)
        if result.seconds > 0.05 and summary.steps:
            self.seconds_a_step = result.seconds / summary.steps * min(count / self.width, 1)
        if summary.escaped:
            raise NoAnswerError("the mean is infinite: walkers leave for good; confine them")
        if summary.diverged:
            del ladder.rungs[: ladder.rungs.index(rung) + 1]
            if (ladder.depth == 1 and not ladder.retries) or ladder.tried - len(
                ladder.rungs
            ) > _MOST_FAILURES:
                raise NoAnswerError(
                    f"walkers diverge even with {rung.method}: the mean is infinite because they "
                    "run away, or the force is not finite somewhere that they go"
                )
            return False
        rung.summary = rung.summary + summary if rung.summary else summary
        return True

    def trial(
        self,
        problem: Problem,
        method: Method,
        walkers: int,
        max_time: float | None,
        max_steps: int | None = None,
    ) -> Result:
        """A few walkers that no rung counts."""
        deadline = self.options.deadline
        options = dataclasses.replace(
            self.options,
            walkers=walkers,
            first_walker=_TRIAL_WALKERS,
            max_time=max_time,
            max_steps=max_steps or self.options.max_steps,
            deadline=time.monotonic() + _FIRST_PILOT_SECONDS if deadline == math.inf else deadline,
        )
        return self._run(problem, method, options)

    def trace(self, problem: Problem, dt: float, max_time: float | None) -> Result:
        """A trial that keeps its paths."""
        result = self.trial(problem, Langevin(dt), WALKERS, max_time)
        options = dataclasses.replace(self.options, first_walker=_TRIAL_WALKERS, max_time=max_time)
        return (
            result
            if result.diverged and problem is self.problem
            else with_paths(result, self.hardware, options, WALKERS)
        )

    def _run(self, problem: Problem, method: Method, options: Options) -> Result:
        page = self.journal.page(problem, method, options, self.hardware.precision)
        if page and (stored := page.read()) and stored.spans:
            # An earlier call, with another rtol or more time, may have asked for more.
            starts, reached = (
                len(problem._system.starts),
                stored.spans[-1].end - options.first_walker,
            )
            options = dataclasses.replace(
                options, walkers=max(options.walkers, -(-reached // starts) * starts)
            )
        result = sample(problem, method, self.hardware, options, page)
        self.settle(result.backend)
        return result

    def settle(self, backend: str) -> None:
        """What "auto" turned out to be holds for the rest."""
        self.hardware = dataclasses.replace(self.hardware, backend=backend)
        self.journal.settings["backend"] = backend

    def tick(self) -> None:
        self.journal.save()
        if time.monotonic() > self.options.deadline:
            raise OutOfTime

    def _affordable(self, ladder: Ladder, walkers: int) -> int:
        cost = self.seconds_a_step * sum(rung.steps for rung in ladder.used)
        have = ladder.rungs[-1].walkers
        if not cost or self.options.deadline == math.inf:
            return walkers
        more = 0.85 * (self.options.deadline - time.monotonic()) / cost
        if more < 0.05 * have:
            raise OutOfTime
        return min(walkers, have + math.ceil(more))

    def _check_duration(self, ladder: Ladder) -> None:
        if time.monotonic() > self.options.deadline:
            raise OutOfTime
        if self.options.deadline < math.inf or not ladder.rungs:
            return
        finest = ladder.rungs[-1]
        mean, sigma = finest.mean_and_stderr()
        walkers = max(finest.walkers * (Z95 * sigma / (self.rtol * mean)) ** 2, ladder.fewest)
        steps = finest.steps * COST_RATIO ** max(ladder.depth - len(ladder.rungs), 0)
        if (seconds := walkers * steps * self.seconds_a_step) > DAY:
            raise NoAnswerError(
                f"this would take days (at least {seconds / DAY:.2g}): {walkers:.1g} walkers of "
                f"{steps:.1g} steps each. Raise rtol, or set time_budget{self.or_solve}"
            )
