"""The back end that needs nothing but NumPy."""

import itertools

import numpy as np

from gpu_fpt._backends.engine import FINISHED, Batch, Overrun, Request, Watch, path_stride
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import UNFINISHED, Plan, WalkerState
from gpu_fpt._methods.streams import Streams

_BLOCK = 40_000  # numbers an array: more would leave the cache, fewer would cost calls
_BLOCK_STEPS = 64  # steps that a block takes before blocks are formed anew
_VANGUARD, _STALL = 32, 2048  # so many walkers run ahead, after so many steps without an arrival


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
        """Allocates the output of one request."""
        self.plan, self.stepper = engine.plan, engine.stepper
        self.request, self.watch = request, watch
        self.step_limit, self.limit_is_time, self.max_time = request.limits(self.plan)
        self.times = np.full(request.count, np.inf)
        self.outcomes = np.full(request.count, UNFINISHED, np.int16)
        dimension = self.plan.system.dimension
        self.exits = np.zeros((request.count, dimension)) if request.keep_exits else None
        self.paths = np.zeros(request.path_shape(self.plan.system)) if request.path_points else None
        self.block = max(_BLOCK // dimension, 4096)
        self.steps = 0

    def finish(self) -> Batch:
        """Runs all the walkers of the request, and returns what it asks for."""
        plan, request = self.plan, self.request
        indices = np.uint64(request.first) + np.arange(request.count, dtype=np.uint64)
        rows, places = request.rows_and_places(plan.system)
        x = np.ascontiguousarray(plan.starts[places].T, plan.dtype)
        memory = np.zeros((plan.memory_rows, request.count))
        streams = Streams.of_walkers(request.seed, indices, plan.dtype)
        own_rows = rows if plan.system.varied else None
        state = WalkerState(x, memory, np.zeros(request.count), streams, own_rows)
        self._walk(state, np.arange(request.count), 0)
        targets = len(plan.system.target_names)
        summary = Summary.of_times(self.times, self.outcomes, targets, self.steps)
        if not request.keep_times:
            return Batch(summary)
        return Batch(summary, self.times, self.outcomes, self.exits, self.paths)

    def _walk(self, state: WalkerState, numbers: Array, taken: int) -> None:
        """Takes walkers that have all taken `taken` steps to their ends."""
        last_end, has_split = taken, self.limit_is_time
        while numbers.size:
            if not has_split and taken - last_end >= _STALL and numbers.size > _VANGUARD:
                # If walkers never arrive, a few reach max_steps far sooner than all of them would.
                vanguard, rest = np.split(np.arange(numbers.size), [_VANGUARD])
                self._walk(state.subset(vanguard), numbers[vanguard], taken)
                state, numbers, has_split = state.subset(rest), numbers[rest], True
            count = -(-numbers.size // self.block)
            edges = [numbers.size * block // count for block in range(count + 1)]
            parts = [slice(*pair) for pair in itertools.pairwise(edges)]
            blocks = [self._advance(state.subset(part), numbers[part], taken) for part in parts]
            before, taken = numbers.size, taken + _BLOCK_STEPS
            blocks = [block for block in blocks if block[1].size]
            if not blocks:
                return
            state = WalkerState.join([block[0] for block in blocks])
            numbers = np.concatenate([block[1] for block in blocks])
            if numbers.size < before:
                last_end = taken

    def _advance(self, state: WalkerState, numbers: Array, taken: int) -> tuple[WalkerState, Array]:
        """Takes a block through _BLOCK_STEPS steps. Returns the walkers left, and their numbers.

        Walkers that end step on in vain until there are enough to be worth removing.
        """
        plan, alive, living = self.plan, np.ones(numbers.size, bool), numbers.size
        horizon = np.inf if plan.fixed_step else self.max_time / plan.time_unit
        endings, last_seen = [], []
        for steps in range(taken + 1, taken + _BLOCK_STEPS + 1):
            if self.watch.stop.value:
                self.watch.check()
            is_watched = self.exits is not None and horizon < np.inf
            before = self.stepper.locate(state).copy() if is_watched else None
            ended = self.stepper.step(state, (steps - 1) % plan.phases)
            self.steps += living
            if before is not None and (late := alive & (state.clock > horizon)).any():
                last_seen.append((numbers[late], before[:, late]))
            if ended is not None:
                fresh = alive[ended.walkers]
                alive[ended.walkers], living = False, living - int(np.count_nonzero(fresh))
                clock = state.clock[ended.walkers] + (steps - 1 if plan.fixed_step else 0)
                endings.append((fresh, numbers[ended.walkers], clock, ended.outcomes, ended.exits))
                state.x[:, ended.walkers] = plan.starts[0][:, None]  # where stepping is harmless
            if horizon < np.inf:
                alive &= state.clock <= horizon
                living = int(np.count_nonzero(alive))
            if steps == self.step_limit and living:
                if not self.limit_is_time:
                    raise Overrun
                last_seen.append((numbers[alive], state.x[:, alive]))
                alive[:], living = False, 0
            if self.paths is not None:
                self._trace(self.paths, state, numbers, alive, steps)
            if living < (1 if steps == taken + _BLOCK_STEPS else 0.85) * numbers.size:
                self.watch.counters[FINISHED] += numbers.size - living
                keep = np.flatnonzero(alive)
                state, numbers, alive = state.subset(keep), numbers[keep], alive[keep]
                if not living:
                    break
        if endings:
            fresh, *fields = (np.concatenate(own, axis=-1) for own in zip(*endings, strict=True))
            self._record(*(field[..., fresh] for field in fields))
        if self.exits is not None:
            for own, points in last_seen:
                self.exits[own] = points.T
        return state, numbers

    def _trace(
        self, paths: Array, state: WalkerState, numbers: Array, alive: Array, steps: int
    ) -> None:
        """Adds the living walkers' positions to their paths, if a point is due."""
        points = self.request.path_points
        if steps % path_stride(steps, points) == 0:
            counts = np.full(len(alive), steps)
            clock = counts if self.plan.fixed_step else state.clock
            rows = [counts, clock * self.plan.time_unit, self.stepper.locate(state)]
            paths[numbers[alive], steps % points] = np.vstack(rows).T[alive]

    def _record(self, numbers: Array, clock: Array, outcomes: Array, exits: Array) -> None:
        times = clock * self.plan.time_unit
        outcomes = np.where((outcomes >= 0) & (times > self.max_time), UNFINISHED, outcomes)
        self.times[numbers] = np.where(outcomes >= 0, times, np.inf)
        self.outcomes[numbers] = outcomes
        if self.exits is not None:
            self.exits[numbers] = exits.T
