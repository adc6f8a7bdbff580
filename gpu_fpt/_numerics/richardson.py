"""Richardson extrapolation, for an error that falls by a constant ratio from level to level.

Only the formula is here. What error to state for the limit depends on whether the values are
sampled (`_estimate/refinement/bias.py`) or exact (`_solve`), so each has its own rule.
"""

from typing import TypeVar

from gpu_fpt._checks import Array

Values = TypeVar("Values", float, Array)


def remainder(ratio: Values) -> Values:
    """Returns the sum of all the changes still to come, as a multiple of the last change."""
    factor: Values = 1 / (ratio - 1)
    return factor


def extrapolate(coarse: Values, fine: Values, ratio: Values | float) -> Values:
    """Returns the limit of values whose error falls by `ratio` from `coarse` to `fine`."""
    limit: Values = fine + (fine - coarse) / (ratio - 1)
    return limit
