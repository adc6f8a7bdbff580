"""Sets of walkers, as ranges of indices under a seed."""

from collections.abc import Iterable
from typing import NamedTuple

from gpu_fpt._errors import InputError


class Span(NamedTuple):
    seed: int
    first: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.first


def unite(spans: Iterable[Span]) -> tuple[Span, ...]:
    """Sorts spans and joins neighbours. Refuses overlaps, which would shrink the error falsely."""
    united: list[Span] = []
    for span in sorted(spans):
        last = united[-1] if united and united[-1].seed == span.seed else None
        if last and span.first < last.end:
            raise InputError(
                f"the runs overlap: both hold walkers {span.first} to {min(span.end, last.end) - 1}"
                f" of seed {span.seed}; give each run its own seed, or its own first_walker"
            )
        if last and span.first == last.end:
            united[-1] = last._replace(end=span.end)
        else:
            united.append(span)
    return tuple(united)


def missing(whole: Span, done: Iterable[Span]) -> list[Span]:
    """Returns the gaps in `whole` that `done` leaves, which is sorted and lies within it."""
    gaps, first = [], whole.first
    for span in done:
        if first < span.first:
            gaps.append(Span(whole.seed, first, span.first))
        first = span.end
    return [*gaps, Span(whole.seed, first, whole.end)] if first < whole.end else gaps
