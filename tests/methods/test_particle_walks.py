"""Particles on the back ends, against what their distances do alone."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from cases import assert_mean, mean_from_wall

import gpu_fpt as fpt
from gpu_fpt import Langevin, Particles, Problem
from gpu_fpt._cli.main import main

DATA = Path(__file__).parents[1] / "data"
LINE = np.outer(range(5), (0.5, 0, 0))
# Springs between all pairs make the radius of gyration that of a harmonic ball in 12 dimensions.
NET = Problem(
    potential=Particles(5, pairs="r**2/2"),
    start=LINE,
    absorbing="gyration() >= a",
    parameters={"a": 1},
)
EVERYTHING = Problem(
    potential=Particles(
        5,
        pairs="eps*exp(-r**2)",
        bonds={"5*(r - 1)**2": [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]},
        angles="(theta - 2)**2/2",
        external="(x**2 + z**2)/10",
    ),
    parameters={"eps": [1, 3]},
    start=np.random.default_rng(1).normal(size=(3, 5, 3)),
    absorbing={"ends": "distance(0, 3) <= 0.5", "ball": "gyration() <= 0.7"},
    reflecting="x0 >= 2.2",
)


def net_mean(radius):
    def energy(r):
        return 12.5 * r * r - 11 * math.log(r)

    return mean_from_wall(energy, 1e-9, 0.5**0.5, radius, lambda _: 1 / 5)


@pytest.mark.slow
def test_the_back_ends_agree_walker_by_walker(compiled_backend):
    options = {"walkers": 24, "seed": 1, "precision": "double", "max_time": 0.6}
    own, numpy = (
        fpt.simulate(EVERYTHING, Langevin(0.004), backend=name, **options)
        for name in (compiled_backend, "numpy")
    )
    assert own.unfinished < 20
    np.testing.assert_allclose(own.times, numpy.times, rtol=1e-7)


def test_the_radius_of_gyration():
    assert_mean(fpt.simulate(NET, Langevin(0.004), walkers=10_000, seed=1), net_mean(1), 0.01)


@pytest.mark.slow
def test_weighted_walkers_need_not_wait_for_a_molecule_to_turn():
    answer = fpt.estimate(NET.replace(parameters={"a": 1.5}), rtol=0.15, seed=1)
    assert answer.rare and answer.converged
    assert abs(answer.mfpt - net_mean(1.5)) < 2 * answer.noise + answer.bias


def test_a_result_of_format_2_opens_and_repeats(tmp_path):
    stored = fpt.load(DATA / "result_v2.npz")
    assert stored.problem == EVERYTHING
    options = {"walkers": 24, "seed": 1, "precision": "double", "max_time": 0.6}
    again = fpt.simulate(stored.problem, stored.method, backend="cpu", **options)
    np.testing.assert_allclose(again.times, stored.times, rtol=1e-7)
    again.save(tmp_path / "again.npz")
    assert fpt.load(tmp_path / "again.npz").problem == EVERYTHING


def test_a_problem_file(tmp_path, capsys):
    np.savetxt(tmp_path / "start.txt", LINE)
    (file := tmp_path / "net.toml").write_text(
        '[problem]\npotential = { count = 5, pairs = "r**2/2" }\nstart = { file = "start.txt" }\n'
        'absorbing = "gyration() >= a"\nparameters = { a = 1 }\n'
        '[method]\nname = "langevin"\ndt = 0.004\n'
    )
    assert main(["run", str(file), "--walkers", "1e4", "--seed", "1", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["mfpt"] == pytest.approx(net_mean(1), abs=5 * shown["stderr"])
    assert main(["show", str(file)]) == 0 and "potential: pairs" in capsys.readouterr().out
