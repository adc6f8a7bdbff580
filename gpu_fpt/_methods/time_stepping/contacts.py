"""What a Langevin step touched. contacts.h and walls.h in kernels/boundaries explain it."""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.evaluator import tiny
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._methods.base import UNFINISHED, Plan
from gpu_fpt._methods.streams import Streams
from gpu_fpt._system.system import first_target

_OUT_OF_REACH = 22.2
_MIRRORINGS = 6


def _touch_fraction(streams: Streams, before: Array, after: Array, noise: Array) -> Array:
    """Draws the fraction of a step at which a Brownian bridge first touches a surface."""
    ratio, root = np.abs(after) / before, np.abs(streams.normals(1)[0] * np.sqrt(noise)) / before
    large = ratio + root * (root + np.sqrt(root * root + 2 * ratio)) + tiny(before.dtype)
    inverse = np.where(streams.uniform() * (large + ratio) <= large, large, ratio * (ratio / large))
    return np.asarray(1 / (1 + inverse))


def _squared_distance(a: Array, b: Array) -> Array:
    return np.asarray(((a - b) ** 2).sum(axis=0))


class Boundaries:
    def __init__(self, plan: Plan) -> None:
        self.flags = plan.flags
        self.slack, self.grain = plan.settings["SLACK"], plan.settings["GRAIN"]
        self.gaps, self.regions = plan.bind("gaps"), plan.bind("regions")
        self.levels, self._across = plan.bind("levels"), plan.bind("across")
        self.add_noise, self.clearance = plan.bind("add_noise"), plan.bind("clearance")
        self.noise_fractions, self.ticks = plan.bind("noise_fractions"), plan.bind("clock_ticks")
        self.reactivities, self.uptake = plan.bind("reactivities"), plan.bind("uptake")
        self.switches, self.held_gaps = plan.bind("switches"), plan.bind("held_gaps")
        self.walls = sorted(plan.system.geometry.wall_surfaces)

    def across(self, point: Array, x: Array, surface: Any) -> Array:
        """Returns the direction across a surface at each point, scaled to a step."""
        return self._across(point, x, np.full((1, x.shape[1]), surface, x.dtype))

    def _first_wall(self, before: Array, after: Array) -> Array:
        """Returns the wall that each step crosses first, or -1."""
        surface, earliest = np.full(before.shape[1], -1), np.full(before.shape[1], 2.0)
        for f in self.walls:
            crosses = (before[f] >= -self.slack) & (after[f] < -self.slack)
            if crosses.any():
                when = before[f] / (before[f] - after[f])
                there = before + when * (after - before)
                there[f] = -1
                first = crosses & (self.regions(there)[-1] <= self.slack) & (when < earliest)
                surface[first], earliest[first] = f, when[first]
        return surface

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
        """Returns y reflected in the walls that the step from x crosses, or x if that fails."""
        length, before = _squared_distance(x, y), self.gaps(x, x)
        for mirrorings in range(_MIRRORINGS + 1):
            after = self.gaps(y, x)
            surface = self._first_wall(before, after)
            out = np.flatnonzero(surface >= 0)
            if mirrorings == _MIRRORINGS or not out.size:
                break
            direction = self.across(y[:, out], x[:, out], surface[out])
            y[:, out] -= 2 * after[surface[out], out] * direction
        stays = (surface >= 0) | ~(self.regions(after)[-1] >= -self.slack)
        if self.flags["ROUGH_WALLS"]:
            stays |= ~(_squared_distance(x, y) <= 9 * length)
            stays[~stays] = self._meets_rough_wall(x[:, ~stays], y[:, ~stays])
        return np.where(stays, x, y)

    def confine(self, x: Array, y: Array) -> Array:
        """Reflects the end points y that lie beyond a wall. It changes y, and returns it."""
        if self.flags["ROUGH_WALLS"]:
            out = np.flatnonzero(~(np.sqrt(_squared_distance(x, y)) < self.clearance(x)[-1]))
        else:
            before, after = self.gaps(x, x)[self.walls], self.gaps(y, x)[self.walls]
            out = np.flatnonzero(((before >= -self.slack) & (after < -self.slack)).any(axis=0))
        if out.size:
            y[:, out] = self._mirror(x[:, out], y[:, out])
        return y

    def _clear_of_walls(self, x: Array, y: Array) -> Array:
        """Moves the points y that lie on a wall, to within rounding, just off it."""
        gaps = self.gaps(y, x).copy()
        on = np.flatnonzero(self.regions(gaps)[-1] < self.slack)
        for surface in self.walls if on.size else ():
            own = on[(gaps[surface, on] <= self.slack) & (gaps[surface, on] > -100 * self.slack)]
            across = self.across(y[:, own], x[:, own], surface)
            y[:, own] += (self.slack - gaps[surface, own]) * across
        return y

    def _levels_on_surface(self, x: Array, point: Array, surface: int) -> tuple[Array, Array]:
        """Returns the regions' levels just inside a surface, and the gap to that surface."""
        gaps = self.gaps(point, x).copy()
        own = gaps[surface].copy()
        gaps[surface] = -1
        return self.regions(gaps), own

    def _project(self, x: Array, surface: int, point: Array) -> Array:
        """Moves points onto a surface by Newton's method."""
        for _ in range(self.flags["PROJECTIONS"]):
            point = point - self.gaps(point, x)[surface] * self.across(point, x, surface)
        return point

    def _visible_target(
        self, x: Array, surface: int, point: Array, stride: Any
    ) -> tuple[Array, Array]:
        """Returns the target at a point of a surface, unless a wall hides it, and the point."""
        unit_squared = (self.across(point, x, surface) ** 2).sum(axis=0)
        limit = (1e-4 * stride + 4 * self.slack) ** 2 * unit_squared
        confined = self.confine(x, point.copy())
        hidden = ~(_squared_distance(confined, point) <= limit)
        if hidden.any():
            point = np.where(hidden, self._project(x, surface, confined), point)
            hidden &= ~(_squared_distance(self.confine(x, point.copy()), point) <= limit)
        levels, gap = self._levels_on_surface(x, point, surface)
        hidden |= ~(np.abs(gap) < 0.1)
        return np.where(hidden, UNFINISHED, first_target(levels, self.slack)), point

    def _is_interior(self, x: Array, point: Array, surface: int, stride: Any) -> Array:
        """Tells whether a point of a surface lies inside a target, and not on its boundary."""
        outside = point + (1e-3 * stride + 4 * self.slack) * self.across(point, x, surface)
        gaps = self.gaps(outside, x)
        alone = np.where(np.arange(len(gaps)) == surface, -1, 1).astype(x.dtype)[:, None]
        conditional = first_target(self.regions(alone)) < 0
        return np.asarray(conditional & (first_target(self.regions(gaps)) >= 0))

    def _touch(
        self,
        streams: Streams,
        x: Array,
        y: Array,
        surface: int,
        before: Array,
        after: Array,
        energy: Array,
        noise: Array,
        stride: Any,
    ) -> tuple[Array, Array, Array, Array]:
        """Returns the target, time, place and rebound of walkers that touched `surface`."""
        flags, point, fraction = self.flags, y, np.ones_like(before)
        if surface < flags["LOCATED_SURFACES"]:
            if flags["BRIDGE"]:
                fraction = _touch_fraction(streams, before, after, noise)
            else:
                fraction = before / (before - after)
            point = x + fraction * (y - x)
            if flags["BRIDGE"] and len(x) > 1:
                z = streams.normals(flags["NOISES"]) * (stride * np.sqrt(fraction * (1 - fraction)))
                point = self.add_noise(x, z, point)
        if flags["CLOCKS"]:
            rows, clocks = tags_of(x)
            x = tagged(x, rows, (fraction - 1) * self.ticks(x) + clocks)
        point = self._project(x, surface, point)
        levels, own = self._levels_on_surface(x, point, surface)
        real, target = np.abs(own) < 0.1, first_target(levels, self.slack)

        rebound = lifted = np.zeros_like(y)
        if surface in self.walls:
            lift = 0.5 * (np.sqrt((after - before) ** 2 + 4 * energy) - before - after)
            depth, direction = lift if flags["BRIDGE"] else -2 * after, self.across(y, x, surface)
            if flags["VARYING_DIFFUSION"]:
                direction = self.across(y + 0.5 * depth * direction, x, surface)
            lifted = depth * direction
            rebound = np.where(real & (levels[-1] <= self.slack) & (target < 0), lifted, 0)
        real &= surface < flags["TARGET_SURFACES"]
        if self.walls and real.any():
            others = self.gaps(point, x).copy()
            others[surface] = 1
            real &= (target >= 0) | (self.regions(others)[-1] < 0)
        if self.walls and real.any():
            target, point = self._visible_target(x, surface, point, stride)
        if flags["CORNERS"] and real.any():
            real &= ~self._is_interior(x, point, surface, stride)
        if flags["REACTIVE"] and surface in self.walls:
            own = np.take_along_axis(self.reactivities(x), target.clip(0)[None], axis=0)[0]
            tries = np.flatnonzero(real & (target >= 0) & (own >= 0))
            unit = self.uptake(point, x, np.full((1, len(own)), surface, x.dtype))[0]
            drawn = streams.draw_for(tries, Streams.exponential)
            needed = drawn / ((own * unit)[tries] + tiny(x.dtype))
            reacts = needed < depth[tries]
            taken, needed, thrown = tries[reacts], needed[reacts], tries[~reacts]
            if flags["BRIDGE"]:
                gaps = before[taken] + needed, after[taken] + needed
                fraction[taken] = streams.draw_for(taken, _touch_fraction, *gaps, noise[taken])
            rebound[:, thrown], real[thrown] = lifted[:, thrown], False
        return np.where(real, target, UNFINISHED), fraction, point, rebound

    def meet(
        self, streams: Streams, sound: Array, x: Array, later: Array, y: Array, dt_part: Any
    ) -> tuple[Array, Array]:
        """Returns the target of each walker or -1, and the part of the step it used. Moves y.

        `later` is x, tagged with the time at the end of the step. The step lasts the fraction
        `dt_part` of dt.
        """
        flags, count = self.flags, x.shape[1]
        before, after = self.gaps(x, x), self.gaps(y, later)
        target, fraction = np.full(count, UNFINISHED, np.int16), np.ones(count, x.dtype)
        met = sound.copy() if flags["ROUGH_WALLS"] else np.zeros(count, bool)
        if flags["SWITCHES"]:
            met |= sound & (first_target(self.regions(after)) >= 0)
            held = self.switches(x)
            before, after = self.held_gaps(x, x, held), self.held_gaps(y, later, held)
        exits, rebounds = [], []
        reach = _OUT_OF_REACH * dt_part
        near = np.maximum(before, 0) * after < reach if flags["BRIDGE"] else after <= 0
        near &= (before >= -self.slack) & sound
        for surface in np.flatnonzero(near[: flags["BRIDGED_SURFACES"]].any(axis=1)).tolist():
            walkers = np.flatnonzero(near[surface])
            stride = np.sqrt(dt_part[walkers]) if flags["ADAPTIVE"] else 1.0
            start = np.maximum(before[surface, walkers], 1e-6 * stride)
            end = after[surface, walkers]
            energy, noise = np.zeros_like(start), np.ones_like(start)
            if flags["BRIDGE"]:
                if flags["FAINT_NOISE"]:
                    noise = self.noise_fractions(x[:, walkers], x[:, walkers])[surface]
                if flags["ADAPTIVE"]:
                    noise = noise * dt_part[walkers]
                energy = streams.draw_for(walkers, Streams.exponential) * noise
                touched = start * end <= energy
                walkers, start, end, energy, noise = (
                    a[touched] for a in (walkers, start, end, energy, noise)
                )
            if not walkers.size:
                continue
            stride = np.sqrt(dt_part[walkers]) if flags["ADAPTIVE"] else 1.0
            touch = later[:, walkers], y[:, walkers], surface, start, end, energy, noise, stride
            found, when, point, rebound = streams.draw_for(walkers, self._touch, *touch)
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
                if flags["KEEP_CLEAR"]:
                    y[:, rest] = self._clear_of_walls(later[:, rest], y[:, rest])
            levels = self.regions(self.gaps(y[:, rest], later[:, rest]))
            if flags["REACTIVE"]:
                levels[:-1][self.reactivities(x[:, rest]) >= 0] = 1
            target[rest] = first_target(levels)
        for walkers, point in exits:
            y[:, walkers] = point
        return target, fraction if flags["BRIDGE"] else np.ones_like(fraction)
