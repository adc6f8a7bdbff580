"""Drawing. These functions take plain numbers, so every layer may call them."""

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._checks import Array, one_of
from gpu_fpt._errors import BackendError


def _pyplot() -> Any:
    try:
        return importlib.import_module("matplotlib.pyplot")
    except ImportError:
        raise BackendError('plots need Matplotlib: pip install "gpu-fpt[plot]"') from None


def need_matplotlib(suffix: str) -> None:
    """Refuses, before a run, a picture that could not be saved after it."""
    known = _pyplot().FigureCanvasBase.get_supported_filetypes()
    one_of("the plot's file ending", suffix.lower().lstrip("."), known)


def plot_distribution(
    density: Array, edges: Array, times: Array, survival: Array, mean: float | None, axes: Any
) -> Any:
    if axes is None:
        axes = _pyplot().subplots(1, 2, figsize=(8, 3.2), layout="constrained")[1]
    left, right = axes
    left.stairs(density, edges, fill=True, alpha=0.7)
    left.set(xlabel="first-passage time", ylabel="probability density", xlim=(0, edges[-1]))
    if mean is not None:
        left.axvline(mean, color="black", linestyle="--", linewidth=1, label=f"mean {mean:.4g}")
        left.legend(frameon=False)
    right.semilogy(times[survival > 0], survival[survival > 0])
    right.set(xlabel="time", ylabel="survival probability", xlim=(0, edges[-1]))
    return left.figure


def plot_costs(
    curves: Mapping[str, Sequence[tuple[float, float, float]]], cost: str, ax: Any
) -> Any:
    """Each curve is a list of (cost, relative error, relative standard error)."""
    if ax is None:
        ax = _pyplot().subplots(figsize=(5.5, 4), layout="constrained")[1]
    for (label, points), marker in zip(curves.items(), "osD^vP*X" * len(curves), strict=False):
        costs, errors, noise = np.array(sorted(points)).T
        # An error within the noise is only an upper bound: it is drawn there, and hollow.
        resolved = np.abs(errors) > 2 * noise
        sizes = np.maximum(np.maximum(np.abs(errors), 2 * noise), 1e-7)
        (line,) = ax.loglog(costs, sizes, marker=marker, label=label, linewidth=1, markersize=5)
        hollow = {"color": line.get_color(), "markerfacecolor": "white", "markersize": 5}
        ax.loglog(costs[~resolved], sizes[~resolved], marker, **hollow)
    ax.set(xlabel=cost, ylabel="relative error (hollow: upper bound)")
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
    return ax.figure
