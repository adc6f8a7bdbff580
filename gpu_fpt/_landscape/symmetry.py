"""What leaves a system of particles as it was. No axis of the cells may tell such copies apart."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.system import System

_MOST_PARTICLES = 48  # whose distances describe a shape


def _is_rigid(system: System) -> bool:
    particles, random = system.equations.particles, np.random.default_rng(6)
    if not particles or particles.count < 2:
        return False
    length, space = survey(system).length, particles.dimension
    x = system.starts[0].reshape(-1, space) + 1e-3 * length * random.normal(
        size=(particles.count, space)
    )
    turned = x @ np.linalg.qr(random.normal(size=(space, space)))[0] + length * random.normal(
        size=space
    )
    both = np.array([x.ravel(), turned.ravel()]).T
    diffusion = system.diffusivity(both)
    values = np.vstack([system.energy(both), system.evaluate("distances", both, both), diffusion])
    is_even = not np.ptp(diffusion.reshape(-1, space, 2), axis=1).any()
    return is_even and bool(np.allclose(values[:, 0], values[:, 1], rtol=1e-8, atol=0))


def is_rigid(system: System) -> bool:
    """Whether moving and turning all the particles together changes nothing."""
    return system.derived(_is_rigid)


def are_alike(system: System) -> bool:
    """Whether the potential lets particles swap."""
    particles = system.equations.particles
    return bool(particles and particles.pairs and not particles.bonds and not particles.angles)


def shapes(system: System, x: Array) -> Array:
    """For each row of x, distances between its particles: in order of size if they are alike."""
    particles = system.equations.particles
    assert particles
    chosen = np.unique(np.linspace(0, particles.count - 1, _MOST_PARTICLES).round().astype(int))
    first, second = (chosen[ends] for ends in np.triu_indices(len(chosen), 1))
    points = x.reshape(len(x), particles.count, -1)
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=2)
    return np.sort(distances) if are_alike(system) else np.asarray(distances)
