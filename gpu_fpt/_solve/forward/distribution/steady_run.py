"""Integrates a short 1-D chain with steady rates in one compiled call."""

import numpy as np

from gpu_fpt._deadline import check_time
from gpu_fpt._solve.forward.chains import compiled
from gpu_fpt._solve.forward.chains.compiled import output, pointer
from gpu_fpt._solve.forward.chains.implicit import ChainRates
from gpu_fpt._solve.forward.distribution.curve import Curve
from gpu_fpt._solve.forward.distribution.details import GONE, SETTLED, SteadyMasterEquation
from gpu_fpt._solve.forward.sdirk import SCHEME, integrate, stage_fractions, stage_weights

_LARGEST_BLOCK = 5000  # steps times sites; a larger one takes longer than the Python around it
_MOST_BLOCKS = 400  # which take well under a second, so no look at the deadline is missed


def integrate_steady(equation: SteadyMasterEquation, chain: ChainRates, count: int) -> Curve:
    """Returns what `integrate` does, for an equation on this chain with no outflow at first.

    The compiled run leaves to `integrate` whatever is large or long, or has to be refused.
    """
    sites, targets, library = len(equation.masses), len(equation.at_once), compiled.library()
    if not library or count * sites > _LARGEST_BLOCK:
        return integrate(equation, count)
    check_time()
    fractions, weights = stage_fractions(count), stage_weights(count)
    limits = np.array([equation.first_block, equation.latest, SETTLED, GONE])
    given = limits, equation.fluxes, equation.remaining, equation.splitting
    work = np.concatenate([equation.masses, np.empty(fractions.shape[1] * sites)])
    spans, survivals = np.empty((_MOST_BLOCKS, 2)), np.empty((_MOST_BLOCKS, count))
    outflows = np.empty((_MOST_BLOCKS, *fractions.shape, targets))
    written = work, equation.at_once.copy(), spans, outflows, survivals
    arrays = *map(pointer, given), *map(output, written)
    kept = library.fpt_steady_run(*chain.arguments, targets, count, _MOST_BLOCKS, SCHEME, *arrays)
    if not kept:
        return integrate(equation, count)
    begins, lengths = spans[:kept].T[..., None, None]
    blocks = begins + lengths * fractions, outflows, lengths * weights, survivals
    times, outflows, weights, survivals = (own[:kept].reshape(-1, *own.shape[2:]) for own in blocks)
    curve = equation.new_curve()
    for steps in (slice(count), slice(count, None))[:kept]:  # a curve notes its first block's end
        curve.add(times[steps], outflows[steps], weights[steps], survivals[steps], False)
    return curve
