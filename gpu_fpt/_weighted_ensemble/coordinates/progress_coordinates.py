"""Chooses the axes of the bins, so that no way that matters is hidden inside them.

Walkers in a bin gather at its lowest ground. A route that runs far above that is not sampled, and
every replica then misses it alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import InputError
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._landscape.scales import heights, survey
from gpu_fpt._landscape.symmetry import are_alike, is_rigid
from gpu_fpt._methods.in_bins import Form, ProgressCoordinates
from gpu_fpt._numerics.descent import onto, projected_descent
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.coordinates.string_method import MinimumEnergyPath

MOST_FORMULAS = 3
_MOST_COORDINATES = 4
# In kT. A route that is hidden by more gets an axis; without one, it is missed beyond the second.
_HIDDEN, _LOST = 3.0, 7.0
_MOST_PATHS = 12


class Hiding(NamedTuple):
    depth: float  # in kT
    point: Array  # on a route
    lower: Array  # in the same bin


def _scattered(system: System) -> Array:
    """The starts, and points close to them."""
    starts = system.starts[:: len(system.starts) // 64 + 1].T
    nearby = np.random.default_rng(4).normal(size=(system.dimension, 64)) * survey(system).length
    return np.hstack([starts, starts[:, :1] + nearby * np.geomspace(1e-3, 1, 64)])


def check_along(system: System, along: Sequence[str]) -> None:
    if not 1 <= len(along) <= MOST_FORMULAS:
        raise InputError(f"along must be from 1 to {MOST_FORMULAS} formulas, not {len(along)}")
    if any(is_timed(system.equations.formula("along", text)) for text in along):
        raise InputError("along cannot depend on t; give formulas of the coordinates")
    points = _scattered(system)
    for text, values in zip(
        along, ProgressCoordinates.of(system, tuple(along)).places(system, points), strict=True
    ):
        if not np.isfinite(values[:-64]).all():
            raise not_finite(system, points[:, np.isfinite(values).argmin()])
        finite = values[np.isfinite(values)]
        if np.ptp(finite) <= 1e-12 * np.abs(finite).max():
            raise InputError(
                f"along: {text!r} is constant around the start; give a formula of the coordinates "
                "that changes steadily on the way to a target"
            )


def not_finite(system: System, point: Array | None) -> InputError:
    place = "somewhere" if point is None else f"at {system.describe(point)},"
    return InputError(
        f"along is not finite {place} where walkers go; give formulas that are finite everywhere"
    )


def _distance_forms(system: System) -> tuple[Form, ...]:
    count = len(system.target_names)
    return tuple(
        tuple(range(first, count, MOST_FORMULAS)) for first in range(min(count, MOST_FORMULAS))
    )


def _independent(system: System, forms: tuple[Form, ...]) -> tuple[Form, ...]:
    """Without those that only repeat others, as the distances to two parallel planes do."""
    places = ProgressCoordinates.of(system, forms).places(system, _scattered(system))
    places = places[:, np.isfinite(places).all(axis=0)]
    places = places - places.mean(axis=1, keepdims=True)
    places /= np.linalg.norm(places, axis=1, keepdims=True) + 1e-300
    kept = [0]
    for axis in range(1, len(forms)):
        kept += [axis] * bool(np.linalg.matrix_rank(places[[*kept, axis]], 1e-9) > len(kept))
    return tuple(forms[axis] for axis in kept)


def _folded(system: System, coordinates: ProgressCoordinates, path: MinimumEnergyPath) -> Hiding:
    """Past a barrier walkers stay as rare as on its top, so the axes must not lead back."""
    from scipy.spatial.distance import cdist

    x, tops = path.points, np.maximum.accumulate(path.heights)
    places = coordinates.places(system, x)
    moves = np.abs(coordinates.difference(places[:, 1:], places[:, :-1]))
    near = np.pad(moves, ((0, 0), (0, 1)), "edge") * 2 + np.ptp(places, axis=1, keepdims=True) / 100
    apart = coordinates.difference(np.repeat(places, len(tops), axis=1), np.tile(places, len(tops)))
    same = (np.abs(apart).reshape(-1, len(tops), len(tops)) <= near[:, :, None]).all(axis=0)
    # A route that turns back on itself comes to the same ground again, which hides nothing.
    distances = cdist(x.T, x.T)
    depths = np.where(same & (distances > distances.max() / 8), tops[:, None] - tops, 0)
    later, earlier = np.unravel_index(depths.argmax(), depths.shape)
    return Hiding(float(depths.max()), x[:, later], x[:, earlier])


def _hiding(
    system: System, coordinates: ProgressCoordinates, paths: Sequence[MinimumEnergyPath]
) -> Hiding:
    found = [
        _above(system, coordinates, paths),
        *(_folded(system, coordinates, path) for path in paths),
    ]
    return max(found, key=lambda hiding: hiding.depth)


def _above(
    system: System, coordinates: ProgressCoordinates, paths: Sequence[MinimumEnergyPath]
) -> Hiding:
    """The point of a route that is highest above other ground with the same place on the axes."""
    initial_minimum, length = paths[0].images[:, 0], survey(system).length
    images = np.hstack([path.images[:, 1:] for path in paths] + [initial_minimum[:, None]])
    places = coordinates.places(system, images)
    scales = np.nanmax(places, axis=1) - np.nanmin(places, axis=1) + 1e-300
    guesses = [images, np.broadcast_to(initial_minimum[:, None], images.shape)]
    for path in paths[:4] if len(paths) > 1 else ():
        apart = places[:, :, None] - coordinates.places(system, path.images)[:, None]
        guesses.append(
            path.images[:, np.abs(apart / scales[:, None, None]).sum(axis=0).argmin(axis=1)]
        )
    x, wanted = np.hstack(guesses), np.tile(places, len(guesses))
    x = x + 1e-3 * length * np.random.default_rng(5).normal(size=x.shape)

    def surfaces(y: Array) -> tuple[Array, Array]:
        return coordinates.difference(coordinates.places(system, y), wanted), coordinates.slopes(
            system, y
        )

    x = projected_descent(system, onto(surfaces, x, length, 8), surfaces, length / 8, 80)
    usable = (np.abs(surfaces(x)[0]) < 1e-3 * scales[:, None]).all(axis=0)
    usable &= (system.region_levels(x) >= 0).all(axis=0)
    depths = np.tile(heights(system, initial_minimum, images), len(guesses)) - heights(
        system, initial_minimum, x
    )
    worst = int(np.where(usable & np.isfinite(depths), depths, -np.inf).argmax())
    return Hiding(
        float(depths[worst]) if usable[worst] else 0.0,
        images[:, worst % images.shape[1]],
        x[:, worst],
    )


def _direction(system: System, hiding: Hiding) -> tuple[Array, Array]:
    toward = hiding.point - hiding.lower
    for axis, period in enumerate(system.periods):
        if period:
            toward[axis] = math.remainder(toward[axis], period[1] - period[0])
    return toward, hiding.point - toward / 2


def _has_copies(system: System) -> bool:
    """A direction would then show one copy of a route, and leave the others unsampled."""
    return is_rigid(system) or are_alike(system)


def widened(
    system: System, coordinates: ProgressCoordinates, toward: Array | None, about: Array
) -> ProgressCoordinates | None:
    """With one more axis, if there is one that may show this direction."""
    if toward is not None and not _has_copies(system):
        return coordinates.with_direction(toward / np.linalg.norm(toward), about)
    forms = (*coordinates.forms, "gyration()")
    return ProgressCoordinates.of(system, forms) if _independent(system, forms) == forms else None


def choose_coordinates(
    system: System, along: Sequence[str], paths: Sequence[MinimumEnergyPath]
) -> tuple[ProgressCoordinates, Hiding | None]:
    """The axes, and a route that they still hide too well. By default, the targets' distances."""
    coordinates = best = ProgressCoordinates.of(
        system, _independent(system, tuple(along) or _distance_forms(system))
    )
    if not paths or not system.has_landscape:
        return coordinates, None
    with np.errstate(all="ignore"):
        hiding = least = _hiding(system, coordinates, paths[:_MOST_PATHS])
        # A fourth axis costs so much that only a route that would be lost is worth it.
        while (
            hiding.depth > (_HIDDEN if len(coordinates) < _MOST_COORDINATES - 1 else _LOST)
            and len(coordinates) < _MOST_COORDINATES
        ):
            if not (wider := widened(system, coordinates, *_direction(system, hiding))):
                break
            coordinates = wider
            hiding = _hiding(system, coordinates, paths[:_MOST_PATHS])
            if hiding.depth < least.depth - 1:
                best, least = coordinates, hiding
    return best, least if least.depth > _LOST else None


def telling_apart(system: System, hiding: Hiding) -> str:
    """A formula for `along`."""
    if not (particles := system.equations.particles) or not is_rigid(system):
        return as_formula(system, hiding.point - hiding.lower)
    points = np.array([hiding.point, hiding.lower]).reshape(2, particles.count, -1)
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    pair = np.unravel_index(np.ptp(distances, axis=0).argmax(), distances.shape[1:])
    return "distance({}, {})".format(*pair)


def as_formula(system: System, direction: Array) -> str:
    """The main terms of a direction, as `along` would take them."""
    names, order = system.names, np.argsort(-np.abs(direction))[:24]
    weights = direction / direction[order[0]]
    terms = [f"{weights[i]:.2g}*{names[i]}" for i in sorted(order) if abs(weights[i]) > 0.05]
    return " + ".join(term.removeprefix("1*") for term in terms).replace("+ -", "- ")
