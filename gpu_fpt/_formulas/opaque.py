"""Parts of a formula that SymPy carries about without looking inside.

It would walk a shared term once for each use, and cannot hold a loop at all.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._formulas.symbolic import Expr, symbols


@dataclass(frozen=True)
class Loop:
    """The sum of `term` over rows of axes. The term is a formula of `symbols("member", width)`."""

    term: Expr
    width: int
    packed: bytes

    @classmethod
    def over(cls, term: Expr, rows: Array) -> "Loop":
        return cls(term, rows.shape[1], rows.astype(np.int16).tobytes())

    @property
    def members(self) -> tuple[Expr, ...]:
        return symbols("member", self.width)

    @cached_property
    def rows(self) -> Array:
        return np.frombuffer(self.packed, np.int16).reshape(-1, self.width).astype(np.intp)

    @cached_property
    def columns(self) -> Array:
        """The axes of each member of the term."""
        return np.ascontiguousarray(self.rows.T)


@dataclass(frozen=True)
class Loops:
    """An array: their sum alone, or its slope along each axis."""

    loops: tuple[Loop, ...]
    x: tuple[Expr, ...]
    slopes: bool = False

    @cached_property
    def label(self) -> str:
        rows = hashlib.sha256(b"".join(loop.packed for loop in self.loops)).hexdigest()
        return f"loops{rows[:8]}{'slopes' * self.slopes}"

    @cached_property
    def free_symbols(self) -> frozenset[Expr]:
        own = (loop.term.free_symbols - set(loop.members) for loop in self.loops)
        return frozenset(self.x).union(*own)


@dataclass(frozen=True)
class Centred:
    """An array: the coordinates of particles in `space` dimensions, less those of their mean."""

    x: tuple[Expr, ...]
    space: int
    label = "centred"

    @cached_property
    def free_symbols(self) -> frozenset[Expr]:
        return frozenset(self.x)


Block: TypeAlias = Loops | Centred


class Opaque(sympy.Expr):  # type: ignore[misc]
    """`label` and `number` order it among others, so that every process prints the same code."""

    __slots__ = ("content", "label", "number", "variables")
    is_Atom = is_commutative = is_real = True
    is_number = False

    def __new__(cls, content: Any, label: str, number: int) -> "Opaque":
        made: Opaque = sympy.Expr.__new__(cls)
        made.content, made.label, made.number = content, label, number
        made.variables = frozenset(content.free_symbols)
        return made

    @property
    def free_symbols(self) -> frozenset[Expr]:
        return self.variables  # type: ignore[no-any-return]

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.label, self.number, _Unordered(self.content)

    def _sympystr(self, _: object) -> str:
        return f"{self.label}[{self.number}]"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        raise NotImplementedError("only `adjoints` can differentiate this")


@dataclass(frozen=True)
class _Unordered:
    content: Any

    def __lt__(self, _: object) -> bool:
        return False


class Shared(Opaque):
    """Stands for the formula that is its content."""


class Entry(Opaque):
    """Of the block that is its content."""

    def slopes(self) -> Mapping[Expr, Expr]:
        block = self.content
        if not isinstance(block, Loops) or block.slopes:
            raise NotImplementedError("a second derivative of a loop")
        return dict(zip(block.x, entries(Loops(block.loops, block.x, True)), strict=True))


class SquaredGyration(Opaque):
    """The mean squared distance of particles from their centre. Its content is `Centred`."""

    @property
    def count(self) -> int:
        return int(len(self.content.x) // self.content.space)

    def formula(self) -> Expr:
        squares = sympy.Add(*(entry**2 for entry in entries(self.content)))
        return Shared(squares, self.label, 0) / self.count

    def slopes(self) -> Mapping[Expr, Expr]:
        pairs = zip(self.content.x, entries(self.content), strict=True)
        return {x: 2 * entry / self.count for x, entry in pairs}


def entries(block: Block) -> list[Expr]:
    return [Entry(block, block.label, axis) for axis in range(len(block.x))]


def total(loops: list[Loop], x: tuple[Expr, ...]) -> Expr:
    block = Loops(tuple(loops), x)
    return Entry(block, block.label, 0) if loops else sympy.S.Zero


def sharing(label: str) -> Callable[[Expr], Expr]:
    """Returns a function that gives the same `Shared` for the same formula."""
    made: dict[Expr, Expr] = {}

    def share(formula: Expr) -> Expr:
        if formula not in made:
            made[formula] = Shared(formula, label, len(made))
        return made[formula]

    return share
