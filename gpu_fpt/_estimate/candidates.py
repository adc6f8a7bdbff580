"""Which methods are worth a pilot run, and the step that each begins with."""

import math

from gpu_fpt._estimate.ladder import COST_RATIO, Ladder
from gpu_fpt._landscape.features import declare
from gpu_fpt._landscape.survey import survey
from gpu_fpt._methods.exact_lattice import EXACT_LATTICE
from gpu_fpt._methods.langevin import LANGEVIN, Langevin
from gpu_fpt._methods.lattice import Lattice
from gpu_fpt._methods.spheres import RELATIVE_SHELL, SPHERES, Spheres
from gpu_fpt._system.system import System

# It takes whatever one of its methods takes.
_IN_GENERAL = declare("estimate", LANGEVIN.supports)
_ON_A_LINE = declare("estimate", EXACT_LATTICE.supports)


def candidates(system: System, rtol: float) -> list[Ladder]:
    """The ladders worth a pilot run, each beginning at about the coarsest step that makes sense."""
    (_ON_A_LINE if system.dimension == 1 else _IN_GENERAL).require(system)
    equations, geometry, seen = system.equations, system.geometry, survey(system)
    if SPHERES.takes(system):
        share = min(RELATIVE_SHELL, rtol / 30)
        gap = float(system.evaluate("clearance", system.starts.T)[:-1].min(axis=0).mean())
        method = Spheres(shell=None if share == RELATIVE_SHELL else share * gap)
        return [Ladder(lambda _: method, math.inf, floor=3 * share)]
    rough = bool(system.profiles) or equations.may_kink
    floor = min(1e-6, rtol / 30)
    if system.dimension == 1 and (rough or seen.jump is not None):
        spacing = min(max(seen.feature_length(), seen.length / 32), seen.length / 4)
        return [
            Ladder(lambda n: Lattice(spacing / 2**n, rates="exact", clock="mean"), math.inf, floor)
        ]

    radii = [radius for _, radius in system.landmarks[1] if radius > 0]
    length = min(
        seen.feature_length(math.sqrt(rtol) / 2), seen.length / system.dimension**0.5, *radii
    )
    if system.profiles:
        length = max(length, system.bin_width)
    length = min(length, system.longest_step / 7 if any(system.periods) else math.inf)
    dt = float(f"{length**2 / (2 * seen.diffusion_range[1]):.2g}")
    slanted_walls = geometry.has_slanted_walls
    curved = any(face.shape.kind != "plane" for face in geometry.faces)
    # Orders in dt, or in spacing squared. `assess` lowers one that the runs contradict.
    if geometry.has_corners or geometry.has_rough_walls:
        orders = (0.5, 0.5)
    else:
        smooth = 1.5 if geometry.wall_faces else 2.0
        langevin = 1.0 if curved or rough or slanted_walls or system.functions else smooth
        orders = (langevin, 0.5 if slanted_walls or equations.may_kink else 1.0)
    ladders = [Ladder(lambda n: Langevin(dt / COST_RATIO**n), COST_RATIO ** orders[0], floor, 2.0)]
    if system.dimension <= 3:

        def lattice(n: int) -> Lattice:
            return Lattice(0.7 * length / COST_RATIO ** (n / 2), clock="mean")

        ladders.append(Ladder(lattice, COST_RATIO ** orders[1], floor, 2.0))
    return ladders
