"""Compiles CUDA text with CuPy's own NVRTC binding, which needs no device."""

import functools
import importlib.util
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

# What cupy.RawKernel adds to every compilation.
ADDED_OPTIONS = ("--std=c++17", "--device-as-default-execution-space", "-ftz=true")


@functools.cache
def binding():
    """CuPy's NVRTC module, or None if it is not installed."""
    try:
        from cupy.cuda import nvrtc

        nvrtc.getVersion()
    except Exception:
        return None
    return nvrtc


@dataclass(frozen=True)
class Compiled:
    ptx: str
    cubin: bytes
    log: str

    def parameter_sizes(self, kernel):
        declarations = re.search(rf"\.entry {kernel}\((.*?)\)", self.ptx, re.S)[1]
        found = re.findall(r"\.param .*?\.[a-z](\d+) [^,\[\n]*(?:\[(\d+)\])?", declarations)
        return [int(bits) // 8 * int(count or 1) for bits, count in found]

    def resources(self, kernel):
        report = self.log.split(f"Function properties for {kernel}")[1]
        names = {
            "stack": "bytes stack frame",
            "spills": "bytes spill stores",
            "registers": "registers",
        }
        return {name: int(re.search(rf"(\d+) {text}", report)[1]) for name, text in names.items()}


@functools.cache
def compile_cuda(source, arch="sm_86", options=()):
    nvrtc = binding()
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    flags = list(dict.fromkeys([*options, *ADDED_OPTIONS, f"-arch={arch}"]))
    to_machine_code = arch.startswith("sm_")
    try:
        try:
            nvrtc.compileProgram(program, flags + ["--ptxas-options=-v"] * to_machine_code)
        except nvrtc.NVRTCError:
            raise AssertionError(nvrtc.getProgramLog(program)) from None
        ptx = nvrtc.getPTX(program)
        # CuPy strips the last byte, as if the image were a C string.
        cubin = nvrtc.getCUBIN(program) + b"\0" if to_machine_code else b""
        return Compiled(ptx.decode(), cubin, nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


def disassembler():
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations if spec else []
    return next((path for folder in folders for path in Path(folder).glob("*/bin/nvdisasm")), None)


def disassemble(compiled):
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        cubin.write_bytes(compiled.cubin)
        return subprocess.run(
            [disassembler(), "-c", cubin], capture_output=True, text=True, check=True
        ).stdout
