"""Lets the real CUDA host code run with no GPU, and counts what it asks of one.

A mock of CuPy counts calls, launches and threads, but runs no kernel. The `cpu` back end supplies
the walkers' results instead, so that `estimate` makes the decisions that it would make on a GPU.
gpu_model.py turns the counts into times.
"""

import contextlib
import sys
import threading
import time
import types
from dataclasses import dataclass, field
from unittest import mock

import numpy as np

from gpu_fpt._backends import cpu, cuda
from gpu_fpt._backends.cuda.queue import TICKET
from gpu_fpt._backends.engine import CLAIMED, FINISHED, Watch
from gpu_fpt._backends.iterations import SEGMENT_COUNT, STEP_COUNT
from gpu_fpt._backends.summary import bin_edges
from gpu_fpt._estimate.runner import Runner
from gpu_fpt._weighted_ensemble.executor import IterationExecutor

MULTIPROCESSORS, BLOCKS_PER_MULTIPROCESSOR = 128, 12
_PIECE = 2000  # iterations in one request, which would otherwise follow the clock


@dataclass
class DirectRun:
    """One chunk of independent walkers. Those of one `round` were in flight together."""

    round: int
    walkers: int
    steps: int
    longest: float  # the steps of the slowest walker


@dataclass
class WeightedRun:
    """Some iterations of a weighted ensemble."""

    iterations: int
    threads: int
    steps: float
    segments: float
    most_steps: int  # that a segment may take


@dataclass
class Counts:
    """What one call asked of the hardware, and the processor time that it took."""

    direct: list = field(default_factory=list)
    weighted: list = field(default_factory=list)
    calls: list = field(default_factory=list)  # the names of the calls to CuPy
    rounds: int = 0
    kernel_seconds: float = 0.0  # on the CPU
    host_seconds: float = 0.0  # all the rest


class _Array:
    """Has a shape, but keeps only contents that were uploaded."""

    def __init__(self, calls, shape, dtype, contents=None):
        self.shape, self.dtype = np.broadcast_shapes(shape), np.dtype(dtype)
        self.calls, self.contents, self.data = calls, contents, types.SimpleNamespace(ptr=0)

    def get(self):
        self.calls.append("download")
        return np.zeros(self.shape, self.dtype) if self.contents is None else self.contents


class _MockCupy:
    """Offers what gpu_fpt/_backends/cuda/ uses of CuPy."""

    def __init__(self):
        self.calls, self.turns_left = [], {}  # the second by a run's first walker
        attributes = {"MultiProcessorCount": MULTIPROCESSORS, "KernelExecTimeout": 0}
        device = types.SimpleNamespace(id=0, attributes=attributes, mem_info=(24 << 30,) * 2)
        device.use = lambda: None
        stream = contextlib.nullcontext()
        stream.synchronize = lambda: self.calls.append("wait")
        self.cuda = types.SimpleNamespace(
            Device=lambda _=None: device,
            Stream=types.SimpleNamespace(ptds=stream),
            runtime=types.SimpleNamespace(getDeviceCount=lambda: 1),
            driver=types.SimpleNamespace(
                occupancyMaxActiveBlocksPerMultiprocessor=lambda *_: BLOCKS_PER_MULTIPROCESSOR
            ),
        )

    def get_default_memory_pool(self):
        return types.SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype):
        return _Array(self.calls, shape, dtype)

    def zeros(self, shape, dtype):
        self.calls.append("fill")
        return _Array(self.calls, shape, dtype)

    def asarray(self, array, blocking):
        self.calls.append("upload")
        return _Array(self.calls, array.shape, array.dtype, array)

    def RawKernel(self, text, name, options):
        def launch(grid, block, arguments):
            self.calls.append(name)
            if name == "fpt_walk" and arguments[-1]:
                self._walk(arguments[3].contents.view(TICKET), int(arguments[-1]))

        launch.compile, launch.kernel = lambda: None, types.SimpleNamespace(ptr=0)
        return launch

    def _walk(self, tickets, turns):
        """Marks the runs as finished that have now had all their turns."""
        for ticket in tickets:
            first, count = int(ticket["run"]["first"]), ticket["run"]["count"]
            self.turns_left[first] -= turns
            if self.turns_left[first] <= 0:
                ticket["counters"][[CLAIMED, FINISHED]] = count


CUPY = _MockCupy()


def _processor_seconds():
    """Of Python's threads, which leaves out any that a linear algebra library keeps spinning."""
    clocks = (time.pthread_getcpuclockid(thread.ident) for thread in threading.enumerate())
    return sum(map(time.clock_gettime, clocks))


