"""Finds the time step for a problem that no landscape describes, from pilot walkers' paths."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._ensemble.result import Result
from gpu_fpt._errors import InputError
from gpu_fpt._estimate.diagnostics import log
from gpu_fpt._estimate.requirements.from_landscape import resolution_without_grid
from gpu_fpt._estimate.requirements.records import Resolution
from gpu_fpt._estimate.requirements.sharp_changes import step_for_space, step_for_time
from gpu_fpt._estimate.schedule import PILOT_WALKERS
from gpu_fpt._landscape import initial_step
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.stiffness import sizes_of
from gpu_fpt._model.problem import Problem
from gpu_fpt._system.system import System

# Runs walkers with this step up to this time, and keeps their paths.
Tracer: TypeAlias = Callable[[Problem, float, float | None], Result]
_FEWEST_STEPS, _MOST_STEPS = 8, 2e4  # of a pilot walker
_SAMPLES, _MOST_TRIES = 2048, 40
_NOISE_FACTOR = 3.0  # for walkers that look for traps


class Pilot(NamedTuple):
    """A time step, a run of walkers with it, and points on their paths from `_points_on_paths`."""

    dt: float
    result: Result
    places: Array

    @property
    def mean(self) -> float:
        """The mean duration of the paths, of which some may have been cut short."""
        return float(np.mean([path.times[-1] for path in self.result.paths]))


def _points_on_paths(result: Result, random: np.random.Generator) -> Array:
    """Draws points from the paths, evenly in time. They are columns, with the time last."""
    places = np.vstack([np.c_[path.points, path.times][:-1] for path in result.paths])
    weights = np.concatenate([np.diff(path.times) for path in result.paths]) + 1e-300
    return np.asarray(places[random.choice(len(places), _SAMPLES, p=weights / weights.sum())].T)


def pilot_run(problem: Problem, trace: Tracer, to_the_end: bool = False) -> Pilot:
    """Searches for a stable step of which a walker takes enough, but not needlessly many.

    Its walkers are cut short after `_MOST_STEPS`, unless they are to be followed `to_the_end`.
    """
    system, random, may_grow = problem._system, np.random.default_rng(0), True
    dt, limit = initial_step.first_step_from_starts(system, random), _MOST_STEPS
    for _ in range(_MOST_TRIES):
        dt = initial_step.rounded(dt)
        result = trace(problem, dt, limit * dt if limit < math.inf else None)
        if result.diverged:
            dt, may_grow = dt / 5, False
            continue
        places = _points_on_paths(result, random)
        stable = initial_step.stable_step_at(system, places, random)
        duration = np.mean([path.times[-1] for path in result.paths])
        wanted = min(stable, duration / initial_step.ENOUGH_STEPS)
        if stable < dt / 2 or duration < _FEWEST_STEPS * dt:
            dt, may_grow = max(wanted, dt / 1000), False
        elif may_grow and wanted > 3 * dt:
            dt = min(wanted, 1000 * dt)
        elif result.unfinished and to_the_end:
            limit = math.inf
        else:
            return Pilot(dt, result, places)
    verb = "diverge" if result.diverged else "never arrive"
    raise initial_step.no_stable_step(result.method, verb)


def arrival_factor(pilot: Result) -> float:
    """Returns the walkers of a pilot run for each that arrived in time; inf if none did."""
    arrived = pilot.walkers - pilot.unfinished
    log.info(
        "%d of %d walkers of the pilot run arrived within its time limit", arrived, pilot.walkers
    )
    return pilot.walkers / arrived if arrived else math.inf


def resolution_from_paths(system: System, rtol: float, pilot: Pilot) -> Resolution:
    """Returns the time step that the features along the pilot's paths need."""
    dt, result, places = pilot
    scales = sizes_of(places[:-1], survey(system).length)
    found = resolution_without_grid(system, rtol, dt)
    needs = [found.step, step_for_space(system, places, scales, dt, result.steps * dt, rtol)]
    if system.equations.is_timed:
        needs.append(step_for_time(system, result.paths, scales, dt, rtol))
    step = min(needs, key=lambda need: need.amount)
    return dataclasses.replace(found, step=step)


def started_at(problem: Problem, start: Array) -> Problem:
    """Returns the problem from another start, to see how long walkers stay there.

    A reset would bring them back to it, and not to the real start. So it ends their stay instead.
    """
    if problem.resetting is None:
        return problem.replace(start=start)
    killing = {**(problem.killing or {}), "reset " + "".join(problem.targets): problem.resetting}
    return problem.replace(start=start, resetting=None, killing=killing)


def far_starts(
    problem: Problem, trace: Tracer, dt: float, mean: float, factor: float = _NOISE_FACTOR
) -> Array:
    """Returns points that walkers with `factor` times the noise come to. Traps may lie there."""

    def raised(noise: object) -> object:
        if isinstance(noise, tuple):
            return tuple(map(raised, noise))
        return noise if callable(noise) else f"{factor}*({noise})"

    noisier = problem.replace(noise=raised(problem.noise))
    shorter = factor ** (2 if any(problem._system.periods) else 1)  # a period limits a move
    try:
        paths = trace(noisier, dt / shorter, min(12 * mean, _MOST_STEPS * dt)).paths
    except InputError:  # the fields need not be valid where only noisier walkers go
        if factor == 1:
            raise
        log.info(
            "in the search for traps, walkers with %g times the noise met an invalid field, so "
            "less noise is used",
            factor,
        )
        return far_starts(problem, trace, dt, mean, max(factor - 1, 1))
    points = np.vstack([path.points[:-1] for path in paths])
    points = points[(problem._system.region_levels(points.T) > 0).all(axis=0)]
    return np.asarray(points[np.linspace(0, len(points) - 1, PILOT_WALKERS).astype(int)])
