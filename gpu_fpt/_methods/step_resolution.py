"""Whether a method's step jumps over a feature of the landscape."""

import numpy as np

from gpu_fpt._landscape.particle_terms import searched
from gpu_fpt._landscape.search.narrow_features import narrow_features
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._methods.base import Method
from gpu_fpt._model.capabilities import or_use
from gpu_fpt._system.system import System

_JUMPED = 4.0  # a stride of this many times a feature's size does not feel it
_BURNT = 0.1  # a rate times a step


def jumped_feature(system: System, method: Method) -> str | None:
    """A warning, if there is one to give."""
    if not np.any(method._stride(np.ones(1))):
        return None
    jumped = next(filter(None, (_jumped(part, method) for part in searched(system))), None)
    return jumped and (
        f"a step of {method} jumps over {jumped}, so the times may be far "
        f"off; take steps that move a walker less than that{or_use(system, 'solve')}"
    )


def _jumped(system: System, method: Method) -> str | None:
    if not system.has_landscape or (partition := narrow_features(system)) is None:
        return None
    diffusion = system.diffusivity(partition.boxes.centres)
    if (diffusion < 0).any():  # an error, if walkers come there, and not a matter of the step
        return None
    stride = method._stride(diffusion.max(axis=0)) * method._shrinking(
        system, partition.boxes.centres
    )
    jumped = (stride > _JUMPED * partition.finest) & ~(
        (partition.kind == Kind.SHAPE) & method._finds_any_surface
    )
    if (
        sinks := jumped & (partition.kind == Kind.RATE)
    ).any():  # it may, if landing there burns little
        boxes = partition.boxes[sinks]
        rates = [system.rates(boxes.centres + s * boxes.sides.sum(axis=1)) for s in (-0.5, 0, 0.5)]
        steps = (stride**2 / (2 * diffusion.max(axis=0)))[sinks]
        jumped[sinks] = np.max(rates, axis=0).sum(axis=0) * steps > _BURNT
    return partition[jumped].describe(system) if jumped.any() else None
