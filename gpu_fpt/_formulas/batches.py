"""Runs a long routine on a few points, with one call of NumPy for many operations.

A routine of a thousand axes repeats each operation a thousand times, and on a few points the calls
cost more than the arithmetic. So the values are the rows of one array, and operations of one kind
that do not depend on each other run together. Every digit is as if they had run one by one.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.routine import Routine

# What a run, a lone operation and a batch cost, in operations that are run one by one.
_RUN_COST, _LONE_COST, _BATCH_COST = 60, 2, 8
_WORTHWHILE = 0.75  # the most that batches may cost, as a fraction of the cost without them
_MOST_POINTS, _MOST_NUMBERS = 128, 1 << 21  # beyond these, gathering rows costs more than it saves
WHOLE_ARRAYS = ("loops", "centred")  # they take a whole group of inputs, and give many rows


class _Copy(NamedTuple):
    """Rows that are copied from an array."""

    rows: Array
    operation: int | None  # one of `WHOLE_ARRAYS` that gives the array, or None for an input
    group: int  # of inputs
    places: Array  # in that array


class Batches(NamedTuple):
    """A routine's operations in batches. A row is the number of an operation."""

    row_count: int
    copies: list[_Copy]
    calls: list[tuple[Callable[..., Any], Any, list[Any]]]  # a function, its rows, its operands'
    outputs: Array

    def suits(self, points: int) -> bool:
        return 0 < points <= _MOST_POINTS and points * self.row_count <= _MOST_NUMBERS

    def run(self, rows: Array, inputs: Sequence[Array], arrays: dict[int, Array]) -> None:
        """Completes `rows`, which holds the leaves. `arrays` has the values of `WHOLE_ARRAYS`."""
        for own, array, group, places in self.copies:
            rows[own] = np.asarray(inputs[group] if array is None else arrays[array])[places]
        for function, own, operands in self.calls:
            rows[own] = function(*[rows[operand] for operand in operands])


def batches_of(routine: Routine, functions: dict[str, Callable[..., Any]]) -> Batches | None:
    """Batches a routine's operations. Returns None if that would save little, or cannot be done."""
    operations = routine.operations
    if len(operations) < _RUN_COST:
        return None
    depths = [0] * len(operations)
    copied: dict[tuple[int | None, int], list[tuple[int, int]]] = defaultdict(list)
    alike: dict[tuple[int, str], list[tuple[int, ...]]] = defaultdict(list)
    for row, (name, operands, detail) in enumerate(operations):
        if name == "input":
            copied[None, detail[0]].append((row, detail[1]))
        elif name == "entry":
            copied[operands[0], 0].append((row, detail))
        elif name in functions and name != "pow":  # a scalar exponent rounds differently
            depths[row] = 1 + max(depths[operand] for operand in operands)
            alike[depths[row], name].append((row, *operands))
        elif name not in (*WHOLE_ARRAYS, "inputs", "literal", "constant", "clock"):
            return None
    costs = (_BATCH_COST if len(members) > 1 else _LONE_COST for members in alike.values())
    if _RUN_COST + sum(costs) > _WORTHWHILE * len(operations):
        return None
    copies = []
    for source, pairs in copied.items():
        own, places = np.array(pairs).T
        copies.append(_Copy(own, *source, places))
    calls = []
    for (_, name), members in sorted(alike.items()):
        rows, *reads = members[0] if len(members) == 1 else np.array(members).T
        calls.append((functions[name], rows, reads))
    return Batches(len(operations), copies, calls, np.array(routine.outputs, np.intp))
