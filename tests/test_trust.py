"""The stated error holds, on hard problems and on a sample of generated ones."""

import tomllib
from pathlib import Path

import pytest
from generated import Known, generate, judge, judge_walkers, paired
from scipy import stats

import gpu_fpt as fpt
from gpu_fpt._estimate.budget import STEP_BUDGETS
from gpu_fpt._model.capabilities import tools_for

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be traced")
HARD = tomllib.loads((Path(__file__).parent / "data" / "hard_problems.toml").read_text())


def hard(call):
    names = [name for name, case in HARD.items() if call in case["calls"]]
    return pytest.mark.parametrize("name", names)


def known(name):
    case = HARD[name]
    return Known(name, case["problem"], case["mfpt"], case.get("std"), case.get("splitting"))


@pytest.mark.slow
@hard("solve")
def test_solve_on_a_hard_problem(name):
    rtol = {"small_sphere": 0.03, "narrow_trap_3d": 0.25}.get(name)  # finer takes a minute
    verdict = judge(known(name), fpt.solve, rtol=rtol)
    assert verdict.word == "right", verdict


@pytest.mark.slow
@hard("estimate")
def test_estimate_on_a_hard_problem(name, monkeypatch):
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 1.5e9)  # so that it gives up within seconds
    case = known(name)
    verdict = judge(case, fpt.estimate, rtol=0.05, seed=1)
    answer, may_warn = verdict.answer, "estimate" in HARD[name].get("may_warn", [])
    assert answer and (not verdict.message or (may_warn and " near x = " in verdict.message))
    assert answer.converged == (not verdict.message)
    assert abs(answer.mfpt - case.mfpt) < 4 / 1.96 * answer.noise + answer.bias
    for target, chance in (case.splitting or {}).items():
        assert abs(answer.splitting[target] - chance) < 4 / 1.96 * answer.splitting_error[target]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "seed"),
    [(1, seed) for seed in range(40)]
    + [(2, seed) for seed in (0, 1, 2, 3, 86, 1330, 1496)]
    + [(3, 2493)],
)
def test_solve_on_a_generated_problem(dimension, seed):
    verdict = judge(generate(seed, dimension), fpt.solve)
    assert verdict.word == "right", verdict


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "count"), [(1, 30), (2, 5), (10, 2)])
def test_estimate_on_generated_problems(dimension, count, monkeypatch):
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 2e8)
    verdicts = [
        judge(generate(seed, dimension), fpt.estimate, rtol=0.05, seed=seed)
        for seed in range(count)
    ]
    refusals = [verdict.message for verdict in verdicts if not verdict.answer]
    assert all("that jumps" in message for message in refusals) and len(refusals) < count
    verdicts = [verdict for verdict in verdicts if verdict.answer]
    assert all(verdict.miss < 4 / 1.96 for verdict in verdicts), verdicts
    assert stats.binom.sf(sum(verdict.miss > 1 for verdict in verdicts) - 1, count, 0.05) > 3e-5
    assert dimension > 1 or not any(verdict.message for verdict in verdicts)


def taken_by(name, seeds):
    """Yields the paired problems of these seeds that the table of features allows."""
    for seed in seeds:
        known = paired(seed)
        if name in tools_for(known.problem._system):
            yield seed, known


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 15))
def test_solve_where_features_meet(first):
    problems = taken_by("solve", range(first, first + 15))
    verdicts = {seed: judge(known, fpt.solve) for seed, known in problems}
    assert verdicts and not {seed: own for seed, own in verdicts.items() if own.word != "right"}


@pytest.mark.slow
def test_estimate_where_features_meet(monkeypatch):
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 2e8)
    verdicts = {
        seed: judge(known, fpt.estimate, rtol=0.08, seed=seed)
        for seed, known in taken_by("estimate", range(14))
    }
    assert len(verdicts) > 9
    assert not {seed: v for seed, v in verdicts.items() if v.message or not v.miss < 4 / 1.96}


@pytest.mark.slow
def test_simulate_where_parameters_differ_by_walker():
    problems = [own for own in taken_by("Langevin", range(30)) if "parameters" in own[1].arguments]
    verdicts = {seed: judge_walkers(known, walkers=6000, seed=seed) for seed, known in problems}
    assert verdicts and not {seed: own for seed, own in verdicts.items() if own.word != "right"}


@pytest.mark.parametrize("length", [1, 3e-9])
def test_a_condition_on_time_alone_does_not_move_the_start(length):
    problem = fpt.Problem(
        potential=f"-log(1 + (x/{length})**2)",
        start=0.2 * length,
        absorbing=f"x >= {length} and t >= 0.05",
        reflecting=f"x >= {length}",
    )
    assert problem._system.starts.tolist() == [[0.2 * length]]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "seed"), [(paired, 5231), (generate, 2502)])
def test_solve_on_grids_whose_means_go_up_and_down(make, seed):
    """Slanted channels, with a narrow barrier and with a narrow well."""
    verdict = judge(make(seed), fpt.solve)
    assert verdict.word == "right", verdict
