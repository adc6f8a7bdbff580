"""Integrates the master equation of a Markov chain in time, and records the arrivals.

Steps come in blocks of equal ones, and blocks double in length. The scheme is Hairer and Wanner's
SDIRK of fourth order, which damps every fast mode however long a step is.
"""

import ctypes
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array, frozen
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.forward import FORWARD_SURVIVAL
from gpu_fpt._errors import InfiniteMeanError, MeanIs, NoAnswerError
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.compiled import output, pointer
from gpu_fpt._solve.forward.chains.implicit import STAGES, ChainStages, Solver
from gpu_fpt._solve.forward.distribution.curve import Curve

_IMPLICIT = 1 / 4
_BUTCHER = [  # the Butcher tableau, below its diagonal
    np.array([]),
    np.array([1 / 2]),
    np.array([17 / 50, -1 / 25]),
    np.array([371 / 1360, -137 / 2720, 15 / 544]),
    np.array([25 / 24, -49 / 48, 125 / 16, -85 / 12]),
]
_WEIGHTS = np.append(_BUTCHER[-1], _IMPLICIT)
_STAGE_TIMES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])  # as fractions of a step
# How much of each earlier stage's change a stage begins with.
_TABLEAU = np.array([np.pad(row, (0, STAGES - len(row))) for row in _BUTCHER]) / _IMPLICIT
_STEEPEST, _GENTLE = 3.0, 1.2  # falls of ln(survival) in a block: too much, and little enough
_SURGE, _FAINT = 20, 1e-5  # the most that the outflow may grow in a block, unless it is that small
_BRIEF = 1e-3  # of the time: a block that is not halved again for that
_SHORTEST = 1e-15  # of the time: a block that is lost in rounding
_CALM = 1e-4  # a change of the outflow in a block that lets the next be far longer
_AFTER_A_BREAK = 1 / 1024  # of the first block
_TRACE = 1e-290  # on every site, since subnormal numbers are a hundred times slower
_MOST_WORK = 1e8  # steps times sites, counting a step's overhead as 300 of those
_BATCH = 20_000  # steps times sites, between two looks at the deadline
_RULES = [_IMPLICIT, _TRACE, _STEEPEST, _GENTLE, _SURGE, _FAINT, _BRIEF, _CALM, _SHORTEST]
SCHEME_NUMBERS = np.concatenate([*_TABLEAU, _WEIGHTS, _RULES])  # the `Scheme` of sdirk.h
SCHEME = pointer(SCHEME_NUMBERS)
_TOO_MANY_STEPS = (
    "the Fokker-Planck equation would take too many time steps, as it does when a field or a "
    "target goes through thousands of periods or pulses; set max_time to get the distribution up "
    "to that time, or use simulate"
)


class TooLong(NoAnswerError):
    """The time integration would take too much work, or steps that are too short to represent."""

    def __init__(self, message: str = _TOO_MANY_STEPS) -> None:
        super().__init__(message)


def _too_abrupt(curve: Curve) -> TooLong:
    """Returns the refusal for a time step that has shrunk to the rounding error of the time."""
    # The integration may stop once the survival is below FORWARD_SURVIVAL * rtol.
    rtol = 10.0 ** math.ceil(math.log10(max(2 * curve.left / FORWARD_SURVIVAL, 1e-16)))
    use = f"Try rtol={rtol:g}, at which those walkers are negligible. Or use" if rtol < 1 else "Use"
    return TooLong(
        f"solve cannot get past t = {curve.time:.6g}, where a target or a field changes too "
        f"abruptly for any time step, while a fraction {curve.left:.1g} of the walkers has not "
        "arrived. This happens when targets meet at infinite speed, as in abs(x) >= (1 - "
        f"t)**0.25. {use} estimate or simulate, with a formula that keeps a value after that "
        "time, such as max(1 - t, 0)**0.25"
    )


@lru_cache(maxsize=16)
def stage_fractions(steps: int) -> Array:
    """Returns the times in a block, by step and stage, as fractions of its length."""
    return frozen((np.arange(steps)[:, None] + _STAGE_TIMES) / steps)


@lru_cache(maxsize=16)
def stage_weights(steps: int) -> Array:
    """Returns the weights of those times in an integral over a block of unit length."""
    return frozen(np.tile(_WEIGHTS / steps, (steps, 1)))


class Block(NamedTuple):
    """A run of equal steps, from `time` on."""

    time: float
    length: float
    steps: int

    @property
    def times(self) -> Array:
        """The time of each stage of each step."""
        return self.time + self.length * stage_fractions(self.steps).ravel()

    @property
    def implicit_step(self) -> float:
        """The time over which each stage is implicit."""
        return _IMPLICIT * self.length / self.steps


class Stages(NamedTuple):
    """Holds the linear algebra of every stage of a step block."""

    implicit: ChainStages | Solver  # a solver serves all the stages
    # Takes a slice of the stages and their masses, one a row; gives the flux into each target.
    outflows: Callable[[slice, Array], Array]


