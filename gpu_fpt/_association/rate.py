"""`association_rate`: how often walkers from afar react with a site.

After Northrup, Allison and McCammon (1984). Walkers start on an inner sphere, and end at the site
or on an outer one. From there they would return with a known chance, and try again.
"""

import dataclasses
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpu_fpt._association.outer_region import OuterSpace, outer_space
from gpu_fpt._backends.summary import Summary
from gpu_fpt._checks import PathLike, known_keys
from gpu_fpt._display import Shown, with_error
from gpu_fpt._ensemble.options import OutOfTime
from gpu_fpt._errors import AccuracyWarning, InputError, NoAnswerError, warn
from gpu_fpt._estimate.estimate import checked_rtol, climbing
from gpu_fpt._estimate.initial_step import graded_ladder
from gpu_fpt._estimate.refinement.bias import Measured
from gpu_fpt._estimate.refinement.direct import Climber
from gpu_fpt._estimate.refinement.sequence import Ladder, share_of
from gpu_fpt._estimate.requirements.from_landscape import SLACK, steps_for
from gpu_fpt._landscape.escape import directions
from gpu_fpt._landscape.search.narrow_features import narrow_features
from gpu_fpt._landscape.search.subdivision import Kind
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import describe_method
from gpu_fpt._methods.spheres import RELATIVE_SHELL, SPHERES, Spheres
from gpu_fpt._methods.time_stepping.adaptive_steps import why_not_adaptive
from gpu_fpt._model.problem import Problem, checked_problem

_STARTS = 1597  # Fibonacci's; they lie so evenly that a site cannot tell
_UNEVEN = 1 / 20  # of rtol
_STRIDE = 0.35  # of the first rung's steps, over the size of what is nearest
_SHORTEST = 1e-3  # their least length, over the size of the site
_SHARED = "error noise bias converged method walkers seed backend precision"  # with an `Estimate`
_FINEST = 1e-3  # of the first dt: what would need a shorter one is out of reach


@dataclass(frozen=True, repr=False)
class Association(Shown):
    """`rate ± error` holds the true rate constant with 95% confidence. It is a volume over a time.

    Attributes:
        noise: The 95% half-width from the finite ensemble.
        bias: A bound on what the finite step and the two spheres add.
        converged: Whether `error` is within the `rtol` asked for. If not, there was a warning.
        splitting: The share of the rate that each target takes.
        radii: Those of the sphere on which walkers start, and of the one from which they return.
    """

    rate: float
    error: float
    noise: float
    bias: float
    converged: bool
    splitting: dict[str, float]
    radii: tuple[float, float]
    method: Method
    walkers: int
    seed: int
    backend: str
    precision: str
    seconds: float

    def to_dict(self) -> dict[str, Any]:
        fields = {k: None if v == math.inf else v for k, v in vars(self).items()}
        return fields | {"method": describe_method(self.method)}

    def _table(self) -> tuple[str, list[tuple[str, str]]]:
        shares = [(f"P({name})", f"{share:.3g}") for name, share in self.splitting.items()]
        return "Association", [
            ("rate", f"{with_error(self.rate, self.error)} (95%; {self.error / self.rate:.2%})"),
            ("of which", f"noise {self.noise:.2g}, bias {self.bias:.2g}"),
            *(shares if len(shares) > 1 else []),
            ("method", str(self.method)),
            ("walkers", f"{self.walkers:,}, seed {self.seed}"),
            ("ran on", f"{self.backend}, {self.precision} precision, {self.seconds:.3g} s"),
        ]


