import numpy as np
import pytest

from gpu_fpt import Problem
from gpu_fpt._model.capabilities import Feature, features_of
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


@pytest.mark.parametrize("step", ["floor(t + 2) - 2", "floor(-t - 3.5) + 4", "floor(t - 5) + 5"])
def test_a_floor_switches_at_any_whole_number(step):
    potential = f"({step})*where(t < 1.2, 1, 0)*sign(x - 0.5)"
    problem = Problem(potential=potential, start=0, absorbing="abs(x) >= 1")
    times = times_between_switches(problem._system)
    assert np.any((times > (0.5 if "3.5" in step else 1)) & (times < 1.2))
    assert Feature.JUMP in features_of(problem._system)


def test_a_window_is_found_among_many_switches():
    kinks = " + ".join(f"abs(t - {time}.5)" for time in range(1000, 1040))
    potential = f"where(95 < t < 96, 1, 0)*sign(x - 0.5) + x*({kinks})/1e5"
    problem = Problem(potential=potential, start=0, absorbing="abs(x) >= 1")
    assert Feature.JUMP in features_of(problem._system)
