"""Signs of life on standard error. By default a short call shows none."""

import shutil
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from gpu_fpt._threads import in_thread

QUIET_SECONDS = 2.0  # a shorter run shows no progress
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 600.0  # between the lines of a log


def _delay(wanted: bool | None) -> float:
    return {True: 0.0, None: QUIET_SECONDS, False: np.inf}[wanted]


class _Line:
    """Rewrites one line in place on a terminal. In a log file it adds lines, and few of them."""

    def __init__(self) -> None:
        self._is_live = bool(sys.stderr) and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._bar: Any = None
        self._due, self._pause = 0.0, 0.2 if self._is_live else _FIRST_PAUSE

    def show(self, text: Callable[[bool], str]) -> None:
        """Shows the line if it is due. `text` is told whether it is for a terminal."""
        if time.monotonic() < self._due or not sys.stderr:
            return
        self._due = time.monotonic() + self._pause
        if not self._is_live:
            self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
            print(text(False), file=sys.stderr, flush=True)
        elif self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=text(True), bar_format="{desc}", leave=False)
        else:
            self._bar.set_description_str(text(True))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Progress:
    """A bar for an ensemble."""

    def __init__(self, wanted: bool | None, total: int, done: int) -> None:
        self._total, self._initial, self._done = total, done, done
        self._began, self._delay, self._line = time.monotonic(), _delay(wanted), _Line()
        self.show(done)

    def _text(self, is_live: bool) -> str:
        from tqdm import tqdm

        columns = min(shutil.get_terminal_size().columns - 1, 100) if is_live else 0
        return tqdm.format_meter(
            self._done, self._total, time.monotonic() - self._began, columns, ascii=True,
            unit=" walkers", unit_scale=True, initial=self._initial,
        )  # fmt: skip

    def show(self, done: int) -> None:
        self._done = max(done, self._done)
        if time.monotonic() - self._began >= self._delay:
            self._line.show(self._text)

    def close(self) -> None:
        self._line.close()


@contextmanager
def stages(name: str, wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Gives a function to name the stage in hand. A thread shows it, as one stage may be long."""
    if wanted is False or not sys.stderr:
        yield lambda _: None
        return
    began, finished, stage = time.monotonic(), threading.Event(), deque(["working"], 1)

    def show() -> None:
        if _delay(wanted) and finished.wait(_delay(wanted)):
            return
        with closing(_Line()) as line:
            while True:
                line.show(lambda _: f"{name}: {stage[-1]} [{time.monotonic() - began:.0f} s]")
                if finished.wait(0.2):
                    return

    showing = in_thread(show)
    try:
        yield stage.append
    finally:
        finished.set()
        if time.monotonic() - began >= _delay(wanted):  # before that, it has written nothing
            showing.exception()  # waits; a failure to draw must not cost the caller its answer
