"""The 30 kT double well in WESTPA, with fixed bins, recycling and a Numba propagator."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numba
import numpy as np
from westpa.core.propagators import WESTPropagator

DT, STEPS = 1e-4, 5  # of a segment
# Each bin is 1 kT high, up to the top of the barrier.
EDGES = [*(-np.sqrt(1 - np.sqrt(np.arange(1, 31) / 30))).tolist(), 0.1, 0.2, 0.4, 0.7, 1.0]
CONFIGURATION = """
west:
  system:
    driver: westpa.core.systems.WESTSystem
    system_options:
      pcoord_ndim: 1
      pcoord_len: 2
      pcoord_dtype: !!python/name:numpy.float32 ''
      bins: {{type: RectilinearBinMapper, boundaries: [['-inf', {edges}, 'inf']]}}
      bin_target_counts: 16
  propagation:
    max_total_iterations: {iterations}
    propagator: westpa_peer.Propagator
    block_size: 100000
    gen_istates: false
  data: {{west_data_file: west.h5}}
"""


@numba.njit(fastmath=True)
def heun(points, rng):
    for walker, x in enumerate(points):
        for _ in range(STEPS):
            push, kick = 120 * DT * x * (1 - x * x), math.sqrt(2 * DT) * rng.standard_normal()
            guess = x + push + kick
            x += (push + 120 * DT * guess * (1 - guess * guess)) / 2 + kick
            if x >= 1:
                break
        points[walker] = x


class Propagator(WESTPropagator):
    rng = np.random.default_rng(1)

    def get_pcoord(self, state):
        state.pcoord = np.array([-1.0], np.float32)

    def propagate(self, segments):
        points = np.array([segment.pcoord[0, 0] for segment in segments], float)
        heun(points, self.rng)
        for segment, x in zip(segments, points, strict=True):
            segment.pcoord[1, 0], segment.status = x, segment.SEG_STATUS_COMPLETE
        return segments


def run(iterations):
    """The mean, its 95% half-width as a share of it, and the seconds."""
    tools = Path(sys.executable).parent
    options = {"env": os.environ | {"PYTHONPATH": str(Path(__file__).parent)}, "check": True}
    options["stdout"] = subprocess.DEVNULL
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        edges = ", ".join(map(str, EDGES))
        Path("west.cfg").write_text(CONFIGURATION.format(edges=edges, iterations=iterations))
        states = ["--bstate", "start,1", "--tstate", "end,1.1", "--segs-per-state", "16"]
        subprocess.run([tools / "w_init", *states, "--serial"], **options)
        began = time.perf_counter()
        subprocess.run([tools / "w_run", "--serial"], **options)
        seconds = time.perf_counter() - began
        with h5py.File("west.h5") as file:
            groups = list(file["iterations"].values())[400:iterations]  # after the warm-up
            fluxes = [g["seg_index"]["weight"][g["pcoord"][:, 1, 0] >= 1].sum() for g in groups]
    blocks = np.array([block.mean() for block in np.array_split(np.array(fluxes), 16)])
    return DT * STEPS / blocks.mean(), 2.13 * blocks.std(ddof=1) / 4 / blocks.mean(), seconds
