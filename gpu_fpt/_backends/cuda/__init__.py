"""The back end for NVIDIA GPUs, through CuPy. Every CuPy call of the package is in this folder.

`devices` finds the GPUs, `streams` says how host threads share one, and `programs` loads kernels.
`direct` runs independent walkers, through a `queue`, and `iterations` runs the weighted ensemble.
`limits` sizes their launches, and `errors` explains their failures.
"""

from gpu_fpt._backends.cuda.devices import device_count, device_names, gpu_is_present
from gpu_fpt._backends.cuda.direct import DRIVER, CudaEngine
from gpu_fpt._backends.cuda.iterations import ITERATIONS_DRIVER, CudaIterations
from gpu_fpt._backends.cuda.programs import BLOCK, OPTIONS

__all__ = [
    "BLOCK",
    "DRIVER",
    "ITERATIONS_DRIVER",
    "OPTIONS",
    "CudaEngine",
    "CudaIterations",
    "device_count",
    "device_names",
    "gpu_is_present",
]
