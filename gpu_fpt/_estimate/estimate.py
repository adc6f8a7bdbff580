"""`estimate`: a mean to a stated accuracy, by sampling alone."""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpu_fpt._checks import known_keys, positive, truth, whole
from gpu_fpt._display import Shown, with_error
from gpu_fpt._ensemble.distribution import tail_index
from gpu_fpt._ensemble.hardware import Hardware
from gpu_fpt._ensemble.options import Options, checked_seed, fresh_seed
from gpu_fpt._ensemble.sampling import NeverArrived, OutOfTime, sample
from gpu_fpt._errors import InputError, NoAnswerError
from gpu_fpt._estimate.bias import Z95
from gpu_fpt._estimate.candidates import candidates
from gpu_fpt._estimate.ladder import COST_RATIO, Ladder, Rung
from gpu_fpt._estimate.planning import (
    FEWEST_WALKERS,
    FIRST_WALKERS,
    next_runs,
    projected_work,
    walkers_for,
)
from gpu_fpt._landscape.features import or_use
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._model.problem import Problem, checked_problem

DAY = 86_400.0
_FIRST_PILOT_SECONDS = 40.0
_PILOT_RTOL = 0.04
_MOST_FAILURES = 8


@dataclass(frozen=True, repr=False)
class Estimate(Shown):
    """`mfpt ± error` holds the true mean with 95% confidence; `error` is `noise` + `bias`.

    Attributes:
        noise: The 95% half-width from the finite ensemble.
        bias: A bound on what the finite step adds, measured by refining it.
        converged: Whether `error` is within the `rtol` asked for. Only a time budget prevents it.
        extrapolated: Whether `mfpt` is extrapolated to a zero step.
        method: The finest that was run.
        walkers: How many ran with `method`.
        runs: (method, walkers, mean, standard error) of each run that the answer rests on.
    """

    mfpt: float
    error: float
    noise: float
    bias: float
    converged: bool
    extrapolated: bool
    method: Method
    walkers: int
    runs: tuple[tuple[Method, int, float, float], ...]
    splitting: dict[str, float]
    seed: int
    backend: str
    precision: str
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        runs = [(describe_method(method), *rest) for method, *rest in self.runs]
        keys = ("method", "walkers", "mfpt", "stderr")
        described = [dict(zip(keys, run, strict=True)) for run in runs]
        return vars(self) | {"method": describe_method(self.method), "runs": described}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        share = f"{self.error / self.mfpt:.2%}" + ("" if self.converged else ", when time ran out")
        return "Estimate", [
            ("mfpt", f"{with_error(self.mfpt, self.error)} (95%; {share})"),
            ("of which", f"noise {self.noise:.2g}, bias {self.bias:.2g}"),
            ("method", f"{self.method}" + ", extrapolated" * self.extrapolated),
            ("walkers", f"{self.walkers:,}, seed {self.seed}"),
            ("ran on", f"{self.backend}, {self.precision} precision, {self.seconds:.3g} s"),
        ]


