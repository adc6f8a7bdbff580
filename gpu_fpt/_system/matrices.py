"""Sparse matrices of formulas: a noise, and the root of a diffusion tensor."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import sympy

from gpu_fpt._formulas.symbolic import ZERO, Expr, square_root

# One entry a source of noise: by axis, how hard it pushes there.
Columns: TypeAlias = list[dict[int, Expr]]


def by_rows(columns: Columns, count: int) -> Columns:
    rows: Columns = [{} for _ in range(count)]
    for source, column in enumerate(columns):
        for axis, entry in column.items():
            rows[axis][source] = entry
    return rows


def times(vector: Sequence[Expr], entries: Mapping[int, Expr]) -> Expr:
    return sympy.Add(*(vector[index] * entry for index, entry in entries.items()))


def cholesky(rows: Columns) -> Columns:
    """Returns the lower triangle L for which L Lᵀ is the symmetric matrix with these rows."""
    columns: Columns = []
    for j, row in enumerate(rows):
        rest = {
            i: row.get(i, ZERO) - sympy.Add(*(c[i] * c[j] for c in columns if i in c and j in c))
            for i in range(j, len(rows))
        }
        root = square_root(rest.pop(j))
        columns.append({j: root} | {i: part / root for i, part in rest.items() if part != 0})
    return columns
