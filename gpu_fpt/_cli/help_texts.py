"""The words of `gpu-fpt --help`. docs/command-line.md lists the same commands and flags."""

import argparse
import textwrap
from typing import Any, NamedTuple

DEFAULT_WALKERS, DEFAULT_RTOL = 100_000, 0.01
_WIDTH = 78
_PROBLEM_FILE = "a problem file, in TOML"


class Command(NamedTuple):
    """The help of one command. `file` describes its positional argument, if it has one."""

    summary: str
    description: str
    examples: tuple[str, ...]
    file: str = _PROBLEM_FILE
    closing: str = "A flag overrides the same option in the file, which overrides the default."

    def layout(self) -> dict[str, Any]:
        """Returns the arguments of a parser that shows this help."""
        examples = "\n  ".join(["examples:", *(f"gpu-fpt {line}" for line in self.examples)])
        return {
            "description": textwrap.fill(self.description, _WIDTH),
            "epilog": f"{examples}\n\n{textwrap.fill(self.closing, _WIDTH)}".rstrip(),
            "formatter_class": argparse.RawDescriptionHelpFormatter,
        }


PROGRAM = Command(
    "",
    "First-passage times of Brownian particles. Describe the problem in a TOML file, then "
    "pass that file to a command. In one to three dimensions start with solve; in more, "
    "start with estimate.",
    ("check", "solve problem.toml", "estimate problem.toml --rtol 0.005"),
    closing="gpu-fpt COMMAND --help lists the flags of a command. The exit status is 0 on "
    "success, 1 if there is no answer, 2 for bad input, and 130 after Ctrl-C.",
)
COMMANDS = {
    "run": Command(
        "simulate walkers with the method and step size in the file",
        "Simulate walkers with the method and the step size in the file's [method] table, and "
        "print their mean first-passage time. The standard error covers the sampling noise only. "
        "For an error that includes the bias of the step size, use estimate.",
        (
            "run problem.toml --walkers 1e6 --seed 1",
            "run problem.toml --output result.npz --plot times.png",
        ),
    ),
    "estimate": Command(
        "sample the mean time to a given accuracy",
        "Sample the mean first-passage time to a given relative accuracy. The method, the step "
        "size and the number of walkers are chosen for you. The error is the half-width of a 95% "
        "confidence interval that covers both the sampling noise and the bias of the step size.",
        (
            "estimate problem.toml --rtol 0.005",
            'estimate problem.toml --rare --along "x - y" --time-budget 600',
        ),
    ),
    "solve": Command(
        "compute the mean time without sampling, in 1 to 3 dimensions",
        "Compute the mean first-passage time, its standard deviation and the splitting "
        "probabilities by solving the backward or the Fokker-Planck equation numerically. There "
        "is no sampling noise. The problem must have one to three dimensions, or one if it "
        "depends on t.",
        ("solve problem.toml", "solve problem.toml --json --plot distribution.png"),
    ),
    "study": Command(
        "compare the error and the cost of methods and step sizes",
        "Run each method and step size in the file's [[study.methods]] tables, and print a table "
        "of their errors against a reference mean, and of their costs.",
        ("study problem.toml --walkers 1e5 --output rows.csv",),
    ),
    "show": Command(
        "show what is read from a problem file or a profile",
        "Print what is read from a problem file or from a profile (a table of a free energy or "
        "of D), with a sketch of the landscape. Use it to check the columns, the units and the "
        "targets before a long run.",
        ("show problem.toml", "show fes.dat --column 1 --scale 4.184 --plot fes.png"),
        file="a problem file, in TOML, or a profile such as a PLUMED fes.dat",
        closing="The flags from --column to --sheet apply only to a profile.",
    ),
    "check": Command(
        "test which back ends work on this machine",
        "List the back ends (cuda, cpu and numpy), say why any of them cannot run here, and test "
        "the others on problems whose answers are known.",
        ("check", "check --backend cuda"),
        file="",
        closing="",
    ),
    "bench": Command(
        "measure the speed of this machine, for steps and for whole calls",
        "Time a fixed set of test problems on each back end that works, and print a Markdown "
        "table of the steps per second, and of the seconds that everyday calls take when they are "
        "repeated with new parameter values. Each row has the ratio to this machine's CPU.",
        ("bench", "bench --backend cpu --threads 4"),
        file="",
        closing="",
    ),
}

