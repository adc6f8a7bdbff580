"""A lattice's own exact values."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import domain_intervals
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods.lattice import Hopper, Lattice
from gpu_fpt._solve.discretisation.coarse_solution import check_size
from gpu_fpt._solve.discretisation.domain import enclose
from gpu_fpt._solve.discretisation.generator import Chain, Rates
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._solve.forward.distribution.details import Details
from gpu_fpt._solve.forward.distribution.grid_details import GridDetails, NoDetails
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.system import System

_MOST_LATTICES = 256
_CUT_OFF, _ROUNDING = 1e-8, 1e-9  # relative errors


def solve_lattice(system: System, method: Lattice, memory_limit: float) -> Answer:
    plan = method._plan(system, np.float64)
    hopper, box, beyond = Hopper(plan), survey(system).box, (0.0, 0.0)
    starts, repeats = np.unique(system.starts, axis=0, return_counts=True)
    if len(starts) > _MOST_LATTICES:
        raise NoAnswerError(
            f"each start has its own lattice, and solve takes {_MOST_LATTICES} at most"
        )
    has_ends = system.dimension == 1 and not system.equations.reacts
    if has_ends and not system.periods[0]:
        ends = [
            end for interval in domain_intervals(system) for end in (interval.low, interval.high)
        ]
        box = np.array([[min(end.position for end in ends), max(end.position for end in ends)]])
        beyond = (0.0, np.inf if any(end.heavy_tail for end in ends) else 0.0)

    def rule(grid: Grid, sites: Array) -> Rates:
        x = system.wrap(grid.points(sites))
        rates, _, ends = hopper.links(x)
        found = Rates(rates / plan.time_unit, np.full(rates.shape, OPEN) if ends is None else ends)
        if system.equations.potential is not None:
            found.log_mass = -system.energy(x)
        return found

    def build(start: Array, box: Array, escape: bool) -> Chain:
        ranges = np.round((box - start[:, None]) / hopper.spacings[:, None]) + np.array([-3, 3])
        for axis, period in enumerate(system.periods):
            if period:
                ranges[axis] = 0, round(np.ptp(period) / hopper.spacings[axis]) - 1
        nodes = float(np.prod(np.ptp(ranges, axis=1) + 1))
        check_size(system, memory_limit, nodes, nodes)
        axes = [
            x + h * np.arange(r[0], r[1] + 1)
            for x, h, r in zip(start, hopper.spacings, ranges, strict=True)
        ]
        return Chain(Grid(system, axes), rule, start[:, None], escape=escape)

    rows = []
    for start in starts:
        if not has_ends:
            box, _, beyond = enclose(system, lambda box: build(start, box, True), _CUT_OFF)  # noqa: B023
        chain = build(start, box, False)
        rows.append(np.r_[chain.occupation @ chain.generator.total, chain.moments()])
    hops, *values = np.average(rows, axis=0, weights=repeats)
    if not np.isfinite(values[0]):
        raise NoAnswerError("the mean is beyond the range of floating point; check kT and its unit")
    means, spreads = np.array(rows).T[1:3] / values[0]
    values[1] = values[0] * np.sqrt(np.average(spreads**2 + (means - 1) ** 2, weights=repeats))
    field, errors = chain.field(), np.array(values) * (_ROUNDING + beyond[0])
    errors[1] += values[1] * beyond[1]

    def grids(count: int) -> Iterator[tuple[float, Chain]]:
        return itertools.repeat((0.0, build(starts[0], box, False)), count)

    details: Details = GridDetails(
        partial(grids, 6), partial(grids, 1), lambda: next(grids(1))[1], *values[:2]
    )
    if len(starts) > 1:
        details = NoDetails("each start has its own lattice; solve for one at a time")
    return Answer(
        np.array(values),
        errors,
        how=f"the equations of {method}",
        field=lambda: field,
        details=details,
        no_spread=None if np.isfinite(errors[1]) else INFINITE_VARIANCE,
        steps=float(hops),
    )