def association_rate(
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
    checkpoint: PathLike | None = None,
    **unknown: Any,
) -> Association:
    """Finds the steady rate at which the targets take walkers, over their concentration far away.

    The problem must be in open space of three dimensions, with a force that fades. Its `start`
    plays no part. The arguments are those of `estimate`.
    """
    began = time.monotonic()
    known_keys("association_rate", unknown, [*(association_rate.__kwdefaults__ or ()), "rtol"])
    rtol = checked_rtol(rtol)
    space = outer_space(checked_problem(problem)._system, _UNEVEN * rtol)
    between = _between_spheres(problem, space)
    ladder, doubt = _ladder(between, space, rtol)
    ladder.measure, ladder.light_tail = partial(_rate, space), True
    ladder.floor += space.unevenness
    limits, where = (time_budget, max_steps), (backend, precision, threads, executor, devices)
    with climbing(between, rtol, began, seed, limits, progress, where, checkpoint) as climber:
        climber.or_solve = ""
        try:
            climber.run(ladder)
        except OutOfTime:
            if climber.best is None:
                raise NoAnswerError(
                    "not even the pilot runs have finished; give a larger time_budget"
                ) from None
    return _concluded(problem, space, climber, doubt)


def _between_spheres(problem: Problem, space: OuterSpace) -> Problem:
    """Its last target is the outer sphere."""
    terms = zip(problem.coordinates, space.centre.tolist(), strict=True)
    square = " + ".join(f"({name} - ({centre!r}))**2" for name, centre in terms)
    name = "outside" + "'" * max(map(len, problem.targets))
    size = "_".join(["outer", *problem.parameters, *problem.coordinates])  # none of the user's
    return problem.replace(
        start=space.centre + space.inner * directions(3, _STARTS).T,
        absorbing={**problem._conditions, name: f"{square} >= {size}**2"},
        parameters={size: space.outer},
    )


def _ladder(between: Problem, space: OuterSpace, rtol: float) -> tuple[Ladder, str | None]:
    """And a feature that its steps cannot resolve, if there is one."""
    system = between._system
    if SPHERES.takes(system):
        share = min(RELATIVE_SHELL, rtol / 300)
        method = Spheres(shell=share * (space.inner - space.site))
        return Ladder(lambda _: method, math.inf, floor=30 * share), None
    if reason := why_not_adaptive(system):
        raise InputError(f"association_rate cannot take {reason}; simplify the site")
    diffusion = float(system.diffusivity(system.starts.T).max())
    dt, shortest = (
        float(f"{length**2 / (2 * diffusion):.2g}")
        for length in (_STRIDE * space.outer, _SHORTEST * space.site)
    )
    first, doubt = dt, None
    if (partition := narrow_features(system)) is not None:
        partition = partition[partition.kind < Kind.SHAPE]
        needed = float(steps_for(system, partition, is_adaptive=True).min(initial=np.inf)) * SLACK
        if needed < _FINEST * dt:
            doubt = partition.describe(system)
        else:
            first = min(dt, needed)
            shortest = min(shortest, first, float(steps_for(system, partition).min(initial=np.inf)))
    return graded_ladder(first, shortest, rtol), doubt


def _rate(space: OuterSpace, summary: Summary) -> Measured:
    walkers, taken = summary.walkers, int(summary.counts[:-1].sum())
    chance = max(taken, 0.5) / walkers
    tries = 1 / (1 - (1 - chance) * space.returns)
    spread = share_of(taken, walkers).sigma * (1 - space.returns) * tries**2
    return Measured(space.arrivals * chance * tries, space.arrivals * spread)


def _concluded(
    problem: Problem, space: OuterSpace, climber: Climber, doubt: str | None
) -> Association:
    found = climber.best
    assert found
    if not (taken := sum(found.splitting[name] for name in problem.targets)):
        raise NoAnswerError(
            f"none of {found.walkers:,} walkers reacted, so the rate is below about "
            f"{6 * found.mfpt:.1g}; give a larger time_budget, and check that a target is exposed"
        )
    answer = Association(
        rate=found.mfpt,
        splitting={name: found.splitting[name] / taken for name in problem.targets},
        radii=(space.inner, space.outer),
        seconds=time.monotonic() - climber.began,
        **{name: getattr(found, name) for name in _SHARED.split()},
    )
    if doubt:
        warn(f"association_rate cannot resolve {doubt}, so its error has no bound", AccuracyWarning)
        return dataclasses.replace(answer, error=math.inf, bias=math.inf, converged=False)
    if not answer.converged:
        warn(
            f"association_rate reached {with_error(answer.rate, answer.error)}, short of rtol = "
            f"{climber.rtol:g}; give a larger time_budget",
            AccuracyWarning,
        )
    return answer
