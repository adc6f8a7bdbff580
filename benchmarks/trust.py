"""How often the stated error holds on generated problems.

Usage: trust.py [solve | estimate | extrapolating] [reacting] [FIRST END], for the seeds from FIRST
up to END.
       trust.py paired [solve | estimate | simulate] [FIRST END] [--workers N] [--budget SECONDS],
for problems in which every pair of features occurs.
With --gpu-schedule, `estimate` makes on the CPU the runs that it would make on a GPU.
Each problem's verdict goes to standard error, and the counts to standard output.
"""

import argparse
import multiprocessing
import signal
import sys
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from report import row

import gpu_fpt as fpt
from gpu_fpt._estimate.schedule import SCHEDULES
from gpu_fpt._model.capabilities import Feature, features_of, tools_for

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generated import Verdict, generate, judge, judge_walkers, paired, reacting, smooth

WORDS = ["right", "warned", "refused", "wrong"]
if "--gpu-schedule" in sys.argv:  # here, so that it holds in the worker processes too
    SCHEDULES["cpu"] = SCHEDULES["cuda"]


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


class Trial(NamedTuple):
    seed: int
    call: str
    dimension: int
    has_jump: bool
    is_allowed: bool  # by the table of features
    verdict: Verdict


class Stuck(BaseException):
    """A call is so far past its budget that it is stopped."""


def _stop(*_):
    raise Stuck


def _judged(known, call, seed, budget):
    """Returns the verdict with only the strategy as its answer. Other exceptions are "crashed"."""
    limit = round(max(90, 3 * budget))
    signal.signal(signal.SIGALRM, _stop)
    signal.alarm(limit)
    try:
        if call == "simulate":
            verdict = judge_walkers(known, walkers=12_000, seed=seed, threads=1)
        elif call == "solve":
            verdict = judge(known, fpt.solve, memory_limit=4e8, time_budget=budget)
        else:
            chosen = {"rtol": [0.03, 0.05, 0.02, 0.05, 0.01, 0.03][seed % 6], "seed": seed}
            verdict = judge(known, fpt.estimate, threads=1, time_budget=budget, **chosen)
    except Stuck:
        return Verdict("crashed", message="it was stopped", seconds=limit)
    except Exception as error:
        return Verdict("crashed", message=repr(error))
    finally:
        signal.alarm(0)
    return verdict._replace(answer=getattr(verdict.answer, "strategy", None))


def trials(seed, calls, budget):
    """Gives one problem to each call. Only `simulate` takes parameters that differ by walker."""
    warnings.simplefilter("always")
    known, found = paired(seed), []
    try:
        with warnings.catch_warnings(action="ignore", category=fpt.PerformanceWarning):
            system = known.problem._system
        features, tools = features_of(system), tools_for(system)
    except fpt.InputError:  # a refusal without cause, which each call then repeats
        features, tools = {}, ["solve", "estimate", "Langevin"]
    is_varied, dimension = "parameters" in known.arguments, int(known.label.split("-")[0])
    has_jump = Feature.JUMP in features or Feature.NOISE_JUMP in features
    for call in calls:
        if (call == "simulate") != is_varied and calls != ["simulate"]:
            continue
        is_allowed = {"simulate": "Langevin"}.get(call, call) in tools
        verdict = _judged(known, call, seed, budget)
        found.append(Trial(seed, call, dimension, has_jump, is_allowed, verdict))
        if is_allowed or verdict.word != "refused":
            others = {repr(warning) for _, warning in verdict.other_warnings}
            said = filter(None, [verdict.answer, verdict.message, *others])
            figures = f"{verdict.word}; {verdict.miss:.2g}; {verdict.seconds:.1f} s"
            print(seed, call, figures, known.label, *said, sep="; ", file=sys.stderr, flush=True)
    return found


def _share(name, among, counts, list_seeds=True):
    counted = [trial.seed for trial in among if counts(trial.verdict)]
    seeds = " ".join(map(str, counted[:12])) * list_seeds
    row(name, f"{len(counted)} of {len(among)} ({len(counted) / max(len(among), 1):.1%})", seeds)


