"""The times at which formulas switch from one piece to another, in whatever unit time has."""

import numpy as np

from gpu_fpt._checks import Array
from gpu_fpt._formulas.clocks import is_timed
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Extreme, Floor
from gpu_fpt._system.equations import KINKS, Equations
from gpu_fpt._system.system import System, once_per_system

_LADDER = 2.0 ** np.arange(-100, 70, 1 / 8)
_HALVINGS, _MOST_TESTS = 45, 16


def _tests(equations: Equations) -> Routine:
    """Compiles one test for each switch in time: a function that changes sign at the switch."""
    nodes = {node for formula in equations.formulas for node in formula.atoms(*KINKS)}
    tests = {
        node.args[0] - (node.args[1] if isinstance(node, Extreme) else int(isinstance(node, Floor)))
        for node in nodes
    }
    return Routine([equations.x], sorted(filter(is_timed, tests), key=str)[:_MOST_TESTS])


@once_per_system
@np.errstate(all="ignore")
def times_between_switches(system: System) -> Array:
    """Returns a time between each two switches of the fields at the start, and one after the last.

    Only the first switch of each test counts, so a field that repeats gives a few times too.
    """
    routine = system.equations.derived(_tests)
    if not routine.outputs:
        return np.zeros(0)

    def signs(times: Array) -> Array:
        points = system.at(np.repeat(system.starts[:1].T, len(times), axis=1), times)
        return np.asarray(system.bind(routine)(points) > 0)

    on_ladder = signs(_LADDER)
    changed = on_ladder != on_ladder[:, :1]
    tests = np.flatnonzero(changed.any(axis=1))
    low, high = (_LADDER[changed[tests].argmax(axis=1) - back] for back in (1, 0))
    for _ in range(_HALVINGS if len(tests) else 0):
        middle = (low + high) / 2
        is_early = signs(middle)[tests, np.arange(len(tests))] == on_ladder[tests, 0]
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
    switches = np.unique(high)
    following = np.minimum(np.append(switches[1:], np.inf), 1.5 * switches)
    return np.asarray((switches + following) / 2)
