"""Adib's lattice walker. The kernel is kernels/methods/lattice.h."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array, one_of, positive
from gpu_fpt._errors import InputError
from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import (
    HALF,
    Expr,
    Floor,
    Least,
    Magnitude,
    Most,
    Where,
    constant,
    symbols,
)
from gpu_fpt._landscape.scales import survey
from gpu_fpt._methods import base
from gpu_fpt._methods.base import DIVERGED, Ended, Method, Plan, Stepper, WalkerState
from gpu_fpt._methods.events import HAZARD_ROWS, Events, reaction_flags, reaction_routines, sum_of
from gpu_fpt._methods.exact_lattice import EXACT_LATTICE, exact_plan
from gpu_fpt._methods.streams import Streams
from gpu_fpt._methods.time_stepping.gaps import inverse_size, normal_of_surface, on_a_surface, root
from gpu_fpt._methods.wall_starts import starts_for_hops
from gpu_fpt._model.capabilities import Tool, declare
from gpu_fpt._system.crossing import OPEN, WALL, Cut, cut
from gpu_fpt._system.equations import NEVER, Equations
from gpu_fpt._system.singular_walls import are_valid, is_singular
from gpu_fpt._system.system import System

LATTICE = declare("Lattice", base.LOCAL_FEATURES)
_STANDARD = ("levels", "steepness", "regions", "clearance", "wall_surfaces", "aligned_surfaces")
_SPACING, _UNIT = constant("spacing"), constant("time_unit")


@dataclass(frozen=True)
class Lattice(Method):
    """The method in which a walker hops between the sites of a lattice, in continuous time.

    This is Adib's lattice walker. A walker waits a random time at a site, and then hops to a
    neighbour along one axis. No step can be unstable, so choose it for a potential that is so
    steep that `Langevin` diverges. With ``rates="exact"``, choose it for the mean in one
    dimension when the potential is noisy, has kinks or jumps. At high accuracy and in many
    dimensions, `Langevin` costs less. :doc:`/how-to/choose-a-method` compares the methods.

    Parameters
    ----------
    spacing : float
        The distance between neighbouring sites, in the problem's unit of length. On a periodic
        axis, the nearest spacing that divides the period is used.
    rates : {"adib", "exact"}, default "adib"
        How the hopping rates are found. ``"adib"`` takes the potential to be linear around each
        site, which gives a bias that falls as spacing². ``"exact"`` integrates the potential
        between the sites by quadrature, which makes the mean exact at any spacing. It works only
        in one dimension, with up to 300,000 sites.
    clock : {"sampled", "mean"}, default "sampled"
        ``"sampled"`` draws each waiting time from an exponential distribution. ``"mean"`` adds
        the mean waiting time instead, which is a little faster.

    Attributes
    ----------
    name : str
        ``"lattice"``, the method's name in problem files and saved results.

    Raises
    ------
    InputError
        If `spacing` is not positive, or `rates` or `clock` is unknown.

    See Also
    --------
    Langevin : Takes steps in time, and accepts more kinds of problem.
    simulate : Runs walkers with a method.
    solve : Given a lattice, computes that lattice's own result without sampling.

    Notes
    -----
    Each walker's lattice passes through its start. Where a boundary cuts the link between two
    sites, the link has its true length up to the boundary. See :doc:`/theory/methods`.

    With ``rates="exact"`` or ``clock="mean"``, only the mean time and the splitting
    probabilities are right. The result then refuses to give ``std``, ``survival``, ``quantile``,
    ``density``, and the mean time to one of several targets. With ``rates="exact"``, the exit
    position of a walker that is killed is its last site.

    The object cannot be changed, and each argument can be read back as an attribute.

    Examples
    --------
    The bias in a double well, whose exact mean is 8.880. Halving the spacing divides the bias by
    four, and exact rates remove it:

    >>> import gpu_fpt as fpt
    >>> well = fpt.Problem(
    ...     potential="h*(x**2 - 1)**2", parameters={"h": 3}, start=-1, absorbing="x >= 1"
    ... )
    >>> for method in fpt.Lattice(0.1), fpt.Lattice(0.05), fpt.Lattice(0.5, rates="exact"):
    ...     print(f"{fpt.solve(well, method).mfpt:.3f}")
    8.836
    8.869
    8.880
    """

    spacing: float
    rates: str = "adib"
    clock: str = "sampled"
    name: ClassVar[str] = "lattice"

    def __post_init__(self) -> None:
        one_of("rates", self.rates, ["adib", "exact"])
        one_of("clock", self.clock, ["sampled", "mean"])
        self._store(spacing=positive("spacing", self.spacing))

    @property
    def order(self) -> float:
        """The power of `spacing` with which the bias falls on smooth problems.

        It is 2 for Adib's rates, and ``inf`` for exact rates, which have no bias. Corners, and
        walls that do not lie along the axes, can lower it.
        """
        return math.inf if self.rates == "exact" else 2.0

    @property
    def step(self) -> float:
        """The step size that controls the bias, which is `spacing`."""
        return self.spacing

    @property
    def mean_only(self) -> bool:
        """Whether the method gets only the mean time and the splitting probabilities right.

        That is so with ``rates="exact"`` or ``clock="mean"``.
        """
        return self.rates == "exact" or self.clock == "mean"

    def _spacings(self, system: System) -> Array:
        """Returns the spacing on each axis, fitted to its period if it has one."""
        lengths = [period[1] - period[0] if period else None for period in system.periods]
        fitted = [L / max(round(L / self.spacing), 1) if L else self.spacing for L in lengths]
        longest = system.longest_step
        if system.equations.blueprint.masks:
            longest = min(longest, 2 * system.bin_width)
        if max(fitted) > longest * (1 + 1e-9):
            raise InputError(
                f"spacing must be at most {longest:.4g} here, or a hop could pass unseen through "
                "forbidden bins or round a periodic axis"
            )
        return np.array(fitted)

    @property
    def _tool(self) -> Tool:
        return EXACT_LATTICE if self.rates == "exact" else LATTICE

    def _stride(self, diffusion: Array) -> float:
        return 0.0 if self.rates == "exact" else self.spacing

    def _make_plan(self, system: System, dtype: Any) -> Plan:
        """Gathers the kernel's flags and routines, or tabulates the exact rates."""
        if self.rates == "exact":
            return exact_plan(system, dtype, self.spacing, self.clock == "sampled")
        equations, spacings = system.equations, self._spacings(system)
        time_unit = self.spacing**2 / float(system.diffusivity(system.starts[:1].T).max())
        own = (_spacings, _position, _steady_uphill, _rewind)
        routines = {name: equations.standard(name) for name in _STANDARD}
        routines |= {build.__name__[1:]: equations.derived(build) for build in own}
        is_inset = any(own.derived(_has_singular_wall) for own in system.variants)
        routines["tilt_and_pace"] = equations.derived(_tilt_and_pace, is_inset)
        moved = equations.derived(_inset) if is_inset else ()
        routines |= reaction_routines(equations, _UNIT, moved)
        routines["exposure"] = equations.derived(on_a_surface, _exposure)
        leaving, limits = base.way_out(system, dtype, may_stop=True)
        values = {**system.values, _SPACING: self.spacing, _UNIT: time_unit}
        values |= dict(zip(_spacing_symbols(equations), spacings.tolist(), strict=True))
        on_sites = _surfaces_lie_on_sites(system, spacings)
        return Plan(
            system=system,
            dtype=dtype,
            header="methods/lattice.h",
            flags={
                "STEADY": _is_steady(equations),
                "SAMPLED_CLOCK": self.clock == "sampled",
                "WALLS": bool(system.geometry.wall_surfaces),
                "VARYING_DIFFUSION": equations.varying_diffusion,
                **leaving,
                **reaction_flags(equations),
            },
            routines=routines,
            settings={
                "ON_SITES": on_sites,
                "TOLERANCE": max(base.rounding(system, dtype) / spacings.min(), 1e-9),
                "REACH": 1.05 * spacings.max(),
                "HALF_SPACING": spacings.min() / 2,
                **limits,
            },
            values=values,
            table=system.table,
            starts=starts_for_hops(system, spacings),
            stepper=LatticeStepper,
            time_unit=time_unit,
            # With no link to cut, rounding has only to keep the sites apart.
            resolution=self.spacing * (10 if on_sites else 1),
            sensitive=("tilt_and_pace", "levels", "steepness")
            + ("event_rates",) * bool(equations.rates),
            memory_rows=system.dimension + HAZARD_ROWS * bool(equations.rates),
        )


