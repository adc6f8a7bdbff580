"""The `gpu-fpt` command."""

import argparse
import contextlib
import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from gpu_fpt._backends.selection import BACKENDS
from gpu_fpt._checks import positive, truth
from gpu_fpt._cli import show
from gpu_fpt._cli.bench import as_markdown, bench
from gpu_fpt._cli.check import check
from gpu_fpt._cli.problem_file import ProblemFile, is_problem_file, options_of, read_problem_file
from gpu_fpt._display import printable
from gpu_fpt._ensemble.simulate import simulate
from gpu_fpt._errors import BackendError, InputError, NoAnswerError, StorageError
from gpu_fpt._estimate.estimate import estimate
from gpu_fpt._files import check_writable
from gpu_fpt._model.problem import Problem
from gpu_fpt._plots import need_matplotlib
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._profiles.reading import read_profile
from gpu_fpt._solve.driver import solve
from gpu_fpt._study.study import Study, study
from gpu_fpt._version import __version__

Flags = dict[str, Any]
DEFAULT_WALKERS, DEFAULT_RTOL = 100_000, 0.01


def count(text: str) -> int | float:
    return int(text) if text.isdecimal() else float(text)


def devices(text: str) -> str | list[int]:
    return text if text == "all" else [int(number) for number in text.split(",")]


