"""The first step for a problem that no landscape describes, from the paths of a few walkers."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._ensemble.result import Result
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._estimate.requirements.from_landscape import Hazards, without_a_grid
from gpu_fpt._estimate.requirements.sharp_changes import step_for_space, step_for_time
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.stiffness import fastest_rates, sizes_of
from gpu_fpt._model.problem import Problem
from gpu_fpt._system.system import System

# Runs walkers with this step up to this time, and keeps their paths.
Tracer: TypeAlias = Callable[[Problem, float, float | None], Result]
WALKERS, LONGEST = 64, 2e4  # the second is in steps
_STABLE = 0.3  # dt times the fastest rate
_FEWEST_STEPS, _ENOUGH_STEPS = 8, 16  # a walker
_SAMPLES, _MOST_TRIES = 2048, 40
_HEAT = 3.0  # times the noise, for walkers that look for traps


class Scouted(NamedTuple):
    dt: float
    steps: float  # a walker, about
    hazards: Hazards
    visited: Array  # points in columns


def _samples(result: Result, random: np.random.Generator) -> Array:
    """Even in time. The last row is the time."""
    places = np.vstack([np.c_[path.points, path.times][:-1] for path in result.paths])
    weights = np.concatenate([np.diff(path.times) for path in result.paths]) + 1e-300
    return np.asarray(places[random.choice(len(places), _SAMPLES, p=weights / weights.sum())].T)


def _stable_step(system: System, places: Array, random: np.random.Generator) -> float:
    x, few = places[:-1], slice(max(40_000 // system.dimension, 16))
    here, scales = system.at(x[:, few], places[-1, few]), sizes_of(x, survey(system).length)
    rate = float(np.quantile(fastest_rates(system, here, scales, random), 0.99))
    turning = math.pi * np.abs(system.clocks(np.ones(1))[1:]).max(initial=0)
    steps = [_STABLE / (max(rate, turning) + 1e-300)]
    with np.errstate(all="ignore"):
        speeds, diffusion = np.abs(system.drift(here)), system.diffusivity(here)
        for centre, radius in system.landmarks[1]:
            if radius > survey(system).length / 1e3 and (axes := ~np.isnan(centre)).any():
                steps.append(radius / 2 / np.median(speeds[axes].max(axis=0)))
                steps.append(radius**2 / 2 / diffusion[axes].max())
        for axis in np.flatnonzero([period is not None for period in system.periods]):
            steps.append((system.longest_step / 7) ** 2 / 2 / diffusion[axis].max())
    return float(np.nanmin(steps))


def _first_guess(system: System, random: np.random.Generator) -> float:
    starts = system.starts[:: len(system.starts) // 64 + 1].T
    gap = min(
        float(np.median(system.region_distances(starts)[:-1].min(axis=0))), survey(system).length
    )
    with np.errstate(divide="ignore"):
        times = [
            gap / np.abs(system.drift(starts)).max(),
            gap**2 / system.diffusivity(starts).max(),
        ]
    stable = _stable_step(system, np.vstack([starts, 0 * starts[0]]), random)
    guess = min(stable, float(min(times)) / _ENOUGH_STEPS)
    return guess if guess < 1e290 else 1.0


def _settled(
    problem: Problem, trace: Tracer, random: np.random.Generator
) -> tuple[float, Result, Array]:
    """A step that is stable, and of which a walker takes some but not needlessly many."""
    system, may_grow = problem._system, True
    dt, limit = _first_guess(system, random), LONGEST
    for _ in range(_MOST_TRIES):
        dt = float(f"{dt:.2g}")
        result = trace(problem, dt, limit * dt if limit < math.inf else None)
        if result.diverged:
            dt, may_grow = dt / 5, False
            continue
        places = _samples(result, random)
        stable = _stable_step(system, places, random)
        lasting = np.mean([path.times[-1] for path in result.paths])
        wanted = min(stable, lasting / _ENOUGH_STEPS)
        if stable < dt / 2 or lasting < _FEWEST_STEPS * dt:
            dt, may_grow = max(wanted, dt / 1000), False
        elif may_grow and wanted > 3 * dt:
            dt = min(wanted, 1000 * dt)
        elif result.unfinished and system.equations.is_timed:  # late times may hold anything
            limit = math.inf
        else:
            return dt, result, places
    raise NoAnswerError(
        f"walkers {'diverge' if result.diverged else 'never arrive'} even with a step of {dt:.2g}: "
        "the mean is infinite because they run away, or the drift or the noise is not finite "
        "somewhere that they go"
    )


def scout(problem: Problem, rtol: float, trace: Tracer) -> Scouted:
    system, random = problem._system, np.random.default_rng(0)
    dt, result, places = _settled(problem, trace, random)
    steps = result.steps * WALKERS / (WALKERS - result.unfinished + 1e-9)
    scales = sizes_of(places[:-1], survey(system).length)
    hazards = without_a_grid(system, rtol, dt)
    needs = [hazards.dt, step_for_space(system, places, scales, dt, result.steps * dt, rtol)]
    if system.equations.is_timed:
        needs.append(step_for_time(system, result.paths, scales, dt, rtol))
    need = min(needs, key=lambda need: need.amount)
    return Scouted(dt, steps, dataclasses.replace(hazards, dt=need), places[:-1])


def far_starts(problem: Problem, trace: Tracer, dt: float, mean: float) -> Array:
    """Where walkers with more noise come to rest, or go farthest. Traps may lie there."""

    def heated(noise: object) -> object:
        if isinstance(noise, tuple):
            return tuple(map(heated, noise))
        return noise if callable(noise) else f"{_HEAT}*({noise})"

    hot = trace(
        problem.replace(noise=heated(problem.noise)), dt / _HEAT, min(12 * mean, LONGEST * dt)
    )
    points = np.vstack([path.points[:-1] for path in hot.paths])
    points = points[(problem._system.region_levels(points.T) > 0).all(axis=0)]
    return np.asarray(points[np.linspace(0, len(points) - 1, WALKERS).astype(int)])