class MasterEquation(ABC):
    """Supplies the rates of a discretised Fokker-Planck equation to `integrate`.

    At time zero, `masses` has the probability on each site, and `at_once` that in each target.
    """

    masses: Array
    at_once: Array
    first_block: float  # next to no walker arrives within it
    first_outflow: Array | float = 0.0
    faint = _FAINT  # a fraction of the walkers, whose arrival in a block may be sudden
    share_of_work = 1.0  # of the most that any integration may take
    latest: float = 1e270  # walkers that are still out then are taken never to arrive

    @abstractmethod
    def stages(self, block: Block) -> Stages:
        """Returns the linear algebra of the stages of a block."""

    @abstractmethod
    def is_over(self, curve: Curve, masses: Array) -> bool:
        """Decides whether what is left may be taken to decay at the last rate."""

    def span(self, time: float, wanted: float) -> tuple[float, bool]:
        """Returns the length of the block from `time`, and whether the rates jump at its end."""
        return wanted, False

    def cause_of_stall(self, time: float) -> NoAnswerError | None:
        """Returns the error to raise if no step gets past `time`, where the cause is known."""
        return None

    def new_curve(self) -> Curve:
        """Returns the record of the arrivals at time zero."""
        return Curve(self.at_once, float(self.masses.sum()), self.first_outflow)


def _steps(solvers: Iterator[Solver], masses: Array, reached: Array) -> None:
    """Takes steps in NumPy, and fills `reached` with the masses by step and stage."""
    changes = np.empty(reached.shape[1:])
    for stages in reached:
        masses = masses + _TRACE
        for number, row in enumerate(_TABLEAU):
            known = masses + row[:number].dot(changes[:number]) if number else masses
            stages[number] = next(solvers)(known)
            np.subtract(stages[number], known, changes[number])
        masses = stages[-1]


def _stepper(implicit: ChainStages | Solver) -> Callable[[int, Array, Array], None]:
    """Returns a function like `_steps`, whose first argument is the number of the first stage."""
    if not isinstance(implicit, ChainStages):
        return lambda _, masses, reached: _steps(itertools.repeat(implicit), masses, reached)
    (chain, times, step), is_steady = implicit, len(implicit.times) == 1
    if library := compiled.library():
        given = *chain.arguments, ctypes.c_double(step), is_steady, SCHEME
        return lambda first, masses, reached: library.fpt_sdirk_steps(
            *given,
            times[0 if is_steady else first],
            len(reached),
            pointer(masses),
            output(reached),
        )
    if is_steady:
        return _stepper(chain.factored(times[0], step))
    solvers = chain.solvers(times, step)
    return lambda _, masses, reached: _steps(solvers, masses, reached)


def _step_block(
    equation: MasterEquation, masses: Array, block: Block
) -> tuple[Array, Array, Array]:
    """Takes the steps of a block.

    Returns:
        The last masses; the outflows, by step and stage; and the survival after each step.
    """
    count, sites, size = block.steps, len(masses), STAGES
    implicit, outflows_of = equation.stages(block)
    take_steps, batch = _stepper(implicit), _BATCH // sites + 1
    batches = []
    for first in range(0, count, batch):
        check_time()
        reached = np.empty((min(batch, count - first), size, sites))
        stages = slice(first * size, (first + len(reached)) * size)
        take_steps(stages.start, masses, reached)
        outflows = outflows_of(stages, reached.reshape(-1, sites))
        survivals, masses = np.add.reduce(reached[:, -1], axis=1), reached[-1, -1]
        batches.append((outflows, survivals))
    if len(batches) > 1:
        outflows, survivals = map(np.concatenate, zip(*batches, strict=True))
    return masses, outflows.reshape(count, size, -1), survivals


def integrate(
    equation: MasterEquation,
    count: int,
    until: float = math.inf,
    rejected: set[tuple[float, float]] | None = None,
) -> Curve:
    """Follows the walkers until they are gone or `until`, with `count` steps in a block.

    A block is halved and taken again if the survival falls or the outflow grows too fast in it.
    `rejected` gathers the time and the length of each such block, so that a finer level that is
    given the same set does not try it again. steady_run.h has these rules too.
    """
    masses, wanted, work = equation.masses, equation.first_block, 0.0
    curve, rejected = equation.new_curve(), set() if rejected is None else rejected
    while curve.time < until * (1 - 1e-12):
        check_time()
        length, is_break = equation.span(curve.time, min(wanted, until - curve.time))
        work += count * (len(masses) + 300)
        if work > _MOST_WORK * equation.share_of_work:
            raise TooLong
        if not length > _SHORTEST * curve.time:
            raise equation.cause_of_stall(curve.time) or _too_abrupt(curve)
        if curve.time > equation.latest:
            cause = (
                f"a fraction {curve.left:.1g} of the walkers has not arrived by t = "
                f"{equation.latest:.0g}"
            )
            cause += "; to get the distribution without the mean, set max_time"
            raise InfiniteMeanError(cause, MeanIs.INFINITE_OR_OVERFLOWING)
        if (curve.time, length) in rejected:
            wanted = length / 2
            continue
        block = Block(curve.time, length, count)
        after, outflows, survivals = _step_block(equation, masses, block)
        before, first, last = float(curve.left), curve.flux, sum(outflows[-1, -1].tolist())
        is_sudden = last > _SURGE * first > 0 and last * length > equation.faint * before
        is_steep = not np.minimum.reduce(survivals) > before * math.exp(-_STEEPEST)
        if is_steep or (is_sudden and length > _BRIEF * curve.time):
            rejected.add((curve.time, length))
            wanted = length / 2
            continue
        is_first, masses = curve.time == 0, after
        times, weights = block.times.reshape(count, -1), length * stage_weights(count)
        curve.add(times, outflows, weights, survivals, is_break)
        if equation.is_over(curve, masses):
            break
        if is_break:
            wanted = max(min(wanted, equation.first_block) * _AFTER_A_BREAK, 1e-9 * curve.time)
        elif not is_first and length > wanted / 4 and curve.left > before * math.exp(-_GENTLE):
            wanted *= 8 if abs(last - first) < _CALM * first else 2
    return curve
