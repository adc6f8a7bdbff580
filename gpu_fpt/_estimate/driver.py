"""Which way `estimate` goes, given what the landscape holds."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._ensemble.options import OutOfTime
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._estimate.initial_step import (
    first_graded_step,
    first_step,
    graded_ladder,
    has_singular_end,
    is_a_line,
    is_free_form,
    line_mean,
    require_estimate,
    steppers,
    unbiased,
    why_not_weighted,
)
from gpu_fpt._estimate.refinement.bias import Z95
from gpu_fpt._estimate.refinement.direct import Climber
from gpu_fpt._estimate.refinement.sequence import COST_RATIO, FEWEST_WALKERS, Ladder
from gpu_fpt._estimate.requirements.from_landscape import (
    SLACK,
    Hazards,
    describe_well,
    find_hazards,
    has_a_grid,
    heavy_wells,
)
from gpu_fpt._estimate.requirements.from_paths import far_starts, scout
from gpu_fpt._estimate.result import Estimate
from gpu_fpt._estimate.strategies.weighted_ensemble import Weighing
from gpu_fpt._landscape.escape import open_space
from gpu_fpt._landscape.minima import find_initial_minimum, on_a_target
from gpu_fpt._methods.langevin import LANGEVIN, Langevin
from gpu_fpt._methods.time_stepping.adaptive_steps import why_not_adaptive
from gpu_fpt._solve.backward.finite_volume import solve_continuum
from gpu_fpt._solve.forward.moving_boundary_1d import FORWARD_1D, solve_moving
from gpu_fpt._solve.forward.sdirk import TooLong
from gpu_fpt._solve.solution import Answer, Goal
from gpu_fpt._weighted_ensemble.binning import Unreachable
from gpu_fpt._weighted_ensemble.tuning import stiffness

# The steps that are spent unasked to resolve a hazard. A time budget scales them, from this many
# seconds. They are counts and not times, so that a seed takes the same course on any machine.
_PATIENCE = {"numpy": 1e8, "cpu": 1e10, "cuda": 1e11}
_PATIENT_SECONDS = 45.0
_LADDER_COST = 1 + COST_RATIO + 2 * COST_RATIO**2  # over its first rung's, with the bias's noise
_LADDER_SHARE = 0.03  # of the patience, beyond which the backward equation checks a single step
_REFEREE_MEMORY = 5e8
_OVERTIME = 0.25  # of a time budget, in which the backward equation may still begin a grid
_FIRST_LOOK = 0.05  # the accuracy at which a sample is first held against the backward equation
_FROM_A_WELL, _TRIAL = 16, 64  # walkers
# Steps a walker, beyond which weighted walkers are the cheaper, and then the only way.
_RARE, _HOPELESS = 1e4, 4e5
_FARTHEST, _TIGHT = 1e100, 5e-3  # on a line, more steps or a smaller rtol are for exact rates
_SHORTEST = 1e-3  # of the first step: weighted walkers take none shorter for a narrow feature
_GRADING = 1e-2  # the shortest of graded steps, over the step that the narrowest feature needs
_MOST_RUNGS = 6
_GUIDE_ERROR = 0.15


class Course:
    """`doubt` names what the walkers could not resolve or sample, if there is such a thing."""

    def __init__(self, climber: Climber, rare: bool | None, along: Sequence[str]) -> None:
        """`rare` is None where it may choose whether to weight the walkers."""
        self.rare, self.along = rare, along
        self.climber, self.system, self.rtol = climber, climber.problem._system, climber.rtol
        self.doubt: str | None = None
        self.remedy = self._task = ""
        self.referee: Answer | None = None
        self._referee_was_called = self._has_unvisited_well = False
        self._visited: Array | None = None  # by scouts, where the landscape does not tell
        self._shortest: float | None = None  # of the first rung, if its steps are graded
        self._is_plain = True  # nothing would keep the bias from falling as its trend says

    def run(self) -> None:
        system, climber, rtol = self.system, self.climber, self.rtol
        require_estimate(system)
        if open_space(system).leaving and not is_a_line(system):
            raise NoAnswerError(
                "the mean is infinite: walkers can leave for good; confine them with reflecting= "
                "or with a potential. For the chance of capture use simulate, and for a rate "
                "association_rate"
            )
        if reason := why_not_weighted(system):
            if self.rare or self.along:
                raise InputError(f"weighted walkers cannot take {reason}; leave rare and along out")
            self.rare = False
        if is_free_form(system):
            return self._run_free_form()
        stepless, dt = unbiased(system, rtol), first_step(system, rtol)
        if self.rare or (self.rare is None and is_a_line(system) and self._line_needs_weights(dt)):
            return self._weigh(find_hazards(system, rtol, dt), dt)
        if is_a_line(system):
            ladders = [stepless] if stepless else steppers(system, rtol, dt)
            for ladder in ladders:  # the quadrature has seen both ends of the line
                ladder.light_tail = True
            return climber.run(*ladders)

        hazards = find_hazards(system, rtol, dt)
        may_weigh = self.rare is None and not stepless
        steps = self._steps_a_walker(hazards, dt) if may_weigh else 0
        if not stepless and (graded := self._graded(hazards, dt, steps)):
            (hazards, dt), steps = graded, 0
        self._choose(hazards, stepless, dt, steps)
        if system.equations.reacts and hazards.moments:
            self._hold_against(hazards.moments[0])

    def _graded(self, hazards: Hazards, dt: float, steps: float) -> tuple[Hazards, float] | None:
        """Those that are left for graded steps, and the first step, if these are worth it."""
        system, needed = self.system, hazards.dt.amount
        is_narrow = 0 < needed < dt / SLACK
        if why_not_adaptive(system) or not needed or not (is_narrow or system.geometry.has_corners):
            return None
        # Weighted walkers take steps of one length.
        if steps > _RARE * min(dt / needed, _HOPELESS / _RARE if needed > dt * _SHORTEST else 1e3):
            return None
        first = dt if system.profiles else max(dt, first_graded_step(system))
        graded = find_hazards(system, self.rtol, first, is_adaptive=True)
        if not system.geometry.has_corners and graded.dt.amount < SLACK * needed:
            return None
        # The search also follows a seam, as of atan2, down to its limit.
        shortest = min(max(needed * _GRADING, dt * 1e-9), graded.dt.amount)
        if is_narrow and not self._can_afford(
            Langevin(graded.dt.amount, shortest=shortest), graded
        ):
            return None
        self._shortest = shortest
        return graded, first

    def _can_afford(self, method: Langevin, hazards: Hazards) -> bool:
        """Crossing a layer takes many steps, however well they are graded."""
        rungs = COST_RATIO**3 if hazards.moments and self.system.dimension < 3 else _LADDER_COST
        most = max(self._patience() / rungs / self._walkers(hazards.moments or (1, 1)), _RARE / 4)
        try:
            trial = self.climber.trial(self.climber.problem, method, _TRIAL, None, int(10 * most))
        except NeverArrived:
            return False
        return trial.steps < most

    def _run_free_form(self) -> None:
        system, climber = self.system, self.climber
        if system.equations.is_timed:
            self._call_referee()
        dt, steps, hazards, self._visited = scout(climber.problem, self.rtol, climber.trace)
        if self.referee:
            hazards = dataclasses.replace(hazards, light_tail=not self.referee.no_spread)
        if self.rare:
            return self._weigh(hazards, dt)
        self._choose(hazards, None, dt, steps)
        if self.referee:
            self._hold_against(float(self.referee.values[0]))
        elif not (system.has_landscape or system.equations.is_timed):
            self._try_far_starts(dt)

    def _choose(self, hazards: Hazards, stepless: Ladder | None, dt: float, steps: float) -> None:
        """Between plain and weighted walkers, given about how many steps a plain one takes."""
        climber, may_weigh = self.climber, self.rare is None and not stepless
        if may_weigh and steps > _RARE:
            try:
                return self._weigh(hazards, dt)
            except Unreachable:
                if steps > _HOPELESS:
                    raise
                may_weigh, self.doubt, climber.best = False, None, None
        try:
            self._run_plainly(hazards, stepless, dt)
        except NeverArrived:
            if not may_weigh:
                raise
            return self._weigh(hazards, dt)
        if self._has_unvisited_well and self.rare is None:
            self._weigh(hazards, dt)

    def _line_needs_weights(self, dt: float) -> bool:
        """Exact rates serve a line better, unless the user has an axis or a target is rare."""
        system = self.system
        if not self.along and len(system.target_names) == 1:
            return False
        if self.rtol < _TIGHT or not LANGEVIN.takes(system) or has_singular_end(system):
            return False
        return (
            _RARE * dt < line_mean(system) < _FARTHEST * dt
            and find_hazards(system, self.rtol, dt).dt.amount == dt
        )

    def _steps_a_walker(self, hazards: Hazards, dt: float) -> float:
        """About how many plain sampling would take, counting the walkers that rare ground adds."""
        if hazards.moments:
            walkers = max(self._walkers(hazards.moments), hazards.walkers.amount)
            return hazards.moments[0] / dt * walkers / self._walkers((1, 1))
        # A step that is unstable in the start's well would throw walkers over any barrier.
        initial_minimum = np.repeat(find_initial_minimum(self.system)[:, None], 8, axis=1)
        rate = float(
            stiffness(self.system, initial_minimum, dt / 100, np.random.default_rng(0)).max()
        )
        for step in min(dt, 0.5 / (rate + 1e-300)) / np.array([1, 9, 81]):
            step = float(f"{step:.2g}")
            trial = self.climber.trial(
                self.climber.problem, Langevin(step), _TRIAL, 2 * _RARE * step
            )
            if not trial.diverged:
                break
        return 2 * _RARE * _TRIAL / (_TRIAL - trial.unfinished + 1e-9) if trial.unfinished else 0.0

    def _weigh(self, hazards: Hazards, dt: float) -> None:
        system, climber = self.system, self.climber
        LANGEVIN.require(system)
        wells = [
            well.bottom for well in heavy_wells(system, self.rtol) if not on_a_target(system, well)
        ]
        if hazards.moments and hazards.walkers.amount > self._walkers(hazards.moments):
            wells += [] if hazards.walkers.point is None else [np.ravel(hazards.walkers.point)]
        self.doubt, self.remedy, climber.best, climber.latest = None, "", None, None
        if hazards.dt.amount < dt * _SHORTEST:
            self.doubt = f"resolve {hazards.dt.reason}"
        self._is_plain, self._task = True, ""
        weighing = Weighing(climber, self.along, self._patience, self.doubt or "", self._visited)
        try:
            weighing.run(dt if self.doubt else hazards.dt.amount, wells)
        finally:
            self.doubt, self.remedy = weighing.verdict()
            self._hold_against(
                line_mean(system) if is_a_line(system) else (hazards.moments or [0])[0]
            )

    def _hold_against(self, guide: float) -> None:
        """Up to three dimensions the backward equation is at hand, so a gross miss cannot pass."""
        found = self.climber.best
        if self.doubt or not guide or not found or not found.converged:
            return
        if has_a_grid(self.system) or self.system.dimension > 1:
            if not self.along and abs(found.mfpt - guide) < found.error + _GUIDE_ERROR * guide:
                return
            self._call_referee()
            if self.referee is None:
                return
            guide = float(self.referee.values[0])
        if abs(found.mfpt - guide) > 2 * found.error + self.rtol / 4 * guide:
            self.doubt = (
                f"sample all the ground that matters: the backward equation gives {guide:.4g}"
            )
            self.remedy = "; leave along out" * bool(self.along)

    def _run_plainly(self, hazards: Hazards, stepless: Ladder | None, dt: float) -> None:
        system, climber, rtol = self.system, self.climber, self.rtol
        needed = dt if stepless else hazards.dt.amount
        self._is_plain = needed == dt and not system.geometry.has_corners
        ladders = [stepless] if stepless else steppers(system, rtol, needed or dt)
        if self._shortest:
            ladders = [graded_ladder(needed, self._shortest, rtol)]
            if hazards.moments and system.dimension < 3 and self._run_refereed(ladders[0], hazards):
                return
        for ladder in ladders:
            ladder.light_tail = hazards.light_tail
            ladder.fewest = max(math.ceil(min(hazards.walkers.amount, 2.0**50)), FEWEST_WALKERS)
        if needed < dt or hazards.walkers.amount > self._walkers(hazards.moments or (1, 1)):
            moments = hazards.moments or self._trial_moments(dt)
            walkers = max(self._walkers(moments), hazards.walkers.amount)
            steps = 50.0 if stepless else _LADDER_COST * max(moments[0] / max(needed, 1e-300), 1)
            excess = float(walkers * steps / self._patience())
            # Three short steps cost far more than one, and the backward equation.
            if excess > (_LADDER_SHARE if hazards.moments and needed < dt else 1):
                return self._run_in_doubt(hazards, stepless, dt, excess)
            self._task = f"resolve {hazards.dt.reason}"
            if needed == dt:
                self._task = f"sample {hazards.walkers.reason}"
        climber.run(*ladders)
        self._try_wells(hazards)

    def _run_refereed(self, graded: Ladder, hazards: Hazards) -> bool:
        """Three rungs of graded steps cost far more than one, and the backward equation."""
        self._call_referee()
        if not self.referee or self.referee.errors[0] > self.rtol / 3 * self.referee.values[0]:
            return False
        assert hazards.moments
        if hazards.walkers.amount > self._walkers(hazards.moments):
            return False
        climber, (exact, margin) = self.climber, (self.referee.values[0], self.referee.errors[0])
        ladder = Ladder(lambda n: graded.method_at(n + 1), math.inf, retries=True, light_tail=True)
        self.doubt, self.remedy = (
            "bring the bias of its steps that low",
            "; give a larger time_budget",
        )
        goal = max(_FIRST_LOOK, self.rtol)
        while climber.climb(ladder, goal) and (found := climber.best):
            if self.judged(found).converged:
                break
            gap, allowed = abs(found.mfpt - exact), self.rtol * found.mfpt - margin
            if gap - found.noise < allowed / 2 and found.noise > allowed / 2:
                goal = max(min(0.9 * found.error / found.mfpt, self.rtol), goal / 2)
            elif ladder.tried < _MOST_RUNGS:
                climber.add_rung(ladder, FEWEST_WALKERS)
                goal = max(gap / exact / 2, self.rtol)
            else:
                self.remedy = ""
                break
        return True

    def context(self) -> str:
        """For the message of a run that failed."""
        return (
            f" (the walkers have to {self.doubt or self._task})" if self.doubt or self._task else ""
        )

    def _walkers(self, moments: tuple[float, float]) -> float:
        return max((Z95 * moments[1] / moments[0] / self.rtol) ** 2, FEWEST_WALKERS)

    def _trial_moments(self, dt: float) -> tuple[float, float]:
        """A step that jumps a feature may diverge on it, but the others tell the scale."""
        result = self.climber.trial(self.climber.problem, Langevin(dt), 256, None)
        mean = result._summary.mean_and_squares()[0] if result._summary.absorbed else dt
        return mean, mean

    def _seconds(self) -> float:
        budget = self.climber.options.deadline - self.climber.began
        return budget if budget < math.inf else _PATIENT_SECONDS

    def _patience(self) -> float:
        climber = self.climber
        if climber.hardware.backend == "auto":
            climber.trial(climber.problem, Langevin(1e-3 * first_step(self.system, 1)), 1, 1e-300)
        work = max(self.system.dimension / 3, 1)  # a step costs more in many dimensions
        return _PATIENCE[climber.hardware.backend] * self._seconds() / _PATIENT_SECONDS / work

    def _run_in_doubt(
        self, hazards: Hazards, stepless: Ladder | None, dt: float, excess: float
    ) -> None:
        """With one step, whose bias only the backward equation can tell."""
        jumps = not stepless and hazards.dt.amount < dt
        self.doubt = f"resolve {hazards.dt.reason}" if jumps else f"sample {hazards.walkers.reason}"
        self.remedy = "; give a larger time_budget"
        # A single rung that resolves it may be within reach, where three are not.
        within_reach = jumps and excess < _LADDER_COST / COST_RATIO
        if not within_reach:
            seconds = 2 * excess * self._seconds()
            self.remedy = f"; a time_budget of {seconds:.0e} s would let it try" * (excess < 1e6)
        step = hazards.dt.amount / COST_RATIO if within_reach else dt / COST_RATIO**2
        ladder = stepless or Ladder(
            lambda n: Langevin(step / COST_RATIO**n), math.inf, retries=True
        )
        ladder.light_tail, ladder.fewest = True, FEWEST_WALKERS
        self.climber.climb(ladder, max(self.rtol * 0.7, _FIRST_LOOK))
        self._call_referee()
        while self.referee and (found := self.climber.best) and not self.judged(found).converged:
            gap, allowed = abs(found.mfpt - self.referee.values[0]), self.rtol * found.mfpt
            if gap - 1.5 * found.noise + self.referee.errors[0] < allowed < 2.5 * found.noise:
                self.climber.climb(ladder, 0.7 * found.error / found.mfpt)
            elif (
                within_reach
                and gap > found.noise
                and excess * COST_RATIO**ladder.tried < 2 * _LADDER_COST
            ):
                self.climber.add_rung(ladder, FEWEST_WALKERS)
                self.climber.climb(ladder, max(self.rtol * 0.7, _FIRST_LOOK))
            else:
                break

    def _try_wells(self, hazards: Hazards) -> None:
        """A well that walkers soon leave either adds little to the mean, or was visited often."""
        found, problem = self.climber.best, self.climber.problem
        assert found
        patience = found.mfpt * max(found.walkers * self.rtol / 40, 12)
        for well in (well for well in hazards.wells if not on_a_target(self.system, well)):
            inside = problem.replace(start=well.bottom)
            if self.climber.trial(inside, found.method, _FROM_A_WELL, patience).unfinished > 1:
                self.doubt = (
                    f"sample {describe_well(self.system, well)}, which walkers seldom enter and "
                    f"seldom leave, and which has about {math.exp(min(well.log_weight, 700)):.1g} "
                    "times the Boltzmann weight of the start's surroundings"
                )
                self.remedy = (
                    "; leave rare out, or wall it off with reflecting= if it should not count"
                )
                self._has_unvisited_well = True
                return

    def _try_far_starts(self, dt: float) -> None:
        """As `_try_wells`, where there is no landscape in which to look for them."""
        found, climber = self.climber.best, self.climber
        if self.doubt or not found or found.rare:
            return
        starts = far_starts(climber.problem, climber.trace, dt, found.mfpt)
        patience = found.mfpt * max(found.walkers * self.rtol / 10, 30)
        tried = climber.trace(
            climber.problem.replace(start=starts), found.method.step or dt, patience
        )
        if stuck := [path.points[-1] for path in tried.paths if path.times[-1] >= patience]:
            self.doubt = (
                f"sample a trap near {self.system.describe(stuck[0])}, which walkers seldom enter "
                "and seldom leave"
            )
            self.remedy = "; pass rare=True, or make it a target if it should not count"

    def _call_referee(self) -> None:
        def check_time(_: str) -> None:
            if time.monotonic() > self.climber.options.deadline + _OVERTIME * self._seconds():
                raise OutOfTime

        if self.system.equations.is_timed and FORWARD_1D.takes(self.system):
            if not self._referee_was_called:
                goal, self._referee_was_called = Goal(self.rtol / 10, self.rtol / 10), True
                with contextlib.suppress(TooLong, InputError):
                    answer = solve_moving(self.system, goal)
                    self.referee = None if answer.unresolved else answer
        elif has_a_grid(self.system) and not self._referee_was_called:
            goal, self._referee_was_called = Goal(self.rtol / 4, self.rtol / 4), True
            with contextlib.suppress(NoAnswerError, OutOfTime):
                answer = solve_continuum(self.system, goal, _REFEREE_MEMORY, check_time)
                self.referee = None if answer.unresolved else answer

    def judged(self, found: Estimate) -> Estimate:
        """With an error that the runs, or failing them the backward equation, can support."""
        trend = self.climber.latest.trend() if self.climber.latest else None
        if not self.doubt and (
            found.converged or found.rare or (self._is_plain and (not trend or trend.is_settling))
        ):
            return found
        self._call_referee()
        if self.referee is None:
            if not self.doubt and trend and trend.is_settling:
                return found
            error, shares = (
                math.inf,
                dict.fromkeys(found.splitting, float(len(found.splitting) > 1)),
            )
        else:
            values, errors = self.referee.values, self.referee.errors
            error = max(float(abs(found.mfpt - values[0]) + errors[0]), found.noise)
            shares = {
                name: max(float(abs(share - value) + own), found.splitting_error[name])
                for (name, share), value, own in zip(
                    found.splitting.items(), values[2:], errors[2:], strict=True
                )
            }
            error = error if self.doubt else max(error, found.error)
        return dataclasses.replace(
            found,
            error=found.noise + (error - found.noise),
            bias=error - found.noise,
            splitting_error=shares,
            converged=error <= self.rtol * found.mfpt,
            _shortfall=f"as it could not {self.doubt}" if self.doubt else found._shortfall,
        )
