"""Finds the rates at which sites lose walkers to reactive targets, killing and resetting."""

import itertools

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._error_constants.solve import RATE_SAMPLES
from gpu_fpt._solve.discretisation.cut_cells import CutCells
from gpu_fpt._solve.discretisation.scharfetter_gummel import energy_difference
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.system import System, first_target

_STEEPEST = 0.8  # how far the density may be taken to grow from a node in a wall to its surface
_SPREAD = {1: [0.618034], 2: [0.754878, 0.569840], 3: [0.819173, 0.671044, 0.549700]}  # Roberts's


def mean_rates(system: System, x: Array, cells: CutCells, rough: Array) -> Array:
    """Returns the rates of killing and resetting, by kind and site.

    In the cells marked `rough` they are averaged over quasi-random samples.
    """
    rates, some = np.array(system.rates(x)), np.flatnonzero(rough)
    shifts, total = np.random.default_rng(0).random((len(x), len(some))), np.zeros(1)
    low, widths = x[:, some] - cells.arms[0::2, some], cells.widths[:, some]
    for number in range(RATE_SAMPLES if some.size else 0):
        check_time()
        places = (shifts + number * np.array(_SPREAD[len(x)])[:, None]) % 1
        total = total + system.rates(low + places * widths) / RATE_SAMPLES
    rates[:, some] = np.where(np.isfinite(total), total, rates[:, some])
    return rates


def _surface(system: System, points: Array, link: int) -> tuple[Array, Array, Array]:
    """Finds the nearest wall in the direction of a link.

    A surface counts only where it bounds a wall, and lies within no other.

    Returns:
        For each point: the nearest point on that wall, the normal there, and its target or -1.
    """
    columns, walls = np.arange(points.shape[1]), np.array(sorted(system.geometry.wall_surfaces))
    distances = system.surface_distances(points)[walls]
    slopes = system.surface_slopes(points)[walls]
    normals = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    facing = normals[:, link // 2] * (1 - 2 * (link % 2))
    gaps = np.where(facing > 1e-6, np.abs(distances), np.inf)
    found = np.full((len(walls), len(columns)), -1)
    for row, surface in enumerate(walls):
        feet = points - distances[row] * normals[row]
        levels = system.evaluate("levels", feet, points).copy()
        steepness = system.evaluate("steepness", feet, points)
        tolerance = 1e-9 * np.abs(points).max() * steepness
        outside = levels + tolerance
        levels -= tolerance
        levels[surface], outside[surface] = -1, 1
        regions = system.evaluate("regions", levels)
        is_exposed = (regions[-1] <= 0) & (system.evaluate("regions", outside)[-1] > 0)
        gaps[row, ~is_exposed], found[row] = np.inf, first_target(regions)
    row = np.nan_to_num(gaps, nan=np.inf).argmin(axis=0)
    normal = normals[row, :, columns].T
    targets = np.where(np.isfinite(gaps[row, columns]), found[row, columns], -1)
    return points - distances[row, columns] * normal, normal, targets


def reaction_rates(system: System, x: Array, cells: CutCells, density: Array) -> Array:
    """Returns the rate of reaction through the walls, by target and site.

    A wall along the axes is exactly where the cell ends. For a slanted one, each side of a cell
    that it shuts more than the side opposite stands for that much surface. A side is taken in
    parts, since the edge of a reactive patch may run through the node.

    `cells` take the reactive targets for walls, and `density` is the log of a cell's mean Boltzmann
    weight over its node's.
    """
    rates, dimension = np.zeros((len(system.target_names), x.shape[1])), len(x)
    shut, widths = (cells.ends == WALL) & cells.is_flush, cells.widths
    volumes = np.broadcast_to(cells.volumes, x.shape[1])
    open_ = np.broadcast_to(cells.measured, shut.shape)
    for link in range(2 * dimension):
        axis, sense = link // 2, 2 * (link % 2) - 1
        upright, slanted = shut[link] * open_[link], (open_[link ^ 1] - open_[link]).clip(0)
        for areas, reach in ((upright, cells.reach[link]), (slanted, 0)):
            sites = np.flatnonzero(areas > 1e-12)
            others = [other for other in range(dimension) if other != axis]
            for sides in itertools.product((0, 1), repeat=len(others)) if sites.size else ():
                check_time()
                points, area = x[:, sites], areas[sites] / (widths[axis, sites] * volumes[sites])
                points[axis] += sense * np.broadcast_to(reach, len(areas))[sites]
                for other, side in zip(others, sides, strict=True):
                    arm = cells.arms[2 * other + side, sites]
                    points[other] += (2 * side - 1) * arm / 2
                    area = area * arm / widths[other, sites]
                _, normal, targets = _surface(system, points, link)
                points[others] = x[others][:, sites]
                feet = _surface(system, points, link)[0]
                depth = ((x[:, sites] - feet) * normal).sum(axis=0)
                feet = x[:, sites] - (1 - 1e-9) * depth * normal
                kappa = np.append(system.reactivities, 0)[targets].clip(0)
                weight = np.exp(-energy_difference(system, x[:, sites], feet))
                diffusion = (system.diffusivity((x[:, sites] + feet) / 2) * normal**2).sum(axis=0)
                drop = np.maximum(kappa * weight**0.5 * depth / diffusion, -_STEEPEST)
                flux = area * np.abs(normal[axis]) * kappa * weight / (1 + drop)
                flux *= np.exp(-density[sites])
                np.add.at(rates, (targets[kappa > 0], sites[kappa > 0]), flux[kappa > 0])
    return rates
