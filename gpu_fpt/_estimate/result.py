"""What `estimate` returns, and what it has in common with the answer of `association_rate`."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._display import UNCHECKED, Shown, with_error
from gpu_fpt._error_constants.estimate import Z95
from gpu_fpt._errors import methods_without_numpy_warnings
from gpu_fpt._estimate.diagnostics import ERROR_SOURCES, Diagnostic, log
from gpu_fpt._estimate.outcome import Measurement
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._plots import plot_runs
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.plotting import BinPicture


def _in_given_units(system: System, found: Diagnostic) -> Diagnostic:
    """Turns a location back into the user's units, if the problem's axes were rescaled."""
    if found.location is None:
        return found
    location = np.multiply(found.location, system.axis_units)
    return dataclasses.replace(found, location=tuple(location.tolist()))


def shared_fields(
    runner: Runner, tolerance: Tolerance, strategy: str, found: Measurement
) -> dict[str, Any]:
    """Logs the final answer, and returns the fields that every `SampledAnswer` has."""
    mean, copied = found.mean, ("method", "walkers", "backend", "precision")
    for diagnostic in found.diagnostics:
        log.info("diagnostic %s: %s", diagnostic.kind, diagnostic.message)
    log.info("answer %.6g, error %.2g, error source %s", mean.value, mean.error, found.error_source)
    return {name: getattr(found, name) for name in (*copied, "error_source")} | {
        "diagnostics": tuple(_in_given_units(runner.system, own) for own in found.diagnostics),
        "error": mean.error,
        "noise": mean.noise,
        "bias": mean.bias,
        "converged": tolerance.is_met(mean),
        "strategy": strategy,
        "seed": runner.options.seed,
        "seconds": runner.budget.elapsed,
    }


class SampledAnswer(Shown):
    """How `Estimate` and `Association` print and export. Each declares the fields itself."""

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain data, ready for JSON.

        Returns
        -------
        dict
            Each attribute by name. The method and each diagnostic become dicts. An infinite
            ``error`` or ``bias`` becomes None.
        """
        own = {name: value for name, value in vars(self).items() if name[0] != "_"}
        own |= {name: None for name in ("error", "bias") if own[name] == math.inf}
        diagnostics = [
            vars(found) | {"location": found.location and list(found.location)}
            for found in own["diagnostics"]
        ]
        return own | {"method": describe_method(own["method"]), "diagnostics": diagnostics}

    def _rows(
        self: Any, name: str, splitting: list[tuple[str, str]], method_note: str = ""
    ) -> list[tuple[str, str]]:
        """Returns the printed table of the value in the field `name`."""
        value = getattr(self, name)
        source = ERROR_SOURCES[self.error_source]
        meaning = "numerical error" if self.strategy == "solve" else "at 95% confidence"
        rows = [
            (name, f"{with_error(value, self.error)} (± {self.error / value:.2%}, {meaning})"),
            ("error parts", f"sampling noise {self.noise:.2g} + bound on the bias {self.bias:.2g}"),
        ]
        if self.error == math.inf:
            rows, source = [(name, f"{value:.4g} ± inf")], "the runs could not bound the error"
        how = [
            ("strategy", self.strategy),
            ("error source", f"{self.error_source} ({source})"),
            ("method", f"{self.method}{method_note}"),
            ("walkers", f"{self.walkers:,}, seed {self.seed}"),
            ("ran on", f"{self.backend}, {self.precision} precision, {self.seconds:.3g} s"),
        ]
        if self.strategy == "solve":
            rows = rows[:1]  # the error has no sampling noise in it
            how = [("strategy", "solve (the numbers are those of solve, not of walkers)")]
        return [
            *rows,
            *(splitting if len(splitting) > 1 else []),
            *how,
            *(("diagnostic", f"{found.kind}: {found.message}") for found in self.diagnostics),
        ]


