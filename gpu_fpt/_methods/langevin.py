"""Time stepping: Euler's and Heun's schemes. The kernel is kernels/langevin.h."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import sympy

from gpu_fpt._checks import Array, one_of, positive, truth
from gpu_fpt._errors import InputError
from gpu_fpt._methods.base import (
    DIVERGED,
    Crowd,
    Ended,
    Method,
    Plan,
    far_limit,
    refuse_jumps,
    rounding,
)
from gpu_fpt._methods.contacts import DT, Boundaries, boundary_routines, boundary_values
from gpu_fpt._model.equations import Equations
from gpu_fpt._model.routine import Routine
from gpu_fpt._model.survey import survey
from gpu_fpt._model.symbolic import gradient, symbols
from gpu_fpt._model.system import System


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

    def _plan(self, system: System, dtype: Any) -> Plan:
        refuse_jumps(system)
        equations, geometry, heun = system.equations, system.geometry, self.scheme == "heun"
        shortest, longest = (math.sqrt(2 * d * self.dt) for d in survey(system).diffusion_range)
        walls = bool(geometry.wall_faces)
        spread = 6.7 if walls else 3.0  # no normal number is larger, and no walker may leak
        if (walls or self.bridge) and spread * longest > system.longest_step:
            limit = self.dt * (system.longest_step / (spread * longest)) ** 2
            raise InputError(
                f"dt is too long for the periodic axes; keep it below {0.99 * limit:.3g}"
            )

        routines = {name: equations.standard(name) for name in ("wrap", "levels", "regions")}
        routines |= {
            "drift": equations.routine("drift", lambda: _drift(equations)),
            "noise": equations.routine("noise", lambda: _noise(equations)),
            "noise_correction": equations.routine(
                ("noise_correction", heun), lambda: _noise_correction(equations, heun)
            ),
            **boundary_routines(equations, walls or self.bridge),
        }
        is_exact = all(face.shape.kind != "general" for face in geometry.faces)
        is_flat = all(face.shape.kind == "plane" for face in geometry.faces)
        is_even = len(set(equations.diffusion)) == 1
        one_projection = not equations.varying_diffusion and (is_flat or (is_exact and is_even))
        return Plan(
            system=system,
            dtype=dtype,
            header="langevin.h",
            flags={
                "HEUN": heun,
                "BRIDGE": self.bridge,
                "WALLS": walls,
                "ROUGH_WALLS": geometry.has_rough_walls,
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
            sensitive=("drift", "levels") + ("gaps",) * (walls or self.bridge),
            fixed_step=True,
            phases=2 if system.dimension in (1, 3) else 1,
            memory_rows=1,
            evaluations_per_step=2 if heun else 1,
        )


def _drift(equations: Equations) -> Routine:
    return Routine([equations.x], [DT * part for part in equations.drift])


def _noise(equations: Equations) -> Routine:
    z = symbols("z", equations.dimension)
    kicks = [sympy.sqrt(2 * DT * part) * n for part, n in zip(equations.diffusion, z, strict=True)]
    return Routine([equations.x, z], kicks)


def _noise_correction(equations: Equations, heun: bool) -> Routine:
    """What the weak second-order Taylor scheme adds to the noise when D varies.

    Averaging the noise over both ends of the step, as the drift is, would solve Stratonovich's
    equation. Products of random signs stand in for the Lévy areas.
    """
    x, axes = equations.x, range(equations.dimension)
    push, z, sign = (symbols(stem, equations.dimension) for stem in ("push", "z", "sign"))
    spread = [sympy.sqrt(2 * DT * part) for part in equations.diffusion]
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
        self.drift, self.noise = plan.bind("drift"), plan.bind("noise")
        self.noise_correction = plan.bind("noise_correction")
        self.levels, self.regions = plan.bind("levels"), plan.bind("regions")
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
        x, guess = crowd.x, y
        if self.flags["WALLS"]:
            guess = self.boundaries.confine(x, y.copy())
        y += 0.5 * (self.drift(self.system.wrap(guess)) - push)
        if self.flags["VARYING_DIFFUSION"]:
            signs = np.array([crowd.streams.signs() for _ in x]) if len(x) > 1 else z
            y += self.noise_correction(x, push, z, signs)

    def step(self, crowd: Crowd, phase: int) -> Ended | None:
        x, z = crowd.x, self._normals(crowd, phase)
        push = self.drift(x)
        y = self.noise(x, z) + push
        y += x
        if self.flags["HEUN"]:
            self._correct(crowd, push, z, y)
        size = np.abs(y[0]) if len(y) == 1 else np.abs(y).sum(axis=0)
        sound = size < self.far
        if self.flags["BRIDGE"] or self.flags["WALLS"]:
            target, fraction = self.boundaries.meet(crowd.streams, sound, x, y)
            walkers = np.flatnonzero(sound <= (target >= 0))
            target, fraction = target[walkers], fraction[walkers]
        else:
            levels = self.levels(y, x)
            if len(levels) > 1 or len(self.system.target_names) > 1:
                levels = self.regions(levels)[:-1]
            inside = levels[0] <= 0 if len(levels) == 1 else (levels <= 0).any(axis=0)
            walkers = (sound <= inside).nonzero()[0]
            if walkers.size:
                target, fraction = (levels[:, walkers] <= 0).argmax(axis=0), np.ones(1)
        crowd.x = self.system.wrap(y) if self.periodic else y
        if not walkers.size:
            return None
        crowd.clock[walkers] = fraction
        sound = sound[walkers]
        exits = np.where(sound, crowd.x[:, walkers], x[:, walkers])
        return Ended(walkers, np.where(sound, target, DIVERGED), exits)
