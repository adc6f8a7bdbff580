"""A routine as a C++ function. It holds only operations and numbers, and no text of the user's.

With many axes, statements that differ only in their indices become loops, so the text stays short.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from functools import lru_cache

import numpy as np

from gpu_fpt._formulas.opaque import Loop
from gpu_fpt._formulas.routine import Passes, Routine

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_LEAVES = {"input", "inputs", "literal", "constant", "clock", "entry"}
_SLOW = {"div", "sqrt", "inverse_sqrt"}
_LONG_ROUTINE = 400  # operations; copies of a longer one at each call would slow the compiler
_COPIED_OPERATIONS = 200  # in all the copies of a pair's term, to keep the compile short
MANY_AXES = 12
_FEWEST_REPEATS = 6  # of a statement, for a loop
_FEW_USES, _SHORT, _LONGEST = 4, 100, 400  # a short term is repeated; the compiler will share it
_SERIES, _SERIES_SIZE = re.compile(r"\b(exp|log|sin|cos|tan|atan|pow)\w*\("), 8
_ADDITION = re.compile(r"(v\d+) = (.*);")  # only a running sum assigns to a variable again
_SHORT_TERM = 4  # operations; only with such terms do the additions limit a sum's speed
_INDEX = re.compile(r"(?<=\[)(\d+)(?=\])")


def _loop(count: int, statement: str) -> str:
    if (addition := _ADDITION.fullmatch(statement)) and size_of(statement) <= _SHORT_TERM:
        total, value = addition.groups()  # the total plus a term, so it can be split into parts
        term = f"[&](int n, Real {total}) FPT_LAMBDA {{ return {value}; }}"
        return f"{total} += sum_over<{count}>({term});"
    return f"FPT_UNROLL for (int n = 0; n < {count}; ++n) {statement}"


def _stepping(first: int, step: int) -> str:
    return f"{first} + {step} * n" if step else str(first)


def _rolled(statements: list[str]) -> Iterator[str]:
    pieces = [_INDEX.split(statement) for statement in statements]
    indices = [np.array(piece[1::2], int) for piece in pieces]
    first = 0
    while first < len(pieces):
        end, piece = first + 1, list(pieces[first])
        while end < len(pieces) and pieces[end][::2] == piece[::2]:
            steps = indices[first + 1] - indices[first]
            if (indices[end] != indices[first] + (end - first) * steps).any():
                break
            end += 1
        if end - first < _FEWEST_REPEATS:
            yield statements[first]
            first += 1
        else:
            piece[1::2] = map(_stepping, indices[first], steps)
            yield _loop(end - first, "".join(piece))
            first = end


def _particles_in_pairs(loop: Loop) -> int:
    """Returns how many particles the loop takes all the pairs of, or 0."""
    space = loop.width // 2
    count = (int(loop.rows.max()) + 1) // max(space, 1)
    pairs = np.array(np.triu_indices(count, 1)).T[:, :, None] * space + np.arange(space)
    return count * np.array_equal(pairs.reshape(len(pairs), 2 * space), loop.rows)


def _step_along_chain(loop: Loop) -> int:
    """Returns how far each row lies after the last, if they are overlapping ranges, or else 0."""
    rows = loop.rows
    step = int(rows[min(1, len(rows) - 1), 0] - rows[0, 0])
    ranges = rows[0, 0] + step * np.arange(len(rows))[:, None] + np.arange(loop.width)
    return step if 0 < step < loop.width and np.array_equal(rows, ranges) else 0


def _is_chain_of_all(loop: Loop, axes: int) -> bool:
    return bool(_step_along_chain(loop) and loop.rows[0, 0] == 0 and loop.rows[-1, -1] == axes - 1)


def _over_pairs(loop: Loop, term: str, text: str, arguments: str) -> str:
    """Returns the statement that sums a term over all pairs, by way of kernels/numbers/loops.h."""
    copies = max(_COPIED_OPERATIONS // size_of(text), 1)
    sizes = f"{_particles_in_pairs(loop)}, {loop.width // 2}, {copies}"
    return f"add_pairs<{term}_slow_part, {term}, {sizes}>({arguments});"


def _along_chain(loop: Loop, term: str, overwrites: bool, arguments: str) -> str:
    """Returns the statement that sums a term's slopes over overlapping ranges of axes."""
    sizes = f"{loop.rows[0, 0]}, {_step_along_chain(loop)}, {len(loop.rows)}, {loop.width}"
    return f"add_along<{term}, {sizes}, {int(overwrites)}>({arguments});"


def _over_rows(loop: Loop, term: str, arguments: str) -> str:
    """Returns the statement that sums a term over any rows of axes."""
    rows = loop.rows
    steps = rows[min(1, len(rows) - 1)] - rows[0]
    if (np.diff(rows, axis=0) == steps).all():
        listed, axes = "", ", ".join(map(_stepping, rows[0], steps))
    else:
        listed = f"static constexpr short rows[] = {{{', '.join(map(str, rows.flat))}}}; "
        axes = ", ".join(f"rows[{loop.width} * n + {m}]" for m in range(loop.width))
    call = f"{{ const int axes[] = {{{axes}}}; add_term<{term}>({arguments}, axes); }}"
    return f"{{ {listed}{_loop(len(rows), call)} }}"


