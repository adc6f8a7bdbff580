"""Keeps the engines of the latest runs, since an estimate returns to each step size many times."""

from collections import deque
from dataclasses import replace

from gpu_fpt._ensemble.execution.hardware import Hardware
from gpu_fpt._ensemble.execution.pools import Pool
from gpu_fpt._ensemble.options import Options
from gpu_fpt._methods.base import Method
from gpu_fpt._model.problem import Problem

_KEPT = 3  # the refinement levels that are in use at a time; each may hold memory on a GPU


class RecentPools:
    """The pools that one call has used last."""

    def __init__(self) -> None:
        self._kept: deque[tuple[Problem, tuple[Method, Hardware, bool], Pool]] = deque(maxlen=_KEPT)

    def pool_for(
        self, hardware: Hardware, problem: Problem, method: Method, options: Options
    ) -> Pool:
        """Returns what `hardware.pool` would, and makes it only if it is not kept."""
        for number, (own, settings, kept) in enumerate(self._kept):
            if own is problem and settings == (method, hardware, options.is_endless):
                pool = kept
                del self._kept[number]
                break
        else:
            pool = hardware.pool(problem, method, options)
        settled = replace(hardware, backend=pool.ready.backend)  # as later runs will name it
        self._kept.append((problem, (method, settled, options.is_endless), pool))
        return pool

    def clear(self) -> None:
        """Forgets them all. A pool whose run was stopped by an error cannot be used again."""
        self._kept.clear()
