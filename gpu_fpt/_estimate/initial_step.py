"""Which methods are worth a pilot run, and the step that each begins with."""

import contextlib
import math

import numpy as np

from gpu_fpt._errors import InputError
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, Ladder
from gpu_fpt._estimate.requirements.from_landscape import SLACK, steps_for
from gpu_fpt._landscape.one_d.boundaries import domain_intervals, line_partition
from gpu_fpt._landscape.one_d.visited_range import visited_range
from gpu_fpt._landscape.scales import decay_length, survey
from gpu_fpt._methods.exact_lattice import EXACT_LATTICE
from gpu_fpt._methods.langevin import LANGEVIN, Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import RELATIVE_SHELL, SPHERES, Spheres
from gpu_fpt._model.capabilities import FREE_FORM, Feature, declare, features_of
from gpu_fpt._system.equations import KINKS
from gpu_fpt._system.system import System

_MOST_HOPS = 500
_MOST_STEPS = 200  # a walker, at the coarsest step. With more, exact rates are far cheaper.
# It takes whatever one of its methods takes, but it looks at a single landscape.
_IN_GENERAL = declare("estimate", LANGEVIN.supports - {Feature.VARIED})
_ON_A_LINE = declare("estimate", EXACT_LATTICE.supports)


def is_a_line(system: System) -> bool:
    """Whether quadrature can see all of it."""
    return system.dimension == 1 and EXACT_LATTICE.takes(system)


def is_free_form(system: System) -> bool:
    """Whether only paths can show where walkers go."""
    return not is_a_line(system) and not FREE_FORM.isdisjoint(features_of(system))


def line_mean(system: System) -> float:
    """The mean in one dimension, by quadrature."""
    own = domain_intervals(system)
    return sum(visited_range(system, s).mean * len(s.starts) for s in own) / sum(
        len(s.starts) for s in own
    )


def has_singular_end(system: System) -> bool:
    return any(end.pole is not None for s in domain_intervals(system) for end in (s.low, s.high))


def _exact_ladder(system: System, floor: float) -> Ladder:
    """Any spacing is exact, so it takes one that needs few hops."""
    mean = max(visited_range(system, interval).mean for interval in domain_intervals(system))
    spacing = survey(system).length / 4
    for _ in range(12):
        method = Lattice(spacing, rates="exact", clock="mean")
        with contextlib.suppress(InputError):
            if mean < _MOST_HOPS * method._plan(system, np.float64).time_unit:
                break
        spacing *= 2
    return Ladder(lambda _: method, math.inf, floor, light_tail=True)


def _needs_exact_rates(system: System, dt: float) -> bool:
    """Whether the line is slow to pass, or holds anything that steps or a sample could miss."""
    if system.profiles or system.equations.may_kink or Feature.JUMP in features_of(system):
        return True
    if has_singular_end(system):
        return True
    for interval in domain_intervals(system):
        ground = visited_range(system, interval)
        if ground.hides_weight or ground.mean > _MOST_STEPS * dt:
            return True
        if ground.low < ground.high:
            partition = line_partition(system, np.array([ground.low, ground.high]))
            if steps_for(system, partition).min(initial=np.inf) < dt / SLACK:
                return True
    return False


def first_step(system: System, rtol: float) -> float:
    """About the coarsest time step that makes sense, by what lies along the survey's rays."""
    seen = survey(system)
    radii = [radius for _, radius in system.landmarks[1] if radius > 0]
    length = min(seen.feature_length(math.sqrt(rtol) / 2), seen.length / system.dimension**0.5)
    length = min(
        [length, *(radius for radius in radii if radius > seen.length / 20 or system.dimension > 3)]
    )
    if system.profiles:
        length = max(length, system.bin_width)
    # A narrower feature that a ray happens to meet is weighed with the others, as a hazard.
    length = min(
        max(length, seen.length / 40), system.longest_step / 7 if any(system.periods) else math.inf
    )
    if system.equations.rates:
        length = min(length, float(decay_length(system, system.starts.T).min()))
    return float(f"{length**2 / (2 * seen.diffusion_range[1]):.2g}")


def first_graded_step(system: System) -> float:
    """As `first_step`, for steps that themselves shrink near what is narrow."""
    seen = survey(system)
    length = min(0.4 * seen.length, system.longest_step / 7)
    return float(f"{length**2 / (2 * seen.diffusion_range[1]):.2g}")


def why_not_weighted(system: System) -> str | None:
    if system.equations.rates:
        return "killing or resetting"
    return "a dependence on time" if system.equations.is_timed else None


def require_estimate(system: System) -> None:
    (_ON_A_LINE if is_a_line(system) else _IN_GENERAL).require(system)


def unbiased(system: System, rtol: float) -> Ladder | None:
    """A method that has no step, if one suits the problem."""
    if is_a_line(system) and _needs_exact_rates(system, first_step(system, rtol)):
        return _exact_ladder(system, min(1e-6, rtol / 30))
    if not SPHERES.takes(system):
        return None
    share = min(RELATIVE_SHELL, rtol / 30)
    gap = float(system.evaluate("clearance", system.starts.T)[:-1].min(axis=0).mean())
    method = Spheres(shell=None if share == RELATIVE_SHELL else share * gap)
    return Ladder(lambda _: method, math.inf, floor=3 * share)


def langevin_order(system: System) -> float:
    """The power of dt with which its bias should fall, unless the runs contradict it."""
    geometry, features = system.geometry, features_of(system)
    if geometry.has_corners or geometry.has_rough_walls or Feature.NOISE_JUMP in features:
        return 0.5
    rough = bool(system.profiles) or system.equations.may_kink or bool(system.functions)
    rough |= any(rate.has(*KINKS) for rate in system.equations.rates)
    rough |= system.equations.switches_in_time or Feature.GATE in features
    if (
        rough
        or geometry.has_slanted_walls
        or any(f.shape.kind != "plane" for f in geometry.surfaces)
    ):
        return 1.0
    return (
        1.5
        if geometry.wall_surfaces or system.equations.rates or Feature.DEGENERATE_NOISE in features
        else 2.0
    )


def graded_ladder(dt: float, shortest: float, rtol: float) -> Ladder:
    """What the shortest steps leave falls with their length, so they shrink the faster."""

    def method(rung: int) -> Langevin:
        return Langevin(dt / COST_RATIO**rung, shortest=shortest / COST_RATIO ** (2 * rung))

    return Ladder(method, COST_RATIO, min(1e-6, rtol / 30), 4.0)


def steppers(system: System, rtol: float, dt: float) -> list[Ladder]:
    """The ladders worth a pilot run, beginning at `dt` or at a spacing to match."""
    order, floor = langevin_order(system), min(1e-6, rtol / 30)
    ladders = [Ladder(lambda n: Langevin(dt / COST_RATIO**n), COST_RATIO**order, floor, 2.0)]
    # At a slanted wall the lattice's bias is too erratic to bound.
    if system.dimension <= 3 and not (system.geometry.has_slanted_walls or is_free_form(system)):
        lattice_order = 0.5 if system.equations.may_kink else min(order, 1.0)  # in spacing squared
        length = math.sqrt(2 * dt * survey(system).diffusion_range[1])

        def lattice(n: int) -> Lattice:
            return Lattice(0.7 * length / COST_RATIO ** (n / 2), clock="mean")

        ladders.append(Ladder(lattice, COST_RATIO**lattice_order, floor, 2.0))
    return ladders
