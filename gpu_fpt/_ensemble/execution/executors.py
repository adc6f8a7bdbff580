"""Chunks on the workers of a Dask client or a `concurrent.futures` executor."""

import collections
import contextlib
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

from gpu_fpt._backends.cpu import usable_cores
from gpu_fpt._backends.engine import Engine, Stopped, Watch
from gpu_fpt._deadline import OutOfTime, seconds_left
from gpu_fpt._ensemble.execution.pools import (
    Job,
    Readiness,
    Work,
    fewest_in_a_chunk,
    prepare,
    timed,
)

# These three are a worker's. A lot is the chunks that are stopped together.
_prepared: dict[tuple[str, str], tuple[Readiness, list[Engine]]] = {}
_running: dict[int, tuple[str, Watch]] = {}
_stopped_lots: collections.deque[str] = collections.deque(maxlen=64)
_preparing = threading.Lock()


def _on_worker(job: Job, backend: str) -> tuple[Readiness, list[Engine]]:
    """Returns the job's engines on this worker, which compiles for its own hardware.

    A task takes one core unless told otherwise.
    """
    with _preparing:
        if (job.token, backend) not in _prepared:
            for stale in list(_prepared)[:-3]:
                del _prepared[stale]
            _prepared[job.token, backend] = prepare(job, backend, job.threads or 1)
        return _prepared[job.token, backend]


def prepare_worker(job: Job) -> Readiness:
    return _on_worker(job, job.backend)[0]


def run_chunk(job: Job, backend: str, request: Work, lot: str) -> tuple[Any, float]:
    watch = Watch()
    _running[id(watch)] = lot, watch
    try:
        if lot in _stopped_lots:
            raise Stopped
        return timed(_on_worker(job, backend)[1][0], request, watch)
    finally:
        del _running[id(watch)]


def stop_lot(lot: str) -> None:
    _stopped_lots.append(lot)
    for own, watch in list(_running.values()):
        watch.stop.value |= own == lot


def hold(job: Job) -> Job:
    return job


class ExecutorPool:
    """One worker settles what "auto" means, and all the others must then do the same."""

    depth, at_once = 2, 1

    def __init__(self, job: Job, executor: Any, say: Callable[[str], None]) -> None:
        self._executor, self._is_dask = executor, hasattr(executor, "nthreads")
        self._futures: list[Any] = []
        self._counted, self._count, self._lot = 0.0, 1, secrets.token_hex(8)
        # As a task, a big table is sent once, and Dask can make it again if its worker dies. But
        # chunks then crowd onto the worker that holds it, so a small job travels with each.
        system = job.problem._system
        is_big = system.table.size + system.starts.size + system.rows > 200_000
        self._job = self._submit(hold, job) if self._is_dask and is_big else job
        self.ready = self._readiness(say)
        # A task has its GPU to itself, so only a long chunk keeps the lanes busy.
        self.least = self.ready.smallest // (1 if self.ready.backend == "cuda" else 8)
        self.fewest = fewest_in_a_chunk(self.ready)

    def _readiness(self, say: Callable[[str], None]) -> Readiness:
        future, is_done = self._submit(prepare_worker, self._job), threading.Event()
        future.add_done_callback(lambda _: is_done.set())
        try:
            while not is_done.wait(0.2):
                is_empty = self._is_dask and not self._executor.nthreads()
                awaited = "a worker to " + ("join the cluster" if is_empty else "be ready")
                say(f"waiting for {awaited}")
                if seconds_left() < 0:
                    raise OutOfTime(f"the executor was still waiting for {awaited}")
        except BaseException:
            future.cancel()
            raise
        ready: Readiness = future.result()
        return ready

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Submits a task, which Dask is told not to merge with an equal one."""
        options = {"pure": False} if self._is_dask else {}
        return self._executor.submit(function, *arguments, **options)

    def workers(self) -> int:
        if not self._is_dask:
            return int(getattr(self._executor, "_max_workers", None) or usable_cores())
        if time.monotonic() - self._counted > 2:  # a cluster may grow or shrink
            self._counted, self._count = time.monotonic(), sum(self._executor.nthreads().values())
        return max(self._count, 1)

    def submit(self, request: Work, worker: int | None = None) -> Any:
        future = self._submit(run_chunk, self._job, self.ready.backend, request, self._lot)
        self._futures = [*(f for f in self._futures if not f.done()), future]
        return future

    def finished_in_flight(self) -> int:
        return 0

    def close(self) -> None:
        """Cancels the waiting chunks, and stops those that run, which cancelling does not."""
        if not (unfinished := [future for future in self._futures if not future.done()]):
            return
        for future in unfinished:
            future.cancel()
        stop_lot(self._lot)
        if self._is_dask:
            with contextlib.suppress(Exception):  # the error that led here matters more
                self._executor.run(stop_lot, self._lot, on_error="ignore")
        self._lot = secrets.token_hex(8)
