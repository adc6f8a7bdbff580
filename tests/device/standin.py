"""The few CuPy calls that the package makes, run on the CPU, and as strict as a device.

The kernel's text is compiled as it stands by the host compiler. Arguments are packed by CuPy's
rules and checked against the PTX. Memory starts as garbage, lies between guards, belongs to one
device, and cannot be indexed by the host. Threads run in shuffled order, on real threads.
"""

import contextlib
import ctypes
import functools
import os
import re
import sys
import threading
import types
import weakref
from pathlib import Path

import numpy as np

from device import nvrtc
from gpu_fpt import simulate
from gpu_fpt._backends import cuda_queue
from gpu_fpt._backends.compilation import compiler

PRELUDE = Path(__file__).with_name("host_prelude.h").read_text()
# AddressSanitizer has guards of its own, which see reads too.
GUARD = 0 if "-fsanitize=address" in os.environ.get("GPU_FPT_CXXFLAGS", "") else 256
GARBAGE, GUARD_BYTE = 0xA5, 0x5C
HOST_THREADS = 3


@functools.cache
def _libc():
    """Its malloc is the one that AddressSanitizer watches."""
    library = ctypes.CDLL("msvcrt" if os.name == "nt" else None)
    library.malloc.restype, library.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    library.free.argtypes = [ctypes.c_void_p]
    return library


class OutOfMemoryError(MemoryError):
    pass


class DeviceFault(Exception):
    """What a real device would punish with a crash, or with garbage."""


class Machine:
    """The state of the pretended GPUs, and a log of their use for tests to read."""

    def __init__(self, devices):
        self.devices, self.local = devices, threading.local()
        self.launches = []  # (device, kernel, threads)
        self.contexts = set()  # the devices that were set or used
        self.multiprocessors, self.memory = 2, 1 << 32
        self.arrays = weakref.WeakSet()
        self.bytes_to_host = 0
        self.lock = threading.RLock()
        self.after_launch = lambda name, arguments: None

    @property
    def current(self):
        return getattr(self.local, "device", 0)

    @property
    def held(self):
        with self.lock:
            return sum(array._size for array in self.arrays if array._device == self.current)

    def admit(self, array):
        with self.lock:
            if self.held + array._size > self.memory:
                raise OutOfMemoryError(f"Out of memory allocating {array._size:,} bytes")
            self.contexts.add(self.current)
            self.arrays.add(array)


machine = Machine(1)


class ndarray:
    def __init__(self, shape, dtype):
        self.shape, self.dtype, self._device = shape, np.dtype(dtype), machine.current
        self._size = int(np.prod(shape)) * self.dtype.itemsize
        base = _libc().malloc(self._size + 2 * GUARD)
        weakref.finalize(self, _libc().free, base)
        ctypes.memset(base, GUARD_BYTE, self._size + 2 * GUARD)
        ctypes.memset(base + GUARD, GARBAGE, self._size)
        self.data = types.SimpleNamespace(ptr=base + GUARD)
        machine.admit(self)

    def _contents(self):
        memory = (ctypes.c_char * self._size).from_address(self.data.ptr)
        return np.frombuffer(memory, self.dtype).reshape(self.shape)

    def _check_guards(self):
        for address in (self.data.ptr - GUARD, self.data.ptr + self._size):
            if ctypes.string_at(address, GUARD) != bytes([GUARD_BYTE]) * GUARD:
                raise DeviceFault("a kernel wrote out of bounds")

    def get(self):
        if self._device != machine.current:
            machine.contexts.add(machine.current)  # CuPy would set this device back
        self._check_guards()
        machine.bytes_to_host += self._size
        return self._contents().copy()

    def __array__(self, *arguments, **options):
        raise TypeError("the host cannot read device memory; use .get()")


def empty(shape, dtype):
    return ndarray(shape, dtype)


def zeros(shape, dtype):
    array = ndarray(shape, dtype)
    array._contents()[...] = 0
    return array


def asarray(a, *, blocking=False):
    array = ndarray(a.shape, a.dtype)
    array._contents()[...] = a
    return array


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else device

    @property
    def attributes(self):
        return {"MultiProcessorCount": machine.multiprocessors}

    @property
    def mem_info(self):
        return machine.memory - machine.held, machine.memory

    def use(self):
        if not 0 <= self.id < machine.devices:
            raise DeviceFault("invalid device ordinal")
        machine.local.device = self.id
        machine.contexts.add(self.id)


def get_default_memory_pool():
    return types.SimpleNamespace(free_bytes=lambda: 0)


def getDeviceCount():
    return machine.devices


def getDeviceProperties(device):
    return {"name": b"Stand-in %d" % device}


def deviceSynchronize():
    """Launches here end before they return."""


def occupancyMaxActiveBlocksPerMultiprocessor(func, blockSize, dynamicSMemSize):
    assert all(type(value) is int for value in (func, blockSize, dynamicSMemSize))
    return 1


