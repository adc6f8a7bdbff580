"""Time stepping: Euler's and Heun's schemes. The kernel is kernels/methods/langevin.h."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import sympy

from gpu_fpt._checks import Array, one_of, positive, truth
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Magnitude, gradient, symbols
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._landscape.features import Feature, Tool, declare
from gpu_fpt._methods.base import (
    DIVERGED,
    Crowd,
    Ended,
    Method,
    Plan,
    Stepper,
    far_limit,
)
from gpu_fpt._methods.contacts import Boundaries
from gpu_fpt._methods.gaps import boundary_routines, noise_may_fade, scales
from gpu_fpt._methods.step_clock import DIGITS, DT, clock_ticks, counted_on, read_clocks, readings
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.matrices import by_rows, times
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
        Feature.NOISE_JUMP,
        Feature.QUIET,
        Feature.CORRELATED,
        Feature.TIME,
        Feature.GATE,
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
        resolution, longest, slack, values = scales(system, self.dt, dtype)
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
            "read_clocks": equations.derived(read_clocks),
            "clock_ticks": equations.derived(clock_ticks),
            **boundary_routines(equations, walls or self.bridge),
        }
        is_exact = all(face.shape.kind != "general" for face in geometry.faces)
        is_flat = all(face.shape.kind == "plane" for face in geometry.faces)
        is_even = len(set(equations.diffusion)) == 1 and not equations.is_correlated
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
                "NOISES": len(equations.z),
                "FAINT_NOISE": noise_may_fade(equations),
                "TIMED_NOISE": any(map(is_timed, equations.noise_formulas)),
                "CLOCKS": len(equations.clocks.rates) * equations.is_timed,
                "TARGET_FACES": geometry.target_faces,
                "LOCATED_FACES": geometry.located_faces,
                "BRIDGED_FACES": geometry.bridged_faces,
                "PROJECTIONS": 1 if one_projection else 4,
            },
            routines=routines,
            settings={
                "FAR": far_limit(dtype),
                "SLACK": slack,
                "GRAIN": min(
                    longest, system.bin_width / 3 if equations.blueprint.masks else np.inf
                ),
            },
            values={**system.values, DT: self.dt, **values},
            table=system.table,
            starts=system.starts,
            stepper=_Stepper,
            time_unit=self.dt,
            resolution=resolution,
            sensitive=("drift", "gaps" if walls or self.bridge else "levels"),
            fixed_step=True,
            phases=2 if len(equations.z) in (1, 3) else 1,
            memory_rows=1 + DIGITS * equations.is_timed,
            clocks=readings if equations.is_timed else None,
            evaluations_per_step=2 if heun else 1,
        )


def _drift(equations: Equations) -> Routine:
    return Routine([equations.x], [DT * part for part in equations.drift])


def _kicks(equations: Equations, base: Sequence[Expr]) -> list[Expr]:
    return [b + kick for b, kick in zip(base, equations.kicks(DT), strict=True)]


def _add_noise(equations: Equations) -> Routine:
    base = symbols("base", equations.dimension)
    return Routine([equations.x, equations.z, base], _kicks(equations, base))


def _euler_move(equations: Equations) -> Routine:
    moves = _kicks(equations, [DT * part for part in equations.drift])
    return Routine([equations.x, equations.z], moves)


def _target_levels(equations: Equations) -> Routine:
    geometry = equations.geometry
    return Routine([equations.x, geometry.anchor], geometry.combine(geometry.levels())[:-1])


def _noise_correction(equations: Equations, heun: bool) -> Routine:
    """What the weak second-order Taylor scheme adds to the noise when D varies.

    Averaging the noise over both ends of the step, as the drift is, would solve Stratonovich's
    equation. Products of random signs stand in for the Lévy areas.
    """
    x, z = equations.x, equations.z
    push, sign = symbols("push", len(x)), symbols("sign", len(z))
    if not (heun and equations.varying_diffusion):
        return Routine([x, push, z, sign], [])
    # SymPy takes the root of a square to Abs, whose second derivative is a delta.
    columns = [
        {axis: part.replace(sympy.Abs, Magnitude) for axis, part in column.items()}
        for column in equations.spread(DT)
    ]
    rows = by_rows(columns, len(x))

    @cache
    def changes(entry: Expr) -> tuple[Expr, dict[int, Expr]]:
        """Over the whole step, and by each source of noise alone."""
        slope = gradient(entry, x)
        axes = [a for a in range(len(x)) if slope[a] != 0]
        sources = sorted({source for a in axes for source in rows[a]})
        bend = sympy.Add(
            *(
                rows[a][source] * part * slope[a].diff(x[b])
                for a in axes
                for source in rows[a]
                for b, part in columns[source].items()
            )
        )
        moved = sympy.Add(*((times(z, rows[a]) + push[a]) * slope[a] for a in axes))
        return moved + bend / 2, {source: times(slope, columns[source]) for source in sources}

    def term(j: int, entry: Expr) -> Expr:
        whole, alone = changes(entry)
        areas = sympy.Add(*((1 if k > j else -1) * sign[k] * alone[k] for k in alone if k != j))
        return (z[j] * whole - alone.get(j, 0) + sign[j] * areas) / 2

    terms = [sympy.Add(*itertools.starmap(term, row.items())) for row in rows]
    return Routine([x, push, z, sign], terms)


class _Stepper(Stepper):
    def __init__(self, plan: Plan) -> None:
        self.system, self.flags, self.far = plan.system, plan.flags, plan.settings["FAR"]
        self.drift, self.add_noise = plan.bind("drift"), plan.bind("add_noise")
        self.noise_correction, self.read_clocks = map(
            plan.bind, ["noise_correction", "read_clocks"]
        )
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
        count, spare = self.flags["NOISES"], crowd.memory[:1]
        if phase == 0:
            z = crowd.streams.normals(count)
            crowd.memory = (
                np.vstack([z[-1:], crowd.memory[1:]], dtype=z.dtype)
                if self.flags["CLOCKS"]
                else z[-1:]
            )
            return z[:count]
        return spare if count == 1 else np.vstack([spare, crowd.streams.normals(count - 1)])

    def _clocks(self, crowd: Crowd) -> tuple[Array | None, Array | None]:
        """At both ends of the step, which it counts."""
        if not self.flags["CLOCKS"]:
            return None, None
        now, later = crowd.memory[1:], counted_on(crowd.memory[1:])
        crowd.memory = np.vstack([crowd.memory[:1], later])
        return self.read_clocks(crowd.at(now)), self.read_clocks(crowd.at(later))

    def _correct(
        self, crowd: Crowd, x: Array, later: Array, push: Array, z: Array, y: Array
    ) -> None:
        guess = self.boundaries.confine(x, y.copy()) if self.flags["WALLS"] else y
        later_push = self.drift(tagged(self.system.wrap(guess), *tags_of(later)))
        if self.flags["TIMED_NOISE"]:
            later_push = self.add_noise(x, -z, self.add_noise(later, z, later_push))
        y += 0.5 * (later_push - push)
        if self.flags["VARYING_DIFFUSION"]:
            signs = np.array([crowd.streams.signs() for _ in z]) if len(z) > 1 else z
            y += self.noise_correction(x, push, z, signs)

    def step(self, crowd: Crowd, phase: int) -> Ended | None:
        z = self._normals(crowd, phase)
        x, later = (crowd.at(crowd.x, clocks) for clocks in self._clocks(crowd))
        if self.flags["HEUN"]:
            push = self.drift(x)
            y = self.add_noise(x, z, push) + x
            self._correct(crowd, x, later, push, z, y)
        else:
            y = self.euler_move(x, z) + x
        if self.has_contacts:
            sound = np.abs(y).sum(axis=0) < self.far
            target, fraction = self.boundaries.meet(crowd.streams, sound, x, later, y)
            walkers = np.flatnonzero(~sound | (target >= 0))
        else:
            size = np.abs(y[0]) if len(y) == 1 else np.abs(y).sum(axis=0)
            sound, levels = size < self.far, self.target_levels(y, later)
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
