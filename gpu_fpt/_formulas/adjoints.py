"""All the slopes of a long formula, at a few times its own cost: differentiation in reverse.

Terms that differ only in their coordinates, as those of pairs of atoms do, become a loop.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import sympy

from gpu_fpt._formulas import symbolic
from gpu_fpt._formulas.opaque import Loop, Opaque, Shared, sharing, total
from gpu_fpt._formulas.symbolic import ONE, Expr, Where, depends_on, split_off, symbols

_SMALL = 8  # nodes: SymPy may as well see inside a smaller term, and cancel what it can
_FEWEST_TERMS, _WORTH_A_LOOP = 8, 400  # the second is in nodes


@cache
def _partials(function: type, count: int) -> tuple[Expr, ...]:
    arguments = symbols("argument", count)
    return tuple(function(*arguments).diff(argument) for argument in arguments)


def _factored(formula: Expr, scale: Expr, variables: frozenset[Expr]) -> Expr | None:
    """Returns a sum like scale * (a/s**4 + b/s**7) as (scale*a + scale*b/s**3) / s**4.

    That takes fewer products. The result is None unless all terms are inverse powers of one base.
    """
    terms = [split_off(sympy.Mul, term, variables) for term in sympy.Add.make_args(formula)]
    bases, exponents = zip(*(power.as_base_exp() for _, power in terms), strict=True)
    if len(terms) < 2 or len(set(bases)) > 1 or not all(e.is_Integer and e < 0 for e in exponents):
        return None
    common = bases[0] ** max(exponents)
    return common * sympy.Add(*(scale * fixed * (power / common) for fixed, power in terms))


class _ReverseSweep:
    def __init__(self, variables: Sequence[Expr]) -> None:
        self.variables, self.share = frozenset(variables), sharing("adjoint")
        self.order: list[Expr] = []  # the nodes that vary, each after its operands
        self._varying: dict[Expr, bool] = {}
        self._sizes: dict[Expr, int] = {}

    def visit(self, node: Expr) -> bool:
        """Adds the varying nodes of a formula to `order`, and returns whether it varies."""
        if node not in self._varying:
            inside = (node.content,) if isinstance(node, Shared) else node.args
            varies = [self.visit(operand) for operand in inside]
            self._varying[node] = any(varies) if inside else depends_on(node, self.variables)
            self.order += [node] * self._varying[node]
        return self._varying[node]

    def size(self, node: Expr) -> int:
        if node not in self._sizes:
            self._sizes[node] = 1 + sum(map(self.size, node.args))
        return self._sizes[node]

    def held(self, node: Expr, small: int) -> Expr:
        """Returns the node, as a `Shared` if it varies and has more than `small` nodes."""
        is_large = self.size(node) > small and depends_on(node, self.variables)
        return self.share(node) if is_large else node

    def partials(self, node: Expr, small: int) -> Iterator[tuple[Expr, Expr]]:
        """Yields each operand that varies, and the node's derivative with respect to it."""
        if isinstance(node, Shared):
            yield node.content, ONE
        elif isinstance(node, Opaque):
            yield from node.slopes().items()
        elif node.is_Add:
            yield from ((term, ONE) for term in node.args if self._varying[term])
        else:
            values = [self.held(operand, small) for operand in node.args]
            for place, operand in enumerate(node.args):
                if self._varying[operand]:
                    yield operand, self._partial(node, values, place)

    def _partial(self, node: Expr, values: list[Expr], place: int) -> Expr:
        if node.is_Mul:
            return sympy.Mul(*values[:place], *values[place + 1 :])
        if node.is_Pow and not place:
            return node.exp * values[0] ** (node.exp - 1)
        if isinstance(node, sympy.exp):
            return self.share(node)
        given = dict(zip(symbols("argument", len(values)), values, strict=True))
        return _partials(node.func, len(values))[place].xreplace(given)

    def times(self, adjoint: Expr, partial: Expr, may_be_unused: bool) -> Expr:
        """Returns an adjoint times a partial derivative, as one term of the chain rule."""
        fixed, varying = split_off(sympy.Mul, partial, self.variables)
        if may_be_unused and varying != 1:  # the slope of a branch not taken may be NaN
            return Where(symbolic.Magnitude(adjoint), adjoint * partial, adjoint)
        if isinstance(adjoint, Shared) and fixed not in (1, -1) and varying != 1:
            scaled = _factored(adjoint.content, fixed, self.variables) or adjoint * fixed
            return self.share(scaled) * self.share(varying)  # once for all the axes
        return adjoint * partial


def reverse_gradient(formula: Expr, variables: Sequence[Expr], small: int = _SMALL) -> list[Expr]:
    """Returns the gradient, by reverse-mode differentiation. Terms up to `small` stay open."""
    sweep, formula = _ReverseSweep(variables), ONE * formula
    sweep.visit(formula)
    incoming: dict[Expr, list[Expr]] = defaultdict(list, {formula: [ONE]})
    in_branches: set[Expr] = set()
    for node in reversed(sweep.order):
        if node in sweep.variables:
            continue
        if (adjoint := sweep.held(sympy.Add(*incoming[node]), small)) == 0:
            continue
        # Under a factor that varies, nothing would cancel.
        largest_open = 1 if depends_on(adjoint, sweep.variables) else small
        for operand, partial in sweep.partials(node, largest_open):
            incoming[operand].append(sweep.times(adjoint, partial, node in in_branches))
            if node in in_branches or isinstance(node, Where | symbolic.Extreme):
                in_branches.add(operand)
    return [sympy.Add(*incoming[variable]) for variable in variables]


def _terms(formula: Expr, x: frozenset[Expr], factor: Expr = ONE) -> Iterator[Expr]:
    for term in sympy.Add.make_args(formula):
        fixed, varying = split_off(sympy.Mul, term, x)
        if varying.is_Add:
            yield from _terms(varying, x, factor * fixed)
        else:
            yield factor * term


def with_loops(formula: Expr, x: tuple[Expr, ...]) -> Expr:
    """Returns the same formula, with loops for terms that differ only in their coordinates."""
    axes, size = {variable: axis for axis, variable in enumerate(x)}, _ReverseSweep(x).size
    if size(formula) < _WORTH_A_LOOP or formula.has(Opaque):
        return formula
    by_row: dict[tuple[int, ...], list[Expr]] = defaultdict(list)
    for term in _terms(formula, frozenset(x)):
        by_row[tuple(sorted(axes[s] for s in term.free_symbols if s in axes))].append(term)
    alike: dict[tuple[Expr, int], list[tuple[int, ...]]] = defaultdict(list)
    for row in sorted(by_row):
        members = dict(zip((x[axis] for axis in row), symbols("member", len(row)), strict=True))
        alike[sympy.Add(*by_row[row]).xreplace(members), len(row)].append(row)
    loops, rest = [], []
    for (term, width), rows in alike.items():
        if width > 1 and len(rows) >= max(_FEWEST_TERMS, _WORTH_A_LOOP / 2 / size(term)):
            loops.append(Loop.over(term, np.array(rows)))
        else:
            rest += [own for row in rows for own in by_row[row]]
    return sympy.Add(total(loops, x), *rest) if loops else formula
