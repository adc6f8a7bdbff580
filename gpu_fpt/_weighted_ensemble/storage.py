"""A weighted ensemble as plain arrays, for checkpoints. docs/formats.md lists them.

The stored names must stay as they are, so that existing checkpoints resume. Some differ from the
code's terms: "axes" are the progress coordinates, "cells" are bins, "born" is the weight of the
source bins, a "rung" is a refinement level, and "rounds" are iterations.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_fpt._backends.iterations import ReplicaBatch
from gpu_fpt._checks import Array
from gpu_fpt._methods.in_bins import EnergyCoordinate, ProgressCoordinates
from gpu_fpt._system.system import System
from gpu_fpt._weighted_ensemble.bin_layout import BinLayout
from gpu_fpt._weighted_ensemble.bins import BinGrid, Bins, Walkers
from gpu_fpt._weighted_ensemble.replicas import Replicas, Stage

_PROGRESS = ("number", "dt", "done", "begun", "due", "age", "relaxation", "is_warm")
_BATCH = ("keys", "weights", "sums", "positions", "parents")
_WALKERS = ("x", "weights", "cells")  # the fields of `Walkers`
_LAYOUT = {"counts": "counts", "sums": "sums", "born": "source_weights"}  # stored name: field
_SPARSE = ("data", "indices", "indptr")


def as_arrays(
    coordinates: ProgressCoordinates, layout: BinLayout, levels: Sequence[Replicas]
) -> dict[str, Array]:
    """Returns the arrays to store, by name. `from_arrays` is its inverse."""
    bins = layout.bins
    described: list[object] = [coordinates.forms, coordinates.periods, coordinates.directions]
    described += [coordinates.energy, coordinates.well_counters] if coordinates.energy else []
    arrays = {"axes": np.array(json.dumps(described)), "rungs": np.array(len(levels))}
    arrays |= {f"nodes{axis}": nodes for axis, nodes in enumerate(bins.grid.nodes)}
    arrays |= {"keys": bins.keys, "start_keys": bins.start_keys, "dt": np.array(layout.dt)}
    arrays |= {name: getattr(layout, field) for name, field in _LAYOUT.items()}
    arrays |= zip(_WALKERS, layout.walkers, strict=True)
    for index, level in enumerate(levels):
        own = {name: np.array(getattr(level, name)) for name in _PROGRESS}
        own["group_size"] = np.array(level.group_size)
        own |= ReplicaBatch.join(level.batches).arrays()
        own["rounds"] = np.array([stage.iterations for stage in level.stages], int)
        for number, stage in enumerate(level.stages):
            own |= {f"{name}{number}": getattr(stage.sums, name) for name in _SPARSE}
        arrays |= {f"rung{index}_{name}": array for name, array in own.items()}
    return arrays


def _read_batch(layout: BinLayout, arrays: Mapping[str, Array]) -> ReplicaBatch:
    """Reads a replica batch, and checks its shapes and indices, since the kernels trust them."""
    table, count, parents = layout.bin_table, len(arrays["keys"]), arrays["parents"]
    positions = table.rows, layout.starts.shape[1]
    shapes = [(), (table.bins,), layout.sums.shape, positions, (table.rows,)]
    if (
        [arrays[name].shape for name in _BATCH] != [(count, *shape) for shape in shapes]
        or layout.sums.shape != (table.bins, table.columns)
        or layout.counts.min() < 1
        or table.next.min() < 0
        or not -len(layout.starts) <= parents.min() <= parents.max() < table.rows
    ):
        raise ValueError("its walkers do not fit their bins")
    types: list[Any] = [np.uint64, np.float64, np.float64, arrays["positions"].dtype, np.int32]
    return ReplicaBatch(*map(np.ascontiguousarray, (arrays[name] for name in _BATCH), types))


def _read_level(layout: BinLayout, arrays: Mapping[str, Array], prefix: str) -> Replicas:
    """Reads the refinement level whose arrays have names that begin with `prefix`."""
    from scipy import sparse

    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    progress = {name: own[name].item() for name in _PROGRESS}
    level = Replicas(layout, batches=[_read_batch(layout, own)], **progress)
    level.group_size = int(own.get("group_size", 1))
    if level.group_size < 1 or level.count % level.group_size:
        raise ValueError("its replicas do not fit their groups")
    for number, iterations in enumerate(own["rounds"].tolist()):
        parts = tuple(own[f"{name}{number}"] for name in _SPARSE)
        sums = sparse.csr_array(parts, (level.groups, layout.sums.size))
        sums.check_format()
        level.stages.append(Stage(iterations, sums))
    return level


def from_arrays(
    system: System, arrays: Mapping[str, Array]
) -> tuple[ProgressCoordinates, BinLayout, list[Replicas]]:
    """Reads the progress coordinates, the bin layout and the refinement levels."""
    forms, periods, directions, *energy = json.loads(str(arrays["axes"]))
    coordinates = ProgressCoordinates(
        tuple(tuple(form) if isinstance(form, list) else form for form in forms),
        tuple(periods),
        tuple((tuple(toward), tuple(about)) for toward, about in directions),
        EnergyCoordinate(*map(tuple, energy[0])) if energy else None,
        int(energy[1]) if energy else 0,
    )
    grid = BinGrid([arrays[f"nodes{axis}"] for axis in range(len(forms))], coordinates.periods)
    targets, dt = len(system.target_names), float(arrays["dt"])
    bins = Bins(grid, arrays["keys"], arrays["start_keys"], coordinates.reach, targets)
    walkers = Walkers(*(arrays[name] for name in _WALKERS))
    fields = {field: arrays[name] for name, field in _LAYOUT.items()}
    layout = BinLayout(bins, starts=system.starts, dt=dt, walkers=walkers, **fields)
    levels = [_read_level(layout, arrays, f"rung{n}_") for n in range(int(arrays["rungs"]))]
    return coordinates, layout, levels
