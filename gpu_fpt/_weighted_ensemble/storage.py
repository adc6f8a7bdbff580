"""Axes, a chart and its replicas as plain arrays, for checkpoints. docs/formats.md lists them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.iterations import Herd
from gpu_fpt._checks import Array
from gpu_fpt._methods.in_bins import Axes
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import Chart
from gpu_fpt._weighted_ensemble.bins import Cells, Grid, Walkers
from gpu_fpt._weighted_ensemble.replicas import Replicas, Stage

_PROGRESS = ("number", "dt", "done", "begun", "due", "age", "relaxation", "is_warm")
_HERD = ("keys", "weights", "sums", "positions", "parents")
_SPARSE = ("data", "indices", "indptr")


def as_arrays(axes: Axes, chart: Chart, rungs: Sequence[Replicas]) -> dict[str, Array]:
    cells = chart.cells
    arrays = {
        "axes": np.array(json.dumps([axes.forms, axes.periods, axes.directions])),
        **{f"nodes{axis}": nodes for axis, nodes in enumerate(cells.grid.nodes)},
        "keys": cells.keys,
        "start_keys": cells.start_keys,
        **{name: np.asarray(getattr(chart, name)) for name in ("counts", "dt", "sums", "born")},
        **chart.walkers._asdict(),
        "rungs": np.array(len(rungs)),
    }
    for place, rung in enumerate(rungs):
        own = {name: np.array(getattr(rung, name)) for name in _PROGRESS}
        own |= Herd.join(rung.herds).arrays()
        own["rounds"] = np.array([stage.rounds for stage in rung.stages], int)
        for number, stage in enumerate(rung.stages):
            own |= {f"{name}{number}": getattr(stage.sums, name) for name in _SPARSE}
        arrays |= {f"rung{place}_{name}": array for name, array in own.items()}
    return arrays


def _herd(chart: Chart, arrays: Mapping[str, Array]) -> Herd:
    """The kernels trust its shapes and indices."""
    layout, count = chart.layout, len(arrays["keys"])
    shapes = [
        (),
        (layout.cells,),
        chart.sums.shape,
        (layout.slots, chart.starts.shape[1]),
        (layout.slots,),
    ]
    types: list[Any] = [np.uint64, np.float64, np.float64, arrays["positions"].dtype, np.int32]
    parents = arrays["parents"]
    if (
        [arrays[name].shape for name in _HERD] != [(count, *shape) for shape in shapes]
        or chart.sums.shape != (layout.cells, layout.columns)
        or chart.counts.min() < 1
        or layout.next.min() < 0
        or not -len(chart.starts) <= parents.min() <= parents.max() < layout.slots
    ):
        raise ValueError("its walkers do not fit their cells")
    return Herd(*(np.ascontiguousarray(arrays[n], t) for n, t in zip(_HERD, types, strict=True)))


def from_arrays(system: System, arrays: Mapping[str, Array]) -> tuple[Axes, Chart, list[Replicas]]:
    from scipy import sparse

    forms, periods, directions = json.loads(str(arrays["axes"]))
    axes = Axes(
        tuple(tuple(form) if isinstance(form, list) else form for form in forms),
        tuple(periods),
        tuple((tuple(toward), tuple(about)) for toward, about in directions),
    )
    grid = Grid([arrays[f"nodes{axis}"] for axis in range(len(axes))], axes.periods)
    cells = Cells(grid, arrays["keys"], arrays["start_keys"], axes.reach, len(system.target_names))
    walkers = Walkers(*(arrays[name] for name in Walkers._fields))
    chart = Chart(
        cells,
        arrays["counts"],
        system.starts,
        float(arrays["dt"]),
        arrays["sums"],
        walkers,
        arrays["born"],
    )
    rungs = []
    for place in range(int(arrays["rungs"])):
        prefix = f"rung{place}_"
        own = {
            name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)
        }
        herd, shape = _herd(chart, own), (len(own["keys"]), chart.sums.size)
        stages = [
            Stage(
                rounds, sparse.csr_array(tuple(own[f"{name}{number}"] for name in _SPARSE), shape)
            )
            for number, rounds in enumerate(own["rounds"].tolist())
        ]
        for stage in stages:
            stage.sums.check_format()
        rungs.append(
            Replicas(chart, herds=[herd], stages=stages, **{n: own[n].item() for n in _PROGRESS})
        )
    return axes, chart, rungs