VERBOSE = "log each decision and its reason on standard error (default: off)"
_FLAGS = {
    "walkers": f"number of walkers, such as 1e6 (default: {DEFAULT_WALKERS:,})",
    "seed": (
        "integer that fixes the random numbers, from 0 to 2**64-1 (default: a new one, which is "
        "printed with the answer)"
    ),
    "backend": (
        "what runs the walkers: an NVIDIA GPU (cuda), compiled code (cpu) or NumPy alone (default: "
        "auto, the first of these that works)"
    ),
    "precision": (
        "32-bit (single) or 64-bit (double) floating-point numbers (default: auto, which is single "
        "unless rounding would matter)"
    ),
    "threads": "number of threads of the cpu back end (default: all usable cores)",
    "devices": (
        "GPUs to use, as numbers such as 0,1 or as the word all (default: the current device of "
        "CuPy)"
    ),
    "max-time": (
        "simulated time, in the problem's unit, after which a walker is left unfinished "
        "(default: no limit)"
    ),
    "max-steps": (
        "stop with an error if one walker takes this many steps (default: 1e8, or 1e6 on the numpy "
        "back end)"
    ),
    "first-walker": (
        "index of the first walker; jobs with one seed and separate ranges of indices can be "
        "merged (default: 0)"
    ),
    "keep-paths": (
        "number of walkers whose whole path is kept, for --plot and --output (default: 0)"
    ),
    "checkpoint": (
        "file that keeps finished work, so that the same command can go on after an interruption "
        "(default: none)"
    ),
    "output": "save the result in this .npz file, which gpu_fpt.load opens (default: none)",
    "plot": (
        "save a picture in this file, such as plot.png or plot.pdf; needs Matplotlib (default: "
        "none)"
    ),
    "rtol": (
        f"error to reach at 95%% confidence, as a fraction of the mean (default: {DEFAULT_RTOL})"
    ),
    "time-budget": (
        "wall-clock seconds after which to stop and give the best answer so far (default: no limit)"
    ),
    "along": (
        "a progress coordinate for the weighted ensemble, if that runs; repeat the flag for up to "
        "three (default: chosen from the problem)"
    ),
    "rare": (
        "force (--rare) or forbid (--no-rare) the weighted ensemble, the method for rare events "
        "(default: used if direct sampling would be slow)"
    ),
    "memory-limit": "memory that the grid may take, in bytes (default: 2e9)",
    "lattice": (
        "give the exact values for the lattice in the file's [method] table, including its bias "
        "(default: solve the continuous problem)"
    ),
    "reference": (
        "the true mean first-passage time, in the problem's unit of time (default: the result of "
        "solve)"
    ),
    "seconds": "shortest duration of each timed run, in seconds (default: 0.3)",
    "column": (
        "column of the values, as a heading or a number counted from 0 (default: recognised from "
        "the file)"
    ),
    "coordinates": (
        "columns of the coordinates, as headings or numbers with commas between (default: "
        "recognised from the file)"
    ),
    "error-column": (
        "column of the standard errors of the values, as a heading or a number (default: "
        "recognised from the file)"
    ),
    "scale": "factor that multiplies the values, to change their unit (default: 1)",
    "periodic": (
        "make every axis periodic (default: as the file's header says, or else not periodic)"
    ),
    "allow-gaps": (
        "treat grid points that have no row in the file as a forbidden region (default: they are "
        "an error)"
    ),
    "sheet": "name of the sheet to read, in an .xlsx workbook with several (default: the only one)",
    "quiet": "show no progress (default: it is shown on standard error after two seconds)",
    "json": "print the answer as JSON (default: as text)",
}
# Where a flag means something else for one command.
_FLAGS_BY_COMMAND = {
    ("run", "max-steps"): (
        "stop with an error if one walker takes this many steps (default: 1e8, or 1e6 on the numpy "
        "back end, or as many as --max-time needs)"
    ),
    ("solve", "rtol"): (
        "numerical error to reach, as a fraction of the answer (default: 1e-6 in 1-D, 1e-4 in "
        "2-D or if the problem depends on t, 1e-3 in 3-D)"
    ),
    ("solve", "max-time"): (
        "in 1-D, give the distribution only up to this time, in the problem's unit; this works "
        "even if the mean is infinite (default: no limit)"
    ),
    (
        "study",
        "walkers",
    ): f"number of walkers for each method, such as 1e6 (default: {DEFAULT_WALKERS:,})",
    ("study", "checkpoint"): (
        "folder that keeps finished work, so that the same command can go on after an interruption "
        "(default: none)"
    ),
    ("study", "output"): "save the table in this CSV file (default: none)",
    ("check", "backend"): "test only this back end (default: auto, which tests all three)",
    ("bench", "backend"): (
        "time only this back end; cuda is still compared with cpu (default: auto, which times all "
        "that work)"
    ),
    ("bench", "precision"): (
        "32-bit (single) or 64-bit (double) floating-point numbers (default: each test problem has "
        "its own setting)"
    ),
}


def of_flag(command: str, flag: str) -> str:
    """Returns the help of a flag, which is named without its dashes."""
    return _FLAGS_BY_COMMAND.get((command, flag)) or _FLAGS[flag]