def _surfaces_lie_on_sites(system: System, spacings: Array) -> bool:
    """Returns whether every surface is a plane of sites, so that no link is cut."""
    solid = [surface.shape.level != NEVER for surface in system.geometry.surfaces]
    axes = [surface.shape.axis for surface in itertools.compress(system.geometry.surfaces, solid)]
    moves = any(symbol in system.varied for symbol in system.geometry.parameters)
    if system.geometry.wall_surfaces or None in axes or moves:
        return False
    starts = system.starts.T
    hops = system.evaluate("distances", starts, starts)[solid] / spacings[np.array(axes, int), None]
    tolerance = max(base.rounding(system, np.float64) / spacings.min(), 1e-9)
    clear = system.evaluate("clearance", starts)[:-1].min() > spacings.min() / 2
    return bool(clear and np.abs(hops - np.round(hops)).max(initial=0) <= tolerance)


def _spacing_symbols(equations: Equations) -> list[Expr]:
    """Returns the symbol of each axis's spacing. A periodic axis has its own."""
    periods = enumerate(equations.blueprint.periods)
    return [constant(f"spacing{axis}") if period else _SPACING for axis, period in periods]


def _spacings(equations: Equations) -> Routine:
    return Routine([], _spacing_symbols(equations))


def _position(equations: Equations) -> Routine:
    origin, site = (symbols(stem, equations.dimension) for stem in ("origin", "site"))
    point = [o + s * h for o, s, h in zip(origin, site, _spacing_symbols(equations), strict=True)]
    return Routine([origin, site], equations.wrapped(point))


