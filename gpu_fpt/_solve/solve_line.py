"""`solve` in one dimension, by quadrature."""

import dataclasses

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import NoAnswerError
from gpu_fpt._landscape.features import Feature, declare
from gpu_fpt._landscape.line import Panels, Stretch, stretches
from gpu_fpt._solve.solution import INFINITE_VARIANCE, Answer
from gpu_fpt._system.crossing import WALL
from gpu_fpt._system.system import System

QUADRATURE = declare(
    "solve",
    [
        Feature.VARYING_FORCE,
        Feature.NO_POTENTIAL,
        Feature.PROFILE,
        Feature.UNTRACED,
        Feature.VARYING_DIFFUSION,
        Feature.WALLS,
        Feature.PERIODIC,
        Feature.GENERAL_TARGET,
        Feature.JUMP,
        Feature.TANGLED_JUMP,
    ],
)


def _fields(system: System, stretch: Stretch, tolerance: float) -> tuple[Panels, list[Array]]:
    """The mean, the second moment, and the chances of leaving down and up."""
    stops = np.array([stretch.low.position, stretch.high.position])
    panels = Panels(system, np.r_[stops, stretch.starts], tolerance)
    closed = (stretch.low.target == WALL, stretch.high.target == WALL)
    log_mean, down, up = panels.exits(stops, closed)
    log_second = panels.exits(stops, closed, np.log(2) + log_mean)[0]
    with np.errstate(over="ignore"):
        return panels, [np.exp(log_mean), np.exp(log_second), down, up]


def _means_from(system: System, points: Array) -> Array:
    moved, means = dataclasses.replace(system, starts=points.T), np.empty(points.shape[1])
    for stretch in stretches(moved):
        panels, fields = _fields(moved, stretch, 1e-10)
        means[stretch.rows] = panels.at(fields[0], stretch.starts)
    return means


def solve_line(system: System) -> Answer:
    mean = rough_mean = second = 0.0
    splitting, heavy = np.zeros(len(system.target_names)), False
    nodes, values = [], []
    for stretch in stretches(system):
        panels, fields = _fields(system, stretch, 1e-11)
        shares = [panels.at(field, stretch.starts).sum() / len(system.starts) for field in fields]
        mean, second = mean + shares[0], second + shares[1]
        for end, chance in zip((stretch.low, stretch.high), shares[2:], strict=True):
            splitting[max(end.target, 0)] += chance
            heavy |= end.heavy_tail
        nodes.append(panels.edges)
        values.append(panels.at(fields[0], panels.edges))
        panels, fields = _fields(system, stretch, 1e-7)
        rough_mean += panels.at(fields[0], stretch.starts).sum() / len(system.starts)
    if not np.isfinite(mean):
        raise NoAnswerError("the mean is beyond the range of floating point; check kT and its unit")
    axis, first = np.unique(np.concatenate(nodes), return_index=True)
    return Answer(
        mean=float(mean),
        second_moment=INFINITE_VARIANCE if heavy or not np.isfinite(second) else float(second),
        splitting=splitting,
        error=float(abs(mean - rough_mean) + 1e-9 * mean),
        how="quadrature",
        axes=(axis,),
        field=np.concatenate(values)[first],
        at=lambda points: _means_from(system, points),
    )
