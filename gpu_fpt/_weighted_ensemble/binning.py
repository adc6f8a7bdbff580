"""The pilot run, which finds the bins, their widths and the time step.

Each of its stages (blocks of iterations) lays a new grid, puts bins wherever there are walkers and
one node further, and runs there. So the bins spread until they hold all that a passage visits.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.iterations import LOST, OFF_GRID, STEP_COUNT, BinTable, ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants import weighted_ensemble as constants
from gpu_fpt._error_constants.landscape import IMPASSABLE
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.initial_step import (
    MOST_RETRIES,
    first_weighted_step,
    no_stable_step,
    rounded,
)
from gpu_fpt._landscape.minima import find_initial_minimum
from gpu_fpt._landscape.oscillation import step_for_oscillation
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.stiffness import moves, sizes_of, stiffness
from gpu_fpt._system.crossing import OPEN
from gpu_fpt._system.field_checks import check_noise
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble import tuning
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.bins import MOST_NODES, BinGrid, Bins, Spacing, Walkers, populate
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import not_finite
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath
from gpu_fpt._weighted_ensemble.executor import OVERHEAD, IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel

_PILOT = 0  # tells its random streams from those of the replicas
_ITERATIONS, _LAST_ITERATIONS = 12, 32  # in a stage, and in each of the last two
_FEWEST_WALKERS = 1200  # in a replica
_FEWEST_PER_BIN = {1: 24, 2: 12, 3: 8, 4: 5}  # walkers, by the number of progress coordinates
_FIRST_NODES = {1: 60, 2: 30, 3: 12, 4: 8}  # across the problem, likewise
_FEWEST_STAGES = 5
# The least work after the pilot run, in iterations of one replica at its step. It is forecast from
# stages that have run for this many seconds in all, since the first ones are poorly tuned.
_LEAST_LATER_ITERATIONS, _SECONDS_BEFORE_FORECAST = 4000, 2.0
_LONGEST_DESCENT = 2000  # iterations from a start to the important bins
_MOST_TRAPPED_STAGES = 16  # in a row, in which some walkers find no way out of their bins
_LARGEST_MEAN = 1e250  # steps
_SHUT_OFF = (
    "no walker of the weighted ensemble reaches a target. Walkers may wander off for good, walls "
    "or barriers of over 500 kT may shut the target off, or the progress coordinates may not "
    "lead to it; check reflecting=, the unit of kT, and along="
)
_WANDERING = (
    "the weighted ensemble spreads over ever more bins. If its walkers can wander off for good, "
    "confine them with reflecting= or with a potential. Otherwise check that they can reach a "
    "target, and give fewer or smoother formulas in along="
)


class Unreachable(NoAnswerError):
    """Says that the pilot run found no bins that hold a whole passage."""


class TooManyBins(Unreachable):
    """Says that the bins outgrew their limit. Other progress coordinates may need fewer."""


class Diverged(Exception):
    """Says that a walker diverged. A shorter time step may prevent that."""


class Limits(NamedTuple):
    """Bounds the pilot run's time step, and its numbers of stages and of bins."""

    longest: float
    stages: int
    bins: int


def check_sums(system: System, batch: ReplicaBatch) -> None:
    """Raises if a walker of the batch diverged, or came where D or `along` is invalid."""
    if batch.sums[..., LOST].any():
        if system.equations.varying_diffusion:
            positions = batch.arrays()["positions"].reshape(-1, system.dimension)
            used = positions.any(axis=1) & np.isfinite(positions).all(axis=1)
            check_noise(system, positions[used].T.astype(float))
        raise Diverged
    if batch.sums[..., OFF_GRID].any():
        raise not_finite(system, None)


