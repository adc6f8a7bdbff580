"""What a Langevin step touched. contacts.h and walls.h in kernels/boundaries explain it."""

from typing import Any

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import (
    HALF,
    Expr,
    Least,
    Magnitude,
    Most,
    Where,
    constant,
    symbols,
)
from gpu_fpt._landscape.survey import diffusion_range
from gpu_fpt._methods.base import UNFINISHED, Plan
from gpu_fpt._methods.streams import Streams
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System, first_target

DT = constant("dt")
_SMALLEST_D, _TINY = constant("smallest_diffusion"), constant("tiny")
_OUT_OF_REACH = 22.2
_MIRRORINGS = 6
_UNUSED = [Routine([()] * inputs, []) for inputs in (1, 2, 3)]


def boundary_values(system: System, dtype: Any) -> dict[Expr, float]:
    return {_SMALLEST_D: diffusion_range(system)[0], _TINY: 1e6 * tiny(dtype)}


def boundary_routines(equations: Equations, used: bool) -> dict[str, Routine]:
    """The kernel names them all, so those that it will not call are there too, but empty."""
    rough = equations.geometry.has_rough_walls
    return {
        "wall_faces": equations.standard("wall_faces"),
        "clearance": equations.standard("clearance") if rough else _UNUSED[0],
        "gaps": equations.derived(_gaps) if used else _UNUSED[1],
        "across": equations.derived(_across) if used else _UNUSED[2],
    }


def _relative_diffusion(equations: Equations) -> list[Expr]:
    """A step may end beyond a face, where D need not be positive."""
    ratios = [part / _SMALLEST_D for part in equations.diffusion]
    floor = sympy.Float(1e-3)
    return [Most(ratio, floor) for ratio in ratios] if equations.varying_diffusion else ratios


def _gaps(equations: Equations) -> Routine:
    geometry, ratios = equations.geometry, _relative_diffusion(equations)
    gaps = []
    for face, slope, distance in zip(
        geometry.faces, geometry.slopes(), geometry.distances(), strict=True
    ):
        axes = [axis for axis, part in enumerate(slope) if part != 0] or [0]
        square = sympy.Add(*(slope[i] ** 2 for i in axes))
        if len({ratios[i] for i in axes}) == 1:
            shares = {axes[0]: sympy.S.One}
        else:
            shares = {i: (slope[i] ** 2 + _TINY / len(axes)) / (square + _TINY) for i in axes}
        along = sympy.Add(*(share * ratios[i] for i, share in shares.items()))
        if equations.varying_diffusion and square != 0:
            # D half-way to the face makes the gap the integral of 1 / sqrt(D), to second order.
            slopes = equations.diffusion_slopes
            growth = sympy.Add(
                *(s * slopes[i][j] * slope[j] for i, s in shares.items() for j in axes)
            )
            along = Most(along - distance * growth * square**-HALF / (2 * _SMALLEST_D), along / 4)
        gap = distance * along**-HALF / sympy.sqrt(_SMALLEST_D * DT)
        gaps.append(Least(10**6, Most(-(10**6), gap)) if face.shape.kind == "general" else gap)
    return Routine([equations.x, geometry.anchor], gaps)


def _across(equations: Equations) -> Routine:
    (face,), slopes, ratios = (
        symbols("face", 1),
        equations.geometry.slopes(),
        _relative_diffusion(equations),
    )
    if len(slopes) > 1:
        slopes = [
            [Where(HALF - Magnitude(face - f), s, 0) for s in slope]
            for f, slope in enumerate(slopes)
        ]
    normal = [sympy.Add(*parts) for parts in zip(*slopes, strict=True)]
    square = sympy.Add(*(ratio * part**2 for ratio, part in zip(ratios, normal, strict=True)))
    scale = sympy.sqrt(_SMALLEST_D * DT) * (square + _TINY) ** -HALF
    shifts = [ratio * part * scale for ratio, part in zip(ratios, normal, strict=True)]
    return Routine([equations.x, equations.geometry.anchor, [face]], shifts)


def _touch_fraction(streams: Streams, before: Array, after: Array) -> Array:
    ratio, root = np.abs(after) / before, np.abs(streams.normals(1)[0]) / before
    large = ratio + root * (root + np.sqrt(root * root + 2 * ratio)) + tiny(before.dtype)
    inverse = np.where(streams.uniform() * (large + ratio) <= large, large, ratio * (ratio / large))
    return np.asarray(1 / (1 + inverse))