@methods_without_numpy_warnings
@dataclass(frozen=True, repr=False)
class Estimate(SampledAnswer):
    """A mean first-passage time with its error, as returned by `estimate`.

    ``error`` is the half-width of a 95% confidence interval: the true mean lies within
    ``mfpt ± error`` with 95% confidence. It is an absolute error, in the problem's unit of time,
    and it includes both the sampling noise and the bias from the step size. The relative error is
    ``error / mfpt``. It does not cover uncertainty in the model, such as the errors of a profile.

    Attributes
    ----------
    mfpt : float
        The mean first-passage time, in the problem's unit of time.
    error : float
        The sum of ``noise`` and ``bias``, in the same unit. It is ``inf`` if the runs give no
        bound.
    noise : float
        The part of ``error`` that is sampling noise: a 95% half-width, so about two standard
        errors.
    bias : float
        The rest of ``error``: a bound on the systematic error, or ``inf``. It is not a correction
        to subtract from ``mfpt``. ``error_source`` says how it was found.
    converged : bool
        Whether ``error`` is at most ``rtol`` times ``mfpt``. If it is not, `estimate` warned.
    extrapolated : bool
        Whether ``mfpt`` is extrapolated to a step size of zero.
    method : Langevin, Lattice or Spheres
        The method with the finest step size that was run. If `estimate` rescaled axes that have
        different units, its lengths are in the rescaled units.
    walkers : int
        The number of walkers that ran with ``method``. For a weighted ensemble, it counts those
        of all replicas.
    runs : tuple of tuple
        ``(method, walkers, mean, standard error)`` for each run that the answer rests on.
    splitting : dict of str to float
        The probability of ending at each target, by name.
    seed : int
        The seed of the random numbers.
    backend : str
        The back end that ran the walkers: ``"cuda"``, ``"cpu"`` or ``"numpy"``.
    precision : str
        The precision of the walkers: ``"single"`` or ``"double"``.
    seconds : float
        The wall-clock time of the call in seconds, not counting compilation.
    splitting_error : dict of str to float
        The absolute error of each splitting probability: a 95% half-width, bias included.
        ``rtol`` does not apply to it.
    checked : bool
        False if the problem holds an untraced Python function. Such a function cannot be searched
        for narrow features, so one may have been missed.
    rare : bool
        Whether the answer comes from a weighted ensemble.
    strategy : str
        How the answer was found. :doc:`/theory/errors` says when each strategy is chosen.

        - ``"exact"``: sampling with a method that has no step-size bias. The answer still has
          sampling noise.
        - ``"time_step"``: sampling at three fixed step sizes.
        - ``"adaptive_time_step"``: sampling at three sizes of adaptive time steps.
        - ``"reference_checked"``: sampling at one step size, compared with `solve`.
        - ``"weighted_ensemble"``: replicas of a weighted ensemble, at three step sizes.
        - ``"solve"``: sampling could not reach ``rtol``, but `solve` did. The values and their
          errors are those of `solve`, so they are no independent check of it. ``method``,
          ``walkers`` and ``runs`` tell what was tried. ``walkers`` may be 0, and ``backend``
          and ``precision`` may then still be ``"auto"``.
    error_source : str
        Where ``bias`` comes from.

        - ``"refinement"``: the means at three step sizes were compared.
        - ``"exact"``: the method has no step-size bias. ``bias`` is only a small allowance, as for
          the skew of the distribution of times.
        - ``"solve"``: ``error`` is the distance from the result of `solve`, plus that result's
          own error, and never less than ``noise``.

        An infinite ``error`` has no source. This is then ``"exact"`` or ``"refinement"``,
        according to the kind of method.
    diagnostics : tuple of Diagnostic
        What kept sampling from reaching ``rtol``, or from bounding its own error. The warning of
        `estimate` is made from these. A converged answer has a diagnostic only if `solve` bounded
        its effect, or gave the answer.

    See Also
    --------
    estimate : Makes an estimate.
    Diagnostic : Lists the kinds of diagnostic.

    Examples
    --------
    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> answer = fpt.estimate(well, rtol=0.01, seed=1)
    >>> answer.strategy, answer.error == answer.noise + answer.bias
    ('exact', True)

    The rate of crossing is one over the mean, and has the same relative error:

    >>> rate = 1 / answer.mfpt
    >>> rate_error = rate * answer.error / answer.mfpt
    >>> print(f"{rate:.2f} ± {rate_error:.3f}")
    0.11 ± 0.001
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
    _picture: BinPicture | None = dataclasses.field(default=None, compare=False)
    rare: bool = False
    strategy: str = "time_step"
    error_source: str = "refinement"
    diagnostics: tuple[Diagnostic, ...] = ()
    _steps: float = dataclasses.field(default=0.0, compare=False)  # of all its runs

    def plot(self, axes: Any = None) -> Any:
        """Plot the runs that the estimate rests on.

        The plot shows the mean of each run with its 95% sampling noise, and ``mfpt ± error`` as a
        band. For a weighted ensemble it has three panels instead: the weight of each bin, the
        mean remaining time from each bin, and the means of the replicas as they converge.

        Parameters
        ----------
        axes : matplotlib.axes.Axes or sequence of them, optional
            One axes to draw on, or three if ``rare`` is true. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.

        Raises
        ------
        BackendError
            If Matplotlib is not installed.
        """
        if self._picture:
            return self._picture.plot(self.mfpt, self.error, axes)
        runs = [(str(method), mean, Z95 * sigma) for method, _, mean, sigma in self.runs]
        return plot_runs(runs, self.mfpt, self.error, axes)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain data, ready for JSON.

        Returns
        -------
        dict
            Each attribute by name. The method, each run and each diagnostic become dicts. An
            infinite ``error`` or ``bias`` becomes None.
        """
        runs = [
            {"method": describe_method(method), "walkers": walkers, "mfpt": mean, "stderr": sigma}
            for method, walkers, mean, sigma in self.runs
        ]
        return super().to_dict() | {"runs": runs}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        """Returns the title and the rows that are printed."""
        splitting = [
            (f"P({name})", f"{with_error(self.splitting[name], error)} (splitting probability)")
            for name, error in self.splitting_error.items()
        ]
        rows = self._rows("mfpt", splitting, ", extrapolated to zero step" * self.extrapolated)
        return "Estimate of the mean first-passage time", rows + [UNCHECKED] * (not self.checked)
