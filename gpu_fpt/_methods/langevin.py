"""Time stepping: Euler's and Heun's schemes. The kernel is kernels/methods/langevin.h."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy

from gpu_fpt._checks import Array, one_of, positive, truth
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Magnitude, gradient, symbols
from gpu_fpt._landscape.features import Feature, Tool, declare
from gpu_fpt._landscape.survey import diffusion_range
from gpu_fpt._methods.base import (
    DIVERGED,
    Crowd,
    Ended,
    Method,
    Plan,
    far_limit,
    rounding,
)
from gpu_fpt._methods.contacts import DT, Boundaries, boundary_routines, boundary_values
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System

LANGEVIN = declare(
    "Langevin",
    [
        Feature.SEVERAL_AXES,
        Feature.MANY_AXES,
        Feature.UNEVEN_DIFFUSION,
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.VARYING_DIFFUSION,
        Feature.WALLS,
        Feature.PERIODIC,
        Feature.GENERAL_TARGET,
        Feature.PARTICLES,
        Feature.VARIED,
    ],
)


@dataclass(frozen=True)
class Langevin(Method):
    """Steps of `dt` in time.

    Args:
        dt: The time step.
        scheme: "heun" (two force evaluations a step) or "euler" (one).
        bridge: Whether to catch the touches of a target between the ends of a step, and to draw
            their time. Without it, the bias falls only with the square root of `dt`.
    """

    dt: float
    scheme: str = "heun"
    bridge: bool = True
    name: ClassVar[str] = "langevin"

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, ["heun", "euler"])
        self._store(dt=positive("dt", self.dt), bridge=truth("bridge", self.bridge))

    @property
    def order(self) -> float:
        return 0.5 if not self.bridge else 2.0 if self.scheme == "heun" else 1.0

    @property
    def step(self) -> float:
        return self.dt

    @property
    def _tool(self) -> Tool:
        return LANGEVIN

    def _stride(self, diffusion: Array) -> Array:
        return np.asarray(np.sqrt(2 * diffusion * self.dt))

    def _make_plan(self, system: System, dtype: Any) -> Plan:
        equations, geometry, heun = system.equations, system.geometry, self.scheme == "heun"
        shortest, longest = (math.sqrt(2 * d * self.dt) for d in diffusion_range(system))
        walls = bool(geometry.wall_faces)
        spread = 6.7 if walls else 3.0  # no normal number is larger, and no walker may leak
        if (walls or self.bridge) and spread * longest > system.longest_step:
            limit = self.dt * (system.longest_step / (spread * longest)) ** 2
            raise InputError(
                f"dt is too long for the periodic axes; keep it below {0.99 * limit:.3g}"
            )

        routines = {name: equations.standard(name) for name in ("wrap", "levels", "regions")}
        routines |= {
            "drift": equations.derived(_drift),
            "add_noise": equations.derived(_add_noise),
            "noise_correction": equations.derived(_noise_correction, heun),
            **boundary_routines(equations, walls or self.bridge),
        }
        is_exact = all(face.shape.kind != "general" for face in geometry.faces)
        is_flat = all(face.shape.kind == "plane" for face in geometry.faces)
        is_even = len(set(equations.diffusion)) == 1
        one_projection = not equations.varying_diffusion and (is_flat or (is_exact and is_even))
        return Plan(
            system=system,
            dtype=dtype,
            header="methods/langevin.h",
            flags={
                "HEUN": heun,
                "BRIDGE": self.bridge,
                "WALLS": walls,
                "ROUGH_WALLS": geometry.has_rough_walls,
                "CORNERS": geometry.has_corners,
                "VARYING_DIFFUSION": equations.varying_diffusion,
                "TARGET_FACES": geometry.target_faces,
                "LOCATED_FACES": geometry.located_faces,
                "BRIDGED_FACES": geometry.bridged_faces,
                "PROJECTIONS": 1 if one_projection else 4,
            },
            routines=routines,
            settings={
                "FAR": far_limit(dtype),
                "SLACK": max(2 * rounding(system, dtype) / shortest, 1e-9),
                "GRAIN": min(
                    longest, system.bin_width / 3 if equations.blueprint.masks else np.inf
                ),
            },
            values={**system.values, DT: self.dt, **boundary_values(system, dtype)},
            table=system.table,
            starts=system.starts,
            stepper=_Stepper,
            time_unit=self.dt,
            resolution=shortest,
            sensitive=("drift", "gaps" if walls or self.bridge else "levels"),
            fixed_step=True,
            phases=2 if system.dimension in (1, 3) else 1,
            memory_rows=1,
            evaluations_per_step=2 if heun else 1,
        )


def _drift(equations: Equations) -> Routine:
    return Routine([equations.x], [DT * part for part in equations.drift])


def _kicks(equations: Equations, base: Sequence[Expr]) -> list[Expr]:
    terms = zip(base, equations.diffusion, symbols("z", equations.dimension), strict=True)
    return [b + sympy.sqrt(2 * DT * d) * z for b, d, z in terms]


def _add_noise(equations: Equations) -> Routine:
    z, base = (symbols(stem, equations.dimension) for stem in ("z", "base"))
    return Routine([equations.x, z, base], _kicks(equations, base))


def _euler_move(equations: Equations) -> Routine:
    moves = _kicks(equations, [DT * part for part in equations.drift])
    return Routine([equations.x, symbols("z", equations.dimension)], moves)


def _target_levels(equations: Equations) -> Routine:
    geometry = equations.geometry
    return Routine([equations.x, geometry.anchor], geometry.combine(geometry.levels())[:-1])


def _noise_correction(equations: Equations, heun: bool) -> Routine:
    """What the weak second-order Taylor scheme adds to the noise when D varies.

    Averaging the noise over both ends of the step, as the drift is, would solve Stratonovich's
    equation. Products of random signs stand in for the Lévy areas.
    """
    x, axes = equations.x, range(equations.dimension)
    push, z, sign = (symbols(stem, equations.dimension) for stem in ("push", "z", "sign"))
    # SymPy takes the root of a square to Abs, whose second derivative is a delta.
    spread = [sympy.sqrt(2 * DT * d).replace(sympy.Abs, Magnitude) for d in equations.diffusion]
    slopes = {part: gradient(part, x) for part in set(spread if heun else ())}
    shared = {
        part: sympy.Add(
            *(
                (spread[j] * z[j] + push[j]) * slope[j] + spread[j] ** 2 * slope[j].diff(x[j]) / 2
                for j in axes
                if slope[j] != 0
            )
        )
        for part, slope in slopes.items()
    }
    terms = []
    for i in axes if heun else ():
        slope = slopes[spread[i]]
        others = [j for j in axes if j != i and slope[j] != 0]
        areas = sympy.Add(*((1 if j > i else -1) * sign[j] * spread[j] * slope[j] for j in others))
        terms.append((z[i] * shared[spread[i]] - spread[i] * slope[i] + sign[i] * areas) / 2)
    return Routine([x, push, z, sign], terms)


class _Stepper:
    def __init__(self, plan: Plan) -> None:
        self.system, self.flags, self.far = plan.system, plan.flags, plan.settings["FAR"]
        self.drift, self.add_noise = plan.bind("drift"), plan.bind("add_noise")
        self.noise_correction = plan.bind("noise_correction")
        self.has_contacts = self.flags["BRIDGE"] or self.flags["WALLS"]
        # A call costs NumPy as much as a thousand walkers do, so these two join several routines.
        equations = self.system.equations
        self.euler_move, self.target_levels = (
            self.system.bind(equations.derived(build), plan.dtype, plan.values)
            for build in (_euler_move, _target_levels)
        )
        self.boundaries = Boundaries(plan)
        self.periodic = any(self.system.periods)

    def _normals(self, crowd: Crowd, phase: int) -> Array:
        dimension = len(crowd.x)
        if phase == 0:
            z = crowd.streams.normals(dimension)
            crowd.memory = z[-1:]
            return z[:dimension]
        if dimension == 1:
            return crowd.memory
        return np.vstack([crowd.memory, crowd.streams.normals(dimension - 1)])

    def _correct(self, crowd: Crowd, push: Array, z: Array, y: Array) -> None:
        x, guess = crowd.at(crowd.x), y
        if self.flags["WALLS"]:
            guess = self.boundaries.confine(x, y.copy())
        y += 0.5 * (self.drift(crowd.at(self.system.wrap(guess))) - push)
        if self.flags["VARYING_DIFFUSION"]:
            signs = np.array([crowd.streams.signs() for _ in x]) if len(x) > 1 else z
            y += self.noise_correction(x, push, z, signs)

    def step(self, crowd: Crowd, phase: int) -> Ended | None:
        x, z = crowd.at(crowd.x), self._normals(crowd, phase)
        if self.flags["HEUN"]:
            push = self.drift(x)
            y = self.add_noise(x, z, push) + x
            self._correct(crowd, push, z, y)
        else:
            y = self.euler_move(x, z) + x
        if self.has_contacts:
            sound = np.abs(y).sum(axis=0) < self.far
            target, fraction = self.boundaries.meet(crowd.streams, sound, x, y)
            walkers = np.flatnonzero(~sound | (target >= 0))
        else:
            size = np.abs(y[0]) if len(y) == 1 else np.abs(y).sum(axis=0)
            sound, levels = size < self.far, self.target_levels(y, x)
            inside = levels[0] <= 0 if len(levels) == 1 else (levels <= 0).any(axis=0)
            walkers = (sound <= inside).nonzero()[0]  # lost, or inside
        crowd.x = self.system.wrap(y) if self.periodic else y
        if not walkers.size:
            return None
        if self.has_contacts:
            outcomes, crowd.clock[walkers] = target[walkers], fraction[walkers]
        else:
            outcomes, crowd.clock[walkers] = (levels.take(walkers, 1) <= 0).argmax(axis=0), 1
        exits = crowd.x.take(walkers, 1)
        if not (sound := sound[walkers]).all():
            outcomes, exits = (
                np.where(sound, outcomes, DIVERGED),
                np.where(sound, exits, x[:, walkers]),
            )
        return Ended(walkers, outcomes, exits)
