"""Threads that are kept between calls, since starting one costs as much as a small run.

Unlike those of a `ThreadPoolExecutor`, they never make work wait, do not delay the exit of Python,
and leave no trace in a forked process.
"""

import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_MOST_IDLE = 256
_Returned = TypeVar("_Returned")


class _KeptThread(threading.Thread):
    """Runs the tasks in its inbox, until it finds None there."""

    def __init__(self) -> None:
        super().__init__(name="gpu-fpt", daemon=True)
        self.inbox: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self.inbox = queue.SimpleQueue()

    def run(self) -> None:
        while task := self.inbox.get():
            self._complete(*task)
            del task  # so that an idle thread holds no arrays

    def _complete(self, work: Callable[[], Any], future: Future[Any]) -> None:
        """Runs a task. The thread is free again before the caller hears of the outcome."""
        try:
            found = work()
        except BaseException as error:
            self._rest()
            future.set_exception(error)
        else:
            self._rest()
            future.set_result(found)

    def _rest(self) -> None:
        if len(_idle) < _MOST_IDLE:
            _idle.append(self)
        else:
            self.inbox.put(None)


_idle: list[_KeptThread] = []


def _take_idle() -> _KeptThread | None:
    try:
        return _idle.pop()
    except IndexError:
        return None


def in_thread(work: Callable[[], _Returned]) -> Future[_Returned]:
    """Starts `work` at once in another thread, and returns a future that cannot be cancelled."""
    if not (thread := _take_idle()):
        thread = _KeptThread()
        thread.start()
    future: Future[_Returned] = Future()
    future.set_running_or_notify_cancel()  # from here on, `cancel` does nothing
    thread.inbox.put((work, future))
    return future


def _end_idle_threads() -> None:
    """Ends the idle threads, as Python warns of a fork in a process that has any."""
    while thread := _take_idle():
        thread.inbox.put(None)
        thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_idle_threads, after_in_child=_idle.clear)
