"""The runs that `estimate` makes at fixed seeds, read from the checkpoint that it writes.

A checkpoint finds its work by these keys, so a change in them needs a way to resume older files.
After a deliberate change, `python tests/pinned_runs.py` records them again.
"""

import json
import tempfile
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from barriers import BARRIERS
from cases import COUPLED, HARMONIC, HEATED, SQUARE, WELL, WINDOW, ball, kramers
from generated import generate, reacting

import gpu_fpt as fpt
from gpu_fpt._estimate.budget import STEP_BUDGETS

DATA = Path(__file__).parent / "data"
RECORD = DATA / "estimate_runs.json"
HARD = tomllib.loads((DATA / "hard_problems.toml").read_text())
STEP_BUDGET = 2e8  # so that it gives up within seconds
GENERATED = {1: range(6), 2: range(5), 10: range(2)}

CASES = {
    **{
        name: (lambda case=case: fpt.Problem(**case["problem"]), 0.05)
        for name, case in HARD.items()
        if "estimate" in case["calls"]
    },
    **{
        f"generated {d}-D, {seed}": (lambda d=d, seed=seed: generate(seed, d).problem, 0.05)
        for d, seeds in GENERATED.items()
        for seed in seeds
    },
    **{f"reacting, {s}": (lambda s=s: reacting(s, 1).problem, 0.05) for s in range(3)},
    "harmonic": (lambda: HARMONIC, 0.01),
    "square": (lambda: SQUARE, 0.02),
    "double well": (lambda: WELL, 0.02),
    "10-D ball": (lambda: ball(10, 4, "r2/2"), 0.03),
    "window": (lambda: WINDOW, 0.03),
    "heated": (lambda: HEATED, 0.02),
    "coupled": (lambda: COUPLED, 0.02),
    "inertial": (lambda: kramers(3), 0.05),
    "high barrier": (lambda: BARRIERS["slow axis"][0], 0.15),
}


def stored_runs(path):
    """One line for each run: its method, its first walker, and how many it finished."""
    with np.load(path) as archive:
        lines = []
        for number, key in enumerate(json.loads(str(archive["header"]))["entries"]):
            if f"entry{number}_spans" not in archive:
                lines.append(key)  # the weighted ensemble, whose iterations depend on rounding
                continue
            method, first, *_ = json.loads(key)
            settings = ", ".join(
                f"{value:.6g}" if isinstance(value, float) else str(value)
                for value in method.values()
            )
            walkers = sum(end - begin for _, begin, end in archive[f"entry{number}_spans"].tolist())
            lines.append(f"{settings}: {walkers} from {first:#x}")
    return lines


def run(name, path):
    """The answer of one case, or its refusal. Its checkpoint is left at `path`."""
    problem, rtol = CASES[name]
    with mock.patch.dict(STEP_BUDGETS, cpu=STEP_BUDGET), warnings.catch_warnings():
        warnings.simplefilter("ignore", fpt.AccuracyWarning)
        try:
            return fpt.estimate(problem(), rtol=rtol, seed=1, backend="cpu", checkpoint=path)
        except fpt.InputError as refusal:
            return refusal


if __name__ == "__main__":
    record = {}
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            run(name, path := Path(folder, "runs.npz"))
            record[name] = stored_runs(path)
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