def _step_of(engine):
    """Tells the plans of one call apart, but not those of calls that differ by rounding."""
    return f"{engine.plan.time_unit:.6g}"


class _Recorder:
    """Runs each request on the CPU the first time that it comes, and afterwards only replays it."""

    def __init__(self, counts):
        self.counts, self.results, self.lock = counts, {}, threading.Lock()
        self.run_direct, self.run_weighted = cpu.CpuEngine.run, cpu.CpuIterations.run

    def _timed(self, run, engine, request):
        with self.lock:
            began = time.thread_time()
            result = run(engine, request, Watch())
            self.counts.kernel_seconds += time.thread_time() - began
        return result

    def direct(self, engine, request, _watch=None):
        if (key := (_step_of(engine), request)) not in self.results:
            batch = self._timed(self.run_direct, cpu.CpuEngine(engine.plan, 1), request)
            summary = batch.summary
            latest = float(bin_edges(np.array(summary.first_bin + summary.histogram.size)))
            longest = summary.steps / request.count * latest / summary.mean_and_squares()[0]
            run = DirectRun(self.counts.rounds, request.count, summary.steps, longest)
            self.counts.direct.append(run)
            self.results[key] = batch, longest
        return self.results[key][0]

    def weighted(self, engine, request, _watch=None):
        before = request.batch
        key = _step_of(engine), int(before.keys[0]), request.first, request.count
        if key not in self.results:
            after = self._timed(self.run_weighted, cpu.CpuIterations(engine.plan, 1), request)
            added = (after.sums - before.sums)[..., [STEP_COUNT, SEGMENT_COUNT]].sum(axis=(0, 1))
            threads = len(before.keys) * request.bin_table.rows
            run = WeightedRun(request.count, threads, *added, request.pace.cap)
            self.counts.weighted.append(run)
            self.results[key] = after
        return self.results[key]


def _on_the_cpu(recorder):
    """Returns the patches that send the runs of the `cpu` back end through the recorder."""
    return [
        mock.patch.object(cpu.CpuEngine, "run", lambda *own: recorder.direct(*own)),
        mock.patch.object(cpu.CpuIterations, "run", lambda *own: recorder.weighted(*own)),
    ]


def _on_the_mock(recorder):
    """Returns patches by which each engine runs its real host code, but gives the CPU's results."""
    run_round, run_direct, run_weighted = Runner.run, cuda.CudaEngine.run, cuda.CudaIterations.run

    def counting_rounds(runner, runs):
        recorder.counts.rounds += 1
        return run_round(runner, runs)

    def direct(engine, request, watch):
        batch = recorder.direct(engine, request)
        longest = recorder.results[_step_of(engine), request][1]
        steps_of_a_thread = batch.summary.steps / (engine.blocks * cuda.BLOCK)
        CUPY.turns_left[request.first] = (steps_of_a_thread + longest) / engine.plan.phases
        run_direct(engine, request, watch)
        return batch

    def weighted(engine, request, watch):
        run_weighted(engine, request, watch)
        return recorder.weighted(engine, request)

    return [
        mock.patch.dict(sys.modules, cupy=CUPY),
        mock.patch.object(Runner, "run", counting_rounds),
        mock.patch.object(cuda.CudaEngine, "run", direct),
        mock.patch.object(cuda.CudaIterations, "run", weighted),
    ]


def count(call, factor, backend):
    """Returns the `Counts` of one of the calls in gpu_fpt/_cli/whole_calls.py.

    The host is timed in repeats of the call, which wait for no walkers. Each changes the last
    digits of the parameter's `factor`, so that nothing that depends on it comes from a cache.
    """
    counts, options = Counts(), {"backend": backend, "threads": 1, "progress": False}
    recorder = _Recorder(counts)
    patches = (_on_the_cpu if backend == "cpu" else _on_the_mock)(recorder)
    patches.append(mock.patch.object(IterationExecutor, "piece", lambda *_: _PIECE))
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        call(factor, **options)
        recorded, seconds = len(recorder.results), []
        for repeat in (1, 2, 3):
            CUPY.calls.clear()
            began = _processor_seconds()
            call(factor * (1 + 1e-14 * repeat), **options)
            seconds.append(_processor_seconds() - began)
    assert len(recorder.results) == recorded, "a repeat made other runs"
    counts.host_seconds, counts.calls = min(seconds), list(CUPY.calls)
    return counts
