"""The domain of a 1-D problem with reactions, which killing or resetting may truncate."""

from functools import partial

import numpy as np

from gpu_fpt._error_constants import landscape as limits
from gpu_fpt._errors import InfiniteMeanError, NoAnswerError
from gpu_fpt._landscape.one_d.boundaries import (
    HORIZON,
    DomainInterval,
    End,
    end_toward,
    grouped_starts,
)
from gpu_fpt._landscape.scales import ray_steps, survey, trace_rays
from gpu_fpt._system.crossing import OPEN, WALL
from gpu_fpt._system.system import System, first_target, once_per_system


def _extinction(system: System, start: float, sense: int) -> float:
    """Returns the distance beyond which killing or resetting leaves a negligible time, or inf.

    The chance of getting further falls at the rate of the WKB approximation, and a walker that
    does get there lives for about the inverse of the local rate.
    """
    length = survey(system).length
    steps = ray_steps(system, 1e-6 * length, HORIZON * length, 16)
    x = (start + sense * steps)[None]
    speed, diffusion = sense * system.drift(x)[0], system.diffusivity(x)[0]
    rate = system.rates(x).sum(axis=0)
    root = np.sqrt(speed**2 + 4 * diffusion * rate)
    decay = np.nan_to_num(
        np.where(speed > 0, 2 * rate / (root + speed), (root - speed) / (2 * diffusion))
    )
    fallen = np.r_[0, np.cumsum(np.minimum(decay[1:], decay[:-1]) * np.diff(steps))]
    usual = max(float(rate[fallen < 1].max()), float(diffusion[0]) / length**2)
    is_negligible = fallen - np.log(usual / rate).clip(0) > limits.NEGLIGIBLE_LOG_WEIGHT
    last = int(np.flatnonzero(~is_negligible & (fallen < limits.IMPASSABLE))[-1])
    if last + 1 == len(steps):
        return np.inf
    # Walkers that are reset try again and again, so any target matters, however far off.
    ends = trace_rays(system, x[:, :1], np.array([[float(sense)]]), steps)[1]
    return np.inf if system.equations.resets and ends[0] >= 0 else float(steps[last + 1])


def _end(system: System, start: float, sense: int) -> End:
    """Returns an end as if reactive targets were walls. On a whole ring, it is the start again."""
    rates, period = system.equations.rates, system.periods[0]
    limit = _extinction(system, start, sense) if rates and not period else np.inf
    try:
        return end_toward(system.walled, start, sense, limit)
    except InfiniteMeanError:
        if not rates:
            raise
        if period:
            return End(start + sense * (period[1] - period[0]), OPEN)
        raise NoAnswerError(
            f"toward {'+' if sense > 0 else '-'}infinity, killing or resetting fades too fast "
            "to confine walkers, or turns negative; add a wall with reflecting="
        ) from None


def reactive_target(system: System, end: End, sense: int) -> int | None:
    """Returns the target with a finite reactivity that lies at a reflecting end, if one does."""
    if end.target != WALL or not system.equations.reactivity:
        return None
    position = end.position if end.pole is None else end.pole
    inside = position + sense * max(1e-9 * survey(system).length, 1e-14 * abs(position))
    target = int(first_target(system.region_levels(system.wrap(np.array([[inside]]))))[0])
    return target if target in system.equations.reactivity else None


@once_per_system
@np.errstate(all="ignore")
def reacting_intervals(system: System) -> list[DomainInterval]:
    """Groups the starts by the interval that walkers from them can explore."""
    return list(grouped_starts(system, partial(_end, system)))
