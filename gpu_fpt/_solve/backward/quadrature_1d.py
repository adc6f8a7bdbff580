"""Solves the backward equation in one dimension, where its solution is a double integral."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.solve import QUADRATURE_SAFETY, ROUNDING
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, End, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import ROUGH, Divergent, Panels
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._solve.answer import COMMON_FEATURES, INFINITE_VARIANCE, Answer, check_no_overflow
from gpu_fpt._solve.discretisation.grid import Field
from gpu_fpt._solve.error_budget import MEAN, STD, ErrorBudget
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


def _rough_panels(system: System, interval: DomainInterval, fine: Panels) -> Panels:
    """Returns the panels of the rough quadrature, which are `fine` itself if they are the same."""
    nearer = _with_nearer_ends(interval)
    if fine.needed_no_halving and (nearer.low, nearer.high) == fine.ends:
        return fine
    return Panels(system, nearer, nearer.starts, ROUGH)


def _means_from(system: System, points: Array) -> Array:
    """Returns the mean passage time from each of `points`, which are columns."""
    moved, means = dataclasses.replace(system, starts=points.T), np.empty(points.shape[1])
    for interval in domain_intervals(moved):
        panels = Panels(moved, interval, interval.starts)
        means[interval.rows] = np.exp(panels.at(panels.exits().log_time, interval.starts))
    return means


def _integrate(system: System, all_panels: list[Panels]) -> tuple[Array, list[tuple[Array, Array]]]:
    """Returns `Answer.values`, and the panel edges of each interval, with their log means."""
    logs = np.empty((2, len(system.starts)))
    splitting, fields = np.zeros(len(system.target_names)), []
    for interval, panels in zip(domain_intervals(system), all_panels, strict=True):
        check_time()
        exits = panels.exits()
        logs[0, interval.rows] = panels.at(exits.log_time, interval.starts)
        try:  # the variance accumulates at the rate 2 D T'², and so needs no subtraction
            variance = panels.log_integral(np.log(2) + panels.log_diffusion + 2 * exits.log_slope)
            logs[1, interval.rows] = panels.at(variance, interval.starts) / 2
        except Divergent:
            logs[1, interval.rows] = np.inf
        for end, probability in ((interval.low, exits.down), (interval.high, exits.up)):
            splitting[max(end.target, 0)] += panels.at(probability, interval.starts).sum()
        fields.append((panels.edges, panels.at_edges(exits.log_time)))
    unit = np.exp(logs[0].max())
    means, stds = np.exp(logs - logs[0].max())
    mean = means.sum() / len(means)
    std = np.sqrt((stds**2 + (means - mean) ** 2).sum() / len(means))
    return np.concatenate([[unit * mean, unit * std], splitting / len(means)]), fields


def solve_by_quadrature(system: System) -> Answer:
    """Solves a one-dimensional problem without reactions or time dependence, by quadrature.

    The error comes from the distance to a rough quadrature, which has wider panels and nearer ends.
    So it also covers the error of the analytic continuation past an end, and no separate truncation
    error is needed.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        intervals = domain_intervals(system)
        fine = [Panels(system, interval, interval.starts) for interval in intervals]
        values, fields = _integrate(system, fine)
        check_no_overflow(values[MEAN])
        rough = [_rough_panels(system, *pair) for pair in zip(intervals, fine, strict=True)]
        rough_values = values if rough == fine else _integrate(system, rough)[0]
        errors = QUADRATURE_SAFETY * np.abs(values - rough_values)
        budget = ErrorBudget(errors, rounding=ROUNDING * values)

    def field() -> Field:
        nodes, logs = map(np.concatenate, zip(*fields, strict=True))
        axis, first = np.unique(nodes, return_index=True)
        return Field((axis,), np.exp(logs[first]), lambda points: _means_from(system, points))

    return Answer(
        values,
        budget,
        how="quadrature",
        field=field,
        details=QuadratureDetails(system, values[MEAN], values[STD], rough),
        no_spread=None if np.isfinite(values[STD]) else INFINITE_VARIANCE,
        table_spread=table_spread(chain_1d(system)) if has_errors(system) else None,
    )
