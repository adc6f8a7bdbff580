"""Richardson's limit from three grids, and an error that holds if they do not follow its law."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from gpu_fpt._checks import Array

# Second order counts as seen if the differences fall within these factors of what it predicts.
_ORDER_WINDOW = (0.82, 1.25)


class Convergence(Enum):
    """With the least share of the extrapolation that counts as error."""

    SMOOTH = 1 / 10
    UNEVEN = 2.0  # second order on the whole, as where a boundary or a kink cuts cells at random
    EDGED = 3.5  # the same, with a part of first order where a slanted wall meets an edge
    ERRATIC = 3.0  # first order, and two grids may agree by chance


def extrapolate(
    refinements: Sequence[int], values: Sequence[Array], kind: Convergence
) -> tuple[Array, Array]:
    coarse, middle, fine = 1 / np.array(refinements[-3:])
    first, second = values[-2] - values[-3], values[-1] - values[-2]
    correction = second * fine**2 / (middle**2 - fine**2)
    change = np.abs(second + correction - first * middle**2 / (coarse**2 - middle**2))
    with np.errstate(all="ignore"):
        fall = np.nan_to_num(first / second, nan=np.inf)
    expected = fall * (middle**2 - fine**2) / (coarse**2 - middle**2)
    regular = (expected > _ORDER_WINDOW[0]) & (expected < _ORDER_WINDOW[1])

    # What is left at first order, or at the lower one that the differences show.
    slowness = np.clip((coarse - middle) / (middle - fine) / (np.abs(fall) + 1e-300), 0, 4 / 3)
    left = (
        np.abs(second)
        * fine
        / (middle - fine)
        * np.clip(0.75 * slowness / (1 - slowness / 2), 1, 3)
    )
    earlier = np.abs(first) * fine / (coarse - middle)  # the same, from the two coarser grids
    if kind is Convergence.ERRATIC:
        return values[-1] + correction, np.maximum(1.5 * left, 1.5 * earlier)
    # Over a single doubling, three grids too often seem to follow the law by chance.
    is_wide = coarse > 3 * fine
    irregular = np.maximum(left, earlier / (2 if is_wide else 1))
    share = kind.value if is_wide else max(kind.value, 1.5)
    return values[-1] + correction, np.where(
        regular, np.maximum(1.5 * change, share * np.abs(correction)), irregular
    )


def extrapolate_doublings(
    refinements: Sequence[int], values: Sequence[Array]
) -> tuple[Array, Array]:
    """From each of the last two grids and the one half as fine.

    Grids that differ by less than a doubling magnify the scatter that a curved target causes.
    """
    before, last = (
        (values[i] - values[refinements.index(refinements[i] // 2)]) / 3 for i in (-2, -1)
    )
    limit = values[-1] + last
    # At first order, three times the difference of the two limits would just be left.
    return limit, np.maximum(3 * np.abs(limit - values[-2] - before), np.abs(last) / 3)