def estimate(
    problem: Problem,
    *,
    rtol: float,
    seed: int | None = None,
    backend: str = "auto",
    precision: str = "auto",
    threads: int | None = None,
    time_budget: float | None = None,
    max_steps: int | float | None = None,
    progress: bool | None = None,
    executor: Any = None,
    devices: Sequence[int] | str | None = None,
    **unknown: Any,
) -> Estimate:
    """Finds the mean first-passage time to a relative error, choosing method, step and ensemble.

    Args:
        rtol: The 95% half-width to reach, as a share of the mean.
        time_budget: Seconds. When they are spent, the accuracy reached so far is returned.
            Without one, a job that would take over a day is refused.

    The other arguments are those of `simulate`.
    """
    began = time.monotonic()
    known_keys("estimate", unknown, [*(estimate.__kwdefaults__ or ()), "rtol"])
    if not positive("rtol", rtol) < 1:
        raise InputError(
            f"rtol is a share of the mean, such as 0.01, and must be below 1, not {rtol}"
        )
    seed = checked_seed(seed)
    options = Options(
        walkers=0,
        seed=fresh_seed() if seed is None else seed,
        max_steps=None if max_steps is None else whole("max_steps", max_steps, 1, 2**62),
        keep_times=False,
        progress=None if progress is None else truth("progress", progress),
        deadline=math.inf if time_budget is None else began + positive("time_budget", time_budget),
    )
    hardware = Hardware.checked(backend, precision, threads, executor, devices)
    if rtol < 3e-5 and precision == "auto":
        hardware = dataclasses.replace(hardware, precision="double")
    search = _Search(checked_problem(problem), float(rtol), hardware, options, began)
    try:
        search.run()
    except OutOfTime:
        if search.best is None:
            waited = f"in {time.monotonic() - began:.0f} s not even the pilot runs have finished"
            lead = waited if time_budget else f"this would take days: {waited}"
            raise NoAnswerError(f"{lead}. Give a larger time_budget{search.or_solve}") from None
    except NeverArrived:
        raise NoAnswerError(
            "this would take days, if the mean is finite at all: a single walker reached max_steps "
            f"without arriving, as over a high barrier. Raise max_steps{search.or_solve}"
        ) from None
    assert search.best is not None
    return dataclasses.replace(search.best, seconds=time.monotonic() - began)


