"""Runs ensembles whose options have been checked."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from gpu_fpt._backends.engine import Batch, Overrun, Request
from gpu_fpt._backends.precision import holds_until
from gpu_fpt._backends.summary import Summary, bin_edges
from gpu_fpt._deadline import check_time
from gpu_fpt._ensemble.checkpoint import Checkpoint
from gpu_fpt._ensemble.execution import runner
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.execution.pools import Pool
from gpu_fpt._ensemble.options import Options, fresh_seed
from gpu_fpt._ensemble.paths import paths_in, points_of_each
from gpu_fpt._ensemble.record import Record
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.resuming import resumed
from gpu_fpt._ensemble.spans import Span
from gpu_fpt._errors import InputError, NoAnswerError, StorageError
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.escape import open_space
from gpu_fpt._methods.base import DIVERGED, Method
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._model.problem import Problem
from gpu_fpt._system.field_checks import check_lost_in_time, check_noise, check_rates
from gpu_fpt._system.system import System

KEEP_TIMES_UP_TO = 10**7
MAX_STEPS = {"cuda": 10**8, "cpu": 10**8, "numpy": 10**6}  # from seconds to a minute of waiting
_RERUN_NUMBERS = 1 << 21


class NeverArrived(NoAnswerError):
    """A walker reached max_steps."""


def _step_limit(pool: Pool, options: Options) -> int:
    default = MAX_STEPS[pool.ready.backend]
    if options.max_steps or options.max_time is None:
        return options.max_steps or default
    steps = options.max_time / pool.ready.time_unit
    # Hops come at a rate of a few a time unit, unless forces are huge.
    return max(default, math.ceil(min(steps * (2 if pool.ready.fixed_step else 1000), 2**62)))


def _explain_divergence(problem: Problem, pool: Pool, request: Request) -> None:
    """Runs a chunk again in pieces, to see if D or a rate is at fault where walkers are lost."""
    system, end = problem._system, request.first + request.count
    for first in range(request.first, end, size := _RERUN_NUMBERS // system.dimension):
        again = dataclasses.replace(
            request, first=first, count=min(size, end - first), keep_times=True, keep_exits=True
        )
        batch = pool.submit(again).result()[0]
        if (lost := batch.outcomes == DIVERGED).any():
            rows = again.rows_and_places(system)[0][lost] if system.varied else None
            points = tagged(batch.exits[lost].T, rows)
            if system.equations.is_timed:
                alone = dataclasses.replace(again, first=first + int(lost.argmax()), count=1)
                steps, ready = pool.submit(alone).result()[0].summary.steps, pool.ready
                point = points[:, :1]
                return check_lost_in_time(system, point, steps, ready.time_unit, ready.fixed_step)
            if system.equations.varying_diffusion:
                check_noise(system, points)
            return check_rates(system, points)


def _other_way(system: System) -> str:
    if open_space(system).gone < math.inf:
        return "; or, to count the walkers that escape, use Langevin and leave max_steps out"
    return or_use(system, "solve")


class Sampling:
    """One ensemble, made ready to run. `run_together` runs it.

    Args:
        held: The checkpoint, whose finished walkers are not run again.
        observe: Is shown the times of each chunk, even if they are not kept.
        pool_for: Gives the pool. By default a new one is made.
        walkers_per_value: In a sweep, how many walkers in a row belong to one value. A GPU then
            shows `observe` their statistics by value, in place of their times.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        hardware: Hardware,
        options: Options,
        held: Checkpoint | None = None,
        observe: Callable[[Request, Batch], None] | None = None,
        pool_for: Callable[[Hardware, Problem, Method, Options], Pool] = Hardware.pool,
        walkers_per_value: int = 0,
    ) -> None:
        stored = held.read() if held else None
        if held and stored:
            hardware, options = resumed(held, stored, problem, method, hardware, options)
        seed = fresh_seed() if options.seed is None else options.seed
        by_default = options.keep_times is None and options.walkers <= KEEP_TIMES_UP_TO
        keep_times = bool(options.keep_times or options.keep_exits or by_default)
        kept = ["times", "outcomes"] * keep_times + ["exits"] * options.keep_exits

        self.problem, self._held, self._observe = problem, held, observe
        self.pool = pool_for(hardware, problem, method, options)
        ready, self.max_steps = self.pool.ready, _step_limit(self.pool, options)
        base = stored or Record(
            problem,
            method,
            ready.backend,
            ready.precision,
            options.max_time,
            self.max_steps,
            seed,
            spans=(),
            summary=Summary.empty(len(problem.targets)),
            arrays={},
            force_evaluations=ready.setup_evaluations,
            seconds=0.0,
            is_endless=options.is_endless,
        )
        if stored:
            longest = max(stored.max_steps, self.max_steps)
            base = dataclasses.replace(stored, max_steps=longest, is_endless=options.is_endless)
        whole_run = Span(seed, options.first_walker, options.first_walker + options.walkers)
        self.tally = runner.Tally(base, whole_run, kept, ready.evaluations_per_step)
        is_reduced = walkers_per_value and ready.backend == "cuda"
        self._template = Request(
            seed,
            0,
            0,
            self.max_steps,
            options.max_time or math.inf,
            keep_times or bool(observe and not is_reduced),
            options.keep_exits,
            options.block,
            options.path_points,
            walkers_per_value,
        )
        equations = problem._system.equations
        self._may_explain = bool(
            equations.varying_diffusion or equations.is_timed or equations.rates
        )

    def dealer(self) -> runner.Dealer:
        """Returns what hands the unfinished walkers to the pool."""
        short_chunks = self._held is not None
        return runner.Dealer(self.pool, self.tally, self._template, short_chunks, self._on_batch)

    def _on_batch(self, request: Request, batch: Batch) -> None:
        """Shows a chunk to `observe`, and looks for the cause of the first diverged walkers."""
        if self._observe:
            self._observe(request, batch)
        if batch.summary.diverged and self._may_explain:
            self._may_explain = False
            _explain_divergence(self.problem, self.pool, request)

    def save(self, now: bool = False) -> None:
        """Writes the checkpoint, if there is one, when that is due or `now` is set."""
        if self._held:
            self._held.save(self.tally.walkers, self.tally.record, now=now)

    def never_arrived(self) -> NeverArrived:
        """Returns the error for a walker that reached `max_steps`."""
        return NeverArrived(
            f"a walker reached max_steps = {self.max_steps:,} without arriving. Walkers may never "
            "reach a target (does the force lead away from it?), "
            "or the barrier is too high for sampling. Set max_time to get the survival curve, "
            f"or raise max_steps{_other_way(self.problem._system)}"
        )


