"""Follows the walkers of a Markov chain in time, and notes when they arrive.

Steps come in bands of equal ones, and bands double in length. The scheme is Hairer and Wanner's
SDIRK of fourth order, which damps every fast mode however long a step is.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._numerics.absorbing_chain import pivots_in_a_row
from gpu_fpt._solve.forward.distribution.curve import Curve

_IMPLICIT = 1 / 4
_STAGES = [
    np.array(row)
    for row in (
        [],
        [1 / 2],
        [17 / 50, -1 / 25],
        [371 / 1360, -137 / 2720, 15 / 544],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12],
    )
]
_WEIGHTS = np.append(_STAGES[-1], _IMPLICIT)
_MOMENTS = np.array([row.sum() + _IMPLICIT for row in _STAGES])  # of a step
_STEEPEST, _GENTLE = 3.0, 1.2  # falls of ln(survival) in a band: too much, and room for more
_SURGE, _FAINT = 20, 1e-5  # the most that the outflow may grow in a band, unless it is that small
_CALM = 1e-4  # a change of the outflow in a band that lets the next be far longer
_AFTER_A_BREAK = 1 / 1024  # of the first band
_LATEST = 1e270
_TRACE = 1e-290  # on every site, since subnormal numbers are a hundred times slower
_MOST_WORK = 1e8  # steps times sites, counting a step's overhead as 300 of those
_STIFF = 1e6  # hops in a step, beyond which a factoring that subtracts would lose walkers

Solver: TypeAlias = Callable[[Array], Array]


class TooLong(NoAnswerError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "following the walkers in time would take too many steps, as it does for a force that "
            "goes through thousands of periods; set max_time, or use simulate"
        )


class Stages(NamedTuple):
    solvers: Iterator[Solver]  # each gives u from u - step Lᵀ u, where L is the generator
    # From which stages, and their masses in rows: for each, the flow into each target.
    outflows: Callable[[slice, Array], Array]


class MasterEquation(ABC):
    """`masses` are on the sites at first, and `at_once` in each target."""

    masses: Array
    at_once: Array
    first_block: float  # next to no walker arrives within it
    first_outflow: Array | float = 0.0

    @abstractmethod
    def stages(self, times: Array, step: float, masses: Array) -> Stages:
        """At each of `times`. The masses are those before the first."""

    @abstractmethod
    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Whether what is left may be taken to decay at the last rate."""

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """The length of the band from `time`, and whether the rates change abruptly at its end."""
        return wanted, False


def row_solver(down: Array, up: Array, leak: Array, step: float) -> Solver:
    """For sites in a row, with these rates."""
    from scipy.linalg import lapack

    down, up, lost = step * down, step * up, 1 + step * leak
    if (down + up).max() > _STIFF:
        pivots, count = np.array(pivots_in_a_row(down, up, lost)), len(up)
        order = np.arange(1, count + 1, dtype=np.int32)
        factors = [-up[:-1] / pivots[:-1], pivots, -down[1:], np.zeros(count - 2), order]
    else:
        factors = lapack.dgttrf(-up[:-1], lost + down + up, -down[1:])[:5]
    return lambda source: lapack.dgttrs(*factors, source)[0]


def row_solvers(down: Array, up: Array, leak: Array, step: float) -> Iterator[Solver]:
    """The same for each row of the rates, to be used once."""
    from scipy.linalg import lapack

    if step * (hops := down + up).max() > _STIFF:
        return map(row_solver, down, up, leak, itertools.repeat(step))
    blocks = zip(-step * up[:, :-1], 1 + step * (leak + hops), -step * down[:, 1:], strict=True)
    return (partial(lambda own, source: lapack.dgtsv(*own, source)[3], own) for own in blocks)


def _step_block(
    flow: MasterEquation, masses: Array, time: float, length: float, count: int
) -> tuple[Array, Array, Array, Array]:
    """The last masses; by step and stage, the times and the outflows; and each step's survival."""
    step = length / count
    times = time + step * (np.arange(count)[:, None] + _MOMENTS)
    solvers, outflows_of = flow.stages(times.ravel(), _IMPLICIT * step, masses)
    changes, reached = np.empty((2, len(_STAGES), len(masses)))
    rows, outflows, survivals = [row / _IMPLICIT for row in _STAGES], [], []
    for first in range(0, times.size, len(rows)):
        masses = masses + _TRACE
        for number, row in enumerate(rows):
            known = masses + row.dot(changes[:number]) if number else masses
            reached[number] = found = next(solvers)(known)
            np.subtract(found, known, changes[number])
        masses = found
        outflows.append(outflows_of(slice(first, first + len(rows)), reached))
        survivals.append(masses.sum())
    return masses, times, np.array(outflows), np.array(survivals)


def integrate(flow: MasterEquation, count: int, until: float = math.inf) -> Curve:
    """With `count` steps in a band."""
    masses, wanted, work = flow.masses, flow.first_block, 0.0
    curve = Curve(flow.at_once, float(masses.sum()), flow.first_outflow)
    while curve.time < until * (1 - 1e-12):
        length, is_break = flow.span(curve.time, min(wanted, until - curve.time))
        work += count * (len(masses) + 300)
        if work > _MOST_WORK or not length > 1e-15 * curve.time:
            raise TooLong
        if curve.time > _LATEST:
            raise NoAnswerError("the mean is infinite, or beyond the range of floating point")
        after, times, outflows, survivals = _step_block(flow, masses, curve.time, length, count)
        before = curve.left
        first, last = curve.outflow.sum(), outflows[-1, -1].sum()
        is_sudden = last > _SURGE * first > 0 and last * length > _FAINT * before
        if (is_sudden and length > 1e-3 * curve.time) or not (
            survivals > before * math.exp(-_STEEPEST)
        ).all():
            wanted = length / 2
            continue
        is_first, masses = curve.time == 0, after
        curve.add(times, outflows, _WEIGHTS * length / count, survivals, is_break)
        if flow.is_over(curve, masses):
            break
        if is_break:
            wanted = min(wanted, flow.first_block) * _AFTER_A_BREAK
        elif not is_first and length > wanted / 4 and curve.left > before * math.exp(-_GENTLE):
            wanted *= 8 if abs(last - first) < _CALM * first else 2
    return curve
