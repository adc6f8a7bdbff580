"""A weighted ensemble on one set of progress coordinates, and its warm-up to a steady state.

Nothing is measured until the slowest direction within the bins has had time to relax, and the
weights of the bins have stopped changing.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._error_constants import weighted_ensemble as constants
from gpu_fpt._error_constants.estimate import RELAXATION_TIMES
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._weighted_ensemble import steady_state
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import (
    MOST_FORMULAS,
    with_extra_coordinate,
)
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
from gpu_fpt._weighted_ensemble.markov_model import MarkovModel
from gpu_fpt._weighted_ensemble.relaxation import Slowest, slowest
from gpu_fpt._weighted_ensemble.replicas import Replicas

_WARM_UP = 40  # iterations, at the least
# The fraction of the step budget for the warm-up: less if a slow direction could become a progress
# coordinate instead.
_WARM_UP_FRACTION, _FRACTION_BEFORE_NEW_COORDINATE = 0.5, 0.15
_HIDDEN_NOISE = 20  # times the variance that the Markov model alone implies
_RANDOM_STREAM = 2  # keeps these random numbers apart from those of the pilot and the replicas


@dataclass(eq=False)
class WeightedEnsemble:
    """Bins, and the replicas that run in them at each refinement level, the coarsest first.

    `slow_mode` is what has been slow to relax for a long time, or None.
    """

    executor: IterationExecutor
    bin_layout: BinLayout
    levels: list[Replicas]
    slow_mode: Slowest | None = None

    @property
    def is_equilibrated(self) -> bool:
        """Whether the first warm-up is over. Only then is a relaxation time known."""
        return self.levels[0].relaxation < math.inf

    @property
    def is_drifting(self) -> bool:
        """Whether a level's measurement shows that the warm-up ended too soon."""
        return any((own := level.measure()) and not own.is_steady for level in self.levels)

    def rough_model(self) -> tuple[MarkovModel, float]:
        """Returns the finest level's latest model that gives a mean, and its time step."""
        for level in reversed(self.levels):
            if level.stages:
                model = self.bin_layout.model_of(level.stages[-1].sums.sum(axis=0))
                if model.arrives:
                    return model, level.dt
        return self.bin_layout.model, self.bin_layout.dt

    def slowest(self) -> Slowest:
        """Measures the slowest direction within the bins, and its relaxation time."""
        first = self.levels[0]
        batch = ReplicaBatch.join(first.batches)
        random = self.executor.random(_RANDOM_STREAM, first.done)
        follows_energy = self.executor.coordinates.energy is not None
        return slowest(self.executor.system, self.bin_layout, batch, follows_energy, random)

    def coordinates_with(self, mode: Slowest) -> ProgressCoordinates | None:
        """Returns the progress coordinates with one more for a slow direction, if there is room."""
        system, coordinates = self.executor.system, self.executor.coordinates
        if len(coordinates) >= MOST_FORMULAS or not mode.is_within_bins:
            return None
        return with_extra_coordinate(system, coordinates, mode.direction, system.starts[0])

    def continue_warm_up(self, step_budget: float, may_add_coordinate: bool) -> bool:
        """Ends the first warm-up, or plans its next stage. False if its budget is spent first."""
        first = self.levels[0]
        if not first.done:
            first.plan(_WARM_UP)
            return True
        mode = self.slowest()
        # `done` counts iterations, `age` is the time that they took, and `cost` the steps of one.
        lacking = first.done * (RELAXATION_TIMES * mode.time / first.age - 1)
        if lacking <= 0 and first.done > _WARM_UP:
            sums = [stage.sums for stage in first.stages]
            if len(sums) > 1 and steady_state.is_reached(self.bin_layout, *sums):
                waited = (1 - first.stages[-1].iterations / first.done) * first.age
                self.end_warm_up(max(mode.time, waited / RELAXATION_TIMES))
                return True
            mode, lacking = Slowest(first.age, None, is_within_bins=False), 0.8 * first.done
        has_room = may_add_coordinate and self.coordinates_with(mode) is not None
        fraction = _FRACTION_BEFORE_NEW_COORDINATE if has_room else _WARM_UP_FRACTION
        is_spent = lacking > 0 and first.done * first.cost >= fraction * step_budget
        # The first, short stages give a rough relaxation time, so they do not count as slow.
        self.slow_mode = mode if is_spent or first.done > 4 * _WARM_UP else None
        if not is_spent:  # it aims 20% high, but at most triples the iterations
            iterations = math.ceil(max(min(1.2 * lacking, 2 * first.done), _WARM_UP // 2))
            first.plan(iterations, self.executor)
        return not is_spent

    def end_warm_up(self, relaxation_time: float) -> None:
        """Ends the first warm-up. Those of later levels will last in proportion to this time."""
        self.levels[0].relaxation, self.slow_mode = relaxation_time, None
        self.levels[0].end_warm_up()

    def plan_warm_up_of(self, level: Replicas) -> None:
        """Plans the shorter warm-up in which a new level gets used to its time step."""
        least = _WARM_UP // 2 * self.bin_layout.iteration_time
        time = max(least, constants.LEVEL_RELAXATION_TIMES * level.relaxation)
        level.warm_up_again(round(time / level.iteration_time))

    def warm_up_again(self) -> None:
        """Discards what all the levels measured, as they share their history, and waits longer."""
        drifted = [level for level in self.levels if (own := level.measure()) and not own.is_steady]
        span = max(level.iterations * level.iteration_time for level in drifted)
        relaxation = max(2 * self.levels[0].relaxation, span / constants.LEVEL_RELAXATION_TIMES)
        for level in self.levels:
            level.relaxation = relaxation
            self.plan_warm_up_of(level)

    def hides_noise(self) -> bool:
        """Tells whether most of the noise comes from a direction that the bins do not resolve."""
        excess = np.median([own.excess for level in self.levels if (own := level.measure())])
        has_more_axes = len(self.executor.coordinates) < self.executor.system.dimension
        return bool(excess >= _HIDDEN_NOISE) and has_more_axes
