"""Restates `Particles` with up to three coordinates as an ordinary formula, for `solve`.

`Particles` compile to loops, which suit walkers. A grid needs bounds on the energy over boxes, and
those come only from a formula.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from gpu_fpt._formulas.parsing import with_names_replaced
from gpu_fpt._model.problem import Problem
from gpu_fpt._system.particles import Particles

_MOST_COORDINATES = 3
_DISTANCE = re.compile(r"(?<![\w.])distance\s*\(([^(),]*),([^(),]*),?\s*\)")
_GYRATION = re.compile(r"(?<![\w.])gyration\s*\(\s*\)")


def _distance(first: int, second: int) -> str:
    """Two particles have so few coordinates only on a line."""
    return f"abs(x{first} - x{second})"


def _gyration(count: int) -> str:
    """The squared radius of gyration is the sum of all squared distances, over the count²."""
    squares = (f"(x{i} - x{j})**2" for i, j in itertools.combinations(range(count), 2))
    return f"(sqrt({' + '.join(squares) or 0})/{count})"


def _potential(particles: Particles) -> str:
    """Writes out the sum. It has no angles, as those need six coordinates."""
    parts = []
    for term in particles._terms():
        for group in term.groups.tolist():
            if term.argument == "external":
                names = {axis: f"{axis}{group[0]}" for axis in term.variables}
            else:
                names = {"r": _distance(*group)}
            parts.append(f"({with_names_replaced(term.text, names)})")
    return " + ".join(parts) or "0"


def _without_measures(problem: Problem, count: int, given: Any) -> Any:
    """Writes out `distance` and `gyration` in a formula or a condition, or in a dict of them."""
    if isinstance(given, Mapping):
        return {name: _without_measures(problem, count, part) for name, part in given.items()}
    if not isinstance(given, str):
        return given

    def distance(call: re.Match[str]) -> str:
        indices = (problem._system.equations.formula("distance", text) for text in call.groups())
        return _distance(*map(int, indices))

    return _GYRATION.sub(_gyration(count), _DISTANCE.sub(distance, given))


def with_plain_potential(problem: Problem) -> Problem:
    """Returns the same problem with no `Particles`, if they are few. Otherwise returns it as is."""
    particles = problem.potential
    if not isinstance(particles, Particles) or problem.dimension > _MOST_COORDINATES:
        return problem
    arguments = problem._arguments()
    for name in ("absorbing", "reflecting", "killing", "resetting"):
        arguments[name] = _without_measures(problem, particles.count, arguments[name])
    starts = problem.start.reshape(-1, problem.dimension)
    restated = Problem.__new__(Problem)  # which does not repeat the warnings of its tables
    restated.__setstate__(arguments | {"potential": _potential(particles), "start": starts})
    return restated
