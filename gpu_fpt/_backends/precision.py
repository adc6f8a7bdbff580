"""Chooses between single and double precision."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._formulas.evaluator import parameters_key, tiny
from gpu_fpt._formulas.rewriting.rescaling import DURATION, LENGTH, rescaled
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, constant
from gpu_fpt._formulas.tagged import tagged
from gpu_fpt._landscape.scales import start_gaps, survey
from gpu_fpt._memo import Memo, array_key
from gpu_fpt._methods.base import Method, Plan
from gpu_fpt._system.system import System

DTYPES: dict[str, Any] = {"single": np.float32, "double": np.float64}
# Rounding as a fraction of a step or of a formula's size: what "auto" accepts, and the most.
_SAFE, _TOLERABLE = 1e-3, 2e-2
_EARLY = 1e4  # steps, over which formulas of the time are tried before a run
# Formulas add this to a square to keep it from zero. In small units it may outweigh the square.
_TINY, _TINY_RATIO = constant("tiny"), tiny(np.float64) / tiny(np.float32)
_STANDS_FOR_INFINITY = 1e100  # only a division by that small number gives more
_ROUNDINGS: Memo[float] = Memo(512)


def _position_rounding(plan: Plan, system: System) -> float:
    """Returns the rounding of a position, as a fraction of the shortest length to resolve."""
    gaps = start_gaps(system, system.starts[:: len(system.starts) // 256 + 1].T)
    gap = float(np.median(gaps) if len(gaps) > 1 else gaps[0])
    is_felt = gap > 0 and not system.equations.reactivity
    resolution = min(plan.resolution, gap) if is_felt else plan.resolution
    return float(np.finfo(plan.dtype).eps) * survey(system).extent / resolution


def _inputs(plan: Plan, routine: Routine, points: Array) -> list[Array]:
    """Returns typical inputs of a routine at these points: no move so far, and a noise of 1."""
    geometry, count = plan.system.geometry, points.shape[1]
    inputs = []
    for group in routine.inputs:
        if tuple(group) in (geometry.x, geometry.anchor):
            inputs.append(points)
            continue
        value: Any = group[0].name not in ("base0", "push0")
        if group[0].name == "surface0":
            located = [f for f, surface in enumerate(geometry.surfaces) if surface.shape.is_located]
            value = np.resize(located, count)
        inputs.append(np.full((len(group), count), value, points.dtype))
    return inputs


def _relative_error(rough: Array, fine: Array) -> float:
    """Returns nearly the largest error of any row, against the largest value in that row."""
    if (rough == fine).all():
        return 0.0
    is_finite = np.isfinite(fine)
    sizes = np.abs(fine).max(axis=1, keepdims=True, where=is_finite, initial=0)
    errors = np.where(is_finite & (sizes > 0), np.abs(rough - fine) / sizes, 0)
    errors.sort(axis=1)
    # Not the very largest: a point on a kink may round to either side.
    worst = float(errors[:, int(0.9 * fine.shape[1])].max(initial=0))
    return np.inf if math.isnan(worst) else worst


def _of_position(plan: Plan) -> dict[str, Routine]:
    x = plan.system.equations.x
    routines = plan.routines.items()
    return {name: r for name, r in routines if r.outputs and r.inputs and tuple(r.inputs[0]) == x}


def _routine_rounding(
    plan: Plan, system: System, name: str, values: dict[Expr, float], points: Array, exact: Array
) -> float:
    """Returns the relative error of one routine, at points in single and in double precision."""
    routine, is_sensitive = plan.routines[name], name in plan.sensitive
    in_double = values | {_TINY: values.get(_TINY, 0) * _TINY_RATIO}
    fine = system.bind(routine, np.float64, in_double)(*_inputs(plan, routine, exact))
    if not is_sensitive:  # as with the distance to a surface whose level is flat
        fine = np.where(np.abs(fine) > _STANDS_FOR_INFINITY, np.inf, fine)
    x = points if is_sensitive else exact
    evaluate, inputs = system.bind(routine, x.dtype, values), _inputs(plan, routine, x)
    if is_sensitive and (np.isnan(evaluate(*inputs)) & np.isfinite(fine)).any():
        return np.inf
    return _relative_error(evaluate.with_margin(*inputs), fine)


def _formula_rounding(plan: Plan, system: System, steps: float = _EARLY) -> float:
    """Returns the relative error of the plan's formulas in single precision.

    The sensitive ones must keep their digits. The others need only stay within its range.
    """
    if not (1e-13 < plan.resolution < 1e13 and survey(system).extent < 1e13):
        return np.inf
    if not plan.sensitive:
        return 0.0
    visited, values = survey(system).visited, {**plan.values, **system.values}
    points = system.wrap(visited[:, :: visited.shape[1] // 100 + 1]).astype(np.float32)
    exact = points.astype(np.float64)
    if plan.clocks:
        counts = np.floor(steps * np.random.default_rng(0).random(points.shape[1]))
        points, exact = (
            tagged(x, None, plan.clocks(plan, values, counts, x.dtype)) for x in (points, exact)
        )
    errors, points_key = [0.0], array_key(points)
    for name, routine in _of_position(plan).items():
        measure = partial(_routine_rounding, plan, system, name, values, points, exact)
        if routine.reads_data or system.equations.is_timed:  # the key lacks tables and clocks
            errors.append(measure())
        else:  # most routines hold neither the parameter that is being varied nor the step
            numbers = points_key, parameters_key(routine, values)
            key = system.equations, routine, name in plan.sensitive, numbers
            errors.append(_ROUNDINGS.get(key, measure))
    return max(errors)


def _in_own_units(plan: Plan) -> Plan:
    """Returns the same plan, with its formulas worked out in the problem's length and time."""
    lengths = plan.system.geometry.x + plan.system.geometry.anchor
    routines = {name: rescaled(routine, lengths) for name, routine in _of_position(plan).items()}
    units = {LENGTH: survey(plan.system).length, DURATION: plan.time_unit * _EARLY**0.5}
    values = {symbol: 2.0 ** round(math.log2(unit)) for symbol, unit in units.items()}
    return dataclasses.replace(
        plan, routines={**plan.routines, **routines}, values={**plan.values, **values}
    )


@np.errstate(all="ignore")
def _worst(rounding: Callable[[Plan, System], float], plan: Plan) -> float:
    return max(rounding(plan, variant) for variant in plan.system.variants)


def _in_single(system: System, method: Method, limit: float) -> Plan | str:
    """Returns a plan in single precision, or the reason why its rounding would exceed `limit`."""
    plan = method._plan(system, np.float32)
    if system.functions and plan.routines:
        return "an untraced Python function is differentiated numerically, which needs more digits"
    if _worst(_position_rounding, plan) > limit:
        return "the steps of a walker are too small compared with its distance from the origin"
    if _worst(_formula_rounding, plan) <= limit:
        return plan
    if _worst(_formula_rounding, plan := _in_own_units(plan)) <= limit:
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
            "the steps of a walker are so small compared with its distance from the origin that "
            "even double precision would round them away; shift the coordinates so that the "
            "start is near zero, or use a larger step size"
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
