"""Adaptive time steps, which shorten near narrow features and corners, at three sizes."""

from gpu_fpt._estimate.outcome import Report, Status
from gpu_fpt._estimate.refinement.driver import refine_after_pilot
from gpu_fpt._estimate.refinement.sequence import StepSequence, adaptive_sequence
from gpu_fpt._estimate.strategies.base import Context, Strategy


def sequence_for(context: Context) -> StepSequence:
    """Returns the adaptive time steps that the analysis called for, and finer ones."""
    needs = context.requirements.direct
    assert needs.shortest_step
    return adaptive_sequence(needs.step.amount, needs.shortest_step, context.tolerance.relative)


def run(context: Context, report: Report) -> Status:
    """Refines the longest and the shortest step together until the tolerance is met."""
    sampler = context.direct_sampler(sequence_for(context))
    return refine_after_pilot(sampler, context.tolerance, report)


STRATEGY = Strategy("adaptive_time_step", run)
