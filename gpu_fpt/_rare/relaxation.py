"""How long walkers take to forget where in their cell they were.

Cells and their chain settle the axes. Any other direction must relax by itself, and one that is
too slow to drift in a run would go unseen. But walkers still spread along it: its variance over D
stays at twice their age, where that of a direction that has relaxed stops at its relaxation time.
"""

from typing import NamedTuple

import numpy as np

from gpu_fpt._backends.rounds import Herd
from gpu_fpt._checks import Array
from gpu_fpt._landscape.influence import influential
from gpu_fpt._landscape.survey import survey
from gpu_fpt._rare.chart import Chart
from gpu_fpt._system.system import System

_NUMBERS = 400_000  # in the Jacobians


class Slowest(NamedTuple):
    time: float
    direction: Array


def slowest(system: System, chart: Chart, herd: Herd, random: np.random.Generator) -> Slowest:
    from scipy.linalg import eigh

    layout = chart.layout
    _, slots, _, x = herd.walkers(layout)
    cells = layout.cell_of[slots]
    x, cells = x[cells < layout.first_birth], cells[cells < layout.first_birth]
    members = np.bincount(cells, minlength=layout.cells)
    weights = (chart.chain.importance / members.clip(1))[cells] * (members[cells] > 1)
    if not weights.any():
        return Slowest(0.0, np.ones(system.dimension))
    weights /= weights.sum()

    count = min(max(_NUMBERS // system.dimension**2, 4), 48)
    points = x[random.choice(len(x), count, p=weights)].T
    basis = influential(system, points, 1e-5 * survey(system).length)
    one_of_each = np.zeros(layout.cells, int)
    one_of_each[cells] = np.arange(len(cells))
    apart = x - x[one_of_each[cells]]
    for axis, period in enumerate(system.periods):
        if period:
            apart[:, axis] -= np.ptp(period) * np.round(apart[:, axis] / np.ptp(period))
    apart = apart @ basis
    means = np.zeros((layout.cells, basis.shape[1]))
    np.add.at(means, cells, apart / members[cells, None])
    apart -= means[cells]
    diffusion = system.diffusivity(points).mean(axis=1)
    times, directions = eigh((apart.T * weights) @ apart, (basis.T * diffusion) @ basis)
    return Slowest(float(times[-1]), basis @ directions[:, -1])
