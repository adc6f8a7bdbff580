"""The checkpoint of an estimate: what each of its runs has finished, under a key.

The runs of an estimate follow from its seed and from the results of the runs before. So it resumes
by making the same runs again, and finding the work done.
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
from gpu_fpt._estimate.schedule import RunSchedule
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._model.problem import Problem

Entry: TypeAlias = Mapping[str, Array]
_PLAIN = ("backend", "precision", "max_steps", "force_evaluations")
_ROUNDING = 1e-4  # relative
_VERSION_FOR_CPU, _VERSION_FOR_ANY_SCHEDULE = 2, 3  # of the file's format
_PLAN = 3  # numbers the rules by which runs are chosen; a file without one has plan 1


def _split(key: str) -> tuple[str, list[float]]:
    """Splits the key of a run into its floating-point numbers and all the rest."""
    numbers: list[float] = []
    return repr(json.loads(key, parse_float=lambda text: numbers.append(float(text)))), numbers


class EstimateCheckpoint:
    """The stored runs of one call. If `held` is None there is no file, and it keeps nothing.

    The runs depend on `settings`. Those that are None or "auto" are filled in from the file, and
    any other must agree with it. The file holds the user's problem. `problem` is the one that runs,
    which `restate` makes from that, unless the file's runs were made without. `schedule` gives the
    sizes of the runs, and is None until the back end is known.
    """

    def __init__(
        self,
        held: Checkpoint | None,
        problem: Problem,
        settings: dict[str, Any],
        restate: Callable[[Problem], Problem] | None = None,
    ) -> None:
        self.held, self._given, self.settings = held, problem, settings
        self._entries: dict[str, Entry | Callable[[], Entry]] = {}
        self._plan = _PLAN
        self.schedule: RunSchedule | None = None
        self._stored_runs: dict[str, list[tuple[str, list[float]]]] = {}  # see `_split`
        if held and held.path.exists():
            self._resume(held, *storage.read_archive(held.path, self._decode))
        self.problem = restate(problem) if restate and not self.is_of_earlier_plan else problem

    @property
    def is_of_earlier_plan(self) -> bool:
        """Tells whether the file's runs were chosen by the rules of an earlier release."""
        return self._plan < _PLAN

    def _decode(
        self, header: Mapping[str, Any], arrays: Entry
    ) -> tuple[Problem | None, dict[str, Any]]:
        """Takes in the entries of a file, and returns its problem and settings."""
        if header["kind"] != storage.ESTIMATE:
            return None, {}
        self._plan = int(header.get("plan", 1))
        sizes = header.get("schedule", {})  # files without one used the CPU's on every back end
        self.schedule = None if sizes is None else RunSchedule.from_stored(sizes)
        for number, key in enumerate(header["entries"]):
            prefix = f"entry{number}_"
            self._entries[key] = {
                n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)
            }
            if key.startswith("["):
                shape, numbers = _split(key)
                self._stored_runs.setdefault(shape, []).append((key, numbers))
        settings = {name: header["settings"][name] for name in self.settings}
        return storage.decode_problem(header["problem"], arrays), settings

    def _resume(self, held: Checkpoint, problem: Problem | None, stored: dict[str, Any]) -> None:
        """Refuses a file from another call, and takes the settings that were left open."""
        if problem is None:
            raise held.refusal("is not the checkpoint of an estimate")
        if not self._given._runs_like(problem):
            raise held.refusal(f"was written for another problem, {problem!r}")
        for name, value in stored.items():
            if self.settings[name] in (None, "auto"):
                self.settings[name] = value
            elif value not in (self.settings[name], "auto"):
                raise held.refusal(f"was written with another {name}, {value!r}")

    def find(self, key: str) -> Entry | None:
        """Returns the arrays that are stored under a key, if there are any."""
        entry = self._entries.get(key)
        return entry() if callable(entry) else entry

    def key_like(self, key: str) -> str:
        """Returns the key of a stored run that differs from `key` only by rounding, or else `key`.

        A time step that comes from a numerical search varies in its last digits between machines
        and between releases. Such a difference is far below anything that the runs can measure.
        """
        shape, numbers = _split(key)
        stored = self._stored_runs.get(shape, [])
        return next((old for old, own in stored if np.allclose(own, numbers, _ROUNDING, 0)), key)

    def find_all(self, prefix: str) -> dict[str, Entry]:
        """Returns the entries whose keys begin with `prefix`."""
        return {key: self.find(key) or {} for key in self._entries if key.startswith(prefix)}

    def keep(self, key: str, entry: Callable[[], Entry]) -> None:
        """Stores arrays under a key. `entry` is called for them whenever the file is written."""
        if self.held:
            self._entries[key] = entry

    def _write(self, path: Path) -> None:
        """Writes every entry to one archive."""
        header = {
            "settings": self.settings,
            "plan": self._plan,
            "schedule": dataclasses.asdict(self.schedule) if self.schedule else None,
            "entries": list(self._entries),
        }
        arrays = {
            f"entry{number}_{name}": array
            for number, key in enumerate(self._entries)
            for name, array in (self.find(key) or {}).items()
        }
        is_for_cpu = self.schedule in (None, RunSchedule())
        version = _VERSION_FOR_CPU if is_for_cpu else _VERSION_FOR_ANY_SCHEDULE
        storage.write_archive(path, storage.ESTIMATE, self._given, header, arrays, version)

    def save(self, now: bool = False) -> None:
        """Writes the file if that is due, or if `now` is set."""
        if self.held:
            self.held.write(self._write, now)

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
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

    def for_run(
        self, problem: Problem, method: Method, options: Options, precision: str
    ) -> "RunCheckpoint | None":
        """Returns the part of the file that one run uses, or None if there is no file."""
        if not self.held:
            return None
        is_again = precision != self.settings["precision"]
        return RunCheckpoint(self, self.held.path, problem, method, options, is_again)


def _entry(record: Record) -> Entry:
    """Turns the record of a run into arrays."""
    fields = dataclasses.asdict(record.summary) | {name: getattr(record, name) for name in _PLAIN}
    spans = np.array(record.spans, np.uint64).reshape(-1, 3)
    return {name: np.asarray(value) for name, value in fields.items()} | {"spans": spans}


class RunCheckpoint(Checkpoint):
    """One entry of the file, in the form that `sample` takes as its checkpoint.

    `is_again` marks a run that is repeated in another precision.
    """

    def __init__(
        self,
        whole: EstimateCheckpoint,
        path: Path,
        problem: Problem,
        method: Method,
        options: Options,
        is_again: bool,
    ) -> None:
        super().__init__(path)
        self._whole, self._run, self._options = whole, (problem, method), options
        start = [] if problem is whole.problem else problem.start.tolist()
        start += [repr(problem.noise)] * (problem.noise != whole.problem.noise)
        start += ["again"] * is_again
        key = json.dumps([describe_method(method), options.first_walker, options.max_time, start])
        self._key = whole.key_like(key)

    def read(self) -> Record | None:
        """Returns the finished part of this run, or None if nothing is stored."""
        if (entry := self._whole.find(self._key)) is None:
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
        """Stores this run's record, and writes the file if that is due."""
        self._whole.keep(self._key, lambda: _entry(record()))
        if self._whole.settings["backend"] == "auto":
            self._whole.settings["backend"] = record().backend
        self._whole.save()
