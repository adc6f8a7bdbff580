"""Time stepping: Euler's and Heun's schemes. The kernel is kernels/methods/langevin.h."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array, one_of, positive, truth
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.routine import Routine, empty_routine
from gpu_fpt._formulas.symbolic import Expr, Least, Magnitude, Most, depends_on, gradient, symbols
from gpu_fpt._landscape.escape import Leaving, open_space
from gpu_fpt._landscape.scales import diffusion_range
from gpu_fpt._methods.base import LOCAL_FEATURES, Method, Plan, way_out
from gpu_fpt._methods.events import HAZARD_ROWS, reaction_flags, reaction_routines
from gpu_fpt._methods.step_clock import DIGITS, DT, clock_ticks, read_clocks, readings
from gpu_fpt._methods.time_stepping import adaptive_steps, graded_steps
from gpu_fpt._methods.time_stepping.arrivals import arrival_settings
from gpu_fpt._methods.time_stepping.gaps import boundary_routines, noise_may_fade, scales
from gpu_fpt._methods.time_stepping.numpy_step import LangevinStepper
from gpu_fpt._methods.time_stepping.singular_fields import has_singular_drift, has_singular_noise
from gpu_fpt._methods.wall_starts import starts_for_steps
from gpu_fpt._model.capabilities import Feature, declare
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.matrices import by_rows, times
from gpu_fpt._system.system import System

_STANDARD = ("wrap", "levels", "distances", "regions")
_GENERAL_NOISE = (Feature.NOISE_JUMP, Feature.DEGENERATE_NOISE, Feature.CORRELATED)
LANGEVIN = declare("Langevin", [*LOCAL_FEATURES, *_GENERAL_NOISE, Feature.TIME, Feature.GATE])


@dataclass(frozen=True, repr=False)
class Langevin(Method):
    """The method that integrates the Langevin equation in time steps (Brownian dynamics).

    This is the usual method for `simulate`. It takes the widest range of problems, and gives the
    distribution of first-passage times, the exit positions and the paths. The time step causes a
    bias, which `Result.stderr` does not include: check it by halving `dt`, or let `estimate`
    choose the step. :doc:`/how-to/choose-a-method` compares the methods.

    Parameters
    ----------
    dt : float
        The time step, in the problem's unit of time. One step moves a walker by about √(2 D dt)
        along each axis, where D is the diffusion coefficient. Keep that length well below the
        size of the wells, barriers and targets.
    scheme : {"heun", "euler"}, default "heun"
        Heun's predictor-corrector scheme evaluates the force twice in each step, and its bias
        falls as dt². The Euler–Maruyama scheme evaluates it once, and its bias falls as dt.
    bridge : bool, default True
        Whether to use a Brownian bridge to detect that a walker touched a target between the two
        ends of a step, and to draw the time of that touch. Without it, those touches are missed,
        and the bias of either scheme falls only as √dt. ``scheme="euler", bridge=False`` is the
        plain loop that tests for arrival after each step.
    shortest : float, optional
        The shortest time step, in the unit of `dt`. If it is given, the time step is adaptive:
        it shrinks from `dt` down to `shortest` near edges, small targets and thin layers. Make
        √(2 D shortest) about a hundredth of the smallest window. By default the step is not
        shortened there.

    Attributes
    ----------
    name : str
        ``"langevin"``, the method's name in problem files and saved results.

    Raises
    ------
    InputError
        If `dt` or `shortest` is not positive, `shortest` is longer than `dt`, or the scheme is
        unknown.

    See Also
    --------
    Lattice : Hops between sites, and has no step that can be unstable.
    Spheres : Takes long jumps where the force is zero or constant.
    simulate : Runs walkers with a method.

    Notes
    -----
    The bridge is exact for a plane that is at rest or moves at a constant velocity. It treats
    any other boundary surface as flat over one step. If no noise acts across a surface, a walker
    meets it where the straight line between the two ends of the step does. See
    :doc:`/theory/methods`.

    If a target jumps to another place at some time, the jump takes effect at the end of the step
    in which it falls. It can therefore be late by up to `dt`, and a walker that is absorbed in
    that step may have its exit position at the new place. A position that a target has for only
    an instant lasts for a whole step, if a step begins at that instant. So write a jump with
    ``where``, and not with ``sign``, because ``sign(0)`` is 0.

    Adaptive time steps cannot take a problem that depends on ``t`` or has an axis without noise,
    nor one with over 40 boundary surfaces, or over 40 functions of position in its formulas.

    The object cannot be changed, and each argument can be read back as an attribute.

    Examples
    --------
    A free particle between two targets, whose exact mean first-passage time is 0.105:

    >>> import gpu_fpt as fpt
    >>> problem = fpt.Problem(start=0.3, absorbing={"left": "x <= 0", "right": "x >= 1"})
    >>> result = fpt.simulate(problem, fpt.Langevin(dt=0.001), walkers=20_000, seed=1)
    >>> abs(result.mfpt - 0.105) < 4 * result.stderr
    True
    >>> fpt.Langevin(0.001).order, fpt.Langevin(0.001, scheme="euler", bridge=False).order
    (2.0, 0.5)
    """

    dt: float
    scheme: str = "heun"
    bridge: bool = True
    shortest: float | None = None
    name: ClassVar[str] = "langevin"
    _tool = LANGEVIN

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, ["heun", "euler"])
        self._store(dt=positive("dt", self.dt), bridge=truth("bridge", self.bridge))
        if self.shortest is not None:
            self._store(shortest=positive("shortest", self.shortest))
            if self.shortest > self.dt:
                raise InputError(
                    f"shortest must be at most dt = {self.dt:g}, which is the longest time step"
                )

    def __repr__(self) -> str:
        return f"Langevin({', '.join(f'{k}={v!r}' for k, v in self._settings().items())})"

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in super()._settings().items() if value is not None}

    @property
    def _least_fraction(self) -> float:
        """Returns the shortest step over the longest, which is 1 for fixed steps."""
        return (self.shortest or self.dt) / self.dt

    @property
    def order(self) -> float:
        """The power of `dt` with which the bias falls on smooth problems.

        It is 2 for Heun's scheme and 1 for Euler's, and 0.5 for either without the bridge.
        Curved boundaries and corners can lower it.
        """
        return 0.5 if not self.bridge else 2.0 if self.scheme == "heun" else 1.0

    @property
    def step(self) -> float:
        """The step size that controls the bias, which is `dt`."""
        return self.dt

    def _stride(self, diffusion: Array) -> Array:
        return np.asarray(np.sqrt(2 * diffusion * self.dt))

    def _stride_fraction(self, system: System, points: Array) -> Array | float:
        """Returns the fraction of a whole stride that an adaptive step takes at these points."""
        least = self._least_fraction
        if least == 1 or adaptive_steps.why_not_adaptive(system):
            return 1.0
        longest = scales(system, self.dt, np.float64).longest
        return np.sqrt(adaptive_steps.step_fractions_at(system, points, longest, least))

    def _make_plan(self, system: System, dtype: Any) -> Plan:
        """Checks the step against the problem, and gathers the kernel's flags and routines."""
        equations, geometry, heun = system.equations, system.geometry, self.scheme == "heun"
        resolution, longest, slack, values = scales(system, self.dt, dtype)
        walls = bool(geometry.wall_surfaces)
        spread = 6.7 if walls else 3.0  # no normal number is larger, and no walker may leak
        if (walls or self.bridge) and spread * longest > system.longest_step:
            limit = self.dt * (system.longest_step / (spread * longest)) ** 2
            raise InputError(
                "dt is too long for the periodic axes, because one step could reach a second "
                f"periodic image of a boundary; keep it below {0.99 * limit:.3g}"
            )

        space, shrinks = open_space(system), self._least_fraction < 1
        if shrinks and (reason := adaptive_steps.why_not_adaptive(system)):
            raise InputError(f"Langevin with shortest cannot take {reason}; leave shortest out")
        # With steps of one length, a walker would never get far enough to count as gone.
        grows = space.leaving is Leaving.BY_CHANCE and system.is_endless
        step_fraction = empty_routine(1)
        if is_adaptive := shrinks or grows:
            values |= adaptive_steps.adaptive_step_values(system, longest, self._least_fraction)
            resolution *= adaptive_steps.resolved_fraction(system, self._least_fraction)
            feels_features = not adaptive_steps.why_not_adaptive(system)
            step_fraction = equations.derived(adaptive_steps.step_fraction, feels_features)
        leaving, limits = way_out(system, dtype, may_stop=space.is_gradual)
        graded = graded_steps.graded_step_values(system, self.dt, dtype)
        if graded and not graded_steps.is_in_range(graded):
            resolution = tiny(dtype)  # which makes it take double precision
        is_rough = has_singular_noise(equations) or _has_vanishing_diffusion(system)
        choices = _Choices(
            heun=heun,
            bridge=self.bridge,
            is_adaptive=is_adaptive,
            is_graded=bool(graded),
            is_rough=is_rough,
        )
        flags, routines = equations.derived(_flags_and_routines, choices, step_fraction)
        grain = min(longest, system.bin_width / 3 if equations.blueprint.masks else np.inf)
        return Plan(
            system=system,
            dtype=dtype,
            header="methods/langevin.h",
            flags={**flags, **leaving, **reaction_flags(equations)},
            routines=routines,
            settings={**limits, **arrival_settings(system), "SLACK": slack, "GRAIN": grain},
            values={**system.values, DT: self.dt, **values, **(graded or {})},
            table=system.table,
            starts=starts_for_steps(system, self.dt, longest),
            stepper=LangevinStepper,
            time_unit=self.dt,
            resolution=resolution,
            sensitive=("drift", "gaps" if walls or self.bridge else "levels")
            + ("event_rates",) * bool(equations.rates),
            fixed_step=not (is_adaptive or graded or equations.resets),
            phases=2 if len(equations.z) in (1, 3) else 1,
            memory_rows=1
            + DIGITS * equations.is_timed
            + system.dimension * equations.resets
            + HAZARD_ROWS * bool(equations.rates),
            clocks=readings if equations.is_timed else None,
            evaluations_per_step=2 if heun else 1,
        )


