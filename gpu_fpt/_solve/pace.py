"""Keeps `solve` to its time budget, and announces a long call, by predicting each grid's time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpu_fpt._deadline import OutOfTime, forecast, now, seconds_left, timed_call
from gpu_fpt._errors import NoAnswerError

_OVERTIME = 1.0  # seconds, about what a process's first call spends on imports
_PROMPT = 8.0  # seconds, within which a long call says so
_FEWEST_SITES = 5000  # on a smaller grid, the time is mostly imports and other fixed costs


@contextmanager
def within_budget(name: str, seconds: float) -> Iterator[None]:
    """Runs a block under a time budget, and refuses if that ends before there is any answer."""
    try:
        with timed_call(name, seconds, _OVERTIME):
            yield
    except OutOfTime:
        raise NoAnswerError(
            f"{name} cannot reach a first answer within the time budget of {seconds:g} s; "
            "raise time_budget"
        ) from None


class GridTimer:
    """Holds the time that the last grid took. That grows as the number of sites to the `power`."""

    def __init__(self, power: float) -> None:
        self._power, self._unit = power, 0.0
        self._began = self._created = now()

    def _seconds(self, sites: float) -> float:
        return float(self._unit * sites**self._power)

    def begin(self, sites: float) -> None:
        """Starts to time a grid, or raises `OutOfTime` if that would end after the deadline."""
        if self._seconds(sites) > seconds_left():
            raise OutOfTime
        self._began = now()

    def end(self, sites: int) -> None:
        """Notes that the grid is done, and how many sites it had."""
        if sites >= _FEWEST_SITES:
            self._unit = (now() - self._began) / sites**self._power

    def announce(self, sites: Sequence[float], remedy: str) -> None:
        """Warns if grids with these numbers of sites would make the call a long one.

        The prediction improves with each grid, so it waits for as long as the notice stays prompt.
        """
        if sites and now() - self._created + 2 * self._seconds(sites[0]) > _PROMPT:
            forecast(
                sum(map(self._seconds, sites)), f"grids of up to {sites[-1]:.2g} nodes", remedy
            )