def _pack(argument):
    if argument is None:
        return bytes(8)
    if isinstance(argument, ndarray):
        if argument._device != machine.current:
            raise DeviceFault("an array belongs to another device")
        return np.uint64(argument.data.ptr).tobytes()
    if isinstance(argument, np.generic) or (
        isinstance(argument, np.ndarray) and argument.size == 1
    ):
        return argument.tobytes()
    if type(argument) in (bool, int, float):
        return {bool: np.bool_, int: np.int64, float: np.float64}[type(argument)](
            argument
        ).tobytes()
    raise TypeError(f"a kernel cannot take {type(argument)}")


class RawKernel:
    """Lazy, as CuPy's is."""

    def __init__(self, code, name, options=()):
        assert isinstance(options, tuple)
        assert code.isascii(), "CuPy writes the text to a file in the locale's encoding"
        self.code, self.name, self.options = code, name, options
        self._run = None

    def compile(self):
        if self._run:
            return
        names = re.findall(r"__global__ void (?:__launch_bounds__\(.*\)\s+)?(\w+)\(", self.code)
        exports = "".join(f"\nSTANDIN_EXPORT({name})" for name in names)
        library = compiler.load(PRELUDE + self.code + exports)
        sizes = (ctypes.c_int * 64)()
        self._sizes = sizes[: library[f"sizes_{self.name}"](sizes)]
        if nvrtc.binding():
            ptx = nvrtc.compile_cuda(self.code, "compute_75", self.options)
            assert ptx.parameter_sizes(self.name) == self._sizes
        if sum(self._sizes) > 4096:
            raise DeviceFault("the parameters take more than 4 kB")
        self._run = library[f"run_{self.name}"]

    @property
    def kernel(self):
        self.compile()
        return types.SimpleNamespace(ptr=id(self))

    def __call__(self, grid, block, args):
        self.compile()
        (blocks,), (threads,) = grid, block
        assert isinstance(args, tuple) and type(blocks) is type(threads) is int
        if blocks < 1 or not 1 <= threads <= 1024:
            raise DeviceFault("invalid launch configuration")
        packed = [_pack(argument) for argument in args]
        if (sizes := list(map(len, packed))) != self._sizes:
            raise DeviceFault(f"arguments of widths {sizes} for parameters of {self._sizes}")
        pointers = (ctypes.c_char_p * len(packed))(*packed)
        order = np.random.default_rng(len(machine.launches)).permutation(blocks * threads)
        parts = np.array_split(order.astype(np.uint32), HOST_THREADS)
        workers = [
            threading.Thread(
                target=self._run, args=(pointers, blocks, threads, part.ctypes, len(part))
            )
            for part in parts
        ]
        for action in (threading.Thread.start, threading.Thread.join):
            for worker in workers:
                action(worker)
        for argument in args:
            if isinstance(argument, ndarray):
                argument._check_guards()
        machine.launches.append((machine.current, self.name, blocks * threads))
        machine.after_launch(self.name, args)


_occupancy = occupancyMaxActiveBlocksPerMultiprocessor
# All that the package may use, by its path in CuPy.
OFFERED = {
    "RawKernel": RawKernel,
    "ndarray": ndarray,
    "empty": empty,
    "zeros": zeros,
    "asarray": asarray,
    "get_default_memory_pool": get_default_memory_pool,
    "cuda.Device": Device,
    "cuda.runtime.getDeviceCount": getDeviceCount,
    "cuda.runtime.getDeviceProperties": getDeviceProperties,
    "cuda.runtime.deviceSynchronize": deviceSynchronize,
    f"cuda.driver.{_occupancy.__name__}": _occupancy,
}


@contextlib.contextmanager
def installed(devices=1):
    """Makes `import cupy` give the stand-in."""
    global machine
    nvrtc.binding()  # loads the real CuPy first, if there is one
    module, real = types.ModuleType("cupy"), sys.modules.get("cupy")
    for path, value in OFFERED.items():
        *parents, name = path.split(".")
        holder = module
        for parent in parents:
            holder = vars(holder).setdefault(parent, types.SimpleNamespace())
        setattr(holder, name, value)
    machine, sys.modules["cupy"] = Machine(devices), module
    try:
        yield machine
    finally:
        del sys.modules["cupy"]
        if real:
            sys.modules["cupy"] = real


def busy_fraction(machine, patch, problem, method, walkers_a_thread=100, **options):
    """Returns the fraction of a warp's lanes that step. Launches of one turn keep them in step."""
    patch(cuda_queue, "FIRST_TURNS", 1)
    patch(cuda_queue, "LAUNCH_SECONDS", 0)
    threads, totals = machine.multiprocessors * 128, []

    def count(name, arguments):
        if name == "fpt_walk":  # a slot begins with the turns that its thread worked
            turns = arguments[-2].get().view(np.uint32).reshape(threads // 32, 32, -1)[..., 0]
            totals.append((turns.sum(), 32 * turns.max(axis=1).sum()))

    machine.after_launch = count
    walkers = walkers_a_thread * threads * machine.devices
    simulate(problem, method, walkers=walkers, seed=1, backend="cuda", progress=False, **options)
    return np.divide(*np.sum(totals, axis=0))
