"""Runs iterations on the hardware, in pieces short enough for progress, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import queue
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends import iterations
from gpu_fpt._backends.iterations import BinTable, Iterations, Pace, ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._deadline import forecast, now
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.execution.pools import Pool
from gpu_fpt._ensemble.execution.runner import CHUNK_SECONDS
from gpu_fpt._ensemble.options import Options
from gpu_fpt._methods.in_bins import InBins, ProgressCoordinates
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.problem import Problem

OVERHEAD = 6.0  # the cost of starting and resampling a trajectory segment, in steps


class IterationExecutor:
    """Runs replica batches, and counts the steps and the time that they take.

    `on_tick` is called ten times a second or more, and may raise.
    """

    def __init__(
        self,
        problem: Problem,
        coordinates: ProgressCoordinates,
        hardware: Hardware,
        options: Options,
        on_tick: Callable[[], None],
    ) -> None:
        self.problem, self.system, self.coordinates = problem, problem._system, coordinates
        self.hardware, self.options, self.on_tick = hardware, options, on_tick
        self.seed = options.seed or 0
        self.precisions: set[str] = set()
        self.steps = self.segments = self.seconds = 0.0
        self._pools: dict[float, Pool] = {}

    def random(self, *purpose: int) -> np.random.Generator:
        """Returns a generator that depends only on the seed and the numbers in `purpose`."""
        return np.random.default_rng([self.seed, *purpose])

    def keys(self, count: int, *purpose: int) -> Array:
        """Returns the random keys of `count` replicas, which depend on the same."""
        sequence = np.random.SeedSequence([self.seed, *purpose], spawn_key=[1])
        return sequence.generate_state(count, np.uint64)

    def pool(self, dt: float) -> Pool:
        """Returns the workers for a time step, and compiles its kernel on first use."""
        if dt not in self._pools:
            method = InBins(Langevin(dt), self.coordinates)
            pool = self._pools[dt] = self.hardware.pool(self.problem, method, self.options)
            self.hardware = dataclasses.replace(self.hardware, backend=pool.ready.backend)
            self.precisions.add(pool.ready.precision)
        return self._pools[dt]

    @property
    def rate(self) -> float:
        """Returns the steps run in a second, with each segment's overhead counted as steps."""
        return (self.steps + OVERHEAD * self.segments + 1e4) / (self.seconds + 1e-3)

    def forecast(self, steps: float) -> None:
        """Gives notice if this many more steps will make the call a long one."""
        cost = f"about {steps:.0e} more steps of a weighted ensemble"
        forecast(steps / self.rate, cost, "raise rtol, or use more cores or a GPU")

    def piece(self, steps_per_iteration: float) -> int:
        """Returns how many iterations to run at a time. The answer does not depend on it."""
        return max(int(CHUNK_SECONDS * self.rate / steps_per_iteration), 1)

    def run(
        self,
        dt: float,
        bin_table: BinTable,
        pace: Pace,
        batches: Sequence[ReplicaBatch],
        first: int,
        count: int,
    ) -> list[ReplicaBatch]:
        """Returns the batches after the iterations [first, first + count).

        Each batch goes to the worker of its number, so that it can stay on one device.
        """
        pool, began = self.pool(dt), now()
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            futures = [
                pool.submit(Iterations(bin_table, pace, batch, first, count), worker)
                for worker, batch in enumerate(batches)
            ]
            for future in futures:
                future.add_done_callback(done.put)
            waiting = len(futures)
            while waiting:
                self.on_tick()
                with contextlib.suppress(queue.Empty):
                    done.get(timeout=0.1).result()
                    waiting -= 1
            after: list[ReplicaBatch] = [future.result()[0] for future in futures]
        finally:
            pool.close()
        self.seconds += now() - began
        columns = [iterations.STEP_COUNT, iterations.SEGMENT_COUNT]
        for old, new in zip(batches, after, strict=True):
            steps, segments = (new.sums[..., columns] - old.sums[..., columns]).T
            self.steps += float(steps.sum())
            self.segments += float(segments.sum())
        return after
