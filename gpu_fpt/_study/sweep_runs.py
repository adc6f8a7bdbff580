"""Batches a sweep into as few runs as possible, each value treated as `simulate` would."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._ensemble.options import Options
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.escape import OpenSpace, directions, open_space
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods.base import Method
from gpu_fpt._model.capabilities import Feature
from gpu_fpt._model.problem import Problem
from gpu_fpt._model.validation import MAX_ROWS
from gpu_fpt._system.system import System

_FAR = 2.0 ** np.array([20, 30])  # in sizes of the problem, which differ from value to value
_BLOCK = 1 << 20  # numbers


def _parameters(problem: Problem, over: Mapping[str, Array]) -> list[str]:
    """Returns the names in `over` that are ordinary parameters. With a potential, kT is not."""
    is_thermal = problem.kT is not None
    return [
        name for name in over if name in problem.parameters and (name != "kT" or not is_thermal)
    ]


def _can_share_a_run(problem: Problem, method: Method, over: Mapping[str, Array]) -> bool:
    count, system = len(next(iter(over.values()))), problem._system
    others = [value for name, value in problem.parameters.items() if name not in over]
    return (
        len(_parameters(problem, over)) == len(over)
        and Feature.VARIED in method._tool.supports
        and not (system.functions or any(map(np.ndim, others)))
        and count * len(system.starts) <= MAX_ROWS
    )


def _alone(problem: Problem, over: Mapping[str, Array], row: int) -> Problem:
    parameters = _parameters(problem, over)
    arguments = {name: values[row] for name, values in over.items() if name not in parameters}
    return problem.replace(parameters={name: over[name][row] for name in parameters}, **arguments)


@np.errstate(all="ignore")
def _may_be_open(system: System) -> Array:
    """Returns for each row of parameters whether walkers might escape to infinity.

    This is a quick test of all the rows at once. `open_space` decides for those that pass.
    """
    size = max(survey(variant).extent for variant in system.variants)
    far = np.hstack([directions(system.dimension, 64) * size * radius for radius in _FAR])
    # With no force, walkers return in one and two dimensions.
    least_work = 1 if system.dimension < 3 else -1
    found = []
    for first in range(0, system.rows, count := _BLOCK // far.size + 1):
        rows = np.arange(first, min(first + count, system.rows))
        places = np.tile(far, len(rows))
        points = tagged(places, rows.repeat(far.shape[1]) if system.varied else None)
        is_open = np.asarray((system.region_levels(points) > 0).all(axis=0))
        if is_open.any():
            work = (system.drift(points) / system.diffusivity(points) * places).sum(axis=0)
            is_open = is_open & ~np.asarray(work < least_work)
        found.append(is_open.reshape(len(rows), -1).any(axis=1))
    return np.concatenate(found)


def _stretches(together: Problem, count: int) -> Iterator[tuple[int, int, OpenSpace]]:
    """Yields the index range of each run of consecutive values whose walkers escape alike."""
    system = together._system

    def space_of(row: int) -> OpenSpace:
        own = {symbol: float(values[row]) for symbol, values in system.varied.items()}
        return open_space(dataclasses.replace(system, values=system.values | own, varied={}))

    if not system.varied:
        yield 0, count, open_space(system)
        return
    closed, first = OpenSpace(), 0
    spaces = (space_of(row) if may else closed for row, may in enumerate(_may_be_open(system)))
    for space, alike in itertools.groupby(spaces):
        yield first, (end := first + sum(1 for _ in alike)), space
        first = end


def runs_of(
    problem: Problem, method: Method, over: Mapping[str, Array], options: Options
) -> Iterator[tuple[Problem, Options]]:
    """Yields the runs of a sweep. Value i has the walkers from i times `options.walkers` on."""
    count, each = len(next(iter(over.values()))), options.walkers

    def singly(first: int, end: int) -> Iterator[tuple[Problem, Options]]:
        for row in range(first, end):
            yield _alone(problem, over, row), dataclasses.replace(options, first_walker=row * each)

    def block(first: int, end: int) -> Options:
        walkers = (end - first) * each
        return dataclasses.replace(options, walkers=walkers, first_walker=first * each, block=each)

    if not _can_share_a_run(problem, method, over):
        yield from singly(0, count)
        return
    # Only for its checks: cycling through values and starts together would skip some pairs.
    if math.gcd(count, starts := len(problem._system.starts)) > 1:
        problem.replace(parameters={name: np.repeat(v, starts) for name, v in over.items()})
    together = problem.replace(parameters=over)
    if not options.is_endless:
        yield together, block(0, count)
        return
    # A run has one rule for ending the walkers that leave, so its values must agree on that.
    for first, end, space in _stretches(together, count):
        shared = together
        if 1 < end - first < count:
            # Value i takes row i of the arrays, so the rows before the stretch are filled in.
            rows = np.arange(end).clip(first)
            shared = problem.replace(parameters={name: own[rows] for name, own in over.items()})
        if end - first > 1 and open_space(shared._system) == space:
            yield shared, block(first, end)
        else:
            yield from singly(first, end)
