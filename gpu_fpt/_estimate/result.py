"""What `estimate` returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from gpu_fpt._display import UNCHECKED, Shown, with_error
from gpu_fpt._estimate.refinement.bias import Z95
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._plots import plot_runs
from gpu_fpt._weighted_ensemble.plotting import BinPicture


@dataclass(frozen=True, repr=False)
class Estimate(Shown):
    """`mfpt ± error` holds the true mean with 95% confidence; `error` is `noise` + `bias`.

    Attributes:
        noise: The 95% half-width from the finite ensemble.
        bias: A bound on what the finite step adds, measured by refining it, or inf. For a method
            with no step, a small allowance for the skew of the times.
        converged: Whether `error` is within the `rtol` asked for. If not, there was a warning.
        extrapolated: Whether `mfpt` is extrapolated to a zero step.
        method: The finest that was run.
        walkers: How many ran with `method`.
        runs: (method, walkers, mean, standard error) of each run that the answer rests on.
        splitting_error: The 95% half-width of each of `splitting`, bias included.
        checked: False if an untraced function could only be sampled, which may miss a feature.
        rare: Whether the walkers were weighted. `walkers` then counts the slots of all replicas.
    """

    mfpt: float
    error: float
    noise: float
    bias: float
    converged: bool
    extrapolated: bool
    method: Method
    walkers: int
    runs: tuple[tuple[Method, int, float, float], ...]
    splitting: dict[str, float]
    seed: int
    backend: str
    precision: str
    seconds: float
    splitting_error: dict[str, float] = dataclasses.field(default_factory=dict)
    checked: bool = True
    _shortfall: str = "when time ran out"
    rare: bool = False
    _picture: BinPicture | None = dataclasses.field(default=None, compare=False)

    def plot(self, axes: Any = None) -> Any:
        """The Matplotlib figure of the runs against their steps, on one axes.

        For weighted walkers it takes three: the cells' weights, their remaining times, and the
        replicas as they converge.
        """
        if self._picture:
            return self._picture.plot(self.mfpt, self.error, axes)
        runs = [(str(method), mean, Z95 * sigma) for method, _, mean, sigma in self.runs]
        return plot_runs(runs, self.mfpt, self.error, axes)

    def to_dict(self) -> dict[str, Any]:
        runs = [(describe_method(method), *rest) for method, *rest in self.runs]
        keys = ("method", "walkers", "mfpt", "stderr")
        described = [dict(zip(keys, run, strict=True)) for run in runs]
        fields = {k: None if v == math.inf else v for k, v in vars(self).items() if k[0] != "_"}
        return fields | {"method": describe_method(self.method), "runs": described}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        share = f"{self.error / self.mfpt:.2%}" + ("" if self.converged else f", {self._shortfall}")
        shares = [
            (f"P({name})", with_error(self.splitting[name], error))
            for name, error in self.splitting_error.items()
        ]
        return "Estimate", [
            ("mfpt", f"{with_error(self.mfpt, self.error)} (95%; {share})"),
            ("of which", f"noise {self.noise:.2g}, bias {self.bias:.2g}"),
            *(shares if len(shares) > 1 else []),
            ("method", f"{self.method}" + ", extrapolated" * self.extrapolated),
            ("walkers", f"{self.walkers:,}{', weighted' * self.rare}, seed {self.seed}"),
            ("ran on", f"{self.backend}, {self.precision} precision, {self.seconds:.3g} s"),
            *[UNCHECKED] * (not self.checked),
        ]