class _Choices(NamedTuple):
    """What decides the form of a step, besides the equations."""

    heun: bool
    bridge: bool
    is_adaptive: bool
    is_graded: bool
    is_rough: bool


def _flags_and_routines(
    equations: Equations, choices: _Choices, step_fraction: Routine
) -> tuple[Mapping[str, int], Mapping[str, Routine]]:
    """Returns the part of a plan that depends on no parameter's value."""
    heun, bridge, is_adaptive, is_graded, is_rough = choices
    geometry, dt = equations.geometry, graded_steps.GRADED_DT if is_graded else DT
    walls = bool(geometry.wall_surfaces)
    routines = {name: equations.standard(name) for name in _STANDARD}
    routines |= {
        "drift": equations.derived(_drift, dt),
        "add_noise": equations.derived(_add_noise, dt),
        "noise_correction": equations.derived(_noise_correction, heun, is_adaptive, dt, is_rough),
        "step_fraction": step_fraction,
        **reaction_routines(equations, dt),
        "read_clocks": equations.derived(
            graded_steps.read_graded_clocks if is_graded else read_clocks
        ),
        "clock_ticks": equations.derived(graded_steps.graded_ticks if is_graded else clock_ticks),
        "elapsed": equations.derived(graded_steps.elapsed, is_graded),
        **boundary_routines(equations, walls or bridge, dt),
    }
    has_varying_rate = any(depends_on(rate, equations.x) for rate in equations.rates)
    is_exact = all(surface.shape.kind != "general" for surface in geometry.surfaces)
    is_flat = all(surface.shape.kind == "plane" for surface in geometry.surfaces)
    is_even = len(set(equations.diffusion)) == 1 and not equations.is_correlated
    one_projection = not equations.varying_diffusion and (is_flat or (is_exact and is_even))
    flags = {
        "HEUN": heun,
        "BRIDGE": bridge,
        "WALLS": walls,
        "ROUGH_WALLS": geometry.has_rough_walls,
        "CORNERS": geometry.has_corners,
        "VARYING_DIFFUSION": equations.varying_diffusion,
        "NOISES": len(equations.z),
        "FAINT_NOISE": noise_may_fade(equations),
        "TIMED_NOISE": equations.has_timed_noise,
        "CLOCKS": len(equations.clocks.rates) * equations.is_timed,
        "SWITCHES": len(routines["switches"].outputs),
        "TARGET_SURFACES": geometry.target_surfaces,
        "LOCATED_SURFACES": geometry.located_surfaces,
        "BRIDGED_SURFACES": geometry.bridged_surfaces,
        "PROJECTIONS": 1 if one_projection else 4,
        "ADAPTIVE": is_adaptive,
        "GRADED": is_graded,
        "SINGULAR": has_singular_drift(equations),
        "KEEP_CLEAR": has_singular_drift(equations) or is_rough or has_varying_rate,
    }
    return MappingProxyType(flags), MappingProxyType(routines)


