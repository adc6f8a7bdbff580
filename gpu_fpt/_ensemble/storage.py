"""The .npz format of results and checkpoints. docs/formats.md describes it."""

import contextlib
import json
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from gpu_fpt._backends.summary import BINS, MOMENTS, Summary, bin_edges
from gpu_fpt._checks import Array, PathLike
from gpu_fpt._ensemble import paths
from gpu_fpt._ensemble.record import PER_WALKER, Record
from gpu_fpt._ensemble.spans import Span, unite
from gpu_fpt._errors import InputError
from gpu_fpt._files import as_path, replacing
from gpu_fpt._methods.registry import describe_method, method_from
from gpu_fpt._model.assembly import is_matrix
from gpu_fpt._model.problem import Problem
from gpu_fpt._profiles.profile import Profile
from gpu_fpt._system.particles import Particles
from gpu_fpt._version import __version__

FORMAT = "gpu-fpt"
FORMAT_VERSION, ESTIMATE_FORMAT_VERSION = 2, 3  # the newest; only an estimate's checkpoint has a 3
ESTIMATE = "estimate checkpoint"  # the kinds are this, "result" and "checkpoint"
_Found = TypeVar("_Found")
_PLAIN = ("seed", "backend", "precision", "max_time", "max_steps", "force_evaluations", "seconds")
_SINCE_VERSION_2 = ("drift", "noise", "reactivity", "killing", "resetting")  # of a problem
_DEFAULT_STEPS = {"cuda": 10**8, "cpu": 10**8, "numpy": 10**6}  # of files that lack "endless"
_SUMMARY_NUMBERS = ("unfinished", "diverged", "steps", "first_bin")
_SUMMARY_ARRAYS = (*MOMENTS, "histogram")
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, OSError, RuntimeError)
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, MemoryError)


class _Newer(Exception):
    """Says that a file has a format version that this release does not know."""


def encode_problem(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    """Returns a problem as JSON data, and the arrays that this refers to by name."""
    arrays = {"start": problem.start}

    def encode(name: str, value: Any) -> Any:
        if isinstance(value, Profile):
            arrays[name] = value.values
            arrays.update({f"{name}_axis{i}": axis for i, axis in enumerate(value.axes)})
            return {"table": name, "periodic": value.periodic, "names": value.names}
        if isinstance(value, Particles):
            return {"particles": value._arguments()}
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"array": name}
        if name == "parameters":
            return {key: encode(f"parameter{i}", value[key]) for i, key in enumerate(value)}
        if isinstance(value, tuple):
            return [encode(f"{name}{i}", part) for i, part in enumerate(value)]
        if callable(value):
            raise InputError(
                f"{name} is a Python function that cannot be traced, so the problem cannot be "
                "stored; write it as a formula, or tabulate it as a Profile"
            )
        return value

    arguments = problem._arguments()
    for name in ("start", *(name for name in _SINCE_VERSION_2 if arguments[name] is None)):
        del arguments[name]
    return {name: encode(name, value) for name, value in arguments.items()}, arrays


def decode_problem(description: Mapping[str, Any], arrays: Mapping[str, Array]) -> Problem:
    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(part) for part in value]
        if not isinstance(value, dict):
            return value
        if "table" not in value:
            return arrays[value["array"]] if "array" in value else Particles(**value["particles"])
        name, periodic = value["table"], value["periodic"]
        axes = [arrays[f"{name}_axis{i}"] for i in range(len(periodic))]
        return Profile(axes, arrays[name], periodic=periodic, names=value["names"])

    fields = {name: decode(description[name]) for name in ("potential", "diffusion")}
    fields["parameters"] = {name: decode(own) for name, own in description["parameters"].items()}
    return Problem(**{**description, **fields, "start": arrays["start"]})


def write_archive(
    path: PathLike,
    kind: str,
    problem: Problem,
    fields: Mapping[str, Any],
    arrays: Mapping[str, Array],
    least_version: int = 1,
) -> None:
    """Writes a file in the oldest format version that can hold it, for older releases to read."""
    description, members = encode_problem(problem)
    system, equations = problem._system, problem._system.equations
    is_newer = bool(
        "path_ends" in arrays
        or "escaped" in fields
        or "shortest" in fields.get("method", ())
        or description.keys() & _SINCE_VERSION_2
        or equations.particles
        or system.varied
        or equations.is_timed
        or is_matrix(problem.diffusion)
    )
    header = {
        "format": FORMAT,
        "format_version": max(2 if is_newer else 1, least_version),
        "kind": kind,
        "package_version": __version__,
        "problem": description,
        **fields,
    }
    text = np.array(json.dumps(header, indent=1))
    everything: dict[str, Any] = {"header": text, **members, **arrays}
    with replacing(path) as file:
        np.savez(file, **everything)


