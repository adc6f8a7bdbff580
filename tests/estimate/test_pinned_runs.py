"""`estimate` makes the runs that were recorded. `pinned_runs.py` says how to record them anew."""

import json

import pinned_runs
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned_runs.CASES)
def test_the_runs_are_those_recorded(name, tmp_path):
    pinned_runs.run(name, path := tmp_path / "runs.npz")
    assert pinned_runs.stored_runs(path) == json.loads(pinned_runs.RECORD.read_text())[name]
