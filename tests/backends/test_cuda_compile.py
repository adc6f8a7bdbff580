"""The CUDA text under NVRTC, with the options that RawKernel uses."""

import math
import os
import re

import pytest
from cases import CASES, HARMONIC, LINEAR, SQUARE, WELL, ball, euler
from device import nvrtc
from device.sass import StepPath

from gpu_fpt import Langevin, Lattice, Problem, Spheres, kernel_source
from gpu_fpt._backends.cuda import OPTIONS
from gpu_fpt._cli.workloads import chain, cluster
from gpu_fpt._formulas.parsing import FUNCTIONS
from gpu_fpt._methods.registry import METHODS

# In CI a missing NVRTC is a failure, and not a reason to skip.
pytestmark = pytest.mark.skipif(
    not nvrtc.binding() and "GPU_FPT_NEED_NVRTC" not in os.environ,
    reason="needs the cuda12 or cuda13 extra",
)
FAMILIES = [euler(0.01), Langevin(0.01), Lattice(0.25), Spheres(0.2), Lattice(0.25, rates="exact")]


def compiled(problem, method, precision="single", arch="sm_86"):
    return nvrtc.compile_cuda(kernel_source(problem, method, precision=precision), arch, OPTIONS)


def test_every_method_is_covered():
    assert {m.name for m in FAMILIES} == {case.method.name for case in CASES} == set(METHODS)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("dimension", "method"),
    [(d, m) for d in (1, 2, 3, 30) for m in FAMILIES if d == 1 or m.order < float("inf")],
    ids=str,
)
def test_compiles_for_each_architecture(dimension, method, precision):
    for arch in {2: ["sm_75"], 3: ["sm_120"], 30: ["sm_86"]}.get(
        dimension, ["sm_75", "sm_86", "sm_120"]
    ):
        kernel = compiled(ball(dimension, 6, "r2/2"), method, precision, arch)
        assert kernel.cubin.startswith(b"\x7fELF")
        assert "warning" not in kernel.log


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    ("diffusion", "method"),
    [("(1 + sqrt(x))/sqrt(t)", Langevin(0.01)), ("x", Lattice(0.25)), ("x", FAMILIES[-1])],
    ids=str,
)
def test_singular_fields_compile_with_reactions(diffusion, method, precision):
    problem = Problem(
        diffusion=diffusion,
        killing="sqrt(x)",
        resetting=1,
        start=0.5,
        reflecting="x <= 0",
        absorbing="x >= 1",
    )
    kernel = compiled(problem, method, precision)
    assert kernel.cubin.startswith(b"\x7fELF")
    assert "warning" not in kernel.log


def test_every_function_compiles():
    terms = (f"{name}(x{', y' * (count != 1)})" for name, (count, _) in FUNCTIONS.items())
    problem = Problem(force=[" + ".join(terms), "0"], start=(0.5, 0.5), absorbing=SQUARE.absorbing)
    assert compiled(problem, euler(0.01)).resources("fpt_walk")["registers"] > 0


def test_the_text_stands_alone_and_holds_nothing_of_the_user():
    problem = Problem(
        potential="secret*reach**2", start=0, absorbing={"*/ evil": "reach > 1"},
        parameters={"secret": 1}, coordinates=["reach"],
    )  # fmt: skip
    text = kernel_source(problem, Lattice(0.1))
    assert not any(word in text for word in ("#include", "secret", "evil"))
    assert text == kernel_source(
        problem.replace(parameters={"secret": 2}, kT=3, diffusion=4), Lattice(0.3)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [LINEAR, HARMONIC, SQUARE, WELL], ids=["linear", "harmonic", "square", "well"]
)
@pytest.mark.parametrize("method", FAMILIES[:4], ids=str)
def test_the_papers_problems_stay_in_registers_and_single_precision(problem, method):
    kernel = compiled(problem, method)
    resources = kernel.resources("fpt_walk")
    assert resources["stack"] == resources["spills"] == 0
    assert resources["registers"] <= 64
    if nvrtc.disassembler():
        path = StepPath(nvrtc.disassemble(kernel))
        assert len(path.instructions) > 50
        assert path.double_precision() == []


TORUS = Problem(
    potential="cos(x) + cos(y)*sin(x)",
    start=(0, 0),
    periodic={"x": (-math.pi, math.pi), "y": (-math.pi, math.pi)},
    absorbing="hypot(x - 2, y - 2) <= 0.5",
)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        *((ball(30, 6, "r2/2"), m) for m in FAMILIES[:4]),
        (TORUS, Lattice(0.25)),
        (chain(10), FAMILIES[1]),
    ],
    ids=["euler", "heun", "lattice", "spheres", "torus", "chain"],
)
def test_thirty_axes_need_no_local_memory(problem, method):
    assert compiled(problem, method).resources("fpt_walk")["stack"] == 0


def test_more_axes_are_looped_over_and_spill_nothing():
    kernel = compiled(chain(100), Langevin(0.01))
    assert kernel.resources("fpt_walk")["spills"] == 0 and "warning" not in kernel.log


@pytest.mark.parametrize("problem", [cluster(38), chain(100)], ids=["atoms", "beads"])
def test_a_step_keeps_at_most_nine_arrays_on_the_stack(problem):
    stack = compiled(problem, Langevin(0.01)).resources("fpt_walk")["stack"]
    assert 4 * problem.dimension < stack < 10 * 4 * problem.dimension


def pair_loops(kernel):
    """The counts in each innermost loop of the PTX that divides, and that reads three axes."""
    for label, body in re.findall(r"^(\$\w+):\n(.*?)(?=^\$\w+:)", kernel.ptx, re.S | re.M):
        body, *rest = body.split(f"bra \t{label};")
        divisions = re.findall(r"\b(?:div|rcp)\.(\w+)", body)
        widths = re.findall(r"\b(?:ld|st)\.local(?:\.v(\d))?", body)
        if rest and divisions and "sub." in body and len(widths) > 3:
            yield divisions, sum(int(width or 1) for width in widths)


def test_four_pairs_share_their_traffic_to_memory_and_call_no_division():
    loops = list(pair_loops(compiled(cluster(38), Langevin(0.01))))
    assert len(loops) >= 2  # Heun's scheme takes the force twice
    for divisions, words in loops:
        assert divisions == ["approx"] * 4
        assert words <= 9  # the second particle's position, and its sum both ways


@pytest.mark.skipif(not nvrtc.disassembler(), reason="needs nvidia-cuda-nvdisasm")
def test_double_precision_would_be_seen():
    assert StepPath(nvrtc.disassemble(compiled(HARMONIC, euler(0.01), "double"))).double_precision()
