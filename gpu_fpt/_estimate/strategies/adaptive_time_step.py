"""Adaptive time steps, which shorten near narrow features and corners, at three sizes."""

from gpu_fpt._estimate.outcome import Report, Status
from gpu_fpt._estimate.refinement.driver import refine_after_pilot
from gpu_fpt._estimate.refinement.sequence import adaptive_sequence
from gpu_fpt._estimate.strategies.base import Context, Strategy


def run(context: Context, report: Report) -> Status:
    """Refines the longest and the shortest step together until the tolerance is met."""
    needs, tolerance = context.requirements.direct, context.tolerance
    assert needs.shortest_step
    sequence = adaptive_sequence(needs.step.amount, needs.shortest_step, tolerance.relative)
    return refine_after_pilot(context.direct_sampler(sequence), tolerance, report)


STRATEGY = Strategy("adaptive_time_step", run)
