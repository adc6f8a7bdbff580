"""Where chunks run: on this machine's engines, or on the workers of an executor."""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from gpu_fpt._backends.cpu import usable_cores
from gpu_fpt._backends.engine import FINISHED, Engine, Request, Watch
from gpu_fpt._backends.precision import plan_for, precision_of
from gpu_fpt._backends.rounds import Rounds
from gpu_fpt._backends.selection import Devices, make_engines
from gpu_fpt._methods.base import Method
from gpu_fpt._model.problem import Problem

Work = Request | Rounds


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    backend: str
    precision: str
    threads: int | None
    devices: Devices
    token: str = field(default_factory=lambda: secrets.token_hex(16))


class Readiness(NamedTuple):
    """What a job turned out to be, once planned and compiled."""

    backend: str
    precision: str
    smallest: int
    largest: int
    time_unit: float
    fixed_step: bool
    evaluations_per_step: int
    setup_evaluations: int


class Pool(Protocol):
    ready: Readiness
    depth: int  # chunks in flight for each worker

    def workers(self) -> int: ...

    def submit(self, request: Work, worker: int | None = None) -> Any:
        """A future of the answer and the seconds that it took. `worker` asks for the same one."""

    def finished_in_flight(self) -> int: ...

    def close(self) -> None: ...


def _prepare(job: Job, backend: str, threads: int | None) -> tuple[Readiness, list[Engine]]:
    plan = plan_for(job.problem._system, job.method, job.precision)
    backend, engines = make_engines(plan, backend, threads, job.devices)
    sizes = min(e.smallest for e in engines), min(e.largest for e in engines)
    clock = plan.time_unit, plan.fixed_step
    costs = plan.evaluations_per_step, plan.setup_evaluations
    return Readiness(backend, precision_of(plan), *sizes, *clock, *costs), engines


def _timed(engine: Engine, request: Work, watch: Watch) -> tuple[Any, float]:
    began = time.perf_counter()
    return engine.run(request, watch), time.perf_counter() - began


class LocalPool:
    """A thread for each engine, which leaves the caller's free for progress and Ctrl-C."""

    depth = 1

    def __init__(self, job: Job) -> None:
        self.ready, self._idle = _prepare(job, job.backend, job.threads)
        self._engines = list(self._idle)
        self._running: dict[threading.Thread, Watch] = {}

    def workers(self) -> int:
        return len(self._engines)

    def submit(self, request: Work, worker: int | None = None) -> Future[tuple[Any, float]]:
        engine, watch = self._idle[0] if worker is None else self._engines[worker], Watch()
        self._idle.remove(engine)
        future: Future[tuple[Any, float]] = Future()

        def work() -> None:
            try:
                outcome = _timed(engine, request, watch)
            except BaseException as error:
                future.set_exception(error)
            else:
                self._idle.append(engine)
                del self._running[thread]
                future.set_result(outcome)

        thread = threading.Thread(target=work, daemon=True)
        self._running[thread] = watch
        thread.start()
        return future

    def finished_in_flight(self) -> int:
        return sum(int(watch.counters[FINISHED]) for watch in list(self._running.values()))

    def close(self) -> None:
        running = dict(self._running)
        for watch in running.values():
            watch.stop.value = 1
        for thread in running:
            if thread.is_alive():
                thread.join()


_prepared: dict[tuple[str, str], tuple[Readiness, list[Engine]]] = {}
_preparing = threading.Lock()


def _on_worker(job: Job, backend: str) -> tuple[Readiness, list[Engine]]:
    """Each worker compiles for its own hardware. A task takes one core unless told otherwise."""
    with _preparing:
        if (job.token, backend) not in _prepared:
            for stale in list(_prepared)[:-3]:
                del _prepared[stale]
            _prepared[job.token, backend] = _prepare(job, backend, job.threads or 1)
        return _prepared[job.token, backend]


def prepare_worker(job: Job) -> Readiness:
    return _on_worker(job, job.backend)[0]


def run_chunk(job: Job, backend: str, request: Work) -> tuple[Any, float]:
    return _timed(_on_worker(job, backend)[1][0], request, Watch())


def hold(job: Job) -> Job:
    return job


class ExecutorPool:
    """One worker settles what "auto" means, and all the others must then do the same."""

    depth = 2

    def __init__(self, job: Job, executor: Any) -> None:
        self._executor, self._is_dask = executor, hasattr(executor, "nthreads")
        self._futures: list[Any] = []
        self._counted, self._count = 0.0, 1
        # As a task, a big table is sent once, and Dask can make it again if its worker dies. But
        # chunks then crowd onto the worker that holds it, so a small job travels with each.
        system = job.problem._system
        is_big = system.table.size + system.starts.size > 200_000
        self._job = self._submit(hold, job) if self._is_dask and is_big else job
        self.ready: Readiness = self._submit(prepare_worker, self._job).result()

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._executor.submit(
            function, *arguments, **({"pure": False} if self._is_dask else {})
        )

    def workers(self) -> int:
        if not self._is_dask:
            return int(getattr(self._executor, "_max_workers", None) or usable_cores())
        if time.monotonic() - self._counted > 2:  # a cluster may grow or shrink
            self._counted, self._count = time.monotonic(), sum(self._executor.nthreads().values())
        return max(self._count, 1)

    def submit(self, request: Work, worker: int | None = None) -> Any:
        future = self._submit(run_chunk, self._job, self.ready.backend, request)
        self._futures = [*(f for f in self._futures if not f.done()), future]
        return future

    def finished_in_flight(self) -> int:
        return 0

    def close(self) -> None:
        for future in self._futures:
            future.cancel()