def run_together(
    samplings: Sequence[Sampling], progress: bool | None, tick: Callable[[], None] | None = None
) -> list[Result]:
    """Runs ensembles at the same time, so that together they can fill a GPU.

    `tick` is called ten times a second while walkers are out. An error in one stops them all.
    """

    def on_tick() -> None:
        for own in samplings:
            own.save()
        if not all(own.tally.is_complete for own in samplings):
            check_time()
            if tick:
                tick()

    try:
        on_tick()  # stores the seed, and shows at once whether the checkpoint can be written
        runner.run([own.dealer() for own in samplings], progress, on_tick)
    except BaseException as error:
        if not isinstance(error, StorageError):
            with contextlib.suppress(StorageError, InputError):
                for own in samplings:
                    own.save(now=True)
        if isinstance(error, Overrun):
            raise samplings[0].never_arrived() from None
        raise
    for own in samplings:
        own.save(now=True)
    return [Result(own.tally.record()) for own in samplings]


def sample(
    problem: Problem,
    method: Method,
    hardware: Hardware,
    options: Options,
    held: Checkpoint | None = None,
    observe: Callable[[Request, Batch], None] | None = None,
) -> Result:
    """Runs one ensemble. `Sampling` describes the arguments."""
    sampling = Sampling(problem, method, hardware, options, held, observe)
    return run_together([sampling], options.progress)[0]


def with_paths(result: Result, hardware: Hardware, options: Options, count: int) -> Result:
    """Returns the result with the paths of its first `count` walkers, which it runs again."""
    problem, found = result.problem, {}
    again = dataclasses.replace(
        options,
        walkers=count,
        seed=result.seed,
        keep_times=True,
        keep_exits=True,
        path_points=points_of_each(count, problem.dimension),
        stored_endless=result._record.is_endless,
    )

    def observe(request: Request, batch: Batch) -> None:
        found[request.first] = paths_in(problem._system, request, batch)

    same = dataclasses.replace(hardware, backend=result.backend)
    if result.precision == "double":  # as a checkpoint may have decided
        same = dataclasses.replace(same, precision="double")
    sample(problem, result.method, same, again, observe=observe)
    paths = tuple(path for first in sorted(found) for path in found[first])
    return Result(dataclasses.replace(result._record, paths=paths))


def late_rounding(result: Result) -> str | None:
    """Returns a warning if single precision lost track of the time before all walkers ended."""
    system, summary = result.problem._system, result._summary
    if not system.equations.is_timed or result.precision != "single":
        return None
    latest = float(bin_edges(np.array(summary.first_bin + summary.histogram.size)))
    latest = (summary.unfinished and result.max_time) or latest
    if holds_until(system, result.method, latest):
        return None
    return (
        f"walkers lasted until t = {latest:.3g}, but single precision cannot follow the formulas "
        'accurately at such late times; use precision="double"'
    )
