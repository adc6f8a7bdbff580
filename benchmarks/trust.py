"""How often the stated error holds on generated problems.

Usage: trust.py [solve | estimate | extrapolating] [reacting] [FIRST END], for the seeds from FIRST
up to END.
Each problem's verdict goes to standard error, and the counts to standard output.
"""

import sys
import time
from collections import defaultdict
from pathlib import Path

from report import row

import gpu_fpt as fpt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generated import generate, judge, reacting, smooth

WORDS = ["right", "warned", "refused", "wrong"]


def options(name, seed, dimension):
    if name == "solve":
        return {"memory_limit": 4e8} if dimension == 3 or "reacting" in sys.argv else {}
    rtol = [0.03, 0.05, 0.01, 0.05, 0.003, 0.03][seed % 6]
    return {"rtol": rtol, "seed": seed, "time_budget": 8, "threads": 1}


def count(name, seeds, generate):
    verdicts = defaultdict(list)
    for seed in seeds:
        known, began = generate(seed), time.perf_counter()
        dimension = len(known.arguments["start"])
        if name == "solve" and dimension > 3:
            continue
        verdict = judge(known, getattr(fpt, name), **options(name, seed, dimension))
        verdicts[dimension].append(verdict)
        extrapolated = "extrapolated" * getattr(verdict.answer, "extrapolated", False)
        seconds = f"{verdict.miss:.2g}; {time.perf_counter() - began:.1f} s; {extrapolated}"
        print(seed, known.label, verdict.word, seconds, verdict.message, sep="; ", file=sys.stderr)
    for dimension, own in sorted(verdicts.items()):
        misses = [verdict.miss for verdict in own if verdict.answer]
        counts = [sum(verdict.word == word for verdict in own) for word in WORDS]
        warned_outside = sum(verdict.word == "warned" and verdict.miss > 1 for verdict in own)
        row(f"`{name}`", dimension, len(own), *counts, warned_outside, max(misses, default=0.0))


def extrapolating(seeds):
    verdicts = [judge(smooth(seed), fpt.estimate, rtol=0.003, seed=seed) for seed in seeds]
    misses = [verdict.miss for verdict in verdicts if verdict.answer.extrapolated]
    row("problems", "extrapolated", "outside", "worst miss over the error")
    row(len(verdicts), len(misses), sum(miss > 1 for miss in misses), max(misses, default=0.0))


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    names = [word for word in sys.argv[1:] if not word.isdigit() and word != "reacting"]
    kind, usual = (
        (reacting, range(120)) if "reacting" in sys.argv else (generate, range(2000, 2550))
    )
    for name in names or ["solve", "estimate", "extrapolating"]:
        if name == "extrapolating":
            extrapolating(range(*numbers) if numbers else range(40))
        else:
            row("call", "dimension", "problems", *WORDS, "warned and outside", "worst miss")
            count(name, range(*numbers) if numbers else usual, kind)
