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

# What a run, a lone operation and a group cost, in operations that are run one by one.
_RUN_COST, _LONE_COST, _GROUP_COST = 60, 2, 8
_MOST_POINTS, _MOST_NUMBERS = 128, 1 << 21  # beyond these, gathering rows costs more than it saves
WHOLE_ARRAYS = ("inputs", "loops", "centred")  # the operations whose value has many rows


class Layers(NamedTuple):
    """A routine's operations in groups. A row is the number of an operation."""

    operations: int
    # Rows that are copied: the operation of their array or None, its group, and where in it.
    copies: list[tuple[Array, int | None, int, Array]]
    groups: list[tuple[Callable[..., Any], Any, list[Any]]]  # a function, its rows, its operands'
    outputs: Array

    def suit(self, points: int) -> bool:
        return 0 < points <= _MOST_POINTS and points * self.operations <= _MOST_NUMBERS

    def run(self, rows: Array, inputs: Sequence[Array], arrays: dict[int, Array]) -> None:
        """Completes `rows`, which holds the leaves. `arrays` has the values of `WHOLE_ARRAYS`."""
        for own, array, group, places in self.copies:
            rows[own] = np.asarray(inputs[group] if array is None else arrays[array])[places]
        for function, own, operands in self.groups:
            rows[own] = function(*[rows[operand] for operand in operands])


def layers_of(routine: Routine, functions: dict[str, Callable[..., Any]]) -> Layers | None:
    """Groups a routine's operations. Returns None if that would save little, or cannot be done."""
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
        elif name in functions and name != "pow":  # NumPy rounds it otherwise if given a number
            depths[row] = 1 + max(depths[operand] for operand in operands)
            alike[depths[row], name].append((row, *operands))
        elif name not in (*WHOLE_ARRAYS, "literal", "constant", "clock"):
            return None
    costs = (_GROUP_COST if len(members) > 1 else _LONE_COST for members in alike.values())
    if _RUN_COST + sum(costs) > 0.75 * len(operations):
        return None
    copies = []
    for source, pairs in copied.items():
        own, places = np.array(pairs).T
        copies.append((own, *source, places))
    groups = []
    for (_, name), members in sorted(alike.items()):
        rows, *reads = members[0] if len(members) == 1 else np.array(members).T
        groups.append((functions[name], rows, reads))
    return Layers(len(operations), copies, groups, np.array(routine.outputs, np.intp))
