"""The few CuPy calls that the package makes, run on the CPU, and as strict as a device.

The kernel's text is compiled as it stands by the host compiler. Arguments are packed by CuPy's
rules and checked against the PTX. Memory starts as garbage, lies between guards, belongs to one
device, and cannot be indexed by the host. Threads run in shuffled order, on real threads.
What one host thread has filled or launched on, no other may use until the first has waited.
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
from collections import Counter
from pathlib import Path

import numpy as np

from device import nvrtc
from gpu_fpt import simulate
from gpu_fpt._backends.cuda import limits
from gpu_fpt._native import compiler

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

    def __init__(self, devices, counts_loops=False):
        self.devices, self.local = devices, threading.local()
        self.launches = []  # (device, kernel, threads)
        self.contexts = set()  # the devices that were set or used
        self.multiprocessors, self.memory = 2, 1 << 32
        self.arrays = weakref.WeakSet()
        self.bytes_to_host = 0
        # Of "compile", "occupancy", "wait", "fill", "upload", "launch" and "download". Outside a
        # thread's own stream, the last four count as "default stream" too.
        self.calls = Counter()
        self.has_watchdog, self.cached = False, 0  # the second is bytes that CuPy's pool holds
        self.stack_bytes, self.reserved = 0, 0  # of a thread; and what the driver has reserved
        # For the weighted ensemble's launches: (kernel, the most passes through loops in one
        # thread, the passes of all threads). The method's own loops are left out.
        self.counts_loops, self.loops = counts_loops, []
        self.lock = threading.RLock()
        self.after_launch = lambda name, arguments: None

    @property
    def current(self):
        return getattr(self.local, "device", 0)

    @property
    def held(self):
        with self.lock:
            own = (array._size for array in self.arrays if array._device == self.current)
            return sum(own) + self.reserved + self.cached

    def count(self, call):
        with self.lock:
            self.calls[call] += 1

    def enqueue(self, call, written=(), read=()):
        """Notes work on the thread's stream. No other may use what it writes until it waits."""
        self.count(call)
        if not getattr(self.local, "streams", 0):
            self.count("default stream")
        if any(own._busy_on not in (None, threading.get_ident()) for own in (*written, *read)):
            raise DeviceFault("an array is used while another thread's stream may write to it")
        for array in written:
            array._busy_on = threading.get_ident()

    def wait(self):
        with self.lock:
            for array in self.arrays:
                if array._busy_on == threading.get_ident():
                    array._busy_on = None

    def reserve_stacks(self):
        """Takes local memory for all the threads that the device could hold, as a driver does."""
        wanted = self.stack_bytes * 1536 * self.multiprocessors
        if wanted > self.reserved:
            if self.held - self.reserved + wanted > self.memory:
                raise RuntimeError("CUDA_ERROR_OUT_OF_MEMORY: out of memory")
            self.reserved = wanted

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
        self._busy_on = None  # the thread whose stream may still write to it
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
        machine.enqueue("download", read=[self])
        machine.wait()
        machine.bytes_to_host += self._size
        return self._contents().copy()

    def __array__(self, *arguments, **options):
        raise TypeError("the host cannot read device memory; use .get()")


def empty(shape, dtype):
    return ndarray(shape, dtype)


def zeros(shape, dtype):
    array = ndarray(shape, dtype)
    array._contents()[...] = 0
    machine.enqueue("fill", [array])
    return array


def asarray(a, *, blocking=False):
    array = ndarray(a.shape, a.dtype)
    array._contents()[...] = a
    machine.enqueue("upload", [array])
    if blocking:
        machine.wait()
    return array


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else device

    @property
    def attributes(self):
        return {
            "MultiProcessorCount": machine.multiprocessors,
            "KernelExecTimeout": int(machine.has_watchdog),
        }

    @property
    def mem_info(self):
        return machine.memory - machine.held, machine.memory

    def use(self):
        if not 0 <= self.id < machine.devices:
            raise DeviceFault("invalid device ordinal")
        machine.local.device = self.id
        machine.contexts.add(self.id)


def get_default_memory_pool():
    return types.SimpleNamespace(
        free_bytes=lambda: machine.cached, free_all_blocks=lambda: setattr(machine, "cached", 0)
    )


