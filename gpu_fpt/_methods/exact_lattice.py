"""The 1-D lattice with exact rates. The kernel is kernels/methods/exact_lattice.h.

The mean obeys T(s) = τ(s) + Σ φ(s → s') T(s'), so it is exact if each site has its true mean exit
time τ and splitting probabilities φ. Both come from quadrature between the site's neighbours.
A region that is seldom entered and seldom left gets no sites, so the last site's τ includes it.
"""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import DomainInterval, domain_intervals
from gpu_fpt._landscape.one_d.quadrature import Panels
from gpu_fpt._landscape.one_d.visited_range import visited_range
from gpu_fpt._methods.base import BASIC_FEATURES, Ended, Plan, Stepper, WalkerState, conclude
from gpu_fpt._model.capabilities import Feature, declare, or_use
from gpu_fpt._system.system import System

EXACT_LATTICE = declare(
    'Lattice(rates="exact")', [*BASIC_FEATURES, Feature.JUMP, Feature.NOISE_JUMP]
)
LIFETIME, RARE_CHANCE, RARE_ROW, COMMON_ROW, TARGET, POSITION = range(6)
_MOST_SITES = 300_000


def _rows(
    system: System, interval: DomainInterval, spacing: float, first: int
) -> tuple[Array, Array, int]:
    """Returns the table's rows from `first` on, the row of each start, and the quadrature's cost.

    The rows are the low end, the sites, the high end, then the starts that are on no site.
    """
    low, high, origin = interval.low.position, interval.high.position, interval.starts[0]
    lowest, highest = low, high
    visited = visited_range(system, interval)
    if visited.hides_weight or (high - low) / spacing > _MOST_SITES:
        lowest = max(low, visited.low - spacing / 1e3)
        highest = min(high, visited.high + spacing / 1e3)
    if (highest - lowest) / spacing > _MOST_SITES:
        raise InputError(
            f'rates="exact" tabulates at most {_MOST_SITES:,} sites, and walkers range over '
            f"[{lowest:.4g}, {highest:.4g}]; take a larger spacing, which costs no accuracy"
        )
    margin = 1e-9 + 1e-15 * abs(origin) / spacing
    first_site = np.ceil((lowest - origin) / spacing + margin)
    last_site = np.floor((highest - origin) / spacing - margin)
    nodes = np.r_[low, origin + spacing * np.arange(first_site, last_site + 1), high]
    on_site = np.isin(interval.starts, nodes[1:-1])
    points = np.r_[nodes, interval.starts[~on_site]]
    panels = Panels(system, interval, points)

    table = np.zeros((len(points), 6))
    table[:, TARGET], table[:, POSITION] = -1, system.wrap(points[None])[0]
    table[[0, len(nodes) - 1], TARGET] = np.maximum([interval.low.target, interval.high.target], -1)
    rows, hops = np.r_[1 : len(nodes) - 1, len(nodes) : len(points)], panels.hops(nodes)
    above = np.clip(np.searchsorted(nodes, points[rows], "right"), 1, len(nodes) - 1)
    below = above - 1 - (rows < len(nodes))
    if not on_site.all():
        others = [panels.at(a, points[len(nodes) :]) for a in panels.exits(nodes)[:3]]
        hops = np.hstack([hops, others])
    time, down, up = hops
    with np.errstate(over="ignore"):
        table[rows, LIFETIME] = np.exp(time)
    table[rows, RARE_CHANCE] = np.minimum(down, up)
    table[rows, RARE_ROW] = first + np.where(down < up, below, above)
    table[rows, COMMON_ROW] = first + np.where(down < up, above, below)
    start_rows = np.searchsorted(nodes, interval.starts)
    start_rows[~on_site] = np.arange(len(nodes), len(points))
    return table, first + start_rows, panels.x.size


def exact_plan(system: System, dtype: Any, spacing: float, sampled_clock: bool) -> Plan:
    """Tabulates the rates in each interval of the domain, and returns the plan that uses them."""
    tables: list[Array] = []
    starts, evaluations = np.zeros_like(system.starts), 0
    for interval in domain_intervals(system):
        first = sum(map(len, tables))
        rows, starts[interval.rows, 0], cost = _rows(system, interval, spacing, first)
        tables.append(rows)
        evaluations += cost
    table = np.concatenate(tables)
    time_unit = float(table[starts[:, 0].astype(int), LIFETIME].max())
    if not np.isfinite(table).all() or len(table) >= 2**24:
        raise NoAnswerError(
            f'rates="exact" cannot tabulate this problem; check kT{or_use(system, "solve")}'
        )
    table[:, LIFETIME] = np.minimum(table[:, LIFETIME] / time_unit, 1e30)
    # A hop that is rarer than the random numbers can express would bias the mean unseen.
    inner = table[(table[:, RARE_CHANCE] > 0) & (table[:, RARE_CHANCE] < 1e-6)]
    rare_rows = table[inner[:, RARE_ROW].astype(int)]
    if (inner[:, RARE_CHANCE] * rare_rows[:, LIFETIME] > 1e-3).any():
        raise InputError(
            "spacing is so coarse that a hop rarer than one in a million carries part of the mean; "
            f"take a smaller one{or_use(system, 'solve')}"
        )
    return Plan(
        system=system,
        dtype=dtype,
        header="methods/exact_lattice.h",
        flags={"SAMPLED_CLOCK": sampled_clock},
        routines={},
        settings={},
        values={},
        table=table.ravel(),
        starts=starts,
        stepper=_ExactLatticeStepper,
        time_unit=time_unit,
        resolution=spacing,
        evaluations_per_step=0,
        setup_evaluations=evaluations,
    )


class _ExactLatticeStepper(Stepper):
    def __init__(self, plan: Plan) -> None:
        self.columns = np.ascontiguousarray(plan.table.reshape(-1, 6).T, plan.dtype)
        self.sampled_clock = plan.flags["SAMPLED_CLOCK"]

    def locate(self, state: WalkerState) -> Array:
        """Returns the position of each walker's row of the table."""
        return np.asarray(self.columns[POSITION:].take(state.x[0].astype(np.intp), axis=1))

    def step(self, state: WalkerState, phase: int) -> Ended | None:
        """Makes one hop. A walker's x is its row of the table."""
        rows = state.x[0].astype(np.intp)
        lifetime, chance, rare, common = self.columns[:TARGET].take(rows, axis=1)
        state.x = np.where(state.streams.uniform() < chance, rare, common)[None]
        state.clock += state.streams.exponential() * lifetime if self.sampled_clock else lifetime
        target, position = self.columns[TARGET:].take(state.x[0].astype(np.intp), axis=1)
        return conclude(target, np.zeros(len(target), bool), position[None])
