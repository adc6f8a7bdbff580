"""`solve` in one dimension, by quadrature."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, End, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import FINE, ROUGH, Care, Divergent, Panels
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._solve.forward.distribution.line_details import LineDetails
from gpu_fpt._solve.sensitivity import has_errors, line_chain, table_spread
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer, Field
from gpu_fpt._system.system import System

QUADRATURE = declare(
    "solve",
    [
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.JUMP,
        Feature.NOISE_JUMP,
        Feature.VARYING_DIFFUSION,
        Feature.WALLS,
        Feature.PERIODIC,
        Feature.GENERAL_TARGET,
    ],
)
_ROUNDING = 1e-9  # relative: what comparing two quadratures cannot show


def _nearer(interval: DomainInterval) -> DomainInterval:
    """With the continuation past each end taking over sooner, as a check on it."""

    def moved(end: End) -> End:
        if end.pole is None:
            return end
        outward = abs(end.position - end.pole) > np.abs(interval.starts - end.pole).max()
        return end._replace(
            position=end.pole + (end.position - end.pole) * (1e-3 if outward else 8)
        )

    low, high = moved(interval.low), moved(interval.high)
    inside = low.position <= interval.starts.min() and interval.starts.max() <= high.position
    return dataclasses.replace(interval, low=low, high=high) if inside else interval


def _means_from(system: System, points: Array) -> Array:
    moved, means = dataclasses.replace(system, starts=points.T), np.empty(points.shape[1])
    for interval in domain_intervals(moved):
        panels = Panels(moved, interval, interval.starts)
        means[interval.rows] = np.exp(panels.at(panels.exits().log_time, interval.starts))
    return means


def _pass(system: System, care: Care) -> tuple[Array, list[tuple[Array, Array]]]:
    """The mean, the standard deviation and the chances; and the mean at each panel's edge."""
    logs = np.empty((2, len(system.starts)))
    splitting, fields = np.zeros(len(system.target_names)), []
    for interval in domain_intervals(system):
        interval = interval if care is FINE else _nearer(interval)
        panels = Panels(system, interval, interval.starts, care)
        exits = panels.exits()
        logs[0, interval.rows] = panels.at(exits.log_time, interval.starts)
        try:  # the variance gathers at the rate 2 D T'², and so needs no subtraction
            gathered = panels.exits(None, np.log(2) + panels.log_diffusion + 2 * exits.log_slope)
            logs[1, interval.rows] = panels.at(gathered.log_time, interval.starts) / 2
        except Divergent:
            logs[1, interval.rows] = np.inf
        for end, chance in ((interval.low, exits.down), (interval.high, exits.up)):
            splitting[max(end.target, 0)] += panels.at(chance, interval.starts).sum()
        fields.append((panels.edges, np.exp(panels.at(exits.log_time, panels.edges))))
    unit = np.exp(logs[0].max())
    means, spreads = np.exp(logs - logs[0].max())
    std = np.sqrt((spreads**2).mean() + means.var())
    return np.r_[unit * means.mean(), unit * std, splitting / len(means)], fields


def solve_line(system: System) -> Answer:
    with np.errstate(over="ignore", invalid="ignore"):
        values, fields = _pass(system, FINE)
        if not np.isfinite(values[0]):
            raise NoAnswerError(
                "the mean is beyond the range of floating point; check kT and its unit"
            )
        errors = 2 * np.abs(values - _pass(system, ROUGH)[0]) + _ROUNDING * values
    nodes, means = map(np.concatenate, zip(*fields, strict=True))
    axis, first = np.unique(nodes, return_index=True)
    return Answer(
        values,
        errors,
        how="quadrature",
        field=lambda: Field((axis,), means[first], lambda points: _means_from(system, points)),
        details=LineDetails(system, *values[:2]),
        no_spread=None if np.isfinite(values[1]) else INFINITE_VARIANCE,
        table_spread=table_spread(line_chain(system)) if has_errors(system) else None,
    )