def write(path: PathLike, record: Record, kind: str) -> None:
    """Writes a record as a file of the `kind` "result" or "checkpoint"."""
    summary = record.summary
    header = {
        "package_version": record.version,
        "method": describe_method(record.method),
        "targets": record.problem.targets,
        "walkers": [span._asdict() for span in record.spans],
        **{name: getattr(record, name) for name in _PLAIN},
        **{name: getattr(summary, name) for name in _SUMMARY_NUMBERS},
    }
    header |= {"escaped": summary.escaped} if summary.escaped else {}
    header |= {} if record.is_endless is None else {"endless": record.is_endless}
    members = {
        **{name: getattr(summary, name) for name in _SUMMARY_ARRAYS},
        "histogram_edges": bin_edges(summary.first_bin + np.arange(summary.histogram.size + 1)),
        **record.arrays,
        **paths.as_arrays(record.paths),
    }
    if "exits" in members and (stopped := members["outcomes"] < 0).any():
        members["last_positions"] = members["exits"][stopped]
        members["exits"] = np.where(stopped[:, None], np.nan, members["exits"])
    write_archive(path, kind, record.problem, header, members)


def _is_endless(header: Mapping[str, Any]) -> bool:
    """Returns whether the run had no limit. In an older file, the default max_steps shows that."""
    defaults = map(_DEFAULT_STEPS.get, header["backend"].split("+"))
    had_no_limit = header["max_time"] is None and header["max_steps"] in defaults
    return bool(header.get("endless", had_no_limit))


def _decode(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> tuple[Record, str] | None:
    """Returns the checked record and the file's kind, or None for an estimate's checkpoint."""
    if header["kind"] == ESTIMATE:
        return None
    problem = decode_problem(header["problem"], arrays)
    fields: dict[str, Any] = {n: arrays[n] for n in _SUMMARY_ARRAYS}
    fields |= {n: int(header[n]) for n in _SUMMARY_NUMBERS}
    summary = Summary(**fields, escaped=int(header.get("escaped", 0)))
    spans = unite(Span(**span) for span in header["walkers"])
    kept = {name: arrays[name] for name in PER_WALKER if name in arrays}
    if "last_positions" in arrays:
        kept["exits"][kept["outcomes"] < 0] = arrays["last_positions"]
    sizes = {summary.walkers, sum(span.size for span in spans), *map(len, kept.values())}
    shapes = {array.shape for array in (summary.counts, summary.means, summary.squares)}
    if (
        len(sizes) > 1
        or shapes != {(len(problem.targets),)}
        or summary.histogram.sum() != summary.absorbed
        or not 0 <= summary.first_bin <= BINS - summary.histogram.size
        or not np.isfinite([summary.means, summary.squares]).all()
        or ("times" in kept) != ("outcomes" in kept)
    ):
        raise ValueError("its counts of walkers are inconsistent")
    record = Record(
        problem=problem,
        method=method_from(header["method"]),
        spans=spans,
        summary=summary,
        arrays=kept,
        paths=paths.from_arrays(arrays, problem.dimension),
        version=header["package_version"],
        is_endless=_is_endless(header),
        **{name: header[name] for name in _PLAIN},
    )
    return record, header["kind"]


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """Turns whatever a damaged file may cause into one clear error."""
    try:
        yield
    except _Newer as newer:
        version, newest = newer.args
        raise InputError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{newest}; upgrade gpu-fpt"
        ) from None
    except (*_DAMAGE, *_ZIP_DAMAGE) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged, or is not a gpu-fpt file: {reason}") from None


def read_archive(
    path: PathLike, decode: Callable[[Mapping[str, Any], Mapping[str, Array]], _Found]
) -> _Found:
    """Reads and checks a file, and returns what `decode` makes of its header and arrays."""
    try:
        file = as_path("path", path).open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    with decoding(path), file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(str(arrays["header"]))
        if header["format"] != FORMAT:
            raise ValueError("its header was written by another program")
        newest = ESTIMATE_FORMAT_VERSION if header.get("kind") == ESTIMATE else FORMAT_VERSION
        if header["format_version"] > newest:
            raise _Newer(header["format_version"], newest)
        return decode(header, arrays)


def read(path: PathLike) -> tuple[Record, str]:
    """Returns the record in a file, and whether that is a "result" or a "checkpoint"."""
    if (found := read_archive(path, _decode)) is None:
        raise InputError(
            f"{path} is the checkpoint of an estimate, and does not hold a single Result; "
            "pass it as checkpoint to the call of estimate or association_rate that wrote it"
        )
    return found
