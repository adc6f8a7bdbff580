"""Deals the walkers out in chunks, and gathers what comes back."""

import dataclasses
import queue
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.engine import Batch, Request
from gpu_fpt._ensemble.execution.pools import LocalPool, Pool
from gpu_fpt._ensemble.record import PER_WALKER, Record
from gpu_fpt._ensemble.spans import Span, missing, unite
from gpu_fpt._errors import InputError
from gpu_fpt._progress import Progress

CHUNK_SECONDS = 1.0


class Tally:
    """The finished part of the walkers `whole`. `base` is what was finished before."""

    def __init__(
        self, base: Record, whole: Span, kept: list[str], evaluations_per_step: int
    ) -> None:
        self._base, self.whole, self._evaluations = base, whole, evaluations_per_step
        self._began = time.perf_counter()
        shapes = {"exits": (whole.size, base.problem.dimension)}
        try:
            self._arrays = {n: np.empty(shapes.get(n, whole.size), PER_WALKER[n]) for n in kept}
        except (MemoryError, ValueError):
            raise InputError(
                f"the times or exit points of {whole.size:,} walkers do not fit in memory; "
                "pass keep_times=False and keep_exits=False, or lower walkers"
            ) from None
        for span, arrays in base.pieces():
            self._store(span, arrays)
        self._done = (base.summary, base.spans)

    def _rows(self, span: Span) -> slice:
        return slice(span.first - self.whole.first, span.end - self.whole.first)

    def _store(self, span: Span, arrays: Any) -> None:
        for name, array in self._arrays.items():
            array[self._rows(span)] = arrays[name]

    @property
    def walkers(self) -> int:
        return self._done[0].walkers

    @property
    def is_complete(self) -> bool:
        return self._done[1] == (self.whole,)

    def remaining(self) -> list[Span]:
        return missing(self.whole, self._done[1])

    def add(self, span: Span, batch: Batch) -> None:
        if span == self.whole:  # no need for a copy
            self._arrays = {name: getattr(batch, name) for name in self._arrays}
        else:
            self._store(span, vars(batch))
        # One assignment, so that Ctrl-C cannot come between the sums and the walkers they cover.
        self._done = (self._done[0] + batch.summary, unite([*self._done[1], span]))

    def record(self) -> Record:
        (summary, spans), base, arrays = self._done, self._base, {}
        for name, array in self._arrays.items():
            parts = [array[self._rows(span)] for span in spans] or [array[:0]]
            arrays[name] = parts[0] if len(parts) == 1 else np.concatenate(parts)
        evaluations = self._evaluations * (summary.steps - base.summary.steps)
        return dataclasses.replace(
            base,
            spans=spans,
            summary=summary,
            arrays=arrays,
            force_evaluations=base.force_evaluations + evaluations,
            seconds=base.seconds + time.perf_counter() - self._began,
        )


def _next_size(pool: Pool, count: int, seconds: float) -> int:
    """Returns a chunk size of about CHUNK_SECONDS, or a few times that to keep hardware busy."""
    wanted, smallest = CHUNK_SECONDS * count / max(seconds, 1e-6), pool.ready.smallest
    size = max(min(wanted, 16 * count), min(smallest, 4 * wanted))
    return int(min(size, pool.ready.largest))


class Dealer:
    """Hands the walkers that a tally lacks to a pool, in chunks, and adds up what comes back.

    `on_batch` is shown each finished chunk before the tally gets it.
    """

    def __init__(
        self,
        pool: Pool,
        tally: Tally,
        template: Request,
        short_chunks: bool,
        on_batch: Callable[[Request, Batch], None],
    ) -> None:
        self.pool, self.tally, self._template, self._on_batch = pool, tally, template, on_batch
        self._todo, self._in_flight = tally.remaining(), 0
        self._is_paced = short_chunks or pool.workers() > 1 or not isinstance(pool, LocalPool)
        self._size = 0 if self._is_paced else pool.ready.largest  # 0 until a chunk has been timed

    @property
    def is_finished(self) -> bool:
        """Whether every walker has been handed out and has come back."""
        return not (self._todo or self._in_flight)

    def deal(self, done: "_Finished") -> None:
        """Submits chunks until the pool is full. Each is put in `done` when it has run."""
        pool = self.pool
        while self._todo and self._in_flight < pool.depth * (workers := pool.workers()):
            share = -(-(self.tally.whole.size - self.tally.walkers) // workers)
            # Few walkers may still be much work, so they too are spread over all the workers.
            least = max(min(pool.least, -(-share // pool.at_once)), pool.fewest)
            size = min(max(self._size, least), pool.ready.largest)
            # Chunks shrink toward the end, so that the workers finish together.
            portion = sum(span.size for span in self._todo) // (max(pool.depth, 2) * workers)
            fair_size = max(portion, 2 * least) if workers > 1 else size
            span, *later = self._todo
            count = min(size, fair_size, span.size)
            request = dataclasses.replace(
                self._template, first=span.first, count=count, expected=share
            )
            rest = Span(span.seed, span.first + count, span.end)
            self._todo = [rest, *later] if rest.size else later
            pool.submit(request).add_done_callback(lambda f, r=request: done.put((self, r, f)))
            self._in_flight += 1

    def take(self, request: Request, future: Any) -> None:
        """Adds a finished chunk to the tally, or raises the error that it ended with."""
        batch, seconds = future.result()
        self._in_flight -= 1
        self._on_batch(request, batch)
        self.tally.add(Span(request.seed, request.first, request.first + request.count), batch)
        if self._is_paced:
            self._size = _next_size(self.pool, request.count, seconds)


_Finished = queue.SimpleQueue[tuple[Dealer, Request, Any]]


def run(dealers: Sequence[Dealer], progress: bool | None, on_tick: Callable[[], None]) -> None:
    """Runs what each tally lacks, all at the same time.

    `on_tick` is called ten times a second or more, and may raise.
    """
    done = _Finished()
    tallies = [dealer.tally for dealer in dealers]
    bar = Progress(progress, sum(t.whole.size for t in tallies), sum(t.walkers for t in tallies))
    try:
        while not all(dealer.is_finished for dealer in dealers):
            for dealer in dealers:
                dealer.deal(done)
            on_tick()  # after the chunks are out, so that they run while a checkpoint is written
            try:
                dealer, request, future = done.get(timeout=0.1)
            except queue.Empty:
                pass
            else:
                dealer.take(request, future)
                del future  # which holds the chunk's arrays
            bar.show(sum(own.tally.walkers + own.pool.finished_in_flight() for own in dealers))
    finally:
        for dealer in dealers:
            dealer.pool.close()
        bar.close()
