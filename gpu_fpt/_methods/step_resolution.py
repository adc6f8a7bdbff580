"""Whether a method's step is too long: it jumps over a feature, or is unstable in a well."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.particle_terms import searched
from gpu_fpt._landscape.scales import survey
from gpu_fpt._landscape.search.narrow_features import narrow_features
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._landscape.stiffness import stiffness_at
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.langevin import Langevin
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._system.system import System

_JUMPED = 4.0  # a step jumps over a feature if it moves a walker this many times its width
_SMALL_HAZARD = 0.1  # a rate times a step
_UNSTABLE = 2.0  # a step times a well's relaxation rate, past which Euler's and Heun's steps grow


def jumped_feature(system: System, method: Method) -> str | None:
    """Returns a warning if the method's step jumps over a feature, and otherwise None."""
    if not method._stride(np.ones(1)):
        return None
    jumped = next(filter(None, (_jumped(part, method) for part in searched(system))), None)
    return jumped and (
        f"a step of {method} jumps over {jumped}, so the times may be far off; reduce the step "
        f"size until a step moves a walker less than that width{or_use(system, 'solve')}"
    )


def _jumped(system: System, method: Method) -> str | None:
    """Describes the features of one landscape that a step jumps over, if there are any."""
    if not system.has_landscape or (partition := narrow_features(system)) is None:
        return None
    diffusion = system.diffusivity(partition.boxes.centres)
    if (diffusion < 0).any():  # an error, if walkers come there, and not a matter of the step
        return None
    fraction = method._stride_fraction(system, partition.boxes.centres)
    stride = method._stride(diffusion.max(axis=0)) * fraction
    is_found = (partition.kind == Kind.SHAPE) & method._finds_any_surface
    jumped = (stride > _JUMPED * partition.finest) & ~is_found
    # A step may jump over a narrow sink, if a walker that lands there is seldom killed.
    if (sinks := jumped & (partition.kind == Kind.RATE)).any():
        boxes = partition.boxes[sinks]
        rates = [system.rates(boxes.centres + s * boxes.sides.sum(axis=1)) for s in (-0.5, 0, 0.5)]
        steps = (stride**2 / (2 * diffusion.max(axis=0)))[sinks]
        jumped[sinks] = np.max(rates, axis=0).sum(axis=0) * steps > _SMALL_HAZARD
    return partition[jumped].describe(system) if jumped.any() else None


def _bottom_of_well(system: System) -> Array | None:
    """Returns about the lowest point of the start's well, as a column, or None if it has no well.

    It takes the lowest of the first minima along the survey's rays, which costs no new search.
    """
    seen = survey(system)
    energy = seen.energy_difference
    changes = energy[:, 1:] - energy[:, :-1]
    rises = changes > 0
    # A ray that rises at once has found a minimum only if no other ray falls from the start.
    falls = any(change < 0 for change in changes[:, 0].tolist())
    minima = [
        (energy[ray, sample], ray, sample)
        for ray, sample in enumerate(rises.argmax(axis=1).tolist())
        if rises[ray, sample] and (sample or not falls)
    ]
    if not minima:
        return None
    _, ray, sample = min(minima)
    return np.asarray(seen.points[:, ray, sample, None])


def unstable_step(system: System, method: Method) -> str | None:
    """Returns a warning if the time step is unstable in the start's well, and otherwise None.

    Such a step throws walkers out of the well. If the force levels off outside, none diverges, and
    the times are far too short at every unstable step, so that halving the step shows nothing.
    """
    if not isinstance(method, Langevin) or not system.has_landscape:
        return None
    for variant in system.variants:
        if (bottom := _bottom_of_well(variant)) is None:
            continue
        dt = method.dt * np.asarray(method._stride_fraction(variant, bottom)).item() ** 2
        # The curvature is measured over a part of a step, for a well that is narrower than one, and
        # not past a target, where the force may be singular.
        with np.errstate(all="ignore"):
            gap = variant.region_distances(bottom)[:-1].min()
            probe = float(min(dt, gap**2 / variant.diffusivity(bottom).max())) / 16
        rate = stiffness_at(variant, bottom, probe) if probe else 0
        if rate * dt > _UNSTABLE:
            return (
                f"a step of {method} is unstable in the well near {variant.describe(bottom[:, 0])},"
                f" so the times may be far off; take a dt well below the well's relaxation time, "
                f"which is {1 / rate:.2g} or less{or_use(system, 'estimate')}"
            )
    return None