def _has_notice(verdict):
    return any(at <= 10 and "expects to need" in str(own) for at, own in verdict.other_warnings)


def _leaks(verdict):
    return any(not isinstance(own, fpt.PerformanceWarning) for _, own in verdict.other_warnings)


def report_paired(found, budget):
    """A refusal counts as a failure wherever the table of features allows the problem."""
    found = [trial for trial in found if trial.is_allowed or trial.verdict.word != "refused"]
    groups, words = defaultdict(list), [*WORDS, "crashed"]
    for trial in found:
        groups[trial.call, min(trial.dimension, 4)].append(trial.verdict)
    row("call", "dimension", "problems", *words, "warned and outside", "worst silent miss")
    for (call, dimension), own in sorted(groups.items()):
        counts = [sum(verdict.word == word for verdict in own) for word in words]
        outside = sum(verdict.word == "warned" and verdict.miss > 1 for verdict in own)
        worst = max((verdict.miss for verdict in own if _is_silent(verdict)), default=0.0)
        row(
            f"`{call}`", "4 to 6" if dimension > 3 else dimension, len(own), *counts, outside, worst
        )

    print()
    row("figure", "found", "seeds")
    for call in dict.fromkeys(call for call, _ in sorted(groups)):
        silent = [trial for trial in found if trial.call == call and _is_silent(trial.verdict)]
        _share(f"`{call}` silently outside its error", silent, lambda v: v.miss > 1)
        if call == "estimate" and silent:
            worst = max(silent, key=lambda trial: trial.verdict.miss)
            row("Its worst silent miss, over the error", worst.verdict.miss, worst.seed)
    sampled = [trial for trial in found if trial.call == "estimate"]
    line = [trial for trial in sampled if trial.dimension == 1]
    plane = [trial for trial in sampled if trial.dimension == 2 and not trial.has_jump]
    _share("`estimate` answers without a warning, in 1-D", line, _is_silent, False)
    _share("The same in 2-D with no jump", plane, _is_silent, False)
    for name, own in (("1-D", line), ("2-D", plane)):
        silent = [trial for trial in own if _is_silent(trial.verdict)]
        _share(
            f"Of those in {name}, given by `solve`", silent, lambda v: v.answer == "solve", False
        )
    timed = [trial for trial in found if trial.call != "simulate"]
    _share("Over 1.5 times the budget plus 2 s", timed, lambda v: v.seconds > 1.5 * budget + 2)
    _share("Over a minute with no notice", timed, lambda v: v.seconds > 60 and not _has_notice(v))
    _share("Warnings of NumPy or another library", found, _leaks)
    _share("Unexpected exceptions", found, lambda v: v.word == "crashed")


def _is_silent(verdict):
    return verdict.word in ("right", "wrong")


def count_paired(calls, seeds, workers, budget):
    run = partial(trials, calls=calls or ["solve", "estimate", "simulate"], budget=budget)
    if workers == 1:
        found = list(map(run, seeds))
    else:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            found = list(pool.map(run, seeds))
    report_paired([trial for own in found for trial in own], budget)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--budget", type=float, default=8.0)
    parser.add_argument("--gpu-schedule", action="store_true")
    given = parser.parse_args()
    numbers = [int(word) for word in given.words if word.isdigit()]
    names = [word for word in given.words if not word.isdigit()]
    names = [name for name in names if name not in ("reacting", "paired")]
    if "paired" in given.words:
        count_paired(names, range(*numbers or (6000, 6500)), given.workers, given.budget)
        return
    kind, usual = (
        (reacting, range(120)) if "reacting" in given.words else (generate, range(2000, 2550))
    )
    for name in names or ["solve", "estimate", "extrapolating"]:
        if name == "extrapolating":
            extrapolating(range(*numbers) if numbers else range(40))
        else:
            row("call", "dimension", "problems", *WORDS, "warned and outside", "worst miss")
            count(name, range(*numbers) if numbers else usual, kind)


if __name__ == "__main__":
    main()
