"""What `sweep` returns."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, PathLike
from gpu_fpt._display import Shown, with_error
from gpu_fpt._errors import methods_without_numpy_warnings
from gpu_fpt._files import replacing
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._plots import plot_curves

_SHOWN = 12  # rows


def write_csv(path: PathLike, rows: Iterable[Iterable[Any]]) -> None:
    """Writes the rows as a CSV file, atomically."""
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


@methods_without_numpy_warnings
@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Shown):
    """Each array has one entry for each of the values in `over`.

    `mfpt` and `stderr` are NaN, and there was a warning, where a walker was not absorbed.
    """

    over: Mapping[str, Array]
    mfpt: Array
    stderr: Array
    splitting: Mapping[str, Array]
    unfinished: Array
    diverged: Array
    escaped: Array
    walkers: int  # for each value
    method: Method
    seed: int
    backend: str
    precision: str
    seconds: float

    @property
    def splitting_stderr(self) -> dict[str, Array]:
        return {name: np.sqrt(p * (1 - p) / self.walkers) for name, p in self.splitting.items()}

    def _columns(self) -> list[tuple[str, Array]]:
        """Returns the heading and the values of each column of the CSV file."""
        errors = self.splitting_stderr
        columns = [*self.over.items(), ("mfpt", self.mfpt), ("stderr", self.stderr)]
        for name, splitting in self.splitting.items():
            columns += [(f"P({name})", splitting), (f"stderr of P({name})", errors[name])]
        columns += [("unfinished", self.unfinished), ("diverged", self.diverged)]
        return columns + [("escaped", self.escaped)] * bool(self.escaped.any())

    def to_csv(self, path: PathLike) -> None:
        """Writes a CSV file with one row for each value."""
        names, columns = zip(*self._columns(), strict=True)
        write_csv(path, [names, *zip(*(column.tolist() for column in columns), strict=True)])

    def plot(self, axes: Any = None) -> Any:
        """Draws the mean, and any splitting probabilities. Returns the figure."""
        errors, several = self.splitting_stderr, len(self.splitting) > 1
        splitting = {name: (p, errors[name]) for name, p in self.splitting.items() if several}
        parameter, values = next(iter(self.over.items()))
        return plot_curves(parameter, values, (self.mfpt, self.stderr), splitting, axes)

    def to_dict(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: plain(part) for name, part in value.items()}
            return [v if v == v else None for v in value.tolist()] if np.ndim(value) else value

        fields = {**vars(self), "splitting_stderr": self.splitting_stderr, "method": None}
        return {**plain(fields), "method": describe_method(self.method)}

    def _table(self) -> tuple[str, list[list[str]]]:
        """Returns the title and the rows that the sweep prints as."""
        splitting = self.splitting if len(self.splitting) > 1 else {}
        rows = [[*self.over, "mfpt", *(f"P({name})" for name in splitting)]]
        shown = np.unique(np.linspace(0, len(self.mfpt) - 1, _SHOWN).round().astype(int))
        for i in map(int, shown):
            mean = "none" if np.isnan(self.mfpt[i]) else with_error(self.mfpt[i], self.stderr[i])
            values = (f"{column[i]:.6g}" for column in self.over.values())
            rows.append([*values, mean, *(f"{p[i]:.4f}" for p in splitting.values())])
        count = f"{len(shown)} of " * (len(shown) < len(self.mfpt)) + f"{len(self.mfpt):,} values"
        return f"Sweep of {self.method}: {count}, {self.walkers:,} walkers each", rows
