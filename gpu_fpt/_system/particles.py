"""`Particles`: a potential that is a sum over pairs, bonds, angles and single particles."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import sympy

from gpu_fpt._checks import Array, brief, known_keys, number, whole
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.opaque import Centred, Loop, Shared, SquaredGyration
from gpu_fpt._formulas.symbolic import Expr, Magnitude, symbols
from gpu_fpt._formulas.tracing import Untraceable, arguments_of, text_of, trace

MAX_DIMENSION = 1000
MAX_FORMULAS, MAX_LISTED = 64, 100_000  # in `bonds` or `angles`, and the tuples that they list
_WIDTHS = {"pairs": 2, "bonds": 2, "angles": 3, "external": 1}
_SQUARE = sympy.Symbol("square", positive=True)
Listed = Mapping[str, tuple[tuple[int, ...], ...]]


class Term(NamedTuple):
    argument: str
    text: str
    variables: tuple[str, ...]
    groups: Array  # one row of particles for each time that it is counted


class Particles:
    """The potential energy of several interacting particles, such as a chain or a cluster.

    Pass it to `Problem` as `potential`. The energy is a sum over pairs, bonds, angles and single
    particles. Each term is a formula, in the unit of the problem's `kT`, and may use the
    problem's `parameters`. Prefer this to writing the sum out as one formula: it compiles to
    loops, so more particles take no longer to compile.

    Parameters
    ----------
    count : int
        The number of particles. They are numbered from 0. `count` times `dimension` may be at
        most 1,000.
    dimension : {1, 2, 3}, default 3
        The dimension of the space in which each particle moves.
    pairs : formula, optional
        The energy of two particles at the distance ``r``. It is summed over all pairs, including
        those that are bonded.
    bonds : formula or dict, optional
        The energy of a bond of length ``r``. A single formula bonds the particles into a chain:
        0 to 1, 1 to 2, and so on. For other bonds, give ``{formula: [(i, j), ...]}``.
    angles : formula or dict, optional
        The energy of the angle ``theta`` between three particles, in radians. The angle is π
        where they lie in a straight line. A single formula applies to every three consecutive
        particles. For other angles, give ``{formula: [(i, j, k), ...]}``, with the angle at j.
        Angles need a `dimension` of 2 or 3.
    external : formula, optional
        The energy of each particle at its own position ``x, y, z``, such as a confining trap.

    Raises
    ------
    InputError
        If there are too few particles for a term, an index is out of range, a limit is passed,
        or a Python function cannot be traced. The text of the formulas is checked by `Problem`.

    See Also
    --------
    Problem : Takes the particles as its `potential`.

    Notes
    -----
    One walker is the whole system. Its coordinates are ``x0, y0, z0, x1, ...``, and none of them
    can be periodic. The problem's `start` has the shape (count, dimension), or
    (n, count, dimension) for n different starts. Two particles may start at the same point only
    if the force between them vanishes there.

    Conditions, rates of killing and resetting, and the progress coordinates `along` of `estimate`
    may use two more functions: ``distance(i, j)`` between two particles, and ``gyration()``, the
    radius of gyration.

    A dict may have 64 formulas, each with 100,000 tuples. `solve` takes up to three coordinates
    in all; `Solution.at` then takes each point as one flat vector, such as (x0, x1).

    The object cannot be changed, and each argument can be read back as an attribute.

    Examples
    --------
    A chain of five beads that starts out straight, and ends when its two ends meet:

    >>> import gpu_fpt as fpt
    >>> chain = fpt.Particles(5, bonds="k*(r - 1)**2/2")
    >>> problem = fpt.Problem(
    ...     potential=chain,
    ...     parameters={"k": 100},
    ...     start=[[i, 0, 0] for i in range(5)],
    ...     absorbing="distance(0, 4) <= 1",
    ... )
    >>> problem.dimension
    15
    >>> chain.coordinates[:4]
    ('x0', 'y0', 'z0', 'x1')
    """

    count: int
    dimension: int
    pairs: str | None
    bonds: str | Listed | None
    angles: str | Listed | None
    external: str | None

    def __init__(
        self,
        count: int,
        *,
        dimension: int = 3,
        pairs: Any = None,
        bonds: Any = None,
        angles: Any = None,
        external: Any = None,
        **unknown: Any,
    ) -> None:
        known_keys("Particles", unknown, ARGUMENTS)
        dimension = whole("dimension", dimension, 1, 3)
        count = whole("count", count, 1, MAX_DIMENSION // dimension)
        vars(self).update(count=count, dimension=dimension)
        if angles is not None and dimension == 1:
            raise InputError("angles need a dimension of 2 or 3")
        given = zip(_WIDTHS, (pairs, bonds, angles, external), strict=True)
        vars(self).update({name: self._checked(name, value) for name, value in given})

    def _variables(self, argument: str) -> tuple[str, ...]:
        if argument == "external":
            return tuple("xyz"[: self.dimension])
        return ("theta",) if argument == "angles" else ("r",)

    def _checked(self, argument: str, given: Any) -> str | Listed | None:
        if given is None:
            return None
        if self.count < _WIDTHS[argument]:
            raise InputError(f"{argument} need a count of at least {_WIDTHS[argument]}")
        if not isinstance(given, Mapping) or argument not in ("bonds", "angles"):
            return self._text(argument, given)
        if len(given) > MAX_FORMULAS:
            raise InputError(f"{argument} may have at most {MAX_FORMULAS} different formulas")
        listed: dict[str, tuple[tuple[int, ...], ...]] = {}
        for formula, groups in given.items():
            text = self._text(argument, formula)
            listed[text] = listed.get(text, ()) + self._groups(argument, groups)
        return MappingProxyType(listed)

    def _text(self, argument: str, given: Any) -> str:
        if isinstance(given, sympy.Basic) and not isinstance(given, sympy.Lambda):
            return text_of(argument, given)
        if callable(given):
            given = _traced(argument, given, self._variables(argument))
        if isinstance(given, str):
            return given
        return repr(number(f"{argument}, if it is not a formula,", given))

    def _groups(self, argument: str, given: Any) -> tuple[tuple[int, ...], ...]:
        width = _WIDTHS[argument]
        try:
            groups = [tuple(group) for group in itertools.islice(given, MAX_LISTED + 1)]
        except TypeError:
            groups = [()]
        if len(groups) > MAX_LISTED or any(len(group) != width for group in groups):
            raise InputError(
                f"{argument}: each formula needs a list of up to {MAX_LISTED:,} tuples such as "
                f"{tuple(range(width))}, not {brief(given)}"
            )
        return tuple(self._indices(argument, group) for group in groups)

    def _indices(self, argument: str, group: tuple[Any, ...]) -> tuple[int, ...]:
        indices = tuple(whole(f"{argument}: an index", index, -(2**63)) for index in group)
        for index in indices:
            if not 0 <= index < self.count:
                raise InputError(
                    f"{argument}: the index {index} in {indices} is out of range; the "
                    f"{self.count} particles are numbered from 0 to {self.count - 1}"
                )
        if len(set(indices)) < len(indices):
            raise InputError(f"{argument}: {indices} names one particle twice")
        return indices

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of all the coordinates, particle by particle: ``x0, y0, z0, x1, ...``."""
        return _names(self.count, self.dimension)

    def _terms(self) -> list[Term]:
        terms = []
        for argument, width in _WIDTHS.items():
            if isinstance(given := getattr(self, argument), str):
                in_a_row = np.arange(self.count - width + 1)[:, None] + np.arange(width)
                given = {given: _every_pair(self.count) if argument == "pairs" else in_a_row}
            terms += [
                Term(argument, text, self._variables(argument), np.array(groups))
                for text, groups in (given or {}).items()
                if len(groups)
            ]
        return terms

    def _loop(self, term: Term, read: Callable[[Mapping[str, Expr]], Expr]) -> Loop:
        """Returns a term as a loop. `read` gives its formula, from what its variables stand for."""
        space = self.dimension
        rows = (term.groups[:, :, None] * space + np.arange(space)).reshape(len(term.groups), -1)
        points = np.array(symbols("member", rows.shape[1])).reshape(-1, space)
        if term.argument == "external":
            return Loop.over(read(dict(zip(term.variables, points[0], strict=True))), rows)
        if term.argument == "angles":
            return Loop.over(read({"theta": _angle(*(points[::2] - points[1]))}), rows)
        square = Shared(_squared(points[0] - points[1]), "square", 0)
        return Loop.over(read({"r": sympy.sqrt(_SQUARE)}).xreplace({_SQUARE: square}), rows)

    def _measures(self, argument: str, x: tuple[Expr, ...]) -> dict[str, tuple[int, Any]]:
        """Returns the functions that conditions may use, each with its number of arguments."""
        points = np.array(x).reshape(self.count, -1)

        def distance(*indices: Expr) -> Expr:
            if not all(index.is_Integer for index in indices):
                raise InputError(
                    f"{argument}: distance takes the indices of two particles, which are whole "
                    "numbers, as in distance(0, 1)"
                )
            first, second = self._indices(argument, tuple(map(int, indices)))
            return sympy.sqrt(_squared(points[first] - points[second]))

        def gyration() -> Expr:
            if self.count < 3:
                return distance(sympy.S.Zero, sympy.S.One) / 2 if self.count > 1 else sympy.S.Zero
            return sympy.sqrt(SquaredGyration(Centred(x, self.dimension), "gyration", 0))

        return {"distance": (2, distance), "gyration": (0, gyration)}

    def _arguments(self) -> dict[str, Any]:
        return {k: dict(v) if isinstance(v, Mapping) else v for k, v in vars(self).items()}

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Particles(**state)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Particles cannot be changed; make a new object")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Particles) and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash((self.count, self.dimension, self.pairs, self.external))

    def __repr__(self) -> str:
        count, *given = self._arguments().items()
        return f"Particles({count[1]}, {', '.join(f'{k}={brief(v)}' for k, v in given if v)})"


