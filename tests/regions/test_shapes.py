import math

import numpy as np
import pytest
from cases import in_the_plane


@pytest.mark.parametrize(
    ("absorbing", "distance"),
    [
        ("x*x + y*y >= 4", 1.5),
        ("hypot(x, y)/2 > 1", 1.5),
        ("not (x**2 + y**2)**0.5 < R", 1.5),
        ("0.1*x**2 - 0.2*x + 0.1*y**2 >= 0.3", 2 - math.hypot(0.7, 0.4)),
        ("log(x**2 + y**2) >= log(4)", 1.5),
        ("(x**2 + y**2)/R**2 >= 1", 1.5),
        ("3*x + 4*y >= 5", 0.5),
        ("x**2 >= R", 2**0.5 - 0.3),
        ("(x - 1)*(x + 3) > 0", 0.7),
        ("abs(x) + abs(y) >= 1", 0.3 / 2**0.5),
        ("max(abs(x), abs(y)) >= 1", 0.6),
        ("exp(x) >= 2 or y**3 >= 8", math.log(2) - 0.3),
        ("(x - y)**2 >= 1", 0.9 / 2**0.5),
        ("1 <= x <= 2 and y > 0", 0.7),
    ],
)
def test_planes_and_spheres_are_recognised_however_written(absorbing, distance):
    system = in_the_plane(absorbing=absorbing, parameters={"R": 2})._system
    assert system.evaluate("clearance", system.starts.T)[0, 0] == pytest.approx(distance)


@pytest.mark.parametrize(
    "absorbing",
    [
        "1/hypot(x, y) <= 0.5",
        "R**6/(x**2 + y**2)**3 <= 1",
        "(x**2 + y**2)**1.5 >= 8",
        "(x**2 + y**2)**0.7 >= 4**0.7",
        "(hypot(x, y) - 2)/R**2 >= 0",
        "1/(1 + exp(2 - hypot(x, y))) >= 0.5",
        "tanh(hypot(x, y) - 1) >= tanh(1)",
        "exp(x**2)*exp(y**2) >= exp(4)",
        "1e-25*(x**2 + y**2) >= 4e-25",
    ],
)
def test_a_rising_or_falling_function_of_the_radius_makes_a_sphere(absorbing):
    system = in_the_plane(absorbing=absorbing, parameters={"R": 2})._system
    for dtype in (np.float32, np.float64):
        distance = system.evaluate("clearance", system.starts.T.astype(dtype))[0, 0]
        assert distance == pytest.approx(1.5, rel=1e-6)
