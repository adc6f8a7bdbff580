"""Fixed steps at three sizes, with Richardson extrapolation where the runs confirm the order."""

from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._errors import InputError
from gpu_fpt._estimate.diagnostics import TooSlow, log
from gpu_fpt._estimate.outcome import Report, Status
from gpu_fpt._estimate.refinement.direct import DirectSampler
from gpu_fpt._estimate.refinement.driver import PILOT_RTOL, refine, refine_after_pilot
from gpu_fpt._estimate.refinement.sequence import (
    langevin_sequence,
    lattice_sequence,
    spacing_at,
)
from gpu_fpt._estimate.requirements.problem_kinds import suits_lattice
from gpu_fpt._estimate.strategies.base import Context, Strategy
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._landscape.scales import survey

_FEWEST_SECONDS_TO_COMPARE = 10  # a second method has to be compiled


def run(context: Context, report: Report) -> Status:
    """Refines Langevin dynamics, or the lattice walker if pilot runs show it to be cheaper."""
    system, tolerance = context.runner.system, context.tolerance
    dt, pilot = context.requirements.direct.step.amount, tolerance.at_least(PILOT_RTOL)
    langevin = context.direct_sampler(langevin_sequence(system, dt, tolerance.relative))
    has_time = context.runner.budget.limit > _FEWEST_SECONDS_TO_COMPARE
    if pilot == tolerance or not has_time or not suits_lattice(system):
        return refine_after_pilot(langevin, tolerance, report)
    refine(langevin, pilot, report)
    lattice = context.direct_sampler(lattice_sequence(system, dt, tolerance.relative))
    error_ratio = pilot.relative / tolerance.relative
    if (least := _least_cost(lattice, langevin, dt, error_ratio)) >= 1:
        log.info("Langevin is kept, as Lattice would cost at least %.2g times as much", least)
        return refine(langevin, tolerance, report)
    is_cheaper = _is_cheaper(lattice, langevin, pilot, error_ratio)
    return refine(lattice if is_cheaper else langevin, tolerance, report)


def _least_cost(
    lattice: DirectSampler, langevin: DirectSampler, dt: float, error_ratio: float
) -> float:
    """Returns the lattice's cost over Langevin's if it needed no more than its first three levels.

    That takes no run, and no compiling: a walker hops at least 2 D / spacing² times in unit time
    along each axis. The error has yet to fall by the factor `error_ratio`.
    """
    system, found = lattice.runner.system, langevin.measurement()
    assert found
    third_spacing = spacing_at(2, system, dt)
    hop_rate = 2 * system.dimension * survey(system).diffusion_range[0] / third_spacing**2
    cost = lattice.sequence.projected_cost(found.mean.value * hop_rate, error_ratio)
    return cost / langevin.projected_cost(error_ratio)


def _is_cheaper(
    lattice: DirectSampler, langevin: DirectSampler, pilot: Tolerance, error_ratio: float
) -> bool:
    """Runs the lattice's pilot, and tells whether it would reach the tolerance at half the cost.

    It has to win by that much because its bias is the more erratic.
    """
    try:
        status = refine(lattice, pilot, lambda _: None, lambda _: lattice.work > 2 * langevin.work)
    except (InputError, NeverArrived, TooSlow):
        status = Status.UNRESOLVED
    if status is not Status.CONVERGED:
        log.info("Langevin is kept, as the pilot run of Lattice is too costly or fails")
        return False
    cost = lattice.projected_cost(error_ratio) / langevin.projected_cost(error_ratio)
    log.info(
        "Lattice would cost %.2g times as much as Langevin, and is chosen if that is below 0.5",
        cost,
    )
    return cost < 0.5


STRATEGY = Strategy("time_step", run)
