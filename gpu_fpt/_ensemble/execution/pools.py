"""Where chunks run: what any pool offers, and the one of this machine's engines."""

import secrets
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from gpu_fpt._backends.cuda import CudaEngine
from gpu_fpt._backends.engine import FINISHED, Engine, Request, Watch
from gpu_fpt._backends.iterations import Iterations
from gpu_fpt._backends.precision import plan_for, precision_of
from gpu_fpt._backends.selection import Devices, make_engines
from gpu_fpt._methods.base import Method
from gpu_fpt._model.problem import Problem
from gpu_fpt._threads import in_thread

Work = Request | Iterations


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    backend: str
    precision: str
    threads: int | None
    devices: Devices
    is_endless: bool = False  # the caller has set no limit on the time or the steps
    token: str = field(default_factory=lambda: secrets.token_hex(16))


class Readiness(NamedTuple):
    """What a job turned out to be, once planned and compiled."""

    backend: str
    precision: str
    smallest: int  # as in `Engine`: a chunk of fewer walkers leaves part of the hardware idle
    largest: int  # the most walkers in a chunk
    time_unit: float
    fixed_step: bool
    evaluations_per_step: int
    setup_evaluations: int
    notes: tuple[str, ...]  # why it runs slower than it could


class Pool(Protocol):
    ready: Readiness
    depth: int  # chunks in flight for each worker
    at_once: int  # how many of those a worker runs side by side
    least: int  # walkers in a chunk, however long they take, if there are enough for all workers
    fewest: int  # walkers in a chunk, if there are not

    def workers(self) -> int: ...

    def submit(self, request: Work, worker: int | None = None) -> Any:
        """Returns a future of the answer and the seconds that it took. `worker` names a worker."""

    def finished_in_flight(self) -> int: ...

    def close(self) -> None: ...


def prepare(job: Job, backend: str, threads: int | None) -> tuple[Readiness, list[Engine]]:
    plan = plan_for(job.problem._system.with_endless(job.is_endless), job.method, job.precision)
    backend, engines, notes = make_engines(plan, backend, threads, job.devices)
    sizes = min(e.smallest for e in engines), min(e.largest for e in engines)
    clock = plan.time_unit, plan.fixed_step
    costs = plan.evaluations_per_step, plan.setup_evaluations
    return Readiness(backend, precision_of(plan), *sizes, *clock, *costs, notes), engines


def fewest_in_a_chunk(ready: Readiness) -> int:
    """Returns the size of chunk below which to divide a run further would gain nothing.

    A GPU is given one walker a thread, over all the chunks that it has open.
    """
    divisor = 32 * CudaEngine.depth if ready.backend == "cuda" else 8
    return max(ready.smallest // divisor, 1)


def timed(engine: Engine, request: Work, watch: Watch) -> tuple[Any, float]:
    began = time.perf_counter()
    return engine.run(request, watch), time.perf_counter() - began


class LocalPool:
    """A thread for each chunk, which leaves the caller's free for progress and Ctrl-C."""

    def __init__(self, job: Job) -> None:
        self.ready, self._engines = prepare(job, job.backend, job.threads)
        self.depth = self.at_once = self._engines[0].depth
        self.least, self.fewest = self.ready.smallest // 8, fewest_in_a_chunk(self.ready)
        self._idle = self._engines * self.depth
        self._running: dict[Future[Any], Watch] = {}

    def workers(self) -> int:
        return len(self._engines)

    def submit(self, request: Work, worker: int | None = None) -> Future[tuple[Any, float]]:
        assert self._idle, "a caller may have only `depth` chunks in flight for each worker"
        engine, watch = self._idle[0] if worker is None else self._engines[worker], Watch()
        self._idle.remove(engine)

        def work() -> tuple[Any, float]:
            try:
                return timed(engine, request, watch)
            finally:
                self._idle.append(engine)

        future = in_thread(work)
        self._running[future] = watch
        future.add_done_callback(self._running.pop)
        return future

    def finished_in_flight(self) -> int:
        return sum(int(watch.counters[FINISHED]) for watch in list(self._running.values()))

    def close(self) -> None:
        if running := dict(self._running):
            for watch in running.values():
                watch.stop.value = 1
            wait(running)
