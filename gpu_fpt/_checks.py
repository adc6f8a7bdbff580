"""Checks of plain arguments. Each names the argument in its error."""

import contextlib
import difflib
import inspect
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_fpt._errors import InputError

Array: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]

MAX_NUMBERS = 10**7  # in a row: the values of a sweep, or of one parameter
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60
brief = _brief.repr


def number(name: str, value: Any) -> float:
    """Returns `value` as a finite float. Takes SymPy's and NumPy's numbers, not text or bool."""
    if type(value) is float and math.isfinite(value):
        return value
    try:
        if isinstance(value, str | bytes | bool | np.bool_ | complex) or np.ndim(value):
            raise TypeError
        converted = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {brief(value)}") from None
    if not math.isfinite(converted):
        raise InputError(f"{name} must be finite, not {converted}")
    return converted


def positive(name: str, value: object) -> float:
    converted = number(name, value)
    if converted <= 0:
        raise InputError(f"{name} must be positive and finite, not {converted:g}")
    return converted


def whole(name: str, value: object, lowest: int = 1, highest: int = 2**63) -> int:
    """Returns `value` as an int. A float such as 1e6 counts if it is whole."""
    if isinstance(value, (int, numbers.Integral)) and not isinstance(value, bool):
        converted = int(value)
    elif number(name, value).is_integer():
        converted = int(number(name, value))
    else:
        raise InputError(f"{name} must be a whole number, not {brief(value)}")
    if not lowest <= converted <= highest:
        bound = f"at least {lowest}" if converted < lowest else f"at most {highest}"
        raise InputError(f"{name} must be {bound}, not {brief(converted)}")
    return converted


def truth(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {brief(value)}")
    return bool(value)


def suggestion(word: object, known: Iterable[str]) -> str:
    """Ends a message about an unknown word with the nearest known one, or else all of them."""
    options = list(known)
    folded = {option.lower(): option for option in reversed(options)}
    close = difflib.get_close_matches(str(word)[:80].lower(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    return "choose from " + ", ".join(options[:12]) + (", ..." if len(options) > 12 else "")


def one_of(name: str, value: object, options: Iterable[str]) -> str:
    known = list(options)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} cannot be {brief(value)}; {suggestion(value, known)}")
    return value


@lru_cache(maxsize=64)
def keywords_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Returns the names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(own.name for own in parameters if own.kind is own.KEYWORD_ONLY)


def known_keys(place: str, given: Mapping[str, Any], known: Iterable[str]) -> None:
    options = list(known)
    for key in given:
        if key not in options:
            raise InputError(f"unknown key {brief(key)} in {place}; {suggestion(key, options)}")


def frozen(values: Any) -> Array:
    """Returns a read-only copy in double precision."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def without_nan(values: Array, nan: float = 0.0, posinf: float | None = None) -> Array:
    """Does what `np.nan_to_num` does, but returns a finite array itself, which is far quicker."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, nan=nan, posinf=posinf)


def _count(values: Any) -> float:
    """Returns how many numbers an array of `values` would have, without making one."""
    if isinstance(values, np.ndarray):
        return values.size
    if isinstance(values, str | bytes) or not isinstance(values, Sized):
        return 1
    try:
        count = len(values)
    except OverflowError:  # a range
        return math.inf
    if isinstance(values, Sequence) and count and isinstance(values[0], range | np.ndarray):
        return count * _count(values[0])
    return count


def numbers_in_a_row(name: str, values: Any) -> Array:
    """Returns a read-only copy of a flat array of one or more finite numbers."""
    if (count := _count(values)) > MAX_NUMBERS:
        found = f"{count:,}" if count < math.inf else "too many"
        raise InputError(f"{name} has {found} values, and the limit is {MAX_NUMBERS:,}; take fewer")
    with contextlib.suppress(ValueError):
        array = np.asarray(values)
        is_numeric = array.dtype.kind in "iuf"
        if is_numeric and array.ndim == 1 and array.size and np.isfinite(array).all():
            return frozen(array)
    raise InputError(
        f"{name} must be a flat array of finite numbers, or a list or range of them, "
        f"{MAX_NUMBERS:,} at most; not {brief(values)}"
    )


def numbers_or_one(name: str, given: Any) -> Array:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if np.isnan(values).any():
        raise InputError(f"{name} must be a number or an array of numbers, not {brief(given)}")
    return values
