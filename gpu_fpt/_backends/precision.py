"""Chooses between single and double precision."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._errors import NoAnswerError
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods.base import Method, Plan
from gpu_fpt._system.system import System

DTYPES: dict[str, Any] = {"single": np.float32, "double": np.float64}
# Rounding as a fraction of a step or of a formula's size: what "auto" accepts, and the most.
_SAFE, _TOLERABLE = 1e-3, 2e-2
_EARLY = 1e4  # steps, over which formulas of the time are tried before a run
_ORDINARY = 16  # a length that is closer to 1 gains nothing from another unit


def _position_rounding(plan: Plan, system: System) -> float:
    """Returns the rounding of a position, as a fraction of the shortest length to resolve."""
    starts = system.starts[:: len(system.starts) // 256 + 1].T
    gap = float(np.median(system.region_distances(starts)[:-1].min(axis=0)))
    is_felt = gap > 0 and not system.equations.reactivity
    resolution = min(plan.resolution, gap) if is_felt else plan.resolution
    return float(np.finfo(plan.dtype).eps) * survey(system).extent / resolution


def _formula_rounding(plan: Plan, system: System, steps: float = _EARLY) -> float:
    """Returns the relative error of the plan's sensitive formulas in single precision."""
    if not (1e-13 < plan.resolution < 1e13 and survey(system).extent < 1e13):
        return np.inf
    if not plan.sensitive:
        return 0.0
    visited, values = survey(system).visited, {**plan.values, **system.values}
    points = system.wrap(visited[:, :: visited.shape[1] // 100 + 1]).astype(np.float32)
    exact, rough_rows, fine_rows = points.astype(np.float64), [], []
    if plan.clocks:
        counts = np.floor(steps * np.random.default_rng(0).random(points.shape[1]))
        points, exact = (
            tagged(x, None, plan.clocks(plan, values, counts, x.dtype)) for x in (points, exact)
        )
    for name in plan.sensitive:
        routine = plan.routines[name]
        groups = len(routine.input_sizes)
        rough_rows.append(system.bind(routine, np.float32, values).with_margin(*[points] * groups))
        fine_rows.append(system.bind(routine, np.float64, values)(*[exact] * groups))
    rough, fine = np.concatenate(rough_rows), np.concatenate(fine_rows)
    sizes = np.where(np.isfinite(fine), np.abs(fine), 0).max(axis=1, keepdims=True)
    errors = np.where(np.isfinite(fine) & (sizes > 0), np.abs(rough - fine) / sizes, 0)
    # Not the very largest: a point on a kink may round to either side.
    worst = float(np.sort(errors, axis=1)[:, int(0.9 * points.shape[1])].max())
    return np.inf if np.isnan(worst) else worst


def _worst(rounding: Callable[[Plan, System], float], plan: Plan) -> float:
    with np.errstate(all="ignore"):
        return max(rounding(plan, variant) for variant in plan.system.variants)


def _in_single(system: System, method: Method, limit: float) -> Plan | str:
    """Returns a plan in single precision, or the reason why its rounding would exceed `limit`."""
    plan = method._plan(system, np.float32)
    if system.functions and plan.routines:
        return "a function that is not traced needs finite differences"
    if _worst(_position_rounding, plan) > limit:
        return "its steps are too small beside its coordinates"
    if _worst(_formula_rounding, plan) <= limit:
        return plan
    length = 2.0 ** round(math.log2(survey(system).length))
    if not 1 / _ORDINARY < length < _ORDINARY and not system.profiles:
        plan = method._plan(system.rescaled(length), np.float32)
        if _worst(_formula_rounding, plan) <= limit:
            return plan
    return "its formulas underflow, overflow or cancel"


def plan_for(system: System, method: Method, precision: str) -> Plan:
    """Returns the method's plan in the `precision` "single", "double" or "auto"."""
    if precision != "double":
        found = _in_single(system, method, _SAFE if precision == "auto" else _TOLERABLE)
        if isinstance(found, Plan):
            return found
        if precision == "single":
            raise NoAnswerError(
                f"single precision would spoil this problem: {found}; "
                'use precision="auto", or units in which lengths and energies are near 1'
            )
    plan = method._plan(system, np.float64)
    if _worst(_position_rounding, plan) > _TOLERABLE:
        raise NoAnswerError(
            "even double precision cannot resolve such steps so far from the origin; "
            "shift the coordinates, or take larger steps"
        )
    return plan


def holds_until(system: System, method: Method, time: float) -> bool:
    """Returns whether single precision still follows time-dependent formulas at `time`."""
    if time < _EARLY * (method.step or 0):
        return True
    plan = plan_for(system, method, "single")
    return _worst(partial(_formula_rounding, steps=time / plan.time_unit), plan) <= _TOLERABLE


def precision_of(plan: Plan) -> str:
    return "single" if plan.dtype == np.float32 else "double"
