"""The runs that are open on one GPU. Their walkers share its threads and its launches."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_fpt._backends.cuda import limits
from gpu_fpt._backends.engine import CLAIMED, FINISHED, RUN, Watch
from gpu_fpt._checks import Array

_MOST_TURNS = 1 << 24
# `Ticket` of kernels/drivers/cuda_driver.cu.
TICKET = np.dtype([("run", RUN), ("output", np.uint64, 4), ("counters", np.uint64, 4)])
Launch = Callable[[Array, int, int], Array]


class BrokenQueue(Exception):
    """Another run's launch failed, so this run must start again in a new queue."""


def first_turns(turn_seconds: float, goal: float) -> int:
    """Returns how many turns to launch before any has been timed, given a bound on one."""
    return max(int(goal / limits.UNTIMED_MARGIN / turn_seconds), 1)


def next_turns(turns: int, seconds: float, goal: float) -> int:
    """Returns how many turns would last `goal` seconds, if `turns` have lasted `seconds`."""
    return min(max(int(turns * limits.growth(seconds, goal)), 1), _MOST_TURNS)


@dataclass(eq=False)
class _Ticket:
    run: Array
    output: Sequence[Any]  # held for as long as a launch may write to it
    counters: Array
    is_withdrawn: bool = False

    def lacks(self, counter: int) -> bool:
        return not self.is_withdrawn and bool(self.counters[counter] < self.run["count"][0])

    def packed(self) -> Array:
        record = np.zeros(1, TICKET)
        record["run"], record["counters"] = self.run, self.counters
        record["output"] = [0 if array is None else array.data.ptr for array in self.output]
        record["run"]["count"] *= not self.is_withdrawn
        return record.view(np.uint64)


class Queue:
    """Each run has a thread that waits for it, and one of those at a time launches for all.

    `launch` takes the tickets, the oldest one's number and the turns, and gives the tickets back.
    Each launch aims to last `goal` seconds, and holds `lock`. One that fails may have moved walkers
    without bringing their counters back, so the queue then takes no further launch.
    """

    def __init__(
        self, launch: Launch, turn_seconds: float, goal: float, lock: AbstractContextManager[Any]
    ) -> None:
        self._launch, self._goal, self._lock = launch, goal, lock
        self._condition, self._is_launching = threading.Condition(), False
        self._tickets: list[_Ticket] = []
        self._first_turns = self._turns = first_turns(turn_seconds, goal)
        self._oldest, self._ran_dry, self.is_broken = 0, False, False

    def walk(self, run: Array, output: Sequence[Any], watch: Watch) -> None:
        """Adds a run to the queue, and returns when its walkers have all finished."""
        watch.counters[:] = 0
        ticket = _Ticket(run, output, watch.counters)
        with self._condition:
            self._tickets.append(ticket)
        try:
            while ticket.lacks(FINISHED):
                self._launch_or_wait(ticket)
                watch.check()
            watch.check()  # another thread's launch may have ended the run since the last check
        finally:
            ticket.is_withdrawn = True

    def _launch_or_wait(self, own: _Ticket) -> None:
        """Makes the next launch for all the runs, or waits while another thread does."""
        with self._condition:
            if self._is_launching:
                self._condition.wait()
                return
            if not own.lacks(FINISHED):
                return
            if self.is_broken:
                raise BrokenQueue
            self._is_launching = True
            while not self._tickets[0].lacks(FINISHED):
                del self._tickets[0]
                self._oldest += 1
            tickets = list(self._tickets)
        try:
            with self._lock:
                self._run(tickets)
        except BaseException:
            self.is_broken = True
            raise
        finally:
            with self._condition:
                self._is_launching = False
                self._condition.notify_all()

    def _run(self, tickets: list[_Ticket]) -> None:
        """Launches once, and updates the tickets' counters and the length of the next launch."""
        waiting = [ticket for ticket in tickets if ticket.lacks(CLAIMED)]
        # Start short after a lull: the last launches ran on an almost idle device.
        if waiting and self._ran_dry:
            self._turns = self._first_turns
        began, packed = time.perf_counter(), np.concatenate([t.packed() for t in tickets])
        after = self._launch(packed, self._oldest, self._turns).view(TICKET)["counters"]
        for ticket, counters in zip(tickets, after, strict=True):
            if not ticket.is_withdrawn:
                ticket.counters[:] = counters
            if not ticket.lacks(FINISHED):  # it may stay in the queue long, behind an older one
                ticket.output = [None] * len(ticket.output)
        self._turns = next_turns(self._turns, time.perf_counter() - began, self._goal)
        self._ran_dry = not any(ticket.lacks(CLAIMED) for ticket in tickets)