class _Printer:
    def __init__(self, name: str, routine: Routine, places: tuple[str, ...]) -> None:
        self.name, self.routine, self.operations = name, routine, routine.operations
        self.outputs, self.input_count = routine.outputs, len(routine.input_sizes)
        self.places, self.is_wide = places, max(routine.input_sizes, default=0) > MANY_AXES
        operands = (operand for step in self.operations for operand in step.operands)
        self.uses = Counter([*routine.outputs, *operands])
        self.texts: dict[int, str] = {}
        self.statements: dict[int, list[str]] = {}
        self.sums: dict[int, list[int]] = {}  # the additions so far, of a sum that goes on
        self.terms: list[str] = []
        self.rows: dict[Hashable, str] = {}
        self.offsets: dict[Hashable, list[int]] = defaultdict(list)  # that are looked up in a cell
        for step in self.operations:
            if step.name == "lookup":
                self.offsets[step.operands, step.detail[1]].append(step.detail[0])

    def _product_in(self, index: int) -> int | None:
        """Returns the operand of an addition that can be fused with it, if there is one."""
        name, operands, _ = self.operations[index]
        products = [o for o in operands if self.operations[o].name == "mul" and self.uses[o] == 1]
        return products[-1] if products and name in ("add", "sub") else None

    def _value(self, index: int) -> str:
        name, operands, detail = self.operations[index]
        v = [self.texts[operand] for operand in operands]
        if (product := self._product_in(index)) is not None:
            a, b = (self.texts[operand] for operand in self.operations[product].operands)
            self.statements.pop(product, None)
            minus = "-" * (name == "sub")
            if product == operands[1]:
                return f"mul_add({minus}{a}, {b}, {v[0]})"
            return f"mul_add({a}, {b}, {minus}{v[1]})"
        match name:
            case "add" | "sub" | "mul" | "div":
                return f"({v[0]} {_INFIX[name]} {v[1]})"
            case "neg":
                return f"(-{v[0]})"
            case "input":
                return f"in{detail[0]}[{detail[1]}]"
            case "inputs":
                return f"in{detail}"
            case "entry":
                return f"{v[0]}[{detail}]"
            case "literal":
                return f"real({detail!r}f)"
            case "constant":
                return self.places[int(detail)]
            case "clock":
                return f"k.clock[{detail}]"
            case "lookup":
                return self._lookup(index)
            case "search":
                return f"search(k.table + {detail[0]}, {detail[1]}, {v[0]})"
        return f"{name}({', '.join(v)})"

    def _lookup(self, index: int) -> str:
        """Returns the text of a table's entry. Entries within four of each other come together."""
        _, operands, (offset, strides) = self.operations[index]
        steps = [(self.operations[o], o) for o in operands]
        cells = [self.texts[step.operands[0] if step.name == "whole" else o] for step, o in steps]
        cell = " + ".join(f"to_int({c}) * {s}" for c, s in zip(cells, strides, strict=True))
        wanted = sorted(self.offsets[operands, strides])
        while (first := max(wanted[-1] - 3, 0)) > offset:
            wanted = [other for other in wanted if other < first]
        if sum(other >= first for other in wanted) < 2 or max(self.offsets[operands, strides]) < 3:
            return f"gather(k.table + {offset}, {cell})"
        if (key := (operands, strides, first)) not in self.rows:
            self.rows[key] = row = f"row{len(self.rows)}"
            fetch = f"gather_row(k.table + {first}, {cell}, {row});"
            self.statements[-len(self.rows)] = [f"Real {row}[4];", fetch]
        return f"{self.rows[key]}[{offset - first}]"

    def _loops(self, index: int, point: str, passes: Passes) -> list[str]:
        """Returns the statements that declare an array, and sum each loop's term into it."""
        array, size = self.texts[index], "DIM" if passes.slopes else "1"
        statements = [f"Real {array}[{size}];"]
        if passes.slopes and self._can_sum_in_output(index):
            statements = [f"auto& {array} = *reinterpret_cast<Real(*)[DIM]>(out);"]
        # A first loop along a chain of all the axes can write its sums without zeroing them.
        axes = self.routine.input_sizes[0]
        overwrites = passes.slopes and _is_chain_of_all(passes.loops[0][0], axes)
        if not overwrites:
            statements.append(f"fill({array}, real(0));")
        for loop, routine in passes.loops:
            term = _TermPrinter(f"{self.name}_term{len(self.terms)}", routine, self.places)
            arguments, is_pairs = f"k, {point}, {array}", bool(_particles_in_pairs(loop))
            self.terms.append(term.text_in_two_parts() if is_pairs else term.text())
            if is_pairs:
                statements.append(_over_pairs(loop, term.name, self.terms[-1], arguments))
            elif passes.slopes and _step_along_chain(loop):
                statements.append(_along_chain(loop, term.name, overwrites, arguments))
            else:
                statements.append(_over_rows(loop, term.name, arguments))
            overwrites = False
        return statements

    def _can_sum_in_output(self, array: int) -> bool:
        """Returns whether `out` can hold an array of slopes until the outputs replace them.

        The routine must map the point to one output an axis, as a force does; no such routine with
        loops is called in place. No output may read an entry before its own, and no second array
        may want the place.
        """
        if self.routine.input_sizes != [len(self.outputs)]:
            return False
        lowest: list[float] = []  # for each operation, the first entry that it depends on
        for index, (name, operands, detail) in enumerate(self.operations):
            if name == "loops" and detail.slopes and index != array:
                return False
            is_entry = name == "entry" and operands == (array,)
            lowest.append(
                detail if is_entry else min((lowest[o] for o in operands), default=np.inf)
            )
        return all(lowest[output] >= n for n, output in enumerate(self.outputs))

    def _running_sum(self, additions: list[int]) -> list[str]:
        variable = f"v{additions[-1]}"
        statements = [f"Real {variable} = {self._value(additions[0])};"]
        for before, addition in itertools.pairwise(additions):
            self.statements.pop(before, None)
            self.texts[before] = variable
            statements.append(f"{variable} = {self._value(addition)};")
        return statements

    def _print(self, index: int) -> None:
        name, operands, detail = self.operations[index]
        self.texts[index] = variable = f"v{index}"
        if name == "loops":
            self.statements[index] = self._loops(index, self.texts[operands[0]], detail)
        elif name == "centred":
            call = f"centre<{detail}>({self.texts[operands[0]]}, {variable});"
            self.statements[index] = [f"Real {variable}[DIM];", call]
        elif len(self.sums.get(index, ())) > _FEWEST_REPEATS:
            self.statements[index] = self._running_sum(self.sums[index])
        else:
            value, uses = self._value(index), self.uses[index]
            is_brief = uses <= _FEW_USES and len(value) <= (_LONGEST if uses == 1 else _SHORT)
            if name == "inputs" or (self.is_wide and (name in _LEAVES or is_brief)):
                self.texts[index] = value
            else:
                self.statements[index] = [f"const Real {variable} = {value};"]

    def _find_sums(self) -> None:
        """Follows first operands only, so each addition is the sum so far plus or minus a term."""
        for index, (name, operands, _) in enumerate(self.operations):
            if name in ("add", "sub"):
                goes_on = self.uses[operands[0]] == 1
                self.sums[index] = self.sums.pop(operands[0], []) if goes_on else []
                self.sums[index].append(index)

    def text(self) -> str:
        if self.is_wide:
            self._find_sums()
        for index in range(len(self.operations)):
            self._print(index)
        statements = [line for lines in self.statements.values() for line in lines]
        statements += [f"out[{n}] = {self.texts[o]};" for n, o in enumerate(self.outputs)]
        body = "".join(f"    {s}\n" for s in (_rolled(statements) if self.is_wide else statements))
        inputs = "".join(f"const Real* in{n}, " for n in range(self.input_count))
        kind = "FPT_RARE" if size_of(body) > _LONG_ROUTINE or self.terms else "FPT_INLINE"
        head = f"{kind} void {self.name}(const Context& k, {inputs}Real* out)"
        return "".join(self.terms) + f"{head} {{\n{body}}}\n"