def _squared_distance(a: Array, b: Array) -> Array:
    return np.asarray(((a - b) ** 2).sum(axis=0))


class Boundaries:
    def __init__(self, plan: Plan) -> None:
        self.flags, self.slack, self.grain = (
            plan.flags,
            plan.settings["SLACK"],
            plan.settings["GRAIN"],
        )
        self.gaps, self.regions = plan.bind("gaps"), plan.bind("regions")
        self.levels, self._across = plan.bind("levels"), plan.bind("across")
        self.add_noise, self.clearance = plan.bind("add_noise"), plan.bind("clearance")
        self.walls = sorted(plan.system.geometry.wall_faces)

    def across(self, point: Array, x: Array, face: Any) -> Array:
        return self._across(point, x, np.full((1, x.shape[1]), face, x.dtype))

    def _first_wall(self, before: Array, after: Array) -> Array:
        face, earliest = np.full(before.shape[1], -1), np.full(before.shape[1], 2.0)
        for f in self.walls:
            crosses = (before[f] >= -self.slack) & (after[f] < -self.slack)
            if crosses.any():
                when = before[f] / (before[f] - after[f])
                there = before + when * (after - before)
                there[f] = -1
                first = crosses & (self.regions(there)[-1] <= self.slack) & (when < earliest)
                face[first], earliest[first] = f, when[first]
        return face

    def _meets_rough_wall(self, x: Array, y: Array) -> Array:
        pieces = np.fmin(np.floor(np.sqrt(_squared_distance(x, y)) / self.grain) + 1, 256)
        meets = np.zeros(x.shape[1], bool)
        for piece in range(1, int(pieces.max(initial=0))):
            long = np.flatnonzero(piece < pieces)
            start = x[:, long]
            point = start + piece / pieces[long] * (y[:, long] - start)
            meets[long] |= self.regions(self.levels(point, start))[-1] < 0
        return meets

    def _mirror(self, x: Array, y: Array) -> Array:
        length, before = _squared_distance(x, y), self.gaps(x, x)
        for mirrorings in range(_MIRRORINGS + 1):
            after = self.gaps(y, x)
            face = self._first_wall(before, after)
            out = np.flatnonzero(face >= 0)
            if mirrorings == _MIRRORINGS or not out.size:
                break
            y[:, out] -= 2 * after[face[out], out] * self.across(y[:, out], x[:, out], face[out])
        stays = (face >= 0) | ~(self.regions(after)[-1] >= -self.slack)
        if self.flags["ROUGH_WALLS"]:
            stays |= ~(_squared_distance(x, y) <= 9 * length)
            stays[~stays] = self._meets_rough_wall(x[:, ~stays], y[:, ~stays])
        return np.where(stays, x, y)

    def confine(self, x: Array, y: Array) -> Array:
        """May change `y`."""
        if self.flags["ROUGH_WALLS"]:
            out = np.flatnonzero(~(np.sqrt(_squared_distance(x, y)) < self.clearance(x)[-1]))
        else:
            before, after = self.gaps(x, x)[self.walls], self.gaps(y, x)[self.walls]
            out = np.flatnonzero(((before >= -self.slack) & (after < -self.slack)).any(axis=0))
        if out.size:
            y[:, out] = self._mirror(x[:, out], y[:, out])
        return y

    def _levels_on_face(self, x: Array, point: Array, face: int) -> tuple[Array, Array]:
        gaps = self.gaps(point, x).copy()
        own = gaps[face].copy()
        gaps[face] = -1
        return self.regions(gaps), own

    def _project(self, x: Array, face: int, point: Array) -> Array:
        for _ in range(self.flags["PROJECTIONS"]):
            point = point - self.gaps(point, x)[face] * self.across(point, x, face)
        return point

    def _visible_target(self, x: Array, face: int, point: Array) -> tuple[Array, Array]:
        limit = (1e-4 + 4 * self.slack) ** 2 * (self.across(point, x, face) ** 2).sum(axis=0)
        confined = self.confine(x, point.copy())
        hidden = ~(_squared_distance(confined, point) <= limit)
        if hidden.any():
            point = np.where(hidden, self._project(x, face, confined), point)
            hidden &= ~(_squared_distance(self.confine(x, point.copy()), point) <= limit)
        levels, gap = self._levels_on_face(x, point, face)
        hidden |= ~(np.abs(gap) < 0.1)
        return np.where(hidden, UNFINISHED, first_target(levels, self.slack)), point

    def _is_interior(self, x: Array, point: Array, face: int) -> Array:
        outside = point + (1e-3 + 4 * self.slack) * self.across(point, x, face)
        gaps = self.gaps(outside, x)
        alone = np.where(np.arange(len(gaps)) == face, -1, 1).astype(x.dtype)[:, None]
        conditional = first_target(self.regions(alone)) < 0
        return np.asarray(conditional & (first_target(self.regions(gaps)) >= 0))

    def _touch(
        self,
        streams: Streams,
        x: Array,
        y: Array,
        face: int,
        before: Array,
        after: Array,
        energy: Array,
    ) -> tuple[Array, Array, Array, Array]:
        """For walkers that touched `face`: the target there, when, where, and a wall's push."""
        flags, point, fraction = self.flags, y, np.ones_like(before)
        if face < flags["LOCATED_FACES"]:
            bridge = flags["BRIDGE"]
            fraction = (
                _touch_fraction(streams, before, after) if bridge else before / (before - after)
            )
            point = x + fraction * (y - x)
            if bridge and len(x) > 1:
                z = streams.normals(len(x)) * np.sqrt(fraction * (1 - fraction))
                point = self.add_noise(x, z, point)
        point = self._project(x, face, point)
        levels, own = self._levels_on_face(x, point, face)
        real, target = np.abs(own) < 0.1, first_target(levels, self.slack)

        rebound = np.zeros_like(y)
        if face in self.walls:
            lift = 0.5 * (np.sqrt((after - before) ** 2 + 4 * energy) - before - after)
            depth, direction = lift if flags["BRIDGE"] else -2 * after, self.across(y, x, face)
            if flags["VARYING_DIFFUSION"]:
                direction = self.across(y + 0.5 * depth * direction, x, face)
            rebound = np.where(
                real & (levels[-1] <= self.slack) & (target < 0), depth * direction, 0
            )
        real &= face < flags["TARGET_FACES"]
        if self.walls and real.any():
            target, point = self._visible_target(x, face, point)
        if flags["CORNERS"] and real.any():
            real &= ~self._is_interior(x, point, face)
        return np.where(real, target, UNFINISHED), fraction, point, rebound

    def meet(self, streams: Streams, sound: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """The target of each walker or -1, and the part of the step it used. Moves y."""
        flags, count = self.flags, x.shape[1]
        before, after = self.gaps(x, x), self.gaps(y, x)
        target, fraction = np.full(count, UNFINISHED, np.int16), np.ones(count, x.dtype)
        met = sound.copy() if flags["ROUGH_WALLS"] else np.zeros(count, bool)
        exits, rebounds = [], []
        near = np.maximum(before, 0) * after < _OUT_OF_REACH if flags["BRIDGE"] else after <= 0
        near &= (before >= -self.slack) & sound
        for face in np.flatnonzero(near[: flags["BRIDGED_FACES"]].any(axis=1)).tolist():
            walkers = np.flatnonzero(near[face])
            start, end = np.maximum(before[face, walkers], 1e-6), after[face, walkers]
            energy = np.zeros_like(start)
            if flags["BRIDGE"]:
                ahead = streams.subset(walkers)
                energy = ahead.exponential()
                streams.follow(walkers, ahead)
                touched = start * end <= energy
                walkers, start, end, energy = (a[touched] for a in (walkers, start, end, energy))
            if not walkers.size:
                continue
            ahead = streams.subset(walkers)
            found, when, point, rebound = self._touch(
                ahead, x[:, walkers], y[:, walkers], face, start, end, energy
            )
            streams.follow(walkers, ahead)
            first = (found >= 0) & ((target[walkers] < 0) | (when < fraction[walkers]))
            target[walkers[first]], fraction[walkers[first]] = found[first], when[first]
            exits.append((walkers[first], point[:, first]))
            rebounds.append((walkers, rebound))
            met[walkers] = True

        rest = np.flatnonzero(met & (target < 0))
        if rest.size:
            if self.walls:
                for walkers, rebound in rebounds:
                    y[:, walkers] += rebound
                y[:, rest] = self.confine(x[:, rest], y[:, rest])
            target[rest] = first_target(self.regions(self.gaps(y[:, rest], x[:, rest])))
        for walkers, point in exits:
            y[:, walkers] = point
        return target, fraction if flags["BRIDGE"] else np.ones_like(fraction)