def getDeviceCount():
    return machine.devices


def getDeviceProperties(device):
    return {"name": b"Stand-in %d" % device}


class _PerThreadStream:
    def __enter__(self):
        machine.local.streams = getattr(machine.local, "streams", 0) + 1

    def __exit__(self, *error):
        machine.local.streams -= 1

    def synchronize(self):
        machine.count("wait")
        machine.wait()


class Stream:
    ptds = _PerThreadStream()


def occupancyMaxActiveBlocksPerMultiprocessor(func, blockSize, dynamicSMemSize):
    assert all(type(value) is int for value in (func, blockSize, dynamicSMemSize))
    machine.count("occupancy")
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


def _counting_loops(code):
    """Returns the text with a count in each loop of the weighted ensemble's driver."""
    method, mark, driver = code.partition("struct Sizes {")
    return method + mark + re.sub(r"(for \([^;]*;[^;]*;)(\)?)", _count_pass, driver)


def _count_pass(loop):
    return loop[1] + " ++standin::passes" + (loop[2] or ",")


def _pointed_to(arguments):
    """Returns the arrays among the arguments, and those whose addresses are in small ones."""
    arrays = [argument for argument in arguments if isinstance(argument, ndarray)]
    small = [a._contents() for a in arrays if a.dtype == np.uint64 and a._size < 4096]
    addresses = {word for words in small for word in words.ravel().tolist()}
    with machine.lock:
        return arrays, [array for array in machine.arrays if array.data.ptr in addresses]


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
        code = _counting_loops(self.code) if machine.counts_loops else self.code
        library = compiler.load(PRELUDE + code + exports)
        machine.count("compile")
        sizes = (ctypes.c_int * 64)()
        self._sizes = sizes[: library[f"sizes_{self.name}"](sizes)]
        parameters = re.search(rf"\b{self.name}\((.*?)\)", self.code, re.S)[1].split(",")
        self._writes = ["*" in own and "const" not in own for own in parameters]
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
        machine.reserve_stacks()
        arrays, outputs = _pointed_to(args)
        written = [a for a, may in zip(args, self._writes, strict=True) if may and a is not None]
        machine.enqueue("launch", written, read=(*arrays, *outputs))
        passes = np.zeros((HOST_THREADS, 2), np.uint64)
        pointers = (ctypes.c_char_p * len(packed))(*packed)
        order = np.random.default_rng(len(machine.launches)).permutation(blocks * threads)
        parts = np.array_split(order.astype(np.uint32), HOST_THREADS)
        workers = [
            threading.Thread(
                target=self._run,
                args=(pointers, blocks, threads, part.ctypes, len(part), own.ctypes),
            )
            for part, own in zip(parts, passes, strict=True)
        ]
        for action in (threading.Thread.start, threading.Thread.join):
            for worker in workers:
                action(worker)
        for array in arrays:
            array._check_guards()
        if machine.counts_loops:
            machine.loops.append((self.name, int(passes[:, 0].max()), int(passes[:, 1].sum())))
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
    "cuda.Stream": Stream,
    f"cuda.driver.{_occupancy.__name__}": _occupancy,
}


@contextlib.contextmanager
def installed(devices=1, counts_loops=False):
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
    machine, sys.modules["cupy"] = Machine(devices, counts_loops), module
    try:
        yield machine
    finally:
        del sys.modules["cupy"]
        if real:
            sys.modules["cupy"] = real


def busy_fraction(machine, patch, problem, method, walkers_a_thread=100, **options):
    """Returns the fraction of a warp's lanes that step. Launches of one turn keep them in step."""
    patch(limits, "LAUNCH_SECONDS", 0)
    threads, totals = machine.multiprocessors * 128, []

    def count(name, arguments):
        if (
            name == "fpt_walk" and arguments[-1]
        ):  # a slot begins with the turns that its thread worked
            turns = arguments[-2]._contents().view(np.uint32).reshape(threads // 32, 32, -1)[..., 0]
            totals.append((turns.sum(), 32 * turns.max(axis=1).sum()))

    machine.after_launch = count
    walkers = walkers_a_thread * threads * machine.devices
    simulate(problem, method, walkers=walkers, seed=1, backend="cuda", progress=False, **options)
    return np.divide(*np.sum(totals, axis=0))
