"""`gpu-fpt bench` times whole calls."""

import json

import pytest
from cases import HARMONIC_MEAN

import gpu_fpt as fpt
from gpu_fpt._cli import bench
from gpu_fpt._cli.main import main
from gpu_fpt._cli.whole_calls import WHOLE_CALLS


def test_a_whole_call_is_compared_with_the_cpu_by_its_time(machine, monkeypatch, capsys):
    monkeypatch.setattr(bench, "WORKLOADS", [])
    monkeypatch.setattr(bench, "WHOLE_CALLS", [WHOLE_CALLS[0], WHOLE_CALLS[-2]])
    assert main(["bench", "--seconds", "1e-6", "--json"]) == 0
    cpu, solved, cuda, numpy = json.loads(capsys.readouterr().out)
    assert [row["backend"] for row in (cpu, solved, cuda, numpy)] == ["cpu", "cpu", "cuda", "numpy"]
    assert cuda["over_cpu"] == pytest.approx(cpu["seconds_per_call"] / cuda["seconds_per_call"])
    steps = cpu["steps_per_second"] * cpu["seconds_per_call"]
    assert steps == pytest.approx(1000 * HARMONIC_MEAN / 0.1, rel=0.2)
    assert solved["steps_per_second"] == 0 < solved["seconds_per_call"]
    assert "| solve, densities " in bench.as_markdown([solved]).splitlines()[-1]


def test_a_workload_that_a_gpu_refuses_costs_only_its_own_row(monkeypatch):
    def refused(factor, **options):
        raise fpt.BackendError("there is no room")

    calls = [WHOLE_CALLS[0], WHOLE_CALLS[0]._replace(problem="huge", run=refused), WHOLE_CALLS[-2]]
    monkeypatch.setattr(bench, "WORKLOADS", [])
    monkeypatch.setattr(bench, "WHOLE_CALLS", calls)
    with pytest.warns(fpt.PerformanceWarning, match="huge is left out, because there is no room"):
        rows = list(bench.bench("cpu", 1e-6))
    assert [row["problem"] for row in rows] == ["harmonic", "constant drift"]


@pytest.mark.slow
@pytest.mark.parametrize("call", WHOLE_CALLS[1:5], ids=lambda call: call.label)
def test_each_sampling_call_counts_its_steps(call):
    done = call.run(1.0, backend="cpu", seed=1)
    assert done.steps > 100 * done.walkers > 0
