"""The terms of `Particles`, each as a landscape of its own, small enough to be searched whole."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.symbolic import constant
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.equations import Blueprint, equations_of
from gpu_fpt._system.particles import Term
from gpu_fpt._system.system import System, once_per_system

_REACH = 4.0  # times as far as the particles begin


def arms(system: System, term: Term, starts: Array) -> Array:
    """Returns the vectors that a term depends on, by start, group and member.

    They are positions for an external term, and otherwise point from the group's second particle.
    """
    assert system.equations.particles
    points = starts.reshape(len(starts), system.equations.particles.count, -1)[:, term.groups]
    return points if term.argument == "external" else points[:, :, ::2] - points[:, :, 1:2]


def alone(system: System, term: Term, starts: Array, ends: str, diffusion: float) -> System:
    """Returns the system of one term, whose coordinates are that term's variables.

    `ends` is a condition that bounds them.
    """
    count = len(term.variables)
    blueprint = Blueprint(
        names=tuple(zip(term.variables, range(count), strict=True)),
        parameters=system.equations.blueprint.parameters,
        potential=term.text,
        diffusion=(("own_diffusion",),) * count,
        targets=(("ends", ends),),
        periods=(None,) * count,
    )
    values = system.values | {constant("own_diffusion"): diffusion}
    return System(equations_of(blueprint), values, system.table, starts, (), ())


def _isolated(system: System, term: Term) -> System:
    """Returns the system of one term, over the range that the particles are likely to explore."""
    vectors, scales = arms(system, term, system.starts[:1])[0], survey(system)
    lengths, diffusion = np.linalg.norm(vectors, axis=2), scales.diffusion_range[1]
    usual = float(np.median(lengths)) or scales.length
    far = float(f"{_REACH * max(lengths.max(), usual):.1g}")
    if term.argument == "external":
        far = max(far, float(f"{_REACH * scales.length:.1g}"))
        ends = " or ".join(f"abs({name}) >= {far}" for name in term.variables)
        return alone(system, term, vectors[:, 0], ends, diffusion)
    if term.argument != "angles":
        return alone(system, term, np.array([[usual]]), f"r <= 0 or r >= {far}", 2 * diffusion)
    cosines = (vectors / lengths[:, :, None]).prod(axis=1).sum(axis=1)
    angle = np.array([[np.arccos(np.median(cosines).clip(-0.999, 0.999))]])
    return alone(system, term, angle, "theta <= 0 or theta >= pi", 6 * diffusion / usual**2)


@once_per_system
def searched(system: System) -> list[System]:
    """Returns all the landscapes in which a feature could hide: each variant, and its terms."""
    terms = system.equations.particles._terms() if system.equations.particles else []
    return [part for own in system.variants for part in (own, *(_isolated(own, t) for t in terms))]
