"""The table of strategies, on made-up requirements. No walker runs."""

import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_fpt import Spheres
from gpu_fpt._estimate.refinement.sequence import StepSequence
from gpu_fpt._estimate.requirements.records import Requirement, Requirements, Resolution
from gpu_fpt._estimate.selection import RULES, select

SMOOTH = Resolution(0.1, Requirement(0.1), 1000)
NARROW = Resolution(0.1, Requirement(1e-4, "a layer"), 1000)
NARROW_ON_A_GRID = Resolution(0.1, Requirement(1e-4, "a layer"), 1000, coarse_mean=2.0)
RARE_ON_A_GRID = Resolution(0.1, Requirement(0.1), 1000, Requirement(1e9), coarse_mean=2.0)
ADAPTIVE = Resolution(0.1, Requirement(0.1), 1000, shortest_step=1e-6)
SPHERES = StepSequence(lambda _: Spheres(), "exact")
WEIGHTED = "weighted_ensemble"


def names(requirements):
    return [rule.strategy.name for _, rule in select(requirements)]


CASES = [
    (Requirements(SMOOTH), ["time_step"]),
    (Requirements(SMOOTH, SMOOTH), ["time_step", WEIGHTED]),
    (Requirements(SMOOTH, SMOOTH, is_weighting_forced=True), [WEIGHTED]),
    (Requirements(SMOOTH, SMOOTH, is_slow_in_one_dimension=True, unbiased=SPHERES), [WEIGHTED]),
    (Requirements(SMOOTH, SMOOTH, steps_per_walker=9e3), ["time_step", WEIGHTED]),
    (Requirements(SMOOTH, SMOOTH, steps_per_walker=2e4), [WEIGHTED, "time_step"]),
    (Requirements(SMOOTH, SMOOTH, steps_per_walker=5e5), [WEIGHTED]),
    (Requirements(SMOOTH, SMOOTH, steps_per_walker=math.inf), [WEIGHTED]),
    (
        Requirements(NARROW, NARROW, steps_per_walker=2e4, budget_fraction=50),
        [WEIGHTED, "reference_checked"],
    ),
    (Requirements(SMOOTH, unbiased=SPHERES), ["exact"]),
    (Requirements(RARE_ON_A_GRID, unbiased=SPHERES, budget_fraction=2), ["reference_checked"]),
    (Requirements(ADAPTIVE, NARROW), ["adaptive_time_step", WEIGHTED]),
    (Requirements(ADAPTIVE, has_accurate_reference=True), ["reference_checked"]),
    (Requirements(NARROW, budget_fraction=0.5), ["time_step"]),
    (Requirements(NARROW, budget_fraction=1.5), ["reference_checked"]),
    (Requirements(NARROW_ON_A_GRID, budget_fraction=0.02), ["time_step"]),
    (Requirements(NARROW_ON_A_GRID, budget_fraction=0.5), ["reference_checked"]),
    (Requirements(RARE_ON_A_GRID, budget_fraction=0.5), ["time_step"]),
]


@pytest.mark.parametrize(("requirements", "expected"), CASES)
def test_the_strategy_and_its_fallback(requirements, expected):
    assert names(requirements) == expected


def test_every_row_is_reached_and_can_give_its_reason():
    reasons = {rule: rule.reason.format(r=r) for r, _ in CASES for _, rule in select(r)}
    assert set(reasons) == set(RULES)
    assert "a walker would take about 2.0e+04 steps" in reasons[RULES[3]]


@given(
    st.sampled_from([SMOOTH, NARROW, NARROW_ON_A_GRID, RARE_ON_A_GRID, ADAPTIVE]),
    st.sampled_from([None, SPHERES]),
    st.floats(0, 1e9),
)
def test_without_a_weighted_ensemble_there_is_one_direct_strategy(direct, unbiased, fraction):
    (name,) = names(Requirements(direct, unbiased=unbiased, budget_fraction=fraction))
    assert name != WEIGHTED


def test_the_internals_list_the_rows_in_their_order():
    page = (Path(__file__).parents[2] / "docs" / "internals.md").read_text()
    rows = [line.split("|") for line in page.splitlines() if line[2:4].strip().isdigit()]
    listed = [row[-2].split("`")[1] for row in rows if len(row) == 5 and "`" in row[-2]]
    assert listed == [rule.strategy.name for rule in RULES]
