"""Forecasts the tail of the survival probability, however few walkers survive.

It follows their density cheaply into the far future, with the fields averaged over ever longer
windows of time. So it sees a well that remains after a stimulus ends, a trap that appears late, and
a power law. It errs on the long side: implicit Euler steps decay too slowly, and no window is
credited with a faster decay than the one that was last observed.
"""

import ctypes
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.forward import EXTINCT
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.compiled import output, pointer
from gpu_fpt._solve.forward.chains.implicit import ChainRates
from gpu_fpt._solve.forward.moving_ends import Ends
from gpu_fpt._solve.forward.moving_mesh import LinkFields, MovingMesh
from gpu_fpt._system.system import System

_GROWTH, _WINDOWS = 1.19, 96  # so the windows span a factor of 2e7 in time
_BATCH_SIZE = 3000  # windows times sites that are assembled at once
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 24  # windows; the walkers are often gone after that many
_SAMPLES, _STEPS = 8, 16  # in each window
_SLOW = 0.97  # a step that keeps more walkers is corrected, so that a power law keeps its power
_SERIES = 16  # the last windows, whose trend is continued as a geometric series
_SLOWEST_TREND = 0.999  # the ratio of successive windows above which that series is infinite


class Outlook(NamedTuple):
    """Holds the survival probability S at some times, and the integrals of S and 2 t S from each.

    Those run to infinity, and are the tail's contributions to the first two moments.
    """

    times: Array
    survivals: Array
    rests: Array


def window_clocks(system: System, edges: Array) -> Array:
    """Returns readings of the clocks that sample each window between `edges` evenly.

    A periodic clock that turns more than once in a window gets evenly spaced phases, since its
    readings at even times could all fall on the same one.
    """
    lengths, fractions = edges[1:] - edges[:-1], (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    clocks = np.array(system.clocks((edges[:-1, None] + lengths[:, None] * fractions).ravel()))
    turns = np.abs(system.clocks(lengths))
    for clock in range(1, len(clocks)):
        phases = ((2 * clock - 1) * np.arange(_SAMPLES) + 0.382) / _SAMPLES % 1
        clocks[clock].reshape(-1, _SAMPLES)[turns[clock] > 1] = phases
    return clocks


def _mean(samples: Array) -> Array:
    return np.asarray(np.add.reduce(samples, axis=1) / samples.shape[1])


@np.errstate(all="ignore")
def averaged(fields: LinkFields) -> LinkFields:
    """Averages the fields over the samples of each window.

    Each sample is weighted by D over the squared width of a link, which is the hopping rate of the
    chain. That is exact for a domain that grows in a self-similar way.
    """
    change, bulge, widths, x, diffusion, rates = (
        own.reshape(-1, _SAMPLES, *own.shape[1:]) if own.size else own[::_SAMPLES, None]
        for own in fields[:-1]
    )
    usual = _mean(widths)
    stretch = np.empty(diffusion.shape)
    np.divide(widths, usual[:, None], out=stretch[..., :-1])
    stretch[..., -1] = stretch[..., -2]
    if not (widths.min() > 0 and np.isfinite(usual).all()):  # a jump takes that of the link below
        stretch = np.nan_to_num(stretch, nan=1)
        stretch[..., 1:-1] = np.where(widths[..., 1:] > 0, stretch[..., 1:-1], stretch[..., :-2])
    diffusion = diffusion / (stretch * stretch)
    weights = diffusion[..., :-1] / diffusion.sum(axis=1, keepdims=True)[..., :-1]
    change, bulge = (np.einsum("wsl,wsl->wl", weights, own) for own in (change, bulge))
    # A target that is behind its cut-off for a part of the window counts as absent.
    targets, which = (own.reshape(2, -1, _SAMPLES).min(axis=2) for own in fields.ends[2:])
    places, speeds = (own[:, ::_SAMPLES] for own in fields.ends[:2])
    ends = Ends(places, speeds, targets, which)
    return LinkFields(change, bulge, usual, _mean(x), _mean(diffusion), _mean(rates), ends)


def _follow(chain: ChainRates, lengths: Array, fastest: float, masses: Array) -> Array:
    """Takes the masses through windows in place, with a rate of decay of at most `fastest`.

    Returns:
        By window, the fraction of its first walkers that is out on average, and at its end.
    """
    kept = np.empty((len(lengths), 2))
    if library := compiled.library():
        settings = len(lengths), _STEPS, ctypes.c_double(_SLOW), ctypes.c_double(fastest)
        arrays = pointer(lengths), output(masses), output(kept)
        library.fpt_follow_windows(*chain.arguments, *settings, *arrays)
        return kept
    for window, length in enumerate(lengths):
        solver = chain.factored(window, length / _STEPS)
        sums, first = np.ones(_STEPS + 1), masses / masses.sum()
        now = first
        for step in range(_STEPS):
            now = solver(now)
            if (ratio := now.sum() / sums[step]) > _SLOW:  # from 1 / (1 + z) to exp(-z)
                now *= math.exp(1 - 1 / ratio) / ratio
            sums[step + 1] = now.sum()
        sums = np.maximum(sums, np.exp(-fastest * length * np.linspace(0, 1, _STEPS + 1)))
        masses[:] = now + max(sums[-1] - now.sum(), 0) * first + 1e-300 * sums[-1]
        kept[window] = sums[:-1].mean(), sums[-1]
    return kept


def _windows(
    mesh: MovingMesh, masses: Array, edges: Array, fastest: float
) -> Iterator[list[float]]:
    """Yields what `_follow` returns for each window, up to one in which the ends meet."""
    batch = min(max(_BATCH_SIZE // mesh.sites, _FEWEST_AT_ONCE), _MOST_AT_ONCE)
    for first in range(0, len(edges) - 1, batch):
        some = edges[first : first + batch + 1]
        fields, lengths = mesh.fields(window_clocks(mesh.system, some)), some[1:] - some[:-1]
        have_met = fields.ends.places[1] - fields.ends.places[0] <= 0
        count = int(have_met.argmax()) // _SAMPLES if have_met.any() else len(lengths)
        chain = mesh.chain(mesh.rates(averaged(fields)), lengths / _STEPS)[0]
        yield from _follow(chain, lengths[:count], fastest, masses).tolist()
        if count < len(lengths):
            yield [1.0, 0.0]
            return


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def look_ahead(mesh: MovingMesh, masses: Array, time: float, fastest: float) -> Outlook:
    """Forecasts from the `masses` at `time`, with a rate of decay of at most `fastest`."""
    edges, masses = time * _GROWTH ** np.arange(_WINDOWS + 1), np.abs(masses)
    left, spent, survivals = float(masses.sum()), [], []
    windows = _windows(mesh, masses, edges, fastest)
    for length, (mean, last) in zip(np.diff(edges).tolist(), windows, strict=True):
        check_time()
        survivals.append(left)
        spent.append(left * length * mean)
        if (left := left * last if last else 0.0) < EXTINCT:
            break
    edges = edges[: len(spent) + 1]
    parts, beyond = np.array([spent, spent * (edges[:-1] + edges[1:])]), np.zeros(2)
    if not left < EXTINCT:
        earlier, last = parts[:, -2 * _SERIES :].reshape(2, 2, _SERIES).sum(axis=2).T
        ratio = last / earlier
        beyond = np.where(ratio < _SLOWEST_TREND**_SERIES, last * ratio / (1 - ratio), np.inf)
    rests = np.cumsum(np.column_stack([parts, beyond])[:, ::-1], axis=1)[:, ::-1]
    return Outlook(edges, np.append(survivals, left), rests)
