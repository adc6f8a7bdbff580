"""A weighted ensemble on one set of progress coordinates, and its warm-up to a steady state.

The bins and their Markov model equilibrate the progress coordinates at once. Every other direction
has to relax by itself, so nothing is measured until the slowest of them has had time to.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._error_constants.estimate import RELAXATION_TIMES
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.coordinates.progress_coordinates import (
    MOST_FORMULAS,
    with_extra_coordinate,
)
from gpu_fpt._weighted_ensemble.executor import IterationExecutor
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

    `slow_mode` is a direction that has been slow to relax for a long time, or None.
    """

    executor: IterationExecutor
    bin_layout: BinLayout
    levels: list[Replicas]
    slow_mode: Slowest | None = None

    @property
    def is_equilibrated(self) -> bool:
        """Whether the first warm-up is over. Only then is a relaxation time known."""
        return self.levels[0].relaxation < math.inf

    def slowest(self) -> Slowest:
        """Measures the slowest direction within the bins, and its relaxation time."""
        first = self.levels[0]
        batch = ReplicaBatch.join(first.batches)
        random = self.executor.random(_RANDOM_STREAM, first.done)
        return slowest(self.executor.system, self.bin_layout, batch, random)

    def coordinates_with(self, mode: Slowest) -> ProgressCoordinates | None:
        """Returns the progress coordinates with one more for a slow direction, if there is room."""
        system, coordinates = self.executor.system, self.executor.coordinates
        if len(coordinates) >= MOST_FORMULAS:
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
            self.end_warm_up(mode.time)
            return True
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
        """Ends the first warm-up. Each later level will first run for `relaxation_time`."""
        self.levels[0].relaxation, self.slow_mode = relaxation_time, None
        self.levels[0].end_warm_up()

    def plan_warm_up_of(self, level: Replicas) -> None:
        """Plans the shorter warm-up in which a new level gets used to its time step."""
        time_per_iteration = self.bin_layout.model.steps_per_iteration * self.bin_layout.dt
        level.plan(max(_WARM_UP // 2, math.ceil(level.relaxation / time_per_iteration)))

    def hides_noise(self) -> bool:
        """Tells whether most of the noise comes from a direction that the bins do not resolve."""
        excess = np.median([own.excess for level in self.levels if (own := level.measure())])
        has_more_axes = len(self.executor.coordinates) < self.executor.system.dimension
        return bool(excess >= _HIDDEN_NOISE) and has_more_axes
