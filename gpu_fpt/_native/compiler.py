"""Finds a C++ compiler, and keeps what it builds in a cache on disk."""

import contextlib
import ctypes
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from functools import cache
from pathlib import Path

from gpu_fpt._deadline import compiling
from gpu_fpt._errors import BackendError

REMEDY = (
    'install g++ or clang++, or pip install "gpu-fpt[compiler]". If the environment variable CXX '
    "is set, only the compiler that it names is tried"
)
_FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=off", "-fno-math-errno", "-w"]
_FLAGS += ["-fno-trapping-math", "-fno-exceptions", "-fno-rtti", "-fno-strict-aliasing"]
_FLAGS += ["-shared", "-fPIC"]
# Or it undoes the interleaving of a walker with few axes. With many, they only slow the compile.
_GCC_FLAGS = ["-fschedule-insns", "-fsched-pressure"]
_DIGEST_BYTES = 32
_loaded: dict[tuple[tuple[str, ...], str], ctypes.CDLL] = {}
_lock = threading.Lock()

Command = tuple[str, ...]


@cache
def _commands(cxx: str, search_path: str, extra: str) -> tuple[Command, ...]:
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    native = ["-march=native", "-mprefer-vector-width=512"] if on_x86 else ["-mcpu=native"]
    if cxx:
        whole = shutil.which(cxx, path=search_path)
        programs = [[whole] if whole else shlex.split(cxx, posix=os.name != "nt")]
    else:
        found = (shutil.which(name, path=search_path) for name in ("g++", "clang++", "c++"))
        programs = [[path] for path in found if path]
        if importlib.util.find_spec("ziglang"):
            programs.append([sys.executable, "-m", "ziglang", "c++"])
    commands = []
    for program in programs:
        # Zig would otherwise spend a minute building a C++ library that the kernels do not use.
        is_zig = "ziglang" in program or Path(program[0]).stem == "zig"
        bare = ["-nostdlib", "-ffreestanding"] if is_zig else []
        bare += ["-Wl,-undefined,dynamic_lookup"] * (is_zig and sys.platform == "darwin")
        commands.append((*program, *_FLAGS, *native, *bare, *shlex.split(extra)))
    return tuple(commands)


def commands() -> tuple[Command, ...]:
    """Returns the compilers to try, with their flags. If CXX is set, no other is tried."""
    names = ("CXX", "PATH", "GPU_FPT_CXXFLAGS")
    try:
        return _commands(*(os.environ.get(name, "").strip() for name in names))
    except ValueError as error:
        raise BackendError(
            "the environment variable CXX or GPU_FPT_CXXFLAGS cannot be split into arguments "
            f"({error}); correct its quotes, or unset it"
        ) from None


def _call(command: list[str], folder: str) -> str:
    """Runs a compiler, and returns its standard output."""
    environment = dict(os.environ)
    if "-nostdlib" in command:  # Zig has a cache of its own, and fails if it cannot write there
        home = cache_folder() if os.access(cache_folder(), os.W_OK) else Path(folder)
        for name in ("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"):
            environment.setdefault(name, str(home / "zig"))
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            errors="replace",
            env=environment,
            process_group=0 if os.name == "posix" else None,
        )
    except OSError as error:
        raise BackendError(f"{command[0]} does not start: {error.strerror}") from None
    with process:
        try:
            output, messages = process.communicate()
        except BaseException:
            _end(process)
            raise
    if process.returncode:
        lines = messages.splitlines() or ["no message"]
        reason = next((line for line in lines if "error" in line), lines[0])
        raise BackendError(f"{command[0]} failed with status {process.returncode}: {reason}")
    return output


def _end(process: subprocess.Popen[str]) -> None:
    """Kills a compiler together with its children, which do the compiling."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@cache
def _identity(command: Command) -> str:
    """Returns text that changes with the compiler's version and the CPU features it will use."""
    with tempfile.TemporaryDirectory() as folder:
        empty = Path(folder, "empty.cpp")
        empty.touch()
        macros = _call([*command, "-dM", "-E", str(empty)], folder)
    system = platform.system(), *platform.libc_ver()
    return "\n".join([*command, *system, *sorted(macros.splitlines())])


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    usual = Path(home or os.path.expanduser("~/.cache"), "gpu-fpt")
    return Path(os.environ.get("GPU_FPT_CACHE_DIR") or usual).absolute()


def _load_cached(path: Path) -> ctypes.CDLL | None:
    """Loads a cached library if it ends with its own checksum, as a damaged one would crash."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]:
            return ctypes.CDLL(str(path))
    return None


def _store(path: Path, content: bytes) -> None:
    """Renames a whole file into place, so that other processes see all of it or none."""
    with contextlib.suppress(OSError):  # without a cache, the next process compiles again
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, partial = tempfile.mkstemp(dir=path.parent, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(content + hashlib.sha256(content).digest())
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _build(command: Command, source: str) -> ctypes.CDLL:
    name = hashlib.sha256((_identity(command) + source).encode()).hexdigest()[:40] + ".so"
    cached = cache_folder() / name
    if library := _load_cached(cached):
        return library
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        text, built = Path(folder, "kernel.cpp"), Path(folder, name)
        text.write_text(source, encoding="utf-8")
        is_plain = "__clang__" in _identity(command) or "#define FPT_WIDE" in source
        tuning = [] if is_plain else _GCC_FLAGS
        _call([*command, *tuning, str(text), "-o", str(built)], folder)
        try:
            _store(cached, built.read_bytes())
            return _load_cached(cached) or ctypes.CDLL(str(built))
        except OSError as error:
            raise BackendError(
                f"the kernel that {command[0]} compiled cannot be loaded: {error}"
            ) from None


def load(source: str) -> ctypes.CDLL:
    """Compiles a kernel with the first compiler that works, or takes it from the cache."""
    reasons = []
    with compiling(), _lock:
        candidates = commands()
        for command in candidates:
            if (command, source) in _loaded:
                return _loaded[command, source]
        for command in candidates:
            try:
                return _loaded.setdefault((command, source), _build(command, source))
            except BackendError as error:
                reasons.append(str(error))
    reason = "; ".join(reasons) or "no C++ compiler was found"
    raise BackendError(f"the cpu back end cannot run: {reason}. It needs a C++ compiler: {REMEDY}")