def heading(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def headings(text: str) -> list[int | str]:
    return [heading(part.strip()) for part in text.split(",")]


_FLAGS: dict[str, dict[str, Any]] = {
    "walkers": {"type": count, "help": "how many; 1e6 is fine"},
    "seed": {"type": int},
    "backend": {"choices": ["auto", *BACKENDS]},
    "precision": {"choices": ["auto", "single", "double"]},
    "threads": {"type": int},
    "devices": {"type": devices, "help": 'GPU numbers such as 0,1, or "all"'},
    "max-time": {"type": float, "help": "leave longer walks unfinished"},
    "max-steps": {"type": count, "help": "stop when a walker takes this many steps"},
    "first-walker": {"type": count, "help": "the index of the first walker"},
    "keep-paths": {"type": count, "help": "of how many walkers to keep the path"},
    "checkpoint": {"type": Path, "help": "keep finished work here, and go on from it"},
    "output": {"type": Path, "help": "save the result (.npz), or a study's rows (.csv)"},
    "plot": {"type": Path, "help": "save a picture"},
    "rtol": {"type": float, "help": "the relative error to reach"},
    "time-budget": {"type": float, "help": "seconds to spend at the most"},
    "along": {"action": "append", "help": "a progress coordinate, as a formula; up to three"},
    "rare": {
        "action": argparse.BooleanOptionalAction,
        "help": "force or forbid the weighted ensemble",
    },
    "memory-limit": {"type": float, "help": "bytes for the grid"},
    "lattice": {"action": "store_true", "help": "the exact values of the file's lattice"},
    "reference": {"type": float, "help": "the true mean; by default from solve"},
    "seconds": {"type": float, "help": "the shortest run to time"},
    "column": {"type": heading, "help": "of the values: a heading, or a number from 0"},
    "coordinates": {"type": headings, "help": "their columns, with commas between"},
    "error-column": {"type": heading},
    "scale": {"type": float, "help": "multiplies the values"},
    "periodic": {"action": "store_true", "help": "along every axis"},
    "allow-gaps": {"action": "store_true", "help": "forbid the points that have no row"},
    "sheet": {"help": "of a workbook"},
    "quiet": {"action": "store_false", "dest": "progress", "help": "show no progress"},
    "json": {"action": "store_true", "help": "print JSON"},
}
_VERBOSE: Flags = {"action": "store_true", "dest": "verbose", "help": "show each decision, and why"}
_SAMPLING = "seed backend precision threads devices max-steps quiet"
_FLAGS_OF_COMMAND = {
    "run": f"walkers {_SAMPLING} max-time first-walker keep-paths checkpoint output plot",
    "estimate": f"rtol time-budget along rare {_SAMPLING} checkpoint plot",
    "solve": "rtol time-budget memory-limit max-time lattice quiet plot",
    "study": f"walkers reference {_SAMPLING} checkpoint output plot",
    "show": "plot column coordinates error-column scale periodic allow-gaps sheet",
    "check": "backend",
    "bench": "backend precision threads devices seconds",
}


def _report(answer: Any, as_json: bool, output: Path | None, plot: Path | None) -> None:
    """Prints an answer, and then writes the files that were asked for."""
    print(json.dumps(answer.to_dict(), indent=2) if as_json else answer, flush=True)
    if output:
        save = answer.to_csv if isinstance(answer, Study) else answer.save
        save(output)
    if plot:
        answer.plot().savefig(plot)


def _destinations(options: Flags) -> tuple[Path | None, Path | None]:
    """Takes out --output and --plot, and refuses now what could not be written later."""
    output, plot = (options.pop(name, None) for name in ("output", "plot"))
    if output and options.get("checkpoint") and output.resolve() == options["checkpoint"].resolve():
        raise InputError("output and checkpoint must be different files")
    if plot:
        need_matplotlib(plot.suffix)
    return output and check_writable("output", output), plot and check_writable("plot", plot)


def _run(file: ProblemFile, flags: Flags, as_json: bool) -> None:
    """Runs an ensemble, and raises after reporting it if it gives no mean."""
    options: Flags = {"walkers": DEFAULT_WALKERS} | file.options("run") | flags
    output, plot = _destinations(options)
    result = simulate(file.problem(), file.method(), **options)
    _report(result, as_json, output, plot)
    result._need_all("mean", escapes_count=False)


def _estimate(file: ProblemFile, flags: Flags, as_json: bool) -> None:
    """Calls `estimate`. Flags override the file's [estimate] table, which overrides [run]."""
    wanted = set(options_of(estimate)) - {"checkpoint"}  # that of a run is of another kind
    shared = {k: v for k, v in file.options("run").items() if k in wanted}
    options: Flags = {"rtol": DEFAULT_RTOL} | shared | file.options("estimate") | flags
    output, plot = _destinations(options)
    _report(estimate(file.problem(), **options), as_json, output, plot)


def _solve(file: ProblemFile, flags: Flags, as_json: bool) -> None:
    """Calls `solve`, on the file's lattice if that is asked for."""
    options = file.options("solve") | flags
    method = file.method() if truth("lattice", options.pop("lattice", False)) else None
    output, plot = _destinations(options)
    _report(solve(file.problem(), method, **options), as_json, output, plot)


def _study(file: ProblemFile, flags: Flags, as_json: bool) -> None:
    """Calls `study`. Flags override the file's [study] table, which overrides [run]."""
    shared = {k: v for k, v in file.options("run").items() if k not in ("checkpoint", "output")}
    options: Flags = {"walkers": DEFAULT_WALKERS} | shared | file.options("study") | flags
    options.pop("methods", None)
    output, plot = _destinations(options)
    _report(study(file.problem(), file.study_methods(), **options), as_json, output, plot)


def _show_file(path: Path, flags: Flags, as_json: bool) -> None:
    """Prints what was read from a profile or a problem file."""
    plot = _destinations(flags)[1]
    if not is_problem_file(path):
        shown: Profile | Problem = read_profile(path, **flags)
    elif flags:
        flag = next(iter(flags)).replace("_", "-")
        raise InputError(f"a problem file says itself how to read its tables; leave out --{flag}")
    else:
        shown = read_problem_file(path).problem()
    print(json.dumps(show.as_dict(shown), indent=2) if as_json else show.as_text(shown))
    if plot:
        shown.plot().savefig(plot)


def _check(flags: Flags, as_json: bool) -> None:
    """Tests the back ends, and raises if one is wrong, or if the one named cannot run."""
    only, verdicts = _one_backend(flags), []
    for verdict in map(check, [only] if only else BACKENDS):
        verdicts.append(verdict)
        if not as_json:
            print(verdict, flush=True)
    if as_json:
        print(json.dumps([verdict.to_dict() for verdict in verdicts], indent=2))
    if wrong := [verdict.backend for verdict in verdicts if verdict.failed]:
        raise BackendError(f"do not use the {' or '.join(wrong)} back end here: it failed a test")
    if only and not verdicts[0].usable:
        raise BackendError(f"the {only} back end is not usable")


def _bench(flags: Flags, as_json: bool) -> None:
    """Times the workloads, and prints the table."""
    backend, seconds = _one_backend(flags), positive("seconds", flags.pop("seconds", 0.3))
    rows = list(bench(backend, seconds, **flags))
    print(json.dumps(rows, indent=2) if as_json else as_markdown(rows))


def _one_backend(flags: Flags) -> str | None:
    """Takes out --backend, and returns it, or None for "auto"."""
    backend: str = flags.pop("backend", "auto")
    return None if backend == "auto" else backend


# What each command does, and its help.
_COMMANDS: dict[str, tuple[Callable[..., None], str]] = {
    "run": (_run, "run an ensemble"),
    "estimate": (_estimate, "sample to a stated accuracy"),
    "solve": (_solve, "solve the backward equation"),
    "study": (_study, "compare methods"),
    "show": (_show_file, "show what a profile or a problem file holds"),
    "check": (_check, "test each back end on this machine"),
    "bench": (_bench, "measure steps a second on this machine"),
}


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> _ArgumentParser:
    """Builds the parser, with a subcommand for each of `_COMMANDS`."""
    description = "First-passage times of Brownian particles."
    parser = _ArgumentParser(prog="gpu-fpt", description=description)
    parser.add_argument("--version", action="version", version=f"gpu-fpt {__version__}")
    parser.add_argument("-v", **_VERBOSE)  # "--verbose" here would make "--ver" ambiguous
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (_, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary, argument_default=argparse.SUPPRESS
        )
        if name not in ("check", "bench"):
            kinds = "a problem file (TOML)" + ", or a profile" * (name == "show")
            command.add_argument("file", type=Path, help=kinds)
        for flag in [*_FLAGS_OF_COMMAND[name].split(), "json"]:
            command.add_argument(f"--{flag}", **_FLAGS[flag])
        command.add_argument("-v", "--verbose", **_VERBOSE)
    return parser


def _say(kind: str, message: object) -> None:
    """Prints a message on standard error, as one line."""
    print(f"gpu-fpt: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


class _LogToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        """Writes a record to standard error, as warnings are written."""
        _say("info", record.getMessage())


@contextlib.contextmanager
def _showing_log() -> Iterator[None]:
    """Shows the package's log on standard error, and leaves the logger as it found it."""
    log, handler = logging.getLogger("gpu_fpt"), _LogToStderr()
    with contextlib.ExitStack() as undo:
        undo.callback(log.setLevel, log.level)
        undo.callback(log.removeHandler, handler)
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 2 for bad input, 1 if there is no answer, and 130 after Ctrl-C."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a terminal without "±"
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            flags = vars(_parser().parse_args(arguments))
            command, as_json = _COMMANDS[flags.pop("command")][0], flags.pop("json", False)
            paths = [flags.pop("file")] if "file" in flags else []
            files = paths if command is _show_file else map(read_problem_file, paths)
            with _showing_log() if flags.pop("verbose") else contextlib.nullcontext():
                command(*files, flags, as_json)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, NoAnswerError, BackendError, StorageError, MemoryError, OSError) as error:
        _say("error", str(error) or "out of memory")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
