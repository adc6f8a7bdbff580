"""Solves the backward equation in one dimension, where its solution is a double integral."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.solve import QUADRATURE_SAFETY, ROUNDING
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, End, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import FINE, ROUGH, Divergent, Panels, QuadratureRule
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._solve.answer import COMMON_FEATURES, INFINITE_VARIANCE, Answer, check_no_overflow
from gpu_fpt._solve.discretisation.grid import Field
from gpu_fpt._solve.error_budget import MEAN, MOMENTS, STD, ErrorBudget
from gpu_fpt._solve.forward.distribution.quadrature_details import QuadratureDetails
from gpu_fpt._solve.sensitivity import chain_1d, has_errors, table_spread
from gpu_fpt._system.system import System

_FEATURES = [Feature.JUMP, Feature.NOISE_JUMP, Feature.PERIODIC]
QUADRATURE = declare("solve", [*COMMON_FEATURES, *_FEATURES])


def _with_nearer_ends(interval: DomainInterval) -> DomainInterval:
    """Returns the interval with the analytic continuation past each end taking over sooner.

    Comparing the results on the two intervals checks the continuation.
    """

    def moved(end: End) -> End:
        if end.pole is None:
            return end
        offset = end.position - end.pole
        is_outward = abs(offset) > np.abs(interval.starts - end.pole).max()
        return end._replace(position=end.pole + offset * (1e-3 if is_outward else 8))

    low, high = moved(interval.low), moved(interval.high)
    inside = low.position <= interval.starts.min() and interval.starts.max() <= high.position
    return dataclasses.replace(interval, low=low, high=high) if inside else interval


def _means_from(system: System, points: Array) -> Array:
    """Returns the mean passage time from each of `points`, which are columns."""
    moved, means = dataclasses.replace(system, starts=points.T), np.empty(points.shape[1])
    for interval in domain_intervals(moved):
        panels = Panels(moved, interval, interval.starts)
        means[interval.rows] = np.exp(panels.at(panels.exits().log_time, interval.starts))
    return means


def _integrate(system: System, rule: QuadratureRule) -> tuple[Array, list[tuple[Array, Array]]]:
    """Returns `Answer.values`, and for each interval its panel edges with the mean from each."""
    logs = np.empty((2, len(system.starts)))
    splitting, fields = np.zeros(len(system.target_names)), []
    for interval in domain_intervals(system):
        check_time()
        interval = interval if rule is FINE else _with_nearer_ends(interval)
        panels = Panels(system, interval, interval.starts, rule)
        exits = panels.exits()
        logs[0, interval.rows] = panels.at(exits.log_time, interval.starts)
        try:  # the variance accumulates at the rate 2 D T'², and so needs no subtraction
            variance = panels.log_integral(np.log(2) + panels.log_diffusion + 2 * exits.log_slope)
            logs[1, interval.rows] = panels.at(variance, interval.starts) / 2
        except Divergent:
            logs[1, interval.rows] = np.inf
        for end, probability in ((interval.low, exits.down), (interval.high, exits.up)):
            splitting[max(end.target, 0)] += panels.at(probability, interval.starts).sum()
        fields.append((panels.edges, np.exp(panels.at(exits.log_time, panels.edges))))
    unit = np.exp(logs[0].max())
    means, stds = np.exp(logs - logs[0].max())
    std = np.sqrt((stds**2).mean() + means.var())
    return np.concatenate([[unit * means.mean(), unit * std], splitting / len(means)]), fields


def _discretisation_error(system: System, values: Array) -> Array:
    """Returns the error of the fine quadrature's `values`, from their distance to a rough one's.

    The rough one has wider panels, and its ends are nearer. So this also covers the error of the
    analytic continuation past an end, and no separate truncation error is needed.
    """
    return np.asarray(QUADRATURE_SAFETY * np.abs(values - _integrate(system, ROUGH)[0]))


def solve_by_quadrature(system: System) -> Answer:
    """Solves a one-dimensional problem without reactions or time dependence, by quadrature."""
    with np.errstate(over="ignore", invalid="ignore"):
        values, fields = _integrate(system, FINE)
        check_no_overflow(values[MEAN])
        budget = ErrorBudget(_discretisation_error(system, values), rounding=ROUNDING * values)

    def field() -> Field:
        nodes, means = map(np.concatenate, zip(*fields, strict=True))
        axis, first = np.unique(nodes, return_index=True)
        return Field((axis,), means[first], lambda points: _means_from(system, points))

    return Answer(
        values,
        budget,
        how="quadrature",
        field=field,
        details=QuadratureDetails(system, *values[MOMENTS]),
        no_spread=None if np.isfinite(values[STD]) else INFINITE_VARIANCE,
        table_spread=table_spread(chain_1d(system)) if has_errors(system) else None,
    )