class _PilotRun:
    """Carries the walkers, the bin widths and the time step from one stage to the next."""

    def __init__(
        self, executor: IterationExecutor, paths: Sequence[MinimumEnergyPath], limits: Limits
    ) -> None:
        """Puts walkers along the paths, and makes a first guess of the widths and the step."""
        self.executor, self.coordinates, self.limits = executor, executor.coordinates, limits
        self.system = system = executor.system
        self.random, self.longest, self.dt = executor.random(_PILOT), limits.longest, limits.longest
        self.threshold, self.stage, self.failures = constants.VISIT_THRESHOLD, 0, 0
        self.segment_steps, self.start_places = 8.0, self._places(system.starts)
        self.x, self.weights = np.zeros((0, system.dimension)), np.zeros(0)
        self.start_weights = np.full(len(system.starts), 1 / len(system.starts))

        # Walkers of tiny weight put bins on the paths at once, which spreading would do slowly.
        clear = [path for path in paths if path.blocked_by == OPEN]
        descent = np.linspace(system.starts[0], find_initial_minimum(system), 128).T
        is_open = np.logical_and.accumulate((system.region_levels(descent) > 0).all(axis=0))
        descent = descent[:, : max(is_open.sum(), 1)]
        self.path_x = system.wrap(np.hstack([descent, *(path.points for path in clear)])).T
        tops = np.concatenate([0 * descent[0], *(np.maximum.accumulate(p.heights) for p in clear)])
        self.path_weights = 1e-6 * np.exp(-np.clip(tops, 0, IMPASSABLE))
        self.path_places = self._places(self.path_x)
        self._guess_scales()

    def _places(self, x: Array) -> Array:
        """Returns the progress coordinates of the rows of x, and raises if one is not finite."""
        places = self.coordinates.places(self.system, x.T)
        if not np.isfinite(places).all():
            raise not_finite(self.system, x[np.isfinite(places).all(axis=0).argmin()])
        return places

    def _strides(self, x: Array) -> Array:
        """Returns how far one step moves each walker (a column) on each progress coordinate.

        In a landscape only the noise counts.
        """
        system, coordinates = self.system, self.coordinates
        if system.has_landscape:
            normals = self.random.normal(size=(len(system.equations.z), x.shape[1]))
            kicks = self.dt**0.5 * system.noise(x, normals)
        else:
            kicks = moves(system, x, self.dt, self.random)
        after, before = coordinates.places(system, x + kicks), coordinates.places(system, x)
        return np.nan_to_num(coordinates.difference(after, before), posinf=0, neginf=0)

    def _guess_scales(self) -> None:
        """Sets the time step from the stiffness and slope of the paths, and then the widths."""
        x = self.path_x[self.random.integers(len(self.path_x), size=512)].T
        scales = sizes_of(x, survey(self.system).length)
        unheated = rounded(step_for_oscillation(self.system, x, scales)) / constants.STEP_RATIO
        self.longest = min(self.longest, unheated)
        stable = first_weighted_step(self.system, x, self.dt, self.random)
        self._set_step(min(stable, tuning.step_for_slope(self.system, x)))
        strides = self._strides(x)
        seen, nodes, least = survey(self.system), _FIRST_NODES[len(self.coordinates)], 0.0
        if self.system.has_landscape:
            least = seen.length / nodes / math.sqrt(2 * self.dt * seen.diffusion_range[1])
        widths = np.sqrt((strides**2).mean(axis=1)) * max(1.5, least)
        widths = np.maximum(widths, np.ptp(self.path_places, axis=1) / nodes / 2)
        self.spacings = [Spacing(np.zeros(1), np.array([width or 1.0])) for width in widths]

    def _set_step(self, wanted: float) -> None:
        """Rounds the time step down to one of a few values, since each needs its own plan."""
        halvings = max(math.ceil(2 * math.log2(self.longest / wanted)), 0) / 2
        self.dt = float(f"{self.longest / 2**halvings:.3g}")

    def _lay_out(self) -> tuple[Bins, Walkers]:
        """Lays a new grid with bins at and next to every walker, and sorts the walkers into it."""
        places = np.hstack([self._places(self.x), self.path_places])
        reach, periods = self.coordinates.reach, self.coordinates.periods
        covered = np.hstack([places, self.start_places])
        spacings, anchors = list(self.spacings), self.start_places[:, 0].copy()
        for axis in filter(self.coordinates.counts_wells, range(len(periods))):
            spacings[axis], anchors[axis] = Spacing(np.zeros(1), np.ones(1)), 0
        rows = zip(spacings, anchors, covered, periods, strict=True)
        grid = BinGrid([s.nodes(at, q, period, reach + 2) for s, at, q, period in rows], periods)
        occupied, start_keys = grid.locate(places), grid.locate(self.start_places)
        keys = np.unique(grid.around(np.union1d(occupied, start_keys)))
        if len(keys) > self.limits.bins or max(grid.shape) >= MOST_NODES:
            raise TooManyBins(_WANDERING)
        bins = Bins(grid, keys, start_keys, reach, len(self.system.target_names))
        heaviest = self.weights.max(initial=self.start_weights.max())
        weights = np.append(self.weights / heaviest, self.path_weights)
        self.start_weights = np.maximum(self.start_weights / heaviest, 1e-280)
        return bins, Walkers(np.vstack([self.x, self.path_x]), weights, bins.find(occupied))

    def _run_stage(
        self, table: BinTable, walkers: Walkers, sources: Array, replicas: int, iterations: int
    ) -> ReplicaBatch:
        """Runs one stage. If a walker diverges, it runs the stage again with a shorter step."""
        executor, pace = self.executor, tuning.pace(self.segment_steps, self.system.dimension)
        while True:
            self.stage += 1
            keys = executor.keys(replicas, _PILOT, self.stage)
            batch = populate(table, walkers, sources, keys, self.random)
            batches = batch.split(executor.pool(self.dt).workers())
            batch = ReplicaBatch.join(executor.run(self.dt, table, pace, batches, 0, iterations))
            with contextlib.suppress(Diverged):
                check_sums(self.system, batch)
                return batch
            self.failures += 1
            if self.failures > MOST_RETRIES:
                raise no_stable_step(f"a step of {self.dt:.2g}") from None
            self._set_step(self.dt / constants.STEP_RATIO)
            self.longest = self.dt

    def _tune(self, model: MarkovModel, walkers: Walkers) -> None:
        """Adapts the time step and the bin widths to what the last stage showed."""
        if not len(walkers.x):
            return
        x, count = walkers.x.T, len(model.bins)
        matter = model.importance if model.arrives else model.visits / model.visits.max()
        strides = self._strides(x)
        members = np.bincount(walkers.bins, minlength=count).clip(1)
        squares = [np.bincount(walkers.bins, own**2, count) / members for own in strides]
        seen = [
            tuning.coordinate_averages(model, matter, own, axis) for axis, own in enumerate(squares)
        ]
        if not all(len(slab.nodes) for slab in seen):
            return
        if not self.system.has_landscape:
            seen = [tuning.with_true_heights(model, matter, s, a) for a, s in enumerate(seen)]
        few, dt = self.random.integers(len(walkers.x), size=384), self.dt
        rates = stiffness(self.system, x[:, few], dt, self.random)
        ratio = tuning.step_ratio(model, seen, rates, matter[walkers.bins[few]], dt)
        if ratio < 0.75 or (ratio > 1.7 and self.stage < 40):
            self._set_step(dt * min(max(ratio, 0.3), 2.1))
        growth = math.sqrt(self.dt / dt)
        self.spacings = [tuning.spacing(model, axis, own, growth) for axis, own in enumerate(seen)]
        steps = float(model.sums[:, STEP_COUNT].sum() / model.segments.sum())
        self.segment_steps = steps / growth**2

    def _is_closed(self, model: MarkovModel) -> bool:
        """Returns whether the bins hold all that matters. An unseen target lowers the threshold."""
        if not model.arrives or model.unsampled_time > constants.MOST_UNSAMPLED_TIME:
            return False
        if (model.weighted_visits * model.beyond).max() > constants.LEAK_FACTOR * self.threshold:
            return False
        if model.splitting[:-2].all() or self.threshold <= constants.LOWEST_VISIT_THRESHOLD:
            return True
        self.threshold /= 30
        return False

    def explore(self, say: Callable[[str], None]) -> BinLayout:
        """Runs stages until the bins hold a whole passage, twice with no change of step between."""
        settled, trapped, is_closed = 0, 0, False  # the first two count stages
        while settled < 2 or not is_closed or self.stage < _FEWEST_STAGES:
            bins, walkers = self._lay_out()
            say(f"exploring, {len(bins):,} bins")
            source_of = np.unique(bins.start_keys, return_inverse=True)[1]  # by start
            count = max(_FEWEST_PER_BIN[len(self.coordinates)], _FEWEST_WALKERS // len(bins))
            table = bins.table(np.full(len(bins), count), self.system.starts)
            sources = np.bincount(source_of, self.start_weights)
            batch = self._run_stage(table, walkers, sources, 2, _ITERATIONS)
            model = MarkovModel(bins, batch.sums.sum(axis=0))
            trapped = trapped + 1 if model.splitting[-1] else 0
            is_hopeless = trapped > _MOST_TRAPPED_STAGES or not model.mean < _LARGEST_MEAN
            if is_hopeless or self.stage > self.limits.stages:
                raise Unreachable(_WANDERING if model.arrives else _SHUT_OFF)
            walkers, sources = _reweighted(table, batch, model)
            kept = walkers.subset(model.weighted_visits[walkers.bins] >= self.threshold)
            self.x, self.weights = kept.x, kept.weights
            self.start_weights = (sources / np.bincount(source_of))[source_of]
            dt = self.dt
            self._tune(model, kept)
            if self.executor.seconds > _SECONDS_BEFORE_FORECAST:
                cost = table.rows * (self.segment_steps + OVERHEAD)
                self.executor.forecast(_LEAST_LATER_ITERATIONS * cost)
            is_closed = self._is_closed(model)
            settled = settled + is_closed if self.dt == dt and model.arrives else 0
        return self._finish(model, walkers, sources) or self.explore(say)

    def _finish(self, model: MarkovModel, walkers: Walkers, sources: Array) -> BinLayout | None:
        """Runs two longer stages, to drop needless bins and to choose the walkers per bin.

        Returns None if walkers did not arrive in one of them.
        """
        bins, counts = model.bins, tuning.allocation(model, 0.4)
        for replicas, trust, drops_bins in ((4, 0.8, True), (8, 0.9, False)):
            table = bins.table(counts, self.system.starts)
            batch = self._run_stage(table, walkers, sources, replicas, _LAST_ITERATIONS)
            model = MarkovModel(bins, batch.sums.sum(axis=0))
            if not model.arrives:
                return None
            walkers, sources = _reweighted(table, batch, model)
            kept = _needed_bins(model) if drops_bins else np.arange(len(bins))
            if drops_bins:
                bins = dataclasses.replace(bins, keys=bins.keys[kept[kept < len(bins.keys)]])
                renumbered = walkers._replace(bins=np.searchsorted(kept, walkers.bins))
                walkers = renumbered.subset(np.isin(walkers.bins, kept))
            counts = tuning.allocation(model, trust, kept)
        return BinLayout(bins, counts, self.system.starts, self.dt, model.sums, walkers, sources)


def _reweighted(table: BinTable, batch: ReplicaBatch, model: MarkovModel) -> tuple[Walkers, Array]:
    """Returns the walkers in ordinary bins and the source bins' weights, in the steady state."""
    _, rows, weights, x = batch.walkers(table)
    own, visits = table.bin_of[rows], model.visits / model.visits.max()
    weights = weights / np.bincount(own, weights)[own] * visits[own]
    kept = (own < table.first_source) & (weights > 1e-280)
    return Walkers(x, weights, own).subset(kept), visits[table.first_source :]


def _visits_before(model: MarkovModel, is_core: Array) -> Array:
    """Returns each bin's visits on the way from a start to the first core bin.

    That way bears little on the answer, but walkers have to take it.
    """
    (origins, ends, chances), count = model.links, len(is_core)
    here, visits = model.bins.entering, np.zeros(count)
    for _ in range(_LONGEST_DESCENT):
        check_time()
        if (here := np.where(is_core, 0, here)).sum() < 1e-3:
            break
        visits += here
        here = np.bincount(ends, here[origins] * chances, count)[:count]
    return visits


def _needed_bins(model: MarkovModel) -> Array:
    """Returns the numbers of the bins that bear on the answer, and of their neighbours."""
    bins, least = model.bins, constants.NEGLIGIBLE_IMPORTANCE
    values = np.c_[model.committors[:, :-2], model.remaining]
    leads = np.abs(values / (np.append(model.splitting[:-2], model.mean) + 1e-300) - 1)
    leads = leads[:, np.append(model.splitting[:-2] > 0, True)].max(axis=1) * model.visits
    is_core = (model.importance > least * model.importance.max()) | (leads > 10 * least)
    core = bins.all_keys[is_core | (_visits_before(model, is_core) > 0.01) | (bins.entering > 0)]
    return np.flatnonzero(np.isin(bins.all_keys, bins.grid.around(core)))


def explore(
    executor: IterationExecutor,
    paths: Sequence[MinimumEnergyPath],
    limits: Limits,
    say: Callable[[str], None],
) -> BinLayout:
    """Makes the pilot run, reporting progress to `say`. Raises `Unreachable` if it finds no way."""
    with np.errstate(all="ignore"):
        return _PilotRun(executor, paths, limits).explore(say)