class _TermPrinter(_Printer):
    """Prints the term of a loop, where most of the time goes."""

    given: int | None = None  # the operation whose result comes as a second input

    def _value(self, index: int) -> str:
        name, operands, _ = self.operations[index]
        if index == self.given:
            return "in1[0]"
        if name == "div":  # on a GPU an exact division is a call, which stalls the loop's loads
            return f"quotient({self.texts[operands[0]]}, {self.texts[operands[1]]})"
        return super()._value(index)

    def text_in_two_parts(self) -> str:
        """Returns the `SlowPart` and the `Term` of a pair. The compiler drops what each ignores."""
        slow = (i for i, step in enumerate(self.operations) if step.name in _SLOW)
        self.given, self.input_count = next(slow, None), 2
        first = _TermPrinter(f"{self.name}_slow_part", self.routine, self.places)
        last = 0 if self.given is None else self.given  # any value will do if none is read
        first.operations, first.outputs = self.operations[: last + 1], [last]
        return first.text() + self.text()


def size_of(text: str) -> int:
    """Estimates how many operations a text holds: each is printed with one bracket."""
    return text.count("(") - text.count("real(") + _SERIES_SIZE * len(_SERIES.findall(text))


@lru_cache(maxsize=1024)
def function(name: str, routine: Routine, places: tuple[str, ...]) -> str:
    """Returns a routine as a C++ function. `places` has the text for each of its constants."""
    return _Printer(name, routine, places).text()
