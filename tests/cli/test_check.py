"""`gpu-fpt check` runs every kernel of a GPU, and notices a broken one."""

import re

import pytest
from device import nvrtc, standin

from gpu_fpt._backends import cuda
from gpu_fpt._cli import check
from gpu_fpt._native.kernel_files import kernel_file

# By row: a piece of kernel text, and a mistake to put in its place.
MISTAKES = {
    "weighted ensemble": ("place += weight * scale;", "place += 2 * weight * scale;"),
    "particles": ("thread.walker.x[i] = start[i];", "thread.walker.x[i] = start[i % 32];"),
    "sweep": ("squares += own.squares +", "squares +="),
    "paths": ("row[i] = x[i];", "row[i] = -x[i];"),
    "reactions": ("ended ? walker.outcome : UNFINISHED", "ended ? 0 : UNFINISHED"),
    "concurrent runs": ("index = run.first + number;", "index = number;"),
    "short launches": ("slot.random = thread.random;", "slot.random = Random{};"),
    "split iterations": ("walker = slot->walker;", ""),
}


@pytest.mark.slow
def test_every_kernel_has_work(machine):
    text = kernel_file(cuda.DRIVER) + kernel_file(cuda.ITERATIONS_DRIVER)
    kernels = set(re.findall(r"__global__ void (?:__launch_bounds__\(.*\)\s+)?(\w+)\(", text))
    verdict = check.check("cuda")
    assert not verdict.failed and [name for name, *_ in verdict.tests[6:]] == list(MISTAKES)
    launched = [name for _, name, _ in machine.launches]
    assert len(kernels) == 5 and all(launched.count(name) > 1 for name in kernels)


@pytest.mark.slow
@pytest.mark.parametrize("row", MISTAKES)
def test_a_broken_kernel_fails_its_row(row, machine, monkeypatch):
    right, wrong = MISTAKES[row]
    make = standin.RawKernel.__init__

    def broken(self, code, *rest):
        assert right in code
        make(self, code.replace(right, wrong), *rest)

    monkeypatch.setattr(standin.RawKernel, "__init__", broken)
    monkeypatch.setattr(nvrtc, "binding", lambda: None)  # one compiler is enough here
    monkeypatch.setattr(check, "CASES", [])
    monkeypatch.setattr(check, "COMPARISONS", [c for c in check.COMPARISONS if c.name == row])
    assert re.search(
        f"usable, but WRONG\n  FAILED {row}: .* differ from those", str(check.check("cuda"))
    )


def test_a_row_that_raises_fails_and_the_next_still_runs(monkeypatch):
    rows = [
        check.Comparison("first", "numbers", lambda backend: 1 / 0),
        check.Comparison("second", "numbers", lambda backend: [check.np.ones(2)]),
    ]
    monkeypatch.setattr(check, "CASES", [])
    monkeypatch.setattr(check, "COMPARISONS", rows)
    first, second = check.check("cpu").tests
    assert first == ("first", False, "ZeroDivisionError: division by zero") and second[1]