@np.errstate(all="ignore")
def _has_singular_wall(system: System) -> bool:
    """Tells whether a field is singular on a wall that rays meet, or invalid just behind it."""
    if not system.geometry.wall_surfaces or system.equations.particles:
        return False
    seen = survey(system)
    reflects = np.append(system.reactivities >= 0, [True, False])[seen.ends]  # WALL is -2
    along = seen.directions[:, reflects]
    walls, gap = seen.origins[:, reflects] + along * seen.boundary[reflects], 1e-7 * seen.length
    behind, near, further = (walls + n * gap * along for n in (1, -1, -2))
    is_odd = ~(are_valid(system, behind) & are_valid(system, walls))
    return bool((are_valid(system, near) & (is_odd | is_singular(system, near, further))).any())


def _inset(equations: Equations) -> tuple[tuple[Expr, Expr], ...]:
    """Returns a substitution that evaluates the fields just off a wall, for a site on it.

    Such a site stands for half a cell. Taking its fields a sixth of a spacing h from the wall adds
    h² f'/12 to a sum over the sites, which is the Euler-Maclaurin correction of the trapezoid rule.
    """
    geometry, point = equations.geometry, list(equations.x)
    at_point = dict(zip(geometry.anchor, equations.x, strict=True))
    distances, slopes = geometry.distances(), geometry.slopes()
    for wall in sorted(geometry.wall_surfaces):
        gap = distances[wall]
        depth = Where(gap + _SPACING / 100, Most(_SPACING / 6 - gap, 0), 0) * inverse_size(
            slopes[wall]
        )
        point = [
            x + (depth * s).xreplace(at_point) for x, s in zip(point, slopes[wall], strict=True)
        ]
    return tuple(zip(equations.x, point, strict=True))


def _tilt_and_pace(equations: Equations, is_inset: bool) -> Routine:
    """Returns each axis's energy difference over one spacing, in kT; then each D / spacing²."""
    spacings, diffusion = _spacing_symbols(equations), equations.diffusion
    slopes = equations.diffusion_slopes  # the drift ∇D acts as a potential -ln D
    forces_over_kT = [f + slopes[i][i] / diffusion[i] for i, f in enumerate(equations.force)]
    tilts = [-h * force_over_kT for h, force_over_kT in zip(spacings, forces_over_kT, strict=True)]
    paces = [_UNIT * part / h**2 for h, part in zip(spacings, diffusion, strict=True)]
    moved = dict(_inset(equations) if is_inset else ())
    return Routine([equations.x], [part.xreplace(moved) for part in tilts + paces])


def _exposure(equations: Equations) -> list[Expr]:
    """Returns what a surface with κ = 1 lets in along each axis, over what a link conducts."""
    if not equations.reactivity:
        return []
    normal = normal_of_surface(equations)
    size = root(sympy.Add(*(part**2 for part in normal)))
    rows = zip(normal, _spacing_symbols(equations), equations.diffusion, strict=True)
    return [Magnitude(part) / size * h / diffusion for part, h, diffusion in rows]


