"""Static counts of the CUDA kernels, from NVRTC. No GPU takes part."""

import sys
import tempfile
from pathlib import Path

from report import row, run_sections

import gpu_fpt as fpt
from gpu_fpt._backends import cuda
from gpu_fpt._cli import workloads
from gpu_fpt._cli.reference import paper_problem
from gpu_fpt._ensemble.execution import runner

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from device import nvrtc, standin
from device.sass import StepPath

METHODS = {
    "Euler": fpt.Langevin(0.01, scheme="euler", bridge=False),
    "Heun with bridge": fpt.Langevin(0.01),
    "Lattice": fpt.Lattice(0.25),
    "Spheres": fpt.Spheres(0.2),
}


def kernel(name, method, arch):
    return nvrtc.compile_cuda(fpt.kernel_source(paper_problem(name), method), arch, cuda.OPTIONS)


def registers():
    """The worst of the paper's four problems."""
    row(
        "architecture", "method", "registers", "local bytes", "double-precision instructions a step"
    )
    for arch in ("sm_75", "sm_86", "sm_120"):
        for label, method in METHODS.items():
            kernels = [
                kernel(n, method, arch) for n in ("linear", "harmonic", "square", "double well")
            ]
            used = [k.resources("fpt_walk") for k in kernels]
            doubles = max(len(StepPath(nvrtc.disassemble(k)).double_precision()) for k in kernels)
            row(
                arch, label, *(max(u[key] for u in used) for key in ("registers", "stack")), doubles
            )


def many_axes():
    row("sm_86, Heun with bridge", "registers", "local bytes", "spilled bytes")
    for name, problem in {
        "30-D ball": workloads.ball(30),
        "13 atoms": workloads.cluster(13),
        "38 atoms": workloads.cluster(38),
        "100-bead chain": workloads.chain(100),
        "333-bead chain": workloads.chain(333),
    }.items():
        text = fpt.kernel_source(problem, fpt.Langevin(1e-4))
        used = nvrtc.compile_cuda(text, "sm_86", cuda.OPTIONS).resources("fpt_walk")
        row(name, used["registers"], used["stack"], used["spills"])


def lanes():
    """At 100 walkers a thread, and with the shortest chunks."""
    runner.CHUNK_SECONDS, standin.HOST_THREADS = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        for label, devices, options in [
            ("plain", 1, {}),
            ("with a checkpoint", 1, {"checkpoint": Path(folder, "run.npz")}),
            ("on two devices", 2, {"devices": "all"}),
        ]:
            with standin.installed(devices) as machine:
                work = paper_problem("harmonic"), fpt.Lattice(6**0.5 / 2)
                share = standin.busy_fraction(machine, setattr, *work, **options)
            row(f"busy lanes, {label}", f"{share:.1%}")


if __name__ == "__main__":
    run_sections(registers, many_axes, lanes)
