"""The checkpoint of an estimate: what each of its runs has finished, under a key.

The course of an estimate follows from its seed and its runs. So it resumes by taking the same
course again, and finding the work done.
"""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import Array
from gpu_fpt._ensemble import storage
from gpu_fpt._ensemble.checkpoint import Checkpoint
from gpu_fpt._ensemble.options import Options
from gpu_fpt._ensemble.record import Record
from gpu_fpt._ensemble.spans import Span
from gpu_fpt._errors import BackendError, InputError, StorageError
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._model.problem import Problem

Entry: TypeAlias = Mapping[str, Array]
_PLAIN = ("backend", "precision", "max_steps", "force_evaluations")


class Journal:
    """Without a checkpoint it keeps nothing. The runs depend on `settings`.

    Those that are None or "auto" are filled in from the file.
    """

    def __init__(self, held: Checkpoint | None, problem: Problem, settings: dict[str, Any]) -> None:
        self.held, self.problem, self.settings = held, problem, settings
        self._entries: dict[str, Entry | Callable[[], Entry]] = {}
        if held and held.path.exists():
            self._resume(held, *storage.read_archive(held.path, self._decode))

    def _decode(
        self, header: Mapping[str, Any], arrays: Entry
    ) -> tuple[Problem | None, dict[str, Any]]:
        if header["kind"] != storage.ESTIMATE:
            return None, {}
        for number, key in enumerate(header["entries"]):
            prefix = f"entry{number}_"
            self._entries[key] = {
                n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)
            }
        settings = {name: header["settings"][name] for name in self.settings}
        return storage.decode_problem(header["problem"], arrays), settings

    def _resume(self, held: Checkpoint, problem: Problem | None, stored: dict[str, Any]) -> None:
        if problem is None:
            raise held.refusal("is not the checkpoint of an estimate")
        if not self.problem._runs_like(problem):
            raise held.refusal(f"is of another problem, {problem!r}")
        for name, value in stored.items():
            if self.settings[name] in (None, "auto"):
                self.settings[name] = value
            elif value not in (self.settings[name], "auto"):
                raise held.refusal(f"is of another {name}, {value!r}")

    def find(self, key: str) -> Entry | None:
        entry = self._entries.get(key)
        return entry() if callable(entry) else entry

    def keep(self, key: str, entry: Callable[[], Entry]) -> None:
        """`entry` is called whenever the file is written."""
        if self.held:
            self._entries[key] = entry

    def _write(self, path: Path) -> None:
        header = {"settings": self.settings, "entries": list(self._entries)}
        arrays = {
            f"entry{number}_{name}": array
            for number, key in enumerate(self._entries)
            for name, array in (self.find(key) or {}).items()
        }
        storage.write_archive(path, storage.ESTIMATE, self.problem, header, arrays)

    def save(self, now: bool = False) -> None:
        if self.held:
            self.held.write(self._write, now)

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Saves at once, which shows whether it can, and again however the work ends."""
        self.save(now=True)
        try:
            yield
        except BaseException as error:
            if not isinstance(error, StorageError):
                with contextlib.suppress(StorageError, InputError, BackendError):
                    self.save(now=True)
            raise
        self.save(now=True)

    def page(
        self, problem: Problem, method: Method, options: Options, precision: str
    ) -> "Page | None":
        if not self.held:
            return None
        return Page(
            self, self.held.path, problem, method, options, precision != self.settings["precision"]
        )


def _entry(record: Record) -> Entry:
    fields = dataclasses.asdict(record.summary) | {name: getattr(record, name) for name in _PLAIN}
    spans = np.array(record.spans, np.uint64).reshape(-1, 3)
    return {name: np.asarray(value) for name, value in fields.items()} | {"spans": spans}


class Page(Checkpoint):
    """Stands for the checkpoint of one ensemble."""

    def __init__(
        self,
        journal: Journal,
        path: Path,
        problem: Problem,
        method: Method,
        options: Options,
        is_again: bool,
    ) -> None:
        """`is_again` marks a run that is repeated in another precision."""
        super().__init__(path)
        self._journal, self._run, self._options = journal, (problem, method), options
        start = [] if problem is journal.problem else problem.start.tolist()
        start += [repr(problem.noise)] * (problem.noise != journal.problem.noise) + [
            "again"
        ] * is_again
        self._key = json.dumps(
            [describe_method(method), options.first_walker, options.max_time, start]
        )

    def read(self) -> Record | None:
        if (entry := self._journal.find(self._key)) is None:
            return None
        with storage.decoding(self.path):
            fields: dict[str, Any] = {n: a if a.ndim else a.item() for n, a in entry.items()}
            return Record(
                *self._run,
                max_time=self._options.max_time,
                seed=self._options.seed,
                spans=tuple(Span(*span) for span in fields["spans"].tolist()),
                summary=Summary(**{f.name: fields[f.name] for f in dataclasses.fields(Summary)}),
                arrays={},
                seconds=0.0,
                **{name: fields[name] for name in _PLAIN},
            )

    def save(self, walkers: int, record: Callable[[], Record], now: bool = False) -> None:
        self._journal.keep(self._key, lambda: _entry(record()))
        if self._journal.settings["backend"] == "auto":
            self._journal.settings["backend"] = record().backend
        self._journal.save()
