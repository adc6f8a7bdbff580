"""What the analysis of a problem finds. Selection reads nothing else."""

from dataclasses import dataclass
from typing import NamedTuple

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.estimate import FEWEST_WALKERS, RARE_REGION_VISITS, Z95
from gpu_fpt._estimate.refinement.sequence import StepSequence
from gpu_fpt._landscape.minima import Well

# Beyond these steps per walker, the weighted ensemble is the cheaper way, and then the only one.
MANY_STEPS, TOO_MANY_STEPS = 1e4, 4e5
# The weighted ensemble takes no step shorter than this fraction of the first, for any feature.
SHORTEST_WEIGHTED_STEP = 1e-3


def walkers_for_noise(rtol: float, variation: float = 1.0) -> float:
    """Returns the walkers whose noise is `rtol`, if the times' std over mean is `variation`."""
    return max((Z95 * variation / rtol) ** 2, FEWEST_WALKERS)


def walkers_to_meet(chance: float, stay: float, rtol: float) -> float:
    """Returns the walkers that a rare event calls for, if its probability is at most `chance`.

    `stay` is the time that it adds to a walk, over the mean. If their product is within a quarter
    of `rtol`, the event does not matter. Otherwise enough walkers must meet it for the noise to
    show it, also if it is only just frequent enough to matter.
    """
    if chance * stay <= rtol / 4:
        return 0.0
    return RARE_REGION_VISITS * min(chance * stay / rtol, 1) * stay / rtol


class Requirement(NamedTuple):
    """A time step or a number of walkers, with the feature that calls for it and its place."""

    amount: float
    reason: str = ""
    point: Array | None = None


@dataclass(frozen=True)
class Resolution:
    """The time step and the walkers without which a sample would miss something unawares.

    Attributes:
        first_step: The coarsest time step that suits the overall scales of the problem.
        step: The coarsest that also resolves every feature that matters; 0 if none does.
        usual_walkers: The walkers that the noise alone calls for.
        walkers: The fewest that visit every region that matters.
        coarse_mean: The mean from one coarse grid or from `solve`, if either takes the problem.
        has_finite_variance: Whether the times are known to have one.
        wells: Wells away from the start, where no grid shows how much they matter.
        shortest_step: The lower limit of adaptive time steps, or None for fixed ones. With adaptive
            steps, `first_step` and `step` are upper limits.
    """

    first_step: float
    step: Requirement
    usual_walkers: float
    walkers: Requirement = Requirement(0)  # noqa: RUF009 (it is immutable)
    coarse_mean: float | None = None
    has_finite_variance: bool = False
    wells: tuple[Well, ...] = ()
    shortest_step: float | None = None

    @property
    def has_narrow_feature(self) -> bool:
        """Tells whether some feature needs a shorter step than the first."""
        return bool(self.step.amount < self.first_step)

    @property
    def has_rare_region(self) -> bool:
        """Tells whether some region needs more walkers than the noise calls for."""
        return bool(self.walkers.amount > self.usual_walkers)


@dataclass(frozen=True)
class Requirements:
    """Everything that is known about a problem before a strategy is chosen.

    Attributes:
        direct: What independent walkers need, with adaptive time steps if those are worth it.
        weighted: What a weighted ensemble needs, whose time steps are always fixed. None if it
            cannot take the problem, is forbidden, or a method with no step bias serves better.
        is_weighting_forced: Whether the user passed `rare=True`.
        is_slow_in_one_dimension: Whether a 1-D passage takes many steps, and there are several
            targets or the user gave `along`.
        unbiased: A method with no step bias, if one suits the problem.
        steps_per_walker: About how many fixed time steps a walker would take, times the factor by
            which a rare region raises the number of walkers. It is inf if no pilot walker arrived.
            It is 0 if all did, or if adaptive steps are worth it, or if `weighted` is None.
        budget_fraction: The steps that resolving a narrow feature or covering a rare region would
            take, over the step budget. 0 if there is neither.
        has_accurate_reference: Where three step sizes would be slow, whether `solve` has given a
            mean that is accurate enough to measure the bias of one against.
        is_solved: Whether the analysis called `solve`, and has its result.
        rough_mean: A cheap mean that owes nothing to sampling, and its relative error; or None.
        visited: Points that pilot walkers came to, in columns, where no landscape describes them.
    """

    direct: Resolution
    weighted: Resolution | None = None
    is_weighting_forced: bool = False
    is_slow_in_one_dimension: bool = False
    unbiased: StepSequence | None = None
    steps_per_walker: float = 0.0
    budget_fraction: float = 0.0
    has_accurate_reference: bool = False
    is_solved: bool = False
    rough_mean: tuple[float, float] | None = None
    visited: Array | None = None
