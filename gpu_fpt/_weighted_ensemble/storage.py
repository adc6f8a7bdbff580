"""Axes, a chart and its replicas as plain arrays, for checkpoints. docs/formats.md lists them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._methods.in_bins import ProgressCoordinates
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.bins import BinGrid, Bins, Walkers
from gpu_fpt._weighted_ensemble.replicas import Replicas, Stage

_PROGRESS = ("number", "dt", "done", "begun", "due", "age", "relaxation", "is_warm")
_BATCH = ("keys", "weights", "sums", "positions", "parents")
_WALKERS = ("x", "weights", "cells")  # the stored names of the fields of `Walkers`
_SPARSE = ("data", "indices", "indptr")


def as_arrays(
    coordinates: ProgressCoordinates, bin_layout: BinLayout, rungs: Sequence[Replicas]
) -> dict[str, Array]:
    bins = bin_layout.bins
    arrays = {
        "axes": np.array(
            json.dumps([coordinates.forms, coordinates.periods, coordinates.directions])
        ),
        **{f"nodes{axis}": nodes for axis, nodes in enumerate(bins.grid.nodes)},
        "keys": bins.keys,
        "start_keys": bins.start_keys,
        **{
            name: np.asarray(getattr(bin_layout, name)) for name in ("counts", "dt", "sums", "born")
        },
        **dict(zip(_WALKERS, bin_layout.walkers, strict=True)),
        "rungs": np.array(len(rungs)),
    }
    for place, rung in enumerate(rungs):
        own = {name: np.array(getattr(rung, name)) for name in _PROGRESS}
        own |= ReplicaBatch.join(rung.batches).arrays()
        own["rounds"] = np.array([stage.iterations for stage in rung.stages], int)
        for number, stage in enumerate(rung.stages):
            own |= {f"{name}{number}": getattr(stage.sums, name) for name in _SPARSE}
        arrays |= {f"rung{place}_{name}": array for name, array in own.items()}
    return arrays


def _batch(bin_layout: BinLayout, arrays: Mapping[str, Array]) -> ReplicaBatch:
    """The kernels trust its shapes and indices."""
    bin_table, count = bin_layout.bin_table, len(arrays["keys"])
    shapes = [
        (),
        (bin_table.bins,),
        bin_layout.sums.shape,
        (bin_table.slots, bin_layout.starts.shape[1]),
        (bin_table.slots,),
    ]
    types: list[Any] = [np.uint64, np.float64, np.float64, arrays["positions"].dtype, np.int32]
    parents = arrays["parents"]
    if (
        [arrays[name].shape for name in _BATCH] != [(count, *shape) for shape in shapes]
        or bin_layout.sums.shape != (bin_table.bins, bin_table.columns)
        or bin_layout.counts.min() < 1
        or bin_table.next.min() < 0
        or not -len(bin_layout.starts) <= parents.min() <= parents.max() < bin_table.slots
    ):
        raise ValueError("its walkers do not fit their bins")
    return ReplicaBatch(
        *(np.ascontiguousarray(arrays[n], t) for n, t in zip(_BATCH, types, strict=True))
    )


def from_arrays(
    system: System, arrays: Mapping[str, Array]
) -> tuple[ProgressCoordinates, BinLayout, list[Replicas]]:
    from scipy import sparse

    forms, periods, directions = json.loads(str(arrays["axes"]))
    coordinates = ProgressCoordinates(
        tuple(tuple(form) if isinstance(form, list) else form for form in forms),
        tuple(periods),
        tuple((tuple(toward), tuple(about)) for toward, about in directions),
    )
    grid = BinGrid(
        [arrays[f"nodes{axis}"] for axis in range(len(coordinates))], coordinates.periods
    )
    bins = Bins(
        grid, arrays["keys"], arrays["start_keys"], coordinates.reach, len(system.target_names)
    )
    walkers = Walkers(*(arrays[name] for name in _WALKERS))
    bin_layout = BinLayout(
        bins,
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
        batch, shape = _batch(bin_layout, own), (len(own["keys"]), bin_layout.sums.size)
        stages = [
            Stage(
                iterations,
                sparse.csr_array(tuple(own[f"{name}{number}"] for name in _SPARSE), shape),
            )
            for number, iterations in enumerate(own["rounds"].tolist())
        ]
        for stage in stages:
            stage.sums.check_format()
        rungs.append(
            Replicas(
                bin_layout, batches=[batch], stages=stages, **{n: own[n].item() for n in _PROGRESS}
            )
        )
    return coordinates, bin_layout, rungs
