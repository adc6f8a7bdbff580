"""An answer says what was done, and its error holds where a check or `solve` had to supply it."""

import json
import logging
import math

import pytest
from barriers import padded
from cases import HARMONIC, SQUARE, WINDOW, stays_between
from scipy.integrate import quad

import gpu_fpt as fpt
from gpu_fpt import Problem, association_rate, estimate, solve
from gpu_fpt._cli.main import main
from gpu_fpt._estimate.budget import STEP_BUDGETS, Budget

BARRIER = Problem(potential="30*(x**2 - 1)**2", start=-1, absorbing="x >= 1")
MEMBRANE = "5*exp(-((x - 0.3)/w)**2)"
SIDES = {"right": "x >= 1", "left": "x <= -1"}


def membrane(width, dimension, **more):
    """Only x matters, so quadrature in one dimension gives the truth."""
    potential = MEMBRANE + " + y**2" * (dimension > 1)
    return Problem(
        potential=potential, start=[0] * dimension, absorbing=SIDES, parameters={"w": width}, **more
    )


@pytest.mark.parametrize(
    ("problem", "options", "strategy", "source", "runs"),
    [
        (HARMONIC, {}, "time_step", "refinement", 3),
        (BARRIER, {}, "exact", "exact", 1),
        (SQUARE, {}, "exact", "exact", 1),
        (WINDOW, {}, "reference_checked", "solve", 1),
        (HARMONIC, {"rare": True}, "weighted_ensemble", "refinement", 3),
    ],
)
def test_an_answer_names_its_strategy_and_its_error(
    problem, options, strategy, source, runs, caplog
):
    with caplog.at_level(logging.INFO, "gpu_fpt"):
        answer = estimate(problem, rtol=0.1, seed=1, **options)
    assert (answer.strategy, answer.error_source, answer.diagnostics) == (strategy, source, ())
    assert len(answer.runs) == runs
    shown = json.loads(json.dumps(answer.to_dict(), allow_nan=False))
    assert (shown["strategy"], shown["error_source"], shown["diagnostics"]) == (
        strategy,
        source,
        [],
    )
    assert f"strategy      {strategy}\n  error source  {source} (" in str(answer)
    assert f"strategy {strategy}, because " in caplog.text
    assert caplog.messages[-1].startswith(f"answer {answer.mfpt:.6g}")
    assert {(record.name, record.levelname) for record in caplog.records} == {("gpu_fpt", "INFO")}


@pytest.mark.slow
def test_an_error_from_solve_is_the_distance_from_it_for_every_target():
    exact = solve(membrane(0.002, 1, killing=0.7))
    answer = estimate(membrane(0.002, 2, killing=0.7), rtol=0.05, seed=1)
    assert answer.error_source == "solve" and answer.converged
    # This error is a bound, and not a confidence interval.
    assert abs(answer.mfpt - exact.mfpt) <= answer.error
    for name, chance in exact.splitting.items():
        assert abs(answer.splitting[name] - chance) <= answer.splitting_error[name]


def test_a_warning_is_made_of_the_diagnostics(monkeypatch):
    monkeypatch.setitem(STEP_BUDGETS, "cpu", 1e7)
    problem = Problem(
        potential="5*exp(-((x0 - 0.3)/1e-4)**2) + x1**2 + x2**2 + x3**2",
        start=[0] * 4,
        absorbing="abs(x0) >= 1",
    )
    with pytest.warns(fpt.AccuracyWarning) as caught:
        answer = estimate(problem, rtol=0.05, seed=1, backend="cpu", rare=False)
    (found,), (warning,) = answer.diagnostics, caught
    assert isinstance(found, fpt.Diagnostic) and found.kind == "narrow_feature"
    assert len(found.location) == 4 and found.location[0] == pytest.approx(0.3, abs=1e-3)
    assert found.message in str(warning.message) and found.remedy in str(warning.message)
    assert warning.filename == __file__ and found.message in str(answer)
    shown = json.loads(json.dumps(answer.to_dict(), allow_nan=False))
    assert shown["error"] is None and shown["diagnostics"] == answer.to_dict()["diagnostics"]
    assert shown["diagnostics"][0]["location"] == list(found.location)


