"""The Langevin step in NumPy. kernels/methods/langevin.h explains it."""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.tagged import tagged, tags_of
from gpu_fpt._methods.base import Ended, Plan, Stepper, WalkerState, fate
from gpu_fpt._methods.events import Events, sum_of
from gpu_fpt._methods.step_clock import DIGITS, DT, counted_on
from gpu_fpt._methods.streams import Streams
from gpu_fpt._methods.time_stepping.arrivals import DoubtfulSteps, has_blown_up
from gpu_fpt._methods.time_stepping.contacts import Boundaries
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import first_target


def _euler_move(equations: Equations) -> Routine:
    pairs = zip(equations.drift, equations.kicks(DT), strict=True)
    return Routine([equations.x, equations.z], [DT * drift + kick for drift, kick in pairs])


def _target_levels(equations: Equations) -> Routine:
    geometry = equations.geometry
    return Routine([equations.x, geometry.anchor], geometry.combine(geometry.levels())[:-1])


class LangevinStepper(Stepper):
    """Takes Langevin steps in NumPy.

    A walker's memory has the spare normal variate, the clock's digits, the start, and last the
    hazard budget.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.system, self.flags = plan, plan.system, plan.flags
        self.drift, self.add_noise = plan.bind("drift"), plan.bind("add_noise")
        self.noise_correction = plan.bind("noise_correction")
        self.read_clocks, self.step_fraction = plan.bind("read_clocks"), plan.bind("step_fraction")
        self.has_contacts = self.flags["BRIDGE"] or self.flags["WALLS"]
        # A call costs NumPy as much as a thousand walkers do, so these two join several routines.
        equations = self.system.equations
        self.euler_move, self.target_levels = (
            self.system.bind(equations.derived(build), plan.dtype, plan.values)
            for build in (_euler_move, _target_levels)
        )
        self.boundaries, self.events = Boundaries(plan), Events(plan)
        self.doubtful, self.elapsed = DoubtfulSteps(plan, self.boundaries), plan.bind("elapsed")
        first = 1 + DIGITS * bool(self.flags["CLOCKS"])
        self.start_rows = slice(first, first + self.system.dimension)
        self.periodic = any(self.system.periods)
        self.is_plain = plan.fixed_step and not (self.has_contacts or self.flags["EVENTS"])

    def _normals(self, state: WalkerState, phase: int) -> Array:
        """Draws a step's normal variates. They come in pairs, so a spare is kept for phase 1."""
        count = self.flags["NOISES"]
        if phase == 0:
            z = state.streams.normals(count)
            if len(state.memory) == 1:
                state.memory = z[-1:]
            else:
                state.memory[0] = z[-1]
            return z[:count]
        spare = state.memory[:1].astype(state.x.dtype, copy=False)
        return spare if count == 1 else np.vstack([spare, state.streams.normals(count - 1)])

    def _clocks(self, state: WalkerState) -> tuple[Array | None, Array | None]:
        """Counts a step, and returns the clocks' readings at both its ends."""
        if not self.flags["CLOCKS"]:
            return None, None
        now = state.memory[1 : 1 + DIGITS].astype(state.x.dtype)
        state.memory[1 : 1 + DIGITS] = later = counted_on(now)
        return self.read_clocks(state.at(now)), self.read_clocks(state.at(later))

    def _end_point(
        self, state: WalkerState, x: Array, later: Array, z: Array, dt_part: Any
    ) -> tuple[Array, Array | None]:
        """Returns where Euler's or Heun's scheme takes each walker, before it meets a boundary.

        If the drift may be singular, it also marks steps where drift dt changed by about the move.
        """
        if not (self.flags["HEUN"] or self.flags["ADAPTIVE"] or self.flags["GRADED"]):
            return self.euler_move(x, z) + x, None
        push = self.drift(x)
        if self.flags["ADAPTIVE"]:
            z, push = z * np.sqrt(dt_part), push * dt_part
        move, is_stiff = self.add_noise(x, z, push), None
        y = move + x
        if not self.flags["HEUN"]:
            return y, None
        guess = self.boundaries.confine(x, y.copy()) if self.flags["WALLS"] else y
        later_push = self.drift(tagged(self.system.wrap(guess), *tags_of(later)))
        if self.flags["ADAPTIVE"]:
            later_push = later_push * dt_part
        if self.flags["SINGULAR"]:
            is_stiff = ((later_push - push) ** 2).sum(axis=0) > 0.7 * (move * move).sum(axis=0)
        if self.flags["TIMED_NOISE"]:
            later_push = self.add_noise(x, -z, self.add_noise(later, z, later_push))
        y += 0.5 * (later_push - push)
        if self.flags["VARYING_DIFFUSION"]:
            signs = np.array([state.streams.signs() for _ in z]) if len(z) > 1 else z
            y += self.noise_correction(x, push, z, signs, np.full(z[:1].shape, dt_part, z.dtype))
        return y, is_stiff

    def _is_sound(self, y: Array) -> Array:
        size = np.abs(y[0]) if len(y) == 1 else np.abs(y).sum(axis=0)
        return np.asarray(size < self.plan.settings["FAR"])

    def _sound_end_point(
        self, state: WalkerState, x: Array, later: Array, z: Array, dt_part: Any
    ) -> tuple[Array, Array]:
        """Returns the end points after `DoubtfulSteps` corrects them, and which are in range."""
        y, is_stiff = self._end_point(state, x, later, z, dt_part)
        sound = self._is_sound(y)
        is_sure = sound if is_stiff is None else sound & ~is_stiff
        if is_sure.all():
            return y, sound
        own = np.flatnonzero(~is_sure)
        part = dt_part[own] if self.flags["ADAPTIVE"] else 1.0
        push = self.drift(x[:, own]) * part
        move = self.add_noise(x[:, own], z[:, own] * part**0.5, push)
        y[:, own] = self.doubtful.settle(x[:, own], later[:, own], push, move, part, y[:, own])
        return y, self._is_sound(y)

    def _continued_rates(self, x: Array, end: Array, first: Array, last: Array) -> Array:
        """Returns the rates at the ends of steps into a target, as `continue_rates` does."""
        rates = self.events.rates(self.system.wrap(tagged(0.5 * (x + end), *tags_of(x))))
        half_way = np.where((rates >= 0) & (rates < 1e15), rates, first)
        is_valid = (last >= 0) & (last <= 4 * np.maximum(half_way, first))
        return np.where(is_valid, last, np.maximum(2 * half_way - first, 0))

    def _meet_events(
        self,
        state: WalkerState,
        x: Array,
        later: Array,
        end: Array,
        sound: Array,
        target: Array,
        length: Array,
    ) -> None:
        """Applies killing and resetting along a step, whose `end` is `state.x` before wrapping.

        It changes its last three arguments and `state.x`, and x where a rate is found to be
        negative.
        """
        y = state.x
        first, last = self.events.rates(x), self.events.rates(tagged(y, *tags_of(later)))
        a, b = sum_of(first), sum_of(last)
        if (own := np.flatnonzero((target >= 0) & ~((b >= 0) & (b <= 4 * a)))).size:
            last = last.copy()
            last[:, own] = self._continued_rates(*(v[:, own] for v in (later, end, first, last)))
            b = sum_of(last)
        hazard = 0.5 * length * (a + b)
        spoilt = sound & ~((a >= 0) & (b >= 0) & (hazard < 1e30))
        x[:, spoilt & (a >= 0)] = y[:, spoilt & (a >= 0)]
        sound &= ~spoilt
        fired, left = self.events.spend(state, np.where(sound, hazard, 0))
        if not fired.size:
            return
        a, b, spent = a[fired], b[fired], np.minimum(left / hazard[fired], 1)
        lean = a / (a + b)
        when = spent / (lean + np.sqrt(np.maximum(lean * lean + spent * (1 - 2 * lean), 0)))
        early = (1 - when) * a
        draw = state.streams.draw_for(fired, Streams.uniform) * (early + when * b)
        at_first = (draw < early) | (b == 0)
        target[fired] = np.where(
            at_first,
            self.events.outcomes(first[:, fired], draw / (1 - when)),
            self.events.outcomes(last[:, fired], (draw - early) / when),
        )
        length[fired] *= when
        y[:, fired[at_first]] = x[:, fired[at_first]]
        if (reset := fired[target[fired] < 0]).size:
            y[:, reset] = state.memory[self.start_rows, reset]

    def step(self, state: WalkerState, phase: int) -> Ended | None:
        """Takes one step, and returns the walkers that it ended."""
        flags = self.flags
        if flags["EVENTS"] and (fresh := self.events.draw_budgets(state)).size and flags["RESETS"]:
            state.memory[self.start_rows, fresh] = state.x[:, fresh]
        z = self._normals(state, phase)
        x, later = (state.at(state.x, clocks) for clocks in self._clocks(state))
        dt_part = np.asarray(self.step_fraction(x)[0]) if flags["ADAPTIVE"] else 1.0
        y, sound = self._sound_end_point(state, x, later, z, dt_part)
        if self.is_plain:
            return self._end_plainly(state, x, later, y, sound)
        if self.has_contacts:
            target, length = self.boundaries.meet(state.streams, sound, x, later, y, dt_part)
        else:
            levels = self.target_levels(y, later)
            target, length = first_target(np.vstack([levels, levels[:1]])), np.ones_like(y[0])
        state.x = self.system.wrap(y) if self.periodic else y
        if flags["ADAPTIVE"]:
            length = length * dt_part
        if flags["EVENTS"]:
            self._meet_events(state, x, later, y, sound, target, length)
        fraction = length
        if flags["GRADED"]:
            digits = state.memory[1 : 1 + DIGITS].astype(x.dtype)
            length = self.elapsed(state.at(digits), fraction[None])[0]
        if flags["CLOCKS"] and flags["RESETS"]:
            state.memory[1] -= 1 - fraction
        walkers = np.flatnonzero(~sound | (target >= 0))
        if self.plan.fixed_step:
            state.clock[walkers] = length[walkers]
        else:
            state.clock += length
        return self._ended(state, x, walkers, sound, target[walkers]) if walkers.size else None

    def _end_plainly(
        self, state: WalkerState, x: Array, later: Array, y: Array, sound: Array
    ) -> Ended | None:
        """Ends a step in fewer NumPy calls, if only its end point has to be looked at."""
        levels = self.target_levels(y, later)
        inside = levels[0] <= 0 if len(levels) == 1 else (levels <= 0).any(axis=0)
        walkers = (sound <= inside).nonzero()[0]  # lost, or inside
        state.x = self.system.wrap(y) if self.periodic else y
        if not walkers.size:
            return None
        state.clock[walkers] = 1
        return self._ended(state, x, walkers, sound, (levels.take(walkers, 1) <= 0).argmax(axis=0))

    def _ended(
        self, state: WalkerState, x: Array, walkers: Array, sound: Array, found: Array
    ) -> Ended:
        """Returns the outcomes and last positions of the walkers that ended."""
        exits = state.x.take(walkers, 1)
        sound, before = sound[walkers], x[:, walkers]
        if x.dtype == np.float64 and not np.abs(before).sum() < self.plan.settings["UNSTABLE"]:
            sound &= ~has_blown_up(self.plan, before, self.drift(before))
        if sound.all():
            return Ended(walkers, found, exits)
        fates = fate(self.plan, before, self.drift(before))
        return Ended(walkers, np.where(sound, found, fates), np.where(sound, exits, before))
