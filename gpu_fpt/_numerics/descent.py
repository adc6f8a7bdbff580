"""Takes many points downhill at once, each on a surface of its own."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._system.system import System

# How far points are off their surfaces (condition, point), and the slopes (condition, axis, point).
Surfaces: TypeAlias = Callable[[Array], tuple[Array, Array]]
_LEEWAY = 0.5  # in kT: a step may climb this much, since strict descent zigzags


def _anywhere(x: Array) -> tuple[Array, Array]:
    return np.zeros((0, x.shape[1])), np.zeros((0, *x.shape))


def _across(slopes: Array, amounts: Array) -> Array:
    """The shortest moves that change the conditions by `amounts`."""
    if len(slopes) < 2:
        return np.asarray(
            (slopes * (amounts / ((slopes**2).sum(axis=1) + 1e-300))[:, None]).sum(axis=0)
        )
    gram = np.nan_to_num(np.einsum("adn,bdn->nab", slopes, slopes), posinf=0, neginf=0)
    gram += (1e-9 * gram.diagonal(axis1=1, axis2=2)[:, None] + 1e-300) * np.eye(len(slopes))
    factors = np.linalg.solve(gram, np.nan_to_num(amounts).T[:, :, None])[:, :, 0]
    return np.asarray(np.einsum("adn,na->dn", slopes, factors))


def _shortened(moves: Array, longest: Array | float) -> Array:
    return np.asarray(moves * np.fmin(longest / np.linalg.norm(moves, axis=0), 1))


def onto(surfaces: Surfaces, x: Array, longest: Array | float, rounds: int) -> Array:
    """By Newton's method."""
    for _ in range(rounds):
        off, slopes = surfaces(x)
        x = x - _shortened(_across(slopes, off), longest)
    return x


def projected_descent(
    system: System, x: Array, surfaces: Surfaces | None, longest: Array | float, rounds: int
) -> Array:
    """The lowest points met, by Barzilai and Borwein's steps, none longer than `longest`."""

    def along(force_over_kT: Array, slopes: Array) -> Array:
        return np.asarray(
            force_over_kT - _across(slopes, np.einsum("adn,dn->an", slopes, force_over_kT))
        )

    surfaces = surfaces or _anywhere
    has_potential = system.equations.potential is not None
    force_over_kT, level = (
        system.force_over_kT(x),
        system.energy(x) if has_potential else np.zeros(x.shape[1]),
    )
    push, best, lowest = along(force_over_kT, surfaces(x)[1]), x, level
    step = 0.3 * longest / (np.linalg.norm(push, axis=0) + 1e-300)
    for _ in range(rounds):
        moves = _shortened(step * push, longest)
        off, slopes = surfaces(x + moves)
        there = x + moves - _shortened(_across(slopes, off), longest)
        later, moved = system.force_over_kT(there), there - x
        reached = (
            system.energy(there)
            if has_potential
            else level - ((force_over_kT + later) * moved).sum(0) / 2
        )
        onward = along(later, slopes)
        taken = (reached < lowest + _LEEWAY) & np.isfinite(onward).all(axis=0)
        bend = (moved * (push - onward)).sum(axis=0)
        used = np.fmin(step, longest / (np.linalg.norm(push, axis=0) + 1e-300))
        step = np.where(
            taken, np.where(bend > 0, (moved**2).sum(axis=0) / bend, 4 * used), used / 4
        )
        x, force_over_kT, push, level = (
            np.where(taken, new, old)
            for new, old in ((there, x), (later, force_over_kT), (onward, push), (reached, level))
        )
        best, lowest = np.where(level < lowest, x, best), np.fmin(level, lowest)
        if not (np.abs(push * step * push).sum(axis=0) > 1e-7).any():
            break
    return best
