"""A method with no step bias: a lattice with exact rates, or walk on spheres."""

from gpu_fpt._estimate.outcome import Report, Status
from gpu_fpt._estimate.refinement.driver import refine_after_pilot
from gpu_fpt._estimate.strategies.base import Context, Strategy


def run(context: Context, report: Report) -> Status:
    """Adds walkers until the noise meets the tolerance."""
    assert context.requirements.unbiased
    sampler = context.direct_sampler(context.requirements.unbiased)
    return refine_after_pilot(sampler, context.tolerance, report)


STRATEGY = Strategy("exact", run)
