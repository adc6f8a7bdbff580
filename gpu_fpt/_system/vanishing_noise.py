"""Points where the noise vanishes, and the drift alone carries walkers on.

Walkers spend no time at such a point, so it does not make its axis one without noise.
"""

from dataclasses import replace

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._error_constants.landscape import DIVERGENCE_MARGIN, SINGULARITY_GAP
from gpu_fpt._system.equations import DiffusionFloor, equations_of
from gpu_fpt._system.singular_walls import are_valid, sizes_at
from gpu_fpt._system.system import System

_DIFFUSION_LENGTH = 1e-10  # D over the drift at a floor, as a fraction of the problem's size
_LEAST_PECLET = 1e4  # across a floor. No walker crosses so many kT against the drift.
_WIDEST = 0.05  # of the problem's size: D is then small over a region, and not at a point
_MOST_FLOORS = 16
_SAMPLES = 4097  # of D, in the search for its minima
_DEEP = 1e-2  # of the largest D: a sampled minimum below this may be a zero
_ZOOMS = 8  # each locates a minimum 16 times more closely, which ends near double precision
_HALVINGS = 40  # of the distance from a place, from `_WIDEST` down to near double precision
_NEGLIGIBLE = 1e-6  # of the time that it takes to get well away from a start


def _is_steady_in_one_dimension(system: System) -> bool:
    """Tells whether it is 1-D with a D that varies, and the same at all times for all walkers."""
    equations = system.equations
    is_steady = not (equations.is_timed or system.varied)
    return system.dimension == 1 and equations.varying_diffusion and is_steady


def _least_diffusion(system: System, low: float, high: float) -> Array:
    """Returns the places between two others where D has a deep minimum."""
    x = np.linspace(low, high, _SAMPLES)
    d = system.diffusivity(x[None])[0]
    is_dip = (d[1:-1] < d[:-2]) & (d[1:-1] <= d[2:]) & (d[1:-1] < _DEEP * np.fmax.reduce(d))
    places, spacing = x[1:-1][is_dip], x[1] - x[0]
    for zoom in range(_ZOOMS if places.size else 0):
        x = places[:, None] + spacing / 16**zoom * np.linspace(-1, 1, 33)
        d = system.diffusivity(x.reshape(1, -1)).reshape(x.shape)
        places = x[np.arange(len(x)), d.argmin(axis=1)]
    return np.asarray(places)


def _floor_at(system: System, place: float, size: float) -> DiffusionFloor | None:
    """Returns the floor for a place, if D falls so fast toward it that only the drift counts."""
    speed = abs(float(system.drift(np.array([[place]]))[0, 0]))
    if not 0 < speed < np.inf:
        return None
    # Powers of two, so that problems with similar numbers share their kernel.
    height = 2.0 ** np.round(np.log2(_DIFFUSION_LENGTH * size * speed))
    gaps = 2.0 ** (np.floor(np.log2(_WIDEST * size)) - np.arange(_HALVINGS))
    x = place + np.array([[-1], [1]]) * gaps
    diffusion = system.diffusivity(x.reshape(1, -1)).reshape(x.shape)
    is_below = np.logical_and.accumulate((diffusion.max(axis=0) < height)[::-1])[::-1]
    if not is_below.any() or not (first := int(is_below.argmax())):
        return None
    width, near = gaps[first], slice(first - 1, None)
    drift = system.drift(x[:, near].reshape(1, -1))
    # D must vanish at this point alone, and the drift must be about even across the floor.
    is_point = (diffusion[:, first - 1] > 0).all() and np.ptp(drift) < speed / 2
    if not is_point or speed * width < _LEAST_PECLET * height:
        return None
    grain = width / 16  # its place is rounded too, and it is wide enough to cover that
    return DiffusionFloor(float(np.round(place / grain) * grain), float(4 * width), float(height))


def _is_needed(system: System, place: float, size: float) -> bool:
    """Tells whether a place where D vanishes needs a floor.

    It does if a start lies on it, if walkers cross it, or if they come to it and D underflows to
    zero on the way. A quadrature can end at any other such place without one.
    """
    x, gap = np.array([[place]]), SINGULARITY_GAP * size
    sense = np.sign(system.drift(x)[0, 0])
    if (system.diffusivity(system.starts.T)[np.abs(system.starts.T - place) < gap] == 0).any():
        return True
    if not (system.periods[0] or ((place - system.starts) * sense > 0).any()):
        return False
    before, beyond = x - sense * gap, x + sense * gap
    is_open = system.region_levels(np.hstack([before, beyond])).min(axis=0) > 0
    return bool(is_open[0] and (is_open[1] or system.diffusivity(before)[0, 0] == 0))


@np.errstate(all="ignore")
def add_floors(system: System) -> None:
    """Keeps the D of a new 1-D system above zero at the points that the drift carries walkers past.

    The force is the drift over D, so no quadrature or grid could pass such a point. The floor lets
    walkers diffuse `_DIFFUSION_LENGTH` against the drift, which changes the mean by about that
    fraction. The noise that a time step takes stays as it is.
    """
    equations, period = system.equations, system.periods[0]
    if not (equations.is_ito and _is_steady_in_one_dimension(system)) or system.functions:
        return
    planes, spheres = system.landmarks
    marks = [system.starts.min(), system.starts.max(), *(place for _, place in planes)]
    marks += [centre[0] + sense * radius for centre, radius in spheres for sense in (-1, 1)]
    marks = [mark for mark in (*marks, *(period or ())) if np.isfinite(mark)]
    size = float(np.ptp(marks)) or float(sizes_at(system, system.starts[:1].T)[0])
    floors: dict[float, DiffusionFloor] = {}
    for place in [*marks, *_least_diffusion(system, min(marks), max(marks))[:_MOST_FLOORS]]:
        is_new = not any(abs(place - floor.place) < floor.width for floor in floors.values())
        if is_new and (floor := _floor_at(system, float(place), size)):
            floors[float(place)] = floor
    if any(_is_needed(system, place, size) for place in floors):
        system.equations = equations_of(replace(equations.blueprint, floors=tuple(floors.values())))
        system._evaluators.clear()
        system._derived.clear()


def _is_entrance(system: System, x: Array, size: Array) -> Array:
    """Applies Feller's test on the side that `size` points to: walkers leave at once, for good."""
    gaps = size * np.array([[SINGULARITY_GAP], [0.1]])
    near, far = (system.drift(x + gap)[0] / gap for gap in gaps)  # the inverse times of the drift
    spreading, far_spreading = (system.diffusivity(x + gap)[0] / gap**2 for gap in gaps)
    is_quick = _NEGLIGIBLE * near > np.fmax(far, far_spreading)
    never_returns = near > (1 - DIVERGENCE_MARGIN) * spreading
    return np.asarray(is_quick & never_returns & are_valid(system, x + gaps[0]))


@np.errstate(all="ignore")
def move_starts_off_entrances(system: System) -> None:
    """Moves the starts of a new 1-D system a negligible way off entrance boundaries."""
    if not _is_steady_in_one_dimension(system):
        return
    if not (own := np.flatnonzero(system.diffusivity(system.starts.T)[0] == 0)).size:
        return
    x = system.starts[own].T
    size = sizes_at(system, x)
    up, down = (_is_entrance(system, x, sense * size) for sense in (1, -1))
    moved = x + np.where(up, 1, -1) * SINGULARITY_GAP * size
    moves = (up != down) & (system.region_levels(moved) > 0).all(axis=0)
    moves &= (system.region_levels(x)[:-1] > 0).all(axis=0)
    system.starts[own[moves]] = moved.T[moves]
