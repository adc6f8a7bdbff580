"""The contract of a strategy.

A strategy is a file in this folder that defines `STRATEGY = Strategy(name, run)`, and a row in
`../selection.py` that says when to use it. `run(context, report)` must:

1. Run walkers only through `context.runner`, and take every decision from their results and from
   counts of steps, never from the clock. A checkpoint resumes by making the same runs again and
   finding them done.
2. Call `report` with each new `Measurement`. The last one reported is its answer, also when an
   exception stops it. It keeps no best result of its own.
3. Put a `Diagnostic` on a measurement if it knows of anything that the measurement's error does not
   cover. The driver then takes the error from `solve`, or makes it infinite.
4. Return `Status.CONVERGED` if it met the tolerance, or `Status.UNRESOLVED`, with a diagnostic that
   says why, if it stopped short; or with no measurement, if `solve` meets the tolerance.
   It lets `OutOfTime`, `NeverArrived` and `Unreachable` pass:
   `outcome.attempt` turns them into `OUT_OF_BUDGET` and `NO_ARRIVALS`. Any other `NoAnswerError`
   goes to the user.
5. Issue no warning and write no message of its own. `../diagnostics.py` has the words.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpu_fpt._estimate.outcome import Report, Status
from gpu_fpt._estimate.reference import ReferenceSolution
from gpu_fpt._estimate.refinement.direct import DirectSampler
from gpu_fpt._estimate.refinement.sequence import StepSequence
from gpu_fpt._estimate.requirements.records import Requirements
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._estimate.tolerance import Tolerance


@dataclass(frozen=True)
class Context:
    """What a strategy or a check is given. `rare` and `along` are the user's; None is "auto"."""

    runner: Runner
    tolerance: Tolerance
    requirements: Requirements
    reference: ReferenceSolution
    rare: bool | None
    along: tuple[str, ...]

    @property
    def has_chosen_weighting(self) -> bool:
        """Whether the user asked for the weighted ensemble, so that `solve` may not replace it."""
        return bool(self.rare or self.along)

    def try_solve_instead(self) -> bool:
        """Calls `solve`, and tells whether its result can stand in for that of the walkers.

        A strategy that cannot resolve the problem asks this first, so that its walkers cannot use
        up the time of `solve`. A checkpoint of an earlier plan holds walkers, which are kept.
        """
        mean = self.reference.solve()
        must_sample = self.has_chosen_weighting or self.runner.checkpoint.is_of_earlier_plan
        return mean is not None and self.tolerance.is_met(mean) and not must_sample

    def direct_sampler(self, sequence: StepSequence) -> DirectSampler:
        """Returns a sampler of independent walkers that covers every region that matters."""
        needs = self.requirements.direct
        return DirectSampler(
            self.runner, sequence, self.tolerance, needs.walkers.amount, needs.has_finite_variance
        )


class Strategy(NamedTuple):
    """A way to reach an answer. `name` is what `Estimate.strategy` shows."""

    name: str
    run: Callable[[Context, Report], Status]
