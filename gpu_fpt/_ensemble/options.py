"""How many walkers run, with what seed, and what is kept of them."""

import math
import secrets
from dataclasses import dataclass

from gpu_fpt._checks import whole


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


def checked_seed(seed: object) -> int | None:
    return None if seed is None else whole("seed", seed, 0, 2**64 - 1)


def fresh_seed() -> int:
    return secrets.randbits(53)  # it survives JSON readers that hold numbers as doubles
