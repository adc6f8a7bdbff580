"""Huber and Kim's weighted ensemble, for passages that are too rare to wait for.

It chooses progress coordinates, lays out bins along them, warms the ensemble up, and refines the
time step. If a direction that the bins hide proves slow, it starts again with that direction as
one more progress coordinate.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from gpu_fpt._ensemble import storage
from gpu_fpt._estimate import diagnostics
from gpu_fpt._estimate.diagnostics import Diagnostic, log
from gpu_fpt._estimate.outcome import Measurement, Report, Status
from gpu_fpt._estimate.refinement.driver import refine, sample_or_drop
from gpu_fpt._estimate.refinement.sequence import COST_RATIO
from gpu_fpt._estimate.refinement.weighted import WeightedSampler
from gpu_fpt._estimate.requirements.from_landscape import heavy_wells
from gpu_fpt._estimate.requirements.records import SHORTEST_WEIGHTED_STEP
from gpu_fpt._estimate.strategies.base import Context, Strategy
from gpu_fpt._landscape.minima import on_a_target
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._methods.langevin import LANGEVIN
from gpu_fpt._progress import stages
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._weighted_ensemble import storage as ensemble_storage
from gpu_fpt._weighted_ensemble.binning import Limits, TooManyBins, Unreachable, explore
from gpu_fpt._weighted_ensemble.coordinates.fixed_points import Wells
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import (
    MOST_FORMULAS,
    choose_coordinates,
)
from gpu_fpt._weighted_ensemble.coordinates.slow_energy import energy_coordinates
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath, find_paths
from gpu_fpt._weighted_ensemble.equilibration import WeightedEnsemble
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.relaxation import Slowest
from gpu_fpt._weighted_ensemble.replicas import Replicas

# The groups of replicas, each of which is one replica on a CPU. The second is for a tight rtol.
_GROUPS, _MANY_GROUPS, _TIGHT_RTOL = 16, 64, 4e-3
_FIRST_PILOT_STAGES, _LATER_PILOT_STAGES = 400, 60  # at the most
_FEW_BINS, _MOST_BINS = 12_000, 40_000  # on the problem's own coordinates, and on any
_PATHS = 12  # tried to each target, where the progress coordinates may hide one
_FAR_OFF = 4  # times the allowed error, before another progress coordinate is considered
_ROUGH_RTOL = 0.1  # all that is worth reaching once a diagnostic says that the error may not hold


class _WeightedRun:
    """One run of the strategy: the current ensemble, and the first diagnostic of it."""

    def __init__(self, context: Context, report: Report, say: Callable[[str], None]) -> None:
        self.context, self.runner, self.system = context, context.runner, context.runner.system
        self._report, self._say = report, say
        needs = context.requirements.weighted
        assert needs
        self._needs, self._longest_step = needs, needs.step.amount
        self.diagnostic: Diagnostic | None = None
        if needs.step.amount < needs.first_step * SHORTEST_WEIGHTED_STEP:
            self._longest_step, self.diagnostic = (
                needs.first_step,
                diagnostics.narrow_feature(needs.step),
            )
        self._groups = _MANY_GROUPS if context.tolerance.relative < _TIGHT_RTOL else _GROUPS
        # Checkpoints find the ensemble by this text, so it cannot change.
        self._key_prefix = f"weighted walkers, {self._groups} replicas"
        self._key = f"{self._key_prefix}, steps to {self._longest_step:.2g}"
        self._may_add_coordinate = True
        self.executors: list[IterationExecutor] = []
        self.sampler: WeightedSampler

    @cached_property
    def _wells(self) -> Wells | None:
        """Returns the wells where no landscape lists them, and else None."""
        visited = self.context.requirements.visited
        if visited is None or self.system.has_landscape:
            return None
        return Wells.of(self.system, visited)

    def run(self) -> Status:
        """Warms up and refines, and does both again whenever a progress coordinate is added."""
        if self.diagnostic and self.context.try_solve_instead():
            return Status.UNRESOLVED  # its steps would jump a narrow feature
        if not self._resume():
            self._start()
        while True:
            self._warm_up()
            goal = self.context.tolerance.at_least(_ROUGH_RTOL if self.diagnostic else 0)
            status = refine(self.sampler, goal, self._report_measurement, self._should_stop)
            if self.diagnostic or status is Status.CONVERGED:
                return Status.UNRESOLVED if self.diagnostic else status
            self._may_add_coordinate = self._add_coordinate(self.sampler.ensemble.slowest())

    def _should_stop(self, found: Measurement | None) -> bool:
        """Stops at the step budget if there is a diagnostic, or else for another coordinate."""
        if self.sampler.ensemble.is_drifting:
            if is_spent := self.sampler.steps_spent > self.runner.step_budget():
                self.diagnostic = self.diagnostic or self._slow_relaxation()
            return is_spent
        if self.diagnostic:
            return self.sampler.steps_spent > self.runner.step_budget()
        assert found
        is_far_off = found.mean.error > _FAR_OFF * self.context.tolerance.allowed(found.mean.value)
        return is_far_off and self._may_add_coordinate and self.sampler.ensemble.hides_noise()

    def _report_measurement(self, found: Measurement) -> None:
        """Reports a measurement with the diagnostic, or with that of an unfinished warm-up."""
        self._say(f"mean {found.mean.value:.4g}, error {found.mean.error:.2g}")
        self._report(found.with_diagnostic(self.diagnostic or self._slow_relaxation()))

    def _slow_relaxation(self) -> Diagnostic | None:
        """Returns the diagnostic of a warm-up that is taking long, if this one is."""
        ensemble, is_stored = self.sampler.ensemble, bool(self.runner.checkpoint.held)
        mode, forms = ensemble.slow_mode, ensemble.executor.coordinates.forms
        if ensemble.is_drifting or (mode and not mode.is_within_bins):
            return diagnostics.no_steady_state(is_stored)
        if mode is None:
            return None
        has_room = None not in forms and len(self.context.along) < MOST_FORMULAS
        return diagnostics.slow_relaxation(self.system, mode.direction, has_room, is_stored)

    def _warm_up(self) -> None:
        """Runs until the ensemble is equilibrated, or shown to be too slow to become so."""
        self._report_measurement(self.sampler.measurement())
        while not (ensemble := self.sampler.ensemble).is_equilibrated:
            self._say(f"warming up, {ensemble.levels[0].due} iterations")
            self.sampler.forecast(self.context.tolerance)
            if not sample_or_drop(self.sampler):
                continue
            if not ensemble.continue_warm_up(self.runner.step_budget(), not self.diagnostic):
                assert ensemble.slow_mode
                if self.diagnostic or not self._add_coordinate(ensemble.slow_mode):
                    self.diagnostic = self.diagnostic or self._slow_relaxation()
                    ensemble.end_warm_up(0.0)
            self._report_measurement(self.sampler.measurement())

    def _start(self) -> None:
        """Lays out the first bins.

        At low friction it takes the energy. Otherwise, up to three dimensions, it tries the
        problem's own coordinates, which hide nothing. A wide basin can need too many bins on them,
        and then it takes the distance to each target.
        """
        system, along, visited = self.system, self.context.along, self.context.requirements.visited
        points = survey(system).visited if visited is None else visited
        if not along and (energy := energy_coordinates(system, points)):
            log.info(
                "the drift nearly conserves an energy, so that energy is the progress coordinate"
            )
            with contextlib.suppress(Unreachable):
                return self._lay_out(energy, self._find_paths(3), _LATER_PILOT_STAGES)
        if system.dimension <= 3 and not along:
            own = ProgressCoordinates.of(system, system.names)
            with contextlib.suppress(*[TooManyBins] * (system.dimension > 1)):
                return self._lay_out(own, self._find_paths(3), most_bins=_FEW_BINS)
        paths = self._find_paths()
        coordinates, hidden = choose_coordinates(system, along, paths)
        wider, trap = self._wells.separated_by(coordinates) if self._wells else (None, None)
        if trap is not None:
            if wider:
                with contextlib.suppress(Unreachable):
                    return self._lay_out(wider, paths, _LATER_PILOT_STAGES)
            self.diagnostic, paths = diagnostics.distant_trap(system, trap), paths[:1]
        elif hidden:
            self.diagnostic = diagnostics.hidden_path(system, hidden)
        elif blocked := [path for path in paths if path.blocked_by == WALL]:
            self.diagnostic = diagnostics.blocked_well(system, blocked[0].images[:, -1])
        self._lay_out(coordinates, paths)

    def _add_coordinate(self, mode: Slowest) -> bool:
        """Starts again with a slow direction as one more progress coordinate, if that works."""
        if coordinates := self.sampler.ensemble.coordinates_with(mode):
            log.info(
                "adding a progress coordinate for a slow direction, whose relaxation time is %.2g",
                mode.time,
            )
            with contextlib.suppress(Unreachable):
                self._lay_out(coordinates, self._find_paths(), _LATER_PILOT_STAGES)
                return True
        return False

    def _find_paths(self, tries: int = _PATHS) -> list[MinimumEnergyPath]:
        """Finds paths to each target and each well that matters, along which bins are seeded."""
        system, needs, visited = self.system, self._needs, self.context.requirements.visited
        if visited is not None and self._wells:
            bulk = MinimumEnergyPath(0, visited, visited, 0 * visited[0], OPEN)
            return [bulk, *self._wells.paths()]
        self._say("looking for transition paths")
        wells = heavy_wells(system, self.context.tolerance.relative)
        places = [well.bottom for well in wells if not on_a_target(system, well)]
        if needs.has_rare_region and needs.walkers.point is not None:
            places.append(np.ravel(needs.walkers.point))
        return find_paths(system, places, 1 if system.dimension == 1 else tries)

    def _executor(self, coordinates: ProgressCoordinates) -> IterationExecutor:
        """Returns what runs iterations in bins along these coordinates."""
        own = self.runner
        executor = IterationExecutor(own.problem, coordinates, own.hardware, own.options, own.tick)
        self.executors.append(executor)
        return executor

    def _lay_out(
        self,
        coordinates: ProgressCoordinates,
        paths: Sequence[MinimumEnergyPath],
        most_stages: int = _FIRST_PILOT_STAGES,
        most_bins: int = _MOST_BINS,
    ) -> None:
        """Finds bins and a time step by a pilot run, and makes a new ensemble in them."""
        executor = self._executor(coordinates)
        limits = Limits(self._longest_step / COST_RATIO, most_stages, most_bins)
        layout = explore(executor, paths, limits, self._say)
        self.runner.use_backend(executor.hardware.backend)
        group_size = self.runner.schedule.group_size_for(self._groups * layout.bin_table.rows)
        first = Replicas.begin(executor, layout, self._groups, group_size)
        self._use(WeightedEnsemble(executor, layout, [first]))

    def _use(self, ensemble: WeightedEnsemble) -> None:
        """Makes an ensemble the current one, and the one that the checkpoint stores."""
        coordinates, layout = ensemble.executor.coordinates, ensemble.bin_layout
        first = ensemble.levels[0]
        log.info(
            "%d replicas%s, each with %d bins along %d progress coordinate(s); the middle of the "
            "three time steps is %.2g",
            first.count,
            f" in {first.groups} groups" * (first.group_size > 1),
            *(len(layout.bins), len(coordinates), layout.dt),
        )
        self.sampler = WeightedSampler(self.runner, ensemble, bool(self.context.along))
        state = partial(ensemble_storage.as_arrays, coordinates, layout)
        keep = self.runner.checkpoint.keep
        keep(self._key, lambda: state(ensemble.levels) | diagnostics.to_stored(self.diagnostic))

    def _resume(self) -> bool:
        """Takes a stored ensemble whose time steps are short enough. False if there is none."""
        checkpoint = self.runner.checkpoint
        for key, entry in checkpoint.find_all(self._key_prefix).items():
            assert checkpoint.held
            with storage.decoding(checkpoint.held.path):
                coordinates, layout, levels = ensemble_storage.from_arrays(self.system, entry)
                stored = diagnostics.from_stored(entry)
            if key == self._key or layout.dt * COST_RATIO <= self._longest_step:
                self._key, self.diagnostic = key, stored or self.diagnostic
                self._use(WeightedEnsemble(self._executor(coordinates), layout, levels))
                return True
        return False


def run(context: Context, report: Report) -> Status:
    """Runs a weighted ensemble until it meets the tolerance, or cannot bound its error."""
    LANGEVIN.require(context.runner.system)
    with stages("weighted ensemble", context.runner.options.progress) as say:
        weighted = _WeightedRun(context, report, say)
        try:
            return weighted.run()
        finally:
            context.runner.steps += sum(executor.steps for executor in weighted.executors)


STRATEGY = Strategy("weighted_ensemble", run)
