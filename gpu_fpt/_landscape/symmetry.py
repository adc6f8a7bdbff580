"""The symmetries of a system of particles, which progress coordinates must respect."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._landscape.scales import survey
from gpu_fpt._system.system import System, once_per_system

_MOST_PARTICLES = 48  # whose distances describe a shape


@once_per_system
def is_rigid(system: System) -> bool:
    """Returns whether translating and rotating all the particles together changes nothing."""
    particles, random = system.equations.particles, np.random.default_rng(6)
    if not particles or particles.count < 2:
        return False
    length, space = survey(system).length, particles.dimension
    x = system.starts[0].reshape(-1, space)
    x = x + 1e-3 * length * random.normal(size=x.shape)
    rotation = np.linalg.qr(random.normal(size=(space, space)))[0]
    moved = x @ rotation + length * random.normal(size=space)
    both = np.array([x.ravel(), moved.ravel()]).T
    diffusion = system.diffusivity(both)
    values = np.vstack([system.energy(both), system.surface_distances(both), diffusion])
    is_isotropic = not np.ptp(diffusion.reshape(-1, space, 2), axis=1).any()
    return is_isotropic and bool(np.allclose(values[:, 0], values[:, 1], rtol=1e-8, atol=0))


def _are_identical(system: System) -> bool:
    """Returns whether swapping two particles leaves the potential unchanged."""
    particles = system.equations.particles
    return bool(particles and particles.pairs and not particles.bonds and not particles.angles)


def has_symmetric_copies(system: System) -> bool:
    """Returns whether a rigid motion or a swap of particles gives each state equivalent copies."""
    return is_rigid(system) or _are_identical(system)


def shapes(system: System, x: Array) -> Array:
    """Returns the distances between particles for each row of x, sorted if they are identical."""
    particles = system.equations.particles
    assert particles
    chosen = np.unique(np.linspace(0, particles.count - 1, _MOST_PARTICLES).round().astype(int))
    first, second = (chosen[ends] for ends in np.triu_indices(len(chosen), 1))
    points = x.reshape(len(x), particles.count, -1)
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=2)
    return np.sort(distances) if _are_identical(system) else np.asarray(distances)
