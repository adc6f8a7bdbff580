"""`simulate`: from arguments to a result."""

import contextlib
import dataclasses
import math
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpu_fpt._backends import cuda
from gpu_fpt._backends.engine import Batch, Overrun, Request
from gpu_fpt._backends.precision import DTYPES, plan_for
from gpu_fpt._backends.selection import BACKENDS, Devices
from gpu_fpt._backends.source import source
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import PathLike, brief, known_keys, one_of, positive, truth, whole
from gpu_fpt._ensemble import runner
from gpu_fpt._ensemble.checkpoint import Checkpoint, holding
from gpu_fpt._ensemble.pools import ExecutorPool, Job, LocalPool, Pool
from gpu_fpt._ensemble.record import Record
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.spans import Span
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, StorageError, warn
from gpu_fpt._landscape.survey import check_diffusion
from gpu_fpt._methods.base import DIVERGED, Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._model.problem import Problem

KEEP_TIMES_UP_TO = 10**7
MAX_STEPS = {"cuda": 10**8, "cpu": 10**8, "numpy": 10**6}  # from seconds to a minute of waiting


class NeverArrived(NoAnswerError):
    """A walker reached max_steps."""


class OutOfTime(Exception):
    """The deadline passed."""


@dataclass(frozen=True)
class Hardware:
    """Where walkers run: the options that `simulate`, `estimate` and `study` share."""

    backend: str
    precision: str
    threads: int | None
    executor: Any
    devices: Devices

    @classmethod
    def checked(
        cls, backend: str, precision: str, threads: Any, executor: Any, devices: Any
    ) -> "Hardware":
        one_of("backend", backend, ["auto", *BACKENDS])
        one_of("precision", precision, ["auto", *DTYPES])
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a Dask client or a concurrent.futures executor, "
                f"not {brief(executor)}"
            )
        if devices is not None:
            if backend not in ("auto", "cuda") or executor is not None:
                raise InputError(
                    'devices names GPUs of this machine: it needs backend="cuda" and no executor'
                )
            backend = "cuda"
            if isinstance(devices, str):
                one_of("devices", devices, ["all"])
            else:
                listed = devices if hasattr(devices, "__iter__") else [devices]
                devices = tuple(whole("devices", device, 0) for device in listed)
                if not devices or len(set(devices)) < len(devices):
                    raise InputError(
                        f'devices must be "all" or different GPU numbers, not {devices}'
                    )
        threads = None if threads is None else whole("threads", threads, 1, 4096)
        return cls(backend, precision, threads, executor, devices)

    def pool(self, problem: Problem, method: Method) -> Pool:
        job = Job(problem, method, self.backend, self.precision, self.threads, self.devices)
        return LocalPool(job) if self.executor is None else ExecutorPool(job, self.executor)


@dataclass(frozen=True)
class Options:
    """None stands for the default, which may depend on a checkpoint or on the back end."""

    walkers: int
    seed: int | None
    first_walker: int = 0
    max_time: float | None = None
    max_steps: int | None = None
    keep_times: bool | None = None
    keep_exits: bool = False
    progress: bool | None = None
    deadline: float = math.inf  # on time.monotonic's clock


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {brief(problem)}")
    return problem


def checked_seed(seed: object) -> int | None:
    return None if seed is None else whole("seed", seed, 0, 2**64 - 1)


def fresh_seed() -> int:
    return secrets.randbits(53)  # it survives JSON readers that hold numbers as doubles


def simulate(
    problem: Problem,
    method: Method,
    *,
    walkers: int | float,
    seed: int | None = None,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    max_time: float | None = None,
    max_steps: int | float | None = None,
    keep_times: bool | None = None,
    keep_exits: bool = False,
    first_walker: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    executor: Any = None,
    devices: Sequence[int] | str | None = None,
    **unknown: Any,
) -> Result:
    """Runs an ensemble of walkers to their targets.

    Args:
        walkers: How many.
        seed: A walker's random numbers depend only on this and its index. None draws a fresh one.
        backend: "cuda", "cpu", "numpy", or "auto" for the first of them that works.
        precision: "single", "double", or "auto" for single wherever it is safe.
        threads: For "cpu". By default all usable cores, or one for each task of an executor.
        max_time: Walkers that last longer are left unfinished.
        max_steps: The run stops with an error when a walker takes this many steps. By default
            1e8, or 1e6 on "numpy", or as many as `max_time` needs.
        keep_times: Whether to keep each walker's time and target. By default up to 1e7 walkers.
        keep_exits: Whether to keep each walker's exit position, and its time and target too.
        first_walker: The index of the first walker, to share one seed among separate runs.
        progress: Whether to show a bar on standard error. By default after two seconds.
        checkpoint: A file that keeps finished work. The same call goes on from it.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor to run on.
        devices: The GPUs to share the work: their numbers, or "all".
    """
    known_keys("simulate", unknown, [*(simulate.__kwdefaults__ or ()), "walkers"])
    options = Options(
        walkers=whole("walkers", walkers, 1, 2**62),
        seed=checked_seed(seed),
        first_walker=whole("first_walker", first_walker, 0, 2**64 - int(walkers)),
        max_time=None if max_time in (None, math.inf) else positive("max_time", max_time),
        max_steps=None if max_steps is None else whole("max_steps", max_steps, 1, 2**62),
        keep_times=None if keep_times is None else truth("keep_times", keep_times),
        keep_exits=truth("keep_exits", keep_exits),
        progress=None if progress is None else truth("progress", progress),
    )
    if keep_exits and options.keep_times is False:
        raise InputError("keep_exits keeps the times too; leave keep_times out")
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    problem, method = checked_problem(problem), checked_method(method)
    with holding(checkpoint) as held:
        result = sample(problem, method, hardware, options, held)
    if tail := result._tail_warning():
        warn(tail, AccuracyWarning)
    return result


