"""`gpu-fpt bench`: steps a second, and the time of whole calls, on this machine."""

import contextlib
import math
import platform
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpu_fpt._backends import cuda
from gpu_fpt._backends.cpu import usable_cores
from gpu_fpt._cli.whole_calls import WHOLE_CALLS, WholeCall
from gpu_fpt._cli.workloads import WORKLOADS, Workload
from gpu_fpt._display import printable
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import BackendError, PerformanceWarning, warn
from gpu_fpt._progress import stages
from gpu_fpt._version import __version__

Row = dict[str, Any]


def _time_steps(work: Workload, seconds: float, options: dict[str, Any]) -> Row:
    """Grows the ensemble until a run lasts long enough to time."""
    problem, walkers = work.make(), 256
    options = {"precision": work.precision, "keep_times": False, **options}
    # A GPU takes as long for a few walkers as for one a thread, so the rate must also level off.
    rate = 0.0
    while True:
        result = simulate(problem, work.method, walkers=walkers, max_time=work.max_time, **options)
        before, rate = rate, result.steps * walkers / result.seconds
        if result.seconds >= seconds and (options["backend"] != "cuda" or rate < 1.1 * before):
            figures = {"walkers": walkers, "steps_per_second": rate, "seconds_per_call": None}
            return {"precision": result.precision, **figures}
        walkers = int(walkers * min(max(1.3 * seconds / result.seconds, 2), 30))


def _time_calls(call: WholeCall, seconds: float, options: dict[str, Any]) -> Row:
    """Repeats a call with new parameter values. The first is not timed, since it compiles."""
    call.run(1.0, **options)
    began, calls, steps = time.perf_counter(), 0, 0.0
    while True:
        calls += 1
        done = call.run(1 + 0.02 * math.sin(calls), **options)
        steps += done.steps
        if (spent := time.perf_counter() - began) >= seconds:
            figures = {"steps_per_second": steps / spent, "seconds_per_call": spent / calls}
            return {"precision": done.precision, "walkers": done.walkers, **figures}


def _measure(work: Workload | WholeCall, seconds: float, backend: str, options: Row) -> Row:
    """Times a workload or a whole call on one back end."""
    options = {"seed": 1, **options, "backend": backend, "progress": False}
    options |= {} if backend == "cuda" else {"devices": None}
    if isinstance(work, WholeCall):
        return _time_calls(work, seconds, options)
    return _time_steps(work, seconds, options)


def _speed(row: Row) -> float:
    """Returns what is compared between back ends: calls a second, or else steps a second."""
    seconds = row["seconds_per_call"]
    return float(1 / seconds if seconds else row["steps_per_second"])


def _device(backend: str, options: dict[str, Any]) -> str:
    if backend == "cuda":
        return " + ".join(cuda.device_names(options.get("devices")))
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    threads = 1 if backend == "numpy" else options.get("threads") or usable_cores()
    return f"{name}, {threads} thread{'s' * (threads > 1)}"


def bench(backend: str | None, seconds: float, **options: Any) -> Iterator[Row]:
    """Yields a row for each workload and whole call, for one back end or for each that works."""
    on_cpu: dict[tuple[str, str], float] = {}
    # A GPU's speed is also given relative to the CPU's, so that is measured first.
    candidates = {None: ["cpu", "cuda", "numpy"], "cuda": ["cpu", "cuda"]}
    with stages("bench", None) as say:
        for candidate in candidates.get(backend, [backend or ""]):
            works: list[Workload | WholeCall] = [*WORKLOADS]
            works += [call for call in WHOLE_CALLS if candidate in call.backends]
            for number, work in enumerate(works):
                say(f"{candidate}, {work.problem}")
                try:
                    row = _measure(work, seconds, candidate, options)
                except BackendError as error:
                    if number:  # the back end works, but this may be too large for a small GPU
                        warn(f"{work.problem} is left out, because {error}", PerformanceWarning)
                        continue
                    if candidate == backend:
                        raise
                    break
                speed, key = _speed(row), (work.problem, work.label)
                on_cpu |= {key: speed} if candidate == "cpu" else {}
                if backend in (None, candidate):
                    names = {"backend": candidate, "device": _device(candidate, options)}
                    names |= {"problem": work.problem, "method": work.label}
                    yield names | row | {"over_cpu": speed / on_cpu[key] if key in on_cpu else None}


def as_markdown(rows: Sequence[Row]) -> str:
    """Formats the measured rows as a Markdown table, under a list of the devices."""
    devices = {row["backend"]: printable(row["device"]) for row in rows}
    lines = [f"gpu-fpt {__version__}", "", *(f"- {b}: {name}" for b, name in devices.items()), ""]
    figures = {"seconds a call": "seconds_per_call", "steps a second": "steps_per_second"}
    figures["over the CPU"] = "over_cpu"
    table = [["backend", "problem", "method", "precision", *figures]]
    table.append(["---"] * len(table[0]))
    for row in rows:
        names = [row[heading] for heading in table[0][:4]]
        table.append([*names, *(f"{row[key]:.3g}" if row[key] else "" for key in figures.values())])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(lines + [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in table])
