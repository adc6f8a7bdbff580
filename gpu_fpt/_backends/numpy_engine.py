"""The back end that needs nothing but NumPy."""

import itertools

import numpy as np

from gpu_fpt._backends.engine import FINISHED, Batch, Overrun, Request, Watch, path_stride
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import UNFINISHED, Crowd, Plan
from gpu_fpt._methods.streams import Streams

_BLOCK = 40_000  # numbers an array: more would leave the cache, fewer would cost calls
_STRETCH = 64  # steps that a block takes before blocks are formed anew
_SCOUTS, _STALL = 32, 2048


class NumpyEngine:
    smallest, depth = 1 << 12, 1

    def __init__(self, plan: Plan) -> None:
        self.plan, self.stepper = plan, plan.stepper(plan)
        self.largest = max((1 << 20) // plan.system.dimension, self.smallest)

    def run(self, request: Request, watch: Watch) -> Batch:
        with np.errstate(all="ignore"):
            return _Run(self, request, watch).finish()


class _Run:
    def __init__(self, engine: NumpyEngine, request: Request, watch: Watch) -> None:
        self.plan, self.stepper, self.request, self.watch = (
            engine.plan,
            engine.stepper,
            request,
            watch,
        )
        self.step_limit, self.limit_is_time, self.max_time = request.limits(self.plan)
        self.times = np.full(request.count, np.inf)
        self.outcomes = np.full(request.count, UNFINISHED, np.int16)
        dimension = self.plan.system.dimension
        self.exits = np.zeros((request.count, dimension)) if request.keep_exits else None
        self.paths = np.zeros(request.path_shape(self.plan.system)) if request.path_points else None
        self.block = max(_BLOCK // dimension, 4096)
        self.steps = 0

    def finish(self) -> Batch:
        plan, request = self.plan, self.request
        indices = np.uint64(request.first) + np.arange(request.count, dtype=np.uint64)
        rows, places = request.rows_and_places(plan.system)
        x = np.ascontiguousarray(plan.starts[places].T, plan.dtype)
        memory = np.zeros((plan.memory_rows, request.count))
        streams = Streams.of_walkers(request.seed, indices, plan.dtype)
        crowd = Crowd(
            x, memory, np.zeros(request.count), streams, rows if plan.system.varied else None
        )
        self._walk(crowd, np.arange(request.count), 0)
        summary = Summary.of_times(
            self.times, self.outcomes, len(plan.system.target_names), self.steps
        )
        if not request.keep_times:
            return Batch(summary)
        return Batch(summary, self.times, self.outcomes, self.exits, self.paths)

    def _walk(self, crowd: Crowd, numbers: Array, taken: int) -> None:
        """Takes walkers that have all taken `taken` steps to their ends."""
        last_end, scouted = taken, self.limit_is_time
        while numbers.size:
            if not scouted and taken - last_end >= _STALL and numbers.size > _SCOUTS:
                # If walkers never arrive, a few reach max_steps far sooner than all of them would.
                scouts, rest = np.split(np.arange(numbers.size), [_SCOUTS])
                self._walk(crowd.subset(scouts), numbers[scouts], taken)
                crowd, numbers, scouted = crowd.subset(rest), numbers[rest], True
            count = -(-numbers.size // self.block)
            edges = [numbers.size * block // count for block in range(count + 1)]
            parts = [slice(*pair) for pair in itertools.pairwise(edges)]
            blocks = [self._advance(crowd.subset(part), numbers[part], taken) for part in parts]
            before, taken = numbers.size, taken + _STRETCH
            blocks = [block for block in blocks if block[1].size]
            if not blocks:
                return
            crowd, numbers = (
                Crowd.join([b[0] for b in blocks]),
                np.concatenate([b[1] for b in blocks]),
            )
            if numbers.size < before:
                last_end = taken

    def _advance(self, crowd: Crowd, numbers: Array, taken: int) -> tuple[Crowd, Array]:
        """Walkers that end step on in vain until there are enough to be worth removing."""
        plan, alive, living = self.plan, np.ones(numbers.size, bool), numbers.size
        horizon = np.inf if plan.fixed_step else self.max_time / plan.time_unit
        endings, last_seen = [], []
        for steps in range(taken + 1, taken + _STRETCH + 1):
            if self.watch.stop.value:
                self.watch.check()
            is_watched = self.exits is not None and horizon < np.inf
            before = self.stepper.locate(crowd).copy() if is_watched else None
            ended = self.stepper.step(crowd, (steps - 1) % plan.phases)
            self.steps += living
            if before is not None and (late := alive & (crowd.clock > horizon)).any():
                last_seen.append((numbers[late], before[:, late]))
            if ended is not None:
                fresh = alive[ended.walkers]
                alive[ended.walkers], living = False, living - int(np.count_nonzero(fresh))
                clock = crowd.clock[ended.walkers] + (steps - 1 if plan.fixed_step else 0)
                endings.append((fresh, numbers[ended.walkers], clock, ended.outcomes, ended.exits))
                crowd.x[:, ended.walkers] = plan.starts[0][:, None]  # where stepping is harmless
            if horizon < np.inf:
                alive &= crowd.clock <= horizon
                living = int(np.count_nonzero(alive))
            if steps == self.step_limit and living:
                if not self.limit_is_time:
                    raise Overrun
                last_seen.append((numbers[alive], crowd.x[:, alive]))
                alive[:], living = False, 0
            if self.paths is not None:
                self._trace(self.paths, crowd, numbers, alive, steps)
            if living < 0.85 * numbers.size or (
                steps == taken + _STRETCH and living < numbers.size
            ):
                self.watch.counters[FINISHED] += numbers.size - living
                keep = np.flatnonzero(alive)
                crowd, numbers, alive = crowd.subset(keep), numbers[keep], alive[keep]
                if not living:
                    break
        if endings:
            fresh, *fields = (
                np.concatenate(parts, axis=-1) for parts in zip(*endings, strict=True)
            )
            self._record(*(field[..., fresh] for field in fields))
        if self.exits is not None:
            for own, points in last_seen:
                self.exits[own] = points.T
        return crowd, numbers

    def _trace(self, paths: Array, crowd: Crowd, numbers: Array, alive: Array, steps: int) -> None:
        points = self.request.path_points
        if steps % path_stride(steps, points) == 0:
            clock = np.full(len(alive), steps) if self.plan.fixed_step else crowd.clock
            rows = [np.full(len(alive), steps), clock * self.plan.time_unit]
            paths[numbers[alive], steps % points] = np.vstack(
                [*rows, self.stepper.locate(crowd)]
            ).T[alive]

    def _record(self, numbers: Array, clock: Array, outcomes: Array, exits: Array) -> None:
        times = clock * self.plan.time_unit
        outcomes = np.where((outcomes >= 0) & (times > self.max_time), UNFINISHED, outcomes)
        self.times[numbers] = np.where(outcomes >= 0, times, np.inf)
        self.outcomes[numbers] = outcomes
        if self.exits is not None:
            self.exits[numbers] = exits.T
