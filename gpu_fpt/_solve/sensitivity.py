"""Propagates the errors of a problem's tables to the mean, to first order.

Raising U at a place reduces the time spent there, and adds to the resistance there. Raising ln D
only reduces the resistance.
"""

import itertools
from functools import partial

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._profiles.interpolation import TableLayout, filled, knots_of
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._solve.discretisation.assembly import finite_volumes
from gpu_fpt._solve.discretisation.generator import Chain
from gpu_fpt._solve.discretisation.grid import Grid
from gpu_fpt._system.equations import KT
from gpu_fpt._system.system import System

_NODES_1D = 4000


def has_errors(system: System) -> bool:
    """Returns whether any of the problem's tables has error bars."""
    return any(profile.errors is not None for profile in system.profiles)


def chain_1d(system: System) -> Chain:
    """Builds a chain over the tables of a 1-D problem, since the quadrature has none."""
    knots = np.unique(np.concatenate([knots_of(profile)[0] for profile in system.profiles]))
    if period := system.periods[0]:
        knots = np.union1d(system.wrap(knots[None])[0], period)
    else:
        knots = np.r_[2 * knots[0] - knots[1], knots, 2 * knots[-1] - knots[-2]]
    knots = knots[np.r_[True, np.diff(knots) > 1e-6 * system.bin_width]]
    parts = max(_NODES_1D // len(knots), 2)
    places = np.arange((len(knots) - 1) * parts + (not period)) / parts
    nodes = np.interp(places, np.arange(len(knots)), knots)
    return Chain(Grid(system, [nodes]), partial(finite_volumes, whole=system), system.starts.T)


def _onto_table(profile: Profile, points: Array, amounts: Array) -> Array:
    """Sums `amounts` onto the table's bins, sharing each linearly among the nearest ones."""
    sides = []
    for axis, (knots, x) in enumerate(zip(knots_of(profile), points, strict=True)):
        count, period = profile.values.shape[axis], profile.periodic[axis]
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0]) if period else x
        place = np.interp(x, knots, np.arange(len(knots)))
        cell = np.minimum(place.astype(int), len(knots) - 2)
        sides.append([(cell, cell + 1 - place), ((cell + 1) % count, place - cell)])
    total = np.zeros(profile.values.shape)
    for corner in itertools.product(*sides):
        indices, weights = zip(*corner, strict=True)
        np.add.at(total, indices, amounts * np.prod(weights, axis=0))
    return total


def table_spread(chain: Chain) -> tuple[float, float]:
    """Returns two standard errors of the mean that the tables' errors imply, relative to the mean.

    The first holds if the bins err independently. The second is the largest for any correlation.
    """
    system, points = chain.grid.system, chain.grid.points(chain.sites)
    resistance, fields = chain.resistance_sensitivity(), system.equations.blueprint.diffusion
    layouts = list(dict.fromkeys(field for field in fields if isinstance(field, TableLayout)))
    effects: dict[Profile, Array] = {}  # a table that serves several axes errs alike on all
    for profile, is_energy in zip(system.profiles, system.energy_tables, strict=True):
        if is_energy:
            amounts = (resistance.sum(axis=0) - chain.occupation / chain.mfpt) / system.values[KT]
        else:
            layout = layouts.pop(0)
            amounts = -resistance[[field is layout for field in fields]].sum(axis=0)
        if profile.errors is not None:
            errors = filled(profile.errors) / (1 if is_energy else filled(profile.values))
            effect = (_onto_table(profile, points, amounts) * errors).ravel()
            by_measurement = np.bincount(profile._measurements().ravel(), effect)
            effects[profile] = effects.get(profile, 0) + by_measurement
    each = np.concatenate(list(effects.values()))
    return float(np.linalg.norm(each)), float(np.abs(each).sum())
