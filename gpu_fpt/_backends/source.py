"""Assembles the text to compile: the kernel files, and the problem's formulas as C++.

No text of the user's gets in: routines hold only operations and numbers.
"""

import re
from collections import Counter
from functools import cache, lru_cache
from importlib import resources
from pathlib import Path

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._errors import BackendError
from gpu_fpt._formulas.evaluator import constant_values
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._methods.base import Plan

_INCLUDE = re.compile(r'^#include "([\w./]+)"\n', re.MULTILINE)
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_ARGUMENT_BYTES = 3584  # a GPU kernel's arguments may take 4096 in all
_LONG_ROUTINE = 400  # operations; copies of a longer one at each call would slow the compiler


@cache
def kernel_file(name: str) -> str:
    installed = resources.files("gpu_fpt") / "_kernels" / name
    checkout = Path(__file__).resolve().parents[2] / "kernels" / name
    return (installed if installed.is_file() else checkout).read_text(encoding="utf-8")


def inline(text: str, generated: dict[str, str]) -> str:
    """CuPy's cache would not notice a change in an included file, so none is left."""
    return _INCLUDE.sub(lambda m: inline(generated.get(m[1]) or kernel_file(m[1]), generated), text)


def prelude(dtype: object, dimension: int) -> str:
    double = dtype == np.float64
    scalar = "double" if double else "float"
    return (
        f"#define FPT_DOUBLE {int(double)}\n#define FPT_DIM {dimension}\nusing Scalar = {scalar};\n"
    )


def constants(plan: Plan) -> Array:
    """The settings, then each routine's constants. Never empty."""
    values = [constant_values(routine, plan.values) for routine in plan.routines.values()]
    with np.errstate(over="ignore"):
        return np.concatenate([list(plan.settings.values()), *values, [0.0]]).astype(plan.dtype)


def constants_by_pointer(plan: Plan) -> bool:
    count = len(plan.settings) + sum(len(r.constants) for r in plan.routines.values()) + 1
    return bool(count * np.dtype(plan.dtype).itemsize > _ARGUMENT_BYTES)


def slot_bytes(plan: Plan) -> int:
    """Room for `Slot` in kernels/drivers/cuda_driver.cu, which asserts that it is enough."""
    return 8 * (18 + plan.system.dimension + plan.memory_rows)


@lru_cache(maxsize=1024)
def _function(name: str, routine: Routine, first_constant: int) -> str:
    operations = routine.operations
    uses = Counter([*routine.outputs, *(o for step in operations for o in step.operands)])
    lines: dict[int, str] = {}
    for index, (operation, operands, detail) in enumerate(operations):
        v = [f"v{operand}" for operand in operands]
        products = [o for o in operands if operations[o].name == "mul" and uses[o] == 1]
        if operation in ("add", "sub") and products:
            a, b = operations[product := products[-1]].operands
            del lines[product]
            minus = "-" * (operation == "sub")
            on_right = product == operands[1]
            value = (
                f"mul_add({minus}v{a}, v{b}, {v[0]})"
                if on_right
                else f"mul_add(v{a}, v{b}, {minus}{v[1]})"
            )
        elif operation in _INFIX:
            value = f"{v[0]} {_INFIX[operation]} {v[1]}"
        elif operation == "neg":
            value = f"-{v[0]}"
        elif operation == "input":
            value = f"in{detail[0]}[{detail[1]}]"
        elif operation == "literal":
            value = f"real({detail!r}f)"
        elif operation == "constant":
            value = f"real(k.c[{first_constant + detail}])"
        elif operation == "lookup":
            v = [
                f"v{operations[o].operands[0] if operations[o].name == 'whole' else o}"
                for o in operands
            ]
            cells = " + ".join(f"to_int({c}) * {s}" for c, s in zip(v, detail[1], strict=True))
            value = f"gather(k.table + {detail[0]}, {cells})"
        elif operation == "search":
            value = f"search(k.table + {detail[0]}, {detail[1]}, {v[0]})"
        else:
            value = f"{operation}({', '.join(v)})"
        lines[index] = f"    const Real v{index} = {value};\n"
    inputs = "".join(f"const Real* in{group}, " for group in range(len(routine.input_sizes)))
    stores = "".join(f"    out[{row}] = v{index};\n" for row, index in enumerate(routine.outputs))
    kind = "FPT_RARE" if len(operations) > _LONG_ROUTINE else "FPT_INLINE"
    body = "".join(lines.values()) + stores
    return f"{kind} void {name}(const Context& k, {inputs}Real* out) {{\n{body}}}\n"


def _problem_header(plan: Plan) -> str:
    system = plan.system
    integers = {
        "DIM": system.dimension,
        "TARGETS": len(system.target_names),
        "FACES": len(system.geometry.faces),
        "PHASES": plan.phases,
        "FIXED_STEP": plan.fixed_step,
        "SLOT_BYTES": slot_bytes(plan),
        **plan.flags,
    }
    parts = ["// Generated from the problem. Its numbers come at run time, in `Constants`.\n"]
    parts += [f"constexpr int {name} = {int(value)};\n" for name, value in integers.items()]
    parts.append(f"enum Setting {{ {', '.join(plan.settings)} }};\n")
    functions, count = [], len(plan.settings)
    for name, routine in plan.routines.items():
        functions.append(_function(name, routine, count))
        count += len(routine.constants)
    member = "const Scalar* values" if constants_by_pointer(plan) else f"Scalar values[{count + 1}]"
    parts.append(
        f"struct Constants {{\n    {member};\n"
        "    FPT_INLINE Scalar operator[](int index) const { return values[index]; }\n};\n"
        "struct Context {\n    const Constants& c;\n    const Scalar* table;\n};\n"
    )
    return "".join(parts + functions)


@lru_cache(maxsize=256)
def _assemble(driver: str, opening: str, problem: str, header: str) -> str:
    generated = {"prelude.h": opening, "problem.h": problem, "method.h": kernel_file(header)}
    return inline(kernel_file(driver), generated)


def source(plan: Plan, driver: str) -> str:
    if plan.system.functions and plan.routines:
        raise BackendError(
            "a Python function that cannot be traced cannot be compiled; write it as a formula, "
            'or use backend="numpy"'
        )
    return _assemble(
        driver, prelude(plan.dtype, plan.system.dimension), _problem_header(plan), plan.header
    )