ARGUMENTS = tuple(inspect.signature(Particles).parameters)[:-1]


@lru_cache(maxsize=16)
def _names(count: int, dimension: int) -> tuple[str, ...]:
    return tuple(f"{axis}{i}" for i in range(count) for axis in "xyz"[:dimension])


def _every_pair(count: int) -> Array:
    return np.array(np.triu_indices(count, 1)).T


def _traced(argument: str, function: Callable[..., Any], variables: tuple[str, ...]) -> Any:
    """Returns a function as text. Its further arguments are parameters, if they have no default."""
    further = arguments_of(function)[len(variables) :]
    parameters = [p.name for p in further if p.default is p.empty]
    try:
        return trace(argument, function, variables, parameters)
    except Untraceable as reason:
        raise reason.refusal(argument) from None


def _squared(vector: Array) -> Expr:
    return sympy.Add(*(part**2 for part in vector))


def _angle(u: Array, v: Array) -> Expr:
    """Returns the angle between two vectors, as an arc tangent.

    Unlike the arc cosine, this keeps its digits and its slope where the two lie in line.
    """
    crosses = [u[a] * v[b] - u[b] * v[a] for a, b in itertools.combinations(range(len(u)), 2)]
    area = Shared(_squared(np.array(crosses)), "area", 0)
    side = sympy.sqrt(area) if len(u) == 3 else Shared(Magnitude(crosses[0]), "area", 0)
    return sympy.atan2(side, Shared(u @ v, "dot", 0))
