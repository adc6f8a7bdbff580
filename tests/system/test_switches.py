import numpy as np
import pytest

from gpu_fpt import Problem
from gpu_fpt._system.switches import times_between_switches


@pytest.mark.parametrize("unit", [1e-13, 1.0, 3e7])
@pytest.mark.parametrize(
    ("height", "window"),
    [
        ("where(1 < t/u < 1.001, 2, 0)", (1, 1.001)),
        ("where(t/u % 2 > 1.3, 2, 0)", (1.3, 2)),
        ("max(t/u - 5, 0)", (5, 10)),
    ],
)
def test_a_time_lies_in_each_window_in_any_unit(height, window, unit):
    potential, parameters = f"{height}*sign(x - 0.5)", {"u": unit}
    problem = Problem(potential=potential, parameters=parameters, start=0, absorbing="abs(x) >= 1")
    times = times_between_switches(problem._system) / unit
    assert np.any((window[0] < times) & (times < window[1]))
    assert len(times) <= 3
