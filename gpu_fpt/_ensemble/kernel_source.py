"""`kernel_source`: the text that a run would compile."""

from gpu_fpt._backends import cuda
from gpu_fpt._backends.precision import DTYPES, plan_for
from gpu_fpt._backends.source import source
from gpu_fpt._checks import one_of
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._model.problem import Problem, checked_problem


def kernel_source(problem: Problem, method: Method, *, precision: str = "single") -> str:
    """The complete CUDA text that the "cuda" back end would compile."""
    system, method = checked_problem(problem)._system, checked_method(method)
    if one_of("precision", precision, [*DTYPES, "auto"]) == "auto":
        return source(plan_for(system, method, precision), cuda.DRIVER)
    return source(method._plan(system, DTYPES[precision]), cuda.DRIVER)
