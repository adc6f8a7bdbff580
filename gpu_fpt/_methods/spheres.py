"""Walk on spheres under the local force. The kernel is kernels/methods/spheres.h."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpu_fpt._checks import Array, positive
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._methods import base
from gpu_fpt._methods.base import DIVERGED, Ended, Method, Plan, Stepper, WalkerState
from gpu_fpt._methods.streams import Streams
from gpu_fpt._model.capabilities import Feature, Tool, declare
from gpu_fpt._system.system import System, first_target

SPHERES = declare("Spheres()", [Feature.SEVERAL_AXES, Feature.MANY_AXES, Feature.NO_POTENTIAL])
CAPPED_SPHERES = declare(
    "Spheres(radius)", [*SPHERES.supports, Feature.VARYING_FORCE, Feature.UNTRACED]
)
RELATIVE_SHELL = 1e-5


@dataclass(frozen=True)
class Spheres(Method):
    """Jumps to the surface of the largest sphere that is clear of the targets.

    Args:
        radius: The longest jump. It is needed where the force varies, which is taken as constant
            over a sphere.
        shell: A walker this near a target ends. By default 1e-5 of the start's distance.
    """

    radius: float | None = None
    shell: float | None = None
    name: ClassVar[str] = "spheres"
    _finds_any_surface: ClassVar[bool] = True
    order = 2.0
    mean_only = True

    def __post_init__(self) -> None:
        given = {name: value for name, value in self._settings().items() if value is not None}
        self._store(**{name: positive(name, value) for name, value in given.items()})

    @property
    def step(self) -> float | None:
        return self.radius

    @property
    def _tool(self) -> Tool:
        return SPHERES if self.radius is None else CAPPED_SPHERES

    def _stride(self, diffusion: Array) -> float:
        return self.radius or 0.0

    def _make_plan(self, system: System, dtype: Any) -> Plan:
        """Chooses the shell, and gathers the kernel's flags and routines."""
        equations = system.equations
        distances = system.evaluate("clearance", system.starts.T)[:-1].min(axis=0)
        length = float(np.median(distances))
        shell = self.shell or RELATIVE_SHELL * length
        if shell >= length:
            raise InputError(
                f"shell must be well below the start's distance to a target, {length:g}"
            )
        flags, limits = base.way_out(system, dtype, may_stop=self.radius is not None)
        return Plan(
            system=system,
            dtype=dtype,
            header="methods/spheres.h",
            flags={"FREE": equations.is_free, **flags},
            routines={name: equations.standard(name) for name in ("clearance", "force_over_kT")},
            settings={
                "RADIUS": self.radius or base.far_limit(dtype),
                "SHELL": shell,
                "INVERSE_LENGTH": 1 / length,
                **limits,
            },
            values=system.values,
            table=system.table,
            starts=system.starts,
            stepper=_SpheresStepper,
            time_unit=length**2 / float(system.diffusivity(system.starts[:1].T)[0, 0]),
            resolution=min(100 * shell, self.radius or length),
            sensitive=("clearance", "force_over_kT"),
        )


def bessel_ratio(x: Array, dimension: int) -> Array:
    """Returns I_{d/2}(x) / (x I_{d/2-1}(x)), from Perron's continued fraction."""
    tail = np.zeros_like(x)
    for n in range(20 if x.dtype == np.float32 else 48, 0, -1):
        tail = (dimension + 2 * n - 1) * x / (dimension + n + 2 * x - tail)
    return np.asarray(1 / (dimension + x - tail))


def _uniform_direction(streams: Streams, dimension: int) -> Array:
    z = streams.normals(dimension)[:dimension]
    return np.asarray(z / np.sqrt((z * z).sum(axis=0) + tiny(z.dtype)))


def _biased_direction(streams: Streams, axes: Array, kappas: Array) -> Array:
    """Draws from the von Mises–Fisher distribution about each axis, by rejection."""
    direction, waiting, m = np.empty_like(axes), np.arange(len(kappas)), len(axes) - 1
    while waiting.size:
        axis, kappa = axes[:, waiting], kappas[waiting]
        u, energy = streams.draw_for(
            waiting, lambda own: (_uniform_direction(own, len(axes)), own.exponential())
        )
        b, along = m / (2 * kappa + np.sqrt(4 * kappa * kappa + m * m)), (u * axis).sum(axis=0)
        z = np.clip(0.5 * (1 - along), 0, 1)
        inverse_sum = 1 / ((1 - z) + b * z)
        drop = 2 * b * z * inverse_sum
        direction[:, waiting] = (1 - drop) * axis + np.sqrt(b) * inverse_sum * (u - along * axis)
        log_ratio = kappa * (2 * b / (1 + b) - drop) + m * np.log(0.5 * (1 + b) * inverse_sum)
        waiting = waiting[log_ratio < -energy]
    return direction


class _SpheresStepper(Stepper):
    def __init__(self, plan: Plan) -> None:
        self.clearance, self.force_over_kT = plan.bind("clearance"), plan.bind("force_over_kT")
        self.plan, self.settings, self.free = plan, plan.settings, plan.flags["FREE"]

    def step(self, state: WalkerState, phase: int) -> Ended | None:
        """Makes one jump, and adds its mean duration to the clock."""
        x, dimension, settings = state.x, len(state.x), self.settings
        radius = np.minimum(self.clearance(x)[:-1].min(axis=0), settings["RADIUS"])
        downhill = self.force_over_kT(x)
        square = (downhill * downhill).sum(axis=0)
        inverse = 1 / np.sqrt(square + tiny(x.dtype))
        kappa = 0.5 * radius * square * inverse
        if dimension == 1:
            chance = 1 / (1 + np.exp(-radius * downhill))
            direction = np.where(state.streams.uniform() <= chance, 1, -1).astype(x.dtype)
        elif self.free:
            direction = _uniform_direction(state.streams, dimension)
        else:
            direction = _biased_direction(state.streams, downhill * inverse, kappa)
        ratio = 1 / dimension if self.free else bessel_ratio(kappa, dimension)
        state.clock += 0.5 * (radius * settings["INVERSE_LENGTH"]) ** 2 * ratio
        fates = base.fate(self.plan, x, downhill) if self.plan.flags["LEAVING"] else DIVERGED
        state.x = x = x + radius * direction
        lost = ~((np.abs(x).sum(axis=0) < settings["FAR"]) & (kappa < 1e15))
        return base.conclude(first_target(self.clearance(x), settings["SHELL"]), lost, x, fates)
