"""Seeded problems whose truth is known without the package, and the verdict on an answer."""

from generated.landscapes import Landscape, generate, reacting, smooth
from generated.pairs import CONTRADICTIONS, PAIRS, paired
from generated.verdicts import TRUTH_RTOL, Known, Verdict, judge, judge_walkers

__all__ = [
    "CONTRADICTIONS",
    "PAIRS",
    "TRUTH_RTOL",
    "Known",
    "Landscape",
    "Verdict",
    "generate",
    "judge",
    "judge_walkers",
    "paired",
    "reacting",
    "smooth",
]
