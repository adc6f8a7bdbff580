"""`study`: accuracy against cost."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpu_fpt._checks import PathLike, one_of, positive
from gpu_fpt._display import Shown, with_error
from gpu_fpt._ensemble.result import Result
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import (
    InputError,
    NoAnswerError,
    methods_without_numpy_warnings,
    without_numpy_warnings,
)
from gpu_fpt._files import as_path
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import checked_method, describe_method
from gpu_fpt._model.capabilities import or_use, tools_for
from gpu_fpt._model.problem import Problem, checked_problem
from gpu_fpt._plots import plot_costs
from gpu_fpt._solve.driver import solve
from gpu_fpt._study.curve import write_csv

MAX_METHODS = 10_000
_COSTS = {
    "force_evaluations": "force evaluations a walker",
    "steps": "steps a walker",
    "seconds": "seconds",
}


@dataclass(frozen=True)
class StudyRow:
    """One method's run. `row["mfpt"]` works too. If it gave no mean, `note` says why."""

    method: Method
    family: str  # the method without its step
    step: float | None
    mfpt: float
    stderr: float
    error: float  # mfpt - reference
    relative_error: float
    force_evaluations: float
    steps: float
    seconds: float
    walkers: int
    seed: int | None
    backend: str
    precision: str
    note: str

    def keys(self) -> list[str]:
        return list(vars(self))

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


@methods_without_numpy_warnings
@dataclass(frozen=True, repr=False)
class Study(Shown):
    rows: tuple[StudyRow, ...]
    reference: float
    reference_error: float = 0.0

    def _families(self) -> dict[str, list[StudyRow]]:
        families: dict[str, list[StudyRow]] = {}
        for row in self.rows:
            if not row.note:
                families.setdefault(row.family, []).append(row)
        return families

    def _noise(self, row: StudyRow) -> float:
        return math.hypot(row.stderr, self.reference_error / 2)

    @property
    def orders(self) -> dict[str, float]:
        """The slope of log |error| against log step, for each family with two or more rows whose
        errors stand three standard errors clear of zero."""
        orders = {}
        for family, rows in self._families().items():
            clear = [row for row in rows if row.step and abs(row.error) > 3 * self._noise(row)]
            if len({row.step for row in clear}) > 1:
                points = [(row.step, abs(row.error), self._noise(row)) for row in clear]
                steps, errors, noise = np.array(points).T
                # Without the 5%, coarse steps, which are the least asymptotic, would decide all.
                weights = 1 / np.hypot(noise / errors, 0.05)
                orders[family] = float(np.polyfit(np.log(steps), np.log(errors), 1, w=weights)[0])
        return orders

    def to_csv(self, path: PathLike) -> None:
        """Writes a CSV file with one row for each method."""
        heading = [*(field.name for field in dataclasses.fields(StudyRow)), "reference"]
        write_csv(path, [heading, *([*vars(row).values(), self.reference] for row in self.rows)])

    def plot(self, ax: Any = None, cost: str = "force_evaluations") -> Any:
        """Draws error against "force_evaluations", "steps" or "seconds". Returns the figure."""
        one_of("cost", cost, _COSTS)
        curves = {
            family: [(r[cost], r.relative_error, self._noise(r) / self.reference) for r in rows]
            for family, rows in self._families().items()
        }
        return plot_costs(curves, _COSTS[cost], ax)

    def to_dict(self) -> dict[str, Any]:
        """Returns the rows, the reference and the fitted orders as plain values for JSON."""
        rows = [
            {k: None if v != v else v for k, v in vars(row).items()}
            | {"method": describe_method(row.method)}
            for row in self.rows
        ]
        reference = {"reference": self.reference, "reference_error": self.reference_error}
        return reference | {"rows": rows, "orders": self.orders}

    def _table(self) -> tuple[str, list[list[str]]]:
        """Returns the title and the rows that the study prints as."""
        cost_headings = ["force evaluations", "steps", "seconds"]
        rows, orders = [["method", "step", "mfpt", "error", *cost_headings, "order"]], self.orders
        for row in self.rows:
            mean = "none" if row.note else with_error(row.mfpt, row.stderr)
            error = "none" if row.note else f"{row.relative_error:+.3%}"
            step = f"{row.step:.4g}" if row.step else ""
            costs = [f"{row[name]:.4g}" for name in _COSTS]
            order = f"{orders.pop(row.family):.2f}" if row.family in orders else ""
            rows.append([row.family, step, mean, error, *costs, row.note or order])
        return f"Study against the reference {self.reference:.8g}", rows


def _family(method: Method) -> str:
    """Returns the method's name with its settings that are not defaults, leaving out the step."""
    fields = dataclasses.fields(method)[1:]  # type: ignore[arg-type]
    changed = [f"{f.name}={v}" for f in fields if (v := getattr(method, f.name)) != f.default]
    return type(method).__name__ + (f"({', '.join(changed)})" if changed else "")


def _row(result: Result, reference: float) -> StudyRow:
    """Compares one result with the reference."""
    try:
        mfpt, stderr, note = result.mfpt, result.stderr, ""
    except NoAnswerError as error:
        mfpt, stderr, note = math.nan, math.nan, str(error)
    method, error_ = result.method, mfpt - reference
    shared = ("force_evaluations", "steps", "seconds", "walkers", "seed", "backend", "precision")
    numbers = method.step, mfpt, stderr, error_, error_ / reference
    copied = {name: getattr(result, name) for name in shared}
    return StudyRow(method, _family(method), *numbers, **copied, note=note)


def _checkpoint_folder(path: PathLike) -> Path:
    folder = as_path("checkpoint", path)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(
            f"checkpoint: a study needs a folder, and cannot make {folder}: {error.strerror}"
        ) from None
    return folder


@without_numpy_warnings
def study(
    problem: Problem,
    methods: Iterable[Method],
    *,
    walkers: int | float,
    reference: Any = None,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Study:
    """Runs each method on a problem, and sets its error against its cost.

    Args:
        reference: The true mean: a number, or the answer of `solve` or `estimate`. By default
            from `solve`.
        checkpoint: A folder that keeps a checkpoint for each method. The same call goes on from it.
        options: `seed`, `backend`, `executor` and the other options of `simulate`.
    """
    checked_problem(problem)
    given = methods if isinstance(methods, Iterable) else [methods]
    listed = list(map(checked_method, itertools.islice(given, MAX_METHODS + 1)))
    if len(listed) > MAX_METHODS:
        raise InputError(f"methods has more than the limit of {MAX_METHODS:,}; take fewer")
    if not listed or isinstance(methods, Mapping):
        raise InputError("methods must be a list of one or more methods")
    folder = None if checkpoint is None else _checkpoint_folder(checkpoint)
    if reference is None:
        if "solve" not in tools_for(problem._system):
            advice = or_use(problem._system, "estimate")
            raise InputError(f"reference is required, as solve cannot take this; give one{advice}")
        reference = solve(problem)
    value = positive("reference", getattr(reference, "mfpt", reference))

    rows, options = [], {"keep_times": False, **options}
    for method in listed:
        name = hashlib.sha256(repr(describe_method(method)).encode()).hexdigest()[:12]
        path = folder and folder / f"{method.name}-{name}.npz"
        result = simulate(problem, method, walkers=walkers, checkpoint=path, **options)
        rows.append(_row(result, value))
    return Study(tuple(rows), value, float(getattr(reference, "error", 0.0)))
