"""Assembles the text to compile: the kernel files, and the problem's formulas as C++."""

import itertools
from functools import lru_cache
from typing import Any

import numpy as np

from gpu_fpt._backends.compilation.printing import MANY_AXES, function, size_of
from gpu_fpt._checks import Array
from gpu_fpt._errors import BackendError, InputError
from gpu_fpt._formulas.evaluator import constant_values, own_constants
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, depends_on
from gpu_fpt._methods.base import Plan
from gpu_fpt._native.kernel_files import inline, kernel_file
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System

_ARGUMENT_BYTES = 3584  # a GPU kernel's arguments may take 4096 in all
MAX_OPERATIONS = 30_000  # about a minute of compiling
_SHORT_TEXT = 2000  # characters that cannot come to as many


def prelude(dtype: object, dimension: int) -> str:
    double = dtype == np.float64
    scalar = "double" if double else "float"
    lines = [f"#define FPT_DOUBLE {int(double)}", f"#define FPT_DIM {dimension}"]
    lines += ["#define FPT_WIDE"] * (dimension > MANY_AXES)
    return "\n".join([*lines, f"using Scalar = {scalar};\n"])


def constants(plan: Plan) -> Array:
    """Returns the settings, then each routine's constants. The array is never empty."""
    values = [constant_values(r, plan.values) for r in plan.routines.values() if r.constants]
    with np.errstate(over="ignore"):
        return np.concatenate([list(plan.settings.values()), *values, [0.0]]).astype(plan.dtype)


def starts_and_rows(plan: Plan) -> Array:
    """Returns the starts, and then each row of the constants that differ between walkers."""
    if not plan.system.varied:
        with np.errstate(over="ignore"):
            return plan.starts.astype(plan.dtype).ravel()
    own = [own_constants(r, plan.values, plan.system.varied) for r in plan.routines.values()]
    rows = np.array([column for columns in own for column in columns.values()]).T
    with np.errstate(over="ignore"):
        return np.concatenate([plan.starts.ravel(), rows.ravel()], dtype=plan.dtype)


def _is_too_long(count: int, dtype: Any) -> bool:
    """Returns whether so many constants, and the one that ends them, would not fit an argument."""
    return bool((count + 1) * np.dtype(dtype).itemsize > _ARGUMENT_BYTES)


def constants_by_pointer(plan: Plan) -> bool:
    count = len(plan.settings) + sum(len(r.constants) for r in plan.routines.values())
    return _is_too_long(count, plan.dtype)


def slot_bytes(plan: Plan) -> int:
    """Returns the size to allocate for `Slot` in cuda_driver.cu, which asserts that it fits."""
    return 8 * (20 + plan.system.dimension + plan.memory_rows)


def _problem_header(plan: Plan) -> str:
    """Returns the text of problem.h, which plans that differ only in their numbers share."""
    system = plan.system
    integers = {
        "DIM": system.dimension,
        "TARGETS": len(system.target_names),
        "SURFACES": len(system.geometry.surfaces),
        "PHASES": plan.phases,
        "FIXED_STEP": plan.fixed_step,
        "SLOT_BYTES": slot_bytes(plan),
        **plan.flags,
    }
    layout = tuple(integers.items()), tuple(plan.settings), tuple(plan.routines.items())
    return _header(*layout, frozenset(system.varied), plan.dtype)


@lru_cache(maxsize=256)
def _header(
    integers: tuple[tuple[str, int], ...],
    settings: tuple[str, ...],
    routines: tuple[tuple[str, Routine], ...],
    varied: frozenset[Expr],
    dtype: Any,
) -> str:
    """Generates problem.h: the flags, the layout of the constants, and the routines."""
    parts = ["// Generated from the problem. Its numbers come at run time, in `Constants`.\n"]
    parts.append('#include "numbers/loops.h"\n')
    for name, value in integers:
        parts.append(f"[[maybe_unused]] constexpr int {name} = {int(value)};\n")
    parts.append(f"enum Setting {{ {', '.join(settings)} }};\n")
    functions, count, own = [], len(settings), itertools.count()
    for name, routine in routines:
        places = tuple(
            f"k.own[{next(own)}]" if varied and depends_on(value, varied) else f"real(k.c[{n}])"
            for n, value in enumerate(routine.constants, count)
        )
        functions.append(function(name, routine, places))
        count += len(routine.constants)
    parts.append(f"[[maybe_unused]] constexpr int OWN = {next(own)};  // constants a walker\n")
    member = "const Scalar* values" if _is_too_long(count, dtype) else f"Scalar values[{count + 1}]"
    parts.append(
        f"struct Constants {{\n    {member};\n"
        "    FPT_INLINE Scalar operator[](int index) const { return values[index]; }\n};\n"
        "struct Context {\n    const Constants& c;\n    const Scalar* table;\n"
        "    const Real* own;\n    const Real* clock;\n};\n"
    )
    return "".join(parts + functions)


@lru_cache(maxsize=256)
def _assemble(driver: str, opening: str, problem: str, header: str) -> str:
    generated = {"prelude.h": opening, "problem.h": problem, "method.h": kernel_file(header)}
    return inline(kernel_file(driver), generated)


def _size_of_force(equations: Equations) -> int:
    force = equations.standard("drift" if equations.blueprint.drift else "force_over_kT")
    return size_of(function("force_over_kT", force, ("k",) * len(force.constants)))


def refuse_long_formulas(system: System) -> None:
    """Raises if the force would take minutes to compile."""
    blueprint = system.equations.blueprint
    fields = [blueprint.potential, *(blueprint.force or blueprint.drift or ())]
    if system.functions or sum(len(text) for text in fields if isinstance(text, str)) < _SHORT_TEXT:
        return
    size = system.equations.derived(_size_of_force)
    if size > MAX_OPERATIONS:
        raise InputError(
            f"the formula of the force has {size:,} operations, which would take minutes to "
            f"compile (the limit is {MAX_OPERATIONS:,}); write sums over pairs, bonds or angles "
            'with Particles, or use backend="numpy"'
        )


def source(plan: Plan, driver: str) -> str:
    """Returns the whole text to compile for a plan, with one of the files in kernels/drivers."""
    if plan.system.functions and plan.routines:
        raise BackendError(
            "a Python function of the problem cannot be traced (turned into a formula), so it "
            'cannot be compiled; write it as text, or use backend="numpy"'
        )
    opening = prelude(plan.dtype, plan.system.dimension)
    return _assemble(driver, opening, _problem_header(plan), plan.header)
