"""`kernel_source`: the text that a run would compile."""

from gpu_fpt._backends import cuda
from gpu_fpt._backends.compilation.source import source
from gpu_fpt._backends.precision import DTYPES, plan_for
from gpu_fpt._checks import one_of
from gpu_fpt._errors import NoAnswerError, without_numpy_warnings
from gpu_fpt._methods.base import Method
from gpu_fpt._methods.registry import checked_method
from gpu_fpt._model.problem import Problem, checked_problem


@without_numpy_warnings
def kernel_source(problem: Problem, method: Method, *, precision: str = "single") -> str:
    """Returns the complete CUDA text that the "cuda" back end would compile."""
    system, method = checked_problem(problem)._system, checked_method(method)
    try:
        plan = plan_for(system, method, one_of("precision", precision, [*DTYPES, "auto"]))
    except NoAnswerError:  # the text is given even where a run would be refused
        if precision == "auto":
            raise
        plan = method._plan(system, DTYPES[precision])
    return source(plan, cuda.DRIVER)
