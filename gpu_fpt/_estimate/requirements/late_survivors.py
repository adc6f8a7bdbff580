"""Finds how long a walker would need if it survived until the fields have changed.

A sample of N says nothing of the one walker in 10 N that outlasts a stimulus and is then left in a
well. So walkers are restarted at ever later times, from the places that pilot walkers visited.
Their times give two things for each restart: the mean time that remains, and a bound on the chance
of surviving until the next. The product of the two is what a sample could miss.
"""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.estimate import ORDINARY_STAY
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._estimate.reference import rough_mean
from gpu_fpt._estimate.requirements.from_landscape import heavy_wells
from gpu_fpt._estimate.requirements.from_paths import Pilot, pilot_run
from gpu_fpt._estimate.requirements.records import Requirement, walkers_to_meet
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._landscape.minima import on_a_target
from gpu_fpt._methods.base import UNFINISHED
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.problem import Problem
from gpu_fpt._system.system import System

_WALKERS = 32  # at each restart
# Restart times, over the longest pilot path. By the last, an exponential tail is below exp(-600).
_RESTARTS = np.geomspace(0.1, 400, 18)
_WELL_SEARCHES = (5, 10, 17)  # the restarts at which the landscape is searched for wells
_STEP_BUDGET_FRACTION = 1e-5  # that one restarted walker may take
_FORMULAS = ["potential", "force", "diffusion", "drift", "noise", "absorbing", "reflecting"]
_FORMULAS += ["reactivity", "killing", "resetting"]


class _Restart(NamedTuple):
    """What became of the walkers that began at one time.

    Attributes:
        duration: The longest that one took, or inf if some did not finish.
        mean: The mean time that remains from the slowest quarter of them, if all finished.
        points: Where the slowest began, or where the unfinished ones were left; one a row.
        seen_at: The time at which they were there.
    """

    time: float
    duration: float
    mean: float
    points: Array
    seen_at: float


def _delayed(problem: Problem, starts: Array, delays: Array) -> Problem:
    """Returns the problem in which walker i begins at `starts[i]`, at the time `delays[i]`."""
    name = "_".join(["delay", *problem.parameters, *problem.coordinates])  # none of the user's

    def later(given: Any) -> Any:
        if isinstance(given, Mapping):
            return {key: later(value) for key, value in given.items()}
        if isinstance(given, tuple):
            return tuple(map(later, given))
        return re.sub(r"\bt\b", f"(t + {name})", given) if isinstance(given, str) else given

    formulas = {argument: later(getattr(problem, argument)) for argument in _FORMULAS}
    formulas = {argument: own for argument, own in formulas.items() if own is not None}
    return problem.replace(**formulas, start=starts, parameters={name: delays})


def _carried(system: System, x: Array, then: Array, time: float) -> Array:
    """Moves points from the times `then` to `time`, along with the nearest moving boundary."""
    moving = np.flatnonzero([is_timed(own.shape.level) for own in system.geometry.surfaces])
    if not moving.size:
        return x
    columns, before = np.arange(x.shape[1]), system.surface_distances(system.at(x, then))
    nearest = moving[np.nan_to_num(np.abs(before[moving]), nan=np.inf).argmin(axis=0)]
    later = system.at(x, np.full(len(columns), time))
    shift = (before - system.surface_distances(later))[nearest, columns]
    slopes = system.surface_slopes(later)[nearest, :, columns].T
    move = shift * slopes / np.linalg.norm(slopes, axis=0)
    return np.asarray(x + np.where(np.isfinite(move), move, 0))


def _fields(system: System, x: Array, time: float) -> Array:
    """Returns the drift, D, the rates and the regions' levels at these points, one a row."""
    here = system.at(x, np.full(x.shape[1], time))
    kinds = [system.drift, system.diffusivity, system.region_levels]
    return np.vstack([own(here) for own in kinds + [system.rates] * bool(system.equations.rates)])


def _is_open(system: System, x: Array, time: float) -> Array:
    """Tells at which points a walker can be at this time."""
    here = system.at(x, np.full(x.shape[1], time))
    is_valid = np.isfinite(_fields(system, x, time)).all(axis=0)
    return np.asarray(is_valid & (system.region_levels(here) > 0).all(axis=0))