def _has_vanishing_diffusion(system: System) -> bool:
    if not system.equations.varying_diffusion or system.equations.is_ito:
        return False
    lowest, highest = diffusion_range(system)
    return lowest < 1e-5 * highest


def _drift(equations: Equations, dt: Expr) -> Routine:
    return Routine([equations.x], [dt * part for part in equations.drift])


def _add_noise(equations: Equations, dt: Expr) -> Routine:
    rows = by_rows(equations.spread(dt), equations.dimension)
    return _noisy_moves(equations.x, equations.z, tuple(tuple(row.items()) for row in rows))


@lru_cache(maxsize=32)
def _noisy_moves(
    x: tuple[Expr, ...], z: tuple[Expr, ...], rows: tuple[tuple[tuple[int, Expr], ...], ...]
) -> Routine:
    """Returns the routine that adds a step's noise. Problems with the same noise share it."""
    base = symbols("base", len(x))
    moves = [b + times(z, dict(row)) for b, row in zip(base, rows, strict=True)]
    return Routine([x, z, base], moves)


def _noise_correction(
    equations: Equations, heun: bool, is_adaptive: bool, dt: Expr, is_rough: bool
) -> Routine:
    """Returns what the weak second-order Taylor scheme adds to the noise when D varies.

    Averaging the noise over both ends of the step, as the drift is, would solve Stratonovich's
    equation. Products of random signs stand in for the Lévy areas. With an adaptive time step, z
    and the push come scaled. The noise `is_rough` if it may be singular, or is the root of a D that
    vanishes.
    """
    x, z = equations.x, equations.z
    push, sign = symbols("push", len(x)), symbols("sign", len(z))
    inputs = [x, push, z, sign, symbols("dt_fraction", 1)]
    dt_fraction = inputs[-1][0] if is_adaptive else 1
    if not (heun and equations.varying_diffusion):
        return Routine(inputs, [])
    # SymPy takes the root of a square to Abs, whose second derivative is a delta.
    columns = [
        {axis: part.replace(sympy.Abs, Magnitude) for axis, part in column.items()}
        for column in equations.spread(dt)
    ]
    rows = by_rows(columns, len(x))

    @cache
    def changes(entry: Expr) -> tuple[Expr, dict[int, Expr]]:
        """Returns an entry's change over the whole step, and by each source of noise alone."""
        slope = gradient(entry, x)
        axes = [a for a in range(len(x)) if slope[a] != 0]
        sources = sorted({source for a in axes for source in rows[a]})
        curvature = sympy.Add(
            *(
                rows[a][source] * part * slope[a].diff(x[b])
                for a in axes
                for source in rows[a]
                for b, part in columns[source].items()
            )
        )
        alone = {s: dt_fraction * times(slope, columns[s]) for s in sources}
        if not is_rough:
            moved = sympy.Add(*((times(z, rows[a]) + push[a]) * slope[a] for a in axes))
            return moved + dt_fraction * curvature / 2, alone
        # Next to a singularity the series fails, and its last terms would throw walkers far.
        last = sympy.Add(*(push[a] * slope[a] for a in axes)) + dt_fraction * curvature / 2
        most = sympy.Add(*map(Magnitude, [entry, *alone.values()]))
        kicked = sympy.Add(*(times(z, rows[a]) * slope[a] for a in axes))
        return kicked + Least(Most(last, -most), most), alone

    def term(j: int, entry: Expr) -> Expr:
        whole, alone = changes(entry)
        areas = sympy.Add(*((1 if k > j else -1) * sign[k] * alone[k] for k in alone if k != j))
        return (z[j] * whole - alone.get(j, 0) + sign[j] * areas) / 2

    return Routine(inputs, [sympy.Add(*itertools.starmap(term, row.items())) for row in rows])
