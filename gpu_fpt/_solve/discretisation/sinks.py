"""The rates at which sites lose walkers to reactive targets, to killing and to resetting."""

import itertools

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._solve.discretisation.cut_cells import CutCells
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.system import System, first_target

SAMPLES = 128  # in a cell that a rate jumps in
_STEEPEST = 0.8  # how far the density may be taken to rise from a node in a wall to its surface
_SPREAD = {1: [0.618034], 2: [0.754878, 0.569840], 3: [0.819173, 0.671044, 0.549700]}  # Roberts's


def mean_rates(system: System, x: Array, cells: CutCells, rough: Array) -> Array:
    """Those of events, by kind and site."""
    rates, own = np.array(system.rates(x)), np.flatnonzero(rough)
    shifts, total = np.random.default_rng(0).random((len(x), len(own))), np.zeros(1)
    low, widths = x[:, own] - cells.arms[0::2, own], (cells.arms[0::2] + cells.arms[1::2])[:, own]
    for number in range(SAMPLES if own.size else 0):
        shares = (shifts + number * np.array(_SPREAD[len(x)])[:, None]) % 1
        total = total + system.rates(low + shares * widths) / SAMPLES
    rates[:, own] = np.where(np.isfinite(total), total, rates[:, own])
    return rates


def _surface(system: System, points: Array, link: int) -> tuple[Array, Array, Array]:
    """The nearest wall that faces a link: the feet on it, its normals, and the targets there."""
    columns, walls = np.arange(points.shape[1]), np.array(sorted(system.geometry.wall_surfaces))
    distances = system.evaluate("distances", points, points)[walls]
    slopes = system.evaluate("slopes", points, points).reshape(-1, *points.shape)[walls]
    normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    facing = normals[:, link // 2] * (1 - 2 * (link % 2))
    gaps = np.where(facing > 1e-6, np.abs(distances), np.inf)
    found = np.full((len(walls), len(columns)), -1)
    for row, face in enumerate(walls):
        feet = points - distances[row] * normals[row]
        levels = system.evaluate("levels", feet, points).copy()
        steepness = system.evaluate("steepness", feet, points)
        tolerance = 1e-9 * np.abs(points).max() * steepness
        outside = levels + tolerance
        levels -= tolerance
        levels[face], outside[face] = -1, 1
        regions = system.evaluate("regions", levels)
        # A face counts only where it bounds a wall, and lies within no other.
        is_exposed = (regions[-1] <= 0) & (system.evaluate("regions", outside)[-1] > 0)
        gaps[row, ~is_exposed], found[row] = np.inf, first_target(regions)
    row = np.nan_to_num(gaps, nan=np.inf).argmin(axis=0)
    normal = normals[row, :, columns].T
    targets = np.where(np.isfinite(gaps[row, columns]), found[row, columns], -1)
    return points - distances[row, columns] * normal, normal, targets


def _rise(system: System, x: Array, ends: Array) -> Array:
    """Of the energy in kT, over a short way."""
    if system.equations.potential is not None:
        return np.asarray(system.energy(ends) - system.energy(x))
    return np.asarray(-(system.force_over_kT((x + ends) / 2) * (ends - x)).sum(axis=0))


def reaction_rates(system: System, x: Array, cells: CutCells, density: Array) -> Array:
    """By target and site. `cells` take the reactive targets for walls, and `density` is the log of
    a cell's mean Boltzmann weight over its node's.

    Each side of a cell that a wall shuts more than the side opposite stands for that much surface.
    """
    rates, dimension = np.zeros((len(system.target_names), x.shape[1])), len(x)
    shut, widths = (cells.ends == WALL) & cells.is_flush, cells.arms[0::2] + cells.arms[1::2]
    volumes = np.broadcast_to(cells.volumes, x.shape[1])
    open_ = np.broadcast_to(cells.measured, shut.shape)
    for link in range(2 * dimension):
        axis, sense = link // 2, 2 * (link % 2) - 1
        # Along the axes a wall is exactly where the cell ends. Otherwise it is in its apertures.
        whole = shut[link] * open_[link]
        for areas, reach in (
            (whole, cells.reach[link]),
            ((open_[link ^ 1] - open_[link]).clip(0), 0),
        ):
            own = np.flatnonzero(areas > 1e-12)
            others = [other for other in range(dimension) if other != axis]
            for sides in itertools.product((0, 1), repeat=len(others)) if own.size else ():
                # In parts, since the edge of a patch may run through the node.
                points, share = x[:, own], areas[own] / (widths[axis, own] * volumes[own])
                points[axis] += sense * np.broadcast_to(reach, len(areas))[own]
                for other, side in zip(others, sides, strict=True):
                    arm = cells.arms[2 * other + side, own]
                    points[other] += (2 * side - 1) * arm / 2
                    share = share * arm / widths[other, own]
                _, normal, targets = _surface(system, points, link)
                points[others] = x[others][:, own]
                feet = _surface(system, points, link)[0]
                depth = ((x[:, own] - feet) * normal).sum(axis=0)
                feet = x[:, own] - (1 - 1e-9) * depth * normal
                kappa = np.append(system.reactivities, 0)[targets].clip(0)
                weight = np.exp(-_rise(system, x[:, own], feet))
                diffusion = (system.diffusivity((x[:, own] + feet) / 2) * normal**2).sum(axis=0)
                drop = np.maximum(kappa * weight**0.5 * depth / diffusion, -_STEEPEST)
                flow = share * np.abs(normal[axis]) * kappa * weight / (1 + drop)
                takes = kappa > 0
                np.add.at(
                    rates, (targets[takes], own[takes]), (flow * np.exp(-density[own]))[takes]
                )
    return rates
