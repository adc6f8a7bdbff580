"""How many walkers run, with what seed, and what is kept of them."""

import math
import secrets
from dataclasses import dataclass
from typing import Any

from gpu_fpt._checks import positive, truth, whole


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
    block: int = 0  # in a sweep, this many walkers in a row share their parameters
    path_points: int = 0
    stored_endless: bool | None = None  # `is_endless` of the run whose checkpoint this goes on from

    @property
    def is_endless(self) -> bool:
        """Whether walkers that leave are ended. Under a limit they are followed to it instead."""
        if self.stored_endless is None:
            return not (self.max_time or self.max_steps)
        return self.stored_endless

    @classmethod
    def checked(
        cls, walkers: int, seed: Any, max_time: Any, max_steps: Any, progress: Any
    ) -> "Options":
        return cls(
            walkers=walkers,
            seed=None if seed is None else whole("seed", seed, 0, 2**64 - 1),
            max_time=None if max_time in (None, math.inf) else positive("max_time", max_time),
            max_steps=None if max_steps is None else whole("max_steps", max_steps, 1, 2**62),
            progress=None if progress is None else truth("progress", progress),
        )


def fresh_seed() -> int:
    return secrets.randbits(53)  # it survives JSON readers that hold numbers as doubles