def _is_steady(equations: Equations) -> bool:
    return equations.constant_force and not equations.varying_diffusion


def _steady_uphill(equations: Equations) -> Routine:
    """Returns `bernoulli` of the tilts' sizes, if the tilts are the same at all sites."""
    pairs = zip(_spacing_symbols(equations), equations.force, strict=True)
    sizes = [Least(Magnitude(h * f), 700) for h, f in pairs] if _is_steady(equations) else []
    return Routine([], [Where(size, size / symbolic.Expm1(size), 1) for size in sizes])


def _rewind(equations: Equations) -> Routine:
    """Returns a hop's change of site. A walker that has gone around an axis is set back a turn."""
    site, hop = (symbols(stem, equations.dimension) for stem in ("site", "hop"))
    changes, spacings = list(hop), _spacing_symbols(equations)
    for axis, period in enumerate(equations.blueprint.periods):
        if period:
            count = Floor(sympy.Float(period[1] - period[0]) / spacings[axis] + HALF)
            changes[axis] -= count * Floor((site[axis] + hop[axis] + HALF) / count)
    return Routine([site, hop], changes)


def bernoulli(z: Array) -> Array:
    """Returns z / (e^z - 1), for any z."""
    size = np.clip(np.abs(z), 1e-20, 80 if z.dtype == np.float32 else 700)
    return np.asarray(size / np.expm1(size) + np.maximum(-z, 0))


class Links(NamedTuple):
    """One row a link (down and up the first axis, then the next) and one column a site."""

    rates: Array
    arms: Array | None  # None if no link is cut
    ends: Array | None


