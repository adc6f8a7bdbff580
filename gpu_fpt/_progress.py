"""Signs of life on standard error. By default a short call shows none."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

QUIET_SECONDS = 2.0  # a shorter run shows no progress


def _delay(wanted: bool | None) -> float:
    return {True: 0.0, None: QUIET_SECONDS, False: np.inf}[wanted]


def _interval() -> float:
    """Between updates, which in a log file should be few."""
    return 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 5.0


class Progress:
    """A bar for an ensemble."""

    def __init__(self, wanted: bool | None, total: int, done: int) -> None:
        self._total, self._initial, self._began = total, done, time.time()
        self._delay = _delay(wanted)
        self._bar: Any = None
        self.show(done)

    def show(self, done: int) -> None:
        if self._bar is None and time.time() - self._began >= self._delay and sys.stderr:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=self._initial, unit=" walkers", unit_scale=True,
                leave=False, smoothing=0, miniters=0, mininterval=_interval(),
            )  # fmt: skip
            self._bar.start_t, self._bar.n = self._began, done
            self._bar.refresh()
        if self._bar is not None:
            self._bar.update(max(done - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def stages(name: str, wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Gives a function to name the stage in hand. A thread shows it, as one stage may be long."""
    began, finished, stage = time.time(), threading.Event(), ["starting"]

    def show() -> None:
        if _delay(wanted) and finished.wait(_delay(wanted)):
            return
        from tqdm import tqdm

        with tqdm(desc=f"{name}: {stage[-1]}", bar_format="{desc} [{elapsed}]", leave=False) as bar:
            bar.start_t = began
            while not finished.wait(_interval()):
                bar.set_description_str(f"{name}: {stage[-1]}")

    thread = threading.Thread(target=show, daemon=True)
    if shown := wanted is not False and sys.stderr:
        thread.start()
    try:
        yield stage.append
    finally:
        finished.set()
        if shown:
            thread.join()
