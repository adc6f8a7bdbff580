"""All that is known of a set of walkers: what a result shows and a file holds."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import Array
from gpu_fpt._ensemble.paths import Path
from gpu_fpt._ensemble.spans import Span, unite
from gpu_fpt._errors import InputError
from gpu_fpt._landscape.escape import open_space
from gpu_fpt._methods.base import Method
from gpu_fpt._model.problem import Problem
from gpu_fpt._version import __version__

# Here "exits" has the last position of every walker, absorbed or not.
PER_WALKER = {"times": np.float64, "outcomes": np.int16, "exits": np.float64}


@dataclass(frozen=True, eq=False)
class Record:
    problem: Problem
    method: Method
    backend: str
    precision: str
    max_time: float | None
    max_steps: int
    seed: int | None  # None for a merge of several
    spans: tuple[Span, ...]
    summary: Summary
    arrays: Mapping[str, Array]  # those of PER_WALKER that are kept, in the order of `spans`
    force_evaluations: int
    seconds: float
    version: str = __version__
    paths: tuple[Path, ...] = ()  # of the first walkers
    is_endless: bool | None = None  # whether walkers that leave were ended; None if none can leave

    def pieces(self) -> list[tuple[Span, dict[str, Array]]]:
        ends = itertools.accumulate(span.size for span in self.spans)
        return [
            (span, {name: array[end - span.size : end] for name, array in self.arrays.items()})
            for span, end in zip(self.spans, ends, strict=True)
        ]


def may_end_escapes(problem: Problem) -> bool:
    """Returns whether a run with no limit ends walkers that one with a limit would follow."""
    return open_space(problem._system).gone < math.inf


def merged(records: Sequence[Record]) -> Record:
    first = records[0]
    if not all(record.problem._runs_like(first.problem) for record in records):
        raise InputError("only runs with the same problem can be merged")
    for name in ("method", "max_time"):
        if any(getattr(record, name) != getattr(first, name) for record in records):
            raise InputError(f"only runs with the same {name} can be merged")
    if {True, False} <= {r.is_endless for r in records} and may_end_escapes(first.problem):
        raise InputError(
            "runs with and without max_steps cannot be merged where walkers can escape, as only "
            "those without it count escapes; run them all without max_steps"
        )
    spans = unite(span for record in records for span in record.spans)
    pieces = sorted((piece for record in records for piece in record.pieces()), key=lambda p: p[0])
    kept = [name for name in first.arrays if all(name in record.arrays for record in records)]

    def listed(name: str) -> str:
        return "+".join(sorted({part for r in records for part in getattr(r, name).split("+")}))

    return dataclasses.replace(
        first,
        backend=listed("backend"),
        precision=listed("precision"),
        version=listed("version"),
        max_steps=max(record.max_steps for record in records),
        seed=first.seed if len({span.seed for span in spans}) == 1 else None,
        spans=spans,
        paths=min(records, key=lambda record: record.spans).paths,
        summary=sum((record.summary for record in records[1:]), first.summary),
        arrays={name: np.concatenate([arrays[name] for _, arrays in pieces]) for name in kept},
        force_evaluations=sum(record.force_evaluations for record in records),
        seconds=sum(record.seconds for record in records),
    )