def _states(system: System, places: Array, time: float, rtol: float | None) -> Array:
    """Returns points from which to restart at this time, one a row, or none if no walker is left.

    With an `rtol`, the wells of that time's landscape are among them.
    """
    if system.equations.resets:  # a walker is reset to wherever it began
        x = system.starts[:_WALKERS].T
    else:
        starts = system.starts[:: len(system.starts) // 4 + 1].T
        x, then = np.hstack([starts, places[:-1]]), np.r_[0 * starts[0], places[-1]]
        # A gate that shuts is no reason to move, so points that stayed behind are used as well.
        moved = _carried(system, x, then, time)
        x = moved if _is_open(system, moved, time).any() else x
        if rtol and (frozen := system.snapshot(time)).has_landscape:
            wells = [well for well in heavy_wells(frozen, rtol) if not on_a_target(frozen, well)]
            x = np.column_stack([*(well.bottom for well in wells), x])
    x = x[:, _is_open(system, x, time)].T
    return np.resize(x, (_WALKERS, system.dimension)) if len(x) else x


def _restarts(runner: Runner, pilot: Pilot, rtol: float) -> Iterator[_Restart]:
    """Runs walkers from each restart time, all in one ensemble."""
    system, places = runner.system, pilot.places[:, : 4 * _WALKERS]
    longest = max(path.times[-1] for path in pilot.result.paths)
    states = {
        float(time): _states(system, places, time, rtol if number in _WELL_SEARCHES else None)
        for number, time in enumerate(longest * _RESTARTS)
    }
    if not (states := {time: own for time, own in states.items() if len(own)}):
        return
    delays = np.repeat(list(states), _WALKERS)
    limit = max(5 * longest, _STEP_BUDGET_FRACTION * runner.step_budget() * pilot.dt)
    delayed = _delayed(runner.problem, np.vstack(list(states.values())), delays)
    arrays = runner.probe(delayed, Langevin(pilot.dt), limit)
    parts = (np.split(arrays[name], len(states)) for name in ("times", "outcomes", "exits"))
    for (time, starts), times, outcomes, exits in zip(states.items(), *parts, strict=True):
        if (is_out := outcomes == UNFINISHED).any():
            yield _Restart(time, math.inf, math.inf, exits[is_out], time + limit)
        elif (outcomes < 0).any():  # the step is no longer stable
            yield _Restart(time, math.inf, math.inf, starts, time)
        else:
            slowest = np.argsort(-times)[: _WALKERS // 4]
            yield _Restart(time, times.max(), times[slowest].mean(), starts[slowest], time)


def _frozen_mean(runner: Runner, restart: _Restart) -> float:
    """Returns about the mean time from a restart's points, if the fields stayed as they are then.

    It is inf if neither `solve` nor pilot walkers can tell.
    """
    try:
        frozen = runner.problem.replace(start=restart.points[:4], parameters={"t": restart.seen_at})
        if (mean := rough_mean(frozen._system)) is not None:
            return mean
        pilot = pilot_run(frozen, runner.trace)
    except (InputError, NoAnswerError):
        return math.inf
    return math.inf if pilot.result.unfinished else pilot.mean


def _is_unchanged(system: System, earlier: _Restart, later: _Restart) -> bool:
    """Tells whether the fields are the same at two restarts, wherever walkers were left."""
    points = np.vstack([earlier.points, later.points]).T
    before, after = (_fields(system, points, own.seen_at) for own in (earlier, later))
    return bool((np.abs(after - before) <= 1e-6 * np.abs(before).max(axis=1, keepdims=True)).all())


def _log_survival(restart: _Restart, following: _Restart, time: float) -> float:
    """Returns the log of a bound on the chance of surviving from a restart to a later time.

    Each `duration` leaves no more than about two of a restart's walkers. That can be counted again
    and again only up to the `following` restart, and only if that one is as quick.
    """
    if restart.time + restart.duration > time:
        return 0.0
    slower = max(restart.duration, following.duration)
    spans = max(math.floor((following.time - restart.time) / slower), 1)
    return spans * math.log(2 / _WALKERS)


def walkers_for_late_survivors(runner: Runner, pilot: Pilot, rtol: float) -> Requirement:
    """Returns the walkers without which survivors could hold a part of the mean unseen."""
    mean, need = pilot.mean, Requirement(0)
    restarts: list[_Restart] = []
    frozen: _Restart | None = None  # the last whose mean is that of frozen fields
    log_chances: list[float] = []  # bounds on the chance of being out at each restart
    for restart in _restarts(runner, pilot, rtol):
        earlier = zip(log_chances, pairwise([*restarts, restart]), strict=True)
        log_chance = min((p + _log_survival(*two, restart.time) for p, two in earlier), default=0.0)
        if log_chance < -IMPASSABLE:
            break
        if restart.mean == math.inf:  # they are not followed further, so the fields are frozen
            is_known = frozen and _is_unchanged(runner.system, frozen, restart)
            stay = frozen.mean if frozen and is_known else _frozen_mean(runner, restart)
            restart = frozen = restart._replace(mean=stay, duration=math.log(_WALKERS) * stay)
        restarts.append(restart)
        log_chances.append(log_chance)
        if restart.mean > ORDINARY_STAY * mean:
            walkers = walkers_to_meet(math.exp(log_chance), restart.mean / mean, rtol)
            if walkers > need.amount:
                need = Requirement(walkers, _describe(runner.system, restart), restart.points[0])
        if need.amount == math.inf:
            break
    return need


def _describe(system: System, restart: _Restart) -> str:
    """Says where and when survivors would be, and how long they would then take."""
    stay = f"about {restart.mean:.1g}" if restart.mean < math.inf else "too long to measure"
    return (
        f"the few walkers that may outlast t = {restart.time:.2g} and be left near "
        f"{system.describe(restart.points[0])}, from where the mean time is {stay}"
    )
