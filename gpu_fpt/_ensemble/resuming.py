"""Going on from a checkpoint."""

import dataclasses

from gpu_fpt._ensemble.checkpoint import Checkpoint
from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.options import Options
from gpu_fpt._ensemble.record import Record
from gpu_fpt._methods.base import Method
from gpu_fpt._model.problem import Problem


def resumed(
    held: Checkpoint,
    stored: Record,
    problem: Problem,
    method: Method,
    hardware: Hardware,
    options: Options,
) -> tuple[Hardware, Options]:
    """Returns the call's settings, with what it left open taken from the checkpoint."""
    automatic = [name for name in ("backend", "precision") if getattr(hardware, name) == "auto"]
    hardware = dataclasses.replace(hardware, **{name: getattr(stored, name) for name in automatic})
    asked = {
        "problem": stored.problem if problem._runs_like(stored.problem) else problem,
        "method": method,
        "seed": stored.seed if options.seed is None else options.seed,
        "backend": hardware.backend,
        "precision": hardware.precision,
        "max_time": options.max_time,
    }
    for name, value in asked.items():
        if value != getattr(stored, name):
            raise held.refusal(f"is of another {name}, {getattr(stored, name)!r}")
    first, end = options.first_walker, options.first_walker + options.walkers
    if any(span.first < first or span.end > end for span in stored.spans):
        raise held.refusal(
            f"holds walkers {stored.spans[0].first} to {stored.spans[-1].end - 1}, "
            "more than were asked for"
        )
    for name, wanted in (("times", options.keep_times), ("exits", options.keep_exits)):
        if wanted and name not in stored.arrays and stored.spans:
            raise held.refusal(f"has not kept the walkers' {name}")
    # What a checkpoint has kept stays in it, unless the call says otherwise.
    keep_times = options.keep_times if "times" in stored.arrays or options.keep_times else False
    keep_exits = options.keep_exits or ("exits" in stored.arrays and keep_times is not False)
    return hardware, dataclasses.replace(
        options, seed=stored.seed, keep_times=keep_times, keep_exits=keep_exits
    )
