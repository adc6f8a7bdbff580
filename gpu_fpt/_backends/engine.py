"""The protocol of a back end: run walkers [first, first + count) with this seed."""

import ctypes
import math
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gpu_fpt._backends.summary import ByValue, Summary
from gpu_fpt._checks import Array
from gpu_fpt._methods.base import Plan
from gpu_fpt._system.system import System

# `Run` and `Counter` of kernels/drivers/run.h.
RUN = np.dtype(
    [(name, np.uint64) for name in ("seed", "first", "count", "start_count", "row_count", "block")]
    + [("path_points", np.uint64), ("step_limit", np.uint64), ("limit_is_time", np.uint64)]
    + [("max_time", np.float64), ("time_unit", np.float64)]
)
CLAIMED, FINISHED, STEPS, OVERRUN = range(4)


def path_stride(steps: int, points: int) -> int:
    """Returns how many steps apart a path's points are kept, once its walker has taken `steps`."""
    return 1 << (steps // points).bit_length()


class Overrun(Exception):
    """A walker reached max_steps."""


class Stopped(Exception):
    """The run was told to stop."""


@dataclass(frozen=True)
class Request:
    seed: int
    first: int
    count: int
    max_steps: int
    max_time: float = math.inf
    keep_times: bool = False
    keep_exits: bool = False
    block: int = 0  # in a sweep, this many walkers in a row share their parameters; no CUDA block
    path_points: int = 0  # the most that are kept of each walker's path: an odd number, or 0
    # A GPU also reduces the times by value, for values that have this many walkers in a row. Unlike
    # `block`, it chooses no parameters, and is also set in a run of a single value.
    walkers_per_value: int = 0
    expected: int = 0  # the walkers that the engine will soon have, with those of other requests

    def values(self) -> range:
        """Returns the numbers of these walkers' values. Outside a sweep there is only value 0."""
        if not (each := self.walkers_per_value):
            return range(1)
        return range(self.first // each, (self.first + self.count - 1) // each + 1)

    def limits(self, plan: Plan) -> tuple[int, bool, float]:
        """Returns the step limit, whether it stands for max_time, and max_time plus rounding."""
        steps = self.max_time / plan.time_unit * (1 - 1e-14)
        is_time = plan.fixed_step and steps <= self.max_steps
        return math.ceil(steps) if is_time else self.max_steps, is_time, self.max_time * (1 + 1e-14)

    def rows_and_places(self, system: System) -> tuple[Array, Array]:
        """Returns for each walker the number of its row of parameters, and that of its start."""
        indices = np.uint64(self.first) + np.arange(self.count, dtype=np.uint64)
        rows, places = np.divmod(indices, self.block) if self.block else (indices, indices)
        return (rows % system.rows).astype(np.intp), (places % len(system.starts)).astype(np.intp)

    def path_shape(self, system: System) -> tuple[int, int, int]:
        """Returns the shape of the paths' array. `path_row` in kernels/drivers/run.h fills it."""
        return self.count, self.path_points, system.dimension + 2

    def packed(self, plan: Plan) -> Array:
        sizes = len(plan.starts), plan.system.rows, self.block, self.path_points
        fields = (self.seed, self.first, self.count, *sizes, *self.limits(plan))
        return np.array([(*fields, plan.time_unit)], RUN)


@dataclass(frozen=True)
class Batch:
    summary: Summary
    times: Array | None = None
    outcomes: Array | None = None
    exits: Array | None = None  # where each walker was last
    paths: Array | None = None
    by_value: tuple[ByValue, ...] = ()  # from a GPU, if the request has `walkers_per_value`

    def __add__(self, later: "Batch") -> "Batch":
        joined = {
            name: np.concatenate([own, getattr(later, name)])
            for name in ("times", "outcomes", "exits", "paths")
            if (own := getattr(self, name)) is not None
        }
        return Batch(
            self.summary + later.summary, **joined, by_value=self.by_value + later.by_value
        )


@dataclass
class Watch:
    """Shared between a running request and the thread that waits for it."""

    stop: ctypes.c_int = field(default_factory=ctypes.c_int)
    counters: Array = field(default_factory=lambda: np.zeros(4, np.uint64))

    def check(self) -> None:
        if self.stop.value:
            raise Stopped
        if self.counters[OVERRUN]:
            raise Overrun


class Engine(Protocol):
    """A plan made ready on one back end. Several threads may run requests on it at once."""

    smallest: int  # requests for fewer walkers than this waste much of the hardware
    largest: int
    depth: int  # how many requests it is best given at once

    def run(self, request: Any, watch: Watch) -> Any:
        """Returns a `Batch` for a `Request`, or a `ReplicaBatch` for `Iterations`."""
