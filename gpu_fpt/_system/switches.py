"""The times at which formulas switch from one piece to another, in whatever unit time has."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Extreme, Floor
from gpu_fpt._system.equations import KINKS, Equations
from gpu_fpt._system.system import System, once_per_system

_LADDER = 2.0 ** np.arange(-100, 70, 1 / 8)
_HALVINGS = 45


def _tests(equations: Equations) -> list[tuple[Expr, bool]]:
    """Returns a test for each switch in time, and whether it is the argument of a floor.

    That switches at whole numbers, and any other test at zero.
    """
    nodes = {node for formula in equations.formulas for node in formula.atoms(*KINKS)}
    tests = {
        (node.args[0] - (node.args[1] if isinstance(node, Extreme) else 0), isinstance(node, Floor))
        for node in nodes
    }
    return sorted((test for test in tests if is_timed(test[0])), key=str)


def _routine(equations: Equations) -> Routine:
    """Compiles the tests."""
    return Routine([equations.x], [test for test, _ in _tests(equations)])


@once_per_system
@np.errstate(all="ignore")
def times_between_switches(system: System) -> Array:
    """Returns a time between each two switches of the fields at the start, and one after the last.

    Only the first switch of each test counts, so a field that repeats gives a few times too.
    """
    routine = system.equations.derived(_routine)
    if not routine.outputs:
        return np.zeros(0)
    is_floor = np.array([[is_floor] for _, is_floor in _tests(system.equations)])

    def values(times: Array) -> Array:
        points = system.at(np.repeat(system.starts[:1].T, len(times), axis=1), times)
        return np.array(system.bind(routine)(points))

    first = values(_LADDER[:1])

    def has_switched(times: Array) -> Array:
        now = values(times)
        is_past_whole = (now >= np.floor(first) + 1) | (now <= np.ceil(first) - 1)
        return np.where(is_floor, is_past_whole, (now > 0) != (first > 0))

    changed = has_switched(_LADDER)
    tests = np.flatnonzero(changed.any(axis=1))
    low, high = (_LADDER[changed[tests].argmax(axis=1) - back] for back in (1, 0))
    for _ in range(_HALVINGS if len(tests) else 0):
        middle = (low + high) / 2
        is_late = has_switched(middle)[tests, np.arange(len(tests))]
        low, high = np.where(is_late, low, middle), np.where(is_late, middle, high)
    switches = np.unique(high)
    following = np.minimum(np.append(switches[1:], np.inf), 1.5 * switches)
    return np.asarray((switches + following) / 2)