def _resumed(
    held: Checkpoint,
    stored: Record,
    problem: Problem,
    method: Method,
    hardware: Hardware,
    options: Options,
) -> tuple[Hardware, Options]:
    """The call's settings, with what it left open taken from the checkpoint."""
    seed = stored.seed
    hardware = dataclasses.replace(
        hardware,
        **{
            n: getattr(stored, n)
            for n in ("backend", "precision")
            if getattr(hardware, n) == "auto"
        },
    )
    asked = {
        "problem": problem,
        "method": method,
        "seed": seed if options.seed is None else options.seed,
        "backend": hardware.backend,
        "precision": hardware.precision,
        "max_time": options.max_time,
    }
    for name, value in asked.items():
        if value != getattr(stored, name):
            raise held.refusal(f"is of another {name}, {getattr(stored, name)!r}")
    first, end = options.first_walker, options.first_walker + options.walkers
    if any(span.first < first or span.end > end for span in stored.spans):
        raise held.refusal(
            f"holds walkers {stored.spans[0].first} to {stored.spans[-1].end - 1}, "
            "more than were asked for"
        )
    for name, wanted in (("times", options.keep_times), ("exits", options.keep_exits)):
        if wanted and name not in stored.arrays and stored.spans:
            raise held.refusal(f"has not kept the walkers' {name}")
    # What a checkpoint has kept stays in it, unless the call says otherwise.
    keep_times = options.keep_times if "times" in stored.arrays or options.keep_times else False
    keep_exits = options.keep_exits or ("exits" in stored.arrays and keep_times is not False)
    return hardware, dataclasses.replace(
        options, seed=seed, keep_times=keep_times, keep_exits=keep_exits
    )


def _step_limit(pool: Pool, options: Options) -> int:
    default = MAX_STEPS[pool.ready.backend]
    if options.max_steps or options.max_time is None:
        return options.max_steps or default
    steps = options.max_time / pool.ready.time_unit
    # Hops come at a rate of a few a time unit, unless forces are huge.
    return max(default, math.ceil(min(steps * (2 if pool.ready.fixed_step else 1000), 2**62)))


def _explain_divergence(problem: Problem, pool: Pool, request: Request) -> None:
    """Runs a chunk again to see where its walkers were lost, in case D is at fault."""
    again = dataclasses.replace(request, keep_times=True, keep_exits=True)
    batch = pool.submit(again).result()[0]
    check_diffusion(problem._system, batch.exits[batch.outcomes == DIVERGED].T)


def sample(
    problem: Problem,
    method: Method,
    hardware: Hardware,
    options: Options,
    held: Checkpoint | None = None,
) -> Result:
    stored = held.read() if held else None
    if held and stored:
        hardware, options = _resumed(held, stored, problem, method, hardware, options)
    seed = fresh_seed() if options.seed is None else options.seed
    by_default = options.keep_times is None and options.walkers <= KEEP_TIMES_UP_TO
    keep_times = bool(options.keep_times or options.keep_exits or by_default)
    kept = ["times", "outcomes"] * keep_times + ["exits"] * options.keep_exits

    pool = hardware.pool(problem, method)
    ready, max_steps = pool.ready, _step_limit(pool, options)
    nothing = Summary.empty(len(problem.targets))
    base = stored or Record(
        problem,
        method,
        ready.backend,
        ready.precision,
        options.max_time,
        max_steps,
        seed,
        spans=(),
        summary=nothing,
        arrays={},
        force_evaluations=ready.setup_evaluations,
        seconds=0.0,
    )
    whole_run = Span(seed, options.first_walker, options.first_walker + options.walkers)
    tally = runner.Tally(base, whole_run, kept, ready.evaluations_per_step)
    template = Request(
        seed, 0, 0, max_steps, options.max_time or math.inf, keep_times, options.keep_exits
    )
    unexplained = problem._system.equations.varying_diffusion

    def on_batch(request: Request, batch: Batch) -> None:
        nonlocal unexplained
        if batch.summary.diverged and unexplained:
            unexplained = False
            _explain_divergence(problem, pool, request)

    def on_tick() -> None:
        if held:
            held.save(tally.walkers, tally.record)
        if time.monotonic() > options.deadline and tally.remaining():
            raise OutOfTime

    try:
        on_tick()  # stores the seed, and shows at once whether the checkpoint can be written
        runner.run(
            pool,
            tally,
            template,
            short_chunks=held is not None,
            progress=options.progress,
            on_batch=on_batch,
            on_tick=on_tick,
        )
    except BaseException as error:
        if held and not isinstance(error, StorageError):
            with contextlib.suppress(StorageError, InputError):
                held.save(tally.walkers, tally.record, now=True)
        if isinstance(error, Overrun):
            raise NeverArrived(
                f"a walker reached max_steps = {max_steps:,} without arriving. Walkers may never "
                "reach a target (does the force lead away from it?), "
                "or the barrier is too high for "
                "sampling. Set max_time to get the survival curve, raise max_steps, or use solve"
            ) from None
        raise
    if held:
        held.save(tally.walkers, tally.record, now=True)
    return Result(tally.record())


def kernel_source(problem: Problem, method: Method, *, precision: str = "single") -> str:
    """The complete CUDA text that the "cuda" back end would compile."""
    system, method = checked_problem(problem)._system, checked_method(method)
    if one_of("precision", precision, [*DTYPES, "auto"]) == "auto":
        return source(plan_for(system, method, precision), cuda.DRIVER)
    return source(method._plan(system, DTYPES[precision]), cuda.DRIVER)
