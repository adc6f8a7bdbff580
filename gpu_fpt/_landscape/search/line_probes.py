"""Points and lines that find a landscape's features where boxes cannot: above three dimensions."""

import numpy as np
import sympy

from gpu_fpt._checks import Array
from gpu_fpt._deadline import check_time
from gpu_fpt._formulas.routine import Routine
from gpu_fpt._formulas.symbolic import Expr, Extreme, LogAddExp, Where, depends_on, has_fixed_base
from gpu_fpt._landscape.scales import ray_steps, survey, trace_rays
from gpu_fpt._landscape.search.boxes import Boxes, Lines
from gpu_fpt._landscape.search.subdivision import BoxPartition, search
from gpu_fpt._system.equations import Equations
from gpu_fpt._system.system import System, once_per_system

_MOST_TERMS = 48
_NEWTON_STEPS = 40
_CORE = 1e30  # in kT: a probe that is higher has found the core of an atom, which no step jumps


def _inner(node: Expr) -> list[Expr]:
    """Returns the arguments that must be near zero for this function to vary sharply."""
    if isinstance(node, Extreme):
        return [node.args[0] - node.args[1]]
    if isinstance(node, LogAddExp):
        return [node.args[0] - node.args[1], *node.args]
    if node.is_Pow:
        return [] if node.exp.is_Integer and node.exp > 0 else [node.base]
    return [node.args[has_fixed_base(node)]] if isinstance(node, sympy.Function | Where) else []


def _terms(equations: Equations) -> Routine:
    """Returns a routine of the `_inner` arguments in the energy and in D, or a sample of them."""
    found: dict[Expr, None] = {}
    for field in dict.fromkeys([*equations.energy_fields, *equations.diffusion]):
        for node in sympy.preorder_traversal(sympy.S.One * field):
            found |= {inner: None for inner in _inner(node) if depends_on(inner, equations.x)}
    terms = list(found)
    return Routine([equations.x], terms[:: len(terms) // _MOST_TERMS + 1])


@once_per_system
@np.errstate(all="ignore")
def probes(system: System) -> Array:
    """Returns for each term of the formulas a point near the start where it varies most sharply.

    A narrow well exerts no force outside itself, but its exponent has a slope everywhere, so
    Newton's method finds it. It begins a little off the start, which may be a point of symmetry.
    """
    routine = system.equations.derived(_terms)
    count, dimension, length = len(routine.outputs), system.dimension, survey(system).length
    if not count:
        return np.zeros((dimension, 0))
    evaluate, own = system.bind(routine), np.arange(count)
    scatter = np.random.default_rng(0).normal(size=(dimension, count))
    x = system.starts[:1].T + 1e-3 * length * scatter
    best, smallest = x.copy(), np.full(count, np.inf)
    shifts = 1e-8 * length * np.hstack([np.zeros((dimension, 1)), np.eye(dimension)])
    for _ in range(_NEWTON_STEPS if dimension <= 100 else _NEWTON_STEPS // 4):
        check_time()
        around = (x[:, :, None] + shifts[:, None]).reshape(dimension, -1)
        values = evaluate(around).reshape(count, count, -1)[own, own]
        value, slope = values[:, 0], (values[:, 1:] - values[:, :1]).T / (1e-8 * length)
        better = np.abs(value) < smallest
        best[:, better], smallest[better] = x[:, better], np.abs(value[better])
        if not better.any():
            break
        x = x - np.nan_to_num(slope * value / (slope**2).sum(axis=0), posinf=0, neginf=0)
    return best


def search_lines(
    system: System, lines: Lines, smallest: float, tolerance: float = 1.0, highest: float = np.inf
) -> BoxPartition:
    """Subdivides each line from 0 to 1. `smallest` and the sizes found are fractions of a line."""
    edges = np.broadcast_to(np.linspace(0, 1 - 1e-6, 17), (lines.origins.shape[1], 17))
    return search(system, Boxes.along(lines, edges), smallest, tolerance, highest=highest)


def probing_lines(system: System) -> Lines:
    """Returns the survey's rays, and lines that pass near each probe.

    A thin layer lies across those too. A mere spot does not, but walkers would not meet it either.
    """
    scales, start = survey(system), system.starts[:1].T
    origins, directions = [scales.origins], [scales.directions * scales.reach]
    spots = probes(system)
    if system.has_potential:
        spots = spots[:, ~(system.energy(spots) > system.energy(start) + _CORE)]
    toward = np.repeat(spots - start, 2, axis=1)
    if toward.size:
        aside = np.random.default_rng(1).normal(size=toward.shape) / system.dimension**0.5
        aims = 1.2 * toward + 0.1 * scales.length * aside
        lengths = np.linalg.norm(aims, axis=0)
        steps = ray_steps(system, 1e-3 * scales.length, lengths.max(), 2)
        own = np.repeat(start, aims.shape[1], axis=1)
        clear = trace_rays(system, own, aims / lengths, steps)[0]
        origins.append(own)
        directions.append(aims * np.minimum(clear / lengths, 1))
    return Lines(np.hstack(origins), np.hstack(directions))
