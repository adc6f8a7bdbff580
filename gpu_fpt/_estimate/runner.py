"""Runs walkers for `estimate`: on the hardware, within the budget, and through the checkpoint."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import Array, PathLike
from gpu_fpt._deadline import forecast, now, until
from gpu_fpt._ensemble.checkpoint import holding
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.execution.recent_pools import RecentPools
from gpu_fpt._ensemble.options import Options, fresh_seed
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.sampling import Sampling, late_rounding, run_together, sample, with_paths
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._estimate.budget import Budget
from gpu_fpt._estimate.checkpoint import EstimateCheckpoint
from gpu_fpt._estimate.refinement.sequence import SEQUENCE_COST
from gpu_fpt._estimate.requirements.records import walkers_for_noise
from gpu_fpt._estimate.schedule import PILOT_WALKERS, SCHEDULES, RunSchedule
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._landscape.initial_step import first_step
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._model.problem import Problem

_FIRST_TRIAL_WALKER = 15 << 60  # sequences take their indices from 0 upward, 2**60 each
_FINEST_SINGLE_RTOL = 3e-5
_LARGEST_PILOT = 4  # a run of up to this many times the walkers of a new level counts as a pilot
_WALKERS_PER_LANE = 32  # in the smallest chunk that a compiled back end likes
_SHORTEST_TIMED_RUN, _SHORTEST_FIRST_RUN = 0.05, 0.5  # seconds
_FORECAST_BY = 6.0  # seconds into a call


class PlannedRun(NamedTuple):
    """Asks for the walkers of one method, from the index `first_walker` on."""

    method: Method
    first_walker: int
    walkers: int


class Runner:
    """Everything about running walkers that does not depend on the strategy.

    It holds no result. What it learns is about the hardware: which back end and precision "auto"
    turned out to be, and how long a step takes.
    """

    def __init__(
        self,
        hardware: Hardware,
        options: Options,
        budget: Budget,
        checkpoint: EstimateCheckpoint,
        rtol: float,
    ) -> None:
        self._rtol = rtol
        self.problem, self.system = checkpoint.problem, checkpoint.problem._system
        self.hardware, self.options = hardware, options
        self.budget, self.checkpoint = budget, checkpoint
        self.alternative = or_use(self.system, "solve")  # the end of any advice to the user
        self.precisions: set[str] = set()
        self.steps = 0.0  # of all the runs so far
        self.seconds_per_step = 0.0  # with the hardware full
        self.expected_seconds = 0.0  # of the whole call, by the last forecast
        self._walkers_at_once = self._sequences = 0
        self._pools, self._has_run = RecentPools(), False
        self._after_short_run = math.inf  # the most that `seconds_per_step` can then be

    def reserve_walkers(self) -> int:
        """Returns the first walker index of a new refinement sequence."""
        self._sequences += 1
        return (self._sequences - 1) << 60

    def settle_backend(self, method: Method) -> None:
        """Finds, once, the back end and how many walkers it runs side by side.

        Only compiling a method shows what "auto" means, so this is called with the first to be run.
        """
        if not self._walkers_at_once:
            pool = self._pools.pool_for(self.hardware, self.problem, method, self.options)
            self.use_backend(pool.ready.backend)
            per_lane = 1 if pool.ready.backend == "numpy" else _WALKERS_PER_LANE
            self._walkers_at_once = pool.workers() * pool.ready.smallest // per_lane

    @property
    def schedule(self) -> RunSchedule:
        """The sizes of runs. They are known once `settle_backend` or `use_backend` was called."""
        assert self.checkpoint.schedule
        return self.checkpoint.schedule

    def run(self, runs: Sequence[PlannedRun]) -> list[Summary]:
        """Makes these runs at the same time, and follows every walker to its end.

        Each has at least its number of walkers, and takes each start equally often.
        """
        self.settle_backend(runs[0].method)
        work = []
        for method, first_walker, walkers in runs:
            count = self._rounded_up(walkers, self.problem)
            work.append((method, replace(self.options, walkers=count, first_walker=first_walker)))
        opening, deadline = self.schedule.new_level_walkers, self.budget.deadline
        is_pilot = all(options.walkers <= _LARGEST_PILOT * opening for _, options in work)
        if is_pilot and not self._has_run:
            deadline = min(deadline, self.budget.pilot_deadline(opening))
        is_new = not any(self.has_stored(run.method, run.first_walker) for run in runs)
        results = self._sample(self.problem, work, deadline, is_pilot)
        if late := next(filter(None, map(late_rounding, results)), None):
            if self.hardware.precision != "auto":
                raise NoAnswerError(late)
            self.hardware = replace(self.hardware, precision="double")
            results = self._sample(self.problem, work, deadline, is_pilot)
        self._has_run = True
        self.precisions.update(result.precision for result in results)
        if is_new:  # stored walkers take no time
            self._note_speed(results)
        return [result._summary for result in results]

    def _note_speed(self, results: Sequence[Result]) -> None:
        """Updates `seconds_per_step` from simultaneous runs, if they were long enough to time.

        A short run can seem long because the machine was busy for a moment. So the figure is no
        higher than that of the run just before, if that one was short. The first run has none to
        be compared with, and must last longer to count.
        """
        seconds, steps = max(r.seconds for r in results), sum(r._summary.steps for r in results)
        share = min(sum(result.walkers for result in results) / self._walkers_at_once, 1)
        speed = seconds / steps * share if steps else math.inf
        is_first = not self.seconds_per_step and self._after_short_run == math.inf
        is_timed = (
            seconds > (_SHORTEST_FIRST_RUN if is_first else _SHORTEST_TIMED_RUN) and steps > 0
        )
        if is_timed:
            self.seconds_per_step = min(speed, self._after_short_run)
        self._after_short_run = math.inf if is_timed else speed

    def has_stored(self, method: Method, first_walker: int) -> bool:
        """Tells whether the checkpoint holds finished walkers of such a `run`."""
        options = replace(self.options, first_walker=first_walker)
        return self._stored_walkers(self.problem, method, options) > 0

    def trial(
        self,
        problem: Problem,
        method: Method,
        walkers: int = PILOT_WALKERS,
        max_time: float | None = None,
        max_steps: int | None = None,
    ) -> Result:
        """Runs a few walkers that no mean includes."""
        options = replace(
            self.options,
            walkers=walkers,
            first_walker=_FIRST_TRIAL_WALKER,
            max_time=max_time,
            max_steps=max_steps or self.options.max_steps,
        )
        deadline = self.budget.pilot_deadline()
        return self._sample(problem, [(method, options)], deadline, is_pilot=max_time is None)[0]

    def trace(
        self, problem: Problem, dt: float, max_time: float | None, is_check: bool = False
    ) -> Result:
        """Runs a trial of Langevin walkers, and then the same walkers again for their paths."""
        result = self.trial(problem, Langevin(dt), max_time=max_time)
        if result.diverged and not is_check:
            return result
        if max_time is None:  # these walkers ran to their end, so they show what all will cost
            self.settle_backend(Langevin(dt))
            self._note_speed([result])
            self.forecast_sampling(walkers_for_noise(self._rtol), SEQUENCE_COST * result.steps)
        options = replace(self.options, first_walker=_FIRST_TRIAL_WALKER, max_time=max_time)
        return with_paths(result, self.hardware, options, PILOT_WALKERS)

    def probe(
        self,
        problem: Problem,
        method: Method,
        max_time: float,
        batch: int = 0,
        precision: str = "double",
    ) -> Mapping[str, Array]:
        """Runs one walker from each start, and returns their `times`, `outcomes` and `exits`.

        They may begin late or far out, so by default they run in double precision. No mean includes
        them. Each `batch` has random numbers of its own.
        """
        count = len(problem._system.starts)
        first = self._rounded_up(_FIRST_TRIAL_WALKER, problem)  # a walker of the first start
        options = replace(
            self.options,
            walkers=count,
            first_walker=first + batch * count,
            max_time=max_time,
            max_steps=None,
            keep_exits=True,
        )
        hardware = replace(self.hardware, precision=precision)
        return sample(problem, method, hardware, options)._record.arrays

    def forecast_sampling(self, walkers: float, steps: float) -> None:
        """Gives the notice of a long call, if so many walkers of so many steps each call for it."""
        cost = f"about {walkers:.1g} walkers of {steps:.1g} steps each"
        seconds = walkers * steps * self.seconds_per_step
        self.expected_seconds = self.budget.elapsed + seconds
        forecast(seconds, cost, self._cheaper)

    @property
    def _cheaper(self) -> str:
        """Says what would make sampling cheaper."""
        hardware = ", or use a GPU" * (self.hardware.backend != "cuda")
        return f"raise rtol (doubling it takes a quarter of the time){self.alternative}{hardware}"

    def _forecast_from_pilot(self, began: float, walkers: int) -> None:
        """Gives that notice from a pilot run that is slow to end, before any steps are known."""
        if self.budget.elapsed > _FORECAST_BY and (seconds := now() - began) > _FORECAST_BY / 3:
            needed = walkers_for_noise(self._rtol)
            runs = SEQUENCE_COST * max(needed / max(walkers, self._walkers_at_once), 1)
            cost = (
                f"about {needed:.1g} walkers (the first {walkers} have taken over {seconds:.0f} s)"
            )
            forecast(runs * seconds, cost, self._cheaper)

    def step_budget(self) -> float:
        """Returns the steps that a hard problem may take, which depend on the back end."""
        if self.hardware.backend == "auto":  # only running a walker shows which it is
            self.trial(self.problem, Langevin(1e-3 * first_step(self.system, 1)), 1, 1e-300)
        return self.budget.steps(self.hardware.backend, self.system.dimension)

    def use_backend(self, backend: str) -> None:
        """Keeps the back end that "auto" turned out to be, and its schedule, from now on."""
        if backend != self.hardware.backend:
            self.hardware = replace(self.hardware, backend=backend)
        self.checkpoint.settings["backend"] = backend
        self.checkpoint.schedule = self.checkpoint.schedule or SCHEDULES[backend]

    def tick(self) -> None:
        """Saves the checkpoint if that is due, and stops at the deadline."""
        self.checkpoint.save()
        self.budget.require_time()

    @staticmethod
    def _rounded_up(walkers: int, problem: Problem) -> int:
        """Rounds up to a multiple of the number of starts."""
        return walkers + -walkers % len(problem._system.starts)

    def _stored_walkers(self, problem: Problem, method: Method, options: Options) -> int:
        """Returns how far a run had come by the checkpoint, in walkers."""
        entry = self.checkpoint.for_run(problem, method, options, self.hardware.precision)
        stored = entry.read() if entry else None
        return stored.spans[-1].end - options.first_walker if stored and stored.spans else 0

    def _sampling(self, problem: Problem, method: Method, options: Options) -> Sampling:
        """Readies what the checkpoint lacks. An earlier call may have run more, and all is kept."""
        stored = self._rounded_up(self._stored_walkers(problem, method, options), problem)
        options = replace(options, walkers=max(options.walkers, stored))
        entry = self.checkpoint.for_run(problem, method, options, self.hardware.precision)
        return Sampling(problem, method, self.hardware, options, entry, None, self._pools.pool_for)

    def _sample(
        self,
        problem: Problem,
        work: Sequence[tuple[Method, Options]],
        deadline: float,
        is_pilot: bool,
    ) -> list[Result]:
        """Runs each method with its options, all at the same time."""
        tick = partial(self._forecast_from_pilot, now(), work[0][1].walkers) if is_pilot else None
        try:
            with until(deadline):
                samplings = [self._sampling(problem, *own) for own in work]
                results = run_together(samplings, self.options.progress, tick)
        except BaseException:
            self._pools.clear()
            raise
        self.use_backend(results[0].backend)
        self.steps += sum(result._summary.steps for result in results)
        return results


@contextlib.contextmanager
def open_runner(
    problem: Problem,
    tolerance: Tolerance,
    budget: Budget,
    hardware: Hardware,
    options: Options,
    checkpoint: PathLike | None,
    along: Sequence[str] = (),
    restate: Callable[[Problem], Problem] | None = None,
) -> Iterator[Runner]:
    """Opens the checkpoint, takes the settings that were left open from it, and gives a runner."""
    hardware.require(problem)
    if tolerance.relative < _FINEST_SINGLE_RTOL and hardware.precision == "auto":
        hardware = replace(hardware, precision="double")
    settings: dict[str, Any] = {"seed": options.seed, "along": list(along)}
    settings |= {"backend": hardware.backend, "precision": hardware.precision}
    with holding(checkpoint) as held:
        stored = EstimateCheckpoint(held, problem, settings, restate)
        if settings["seed"] is None:
            settings["seed"] = fresh_seed()
        options = replace(options, seed=settings["seed"], keep_times=False)
        hardware = replace(hardware, backend=settings["backend"], precision=settings["precision"])
        with stored.saving():
            yield Runner(hardware, options, budget, stored, tolerance.relative)
