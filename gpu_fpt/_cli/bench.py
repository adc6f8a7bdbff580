"""`gpu-fpt bench`: steps a second on this machine."""

import contextlib
import platform
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpu_fpt._backends import cuda
from gpu_fpt._backends.cpu import usable_cores
from gpu_fpt._cli.workloads import WORKLOADS, Workload
from gpu_fpt._display import printable
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import BackendError
from gpu_fpt._progress import stages
from gpu_fpt._version import __version__

Row = dict[str, Any]


def _measure(work: Workload, seconds: float, backend: str, options: dict[str, Any]) -> Row:
    """Grows the ensemble until a run lasts long enough to time."""
    problem, walkers = work.make(), 256
    options = {"precision": work.precision, "seed": 1, "keep_times": False, **options}
    options |= {"backend": backend, "max_time": work.max_time, "progress": False}
    options |= {} if backend == "cuda" else {"devices": None}
    # A GPU takes as long for a few walkers as for one a thread, so the rate must also level off.
    rate = 0.0
    while True:
        result = simulate(problem, work.method, walkers=walkers, **options)
        before, rate = rate, result.steps * walkers / result.seconds
        if result.seconds >= seconds and (backend != "cuda" or rate < 1.1 * before):
            return {"precision": result.precision, "walkers": walkers, "steps_per_second": rate}
        walkers = int(walkers * min(max(1.3 * seconds / result.seconds, 2), 30))


def _device(backend: str, options: dict[str, Any]) -> str:
    if backend == "cuda":
        return " + ".join(cuda.device_names(options.get("devices")))
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    threads = 1 if backend == "numpy" else options.get("threads") or usable_cores()
    return f"{name}, {threads} thread{'s' * (threads > 1)}"


def bench(backend: str | None, seconds: float, **options: Any) -> Iterator[Row]:
    """Yields one row a workload, for the back end named or for each that works."""
    on_cpu: dict[int, float] = {}
    # A GPU's speed is also given relative to the CPU's, so that is measured first.
    candidates = {None: ["cpu", "cuda", "numpy"], "cuda": ["cpu", "cuda"]}
    with stages("bench", None) as say:
        for candidate in candidates.get(backend, [backend or ""]):
            for number, work in enumerate(WORKLOADS):
                say(f"{candidate}, {work.problem}")
                try:
                    row = _measure(work, seconds, candidate, options)
                except BackendError:
                    if candidate == backend or number:
                        raise
                    break
                rate = row["steps_per_second"]
                on_cpu |= {number: rate} if candidate == "cpu" else {}
                if backend in (None, candidate):
                    names = {"backend": candidate, "device": _device(candidate, options)}
                    names |= {"problem": work.problem, "method": work.label}
                    yield names | row | {"over_cpu": rate / on_cpu[number] if on_cpu else None}


def as_markdown(rows: Sequence[Row]) -> str:
    """Formats the measured rows as a Markdown table, under a list of the devices."""
    devices = {row["backend"]: printable(row["device"]) for row in rows}
    lines = [f"gpu-fpt {__version__}", "", *(f"- {b}: {name}" for b, name in devices.items()), ""]
    table = [["backend", "problem", "method", "precision", "steps a second", "over the CPU"]]
    table.append(["---"] * len(table[0]))
    for row in rows:
        ratio = "" if row["over_cpu"] is None else f"{row['over_cpu']:.3g}"
        names = [row[heading] for heading in table[0][:4]]
        table.append([*names, f"{row['steps_per_second']:.3g}", ratio])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(lines + [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in table])