class _Search:
    def __init__(
        self, problem: Problem, rtol: float, hardware: Hardware, options: Options, began: float
    ) -> None:
        self.problem, self.rtol, self.options, self.began = problem, rtol, options, began
        self.ladders = candidates(problem._system, rtol)
        self.or_solve = or_use(problem._system, "solve")
        self.best: Estimate | None = None
        self.hardware, self.width = hardware, 0
        self.precisions: set[str] = set()
        self.seconds_a_step = 0.0  # with the hardware full

    def run(self) -> None:
        ladder, *rivals = self.ladders
        pilot = max(self.rtol, _PILOT_RTOL)
        self._climb(ladder, pilot)
        if pilot > self.rtol and self.options.deadline - self.began > 10:
            for rival in rivals:
                try:
                    if not self._climb(rival, pilot, most_work=2 * ladder.work):
                        continue
                except (InputError, NeverArrived):
                    continue
                # A lattice's bias is the more erratic, so it has to win clearly.
                if 2 * projected_work(rival, pilot, self.rtol) < projected_work(
                    ladder, pilot, self.rtol
                ):
                    ladder = rival
        self._climb(ladder, self.rtol)
        self.best = self._estimate(ladder)

    def _climb(self, ladder: Ladder, rtol: float, most_work: float = math.inf) -> bool:
        """Refines and samples until the error is within `rtol`, or the work is spent."""
        while True:
            if (found := self._estimate(ladder)) is not None:
                if most_work == math.inf and (self.best is None or found.error < self.best.error):
                    self.best = found
                if found.error <= rtol * found.mfpt:
                    return True
            if ladder.work > most_work:
                return False
            if most_work == math.inf:
                self._check_duration(ladder)
            refine, walkers = next_runs(ladder, rtol)
            if refine:
                self._add_rung(ladder, walkers)
                continue
            walkers = self._affordable(ladder, walkers)
            for rung in ladder.used:
                if not self._sample(ladder, rung, walkers_for(ladder, rung, walkers)):
                    break

    def _estimate(self, ladder: Ladder) -> Estimate | None:
        found, finest = ladder.bound(), ladder.rungs[-1] if ladder.rungs else None
        if not (found and finest and finest.summary) or finest.walkers < FEWEST_WALKERS:
            return None
        if tail_index(finest.summary) < 2:
            if finest.walkers < 2e6:  # it may yet show a cut-off
                return None
            raise NoAnswerError(
                "the times have so heavy a tail that their mean is infinite or has no error bar; "
                f"confine the walkers{self.or_solve}"
            )
        shares = (finest.summary.counts / finest.walkers).tolist()
        return Estimate(
            mfpt=found.mfpt,
            error=found.error,
            noise=found.noise,
            bias=found.bias,
            converged=found.error <= self.rtol * found.mfpt,
            extrapolated=found.extrapolated,
            method=finest.method,
            walkers=finest.walkers,
            runs=tuple((r.method, r.walkers, *r.mean_and_stderr()) for r in ladder.used),
            splitting=dict(zip(self.problem.targets, shares, strict=True)),
            seed=self.options.seed or 0,
            backend=self.hardware.backend,
            precision="+".join(sorted(self.precisions)),
            seconds=0.0,
        )

    def _add_rung(self, ladder: Ladder, walkers: int) -> None:
        rung = ladder.new_rung()
        ladder.rungs.append(rung)
        self._sample(ladder, rung, walkers)

    def _sample(self, ladder: Ladder, rung: Rung, walkers: int) -> bool:
        """Brings a rung up to `walkers`. If any diverge, it and the coarser ones are dropped."""
        starts = len(self.problem._system.starts)
        count = -(-(walkers - rung.walkers) // starts) * starts  # each start equally often
        if count <= 0:
            return True
        deadline = self.options.deadline
        if not self.width:
            pool = self.hardware.pool(self.problem, rung.method)
            self.hardware = dataclasses.replace(self.hardware, backend=pool.ready.backend)
            self.width = (
                pool.workers() * pool.ready.smallest // (1 if pool.ready.backend == "numpy" else 32)
            )
            if deadline == math.inf and count <= 4 * FIRST_WALKERS:
                deadline = time.monotonic() + _FIRST_PILOT_SECONDS
        # Every rung has its own walkers, so that their noise is independent.
        first = (self.ladders.index(ladder) << 60) + (rung.number << 52) + rung.walkers
        options = dataclasses.replace(
            self.options, walkers=count, first_walker=first, deadline=deadline
        )
        result = sample(self.problem, rung.method, self.hardware, options)
        summary = result._summary
        ladder.work += ladder.step_cost * summary.steps
        self.precisions.add(result.precision)
        if result.seconds > 0.05:
            self.seconds_a_step = result.seconds / summary.steps * min(count / self.width, 1)
        if summary.diverged:
            del ladder.rungs[: ladder.rungs.index(rung) + 1]
            if ladder.depth == 1 or ladder.tried - len(ladder.rungs) > _MOST_FAILURES:
                raise NoAnswerError(
                    f"walkers diverge even with {rung.method}: the mean is infinite because they "
                    "run away, or the force is not finite somewhere that they go"
                )
            return False
        rung.summary = rung.summary + summary if rung.summary else summary
        return True

    def _affordable(self, ladder: Ladder, walkers: int) -> int:
        cost = self.seconds_a_step * sum(rung.steps for rung in ladder.used)
        have = ladder.rungs[-1].walkers
        if not cost or self.options.deadline == math.inf:
            return walkers
        more = 0.85 * (self.options.deadline - time.monotonic()) / cost
        if more < 0.05 * have:
            raise OutOfTime
        return min(walkers, have + math.ceil(more))

    def _check_duration(self, ladder: Ladder) -> None:
        if time.monotonic() > self.options.deadline:
            raise OutOfTime
        if self.options.deadline < math.inf or not ladder.rungs:
            return
        finest = ladder.rungs[-1]
        mean, sigma = finest.mean_and_stderr()
        walkers = max(finest.walkers * (Z95 * sigma / (self.rtol * mean)) ** 2, FEWEST_WALKERS)
        steps = finest.steps * COST_RATIO ** max(ladder.depth - len(ladder.rungs), 0)
        if (seconds := walkers * steps * self.seconds_a_step) > DAY:
            raise NoAnswerError(
                f"this would take days (at least {seconds / DAY:.2g}): {walkers:.1g} walkers of "
                f"{steps:.1g} steps each. Raise rtol, or set time_budget{self.or_solve}"
            )
