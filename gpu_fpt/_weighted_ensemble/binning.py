"""Finds the cells, their widths and the step, by growing cells wherever a passage would go."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import ASTRAY, LOST, STEP_COUNT, WALK_COUNT, Herd, Layout
from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.minima import home_of
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.field_checks import check_noise
from gpu_fpt._weighted_ensemble import tuning
from gpu_fpt._weighted_ensemble.bin_layout import Chart
from gpu_fpt._weighted_ensemble.bins import (
    MOST_NODES,
    Cells,
    Grid,
    Spacing,
    Walkers,
    moves_within,
    populate,
)
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import not_finite
from gpu_fpt._weighted_ensemble.coordinates.string_method import Route
from gpu_fpt._weighted_ensemble.executor import Crew
from gpu_fpt._weighted_ensemble.markov_model import Chain

_PILOT = 0  # the purpose of its random numbers
_ROUNDS, _LAST_ROUNDS = 12, 32
_WALKS = 1200  # in a round, at the least
_FEWEST_SLOTS = {1: 24, 2: 12, 3: 8, 4: 5}  # in a cell, by the number of axes
_FIRST_NODES = {1: 60, 2: 30, 3: 12, 4: 8}  # across the problem
_NEEDLESS = 1e-4  # of the greatest importance: the replicas do without such cells
_FLOOR, _LOWEST_FLOOR = 3e-3, 1e-8  # the visits in a passage that make a cell worth having
_FEWEST_STAGES = 5
_LONGEST_DESCENT = 2000  # rounds
_MOST_FAILURES = 12
_SHUT_IN = 16  # stages in which no new ground is found
_LONGEST = 1e250  # steps
_SHUT_OFF = (
    "no walker comes to a target, though walkers were pushed as far as they can go: they may "
    "wander off for good, walls or barriers of over 500 kT may shut it off, or along may not lead "
    "to it"
)
_WANDERING = (
    "weighted walkers spread over ever more cells. They may wander off for good, or never reach a "
    "target; if not, give fewer or smoother formulas in along"
)


class Unreachable(NoAnswerError):
    """The cells did not come to hold a whole passage."""


class TooManyCells(Unreachable):
    def __init__(self, *_: object) -> None:
        super().__init__(_WANDERING)


class Limits(NamedTuple):
    longest: float  # step
    stages: int
    cells: int


class Diverged(Exception):
    """A walker did."""


def check_sums(crew: Crew, herd: Herd) -> None:
    if herd.sums[..., LOST].any():
        if crew.system.equations.varying_diffusion:
            positions = herd.arrays()["positions"].reshape(-1, crew.system.dimension)
            used = positions.any(axis=1) & np.isfinite(positions).all(axis=1)
            check_noise(crew.system, positions[used].T.astype(float))
        raise Diverged
    if herd.sums[..., ASTRAY].any():
        raise not_finite(crew.system, None)


class _Pilot:
    def __init__(self, crew: Crew, routes: Sequence[Route], limits: Limits) -> None:
        self.limits, longest = limits, limits.longest
        self.crew, self.system, self.axes = crew, crew.system, crew.axes
        self.random, self.longest, self.dt = crew.random(_PILOT), longest, longest
        self.floor, self.steps, self.stage, self.failures = _FLOOR, 8.0, 0, 0
        self.start_places = self._places(self.system.starts)
        self.x, self.weights = np.zeros((0, self.system.dimension)), np.zeros(0)
        self.start_weights = np.full(len(self.system.starts), 1 / len(self.system.starts))

        # Light walkers wait along the routes, so that those need not be found by flooding.
        clear = [route for route in routes if route.blocked_by == OPEN]
        descent = np.linspace(self.system.starts[0], home_of(self.system), 128).T
        is_open = np.logical_and.accumulate((self.system.region_levels(descent) > 0).all(axis=0))
        descent = descent[:, : max(is_open.sum(), 1)]
        self.scouts = self.system.wrap(np.hstack([descent, *(r.points for r in clear)])).T
        tops = np.concatenate([0 * descent[0], *(np.maximum.accumulate(r.heights) for r in clear)])
        self.scout_weights = 1e-6 * np.exp(-np.clip(tops, 0, 600))
        self.scout_places = self._places(self.scouts)
        self._first_scales()

    def _places(self, x: Array) -> Array:
        places = self.axes.places(self.system, x.T)
        if not np.isfinite(places).all():
            raise not_finite(self.system, x[np.isfinite(places).all(axis=0).argmin()])
        return places

    def _first_scales(self) -> None:
        x = self.scouts[self.random.integers(len(self.scouts), size=512)].T
        rate = float(np.quantile(tuning.stiffness(self.system, x, self.dt / 30, self.random), 0.9))
        self._set_step(0.1 / max(rate, 1e-300))
        strides = tuning.strides(self.system, self.axes, x, self.dt, self.random)
        seen, least = survey(self.system), 0.0
        if self.system.has_landscape:
            stride = math.sqrt(2 * self.dt * seen.diffusion_range[1])
            least = seen.length / _FIRST_NODES[len(self.axes)] / stride
        widths = np.sqrt((strides**2).mean(axis=1)) * max(1.5, least)
        widths = np.maximum(
            widths, np.ptp(self.scout_places, axis=1) / _FIRST_NODES[len(self.axes)] / 2
        )
        self.spacings = [Spacing(np.zeros(1), np.array([width or 1.0])) for width in widths]

    def _set_step(self, wanted: float) -> None:
        """Few different steps are tried, since each needs a plan."""
        halvings = max(math.ceil(2 * math.log2(self.longest / wanted)), 0) / 2
        self.dt = float(f"{self.longest / 2**halvings:.3g}")

    def _lay_out(self) -> tuple[Cells, Walkers]:
        """A new grid, with a cell for each walker and for each of its neighbours."""
        places = np.hstack([self._places(self.x), self.scout_places])
        spread, reach = np.hstack([places, self.start_places]), self.axes.reach
        rows = zip(self.spacings, self.start_places[:, 0], spread, self.axes.periods, strict=True)
        grid = Grid(
            [s.nodes(at, q, period, reach + 2) for s, at, q, period in rows], self.axes.periods
        )
        keys, start_keys = grid.locate(places), grid.locate(self.start_places)
        held = np.unique(np.append(keys, start_keys))
        keys_around = np.unique(grid.around(held, moves_within(len(self.axes), 1)))
        if len(keys_around) > self.limits.cells or max(grid.shape) >= MOST_NODES:
            raise TooManyCells
        cells = Cells(grid, keys_around, start_keys, reach, len(self.system.target_names))
        heaviest = self.weights.max(initial=self.start_weights.max())
        weights = np.append(self.weights / heaviest, self.scout_weights)
        self.start_weights = np.maximum(self.start_weights / heaviest, 1e-280)
        return cells, Walkers(np.vstack([self.x, self.scouts]), weights, cells.find(keys))

    def _run(
        self, layout: Layout, walkers: Walkers, born: Array, replicas: int, rounds: int
    ) -> Herd:
        self.stage += 1
        herd = populate(
            layout, walkers, born, self.crew.keys(replicas, _PILOT, self.stage), self.random
        )
        herds = herd.split(self.crew.pool(self.dt).workers())
        pace = tuning.pace(self.steps, self.system.dimension)
        herd = Herd.join(self.crew.run(self.dt, layout, pace, herds, 0, rounds))
        try:
            check_sums(self.crew, herd)
        except Diverged:
            self.failures += 1
            if self.failures > _MOST_FAILURES:
                raise NoAnswerError(
                    f"walkers diverge even with a step of {self.dt:.2g}: the mean is infinite "
                    "because they run away, or the force is not finite somewhere that they go"
                ) from None
            self._set_step(self.dt / 3)
            self.longest = self.dt
            return self._run(layout, walkers, born, replicas, rounds)
        return herd

    def _weighed(self, layout: Layout, herd: Herd, chain: Chain) -> tuple[Walkers, Array]:
        """The walkers in ordinary cells, with the chain's own weights; and the births' weights."""
        _, slots, weights, x = herd.walkers(layout)
        own, visits = layout.cell_of[slots], chain.visits / chain.visits.max()
        weights = weights / np.bincount(own, weights)[own] * visits[own]
        kept = (own < layout.first_birth) & (weights > 1e-280)
        return Walkers(x[kept], weights[kept], own[kept]), visits[layout.first_birth :]

    def _tune(self, cells: Cells, sums: Array, chain: Chain, walkers: Walkers) -> bool:
        """Whether the step stays as it is."""
        if not len(walkers.x):
            return True
        x, count = walkers.x.T, len(cells)
        matter = chain.importance if chain.arrives else chain.visits / chain.visits.max()
        strides = tuning.strides(self.system, self.axes, x, self.dt, self.random)
        members = np.bincount(walkers.cells, minlength=count).clip(1)
        seen = [
            tuning.slabs(
                cells, sums, matter, np.bincount(walkers.cells, moves**2, count) / members, axis
            )
            for axis, moves in enumerate(strides)
        ]
        if not all(len(slab.nodes) for slab in seen):
            return True
        if not self.system.has_landscape:
            seen = [
                tuning.with_true_heights(cells, chain, matter, s, a) for a, s in enumerate(seen)
            ]
        few = self.random.integers(len(walkers.x), size=384)
        rates, before = tuning.stiffness(self.system, x[:, few], self.dt, self.random), self.dt
        ratio = tuning.step_ratio(
            cells, seen, rates, matter[walkers.cells[few]], self.dt, chain.arrives
        )
        if ratio < 0.75 or (ratio > 1.7 and self.stage < 40):
            self._set_step(self.dt * min(max(ratio, 0.3), 2.1))
        growth = math.sqrt(self.dt / before)
        self.spacings = [
            tuning.spacing(cells, axis, slab, growth, chain.arrives)
            for axis, slab in enumerate(seen)
        ]
        self.steps = float(sums[:, STEP_COUNT].sum() / sums[:, WALK_COUNT].sum()) / growth**2
        return self.dt == before

    def _is_closed(self, chain: Chain) -> bool:
        """Whether the cells hold all that matters. An unseen target lowers the floor."""
        if not chain.arrives or chain.supposed > 1e-3:
            return False
        if (chain.worth * chain.beyond).max() > 10 * self.floor:
            return False
        if chain.shares[:-2].all() or self.floor <= _LOWEST_FLOOR:
            return True
        self.floor /= 30
        return False

    def explore(self, say: Callable[[str], None]) -> Chart:
        calm, shut_in, is_closed = 0, 0, False
        while calm < 2 or not is_closed or self.stage < _FEWEST_STAGES:
            cells, walkers = self._lay_out()
            say(f"exploring, {len(cells):,} cells")
            births = np.unique(cells.start_keys, return_inverse=True)[1]
            count = max(_FEWEST_SLOTS[len(self.axes)], _WALKS // len(cells))
            layout = cells.layout(np.full(len(cells), count), self.system.starts)
            herd = self._run(layout, walkers, np.bincount(births, self.start_weights), 2, _ROUNDS)
            chain = Chain(cells, sums := herd.sums.sum(axis=0))
            shut_in = shut_in + 1 if chain.shares[-1] else 0
            if shut_in > _SHUT_IN or self.stage > self.limits.stages or not chain.mean < _LONGEST:
                raise Unreachable(_WANDERING if chain.arrives else _SHUT_OFF)
            walkers, born = self._weighed(layout, herd, chain)
            worthy = chain.worth[walkers.cells] >= self.floor
            kept = Walkers(*(part[worthy] for part in walkers))
            self.x, self.weights = kept.x, kept.weights
            self.start_weights = (born / np.bincount(births))[births]
            steady = self._tune(cells, sums, chain, kept)
            is_closed = self._is_closed(chain)
            calm = calm + is_closed if steady and chain.arrives else 0
        return self._settle(cells, chain, walkers, born) or self.explore(say)

    def _settle(self, cells: Cells, chain: Chain, walkers: Walkers, born: Array) -> Chart | None:
        """Longer stages in the same cells tell which are needed, and where walkers do most good."""
        counts = tuning.allocation(chain, 0.4)
        for replicas, trust in ((4, 0.8), (8, 0.9)):
            layout = cells.layout(counts, self.system.starts)
            herd = self._run(layout, walkers, born, replicas, _LAST_ROUNDS)
            chain = Chain(cells, sums := herd.sums.sum(axis=0))
            if not chain.arrives:
                return None
            walkers, born = self._weighed(layout, herd, chain)
            if replicas == 4:
                cells, kept = _needed(cells, chain)
                inside, places = np.isin(walkers.cells, kept), np.searchsorted(kept, walkers.cells)
                walkers = Walkers(walkers.x[inside], walkers.weights[inside], places[inside])
            counts = tuning.allocation(chain, trust, kept if replicas == 4 else slice(None))
        return Chart(cells, counts, self.system.starts, self.dt, sums, walkers, born)


def _visits_before(chain: Chain, is_core: Array) -> Array:
    """The way down from a start bears little on the answer, but walkers have to take it."""
    (sources, ends, chances), count = chain.links, len(is_core)
    here, visits = chain.cells.entering, np.zeros(count)
    for _ in range(_LONGEST_DESCENT):
        if (here := np.where(is_core, 0, here)).sum() < 1e-3:
            break
        visits += here
        here = np.bincount(ends, here[sources] * chances, count)[:count]
    return visits


def _needed(cells: Cells, chain: Chain) -> tuple[Cells, Array]:
    """Those that bear on the answer, and their neighbours; and their numbers among all."""
    values = np.c_[chain.committors[:, :-2], chain.remaining]
    leads = np.abs(values / (np.append(chain.shares[:-2], chain.mean) + 1e-300) - 1)
    leads = leads[:, np.append(chain.shares[:-2] > 0, True)].max(axis=1) * chain.visits
    is_core = (chain.importance > _NEEDLESS * chain.importance.max()) | (leads > 10 * _NEEDLESS)
    core = cells.all_keys[is_core | (_visits_before(chain, is_core) > 0.01) | (cells.entering > 0)]
    around = cells.grid.around(core, moves_within(len(cells.grid.nodes), 1))
    kept = np.flatnonzero(np.isin(cells.all_keys, around))
    return dataclasses.replace(cells, keys=cells.keys[kept[kept < len(cells.keys)]]), kept


def explore(
    crew: Crew, routes: Sequence[Route], limits: Limits, say: Callable[[str], None]
) -> Chart:
    with np.errstate(all="ignore"):
        return _Pilot(crew, routes, limits).explore(say)
