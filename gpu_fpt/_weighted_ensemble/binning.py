"""Finds the bins, their widths and the step, by growing bins wherever a passage would go."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import (
    ASTRAY,
    LOST,
    STEP_COUNT,
    WALK_COUNT,
    BinTable,
    ReplicaBatch,
)
from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.minima import find_initial_minimum
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.field_checks import check_noise
from gpu_fpt._weighted_ensemble import tuning
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.bins import (
    MOST_NODES,
    BinGrid,
    Bins,
    Spacing,
    Walkers,
    moves_within,
    populate,
)
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import not_finite
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

_PILOT = 0  # the purpose of its random numbers
_ITERATIONS, _LAST_ITERATIONS = 12, 32
_WALKS = 1200  # in an iteration, at the least
_FEWEST_SLOTS = {1: 24, 2: 12, 3: 8, 4: 5}  # in a bin, by the number of axes
_FIRST_NODES = {1: 60, 2: 30, 3: 12, 4: 8}  # across the problem
_NEEDLESS = 1e-4  # of the greatest importance: the replicas do without such bins
_FLOOR, _LOWEST_FLOOR = 3e-3, 1e-8  # the visits in a passage that make a bin worth having
_FEWEST_STAGES = 5
_LONGEST_DESCENT = 2000  # iterations
_MOST_FAILURES = 12
_SHUT_IN = 16  # stages in which no new ground is found
_LONGEST = 1e250  # steps
_SHUT_OFF = (
    "no walker comes to a target, though walkers were pushed as far as they can go: they may "
    "wander off for good, walls or barriers of over 500 kT may shut it off, or along may not lead "
    "to it"
)
_WANDERING = (
    "weighted walkers spread over ever more bins. They may wander off for good, or never reach a "
    "target; if not, give fewer or smoother formulas in along"
)


class Unreachable(NoAnswerError):
    """The bins did not come to hold a whole passage."""


class TooManyBins(Unreachable):
    def __init__(self, *_: object) -> None:
        super().__init__(_WANDERING)


class Limits(NamedTuple):
    longest: float  # step
    stages: int
    bins: int


class Diverged(Exception):
    """A walker did."""


def check_sums(executor: IterationExecutor, batch: ReplicaBatch) -> None:
    if batch.sums[..., LOST].any():
        if executor.system.equations.varying_diffusion:
            positions = batch.arrays()["positions"].reshape(-1, executor.system.dimension)
            used = positions.any(axis=1) & np.isfinite(positions).all(axis=1)
            check_noise(executor.system, positions[used].T.astype(float))
        raise Diverged
    if batch.sums[..., ASTRAY].any():
        raise not_finite(executor.system, None)


class _Pilot:
    def __init__(
        self, executor: IterationExecutor, paths: Sequence[MinimumEnergyPath], limits: Limits
    ) -> None:
        self.limits, longest = limits, limits.longest
        self.executor, self.system, self.coordinates = (
            executor,
            executor.system,
            executor.coordinates,
        )
        self.random, self.longest, self.dt = executor.random(_PILOT), longest, longest
        self.floor, self.steps, self.stage, self.failures = _FLOOR, 8.0, 0, 0
        self.start_places = self._places(self.system.starts)
        self.x, self.weights = np.zeros((0, self.system.dimension)), np.zeros(0)
        self.start_weights = np.full(len(self.system.starts), 1 / len(self.system.starts))

        # Light walkers wait along the routes, so that those need not be found by flooding.
        clear = [path for path in paths if path.blocked_by == OPEN]
        descent = np.linspace(self.system.starts[0], find_initial_minimum(self.system), 128).T
        is_open = np.logical_and.accumulate((self.system.region_levels(descent) > 0).all(axis=0))
        descent = descent[:, : max(is_open.sum(), 1)]
        self.scouts = self.system.wrap(np.hstack([descent, *(r.points for r in clear)])).T
        tops = np.concatenate([0 * descent[0], *(np.maximum.accumulate(r.heights) for r in clear)])
        self.scout_weights = 1e-6 * np.exp(-np.clip(tops, 0, 600))
        self.scout_places = self._places(self.scouts)
        self._first_scales()

    def _places(self, x: Array) -> Array:
        places = self.coordinates.places(self.system, x.T)
        if not np.isfinite(places).all():
            raise not_finite(self.system, x[np.isfinite(places).all(axis=0).argmin()])
        return places

    def _first_scales(self) -> None:
        x = self.scouts[self.random.integers(len(self.scouts), size=512)].T
        rate = float(np.quantile(tuning.stiffness(self.system, x, self.dt / 30, self.random), 0.9))
        self._set_step(0.1 / max(rate, 1e-300))
        strides = tuning.strides(self.system, self.coordinates, x, self.dt, self.random)
        seen, least = survey(self.system), 0.0
        if self.system.has_landscape:
            stride = math.sqrt(2 * self.dt * seen.diffusion_range[1])
            least = seen.length / _FIRST_NODES[len(self.coordinates)] / stride
        widths = np.sqrt((strides**2).mean(axis=1)) * max(1.5, least)
        widths = np.maximum(
            widths, np.ptp(self.scout_places, axis=1) / _FIRST_NODES[len(self.coordinates)] / 2
        )
        self.spacings = [Spacing(np.zeros(1), np.array([width or 1.0])) for width in widths]

    def _set_step(self, wanted: float) -> None:
        """Few different steps are tried, since each needs a plan."""
        halvings = max(math.ceil(2 * math.log2(self.longest / wanted)), 0) / 2
        self.dt = float(f"{self.longest / 2**halvings:.3g}")

    def _lay_out(self) -> tuple[Bins, Walkers]:
        """A new grid, with a bin for each walker and for each of its neighbours."""
        places = np.hstack([self._places(self.x), self.scout_places])
        spread, reach = np.hstack([places, self.start_places]), self.coordinates.reach
        rows = zip(
            self.spacings, self.start_places[:, 0], spread, self.coordinates.periods, strict=True
        )
        grid = BinGrid(
            [s.nodes(at, q, period, reach + 2) for s, at, q, period in rows],
            self.coordinates.periods,
        )
        keys, start_keys = grid.locate(places), grid.locate(self.start_places)
        held = np.unique(np.append(keys, start_keys))
        keys_around = np.unique(grid.around(held, moves_within(len(self.coordinates), 1)))
        if len(keys_around) > self.limits.bins or max(grid.shape) >= MOST_NODES:
            raise TooManyBins
        bins = Bins(grid, keys_around, start_keys, reach, len(self.system.target_names))
        heaviest = self.weights.max(initial=self.start_weights.max())
        weights = np.append(self.weights / heaviest, self.scout_weights)
        self.start_weights = np.maximum(self.start_weights / heaviest, 1e-280)
        return bins, Walkers(np.vstack([self.x, self.scouts]), weights, bins.find(keys))

    def _run(
        self, bin_table: BinTable, walkers: Walkers, born: Array, replicas: int, iterations: int
    ) -> ReplicaBatch:
        self.stage += 1
        batch = populate(
            bin_table, walkers, born, self.executor.keys(replicas, _PILOT, self.stage), self.random
        )
        batches = batch.split(self.executor.pool(self.dt).workers())
        pace = tuning.pace(self.steps, self.system.dimension)
        batch = ReplicaBatch.join(
            self.executor.run(self.dt, bin_table, pace, batches, 0, iterations)
        )
        try:
            check_sums(self.executor, batch)
        except Diverged:
            self.failures += 1
            if self.failures > _MOST_FAILURES:
                raise NoAnswerError(
                    f"walkers diverge even with a step of {self.dt:.2g}: the mean is infinite "
                    "because they run away, or the force is not finite somewhere that they go"
                ) from None
            self._set_step(self.dt / 3)
            self.longest = self.dt
            return self._run(bin_table, walkers, born, replicas, iterations)
        return batch

    def _weighed(
        self, bin_table: BinTable, batch: ReplicaBatch, chain: MarkovModel
    ) -> tuple[Walkers, Array]:
        """The walkers in ordinary bins, with the chain's own weights; and the births' weights."""
        _, slots, weights, x = batch.walkers(bin_table)
        own, visits = bin_table.bin_of[slots], chain.visits / chain.visits.max()
        weights = weights / np.bincount(own, weights)[own] * visits[own]
        kept = (own < bin_table.first_birth) & (weights > 1e-280)
        return Walkers(x[kept], weights[kept], own[kept]), visits[bin_table.first_birth :]

    def _tune(self, bins: Bins, sums: Array, chain: MarkovModel, walkers: Walkers) -> bool:
        """Whether the step stays as it is."""
        if not len(walkers.x):
            return True
        x, count = walkers.x.T, len(bins)
        matter = chain.importance if chain.arrives else chain.visits / chain.visits.max()
        strides = tuning.strides(self.system, self.coordinates, x, self.dt, self.random)
        members = np.bincount(walkers.bins, minlength=count).clip(1)
        seen = [
            tuning.slabs(
                bins, sums, matter, np.bincount(walkers.bins, moves**2, count) / members, axis
            )
            for axis, moves in enumerate(strides)
        ]
        if not all(len(slab.nodes) for slab in seen):
            return True
        if not self.system.has_landscape:
            seen = [tuning.with_true_heights(bins, chain, matter, s, a) for a, s in enumerate(seen)]
        few = self.random.integers(len(walkers.x), size=384)
        rates, before = tuning.stiffness(self.system, x[:, few], self.dt, self.random), self.dt
        ratio = tuning.step_ratio(
            bins, seen, rates, matter[walkers.bins[few]], self.dt, chain.arrives
        )
        if ratio < 0.75 or (ratio > 1.7 and self.stage < 40):
            self._set_step(self.dt * min(max(ratio, 0.3), 2.1))
        growth = math.sqrt(self.dt / before)
        self.spacings = [
            tuning.spacing(bins, axis, slab, growth, chain.arrives)
            for axis, slab in enumerate(seen)
        ]
        self.steps = float(sums[:, STEP_COUNT].sum() / sums[:, WALK_COUNT].sum()) / growth**2
        return self.dt == before

    def _is_closed(self, chain: MarkovModel) -> bool:
        """Whether the bins hold all that matters. An unseen target lowers the floor."""
        if not chain.arrives or chain.supposed > 1e-3:
            return False
        if (chain.worth * chain.beyond).max() > 10 * self.floor:
            return False
        if chain.shares[:-2].all() or self.floor <= _LOWEST_FLOOR:
            return True
        self.floor /= 30
        return False

    def explore(self, say: Callable[[str], None]) -> BinLayout:
        calm, shut_in, is_closed = 0, 0, False
        while calm < 2 or not is_closed or self.stage < _FEWEST_STAGES:
            bins, walkers = self._lay_out()
            say(f"exploring, {len(bins):,} bins")
            births = np.unique(bins.start_keys, return_inverse=True)[1]
            count = max(_FEWEST_SLOTS[len(self.coordinates)], _WALKS // len(bins))
            bin_table = bins.bin_table(np.full(len(bins), count), self.system.starts)
            batch = self._run(
                bin_table, walkers, np.bincount(births, self.start_weights), 2, _ITERATIONS
            )
            chain = MarkovModel(bins, sums := batch.sums.sum(axis=0))
            shut_in = shut_in + 1 if chain.shares[-1] else 0
            if shut_in > _SHUT_IN or self.stage > self.limits.stages or not chain.mean < _LONGEST:
                raise Unreachable(_WANDERING if chain.arrives else _SHUT_OFF)
            walkers, born = self._weighed(bin_table, batch, chain)
            worthy = chain.worth[walkers.bins] >= self.floor
            kept = Walkers(*(part[worthy] for part in walkers))
            self.x, self.weights = kept.x, kept.weights
            self.start_weights = (born / np.bincount(births))[births]
            steady = self._tune(bins, sums, chain, kept)
            is_closed = self._is_closed(chain)
            calm = calm + is_closed if steady and chain.arrives else 0
        return self._settle(bins, chain, walkers, born) or self.explore(say)

    def _settle(
        self, bins: Bins, chain: MarkovModel, walkers: Walkers, born: Array
    ) -> BinLayout | None:
        """Longer stages in the same bins tell which are needed, and where walkers do most good."""
        counts = tuning.allocation(chain, 0.4)
        for replicas, trust in ((4, 0.8), (8, 0.9)):
            bin_table = bins.bin_table(counts, self.system.starts)
            batch = self._run(bin_table, walkers, born, replicas, _LAST_ITERATIONS)
            chain = MarkovModel(bins, sums := batch.sums.sum(axis=0))
            if not chain.arrives:
                return None
            walkers, born = self._weighed(bin_table, batch, chain)
            if replicas == 4:
                bins, kept = _needed(bins, chain)
                inside, places = np.isin(walkers.bins, kept), np.searchsorted(kept, walkers.bins)
                walkers = Walkers(walkers.x[inside], walkers.weights[inside], places[inside])
            counts = tuning.allocation(chain, trust, kept if replicas == 4 else slice(None))
        return BinLayout(bins, counts, self.system.starts, self.dt, sums, walkers, born)


def _visits_before(chain: MarkovModel, is_core: Array) -> Array:
    """The way down from a start bears little on the answer, but walkers have to take it."""
    (sources, ends, chances), count = chain.links, len(is_core)
    here, visits = chain.bins.entering, np.zeros(count)
    for _ in range(_LONGEST_DESCENT):
        if (here := np.where(is_core, 0, here)).sum() < 1e-3:
            break
        visits += here
        here = np.bincount(ends, here[sources] * chances, count)[:count]
    return visits


def _needed(bins: Bins, chain: MarkovModel) -> tuple[Bins, Array]:
    """Those that bear on the answer, and their neighbours; and their numbers among all."""
    values = np.c_[chain.committors[:, :-2], chain.remaining]
    leads = np.abs(values / (np.append(chain.shares[:-2], chain.mean) + 1e-300) - 1)
    leads = leads[:, np.append(chain.shares[:-2] > 0, True)].max(axis=1) * chain.visits
    is_core = (chain.importance > _NEEDLESS * chain.importance.max()) | (leads > 10 * _NEEDLESS)
    core = bins.all_keys[is_core | (_visits_before(chain, is_core) > 0.01) | (bins.entering > 0)]
    around = bins.grid.around(core, moves_within(len(bins.grid.nodes), 1))
    kept = np.flatnonzero(np.isin(bins.all_keys, around))
    return dataclasses.replace(bins, keys=bins.keys[kept[kept < len(bins.keys)]]), kept


def explore(
    executor: IterationExecutor,
    paths: Sequence[MinimumEnergyPath],
    limits: Limits,
    say: Callable[[str], None],
) -> BinLayout:
    with np.errstate(all="ignore"):
        return _Pilot(executor, paths, limits).explore(say)