@pytest.mark.slow
def test_a_trap_is_found_even_when_time_runs_out():
    """The walkers give 0.2, and the trap makes the mean 1.3e6."""
    drift = "where(x > -1.2, 5, where(x > -2.7, -10, 10))"
    problem = Problem(drift=[drift, "x - y"], noise=[1, 0], start=(0, 0), absorbing="x >= 1")
    with pytest.warns(fpt.AccuracyWarning):
        estimate(problem, rtol=0.1, seed=1)  # compiles
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*a trap near x = -2.*time ran out"):
        answer = estimate(problem, rtol=1e-4, seed=1, time_budget=4)
    assert [found.kind for found in answer.diagnostics] == ["distant_trap", "out_of_time"]


# One walker in 1e9 crosses to the other well, which holds half of the mean.
FAR_WELL = Problem(potential="20*(x**2 - 1)**2 + 2*y**2", start=(1, 0), absorbing="x >= 1.15")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"rtol": 0.1}, {"rtol": 1e-4, "time_budget": 4}])
def test_a_well_is_found_whether_or_not_time_runs_out(options, monkeypatch):
    monkeypatch.setattr(Budget, "steps", lambda *_: math.inf)  # so that only the clock stops it
    with pytest.warns(fpt.AccuracyWarning):
        estimate(padded(FAR_WELL, 4), rtol=0.2, seed=1, rare=False)  # compiles
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*a well near.*leave rare out"):
        answer = estimate(padded(FAR_WELL, 4), seed=1, rare=False, **options)
    assert answer.diagnostics[0].kind == "unvisited_well"
    assert answer.diagnostics[0].location[0] == pytest.approx(-1, abs=0.01)


def test_the_weighted_ensemble_takes_over_from_walkers_that_miss_a_well(caplog):
    with caplog.at_level(logging.INFO, "gpu_fpt"):
        answer = estimate(padded(FAR_WELL, 4), rtol=0.2, seed=1)
    assert "strategy weighted_ensemble, because direct sampling" in caplog.text
    assert abs(answer.mfpt - solve(FAR_WELL, rtol=0.01).mfpt) < 2 * answer.noise + answer.bias


@pytest.mark.slow
def test_an_exact_method_keeps_its_error_when_time_runs_out():
    sides = " or ".join(f"abs(x{axis}) >= 1" for axis in range(4))
    cube = Problem(start=[0] * 4, absorbing=sides)
    estimate(cube, rtol=0.1)  # compiles
    with pytest.warns(fpt.AccuracyWarning, match="when time ran out"):
        answer = estimate(cube, rtol=4e-5, seed=1, time_budget=2)
    exact = quad(lambda t: stays_between(2 * t) ** 4, 0, math.inf)[0]
    assert answer.error_source == "exact" and answer.error < 0.01 * exact
    assert abs(answer.mfpt - exact) < 4 / 1.96 * answer.noise + answer.bias


@pytest.mark.slow
def test_association_rate_reports_in_the_same_way():
    ball = Problem(start=(5, 0, 0), absorbing="x**2 + y**2 + z**2 <= 1")
    answer = association_rate(ball, rtol=0.05, seed=1)
    assert (answer.strategy, answer.error_source, answer.diagnostics) == ("exact", "exact", ())
    with pytest.warns(fpt.AccuracyWarning, match="association_rate reached .* when time ran out"):
        answer = association_rate(ball, rtol=1e-4, seed=1, time_budget=2)
    assert answer.to_dict()["diagnostics"][0]["kind"] == "out_of_time"
    assert abs(answer.rate - 4 * math.pi) < 4 / 1.96 * answer.noise + answer.bias


@pytest.mark.parametrize(
    "words", [["-v", "estimate"], ["estimate", "-v"], ["estimate", "--verbose"]]
)
def test_the_command_line_shows_the_log_on_request(words, tmp_path, capsys):
    (file := tmp_path / "well.toml").write_text(
        '[problem]\npotential = "x**2/2"\nstart = 0\nabsorbing = "x >= sqrt(6)"\n'
    )
    flags = [str(file), "--rtol", "0.1", "--seed", "1", "--json", "--quiet"]
    assert main([*words, *flags]) == 0
    loud = capsys.readouterr()
    assert "gpu-fpt: info: strategy time_step, because fixed steps" in loud.err
    assert json.loads(loud.out)["error_source"] == "refinement"
    assert main(["estimate", *flags]) == 0 and not capsys.readouterr().err
