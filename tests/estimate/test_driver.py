"""The driver and the refinement loop, with scripted strategies and samplers."""

import math

import pytest
from cases import HARMONIC, HARMONIC_MEAN, ball

import gpu_fpt as fpt
from gpu_fpt import Diagnostic, Langevin, estimate
from gpu_fpt._deadline import OutOfTime
from gpu_fpt._ensemble.sampling import NeverArrived
from gpu_fpt._estimate import checks, selection
from gpu_fpt._estimate.outcome import Measurement, Status
from gpu_fpt._estimate.refinement.bias import Bound
from gpu_fpt._estimate.refinement.driver import refine
from gpu_fpt._estimate.selection import Rule
from gpu_fpt._estimate.strategies import weighted_ensemble
from gpu_fpt._estimate.strategies.base import Strategy
from gpu_fpt._estimate.tolerance import Tolerance
from gpu_fpt._weighted_ensemble.binning import Unreachable

WELL = Diagnostic("unvisited_well", "sampling could not cover a well", (1.0,), "wall it off")


def measured(value, noise, bias=0.0, *diagnostics):
    one = {"target": 1.0}, {"target": 0.0}
    mean = Bound(value, noise, bias)
    return Measurement(mean, "refinement", Langevin(1), 9, (), *one, "cpu", "single", diagnostics)


def scripted(name, *events):
    """A strategy that reports each measurement, and raises each exception."""

    def run(context, report):
        for event in events:
            if isinstance(event, Exception):
                raise event
            report(event)
        return Status.CONVERGED

    return Strategy(name, run)


@pytest.fixture
def follow(monkeypatch):
    """Runs `estimate` with a table of two rows, on a problem that `solve` cannot take."""

    def call(first, fallback=(), problem=None):
        second = scripted("second", *fallback)
        monkeypatch.setattr(weighted_ensemble, "STRATEGY", second)
        rules = [Rule(own, lambda _: True, "") for own in (scripted("first", *first), second)]
        monkeypatch.setattr(selection, "RULES", rules)
        return estimate(problem or ball(4, 1), rtol=0.1, seed=1)

    return call


def test_a_new_strategy_is_one_function_and_one_row(follow):
    answer = follow([measured(1, 0.01), measured(2, 0.1)], [AssertionError()])
    assert (answer.strategy, answer.mfpt, answer.error, answer.converged) == ("first", 2, 0.1, True)


def test_the_last_measurement_stands_when_time_runs_out(follow):
    with pytest.warns(fpt.AccuracyWarning, match="2.00 ± 0.5, short of rtol = 0.1, when time ran"):
        answer = follow([measured(2, 0.5), OutOfTime()], [AssertionError()])
    assert [found.kind for found in answer.diagnostics] == ["out_of_time"]


def test_a_mean_from_which_walkers_are_missing_is_never_given(follow):
    first = [measured(1, 0.01), NeverArrived()]
    assert follow(first, [measured(50, 1)]).mfpt == 50
    with pytest.raises(fpt.NoAnswerError, match="not even the pilot runs"):
        follow(first, [OutOfTime()])
    with pytest.raises(fpt.NoAnswerError, match="shut off"):
        follow(first, [Unreachable("shut off")])


@pytest.mark.parametrize("failure", [OutOfTime(), Unreachable()])
def test_an_unvisited_well_brings_the_fallback_or_an_infinite_error(follow, failure):
    answer = follow([measured(1, 0.01, 0, WELL)], [measured(50, 1)])
    assert (answer.strategy, answer.mfpt, answer.diagnostics) == ("second", 50, ())
    with pytest.warns(fpt.AccuracyWarning, match="no bound.*cover a well.*; wall it off"):
        answer = follow([measured(1, 0.01, 0, WELL)], [failure])
    assert (answer.strategy, answer.error, answer.diagnostics[0]) == ("first", math.inf, WELL)


def test_a_mean_that_solve_contradicts_gets_its_error_from_solve(follow):
    with pytest.warns(fpt.AccuracyWarning, match="backward equation, 24.32.*use solve, which"):
        answer = follow([measured(15, 0.1)], problem=HARMONIC)
    assert answer.error_source == "solve" and answer.mfpt == 15
    assert answer.error == pytest.approx(HARMONIC_MEAN - 15, rel=1e-4)
    assert answer.diagnostics[0].kind == "reference_disagrees"


@pytest.mark.parametrize(
    ("cause", "remedy"), [(OutOfTime, "time_budget"), (NeverArrived, "max_steps")]
)
def test_a_check_that_cannot_finish_does_not_pass(follow, monkeypatch, cause, remedy):
    def cut_short(context, found):
        raise cause

    monkeypatch.setattr(checks, "CHECKS", [cut_short])
    with pytest.warns(fpt.AccuracyWarning, match=f"no bound.*{remedy}"):
        assert follow([measured(1, 0.01)]).diagnostics[0].kind == "unfinished_check"


class ModelSampler:
    """Its bias is 0.3 / 3**level and its noise 1 / sqrt(walkers). Coarse levels diverge."""

    def __init__(self, first_stable):
        self.first_stable, self.level, self.walkers = first_stable, 0, 100

    def sample(self):
        return (self.level, Langevin(3.0**-self.level)) if self.level < self.first_stable else None

    def drop_levels(self, finest):
        self.level = finest + 1
        return True

    def measurement(self):
        return measured(1, self.walkers**-0.5, 0.3 / 3**self.level)

    def lasting_bias(self, goal):
        return self.measurement().mean.bias / goal.allowed(1)

    def plan_finer_level(self):
        self.level += 1

    def plan_more_walkers(self, goal):
        self.walkers *= 2


@pytest.mark.parametrize(("first_stable", "level", "walkers"), [(0, 4, 25_600), (6, 6, 12_800)])
def test_refinement_stops_at_the_first_level_and_size_that_suffice(first_stable, level, walkers):
    sampler, reports = ModelSampler(first_stable), []
    assert refine(sampler, Tolerance(0.01), reports.append) is Status.CONVERGED
    assert (sampler.level, sampler.walkers) == (level, walkers)
    assert reports[-1].mean.error <= 0.01 < reports[-2].mean.error


def test_refinement_gives_up_when_told_to_or_when_every_step_diverges():
    assert refine(ModelSampler(0), Tolerance(0.01), id, lambda _: True) is Status.UNRESOLVED
    with pytest.raises(fpt.NoAnswerError, match="infinite.*diverge even with Langevin"):
        refine(ModelSampler(99), Tolerance(0.01), id)