class LatticeStepper(Stepper):
    def __init__(self, plan: Plan) -> None:
        self.system, self.flags, self.settings = plan.system, plan.flags, plan.settings
        self.position, self.rewind = plan.bind("position"), plan.bind("rewind")
        self.tilt_and_pace, self.clearance = plan.bind("tilt_and_pace"), plan.bind("clearance")
        self.spacings, self.plan, self.events = plan.bind("spacings")()[:, 0], plan, Events(plan)
        self.reactivities, self.exposure = plan.bind("reactivities"), plan.bind("exposure")

    def _intakes(self, x: Array, strides: Array, found: Cut) -> tuple[Array, Array]:
        """Returns the two fields of `Intake` in kernels/boundaries/links.h."""
        columns, axis = np.arange(x.shape[1]), np.abs(strides).argmax(axis=0)
        point = x + found.fraction * strides
        own = np.where(found.end < 0, -1, self.reactivities(x)[found.end.clip(0), columns])
        exposure = self.exposure(point, x, found.surface[None].astype(x.dtype))[axis, columns]
        aligned = np.array([s.shape.axis is not None for s in self.system.geometry.surfaces])
        whole = np.where(aligned[found.surface], found.arm, 0.5)
        return np.where(own < 0, own, own * exposure), whole

    def links(self, x: Array) -> Links:
        """Returns the links of the sites x. Rates are in the plan's unit, and NaN unless D > 0."""
        tilt, pace = np.split(self.tilt_and_pace(x), 2)
        if self.flags["VARYING_DIFFUSION"]:
            pace = np.where(pace > 0, pace, np.nan)
        uphill = bernoulli(np.abs(tilt))
        rates = np.empty((2 * len(x), x.shape[1]), x.dtype)
        rates[0::2] = pace * (uphill + np.maximum(tilt, 0))
        rates[1::2] = pace * (uphill + np.maximum(-tilt, 0))
        clearance = self.clearance(x)[: None if self.flags["WALLS"] else -1]
        near = np.flatnonzero(clearance.min(axis=0) < self.settings["REACH"])
        if not near.size:
            return Links(rates, None, None)

        strides = np.kron(np.diag(self.spacings), [-1, 1]).astype(x.dtype)
        origins, strides = x[:, np.tile(near, len(rates))], np.repeat(strides, len(near), axis=1)
        found = cut(self.system, origins, strides, self.settings["TOLERANCE"])
        arm, end = (a.reshape(len(x), 2, -1) for a in (found.arm, found.end))
        z = tilt[:, None, near] * np.array([[-1], [1]], x.dtype) * arm
        forward, square = bernoulli(z), z * z
        series = 0.5 - z * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
        fraction = np.where(np.abs(z) < 0.25, series, (1 - forward) / z)
        weight = np.where(end == WALL, arm / bernoulli(-z), arm * fraction)
        conductance = np.where(end == WALL, 0, forward / arm)
        if self.flags["REACTIVE"]:
            intake, whole = (a.reshape(arm.shape) for a in self._intakes(origins, strides, found))
            inverse = 1 / (arm * intake + bernoulli(-z))
            conductance = np.where(intake < 0, conductance, forward * intake * inverse)
            weight = np.where(intake < 0, weight, (arm * intake * weight + whole) * inverse)
        site_weight = weight.sum(axis=1, keepdims=True) + 1e-20
        cut_rates = conductance * (pace[:, None, near] / site_weight)
        is_cut = np.repeat((end != OPEN).any(axis=1), 2, axis=0)
        rates[:, near] = np.where(is_cut, cut_rates.reshape(len(rates), -1), rates[:, near])
        arms, ends = np.ones_like(rates), np.full(rates.shape, OPEN, np.int16)
        arms[:, near], ends[:, near] = arm.reshape(len(rates), -1), end.reshape(len(rates), -1)
        return Links(rates, arms, ends)

    def locate(self, state: WalkerState) -> Array:
        """Returns the position of each walker's site."""
        # Sites are whole numbers in double precision, which count hops exactly.
        return self.position(state.x, state.memory[: len(state.x)].astype(state.x.dtype))

    def _meet_events(self, state: WalkerState, x: Array, total: Array) -> tuple[Array, ...]:
        """Returns the walkers that an event stops before they hop, their outcomes, and a rate.

        The rate is every walker's total rate of leaving, by a hop or by an event.
        """
        rates = self.events.rates(state.at(x))
        own = sum_of(rates)
        self.events.draw_budgets(state)
        fired = self.events.spend(state, np.log1p(own / np.maximum(total, 1e-30)))[0]
        draw = state.streams.draw_for(fired, Streams.uniform) * own[fired]
        outcomes = self.events.outcomes(rates[:, fired], draw)
        return fired, outcomes, np.where(own >= 0, total + own, 0)

    def step(self, state: WalkerState, phase: int) -> Ended | None:
        """Makes one hop, or lets killing or resetting come first."""
        site, columns = state.memory[: len(state.x)].copy(), np.arange(state.x.shape[1])
        x = self.locate(state)
        rates, arms, ends = self.links(state.at(x))
        running = list(itertools.accumulate(rates))
        total, has_walls = running[-1], self.flags["WALLS"]
        draw, link = state.streams.uniform() * total, np.zeros(len(total), np.intp)
        for i in range(1, len(rates)):
            taken = running[i - 1] <= draw
            link = np.where(taken & (rates[i] > 0), i, link) if has_walls else link + taken
        target = np.full(len(total), OPEN) if ends is None else ends[link, columns]
        if self.flags["EVENTS"]:
            fired, outcomes, total = self._meet_events(state, x, total)
            target[fired], link[fired] = outcomes, -1
        lost = ~((total > 1e-30) & (total < 1e30) & (np.abs(site).sum(axis=0) < 2**30))
        fates: Array | int = DIVERGED
        if self.flags["LEAVING"]:
            lost |= ~(np.abs(x).sum(axis=0) < self.settings["FAR"])
            if lost.any():
                fates = base.fate(self.plan, x, -self.tilt_and_pace(state.at(x))[: len(x)])
        state.clock += (state.streams.exponential() if self.flags["SAMPLED_CLOCK"] else 1) / total

        down = np.arange(0, len(rates), 2)[:, None]
        hop = (link == down + 1).astype(np.float64) - (link == down)
        state.memory[: len(x)] += self.rewind(site, hop)
        if self.flags["RESETS"]:
            state.memory[: len(x), fired] = 0
        ended = base.conclude(target, lost, x, fates)
        if ended is None or arms is None:
            return ended
        walkers = ended.walkers
        last = site[:, walkers] + arms[link[walkers], walkers] * hop[:, walkers]
        exits = np.where(lost[walkers], ended.exits, self.position(state.x[:, walkers], last))
        return ended._replace(exits=exits)
