import json
import shutil
from pathlib import Path

import pytest
from cases import HARMONIC_MEAN

import gpu_fpt as fpt
from gpu_fpt._cli import bench, check
from gpu_fpt._cli.main import main

DATA = Path(__file__).parents[1] / "data"
FILE = """[problem]
potential = "x**2/2"  # in kT, Å
start = 0.0
absorbing = "x >= sqrt(6)"
[method]
name = "lattice"
spacing = "sqrt(6)/2"
[run]
walkers = 2000
seed = 1
"""


@pytest.fixture
def command(tmp_path, capsys):
    def call(name, *flags, text=FILE, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        file = [] if name in ("check", "bench") else [tmp_path / "problem.toml"]
        status = main([name, *map(str, [*file, *flags])])
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_run(command, encoding):
    status, out, err = command("run", "--json", text=FILE.replace("\n", "\r\n"), encoding=encoding)
    answer = json.loads(out)
    assert (status, err, answer["seed"], answer["splitting"]) == (0, "", 1, {"target": 1})
    assert abs(answer["mfpt"] - 16.564141) < 4 * answer["stderr"]


def test_flags_win_and_files_are_written(command, tmp_path):
    output, picture = tmp_path / "result.npz", tmp_path / "plot.png"
    assert command("run", "--walkers", "1e3", "--output", output, "--plot", picture)[0] == 0
    assert fpt.load(output).walkers == 1000 and picture.read_bytes().startswith(b"\x89PNG")


def test_solve_estimate_and_study(command, tmp_path):
    def answer(*arguments):
        return json.loads(command(*arguments, "--json")[1])

    assert answer("solve")["mfpt"] == pytest.approx(HARMONIC_MEAN)
    assert answer("solve", "--lattice")["mfpt"] == pytest.approx(16.564141)
    estimate = answer("estimate", "--rtol", 0.05)
    assert abs(estimate["mfpt"] - HARMONIC_MEAN) < 4 / 1.96 * estimate["error"]
    assert answer("study", "--output", tmp_path / "rows.csv")["rows"][0]["relative_error"] < -0.2
    assert "force_evaluations" in (tmp_path / "rows.csv").read_text()


def test_the_sample_of_format_1_opens_from_anywhere(command, tmp_path):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    text = (DATA / "problem_v1.toml").read_text()
    problem = fpt.Problem(
        potential=fpt.read_profile(DATA / "plumed_1d.dat", scale=2),
        kT=fpt.thermal_energy(300, "kJ/mol"),
        diffusion="D*(1 + x)",
        start=[[0.4], [0.6]],
        absorbing={"out": "d1.x >= 1.25"},
        parameters={"D": 2},
    )
    assert json.loads(command("solve", "--json", text=text)[1])["mfpt"] == fpt.solve(problem).mfpt
    assert len(json.loads(command("study", "--json", text=text)[1])["rows"]) == 2
    assert command("run", text=text)[0] == 0
    assert fpt.load(tmp_path / "out.npz").problem == problem


@pytest.mark.parametrize(
    ("old", "new", "flags", "status", "message"),
    [
        ("start", "strat", [], 2, "did you mean 'start'"),
        ("[run]", "[runs]", [], 2, "did you mean 'run'"),
        ('"lattice"', '"latice"', [], 2, "did you mean 'lattice'"),
        ("spacing", "#", [], 2, "needs spacing"),
        ("0.0", "0,0", [], 2, "line 3"),
        ("0.0", "3.0", [], 2, "inside the target"),
        ("2000", "[1]", [], 2, "walkers"),
        ("[problem]", "version = 2\n[problem]", [], 2, "newer format"),
        ('"x**2/2"', '{file = "missing.dat"}', [], 2, "missing.dat"),
        ("", "", ["--walkers", "1e15", "--output", "no/such/folder.npz"], 2, "cannot write"),
        ("", "", ["--walkers", "1e15", "--plot", "picture.xyz"], 2, "ending"),
        ("", "", ["--frobnicate"], 2, "--frobnicate"),
        ("", "", ["--max-time", 1], 1, "unfinished"),
        ("", "", ["--max-steps", 10], 1, "max_steps"),
    ],
)
def test_errors_are_one_line_and_a_status(command, old, new, flags, status, message):
    found, _, err = command("run", *flags, text=FILE.replace(old, new, 1))
    assert found == status and err.startswith("gpu-fpt: error: ") and err.count("\n") == 1
    assert message in err


def test_check_passes_a_right_back_end(command, backend):
    status, out, _ = command("check", "--backend", backend, "--json")
    (verdict,) = json.loads(out)
    assert status == 0 and verdict["usable"] and len(verdict["tests"]) >= 4


def test_check_fails_a_wrong_one_and_explains_a_missing_one(command, monkeypatch):
    monkeypatch.setattr(check, "CASES", [("linear", fpt.Langevin(0.5, "euler", False), 1.0)])
    monkeypatch.setenv("CXX", "no-such-compiler")
    status, out, _ = command("check")
    assert status == 1 and "numpy: usable, but WRONG" in out
    assert "cpu: not usable" in out and "gpu-fpt[compiler]" in out


@pytest.mark.slow
def test_bench(command, machine, monkeypatch):
    assert all(work.method._tool.takes(work.make()._system) for work in bench.WORKLOADS)
    monkeypatch.setattr(bench, "WORKLOADS", bench.WORKLOADS[1:3])
    monkeypatch.setattr(bench, "WHOLE_CALLS", [])
    rows = json.loads(command("bench", "--seconds", 0.01, "--json")[1])
    assert [row["backend"] for row in rows[::2]] == ["cpu", "cuda", "numpy"]
    assert rows[2]["over_cpu"] == rows[2]["steps_per_second"] / rows[0]["steps_per_second"]
    *_, device, _, headings, _, _, last = command("bench", "--backend", "cuda", "--seconds", 0.01)[
        1
    ].splitlines()
    assert device == "- cuda: Stand-in 0" and "| steps a second | over the CPU |" in headings
    assert last.startswith("| cuda ") and float(last.split("|")[-2]) > 0
